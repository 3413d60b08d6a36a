"""Distortions that are not concave, VaR among them, of an affine loss on a Wasserstein ball."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Refused, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.ranges import entry_ranges
from robustopt.compiler.rule import OURS, PESENTI, Need, Rank, rule
from robustopt.compiler.rules.exposure import coefficient, exposure_of
from robustopt.compiler.rules.legend import DUAL_NORM, MEAN, MOMENTS, RADIUS, TOTAL
from robustopt.compiler.rules.wasserstein import reach
from robustopt.compiler.step import Math
from robustopt.distributions import Discrete, Elliptical, Empirical
from robustopt.distributions.numerics import slack
from robustopt.evaluation.wasserstein import worst_on_the_line
from robustopt.losses.algebra import affine, dense, dot

# Two matrices this near, on the scale of correlations, are one but for the rounding of an inverse.
_PROPORTIONAL = 1e-9
_FIRST_RATIOS = np.geomspace(1e-3, 10, 5)  # Of the reach to the deviation.
_AROUND_KNOT = np.array([0.9, 0.99, 0.999, 1, 1.001, 1.01, 1.1])

_NOT_CONCAVE = Need(
    "",
    lambda case, builder: not (case.branch.extras or case.curve.is_concave) and math.isfinite(case.ambiguity.p),
)


def _least_mass_at_the_bottom(case: Case, builder: Builder) -> float:
    """The probability of the most frequent row, if it has the least loss for every feasible decision; else 0."""
    sample, slope = case.ambiguity.nominal, case.structure.slope
    rows, kinds = np.unique(sample.rows, axis=0, return_inverse=True)
    masses = np.bincount(kinds.ravel(), sample.weights)
    top = int(masses.argmax())
    if masses[top] <= 1 / len(kinds) or not affine(slope):
        return 0.0
    signs = builder.feasible_set.signs(slope)
    builder.feasible_set.was_used = True  # The signs follow any parameters.
    return float(masses[top]) * bool(
        (np.where(signs, signs, np.nan) * (rows - rows[top]) >= 0)[rows != rows[top]].all()
    )


def _is_flat_on_bridges(case: Case, builder: Builder) -> bool:
    """Whether, for every decision, the centre's quantile function is constant wherever g lies below its envelope."""
    ball, curve = case.ambiguity, case.curve
    if not (isinstance(ball.nominal, Empirical) and case.loss.is_affine) or (curve.steps and ball._is_fixed.any()):
        return False  # If nothing that the loss holds can move, a step does not count from its better side.
    rarest = ball.nominal.weights[ball.nominal.weights > 0].min()
    return all(
        end <= rarest + slack(end) or (end == 1 and 1 - start <= max(rarest, _least_mass_at_the_bottom(case, builder)))
        for start, end in curve.bridges
    )


@rule(
    "concave envelope within an atom",
    f"{PESENTI}, Examples 10 and 11",
    Wasserstein,
    "WR",
    _NOT_CONCAVE,
    needs.AFFINE,
    needs.RESHAPED,
    needs.NO_SUPPORT,
    Need("", lambda case, builder: _NOT_CONCAVE.holds(case, builder) and _is_flat_on_bridges(case, builder)),
    rank=Rank.SPECIAL,
)
def envelope(case: Case, builder: Builder) -> cp.Expression:
    """The measure is not concave, but it differs from its concave envelope only at levels that lie within the worst
    or the best outcome of the sample. The worst case moves each such outcome as a whole. [[envelope]]
    """
    return builder.compile(case.but(case.curve.envelope))


def _reach_per_deviation(ball: Wasserstein) -> float | None:
    """The ratio of the slope's dual norm to the loss's deviation, if it is the same for all slopes."""
    root, moments = dense(ball._pushes(np.eye(ball.size))), ball.center.moments
    moves, covariance = root @ root.T, moments.factor @ moments.factor.T
    if ball.norm != 2 or not covariance.any():
        return None
    ratio, sizes = np.trace(moves) / np.trace(covariance), np.sqrt(np.diag(moves))
    is_proportional = (np.abs(moves - ratio * covariance) <= _PROPORTIONAL * np.outer(sizes, sizes)).all()
    return math.sqrt(ratio) if is_proportional else None


def _standard_risks(case: Case, reaches: Array) -> Array:
    """The worst risk around the standardized law of the loss, for each reach."""
    law, p = case.ambiguity.center.standard, case.ambiguity.p
    return np.array([worst_on_the_line(case.curve, law, distance, p) for distance in reaches])


_AROUND_ELLIPTICAL = (
    _NOT_CONCAVE,
    Need("", lambda case, builder: isinstance(case.ambiguity.nominal, Elliptical)),
    needs.AFFINE,
    needs.RESHAPED,
    needs.NO_SUPPORT,
    Need("one VaR, or p=2", lambda case, builder: case.branch.quantile or case.ambiguity.p == 2),
)


