"""The steps of the method, and what it may claim."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving import solvers
from robustopt.solving.attempt import Attempt, Form, Method, Outcome
from robustopt.solving.methods.holdings.limit import Limit
from robustopt.solving.methods.holdings.restriction import Restriction
from robustopt.solving.methods.holdings.search import Search
from robustopt.solving.methods.opening import ScaledAttempt
from robustopt.solving.settings import Settings
from robustopt.solving.solvers import Accuracy, Request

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
        form, scaled = attempt.form, ScaledAttempt(attempt, settings)
        program, limit = scaled.program, Limit.of(scaled.program)
        assert limit is not None
        request = Request(Accuracy.QUICK, settings.tolerance, settings.deadline, watch=scaled.watch)
        search = Search(program, limit, scaled.scaling.columns, attempt.solver, request, scaled.offset)

        x, is_trusted = None, False
        if search.open():
            is_trusted = scaled.trusts_bounds(search.root.x)
            search.branch(_most_nodes(form, limit, settings) if is_trusted else 0)
            x = search.best.x
        if x is not None and not limit.counts_every_integer:
            x = _with_whole_numbers(form, program, limit, search.held, request)

        bound = search.bound if is_trusted else -math.inf
        outcome = scaled.outcome(x, bound, is_proved=is_trusted and limit.counts_every_integer and search.is_done)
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
