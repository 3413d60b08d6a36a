"""Rules for a region as a set, which holds every distribution on its points."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import Region
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.for_all import BEN_TAL
from robustopt.compiler.largest import largest
from robustopt.compiler.rule import OURS, rule
from robustopt.compiler.rules.legend import TOTAL
from robustopt.compiler.step import Math
from robustopt.compiler.support_function import support
from robustopt.evaluation.convex_peaks import reading_of
from robustopt.evaluation.regions import ON_TWO_POINTS, peaks_on_two_points, range_weights
from robustopt.losses.algebra import shaped
from robustopt.losses.loss import Centred
from robustopt.measures import Branch, split_moments

_REGION = r"\mathcal{U}: the region of the set"
_HIGH, _LOW = "h@: an upper bound on the loss over the region", "l@: a lower bound on the loss over the region"
_LARGEST = r"\max_{X \in \mathcal{U}} f(a, X) \le h@ | "
_LEAST = r"\min_{X \in \mathcal{U}} f(a, X) \ge l@ | "


def _extreme(case: Case, builder: Builder, sign: int) -> cp.Expression:
    """The largest value on the region of the loss times `sign`. All measures of one loss share it."""
    loss, region = case.loss, case.ambiguity

    def make() -> cp.Expression:
        builder.guard(lambda: region.conic)
        if isinstance(loss, Centred):
            constant, slope = loss.affine_parts()
            return sign * constant + support(builder, region.conic, shaped(sign * slope, 1, loss.size))[0]
        builder.guard(lambda: [np.asarray(leaf.value).tobytes() for leaf in loss.parameters])
        random = region.random if loss.random is None else loss.random
        return largest(builder, reading_of(sign * shaped(loss.expression, 1), random, region, loss._signs))[0]

    return builder.shared(f"extreme{sign}", (loss, region), make)


@rule(
    "ends of the loss's range",
    f"{OURS}; {BEN_TAL}",
    Region,
    "WR",
    needs.measure(
        f"a monotone measure, or {ON_TWO_POINTS} that is positively homogeneous",
        lambda b: b.is_monotone or (b.is_homogeneous and peaks_on_two_points(b)),
    ),
    math=Math(
        r"<<spread: \kappa@_1 h@ + \kappa@_2 l@ // <<total: \rho@(1)>> h@>>",
        (_LARGEST, f"<<spread: {_LEAST}>>"),
        (_HIGH, f"<<spread: {_LOW} >>"),
        legend=(
            _REGION,
            f"<<no spread: {TOTAL} >>",
            r"<<spread: \kappa@_1: the largest risk of a loss that is 0 or 1, here [[weight of largest loss]]>>",
            r"<<spread: \kappa@_2: the risk of a certain loss of 1, less $\kappa_1$, here [[weight of least loss]]>>",
        ),
    ),
)
def ends(case: Case, builder: Builder) -> cp.Expression:
    """The set holds every distribution on the region, so the loss can have any distribution between its least value
    <<spread: $l$>> and its largest value $h$. <<spread: This measure is worst for a distribution on those two ends
    alone, and is then linear in them: // A larger loss never has a smaller risk, so the worst case is that the
    largest loss is certain:>>
    $$[[risk]] = [[value]]$$
    [[on the region]]
    """
    weights = range_weights(case.branch)
    builder.note(weight_of_largest_loss=weights[0], weight_of_least_loss=-weights[1] + 0.0)
    return sum(weight * _extreme(case, builder, sign) for sign, weight in zip((1, -1), weights, strict=True) if weight)


def _is_mean_variance(branch: Branch) -> bool:
    rest, deviation, variance = split_moments(branch)
    return not (rest.extras or deviation) and rest.curve.is_linear and variance > 0 and branch.total >= 0


@rule(
    "mean-variance on a range",
    OURS,
    Region,
    "WR",
    needs.measure("the mean plus a multiple of the variance", _is_mean_variance),
    math=Math(
        r"m@ h@ + \big( \lambda@ (h@ - l@) - m@ \big)_+^2 / (4 \lambda@)",
        (_LARGEST, _LEAST),
        (_HIGH, _LOW),
        legend=(
            _REGION,
            r"m@, \lambda@: the weights of the mean and of the variance in the measure, here [[total]] and "
            "[[variance]]",
        ),
    ),
)
def mean_variance(case: Case, builder: Builder) -> cp.Expression:
    """The set holds every distribution on the region, and the worst one sits on the least loss $l$ and the largest
    loss $h$. The measure is then a parabola in the probability of $h$, whose top between 0 and 1 is
    $$[[risk]] = [[value]]$$
    [[on the region]]
    """
    mean, (_, _, variance) = case.branch.total, split_moments(case.branch)
    high, excess = _extreme(case, builder, 1), builder.variable("spread", nonneg=True)
    builder.add(high + _extreme(case, builder, -1) - mean / variance <= excess)
    return mean * high + variance / 4 * cp.square(excess)


@rule(
    "largest loss as the robust model",
    OURS,
    Region,
    "MA2 MA1",
    needs.measure("a measure that does not fall when a constant is added to the loss", lambda b: b.total >= 0),
    math=Math(r"<<total: \rho@(1)>> h@", (_LARGEST,), (_HIGH,), legend=(_REGION, TOTAL)),
)
def certain(case: Case, builder: Builder) -> cp.Expression:
    """The set holds every distribution on the region. Among them is the one under which the largest loss $h$ is
    certain. It dominates all the others, so it is the robust model:
    $$[[risk]] = [[value]]$$
    [[on the region]]
    """
    return case.branch.total * _extreme(case, builder, 1)


@rule(
    "largest payoff on a region",
    BEN_TAL,
    Region,
    "E",
    math=Math(
        "u@",
        (r"\max_{X \in \mathcal{U}} \phi@_j f(a, X) - c@_j \le u@ | j",),
        ("u@: a bound on the [[noun]] over the region",),
        legend=(_REGION,),
        floor=r"u@ \ge 0 | ",
    ),
)
def largest_payoff(case: Case, builder: Builder) -> cp.Expression:
    r"""The set holds every distribution on a region, and none of them has a larger expectation than the one that
    sits on the worst point:
    $$[[risk]] = \max_{X \in \mathcal{U}} [[payoff:X]]$$
    [[on the region]]
    """
    slopes = case.payoff.slopes
    tops = [
        np.maximum(sign * slopes, 0) * _extreme(case, builder, sign) for sign in (1, -1) if (sign * slopes > 0).any()
    ]
    return cp.max(sum(tops) - case.payoff.offsets)


RULES = (ends, mean_variance, certain, largest_payoff)
