"""The support function of a conic set, for many rows at once, by conic duality."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import Cones, in_cones
from robustopt.ambiguity.anchored import Anchored
from robustopt.ambiguity.conic_set import ConicSet
from robustopt.compiler.builder import Builder, Refused, require_affine
from robustopt.evaluation.peaks import OnRegion
from robustopt.losses.algebra import Value, shaped, symbolic
from robustopt.losses.bilinear import Factors, Terms
from robustopt.losses.convexity import NotConvex
from robustopt.losses.pieces import Pieces

NO_INTERIOR = (
    "no point of the region lies strictly inside its curved constraints, and without one the dual may miss the worst "
    "case. Widen those constraints, or state as equalities what they hold fixed"
)


@dataclass(frozen=True, eq=False)
class Slopes:
    """A sparse matrix of `count` rows, whose entries are affine in the decisions. No place is listed twice.

    Attributes:
        values: The vector of the entries at (`rows`, `columns`).
        signs: For each entry: 1 if it is never negative, −1 if never positive, else 0.
    """

    count: int
    rows: Array
    columns: Array
    values: Value
    signs: Array

    @classmethod
    def of(cls, matrix: Value) -> Slopes:
        if symbolic(matrix):
            rows, columns = np.indices(matrix.shape).reshape(2, -1)
            return cls(matrix.shape[0], rows, columns, shaped(matrix, matrix.size), np.zeros(matrix.size))
        entries = sp.csr_array(matrix).tocoo()
        return cls(
            matrix.shape[0], entries.row.astype(int), entries.col.astype(int), entries.data, np.sign(entries.data)
        )


def support(builder: Builder, region: ConicSet, slopes: Slopes | Value) -> cp.Expression:
    """For each row v of `slopes`, an affine expression whose least value is the largest v'x over the set."""
    slopes = slopes if isinstance(slopes, Slopes) else Slopes.of(slopes)
    require_affine(slopes.values)
    factors = Factors()
    entries = factors.add(slopes.values) if symbolic(slopes.values) else Terms.plain(slopes.values)
    return factors.expression(_Dual(builder, factors).values(region, replace(slopes, values=entries)))


def largest_by_duality(builder: Builder, reading: OnRegion) -> cp.Expression:
    """For each entry of an expression, one whose least value is that entry's largest value over the region."""
    pieces, count = reading.pieces, reading.expression.size
    builder.note(pieces=len(pieces.part_of), slopes=len(pieces.rows))
    if pieces.curved:
        builder.note(curved=len(pieces.curved))
    dual = _Dual(builder, _affine_factors(builder, reading))
    values = pieces.constants + dual.values(reading.conic, _slopes_of(pieces, dual.factors))
    is_alone = np.bincount(pieces.part_of)[pieces.part_of] == 1
    parts, place = np.unique(pieces.part_of[~is_alone], return_inverse=True)
    tops = dual.variable("largest", len(parts))
    dual.require(tops.picked(place) - values.picked(np.flatnonzero(~is_alone)))
    alone = values.scaled(is_alone).into(pieces.entry_of[pieces.part_of], count)
    return _with_all_variables(dual.factors.expression(alone + tops.into(pieces.entry_of[parts], count)), reading)


def only_value(builder: Builder, reading: OnRegion) -> cp.Expression:
    """The value of an expression at the region's centre, with constraints under which it has no other on the region."""
    pieces, region = reading.pieces, reading.conic
    dual, count = _Dual(builder, Factors(pieces.reader.factors.parts)), len(pieces.part_of)
    dual.values(region.directions, _slopes_of(pieces, dual.factors))
    value = pieces.constants + pieces.slopes.scaled(region.centre[pieces.columns]).into(pieces.rows, count)
    return _with_all_variables(dual.factors.expression(value), reading)


