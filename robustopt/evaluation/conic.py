"""Sets whose worst case is found by a conic program over the distribution itself (the primal side)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from robustopt._checks import Array
from robustopt.distributions import Law, Model
from robustopt.errors import UnsupportedError
from robustopt.evaluation.adversary import Adversary, Assessment
from robustopt.measures import Branch, Curve, Expectile, even_knots

PRIMAL = "a separate optimization that finds the worst distribution for this decision"


@dataclass(frozen=True, eq=False)
class Levels:
    """The payoff max_j (slopes[j]·loss − offsets[j]); with `masses`, level j must have that probability."""

    slopes: Array
    offsets: Array
    masses: Array | None = None

    @classmethod
    def of(cls, curve: Curve) -> Levels:
        slopes, masses = curve.spectrum()
        return cls(slopes, np.zeros(len(slopes)), masses)


@dataclass(frozen=True, eq=False)
class Solution:
    """The largest expected payoff, the probability of each level, and the distribution."""

    value: float
    masses: Array
    model: Callable[[], Model]
    method: str = PRIMAL


def nudged(curve: Curve) -> Curve:
    """The envelope, with each corner at a step that does not count there moved a hair to the side where it does."""
    knots = np.unique([0.0, 1.0, *curve.envelope.breaks])
    for tail, _ in curve.steps:
        sides = np.array([tail, tail * (1 - 1e-7), tail + 1e-7 * min(tail, 1 - tail)])
        knots = np.where(knots == tail, sides[np.argmax(curve(sides))], knots) if 0 < tail < 1 else knots
    return Curve.through(knots, curve(knots))


class Primal(Adversary):
    """A set that can maximize an expected payoff. Every measure built from ES follows from that."""

    scale: float
    most_levels: int  # The most ES levels that a smooth spectrum is split into.
    concentrates = False  # Whether a distortion has the worst case of its envelope.
    any_slope = False  # Whether a negative slope can be taken, as it can for an affine loss.

    def maximize(self, levels: Levels) -> Solution:
        raise NotImplementedError

    def law(self, order: int) -> Law:
        raise UnsupportedError("the robust model of this set has a closed form only for an affine loss with no support")

    def _curve(self, branch: Branch) -> Curve:
        curve = branch.curve.envelope if self.concentrates and branch.curve.is_monotone else branch.curve
        if branch.extras or curve.steps or not curve.is_concave or not (curve.is_monotone or self.any_slope):
            raise UnsupportedError(
                "for this loss and set only the worst case of a coherent distortion or an expectile is known"
            )
        return curve

    def worst(self, branch: Branch) -> Assessment:
        if (sole := branch.sole(Expectile)) and sole[1].is_convex:
            weight, odds = sole[0], sole[1].odds

            def step(value: float) -> tuple[float, Solution]:
                found = self.maximize(Levels(np.array([1, odds]), value * np.array([1, odds])))
                return found.value / (found.masses @ [1, odds]), found

            value, found = self._root(step)
            return Assessment(weight * value, found.method, self.scale, worst=found.model)

        def value_of(mixture: Curve) -> Assessment:
            found = self.maximize(Levels.of(mixture))
            return Assessment(found.value, found.method, self.scale, worst=found.model)

        result = self._bracketed(self._curve(branch), value_of, self.most_levels)
        if branch.curve.steps and not branch.curve.smooth:
            return replace(result, worst=lambda: self.maximize(Levels.of(nudged(branch.curve))).model())
        return result

    def _root(self, step: Callable[[float], tuple[float, Solution]]) -> tuple[float, Solution]:
        """Newton's method on an expectile's equation, from the worst mean."""
        value = self.shortfall(1.0)
        for _ in range(50):
            change, found = step(value)
            value += change
            # A hedged loss has next to no scale, and its steps are then the solver's noise.
            if abs(change) <= max(1e-8 * self.scale, 1e-9 * abs(value)):
                break
        return value, found

    def shortfall(self, tail: float) -> float:
        """The worst ES with this tail probability."""
        return self.maximize(Levels.of(Curve([(tail, 1.0)]))).value

    def aggregate(self, branch: Branch, order: int) -> Assessment:
        if order == 1:
            if branch.quantile is None:
                self.law(1)
            return replace(self.worst(branch), worst=None)
        if branch.curve.steps or not all(isinstance(extra, Expectile) for _, extra in branch.extras):
            self.law(2)
        expectiles = sum(weight * self._aggregated_expectile(extra) for weight, extra in branch.extras)

        def value_of(mixture: Curve) -> Assessment:
            value = sum(weight * self.shortfall(tail) for tail, weight in mixture.hinges.items())
            return Assessment(value + expectiles, f"the worst ES at each level, by {PRIMAL}", self.scale)

        if branch.curve.smooth and not branch.curve.is_concave:
            self.law(2)
        return self._bracketed(branch.curve, value_of, min(self.most_levels, 1536))

    def _aggregated_expectile(self, expectile: object) -> float:
        assert isinstance(expectile, Expectile)
        mean, extra = self.shortfall(1.0), expectile.odds - 1

        def step(value: float) -> tuple[float, Solution]:
            found = self.maximize(Levels(np.array([0.0, 1.0]), np.array([0.0, value])))
            return (mean - value + extra * found.value) / (1 + extra * found.masses[1]), found

        return self._root(step)[0]

    def _bracketed(self, curve: Curve, value_of: Callable[[Curve], Assessment], most: int) -> Assessment:
        """A smooth concave distortion lies between its chords and its tangents, which are mixtures of ES."""
        if curve.is_mixture:
            return value_of(curve)
        if not all(map(math.isfinite, curve.end_slopes())):
            raise UnsupportedError(
                "the spectrum is unbounded, so no finite mixture of ES bounds it from above. Use "
                "measure.discretized(n), which is such a mixture"
            )
        count = min(16, most)
        while True:
            knots = even_knots(curve, count)
            lower, upper = value_of(curve.chords(knots)), value_of(_tangents(curve, knots)).value
            # A chord is on average twice as far from a parabola as the two tangents at its ends.
            result = replace(lower, value=(lower.value + 2 * upper) / 3, bracket=(lower.value, upper), knots=knots.copy)
            # The bracket narrows with the square of the count, so a hopeless tolerance shows early.
            finest = result.uncertainty * (count / most) ** 2
            if result.uncertainty <= self.tolerance or count >= most or finest > 3 * self.tolerance:
                return replace(result, finest=finest)
            count = min(math.ceil(1.2 * count * math.sqrt(result.uncertainty / self.tolerance)), most)


def _tangents(curve: Curve, knots: Array) -> Curve:
    kinks = curve.breaks[curve.breaks < 1]
    points = np.unique(
        np.concatenate([[0.0, 1.0], knots[(knots > 1e-9) & (knots < 1 - 1e-9)], kinks, kinks * (1 + 1e-8)])
    )
    inside = points.clip(1e-100, 1)
    values, slopes = curve(points), curve.slope(inside, (1 - points).clip(1e-100, 1))
    turn = slopes[:-1] - slopes[1:]
    rise = np.diff(values) - slopes[1:] * np.diff(points)
    reach = np.clip(rise / np.where(turn > 1e-12, turn, np.inf), 1e-3 * np.diff(points), 0.999 * np.diff(points))
    corners = np.concatenate([[0.0], points[:-1] + reach, [1.0]])
    return Curve.through(corners, np.concatenate([[0.0], values[:-1] + slopes[:-1] * reach, values[-1:]])).envelope
