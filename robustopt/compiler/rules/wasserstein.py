"""Wasserstein balls where the radius adds a norm to the nominal risk."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt._cones import row_norms
from robustopt.ambiguity import Single, Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Refused, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import MAO, NGUYEN, OURS, Need, Rank, rule
from robustopt.compiler.rules import measures
from robustopt.compiler.rules.exposure import Exposure, coefficient, on_disc
from robustopt.compiler.rules.legend import DUAL_NORM, MOMENTS, ON_A_DISC, ORDERS, RADIUS, TOP_WEIGHT, TOTAL, VARIANCE
from robustopt.compiler.step import Math
from robustopt.distributions import Elliptical, Empirical
from robustopt.distributions.extremal import pareto
from robustopt.errors import InfiniteRiskError
from robustopt.losses.algebra import Value, dot, pick, symbolic
from robustopt.measures import split_moments


def _lipschitz(case: Case, builder: Builder) -> Value:
    """The largest dual norm of a slope of the loss."""
    ball = case.ambiguity
    structure = ball._felt(case.structure)
    pieces, order = structure.maxima, ball.dual_norm
    if not pieces:
        return builder.norm("length", structure.slope, order)
    require_affine(pieces.slope, structure.slope)
    if structure.components is None and ball.norm != 1:
        slopes = structure.expanded().slope
        if not symbolic(slopes):
            return np.linalg.norm(slopes, order, axis=1).max()
        bound = builder.variable("lipschitz")
        builder.add(*row_norms(slopes, order, bound * np.ones(slopes.shape[0])))
        return bound
    # Each component's steepest rise and fall can be had on their own, so nothing is expanded.
    width = max(map(len, pieces.groups))
    layers = [pick(pieces.slope, [group[min(k, len(group) - 1)] for group in pieces.groups]) for k in range(width)]
    ones, sides = np.ones(len(pieces)), []
    for sign in (1, -1):
        signed = [sign * layer for layer in layers]
        best = cp.maximum(*signed, signed[0]) if symbolic(*signed) else np.max(signed, axis=0)
        sides.append(dot(ones, best) + sign * structure.slope)
    if not symbolic(*sides):
        return np.linalg.norm(np.maximum(*sides), order)
    steepest = builder.variable("steepest", structure.size)
    builder.add(*(steepest >= side for side in sides))
    return builder.norm("lipschitz", steepest, order)


def reach(case: Case, builder: Builder) -> Value:
    """How far the radius can move the loss, on average."""
    length = builder.shared("lipschitz", (case.loss, case.ambiguity), lambda: _lipschitz(case, builder))
    return builder.radius(case.ambiguity) * length


def _nominal(case: Case, builder: Builder) -> cp.Expression:
    return builder.compile(
        case.but(ambiguity=Single(case.ambiguity.nominal), approach="E" if case.approach == "E" else "WR")
    )


@rule(
    "unbounded robust model",
    f"{MAO}, Theorem 4(b)",
    Wasserstein,
    "MA2",
    Need("", lambda case, builder: case.ambiguity.p == 1 and needs.PIECEWISE.holds(case, builder)),
    rank=Rank.SPECIAL,
    over={"Pareto tail on the nominal law": "At p=1 that tail has no mean."},
    math=Math(
        rows=(r"<<unbounded: <<affine: v \in \mathcal{V} | // v_k \in \mathcal{V} | k>> >>",),
        legend=(
            r"<<unbounded: <<affine: v // v_k>>, \mathcal{V}: the slope of <<no affine: piece $k$ of>> the loss, and "
            "the set of the slopes that do not rise in any unbounded direction of the support>>",
        ),
    ),
)
def first_order_ball(case: Case, builder: Builder) -> cp.Expression:
    """[[bounded above]]"""
    ball, structure = case.ambiguity, case.structure
    reason = "at p=1 a little mass can move arbitrarily far, so the ball has no bound in the increasing convex order"
    if ball.support is None:
        unless = ", unless the loss holds fixed components alone" if ball._is_fixed.any() else ""
        raise InfiniteRiskError(f"{reason}{unless} (use p > 1, a support, or WR)")
    blocks = structure.blocks(ball.is_separable)
    for sign, side in zip((-1, 1), ball._open_sides, strict=True):
        if not (open_ := side[blocks.columns[blocks.block]]).any():
            continue
        if structure.long:
            raise Refused("MA2 at p=1 with concave kinks needs a support that is bounded on all sides")
        rises = sign * blocks.slope[np.nonzero(open_)]
        if not symbolic(rises) and rises.max() > 0:
            raise InfiniteRiskError(f"{reason}, as the loss is unbounded on the support")
        builder.add(*[rises <= 0] * symbolic(rises))
    return level_by_level(case, builder)


def level_by_level(case: Case, builder: Builder) -> cp.Expression:
    """MA2, once the loss is known to be bounded above."""
    for inner in (measures.levels, measures.aggregated_expectile, measures.chords):
        if inner.applies(case, builder):
            return inner.apply(case, builder)
    raise Refused("MA2 with a support needs a coherent measure")


@rule(
    "radius as a norm penalty",
    f"{MAO}, Theorem 5 and (28)",
    Wasserstein,
    "WR",
    needs.AFFINE,
    needs.NO_SUPPORT,
    needs.CONCAVE,
    rank=Rank.SPECIAL,
    over=dict.fromkeys(
        ("bounded moves", "radius times the Lipschitz constant"), "For an affine loss they are its cases p=∞ and p=1."
    ),
    math=Math(
        r"# + <<no mean: \|\phi@\|_[[q]]>> r \|v\|_*",
        legend=(
            MOMENTS[0],
            RADIUS,
            DUAL_NORM,
            r"<<no mean: \|\phi@\|_[[q]]: the $L^[[q]]$ norm of the measure's weights on the quantiles, here "
            r"[[spectrum norm]]<<shortfall: <<no total: <<p=2: . For ES at level $\alpha$ it is $1 / \sqrt{1 - "
            r"\alpha}$>> <<p=1: . For ES at level $\alpha$ it is $1 / (1 - \alpha)$>> >> >> >>",
            f"<<no mean: {ORDERS} >>",
        ),
    ),
)
def affine_worst(case: Case, builder: Builder) -> cp.Expression:
    """[[ball on the line]] [[rise of quantiles]]"""
    factor = coefficient(case.curve.norm(case.ambiguity.q), "the radius")
    builder.note(spectrum_norm=factor)
    return _nominal(case, builder) + factor * reach(case, builder)


def _support_is_idle(case: Case, builder: Builder) -> bool:
    ball, curve = case.ambiguity, case.curve
    if ball.support is None or not (case.loss.is_affine and needs.MIXTURE.holds(case, builder) and curve.is_monotone):
        return False
    slopes, masses = curve.spectrum()
    farthest = 1 / masses[-1] if ball.p == 1 else (slopes[-1] / curve.norm(ball.q)) ** (ball.q - 1)
    return builder.guard(lambda: ball.current_radius * farthest <= ball.room)


@rule(
    "support that never binds",
    OURS,
    Wasserstein,
    "WR",
    needs.REDUCED,
    Need("", _support_is_idle),
    rank=Rank.SPECIAL,
    math=affine_worst.math,
)
def idle_support(case: Case, builder: Builder) -> cp.Expression:
    """The ball has a support, but it is so wide that the worst case without it stays inside it, for every decision.
    So the support can be dropped. [[ball on the line]] [[rise of quantiles]]
    """
    return affine_worst.emit(case, builder)


@rule(
    "Pareto tail on the nominal law",
    f"{MAO}, Theorem 4(b) and (29)",
    Wasserstein,
    "MA2",
    needs.AFFINE,
    needs.NO_SUPPORT,
    needs.DISTORTION,
    rank=Rank.SPECIAL,
    over={"bounded moves": "For a distortion that is its case p=∞."},
    math=Math(
        r"# + \lambda@ r \|v\|_*",
        legend=(
            MOMENTS[0],
            RADIUS,
            DUAL_NORM,
            r"\lambda@: the measure of <<p=inf: a certain loss of 1 // that Pareto distribution>>, here [[lambda]]",
        ),
    ),
)
def affine_aggregated(case: Case, builder: Builder) -> cp.Expression:
    """[[ball on the line]] The quantile of that ball's robust model at a level $u$ is the nominal quantile plus
    <<p=inf: the radius // the radius times $(1 - 1/[[p]]) (1 - u)^{-1/[[p]]}$, which is a Pareto quantile>>. The
    measure is linear in the quantiles, so the two parts add:
    $$[[risk]] = [[value]]$$
    [[nominal]]
    """
    p = case.ambiguity.p
    factor = coefficient(case.curve.of(pareto(p, 1 - 1 / p)), "the radius")
    builder.note(**{"lambda": factor})
    return _nominal(case, builder) + factor * reach(case, builder)


@rule(
    "bounded moves",
    f"{MAO}, Theorem 4(a), in the limit",
    Wasserstein,
    "WR MA2 MA1",
    Need(
        "",
        lambda case, builder: math.isinf(case.ambiguity.p) and case.branch.is_monotone and case.branch.is_homogeneous,
    ),
    needs.AFFINE,
    needs.NO_SUPPORT,
    rank=Rank.SPECIAL,
    math=Math(r"# + <<total: \rho@(1)>> r \|v\|_*", legend=(MOMENTS[0], RADIUS, DUAL_NORM, TOTAL)),
)
def bounded_moves(case: Case, builder: Builder) -> cp.Expression:
    r"""At $p = \infty$ every outcome of $X$ can move by the whole radius, which raises its loss by $r \|v\|_*$ and
    no more. The distribution in which all outcomes do so dominates the others, so it is <<WR: the worst case // the
    robust model>>:
    $$[[risk]] = [[value]]$$
    [[nominal]]
    """
    return _nominal(case, builder) + case.branch.total * reach(case, builder)


@rule(
    "two moments on a Wasserstein ball",
    f"{NGUYEN}, Theorem 12",
    Wasserstein,
    "WR",
    Need(
        "",
        lambda case, builder: (
            case.branch.extras and not (rest := split_moments(case.branch)[0]).extras and rest.curve.is_linear
        ),
    ),
    needs.AFFINE,
    needs.NO_SUPPORT,
    Need(
        "p=2 around samples or an elliptical model",
        lambda c, b: c.ambiguity.p == 2 and isinstance(c.ambiguity.nominal, Empirical | Elliptical),
    ),
    rank=Rank.SPECIAL,
    math=Math(
        r"<<total: \rho@(1) (b + v^\top \mu) // b + v^\top \mu>> + <<variance: \gamma@ + <<total: \rho@(1)^2>> "
        r"y@ / 4 + z@ // \kappa@ \| L^\top v \|_2 + r \sqrt{<<total: \rho@(1)^2 // 1>> + {\kappa@}^2} \, "
        r"\|v\|_*>>",
        (
            r"<<variance: r^2 \|v\|_*^2 \le \gamma@ y@ | >>",
            r"<<variance: \| L^\top v \|_2^2 \le z@ (1 / \eta@ - y@) | >>",
            r"<<variance: 0 \le y@ \le 1 / \eta@, \ \gamma@, z@ \ge 0 | >>",
        ),
        (f"<<variance: {ON_A_DISC} >>",),
        legend=(
            *MOMENTS,
            RADIUS,
            DUAL_NORM,
            TOTAL,
            VARIANCE[1],
            r"<<no variance: \kappa@: the weight of the standard deviation in the measure, here [[kappa]]>>",
        ),
    ),
)
def by_moments(case: Case, builder: Builder) -> cp.Expression:
    r"""The measure depends only on the mean and the standard deviation of the loss, which at the centre are $b +
    v^\top \mu$ and $\|L^\top v\|_2$. [[disc]] <<variance: [[variance on a disc]] // The measure is linear in that
    pair, so its largest value on the disc is $$[[risk]] = [[value]]$$>>
    """
    centre, (constant, slope) = case.ambiguity.nominal, case.loss.affine_parts()
    moments = centre.moments(ddof=0) if isinstance(centre, Empirical) else centre.moments
    deviation = builder.norm("deviation", dot(moments.factor.T, slope))
    found = Exposure(constant + dot(moments.mean, slope), deviation, reach(case, builder))
    return on_disc(case, builder, found, *split_moments(case.branch)[1:])


_LIPSCHITZ = Math(
    r"# + r \max_j |\phi@_j| \operatorname{Lip}(f)",
    legend=(
        RADIUS,
        r"\operatorname{Lip}(f): the Lipschitz constant of the loss, which is the largest norm of its slope in "
        "$X$. That norm is [[dual]]",
    ),
    floor="",
)


@rule(
    "radius times the Lipschitz constant",
    "Mohajerin Esfahani and Kuhn, Data-driven Distributionally Robust Optimization Using the Wasserstein Metric, "
    "Theorem 6.3",
    Wasserstein,
    "WR",
    Need("", lambda case, builder: case.ambiguity.p == 1 and case.ambiguity.support is None),
    needs.CONVEX_PIECEWISE,
    needs.CONCAVE,
    needs.MONOTONE,
    rank=Rank.SPECIAL,
    math=Math(r"# + r <<no mean: \|\phi@\|_\infty>> \operatorname{Lip}(f)", legend=(*_LIPSCHITZ.legend, TOP_WEIGHT)),
)
def lipschitz(case: Case, builder: Builder) -> cp.Expression:
    """[[far move]] [[top weight]]
    $$[[risk]] = [[value]]$$
    [[nominal]]
    """
    factor = coefficient(case.curve.norm(math.inf), "the radius")
    builder.note(largest_weight=factor)
    return _nominal(case, builder) + factor * reach(case, builder)


@rule(
    "expectation with the Lipschitz constant",
    lipschitz.source,
    Wasserstein,
    "E",
    Need(
        "",
        lambda case, builder: (
            case.ambiguity.p == 1 and case.ambiguity.support is None and needs.CONVEX_PIECEWISE.holds(case, builder)
        ),
    ),
    rank=Rank.SPECIAL,
    math=_LIPSCHITZ,
)
def lipschitz_expectation(case: Case, builder: Builder) -> cp.Expression:
    """[[far move]] [[steepest payoff]]"""
    return _nominal(case, builder) + np.abs(case.payoff.slopes).max() * reach(case, builder)


RULES = (
    first_order_ball,
    affine_worst,
    idle_support,
    affine_aggregated,
    bounded_moves,
    by_moments,
    lipschitz,
    lipschitz_expectation,
)
