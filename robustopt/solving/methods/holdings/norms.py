"""Euclidean norms of the weights. With at most k weights, they equal the k-support norm, which is larger elsewhere."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving.methods.holdings.limit import Limit
from robustopt.solving.tolerances import FAINT

_DIAGONAL_SHARE = 0.99  # Of the most that can be taken out of a matrix, so that the rest has a Cholesky factor.
_LARGEST_MATRIX = 1000  # Columns. A larger one takes seconds to split.


@dataclass(frozen=True, eq=False)
class Norm:
    """Rows under the norm of one second-order cone. Each is a multiple of one weight, and no two share an asset."""

    rows: Array
    columns: Array
    factors: Array
    assets: Array

    def of(self, assets: Array) -> Norm:
        """The part that belongs to a mask of assets."""
        kept = assets[self.assets]
        return Norm(self.rows[kept], self.columns[kept], self.factors[kept], self.assets[kept])


def _tails(program: ConeProgram, limit: Limit) -> dict[int, slice]:
    """The rows under the norm of each second-order cone that has more of them than assets may be held."""
    edges = program.cones.edges
    long = np.flatnonzero(np.diff(edges) > limit.most + 1).tolist()
    return {cone: slice(edges[cone] + 1, edges[cone + 1]) for cone in long}


def norms_in(program: ConeProgram, limit: Limit) -> list[Norm]:
    matrix, asset, norms = sp.csr_array(program.A), np.full(len(program.c), -1), []
    asset[limit.weights] = limit.assets
    is_multiple = (np.diff(matrix.indptr) == 1) & (program.b == 0)
    for tail in _tails(program, limit).values():
        rows = tail.start + np.flatnonzero(is_multiple[tail])
        assets, places = np.unique(asset[matrix.indices[matrix.indptr[rows]]], return_index=True)
        rows, assets = rows[places[assets >= 0]], assets[assets >= 0]
        if len(rows) > limit.most:
            norms.append(Norm(rows, matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]], assets))
    return norms


def with_diagonals(program: ConeProgram, limit: Limit) -> ConeProgram:
    """The same program, in which each ‖Fw‖ is written as ‖(Dw, Rw)‖, with F'F = D² + R'R and D diagonal."""
    for cone, tail in reversed(_tails(program, limit).items()):
        rows = sp.hstack([program.A, sp.csc_array(program.b[:, None])], format="csr")
        if (split := _split(rows[tail], limit)) is not None:
            rows, sizes = (
                sp.vstack([rows[: tail.start], split, rows[tail.stop :]], format="csc"),
                program.cones.second_order,
            )
            cones = replace(program.cones, second_order=(*sizes[:cone], 1 + split.shape[0], *sizes[cone + 1 :]))
            program = replace(program, A=rows[:, :-1], b=rows[:, [-1]].toarray().ravel(), cones=cones)
    return program


def _split(rows: sp.csr_array, limit: Limit) -> sp.csr_array | None:
    """The rows D and R in place of F. None if F is diagonal already, or if F'F is nearly singular."""
    columns = np.unique(rows.indices)
    is_weight = np.isin(columns, limit.weights)
    if rows.nnz <= rows.shape[0] or not limit.most < is_weight.sum() <= len(columns) <= min(
        rows.shape[0], _LARGEST_MATRIX
    ):
        return None
    factor = rows[:, columns].toarray()
    gram = factor.T @ factor
    try:
        inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return None
    if (inverse.diagonal() * gram.diagonal()).max() > 1 / FAINT:
        return None
    # D² is a multiple of the variances that are left of each column, once the others have explained what they can.
    spread = is_weight / np.sqrt(inverse.diagonal())
    diagonal = spread * np.sqrt(_DIAGONAL_SHARE / np.linalg.eigvalsh(spread[:, None] * inverse * spread)[-1])
    rest = scipy.linalg.cholesky(gram - np.diag(diagonal**2))
    split = sp.csr_array(np.vstack([np.diag(diagonal)[is_weight], rest]))
    return sp.csr_array((split.data, columns[split.indices], split.indptr), (split.shape[0], rows.shape[1]))
