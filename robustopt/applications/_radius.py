"""Choosing a radius from the data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustopt import _checks
from robustopt._checks import Array
from robustopt.applications import _parallel
from robustopt.applications._paths import along_radii
from robustopt.applications._sample import Sample, as_table, is_out_of_order
from robustopt.applications._strategy import Strategy, prepared
from robustopt.data._notes import option
from robustopt.distributions.estimation import estimate
from robustopt.distributions.moments import square_root
from robustopt.errors import ModelError, RobustOptError
from robustopt.measures import Measure

FOLDS, CONFIDENCE = 5, 0.95
_LEAST_ROWS = 2  # In a fold, for a covariance.
_TIE = 1e-5  # Decisions are solved to about this accuracy, so closer scores cannot be told apart.
_NORMAL_QUANTILES = special.ndtri((np.arange(2000) + 0.5) / 2000)  # On a sample, every measure is finite.


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The outcome of `cross_validate_radius`.

    Attributes:
        radius: The smallest radius with the least out-of-sample risk.
        risks: That risk for each radius tried; NaN where a fold could not be solved.
        notes: What was done and found, in sentences.
    """

    radius: float
    risks: pd.Series
    notes: tuple[str, ...]


def cross_validate_radius(
    strategy: Any,
    samples: Any,
    index: Any = None,
    *,
    radii: Any = None,
    folds: int = FOLDS,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Find the radius whose decisions had the least risk on later rows that they had not seen.

    The rows are cut into `folds` + 1 consecutive blocks, as by scikit-learn's `TimeSeriesSplit`. Each block but the
    first is scored with the decision fitted on all rows before it. The strategy's own measure is evaluated once, on the
    losses of all these blocks together, because a single block holds few extreme losses.

    Args:
        strategy: A `RobustPortfolio`, `IndexTracker` or `Newsvendor`. It is not changed, and its radius is not used.
        samples: Returns or demand, oldest row first.
        index: The index's returns, for a tracker or a limit on the tracking error.
        radii: The radii to try. By default 0, eight radii around the set's default, and for a Gelbrich ball its
            confidence radius.
        folds: The number of blocks that are scored, 5 by default.
        sample_weight: Numbers in proportion to the probabilities of the rows. By default the rows are equally likely.
        n_jobs: The number of processes, or -1 for all cores. By default one.
        progress: Whether to show a progress bar. By default it is shown on a terminal.

    Returns:
        The best radius, and the out-of-sample risk of every radius that was tried.
    """
    sample = prepared(strategy, samples, index, sample_weight)
    return cross_validated(strategy, sample, radii, folds, n_jobs, progress, forward=True)


def cross_validated(
    strategy: Strategy,
    sample: Sample,
    radii: Any = None,
    folds: int = FOLDS,
    n_jobs: int | None = None,
    progress: bool | None = False,
    *,
    forward: bool = False,
) -> CrossValidation:
    """The choice of `radius="auto"`, or with `forward` that of `cross_validate_radius`."""
    candidates, notes = strategy._radii(sample, radii), []
    if len(sample) < _LEAST_ROWS * (_checks.count("folds", folds) + 1):
        raise ModelError(
            f"Cross-validation in {folds} folds needs at least {_LEAST_ROWS * (folds + 1)} rows, got {len(sample)}."
        )
    strategy._formulate(sample)  # So that a bad limit is reported as such, and not as failed folds.
    # Resampling the robust estimators would take far longer than the folds themselves.
    can_resample = sample.weights is None and strategy.estimator in (None, "sample", "ledoit-wolf")
    if radii is None and strategy.ambiguity == "gelbrich" and can_resample:
        bootstrap = float(f"{bootstrap_radius(strategy, sample):.3g}")
        candidates = np.union1d(candidates, bootstrap)
        notes.append(f"The bootstrap {CONFIDENCE:.0%} confidence radius, {bootstrap:g}, is among the candidates.")
    splits = _forward_splits(sample, folds) if forward else _block_splits(sample, folds)
    tasks = [(strategy, train, test, candidates) for train, test in splits]
    answers = _parallel.run(_fold, tasks, n_jobs, progress, "Choosing the radius")
    kept = [
        (test, losses) for (_, test), (losses, _) in zip(splits, answers, strict=True) if not np.isnan(losses).all()
    ]
    errors = [error for _, error in answers if error is not None]
    if not kept or np.isnan(pooled := np.hstack([losses for _, losses in kept])).any(axis=1).all():
        raise errors[-1]
    measure, probabilities = strategy._measure, _pooled_probabilities([test for test, _ in kept])
    score = measure if forward else partial(_steadied, measure)
    scores = [math.nan if np.isnan(losses).any() else score(losses, probabilities) for losses in pooled]
    risks = pd.Series(scores, pd.Index(candidates, name="radius"), name="risk")
    radius = float(risks.index[risks <= risks.min() + _TIE * abs(risks.min())][0])
    scheme, estimated = ("time-series", "") if forward else ("blocked", "estimated ")
    unseen = f"{pooled.shape[1]} unseen rows in {_checks.counted(len(kept), 'fold')}"
    notes.insert(
        0,
        f"Chose the radius {radius:g} by {scheme} cross-validation: of {len(risks)} radii it had the least "
        f"{estimated}{measure}, {risks[radius]:.4g}, on {unseen}.",
    )
    notes += _remarks(radius, risks)
    if errors:
        failed = _checks.counted(folds - len(kept), "fold")
        notes.append(f"Left out {failed} and {risks.isna().sum()} radii that failed. {errors[0]}")
    return CrossValidation(radius, risks, tuple(notes))


def _forward_splits(sample: Sample, folds: int) -> list[tuple[Sample, Sample]]:
    """Each block but the first, after all the rows before it."""
    size = len(sample) // (folds + 1)
    starts = range(len(sample) - folds * size, len(sample), size)
    return [(sample.rows(slice(start)), sample.rows(slice(start, start + size))) for start in starts]


def _block_splits(sample: Sample, folds: int) -> list[tuple[Sample, Sample]]:
    """Each block, after all the other rows. The best radius falls with the number of rows, so a fit should see most."""
    rows = np.arange(len(sample))
    return [(sample.rows(np.delete(rows, block)), sample.rows(block)) for block in np.array_split(rows, folds)]


def _pooled_probabilities(tests: list[Sample]) -> Array | None:
    if tests[0].weights is None:
        return None
    weights = np.concatenate([test.weights for test in tests if test.weights is not None])
    return weights / weights.sum()


def _steadied(measure: Measure, losses: Array, probabilities: Array | None) -> float:
    """The average of the measure on the losses, which sees skew, and on their normal fit, which uses every row."""
    mean = np.average(losses, weights=probabilities)
    deviation = math.sqrt(np.average((losses - mean) ** 2, weights=probabilities))
    return (measure(losses, probabilities) + measure(mean + deviation * _NORMAL_QUANTILES)) / 2


def _remarks(radius: float, risks: pd.Series) -> list[str]:
    if radius == 0:
        return ["No positive radius did better than 0 on this data."] * (len(risks) > 1)
    remarks = [f"Radius 0 had {risks[0.0]:.4g}."] if 0 in risks.dropna().index else []
    if radius == risks.index.max():
        remarks.append("The choice is the largest radius tried, so a larger one may do better.")
    return remarks


def _fold(strategy: Strategy, train: Sample, test: Sample, radii: Array) -> tuple[Array, RobustOptError | None]:
    """The losses on `test`, one row a radius, and the first failure."""
    try:
        points = along_radii(strategy, train, radii, exact_zeros=False)
    except ModelError as error:  # An early fold may be too short for the estimator.
        return np.full((len(radii), len(test)), np.nan), error
    losses = np.array([strategy._losses(point.decision, test) for point in points])
    return losses, next((point.error for point in points if point.error is not None), None)


def confidence_radius(
    samples: Any,
    confidence: float = CONFIDENCE,
    *,
    estimator: Any = "sample",
    resamples: int = 500,
    block: int = 1,
    seed: int = 0,
) -> float:
    """Estimate the radius that a Gelbrich ball needs in order to hold the true mean and covariance.

    The data is resampled many times (the bootstrap). The radius is the `confidence` quantile of the Gelbrich distance
    from the estimate to the estimates of the resampled data. The confidence is only approximate, and the manual gives
    its measured coverage.

    Args:
        samples: The data, with one observation in each row.
        confidence: The probability that the ball should hold the true moments, 0.95 by default.
        estimator: How the mean and the covariance are estimated, as for `Gelbrich.from_samples`.
        resamples: The number of bootstrap samples.
        block: Rows are drawn in runs of this length, which keeps the dependence between neighbouring rows.
        seed: The seed of the random numbers.

    Returns:
        The radius, in the units of the samples.
    """
    if is_out_of_order((table := as_table(samples)).index):
        table = table.sort_index(kind="stable")
    rows, confidence = table.to_numpy(), _checks.level("confidence", confidence)
    rank = math.ceil(confidence * (_checks.count("resamples", resamples) + 1) - 1e-9)
    if rank > resamples:
        least = math.ceil(confidence / (1 - confidence) - 1e-9)
        raise ModelError(f"A confidence of {confidence:g} needs at least {least} resamples, got {resamples}.")
    (mean, cov), count = estimate(rows, estimator), len(rows)
    if _checks.count("block", block) > count // 2:
        raise ModelError(f"block must be at most half of the {count} rows, got {block}.")
    generator, distances = np.random.default_rng(_checks.count("seed", seed, 0)), []
    root = square_root("The estimated covariance", cov)
    for _ in range(resamples):
        starts = generator.integers(count, size=(math.ceil(count / block), 1))
        drawn = rows[(starts + np.arange(block)).ravel()[:count] % count]
        try:
            other_mean, other_cov = estimate(drawn, estimator)
        except ModelError as error:
            raise ModelError(
                "The estimator fails on a bootstrap resample, in which about a third of the rows are repeats. "
                "Use more rows, the sample or Ledoit-Wolf estimator, or cross-validation."
            ) from error
        # The trace formula, with one factor for all resamples: it is several times faster than gelbrich_distance.
        overlap = np.sqrt(np.linalg.eigvalsh(root.T @ other_cov @ root).clip(0)).sum()
        distances.append(math.sqrt(max(np.sum((mean - other_mean) ** 2) + np.trace(cov + other_cov) - 2 * overlap, 0)))
    return sorted(distances)[rank - 1]


def bootstrap_radius(strategy: Strategy, sample: Sample, confidence: float = CONFIDENCE) -> float:
    """The confidence radius under the strategy's estimator."""
    resamples = max(500, math.ceil(5 / (1 - _checks.level("confidence", confidence))))
    estimator = "sample" if strategy.estimator is None else strategy.estimator
    if sample.weights is not None:
        raise ModelError(
            f"{option('radius', 'bootstrap')} resamples equally likely rows. With probabilities of your own, use "
            f"{option('radius', 'auto')} or a number."
        )
    return confidence_radius(sample.table, confidence, estimator=estimator, resamples=resamples)


def default_radius(strategy: Strategy, sample: Sample) -> float | None:
    usual = strategy._usual_radius(sample)
    return None if usual is None else strategy._recipe.multiple * usual


def chosen_radius(strategy: Strategy, sample: Sample) -> float | None:
    """The number that the strategy's radius stands for on this data. None if its set has no radius."""
    if strategy.radius == "auto":
        return cross_validated(strategy, sample).radius
    if strategy.radius == "bootstrap":
        return bootstrap_radius(strategy, sample)
    return default_radius(strategy, sample) if strategy.radius is None else float(strategy.radius)
