"""A risk term in words: its loss, its measure, its set and its approach."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from robustopt import ambiguity as sets
from robustopt import measures
from robustopt._checks import counted, in_prose
from robustopt.compiler.program import Part
from robustopt.distributions import Empirical, Model, Normal, StudentT
from robustopt.explain.printer import Printer
from robustopt.explain.typeset import literal
from robustopt.explain.vocabulary import CONDITIONS, figure, norm_name
from robustopt.measures import Measure

_ORDERS = {
    "MA2": ("increasing convex order", r"expected excess $\mathbb{E}[(f - t)_+]$ over"),
    "MA1": ("first-order stochastic dominance", "probability of exceeding"),
}
_EXTRAS: dict[type, str] = {
    measures.Expectile: r"the expectile at a level $\alpha$ is the number $e$ for which "
    r"$\alpha \, \mathbb{E}[(f - e)_+] = (1 - \alpha) \, \mathbb{E}[(e - f)_+]$",
    measures.HigherOrder: "a higher-order measure is the least, over all thresholds, of the threshold plus a multiple "
    "of a norm of the loss in excess of it",
    measures.Semideviation: "a semideviation measure is the mean plus a multiple of a norm of the loss in excess of "
    "the mean",
    measures.MeanStd: "a mean-deviation measure is the mean plus a multiple of the standard deviation",
    measures.MeanVariance: "a mean-variance measure is the mean plus a multiple of the variance",
    measures.EVaR: r"the entropic value at risk (EVaR) at a level $\alpha$ is the least value of "
    r"$t \log(\mathbb{E}[\exp(f / t)] / (1 - \alpha))$ over $t > 0$",
}


def approach(part: Part) -> str:
    """What a term is, as the end of a sentence that leads to its formula."""
    if part.risk.approach in _ORDERS:
        order, quantity = _ORDERS[part.risk.approach]
        return (
            f"the risk under model aggregation (MA). The distributions that the set allows for the loss $f$ are "
            f"first combined into one robust model $F^*$, the least that dominates them all in {order} "
            f"({part.risk.approach}). That is, its {quantity} each threshold $t$ is the largest that the set allows. "
            r"The measure $\rho$ is then taken of that model:"
        )
    taken = r"expectation $\mathbb{E}$" if CONDITIONS["mean"](part.step) else r"measure $\rho$"
    if CONDITIONS["Single"](part.step):
        return f"the {taken} of the loss $f$. With one distribution, that is also its worst-case risk (WR):"
    return (
        f"the worst-case risk (WR): the largest value that the {taken} of the loss $f$ takes over all "
        "distributions $P$ in the ambiguity set:"
    )


def loss(part: Part) -> str:
    """What follows the formula of the loss."""
    reading, size = part.step.case.loss, part.risk.ambiguity.size
    random = "the random variable $X$" if size == 1 else f"the random vector $X$, which has {size:,} components"
    if reading.recourses:
        which = "The" if len(reading.recourses) == 1 else "Each"
        return f"{which} minimum is a second stage: a decision that is taken after seeing {random}."
    return f"It is {'a function of' if reading.kind == 'general' else f'{reading.kind} in'} {random}."


def _definitions(measure: Measure) -> Iterator[str]:
    """Those of the kinds of measure that one is built from."""
    for branch in measure.branches:
        curve = branch.curve
        if curve.smooth or not (curve.is_concave or curve.steps):
            yield (
                "the measure uses a weighted sum of the quantiles of the loss. Such a sum is called a distortion, and "
                "its weights are called its spectrum. A distortion is concave if they rise toward the large losses"
            )
        elif not curve.is_linear and any(tail < 1 for tail in curve.hinges):
            yield r"expected shortfall (ES) at a level $\alpha$ is the mean of the worst $1 - \alpha$ of the outcomes"
        if curve.steps:
            yield r"value at risk (VaR) at a level $\alpha$ is the $\alpha$-quantile of the loss"
        yield from (_EXTRAS[type(extra)] for _, extra in branch.extras if type(extra) in _EXTRAS)


def measure(given: Measure) -> str:
    branch = given.branches[0]
    if len(given.branches) == 1 and not branch.penalty:
        if branch.shortfall == (1, 1):
            return "The measure is the mean of the loss."
        if (one_tail := branch.shortfall or branch.quantile) and one_tail[0] == 1:
            level, share = figure(1 - one_tail[1]), f"{figure(100 * one_tail[1])}%"
            name, meaning = "expected shortfall (ES)", f"the mean of the worst {share} of the losses"
            if branch.quantile:
                name, meaning = "value at risk (VaR)", f"the loss at which the worst {share} of the losses begin"
            return f"The measure is {name} at level {level}: {meaning}."
    definitions = [f"{text[0].upper()}{text[1:]}." for text in dict.fromkeys(_definitions(given))]
    name = literal(str(given).replace("<lambda>", "your function"))
    return " ".join([f"The measure is {name}.", *definitions])


def _model(model: Model) -> str:
    if isinstance(model, Empirical):
        return f"a sample of {counted(len(model.rows), 'scenario')}"
    if isinstance(model, Normal | StudentT):
        return f"a {'normal' if isinstance(model, Normal) else 'Student t'} distribution"
    return f"the distribution {literal(model)}"


def _models(members: sets.Members) -> str:
    kinds = list(dict.fromkeys(map(_model, members.models)))
    return counted(len(members.models), "model") + (f" (each {in_prose(kinds, ' or ')})" if len(kinds) <= 3 else "")


def _limits(ambiguity: Any, printer: Printer) -> Iterator[str]:
    """Sentences on what narrows a set."""
    if shape := getattr(ambiguity, "shape", None):
        yield f"Each distribution must also be {shape.replace('-', ' and ').replace('gaussian', 'normal')}."
    if isinstance(support := getattr(ambiguity, "support", None), sets.Region):
        yield f"The set's support is the region ${printer.region(support)}$, which $X$ never leaves."
    elif support is not None:
        yield "The set has a support: bounds that $X$ never leaves."
    if isinstance(ambiguity, sets.Wasserstein | sets.Gelbrich):
        if ambiguity._has_metric:
            yield "Distances are weighted by your metric."
        if fixed := int(ambiguity._is_fixed.sum()):
            yield f"The set keeps {counted(fixed, 'component')} of $X$ fixed."


def _contents(ambiguity: Any, printer: Printer) -> str:
    """What a set holds."""
    radius = figure(ambiguity.current_radius)
    if isinstance(ambiguity.radius, cp.Expression):
        radius = f"{radius} (the parameter ${printer(ambiguity.radius)}$)"
    match ambiguity:
        case sets.FiniteSet():
            return f"{_models(ambiguity)} and no others"
        case sets.Polytope():
            return f"all mixtures of {_models(ambiguity)}"
        case sets.Wasserstein():
            cost = {1: "the mean length", 2: "the root mean square length", math.inf: "the greatest length"}
            length = cost.get(ambiguity.p, "the $p$-th root of the mean $p$-th power of the length")
            order = r"\infty" if math.isinf(ambiguity.p) else figure(ambiguity.p)
            return (
                f"a Wasserstein ball of order $p = {order}$ and radius {radius} around {_model(ambiguity.nominal)}: "
                f"the distributions that arise by moving its outcomes, where {length} of the moves, in the "
                f"{norm_name(ambiguity.norm)}, is at most the radius"
            )
        case sets.Reweighted():
            return f"the reweightings of {_model(ambiguity.nominal)} whose probabilities {_near(ambiguity, radius)}"
        case sets.MeanCovariance():
            return f"the distributions with a given mean and {'variance' if ambiguity.size == 1 else 'covariance'}"
        case sets.Gelbrich():
            return (
                f"the distributions whose mean and covariance are within a Gelbrich distance of {radius} of given ones"
            )
        case sets.DelageYe():
            return (
                f"the distributions whose mean is within a squared Mahalanobis distance of {figure(ambiguity.gamma1)} "
                f"of a given mean, and whose second moment about that is at most {figure(ambiguity.gamma2)} times a "
                "given covariance (a Delage–Ye set)"
            )
        case sets.CentralMoment():
            moment = rf"\mathbb{{E}}[|X - \mathbb{{E}}[X]|^{{{figure(ambiguity.p)}}}]^{{1/{figure(ambiguity.p)}}}"
            return f"the distributions with mean {figure(ambiguity.mean)} for which ${moment}$ is at most {radius}"
        case sets.RawMoments():
            return f"the distributions whose first {len(ambiguity.standardized) - 1} moments have given values"
        case sets.Marginals():
            known = "lies in a given set" if ambiguity.sets else "is given"
            return (
                f"the distributions in which the marginal of each component {known}, with any dependence between them"
            )
        case sets.Moments():
            return f"the distributions that meet your {counted(len(ambiguity.conditions), 'condition')} on expectations"
        case sets.Regimes():
            known = "given probabilities" if (ambiguity.lower == ambiguity.upper).all() else "bounded probabilities"
            return (
                f"the mixtures, with {known}, of {counted(len(ambiguity.sets), 'regime')} that each have their own set"
            )
        case sets.Region():
            return f"every distribution on the region ${printer.region(ambiguity)}$"
    return f"the distributions of {literal(ambiguity)}"


def _near(ambiguity: sets.Reweighted, radius: str) -> str:
    distances = {
        sets.ChiSquare: "chi-square divergence",
        sets.KullbackLeibler: "Kullback–Leibler divergence",
        sets.TotalVariation: "total variation distance",
    }
    for kind, distance in distances.items():
        if isinstance(ambiguity, kind):
            return f"are within a {distance} of {radius} of the nominal ones"
    if isinstance(ambiguity, sets.Box):
        return "each lie between a lower and an upper bound"
    if isinstance(ambiguity, sets.Ellipsoid):
        return f"lie in an ellipsoid of radius {radius} around the nominal ones"
    return f"your class {literal(type(ambiguity).__name__)} allows at the radius {radius}"


def ambiguity(part: Part, printer: Printer) -> str:
    given = part.risk.ambiguity
    if isinstance(given, sets.Single):
        return f"There is no ambiguity: $X$ follows {_model(given.nominal)}."
    verb = "is" if isinstance(given, sets.Wasserstein) else "holds"
    sentences = [f"The ambiguity set {verb} {_contents(given, printer)}.", *_limits(given, printer)]
    if CONDITIONS["Single"](part.step):
        sentences.append("So the set has only one member.")
    return " ".join(sentences)
