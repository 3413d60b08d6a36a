"""Mixtures that take one distribution from each of several sets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import cvxpy as cp
import numpy as np

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt.ambiguity.base import Ambiguity, as_ambiguity
from robustopt.ambiguity.scenarios import Polytope
from robustopt.distributions import Model
from robustopt.errors import ModelError

_ROUNDING = 1e-9  # By which bounds on probabilities may miss a sum of 1.


class Regimes(Ambiguity):
    """The mixtures that take one distribution from each of several sets, such as a calm market and a crisis.

    Args:
        sets: A list of samples or convex ambiguity sets, or a dict of them by name. They may be `Regimes` themselves.
        probabilities: The probability of each regime, or a pair (lower, upper) of bounds on those probabilities. A
            series or a dict is matched to the names. With two regimes, two plain numbers are read as their
            probabilities, and not as bounds.

    Examples:
        The crisis, with a loss of 10, has a probability between 10% and 20%.

        >>> market = ro.Regimes([[-1, 1], [10]], ([0.8, 0.1], [0.9, 0.2]))
        >>> round(ro.worst_case(ro.Mean(), ro.Random(), market).value, 3)
        2.0

    Attributes:
        nominal: The mixture of the sets' nominal models, with probabilities equally far between their bounds.
    """

    sets: tuple[Ambiguity, ...]
    lower: Array
    upper: Array

    def __init__(self, sets: Any, probabilities: Any):
        names = tuple(sets) if isinstance(sets, Mapping) else None
        given = list(sets.values()) if isinstance(sets, Mapping) else sets
        if not isinstance(given, list | tuple) or not given:
            raise ModelError("sets must be a list of at least one set or sample, or a dict of them by name.")
        found = [as_ambiguity(one) for one in given]
        labels = next((one.labels for one in found if one.labels is not None), None)
        found = [one.aligned(labels) for one in found]
        for index, one in enumerate(found):
            if one.size != found[0].size:
                components = _checks.counted(one.size, "component")
                raise ModelError(f"sets[{index}] has {components}, but sets[0] has {found[0].size}.")
        lower, upper = _bounds(probabilities, len(found), names)
        self._set(sets=tuple(found), lower=lower, upper=upper)

    @property
    def size(self) -> int:
        return self.sets[0].size

    @property
    def labels(self) -> Labels | None:
        return next((one.labels for one in self.sets if one.labels is not None), None)

    @property
    def parameters(self) -> list[cp.Parameter]:
        return list({leaf.id: leaf for one in self.sets for leaf in one.parameters}.values())

    @property
    def possible(self) -> tuple[list[Ambiguity], Array, Array]:
        """The regimes that can have a positive probability, with its bounds. The others do not affect any risk."""
        upper = np.minimum(self.upper, self.lower + 1 - self.lower.sum())
        can_occur = upper > _ROUNDING * (self.lower == 0)
        return (
            [one for one, can in zip(self.sets, can_occur, strict=True) if can],
            self.lower[can_occur],
            upper[can_occur],
        )

    @property
    def nominal(self) -> Model:  # type: ignore[override]
        room = self.upper - self.lower
        shares = self.lower + room * np.clip((1 - self.lower.sum()) / (room.sum() or 1), 0, 1)
        return Polytope([one.nominal for one in self.sets]).mixture(shares)

    @property
    def spread(self) -> Array:
        return np.max([self.nominal.spread, *(one.spread for one in self.sets)], axis=0)

    def fixed(self) -> Self:
        return self._with(sets=tuple(one.fixed() for one in self.sets))

    def aligned(self, labels: Labels | None) -> Self:
        order = _checks.order(f"{self} against those of X", self.labels, labels)
        if order is not None and any(one.labels is None for one in self.sets):
            raise ModelError(
                f"X lists its components in another order than {self}, in which some sets have no labels to match by. "
                "Give labels to all of them, or build X in their order."
            )
        return self if order is None else self._with(sets=tuple(one.aligned(labels) for one in self.sets))

    def __repr__(self) -> str:
        return self._describe(_checks.counted(len(self.sets), "set"))


def _bounds(probabilities: Any, count: int, names: Labels | None) -> tuple[Array, Array]:
    is_two = isinstance(probabilities, tuple | list) and len(probabilities) == 2
    has_vector = is_two and any(isinstance(side, Mapping) or np.ndim(side) for side in probabilities)
    if not (has_vector or (isinstance(probabilities, tuple) and is_two and count != 2)):
        known = _checks.probabilities("probabilities", probabilities, count, names)
        return known, known
    lower, upper = (
        _checks.vector(f"probabilities' {side}", bound, count, names)
        for side, bound in zip(("lower", "upper"), probabilities, strict=True)
    )
    if (lower < 0).any() or (lower > upper).any() or (upper > 1).any():
        raise ModelError(f"probabilities must have 0 ≤ lower ≤ upper ≤ 1, got {lower.tolist()} and {upper.tolist()}.")
    if lower.sum() > 1 + _ROUNDING or upper.sum() < 1 - _ROUNDING:
        raise ModelError(
            f"No probabilities within these bounds sum to 1: the lower ones sum to {lower.sum():g}, and the upper ones "
            f"to {upper.sum():g}."
        )
    return lower / max(lower.sum(), 1), upper / min(upper.sum(), 1)
