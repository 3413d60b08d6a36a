"""HiGHS: linear and quadratic programs, and integers in linear ones."""

from __future__ import annotations

from typing import Any

from robustopt._cones import ConeProgram
from robustopt.solving.solvers.generic import Generic
from robustopt.solving.solvers.interface import Request, Status

_FEASIBLE = 2  # HiGHS's status of a primal solution.


class Highs(Generic):
    name = "HIGHS"
    time_option = "time_limit"
    nested = "highs_options"

    def options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        options = {f"{name}_feasibility_tolerance": 1e-9 for name in ("primal", "dual", "mip")}
        return options | {"mip_rel_gap": 0.0, "mip_abs_gap": request.gap, "small_matrix_value": 1e-12}

    def report(self, raw: Any, integers: bool) -> tuple[Status | None, float | None]:
        if raw["info"].primal_solution_status != _FEASIBLE and raw["model_status"].endswith("Limit"):
            raw["model_status"] = "kSolveError"  # cvxpy would pass on a point that the search never found feasible.
        return None, raw["info"].mip_dual_bound if integers else None
