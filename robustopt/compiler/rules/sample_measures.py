"""Measures on one sample that are norms, not expectations."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import (
    Single,
)
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import LI, Need, rule
from robustopt.compiler.rules.measures import centred
from robustopt.compiler.rules.samples import SCENARIOS, named_losses
from robustopt.compiler.step import Math
from robustopt.losses.algebra import Value, dot
from robustopt.measures import HigherOrder, MeanStd, MeanVariance, Semideviation


def _weighted_norm(builder: Builder, values: cp.Expression, weights: np.ndarray, p: float) -> Value:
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
        ("x@", "u@_i", "y@_i"),
        legend=(*SCENARIOS, r"\eta@, d@: the measure's weight and order"),
    ),
)
def higher_order(case: Case, builder: Builder) -> cp.Expression:
    """The measure is a threshold plus a norm of the excess over it, and is monotone in each scenario's loss."""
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
    return weight * (constant + threshold + factor * _weighted_norm(builder, excess, sample.weights, measure.p))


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
        ("x@",),
        legend=(*SCENARIOS, r"\eta@: the weight of the <<variance: variance // deviation>>"),
    ),
)
def deviation(case: Case, builder: Builder) -> cp.Expression:
    """The deviation is a norm of the centred losses, which must be affine in the decisions."""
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


RULES = (higher_order, deviation)
