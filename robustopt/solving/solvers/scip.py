"""SCIP: linear and second-order programs, with integers.

It is called directly, because cvxpy's interface takes no starting point and builds its model outside the time limit.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving.solvers.interface import Accuracy, Request, Solution, Solver, Status

_STATUS = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "timelimit": Status.TIME_LIMIT,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.INFEASIBLE_OR_UNBOUNDED,
}


class Scip(Solver):
    name = "SCIP"
    time_option = "limits/time"
    nested = "scip_params"

    def options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        # Near its own zero of 1e-9, SCIP cannot tell a cut's progress from noise, and branches without end.
        feasibility = 1e-8 if request.accuracy is Accuracy.CAREFUL else 1e-7
        return {"numerics/feastol": feasibility, "limits/absgap": request.gap}

    def _run(self, program: ConeProgram, request: Request) -> Solution:
        import pyscipopt

        model = pyscipopt.Model()
        model.redirectOutput()
        model.hideOutput(not request.verbose)
        variables = _variables(model, program)
        if (rows := _rows(model, program, variables, request.deadline)) is None:
            return Solution(Status.TIME_LIMIT)
        model.setParams(self._merged_options(program, request))
        has_duals = not (len(program.integers) or program.cones.second_order)
        if has_duals:  # These would remove rows, and their duals with them.
            model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
            model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
            model.disablePropagation()
        if request.start is not None:
            _add_start(model, program, variables, request.start)
        if request.watch is not None:
            _add_watcher(model, request.watch)
        model.optimize()

        if (word := model.getStatus()) == "userinterrupt":
            raise KeyboardInterrupt
        status = _STATUS.get(word, Status.FAILED)
        has_decision = model.getNSols() > 0 and not status.denies_an_optimum
        if not has_decision or not (status is Status.OPTIMAL or len(program.integers)):
            return Solution(status, reason=f"ended with the status {word}" if status is Status.FAILED else "")
        best, bound = model.getBestSol(), _number(model, model.getDualbound())
        return Solution(
            Status.FEASIBLE if status is Status.FAILED else status,
            x=np.array([model.getSolVal(best, variable) for variable in variables[: len(program.c)]]),
            duals=-np.array([model.getDualsolLinear(row) for row in rows]) if has_duals else None,
            bound=bound if math.isfinite(bound) else None,
        )


def _variables(model: Any, program: ConeProgram) -> list[Any]:
    """One for each column, and then one for each row of a cone."""
    kinds = np.full(len(program.c), "C")
    kinds[program.integers], kinds[program.booleans] = "I", "B"
    variables = [
        model.addVar(vtype=kind, lb=0 if kind == "B" else None, obj=cost)
        for kind, cost in zip(kinds.tolist(), program.c.tolist(), strict=True)
    ]
    for size in program.cones.second_order:
        variables += [model.addVar(lb=None if place else 0) for place in range(size)]
    return variables


def _rows(model: Any, program: ConeProgram, variables: list[Any], deadline: float) -> list[Any] | None:
    """Add the constraints, and return the linear ones. None if time runs out on the way."""
    from pyscipopt import quicksum
    from pyscipopt.scip import Expr, Term

    cones, height = program.cones, len(program.b)
    matrix = sp.hstack([program.A, sp.eye_array(height, format="csc")[:, cones.linear :]], format="csr")
    terms, rows = [Term(variable) for variable in variables], []
    for row, constant in enumerate(program.b.tolist()):
        if time.perf_counter() >= deadline:
            return None
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        columns, factors = matrix.indices[entries].tolist(), matrix.data[entries].tolist()
        total = Expr({terms[column]: factor for column, factor in zip(columns, factors, strict=True)})
        rows.append(model.addCons(total <= constant if cones.zero <= row < cones.linear else total == constant))
    start = len(program.c)
    for size in cones.second_order:
        head, *tail = variables[start : start + size]
        model.addCons(quicksum(one * one for one in tail) <= head * head)
        start += size
    return rows


def _add_start(model: Any, program: ConeProgram, variables: list[Any], x: Array) -> None:
    start, values = model.createSol(), np.append(x, (program.b - program.A @ x)[program.cones.linear :])
    for variable, value in zip(variables, values.tolist(), strict=True):
        model.setSolVal(start, variable, value)
    model.addSol(start)


def _add_watcher(model: Any, watch: Callable[[int, float, float], None]) -> None:
    from pyscipopt import SCIP_EVENTTYPE, Eventhdlr

    class Watcher(Eventhdlr):
        def eventinit(self) -> None:
            self.model.catchEvent(SCIP_EVENTTYPE.LPEVENT | SCIP_EVENTTYPE.NODESOLVED, self)

        def eventexec(self, event: Any) -> None:
            best, bound = self.model.getPrimalbound(), self.model.getDualbound()
            watch(self.model.getNNodes(), _number(self.model, best), _number(self.model, bound))

    model.includeEventhdlr(Watcher(), "progress", "Reports the best value and the bound")


def _number(model: Any, value: float) -> float:
    """SCIP's infinity is 1e20."""
    return math.copysign(math.inf, value) if model.isInfinity(abs(value)) else value
