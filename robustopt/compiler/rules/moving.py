"""Which losses that are not piecewise affine a Wasserstein ball takes, at each order, and why it refuses the rest."""

from __future__ import annotations

import math
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Refused
from robustopt.compiler.case import Case
from robustopt.compiler.rule import OURS, Need, Rank, rule
from robustopt.distributions import Empirical
from robustopt.errors import InfiniteRiskError
from robustopt.evaluation.curved import KNOWN_LOSSES, NO_BOUND, OUTGROWN
from robustopt.evaluation.priced_moves import Slopes
from robustopt.losses import Loss
from robustopt.losses.algebra import dense
from robustopt.losses.asymptote import asymptote
from robustopt.losses.moving import MovingLoss
from robustopt.measures.entropic import entropic_parts


def _is_curved(loss: Loss) -> bool:
    """Whether a loss has one stage, and is not piecewise affine in all of X. The others have rules of their own."""
    return (loss.structure is None or loss.structure.is_quadratic) and not loss.recourses


def reading_of(case: Case, builder: Builder) -> MovingLoss | None:
    """The reading of a curved loss, on a ball around samples without a support."""
    ball, loss = case.ambiguity, case.loss

    def make() -> MovingLoss | None:
        if not _is_curved(loss) or ball.support is not None or not isinstance(ball.center, Empirical):
            return None
        if loss.parameters:  # Slopes that are proportional at these values may not be at others.
            builder.guard(lambda: [np.asarray(dense(parameter.value)).tobytes() for parameter in loss.parameters])
        return MovingLoss(loss, ball.center, ball._is_fixed)

    return builder.shared("moving", (loss, ball), make)


def read(case: Case, builder: Builder) -> MovingLoss:
    reading = reading_of(case, builder)
    assert reading is not None
    return reading


def needs_reading(
    text: str, fact: str, orders: Callable[[float], bool], test: Callable[[Case, MovingLoss], object]
) -> Need:
    """A ball of one of these orders, and a reading that passes the test."""

    def holds(case: Case, builder: Builder) -> object:
        return orders(case.ambiguity.p) and (reading := reading_of(case, builder)) and test(case, reading)

    return Need(f"{text}, on a ball around samples without a support", holds, "loss", fact)


def needs_matrices(case: Case, reading: MovingLoss) -> bool:
    """Whether the loss has quadratic pieces in the Euclidean norm, and no reading that gives smaller cones."""
    is_quadratic = case.loss.structure is not None and not case.structure.long
    return case.ambiguity.norm == 2 and is_quadratic and reading.pieces is None and reading.square is None


# A rule for curved losses is no near miss for another loss.
CURVED = Need("", lambda case, builder: _is_curved(case.loss))
LIPSCHITZ = needs_reading(
    "p=1 and a convex loss built from affine functions of the components that move by maxima, `logistic`, `huber`, "
    "`log_sum_exp` or one norm",
    "the loss is convex in <<fixed: the components that move // $X$>> and grows at most linearly",
    lambda p: p == 1,
    lambda case, reading: asymptote(reading, case.ambiguity.norm),
)
OWN_PIECES = needs_reading(
    "p > 1 and a maximum of affine functions of the components that move",
    "the loss is a maximum of affine functions of the components that move",
    lambda p: p > 1,
    lambda case, reading: reading.pieces,
)
SQUARE = needs_reading(
    "p=2 and a squared error", "the loss is a squared error", lambda p: p == 2, lambda case, reading: reading.square
)
QUADRATIC = needs_reading(
    "p=2 or p=inf, norm=2 and a quadratic or piecewise quadratic loss",
    needs.THE_LOSS,
    lambda p: p in (2, math.inf),
    needs_matrices,
)


def has_expectation(case: Case, builder: Builder) -> bool:
    """Whether a rule gives the largest expectation for this curved loss. At p=1, MA2 has no robust model."""
    readings = (OWN_PIECES, SQUARE, QUADRATIC) if case.approach == "MA2" else (LIPSCHITZ, OWN_PIECES, SQUARE, QUADRATIC)
    return any(need.holds(case, builder) for need in readings)


def _support_is_idle(case: Case, builder: Builder) -> bool:
    ball = case.ambiguity
    if ball.support is None or not _is_curved(case.loss):
        return False
    is_square = ball.p == 2 and case.loss.structure is not None and case.structure.deviation
    if math.isinf(ball.p):
        farthest = 1.0
    elif is_square and case.approach == "WR" and needs.MIXTURE.holds(case, builder) and case.curve.is_monotone:
        weights = ball.center.weights
        farthest = min(weights[weights > 0].min(), case.curve.spectrum()[1][-1]) ** -0.5
    else:
        return False
    return builder.guard(lambda: ball.current_radius * farthest <= ball.room)


@rule(
    "support out of reach",
    OURS,
    Wasserstein,
    "WR MA2 MA1",
    Need("", _support_is_idle),
    rank=Rank.SPECIAL,
)
def idle_support(case: Case, builder: Builder) -> cp.Expression:
    """The ball has a support, but it is so wide that the worst case without it stays inside it, for every decision.
    <<p=inf: No scenario moves farther than the radius. // The scenario with the largest squared error moves
    farthest, and even the whole budget for transport would not take it to a bound.>> So the support can be dropped.
    """
    return builder.compile(case.but(ambiguity=case.ambiguity._with(support=None)))


def _curves_upward(case: Case, reading: MovingLoss) -> bool:
    """Whether a quadratic loss does so at a decision of ones."""
    loss = case.loss.fixed({variable.id: np.ones(variable.shape) for variable in case.loss.variables})
    slopes = Slopes.of(case.ambiguity, MovingLoss(loss, reading.sample, reading.is_fixed))
    return slopes is not None and slopes.curves_upward


@rule(
    "loss that does not suit the ball",
    "",
    Wasserstein,
    "WR MA2",
    Need("", lambda case, builder: _is_curved(case.loss) and not has_expectation(case, builder)),
    needs.measure("", lambda branch: branch.is_convex and branch.is_monotone and not entropic_parts(branch)),
    rank=Rank.REFUSAL,
)
def unsuited(case: Case, builder: Builder) -> cp.Expression:
    """Always refuses."""
    if LIPSCHITZ.holds(case, builder):
        raise InfiniteRiskError(f"{NO_BOUND}, unless no move changes the loss (use p > 1, or WR)")
    if case.ambiguity.p < 2 and (reading := reading_of(case, builder)) and _curves_upward(case, reading):
        raise InfiniteRiskError(OUTGROWN)
    raise Refused(f"{KNOWN_LOSSES}. Here {case.loss.obstacle}")


RULES = (idle_support, unsuited)
