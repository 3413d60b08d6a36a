"""Entropic value at risk, as the least over a level z and a temperature t of an expectation.

EVaR(L) = min of z + t·(entropy − 1) + E t·exp((L − z)/t), since the best z turns this into the definition.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt._cones import geometric_mean
from robustopt.ambiguity import (
    Ambiguity,
    CentralMoment,
    Marginals,
    Polytope,
    RawMoments,
    Reweighted,
    Single,
    TwoMoments,
    Wasserstein,
)
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Refused, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import OURS, Need, Rank, rule
from robustopt.compiler.rules.exposure import exposure
from robustopt.compiler.rules.legend import MOMENTS, SCENARIO
from robustopt.compiler.rules.measures import centred
from robustopt.compiler.rules.samples import named_losses
from robustopt.compiler.rules.transport import worst_losses
from robustopt.compiler.step import Math
from robustopt.distributions import Discrete, Elliptical, Empirical, StudentT
from robustopt.errors import InfiniteRiskError
from robustopt.evaluation.entropic import NO_METHOD, UNBOUNDED
from robustopt.evaluation.scenarios import samples_of, widest_member
from robustopt.losses import Loss
from robustopt.losses.algebra import Value, dot, pick, selection
from robustopt.measures import Branch, EVaR
from robustopt.measures.entropic import entropic_parts, is_entropic_sum

_SUMS = needs.measure(
    "EVaR, alone or added to a mixture of ES", lambda b: is_entropic_sum(b) and b.curve.is_mixture and b.is_monotone
)
_HAS_EVAR = Need("", lambda case, builder: entropic_parts(case.branch))
_ALONE = needs.measure("one EVaR", lambda b: b.sole(EVaR))
_ENTROPY = r"\eta@: the number $-\log(1 - \alpha)$, at the level $\alpha$ of the EVaR"


class Payoffs(Loss):
    """A payoff that a rule has written for each scenario, in the place of the loss of a largest expectation."""

    def __init__(self, loss: Loss, samples: list[Empirical], values: list[Value]):
        self.__dict__.update(loss.__dict__)
        self._structure, self._values = "it is an exponential of the loss", list(zip(samples, values, strict=True))

    @property
    def is_affine(self) -> bool:
        return False

    def on(self, rows: Array) -> Value:
        return next(values for sample, values in self._values if sample.rows is rows)


@dataclass(frozen=True, eq=False)
class Terms:
    """A branch as cost + the expectation of a payoff, with a payoff for each vector of scenario losses."""

    cost: Value
    payoffs: list[Value]


def _exponentials(builder: Builder, excess: Value, t: cp.Variable, is_possible: Array) -> Value:
    """A bound on t·exp(excess/t), which is 0 in the scenarios that no member of the set can give any probability."""
    rows = np.flatnonzero(is_possible)
    builder.reserve(10.0 * len(rows))
    bound, builder.writes_scenarios = builder.variable("exponential", len(rows)), True
    builder.add(cp.ExpCone(pick(excess, rows), t * np.ones(len(rows)), bound))
    return dot(selection(rows, len(is_possible)).T, bound)


def terms(builder: Builder, branch: Branch, losses: list[Value], possible: list[Array]) -> Terms:
    """For the branch's mixture of ES and its EVaRs."""
    cost: Value = 0.0
    payoffs = [branch.curve.hinges.get(1.0, 0.0) * values for values in losses]
    for tail, weight in branch.curve.hinges.items():
        if tail < 1:
            threshold = builder.variable("threshold")
            cost += weight * threshold
            payoffs = [p + weight / tail * cp.pos(v - threshold) for p, v in zip(payoffs, losses, strict=True)]
    for weight, measure in entropic_parts(branch):
        level, t = builder.variable("level"), builder.variable("temperature", nonneg=True)
        cost += weight * (level + (measure.entropy - 1) * t)
        bounds = [_exponentials(builder, v - level, t, rows) for v, rows in zip(losses, possible, strict=True)]
        payoffs = [payoff + weight * bound for payoff, bound in zip(payoffs, bounds, strict=True)]
    return Terms(cost, payoffs)


def possible_rows(ambiguity: Ambiguity) -> list[Array]:
    """For each of the set's samples, a mask of the scenarios that some member gives a probability."""
    if isinstance(ambiguity, Reweighted):
        return [widest_member(ambiguity) > 0]
    return [sample.weights > 0 for sample in samples_of(ambiguity)]


