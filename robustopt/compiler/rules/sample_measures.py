"""Measures on scenarios that are norms, not expectations."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt._cones import geometric_mean
from robustopt.ambiguity import Polytope, Reweighted, Single
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import LI, OURS, Need, rule
from robustopt.compiler.rules.entropic import Payoffs, possible_rows, terms
from robustopt.compiler.rules.legend import SAMPLE, SCENARIO, WEIGHT_AND_ORDER
from robustopt.compiler.rules.measures import centred
from robustopt.compiler.rules.samples import named_losses
from robustopt.compiler.step import Math
from robustopt.evaluation.scenarios import samples_of
from robustopt.evaluation.tangents import is_least_expectation
from robustopt.losses.algebra import Value, dot, pick, selection, symbolic
from robustopt.measures import HigherOrder, MeanStd, MeanVariance, Semideviation


def weighted_norm(builder: Builder, values: cp.Expression, weights: np.ndarray, p: float) -> Value:
    return builder.norm("norm", cp.multiply(weights ** (1 / p), values), p)


@rule(
    "higher-order measure on a sample",
    f"{LI}, Corollaries 1 and 2 (the definitions)",
    Single,
    "WR",
    needs.SAMPLES,
    Need("", lambda case, builder: case.branch.sole(HigherOrder) or case.branch.sole(Semideviation)),
    math=Math(
        r"* x@ + \eta@ \Big( \sum_{i} \pi!_i (u@_i)^{d@} \Big)^{1/d@}",
        (
            r"u@_i \ge y@_i - x@, \ u@_i \ge 0, \ y@_i \ge f(a, \xi!_i) | i",
            r"<<semideviation: x@ = \sum_{i} \pi!_i y@_i | >>",
        ),
        (
            "x@: the <<semideviation: mean // threshold>>",
            "u@_i, y@_i: bounds on the excess and on the loss in scenario $i$",
        ),
        legend=(SAMPLE, WEIGHT_AND_ORDER),
    ),
)
def higher_order(case: Case, builder: Builder) -> cp.Expression:
    r"""On a sample the definition of the measure is already convex. It is <<semideviation: the mean $x$ // the
    least, over $x$, of a threshold $x$>> plus a norm of the excess of the loss over $x$:
    $$<<semideviation: x // \min_x x>> + \eta \Big( \sum_i \pi_i (f(a, \xi_i) - x)_+^d \Big)^{1/d}$$
    It never falls when a scenario's loss rises, so the program may use upper bounds $y_i$ in place of the losses.
    """
    (weight, measure), sample = case.branch.extras[0], case.ambiguity.nominal
    assert isinstance(measure, HigherOrder | Semideviation)
    case, constant = centred(case, builder)
    losses, excess = (
        named_losses(case, builder, sample),
        builder.variable("excess", len(sample.rows), nonneg=True),
    )
    if isinstance(measure, HigherOrder):
        threshold, factor = builder.variable("threshold"), measure.c
    else:
        threshold, factor = sample.weights @ losses, measure.weight
        if not losses.is_constant():
            threshold, mean = builder.variable("mean"), threshold
            builder.add(threshold == mean)
    builder.add(excess >= losses - threshold)
    return weight * (constant + threshold + factor * weighted_norm(builder, excess, sample.weights, measure.p))


@rule(
    "mean and deviation of a sample",
    "By definition",
    Single,
    "WR",
    needs.SAMPLES,
    Need("", lambda case, builder: case.branch.sole(MeanStd) or case.branch.sole(MeanVariance)),
    math=Math(
        r"* x@ + \eta@ <<no variance: \Big(>> \sum_{i} \pi!_i (f(a, \xi!_i) - x@)^2 <<no variance: \Big)^{1/2}>>",
        (r"x@ = \sum_{i} \pi!_i f(a, \xi!_i) | ",),
        ("x@: the mean of the loss",),
        legend=(SAMPLE, r"\eta@: the weight of the <<variance: variance // standard deviation>> in the measure"),
    ),
)
def deviation(case: Case, builder: Builder) -> cp.Expression:
    """On a sample the standard deviation is a Euclidean norm of the losses less their mean $x$. These are affine in
    the decisions, so the definition of the measure is already convex:
    $$[[risk]] = [[value]]$$
    """
    (weight, measure), sample = case.branch.extras[0], case.ambiguity.nominal
    assert isinstance(measure, MeanStd | MeanVariance)
    if case.loss.is_affine:
        moments, (constant, slope) = sample.moments(ddof=0), case.loss.affine_parts()
        mean, spread = constant + dot(moments.mean, slope), dot(moments.factor.T, slope)
    else:
        losses = named_losses(case, builder, sample, monotone=False)
        mean = builder.variable("mean")
        builder.add(mean == sample.weights @ losses)
        spread = cp.multiply(np.sqrt(sample.weights), losses - mean)
    if isinstance(measure, MeanVariance):
        return weight * (mean + measure.k * cp.sum_squares(spread))
    return weight * (mean + measure.k * builder.norm("deviation", spread))


_NORMS = (HigherOrder, MeanStd, MeanVariance)


def _norm_terms(
    builder: Builder, measure: HigherOrder | MeanStd | MeanVariance, losses: list[Value], possible: list[Array]
) -> tuple[Value, list[Value]]:
    """The measure as a cost plus the expectation of a payoff, which is given for each vector of scenario losses."""
    centre = builder.variable("centre")
    order, factor = (measure.p, measure.c) if isinstance(measure, HigherOrder) else (2.0, measure.k)
    size = cp.Constant(1 / factor) if isinstance(measure, MeanVariance) else builder.variable("size", nonneg=True)
    powers = []
    for values, is_possible in zip(losses, possible, strict=True):
        rows = np.flatnonzero(is_possible)
        builder.reserve(10.0 * len(rows))
        gaps, power = pick(values, rows) - centre, builder.variable("power", len(rows))
        if isinstance(measure, HigherOrder):
            gaps, signed = builder.variable("excess", len(rows), nonneg=True), gaps
            builder.add(gaps >= signed)
        builder.add(geometric_mean(power, size * np.ones(len(rows)), gaps, 1 / order))
        powers.append(dot(selection(rows, len(is_possible)).T, power))
    if isinstance(measure, MeanVariance):
        return 0.0, [values + power for values, power in zip(losses, powers, strict=True)]
    cost, shares = factor * (1 - 1 / order) * size, [factor / order * power for power in powers]
    if isinstance(measure, HigherOrder):
        return centre + cost, shares
    return cost, [values + share for values, share in zip(losses, shares, strict=True)]


def _is_not_evaluated(case: Case, builder: Builder) -> bool:
    """Evaluations give the risk of every multiple of a scalar X only if the measure scales with the loss."""
    is_stretched = case.loss.variables and case.loss.is_affine and symbolic(case.structure.slope)
    return bool(needs.RESHAPED.holds(case, builder) or (is_stretched and not case.branch.is_homogeneous))


@rule(
    "norms as least expectations",
    OURS,
    (Polytope, Reweighted),
    "WR",
    needs.SAMPLES,
    Need("", _is_not_evaluated),
    Need("", lambda case, builder: any(isinstance(extra, _NORMS) for _, extra in case.branch.extras)),
    needs.measure(
        "HigherOrder, MeanStd or MeanVariance, alone or added to EVaR and a mixture of ES",
        lambda b: is_least_expectation(b) and b.curve.is_mixture,
    ),
    math=Math(
        r"<<sum: G@(t@, s@) + # // * <<HigherOrder: t@ + \eta@ (1 - 1/d@) s@ +>> <<deviation: \eta@ s@ / 2 +>> #>>",
        (
            r"H@_i \ge <<sum: g@(f(a, \xi_i), t@, s@) // "
            r"<<HigherOrder: \eta@ (f(a, \xi_i) - t@)_+^{d@} / (d@ {s@}^{d@ - 1}) // "
            r"f(a, \xi_i) + \eta@ (f(a, \xi_i) - t@)^2 <<deviation: / (2 s@)>> >> >> | i",
        ),
        (
            "t@: the <<HigherOrder: threshold // centre>>",
            "<<sum: s@: the scale // <<no variance: s@: the scale>> >>",
            "H@_i: a bound on the payoff in scenario $i$",
        ),
        legend=(
            SCENARIO,
            "<<sum: G@, g@: the sums, over the parts of the measure, of their terms outside and inside the "
            "expectation. Each part has its own $t$ and $s$>>",
            f"<<no sum: <<HigherOrder: {WEIGHT_AND_ORDER} >> >>",
            r"<<no sum: <<no HigherOrder: \eta@: the weight of the <<variance: variance // standard deviation>> in the "
            "measure>> >>",
        ),
    ),
)
def least_expectation(case: Case, builder: Builder) -> cp.Expression:
    r"""<<no HigherOrder: <<variance: A variance is the least of $\mathbb{E}[(f - t)^2]$ over a centre $t$. //
    <<deviation: A variance is the least of $\mathbb{E}[(f - t)^2]$ over a centre $t$.>> >> >> <<no variance:
    <<deviation: A standard deviation // The norm in the measure>> is a root of an expectation, and such a root is a
    minimum over a scale $s$. For any $Y \ge 0$ and $d > 1$,
    $$\mathbb{E}[Y^d]^{1/d} = \min_{s > 0} \Big( (1 - 1/d) s + \mathbb{E}[Y^d] / (d \, s^{d - 1}) \Big)$$
    >> So the measure is a minimum of an expectation. [[exchange]] [[remains]] of a function $H$ of the loss, which
    the next step calls the payoff.
    """
    case, constant = centred(case, builder)
    branch, samples, possible = case.branch, samples_of(case.ambiguity), possible_rows(case.ambiguity)
    losses = [named_losses(case, builder, sample, branch.is_monotone) for sample in samples]
    found = terms(builder, branch, losses, possible)
    cost, payoffs = found.cost, found.payoffs
    for weight, extra in branch.extras:
        if isinstance(extra, MeanStd | MeanVariance) and not extra.k:
            payoffs = [payoff + weight * values for payoff, values in zip(payoffs, losses, strict=True)]
        elif isinstance(extra, _NORMS):
            own_cost, own = _norm_terms(builder, extra, losses, possible)
            cost += weight * own_cost
            payoffs = [payoff + weight * more for payoff, more in zip(payoffs, own, strict=True)]
    expected = builder.compile(case.expecting([1], np.zeros(1), loss=Payoffs(case.loss, samples, payoffs)))
    return branch.total * constant + cost + expected


RULES = (higher_order, deviation, least_expectation)
