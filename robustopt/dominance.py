"""Stochastic dominance constraints, as limits on risk terms."""

from __future__ import annotations

import math
from typing import Any, TypeGuard

import cvxpy as cp
import numpy as np

from robustopt import _checks
from robustopt.ambiguity import Ambiguity, Members, Single, TwoMoments, Wasserstein, as_ambiguity
from robustopt.distributions import Discrete, Elliptical, Empirical, Law, Model, as_law, as_model
from robustopt.errors import ModelError, UnsupportedError
from robustopt.losses.algebra import symbolic
from robustopt.measures import ES, Gini, Kusuoka, Mean, VaR
from robustopt.terms import worst_case

_CHOSEN_MEASURES = "limit chosen measures: ro.worst_case(measure, loss, ambiguity) <= measure(benchmark)"


def dominated_by(benchmark: Any, loss: cp.Expression, ambiguity: Any, order: int = 2) -> list[cp.Constraint]:
    """Constraints that make a loss no riskier than a benchmark, under every distribution in an ambiguity set.

    Such a loss can never exceed the benchmark's largest value. So a loss that is convex in X is refused on a moment
    set, and on a Wasserstein ball with finite p, unless the set has a support.

    Args:
        benchmark: The distribution of the benchmark's loss: a sample, a model of one variable, or a `scipy.stats`
            distribution. If it is not discrete, `ambiguity` must be one model, or a `FiniteSet` or `Polytope` of
            models. Each of those must be a sample with equally likely rows or, at order 2, a `Normal` or `StudentT` of
            the benchmark's own family.
        loss: The loss, as for `worst_case`.
        ambiguity: The set of distributions that X may have, or one model.
        order: At order 2, no expected shortfall may exceed the benchmark's. At order 1, no quantile may, and on
            scenarios that gives a mixed-integer program.

    Returns:
        A list of constraints for `ro.Problem`.
    """
    _checks.choice("order", order, (1, 2))
    given = as_model(benchmark, "benchmark")
    law, ambiguity = as_law(given, "benchmark"), as_ambiguity(ambiguity)
    # A mistake in the loss is reported here, in the user's own terms.
    structure = worst_case(Mean(), loss, ambiguity).reading.structure
    if structure is not None and structure.is_convex and _has_no_bounds(ambiguity):
        raise UnsupportedError(
            f"{ambiguity} lets a little probability move arbitrarily far. A loss that is convex in X then exceeds "
            "every value of the benchmark, unless it does not vary at all. Use a Wasserstein ball with p=np.inf, or a "
            f"set that reweighs the scenarios, such as KullbackLeibler; or {_CHOSEN_MEASURES}."
        )
    if isinstance(ambiguity, Single | Members):
        # Stop-losses and tail probabilities are linear in a mixture, so the listed models decide.
        models = ambiguity.models if isinstance(ambiguity, Members) else [ambiguity.nominal]
        return [limit for model in models for limit in _under_one_model(given, loss, model, order)]
    if isinstance(law, Discrete):
        return _at_atoms(law, loss, ambiguity, order)
    raise _endless(ambiguity)


def _moves_far(ambiguity: Ambiguity) -> TypeGuard[Wasserstein]:
    """Whether it is a ball that can give some probability to any point of its support."""
    is_ball = isinstance(ambiguity, Wasserstein) and math.isfinite(ambiguity.p)
    return is_ball and (symbolic(ambiguity.radius) or ambiguity.radius > 0)


def _has_no_bounds(ambiguity: Ambiguity) -> bool:
    return isinstance(ambiguity._stand_in, TwoMoments) or (_moves_far(ambiguity) and ambiguity.support is None)


def _at_atoms(benchmark: Discrete, loss: cp.Expression, ambiguity: Any, order: int) -> list[cp.Constraint]:
    """Between its atoms the benchmark's stop-loss is linear and its cdf is constant, so only the atoms count."""
    atoms, ceiling = benchmark.atoms[:-1], _never_above(benchmark.atoms[-1], loss, ambiguity)
    if order == 2:
        limits = [worst_case(Mean(), cp.maximum(loss, x), ambiguity) <= x + benchmark.stop_loss(x) for x in atoms]
    else:
        pairs = zip(atoms, benchmark.breaks, strict=True)
        limits = [worst_case(VaR(1 - tail), loss, ambiguity) <= x for x, tail in pairs]
    return [*limits, ceiling]


def _never_above(top: float, loss: cp.Expression, ambiguity: Any) -> cp.Constraint:
    """This means the same on a ball of any finite order p. But a breach raises the mean by the radius to the power p,
    which above p = 1 can hide within the solver's tolerance."""
    term = worst_case(Mean(), cp.maximum(loss, top), ambiguity)
    structure = term.reading.structure
    if _moves_far(ambiguity) and structure is not None and not structure.is_quadratic:
        term = worst_case(Mean(), term.loss, ambiguity._with(p=1.0))
    return term <= top


def _at_levels(benchmark: Law, loss: cp.Expression, sample: Empirical, order: int) -> list[cp.Constraint]:
    """On N equally likely scenarios the loss's quantile is constant between the levels k/N, so only those count."""
    levels = np.arange(len(sample.rows)) / len(sample.rows)
    limits = benchmark.tail_integral(1 - levels) / (1 - levels) if order == 2 else benchmark.ppf(levels)
    if not np.isfinite(limits).all():
        what = "a finite mean" if order == 2 else "a least value, or it dominates no sample"
        raise ModelError(f"At order {order} the benchmark must have {what}. Got {benchmark}.")
    if order == 1:
        return _at_atoms(Discrete(limits, sample.weights), loss, sample, order)
    return [worst_case(Kusuoka([ES(level) for level in levels], limits), loss, sample) <= 0]


def _under_one_model(benchmark: Model, loss: cp.Expression, model: Model, order: int) -> list[cp.Constraint]:
    law = as_law(benchmark)
    if isinstance(model, Empirical) and not np.ptp(model.weights):
        # The levels of one term share the scenarios' losses, so a level costs much less than an atom.
        has_few_atoms = isinstance(law, Discrete) and (order == 1 or 4 * len(law.atoms) < len(model.rows))
        if not has_few_atoms:
            return _at_levels(law, loss, model, order)
    if isinstance(law, Discrete):
        return _at_atoms(law, loss, model, order)
    if order == 2 and _is_one_family(model, benchmark):
        # Within one family the order compares means and deviations, and Gini is a fixed multiple of the deviation.
        return [worst_case(measure, loss, model) <= measure(law) for measure in (Mean(), Gini())]
    raise _endless(model)


def _is_one_family(first: Model, second: Model) -> bool:
    return (
        isinstance(first, Elliptical) and isinstance(second, Elliptical) and first.standard.dof == second.standard.dof
    )


def _endless(ambiguity: Ambiguity | Model) -> UnsupportedError:
    return UnsupportedError(
        f"Under {ambiguity}, a benchmark that is not discrete takes a constraint at every level. Pass samples of the "
        f"benchmark, or {_CHOSEN_MEASURES}."
    )
