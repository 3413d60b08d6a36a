"""Measures that are not distortions. Each moves one for one with cash and is convex."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from robustopt import _checks
from robustopt._checks import Array
from robustopt.distributions import Discrete, Law
from robustopt.measures.base import Branch, Measure
from robustopt.measures.curve import Curve


class Extra(Measure):
    """A measure that stands in a branch beside its distortion."""

    is_convex = is_monotone = is_homogeneous = True

    def scenario_weights(self, losses: Array, probabilities: Array) -> Array:
        """The gradient of the risk with respect to each scenario's loss."""
        raise NotImplementedError

    def extreme_tail(self) -> tuple[float, float]:
        """The largest risk at mean 0 and variance 1, and the upper probability of a two-point law that has it."""
        raise NotImplementedError


class Expectile(Extra):
    """The expectile: the number x at which level·E(L − x)₊ = (1 − level)·E(x − L)₊, for the loss L.

    Args:
        level: Between 0 and 1. At 0.5 the expectile is the mean, and from 0.5 on it is coherent.
    """

    level: float
    odds: float

    def __init__(self, level: float):
        level = _checks.level("level", level)
        self._set(_name=f"Expectile({level:.10g})", level=level, odds=level / (1 - level), is_convex=level >= 0.5)

    def of(self, law: Law) -> float:
        mean = law.mean()
        if not math.isfinite(mean):
            return mean
        # Newton's method: the equation is convex or concave, so it converges from one side.
        value = mean
        for _ in range(200):
            step = (mean - value + (self.odds - 1) * law.stop_loss(value)) / (1 + (self.odds - 1) * law.sf(value))
            value += step
            if abs(step) <= 1e-12 * abs(value - mean) + 4e-16 * abs(value):
                break
        return float(value)

    def member(self, tail: float) -> Curve:
        """One of the mixtures of the mean and an ES whose largest is the expectile."""
        share = 1 / (1 + (self.odds - 1) * tail)
        return Curve([(1.0, share), (tail, 1 - share)] if tail > 0 else [(1.0, 1.0)])

    def scenario_weights(self, losses: Array, probabilities: Array) -> Array:
        weights = probabilities * np.where(losses > self.of(Discrete(losses, probabilities)), self.odds, 1)
        return weights / weights.sum()

    def extreme_tail(self) -> tuple[float, float]:
        return max(self.odds - 1, 0) / (2 * math.sqrt(self.odds)), 1 - self.level


class HigherOrder(Extra):
    """The higher-moment risk measure: the least value over x of x + c·(E(L − x)₊ᵖ)^(1/p), for the loss L.

    Args:
        c: The weight of the excess over x, at least 1.
        p: The order of the moment, at least 1. At 1 the measure is `ES(1 - 1 / c)`.
    """

    c: float
    p: float

    def __init__(self, c: float, p: float):
        c, p = _checks.number("c", c, 1), _checks.number("p", p, 1)
        self._set(_name=f"HigherOrder({c:g}, {p:g})", c=c, p=p)
        if c == 1 or p == 1:
            self._set(branches=(Branch(Curve([(1 / c, 1.0)])),))

    def _threshold(self, law: Law) -> float:
        centre, top = law.mean(), float(law.ppf(1 - min(0.5, self.c**-self.p) * (1 - 1e-9)))
        if not math.isfinite(centre):  # The measure does not see a heavy lower tail.
            centre = float(law.ppf(0.5))
        width = (law.upper_moment(centre, self.p) ** (1 / self.p)) or 1.0

        def slope(x: float) -> float:
            power = law.upper_moment(x, self.p)
            return 1 - self.c * law.upper_moment(x, self.p - 1) / power ** (1 - 1 / self.p) if power > 0 else 1.0

        low = centre - width
        while slope(low) > 0:
            low -= 2 * (centre - low)
        while slope(top) < 0:
            top += 2 * (top - low)
        return float(brentq(slope, low, top, xtol=1e-13 * width, maxiter=500))

    def of(self, law: Law) -> float:
        if not self.branches[0].extras:
            return super().of(law)
        if not math.isfinite(law.upper_moment(float(law.ppf(0.5)), self.p)):
            return math.inf
        threshold = self._threshold(law)
        return threshold + self.c * law.upper_moment(threshold, self.p) ** (1 / self.p)

    def scenario_weights(self, losses: Array, probabilities: Array) -> Array:
        law = Discrete(losses, probabilities)
        threshold = min(self._threshold(law), float(np.nextafter(law.atoms[-1], -np.inf)))
        weights = probabilities * (np.maximum(losses - threshold, 0) / (law.atoms[-1] - threshold)) ** (self.p - 1)
        return weights / weights.sum()

    def extreme_tail(self) -> tuple[float, float]:
        # Li, "Closed-form solutions for worst-case law invariant risk measures", Corollary 1.
        return math.sqrt(self.c**self.p - 1) if self.p <= 2 else math.inf, self.c**-self.p


