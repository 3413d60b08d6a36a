"""Scaling of conic data, so that the solver sees the same numbers in any units.

Solvers equilibrate only within narrow limits and ignore the right-hand side. Here each variable is given the
size at which it matters in its rows: first by following the constraints from their constants, later from a solution.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving.conic import Conic
from robustopt.solving.tolerances import MARGIN, NOISE, ROUNDING

_SMALL = 1e-4  # A variable whose terms are all below this share of their rows is too small to be moved.
_AMBIGUOUS = 1e6  # Two sizes for one variable that are this far apart may give different answers.


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = columns·(scaled x); each row is divided by its entry of `rows`, and the objective by `unit`."""

    columns: Array
    rows: Array
    unit: float

    @classmethod
    def none(cls, conic: Conic) -> Scaling:
        return cls(np.ones(len(conic.c)), np.ones(len(conic.b)), 1.0)

    @classmethod
    def of(cls, conic: Conic, columns: Array) -> Scaling:
        columns = columns.copy()
        columns[conic.integers] = 1
        rows = conic.row_sizes(columns, np.abs(conic.b))
        for start in conic.pairs[rows[conic.pairs + 2] == 0]:  # A degenerate cone keeps its own scale.
            rows[start : start + 2] = 0
        unit = np.max(conic.costs(columns))
        return cls(columns, np.where(rows > 0, rows, 1), float(unit) or 1.0)

    def balanced(self, conic: Conic, x: Array) -> Scaling:
        """The same, with each matrix inequality M ⪰ 0 scaled as D·M·D, so that its diagonal is even at x."""
        terms, rows = abs(conic.A) @ np.abs(x) + np.abs(conic.b), self.rows.copy()
        start, least = conic.cones.linear + sum(conic.cones.second_order), MARGIN * abs(conic.objective(x))
        for side in conic.cones.semidefinite:
            first, second = np.tril_indices(side)
            diagonal = terms[start + np.flatnonzero(first == second)]
            roots = np.sqrt(diagonal.clip(max(least, _SMALL**2 * rows[start]), rows[start]))
            rows[start : start + len(first)] = roots[first] * roots[second]
            start += len(first)
        columns = self.columns.copy()
        np.minimum.at(columns, conic.A.col, rows[conic.A.row] / np.abs(conic.A.data))
        own = Scaling.of(conic, np.maximum(columns, np.abs(x)))
        return replace(own, rows=np.where(rows < self.rows, rows, own.rows))

    def apply(self, conic: Conic) -> ConeProgram:
        """The program as the solver gets it."""
        matrix, quadratic = conic.A, None
        values = matrix.data * self.columns[matrix.col] / self.rows[matrix.row]
        if conic.P is not None:
            square = conic.P.tocoo()
            entries = square.data * self.columns[square.row] * self.columns[square.col] / self.unit
            quadratic = sp.csc_array((entries, (square.row, square.col)), square.shape)
        scaled = conic.turned(sp.csc_array((values, (matrix.row, matrix.col)), matrix.shape)).tocsc()
        c, b = conic.c * self.columns / self.unit, conic.turned(conic.b / self.rows)
        return ConeProgram(quadratic, c, scaled, b, conic.cones, conic.integers, conic.booleans)

    def duals(self, conic: Conic, scaled: Array) -> Array:
        """The solver's duals in the program's own units."""
        return conic.turned(conic.turned(scaled) * self.unit / self.rows)


def _matching_sizes(conic: Conic, rows: Array, wanted: Array) -> Array:
    """For each wanted column, the lower and upper median of the sizes at which it matches its rows; 0 if unknown."""
    matrix = conic.A
    entries = np.flatnonzero(wanted[matrix.col] & (rows[matrix.row] > 0))
    column, sizes = matrix.col[entries], np.log(rows[matrix.row[entries]]) - np.log(np.abs(matrix.data[entries]))
    # One sort orders by column, and by size within it.
    ranked = np.sort(column * 4096.0 + sizes)
    counts = np.bincount(column, minlength=len(wanted))
    found, result = np.flatnonzero(counts), np.zeros((2, len(wanted)))
    middles = np.cumsum(counts) - counts + np.array([counts - 1, counts]) // 2
    result[:, found] = np.exp(ranked[middles[:, found]] - found * 4096.0)
    return result


