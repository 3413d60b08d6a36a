"""The values of X that satisfy convex constraints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import cvxpy as cp
import numpy as np

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt.ambiguity.base import with_values
from robustopt.ambiguity.conic_set import ConicSet
from robustopt.ambiguity.stated import Stated, listed_constraints, refuse_unreadable
from robustopt.distributions import Empirical
from robustopt.errors import ModelError
from robustopt.losses import Random
from robustopt.losses.algebra import brief, dense
from robustopt.losses.lost_labels import warn_of_lost_labels
from robustopt.losses.squares import with_norms


class Region(Stated):
    """The values of X that satisfy some convex cvxpy constraints, also called an uncertainty set.

    Use a region in `for_all`, as the `support` of a set, or as an ambiguity set. As an ambiguity set, it holds every
    distribution on its points.

    Args:
        constraints: One constraint or a list, on one `Random`. A `cp.Variable` in them is auxiliary: a point belongs to
            the region if some value of that variable completes it. A `cp.Parameter` may change between solves.

    Examples:
        >>> Z = ro.Random(3)
        >>> region = ro.Region([cp.abs(Z) <= 1, cp.norm(Z, 1) <= 2])
        >>> region.contains([1, 1, 0]), region.contains([1, 1, 1])
        (True, False)

    Attributes:
        nominal: The model that puts all probability on a central point.
    """

    constraints: tuple[cp.Constraint, ...]
    _values: dict[int, Array] | None = None  # Of the parameters, once they are fixed.
    _latest: dict[str, Any]  # The numbers, and the parameters' values for which they stand.

    def __init__(self, constraints: cp.Constraint | Sequence[cp.Constraint]):
        listed = listed_constraints(constraints)
        randoms = {leaf.id: leaf for c in listed for leaf in c.parameters() if isinstance(leaf, Random)}
        if len(randoms) != 1:
            raise ModelError(
                f"A Region's constraints must hold one Random, and these hold {len(randoms)}. "
                "Use one for all that is uncertain, and index it."
            )
        (random,) = randoms.values()
        self._set(constraints=tuple(listed), random=random, _labels=random.labels, _latest={})
        for index, constraint in enumerate(listed):
            refuse_unreadable(f"The Region's constraints[{index}]", constraint)
        warn_of_lost_labels(listed, [random])
        if all(parameter.value is not None for parameter in self.parameters):
            _ = self.conic  # A region that is empty or not convex is refused where it is stated.

    @property
    def parameters(self) -> list[cp.Parameter]:
        if self._values is not None:
            return []
        return list({p.id: p for c in self.constraints for p in c.parameters() if p is not self.random}.values())

    @property
    def auxiliaries(self) -> list[cp.Variable]:
        return list({v.id: v for constraint in self.constraints for v in constraint.variables()}.values())

    @property
    def conic(self) -> ConicSet:
        """The region as the matrices of a conic program. They are rebuilt only when a parameter changes its value."""
        values = self._current_values()
        key = [value.tobytes() for value in values.values()]
        if self._latest.get("key") != key:
            found = self._as_numbers(self.constraints, values)
            if found.is_empty:
                raise self._conflict(values)
            self._latest.update(key=key, conic=found if self._order is None else found.reordered(self._order))
        return self._latest["conic"]

    @property
    def nominal(self) -> Empirical:  # type: ignore[override]
        return self.law_on(self.conic.centre[None], np.ones(1))

    def law_on(self, points: Array, weights: Array) -> Empirical:
        """Return the distribution of X that gives the rows of `points` the probabilities `weights`."""
        return Empirical(points, weights)._with(labels=self.labels, scalar=not self.random.shape)

    def contains(self, point: Any) -> bool:
        """Return whether `point` lies in the region, up to a solver's rounding. A series is matched to X by label."""
        return self.conic.contains(_checks.vector("point", point, self.size, self.labels))

    def fixed(self) -> Self:
        return self._with(_values=self._current_values(), _latest=dict(self._latest))

    def _reordered(self, order: Array, labels: Labels | None) -> dict[str, Any]:
        return {"_latest": {}}

    def _current_values(self) -> dict[int, Array]:
        values = dict(self._values or {})
        for parameter in self.parameters:
            if parameter.value is None:
                raise ModelError(f"The Region's parameter {parameter.name()} has no value yet.")
            values[parameter.id] = np.array(dense(parameter.value), dtype=float)
        return values

    def _as_numbers(self, constraints: Sequence[cp.Constraint], values: dict[int, Array]) -> ConicSet:
        point = cp.Variable(self.random.shape, self.random.name())
        swaps = {
            id(leaf): point if leaf is self.random else cp.Constant(values[leaf.id])
            for constraint in constraints
            for leaf in constraint.parameters()
        }
        stated = [with_norms(constraint.tree_copy(swaps)) for constraint in constraints]
        for own, constraint in zip(constraints, stated, strict=True):
            if not constraint.is_dcp():
                raise ModelError(
                    f"A Region must be convex in {point.name()}, and by cvxpy's rules {brief(own)} is not."
                )
        return ConicSet.of(point, stated)

    def _conflict(self, values: dict[int, Array]) -> ModelError:
        """Names conditions that leave no point, and of which none can be spared."""
        needed = list(range(len(self.constraints)))
        for index in needed[::-1]:
            rest = [other for other in needed if other != index]
            if rest and self._as_numbers([self.constraints[i] for i in rest], values).is_empty:
                needed = rest
        lines = [f"  constraints[{i}]: {self.constraints[i].label or brief(self.constraints[i], 200)}" for i in needed]
        return ModelError("\n".join(["The Region is empty. No point meets these conditions together:", *lines]))

    def __repr__(self) -> str:
        return self._describe(brief(", ".join(map(with_values, self.constraints))))
