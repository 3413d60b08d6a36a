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
from robustopt.applications._paths import Point, along_radii, attempt
from robustopt.applications._problems import Portfolio, mean_returns, reaching
from robustopt.applications._radius import chosen_radius
from robustopt.applications._strategy import prepared
from robustopt.errors import ModelError
from robustopt.problem import Problem

_FRONTIER_POINTS = 12


@dataclass(frozen=True, eq=False)
class Sweep:
    """Optimal values and decisions, indexed by radius or by return target.

    Attributes:
        values: The optimal value at each point: NaN where there is none, and infinite where the risk is.
        decisions: One row a point, one column an asset or a product.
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
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Solve at each radius.

    Args:
        strategy: A `RobustPortfolio`, `IndexTracker` or `Newsvendor`. It is not changed, and its radius is not used.
        samples: Returns or demand, one observation a row.
        index: The index's returns, for a tracker.
        radii: By default 0, and eight radii around the set's default.
        n_jobs: The number of processes, as in joblib.
        progress: Whether to show a bar. By default, on a terminal.
    """
    table = prepared(strategy, samples, index)
    points = pd.Index(strategy._radii(table, radii), name="radius")
    return _swept(along_radii, (strategy, table), points, strategy._labels(table), n_jobs, progress)


def frontier(
    strategy: Any, returns: Any, *, targets: Any = None, n_jobs: int | None = None, progress: bool | None = None
) -> Sweep:
    """The efficient frontier: the least robust risk at each floor on the sample mean return.

    Args:
        strategy: A `RobustPortfolio`. It is not changed, and its `target_return` is not used.
        returns: One asset a column.
        targets: By default twelve, from the least risky portfolio's return to the largest that the limits allow.
        n_jobs: The number of processes, as in joblib.
        progress: Whether to show a bar. By default, on a terminal.
    """
    if not isinstance(strategy, Portfolio):
        raise ModelError(f"A frontier needs a RobustPortfolio, got {type(strategy).__name__}.")
    table, strategy = prepared(strategy, returns), replace(strategy, target_return=None)
    radius = chosen_radius(strategy, table)
    if targets is None:
        model = strategy._formulate(table)
        highest = Problem(cp.Maximize(mean_returns(table) @ model.decision), model.constraints).solve().value
        lowest = min(mean_returns(table) @ strategy._decide(table, radius)[0], highest)
        # The very top has one feasible point, and a rounding error can cut it off.
        targets = np.linspace(lowest, highest - 1e-6 * (highest - lowest), _FRONTIER_POINTS)
    points = pd.Index(np.unique(_checks.array("targets", targets)), name="target")
    return _swept(_along_targets, (strategy, table, radius), points, table.columns, n_jobs, progress)


def _along_targets(strategy: Portfolio, table: pd.DataFrame, radius: float | None, targets: Array) -> list[Point]:
    model, target = strategy._formulate(table), cp.Parameter(name="target")
    model.constraints.append(reaching(target, mean_returns(table) @ model.decision))
    problem, points = strategy._problem(model, strategy._set(table, radius)), []
    for target.value in targets:
        points.append(attempt(strategy, problem, model))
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
