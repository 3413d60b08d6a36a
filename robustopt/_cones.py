"""Cone programs as numbers, and exact cone constraints (cvxpy's own powers round their exponents to fractions)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array


@dataclass(frozen=True)
class Cones:
    """The cones of a program, in the order of its rows.

    Attributes:
        zero: The number of equalities.
        nonnegative: The number of inequalities.
        second_order: The number of rows of each second-order cone.
        semidefinite: The side of each matrix. Its rows hold the upper triangle by columns, times √2 off the diagonal.
        exponential: The number of exponential cones, of three rows each.
        powers: The exponent of each power cone, of three rows.
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    powers: tuple[float, ...] = ()

    @property
    def linear(self) -> int:
        """The number of linear rows."""
        return self.zero + self.nonnegative

    @property
    def sizes(self) -> Array:
        """The number of rows of each cone. A linear row is a cone of its own."""
        triangles = [side * (side + 1) // 2 for side in self.semidefinite]
        triples = np.full(self.exponential + len(self.powers), 3)
        return np.concatenate([np.ones(self.linear), self.second_order, triangles, triples]).astype(int)


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimize ½x'Px + c'x, with b − Ax in the cones. The columns `integers` are whole, and `booleans` also 0 or 1."""

    P: sp.sparray | None
    c: Array
    A: sp.sparray
    b: Array
    cones: Cones
    integers: Array
    booleans: Array

    def objective(self, x: Array) -> float:
        return float(self.c @ x + (0 if self.P is None else x @ (self.P @ x) / 2))

    def gradient(self, x: Array) -> Array:
        return self.c if self.P is None else self.c + self.P @ x


def in_cones(rows: cp.Expression, cones: Cones) -> list[cp.Constraint]:
    """The constraints that put the nonlinear rows of a cone program into their cones."""
    sizes = cones.sizes[cones.linear :]
    second_order, matrices, exponential, power = np.split(
        np.cumsum(sizes) - sizes, np.cumsum([len(cones.second_order), len(cones.semidefinite), cones.exponential])
    )
    constraints = []
    for size in sorted(set(cones.second_order)):
        heads = second_order[np.array(cones.second_order) == size]
        tails = rows[(heads[:, None] + np.arange(1, size)).ravel()]
        constraints.append(cp.SOC(rows[heads], cp.reshape(tails, (len(heads), size - 1), order="C"), axis=1))
    for start, side in zip(matrices, cones.semidefinite, strict=True):
        low, high = np.sort(np.indices((side, side)), axis=0).reshape(2, -1)
        entries = cp.multiply(np.where(low == high, 1, 0.5**0.5), rows[start + high * (high + 1) // 2 + low])
        constraints.append(cp.reshape(entries, (side, side), order="C") >> 0)
    if len(exponential):
        constraints.append(cp.ExpCone(*(rows[exponential + place] for place in range(3))))
    if len(power):
        constraints.append(cp.PowCone3D(*(rows[power + place] for place in range(3)), np.array(cones.powers)))
    return constraints


def _flat(expression: cp.Expression) -> cp.Expression:
    expression = cp.Expression.cast_to_const(expression)
    return expression if expression.ndim == 1 else cp.reshape(expression, (expression.size,), order="F")


def geometric_mean(first: cp.Expression, second: cp.Expression, bounded: cp.Expression, share: float) -> cp.Constraint:
    """|bounded| ≤ first^share · second^(1 − share), entry by entry, for a share in (0, 1)."""
    first, second, bounded = _flat(first), _flat(second), _flat(bounded)
    if share == 0.5:
        return cp.SOC(first + second, cp.vstack([first - second, 2 * bounded]), axis=0)
    return cp.PowCone3D(first, second, bounded, share)


def row_norms(matrix: cp.Expression, order: float, bound: cp.Expression) -> list[cp.Constraint]:
    """‖matrix[i]‖ ≤ bound[i] for each row."""
    bound = _flat(bound)
    rows, columns = matrix.shape
    wide = cp.reshape(bound, (rows, 1), order="F") @ np.ones((1, columns))
    if columns == 1 or math.isinf(order):
        return [matrix <= wide, -matrix <= wide]
    if order == 2:
        return [cp.SOC(bound, matrix, axis=1)]
    parts = cp.Variable(matrix.shape)
    if order == 1:
        return [matrix <= parts, -matrix <= parts, cp.sum(parts, axis=1) <= bound]
    return [geometric_mean(parts, wide, matrix, 1 / order), cp.sum(parts, axis=1) == bound]
