"""The assets of a cone program: which are free, which are held still, and whether those should move.

An asset is a column that a risk depends on, with the rows and columns that concern it alone: its bounds, its copies,
and its piecewise linear costs, such as |weight − previous|. All other rows couple the assets. Given their prices, each
asset faces a convex function of one variable, and is rightly held where that function rises in both directions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving.tolerances import FAINT, ROUNDING


@dataclass(frozen=True, eq=False)
class _Links:
    """Rows that hold a dependent column at or beyond slope·asset + intercept, on the `side` 1 (above) or −1."""

    row: Array
    asset: Array
    column: Array
    coefficient: Array
    slope: Array
    intercept: Array
    side: Array
    is_equality: Array


def _short_rows(program: ConeProgram, height: int) -> tuple[Array, Array, Array]:
    """Of the first rows, those with one or two terms: their numbers, and their columns and entries in two rows each."""
    matrix = program.A.tocsr()
    counts = np.diff(matrix.indptr)
    for block in program.blocks:
        counts[block.rows] = 0
    rows = np.flatnonzero((counts[:height] == 1) | (counts[:height] == 2))
    places, pair = np.array([matrix.indptr[rows], matrix.indptr[rows + 1] - 1]), counts[rows] == 2
    columns, values = matrix.indices[places], matrix.data[places]
    columns[1, ~pair], values[1, ~pair] = -1, 0.0
    return rows, columns, values


def _all_agree(values: Array, groups: Array, size: int) -> Array:
    """For each group, the value that all of its members have; NaN if they differ, or if it has none."""
    least, most = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(least, groups, values)
    np.maximum.at(most, groups, values)
    return np.where(least == most, least, np.nan)


class Assets:
    """Found in a scaled program whose `inputs` are the columns on which the risks depend.

    Attributes:
        columns: Each asset's own column.
        owner: For each column the asset that it belongs to, or −1; `row_owner` has the same for the rows.
        corners: By asset, the points at which it may be held: its lower bound, its upper bound and a kink.
        always_free: The assets that are never held still, since they are in a curved cone or have an equality.
    """

    def __init__(self, program: ConeProgram, inputs: Array, height: int):
        """An asset's own rows are sought among the first `height`, which must be linear."""
        width, (rows, columns, values) = len(program.c), _short_rows(program, height)
        # The extra entry is for the column −1 of a row with one term.
        is_input, asset_of = np.zeros(width + 1, dtype=bool), np.full(width + 1, -1)
        is_input[inputs], is_equality = True, rows < program.cones.zero
        copies = is_equality & (columns[1] >= 0) & (is_input[columns[0]] != is_input[columns[1]])
        self.columns = np.unique(columns[:, copies][~is_input[columns[:, copies]]])
        asset_of[self.columns] = np.arange(len(self.columns))

        # Put each row's asset first. A row with two assets couples them.
        swap = asset_of[columns[0]] < 0
        columns[:, swap], values[:, swap] = columns[::-1, swap], values[::-1, swap]
        asset, other = asset_of[columns[0]], columns[1]
        linked = (asset >= 0) & (other >= 0) & (asset_of[other] < 0)
        owner = _all_agree(asset[linked], other[linked], width + 1)
        local = ~np.isnan(owner[other]) & (linked | (columns[0] < 0))
        # A dependent column has one equality, or else inequalities that all bound it from one side.
        kinds = np.where(is_equality, 2.0 + np.arange(len(rows)), np.sign(values[1]))
        owner[np.isnan(_all_agree(kinds[local], other[local], width + 1))] = np.nan
        local &= ~np.isnan(owner[other])
        coefficient = values[1, local]
        self._links = _Links(
            rows[local],
            owner[other[local]].astype(int),
            other[local],
            coefficient,
            -values[0, local] / coefficient,
            program.b[rows[local]] / coefficient,
            -np.sign(coefficient),
            is_equality[local],
        )
        self.owner = np.where(np.isnan(owner), asset_of, owner).astype(int)[:width]
        self.row_owner = np.full(height, -1)
        self.row_owner[self._links.row] = self._links.asset

        alone = (asset >= 0) & (other < 0)
        self.row_owner[rows[alone]] = asset[alone]
        self._find_corners(rows[alone], asset[alone], values[0, alone], program.b[rows[alone]])
        self.always_free = self._in_curved_cones(program)
        self.always_free[asset[alone & is_equality]] = True
        self.always_free |= self.corners[0] > self.corners[1]

    def _find_corners(self, rows: Array, asset: Array, coefficient: Array, constant: Array) -> None:
        count, links = len(self.columns), self._links
        self.corners = np.array([[-np.inf], [np.inf], [np.inf]]).repeat(count, axis=1)
        self._bound_rows, self._bound_coefficients = np.full((2, count), -1), np.ones((2, count))
        for end, tightest, own in ((0, np.maximum, coefficient < 0), (1, np.minimum, coefficient > 0)):
            tightest.at(self.corners[end], asset[own], (constant / coefficient)[own])
            own = own & (constant / coefficient == self.corners[end, asset])
            self._bound_rows[end, asset[own]], self._bound_coefficients[end, asset[own]] = rows[own], coefficient[own]
        # A kink is where the flattest and the steepest row of one dependent column cross.
        everywhere = np.ones(len(links.row), dtype=bool)
        first, last = (self._steepest(everywhere, direction) for direction in (-1, 1))
        first, last = (chosen[links.slope[first] != links.slope[last]] for chosen in (first, last))
        kinks = (links.intercept[last] - links.intercept[first]) / (links.slope[first] - links.slope[last])
        self.corners[2, links.asset[first]] = kinks
        self.corners[2] = self.corners[2].clip(self.corners[0], self.corners[1])

    def _in_curved_cones(self, program: ConeProgram) -> Array:
        """Holding these still could put a cone's point on its boundary, where solvers fail. A norm's terms are safe."""
        cones, entries = program.cones, program.A.tocoo()
        curved = np.arange(len(program.b)) >= cones.linear + sum(cones.second_order)
        curved[cones.heads] = True
        owners = self.owner[entries.col[curved[entries.row]]]
        return np.bincount(owners[owners >= 0], minlength=len(self.columns)) > 0

    def _steepest(self, among: Array, direction: int) -> Array:
        """For each dependent column in order, the one of some links that moves it most as its asset moves."""
        links, places = self._links, np.flatnonzero(among)
        places = places[np.lexsort((-direction * (links.side * links.slope)[places], links.column[places]))]
        return places[np.diff(links.column[places], prepend=-1) != 0]

    def point(self, values: Array) -> Array:
        """The columns when the assets have these values, and each dependent column is at its bound."""
        links, x = self._links, np.zeros(len(self.owner))
        x[self.columns], x[links.column] = values, -np.inf
        np.maximum.at(x, links.column, links.side * (links.slope * values[links.asset] + links.intercept))
        x[links.column] = links.side * x[links.column]
        return x

    def nearest_corners(self, values: Array) -> tuple[Array, Array]:
        """The values, with those that are all but at a corner moved there, and which those are."""
        nearest = np.take_along_axis(self.corners, np.abs(self.corners - values).argmin(axis=0)[None], axis=0)[0]
        at_corner = np.abs(nearest - values) < FAINT
        return np.where(at_corner, nearest, values), at_corner

    def price(self, costs: Array, values: Array) -> tuple[Array, Array]:
        """Given each column's cost at the coupling rows' prices, and a value for each asset, returns two things.

        First, the least rate at which moving each asset raises the cost: it is negative if the asset should move.
        Second, the duals of the assets' own rows that prove this.
        """
        links, count, duals = self._links, len(self.columns), np.zeros(len(self.row_owner))
        reached, x = links.slope * values[links.asset] + links.intercept, self.point(values)
        active = np.abs(reached - x[links.column]) <= ROUNDING * (1 + np.abs(reached))
        left, right = (self._steepest(active, direction) for direction in (-1, 1))
        asset, cost = links.asset[left], costs[links.column[left]]
        falling, rising = (
            costs[self.columns] + np.bincount(asset, cost * links.slope[chosen], count) for chosen in (left, right)
        )
        # A dependent column that would gain by leaving its bound makes its asset move too.
        pulls = np.bincount(asset, np.where(links.is_equality[left], 0, np.maximum(-links.side[left] * cost, 0)), count)
        rates = np.minimum(
            np.where(values > self.corners[0], -falling, np.inf), np.where(values < self.corners[1], rising, np.inf)
        )
        rates = np.where(pulls > 0, np.minimum(rates, 0) - pulls, rates)

        # At a kink the two rows share the dual, so that the slope is as near 0 as it can be. A bound takes the rest.
        share = np.divide(-falling, rising - falling, out=np.zeros(count), where=rising > falling).clip(0, 1)
        for chosen, part in ((left, 1 - share[asset]), (right, share[asset])):
            duals[links.row[chosen]] -= part * cost / links.coefficient[chosen]
        rest = falling + share * (rising - falling)
        for end in (0, 1):
            binds = (values == self.corners[end]) & (rest / self._bound_coefficients[end] < 0)
            duals[self._bound_rows[end, binds]] = -(rest / self._bound_coefficients[end])[binds]
        return rates, duals
