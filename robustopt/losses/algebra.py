"""Linear algebra on values that are arrays, sparse matrices or cvxpy expressions. Numbers stay numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._console import printable
from robustopt._cvxpy import Atom, Equality, Leaf, own_domain
from robustopt.losses.spelling import spelled

Value = Any  # An array, a sparse matrix or an expression.


def symbolic(*values: Value) -> bool:
    """Whether any of the values is an expression."""
    return any(isinstance(value, cp.Expression) for value in values)


def affine(*values: Value) -> bool:
    """Whether all are affine in the decisions."""
    return all(not symbolic(value) or value.is_affine() for value in values)


def nodes(*expressions: cp.Expression) -> list[cp.Expression]:
    """Every part of some expressions. One that they share comes once."""
    found, waiting = {}, list(expressions)
    while waiting:
        if id(node := waiting.pop()) not in found:
            found[id(node)] = node
            waiting += node.args if isinstance(node, Atom) else []
    return list(found.values())


def domain_of(expressions: Sequence[cp.Expression]) -> list[cp.Constraint]:
    """The limits on the decisions that functions such as log imply."""
    limits = [limit for node in nodes(*expressions) if isinstance(node, Atom) for limit in own_domain(node)]
    return [limit for limit in limits if limit.variables() and not isinstance(limit, Equality)]


def is_nested(node: cp.Expression) -> bool:
    """Whether a part of an expression is a problem or a constraint of its own, as `partial_optimize` makes."""
    return not isinstance(node, Atom | Leaf)


def dense(value: Value) -> Value:
    return value.toarray() if sp.issparse(value) else value


def is_zero(value: Value) -> bool:
    if symbolic(value):
        return False
    return not (value.count_nonzero() if sp.issparse(value) else np.any(value))


def _is_identity(value: Value) -> bool:
    square = sp.issparse(value) and value.shape[0] == value.shape[1] == value.nnz
    return square and bool((value.diagonal() == 1).all())


def shaped(value: Value, *shape: int) -> Value:
    """Reshape in row-major order."""
    if value.shape == shape:
        return value
    if not symbolic(value):
        return np.reshape(dense(value), shape)
    # For vectors both orders agree, and cvxpy is faster in its own.
    thin = value.size in (1, *shape) and value.size in (1, *value.shape)
    return cp.reshape(value, shape, order="F" if thin else "C")


def dot(left: Value, right: Value) -> Value:
    """The matrix product."""
    if _is_identity(left) or _is_identity(right):
        return right if _is_identity(left) else left
    if not symbolic(left, right):
        return left @ right
    if is_zero(left) or is_zero(right):
        return np.zeros(left.shape[:-1] + right.shape[1:])
    return cp.matmul(left, right)


def plus(left: Value, right: Value) -> Value:
    if left.shape == right.shape and (is_zero(left) or is_zero(right)):
        return right if is_zero(left) else left
    if symbolic(left, right):
        return cp.Expression.cast_to_const(left) + right
    return left + right if sp.issparse(left) and sp.issparse(right) else dense(left) + dense(right)


def times(left: Value, right: Value) -> Value:
    """The entrywise product of values of one shape, or of a scalar and a value."""
    if not symbolic(left, right):
        return dense(left) * dense(right)
    if is_zero(left) or is_zero(right):
        return np.zeros(np.broadcast_shapes(left.shape, right.shape))
    return cp.multiply(left, right)


def scale_rows(factors: Value, matrix: Value) -> Value:
    """Each row of a matrix, or entry of a vector, times its factor."""
    if len(matrix.shape) == 1:
        return times(factors, matrix)
    if isinstance(matrix, sp.csr_array) and not symbolic(factors):  # A product of sparse matrices costs far more.
        data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
        scaled = sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
        scaled.eliminate_zeros()
        return scaled
    if not symbolic(factors, matrix):
        return sp.diags_array(factors).tocsr() @ matrix
    return times(dot(shaped(factors, factors.size, 1), np.ones((1, matrix.shape[1]))), dense(matrix))


def repeated(row: Value, count: int) -> Value:
    """A vector as `count` equal rows."""
    if symbolic(row):
        return np.ones((count, 1)) @ shaped(row, 1, row.size)
    return np.broadcast_to(row, (count, row.size))


def selection(index: Any, size: int) -> sp.csr_array:
    """The matrix that picks the entries `index` from a vector of `size`; −1 picks nothing."""
    index = np.ravel(index)
    columns = index[index >= 0]
    return sp.csr_array((np.ones(len(columns)), columns, np.append(0, np.cumsum(index >= 0))), (len(index), size))


def pick(value: Value, index: Any) -> Value:
    """The entries or rows at `index`."""
    return dot(selection(index, value.shape[0]), value) if symbolic(value) else value[np.ravel(index)]


def row_of(matrix: Value, index: int) -> Value:
    """One row. Of a stack of expressions only its own layer is kept, so that cvxpy need not reduce the others."""
    for layer in matrix.args if type(matrix).__name__ == "Vstack" else [matrix]:
        if index < layer.shape[0]:
            break
        index -= layer.shape[0]
    return shaped(pick(layer, [index]), matrix.shape[1])


def stack(values: Sequence[Value]) -> Value:
    """Vectors end to end, or matrices one under the other."""
    if len(values) == 1:
        return dense(values[0])
    module = cp if symbolic(*values) else np
    return (module.hstack if len(values[0].shape) == 1 else module.vstack)([dense(value) for value in values])


def value_at(value: Value, point: Mapping[int, Any]) -> Array:
    """The numeric value, with the leaves whose ids are in `point` moved there."""
    if not symbolic(value):
        return dense(value)
    if not value.args:
        return np.asarray(dense(point[value.id] if getattr(value, "id", -1) in point else value.value))
    is_product = type(value) is cp.MulExpression  # Its sparse constant may be far too large to fill in.
    args = [arg.value if is_product and isinstance(arg, cp.Constant) else value_at(arg, point) for arg in value.args]
    result = value.numeric(args)
    return np.reshape(dense(result), value.shape)


def interval(expression: cp.Expression) -> tuple[Array, Array]:
    """Entrywise bounds from the variables' own. cvxpy makes NaN of 0·∞, and a later product reads NaN as 0."""

    def sound(node: cp.Expression) -> bool:
        if not node.args or not (node.variables() or node.parameters()):
            return True
        return all(map(sound, node.args)) and not any(np.isnan(dense(side)).any() for side in node.get_bounds())

    with np.errstate(invalid="ignore"):
        lower, upper = expression.get_bounds() if sound(expression) else (-np.inf, np.inf)
    return np.broadcast_to(dense(lower), expression.shape), np.broadcast_to(dense(upper), expression.shape)


def brief(expression: Any, most: int = 120) -> str:
    """An expression on one line, about as the user wrote it, with large constants shortened."""
    with np.printoptions(threshold=4, edgeitems=1, precision=4):
        text = " ".join(spelled(expression).split())
    return printable(text if len(text) <= most else f"{text[: most * 2 // 3]} … {text[-most // 4 :]}")
