"""Nonlinear losses on a Gelbrich ball whose semidefinite programs shrink to second-order cones."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import NGUYEN, OURS, Need, Rank, rule
from robustopt.compiler.rules.exposure import (
    exposure_of,
    on_disc,
    reach_of,
    squared,
    supporting_pieces,
    worst_coefficient,
)
from robustopt.compiler.rules.legend import GELBRICH_RADIUS, KINKED, MOMENTS
from robustopt.compiler.step import Math
from robustopt.distributions import Moments
from robustopt.losses.algebra import Value, dot, symbolic


def root_mean_square(builder: Builder, moments: Moments, constant: Value, slope: Value) -> Value:
    """An upper bound on that of constant + slope'X, under any law with these moments."""
    builder.reserve(moments.factor.size)
    first = np.eye(moments.factor.shape[1] + 1)[0]
    error = dot(np.vstack([moments.mean, moments.factor.T]), slope)
    is_centred = not symbolic(constant) and not constant
    return builder.norm("root_mean_square", error if is_centred else error + constant * first)


@rule(
    "tracking error",
    f"{OURS}; it has the value of {NGUYEN}, Theorem 11",
    needs.GELBRICH_BALLS,
    "WR",
    needs.REDUCED,
    Need(
        "",
        lambda case, builder: needs.MEAN.holds(case, builder) and case.loss.structure and case.structure.deviation,
    ),
    needs.NO_SHAPE,
    rank=Rank.SPECIAL,
    math=Math(
        r"* <<offset: b_0 +>> <<square: \Big(>> \| (b + v^\top \mu, \ L^\top v) \|_2 "
        r"<<radius: + r \|v\|_*>> <<square: \Big)^2>>",
        legend=(
            r"<<offset: b_0,>> b, v: the parts of the loss, which is $<<offset: b_0(a) +>> |b(a) + v(a)^\top "
            "X|<<square: ^2>>$",
            MOMENTS[1],
            *GELBRICH_RADIUS,
        ),
    ),
)
def tracking(case: Case, builder: Builder) -> cp.Expression:
    r"""The loss is the <<square: square // absolute value>> of an affine error<<offset: , plus a constant>>. <<no
    square: The mean absolute error is at most the root mean square error, and a distribution on two points attains
    that bound.>> The root mean square depends on the two moments alone. <<radius: By the triangle inequality, the
    ball can add $r \|v\|_*$ to it and no more.>> So
    $$[[risk]] = [[value]]$$
    """
    assert case.structure.deviation is not None
    (power, constant, slope), ambiguity = case.structure.deviation, case.ambiguity
    size = reach_of(builder, ambiguity, slope) + root_mean_square(builder, ambiguity.moments, constant, slope)
    return case.curve.total * (case.structure.constant + (size if power == 1 else squared(builder, size)))


@rule(
    "bought options",
    f"{OURS}; it has the value of {NGUYEN}, Theorems 7 and 8",
    needs.GELBRICH_BALLS,
    "WR",
    needs.REDUCED,
    Need(
        "",
        lambda case, builder: (
            case.loss.structure
            and case.structure.is_concave_piecewise
            and (case.branch.quantile or case.branch.shortfall)
        ),
    ),
    needs.NO_SHAPE,
    rank=Rank.SPECIAL,
    math=Math(
        r"* y@ + \mu^\top z@ + \kappa@ \| L^\top z@ \|_2 <<radius: + r \sqrt{1 + {\kappa@}^2} \, \|z@\|_*>>",
        (
            r"(y@, z@) = (b, v) - \sum_{k, m} \zeta@_{km} (d_{km}, D_{km}) | ",
            r"\sum_{m} \zeta@_{km} = \theta_k, \ \zeta@_k \ge 0 | k",
        ),
        (
            r"\zeta@_{km}: the weight of piece $m$ of maximum $k$ in the tangent",
            "y@, z@: the constant and the slope of the tangent",
        ),
        legend=(
            KINKED,
            MOMENTS[1],
            *GELBRICH_RADIUS,
            r"\kappa@: the number $\sqrt{\alpha / (1 - \alpha)}$, at the level $\alpha$ = [[level]]",
        ),
    ),
)
def options(case: Case, builder: Builder) -> cp.Expression:
    r"""The loss is concave and piecewise affine in $X$, so it is the least of its tangents $y + z^\top X$. The worst
    case gathers the whole tail at one point, so a single tangent is exact for it. The program chooses that tangent,
    by weights $\zeta$ on the pieces, and takes the closed form for an affine loss:
    $$[[risk]] = \min_{y, z} [[value]]$$
    """
    constant, slope = (part[0] for part in supporting_pieces(case, builder))
    found = exposure_of(builder, case.ambiguity, constant + case.structure.constant, slope + case.structure.slope)
    return on_disc(case, builder, found, worst_coefficient(case.branch, None), 0.0)


RULES = (tracking, options)
