"""Finitely many models of which some are normal or Student t, for an affine loss.

Under such a model the loss is m + s·Z for one standard law Z. Its ES at any level is linear in m and s, and its
stop-loss is the largest of linear functions, one for each level. A program holds finitely many levels, and so bounds
the risk from below. The solve adds the levels that matter at its decision until that bound meets the evaluated risk.
"""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.special import expit, logit

from robustopt._checks import Array
from robustopt.ambiguity import Members, Polytope, Single
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import MAO, OURS, Need, Rule, facts_of, rule
from robustopt.compiler.rules import measures
from robustopt.compiler.rules.exposure import coefficient, exposure
from robustopt.compiler.rules.structure import largest
from robustopt.compiler.step import Math
from robustopt.distributions import Elliptical, Empirical, Law
from robustopt.distributions.numerics import cumulative_integral
from robustopt.losses.algebra import symbolic
from robustopt.measures import Curve

_FIRST_LOGITS = np.arange(-9, 5, 0.25)
_NEIGHBOURS = np.array([-0.1, -0.02, -0.004, 0, 0.004, 0.02, 0.1])  # In logits, for the next decision's levels.
_RAREST = 1e-14
_NEGLIGIBLE = 1e-12  # A smaller share of a distortion's weight is rounding.

_SOME_ELLIPTICAL = Need(
    "",
    lambda case, builder: (
        not case.ambiguity.is_discrete
        and all(isinstance(model, Elliptical | Empirical) for model in case.ambiguity.models)
    ),
)
_ALL_ELLIPTICAL = Need("", lambda case, builder: all(isinstance(model, Elliptical) for model in case.ambiguity.models))
# Otherwise the decisions only shift or stretch the loss, and two evaluations give an exact program.
_MIXES_FACTORS = Need(
    "", lambda case, builder: not case.loss.is_affine or (case.loss.size > 1 and symbolic(case.structure.slope))
)


def _tails(case: Case, builder: Builder) -> Array:
    """The tail probabilities that the program holds, from 0 to 1."""
    builder.approximate = True
    found = np.add.outer(logit(case.knots.clip(_RAREST, 1 - _RAREST)), _NEIGHBOURS)
    logits = np.unique(np.append(_FIRST_LOGITS, found).round(4))
    return np.unique(np.append([0.0, 1.0], expit(logits)))


def _mean_and_deviation(case: Case, builder: Builder, model: Elliptical) -> tuple[cp.Variable, cp.Expression]:
    """Those of the loss under one model. The mean is a variable, so that many rows can use it and stay sparse."""

    def build() -> tuple[cp.Variable, cp.Expression]:
        found, mean = exposure(case.but(ambiguity=Single(model)), builder), builder.variable("mean")
        builder.add(mean >= found.mean)
        return mean, found.deviation

    return builder.shared("mean and deviation", (case.loss, model), build)


@rule(
    "mixtures of elliptical models",
    f"{MAO}, (20), with the stop-loss of a normal or Student t law",
    Polytope,
    "E",
    _SOME_ELLIPTICAL,
    needs.AFFINE,
    math=Math(
        "s@",
        (
            r"<<steps: \phi@_1 m_k - d@_1 + \sum_{j} u@_{kj} // m_k>> \le s@ | k",
            r"<<steps: t \Big( (\phi@_j - \phi@_{j-1}) m_k - d@_j + d@_{j-1} \Big) + (\phi@_j - \phi@_{j-1}) \sigma_k "
            r"T_k(t) \le u@_{kj} | k, j, t>>",
            r"<<steps: d@_j \le c@_j | j>>",
            r"<<calls: # \le s@ | n>>",
        ),
        (
            "s@: a bound on the expectation under every model",
            "<<steps: u@_{kj}: a bound on what the kink between pieces $j - 1$ and $j$ adds under model $k$, for $j "
            r"\ge 2$>>",
            "<<steps: d@_j: the offset $c_j$, lowered if need be until piece $j$ touches the payoff>>",
        ),
        "n",
        legend=(
            r"m_k<<steps: , \sigma_k>>: the mean <<steps: and the standard deviation>> of the loss under model $k$",
            "<<steps: T_k(t): the integral of the quantiles of the standardized model $k$, over an upper tail of "
            "probability $t$>>",
            "<<calls: n: a model that is a sample>>",
        ),
    ),
)
def stop_losses(case: Case, builder: Builder) -> cp.Expression:
    r"""An expectation is linear in the weights of a mixture, so it is largest at one of the models. <<steps: The
    payoff is a linear function of the loss plus, for each of its kinks, a multiple of the excess $(f - x)_+$ over
    some point $x$. Under a normal or Student t model, the expected excess is the largest of its tangents, one for
    each tail probability $t$:
    $$\mathbb{E}[(f - x)_+] = \max_t \Big( t (m_k - x) + \sigma_k T_k(t) \Big)$$
    The program holds [[tangents:tangent]], and the solve adds more until those at its decision are among them. // So
    the program bounds the mean $m_k$ of the loss under each model.>> <<calls: The next step treats the models that
    are samples.>>
    """
    slopes, offsets, tails = case.payoff.slopes, case.payoff.offsets, _tails(case, builder)
    builder.note(tangents=len(tails))
    builder.reserve(4.0 * len(tails) * len(slopes) * len(case.ambiguity.models))
    if len(slopes) > 2:  # A piece that is nowhere the largest is raised until it touches, so the kinks are in order.
        offsets = builder.variable("offset", len(slopes))
        builder.add(offsets <= case.payoff.offsets)

    def expected(model: Elliptical) -> cp.Expression:
        mean, deviation = _mean_and_deviation(case, builder, model)
        integrals, total = model.standard.tail_integral(tails), slopes[0] * mean - offsets[0]
        for index, rise in enumerate(np.diff(slopes)):
            stop_loss, lead = builder.variable("stop_loss"), rise * mean - offsets[index + 1] + offsets[index]
            builder.add(tails * lead + rise * integrals * deviation <= stop_loss)
            total += stop_loss
        return total

    return largest(
        [
            expected(model) if isinstance(model, Elliptical) else builder.compile(case.but(ambiguity=Single(model)))
            for model in case.ambiguity.models
        ]
    )


