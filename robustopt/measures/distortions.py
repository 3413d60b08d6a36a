"""The named distortion riskmetrics."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, xlogy

from robustopt import _checks
from robustopt._checks import Array
from robustopt.errors import ModelError
from robustopt.measures.base import Distortion
from robustopt.measures.curve import Curve, Smooth
from robustopt.measures.fitting import check_spectrum, from_spectrum

_MEAN = Curve([(1.0, 1.0)])


def _family(
    value: Callable[..., Array], slope: Callable[..., Array], parameter: float, concave: bool, *breaks: float
) -> Curve:
    part = Smooth((value, parameter), partial(value, parameter), partial(slope, parameter), breaks, concave)
    return Curve(smooth=[(part, 1.0)])


class Mean(Distortion):
    """The expected loss."""

    def __init__(self) -> None:
        self._define("Mean()", _MEAN)


class ES(Distortion):
    """Expected shortfall (ES), also called conditional value at risk (CVaR): the mean of the worst losses.

    Args:
        level: At least 0 and below 1. The worst 1 − level of outcomes are averaged, so 0.95 means the worst 5%.

    Examples:
        >>> round(ro.ES(0.5)([1, 2, 3, 4]), 3)
        3.5
    """

    level: float

    def __init__(self, level: float):
        level = _checks.level("level", level, "[)")
        self._define(f"ES({level:.10g})", Curve([(1 - level, 1.0)]), level=level)


CVaR = ES


class VaR(Distortion):
    """Value at risk (VaR): the smallest x that the loss stays at or below with probability `level`.

    VaR is not convex, so it can be optimized on fewer sets than expected shortfall can.

    Args:
        level: Between 0 and 1, such as 0.95.
        side: "left" gives the smallest x with P(L ≤ x) ≥ level. "right" gives the smallest x with P(L ≤ x) > level.
            They differ where the distribution function is flat at the level, as it can be for a sample.

    Examples:
        >>> ro.VaR(0.5)([1, 2, 3, 4]), ro.VaR(0.5, "right")([1, 2, 3, 4])
        (2.0, 3.0)
    """

    level: float
    side: str

    def __init__(self, level: float, side: str = "left"):
        level = _checks.level("level", level)
        right = _checks.choice("side", side, ("left", "right")) == "right"
        name = f"VaR({level:.10g}, side='right')" if right else f"VaR({level:.10g})"
        self._define(name, Curve(steps=[((1 - level, right), 1.0)]), level=level, side=side)


class MedianShortfall(Distortion):
    """The median of the worst 1 − level of outcomes. It equals the value at risk at the level (1 + level)/2.

    Args:
        level: At least 0 and below 1, such as 0.99.
    """

    level: float

    def __init__(self, level: float):
        level = _checks.level("level", level, "[)")
        self._define(f"MedianShortfall({level:.10g})", VaR((1 + level) / 2).curve, level=level)


class RVaR(Distortion):
    """Range value at risk, also called trimmed average value at risk: the mean of the quantiles between two levels.

    Args:
        lower: The lower level, at least 0.
        upper: The upper level, at most 1. Losses beyond it are ignored. At 1 the measure is `ES(lower)`.
    """

    lower: float
    upper: float

    def __init__(self, lower: float, upper: float):
        lower, upper = _checks.level("lower", lower, "[)"), _checks.level("upper", upper, "(]")
        if lower >= upper:
            raise ModelError(f"lower must be below upper, got {lower:g} and {upper:g}.")
        name, width = f"RVaR({lower:.10g}, {upper:.10g})", upper - lower
        hinges = [(1 - lower, (1 - lower) / width)] + [(1 - upper, (upper - 1) / width)] * (upper < 1)
        self._define(name, Curve(hinges), lower=lower, upper=upper)


class Spectral(Distortion):
    """A spectral risk measure: the weighted mean ∫ φ(u)·VaR(u) du of the quantiles of the loss.

    Args:
        spectrum: The weights φ, which must not be negative, must not decrease, and must integrate to 1. Give a function
            on (0, 1), or a list of equally wide steps from the smallest loss to the largest. A list holds either the
            steps' probabilities, which sum to 1, or their heights, which average 1.

    Examples:
        >>> round(ro.Spectral([0.25, 0.75])([0, 4]), 3)
        3.0
    """

    def __init__(self, spectrum: Callable[[Any], Any] | Any):
        if callable(spectrum):
            name, curve = getattr(spectrum, "__name__", "spectrum"), from_spectrum(spectrum)
        else:
            steps = _checks.array("spectrum", spectrum)
            knots = np.linspace(0, 1, len(steps) + 1)
            check_spectrum(steps, knots[:-1])
            masses = steps / len(steps) if abs(steps.mean() - 1) < 1e-6 else steps
            name, curve = f"{len(steps)} steps", Curve.through(knots, np.append(0, np.cumsum(masses[::-1])))
        if abs(curve.total - 1) > 1e-6:
            raise ModelError(f"spectrum must integrate to 1, got {curve.total:.8g}.")
        self._define(f"Spectral({name})", curve * (1 / curve.total))


def _power(k: float, tail: Array) -> Array:
    return -np.expm1(k * np.log1p(-tail))


def _power_slope(k: float, tail: Array, body: Array) -> Array:
    return k * body ** (k - 1)


class PowerDistortion(Distortion):
    """The spectral risk measure that gives the quantile at level u the weight k·u^(k−1).

    For a whole number k, it is the expected largest of k independent draws of the loss.

    Args:
        k: At least 1. At 1 the measure is the mean, and a larger k is more cautious.
    """

    k: float

    def __init__(self, k: float):
        k = _checks.number("k", k, 1)
        self._define(f"PowerDistortion({k:g})", _MEAN if k == 1 else _family(_power, _power_slope, k, True), k=k)


class Gini(Distortion):
    """The Gini deviation, a measure of spread: half the mean distance between two independent draws of the loss.

    Its distortion is g(t) = t(1 − t). The Gini mean difference is `2 * Gini()`.
    """

    def __init__(self) -> None:
        self._define("Gini()", PowerDistortion(2).curve + _MEAN * -1)


def _weighting(gamma: float, tail: Array) -> Array:
    return tail**gamma / (tail**gamma + (1 - tail) ** gamma) ** (1 / gamma)


def _weighting_slope(gamma: float, tail: Array, body: Array) -> Array:
    both = tail**gamma + body**gamma
    rate = gamma / tail - (tail ** (gamma - 1) - body ** (gamma - 1)) / both
    return tail**gamma / both ** (1 / gamma) * rate


class TverskyKahneman(Distortion):
    """The probability weighting of prospect theory: the distortion g(t) = t^γ / (t^γ + (1 − t)^γ)^(1/γ).

    It has the shape of an inverse S, so it overweighs both the best and the worst outcomes, and is not convex.

    Args:
        gamma: The exponent γ, above 0 and at most 1. At 1 the measure is the mean.
    """

    gamma: float

    def __init__(self, gamma: float):
        gamma = _checks.number("gamma", gamma, 0, 1, "(]")
        curve = _MEAN if gamma == 1 else _family(_weighting, _weighting_slope, gamma, False)
        self._define(f"TverskyKahneman({gamma:g})", curve, gamma=gamma)


def _wang(shift: float, tail: Array) -> Array:
    return ndtr(ndtri(tail) + shift)


def _wang_slope(shift: float, tail: Array, body: Array) -> Array:
    return np.exp(-shift * np.where(tail < body, ndtri(tail), -ndtri(body)) - shift**2 / 2)


class Wang(Distortion):
    """Wang's transform: the distortion g(t) = Φ(Φ⁻¹(t) + shift), where Φ is the standard normal distribution function.

    For a normal loss, the risk is the mean plus `shift` standard deviations.

    Args:
        shift: From −5 to 5. The measure is coherent if the shift is not negative.
    """

    shift: float

    def __init__(self, shift: float):
        shift = _checks.number("shift", shift, -5, 5)
        curve = _MEAN if shift == 0 else _family(_wang, _wang_slope, shift, shift > 0)
        self._define(f"Wang({shift:g})", curve, shift=shift)


def _hazard(exponent: float, tail: Array) -> Array:
    return tail**exponent


def _hazard_slope(exponent: float, tail: Array, body: Array) -> Array:
    return exponent * tail ** (exponent - 1)


class ProportionalHazard(Distortion):
    """The proportional hazard transform: the distortion g(t) = t^exponent of the probability t of exceeding a loss.

    Args:
        exponent: Above 0 and at most 1. At 1 the measure is the mean, and a smaller exponent is more cautious.
    """

    exponent: float

    def __init__(self, exponent: float):
        exponent = _checks.number("exponent", exponent, 0, 1, "(]", " Wang's index ρ is 1/exponent.")
        curve = _MEAN if exponent == 1 else _family(_hazard, _hazard_slope, exponent, True)
        self._define(f"ProportionalHazard({exponent:g})", curve, exponent=exponent)


def _superquantile(share: float, tail: Array) -> Array:
    ratio = np.minimum(tail / share, 1)
    return ratio - xlogy(ratio, ratio)


def _superquantile_slope(share: float, tail: Array, body: Array) -> Array:
    return np.maximum(np.log(share / tail), 0) / share


class SecondOrderSuperquantile(Distortion):
    """The mean of the expected shortfalls at all levels above `level`. It is more cautious than `ES(level)`.

    Args:
        level: At least 0 and below 1.
    """

    level: float

    def __init__(self, level: float):
        level = _checks.level("level", level, "[)")
        curve = _family(_superquantile, _superquantile_slope, 1 - level, True, 1 - level)
        self._define(f"SecondOrderSuperquantile({level:.10g})", curve, level=level)


class InterQuantileRange(Distortion):
    """A measure of spread: the right quantile at `level`, less the left quantile at 1 − level.

    Args:
        level: At least 0.5 and below 1. At 0.75 the measure is the interquartile range.
    """

    level: float

    def __init__(self, level: float):
        level = _checks.number("level", level, 0.5, 1, "[)")
        upper = VaR(level, "right").curve
        self._define(f"InterQuantileRange({level:.10g})", upper + upper.mirrored(), level=level)


class InterESRange(Distortion):
    """A measure of spread: the mean of the worst 1 − level of outcomes, less the mean of the best 1 − level.

    Args:
        level: At least 0.5 and below 1.
    """

    level: float

    def __init__(self, level: float):
        level = _checks.number("level", level, 0.5, 1, "[)")
        upper = ES(level).curve
        self._define(f"InterESRange({level:.10g})", upper + upper.mirrored(), level=level)
