"""The attempts of one solve so far, and what may be concluded from them."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from robustopt.compiler import risks_in
from robustopt.errors import SolverError, UnsupportedError
from robustopt.losses.policy import AFFINE_RULES, hold_a_policy
from robustopt.solving.attempt import Attempt, Form, Outcome, Sizes
from robustopt.solving.check import Verdict
from robustopt.solving.model import Model
from robustopt.solving.result import Result
from robustopt.solving.settings import Settings
from robustopt.solving.solvers import Accuracy, Status
from robustopt.solving.tolerances import SLIGHT, TOLERANCE


class NoOptimum(Exception):
    """The model is infeasible, unbounded, or one of the two, as `status` says."""

    def __init__(self, status: Status):
        self.status = status


def _lists_points(outcome: Outcome) -> bool:
    return outcome.attempt.form.program.lists_points


def _runs_away(outcome: Outcome) -> bool:
    """Whether a program that has only some of its worst points may be unbounded. That says nothing of the model."""
    is_endless = outcome.status in (Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED)
    return is_endless and _lists_points(outcome)


class History:
    def __init__(self, model: Model, settings: Settings):
        self.model, self.settings = model, settings
        self.outcomes: list[Outcome] = []
        self.verdicts: list[Verdict] = []
        self.log: list[str] = []
        self.refinements = 0
        self.reduced_bound: float | None = None
        self._started = time.perf_counter()
        self._seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[phase] += time.perf_counter() - start

    def add(self, outcome: Outcome, verdict: Verdict | None) -> None:
        self.outcomes.append(outcome)
        name = replace(outcome.attempt, solver=outcome.solver or outcome.attempt.solver)
        line = f"{name}: {outcome.reason or outcome.status.value}"
        if verdict is not None:
            # A decision that a feasible one beats is not optimal, whatever bound its solver gave.
            verdicts, sign = [*self.verdicts, verdict], self.model.sign
            best = min((sign * one.value for one in verdicts if one.is_safely_feasible), default=math.inf)
            self.verdicts = [replace(one, lag=max(sign * one.value - best, 0.0)) for one in verdicts]
            line += f", {self.verdicts[-1]}"
        self.log.append(line)

    def outcomes_on(self, form: Form) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.attempt.form is form]

    def has_tried(self, attempt: Attempt) -> bool:
        return any(outcome.attempt == attempt for outcome in self.outcomes)

    @property
    def answer(self) -> Verdict | None:
        """The latest decision that passes the check, or else the best at which a search was stopped."""
        passing = [verdict for verdict in self.verdicts if verdict.passes]
        stopped = [one for one in self.verdicts if one.is_incumbent and not one.outcome.attempt.method.is_opening]
        return passing[-1] if passing else self._best(stopped)

    @property
    def openings(self) -> list[Verdict]:
        """The feasible decisions of the openings, which stand unless a solver does better."""
        found = [one for one in self.verdicts if one.outcome.attempt.method.is_opening and one.is_feasible]
        return [one for one in found if one.disagreement <= one.tolerance or one.is_too_coarse]

    def _best(self, verdicts: list[Verdict]) -> Verdict | None:
        return min(verdicts, key=lambda verdict: self.model.sign * verdict.value, default=None)

    @property
    def no_optimum(self) -> Outcome | None:
        """A solver's first attempt that found the model infeasible or unbounded, unless a decision refutes that."""
        has_feasible = any(verdict.is_feasible for verdict in self.verdicts)
        for outcome in self.outcomes:
            attempt = outcome.attempt
            is_first = attempt.sizes is Sizes.NATURAL and attempt.accuracy is Accuracy.QUICK
            # A search over integers that once ended at a feasible decision was not unbounded either.
            refuted = has_feasible and (outcome.status is Status.INFEASIBLE or attempt.form.program.has_integers)
            if is_first and outcome.status.denies_an_optimum and not (refuted or _runs_away(outcome)):
                return outcome
        return None

    @property
    def ran_away(self) -> bool:
        return any(map(_runs_away, self.outcomes))

    @property
    def bounds(self) -> tuple[float, float]:
        """The best value of a feasible decision, and the best bound. Each is infinite if there is none."""
        sign = self.model.sign
        best = min((sign * one.value for one in self.verdicts if one.is_feasible), default=math.inf)
        return sign * best, sign * max((sign * one.bound for one in self.verdicts), default=-math.inf)

    @property
    def too_coarse(self) -> Verdict | None:
        """The latest verdict, if its decision is optimal only for a discretization that needs more knots."""
        latest = self.verdicts[-1] if self.verdicts and self.verdicts[-1].outcome is self.outcomes[-1] else None
        if latest is None or latest.is_incumbent or self.answer is not None:
            return None
        return latest if latest.is_too_coarse else None

    def second_opinion(self) -> Attempt | None:
        """An attempt that the latest outcome or the standing conclusion calls for, and that was not made yet."""
        wanted = list(self.outcomes[-1].second_opinions)
        if (answer := self.answer) is not None:
            attempt = answer.outcome.attempt
            wanted += answer.outcome.second_opinions
            wanted += attempt.method.closer_looks(attempt) if answer.is_doubtful and answer.passes else []
        elif (denial := self.no_optimum) is not None:
            wanted += denial.second_opinions
        return next((attempt for attempt in wanted if not self.has_tried(attempt)), None)

    @property
    def is_conclusive(self) -> bool:
        if self.second_opinion() is not None:
            return False
        confirmed = self.no_optimum is not None and self.outcomes[-1].status.denies_an_optimum
        return self.answer is not None or confirmed

    def result(self) -> Result:
        """The answer. Without one, raises `NoOptimum` or `SolverError`."""
        answer, out_of_time = self.answer, self.settings.seconds_left <= 0
        if answer is None and out_of_time:
            # The decision of a coarse discretization is still a decision, with a wider gap.
            coarse = [one for one in self.verdicts if one.is_too_coarse or _lists_points(one.outcome)]
            answer = self._best([one for one in coarse if one.is_feasible])
        if answer is not None and not all(map(self.has_tried, answer.outcome.second_opinions)):
            answer = replace(answer, bound=-self.model.sign * math.inf)  # Time ran out before it was confirmed.
        if (self.openings or answer is not None) and not (answer is not None and answer.passes):
            answer = self._combined(self.openings if answer is None else [*self.openings, answer])
        if answer is not None and not answer.passes and _lists_points(answer.outcome):
            # Each round proves a bound, also one whose own decision got no value.
            doubt = max(one.uncertainty for one in answer.assessments)
            answer = replace(answer, bound=self.bounds[1], disagreement=doubt)
        if (answer := answer or self._nearly_feasible()) is not None:
            return self._accept(answer, out_of_time)
        if (denial := self.no_optimum) is not None:
            program = denial.attempt.form.program
            if program.may_overstate and risks_in(*program.constraints) and denial.status is not Status.UNBOUNDED:
                raise UnsupportedError(
                    "No decision meets the constraints if each covariance on a support is read as an upper bound. "
                    "Whether one does for the exact covariance is not known. Loosen the limits on the risks."
                )
            raise NoOptimum(denial.status)
        lines = ["No answer passed the check. Tried:", *(f"- {line}" for line in self.log), self._advice()]
        cause = next((outcome.error for outcome in self.outcomes if outcome.error), None)
        raise SolverError("\n".join(lines).rstrip()) from cause

    def _nearly_feasible(self) -> Verdict | None:
        """A decision whose one fault is a slight hidden breach. A limit at the very edge may allow no better."""
        found = [one for one in self.verdicts if one.breach and one.violation < SLIGHT]
        found = [replace(one, tolerance=SLIGHT) for one in found if replace(one, violation=0.0).passes]
        return min(found, key=lambda verdict: verdict.violation, default=None)

    def _combined(self, verdicts: list[Verdict]) -> Verdict:
        """The best feasible decision of all, with the best of these verdicts' bounds that it does not refute."""
        sign, others = self.model.sign, [one for one in self.verdicts if one.is_safely_feasible]
        best = min([*verdicts, *others], key=lambda verdict: sign * verdict.value)
        most = sign * best.value + best.tolerance * best.size
        bounds = [sign * one.bound for one in verdicts if sign * one.bound <= most]
        disagreement = best.disagreement if best in verdicts else 0.0  # Another's program proves nothing here.
        return replace(best, bound=sign * max(bounds, default=-math.inf), disagreement=disagreement)

    def _advice(self) -> str:
        if self.settings.seconds_left <= 0:
            return "Allow more time: only integer programs and the iterative methods hold a decision on the way."
        if self.ran_away:
            return "The program is unbounded on the first of its worst points. Give the first decisions bounds."
        if self.verdicts and self.outcomes[-1].attempt.form.program.has_integers:
            return "Solvers take 1e-9 for an integer, which a large multiplier exposes. Tighten bounds and big-Ms."
        if any(verdict.breach for verdict in self.verdicts):
            return (
                "Huge terms that cancel hide the small ones from the solvers. Make their difference a variable of its "
                "own: write 1e9 * d + y <= 3 and d >= 0 in place of 1e9 * (x - 1) + y <= 3 and x >= 1."
            )
        if self.settings.form == "textbook":
            return "The printed programs can be ill-conditioned; form='reduced' has the same value."
        return "" if self.settings.solver is None else "With solver unset, others are tried too."

    def _accept(self, verdict: Verdict, out_of_time: bool) -> Result:
        for variable, value in verdict.state:
            variable.save_value(value)
        outcome, attempt, sign = verdict.outcome, verdict.outcome.attempt, self.model.sign
        program = self.model.solved = attempt.form.program
        timed_out = out_of_time or outcome.status is Status.TIME_LIMIT
        checks = zip(program.parts, verdict.assessments, strict=True)
        return Result(
            value=verdict.value,
            status="optimal" if verdict.passes else "time_limit" if timed_out else "feasible",
            solver=(outcome.solver or attempt.solver).name,
            exact=verdict.gap <= TOLERANCE,
            gap=verdict.gap,
            bound=sign * min(sign * verdict.bound, sign * verdict.value),
            kind=program.kind,
            size=program.size,
            method="iterative" if attempt.method.is_iterative else "direct",
            iterations=outcome.iterations or self.refinements,
            checks=tuple(f"{part.risk.title}: {assessment.method}" for part, assessment in checks)
            + tuple(
                f"{one.robust.title}: its worst points, found by a separate optimization"
                for one in program.counterparts
            ),
            attempts=tuple(self.log),
            compile_time=self._seconds["compile"],
            solve_time=time.perf_counter() - self._started - self._seconds["compile"] - self._seconds["check"],
            check_time=self._seconds["check"],
            among=AFFINE_RULES if hold_a_policy(program.variables) else None,
        )