def _visible(conic: Conic, columns: Array) -> Array:
    """Enlarge each variable that would count in no row, nor in the objective. A solver would take it as fixed."""
    costs = conic.costs(columns)[0]
    shares = costs / (costs.max() or 1.0)
    np.maximum.at(shares, conic.A.col, conic.shares(columns) * ~conic.plain_bounds[conic.A.row])
    unseen = (shares > 0) & (shares < _SMALL)
    return np.where(unseen, columns * _SMALL**0.5 / np.where(unseen, shares, 1), columns)


def natural_sizes(
    conic: Conic, noise: Array | float = 0.0, known: Array | None = None, generous: bool = False
) -> tuple[Array, bool]:
    """Sizes that spread through the rows from those `known`, then from equalities' constants, then from the rest.

    Where a variable's rows disagree, the smaller size is taken, or the larger if `generous`. The flag says
    whether they disagreed so widely that the choice may matter.
    """
    constants = np.where(np.abs(conic.b) > noise, np.abs(conic.b), 0)
    columns, ambiguous = np.zeros(len(conic.c)) if known is None else known, False
    # A budget is shared among its variables.
    shares = constants / np.sqrt(np.bincount(conic.A.row, minlength=len(constants)).clip(1))
    seeds = [np.where(np.arange(len(constants)) < conic.cones.zero, shares, 0), constants]
    while not columns.all():
        found = _matching_sizes(conic, conic.row_sizes(columns, constants, reached_only=True), columns == 0)
        if found.any():
            # A row that is tiny by chance must not size a variable: look again, with the rest of this layer in place.
            rows = conic.row_sizes(columns + found[int(generous)], constants, reached_only=True)
            found = np.maximum(found, _matching_sizes(conic, rows, found[0] > 0))
        while not found.any() and seeds:
            found = _matching_sizes(conic, conic.row_sizes(columns, seeds.pop(0)), columns == 0)
            # A constant that is 0 but for rounding sizes nothing.
            found *= found[1] > ROUNDING * conic.by_variable(np.maximum, found[0])
        if not found.any():
            # Nothing sets the scale of what is left, so its first variable keeps its own.
            block = np.searchsorted(conic.starts, np.arange(len(columns)), side="right")
            found[:] = block == block[np.argmin(columns > 0)]
        columns, ambiguous = columns + found[int(generous)], ambiguous or bool((found[1] > _AMBIGUOUS * found[0]).any())
    return _visible(conic, columns), ambiguous


def sizes_at(conic: Conic, x: Array, before: Array) -> Array:
    """Sizes at a solution: each variable's own, or that at which it would matter in its rows if that is larger.

    A size must never be too small. The solver would take the variable as fixed, and report a false optimum.
    """
    solid = np.abs(x) > NOISE * before
    if not solid.any():
        return before * _SMALL
    sizes = np.where(solid, np.abs(x), np.minimum(natural_sizes(conic, known=np.where(solid, np.abs(x), 0))[0], before))
    # A variable that is all noise at this scale may be an answer at a smaller one.
    sizes = np.where(conic.by_variable(np.logical_or, solid), sizes, np.minimum(sizes, before * _SMALL))
    alone, most = conic.plain_bounds, np.maximum(sizes, before)
    for _ in range(3):
        rows = np.where(alone, 0, conic.row_sizes(sizes, np.abs(conic.b)))  # A plain bound says nothing of the size.
        sizes = np.clip(_matching_sizes(conic, rows, np.ones(len(x), dtype=bool))[0], sizes, most)
    return sizes
