"""VaR on moment sets, by the least polynomial above the indicator of the tail."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import DelageYe, RawMoments, TwoMoments
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Refused
from robustopt.compiler.case import Case
from robustopt.compiler.rule import OURS, Need, Rank, rule
from robustopt.compiler.rules.exposure import two_sided
from robustopt.compiler.rules.legend import GELBRICH_RADIUS, LEVEL, LINES, MOMENTS, ONE_FACTOR, TOTAL
from robustopt.compiler.rules.one_return import lines_of, moments_of_return
from robustopt.compiler.step import Math
from robustopt.evaluation.polynomial import first_order_bound
from robustopt.losses.algebra import dot

_ONE_VAR = needs.measure("one VaR", lambda branch: branch.quantile)


@rule(
    "Chebyshev interval",
    OURS,
    TwoMoments,
    "WR MA1",
    _ONE_VAR,
    needs.NO_SHAPE,
    Need(
        "a convex piecewise affine function of one return",
        lines_of,
        "loss",
        r"the loss is a convex function of the one number $v^\top X$",
    ),
    rank=Rank.SPECIAL,
    math=Math(
        "* t@",
        (
            r"b_k + \theta_k z@ + |\theta_k| \, e@ / \sqrt{1 - \alpha@} \le t@ | k",
            r"<<DelageYe: \| (|v^\top \mu - z@| + \sqrt{\gamma_1} s@, \ \sqrt{\gamma_2 - \gamma_1} s@) \|_2 // "
            r"\| (v^\top \mu - z@, \ s@) \|_2 <<radius: + r \|v\|_*>> >> \le e@ | ",
            r"\| L^\top v \|_2 \le s@ | ",
        ),
        (
            "t@: a bound on the VaR",
            "z@: the centre of the interval",
            r"e@: a bound on the root mean square of $v^\top X - z$",
            r"s@: a bound on the nominal standard deviation of $v^\top X$",
        ),
        legend=(
            LINES,
            LEVEL,
            MOMENTS[1],
            *GELBRICH_RADIUS,
            r"<<DelageYe: \gamma_1, \gamma_2: the set's bounds on the mean and on the second moment, where $\gamma_1$ "
            r"is lowered to $\gamma_2$ if it is larger>>",
        ),
    ),
)
def interval(case: Case, builder: Builder) -> cp.Expression:
    r"""The loss stays below a threshold $t$ exactly while $v^\top X$ stays in an interval. For an interval with
    centre $z$ and half-width $h$, Chebyshev's inequality bounds the probability of leaving it:
    $$P(|v^\top X - z| > h) \le \mathbb{E}_P[(v^\top X - z)^2] / h^2$$
    For the best choice of centre, some distribution in the set attains the bound. So with $e$ for the largest root
    mean square of $v^\top X - z$, VaR is at most $t$ exactly when every piece of the loss is at most $t$ on an
    interval of half-width $e / \sqrt{1 - \alpha}$.
    """
    lines, structure, ambiguity = lines_of(case, builder), case.structure, case.ambiguity
    assert lines is not None and case.branch.quantile is not None
    (weight, tail, _), (mean, deviation, reach) = case.branch.quantile, moments_of_return(case, builder, lines)
    centre = builder.variable("centre")
    legs = [mean - centre, deviation]
    if isinstance(ambiguity, DelageYe):
        shift = min(ambiguity.gamma1, ambiguity.gamma2)
        distance = builder.norm("distance", cp.hstack([mean - centre]))
        legs = [distance + math.sqrt(shift) * deviation, math.sqrt(ambiguity.gamma2 - shift) * deviation]
    half_width = (builder.norm("root_mean_square", cp.hstack(legs)) + reach) / math.sqrt(tail)
    constants = dot(structure.maxima.adding(lines.pieces), structure.maxima.constant)
    builder.note(pieces=len(lines.multiples))
    threshold = builder.variable("threshold")
    builder.add(lines.multiples * centre + np.abs(lines.multiples) * half_width + constants <= threshold)
    return weight * (threshold + structure.constant)


@rule(
    "Markov and Stieltjes's bound",
    f"The inequality of Chebyshev, Markov and Stieltjes. {OURS}",
    RawMoments,
    "WR MA1",
    _ONE_VAR,
    needs.AFFINE,
    rank=Rank.SPECIAL,
    math=Math(
        r"<<total: \rho@(1)>> b + \kappa@_1 (v)_+ + \kappa@_2 (-v)_+",
        legend=(
            ONE_FACTOR,
            TOTAL,
            r"\kappa@_1, \kappa@_2: the worst risks of $X$ and of $-X$, here [[kappa 1]] and [[kappa 2]]",
        ),
    ),
)
def polynomial(case: Case, builder: Builder) -> cp.Expression:
    """The moments fix the expectation of every polynomial up to their degree. So a polynomial that lies above the
    indicator of a tail bounds the probability of that tail, and the best such bound is attained. This gives the
    worst VaR of $X$ and of $-X$ as two numbers. The loss is a constant plus a multiple of one of the two, so
    $$[[risk]] = [[value]]$$
    """
    constant, slope = case.loss.affine_parts()
    rising, falling = (case.curve.of(first_order_bound(case.ambiguity, 0.0, sign)) for sign in (1.0, -1.0))
    builder.note(kappa_1=rising, kappa_2=falling)
    return case.curve.total * constant + two_sided(case, builder, slope, np.array([rising]), np.array([falling]))


@rule(
    "VaR of several returns",
    "",
    TwoMoments,
    "WR MA1",
    needs.QUANTILE,
    needs.NO_SHAPE,
    needs.CONVEX_PIECEWISE,
    rank=Rank.REFUSAL,
    over={"measure that is not convex": "It knows when VaR is convex on these sets."},
)
def not_convex(case: Case, builder: Builder) -> cp.Expression:
    """Always refuses."""
    raise Refused(
        "the worst VaR of a maximum is convex in the decisions where its pieces are fixed multiples of one return, as "
        "in |w'X − b|, and not in general (.value still works, and ES at the same level bounds it from above)"
    )


RULES = (interval, polynomial, not_convex)
