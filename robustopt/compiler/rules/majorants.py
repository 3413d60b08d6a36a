"""The largest expectation over a moment set: the least expectation of a polynomial above the payoff."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt._cones import geometric_mean
from robustopt.ambiguity import DelageYe, RawMoments, TwoMoments
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import LI, NGUYEN, OURS, rule
from robustopt.compiler.rules.cells import AFFINE_CELLS, HEIGHT, MOMENT_LEGEND, SLOPE, cells_of, heights_of
from robustopt.compiler.rules.legend import DELAGE_YE
from robustopt.compiler.step import Math
from robustopt.losses.algebra import Value, dot, plus, shaped, symbolic, times, value_at


def affine_bound(builder: Builder, constants: Value) -> Value:
    """Convex constants as an affine upper bound, which a matrix inequality can hold."""
    if not symbolic(constants) or constants.is_affine():
        return constants
    bound = builder.variable("constant", constants.shape)
    builder.add(bound >= constants)
    return bound


def bordered(block: Value, edge: Value, corner: Value) -> cp.Expression:
    """The symmetric matrix [[block, edge], [edge', corner]]."""
    edge = shaped(cp.Expression.cast_to_const(edge), block.shape[0], 1)
    return cp.bmat([[block, edge], [edge.T, shaped(cp.Expression.cast_to_const(corner), 1, 1)]])


def size_of_squares(case: Case) -> float:
    """How much the squared terms of the loss vary before they are squared: the less of that at decisions of 0 and 1."""
    assert case.structure.squares is not None
    reach, sizes = case.ambiguity.spread + case.ambiguity.current_radius, []
    for level in (0.0, 1.0):
        point = {variable.id: np.full(variable.shape, level) for variable in case.loss.variables}
        sizes.append(float(np.linalg.norm(value_at(case.structure.squares[1], point) * reach)))
    return min(filter(None, sizes), default=1.0)


def above_squares(case: Case, slack: cp.Expression, rows: Value) -> cp.Constraint:
    """slack ⪰ rows'·rows by a Schur complement, whose blocks are balanced."""
    size = size_of_squares(case)
    return cp.bmat([[slack, size * rows.T], [size * rows, size**2 * np.eye(rows.shape[0])]]) >> 0


def _cost(ambiguity: TwoMoments, builder: Builder, majorant: cp.Expression) -> cp.Expression:
    """The largest expectation of the quadratic form in (z, 1)."""
    if not isinstance(ambiguity, DelageYe):
        return cp.trace(majorant)
    length = builder.norm("mean_shift", majorant[:-1, -1])
    return ambiguity.gamma2 * cp.trace(majorant[:-1, :-1]) + majorant[-1, -1] + 2 * np.sqrt(ambiguity.gamma1) * length


_LEGEND = (
    *MOMENT_LEGEND,
    DELAGE_YE,
    r"<<capped: M_{11}, M_{12}, M_{22}: the blocks of $M$, of which the last is a number>>",
)
_MATRIX = "M@: the matrix of the quadratic that lies above the [[noun]]"
_COST = (
    r"<<DelageYe: \gamma_2 \operatorname{tr} M@_{11} + M@_{22} + 2 \sqrt{\gamma_1} \|M@_{12}\|_2 // "
    r"\operatorname{tr} M@>> <<radius: + \gamma@>>"
)


@rule(
    "quadratic majorant of affine pieces",
    f"{OURS}; it has the value of {NGUYEN}, Corollary 6",
    TwoMoments,
    "E",
    needs.NO_SHAPE,
    needs.PIECEWISE,
    over={"quadratic majorant of quadratic pieces": "The best move has a closed form, so the matrices are smaller."},
    math=Math(
        _COST,
        (
            rf"M@ \succeq \begin{{pmatrix}} 0 & \phi@_j L^\top {SLOPE} / 2 \\ \phi@_j (L^\top {SLOPE})^\top / 2 & "
            rf"{HEIGHT} \end{{pmatrix}} | j, k",
            *AFFINE_CELLS.rows,
        ),
        (_MATRIX, *AFFINE_CELLS.variables),
        legend=(*AFFINE_CELLS.legend, *_LEGEND),
        floor=r"M@ \succeq 0 | ",
    ),
)
def affine_pieces(case: Case, builder: Builder) -> cp.Expression:
    """[[majorant]]
    [[whitened]] Let $M$ be the matrix of $Q$ as a quadratic form in $(z, 1)$. <<radius: The best move against an
    affine piece has a closed form.>> Then $Q$ lies above a piece exactly when one matrix inequality holds.
    [[concave part]]
    """
    ambiguity, cells = case.ambiguity, cells_of(case, builder)
    factor, count = ambiguity.moments.factor, len(cells.factor)
    rank = factor.shape[1]
    builder.reserve(count * (factor.size + rank**2), [rank + 1] * count)
    heights, cost = heights_of(case, builder, cells)
    majorant = builder.variable("M", (rank + 1, rank + 1), symmetric=True)
    edges, corners = builder.variable("edge", (count, rank)), builder.variable("corner", count)
    builder.add(edges == dot(cells.slope, factor) / 2, corners >= heights)
    if rank == 1:
        builder.add(
            geometric_mean(majorant[0, 0] * np.ones(count), majorant[1, 1] - corners, majorant[0, 1] - edges[:, 0], 0.5)
        )
    else:
        builder.add(*(majorant >> bordered(np.zeros((rank, rank)), edges[k], corners[k]) for k in range(count)))
    return cost + _cost(ambiguity, builder, majorant)


@rule(
    "quadratic majorant of quadratic pieces",
    f"{OURS}; it has the value of {NGUYEN}, Theorems 9 and 10 and Corollary 6",
    TwoMoments,
    "E",
    needs.NO_SHAPE,
    needs.STRUCTURED,
    math=Math(
        _COST,
        (
            r"\begin{pmatrix} z \\ 1 \end{pmatrix}^\top M@ \begin{pmatrix} z \\ 1 \end{pmatrix} "
            r"<<radius: + \gamma@ \|\delta\|^2>> \ge \phi@_j f_k(a, \mu + L z <<radius: + r \delta>>) - c@_j "
            r"| j, k, z<<radius: , \delta>>",
            r"<<radius: \gamma@ \ge 0 | >>",
            r"<<capped: M@_{11} \succeq 0 | >>",
        ),
        (_MATRIX, r"<<radius: \gamma@: the price of a move>>"),
        legend=(
            "f_k: piece $k$ of the loss, a quadratic in $X$",
            r"z<<radius: , \delta>>: <<radius: any vectors // any vector>>. A constraint for all values is one matrix "
            r"inequality<<fixed: , and $\delta$ is 0 in the fixed components>>",
            *_LEGEND,
        ),
        floor=r"M@ \succeq 0 | ",
    ),
)
def quadratic_pieces(case: Case, builder: Builder) -> cp.Expression:
    """[[majorant]]
    [[whitened]] Let $M$ be the matrix of $Q$ as a quadratic form in $(z, 1)$. One quadratic lies above another
    everywhere exactly when the matrix of their difference is semidefinite, so each piece of the loss gives one
    matrix inequality.
    """
    ambiguity, cells, squares = case.ambiguity, cells_of(case, builder), case.structure.squares
    factor, mean, size = ambiguity.moments.factor, ambiguity.moments.mean, case.structure.size
    root = ambiguity._pushes(np.eye(size))
    rank, moves = factor.shape[1], root.shape[1] if ambiguity.current_radius else 0
    builder.reserve(len(cells.factor) * (rank + moves) ** 2 * 10, [rank + moves + 1] * np.count_nonzero(cells.factor))
    lift = np.hstack([factor, root[:, :moves]])
    # The radius scales the columns of δ, as a parameter where it is one.
    moved = (np.arange(rank + moves + 1) >= rank) & (np.arange(rank + moves + 1) < rank + moves)

    def stretched(matrix: Value, powers: np.ndarray) -> Value:
        parts = [
            builder.radius(ambiguity, power) * times(1.0 * (powers == power), matrix)
            for power in (1, 2)
            if (powers == power).any()
        ]
        return sum(parts, times(1.0 * (powers == 0), matrix))

    majorant, price = (
        builder.variable("M", (rank + 1, rank + 1), symmetric=True),
        builder.variable("gamma", nonneg=True),
    )
    place = np.eye(rank + moves + 1)[~moved]
    above = place.T @ majorant @ place + price * np.diag(1.0 * moved)
    constants = affine_bound(builder, cells.constant)
    for k, (weight, curvature) in enumerate(zip(cells.factor, cells.curvature, strict=True)):
        if not weight:
            builder.add(majorant >> constants[k] * np.diag(np.eye(rank + 1)[-1]))
            continue
        curvature = np.zeros((size, size)) if curvature is None else weight * curvature
        slope, pull = cells.slope[k], dot(curvature, mean)
        piece = bordered(
            dot(dot(lift.T, curvature), lift),
            dot(lift.T, plus(slope / 2, pull)),
            constants[k] + dot(mean, plus(slope, pull)),
        )
        slack = above - stretched(piece, np.add.outer(1 * moved, 1 * moved))
        if squares is None:
            builder.add(slack >> 0)
            continue
        offsets = dot(shaped(squares[0], squares[0].size, 1), np.eye(len(moved))[-1:])
        rows = plus(dot(squares[1], np.column_stack([lift, mean])), offsets)
        rows = np.sqrt(weight) * stretched(rows, np.tile(1 * moved, (rows.shape[0], 1)))
        builder.add(above_squares(case, slack, rows))
    if isinstance(ambiguity, DelageYe) or ambiguity.at_most:
        builder.add(majorant[:-1, :-1] >> 0)
    return price + _cost(ambiguity, builder, majorant)


@rule(
    "polynomial majorant",
    f"{LI}, Proposition 2",
    RawMoments,
    "E",
    needs.CONVEX_PIECEWISE,
    math=Math(
        r"\sum_{n} m_n \lambda@_n",
        (
            r"\sum_{n} \lambda@_n z^n - y@_{jk} - \phi@_j v_k z = \sum_{s, t} (G@_{jk})_{st} z^{s + t} | j, k, z",
            r"y@_{jk} \ge \phi@_j b_k - c@_j, \ G@_{jk} \succeq 0 | j, k",
        ),
        (
            r"\lambda@_n: coefficient $n$ of the polynomial",
            "y@_{jk}: a bound on the constant of piece $k$",
            "G@_{jk}: the matrix of the sum of squares for that piece",
        ),
        legend=(
            "m_n: moment $n$ of $z$, the standardized $X$",
            "b_k, v_k: the constant and the slope in $z$ of piece $k$ of the loss",
            "s, t: a row and a column of $G$, counted from 0",
        ),
    ),
)
def polynomial(case: Case, builder: Builder) -> cp.Expression:
    r"""The moments fix the expectation of every polynomial up to their degree. If such a polynomial lies above the
    [[noun]] everywhere, its expectation bounds that of the [[noun]], and by duality the best such bound is exact.
    With $z$ for the standardized $X$,
    $$[[risk]] = \min_\lambda \{ \sum_n m_n \lambda_n : \sum_n \lambda_n z^n \ge [[payoff:z]] \text{ for all } z \}$$
    A polynomial in one variable is nowhere negative exactly when it is a sum of squares. So each piece of the
    [[noun]] gives one semidefinite matrix $G$.
    """
    ambiguity, cells = case.ambiguity, cells_of(case, builder)
    moments = ambiguity.standardized
    side = len(moments) // 2 + 1
    builder.reserve(len(cells.factor) * 20 * side**2)
    degrees = np.add.outer(np.arange(side), np.arange(side)).ravel()
    collect = 1.0 * (np.arange(len(moments))[:, None] == degrees)
    coefficients, first, second = builder.variable("lambda", len(moments)), *np.eye(len(moments))[:2]
    heights, slopes = (
        builder.variable("height", len(cells.factor)),
        builder.variable("slope", len(cells.factor)),
    )
    builder.add(
        heights >= plus(cells.constant, cells.slope[:, 0] * ambiguity.mean),
        slopes == cells.slope[:, 0] * ambiguity.deviation,
    )
    for k in range(len(cells.factor)):
        gram = builder.variable("gram", (side, side), PSD=True)
        builder.add(coefficients - heights[k] * first - slopes[k] * second == collect @ cp.vec(gram, order="F"))
    return moments @ coefficients


RULES = (affine_pieces, quadratic_pieces, polynomial)
