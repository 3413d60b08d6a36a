"""Distortions that no spread raises above the mean, on the laws with mean 0 and variance 1.

The variance must be spent somewhere. A distortion with bounded slopes lets it vanish into rare outcomes, and its
largest value is 0. One that is as steep as √t at both ends does not, and its largest value is negative. A distortion is
linear in the quantile function and the deviation is convex in it, so that value is taken on an extreme ray of the
quantile functions: a law on two points, or a symmetric one on three.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from robustopt._checks import Array
from robustopt.distributions.numerics import cumulative_integral
from robustopt.measures.curve import Curve

RAREST = 2.0**-53  # The least probability whose complement is a float.
_SHALLOW = 2.0**-26  # Below it, a user's function may have lost its digits, and its slope is integrated instead.
_DEEP = np.geomspace(1e-99, _SHALLOW, 200)


def _above_mean(curve: Curve) -> Curve:
    return curve + Curve([(1.0, -curve.total)])


def _ignores_rare_tops(curve: Curve) -> bool:
    """Whether g(t)/√t vanishes at 0, so that variance in a rare high outcome changes nothing."""
    tails = np.array([1e-100, 1e-50])
    far, near = np.abs(curve.slope(tails, 1 - tails)) * np.sqrt(tails)
    return far <= near * (1 - 1e-6) and not any(tail == 0 for tail, _ in curve.steps)


def ignores_rare_gains(curve: Curve) -> bool:
    """Whether variance can be put in a rare low outcome at no cost to the riskmetric."""
    return _ignores_rare_tops(curve.mirrored())


def _largest_ratio(curve: Curve, symmetric: bool) -> tuple[float, float]:
    """The supremum of g(t) over a deviation for t ≤ ½, and a t that has it or nearly."""

    def deviation(tail: Array) -> Array:
        return np.sqrt(tail / 2 if symmetric else tail * (1 - tail))

    def ratio(tail: Array) -> Array:
        tail = 1 - (1 - tail)  # So that a function of the complement sees the same probability.
        return curve(tail) / deviation(tail)

    if _ignores_rare_tops(curve):
        return 0.0, RAREST
    sides = np.outer(curve.breaks, [1 - 1e-9, 1, 1 + 1e-9]).ravel()
    tails = np.union1d(expit(np.linspace(math.log(_SHALLOW), 0, 2000)), sides[(sides >= _SHALLOW) & (sides <= 0.5)])
    ratios = ratio(tails)
    index = int(ratios.argmax())
    left, right = tails[max(index - 1, 0)], tails[min(index + 1, len(tails) - 1)]
    refined = minimize_scalar(lambda tail: -ratio(tail), bounds=(left, right), options={"xatol": 1e-9 * left})
    value, tail = max((float(ratios[index]), float(tails[index])), (-float(refined.fun), float(refined.x)))

    deep = (cumulative_integral(curve.slope, _DEEP) + curve.steps.get((0.0, False), 0.0)) / deviation(_DEEP)
    # A fitted slope has about six digits, so a smaller lead is its error.
    if deep.max() > value + 1e-6 * abs(value):
        return float(deep.max()), max(float(_DEEP[deep.argmax()]), RAREST)
    return value, tail


@lru_cache(maxsize=256)
def worst_ray(curve: Curve, symmetric: bool) -> tuple[float, float] | None:
    """The largest value at mean 0 and variance 1 if it is negative, and the probability of the top point there."""
    if curve.is_mixture:
        return None
    if symmetric:
        value, tail = _largest_ratio((curve + curve.mirrored()) * 0.5, symmetric)
    else:
        top, bottom = (_largest_ratio(side, symmetric) for side in (_above_mean(curve), _above_mean(curve).mirrored()))
        value, tail = max(top, (bottom[0], 1 - bottom[1]))
    return (value, tail) if value < 0 else None
