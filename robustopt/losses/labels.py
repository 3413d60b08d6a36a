"""Labels on vector expressions: they follow simple arithmetic, and other labelled operands are matched to them."""

from __future__ import annotations

import numbers
import sys
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt import _checks
from robustopt._checks import Labels
from robustopt._cvxpy import DivExpression, NegExpression, get_id, index, special_index
from robustopt.errors import ModelError, warn

# For a pandas operand that met an X without labels: the components of X that it met, and its own labels.
Assumed = tuple[tuple[int, ...], Labels]


def size_and_labels(name: str, value: Any) -> tuple[int, Labels | None]:
    """The first argument of `Random` or `Variable`."""
    if isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], numbers.Integral):
        value = value[0]
    if isinstance(value, str) or getattr(value, "ndim", 0) > 1:
        raise ModelError(f"{name} takes a size or a list of labels, such as a frame's columns.")
    labels = _checks.labels(name, value) if hasattr(value, "__iter__") else None
    return _checks.count(f"{name}'s size", value if labels is None else len(labels)), labels


def looks_like_a_shape(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) > 1 and all(isinstance(one, numbers.Integral) for one in value)


def _is_called_by_the_user() -> bool:
    """cvxpy and the compiler rearrange what the user has already matched, so their arithmetic goes by position."""
    return not sys._getframe(2).f_globals.get("__name__", "").startswith(("cvxpy.", "robustopt."))


def _question_matrix_product(*operands: Any) -> None:
    """cvxpy reads `*` between two arrays as `@`, where NumPy and pandas multiply entry by entry."""
    factors = [cp.Expression.cast_to_const(one) for one in operands]
    if any(factor.is_scalar() for factor in factors):
        return
    advice = "Write cp.multiply(a, b) to multiply entry by entry, or a @ b for the inner product."
    # Programs that write `X * w` with a plain cvxpy variable must go on working.
    if any(isinstance(variable, Labelled) for factor in factors for variable in factor.variables()):
        raise ModelError(f"a * b is ambiguous for two vectors. {advice}")
    warn(f"a * b is taken as a @ b, as in cvxpy, and not entry by entry. {advice}")


def _operator(name: str) -> Any:
    def apply(self: Labelled, other: Any) -> Any:
        if _is_called_by_the_user():
            other = self._aligned(other)
        result = getattr(cp.Expression, name)(self, self._matched(other))
        return self._pass_on(result, other) if name in ("__add__", "__sub__", "__truediv__") else result

    return apply


