"""MOSEK: every cone, and integers in all but semidefinite programs. It needs a licence."""

from __future__ import annotations

from functools import cache
from typing import Any

from robustopt._cones import ConeProgram
from robustopt.solving.solvers.generic import Generic
from robustopt.solving.solvers.interface import Request, Status


class Mosek(Generic):
    name = "MOSEK"
    time_option = "MSK_DPAR_OPTIMIZER_MAX_TIME"
    nested = "mosek_params"
    nested_only = True

    def is_licensed(self) -> bool:
        return _has_licence()

    def options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        return {"MSK_DPAR_MIO_TOL_REL_GAP": 0.0, "MSK_DPAR_MIO_TOL_ABS_GAP": request.gap}

    def report(self, raw: Any, integers: bool) -> tuple[Status | None, float | None]:
        import mosek

        task = raw.get("task")
        if integers and task is not None and task.getintinf(mosek.iinfitem.mio_obj_bound_defined):
            return None, task.getdouinf(mosek.dinfitem.mio_obj_bound)
        return None, None


@cache
def _has_licence() -> bool:
    import mosek

    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return False
    return True
