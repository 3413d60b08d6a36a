"""Quadratic losses on a Wasserstein ball around a sample."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt._cones import geometric_mean, row_norms
from robustopt.ambiguity import Gelbrich, Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import NGUYEN, OURS, Rank, rule
from robustopt.compiler.rules.cells import cells_of
from robustopt.compiler.rules.exposure import squared
from robustopt.compiler.rules.legend import DUAL_NORM, MOVED, NORM, PRICE, RADIUS, SAMPLE
from robustopt.compiler.rules.majorants import size_of_squares
from robustopt.compiler.rules.moving import QUADRATIC, SQUARE, needs_matrices, needs_reading, read
from robustopt.compiler.rules.scenario_moves import named
from robustopt.compiler.rules.small_cones import root_mean_square
from robustopt.compiler.step import Math
from robustopt.losses.algebra import Value, dot, pick, plus, repeated, shaped, times


@rule(
    "root mean square plus the reach",
    "Blanchet, Kang and Murthy, Robust Wasserstein Profile Inference and Applications to Machine Learning; "
    "derived in the manual",
    Wasserstein,
    "WR",
    needs_reading(
        "p=2 and the square of an affine function of X",
        "the loss is the square of an error that is affine in $X$",
        lambda p: p == 2,
        lambda case, reading: case.loss.structure and case.structure.deviation,
    ),
    needs.MEAN,
    rank=Rank.SPECIAL,
    math=Math(
        r"* <<offset: b_0 +>> \Big( \| (b + v^\top \mu, \ L^\top v) \|_2 + r \|v\|_* \Big)^2",
        legend=(
            r"<<offset: b_0,>> b, v: the parts of the loss, which is $<<offset: b_0(a) +>> (b(a) + v(a)^\top X)^2$",
            r"\mu, L: the mean of the sample, and a square root of its covariance matrix $L L^\top$, which divides by "
            "the number of scenarios",
            RADIUS,
            DUAL_NORM,
        ),
    ),
)
def least_squares(case: Case, builder: Builder) -> cp.Expression:
    r"""Moving $X$ by $\delta$ changes the error by $v^\top \delta$. So, by the triangle inequality, the ball can add
    at most $r \|v\|_*$ to the root mean square error. It adds exactly that when each scenario moves in proportion to
    its error. Therefore
    $$[[risk]] = [[value]]$$
    """
    assert case.structure.deviation is not None
    (_, constant, slope), ball = case.structure.deviation, case.ambiguity
    reach = builder.radius(ball) * builder.norm("length", ball._pushes(slope), ball.dual_norm)
    size = root_mean_square(builder, ball.center.moments(ddof=0), constant, slope) + reach
    return case.curve.total * (case.structure.constant + squared(builder, size))


@rule(
    "mean of a quadratic from two moments",
    f"{OURS}; it uses the Gelbrich ball of {NGUYEN}",
    Wasserstein,
    "WR",
    needs_reading(
        "p=2, norm=2 and a quadratic loss",
        needs.THE_LOSS,
        lambda p: p == 2,
        lambda case, reading: case.loss.kind == "quadratic" and needs_matrices(case, reading),
    ),
    needs.MEAN,
    rank=Rank.SPECIAL,
)
def by_two_moments(case: Case, builder: Builder) -> cp.Expression:
    """The mean of a quadratic depends only on the mean and the covariance of $X$. The moments that the Wasserstein
    ball can reach are those within a Gelbrich distance $r$ of the sample's own moments. So that Gelbrich ball can
    take its place, and from now on it is the set.
    """
    ball = case.ambiguity
    around = Gelbrich(ball.center.moments(ddof=0), None, 0.0)._with(radius=ball.radius, metric_root=ball.metric_root)
    return builder.compile(case.but(ambiguity=around))


@rule(
    "transport duality for a squared error",
    OURS,
    Wasserstein,
    "E",
    SQUARE,
    math=Math(
        r"[[budget]] \sum_{i} \pi_i u@_i",
        (
            r"\phi@_j e_i^2 \le (u@_i - \phi@_j h_i + c@_j) (1 - \phi@_j m_i^2 s@_n) | i, j",
            r"\|v_n\|_*^2 \le \lambda@ s@_n | n",
        ),
        (
            PRICE,
            MOVED,
            r"s@_n: a bound on $\|v_n\|_*^2 / \lambda$. No factor of a product in the constraints may be negative",
        ),
        legend=(
            r"h_i, e_i, m_i, v_n: the parts of the loss after a move $\delta$ from scenario $i$, which is $h_i(a) + "
            r"(e_i(a) + m_i v_n(a)^\top \delta)^2$. Each scenario has one of the slopes $v_n$",
            SAMPLE,
            RADIUS,
            DUAL_NORM,
        ),
        floor=r"u@_i \ge 0 | i",
    ),
)
def squared_error(case: Case, builder: Builder) -> cp.Expression:
    """[[pricing]]
    The best move is along the slope of the error, and multiplies the squared error by a factor that depends on the
    price. A bound on that product is one small second-order cone for each scenario.
    """
    ball, reading, slopes = case.ambiguity, read(case, builder), case.payoff.slopes
    assert reading.square is not None
    (offset, error), count, top = reading.square, len(reading.sample.rows), slopes.max()
    found, errors, offsets = reading.directions(error.slope), reading.on(error.constant), reading.on(offset)
    require_affine(found.slopes, errors)
    builder.reserve(count * (ball.size + 8.0 * len(slopes)))
    errors = named(builder, "error", shaped(errors, count), slopes)
    lengths, shares = (builder.variable(name, found.slopes.shape[0]) for name in ("length", "share"))
    price = builder.variable("price")
    builder.add(*row_norms(cp.Expression.cast_to_const(ball._pushes(found.slopes)), ball.dual_norm, lengths))
    builder.add(geometric_mean(price * np.ones(shares.size), shares, top**0.5 * builder.radius(ball) * lengths, 0.5))
    used = times(found.multiples[:, 0] ** 2, pick(shares, found.index))
    payoff, builder.writes_scenarios = builder.variable("payoff", count), True
    for j, slope in enumerate(slopes):
        room = payoff + case.payoff.offsets[j]
        if slope:
            raised = builder.variable("raised", count)
            builder.add(geometric_mean(raised, 1 - slope / top * used, errors, 0.5))
            room = room - slope * plus(raised, shaped(offsets, count))
        builder.add(room >= 0)
    return price + reading.sample.weights @ payoff


def _add_bordered(builder: Builder, block: Value, prices: Value, moves: int, edges: Value, corners: Value) -> None:
    """For each i: [[block + prices[i] on the first `moves` of the diagonal, edges[i]], [edges[i]', corners[i]]] ⪰ 0."""
    count, side = edges.shape[0], edges.shape[1] + 1
    rows, columns = np.triu_indices(side)
    places = np.zeros((side, side), dtype=int)  # Of each entry in a row that holds the upper triangle.
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    upper = builder.variable("entry", (count, len(rows)))
    inner = np.flatnonzero(columns < side - 1)
    shared = pick(shaped(block, (side - 1) ** 2), rows[inner] * (side - 1) + columns[inner])
    priced = 1.0 * ((rows == columns) & (rows < moves))[None, inner]
    builder.add(upper[:, inner] == repeated(shared, count) + shaped(prices, count, 1) @ priced)
    builder.add(upper[:, places[-1, :-1]] == edges, upper[:, -1] == corners)
    builder.add(*(cp.reshape(upper[row, places.ravel()], (side, side), order="F") >> 0 for row in range(count)))


@rule(
    "transport duality for quadratic pieces",
    OURS,
    Wasserstein,
    "E",
    QUADRATIC,
    math=Math(
        r"[[budget]] \sum_{i} \pi_i u@_i",
        (
            r"u@_i + <<p=inf: \lambda@_{ijk} (\|\delta\|^2 - r^2) // \lambda@ \|\delta\|^2>> \ge \phi@_j f_k(a, \xi_i "
            r"+ \delta) - c@_j | i, j, k, \delta",
            r"<<p=inf: \lambda@_{ijk} \ge 0 | i, j, k // \lambda@ \ge 0 | >>",
        ),
        (r"<<p=inf: \lambda@_{ijk}: the price of moving scenario $i$ along piece $k$>>", PRICE, MOVED),
        legend=(
            "f_k: piece $k$ of the loss, a quadratic in $X$",
            r"\delta: any move. A constraint for all moves is one matrix inequality<<fixed: , and $\delta$ is 0 in the "
            "fixed components>>",
            SAMPLE,
            RADIUS,
            NORM,
        ),
        floor=r"u@_i \ge 0 | i",
    ),
)
def quadratic_pieces(case: Case, builder: Builder) -> cp.Expression:
    r"""[[pricing]]
    <<p=inf: By the S-lemma, the limit on each move can be replaced by a price $\lambda$ of its own.>> For each piece
    of the loss, the bound $u_i$ then says that a quadratic in the move $\delta$ is nowhere negative, which is one
    matrix inequality.
    """
    ball, sample, cells = case.ambiguity, read(case, builder).sample, cells_of(case, builder)
    rows, squares, root = sample.rows, case.structure.squares, ball._pushes(np.eye(ball.size))
    count, moves = len(rows), root.shape[1]
    side, matrices = moves + 1 + (squares[0].size if squares else 0), count * np.count_nonzero(cells.factor)
    builder.reserve(matrices * side**2, [side] * matrices)
    payoff, builder.writes_scenarios = builder.variable("payoff", count), True
    price = 0.0 if math.isinf(ball.p) else builder.variable("price", nonneg=True)
    radius = builder.radius(ball)
    for k, (weight, curvature) in enumerate(zip(cells.factor, cells.curvature, strict=True)):
        if not weight:
            builder.add(payoff >= cells.constant[k])
            continue
        curvature = np.zeros((ball.size, ball.size)) if curvature is None else weight * curvature
        pulls = plus(dot(rows, curvature), repeated(cells.slope[k] / 2, count))
        heights = dot(times(rows, pulls), np.ones(ball.size)) + dot(rows, cells.slope[k] / 2) + cells.constant[k]
        block, edges = -builder.radius(ball, 2) * dot(dot(root.T, curvature), root), -radius * dot(pulls, root)
        if squares:  # They enter by a Schur complement, which keeps the matrix affine in the decisions.
            size = size_of_squares(case)
            pushes = size * weight**0.5 * radius * dot(squares[1], root)
            errors = size * weight**0.5 * plus(dot(rows, squares[1].T), repeated(squares[0], count))
            block = cp.bmat([[block, pushes.T], [pushes, size**2 * np.eye(squares[0].size)]])
            edges = cp.hstack([edges, errors])
        corners = builder.variable("corner", count)
        prices = builder.variable("price", count, nonneg=True) if math.isinf(ball.p) else price * np.ones(count)
        builder.add(payoff >= corners + heights + (prices if math.isinf(ball.p) else 0))
        _add_bordered(builder, block, prices, moves, edges, corners)
    return price + sample.weights @ payoff


RULES = (least_squares, by_two_moments, squared_error, quadratic_pieces)
