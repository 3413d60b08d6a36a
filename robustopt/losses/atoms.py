"""cvxpy's linear atoms as matrices. Every array is flattened in row-major order."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cvxpy import AffAtom, NegExpression
from robustopt.losses.algebra import Value, dense, selection, shaped, symbolic

# Atoms that only move entries around.
_MOVERS = {
    "index",
    "special_index",
    "reshape",
    "transpose",
    "Promote",
    "broadcast_to",
    "Hstack",
    "Vstack",
    "Concatenate",
}


def positions(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape)


def broadcasting(source: cp.Expression, target: cp.Expression) -> sp.csr_array:
    """The matrix that spreads an argument over its atom's shape."""
    spread = np.broadcast_to(positions(source.shape if source.size > 1 else ()), target.shape)
    return selection(spread, source.size)


def along_axis(node: cp.Expression) -> Array:
    """For an atom that reduces an axis: the argument's positions, one row for each output."""
    argument, axis = node.args[0], node.axis
    axes = np.atleast_1d(range(argument.ndim) if axis is None else axis).astype(int).tolist()
    return np.moveaxis(positions(argument.shape), axes, range(-len(axes), 0)).reshape(node.size, -1)


def summing(groups: Array, size: int) -> sp.csr_array:
    """The matrix that adds the entries named in each row of `groups`."""
    rows = np.repeat(np.arange(len(groups)), groups.shape[1])
    return sp.csr_array((np.ones(groups.size), (rows, groups.ravel())), shape=(len(groups), size))


def is_multilinear(node: cp.Expression) -> bool:
    """Whether an atom is linear in each argument. cvxpy files `cumprod` among the affine atoms too."""
    return isinstance(node, AffAtom) and not isinstance(node, cp.cumprod)


def is_list_of_scalars(node: cp.Expression) -> bool:
    return type(node).__name__ in ("Hstack", "Vstack") and node.size == len(node.args)


def as_squares(matrix: Array) -> tuple[Array, Array]:
    """(weights, directions) such that x'·matrix·x = Σ weights·(x'·directions)², with no weight that is rounding."""
    # Eigenvalues are comparable only once each component is in its own unit.
    diagonal = np.diag(matrix)
    units = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(matrix).max() or 1))
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    rounding = np.where(values < 0, 1e-12, 1e-15) * np.abs(values).max()
    return np.where(np.abs(values) > rounding, values, 0), units[:, None] * vectors


def linear_maps(node: cp.Expression) -> list[sp.csr_array] | None:
    """One matrix for each argument, if the atom is their linear combination."""
    if isinstance(node, cp.AddExpression):
        return [broadcasting(arg, node) for arg in node.args]
    if isinstance(node, NegExpression):
        return [-sp.eye_array(node.size, format="csr")]
    if isinstance(node, cp.Sum):
        return [summing(along_axis(node), node.args[0].size)]
    if any(kind.__name__ in _MOVERS for kind in type(node).__mro__):
        starts = np.cumsum([0, *(arg.size for arg in node.args)])
        marked = [positions(arg.shape) + float(start) for arg, start in zip(node.args, starts, strict=False)]
        source = np.ravel(node.numeric(marked)).astype(int)
        return [
            selection(np.where((source >= start) & (source < start + arg.size), source - start, -1), arg.size)
            for arg, start in zip(node.args, starts, strict=False)
        ]
    if is_multilinear(node) and len(node.args) == 1 and node.args[0].size <= 4096:
        return [probed(node, 0, [np.empty(0)])]
    return None


def probed(node: cp.Expression, which: int, others: list[Array]) -> sp.csr_array:
    """The matrix of an atom that is linear in one argument, given the values of all the others."""
    columns = []
    for unit in np.eye(node.args[which].size):
        values = [unit if index == which else value for index, value in enumerate(others)]
        columns.append(
            np.ravel(dense(node.numeric([v.reshape(a.shape) for v, a in zip(values, node.args, strict=True)])))
        )
    return sp.csr_array(np.array(columns).T)


def matrix_product(node: cp.Expression) -> tuple[int, int, int] | None:
    """(rows, inner, columns) if the atom is a plain matrix product."""
    if type(node) is not cp.MulExpression or max(arg.ndim for arg in node.args) > 2:
        return None
    left, right = node.args
    inner = left.shape[-1]
    return left.size // inner, inner, right.size // inner


def product_map(sizes: tuple[int, int, int], fixed: Value, fixed_is_left: bool) -> Value:
    """The matrix of a product in its other factor, given the flat value of one."""
    rows, inner, columns = sizes
    matrix = shaped(fixed, rows, inner) if fixed_is_left else shaped(fixed, inner, columns).T
    copies = columns if fixed_is_left else rows
    if copies == 1:
        return matrix
    factors = (matrix, np.eye(copies)) if fixed_is_left else (np.eye(copies), matrix)
    return cp.kron(*factors) if symbolic(matrix) else sp.csr_array(sp.kron(*factors))


def product_terms(sizes: tuple[int, int, int]) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
    """A matrix product as total @ ((pick_left @ left) * (pick_right @ right))."""
    rows, inner, columns = sizes
    row, column, k = np.indices((rows, columns, inner))
    total = summing(positions((rows * columns, inner)), row.size)
    return total, selection(row * inner + k, rows * inner), selection(k * columns + column, inner * columns)
