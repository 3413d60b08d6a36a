"""VaR on a Wasserstein ball around a sample, as a mixed-integer program."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Refused, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.ranges import entry_ranges, piece_ranges
from robustopt.compiler.rule import OURS, Need, Rank, rule
from robustopt.compiler.rules.legend import DUAL_NORM, PIECES, RADIUS, SAMPLE
from robustopt.compiler.rules.quantiles import COUNTING, COUNTING_LEGEND, limit_exceedances, scenario_ranges, threshold
from robustopt.compiler.rules.transport import worst_losses
from robustopt.compiler.rules.wasserstein import reach
from robustopt.compiler.step import Math
from robustopt.losses import Blocks
from robustopt.losses.algebra import Value, plus, repeated, row_of, shaped, symbolic, value_at
from robustopt.losses.one_return import one_return

_COUNT = r"\sum_{i} \pi_i z@_i \le 1 - \alpha@ | ", r"x@ \ge x@_0, \ z@_i \in \{0, 1\} | i"


def largest_reach(case: Case, builder: Builder, slopes: Value) -> float:
    """A bound, over the feasible set, on how far the radius moves a function with one of these rows as its slope."""
    ball = case.ambiguity
    require_affine(slopes)
    lower, upper = entry_ranges(builder.feasible_set, ball._pushes(slopes))
    return ball.current_radius * float(np.linalg.norm(np.maximum(-lower, upper), ball.dual_norm, axis=-1).max())


def _pieces_and_rates(case: Case) -> tuple[Blocks, Array] | None:
    """The loss as one maximum, and the norms of its slopes up to a common factor; None if decisions change those."""
    structure, ball = case.structure, case.ambiguity
    if structure.is_affine:
        return structure.expanded(), np.ones(1)
    if not any(symbolic(slope) and slope.variables() for slope in (structure.slope, structure.maxima.slope)):
        pieces = structure.expanded()
        return pieces, np.linalg.norm(ball._pushes(value_at(pieces.slope, {})), ball.dual_norm, axis=1)
    lines = one_return(structure)
    return None if lines is None else (structure.expanded(lines.pieces), np.abs(lines.multiples))


@rule(
    "VaR by distances to the tail",
    "Chen, Kuhn and Wiesemann, Data-Driven Chance Constrained Programs over Wasserstein Balls; derived in the manual",
    Wasserstein,
    "WR",
    needs.QUANTILE,
    needs.RESHAPED,
    Need("p=1", lambda case, builder: case.ambiguity.p == 1),
    needs.SAMPLES,
    needs.NO_SUPPORT,
    needs.CONVEX_PIECEWISE,
    math=Math(
        "* x@",
        (
            r"b_k + v_k^\top \xi_i + <<no affine: \beta_k>> d@_i \le x@ + M@_i z@_i | i, k",
            r"0 \le d@_i \le D@_i (1 - z@_i) | i",
            r"(1 - \alpha@) t@ - \sum_{i} \pi_i (t@ - d@_i)_+ \ge r \max_k \|v_k\|_* | ",
            *_COUNT,
        ),
        (
            *COUNTING,
            "d@_i: how far the loss of scenario $i$ has to rise to exceed $x$<<no affine: , counted along the "
            "steepest piece>>",
            "t@: the largest $d_i$ of a scenario that is moved",
        ),
        legend=(
            PIECES,
            r"<<no affine: \beta_k: $\|v_k\|_*$ as a share of the largest such norm, which the decisions do not "
            "change>>",
            SAMPLE,
            RADIUS,
            DUAL_NORM,
            *COUNTING_LEGEND,
            "D@_i: a bound on $d_i$ over all feasible decisions",
        ),
    ),
)
def by_distances(case: Case, builder: Builder) -> cp.Expression:
    r"""The ball has order 1. To lift the loss above a value $x$ with probability $1 - \alpha$, the cheapest way is
    to move the scenarios that are nearest to having such a loss. So VaR is at most $x$ exactly when moving that much
    of the nearest probability costs at least the radius. With $d_i$ for how far the loss of scenario $i$ has to
    rise, this reads
    $$\max_t \Big( (1 - \alpha) t - \sum_i \pi_i (t - d_i)_+ \Big) \ge r \max_k \|v_k\|_*$$
    A scenario that already exceeds $x$ has $d_i = 0$. That is not a convex condition, so a binary variable $z_i$
    marks each such scenario.
    """
    assert case.branch.quantile is not None
    (weight, tail, right), ball, sample = case.branch.quantile, case.ambiguity, case.ambiguity.nominal
    if (reading := _pieces_and_rates(case)) is None:
        raise Refused(
            "VaR of a maximum is a mixed-integer program only where the slopes of its pieces in X are constants, or "
            "multiples of one vector (a VaR limit on each piece, with tails that add up to this one, is safe)"
        )
    (pieces, rates), count = reading, len(sample.rows)
    builder.reserve(float(sample.rows.size) * len(rates))
    lower, upper = scenario_ranges(case, builder)
    found = threshold(case, builder, lower, upper)
    constants = plus(pieces.constant, pieces.offset * np.ones(len(rates)))
    # A distance is measured by how far the steepest piece rises along it.
    steepest = int(rates.argmax())
    slope, rates = row_of(pieces.slope, steepest), rates / (rates[steepest] or 1)
    if len(rates) > 1:
        lower = piece_ranges(builder.feasible_set, sample.rows, constants[steepest], slope)[0]
    longest = upper.max() + largest_reach(case, builder, slope) / tail - lower
    distances, cutoff = builder.variable("distance", count, nonneg=True), builder.variable("cutoff")
    moved = pieces.values(sample.rows) + repeated(constants, count) + shaped(distances, count, 1) @ rates[None]
    nearest = cutoff - sample.weights @ cp.pos(cutoff - distances) / tail
    builder.add(
        moved <= repeated(found.ceilings, len(rates)).T,
        distances <= cp.multiply(longest, 1 - found.exceeds),
        nearest >= reach(case, builder) / tail,
    )
    # Where the slopes are 0 the distances prove nothing, and this count decides. Elsewhere any radius adds a little to
    # the marked scenarios, so the count is strict, and the two quantiles are one.
    is_strict = right if ball._is_fixed.any() else not np.ptp(sample.weights)
    limit_exceedances(builder, found.exceeds, sample.weights, tail, is_strict)
    return weight * found.value


@rule(
    "VaR after bounded moves",
    OURS,
    Wasserstein,
    "WR",
    needs.QUANTILE,
    needs.RESHAPED,
    Need("", lambda case, builder: math.isinf(case.ambiguity.p)),
    needs.SAMPLES,
    needs.CONVEX_PIECEWISE,
    math=Math("* x@", (r"u@_i \le x@ + M@_i z@_i | i", *_COUNT), (*COUNTING,), legend=(SAMPLE, *COUNTING_LEGEND)),
)
def after_moves(case: Case, builder: Builder) -> cp.Expression:
    r"""[[own worst point]] The next step finds a bound $u_i$ on that largest loss. [[VaR bound]] A binary variable
    $z_i$ marks each scenario whose $u_i$ may exceed $x$, and the program limits the probability of the marked
    scenarios:
    $$\sum_i \pi_i z_i \le 1 - \alpha$$
    """
    assert case.branch.quantile is not None
    weight, tail, right = case.branch.quantile
    lower, upper = scenario_ranges(case, builder)
    found = threshold(case, builder, lower, upper + largest_reach(case, builder, case.structure.expanded().slope))
    builder.add(worst_losses(case, builder) <= found.ceilings)
    limit_exceedances(builder, found.exceeds, case.ambiguity.nominal.weights, tail, right)
    return weight * found.value


@rule(
    "VaR without a convex program",
    "",
    Wasserstein,
    "WR",
    needs.QUANTILE,
    needs.SAMPLES,
    needs.CONVEX_PIECEWISE,
    rank=Rank.REFUSAL,
    over={"measure that is not convex": "It names the balls on which VaR is optimized."},
)
def not_convex(case: Case, builder: Builder) -> cp.Expression:
    """Always refuses."""
    raise Refused(
        "to optimize the VaR of this loss, the ball must be centred on a sample, and have either p=inf, or p=1 and no "
        "support. You can still evaluate a given decision with .value"
    )


RULES = (by_distances, after_moves, not_convex)
