"""One problem solved at many radii or return targets, compiled once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.applications import _parallel
from robustopt.applications._allocation import Portfolio
from robustopt.applications._paths import Point, along_radii, attempt
from robustopt.applications._radius import chosen_radius
from robustopt.applications._sample import Sample
from robustopt.applications._strategy import Strategy, prepared
from robustopt.errors import ModelError, UnboundedError

_FRONTIER_POINTS = 12


@dataclass(frozen=True, eq=False)
class Sweep:
    """The outcome of `sweep_radius` or `frontier`. Each attribute is indexed by radius or by return target.

    Attributes:
        values: The optimal value at each point. It is NaN where there is none, and infinite where the risk is infinite.
        decisions: A frame with a row for each point, and a column for each asset or product.
        gaps: The relative gap of each solve. It is above 1e-6 only under a time limit or a looser tolerance.
        failures: The reason, for each point that has no decision.
    """

    values: pd.Series
    decisions: pd.DataFrame
    gaps: pd.Series
    failures: pd.Series


def sweep_radius(
    strategy: Any,
    samples: Any,
    index: Any = None,
    *,
    radii: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Solve one problem at many radii, to see how its value and its decision depend on the radius.

    Args:
        strategy: A `RobustPortfolio`, `IndexTracker` or `Newsvendor`. It is not changed, and its radius is not used.
        samples: Returns or demand, with one observation in each row.
        index: The index's returns, for a tracker or a limit on the tracking error.
        radii: The radii to solve at. By default 0, and eight radii around the set's default.
        sample_weight: Numbers in proportion to the probabilities of the rows. By default the rows are equally likely.
        n_jobs: The number of processes, or -1 for all cores. By default one.
        progress: Whether to show a progress bar. By default it is shown on a terminal.

    Returns:
        The optimal values and decisions, indexed by radius. `plot.radius_sweep` draws them.
    """
    return sweep_of(strategy, prepared(strategy, samples, index, sample_weight), radii, n_jobs, progress)


def sweep_of(strategy: Strategy, sample: Sample, radii: Any, n_jobs: int | None, progress: bool | None = None) -> Sweep:
    points = pd.Index(strategy._radii(sample, radii), name="radius")
    return _swept(along_radii, (strategy, sample), points, strategy._labels(sample), n_jobs, progress)


def frontier(
    strategy: Any,
    returns: Any,
    index: Any = None,
    *,
    targets: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Compute the efficient frontier: the least robust risk for each target of the expected return.

    Args:
        strategy: A `RobustPortfolio`. It is not changed, and its `objective` and `target_return` are not used.
        returns: Simple returns as fractions, with a row for each period and a column for each asset.
        index: The index's returns, for a limit on the tracking error.
        targets: The least expected returns to solve for, as fractions for one row. By default there are twelve, from
            the return of the least risky portfolio to the largest that the limits allow. If the limits allow any
            return, the targets go as far as the best asset's, or else a little beyond the first.
        sample_weight: Numbers in proportion to the probabilities of the rows. By default the rows are equally likely.
        n_jobs: The number of processes, or -1 for all cores. By default one.
        progress: Whether to show a progress bar. By default it is shown on a terminal.

    Returns:
        The least risks and their weights, indexed by target. `plot.frontier` draws the risks.
    """
    if not isinstance(strategy, Portfolio):
        raise ModelError(f"A frontier needs a RobustPortfolio, got {type(strategy).__name__}.")
    sample = prepared(strategy := _least_risk(strategy), returns, index, sample_weight)
    return frontier_of(strategy, sample, chosen_radius(strategy, sample), targets, n_jobs, progress)


def _least_risk(strategy: Portfolio) -> Portfolio:
    return replace(strategy, objective="risk", risk_budgets=None, target_return=None)


def frontier_of(
    strategy: Portfolio,
    sample: Sample,
    radius: float | None,
    targets: Any,
    n_jobs: int | None,
    progress: bool | None = None,
) -> Sweep:
    strategy = _least_risk(strategy)
    targets = _usual_targets(strategy, sample, radius) if targets is None else targets
    points = pd.Index(np.unique(_checks.array("targets", targets)), name="target")
    return _swept(_along_targets, (strategy, sample, radius), points, sample.table.columns, n_jobs, progress)


def _usual_targets(strategy: Portfolio, sample: Sample, radius: float | None) -> Array:
    richest = replace(strategy, objective="return", turnover_cost=0.0)
    ambiguity, model = strategy._set(sample, radius), richest._formulate(sample)
    safest = strategy._decide(strategy._problem(strategy._formulate(sample), ambiguity))
    lowest = strategy._expected_return(safest.values, sample)
    try:
        highest = richest._solve(richest._problem(model, ambiguity)).value
    except UnboundedError:
        forecast = strategy._forecast(sample)
        highest = max(forecast.max(), lowest + np.ptp(forecast) / 2)
    lowest = min(lowest, highest)
    # The very top has one feasible point, and a rounding error can cut it off.
    return np.linspace(lowest, highest - 1e-6 * (highest - lowest), _FRONTIER_POINTS)


def _along_targets(strategy: Portfolio, sample: Sample, radius: float | None, targets: Array) -> list[Point]:
    target = cp.Parameter(name="target")
    model = replace(strategy, target_return=target)._formulate(sample)
    posed, points = strategy._problem(model, strategy._set(sample, radius)), []
    for target.value in targets:
        points.append(attempt(strategy, posed))
    return points


def _swept(
    job: Callable[..., list[Point]],
    shared: tuple[Any, ...],
    points: pd.Index,
    labels: pd.Index,
    n_jobs: int | None,
    progress: bool | None,
) -> Sweep:
    # One run of points a worker, so that each compiles once.
    runs = np.array_split(points.to_numpy(), min(_parallel.workers(n_jobs), len(points)))
    answers = _parallel.run(job, [(*shared, run) for run in runs], n_jobs, progress, "Sweeping")
    found = [point for answer in answers for point in answer]
    errors = {at: point.error for at, point in zip(points, found, strict=True) if point.error is not None}
    if len(errors) == len(points):
        raise errors[points[0]]
    return Sweep(
        pd.Series([point.value for point in found], points, name="value"),
        pd.DataFrame([point.decision for point in found], points, labels),
        pd.Series([point.gap for point in found], points, name="gap"),
        pd.Series(list(map(str, errors.values())), pd.Index(errors, float, name=points.name), object, "reason"),
    )
