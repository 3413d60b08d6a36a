"""`HigherOrder` on a Wasserstein ball. It is finite where its order d is at most the ball's order p."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt._cones import geometric_mean
from robustopt.ambiguity import Single, Wasserstein
from robustopt.ambiguity.base import conjugate
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import OURS, Need, Rank, rule
from robustopt.compiler.rules.legend import DUAL_NORM, MOMENTS, ORDERS, PIECES, PRICE, RADIUS, SAMPLE, WEIGHT_AND_ORDER
from robustopt.compiler.rules.sample_measures import weighted_norm
from robustopt.compiler.rules.transport import gains, worst_losses
from robustopt.compiler.rules.wasserstein import reach
from robustopt.compiler.step import Math
from robustopt.errors import InfiniteRiskError
from robustopt.evaluation.higher_order import TOO_HIGH
from robustopt.losses.algebra import pick, plus, shaped
from robustopt.measures import HigherOrder


def _measure(case: Case) -> tuple[float, HigherOrder]:
    found = case.branch.sole(HigherOrder)
    assert found is not None
    return found


def _order(case: Case) -> float:
    """The measure's order; NaN, which fails every comparison, for another measure."""
    return _measure(case)[1].p if case.branch.sole(HigherOrder) else math.nan


@rule(
    "higher-order measure of the ball's order",
    OURS,
    Wasserstein,
    "WR",
    Need("", lambda case, builder: _order(case) == case.ambiguity.p),
    needs.AFFINE,
    needs.NO_SUPPORT,
    rank=Rank.SPECIAL,
    math=Math(
        r"# + \eta@ r \|v\|_*",
        legend=(MOMENTS[0], RADIUS, DUAL_NORM, r"\eta@: the factor on the norm in the measure"),
    ),
)
def same_order(case: Case, builder: Builder) -> cp.Expression:
    """[[ball on the line]] The measure takes a norm of the loss's excess over a threshold, and that norm has the
    same order as the ball. By Minkowski's inequality a move adds at most its own size to the norm, and stretching
    the excess adds exactly that:
    $$[[risk]] = [[value]]$$
    [[nominal]]
    """
    weight, measure = _measure(case)
    nominal = builder.compile(case.but(ambiguity=Single(case.ambiguity.nominal)))
    return nominal + weight * measure.c * reach(case, builder)


