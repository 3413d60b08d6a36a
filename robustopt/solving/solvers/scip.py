"""SCIP: linear and second-order programs, with integers."""

from __future__ import annotations

from typing import Any

from robustopt._cones import ConeProgram
from robustopt.solving.solvers.generic import Generic
from robustopt.solving.solvers.interface import Accuracy, Request, Status

_STATUS = {"optimal": Status.OPTIMAL, "gaplimit": Status.OPTIMAL, "timelimit": Status.TIME_LIMIT}


class Scip(Generic):
    name = "SCIP"
    time_option = "limits/time"
    nested = "scip_params"

    def options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        # Near its own zero of 1e-9, SCIP cannot tell a cut's progress from noise, and branches without end.
        feasibility = 1e-8 if request.accuracy is Accuracy.CAREFUL else 1e-7
        return {"numerics/feastol": feasibility, "limits/absgap": request.gap}

    def report(self, raw: Any, integers: bool) -> tuple[Status | None, float | None]:
        model = raw["model"]
        if model.getStatus() == "userinterrupt":
            raise KeyboardInterrupt
        return _STATUS.get(model.getStatus()), model.getDualbound()
