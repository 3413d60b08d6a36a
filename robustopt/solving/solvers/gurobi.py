"""Gurobi: linear, quadratic and second-order programs, with integers. It is used only when it is named."""

from __future__ import annotations

import math
from typing import Any

from robustopt._cones import ConeProgram
from robustopt.solving.solvers.generic import Generic
from robustopt.solving.solvers.interface import Request, Status

# By Gurobi's status code. cvxpy reads a search that was stopped before it had a decision as infeasible.
_STATUS = {
    2: Status.OPTIMAL,
    3: Status.INFEASIBLE,
    4: Status.INFEASIBLE_OR_UNBOUNDED,
    5: Status.UNBOUNDED,
    9: Status.TIME_LIMIT,
    13: Status.OPTIMAL,  # Its own tolerances are not met, but ours may be.
}
_NEVER_STARTED, _INTERRUPTED = 1, 11


class Gurobi(Generic):
    name = "GUROBI"
    time_option = "TimeLimit"

    def options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        options = {"FeasibilityTol": 1e-9, "OptimalityTol": 1e-9, "IntFeasTol": 1e-9, "BarQCPConvTol": 1e-9}
        return options | {"BarConvTol": 1e-10, "MIPGap": 0.0, "MIPGapAbs": request.gap}

    def report(self, raw: Any, integers: bool) -> tuple[Status | None, float | None]:
        model = raw["model"] if isinstance(raw, dict) else raw
        if model.Status == _NEVER_STARTED:
            model.optimize()  # cvxpy hides Gurobi's exception, such as that of a licence too small for the model.
        if model.Status == _INTERRUPTED:
            raise KeyboardInterrupt
        # Its duals of cones have fewer digits than the bound that it reports.
        bound = getattr(model, "ObjBound", -math.inf) if integers or model.IsQCP else -math.inf
        return _STATUS.get(model.Status, Status.FAILED), bound if math.isfinite(bound) else None
