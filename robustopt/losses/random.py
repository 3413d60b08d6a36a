"""The random vector X, as a leaf of cvxpy expressions, and the labels that follow it through simple arithmetic."""

from __future__ import annotations

import numbers
import sys
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt import _checks
from robustopt._checks import Labels
from robustopt._cvxpy import DivExpression, NegExpression, index, special_index
from robustopt.errors import ModelError

# For a pandas operand that met an X without labels: the components of X that it met, and its own labels.
Assumed = tuple[tuple[int, ...], Labels]


def _operator(name: str) -> Any:
    def apply(self: Any, other: Any) -> cp.Expression:
        result = getattr(cp.Expression, name)(self, self._matched(other))
        return result if name == "__matmul__" else self._pass_on(result)

    return apply


class _Labelled:
    """A vector expression whose entries have labels, by which a pandas operand is matched to it."""

    __pandas_priority__ = 5000  # pandas leaves `series - X` to this class.
    labels: Labels | None = None
    places: tuple[int, ...]  # The component of X in each entry.
    shape: tuple[int, ...]

    __add__, __sub__, __truediv__, __matmul__ = map(_operator, ("__add__", "__sub__", "__truediv__", "__matmul__"))

    # Python asks a subclass first, so cvxpy's reflected operators, which swap the operands, would come back here.
    def __radd__(self, other: Any) -> cp.Expression:
        return self._pass_on(cp.Expression.__add__(cp.Expression.cast_to_const(self._matched(other)), self))

    def __rsub__(self, other: Any) -> cp.Expression:
        return (-self).__radd__(other)

    def __rtruediv__(self, other: Any) -> cp.Expression:
        return self._pass_on(cp.Expression.__truediv__(cp.Expression.cast_to_const(self._matched(other)), self))

    def __mul__(self, other: Any) -> cp.Expression:
        if _checks.is_pandas(other) and other.ndim == 1:  # Entry by entry, as in pandas.
            return self._pass_on(cp.multiply(self, self._matched(other)))
        product = cp.Expression.__mul__(self, self._matched(other))
        return self._pass_on(product) if isinstance(product, cp.multiply) else product

    def __rmul__(self, other: Any) -> cp.Expression:
        entrywise = getattr(other, "ndim", 0) == 0 or (_checks.is_pandas(other) and other.ndim == 1)
        return self * other if entrywise else cp.Expression.__mul__(cp.Expression.cast_to_const(other), self)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        # pandas would go on to fail obscurely; SciPy needs the plain 0-d answer to defer to cvxpy.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("pandas."):
            raise ModelError("pandas cannot multiply X from the left. Write X @ series, which matches by label.")
        return np.empty((), dtype=object)

    def __neg__(self) -> cp.Expression:
        return self._pass_on(NegExpression(self))

    def __getitem__(self, key: Any) -> cp.Expression:
        mask = None
        if isinstance(key, str):
            key = self._position(key)
        elif isinstance(key, slice) and (isinstance(key.start, str) or isinstance(key.stop, str)):
            raise ModelError("A slice of X takes positions. To choose by label, give a list of labels.")
        elif _checks.is_pandas(key) and key.ndim == 1 and key.dtype.kind == "b":
            mask = self._matched(key)
            key = mask.value.astype(bool)
        elif not isinstance(key, tuple) and np.ndim(key) == 1 and len(key) and all(isinstance(k, str) for k in key):
            key = [self._position(label) for label in key]
        part = cp.Expression.__getitem__(self, key)
        if mask is not None and hasattr(mask, "assumed"):
            part.assumed = mask.assumed
        if part.ndim != 1 or len(self.shape) != 1:
            return part
        chosen = np.arange(self.shape[0])[key]
        labels = None if self.labels is None else tuple(self.labels[i] for i in chosen)
        return _labelled(part, labels, tuple(self.places[i] for i in chosen))

    def _pass_on(self, result: cp.Expression) -> cp.Expression:
        return _labelled(result, self.labels, self.places) if result.shape == self.shape else result

    def _position(self, label: str) -> int:
        if self.labels is None:
            raise ModelError(f"X has no labels; build it as Random(labels) to use {label!r}.")
        return self.labels.index(_checks.choice("The label", label, self.labels))

    def _matched(self, other: Any) -> Any:
        if not _checks.is_pandas(other):
            return other
        name = "the pandas operand"
        order = _checks.order(name, _checks.labels(name, other.index), self.labels)
        values = _checks.array(name, other, (1, 2))
        operand = cp.Constant(values if order is None else values[order])
        if self.labels is None and list(other.index) != list(range(len(other))):
            operand.assumed = self.places, tuple(other.index)
        return operand


class _Sum(_Labelled, cp.AddExpression): ...


class _Negation(_Labelled, NegExpression): ...


class _Product(_Labelled, cp.multiply): ...


class _Quotient(_Labelled, DivExpression): ...


class _Slice(_Labelled, index): ...


class _Selection(_Labelled, special_index): ...


_TWINS = {kind.__bases__[1]: kind for kind in (_Sum, _Negation, _Product, _Quotient, _Slice, _Selection)}


def _labelled(expression: cp.Expression, labels: Labels | None, places: tuple[int, ...]) -> cp.Expression:
    """The same atom, with labels. Atoms that hold X never reach cvxpy's tables, which look up exact types."""
    if expression.ndim == 1 and type(expression) in _TWINS:
        expression.__class__ = _TWINS[type(expression)]
        expression.labels, expression.places = labels, places
    return expression


class Random(_Labelled, cp.Parameter):
    """The uncertain quantity in a loss: `Random(n)`, `Random(labels)`, or `Random()` for a scalar.

    With labels, a labelled ambiguity set is matched to it by label, and `X["name"]` is one component (an integer
    is always a position). A pandas series that meets X, `-X`, `1 + X` or a slice of X through an operator is matched
    by label too. cvxpy's own functions, such as `cp.multiply`, drop labels before they can be seen: write
    `X * series` instead.
    """

    def __init__(self, size: Any = None, name: str = "X"):
        if isinstance(size, tuple) and len(size) == 1 and isinstance(size[0], numbers.Integral):
            size = size[0]
        if isinstance(size, str) or getattr(size, "ndim", 0) > 1:
            raise ModelError("Random takes a size or a list of labels, such as a frame's columns.")
        if hasattr(size, "__iter__"):
            self.labels = _checks.labels("Random", size)
            size = len(self.labels)
        super().__init__(() if size is None else (_checks.count("Random's size", size),), name=name)
        self.places = tuple(range(self.size))

    def __repr__(self) -> str:
        return f"Random({self.size if self.shape else ''})"