@rule(
    "higher-order measure by transport duality",
    OURS,
    Wasserstein,
    "WR",
    Need("", lambda case, builder: _order(case) <= case.ambiguity.p < math.inf),
    needs.SAMPLES,
    needs.NO_SUPPORT,
    needs.CONVEX_PIECEWISE,
    math=Math(
        r"* t@ + \eta@ \Big( s@ / e@ + \lambda@ / [[p]] + \sum_{i} \pi_i u@_i / d@ \Big)",
        (
            r"(b_k + v_k^\top \xi_i - t@ <<lift: + y@_{ik}>>)_+ \le (u@_i)^{1/d@} (s@ - e@ <<lift: \gamma@_{ik} // "
            "g@_k / [[q]]>>)^{1/e@} | i, k",
            r"<<lift: g@_k / [[q]] \le (y@_{ik} / \theta@)^{\theta@} (\gamma@_{ik} / (1 - \theta@))^{1 - \theta@} | i, "
            "k>>",
            r"r \|v_k\|_* \le (g@_k)^{1/[[q]]} {\lambda@}^{1/[[p]]} | k",
        ),
        (
            "t@, s@: the threshold and the scale",
            PRICE,
            "u@_i: the share of scenario $i$ in the expectation, after its worst move",
            "g@_k: a bound on what the best move adds to piece $k$",
            r"<<lift: y@_{ik}, \gamma@_{ik}: the parts of that gain that count as a higher loss and as a smaller "
            "scale>>",
        ),
        legend=(
            PIECES,
            SAMPLE,
            RADIUS,
            DUAL_NORM,
            WEIGHT_AND_ORDER,
            "e@: the number with $1/d + 1/e = 1$",
            ORDERS,
            r"<<lift: \theta@: the number $(e - [[q]]) / (e - 1)$>>",
        ),
    ),
)
def by_duality(case: Case, builder: Builder) -> cp.Expression:
    r"""The measure is a threshold $t$ plus a norm of the excess $Y = (f - t)_+$. That norm is a minimum of an
    expectation, over a scale $s$:
    $$\mathbb{E}[Y^d]^{1/d} = \min_{s > 0} \Big( s / e + \mathbb{E}[Y^d] / (d \, s^{d - 1}) \Big)$$
    [[exchange]] Lagrangian duality then replaces the ball's budget for transport by a price $\lambda$, and each
    scenario moves on its own. Its best move along a piece of the loss has a closed form, which the program writes
    with power cones.
    """
    (weight, measure), ball, pieces = _measure(case), case.ambiguity, case.structure.expanded()
    require_affine(pieces.slope)
    sample, power = ball.nominal, conjugate(measure.p)
    likely = np.flatnonzero(sample.weights)
    row, piece = np.indices((len(likely), len(pieces.block))).reshape(2, -1)
    builder.reserve(len(row) * (ball.size + 20.0))
    threshold, size, price = (builder.variable(name) for name in ("threshold", "size", "price"))
    payoff, excess = builder.variable("payoff", len(likely)), builder.variable("excess", len(row), nonneg=True)
    losses = plus(shaped(pieces.values(sample.rows[likely]), len(row)), pick(pieces.constant, piece))
    shrink = pick(gains(case, builder, pieces.slope, pieces.columns[pieces.block], price), piece)
    if share := (power - ball.q) / (power - 1):
        gain, lift, shrink = shrink, builder.variable("lift", len(row)), builder.variable("shrink", len(row))
        builder.add(geometric_mean(lift / share, shrink / (1 - share), gain, share))
        losses = losses + lift
    builder.add(excess >= losses - threshold)
    builder.add(geometric_mean(pick(payoff, row), size - power * shrink, excess, 1 / measure.p))
    norm = size / power + price / ball.p + sample.weights[likely] @ payoff / measure.p
    return weight * (pieces.offset + threshold + measure.c * norm)


@rule(
    "higher-order measure after bounded moves",
    OURS,
    Wasserstein,
    "WR",
    Need("", lambda case, builder: case.branch.sole(HigherOrder) and math.isinf(case.ambiguity.p)),
    needs.SAMPLES,
    needs.PIECEWISE,
    math=Math(
        r"* t@ + \eta@ \Big( \sum_{i} \pi_i (u@_i - t@)_+^{d@} \Big)^{1/d@}",
        variables=("t@: the threshold",),
        legend=(WEIGHT_AND_ORDER, SAMPLE),
    ),
)
def after_moves(case: Case, builder: Builder) -> cp.Expression:
    r"""[[own worst point]] The next step finds a bound $u_i$ on that largest loss. The measure is then that of a
    sample with the losses $u_i$:
    $$[[risk]] = \min_t [[value]]$$
    """
    (weight, measure), weights = _measure(case), case.ambiguity.nominal.weights
    threshold, excess = builder.variable("threshold"), builder.variable("excess", len(weights), nonneg=True)
    builder.add(excess >= worst_losses(case, builder) - threshold)
    return weight * (threshold + measure.c * weighted_norm(builder, excess, weights, measure.p))


@rule(
    "higher-order measure above the ball's order",
    "",
    Wasserstein,
    "WR",
    Need("", lambda case, builder: _order(case) > case.ambiguity.p),
    needs.NO_SUPPORT,
    needs.CONVEX_PIECEWISE,
    rank=Rank.REFUSAL,
)
def too_high(case: Case, builder: Builder) -> cp.Expression:
    """Always refuses."""
    raise InfiniteRiskError(TOO_HIGH)


RULES = (same_order, by_duality, after_moves, too_high)