def _affine_factors(builder: Builder, reading: OnRegion) -> Factors:
    """The factors, with a bound in the place of each curved one that multiplies X, as in (rate + X) @ |trade|.

    That is exact if every piece rises with a convex factor, and falls with a concave one, at every point of the region.
    """
    pieces, factors = reading.pieces, Factors(reading.pieces.reader.factors.parts)
    starts = factors.starts()
    for index in np.unique(np.searchsorted(starts, pieces.slopes.factors, side="right") - 1):
        if index < 0 or (part := factors.parts[index]).is_affine():
            continue
        sign = 1 if part.is_convex() else -1
        if not part.is_dcp() or not reading.rises_with(np.arange(starts[index], starts[index + 1]), sign):
            raise NotConvex("a coefficient of X is not affine in the decisions")
        bound = builder.variable("bound", part.shape, nonneg=part.is_nonneg(), nonpos=part.is_nonpos())
        builder.add(sign * part <= sign * bound)
        factors.parts[index] = bound
    return factors


def _slopes_of(pieces: Pieces, factors: Factors) -> Slopes:
    if not factors.each(lambda part: part.is_affine())[pieces.slopes.factors].all():
        raise NotConvex("a coefficient of X is not affine in the decisions")
    return Slopes(len(pieces.part_of), pieces.rows, pieces.columns, pieces.slopes, pieces.slopes.signs(factors.signs()))


def _with_all_variables(value: cp.Expression, reading: OnRegion) -> cp.Expression:
    """A variable whose terms cancel must still be solved for."""
    present = {variable.id for variable in value.variables()}
    return sum((0 * cp.sum(one) for one in reading.expression.variables() if one.id not in present), value)


