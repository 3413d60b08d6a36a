"""A program's large dense matrices, kept out of cvxpy's reduction, which would take far longer than the solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.losses.algebra import nodes, shaped

_LEAST_SIDE, _LEAST_SIZE = 50, 15_000


@dataclass(frozen=True, eq=False)
class Product:
    """outputs = matrix @ inputs. In the stand-in problem, `rows` says outputs = 0, and lacks the matrix."""

    matrix: Array
    inputs: cp.Variable
    outputs: cp.Variable
    rows: cp.Constraint


def _factors(node: cp.Expression) -> tuple[Array, cp.Expression] | None:
    """The matrix and the vector, if the node is a large dense matrix times an affine vector."""
    if type(node) is not cp.MulExpression:
        return None
    left, right = node.args
    for constant, vector in ((left, right), (right, left)):
        if isinstance(constant, cp.Constant) and isinstance(constant.value, np.ndarray) and constant.ndim == 2:
            matrix = constant.value if constant is left else constant.value.T
            is_large = min(matrix.shape) >= _LEAST_SIDE and matrix.size >= _LEAST_SIZE
            if is_large and vector.size == matrix.shape[1] and vector.is_affine() and vector.variables():
                return np.asarray(matrix, dtype=float), vector
    return None


def large_products(problem: cp.Problem) -> list[cp.Expression]:
    parts = nodes(*(arg for node in (problem.objective, *problem.constraints) for arg in node.args))
    return [node for node in parts if _factors(node) is not None]


def without_products(problem: cp.Problem) -> tuple[cp.Problem, list[Product]]:
    """A stand-in for the problem, in which a variable takes the place of each large product."""
    products, vectors = [], {}
    inputs: dict[int, cp.Variable] = {}
    swaps: dict[int, Any] = {}
    for node in large_products(problem):
        matrix, vector = _factors(node)  # type: ignore[misc]
        vectors[id(vector)] = vector
        own = inputs.setdefault(id(vector), cp.Variable(vector.size))
        # cvxpy may need the product's sign to see that a function of it is convex.
        outputs = cp.Variable(node.size, nonneg=node.is_nonneg(), nonpos=node.is_nonpos() and not node.is_nonneg())
        products.append(Product(matrix, own, outputs, outputs == 0))
        swaps[id(node)] = shaped(outputs, *node.shape)
    if not products:
        return problem, []
    definitions = [inputs[key] == shaped(_swapped(vector, swaps), vector.size) for key, vector in vectors.items()]
    constraints = [*(_swapped(constraint, swaps) for constraint in problem.constraints), *definitions]
    return cp.Problem(_swapped(problem.objective, swaps), [*constraints, *(one.rows for one in products)]), products


def _swapped(node: Any, swaps: dict[int, Any]) -> Any:
    """A copy with the swaps made. What holds none is shared, and a constraint keeps its id, and so its dual."""
    if id(node) in swaps:
        return swaps[id(node)]
    args = [_swapped(arg, swaps) for arg in node.args]
    return node if all(new is old for new, old in zip(args, node.args, strict=True)) else node.copy(args)