def _on_one_law(builder: Builder, branch: Branch, losses: Value, weights: Array) -> Value:
    found = terms(builder, branch, [losses], [weights > 0])
    return found.cost + weights @ found.payoffs[0]


def _math(loss: str, value: str, *rows: str, variables: tuple[str, ...] = (), legend: tuple[str, ...] = ()) -> Math:
    """The program of `terms`, for the scenario loss `loss`, whose payoffs H enter through `value`."""
    exponential = rf"t@ \exp(({loss} - y@) / t@)"
    return Math(
        rf"<<sum: \sum_{{n}} \nu@_n (y@_n + (\eta@_n - 1) t@_n) <<hinges: + \sum_{{l}} \omega@_l x@_l>> + {value} // "
        rf"* y@ + (\eta@ - 1) t@ + {value}>>",
        (
            rf"H@_i \ge <<sum: \sum_{{n}} \nu@_n t@_n \exp(({loss} - y@_n) / t@_n) "
            rf"<<hinges: + \sum_{{l}} \omega@_l ({loss} - x@_l)_+ / \tau@_l>> // {exponential}>> | i",
            r"<<sum: t@_n \ge 0 | n // t@ \ge 0 | >>",
            *rows,
        ),
        (
            "<<sum: y@_n, t@_n: the shift and the scale of EVaR $n$ // y@, t@: the shift and the scale>>",
            "<<sum: <<hinges: x@_l: the threshold of part $l$>> >>",
            "H@_i: a bound on the payoff in scenario $i$",
            *variables,
        ),
        legend=(
            _ENTROPY,
            r"<<sum: \nu@_n: the weight of EVaR $n$>>",
            r"<<sum: <<hinges: \omega@_l, \tau@_l: the weight of part $l$ of the rest of the measure, and the "
            "probability of the tail that it averages>> >>",
            *legend,
        ),
    )


@rule(
    "EVaR by exponential cones",
    OURS,
    (Single, Polytope, Reweighted),
    "WR",
    needs.SAMPLES,
    _HAS_EVAR,
    _SUMS,
    math=_math(r"f(a, \xi!_i)", "#", legend=(SCENARIO,)),
)
def on_scenarios(case: Case, builder: Builder) -> cp.Expression:
    """[[EVaR]] [[exchange]] [[remains]] of $H$."""
    case, constant = centred(case, builder)
    samples = samples_of(case.ambiguity)
    losses = [named_losses(case, builder, sample) for sample in samples]
    found = terms(builder, case.branch, losses, possible_rows(case.ambiguity))
    expected = builder.compile(case.expecting([1], np.zeros(1), loss=Payoffs(case.loss, samples, found.payoffs)))
    return case.branch.total * constant + found.cost + expected


@rule(
    "EVaR after bounded moves",
    OURS,
    Wasserstein,
    "WR MA2 MA1",
    Need("", lambda case, builder: math.isinf(case.ambiguity.p)),
    _HAS_EVAR,
    _SUMS,
    needs.SAMPLES,
    needs.PIECEWISE,
    math=_math("u@_i", r"\sum_{i} \pi_i H@_i"),
)
def after_moves(case: Case, builder: Builder) -> cp.Expression:
    """[[own worst point]] The next step finds a bound $u_i$ on that largest loss, and the measure is that of a
    sample with the losses $u_i$. [[EVaR]]
    """
    return _on_one_law(builder, case.branch, worst_losses(case, builder), case.ambiguity.nominal.weights)


