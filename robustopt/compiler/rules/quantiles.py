"""VaR on scenarios, as a mixed-integer program."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Box, Reweighted, Single, TotalVariation
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Refused
from robustopt.compiler.case import Case
from robustopt.compiler.ranges import loss_ranges
from robustopt.compiler.rule import OURS, Need, rule
from robustopt.compiler.rules.entropic import Payoffs
from robustopt.compiler.rules.legend import LEVEL, RADIUS, SAMPLE, SCENARIO
from robustopt.compiler.rules.samples import scenario_losses
from robustopt.compiler.step import Math
from robustopt.distributions import Discrete
from robustopt.distributions.numerics import slack

_ROUNDING = 1e-4  # Of the margin on the bounds. The programs that found them are this accurate.
COUNTING = ("x@: a bound on the VaR", "z@_i: 1 if scenario $i$ may exceed $x$")
COUNTING_LEGEND = (
    LEVEL,
    "x@_0, M@_i: a lower bound on the VaR, and the most by which the loss in scenario $i$ can exceed it, over all "
    "feasible decisions",
)


def scenario_ranges(case: Case, builder: Builder) -> Array:
    """The least and largest loss in each scenario over the feasible set."""
    sample = case.ambiguity.nominal
    losses = scenario_losses(case, builder, sample)
    return builder.shared(
        "ranges", (losses,), lambda: loss_ranges(builder.feasible_set, case.loss, sample.rows, losses)
    )


@dataclass(frozen=True, eq=False)
class Threshold:
    """A variable for the VaR and, for each scenario, a binary that lets it exceed that and the ceiling on its loss."""

    value: cp.Variable
    exceeds: cp.Variable
    ceilings: cp.Expression


def threshold(case: Case, builder: Builder, lower: Array, upper: Array) -> Threshold:
    """The variables, for scenario losses between `lower` and `upper`."""
    assert case.branch.quantile is not None
    tail, margin = case.branch.quantile[1], 1e-6 * (upper.max() - lower.min())
    least = float(Discrete(lower, case.ambiguity.nominal.weights).quantile(np.array(tail), np.array(1 - tail)))
    # A bound of 0, as for a shortfall, stays 0: the scaling would take the margin for the size of the VaR.
    least = 0.0 if abs(least) <= _ROUNDING * margin else least - margin
    big = np.maximum(upper + margin - least, 0)
    value, exceeds = builder.variable("value_at_risk"), builder.variable("exceeds", len(big), boolean=True)
    builder.add(value >= least)
    return Threshold(value, exceeds, value + cp.multiply(big, exceeds))


def _over_scenarios(case: Case, builder: Builder) -> Threshold:
    found = threshold(case, builder, *scenario_ranges(case, builder))
    builder.add(scenario_losses(case, builder, case.ambiguity.nominal) <= found.ceilings)
    return found


def _limit(builder: Builder, mass: cp.Expression, count: int, tail: float, is_strict: bool) -> None:
    if is_strict:
        raise Refused("the right quantile is a strict inequality, exact on equally likely scenarios only")
    builder.add(count * mass <= count * (tail + slack(tail)))


def limit_exceedances(builder: Builder, exceeds: cp.Variable, weights: Array, tail: float, is_strict: bool) -> None:
    """The marked scenarios have at most the probability `tail`, or less than that."""
    count = len(weights)
    if np.ptp(weights):
        _limit(builder, weights @ exceeds, count, tail, is_strict)
    elif is_strict:
        builder.add(cp.sum(exceeds) <= math.ceil(count * (tail - slack(tail))) - 1)
    else:
        builder.add(cp.sum(exceeds) <= math.floor(count * (tail + slack(tail))))


@rule(
    "VaR by counting scenarios",
    OURS,
    (Single, Box, TotalVariation),
    "WR",
    needs.QUANTILE,
    Need("", lambda case, builder: case.loss.variables),
    needs.SAMPLES,
    over={"VaR by the worst probability": "Its rows are linear, and fewer."},
    math=Math(
        "* x@",
        (
            r"f(a, \xi!_i) \le x@ + M@_i z@_i | i",
            r"<<no Box: \sum_{i} \pi!_i z@_i <<TotalVariation: + r y@>> <<right: < // \le>> 1 - \alpha@ | >>",
            r"<<Box: \sum_{i} \pi^+_i (z@_i + y@ - 1) \le 1 - \alpha@ | >>",
            r"<<Box: 1 - \sum_{i} \pi^-_i (1 - z@_i) \le 1 - \alpha@ + y@ | >>",
            r"<<Box: y@ \in \{0, 1\} | >>",
            r"<<TotalVariation: z@_i \le y@, \ y@ \in \{0, 1\} | i>>",
            r"x@ \ge x@_0, \ z@_i \in \{0, 1\} | i",
        ),
        (
            *COUNTING,
            "<<Box: y@: 1 if the upper bounds limit the marked probability, and 0 if the lower bounds do>>",
            "<<TotalVariation: y@: 1 if any scenario is marked>>",
        ),
        legend=(
            f"<<Box: {SCENARIO} // {SAMPLE} >>",
            r"<<Box: \pi^-_i, \pi^+_i: the bounds on the probability of scenario $i$>>",
            f"<<TotalVariation: {RADIUS} >>",
            *COUNTING_LEGEND,
        ),
    ),
)
def counting(case: Case, builder: Builder) -> cp.Expression:
    r"""[[VaR bound]] A binary variable $z_i$ marks each scenario that may exceed $x$, by a big-M constraint:
    $$f(a, \xi_i) \le x + M_i z_i$$
    It remains to limit the <<no Single: largest>> probability of the marked scenarios. <<Box: That is the sum of
    their upper bounds, or 1 less the lower bounds of the others, whichever is smaller. One more binary variable,
    $y$, picks between the two.>> <<TotalVariation: The ball can add $r$ to their nominal probability, provided that
    some scenario is marked, which one more binary variable $y$ records.>>
    """
    assert case.branch.quantile is not None
    (weight, tail, right), ambiguity, weights = case.branch.quantile, case.ambiguity, case.ambiguity.nominal.weights
    found, count = _over_scenarios(case, builder), len(weights)
    exceeds = found.exceeds
    if isinstance(ambiguity, Box):
        # The exceedances get their upper bounds, unless the others' lower bounds leave less.
        capped = builder.variable("capped", boolean=True)
        builder.add(count * (1 - ambiguity.lower @ (1 - exceeds)) <= count * (tail + slack(tail) + capped))
        _limit(builder, ambiguity.upper @ exceeds - ambiguity.upper.sum() * (1 - capped), count, tail, right)
    elif isinstance(ambiguity, TotalVariation):
        some = builder.variable("some", boolean=True)
        builder.add(exceeds <= some)
        _limit(builder, weights @ exceeds + builder.radius(ambiguity) * some, count, tail, right)
    else:
        limit_exceedances(builder, exceeds, weights, tail, right)
    return weight * found.value


@rule(
    "VaR by the worst probability",
    OURS,
    Reweighted,
    "WR",
    needs.QUANTILE,
    needs.RESHAPED,
    math=Math(
        "* x@",
        (
            r"f(a, \xi_i) \le x@ + M@_i H@_i | i",
            r"# \le 1 - \alpha@ | ",
            r"x@ \ge x@_0, \ H@_i \in \{0, 1\} | i",
        ),
        (COUNTING[0], "H@_i: 1 if scenario $i$ may exceed $x$"),
        legend=(SCENARIO, *COUNTING_LEGEND),
    ),
)
def worst_probability(case: Case, builder: Builder) -> cp.Expression:
    r"""[[VaR bound]] A binary variable $H_i$ marks each scenario that may exceed $x$, by a big-M constraint:
    $$f(a, \xi_i) \le x + M_i H_i$$
    The largest probability of the marked scenarios is the largest expectation of $H$. The next step writes that out,
    and calls $H$ the payoff.
    """
    assert case.branch.quantile is not None
    (weight, tail, right), sample = case.branch.quantile, case.ambiguity.nominal
    found = _over_scenarios(case, builder)
    marks = Payoffs(case.loss, [sample], [found.exceeds])
    _limit(builder, builder.compile(case.expecting([1], np.zeros(1), loss=marks)), len(sample.rows), tail, right)
    # The nominal model is a member. Its row is redundant, but linear, and spares the solver most of its search.
    limit_exceedances(builder, found.exceeds, sample.weights, tail, right)
    return weight * found.value


RULES = (counting, worst_probability)
