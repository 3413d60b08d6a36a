"""The message for a combination that cannot be done: what it is, why, and the nearest one that can."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from robustopt.ambiguity import Ambiguity, Members, Reweighted, Single, TwoMoments, Wasserstein
from robustopt.compiler.affine_rule import as_if_under_a_rule
from robustopt.compiler.risk import Risk
from robustopt.distributions import Empirical
from robustopt.errors import InfiniteRiskError, RobustOptError, UnsupportedError
from robustopt.losses.recourse import InfeasibleOutcome
from robustopt.measures import ES, Measure

SCENARIO_SETS = "a sample of X (your data, or draws from a model), alone or in a set such as ChiSquare or Box"


def _neighbours(risk: Risk) -> Iterator[tuple[Measure, Ambiguity, Any]]:
    """Similar combinations, the least changed first."""
    measure, ambiguity = risk.measure, risk.ambiguity
    if risk.approach == "best":
        return
    approaches = {"MA1": ["MA2", "WR"], "MA2": ["WR"], "WR": ["MA2"]}[risk.approach]
    sets: list[Ambiguity] = []
    if isinstance(ambiguity, TwoMoments) and ambiguity.shape:
        sets.append(ambiguity._with(shape=None))
    if isinstance(ambiguity, Wasserstein):
        sets += [ambiguity._with(support=None)] * (ambiguity.support is not None)
        sets.append(ambiguity._with(p=2.0 if ambiguity.p == 1 else 1.0, support=None))
    tails = [tail for branch in measure.branches for tail in branch.curve.breaks if 0 < tail < 1]
    shortfall = ES(round(1 - max(tails), 10) if tails else 0.95)
    if risk.approach != "WR":
        yield from ((measure, ambiguity, approach) for approach in approaches)
    yield from ((measure, other, risk.approach) for other in sets)
    if not measure.is_convex and not any(branch.extras for branch in measure.branches) and not tails:
        yield measure.envelope(), ambiguity, risk.approach
    for other in (ambiguity, *sets):
        yield from ((shortfall, other, approach) for approach in dict.fromkeys([risk.approach, "WR"]))


def _is_on_scenarios(ambiguity: Ambiguity) -> bool:
    return isinstance(ambiguity, Single | Members | Reweighted) and isinstance(ambiguity.nominal, Empirical)


def _takes_a_rule(risk: Risk, attempt: Callable[[Risk], object]) -> bool:
    """Whether `rule="affine"` would give bounds on a risk that is refused without it."""
    if not risk.reading.recourses or _is_on_scenarios(risk.ambiguity):
        return False
    own = {variable.id for variable in risk.variables()}
    try:
        restricted = as_if_under_a_rule(risk)
        for variable in restricted.variables():
            if variable.id not in own:
                variable.value = np.ones(variable.shape)  # Any rule shows whether its risk can be evaluated.
        attempt(restricted)
    except RobustOptError:
        return False
    return True


def refusal(risk: Risk, verb: str, error: UnsupportedError, attempt: Callable[[Risk], object]) -> UnsupportedError:
    """`error` in context. `attempt` raises for a combination that does not work either."""
    nearest = SCENARIO_SETS
    if risk.approach == "best":
        nearest = "its .value on a FiniteSet, or for an affine loss on a moment set"
    for measure, ambiguity, approach in _neighbours(risk):
        other = Risk(measure, risk.reading, ambiguity, approach)
        try:
            attempt(other)
        except RobustOptError:
            continue
        nearest = other.title
        break
    endless = isinstance(error, InfiniteRiskError)
    advice = ""
    if isinstance(error, InfeasibleOutcome):
        nearest = "a second stage with a costly way out, such as buying what is short"
    elif not endless and _takes_a_rule(risk, attempt):
        nearest = f'ro.recourse(..., rule="affine"), which gives only bounds; or, for an exact answer, {nearest}'
        advice = " More sets are exact if you can write the second stage's cost as a formula, with cp.pos for example."
    what = f"{risk.title} is infinite" if endless else f"Cannot {verb} {risk.title}"
    kind = "two-stage" if risk.reading.recourses else risk.reading.kind
    article = "an" if kind == "affine" else "a"
    message = f"{what} for {article} {kind} loss: {str(error).rstrip('.')}. The nearest that works: {nearest}.{advice}"
    return (InfiniteRiskError if endless else UnsupportedError)(message[0].upper() + message[1:])
