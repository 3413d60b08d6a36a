"""MA on the sets given by a mean and a covariance, for an affine loss."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import DelageYe, Gelbrich, TwoMoments
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import MAO, OURS, Need, Rank, rule
from robustopt.compiler.rules.exposure import coefficient, exposure, squared
from robustopt.compiler.rules.legend import GELBRICH_RADIUS, MEAN, MOMENTS, TOTAL, VARIANCE
from robustopt.compiler.step import Math
from robustopt.distributions import Law
from robustopt.distributions.extremal import delage_ye_bound, deviation_bound, gelbrich_bound, pareto
from robustopt.errors import InfiniteRiskError
from robustopt.evaluation.moments import Projection
from robustopt.measures import Curve, split_moments
from robustopt.measures.curve import Smooth

_EXTENDED = "; its extension to this set is derived in the manual"


def _straight_on(curve: Curve, left: float, right: float, flat: bool = False) -> bool:
    points = np.linspace(left, right, 201)
    values = curve(points)
    line = values[0] + (0 if flat else np.linspace(0, values[-1] - values[0], len(points)))
    return bool(np.abs(values - line).max() <= 1e-11) and not any(
        left <= tail <= right for tail, _ in curve.steps if not flat
    )


def _radius_law(case: Case) -> Law | None:
    """What one unit of reach adds to the robust model's quantiles; None if they are not linear in the reach."""
    shape, order = case.ambiguity.shape, int(case.approach[-1])
    if shape is None:
        return pareto(2, 1 / order)
    law = gelbrich_bound(order, shape)
    if order == 1:
        exact = shape != "gaussian" or _straight_on(case.curve, 0.5 + 1e-9, 1, flat=True)
    else:
        spans = Curve(smooth=[(Smooth(object(), law.tail_integral, law.quantile, tuple(law.breaks)), 1.0)]).bridges
        exact = all(_straight_on(case.curve, left + 1e-6, right - 1e-6) for left, right in spans)
    return law if exact else None


@rule(
    "robust model from two moments",
    f"{MAO}, Proposition 4 and (34)<<MeanCovariance: <<shape: {_EXTENDED}>> // {_EXTENDED}>>",
    TwoMoments,
    "MA2 MA1",
    needs.AFFINE,
    Need(
        "a distortion that, under a shape, weighs only the upper tail (or a radius of 0)",
        lambda case, builder: not case.ambiguity.current_radius or (not case.branch.extras and _radius_law(case)),
        "measure",
    ),
    rank=Rank.SPECIAL,
    over={"tangent planes in the deviation and the reach": "One plane is exact, so nothing has to be refined."},
    math=Math(
        rf"{MEAN} + \kappa@ \| L^\top v \|_2 {VARIANCE[0]} <<radius: + \lambda@ r \|v\|_*>>",
        legend=(
            *MOMENTS,
            TOTAL,
            *GELBRICH_RADIUS,
            VARIANCE[1],
            r"\kappa@: the risk of the standard robust model, that for mean 0 and variance 1, here [[kappa]]",
            r"<<radius: \lambda@: the risk of the second distribution, here [[lambda]]>>",
        ),
    ),
)
def aggregated_moments(case: Case, builder: Builder) -> cp.Expression:
    r"""The set limits the loss only through its <<radius: nominal>> mean $b + v^\top \mu$ and standard deviation
    $\|L^\top v\|_2$<<radius: , and the distance $r \|v\|_*$ by which the ball can move them>>. Each quantile of the
    robust model is that mean, plus the standard deviation times the quantile of a standard robust model<<radius: ,
    plus the distance times the quantile of a second fixed distribution>>. So the decisions only shift and scale
    <<radius: two fixed distributions // one fixed distribution>>, and
    $$[[risk]] = [[value]]$$
    """
    ambiguity, order, found = case.ambiguity, int(case.approach[-1]), exposure(case, builder)
    if isinstance(ambiguity, DelageYe):
        base = delage_ye_bound(order, ambiguity.gamma1, ambiguity.gamma2)
    else:
        base = deviation_bound(order, ambiguity.shape)
    rest, gain, variance = split_moments(case.branch)
    if (gain or variance) and not math.isfinite(base.var()):
        raise InfiniteRiskError("the robust model has an infinite variance")
    kappa = coefficient(rest.of(base) + gain, "the deviation", found.deviation)
    added = _radius_law(case) if ambiguity.current_radius else None
    reach = 0.0 if added is None else coefficient(case.curve.of(added), "the radius", found.reach)
    builder.note(kappa=kappa, **{"lambda": reach})
    risk = case.branch.total * found.mean + kappa * found.deviation + reach * found.reach
    return risk + variance * squared(builder, found.deviation) if variance else risk


@rule(
    "tangent planes in the deviation and the reach",
    OURS,
    Gelbrich,
    "MA2 MA1",
    Need("", lambda case, builder: case.approach == "MA2" or case.ambiguity.shape != "gaussian"),
    needs.AFFINE,
    needs.measure("a coherent measure", lambda b: b.is_convex and b.is_monotone and b.is_homogeneous),
    rank=Rank.SPECIAL,
    math=Math(
        rf"{MEAN} + h@",
        (r"\kappa@_t \| L^\top v \|_2 + \lambda@_t r \|v\|_* \le h@ | t",),
        ("h@: a bound on all the planes",),
        legend=(
            *MOMENTS,
            TOTAL,
            *GELBRICH_RADIUS,
            r"\kappa@_t, \lambda@_t: the two slopes of plane $t$, which are found numerically",
        ),
    ),
)
def planes(case: Case, builder: Builder) -> cp.Expression:
    r"""The risk is the nominal mean of the loss plus a function of two numbers: the loss's standard deviation
    $\|L^\top v\|_2$, and the distance $r \|v\|_*$ by which the ball can move it. That function has no closed form.
    But it is convex, so it is the largest of its tangent planes:
    $$[[risk]] = b + v^\top \mu + \max_t (\kappa_t \|L^\top v\|_2 + \lambda_t r \|v\|_*)$$
    The program holds [[planes:plane]], and the solve adds more until the one at its decision is among them.
    """
    found, builder.approximate = exposure(case, builder), True

    def risk(angle: float) -> float:
        unit = Gelbrich(0.0, math.cos(angle) ** 2, math.sin(angle), case.ambiguity.shape)
        return case.branch.of(Projection(unit, 0.0, np.ones(1)).law(int(case.approach[-1])))

    bounds, step = [], 1e-4
    for angle in np.union1d([0.03, 0.2, 0.7, 1.3], case.knots.clip(2 * step, math.pi / 2 - 2 * step)):
        value = coefficient(risk(angle), "the deviation")
        turn = (risk(angle + step) - risk(angle - step)) / (2 * math.sin(step))
        by_deviation, by_reach = (
            value * math.cos(angle) - turn * math.sin(angle),
            value * math.sin(angle) + turn * math.cos(angle),
        )
        bounds.append(max(by_deviation, 0) * found.deviation + max(by_reach, 0) * found.reach)
    builder.note(planes=len(bounds))
    return case.branch.total * found.mean + cp.max(cp.hstack(bounds))


RULES = (aggregated_moments, planes)