def _weighted_shortfalls(curve: Curve, law: Law, tails: Array, slopes: Array) -> Array:
    """For each stretch of `tails`, what the ES that lie in it add to the risk of a standardized law."""
    weighted = cumulative_integral(lambda t, u: law.quantile(t, u) * curve.slope(t, u), tails, curve.breaks)
    coefficient(float(weighted[-1]), "the deviation")
    return np.diff(weighted - slopes * law.tail_integral(tails))


@rule(
    "smooth spectrum on elliptical models",
    OURS,
    Members,
    "MA2",
    _ALL_ELLIPTICAL,
    _MIXES_FACTORS,
    needs.AFFINE,
    needs.measure(
        "a continuous concave distortion",
        lambda b: not (b.extras or b.curve.steps) and b.curve.smooth and b.curve.is_concave,
    ),
    needs.MONOTONE,
    math=Math(
        r"\sum_{l} \nu@_l h@_l + \omega@ e@_1",
        (
            r"m_k + \kappa_{kt} \sigma_k \le e@_t | k, t",
            r"t e@_t \text{ is concave in } t | ",
            r"m_k + \lambda@_{kl} \sigma_k \le h@_l | k, l",
            r"\sum_{t} \beta@_{lt} e@_t \le h@_l | l",
        ),
        ("e@_t: the robust model's ES at the tail probability $t$", "h@_l: its average ES over stretch $l$"),
        legend=(
            r"m_k, \sigma_k: the mean and the standard deviation of the loss under model $k$",
            r"\kappa_{kt}: the ES of the standardized model $k$ at the tail probability $t$",
            r"l, \nu@_l: a stretch between two neighbouring values of $t$, and the weight that the measure gives it",
            r"\lambda@_{kl}: the average ES of the standardized model $k$ over stretch $l$",
            r"\beta@_{lt}: the shares of the two ends of stretch $l$ in that average, along a straight line",
            r"\omega@: the weight that the measure gives to the mean",
        ),
    ),
)
def smooth_spectrum(case: Case, builder: Builder) -> cp.Expression:
    r"""Such a measure is an average of ES over all tail probabilities $t$. Let $e_t$ be the robust model's ES at the
    tail probability $t$. Then $t e_t$ is the least concave function of $t$ for which $e_t$ is at least every model's
    ES:
    $$e_t \ge m_k + \kappa_{kt} \sigma_k$$
    The program holds [[levels]] values of $t$. Between two neighbours it bounds the average ES from below, both by
    each model's own and by the straight line between the two ends. The solve adds values of $t$ until that bound
    meets the risk.
    """
    curve, tails = case.curve, _tails(case, builder)
    builder.note(levels=len(tails) - 1)
    builder.reserve(8.0 * len(tails) * len(case.ambiguity.models))
    inner = tails[1:]
    shortfall, quantile = builder.variable("shortfall", len(inner)), builder.variable("quantile", len(inner))
    kept = inner[:-1] / inner[1:]
    builder.add(
        shortfall[0] == quantile[0],
        shortfall[1:] == cp.multiply(kept, shortfall[:-1]) + cp.multiply(1 - kept, quantile[1:]),
        quantile[1:] <= quantile[:-1],
    )
    # The distortion is a mixture of ES. `part` is their average in a stretch, so each row has the size of the loss.
    slopes = np.append(0, curve.slope(inner, 1 - inner))
    weights = np.diff(curve(tails) - tails * slopes)
    used = np.flatnonzero(weights > _NEGLIGIBLE * curve.total)
    part, chords = builder.variable("part", len(used)), np.diff(curve(tails)) / np.diff(tails)
    share = np.clip((inner * (chords - slopes[1:]))[used] / weights[used], 0, 1)
    builder.add(
        cp.multiply(1 - share, shortfall[np.maximum(used - 1, 0)]) + cp.multiply(share, shortfall[used]) <= part
    )
    for model in case.ambiguity.models:
        mean, deviation = _mean_and_deviation(case, builder, model)
        at_ends = model.standard.tail_integral(inner) / inner
        averages = _weighted_shortfalls(curve, model.standard, tails, slopes)[used] / weights[used]
        averages = averages.clip(at_ends[used], np.append(np.inf, at_ends)[used])  # A tiny weight has few digits.
        builder.add(mean + at_ends * deviation <= shortfall, mean + averages * deviation <= part)
    return weights[used] @ part + max(slopes[-1], 0) * shortfall[-1]


def _on_these_sets(general: Rule) -> Rule:
    """A rule that reduces a measure to the largest expectation, which `stop_losses` supplies."""
    own = tuple(need for need in general.needs if need not in measures.EXPECTATIONS)
    conditions = dict.fromkeys((_SOME_ELLIPTICAL, _MIXES_FACTORS, needs.AFFINE, needs.MONOTONE, *own))
    return replace(general, sets=(Members,), needs=tuple(conditions), conditions=facts_of(conditions))


RULES = (
    stop_losses,
    smooth_spectrum,
    *map(_on_these_sets, (measures.levels, measures.thresholds, measures.aggregated_expectile)),
)
