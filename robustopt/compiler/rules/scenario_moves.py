"""Wasserstein balls of order p > 1, for losses whose slopes in the components that move depend on the fixed ones."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Single, Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import OURS, Rank, rule
from robustopt.compiler.rules import transport
from robustopt.compiler.rules.legend import DUAL_NORM, MOVED, ORDERS, PRICE, RADIUS, SAMPLE, gain_row
from robustopt.compiler.rules.moving import CURVED, OWN_PIECES, needs_reading, read
from robustopt.compiler.rules.wasserstein_var import largest_reach
from robustopt.compiler.step import Math
from robustopt.losses.algebra import Value, pick, plus, shaped, symbolic, times
from robustopt.losses.score import score_of


@rule(
    "each score at its worst",
    OURS,
    Wasserstein,
    "WR MA2 MA1",
    CURVED,
    needs_reading(
        "p=inf and a convex function of one score",
        "the loss is a convex function of one score, which is affine in the components that move",
        math.isinf,
        lambda case, reading: score_of(reading),
    ),
    needs.MONOTONE,
    rank=Rank.SPECIAL,
    math=Math(
        rows=(r"r \|v\|_* \le \tau@ | ",),
        variables=(
            r"\tau@: a bound on the shift of the score. Each $f$ above is the larger of the two losses with the score "
            r"shifted by $\tau$ and by $-\tau$",
        ),
        legend=("v: the slope of the score in $X$", RADIUS, DUAL_NORM),
    ),
)
def worst_score(case: Case, builder: Builder) -> cp.Expression:
    r"""[[own worst point]] A move changes the score by at most $\tau = r \|v\|_*$ in either direction, and a convex
    function is largest at an end of that interval. From now on, $f$ stands for the larger of the two losses with the
    score shifted by $\tau$ and by $-\tau$, and the scenarios stay where they are.
    """
    ball, score = case.ambiguity, score_of(read(case, builder))
    assert score is not None
    # VaR takes its big-M from the range of the moved loss, so there the reach needs a bound.
    bounds = [0, largest_reach(case, builder, score.slope)] if case.branch.quantile else None
    reach, push = builder.variable("reach", nonneg=True, bounds=bounds), ball._pushes(score.slope)
    builder.add(reach >= builder.radius(ball) * builder.norm("length", push, ball.dual_norm))
    loss, sample = score.at_worst(reach)
    return builder.compile(case.but(loss=loss, ambiguity=Single(sample), approach="WR"))


def named(builder: Builder, name: str, values: Value, slopes: Array) -> Value:
    """An upper bound on some values that is cheap to use at each level of a payoff; equal to affine values."""
    if np.count_nonzero(slopes) == 1 or not symbolic(values):
        return values
    bound = builder.variable(name, values.shape)
    builder.add(bound == values if values.is_affine() else bound >= values)
    return bound


@rule(
    "transport duality with labels",
    f"{transport.transport.source.partition('<<')[0]}, with each scenario's own pieces",
    Wasserstein,
    "E",
    OWN_PIECES,
    math=Math(
        r"[[budget]] \sum_{i} \pi_i u@_i",
        (
            r"u@_i \ge \phi@_j h_{ik} - c@_j + |\phi@_j|[[to q]] m_{ik}[[to q]] s@_{n} | i, j, k",
            gain_row(r"\|v_n\|_*", "s@_n") + " | n",
            r"<<no p=inf: \lambda@ \ge 0 | >>",
        ),
        (PRICE, MOVED, "s@_n: what the best move adds along the slope $v_n$"),
        legend=(
            r"h_{ik}, m_{ik}, v_n: the parts of piece $k$ of the loss after a move $\delta$ from scenario $i$, which "
            r"is $h_{ik}(a)$ plus or minus $m_{ik} v_n(a)^\top \delta$. Each piece has one of the slopes $v_n$",
            SAMPLE,
            RADIUS,
            DUAL_NORM,
            ORDERS,
        ),
        floor=r"u@_i \ge 0 | i",
    ),
)
def own_pieces(case: Case, builder: Builder) -> cp.Expression:
    """[[pricing]]
    The fixed components of a scenario are numbers, so in the components that move, each scenario has affine pieces
    of its own. [[best move]] Slopes that are multiples of each other share that bound, so the program needs it for
    only [[slopes:slope]].
    """
    ball, reading, slopes = case.ambiguity, read(case, builder), case.payoff.slopes
    assert reading.pieces is not None
    found, top = reading.directions(reading.pieces.slope), slopes.max()
    require_affine(found.slopes)
    builder.note(slopes=found.slopes.shape[0])
    builder.reserve(found.index.size * (ball.size + 4.0 * len(slopes)))
    price = 0.0 if math.isinf(ball.p) else builder.variable("price", nonneg=True)
    gains = transport.gains(case, builder, top * found.slopes, np.arange(ball.size)[None], price)
    gains = times(np.abs(found.multiples.ravel()) ** ball.q, pick(gains, found.index))
    heights = shaped(reading.on(reading.pieces.constant), found.index.size)
    heights = named(builder, "value", heights, slopes)
    payoff, builder.writes_scenarios = builder.variable("payoff", len(found.index)), True
    for_each_piece = pick(payoff, np.indices(found.index.shape)[0])
    for j, slope in enumerate(slopes):
        if slope:
            builder.add(
                for_each_piece >= plus(slope * heights, (slope / top) ** ball.q * gains) - case.payoff.offsets[j]
            )
        else:
            builder.add(payoff >= -case.payoff.offsets[j])
    return price / ball.p + reading.sample.weights @ payoff


RULES = (worst_score, own_pieces)