class Labelled:
    """A vector expression whose entries have labels."""

    __pandas_priority__ = 5000  # pandas leaves `series - X` to this class.
    labels: Labels | None = None
    places: tuple[int, ...] = ()  # For each entry, the entry of the first leaf that it comes from.
    leaves: frozenset[int] = frozenset()  # The ids of the labelled leaves under the expression.
    shape: tuple[int, ...]
    parameters: Any
    _square: tuple[Any, Any] | None = None  # For `w @ frame`: w, and the matrix of `w @ frame @ w`.

    __add__, __sub__, __truediv__ = map(_operator, ("__add__", "__sub__", "__truediv__"))
    __le__, __ge__, __eq__ = map(_operator, ("__le__", "__ge__", "__eq__"))
    __hash__ = cp.Expression.__hash__

    def __matmul__(self, other: Any) -> cp.Expression:
        if self._square is not None and other is self._square[0]:
            return cp.quad_form(*self._square)
        operand = self._matched(self._aligned(other) if _is_called_by_the_user() else other)
        product = cp.Expression.__matmul__(self, operand)
        if not (_checks.is_pandas(other) and other.ndim == 2 and other.columns.is_unique):
            return product
        if list(other.columns) == list(range(other.shape[1])):  # pandas' own numbering says nothing.
            return product
        product = with_labels(product, tuple(other.columns))
        if self.labels is not None and set(self.labels) == set(other.columns):
            product._square = self, operand.value[:, other.columns.get_indexer(list(self.labels))]
        return product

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
        operand = self._matched(self._aligned(other))
        _question_matrix_product(self, operand)
        product = cp.Expression.__mul__(self, operand)
        return self._pass_on(product, other) if isinstance(product, cp.multiply) else product

    def __rmul__(self, other: Any) -> cp.Expression:
        entrywise = getattr(other, "ndim", 0) == 0 or (_checks.is_pandas(other) and other.ndim == 1)
        if entrywise:
            return self * other
        _question_matrix_product(self, other)
        return cp.Expression.__mul__(cp.Expression.cast_to_const(other), self)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        caller = sys._getframe(1)
        if not caller.f_globals.get("__name__", "").startswith("pandas."):
            return np.empty((), dtype=object)  # SciPy needs this answer to defer to cvxpy.
        # pandas does not leave `series @ X` to X. It asks for X as an array, and sums the products of the entries.
        left: Any = caller.f_locals.get("self")
        if caller.f_code.co_name != "dot" or getattr(left, "ndim", 0) != 1:
            raise ModelError("pandas cannot take a cvxpy expression here. For `frame @ w`, write `w @ frame.T`.")
        return np.array([_Summand(self @ left), *[_Summand(0)] * (len(left) - 1)])

    def __neg__(self) -> cp.Expression:
        return self._pass_on(NegExpression(self))

    def __getitem__(self, key: Any) -> cp.Expression:
        mask = None
        if isinstance(key, numbers.Integral) and self.labels and _is_called_by_the_user():
            self._warn_if_a_label(int(key), self.labels)
        if isinstance(key, str):
            key = self._position(key)
        elif isinstance(key, slice) and (isinstance(key.start, str) or isinstance(key.stop, str)):
            raise ModelError("A slice takes positions. To choose by label, give a list of labels.")
        elif _checks.is_pandas(key) and key.ndim == 1 and key.dtype.kind == "b":
            mask = self._matched(key)
            key = mask.value.astype(bool)
        elif not isinstance(key, tuple) and np.ndim(key) == 1 and len(key) and all(isinstance(k, str) for k in key):
            key = [self._position(label) for label in key]
        part = cp.Expression.__getitem__(self, key)
        if mask is not None and hasattr(mask, "assumed"):
            part.assumed = mask.assumed
        if part.ndim != 1 or len(self.shape) != 1 or not self.places:
            return part
        chosen = np.arange(self.shape[0])[key]
        labels = None if self.labels is None else tuple(self.labels[i] for i in chosen)
        return _labelled(part, labels, tuple(self.places[i] for i in chosen), self.leaves)

    def entry(self, label: Any) -> cp.Expression:
        """The entry with this label, also where the labels are whole numbers."""
        return cp.Expression.__getitem__(self, self._position(label))

    @staticmethod
    def _warn_if_a_label(place: int, labels: Labels) -> None:
        if place in labels and labels.index(place) != place:
            advice = f"[{place}] takes a position, but {place} is also a label. For that entry, write .entry({place})."
            if place >= len(labels):
                raise ModelError(advice)
            warn(advice)

    def _pass_on(self, result: cp.Expression, other: Any = None) -> cp.Expression:
        if result.shape != self.shape:
            return result
        if not isinstance(other, Labelled) or other.shape != self.shape:
            return _labelled(result, self.labels, self.places, self.leaves)
        return _labelled(result, self.labels or other.labels, self.places, self.leaves | other.leaves)

    def _position(self, label: str) -> int:
        if self.labels is None:
            raise ModelError(
                f"There are no labels to find {label!r} in. Build it as Random(labels) or Variable(labels)."
            )
        return self.labels.index(_checks.choice("The label", label, self.labels))

    def _aligned(self, other: Any) -> Any:
        """Another labelled expression, in the order of this one."""
        if not isinstance(other, Labelled) or self.labels is None or other.labels in (None, self.labels):
            return other
        assert other.labels is not None
        # Parts of one vector are meant to meet by position, as in `stock[1:] - stock[:-1]`.
        is_shifted = bool(self.leaves & other.leaves) and set(self.labels) != set(other.labels)
        if is_shifted or len(self.leaves | other.leaves) == 1:
            return other
        try:
            return other[_checks.order("the two operands", other.labels, self.labels)]
        except ModelError as error:
            raise ModelError(f"{error} To match by position, put one of them in cp.hstack([...]).") from None

    def _matched(self, other: Any) -> Any:
        """A pandas operand as a constant, in the order of this expression."""
        if not _checks.is_pandas(other):
            return other
        name = "the pandas operand"
        order = _checks.order(name, _checks.labels(name, other.index), self.labels)
        values = _checks.array(name, other, (1, 2), infinite=True)
        operand = cp.Constant(np.array(values if order is None else values[order]))
        if self.labels is None and list(other.index) != list(range(len(other))):
            if any(isinstance(leaf, Labelled) for leaf in self.parameters()):  # X's set may yet have labels.
                operand.assumed = self.places, tuple(other.index)
            else:
                warn("A pandas operand is matched by position to a variable without labels. Use ro.Variable(labels).")
        return operand


class _Summand:
    """Gives one value, whatever it is multiplied by."""

    def __init__(self, value: Any):
        self._value = value

    def __rmul__(self, _: Any) -> Any:
        return self._value


class _Sum(Labelled, cp.AddExpression): ...


class _Negation(Labelled, NegExpression): ...


class _Product(Labelled, cp.multiply): ...


class _Quotient(Labelled, DivExpression): ...


class _Slice(Labelled, index): ...


class _Selection(Labelled, special_index): ...


_TWINS = {kind.__bases__[1]: kind for kind in (_Sum, _Negation, _Product, _Quotient, _Slice, _Selection)}


def _labelled(
    expression: cp.Expression, labels: Labels | None, places: tuple[int, ...], leaves: frozenset[int]
) -> cp.Expression:
    """The same atom, with labels. cvxpy's tables look up exact types, but it reduces these atoms without them."""
    if expression.ndim == 1 and type(expression) in _TWINS:
        expression.__class__ = _TWINS[type(expression)]
        expression.labels, expression.places, expression.leaves = labels, places, leaves
    return expression


def with_labels(vector: cp.Expression, labels: Labels) -> Any:
    """Any vector expression, as a labelled vector of its own."""
    return _labelled(
        cp.Expression.__getitem__(vector, slice(None)), labels, tuple(range(len(labels))), frozenset([get_id()])
    )