@rule(
    "elliptical centre in its own metric",
    OURS,
    Wasserstein,
    "WR",
    *_AROUND_ELLIPTICAL,
    Need(
        "",
        lambda case, builder: isinstance(case.ambiguity.nominal, Elliptical) and _reach_per_deviation(case.ambiguity),
    ),
    rank=Rank.EVALUATED,
    over={"elliptical centre, by chords": "It needs no integers."},
    math=Math(
        rf"{MEAN} + \kappa@ \| L^\top v \|_2",
        legend=(
            *MOMENTS,
            TOTAL,
            r"\kappa@: the worst risk of a loss with nominal mean 0 and standard deviation 1, here [[kappa]]",
        ),
    ),
)
def own_metric(case: Case, builder: Builder) -> cp.Expression:
    r"""The centre is elliptical, so there the loss is its mean $b + v^\top \mu$ plus its standard deviation
    $\|L^\top v\|_2$ times one standard distribution. The ball measures moves by a multiple of the inverse
    covariance, so it lets every loss move by the same number of standard deviations. One numerical evaluation,
    around that standard distribution, therefore gives the risk of every decision:
    $$[[risk]] = [[value]]$$
    """
    ball = case.ambiguity
    distance = builder.guard(lambda: ball.current_radius) * (_reach_per_deviation(ball) or math.nan)
    kappa = coefficient(float(_standard_risks(case, np.array([distance]))[0]), "the deviation")
    builder.note(kappa=kappa)
    found = exposure_of(builder, ball, *case.loss.affine_parts())
    return case.curve.total * found.mean + kappa * found.deviation


@rule(
    "elliptical centre, by chords",
    OURS,
    Wasserstein,
    "WR",
    *_AROUND_ELLIPTICAL,
    rank=Rank.EVALUATED,
    math=Math(
        rf"{MEAN} + \sum_{{j}} (\kappa@_j s@_j + \lambda@_j y@_j)",
        (
            r"\sum_{j} s@_j \ge \| L^\top v \|_2, \ \sum_{j} y@_j \ge r \|v\|_* | ",
            r"0 \le s@_j \le S@ z@_j, \ 0 \le y@_j \le Y@ z@_j, \ z@_j \in \{0, 1\} | j",
            r"\sum_{j} z@_j = 1 | ",
        ),
        (
            "s@_j, y@_j: the standard deviation and the distance if chord $j$ is picked, and otherwise 0",
            "z@_j: 1 if chord $j$ is picked",
        ),
        legend=(
            *MOMENTS,
            TOTAL,
            RADIUS,
            DUAL_NORM,
            r"\kappa@_j, \lambda@_j: the two slopes of chord $j$, which are found numerically",
            "S@, Y@: bounds on the standard deviation and on the distance, over all feasible decisions",
        ),
    ),
)
def by_chords(case: Case, builder: Builder) -> cp.Expression:
    r"""The centre is elliptical, so the worst risk is the mean of the loss plus a function of two numbers: its
    standard deviation $\|L^\top v\|_2$, and the distance $r \|v\|_*$ by which the ball can move it. That function is
    concave, so it lies above the least of its chords:
    $$[[risk]] \ge <<total: \rho(1)>> (b + v^\top \mu) + \min_j (\kappa_j \|L^\top v\|_2 + \lambda_j r \|v\|_*)$$
    A minimum is not convex, so binary variables $z_j$ pick the chord. The program has [[chords:chord]], and the
    solve adds more until the bound meets the risk.
    """
    ball, (constant, slope) = case.ambiguity, case.loss.affine_parts()
    require_affine(slope)
    sizes = np.abs(entry_ranges(builder.feasible_set, slope)).max(axis=0)
    most_deviation = float(np.linalg.norm(sizes @ np.abs(ball.center.moments.factor)))
    most_reach = ball.current_radius * float(
        np.linalg.norm(sizes @ abs(ball._pushes(np.eye(ball.size))), ball.dual_norm)
    )
    builder.approximate = True
    # A knot is the angle whose tangent is the reach over the deviation.
    knots = np.outer(np.tan(case.knots[case.knots < math.pi / 2]), _AROUND_KNOT).ravel()
    ratios = np.unique(np.concatenate([[0.0], _FIRST_RATIOS, knots]))
    ratios = ratios[np.append(True, np.diff(ratios) > 1e-4 * ratios[1:])]
    risks = _standard_risks(case, ratios)
    # The last chord leads to a loss without deviation, whose law is a point.
    on_reach = np.append(
        np.diff(risks) / np.diff(ratios), worst_on_the_line(case.curve, Discrete.point(0), 1.0, ball.p)
    )
    on_deviation = risks - on_reach * ratios
    if on_deviation.min() < 0:
        raise Refused("the risk falls as the deviation of the loss rises, which is not convex (.value still works)")
    builder.note(chords=len(ratios))
    found, chosen = exposure_of(builder, ball, constant, slope), builder.variable("chord", len(ratios), boolean=True)
    deviations, reaches = (builder.variable(name, len(ratios), nonneg=True) for name in ("deviations", "reaches"))
    builder.add(
        cp.sum(chosen) == 1,
        deviations <= most_deviation * chosen,
        reaches <= most_reach * chosen,
        cp.sum(deviations) >= found.deviation,
        cp.sum(reaches) >= reach(case, builder),
    )
    return case.curve.total * found.mean + dot(on_deviation, deviations) + dot(np.maximum(on_reach, 0), reaches)


RULES = (envelope, own_metric, by_chords)
