"""What the Wasserstein and Gelbrich balls share: which components of X move, and what a move costs."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt.ambiguity.base import Ambiguity
from robustopt.distributions import Elliptical, Empirical, Model
from robustopt.distributions.moments import CONSTANT, square, square_root
from robustopt.errors import ModelError, warn
from robustopt.losses import Structure
from robustopt.losses.algebra import Value, dot


class Moving(Ambiguity):
    """A ball whose members are its centre, moved by Rδ at the cost of the norm of the step δ.

    Attributes:
        metric_root: R, or None for the identity. It has a column for each component that moves, and a row of zeros
            for each that is fixed. On the others RR' is the inverse of the metric. It is sparse where that is diagonal.
    """

    metric_root: Any = None

    def _set_moves(self, metric: Any, fixed: Any, norm: float = 2) -> None:
        is_fixed = fixed_mask(fixed, self.size, self.labels)
        matrix = None if metric is None else square("metric", metric, self.size, self.labels)
        if is_fixed.all():
            self._set(radius=0.0)
        elif matrix is not None or is_fixed.any():
            self._set(metric_root=_root(matrix, is_fixed, norm))
        self._warn_of_moving(constant_components(self.nominal), fixed)

    def _warn_of_moving(self, constant: Array, fixed: Any) -> None:
        """Warn of the components in the mask `constant` that move, unless `fixed` is there and names nothing."""
        names, wanted = self._names(constant & ~self._is_fixed), self._names(constant | self._is_fixed)
        is_meant = fixed is not None and not self._is_fixed.any()
        if is_meant or not names or not (isinstance(self.radius, cp.Expression) or self.radius > 0):
            return
        subject, it = ("Column {} is", "it") if len(names) == 1 else ("Columns {} are", "them")
        shown = _checks.listed(wanted[:8]) + ", ..." * (len(wanted) > 8)
        warn(
            f"{subject.format(_checks.listed(names))} constant, but the {type(self).__name__} ball moves {it} like any "
            f"other, so that even cash has a risk. Pass fixed=[{shown}] to hold {it} still, or "
            "fixed=[] if every column is meant to move."
        )

    def _names(self, chosen: Array) -> list[Hashable]:
        return [self.labels[place] if self.labels else place for place in np.flatnonzero(chosen).tolist()]

    @cached_property
    def _is_fixed(self) -> Array:
        """A mask of the components that do not move."""
        return np.zeros(self.size, dtype=bool) if self.metric_root is None else abs(self.metric_root).sum(axis=1) == 0

    @property
    def _has_metric(self) -> bool:
        root = self.metric_root
        return root is not None and not (sp.issparse(root) and (root.data == 1).all())

    def _pushes(self, slopes: Value) -> Value:
        """The slopes in δ of the functions slope'X, one a row."""
        return slopes if self.metric_root is None else dot(slopes, self.metric_root)

    def _moves(self, steps: Value) -> Value:
        """The moves of X for some steps δ, one a row."""
        return steps if self.metric_root is None else dot(steps, self.metric_root.T)

    def _felt(self, structure: Structure) -> Structure:
        """A convex piecewise affine loss with its slopes in δ, which decide how fast a move can raise it."""
        if self.metric_root is None:
            return structure
        maxima = replace(structure.maxima, slope=self._pushes(structure.maxima.slope))
        return replace(structure, slope=self._pushes(structure.slope), maxima=maxima)

    def _reordered(self, order: Array, labels: Labels | None) -> dict[str, Any]:
        return {} if self.metric_root is None else {"metric_root": self.metric_root[order]}

    @property
    def _moves_text(self) -> tuple[str, str]:
        fixed = f"fixed=[{_checks.listed(self._names(self._is_fixed), 4)}]" if self._is_fixed.any() else ""
        return "with metric" if self._has_metric else "", fixed


def fixed_mask(fixed: Any, size: int, labels: Labels | None) -> Array:
    """The components that `fixed` names: by label, or by position where there are no labels."""
    mask = np.zeros(size, dtype=bool)
    if fixed is None:
        return mask
    places = {label: place for place, label in enumerate(labels or ())}
    fixed = fixed.tolist() if isinstance(fixed, np.ndarray) else fixed
    is_one = isinstance(fixed, str) or not isinstance(fixed, Iterable) or (isinstance(fixed, tuple) and fixed in places)
    for name in [fixed] if is_one else fixed:
        if isinstance(fixed, Mapping) or isinstance(name, bool | np.bool_) or not isinstance(name, Hashable):
            raise ModelError("fixed must be a list of the components that do not move, not a mask or a table.")
        if labels is not None:
            mask[places[_checks.choice("Each label in fixed", name, labels)]] = True
        elif isinstance(name, numbers.Integral) and -size <= int(name) < size:
            mask[int(name)] = True
        else:
            raise ModelError(f"The data have no labels, so fixed takes positions from 0 to {size - 1}, got {name!r}.")
    return mask


def constant_components(model: Model) -> Array:
    """A mask of the components without variation. One scenario says nothing of that."""
    constant = np.zeros(model.size, dtype=bool)
    if isinstance(model, Elliptical):
        constant = model.moments.deviations <= CONSTANT * np.abs(model.moments.mean)
    elif isinstance(model, Empirical) and len(likely := np.flatnonzero(model.weights)) > 1:
        first, last = model.rows[likely[[0, -1]]]
        allowed = CONSTANT * np.abs(first)
        columns = np.flatnonzero(np.abs(last - first) <= allowed)  # So that a large sample is not read in full.
        constant[columns] = np.ptp(model.rows[np.ix_(likely, columns)], axis=0) <= allowed[columns]
    return constant


def _root(metric: Array | None, is_fixed: Array, norm: float) -> Any:
    """R, for a move x that is 0 in the fixed components and costs ‖metric^½·x‖."""
    moving = np.flatnonzero(~is_fixed)
    count = len(moving)
    placed = sp.csr_array((np.ones(count), (moving, np.arange(count))), shape=(len(is_fixed), count))
    if metric is None:
        return placed
    if norm != 2 and (metric[np.ix_(is_fixed, moving)].any() or metric[np.ix_(moving, is_fixed)].any()):
        raise ModelError(
            f"With norm={norm:g}, metric must be 0 between a fixed component and one that moves. norm=2 takes any."
        )
    metric = metric[np.ix_(moving, moving)]
    root = square_root("metric", metric)
    if root.shape[1] < count or not np.diag(root).all():
        raise ModelError("metric must be positive definite, but it is singular.")
    if np.count_nonzero(metric) == count:
        return sp.csr_array(placed @ sp.diags_array(np.diag(metric) ** -0.5))
    inverse = scipy.linalg.solve_triangular(root, np.eye(count), lower=True).T
    # Any root gives the same Euclidean norm. The other norms need the symmetric one.
    return placed @ (inverse if norm == 2 else scipy.linalg.polar(inverse, side="left")[1])
