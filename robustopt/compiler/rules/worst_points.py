"""A loss with recourse on a polyhedral region or a Wasserstein ball: one copy of the second stage a worst point."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Region, Single, Wasserstein
from robustopt.ambiguity.polyhedron import directions_of, distinct, is_polyhedral, moves_of
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, TooLarge, never, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import Need, Rank, rule
from robustopt.compiler.rules import wasserstein
from robustopt.compiler.rules.exposure import coefficient
from robustopt.compiler.rules.legend import MOVED, NORM, PRICE, RADIUS, SAMPLE, TOP_WEIGHT, TOTAL
from robustopt.compiler.rules.samples import named_losses
from robustopt.compiler.step import Math
from robustopt.distributions import Empirical
from robustopt.errors import InfiniteRiskError, UnsupportedError
from robustopt.evaluation.curved import NO_BOUND
from robustopt.evaluation.worst_points import Search
from robustopt.evaluation.worst_points.on_ball import require_a_method
from robustopt.evaluation.worst_points.on_region import polyhedron_of
from robustopt.evaluation.worst_points.summit import FEW_VERTICES, MOST_VERTICES
from robustopt.losses.algebra import Value, dot, pick, plus, symbolic, value_at
from robustopt.losses.dual_pieces import ByDualPieces, as_pieces
from robustopt.losses.two_stage import TwoStage, is_exact_recourse, two_stage

ZENG = "Zeng and Zhao, Solving Two-stage Robust Optimization Problems Using a Column-and-constraint Generation Method"

_RECOURSE = Need("", lambda case, builder: is_exact_recourse(case.loss))
_OPEN = "d_m: direction $m$, a move of length 1 that the support never stops"
_RATE = (
    r"f^\infty(a, d_m): the rate at which the loss rises far along $d_m$, which is the value of the second stage "
    "without its constants"
)


def _function(case: Case, builder: Builder) -> TwoStage:
    def read() -> TwoStage:
        builder.guard(lambda: [value_at(leaf, {}).tobytes() for leaf in case.loss.parameters])
        return two_stage(case.loss)

    return builder.shared("two stages", (case.loss,), read)


def _too_many(what: str) -> TooLarge:
    return TooLarge(
        f"The whole program has a copy of the second stage for each {what}. solve() adds only the copies that it "
        'needs, and explain() shows that program. With ro.recourse(..., rule="affine") one program bounds the risk.'
    )


def _losses_at(case: Case, builder: Builder, points: Array) -> cp.Expression:
    builder.note(copies=len(points))
    return named_losses(case, builder, Empirical(points))


def _rates(function: TwoStage, builder: Builder, directions: Array) -> cp.Expression:
    """For each direction, an expression whose least value is the rate at which the loss rises in the end."""
    builder.note(directions=len(directions))
    total = dot(directions, function.slope)
    for stage in function.stages:
        require_affine(stage.slope)
        program, inputs = stage.program, dot(directions, stage.slope.T)
        builder.reserve(len(directions) * program.whole.A.nnz)
        second = builder.variable("second_rate", (len(directions), len(program.q)))
        rows, zero = plus(second @ program.W.T, dot(inputs, program.T.T)), program.cones.zero
        builder.add(*[rows[:, :zero] == 0] if zero else [], *[rows[:, zero:] <= 0] if zero < len(program.h) else [])
        total = plus(total, stage.weight * plus(second @ program.q, dot(inputs, program.r)))
    return total


@rule(
    "worst vertices of a region",
    ZENG,
    Region,
    "WR MA2 MA1",
    _RECOURSE,
    rank=Rank.SPECIAL,
    math=Math(
        r"<<total: \rho@(1)>> h@",
        (r"f(a, x_k) \le h@ | k",),
        ("h@: a bound on the largest loss",),
        legend=("x_k: vertex $k$ of the region", TOTAL),
    ),
)
def worst_vertices(case: Case, builder: Builder) -> cp.Expression:
    r"""The set holds every distribution on the region, and a larger loss never has a smaller risk. So the <<WR:
    worst case // robust model>> is that the largest loss is certain. $X$ enters the second stage on the right-hand
    side, so the loss is convex in $X$, and is largest at a vertex:
    $$[[risk]] = <<total: \rho(1)>> \max_k f(a, x_k)$$
    <<directions: The region is unbounded, so the program also keeps the loss from rising along its rays.>> <<listed:
    The vertices are too many to list. The program holds those that were the worst for an earlier decision, and the
    solve adds more.>>
    """
    return case.branch.total * builder.shared("largest", (case.loss, case.ambiguity), lambda: _largest(case, builder))


def _largest(case: Case, builder: Builder) -> cp.Expression:
    region, function = case.ambiguity, _function(case, builder)
    builder.guard(lambda: region.conic)
    polyhedron, rays = polyhedron_of(region, function)
    if (listed := polyhedron.generators(MOST_VERTICES if builder.defers is never else FEW_VERTICES)) is not None:
        points = listed[0]
    elif builder.defers is never:
        raise _too_many(f"vertex of the region, and there are more than {MOST_VERTICES:,}")
    else:
        builder.list_points()
        points = np.vstack([region.conic.centre, Search(case.points).points(region.size)[1]])
    if len(rays):
        builder.add(_rates(function, builder, rays) <= 0)
    return cp.max(_losses_at(case, builder, points))


def _rise(case: Case, builder: Builder) -> Value:
    """The radius times the highest rate at which the loss rises along a move that can go on without end."""
    ball, function = case.ambiguity, _function(case, builder)
    require_a_method(ball, function)

    def highest_rate() -> Value:
        # The norm 1 has only two directions for each component.
        most = MOST_VERTICES if builder.defers is never or ball.norm == 1 else FEW_VERTICES
        if is_polyhedral(ball) and (listed := directions_of(ball).generators(most)) is not None:
            directions = listed[0][listed[0].any(axis=1)]
        elif builder.defers is never:
            raise _too_many(f"direction that may be the steepest, and with norm={ball.norm:g} these are too many")
        else:
            builder.list_points()
            directions = Search(case.points).directions(ball.size)
        if not len(directions):
            return 0.0
        # Moves of the size of X keep these copies in the units of the others.
        length = float(np.max(ball.spread / np.where(ball._is_fixed, np.inf, ball._strides))) or 1.0
        rate = builder.variable("rate", nonneg=True)
        builder.add(_rates(function, builder, length * directions) <= rate)
        return rate / length

    return builder.radius(ball) * builder.shared("rate", (case.loss, ball), highest_rate)


@rule(
    "radius times the steepest slope of a recourse",
    wasserstein.lipschitz.source,
    Wasserstein,
    "WR",
    _RECOURSE,
    Need("", lambda case, builder: case.ambiguity.support is None),
    needs.CONCAVE,
    rank=Rank.SPECIAL,
    math=Math(
        r"# + r <<no mean: \|\phi@\|_\infty>> L@",
        (r"f^\infty(a, d_m) \le L@ | m",),
        ("L@: a bound on the Lipschitz constant of the loss",),
        legend=(RADIUS, TOP_WEIGHT, "d_m: direction $m$, a move of length 1", _RATE),
    ),
)
def steepest_slope(case: Case, builder: Builder) -> cp.Expression:
    """$X$ enters the second stage on the right-hand side, so the loss is convex and piecewise affine in $X$. The
    ball has no support that limits $X$. [[far move]] [[top weight]]
    $$[[risk]] = [[value]]$$
    The Lipschitz constant $L$ is the highest rate at which the loss rises far out, along any direction. [[nominal]]
    """
    rise, factor = _rise(case, builder), coefficient(case.curve.norm(np.inf), "the radius")
    builder.note(largest_weight=factor)
    return builder.compile(case.but(ambiguity=Single(case.ambiguity.nominal))) + factor * rise


@rule(
    "worst points of each scenario",
    f"{ZENG}; derived in the manual",
    Wasserstein,
    "E",
    _RECOURSE,
    rank=Rank.SPECIAL,
    math=Math(
        r"r \lambda@ + \sum_{i} \pi_i u@_i",
        (
            r"u@_i \ge \phi@_j f(a, x_{ik}) - c@_j - \lambda@ \|x_{ik} - \xi_i\| | i, j, k",
            r"<<unbounded: \phi@_j f^\infty(a, d_m) \le \lambda@ | j, m>>",
            r"\lambda@ \ge 0 | ",
        ),
        (PRICE, MOVED),
        legend=(
            SAMPLE,
            "x_{ik}: point $k$ of those to which scenario $i$ may move. <<support: <<norm=inf: To reach one, every "
            "component <<fixed: that is not fixed>> moves up or down by one common distance, but stops at the bounds "
            "of the support. That distance is 0, or the distance to one of the bounds // At such a point, each "
            "component either keeps its value in the scenario or is at one of its bounds in the support>> // Here the "
            "only one is the scenario itself>>",
            f"<<unbounded: {_OPEN} >>",
            f"<<unbounded: {_RATE} >>",
            RADIUS,
            NORM,
        ),
        floor=r"u@_i \ge 0 | i",
    ),
)
def worst_moves(case: Case, builder: Builder) -> cp.Expression:
    r"""[[pricing]]
    The loss is convex in $X$, so the best move <<support: ends at one of finitely many points $x_{ik}$ // is to stay
    at $x_{ik} = \xi_i$>><<unbounded: , provided that the loss nowhere rises faster than $\lambda$ far out>>.
    <<support: Where these points are too many to list, the program holds those that were used against an earlier
    decision, and the solve adds more.>>
    """
    ball, sample, (slopes, offsets) = case.ambiguity, case.ambiguity.nominal, (case.payoff.slopes, case.payoff.offsets)
    rise = _rise(case, builder)
    origins, points, losses = builder.shared("moves", (case.loss, ball), lambda: _moves(case, builder))
    builder.reserve(4.0 * len(origins) * len(slopes))
    price, payoff = builder.variable("price", nonneg=True), builder.variable("payoff", len(sample.rows))
    builder.writes_scenarios = True
    # Where the radius is a parameter, the price is that of a whole radius as it is now.
    radius = builder.guard(lambda: ball.current_radius)
    costs = ball._lengths(points - sample.rows[origins]) / radius * price
    for j, slope in enumerate(slopes):
        builder.add(pick(payoff, origins) + costs >= slope * losses - offsets[j] if slope else payoff >= -offsets[j])
    builder.add(slopes.max() * rise <= price)
    return price + sample.weights @ payoff


def _moves(case: Case, builder: Builder) -> tuple[Array, Array, cp.Expression]:
    """Scenarios, the points to which they may move, and the loss there. Scenarios share the copy for a common point."""
    ball, rows = case.ambiguity, case.ambiguity.nominal.rows
    origins, points = np.arange(len(rows)), rows
    if ball.support is not None and builder.defers is never:
        listed = [moves_of(ball, row).generators(MOST_VERTICES) for row in rows[:MOST_VERTICES]]
        vertices = [one[0] for one in listed if one is not None]
        if len(vertices) < len(rows) or sum(map(len, vertices)) > MOST_VERTICES:
            raise _too_many(f"point to which a scenario may move, and there are more than {MOST_VERTICES:,}")
        origins, points = np.repeat(origins, list(map(len, vertices))), np.vstack(vertices)
    elif ball.support is not None:
        builder.list_points()
        movers, moved = Search(case.points).points(ball.size)
        origins, points = np.append(origins, movers), np.vstack([points, moved])
    shared, place = np.unique(points, axis=0, return_inverse=True)
    return origins, points, pick(_losses_at(case, builder, shared), place)


@rule(
    "robust model of a recourse",
    wasserstein.first_order_ball.source,
    Wasserstein,
    "MA2",
    _RECOURSE,
    rank=Rank.SPECIAL,
    math=Math(
        rows=(r"<<unbounded: f^\infty(a, d_m) \le 0 | m>>",),
        legend=(f"<<unbounded: {_OPEN} >>", f"<<unbounded: {_RATE} >>"),
    ),
)
def bounded_above(case: Case, builder: Builder) -> cp.Expression:
    """[[bounded above]]"""
    rise = _rise(case, builder)
    if case.ambiguity.support is None:
        raise InfiniteRiskError(f"{NO_BOUND} (use a support, or WR)")
    builder.add(*[rise <= 0] if isinstance(rise, cp.Expression) else [])
    return wasserstein.level_by_level(case, builder)


def _needs_pieces(case: Case, builder: Builder) -> bool:
    """A round ball has endless worst points. But if no decision tilts the loss, one direction is the steepest."""
    ball = case.ambiguity
    if not is_exact_recourse(case.loss) or is_polyhedral(ball):
        return False
    try:
        require_a_method(ball, function := _function(case, builder))
        if ball.support is not None or builder.defers is never:
            return True
        slopes = [function.slope, *(stage.slope for stage in function.stages)]
        is_tilted = any(symbolic(slope) and slope.variables() for slope in slopes)
        return is_tilted and bool(as_pieces(function, ~ball._is_fixed).expanded())
    except UnsupportedError:  # The rule that takes the case instead gives the reason, if it is refused.
        return False


@rule(
    "pieces of a recourse",
    "Linear programming duality",
    Wasserstein,
    "WR MA2",
    Need("", _needs_pieces),
    rank=Rank.SPECIAL,
    over=dict.fromkeys((steepest_slope.name, bounded_above.name), "On a round ball no list of points is complete."),
)
def pieces(case: Case, builder: Builder) -> cp.Expression:
    """The second stage is a linear program that is feasible for every $X$, so it equals its dual. The dual is
    largest at one of its vertices, and each vertex gives an affine function of $X$. So the loss can be rewritten
    with maxima of [[pieces]] affine pieces in all. The program keeps a copy of the second stage, since that may also
    constrain the first decision.
    """
    ball, rows = case.ambiguity, case.ambiguity.nominal.rows
    inner = case.but(loss=ByDualPieces(case.loss, ~ball._is_fixed))
    builder.note(pieces=inner.structure.maxima.constant.shape[0])
    _losses_at(case, builder, rows[distinct(rows * ball._is_fixed, ball.spread)])
    return builder.compile(inner)


RULES = (pieces, worst_vertices, steepest_slope, worst_moves, bounded_above)
