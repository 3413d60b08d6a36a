"""The conditions that several rules share."""

from __future__ import annotations

from collections.abc import Callable

from robustopt.ambiguity import Gelbrich, MeanCovariance, Members
from robustopt.compiler.rule import Need
from robustopt.distributions import Empirical
from robustopt.losses import Structure
from robustopt.losses.algebra import symbolic
from robustopt.measures import Branch, Expectile

GELBRICH_BALLS = (MeanCovariance, Gelbrich)  # The first is the ball of radius 0.

THE_MEASURE = "the measure is [[measure]]"
THE_LOSS = "the loss is [[kind]] in $X$"


def measure(text: str, test: Callable[[Branch], object], fact: str = THE_MEASURE) -> Need:
    return Need(text, lambda case, builder: test(case.branch), "measure", fact)


def loss(text: str, test: Callable[[Structure], object]) -> Need:
    return Need(
        text, lambda case, builder: case.loss.structure is not None and test(case.loss.structure), "loss", THE_LOSS
    )


TEXTBOOK = Need("", lambda case, builder: builder.form == "textbook", fact="you asked for the textbook form")
REDUCED = Need("", lambda case, builder: builder.form != "textbook")

AFFINE = Need("a loss that is affine in X", lambda case, builder: case.loss.is_affine, "loss", THE_LOSS)
PIECEWISE = loss("a piecewise affine loss", lambda s: not s.is_quadratic)
CONVEX_PIECEWISE = loss("a sum of maxima of affine pieces", lambda s: s.is_convex_piecewise)
STRUCTURED = loss("a piecewise affine or piecewise quadratic loss", lambda s: not (s.long and s.is_quadratic))
# The decisions do more than shift or stretch the loss. If not, the evaluated rules need no integers and no bounds.
RESHAPED = Need(
    "",
    lambda case, builder: (
        case.loss.variables
        and not (case.loss.is_affine and (case.loss.size == 1 or not symbolic(case.structure.slope)))
    ),
)

SAMPLES = Need(
    "a set that is built on samples",
    lambda case, builder: (
        case.ambiguity.is_discrete
        if isinstance(case.ambiguity, Members)
        else isinstance(case.ambiguity.nominal, Empirical)
    ),
    fact="<<Members: each model is a sample>> <<Wasserstein: the ball is centred on a sample>>",
)
NO_SHAPE = Need(
    "a set without a shape",
    lambda case, builder: case.ambiguity.shape is None,
    fact="the set restricts only the first two moments of $X$",
)
NO_SUPPORT = Need(
    "a ball without a support",
    lambda case, builder: case.ambiguity.support is None,
    fact="the ball has no support that limits $X$",
)

DISTORTION = measure("a distortion", lambda b: not b.extras)
CONCAVE = measure("a concave distortion", lambda b: not b.extras and b.curve.is_concave)
MIXTURE = measure("a mixture of ES", lambda b: not b.extras and b.curve.is_mixture and b.curve.is_concave)
MONOTONE = measure(
    "a monotone measure", lambda b: b.is_monotone, "<<no shortfall: a larger loss never has a smaller risk>>"
)
HOMOGENEOUS = measure(
    "a positively homogeneous measure", lambda b: b.is_homogeneous, "scaling the loss scales the risk"
)
EXPECTILE = measure("one expectile, at a level of at least 1/2", lambda b: b.sole(Expectile) and b.is_convex)
ONE_TAIL = measure("one VaR or ES", lambda b: b.quantile or (b.shortfall and b.shortfall[1] < 1))
QUANTILE = Need("", lambda case, builder: case.branch.quantile, fact=THE_MEASURE)
MEAN = measure("the mean", lambda b: b.shortfall and b.shortfall[1] == 1)
MONOTONE_OR_AFFINE = Need(
    "a monotone measure, or a loss that is affine in X",
    lambda case, builder: case.branch.is_monotone or case.loss.is_affine,
)
