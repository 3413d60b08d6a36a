"""Measures of one scenario: their values, their allocation, and how outliers move them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import stats

from robustopt import _checks
from robustopt._checks import Array
from robustopt.basel._samples import Book, order_weights, ordered
from robustopt.distributions import Elliptical, Law, as_law
from robustopt.distributions.numerics import smallest
from robustopt.errors import InfiniteRiskError, UnsupportedError
from robustopt.measures import ES, Curve, Distortion, Measure, MedianShortfall, RVaR, VaR, as_measure
from robustopt.measures.curve import GRID

_ROUNDING = 1e-9  # A weight below this share of the largest is the rounding of a difference.
_CANCELLED = 1e-14  # The same for a distortion's value, as a share of its parts.


def median_shortfall(losses: Any, level: float) -> float:
    """Return the median of the worst 1 − `level` of `losses`, a sample or a model. See `ro.MedianShortfall`."""
    return MedianShortfall(level)(losses)


def trimmed_average_var(losses: Any, lower: float, upper: float) -> float:
    """Return the mean of the quantiles of `losses` between the levels `lower` and `upper`. See `ro.RVaR`."""
    return RVaR(lower, upper)(losses)


def allocation(measure: Measure, losses: Any, *, positions: Any = None) -> Any:
    """The risk of a sample, split over positions by Euler's rule. The parts sum to the risk.

    Args:
        measure: A distortion, such as `ro.MedianShortfall`, `ro.RVaR`, `ro.VaR` or `ro.ES`.
        losses: A row for each equally likely observation, and a column for each position.
        positions: The units held of each, by which the columns are multiplied; 1 by default.

    Returns:
        A series if the columns or the positions have labels, otherwise an array. Where totals tie the risk has no
        slope, and the tied observations share their weights equally.
    """
    book = Book.split({"losses": losses}, positions)
    return book.labelled(order_weights(measure, len(book.losses[0])) @ ordered(book.losses[0]))


def _density(model: Any, law: Law, at: float) -> float:
    if isinstance(model, Elliptical) and law.std():
        dof, mean, deviation = model.standard.dof, law.mean(), law.std()
        model = stats.norm(mean, deviation) if math.isinf(dof) else stats.t(dof, mean, deviation * (1 - 2 / dof) ** 0.5)
    if not hasattr(model, "pdf"):
        raise UnsupportedError(
            "The influence curve of a quantile needs a density: pass Normal, StudentT or a continuous scipy.stats "
            "distribution. For a sample, fit one first, as in StudentT.fit(losses)."
        )
    step = 1e-9 * np.ptp(law.ppf([0.25, 0.75]))
    left, density, right = model.pdf(at + step * np.arange(-1, 2))
    if not (0 < density < math.inf and math.isclose(left, right, rel_tol=1e-4)):
        raise UnsupportedError(f"The influence curve needs a density that is positive and continuous at {at:g}.")
    return float(density)


def influence(measure: Measure, model: Any, points: Any) -> Any:
    """Return the influence curve: the rate at which the risk moves as a little probability is put on each point.

    The curve grows without bound for expected shortfall, and takes only three values for median shortfall and value at
    risk (Kou, Peng and Heyde, Proposition F.1).

    Args:
        measure: An `ES`, a `MedianShortfall` or a `VaR`.
        model: The distribution of the loss. For the two quantiles it needs a density, and `ES` also takes a sample.
        points: A value of the loss, or a vector of them.
    """
    if not isinstance(measure := as_measure(measure), ES | MedianShortfall | VaR):
        raise UnsupportedError(f"Influence curves are known for ES, MedianShortfall and VaR, got {measure}.")
    law, outliers = as_law(model, "model"), _checks.array("points", points, (0, 1))
    risk = measure(law)
    if not math.isfinite(risk):
        raise InfiniteRiskError(f"{measure} is infinite on this model, so it has no influence curve.")
    if isinstance(measure, ES):
        if not measure.level:
            return (outliers - risk)[()]
        # Any threshold between the two quantiles gives ES, and the outlier picks the best of them.
        threshold = np.clip(outliers, VaR(measure.level)(law), VaR(measure.level, "right")(law))
        return (threshold + np.maximum(outliers - threshold, 0) / (1 - measure.level) - risk)[()]
    level = measure.level if isinstance(measure, VaR) else (1 + measure.level) / 2
    return (np.select([outliers < risk, outliers > risk], [level - 1, level]) / _density(model, law, risk))[()]


def _ignored(curve: Curve, end: float) -> float:
    """How far from the worst (0) or the best (1) end of the losses a distortion weighs none of them."""
    hinges = Curve((tail, abs(weight)) for tail, weight in curve.hinges.items())

    def has_moved(distance: Array) -> Array:
        tail = np.abs(end - distance)
        value = curve.continuous(tail)
        return np.abs(value - curve.continuous(np.array(end))) > _CANCELLED * (hinges(tail) + np.abs(value))

    distances = np.union1d(GRID, np.abs(end - curve.breaks))
    found = [abs(end - tail) for tail, _ in curve.steps]
    if len(moved := np.flatnonzero(has_moved(distances))):
        found.append(float(smallest(has_moved, (), *distances[moved[0] - 1 : moved[0] + 1])))
    return round(min(found, default=1.0), 11)


def breakdown_point(measure: Measure, size: int | None = None) -> float:
    """Return the least share of outliers that can move a measure's value arbitrarily far, up or down.

    It is 0 for expected shortfall, and (1 − level)/2 for median shortfall.

    Args:
        measure: A distortion.
        size: The number of observations. If it is given, the result is m/(size + m), for the fewest outliers m that can
            do so when they are added to the observations.
    """
    if not isinstance(measure := as_measure(measure), Distortion):
        raise UnsupportedError(f"Breakdown points are known for distortions, such as ES, VaR and RVaR, got {measure}.")
    point = min(_ignored(measure.curve, end) for end in (0.0, 1.0))
    if size is None or point == 1:
        return point
    size = _checks.count("size", size)
    added = max(math.floor(size * point / (1 - point)), 1)
    while point:
        weights = np.abs(order_weights(measure, size + added))
        if max(weights[:added].max(), weights[-added:].max()) > _ROUNDING * weights.max():
            break
        added += 1
    return added / (size + added)
