"""The check of an answer: every risk evaluated without the compiler, and every constraint of the user."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.compiler import ForAll, Program, Risk
from robustopt.errors import ModelError, SolverError, UnsupportedError
from robustopt.evaluation import Assessment
from robustopt.evaluation.worst_points import Search
from robustopt.losses.algebra import brief, dense, value_at
from robustopt.solving import residuals
from robustopt.solving.attempt import Outcome
from robustopt.solving.hidden import hidden_breach
from robustopt.solving.residuals import magnitude, variable_sizes
from robustopt.solving.settings import Settings
from robustopt.solving.solvers import Status
from robustopt.solving.tolerances import CANCELLATION, FAINT, MARGIN, NOISE, ROUNDING, SLIGHT

_EARLY = 0.75  # While this share of the time limit is left, no decision need be held ready.


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the check found of an outcome's decision.

    Attributes:
        value: The user's objective, with the evaluated risks.
        bound: The bound on the optimal value that the method proved.
        size: The denominator of relative errors in the objective.
        disagreement: The relative distance of the program from the evaluated risks, in the objective or in a limit.
        violation: The largest relative violation of a constraint, and `violated` that constraint.
        breach: A violation that is small beside the huge terms of its constraint, but that no small step mends.
        understates: Whether the program promised less risk than there is.
        is_doubtful: Whether the answer hides in the solver's last digits, so that another scale may change it.
        state: The user's variables and duals, with their values.
        missing: By term id, the worst points that the program lacks.
        flaw: Why the decision has no value, if it has none.
        lag: By how much a feasible decision of another attempt is better.
    """

    outcome: Outcome
    tolerance: float
    value: float
    bound: float
    size: float
    assessments: list[Assessment]
    missing: dict[int, Array]
    disagreement: float = 0.0
    violation: float = math.inf
    violated: str = ""
    breach: str = ""
    understates: bool = False
    is_doubtful: bool = False
    state: Sequence[tuple[cp.Variable, Any]] = ()
    flaw: str = ""
    lag: float = 0.0

    @property
    def gap(self) -> float:
        if self.outcome.attempt.form.program.objective.args[0].is_constant():
            return self.violation
        distance = _relative(max(abs(self.value - self.bound), self.lag), self.size)
        return float(max(distance, self.disagreement, self.violation))

    @property
    def passes(self) -> bool:
        return self.gap <= self.tolerance

    @property
    def is_feasible(self) -> bool:
        return self.violation <= self.tolerance

    @property
    def is_safely_feasible(self) -> bool:
        """Whether it is so far within the tolerance that its value may overrule another attempt's."""
        return self.violation <= MARGIN * self.tolerance

    @property
    def is_incumbent(self) -> bool:
        """Whether it is a feasible decision for which the method did not claim a proof."""
        return self.is_feasible and self.outcome.status is not Status.OPTIMAL

    @property
    def is_too_coarse(self) -> bool:
        """Whether it misses as a program does that bounds the risk from below, for lack of knots or of points."""
        bracketed = any(assessment.bracket for assessment in self.assessments)
        lacks_knots = self.outcome.attempt.form.program.is_discretized and (self.understates or bracketed)
        return not self.passes and (lacks_knots or bool(self.missing))

    def __str__(self) -> str:
        if self.missing and not self.passes:
            return f"for a program that lacks {sum(map(len, self.missing.values()))} of the worst points"
        if self.flaw or self.breach:
            return f"but {self.flaw or self.breach}"
        if self.is_too_coarse:
            return f"for a program that is still {self.gap:.1e} too coarse"
        if not self.is_feasible:
            return f"but {self.violated} is violated by {self.violation:.1e}"
        return f"gap {self.gap:.1e}" + ("" if self.passes or self.is_incumbent else " (failed the check)")


