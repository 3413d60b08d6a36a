"""A limit on the number of holdings, as it is found in the rows of a cone program."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving.tolerances import ROUNDING

_LINKS = 2  # From a boolean to a weight: one in w ≤ u·z, and two in |w| ≤ u·z, which goes through an added variable.


@dataclass(frozen=True, eq=False)
class Limit:
    """At most `most` of the booleans in the columns `switches` are 1. Each stands for an asset.

    Attributes:
        is_exact: Whether exactly that many are.
        counts_every_integer: Whether the program has no further integers.
        weights: The columns that are 0 unless their asset is held.
        assets: For each of those, its asset: a place in `switches`.
        lower, upper: For each of those, limits that it meets if its asset is held.
    """

    switches: Array
    most: int
    is_exact: bool
    counts_every_integer: bool
    weights: Array
    assets: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, program: ConeProgram) -> Limit | None:
        """The count that covers the most weights; None if none covers any."""
        matrix, b = sp.csr_array(program.A)[: program.cones.linear], program.b
        owner, lower, upper = _switched(program, matrix)
        owned, lengths = np.bincount(owner[owner >= 0], minlength=len(owner)), np.diff(matrix.indptr)
        only_booleans = abs(matrix) @ ~np.isin(np.arange(len(owner)), program.booleans) == 0
        best, covered = None, 0
        for row in np.flatnonzero(only_booleans & (lengths > 1)):
            entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
            switches, factors, is_exact = (
                np.sort(matrix.indices[entries]),
                matrix.data[entries],
                row < program.cones.zero,
            )
            is_count = np.ptp(factors) == 0 and (is_exact or factors[0] > 0)
            most = math.floor(min(b[row] / factors[0] * (1 + ROUNDING), len(switches)))
            # Of two counts of the same assets, the smaller one is the limit.
            if is_count and most > 0 and (score := owned[switches].sum() - most / (len(switches) + 1)) > covered:
                weights, covered = np.flatnonzero(np.isin(owner, switches)), score
                assets = np.searchsorted(switches, owner[weights])
                is_all = len(switches) == len(program.integers)
                best = cls(switches, most, bool(is_exact), is_all, weights, assets, lower[weights], upper[weights])
        return best


def _switched(program: ConeProgram, matrix: sp.csr_array) -> tuple[Array, Array, Array]:
    """For each column x, a boolean z and numbers with lower·z ≤ x ≤ upper·z. In place of z, −1 if there is none."""
    width, lengths, b = matrix.shape[1], np.diff(matrix.indptr), program.b[: matrix.shape[0]]
    is_inequality = np.arange(len(b)) >= program.cones.zero
    # reach[0] bounds x, and reach[1] bounds −x, by a multiple of the column's owner.
    owner, reach = np.full(width, -1), np.full((2, width), np.inf)
    owner[program.booleans], reach[:, program.booleans] = program.booleans, [[1], [-1]]
    is_continuous = ~np.isin(np.arange(width), program.integers)

    # A row p·x + q·y ≤ 0 passes a bound on −q·y on to p·x. Either of its two entries may be x.
    pairs = matrix.indptr[:-1][is_inequality & (lengths == 2) & (b == 0)]
    own, other = np.append(pairs, pairs + 1), np.append(pairs + 1, pairs)
    x, y, p, q = matrix.indices[own], matrix.indices[other], matrix.data[own], matrix.data[other]
    for _ in range(_LINKS):
        passed = np.abs(q / p) * reach[(q > 0).astype(int), y]
        links = is_continuous[x] & np.isfinite(passed)
        new = links & (owner[x] < 0)
        owner[x[new]] = owner[y[new]]
        links &= owner[x] == owner[y]
        np.minimum.at(reach, ((p < 0).astype(int)[links], x[links]), passed[links])

    signs = matrix.indptr[:-1][is_inequality & (lengths == 1) & (b <= 0)]
    np.minimum.at(reach, ((matrix.data[signs] < 0).astype(int), matrix.indices[signs]), 0)
    return np.where(is_continuous & np.isfinite(reach).all(axis=0), owner, -1), -reach[1], reach[0]
