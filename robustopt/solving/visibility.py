"""Terms that a solver may have lost, because they were faint at the sizes that it was given.

A floor of 1e-9 makes its variables look that small. The solver then takes them as fixed, and proves a false optimum
or a false conflict; or it overlooks the limits that they meet further out, and finds a false ray. No residual shows
this, so an outcome that may rest on a lost term is tested again at larger sizes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustopt._checks import Array
from robustopt.solving.conic import Conic
from robustopt.solving.scaling import Scaling, natural_sizes
from robustopt.solving.tolerances import FAINT, MARGIN, SLIGHT

MOST_ENLARGEMENTS = 3


@dataclass(frozen=True, eq=False)
class _Terms:
    """The terms of a program, as links between nodes: first the columns, then the cones, then the root.

    The root is the objective, or else the rows in `demands`. A node `counts` if a chain of terms that are not faint
    leads from it to the root.
    """

    cone: Array
    column: Array
    share: Array
    counts: Array

    @classmethod
    def of(cls, conic: Conic, columns: Array, demands: Array | None = None) -> _Terms:
        matrix, root = conic.A, len(columns) + len(conic.b)
        nodes = len(columns) + np.arange(len(conic.b))
        nodes[conic.group[conic.pairs] + np.arange(3)[:, None]] = nodes[conic.group[conic.pairs]]
        cone, column, share = nodes[conic.group[matrix.row]], matrix.col, conic.shares(columns)
        if demands is not None:
            cone = np.where(demands[matrix.row], root, cone)
        elif len(priced := np.flatnonzero(costs := np.add(*conic.costs(columns)))):
            cone, column = np.append(cone, np.full(len(priced), root)), np.append(column, priced)
            share = np.append(share, costs[priced] / costs.max())
        seen, counts = share > FAINT, np.arange(root + 1) == root
        cones, members = cone[seen], column[seen]
        for _ in range(3):  # Most programs are this shallow, and need no graph.
            counts[members[counts[cones]]] = True
            counts[cones[counts[members]]] = True
            if counts[: len(columns)].all():
                return cls(cone, column, share, counts)
        links = sp.coo_array((share[seen], (cones, members)), (root + 1, root + 1))
        labels = connected_components(links, directed=False)[1]
        return cls(cone, column, share, labels == labels[root])


def _all_counting(conic: Conic, columns: Array, demands: Array | None = None) -> Array | None:
    """Sizes at which every variable that meets the root, however indirectly, counts; None if all do."""
    sizes = columns.copy()
    for round_ in range(8):
        terms, largest = _Terms.of(conic, sizes, demands), np.zeros(len(sizes))
        unseen = terms.counts[terms.cone] & ~terms.counts[terms.column]
        unseen[unseen] = ~np.isin(terms.column[unseen], conic.integers)
        if not unseen.any():
            break
        in_rows = unseen & (np.arange(len(unseen)) < conic.A.nnz)
        if round_ or in_rows.any():
            np.maximum.at(largest, terms.column[in_rows], terms.share[in_rows])
        else:
            # A cost may be slight on purpose, so it sizes a variable only where no row does.
            (linear, quadratic), faint = conic.costs(sizes), terms.column[unseen]
            unit = (linear + quadratic).max()
            largest[faint] = np.maximum(linear / unit, np.sqrt(quadratic / unit))[faint]
        if not largest.any():
            break
        sizes[largest > 0] *= 0.1 / largest[largest > 0]
    return sizes if (sizes > columns).any() else None


def past_optimum(conic: Conic, columns: Array, x: Array) -> Array | None:
    """Sizes at which every variable counts, if some did not at the solver's `columns` or at its answer x."""
    given = _all_counting(conic, columns)
    sizes = np.maximum(columns if given is None else given, np.abs(x))
    if (sizes > 10 * columns).any() and (larger := _all_counting(conic, sizes)) is not None:
        return larger
    return None if given is None else sizes


def past_conflict(conic: Conic, columns: Array) -> Array | None:
    """Sizes at which every variable can help to meet the rows that 0 does not; None if all can."""
    rows = np.arange(len(conic.b))
    demands = np.where(rows < conic.cones.zero, conic.b != 0, conic.b < 0) & (rows < conic.cones.linear)
    demands &= np.abs(conic.b) > FAINT * conic.row_sizes(columns, np.abs(conic.b))
    distant = demands & np.isin(rows, conic.A.row[conic.shares(columns) <= FAINT])
    return _all_counting(conic, columns, distant if distant.any() else demands)


def past_ray(conic: Conic, columns: Array) -> Array | None:
    """Sizes at which the variables that count meet the nearest row or curvature that they missed; None if none is."""
    terms, (linear, quadratic) = _Terms.of(conic, columns), conic.costs(columns)
    counted, bends = terms.counts[: len(columns)], quadratic / (linear.max() or 1)
    missed = np.append(terms.share[terms.counts[terms.column] & ~terms.counts[terms.cone]], bends[counted])
    if not (nearest := missed[missed <= FAINT].max(initial=0)):
        return None
    sizes = np.where(counted, columns / nearest, columns)
    larger = _all_counting(conic, sizes)
    return sizes if larger is None else larger


def has_huge_switch(conic: Conic, columns: Array) -> bool:
    """Whether some row's continuous terms are all faint beside its integers, as with a big-M far too large."""
    whole, largest = np.isin(conic.A.col, conic.integers), np.zeros(len(conic.b))
    np.maximum.at(largest, conic.A.row[~whole], conic.shares(columns)[~whole])
    switched = largest[conic.A.row[whole]]
    return bool(((switched > 0) & (switched < MARGIN * FAINT)).any())


def meets_a_constant(conic: Conic, x: Array, natural: Array) -> bool:
    """Whether a decision far beyond its natural size has met a constant of its own size, and so lies on no ray."""
    far = np.where(FAINT * np.abs(x) > natural, np.abs(x), 0)
    terms, constants = abs(conic.A) @ far, np.abs(conic.b)
    return bool(((terms > constants / 2) & (SLIGHT * terms < constants)).any())


def trusts_bounds(conic: Conic, scaling: Scaling, ambiguous: bool, x: Array | None) -> bool:
    """Whether bounds under this scaling can be trusted. x solves the scaled relaxation, unless that is infeasible."""
    if ambiguous:  # A big-M leaves only the size of its boolean in doubt, and that is 1.
        generous = Scaling.of(conic, natural_sizes(conic, generous=True)[0])
        if (SLIGHT * generous.columns > scaling.columns).any():
            return False
    if x is None:
        return past_conflict(conic, scaling.columns) is None
    is_near = np.abs(x).max() < 1 / FAINT
    return bool(is_near) and past_optimum(conic, scaling.columns, scaling.columns * x) is None
