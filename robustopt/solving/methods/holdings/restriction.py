"""The small program that a solver gets: a few assets, a few scenarios, and each norm of the weights tightened."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving.methods.holdings.limit import Limit
from robustopt.solving.methods.holdings.norms import Norm
from robustopt.solving.tolerances import ROUNDING

_NONE = np.empty(0, dtype=int)


class Restriction:
    """A program with the booleans of `held` at 1, those of `working` from 0 to 1, and all other assets at 0.

    Only the rows in the mask `rows` are kept, and the columns `idle` are 0. The objective lacks `offset`.
    """

    def __init__(
        self,
        whole: ConeProgram,
        limit: Limit,
        held: Array,
        working: Array,
        rows: Array,
        idle: Array = _NONE,
        norms: Sequence[Norm] = (),
    ):
        self._whole, self._fixed, present = whole, np.zeros(len(whole.c)), np.ones(len(whole.c), dtype=bool)
        self._fixed[limit.switches[held]] = 1
        present[limit.switches], present[limit.weights], present[idle] = working, (held | working)[limit.assets], False
        self._columns, self.offset = np.flatnonzero(present), float(whole.c @ self._fixed)
        self._integers, self._booleans = (
            np.searchsorted(self._columns, kind[present[kind]]) for kind in (whole.integers, whole.booleans)
        )
        ones, _, taken = _entries(whole.A, limit.switches[held])
        b = whole.b - np.bincount(ones, taken, len(whole.b))
        b[np.abs(b) < ROUNDING * np.abs(whole.b)] = 0

        added = _Added(self._booleans, width=max(len(self._columns), 1))  # A solver needs a column.
        rows, lengths, spare = rows.copy(), [], limit.most - held.sum()
        self._tightened: list[tuple[Norm, int]] = []
        for norm in norms:
            part = norm.of(working)
            if len(part.rows) > spare > 0:
                # Under the norm, the working assets' rows give way to one, which holds the next new column.
                rows[part.rows] = False
                lengths.append((part.rows[:1], added.width, -1.0))
                self._tightened.append((norm, added.inequalities))
                added.k_support(np.searchsorted(self._columns, part.columns), part.factors, spare)

        row, column, factor = _entries(whole.A, self._columns)
        kept = rows[row]
        entries = _joined([(row[kept], column[kept], factor[kept]), *lengths])
        self._rows = _needed(whole, rows, entries[0], b)
        self.program = self._assembled(entries, b, added)

    def _assembled(self, entries: tuple[Array, ...], b: Array, added: _Added) -> ConeProgram:
        """The added rows come between the program's own linear rows and its cones."""
        cones, (row, column, factor), added_b = self._whole.cones, entries, added.constants()
        zero, self._linear = np.searchsorted(self._rows, [cones.zero, cones.linear]).tolist()
        edges = np.searchsorted(self._rows, cones.edges)
        self._places = np.arange(len(self._rows))
        self._places[self._linear :] += len(added_b)
        place = np.empty(len(b), dtype=int)
        place[self._rows] = self._places
        row, column, factor = _joined([(place[row], column, factor), *_moved(added.blocks(), self._linear)])

        matrix = sp.csc_array((factor, (row, column)), (len(self._rows) + len(added_b), added.width))
        c = np.append(self._whole.c[self._columns], np.zeros(added.width - len(self._columns)))
        second_order = (3,) * added.cones + tuple(np.diff(edges).tolist())
        inequalities = self._linear - zero + added.inequalities
        cones = replace(cones, zero=zero, nonnegative=inequalities, second_order=second_order)
        return ConeProgram(None, c, matrix, np.insert(b[self._rows], self._linear, added_b), cones, _NONE, _NONE)

    @classmethod
    def holding(cls, whole: ConeProgram, limit: Limit, held: Array) -> Restriction:
        """These assets and no others, with every row."""
        return cls(whole, limit, held, np.zeros_like(held), np.ones(len(whole.b), dtype=bool))

    def with_integers(self) -> ConeProgram:
        """`program`, in which the integers that are left are whole again."""
        return replace(self.program, integers=self._integers, booleans=self._booleans)

    def point(self, x: Array) -> Array:
        """A solution, as a point of the whole program."""
        point = self._fixed.copy()
        point[self._columns] = x[: len(self._columns)]
        return point

    def duals(self, duals: Array) -> tuple[Array, Array]:
        """The duals of the whole program's rows, and what the k-support norms charge for a unit of each column."""
        own, tolls = np.zeros(len(self._whole.b)), np.zeros(len(self._whole.c))
        own[self._rows] = duals[self._places]
        for norm, first in self._tightened:
            alpha, beta = duals[self._linear + first :][:2]
            tolls[norm.columns] += 2 * math.sqrt(alpha * beta) * np.abs(norm.factors)
        return own, tolls


