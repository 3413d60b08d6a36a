"""The largest expectation of a convex function of one return on a moment set: project first, then majorize."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt._cones import geometric_mean
from robustopt.ambiguity import DelageYe, TwoMoments
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import NGUYEN, OURS, Need, Rank, rule
from robustopt.compiler.rules.exposure import exposure_of
from robustopt.compiler.rules.legend import DELAGE_YE, GELBRICH_RADIUS, LINES, MOMENTS
from robustopt.compiler.step import Math
from robustopt.losses.algebra import Value, dot, pick, plus, row_of, symbolic, times
from robustopt.losses.one_return import OneReturn, one_return


def lines_of(case: Case, builder: Builder) -> OneReturn | None:
    def read() -> OneReturn | None:
        found = one_return(case.structure)
        if found and case.loss.parameters:
            builder.guard(lambda: (again := one_return(case.structure)) and again.key)
        return found

    return builder.shared("one return", (case.loss,), read) if case.loss.structure else None


def moments_of_return(case: Case, builder: Builder, reading: OneReturn) -> tuple[Value, Value, Value]:
    """The return's mean, and bounds on its deviation and on its reach."""
    found = exposure_of(builder, case.ambiguity, 0.0, row_of(case.structure.maxima.slope, reading.lead))
    if not symbolic(found.mean):
        return found.mean, found.deviation, found.reach
    mean = builder.variable("mean")  # So that each line's row holds one number, not one for each asset.
    builder.add(mean == found.mean)
    return mean, found.deviation, found.reach


@rule(
    "convex function of one return",
    f"{OURS}; it has the value of {NGUYEN}, Corollary 6",
    TwoMoments,
    "E",
    needs.REDUCED,
    needs.NO_SHAPE,
    Need("", lines_of),
    rank=Rank.SPECIAL,
    over={"few affine pieces": "It needs no matrix inequality."},
    math=Math(
        r"<<DelageYe: \gamma_2 x@ + z@ + 2 \sqrt{\gamma_1} |y@| // x@ + z@>> <<radius: + \gamma@>>",
        (
            r"(y@ - \phi@_j \theta_k s@ / 2)^2 \le x@ (z@ - h@_{jk}), \ x@ \ge 0, \ z@ \ge h@_{jk} | j, k",
            r"h@_{jk} = \phi@_j (b_k + \theta_k v^\top \mu) - c@_j <<radius: + (\phi@_j \theta_k)^2 t@>> | j, k",
            r"\| L^\top v \|_2 \le s@ | ",
            r"<<radius: r^2 \|v\|_*^2 \le 4 \gamma@ t@, \ \gamma@, t@ \ge 0 | >>",
        ),
        (
            "x@, y@, z@: the coefficients of the quadratic",
            r"s@: a bound on the nominal standard deviation of $v^\top X$",
            "h@_{jk}: the value of piece $k$ at the mean<<radius: , plus what the best move adds>>",
            r"<<radius: \gamma@, t@: the price of a move, and what the best move adds to $v^\top X$>>",
        ),
        legend=(LINES, MOMENTS[1], *GELBRICH_RADIUS, DELAGE_YE),
        floor=r"{y@}^2 \le x@ z@, \ z@ \ge 0 | ",
    ),
)
def projected(case: Case, builder: Builder) -> cp.Expression:
    r"""The loss depends on $X$ only through the one number $v^\top X$, which can have any distribution with the
    allowed mean and variance. [[majorant]]
    So $Q$ can be a quadratic in one variable, $x \zeta^2 + 2 y \zeta + z$, where $\zeta$ is $v^\top X$ standardized.
    It lies above an affine piece exactly when their difference has a discriminant that is not positive, which is one
    small second-order cone for each piece. [[priced move]]
    """
    reading, structure, ambiguity, slopes = lines_of(case, builder), case.structure, case.ambiguity, case.payoff.slopes
    assert reading is not None
    mean, deviation, reach = builder.shared(
        "return", (case.loss, ambiguity), lambda: moments_of_return(case, builder, reading)
    )
    lines = len(reading.multiples)
    level, line = np.array([(j, k) for j, slope in enumerate(slopes) for k in range(lines if slope else 1)]).T
    count, weights = len(line), slopes[level] * reading.multiples[line]
    builder.reserve(20.0 * count)
    builder.note(pieces=count)

    add = structure.maxima.adding(reading.pieces[line])
    constants = plus(dot(add, structure.maxima.constant), times(np.ones(count), structure.constant))
    heights = plus(times(slopes[level], constants), -pick(case.payoff.offsets, level)) + weights * mean
    price: Value = 0.0
    if ambiguity.current_radius:
        price, gain, top = builder.variable("gamma"), builder.variable("gain"), np.abs(weights).max() or 1.0
        builder.add(geometric_mean(price, gain, top * reach / 2, 0.5))
        heights = heights + (weights / top) ** 2 * gain

    square, linear, constant = (builder.variable(name) for name in ("square", "linear", "constant"))
    room = builder.variable("room", count)
    builder.add(room + heights <= constant)
    builder.add(geometric_mean(square * np.ones(count), room, linear - weights * deviation / 2, 0.5))
    if not isinstance(ambiguity, DelageYe):
        return square + constant + price
    return ambiguity.gamma2 * square + constant + 2 * np.sqrt(ambiguity.gamma1) * builder.norm("mean_shift", linear)


RULES = (projected,)
