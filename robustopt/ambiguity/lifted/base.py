"""What the sets with a lifting share."""

from __future__ import annotations

from typing import Any, Self

import cvxpy as cp
import numpy as np

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt._cones import Cones
from robustopt._subproblems import minimized
from robustopt.ambiguity.base import Ambiguity
from robustopt.ambiguity.conic_set import ConicSet
from robustopt.ambiguity.lifted.cells import Cells
from robustopt.ambiguity.lifted.lifting import Lifting, box
from robustopt.ambiguity.region import Region
from robustopt.errors import ModelError, SolverError
from robustopt.losses.algebra import dense

Support = Region | tuple[Array, Array] | None

# A solver's error of 1e-10 in a probability moves the mean by its square root where the variance is bounded.
_ESCAPED = 1e-3


class Lifted(Ambiguity):
    """A set that is compiled and evaluated through its `lifting`."""

    _latest: dict[str, Any]  # What was found at the parameters' present values, and those values.
    _is_settled = False  # Whether the set no longer follows its parameters.

    def _lift(self) -> Lifting:
        raise NotImplementedError

    @property
    def _parameters(self) -> list[cp.Parameter]:
        raise NotImplementedError

    @property
    def parameters(self) -> list[cp.Parameter]:
        return [] if self._is_settled else self._parameters

    @property
    def lifting(self) -> Lifting:
        """It is the same object for as long as the parameters keep their values."""
        for parameter in self.parameters:
            if parameter.value is None:
                raise ModelError(f"The parameter {parameter.name()} of {self} has no value yet.")
        key = [np.asarray(dense(parameter.value), float).tobytes() for parameter in self.parameters]
        if not self._is_settled and self._latest.get("key") != key:
            found = self._lift()
            self._latest.clear()
            self._latest.update(key=key, lifting=found)
        return self._latest["lifting"]

    @property
    def spread(self) -> Array:
        return self.lifting.scale

    def fixed(self) -> Self:
        return self._with(_latest={"lifting": self.lifting}, _is_settled=True)

    @property
    def has_light_tails(self) -> bool:
        """Whether no vanishing probability can carry a part of X's mean."""
        lifting = self.lifting
        if "is_light" not in self._latest:
            self._latest["is_light"] = lifting.has_light_tails or not _escapes(lifting)
        return self._latest["is_light"]


def _escapes(lifting: Lifting) -> bool:
    """Whether a level without probability can hold a part of the mean. If so, a random direction shows it."""
    cells, generator = Cells.plain(lifting, 2), np.random.default_rng(0)
    rows, size = cells.program(np.array([1.0, 0.0]))[0].rows(), len(lifting.scale)
    direction = generator.uniform(0.5, 1.5, size) * generator.choice([-1, 1], size) / lifting.scale / np.sqrt(size)
    gains = (cells.points @ direction) * (cells.site_cell[cells.site] == 1) * (cells.source < lifting.width)
    gains = np.pad(gains, (0, rows.size - len(gains)))
    for sign in (1, -1):
        status, found, _ = minimized(-sign * gains, rows.matrix, rows.b, rows.cones)
        if status == "unbounded" or not abs(gains @ found) <= _ESCAPED:
            return True
    return False


def member_of(lifting: Lifting, mean: Array | None = None) -> tuple[Cells, Array] | None:
    """The partial expectations of a law deep inside the set, with that mean if one is given. None if there is none."""
    cells = Cells.plain(lifting)
    draft, count = cells.program(None)[0], len(cells.source)
    if mean is not None:
        steps = cells.points.toarray() - np.outer(cells.source >= lifting.width, mean) * (
            lifting.component_block == lifting.block[cells.site_part[cells.site], None]
        )
        zeros = np.zeros(len(mean))
        draft.add((steps / lifting.scale).T, np.arange(count), zeros, Cones(zero=len(mean)))
    rows = draft.rows()
    status, found, _ = minimized(np.zeros(rows.size), rows.matrix, rows.b, rows.cones)
    if status not in ("optimal", "infeasible"):
        raise SolverError(
            "No distribution that meets the conditions could be found, nor a proof that there is none. That happens "
            "where they only just conflict, or leave a single distribution. Loosen them a little."
        )
    return (cells, found[:count]) if status == "optimal" else None


def as_support(support: Any, size: int, labels: Labels | None) -> Support:
    """A region in the order of `labels`, or the bounds (lower, upper) if it is a box, or None if it is everything."""
    if support is None:
        return None
    if isinstance(support, Region):
        support = support.aligned(labels)
        if support.size != size:
            raise ModelError(f"support is a region of {_checks.counted(support.size, 'component')}, but X has {size}.")
        if support.parameters or not support.conic.is_box:
            return support
        support = support.conic.bounds
    if not isinstance(support, tuple | list) or len(support) != 2 or isinstance(support[0], cp.Constraint):
        raise ModelError(
            "support must be a pair (lower, upper), with None for a side without a bound, or ro.Region(constraints)."
        )
    lower, upper = (
        _checks.vector(f"support's {side}", open_ if bound is None else bound, size, labels, infinite=True)
        for side, bound, open_ in zip(("lower", "upper"), support, (-np.inf, np.inf), strict=True)
    )
    return None if (lower == -np.inf).all() and (upper == np.inf).all() else (lower, upper)


def reordered_support(support: Support, order: Array, labels: Labels | None) -> Support:
    """The support of X[order], whose components have these labels."""
    if isinstance(support, Region):
        own = order if support._order is None else support._order[order]
        return support._with(_order=own, _labels=labels, _latest={})
    return support and (support[0][order], support[1][order])


def conic_form(support: Support, size: int) -> ConicSet:
    if isinstance(support, Region):
        return support.conic
    lower, upper = support or (np.full(size, -np.inf), np.full(size, np.inf))
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ModelError("support is empty: each lower bound must be a number at or below its upper bound.")
    return box(lower, upper)
