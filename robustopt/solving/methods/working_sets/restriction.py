"""A program with some of its assets held still."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import Block, ConeProgram
from robustopt.solving.methods.working_sets.assets import Assets


class Restriction:
    """`program` has the free assets only. The methods lead back to the whole program.

    That may have further inequalities and columns beyond those in which the assets were found.
    """

    def __init__(self, whole: ConeProgram, assets: Assets, free: Array, values: Array):
        stays, cones = np.append(free, True), whole.cones  # The last entry is for the owner −1.
        self.columns, self.rows = np.ones(len(whole.c), dtype=bool), np.ones(len(whole.b), dtype=bool)
        self.columns[: len(assets.owner)] = stays[assets.owner]
        self.rows[: len(assets.row_owner)] = stays[assets.row_owner]
        self.held = np.zeros(len(whole.c))
        self.held[: len(assets.owner)] = np.where(stays[assets.owner], 0.0, assets.point(values))
        b = whole.b - whole.times(self.held) if self.held.any() else whole.b.copy()

        entries = whole.A.tocoo()
        kept = self.columns[entries.col]
        second_order = self._merge_constant_terms(whole, b, entries.row[kept])
        row_of, column_of = np.cumsum(self.rows) - 1, np.cumsum(self.columns) - 1
        shape = row_of[-1] + 1, column_of[-1] + 1
        blocks = []
        for block in whole.blocks:
            chosen = np.flatnonzero(self.columns[block.columns])
            blocks.append(Block(row_of[block.rows], column_of[block.columns[chosen]], block.entries(chosen)))
        zero, linear = (int(self.rows[:end].sum()) for end in (cones.zero, cones.linear))
        self.program = replace(
            whole,
            P=None if whole.P is None else whole.P.tocsr()[self.columns][:, self.columns],
            c=whole.gradient(self.held)[self.columns],
            A=sp.coo_array((entries.data[kept], (row_of[entries.row[kept]], column_of[entries.col[kept]])), shape),
            b=b[self.rows],
            cones=replace(cones, zero=zero, nonnegative=linear - zero, second_order=second_order),
            blocks=tuple(blocks),
        )

    def _merge_constant_terms(self, whole: ConeProgram, b: Array, used_rows: Array) -> tuple[int, ...]:
        """In each norm, one term stands for all that have become constants. Returns the new sizes of the cones."""
        cones = whole.cones
        cone = np.repeat(np.arange(len(cones.second_order)), cones.second_order)
        constant = np.bincount(np.append(used_rows, cones.heads), minlength=len(b)) == 0
        self._merged = cones.linear + np.flatnonzero(constant[cones.linear : cones.linear + len(cone)])
        own = cone[self._merged - cones.linear]
        lengths = np.sqrt(np.bincount(own, b[self._merged] ** 2, len(cones.second_order)))[own]
        self._stand_ins = self._merged[np.searchsorted(own, own)]
        self._shares = np.divide(b[self._merged], lengths, out=np.zeros(len(own)), where=lengths > 0)
        self.rows[self._merged], self.rows[self._stand_ins], b[self._stand_ins] = False, True, lengths
        return tuple(np.bincount(cone, self.rows[cones.linear : cones.linear + len(cone)]).astype(int).tolist())

    def whole_point(self, x: Array, is_ray: bool = False) -> Array:
        point = np.zeros(len(self.held)) if is_ray else self.held.copy()
        point[self.columns] = x
        return point

    def whole_duals(self, duals: Array) -> Array:
        """The duals of all rows, with 0 for the own rows of the assets that are held."""
        whole = np.zeros(len(self.rows))
        whole[self.rows] = duals
        whole[self._merged] = whole[self._stand_ins] * self._shares
        return whole
