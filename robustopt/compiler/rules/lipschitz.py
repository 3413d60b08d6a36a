"""Wasserstein balls of order 1, for convex losses of linear growth that are not piecewise affine in X."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt._cones import row_norms
from robustopt.ambiguity import Single, Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import Rank, rule
from robustopt.compiler.rules import wasserstein
from robustopt.compiler.rules.exposure import coefficient
from robustopt.compiler.rules.moving import LIPSCHITZ, read
from robustopt.losses import Loss
from robustopt.losses.algebra import Value, dense
from robustopt.losses.asymptote import NormOfMove, asymptote

_SOURCE = f"{wasserstein.lipschitz.source}; the constant is derived in the manual"


def _reach(case: Case, builder: Builder) -> Value:
    """The radius times the Lipschitz constant."""
    ball, reading = case.ambiguity, read(case, builder)
    far = asymptote(reading, ball.norm)
    assert far is not None
    if isinstance(far, Loss):
        return wasserstein.reach(case.but(loss=far), builder)
    slopes = far.slope if isinstance(far, NormOfMove) else reading.directions(far.slope).slopes
    require_affine(slopes)
    pushes, bound = cp.Expression.cast_to_const(dense(ball._pushes(slopes))), builder.variable("lipschitz")
    builder.reserve(pushes.size)
    if not isinstance(far, NormOfMove):
        builder.add(*row_norms(pushes, ball.dual_norm, bound * np.ones(pushes.shape[0])))
    elif ball.norm == 1:
        builder.add(*row_norms(far.weight * pushes.T, far.order, bound * np.ones(pushes.shape[1])))
    else:
        builder.add(far.weight * cp.sigma_max(pushes) <= bound)
    return builder.radius(ball) * bound


def _with_premium(case: Case, builder: Builder, factor: float) -> cp.Expression:
    reach = builder.shared("reach", (case.loss, case.ambiguity), lambda: _reach(case, builder))
    return builder.compile(case.but(ambiguity=Single(read(case, builder).sample))) + factor * reach


@rule(
    "Lipschitz constant from the asymptotes",
    _SOURCE,
    Wasserstein,
    "WR",
    LIPSCHITZ,
    needs.CONCAVE,
    needs.MONOTONE,
    rank=Rank.SPECIAL,
    math=wasserstein.lipschitz.math,
)
def distortion(case: Case, builder: Builder) -> cp.Expression:
    """[[far move]] A convex loss is steepest far away, so its Lipschitz constant can be read from its
    asymptotes<<fixed: , at the scenario whose fixed components make them steepest>>. [[top weight]]
    $$[[risk]] = [[value]]$$
    [[nominal]]
    """
    factor = coefficient(case.curve.norm(math.inf), "the radius")
    builder.note(largest_weight=factor)
    return _with_premium(case, builder, factor)


@rule(
    "expectation with the constant from the asymptotes",
    _SOURCE,
    Wasserstein,
    "E",
    LIPSCHITZ,
    rank=Rank.SPECIAL,
    math=wasserstein.lipschitz_expectation.math,
)
def expectation(case: Case, builder: Builder) -> cp.Expression:
    """[[far move]] A convex loss is steepest far away, so its Lipschitz constant can be read from its asymptotes.
    [[steepest payoff]]
    """
    return _with_premium(case, builder, case.payoff.slopes.max())


RULES = (distortion, expectation)
