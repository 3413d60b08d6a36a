"""What the openings share: the scaled program that they search, and what they may claim of it."""

from __future__ import annotations

import math

from robustopt._checks import Array
from robustopt.solving import visibility
from robustopt.solving.attempt import Attempt, Outcome
from robustopt.solving.progress import Progress
from robustopt.solving.scaling import Scaling, natural_sizes
from robustopt.solving.settings import Settings
from robustopt.solving.solvers import Status


class ScaledAttempt:
    """An attempt's `program` at its natural sizes. The objective's constant `offset` and `watch` are in those units."""

    def __init__(self, attempt: Attempt, settings: Settings):
        self._attempt, self._settings, form = attempt, settings, attempt.form
        self._natural, self._is_ambiguous = natural_sizes(form.conic)
        self.scaling = Scaling.of(form.conic, self._natural)
        self.program = self.scaling.apply(form.conic)
        self.offset = form.standard.offset / self.scaling.unit
        self.watch = Progress(settings).in_units_of(form, self.scaling.unit)

    def trusts_bounds(self, x: Array | None) -> bool:
        return visibility.trusts_bounds(self._attempt.form.conic, self.scaling, self._is_ambiguous, x)

    def outcome(self, x: Array | None, bound: float, is_proved: bool) -> Outcome:
        """For the best point, if any. `bound` is −∞ if none can be trusted, and ∞ if no point is feasible."""
        outcome = Outcome(self._attempt, Status.FAILED, self.scaling, self._natural)
        if x is not None:
            outcome.x = self.scaling.columns * x
            outcome.slack = self.scaling.unit * max(self.program.objective(x) - bound, 0.0)
            outcome.status = Status.OPTIMAL if is_proved else Status.FEASIBLE
        elif bound == math.inf:
            outcome.status = Status.INFEASIBLE
        if self._settings.seconds_left <= 0 and outcome.status in (Status.FEASIBLE, Status.FAILED):
            outcome.status = Status.TIME_LIMIT
        return outcome
