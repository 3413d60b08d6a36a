"""The largest expectation of a few affine pieces in many factors, with cones no larger than the number of pieces."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import NGUYEN, OURS, Need, Rank, rule
from robustopt.compiler.rules.cells import AFFINE_CELLS, HEIGHT, MOMENT_LEGEND, SLOPE, cells_of, heights_of
from robustopt.compiler.rules.majorants import bordered
from robustopt.compiler.step import Math
from robustopt.losses.algebra import Value, dot

_SOURCE = f"{OURS}; it has the value of {NGUYEN}, Corollary 6"
_ROWS = (rf"y@_{{jk}} \ge {HEIGHT}, \ u@_{{jk}} = \phi@_j L^\top {SLOPE} | j, k", *AFFINE_CELLS.rows)
_VARIABLES = (
    "y@_{jk}: a bound on the value of piece $k$ at the mean",
    "u@_{jk}: its slope in the standardized $X$",
    *AFFINE_CELLS.variables,
)
_LEGEND = (*AFFINE_CELLS.legend, *MOMENT_LEGEND)


def _count(case: Case) -> int:
    """The number of cells, if it is between 2 and the rank of the covariance, and 0 otherwise."""
    pieces = math.prod(map(len, case.structure.maxima.groups))
    count = sum(pieces if slope else 1 for slope in case.payoff.slopes)
    return count if 2 <= count <= case.ambiguity.moments.factor.shape[1] else 0


def _from_first(case: Case, builder: Builder) -> tuple[cp.Expression, Value, Value]:
    """The first cell's share of the value, and the others' heights and whitened slopes less those of the first."""
    cells, factor = cells_of(case, builder), case.ambiguity.moments.factor
    count = len(cells.factor)
    builder.reserve(count * factor.size, [count] * (factor.shape[1] + 1))
    heights, cost = heights_of(case, builder, cells)
    corners, differences = builder.variable("corner", count), np.eye(count)[1:] - np.eye(count)[0]
    builder.add(corners >= heights)
    return cost + corners[0], differences @ corners, dot(dot(differences, cells.slope), factor)


@rule(
    "two affine pieces",
    _SOURCE,
    needs.GELBRICH_BALLS,
    "E",
    needs.NO_SHAPE,
    needs.PIECEWISE,
    Need("", lambda case, builder: needs.PIECEWISE.holds(case, builder) and _count(case) == 2),
    rank=Rank.SPECIAL,
    over={"convex function of one return": "It needs one cone in all."},
    math=Math(
        r"y@_\circ + (\Delta y@ + \| (\Delta y@, \ \Delta u@) \|_2) / 2 <<radius: + \gamma@>>",
        _ROWS,
        _VARIABLES,
        legend=(r"\circ, \Delta: marks for the first of the two pieces, and for the second less the first", *_LEGEND),
    ),
)
def two_pieces(case: Case, builder: Builder) -> cp.Expression:
    r"""The [[noun]] is the larger of two affine pieces, $A$ and $B$. With $D = B - A$,
    $$\max(A, B) = A + (D + |D|) / 2$$
    The mean of $|D|$ is at most its root mean square, which the two moments fix, and a distribution on two points
    attains that bound. [[priced move]] [[concave part]]
    """
    first, rise, slope = _from_first(case, builder)
    return first + (rise[0] + builder.norm("root_mean_square", cp.hstack([rise, slope[0]]))) / 2


@rule(
    "few affine pieces",
    _SOURCE,
    needs.GELBRICH_BALLS,
    "E",
    needs.NO_SHAPE,
    needs.PIECEWISE,
    Need("", lambda case, builder: needs.PIECEWISE.holds(case, builder) and _count(case) > 2),
    rank=Rank.SPECIAL,
    math=Math(
        r"y@_\circ + \sum_{n} \tau@_n <<radius: + \gamma@>>",
        (
            r"\begin{pmatrix} S@ & e@_n / 2 \\ (e@_n)^\top / 2 & \tau@_n \end{pmatrix} \succeq 0 | n",
            r"(e@_0, e@_1, \dots) = (\Delta y@ + \operatorname{diag} S@, \ \Delta u@) | ",
            *_ROWS,
        ),
        (r"S@, \tau@_n, e@_n: the variables of the dual, which fill its matrices", *_VARIABLES),
        legend=(
            r"\circ, \Delta: marks for the first piece, and for the list of the other pieces less the first",
            "n: 0, or a column of $L$",
            *_LEGEND,
        ),
    ),
)
def few_pieces(case: Case, builder: Builder) -> cp.Expression:
    """The [[noun]] is the largest of [[pieces]] affine pieces, and the worst distribution needs only one point for
    each piece. Such points can have the set's moments exactly when a matrix with a row for each piece is
    semidefinite. The dual of that problem has one small matrix inequality for each column of $L$, and one more, in
    place of matrices as large as the covariance. [[priced move]] [[concave part]]
    """
    first, rises, slopes = _from_first(case, builder)
    side, rank = slopes.shape
    prices = builder.variable("S", (side, side), symmetric=True)
    edges, shares = builder.variable("edge", (side, rank + 1)), builder.variable("tau", rank + 1)
    builder.add(edges[:, 0] == (rises + cp.diag(prices)) / 2, edges[:, 1:] == slopes / 2)
    builder.add(*(bordered(prices, edges[:, n], shares[n]) >> 0 for n in range(rank + 1)))
    return first + cp.sum(shares)


RULES = (two_pieces, few_pieces)