def check(outcome: Outcome, settings: Settings) -> Verdict:
    """Give the user's variables the outcome's decision, and judge it."""
    program, unit = outcome.attempt.form.program, outcome.scaling.unit
    objective, sign = program.objective.args[0], -1 if isinstance(program.objective, cp.Maximize) else 1
    promised, zeros = _adopt(outcome)
    bound, tolerance, searches = promised - sign * outcome.slack, settings.tolerance, _searches(program, settings)
    assessments = [_assessed(part.risk, tolerance / 2, searches.get(part.risk.id)) for part in program.parts]
    missing = {key: np.array(search.missing) for key, search in searches.items() if search.missing}
    if flaw := _without_a_value(program, assessments, searches):
        return Verdict(outcome, tolerance, sign * math.inf, bound, unit, assessments, missing, flaw=flaw)
    risks = {part.risk.id: one.value for part, one in zip(program.parts, assessments, strict=True)}
    value = float(value_at(objective, risks).item())

    # A risk's errors are judged against its own size, or that of its loss's variation if the risk is near 0.
    sizes, has_zero_risk = _noise_only(zeros, program, risks), False
    for part, one in zip(program.parts, assessments, strict=True):
        scale = _variation(part.risk, one, sizes) if zeros or one.size < MARGIN * SLIGHT * unit else one.scale
        sizes[part.risk.id], has_zero_risk = max(abs(one.value), scale), has_zero_risk or scale != one.scale
    # Huge positions that cancel earn no allowance for their size.
    size = abs(value) if outcome.reach > 1 / FAINT else _size(objective, value, sizes, risks) or unit

    violation, violated = _worst_violation(program, sizes, risks, tolerance)
    unseen, breach = hidden_breach(outcome, risks, size) if violation <= tolerance else (0.0, "")
    # A search that was stopped may hold a decision whose added variables are not at their best.
    error = (
        max(abs(promised - value), _error_in_limits(program, risks, tolerance))
        if outcome.status is Status.OPTIMAL
        else 0.0
    )
    hidden = any(0 < one.scale < SLIGHT * abs(one.value) for one in assessments) or size < MARGIN * SLIGHT * unit
    duals = [dual for constraint in program.constraints for dual in constraint.dual_variables]
    return Verdict(
        outcome,
        tolerance,
        value,
        bound=bound,
        size=size,
        disagreement=max([_relative(error, size), *(one.uncertainty for one in assessments)]),
        violation=max(violation, unseen),
        violated=violated,
        breach=breach if unseen > tolerance else "",
        understates=sign * (value - promised) > outcome.slack or violation > tolerance,
        is_doubtful=not objective.is_constant()
        and (hidden or has_zero_risk or len(zeros) == len(program.variables) > 0),
        assessments=assessments,
        state=[(variable, variable.value) for variable in (*program.variables, *duals)],
        missing=missing,
    )


def _assessed(risk: Risk, tolerance: float, search: Search | None) -> Assessment:
    try:
        return risk.assess(tolerance, search)
    except SolverError as failure:
        raise SolverError(f"The answer could not be checked. {failure}") from failure
    except UnsupportedError as error:
        raise UnsupportedError(f"Cannot check an answer for {risk.title}: {str(error).rstrip('.')}.") from None


def _searches(program: Program, settings: Settings) -> dict[int, Search]:
    """A proof costs far more than finding a worse point. So it waits until none is found, or time is getting short."""
    is_late = settings.seconds_left < _EARLY * settings.time_limit
    listing = (part for part in program.parts if part.step.lists_points)
    return {part.risk.id: Search(part.step.case.points, settings.late_deadline, is_late) for part in listing}


def _without_a_value(program: Program, assessments: list[Assessment], searches: Mapping[int, Search]) -> str:
    """Why the risk of a recourse has no finite bound at this decision, if it has none."""
    for part, one in zip(program.parts, assessments, strict=True):
        if part.risk.reading.recourses and one.value == math.inf:
            return one.method
    return "" if all(search.is_proved for search in searches.values()) else "its worst case was not proved"


def _size(objective: cp.Expression, value: float, sizes: Mapping[int, float], risks: Mapping[int, float]) -> float:
    """The objective's value, or more where its terms cancel. Terms that are 0 count only if there are no others."""
    allowance = CANCELLATION * float(magnitude(objective, sizes, risks).item())
    if allowance <= abs(value):
        return abs(value)
    without_zeros = {key: size if key in risks else 0.0 for key, size in sizes.items()}
    there = float(residuals.present(objective, without_zeros, risks).item())
    return max(abs(value), min(allowance, there or math.inf))


def _relative(error: float, size: float) -> float:
    return 0.0 if error == 0 else error / size if size and math.isfinite(error) else math.inf


def _adopt(outcome: Outcome) -> tuple[float, dict[int, float]]:
    """Set the variables and duals. Returns the program's objective, and the natural size of each variable that is 0."""
    assert outcome.x is not None
    program, standard = outcome.attempt.form.program, outcome.attempt.form.standard
    standard.unpack(outcome.x, outcome.duals)
    natural = {}
    if min(variable_sizes(program.variables).values(), default=math.inf) <= NOISE * outcome.natural.max():
        standard.unpack(outcome.natural)
        natural = variable_sizes(program.variables)
        standard.unpack(outcome.x, outcome.duals)
    residuals.clip_to_bounds(program.domain)
    promised, found = value_at(program.problem.objective.args[0], {}).item(), variable_sizes(program.variables)
    residuals.round_to_declarations(program.variables)
    residuals.clip_to_bounds(program.constraints)
    for own, compiled in zip(program.constraints, program.compiled, strict=True):
        for dual, source in zip(own.dual_variables, compiled.dual_variables, strict=True):
            value = None if outcome.duals is None else source.value
            dual.save_value(value)
            source.save_value(value)
    return promised, {key: size for key, size in natural.items() if found[key] <= MARGIN * NOISE * size}


