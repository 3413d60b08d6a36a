"""What every risk measure is, and how measures combine."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.special import expit

from robustopt import _checks
from robustopt._checks import Array, Frozen
from robustopt.distributions import Empirical, Law, as_law
from robustopt.errors import InfiniteRiskError, ModelError, UnsupportedError
from robustopt.measures.curve import Curve
from robustopt.measures.fitting import from_distortion

Kind = TypeVar("Kind")


@dataclass(frozen=True, eq=False)
class Branch:
    """distortion + Σ weight·extra − penalty, where no extra is a distortion. A measure is its largest branch."""

    curve: Curve
    extras: tuple[tuple[float, Measure], ...] = ()
    penalty: float = 0.0

    def __add__(self, other: Branch) -> Branch:
        return Branch(self.curve + other.curve, self.extras + other.extras, self.penalty + other.penalty)

    def __mul__(self, factor: float) -> Branch:
        extras = tuple((factor * weight, extra) for weight, extra in self.extras if factor)
        return Branch(self.curve * factor, extras, factor * self.penalty)

    @property
    def total(self) -> float:
        """How the branch moves when a constant is added to the loss."""
        return self.curve.total + sum(weight for weight, _ in self.extras)

    @property
    def is_convex(self) -> bool:
        return self.curve.is_concave and all(extra.is_convex for _, extra in self.extras)

    @property
    def is_monotone(self) -> bool:
        return self.curve.is_monotone and all(extra.is_monotone for _, extra in self.extras)

    @property
    def is_homogeneous(self) -> bool:
        """Leaving the penalty aside."""
        return all(extra.is_homogeneous for _, extra in self.extras)

    def sole(self, kind: type[Kind]) -> tuple[float, Kind] | None:
        """(weight, extra) if the branch is a multiple of one extra of this kind, and nothing else."""
        if (
            self.curve.is_linear
            and not self.curve.total
            and len(self.extras) == 1
            and isinstance(self.extras[0][1], kind)
        ):
            return self.extras[0][0], self.extras[0][1]
        return None

    @property
    def quantile(self) -> tuple[float, float, bool] | None:
        """(weight, tail, is the right quantile) if the branch is a positive multiple of one VaR."""
        if self.extras or self.curve.hinges or self.curve.smooth or len(self.curve.steps) != 1:
            return None
        ((tail, right), weight) = next(iter(self.curve.steps.items()))
        return (weight, tail, right) if weight > 0 and 0 < tail < 1 else None

    @property
    def shortfall(self) -> tuple[float, float] | None:
        """(weight, tail) if the branch is a positive multiple of one ES, or of the mean."""
        if self.extras or not self.curve.is_mixture or len(self.curve.hinges) != 1 or self.curve.weights[0] < 0:
            return None
        return float(self.curve.weights[0]), float(self.curve.tails[0])

    def of(self, law: Law) -> float:
        """The value on a law, before the penalty."""
        return self.curve.of(law) + sum(weight * extra.of(law) for weight, extra in self.extras)


class Measure(Frozen):
    """A risk measure: a function that turns a random loss into one number. Larger values are worse.

    The number depends only on the distribution of the loss. Call a measure to evaluate it, or pass it to `worst_case`
    to optimize it. Measures can be added and multiplied by positive numbers, and distortions can also be subtracted. In
    the formulas of the measures, L is the loss, E is the expectation, and x₊ is max(x, 0).

    Examples:
        >>> blend = 0.5 * ro.Mean() + 0.5 * ro.ES(0.5)
        >>> round(blend([1, 2, 3, 4]), 3)
        3.0
    """

    __array_ufunc__ = None  # So that a NumPy number times a measure is a measure.
    _name: str

    def __repr__(self) -> str:
        return self._name

    def __call__(self, losses: Any, weights: Any = None) -> float:
        """Evaluate the risk of a loss.

        Args:
            losses: A sample of the loss, a model of one variable, or a `scipy.stats` distribution.
            weights: The probabilities of the sample's values. By default they are equally likely.

        Returns:
            The risk, in the units of the loss. It may be infinite if the tail is heavy.
        """
        value = self.of(as_law(losses if weights is None else Empirical(losses, weights)))
        if math.isnan(value):
            raise InfiniteRiskError(
                f"{self} is undefined on this distribution: it is ∞ − ∞, as the tails are too heavy."
            )
        return value

    def of(self, law: Law) -> float:
        """The risk of a law."""
        return max(branch.of(law) - branch.penalty for branch in self.branches)

    @cached_property
    def branches(self) -> tuple[Branch, ...]:
        return (Branch(Curve(), ((1.0, self),)),)

    @property
    def is_convex(self) -> bool:
        """Whether diversification never raises the risk."""
        return all(branch.is_convex for branch in self.branches)

    @property
    def is_monotone(self) -> bool:
        """Whether a larger loss never has a smaller risk."""
        return all(branch.is_monotone for branch in self.branches)

    @property
    def is_homogeneous(self) -> bool:
        """Whether multiplying the loss by a positive number multiplies the risk by the same number."""
        return all(branch.is_homogeneous and branch.penalty == 0 for branch in self.branches)

    @property
    def is_coherent(self) -> bool:
        """Whether the measure is convex, monotone and homogeneous, and rises by c when c is added to the loss."""
        cash = all(math.isclose(branch.total, 1) for branch in self.branches)
        return cash and self.is_convex and self.is_monotone and self.is_homogeneous

    def envelope(self) -> Measure:
        """Return the measure with each distortion replaced by the least concave function above it.

        For example, the envelope of value at risk is expected shortfall. A convex measure is returned as it is.
        """
        if self.is_convex:
            return self
        if any(branch.extras for branch in self.branches):
            raise UnsupportedError(f"{self} is not built from distortions alone, so it has no concave envelope.")
        branches = [Branch(branch.curve.envelope, (), branch.penalty) for branch in self.branches]
        return from_branches(f"({self}).envelope()", branches)

    def discretized(self, levels: int) -> Measure:
        """Return a nearby measure that is a mixture of finitely many expected shortfalls.

        Some models can be solved exactly only for such a mixture.

        Args:
            levels: The number of straight segments that replace each smooth concave distortion.
        """
        _checks.count("levels", levels)
        branches = [
            Branch(b.curve.chords(even_knots(b.curve, levels)), b.extras, b.penalty) if b.curve.smooth else b
            for b in self.branches
        ]
        return from_branches(f"({self}).discretized({levels})", branches)

    def __add__(self, other: Any) -> Measure:
        if isinstance(other, int) and other == 0:  # The start of sum().
            return self
        if not isinstance(other, Measure):
            return NotImplemented
        pairs = itertools.product(self.branches, other.branches)
        return from_branches(f"{self} + {other}".replace("+ -", "- "), [one + two for one, two in pairs])

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Measure:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        weight = _checks.number("A measure's weight", factor)
        if weight < 0 and not isinstance(self, Distortion):
            raise ModelError(f"Only distortions can be subtracted or negated, and {self} is not one.")
        name = f"({self})" if " + " in repr(self) or " - " in repr(self) else repr(self)
        name = f"-{name}" if weight == -1 else f"{weight:g} * {name}"
        return from_branches(name, [branch * weight for branch in self.branches])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Measure:
        return self * (1 / divisor)

    def __neg__(self) -> Measure:
        return self * -1

    def __sub__(self, other: Any) -> Measure:
        return self + -other if isinstance(other, Measure) else NotImplemented


class Distortion(Measure):
    """A risk measure that reweighs the probability of exceeding each loss by a function g of your own.

    For a loss L that is not negative, the risk is ∫ g(P(L > x)) dx. So g(t) = t gives the mean, and a concave g gives
    more weight to large losses. The steps and kinks of g are found numerically, for probabilities from 1e-7 to 1 −
    1e-7. A spike narrower than 1e-3 can be missed, so write one as a difference of `VaR` or `RVaR` measures.

    Args:
        g: A function on [0, 1] with g(0) = 0. It need not be monotone, concave or continuous.

    Examples:
        >>> round(ro.Distortion(np.sqrt)([0, 0, 0, 10]), 3)
        5.0
    """

    curve: Curve

    def __init__(self, g: Callable[[Any], Any]):
        if not callable(g):
            raise ModelError(f"g must be a function on [0, 1], got {g!r}.")
        self._define(f"Distortion({getattr(g, '__name__', 'g')})", from_distortion(g))

    def _define(self, name: str, curve: Curve, **parameters: Any) -> None:
        self._set(_name=name, curve=curve, branches=(Branch(curve),), **parameters)

    def g(self, tail: Any) -> Any:
        """Return the value of the distortion function at `tail`, a probability or an array of probabilities."""
        tail = np.asarray(tail, dtype=float)
        if not ((tail >= 0) & (tail <= 1)).all():
            raise ModelError(f"A distortion is defined on [0, 1], got {tail}.")
        return self.curve(tail)[()]


class Kusuoka(Measure):
    """The largest of several risk measures, each less a penalty.

    Use it to be safe under several attitudes to risk at once. If the measures are mixtures of expected shortfalls, this
    is Kusuoka's representation of a convex risk measure.

    Args:
        measures: A list of measures.
        penalties: The amount to subtract from each measure, in the units of the loss. By default 0.
    """

    measures: tuple[Measure, ...]
    penalties: Array

    def __init__(self, measures: Sequence[Measure], penalties: Any = None):
        if isinstance(measures, Measure) or not (members := tuple(measures)):
            raise ModelError("measures must be a list of at least one risk measure.")
        for index, member in enumerate(members):
            as_measure(member, f"measures[{index}]")
        costs = _checks.vector("penalties", 0.0 if penalties is None else penalties, len(members))
        branches = tuple(
            Branch(branch.curve, branch.extras, branch.penalty + cost)
            for member, cost in zip(members, costs, strict=True)
            for branch in member.branches
        )
        penalized = f", penalties=[{_checks.listed(costs.tolist(), 4)}]" if costs.any() else ""
        name = f"Kusuoka([{_checks.listed(members, 4)}]{penalized})"
        self._set(_name=name, branches=branches, measures=members, penalties=costs)


def from_branches(name: str, branches: Sequence[Branch]) -> Measure:
    """The measure with these branches; a `Distortion` if it is one."""
    if len(branches) == 1 and not branches[0].extras and not branches[0].penalty:
        distortion = Distortion.__new__(Distortion)
        distortion._define(name, branches[0].curve)
        return distortion
    measure = Measure()
    measure._set(_name=name, branches=tuple(branches))
    return measure


def as_measure(value: Any, name: str = "measure") -> Measure:
    """`value`, if it is a measure."""
    if isinstance(value, type) and issubclass(value, Measure):
        raise ModelError(f"{name} is the class {value.__name__}; call it, as in Mean() or ES(0.95).")
    if not isinstance(value, Measure):
        raise ModelError(f"{name} must be a risk measure such as ES(0.95), got {type(value).__name__}.")
    return value


def even_knots(curve: Curve, count: int, power: float = 1 / 2) -> Array:
    """Tail probabilities that split a smooth curve into `count` chords of about equal error.

    The density of knots is |g''| to the given power.
    """
    grid = expit(np.append(np.linspace(-200, -25.1, 700), np.linspace(-25, 16, 4000)))
    bends = np.abs(np.diff(curve.slope(grid, 1 - grid)))
    effort = np.append(0, np.cumsum(bends**power * np.diff(grid) ** (1 - power) + 1e-300))
    return np.interp(np.arange(1, count) / count * effort[-1], effort, grid)
