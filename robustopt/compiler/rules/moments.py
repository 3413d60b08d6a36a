"""Closed forms for an affine loss on an elliptical model, or on a set given by moments or marginals."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import (
    Ambiguity,
    CentralMoment,
    DelageYe,
    Gelbrich,
    Marginals,
    Moments,
    Region,
    Single,
)
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import LI, MAO, NGUYEN, OURS, PESENTI, Need, Rank, rule
from robustopt.compiler.rules.exposure import coefficient, exposure, on_disc, two_sided, worst_coefficient
from robustopt.compiler.rules.legend import (
    DELAGE_YE,
    GELBRICH_RADIUS,
    MEAN,
    MOMENTS,
    ON_A_DISC,
    ONE_FACTOR,
    TOTAL,
    VARIANCE,
)
from robustopt.compiler.step import Math
from robustopt.distributions import Comonotone, Elliptical
from robustopt.distributions.extremal import (
    central_moment_bound,
)
from robustopt.errors import InfiniteRiskError
from robustopt.evaluation.entropic import UNBOUNDED
from robustopt.evaluation.lifted import takes_envelope
from robustopt.losses import Loss, Random
from robustopt.losses.algebra import symbolic
from robustopt.measures import Branch, split_moments
from robustopt.measures.entropic import entropic_parts
from robustopt.measures.steep import worst_ray


def _kappa(branch: Branch, shape: str | None) -> float:
    """The factor on the deviation where the variance is fixed. It is negative for a distortion that is steep enough."""
    if entropic_parts(branch) and shape != "gaussian":
        raise InfiniteRiskError(UNBOUNDED)
    rest, gain, _ = split_moments(branch)
    on_rays = shape in (None, "symmetric") and not rest.extras and worst_ray(rest.curve, bool(shape))
    return gain + (on_rays[0] if on_rays else worst_coefficient(rest, shape))


def _keeps_closed_form(case: Case, builder: Builder) -> bool:
    """A negative multiple of a norm is not convex, but along one direction of X the evaluated rules can take it."""
    if not case.loss.is_affine or split_moments(case.branch)[0].extras:
        return True
    has_one_direction = case.loss.size == 1 if symbolic(case.structure.slope) else case.ambiguity.current_radius
    return not has_one_direction or _kappa(case.branch, case.ambiguity.shape) >= 0


@rule(
    "elliptical model",
    f"{MAO}, Section 6.2",
    Single,
    "WR",
    Need("", lambda case, builder: isinstance(case.ambiguity.nominal, Elliptical)),
    needs.AFFINE,
    rank=Rank.SPECIAL,
    math=Math(
        rf"{MEAN} + \kappa@ \| {{L!}}^\top v \|_2 {VARIANCE[0]}",
        legend=(
            *MOMENTS,
            TOTAL,
            VARIANCE[1],
            r"\kappa@: the risk of the standardized variable<<variance: , leaving the variance aside>>, here [[kappa]]",
        ),
    ),
)
def elliptical(case: Case, builder: Builder) -> cp.Expression:
    r"""Under an elliptical distribution, such as this one, an affine loss is its mean $b + v^\top \mu$ plus its
    standard deviation $\|L^\top v\|_2$ times one standardized variable. That variable does not depend on the
    decisions, so its risk is a constant:
    $$[[risk]] = [[value]]$$
    """
    rest, gain, variance = split_moments(case.branch)
    return on_disc(case, builder, exposure(case, builder), gain + rest.of(case.ambiguity.nominal.standard), variance)


@rule(
    "mean-variance on a Gelbrich ball",
    f"{NGUYEN}, Theorem 12",
    Gelbrich,
    "WR",
    Need("", lambda case, builder: split_moments(case.branch)[2] and case.ambiguity.current_radius),
    needs.AFFINE,
    rank=Rank.SPECIAL,
    over={"worst case from two moments": "The program is the same, and this is its statement for a variance."},
    math=Math(
        rf"{MEAN} + \gamma@ + <<total: \rho@(1)^2>> y@ / 4 + z@",
        (
            r"r^2 \|v\|_*^2 \le \gamma@ y@ | ",
            r"\| L^\top v \|_2^2 \le z@ (1 / \eta@ - y@) | ",
            r"0 \le y@ \le 1 / \eta@, \ \gamma@, z@ \ge 0 | ",
        ),
        (ON_A_DISC,),
        legend=(*MOMENTS, TOTAL, *GELBRICH_RADIUS, VARIANCE[1]),
    ),
)
def mean_variance(case: Case, builder: Builder) -> cp.Expression:
    r"""The measure depends only on the mean and the standard deviation of the loss, which at the centre are $b +
    v^\top \mu$ and $\|L^\top v\|_2$. [[disc]] [[variance on a disc]]
    """
    return two_moments.emit(case, builder)


@rule(
    "worst case from two moments",
    f"{LI}, Theorems 2 and 3; {PESENTI}, Theorem 5; {NGUYEN}, Theorem 5<<shape: , Propositions 7 to 12>>",
    needs.GELBRICH_BALLS,
    "WR",
    needs.AFFINE,
    Need("", _keeps_closed_form),
    rank=Rank.SPECIAL,
    over={"bought options": "An affine loss is its own tangent."},
    math=Math(
        rf"{MEAN} + \kappa@ \| L^\top v \|_2 {VARIANCE[0]} "
        r"<<radius: + r \sqrt{<<total: \rho@(1)^2 // 1>> + {\kappa@}^2} \, \|v\|_*>>",
        legend=(
            *MOMENTS,
            TOTAL,
            *GELBRICH_RADIUS,
            VARIANCE[1],
            r"\kappa@: the worst risk of a loss with mean 0 and variance 1<<variance: , leaving the variance aside>>, "
            "here [[kappa]]<<no shape: <<no total: <<no mean: <<shortfall: [[Cantelli]]>> <<VaR: [[Cantelli]]>> >> >> "
            ">>",
        ),
    ),
)
def two_moments(case: Case, builder: Builder) -> cp.Expression:
    r"""<<radius: At the centre of the ball, the // The>> loss has the mean $b + v^\top \mu$ and the standard
    deviation $\|L^\top v\|_2$. It can have any distribution <<shape: of the given shape>> with these two moments, so
    its worst risk is that of a standardized loss, scaled and shifted. <<radius: [[disc]] The risk is linear in that
    pair, so its largest value on the disc adds one more term.>> This gives
    $$[[risk]] = [[value]]$$
    """
    kappa, variance = _kappa(case.branch, case.ambiguity.shape), split_moments(case.branch)[2]
    return on_disc(case, builder, exposure(case, builder), kappa, variance)


@rule(
    "worst case on a Delage–Ye set",
    OURS,
    DelageYe,
    "WR",
    needs.AFFINE,
    needs.HOMOGENEOUS,
    rank=Rank.SPECIAL,
    math=Math(
        rf"{MEAN} + \kappa@ \| L^\top v \|_2",
        legend=(*MOMENTS, TOTAL, r"\kappa@: the worst risk in these units, here [[kappa]]", DELAGE_YE),
    ),
)
def delage_ye(case: Case, builder: Builder) -> cp.Expression:
    r"""Measure the loss from its nominal mean $b + v^\top \mu$, in units of its nominal standard deviation $\|L^\top
    v\|_2$. The set then allows any distribution whose mean $m$ and standard deviation $s$ obey $m^2 \le \gamma_1$
    and $m^2 + s^2 \le \gamma_2$. These limits do not depend on the decisions, so the worst risk in these units is a
    constant:
    $$[[risk]] = [[value]]$$
    """
    ambiguity, total = case.ambiguity, abs(case.branch.total)
    kappa, found = coefficient(max(_kappa(case.branch, None), 0.0), "the deviation"), exposure(case, builder)
    if total**2 * ambiguity.gamma2 <= ambiguity.gamma1 * (total**2 + kappa**2):
        factor = math.sqrt(ambiguity.gamma2) * math.hypot(total, kappa)
    else:
        factor = total * math.sqrt(ambiguity.gamma1) + kappa * math.sqrt(ambiguity.gamma2 - ambiguity.gamma1)
    builder.note(kappa=factor)
    return case.branch.total * found.mean + factor * found.deviation


@rule(
    "bounded central moment",
    f"{PESENTI}, Theorem 5",
    CentralMoment,
    "WR MA2 MA1",
    needs.AFFINE,
    needs.HOMOGENEOUS,
    Need("a distortion, unless p is 2", lambda case, builder: not case.branch.extras or case.ambiguity.p == 2),
    rank=Rank.SPECIAL,
    math=Math(
        r"<<total: \rho@(1) (b + v \mu) // b + v \mu>> + \kappa@ r |v|",
        legend=(
            ONE_FACTOR,
            TOTAL,
            r"\mu, r: the mean of $X$, and the radius, here [[radius]]",
            r"\kappa@: the risk of $X$ at mean 0 and radius 1, here [[kappa]]",
        ),
    ),
)
def central_moment(case: Case, builder: Builder) -> cp.Expression:
    r"""The loss is its mean $b + v \mu$ plus $v$ times $X - \mu$. The set is the same for $X - \mu$ and its
    negative, and it scales with the radius. So one constant gives the risk of every decision<<WR: <<distortion: ,
    and Hölder's inequality gives that constant>> >>:
    $$[[risk]] = [[value]]$$
    """
    ambiguity, (constant, slope) = case.ambiguity, case.loss.affine_parts()
    if case.approach != "WR":
        kappa = case.branch.of(central_moment_bound(int(case.approach[-1]), ambiguity.p))
    elif case.branch.extras:
        kappa = max(_kappa(case.branch, None), 0.0)
    else:
        q, envelope = ambiguity.p / (ambiguity.p - 1), case.curve.envelope
        kappa = envelope.norm(q, envelope.centre(q))
    size = builder.norm("size", slope)
    kappa = coefficient(kappa, "the radius", size) if ambiguity.current_radius else 0.0
    builder.note(kappa=kappa)
    return case.branch.total * (constant + ambiguity.mean * slope[0]) + kappa * (builder.radius(ambiguity) * size)


@rule(
    "known marginals",
    f"{PESENTI}, Section 7.3, (28)",
    Marginals,
    "WR MA2",
    Need("", lambda case, builder: not case.ambiguity.sets),
    needs.AFFINE,
    Need(
        "a concave distortion (for any other, term.bracket() gives the rearrangement bracket)",
        lambda case, builder: not case.branch.extras and (case.approach == "MA2" or case.curve.is_concave),
    ),
    rank=Rank.SPECIAL,
    math=Math(
        r"<<total: \rho@(1)>> b + \sum_{i} \Big( \rho@(X_i) (v_i)_+ + \rho@(-X_i) (-v_i)_+ \Big)",
        legend=(
            MOMENTS[0],
            TOTAL,
            r"\rho@(X_i), \rho@(-X_i): the risks of component $i$ and of its negative, which are numbers",
        ),
    ),
)
def marginals(case: Case, builder: Builder) -> cp.Expression:
    """The loss is a sum of terms $v_i X_i$ with known distributions. Such a sum is most spread out when its terms
    are comonotone, which means that they rise and fall together. That dependence gives <<WR: the worst case // the
    robust model>>, and under it the risks of the terms add up:
    $$[[risk]] = [[value]]$$
    """
    laws, (constant, slope) = case.ambiguity.nominal.laws, case.loss.affine_parts()
    rising, falling = (np.array([case.curve.of(Comonotone(0.0, [(sign, law)])) for law in laws]) for sign in (1, -1))
    return case.curve.total * constant + two_sided(case, builder, slope, rising, falling)


def _has_worst_case_of_envelope(ambiguity: Ambiguity, case: Case) -> bool:
    """Whether a scalar set lets the adversary give any range of levels one value, at no cost to the riskmetric."""
    if isinstance(ambiguity, needs.GELBRICH_BALLS):
        return ambiguity.shape is None and not worst_ray(case.curve, False)
    if isinstance(ambiguity, Moments):
        return takes_envelope(ambiguity.lifting, case.structure, case.branch)
    return isinstance(ambiguity, CentralMoment | DelageYe | Region)


@rule(
    "sets of marginals",
    f"{PESENTI}, Theorem 4",
    Marginals,
    "WR",
    Need("", lambda case, builder: case.ambiguity.sets),
    needs.AFFINE,
    needs.DISTORTION,
    Need(
        "a concave distortion, or marginals that are all regions, or given by moments and no shape",
        lambda case, builder: (
            case.curve.is_concave or all(_has_worst_case_of_envelope(one, case) for one in case.ambiguity.sets)
        ),
    ),
    rank=Rank.SPECIAL,
    math=Math(r"\sum_{s} \Big( # \Big)", over="s", legend=("s: a component of $X$",)),
)
def marginal_sets(case: Case, builder: Builder) -> cp.Expression:
    r"""The loss is a sum of terms, one for each component of $X$. <<no concave: The worst case can gather each
    term's tail at one value. [[envelope]]>> The risk of a sum is at most the sum of the risks. The two are equal
    when each term has its worst distribution and all rise and fall together, which the set allows. So, with $R_s$
    for the worst risk of term $s$,
    $$[[risk]] = \sum_s R_s$$
    In the steps below, $f$ stands for term $s$ and $X$ for its component. The first term includes the constant of
    the loss.
    """
    constant, slope = case.loss.affine_parts()
    risks = []
    for index, ambiguity in enumerate(case.ambiguity.sets):
        loss = Loss(slope[index] * Random() + (0 if index else constant)).given(builder.feasible_set.signs)
        risks.append(builder.compile(case.but(case.curve.envelope, loss=loss, ambiguity=ambiguity)))
    return cp.sum(risks)


RULES = (elliptical, mean_variance, two_moments, delage_ye, central_moment, marginals, marginal_sets)