@rule(
    "EVaR of a comonotone sum",
    OURS,
    Marginals,
    "WR MA2",
    _HAS_EVAR,
    _SUMS,
    needs.AFFINE,
    Need(
        "samples as marginals",
        lambda c, b: not c.ambiguity.sets and all(isinstance(law, Discrete) for law in c.ambiguity.nominal.laws),
    ),
    math=_math(
        r"b + \xi_i^\top v@_+ - \zeta_i^\top v@_-",
        r"\sum_{i} \pi_i H@_i",
        r"v@_+ - v@_- = v, \ v@_+, v@_- \ge 0 | ",
        variables=("v@_+, v@_-: the positive and the negative part of the slope",),
        legend=(
            MOMENTS[0],
            r"\xi_i, \zeta_i, \pi_i: the quantiles of the components in scenario $i$, counted from below and from "
            "above, and the probability of that scenario",
        ),
    ),
)
def comonotone(case: Case, builder: Builder) -> cp.Expression:
    """The loss is a sum of terms $v_i X_i$ with known distributions. Such a sum is most spread out when its terms
    are comonotone, which means that they rise and fall together. The components with a positive slope then run
    through their quantiles upward, and the others downward. That gives one list of scenarios, on which the measure
    is taken. [[EVaR]]
    """
    laws, (constant, slope) = case.ambiguity.nominal.laws, case.loss.affine_parts()
    require_affine(slope)
    breaks = np.concatenate([[0.0], *(law.breaks for law in laws)])
    edges = np.unique(np.append(breaks, 1 - breaks).round(13))
    middle = (edges[1:] + edges[:-1]) / 2
    builder.reserve(2.0 * len(middle) * len(laws))
    rising = np.column_stack([law.quantile(middle, 1 - middle) for law in laws])
    short, losses = builder.variable("short", len(laws), nonneg=True), builder.variable("loss", len(middle))
    builder.add(slope + short >= 0, losses == rising @ (slope + short) - rising[::-1] @ short)
    return case.branch.total * constant + _on_one_law(builder, case.branch, losses, np.diff(edges))


@rule(
    "EVaR on mixtures of normal laws",
    OURS,
    Polytope,
    "WR",
    _HAS_EVAR,
    _ALONE,
    needs.AFFINE,
    Need("", lambda case, builder: not case.ambiguity.is_discrete),
    Need(
        "samples or normal distributions as models",
        lambda case, builder: all(isinstance(model, Empirical | Elliptical) for model in case.ambiguity.models),
    ),
    math=Math(
        r"* y@ + \eta@ t@",
        (r"t@ \log \mathbb{E}_k[\exp(f(a, X) / t@)] \le y@ | k", r"t@ \ge 0 | "),
        ("y@: a bound on the logarithmic term under every model", "t@: the scale"),
        legend=(_ENTROPY, r"k: a model of the set, with the expectation $\mathbb{E}_k$"),
    ),
)
def normal_mixtures(case: Case, builder: Builder) -> cp.Expression:
    r"""By its definition, EVaR is the least of $t \log \mathbb{E}[\exp(f / t)] + \eta t$ over a scale $t > 0$.
    [[exchange]] The expectation is linear in the weights of the mixture, so it is largest at one of the models:
    $$\sup_P \mathrm{EVaR}_P(f) = \min_{t > 0} \Big( \max_k t \log \mathbb{E}_k[\exp(f / t)] + \eta t \Big)$$
    Under a normal model the loss has a mean $m$ and a standard deviation $s$, and the term under the maximum is $m +
    s^2 / (2 t)$.
    """
    ((weight, measure),) = entropic_parts(case.branch)
    level, t = builder.variable("level"), builder.variable("temperature", nonneg=True)
    for model in case.ambiguity.models:
        if isinstance(model, StudentT):
            raise InfiniteRiskError(f"EVaR needs an exponential moment, and {model} has none")
        if isinstance(model, Empirical):
            excess = named_losses(case, builder, model) - level
            builder.add(model.weights @ _exponentials(builder, excess, t, model.weights > 0) <= t)
            continue
        found, premium = exposure(case.but(ambiguity=Single(model)), builder), builder.variable("premium")
        builder.add(geometric_mean(premium, 2 * t, found.deviation, 0.5), found.mean + premium <= level)
    return weight * (level + measure.entropy * t)


@rule(
    "EVaR without an exponential moment",
    "",
    (TwoMoments, CentralMoment, RawMoments, Wasserstein),
    "WR MA2",
    _HAS_EVAR,
    Need("", lambda case, builder: case.branch.is_convex and case.loss.structure is not None),
    Need("", lambda case, builder: getattr(case.ambiguity, "shape", None) != "gaussian"),
    Need("", lambda case, builder: not isinstance(case.ambiguity, Wasserstein) or math.isfinite(case.ambiguity.p)),
    rank=Rank.REFUSAL,
)
def unbounded(case: Case, builder: Builder) -> cp.Expression:
    """Always refuses."""
    if case.structure.is_convex and getattr(case.ambiguity, "support", None) is None:
        raise InfiniteRiskError(UNBOUNDED)
    raise Refused(NO_METHOD)


RULES = (on_scenarios, after_moves, comonotone, normal_mixtures, unbounded)
