"""What to try, in order: each way to write the program, each refinement of it, each solver, and each retry."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from robustopt.compiler import Case, Deferral, Program, always, never
from robustopt.compiler.builder import TooLarge
from robustopt.compiler.case import Refinement, is_cell
from robustopt.compiler.rules.listed_cells import binding_cells
from robustopt.errors import UnsupportedError
from robustopt.solving import solvers
from robustopt.solving.attempt import Attempt, Form, Method
from robustopt.solving.check import Verdict
from robustopt.solving.history import History
from robustopt.solving.methods import METHODS, OPENINGS
from robustopt.solving.model import Model
from robustopt.solving.progress import Progress
from robustopt.solving.settings import Settings
from robustopt.solving.solvers import Solver

_MOST_REFINEMENTS = 25
_MOST_HALVINGS = 4  # Of all the steps of a discretization, where knots at the decision no longer narrow the gap.


def plan(model: Model, settings: Settings, history: History) -> Iterator[Attempt]:
    """The attempts, while there is time. Each is chosen once `history` holds the outcome of the one before."""
    for defers, program in _programs(model, settings, history):
        for refined in _refinements(program, defers, history):
            for attempt in _attempts(refined, history):
                yield attempt
                if settings.seconds_left <= 0:
                    return


def _large(case: Case, inputs: int) -> bool:
    return any(method.pays_for(case, inputs) for method in METHODS)


def _large_with_integers(case: Case, inputs: int) -> bool:
    return any(method.takes_integers and method.pays_for(case, inputs) for method in METHODS)


def _any_recourse(case: Case, inputs: int) -> bool:
    return bool(case.loss.recourses)


def _none(case: Case, inputs: int) -> bool:
    """As `never`, but for a program that will be refined, and so may start with some of its rows."""
    return False


def _first_program(model: Model, settings: Settings) -> tuple[Deferral, Program]:
    """The program that a solve starts with, and the test by which risks were left out of it."""
    if settings.method == "iterative":
        return _iterative_program(model, settings)
    if not settings.may_iterate:
        return _none, model.program(settings.form, _none)
    program = None if model.has_integers else model.program(settings.form, _large)
    if program is None or (program.deferred and program.has_integers):
        return _large_with_integers, model.program(settings.form, _large_with_integers)
    if program.deferred and program.writes_scenarios:
        # Every master program would carry the rows of the smaller risks, so these are left out too.
        return always, model.program(settings.form, always)
    return _large, program


def program_to_explain(model: Model, form: str | None) -> Program:
    """That of the last solve, or if a form is given or nothing was solved, the one that a solve would start with."""
    program = model.solved
    if form is not None or program is None or not program.is_current:
        program = _first_program(model, Settings(form=form or "reduced"))[1]
    if program.deferred and not next(method for method in METHODS if method.applies(program)).generates_cuts:
        with suppress(UnsupportedError):  # The whole may not fit in memory.
            return model.program(program.form, never)
    return program


def _iterative_program(model: Model, settings: Settings) -> tuple[Deferral, Program]:
    program = model.program(settings.form, always)
    if program.has_integers:
        program = model.program(settings.form, _any_recourse)
        if not (program.deferred or program.lists_points):
            raise UnsupportedError(
                "The iterative method takes continuous decisions only, apart from those before a recourse. "
                "Use method='direct'."
            )
        return _any_recourse, program
    if program.writes_scenarios and not (program.deferred or program.lists_points):
        raise UnsupportedError(
            "The iterative method takes convex measures on scenario sets, and with a piecewise affine loss "
            "on Wasserstein balls whose support does not bind. Use method='auto' for this model."
        )
    return always, program


def _programs(model: Model, settings: Settings, history: History) -> Iterator[tuple[Deferral, Program]]:
    """The first program. Then, if the method is left to us, the whole one after an iterative one, or the reverse."""
    with history.timing("compile"):
        defers, first = _first_program(model, settings)
    yield defers, first
    if history.ran_away:
        with suppress(TooLarge):
            yield never, model.program(settings.form, never)
        return
    if settings.method != "auto" or not settings.may_iterate or (first.has_integers and not first.deferred):
        return
    defers = _none if first.deferred else always
    try:
        with history.timing("compile"):
            other = model.program(settings.form, defers)
    except UnsupportedError:
        return
    if first.deferred or other.deferred:
        yield defers, other


def _refinements(program: Program, defers: Deferral, history: History) -> Iterator[Program]:
    """The program, and while it is too coarse for the decision, the same with more knots or more worst points."""
    added = {one.risk.id: Refinement(np.empty(0), np.empty((0, 1 + one.risk.reading.size))) for one in program.parts}
    gap, halvings, rounds, progress = math.inf, 0, 0, Progress(history.settings)
    for count in itertools.count():
        history.refinements = count
        yield program
        if (verdict := history.too_coarse) is None:
            return
        if program.lists_points:
            progress.show(count + 1, *history.bounds)
        _refuse_a_wide_bracket(program, verdict, history.settings.tolerance)
        checks = zip(program.parts, verdict.assessments, strict=True)
        found = {part.risk.id: np.append(one.knots(), binding_cells(part.step)) for part, one in checks}
        new = {key: np.setdiff1d(own, added[key].knots) for key, own in found.items()}
        # A new cell or point is progress whatever the gap does, since there are only so many.
        has_more = verdict.missing or any(is_cell(one).any() for one in new.values())
        gap, stuck = verdict.gap, verdict.gap > 0.9 * gap and not has_more
        halvings, rounds = halvings + stuck, rounds + (not verdict.missing)
        if halvings > _MOST_HALVINGS or rounds == _MOST_REFINEMENTS:
            return
        for key, more in new.items():
            knots, points = np.union1d(added[key].knots, more), added[key].points
            tails = knots[~is_cell(knots)]
            knots = np.union1d(knots, (tails[1:] + tails[:-1]) / 2) if stuck else knots
            added[key] = Refinement(knots, np.vstack([points, *verdict.missing.get(key, ())]))
        with history.timing("compile"):
            program = history.model.program(program.form, defers, added)


def _refuse_a_wide_bracket(program: Program, verdict: Verdict, tolerance: float) -> None:
    """No program can pass a check whose own value of the risk is less certain than the tolerance."""
    part, widest = max(zip(program.parts, verdict.assessments, strict=True), key=lambda pair: pair[1].uncertainty)
    if widest.uncertainty > tolerance:
        enough = 10 ** math.ceil(math.log10(4 * max(widest.finest, tolerance)))
        reason = (
            "For this loss and set a smooth spectrum is bracketed by mixtures of ES, and a gap of "
            f"{tolerance:g} needs more levels than fit. Use measure.discretized(n), a nearby measure that is solved "
            f"exactly but can understate this risk, or accept a bracket with tolerance={enough:g}."
        )
        if part.risk.reading.is_affine and getattr(part.risk.ambiguity, "support", None) is not None:
            reason += (
                " It is the set's support that makes this case slow. The same model without the support gives an "
                "upper bound on this risk, and the two are often equal."
            )
        raise UnsupportedError(reason)


def _attempts(program: Program, history: History) -> Iterator[Attempt]:
    """The opening that fits an integer program, if the choice is left to us, and then the solvers."""
    settings, form = history.settings, None
    if program.has_integers and not program.deferred and settings.method == "auto" and settings.solver is None:
        form = Form(program, None, None)
        yield from (Attempt(method, form, solvers.DEFAULT) for method in OPENINGS if method.opens(form))
        opened_too_coarse = history.outcomes_on(form) and history.too_coarse
        if opened_too_coarse or (history.openings and not solvers.available(program.kind)):
            return
    yield from _solver_attempts(program, form, history)


def _methods_and_solvers(program: Program, settings: Settings) -> Iterator[tuple[Method, Solver]]:
    methods = [one for one in METHODS if (settings.may_iterate or not one.is_iterative) and one.applies(program)]
    iterative = [method for method in methods if method.is_iterative]
    # What defeats one iterative method is apt to defeat the next, and slowly. The whole program is the better fallback.
    for method in iterative if settings.method == "iterative" else iterative[:1]:
        yield method, solvers.DEFAULT
    for method in (method for method in methods if not method.is_iterative):
        yield from ((method, solver) for solver in settings.solvers_for(program))


def _solver_attempts(program: Program, opened: Form | None, history: History) -> Iterator[Attempt]:
    """For each method and solver: the first attempt and its retries, each with the second opinions that it needs."""
    settings, model = history.settings, history.model
    for method, solver in _methods_and_solvers(program, settings):
        form, opened = opened or method.form(program, solver, model.workspace), None
        first = Attempt(method, form, solver)
        last_resort = solver.is_slow and settings.solver is None
        for attempt in [first] if last_resort else [first, *method.retries(first)]:
            outcomes = history.outcomes_on(first.form)
            if any(outcome.error for outcome in outcomes):
                break
            if history.has_tried(attempt) or not (attempt is first or attempt.is_in_place(outcomes)):
                continue
            yield attempt
            while (second_opinion := history.second_opinion()) is not None:
                yield second_opinion
            if history.too_coarse:
                return
