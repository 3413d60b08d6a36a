"""The steps of the method, and what it may claim."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving import solvers, visibility
from robustopt.solving.attempt import Attempt, Form, Method, Outcome
from robustopt.solving.methods.holdings.limit import Limit
from robustopt.solving.methods.holdings.restriction import Restriction
from robustopt.solving.methods.holdings.search import Search
from robustopt.solving.progress import Progress
from robustopt.solving.scaling import Scaling, natural_sizes
from robustopt.solving.settings import Settings
from robustopt.solving.solvers import Accuracy, Request, Status

_SHORT_SEARCH = 1000  # Nodes.
_LEAST_SECONDS = 2.0  # Further integers are set as if at least this much time were left.


class Holdings(Method):
    name = "few holdings"
    is_iterative = False
    is_opening = True

    def opens(self, form: Form) -> bool:
        limit = Limit.of(form.conic)
        return limit is not None and (limit.counts_every_integer or bool(solvers.available(form.program.kind)))

    def run(self, attempt: Attempt, earlier: Sequence[Outcome], settings: Settings) -> Outcome:
        form = attempt.form
        natural, ambiguous = natural_sizes(form.conic)
        scaling = Scaling.of(form.conic, natural)
        program = scaling.apply(form.conic)
        limit = Limit.of(program)
        assert limit is not None
        request = Request(Accuracy.QUICK, settings.tolerance, settings.deadline)
        request = replace(request, watch=Progress(settings).in_units_of(form, scaling.unit))
        search = Search(program, limit, scaling.columns, attempt.solver, request, form.standard.offset / scaling.unit)

        outcome = Outcome(attempt, Status.FAILED, scaling, natural)
        x, is_trusted = None, False
        if search.open():
            is_trusted = visibility.trusts_bounds(form.conic, scaling, ambiguous, search.root.x)
            search.branch(_most_nodes(form, limit, settings) if is_trusted else 0)
            x = search.best.x
        if x is not None and not limit.counts_every_integer:
            x = _with_whole_numbers(form, program, limit, search.held, request)

        if x is not None:
            outcome.x = scaling.columns * x
            outcome.slack = scaling.unit * max(program.objective(x) - search.bound, 0) if is_trusted else math.inf
            is_proved = is_trusted and limit.counts_every_integer and search.is_done
            outcome.status = Status.OPTIMAL if is_proved else Status.FEASIBLE
        elif is_trusted and search.bound == math.inf:
            outcome.status = Status.INFEASIBLE
        if settings.seconds_left <= 0 and outcome.status in (Status.FEASIBLE, Status.FAILED):
            outcome.status = Status.TIME_LIMIT
        outcome.reason = ", ".join([*search.steps, outcome.status.value])
        return outcome


def _most_nodes(form: Form, limit: Limit, settings: Settings) -> float:
    """How long to branch, before an integer solver goes on or the portfolio is returned with its gap."""
    if not limit.counts_every_integer:
        return 0
    if not solvers.available(form.program.kind):
        return _SHORT_SEARCH if math.isinf(settings.time_limit) else math.inf
    # Fixed charges and logic among the booleans call for a linear solver's cuts. Otherwise this search is the faster.
    conic = form.conic
    joint_rows = np.bincount(conic.A.row[np.isin(conic.A.col, limit.switches)]) > 1
    is_combinatorial = conic.c[limit.switches].any() or joint_rows.sum() > 1
    return _SHORT_SEARCH if is_combinatorial and form.program.kind == "MILP" else math.inf


def _with_whole_numbers(form: Form, program: ConeProgram, limit: Limit, held: Array, request: Request) -> Array | None:
    """The search takes further integers as continuous. An integer solver sets them, in half of the time left."""
    part, now = Restriction.holding(program, limit, held), time.perf_counter()
    request = Request(
        Accuracy.QUICK, request.tolerance, (now + max(request.deadline, now + _LEAST_SECONDS)) / 2, watch=request.watch
    )
    x = solvers.for_kind(form.program.kind)[0].solve(part.with_integers(), request).x
    return None if x is None else part.point(x)