class Semideviation(Extra):
    """The mean loss plus a multiple of its upper semideviation: E L + weight·(E(L − E L)₊ᵖ)^(1/p).

    Args:
        weight: From 0 to 1.
        p: The order of the semideviation, at least 1. The usual semideviation has the order 2.
    """

    weight: float
    p: float

    def __init__(self, weight: float, p: float):
        weight, p = _checks.number("weight", weight, 0, 1), _checks.number("p", p, 1)
        self._set(_name=f"Semideviation({weight:g}, {p:g})", weight=weight, p=p)

    def of(self, law: Law) -> float:
        mean = law.mean()
        if not (self.weight and math.isfinite(mean)):
            return mean
        return mean + self.weight * law.upper_moment(mean, self.p) ** (1 / self.p)

    def scenario_weights(self, losses: Array, probabilities: Array) -> Array:
        excess = np.maximum(losses - probabilities @ losses, 0)
        norm = (probabilities @ excess**self.p) ** (1 / self.p)
        density = np.where(excess > 0, (excess / (norm or 1)) ** (self.p - 1), 0)
        return probabilities * (1 + self.weight * (density - probabilities @ density))

    def extreme_tail(self) -> tuple[float, float]:
        # Li, Corollary 2. At p = 2 the bound is approached as the upper probability vanishes.
        tail = max(1 - self.p / 2, 0.0)
        if self.p > 2:
            return math.inf if self.weight else 0.0, 0.5
        return self.weight * math.sqrt(1 - tail) * tail ** (1 / self.p - 0.5), tail


class MeanStd(Extra):
    """The mean loss plus `k` standard deviations. On a sample of N values, the variance divides by N.

    Args:
        k: At least 0.
    """

    is_monotone = False
    k: float

    def __init__(self, k: float):
        k = _checks.number("k", k, 0)
        self._set(_name=f"MeanStd({k:g})", k=k)

    def of(self, law: Law) -> float:
        return law.mean() + (self.k * law.std() if self.k else 0)

    def scenario_weights(self, losses: Array, probabilities: Array) -> Array:
        centred = losses - probabilities @ losses
        return probabilities * (1 + self.k * centred / (math.sqrt(probabilities @ centred**2) or 1))


class MeanVariance(Extra):
    """The mean loss plus `k` times its variance. On a sample of N values, the variance divides by N.

    Args:
        k: At least 0. It has the units of 1/loss, so it must change if you rescale the loss.
    """

    is_monotone = is_homogeneous = False
    k: float

    def __init__(self, k: float):
        k = _checks.number("k", k, 0)
        self._set(_name=f"MeanVariance({k:g})", k=k)

    def of(self, law: Law) -> float:
        return law.mean() + (self.k * law.var() if self.k else 0)

    def scenario_weights(self, losses: Array, probabilities: Array) -> Array:
        return probabilities * (1 + 2 * self.k * (losses - probabilities @ losses))


def split_moments(branch: Branch) -> tuple[Branch, float, float]:
    """A branch as (the rest) + a·deviation + b·variance; the means of those parts stay in the rest."""
    curve, rest, factors = branch.curve, [], {MeanStd: 0.0, MeanVariance: 0.0}
    for weight, extra in branch.extras:
        if isinstance(extra, MeanStd | MeanVariance):
            factors[type(extra)] += weight * extra.k
            curve = curve + Curve([(1.0, weight)])
        else:
            rest.append((weight, extra))
    return Branch(curve, tuple(rest)), factors[MeanStd], factors[MeanVariance]
