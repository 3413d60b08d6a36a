"""Any solver that cvxpy has, called through cvxpy. Nothing is known of its search, so it claims no integer bound."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt._cones import ConeProgram, in_cones
from robustopt._cvxpy import SolverCall
from robustopt.solving.solvers.interface import Request, Solution, Solver, Status

_STATUS = {
    "optimal": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "infeasible_or_unbounded": Status.INFEASIBLE_OR_UNBOUNDED,
}
# For solvers without an adapter: the option for a time limit, and the keyword of the dict that holds it.
_TIME_OPTIONS = {
    "CPLEX": ("timelimit", "cplex_params"),
    "GLOP": ("time_limit_sec", None),
    "OSQP": ("time_limit", None),
    "PDLP": ("time_limit_sec", None),
    "SCIPY": ("time_limit", "scipy_options"),
}
# Its defaults stop far short of the check's tolerance.
_OPTIONS = {"OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000}}


class Generic(Solver):
    """`nested_only` says that cvxpy takes the solver's options in the `nested` dict alone."""

    nested_only = False

    def __init__(self, name: str | None = None):
        if name is not None:
            self.name = name
            self.time_option, self.nested = _TIME_OPTIONS.get(name, (None, None))
            self.nested_only = True

    def options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        return dict(_OPTIONS.get(self.name, {}))

    def report(self, raw: Any, integers: bool) -> tuple[Status | None, float | None]:
        """From the solver's own result: a status where cvxpy's would mislead, and the bound that it proved."""
        return None, None

    def _run(self, program: ConeProgram, request: Request) -> Solution:
        problem, x, rows = _restated(program)
        call, integers = SolverCall(problem, self.name), len(program.integers) > 0
        raw = call.run(request.verbose, self._keywords(program, request))
        status, bound = self.report(raw, integers)
        word, values, prices = call.read(raw)
        if status is None:
            status = _STATUS.get(word.removesuffix("_inaccurate"), Status.FAILED)
            if word != cp.OPTIMAL and time.perf_counter() >= request.deadline:
                status = Status.TIME_LIMIT
        solution = Solution(status, reason=f"ended with the status {word}" if status is Status.FAILED else "")
        if values.get(x.id) is None or not (status is Status.OPTIMAL or integers):
            return replace(solution, status=Status.FAILED) if status is Status.OPTIMAL else solution
        duals = None
        if not integers and all(prices.get(row.id) is not None for row in rows):
            duals = np.concatenate([[], *(np.ravel(prices[row.id]) for row in rows)])
        status = Status.FEASIBLE if status is Status.FAILED else status
        return Solution(status, np.ravel(values[x.id]).astype(float), duals, bound)

    def _keywords(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        """The options as cvxpy wants them."""
        if self.nested is None or not self.nested_only:
            return self._merged_options(program, request)
        inner = {self.nested: request.options.get(self.nested, {})}
        return request.options | {self.nested: self._merged_options(program, replace(request, options=inner))}


def _restated(program: ConeProgram) -> tuple[cp.Problem, cp.Variable, list[cp.Constraint]]:
    """The program as a cvxpy problem, with its variable and the constraints whose duals are those of its rows."""
    integers, matrix, b, cones = (
        np.setdiff1d(program.integers, program.booleans),
        program.A.tocsr(),
        program.b,
        program.cones,
    )
    marks = {"integer": integers, "boolean": program.booleans}
    x = cp.Variable(len(program.c), **{kind: (places,) for kind, places in marks.items() if len(places)})
    objective, rows, memberships = program.c @ x, [], []
    if program.P is not None:
        objective += cp.quad_form(x, program.P, assume_PSD=True) / 2
    if cones.zero:
        rows.append(matrix[: cones.zero] @ x == b[: cones.zero])
    if cones.nonnegative:
        rows.append(matrix[cones.zero : cones.linear] @ x <= b[cones.zero : cones.linear])
    if len(b) > cones.linear:
        slack = cp.Variable(len(b) - cones.linear)
        rows.append(matrix[cones.linear :] @ x + slack == b[cones.linear :])
        memberships = in_cones(slack, cones)
    return cp.Problem(cp.Minimize(objective), [*rows, *memberships]), x, rows
