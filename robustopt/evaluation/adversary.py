"""What an evaluation returns, and the interface that each kind of set implements."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Literal

import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Ambiguity
from robustopt.distributions import Law, Model
from robustopt.errors import UnsupportedError
from robustopt.losses import Loss
from robustopt.measures import Branch, Expectile

Approach = Literal["WR", "MA2", "MA1", "best"]

TOLERANCE = 1e-6  # The relative accuracy that counts as exact.


def no_knots() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Assessment:
    """The risk of one decision.

    Attributes:
        value: The risk.
        method: How it was found, or why it is infinite.
        scale: The size of the loss's variation, against which errors in a value near 0 are judged.
        bracket: Bounds on the risk, where it is known only that well.
        proven: Whether those bounds are certain.
        finest: The relative width to which they could be narrowed.
        worst: Builds a distribution in the set that attains the risk, or nearly.
        continuous: Builds the continuous distribution to which `worst` gives many atoms, where there is one.
        stress: Builds scenarios and weights whose weighted loss is the risk, and is tangent to it.
        knots: Finds the points (tail probabilities, or an angle) that make a discretized program exact here.
    """

    value: float
    method: str
    scale: float = 0.0
    bracket: tuple[float, float] | None = None
    proven: bool = True
    finest: float = 0.0
    worst: Callable[[], Model] | None = None
    continuous: Callable[[], Model | None] = lambda: None
    stress: Callable[[], tuple[Array, Array]] | None = None
    knots: Callable[[], Array] = no_knots

    @property
    def size(self) -> float:
        """The denominator of relative errors."""
        return max(abs(self.value), self.scale / 100)

    @property
    def uncertainty(self) -> float:
        """The relative width of the bracket."""
        return 0.0 if self.bracket is None else (self.bracket[1] - self.bracket[0]) / (self.size or 1)


def infinite(reason: str) -> Assessment:
    return Assessment(math.inf, reason)


class Adversary:
    """One ambiguity set facing one loss at a fixed decision."""

    tolerance = TOLERANCE  # How narrow a bracket has to become.

    def worst(self, branch: Branch) -> Assessment:
        """The largest value of a branch over the set."""
        raise NotImplementedError

    def law(self, order: int) -> Law:
        """The least law that dominates the loss under every member of the set."""
        raise NotImplementedError

    def aggregate(self, branch: Branch, order: int) -> Assessment:
        """The value of a branch on that law."""
        return on_law(branch, self.law(order), "the measure of the robust model")


def on_law(branch: Branch, law: Law, method: str) -> Assessment:
    value = branch.of(law)
    if not math.isfinite(value):
        return Assessment(
            math.inf if math.isnan(value) else value,
            "the tail of the loss's distribution is too heavy for this measure",
        )
    low, high = law.ppf([0.1, 0.9])
    knots = [law.sf(extra.of(law)) for _, extra in branch.extras if isinstance(extra, Expectile)]
    return Assessment(value, method, float(high - low) / 2, knots=lambda: np.array(knots))


@singledispatch
def adversary(ambiguity: Ambiguity, loss: Loss) -> Adversary:
    """The adversary for a kind of set. Each module here registers its own."""
    raise UnsupportedError(f"no evaluation is registered for {type(ambiguity).__name__}")
