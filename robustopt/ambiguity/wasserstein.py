"""The Wasserstein ball."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt.ambiguity.base import Ambiguity, conjugate
from robustopt.ambiguity.lifted.base import as_support, reordered_support
from robustopt.ambiguity.lifted.confined import BallOnRegion, require_inside
from robustopt.ambiguity.moves import Moving
from robustopt.ambiguity.region import Region
from robustopt.distributions import Empirical, as_model
from robustopt.errors import ModelError
from robustopt.losses.algebra import Value, dense, times


def _order(name: str, value: Any) -> float:
    return math.inf if isinstance(value, str | float) and value in ("inf", math.inf) else _checks.number(name, value, 1)


class Wasserstein(Moving):
    """The distributions that result from moving the outcomes of `center` by an average distance of at most `radius`.

    If Y is an outcome of the centre and X is the place to which it moves, the condition is (E‖X − Y‖ᵖ)^(1/p) ≤ radius.
    So the ball holds outcomes that the sample has not seen.

    Args:
        center: A sample with one scenario in each row, a `Normal`, a `StudentT`, or a `scipy.stats` distribution.
        radius: The largest average distance, in the units of X: a number or a `cp.Parameter`.
        p: The order of the average, from 1 to infinity. At 1 a few outcomes can move very far. At infinity no outcome
            moves farther than the radius.
        norm: The norm ‖·‖ that measures one move, from 1 to infinity. 2 is the Euclidean norm.
        support: Where X can lie: a `Region`, or bounds (lower, upper), each a number, a vector or None. By default X is
            unbounded. A support needs a sample as the centre.
        metric: A positive definite matrix H that makes some directions costlier than others. A move x then has the
            length ‖H^½·x‖, which is √(x'Hx) at norm 2. By default the identity.
        fixed: The components that do not move, such as cash or a class label: by label, or by position where `center`
            has no labels. A constant column that is not fixed draws a warning, unless `fixed` is `[]`.

    Examples:
        >>> ball = ro.Wasserstein([1, 2, 3], radius=0.5)
        >>> round(ro.worst_case(ro.Mean(), ro.Random(), ball).value, 3)
        2.5
    """

    p: float
    norm: float
    support: Any  # None, the bounds (lower, upper), or a `Region`, which only `_stand_in` passes on.

    def __init__(
        self,
        center: Any,
        radius: Any,
        p: float = 2,
        norm: float = 2,
        support: Any = None,
        metric: Any = None,
        fixed: Any = None,
    ):
        self._set(nominal=as_model(center, "center"), p=_order("p", p), norm=_order("norm", norm))
        self._set_radius(radius)
        self._set(support=as_support(support, self.size, self.labels))
        if isinstance(support, Region) and isinstance(self.support, tuple):
            self._set(support=self._without_rounding(*self.support))
        if self.support is not None:
            self._check_center(self.support)
        self._set_moves(metric, fixed, self.norm)
        if not isinstance(self.support, Region) and np.isinf(self._limits).all():
            self._set(support=None)

    def _without_rounding(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The bounds of a region come from arithmetic, which may leave a row that lies on them just outside."""
        if not isinstance(self.nominal, Empirical):
            return lower, upper
        least, most = self.nominal.rows.min(axis=0), self.nominal.rows.max(axis=0)
        rounding = 1e-13 * np.maximum(np.abs(least), np.abs(most))
        return (
            np.where(least >= lower - rounding, np.minimum(lower, least), lower),
            np.where(most <= upper + rounding, np.maximum(upper, most), upper),
        )

    def _check_center(self, support: Region | tuple[Array, Array]) -> None:
        if not isinstance(self.nominal, Empirical):
            raise ModelError(f"support needs a sample as center, got {self.nominal}.")
        if isinstance(support, Region):
            if all(parameter.value is not None for parameter in support.parameters):
                require_inside(self.nominal, support)
            return
        lower, upper = support
        rows = self.nominal.rows
        if (outside := (rows < lower) | (rows > upper)).any():
            row, column = np.argwhere(outside)[0]
            raise ModelError(
                f"center lies outside the support: {rows[row, column]:g} at row {row}, column "
                f"{self.labels[column] if self.labels else column} is not in [{lower[column]:g}, {upper[column]:g}]."
            )

    @property
    def _stand_in(self) -> Ambiguity:
        return self._on_region if isinstance(self.support, Region) else self

    @cached_property
    def _on_region(self) -> BallOnRegion:
        return BallOnRegion(self)

    @property
    def parameters(self) -> list[cp.Parameter]:
        return [*super().parameters, *(self.support.parameters if isinstance(self.support, Region) else ())]

    def fixed(self) -> Self:
        return super().fixed()._with(support=self.support.fixed() if isinstance(self.support, Region) else self.support)

    @property
    def center(self) -> Any:
        """The model at the centre."""
        return self.nominal

    @property
    def q(self) -> float:
        return conjugate(self.p)

    @property
    def dual_norm(self) -> float:
        return conjugate(self.norm)

    @property
    def is_separable(self) -> bool:
        """Whether the transport cost splits by component."""
        return self.p == self.norm and self._is_diagonal

    @property
    def _is_diagonal(self) -> bool:
        """Whether each entry of the step δ moves one component, so that the support is a box in δ too."""
        return self.metric_root is None or sp.issparse(self.metric_root)

    @cached_property
    def _strides(self) -> Array:
        """How far a move of length 1 can take each component."""
        root = self.metric_root
        if root is None:
            return np.ones(self.size)
        return root.sum(axis=1) if sp.issparse(root) else np.linalg.norm(root, self.dual_norm, axis=1)

    def _pushes_in(self, columns: Array, slopes: Value) -> Value:
        """As `_pushes`, for rows in their own `columns` of X: all of them, or one where the cost is separable."""
        if self.metric_root is None or columns.shape[1] == self.size:
            return self._pushes(slopes)
        return times(self._strides[columns], slopes)

    def _moves_in(self, columns: Array, steps: Value) -> Value:
        """As `_moves`, for such rows."""
        if self.metric_root is None or columns.shape[1] == self.size:
            return self._moves(steps)
        return times(self._strides[columns], steps)

    def _lengths(self, moves: Array) -> Array:
        """The length of each row, which is a move that leaves the fixed components alone."""
        if self.metric_root is not None:
            moving = np.flatnonzero(~self._is_fixed)
            moves = np.linalg.solve(dense(self.metric_root[moving]), moves[:, moving].T).T
        return np.linalg.norm(moves, self.norm, axis=1)

    @property
    def _limits(self) -> tuple[Array, Array]:
        """The bounds that a move can run into. A fixed component meets none."""
        lower, upper = self.support or (-np.inf, np.inf)
        return np.where(self._is_fixed, -np.inf, lower), np.where(self._is_fixed, np.inf, upper)

    @property
    def _open_sides(self) -> tuple[Array, Array]:
        """Masks of the components that can fall, and that can rise, without limit."""
        lower, upper = self._limits
        return np.isinf(lower) & ~self._is_fixed, np.isinf(upper) & ~self._is_fixed

    @cached_property
    def room(self) -> float:
        """The length of move that every scenario can make in any direction without leaving the support."""
        if self.support is None:
            return math.inf
        rows, moving = self.center.rows, ~self._is_fixed
        gaps = np.minimum(rows.min(axis=0) - self.support[0], self.support[1] - rows.max(axis=0))
        return float((gaps[moving] / self._strides[moving]).min())

    def _reordered(self, order: Array, labels: Labels | None) -> dict[str, Any]:
        return super()._reordered(order, labels) | {"support": reordered_support(self.support, order, labels)}

    def __repr__(self) -> str:
        support = "" if self.support is None else "with support"
        orders = f"p={self.p:g}", f"norm={self.norm:g}"
        return self._describe(repr(self.nominal), self._radius_text, *orders, support, *self._moves_text)