def _noise_only(zeros: Mapping[int, float], program: Program, risks: Mapping[int, float]) -> dict[int, float]:
    """The zeros that are noise. A variable is none if it matters beside a constraint's constant or other terms."""
    if not zeros:
        return {}
    sizes = variable_sizes(program.variables)
    nothing = dict.fromkeys([*sizes, *risks], 0.0)
    found = nothing | {key: sizes[key] for key in zeros}
    for risk in (part.risk for part in program.parts):
        if all(variable.id in zeros for variable in risk.variables()):
            found[risk.id] = abs(risks[risk.id])
    solid = {key: size for key, size in sizes.items() if key not in zeros}
    noise = dict(zeros)
    for constraint in program.constraints:
        involved = {variable.id for variable in constraint.variables()} & set(noise)
        for others in ({}, solid) if involved and isinstance(constraint, residuals.PLAIN | ForAll) else ():
            rest, whole = (residuals.size_of_terms(constraint, own | others, risks) for own in (nothing, found))
            if ((rest > 0) & (whole - rest > SLIGHT * rest)).any():
                noise = {key: size for key, size in noise.items() if key not in involved}
    return noise


def _variation(risk: Risk, found: Assessment, zeros: Mapping[int, float]) -> float:
    """The size of a loss's variation. Where the decision cancels it out, the size that a nearby decision has."""
    generator, rows = np.random.default_rng(0), risk.ambiguity.nominal.rvs(64, 0).reshape(64, -1)
    own = {v.id: zeros.get(v.id, dense(v.value)) for v in risk.variables()}

    def without_noise() -> float:
        cleaned = {v.id: dense(v.value) * (np.abs(v.value) > NOISE * np.abs(v.value).max()) for v in risk.variables()}
        try:
            return float(np.abs(risk.reading.fixed(cleaned).on(rows)).max())
        except ModelError:
            return math.inf

    # Moving entries that are 0 is a looser standard, kept for a risk that is 0 to the last digits.
    for sizes, negligible in ((own, NOISE), ({key: np.abs(value).max() for key, value in own.items()}, ROUNDING)):
        nearby = {v.id: sizes[v.id] * generator.uniform(0.5, 1.5, v.shape) for v in risk.variables()}
        try:
            losses = risk.reading.fixed(nearby).on(rows)
        except ModelError:  # That decision lies outside the loss's domain.
            continue
        usual = float(np.std(losses) if np.ptp(losses) else np.abs(losses[0]))
        if abs(found.value) < NOISE * usual and min(abs(found.value), without_noise()) < negligible * usual:
            return usual
    return found.scale


def _worst_violation(
    program: Program, sizes: Mapping[int, float], risks: Mapping[int, float], tolerance: float
) -> tuple[float, str]:
    if (broken := residuals.outside(program.domain)) is not None:
        return math.inf, f"the domain {brief(broken)}"
    leaves: dict[int, Any] = variable_sizes(program.variables)
    leaves |= {key: max(MARGIN * size, abs(risks.get(key, 0.0))) for key, size in sizes.items()}
    for variable in program.variables:
        if variable.attributes["boolean"] is True or variable.attributes["integer"] is True:
            leaves[variable.id] = np.abs(variable.value)  # Rounded, so a large multiple of 0 hides nothing.
    amounts = [residuals.violation(constraint, leaves, risks) for constraint in program.constraints]
    most = max(amounts, default=0.0)
    return most, brief(program.constraints[amounts.index(most)]) if most > tolerance else ""


def _error_in_limits(program: Program, risks: Mapping[int, float], tolerance: float) -> float:
    """A limit that costs something must bind for the evaluated risk too. This is the cost of the difference.

    A difference well within the tolerance is free, as a violation of that size is: the price can be unbounded.
    """
    errors = [0.0]
    for own, compiled in zip(program.constraints, program.compiled, strict=True):
        if own is not compiled and compiled.dual_value is not None:
            if isinstance(own, ForAll):
                peaks = own.peaks()[0]
                evaluated, size = peaks.values.reshape(own.shape), peaks.sizes.reshape(own.shape)
            else:
                evaluated = value_at(own.expr, risks)
                size = np.max([np.abs(value_at(side, risks)).max() for side in own.args])
            is_limit = evaluated > -np.inf  # An entry with an infinite bound is none.
            difference = np.abs(np.where(is_limit, evaluated, 0) - np.where(is_limit, value_at(compiled.expr, {}), 0))
            free = MARGIN * tolerance * size
            errors.append(float(np.max(np.abs(compiled.dual_value) * np.maximum(difference - free, 0))))
    return max(errors)