class _Added:
    """Further inequalities and cones of three rows, as blocks of entries. The first say z ≤ 1 and −z ≤ 0."""

    def __init__(self, booleans: Array, width: int):
        self._ones = count = len(booleans)
        self.width, self.inequalities, self.cones = width, 2 * count, 0
        self._linear: list[tuple] = [(np.arange(count), booleans, 1.0), (count + np.arange(count), booleans, -1.0)]
        self._conic: list[tuple] = []

    def k_support(self, columns: Array, factors: Array, k: int) -> None:
        """New columns r, s and θ, with Σs ≤ r, Σθ ≤ k·r, θ ≤ r, and (factor·x)² ≤ s·θ for each x in `columns`."""
        count, each = len(columns), np.arange(len(columns))
        r, s, theta, head = self.width, self.width + 1 + each, self.width + 1 + count + each, 3 * each
        sums = [(0, s, 1.0), (1, theta, 1.0), (np.arange(2), r, np.array([-1.0, -k]))]
        caps = [(2 + each, theta, 1.0), (2 + each, r, -1.0)]
        products = [(head, s, -1.0), (head, theta, -1.0), (head + 1, s, -1.0), (head + 1, theta, 1.0)]
        self._linear += _moved(sums + caps, self.inequalities)
        self._conic += _moved([*products, (head + 2, columns, 2 * factors)], 3 * self.cones)
        self.width += 2 * count + 1
        self.inequalities += count + 2
        self.cones += count

    def blocks(self) -> list[tuple]:
        return self._linear + _moved(self._conic, self.inequalities)

    def constants(self) -> Array:
        return 1.0 * (np.arange(self.inequalities + 3 * self.cones) < self._ones)


def _entries(matrix: sp.csc_array, columns: Array) -> tuple[Array, Array, Array]:
    """The row, the place in `columns` and the value of each entry in those columns."""
    starts = matrix.indptr[columns]
    lengths = matrix.indptr[columns + 1] - starts
    entries = np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    return matrix.indices[entries], np.repeat(np.arange(len(columns)), lengths), matrix.data[entries]


def _moved(blocks: list[tuple], down: int) -> list[tuple]:
    return [(rows + down, columns, values) for rows, columns, values in blocks]


def _joined(blocks: list[tuple]) -> tuple[Array, ...]:
    """Blocks of entries as one. In a block, one number may stand for all the rows, columns or values."""
    return tuple(map(np.concatenate, zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)))


def _needed(whole: ConeProgram, rows: Array, filled: Array, b: Array) -> Array:
    """The rows with entries, and those others of the mask that say something: not 0 ≤ 1, nor a 0 under a norm."""
    cones, needed = whole.cones, rows & (b != 0)
    needed[cones.zero : cones.linear] &= b[cones.zero : cones.linear] < 0
    needed[filled] = needed[cones.heads] = needed[cones.edges[-1] :] = True
    return np.flatnonzero(needed)