class _Dual:
    """Writes duals as terms in `factors`, so that cvxpy gets one matrix for each variable of each constraint."""

    def __init__(self, builder: Builder, factors: Factors):
        self.builder, self.factors = builder, factors

    def variable(self, name: str, size: int) -> Terms:
        return self.factors.add(self.builder.variable(name, size)) if size else Terms.plain(np.zeros(0))

    def require(self, *slacks: Terms) -> None:
        """That no entry is negative."""
        if (whole := Terms.stacked(slacks)).count:
            self.builder.add(cp.NonNeg(self.factors.expression(whole)))

    def values(self, region: ConicSet, slopes: Slopes) -> Terms:
        """The support function at each row v of `slopes`, whose values are terms.

        In steps d from the anchor the set is lower ≤ d ≤ upper with b − A·d − W·|d| in a cone. For y in the dual cone
        the largest v'd is at most b'y + Σ max (r·d − ω·|d|) over each step's bounds, with r = v − A'y and ω = W'y, and
        the best y closes the gap. Each row gets duals for only that part of the set which it touches.
        """
        if region.interior is None or not region.interior.is_regular:
            raise Refused("the region is empty" if region.interior is None else NO_INTERIOR)
        copies = region.recentred.copies(slopes.rows, slopes.columns)
        stacked, width, cones = copies.stacked, len(copies.source), copies.stacked.cones
        self.builder.reserve(stacked.A.nnz + stacked.W.nnz + width, cones.semidefinite)
        stated = slopes.values.into(copies.places, width)
        v, signs = self._with_shared_sizes(stacked, stated, np.bincount(copies.places, slopes.signs, width))

        # Where only bounds and budgets hold a step, a slope of known sign gains nothing from its other side.
        in_rows, is_folded = np.diff(stacked.A.indptr) > 0, np.diff(stacked.W.indptr) > 0
        rise = np.where(~in_rows & (signs < 0), 0.0, stacked.upper)
        fall = np.where(~in_rows & (signs > 0), 0.0, -stacked.lower)
        is_free = np.isinf(rise) & np.isinf(fall) & ~is_folded
        y, is_solved = self._duals(stacked, v, is_free)
        rest, price = v - y.mapped(stacked.A.T), y.mapped(stacked.W.T)

        # An excess is the gain of a step for each unit of its longer finite reach. At a known corner it is the slope.
        reach = np.maximum(*(np.where(np.isinf(side), 0, side) for side in (rise, fall)))
        at_corner = ~in_rows & ~is_folded & (signs != 0)
        has_excess = (reach > 0) & ~at_corner
        excesses = self.variable("excess", int(has_excess.sum()))
        excess = excesses.into(np.flatnonzero(has_excess), width) + v.scaled(signs * at_corner)
        slacks = [y.picked(np.arange(cones.zero, cones.linear)), excesses]
        for side, gain in ((rise, rest - price), (fall, -rest - price)):
            share = np.where(np.isinf(side), 0, side) / np.where(reach > 0, reach, 1)
            slacks.append((excess - gain.scaled(share)).picked(np.flatnonzero(has_excess & (share > 0))))
            slacks.append(-gain.picked(np.flatnonzero(np.isinf(side) & ~is_free)))
        self.require(*slacks)
        if len(balanced := np.flatnonzero(is_free & ~is_solved)):
            self.builder.add(self.factors.expression(rest.picked(balanced)) == 0)
        if y.count > cones.linear:
            curved = y.picked(np.arange(cones.linear, y.count)).mapped(into_cones(cones))
            self.builder.add(*in_cones(self.factors.expression(curved), cones))

        of_columns = (stated.scaled(stacked.anchor) + excess.scaled(reach)).into(
            copies.owners[copies.of_column], slopes.count
        )
        return of_columns + y.scaled(stacked.b).into(copies.owners[copies.of_row], slopes.count)

    def _with_shared_sizes(self, stacked: Anchored, v: Terms, signs: Array) -> tuple[Terms, Array]:
        """A step that is the same both ways sees only |v|. Multiples of one decision share a bound on its size."""
        is_even = (stacked.lower == -stacked.upper) & np.isfinite(stacked.upper) & (np.diff(stacked.A.indptr) == 0)
        is_multiple = (is_even & (signs == 0) & (np.bincount(v.rows, minlength=v.count) == 1))[v.rows]
        is_shared = is_multiple & (np.bincount(v.factors, is_multiple)[v.factors] > 1)
        decisions, place = np.unique(v.factors[is_shared], return_inverse=True)
        sizes, own = self.variable("size", len(decisions)), Terms.plain(np.ones(len(decisions)), 0, decisions)
        self.require(sizes - own, sizes + own)
        bounds = sizes.picked(place).scaled(np.abs(v.weights[is_shared])).into(v.rows[is_shared], v.count)
        return v.only(~is_shared) + bounds, signs + np.bincount(v.rows[is_shared], minlength=v.count)

    def _duals(self, stacked: Anchored, v: Terms, is_free: Array) -> tuple[Terms, Array]:
        """y, and a mask of the free steps that only a ball holds. Each of those fixes its dual, which leaves a norm."""
        matrix, count = stacked.A, len(stacked.b)
        columns = np.flatnonzero(is_free & (np.diff(matrix.indptr) == 1))
        columns = columns[stacked.is_radial[matrix.indices[matrix.indptr[columns]]]]
        rows, rates = matrix.indices[matrix.indptr[columns]].astype(int), matrix.data[matrix.indptr[columns]]
        others = np.flatnonzero(np.bincount(rows, minlength=count) == 0)
        y = self.variable("dual", len(others)).into(others, count) + v.picked(columns).scaled(1 / rates).into(
            rows, count
        )
        return y, np.bincount(columns, minlength=v.count) > 0


def into_cones(cones: Cones) -> sp.csr_array:
    """The map under which the dual of each curved cone becomes that cone."""
    count, shares = int(cones.sizes[cones.linear :].sum()), np.array(cones.powers)
    diagonal = np.ones(count)
    diagonal[count - 3 * len(shares) :] = 1 / np.column_stack([shares, 1 - shares, np.ones(len(shares))]).ravel()
    # (u, v, w) is in the dual exponential cone exactly when (u − v, −u, w) is in the exponential cone.
    first = count - 3 * (len(shares) + np.arange(1, cones.exponential + 1))
    diagonal[first + 1] = 0
    swaps = sp.csr_array((np.ones(len(first)), (first, first + 1)), (count, count))
    return sp.csr_array(sp.diags_array(diagonal) - swaps - swaps.T)
