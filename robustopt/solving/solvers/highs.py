"""HiGHS: linear and quadratic programs, and integers in linear ones.

It is called directly, because cvxpy's interface can be neither interrupted nor watched.
"""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustopt._cones import ConeProgram
from robustopt.solving.solvers.background import in_background
from robustopt.solving.solvers.interface import Request, Solution, Solver, Status

_STATUS = {
    "kOptimal": Status.OPTIMAL,
    "kTimeLimit": Status.TIME_LIMIT,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kUnboundedOrInfeasible": Status.INFEASIBLE_OR_UNBOUNDED,
}
_FEASIBLE = 2  # HiGHS's status of a primal solution.


class Highs(Solver):
    name = "HIGHS"
    time_option = "time_limit"
    nested = "highs_options"

    def options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        options = {f"{name}_feasibility_tolerance": 1e-9 for name in ("primal", "dual", "mip")}
        return options | {"mip_rel_gap": 0.0, "mip_abs_gap": request.gap, "small_matrix_value": 1e-12}

    def _run(self, program: ConeProgram, request: Request) -> Solution:
        import highspy

        highs, model = highspy.Highs(), _model(program)
        options = {"log_to_console": request.verbose} | self._merged_options(program, request)
        path = options.pop("write_model_file", None)  # As through cvxpy, this one alone has the model written.
        for name, value in options.items():
            if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(f"{name} is no option, or cannot be {value!r}.")
        if highs.passModel(model) == highspy.HighsStatus.kError:
            return Solution(Status.FAILED, reason="refused the program's numbers")
        if path:
            highs.writeModel(str(path))
        if request.start is not None:
            start = highspy.HighsSolution()
            start.col_value = request.start
            highs.setSolution(start)
        _run_watched(highs, request)

        word, info, found = highs.getModelStatus().name, highs.getInfo(), highs.getSolution()
        status = _STATUS.get(word, Status.FAILED)
        if len(program.integers) and info.primal_solution_status == _FEASIBLE and not status.denies_an_optimum:
            bound = info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else None
            return Solution(
                Status.FEASIBLE if status is Status.FAILED else status, np.array(found.col_value), None, bound
            )
        if status is Status.OPTIMAL:
            return Solution(status, np.array(found.col_value), -np.array(found.row_dual) if found.dual_valid else None)
        return Solution(status, reason=f"ended with the status {word}" if status is Status.FAILED else "")


def _model(program: ConeProgram) -> Any:
    import highspy

    model, matrix, (height, width) = highspy.HighsModel(), sp.csc_array(program.A), program.A.shape
    lp, lower, upper = model.lp_, np.full(width, -np.inf), np.full(width, np.inf)
    lower[program.booleans], upper[program.booleans] = 0, 1
    lp.num_row_, lp.num_col_, lp.col_cost_, lp.col_lower_, lp.col_upper_ = height, width, program.c, lower, upper
    lp.row_lower_, lp.row_upper_ = np.where(np.arange(height) < program.cones.zero, program.b, -np.inf), program.b
    lp.a_matrix_.format_ = highspy.MatrixFormat.kColwise
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    if len(program.integers):
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[whole] for whole in np.isin(np.arange(width), program.integers).tolist()]
    if program.P is not None:
        square, triangle = model.hessian_, sp.tril(program.P, format="csc")
        square.dim_, square.format_ = width, highspy.HessianFormat.kTriangular
        square.start_, square.index_, square.value_ = triangle.indptr, triangle.indices, triangle.data
    return model


def _run_watched(highs: Any, request: Request) -> None:
    stopped, state = threading.Event(), [0, math.inf, -math.inf]

    def poll(event: Any) -> None:
        if stopped.is_set():
            event.interrupt()

    def note(event: Any) -> None:
        state[:] = event.data_out.mip_node_count, event.data_out.mip_primal_bound, event.data_out.mip_dual_bound

    def run() -> None:
        highs.run()
        highs.resetGlobalScheduler(False)  # Its workers belong to this thread.

    def stop() -> None:
        stopped.set()
        highs.setOptionValue("time_limit", 0.0)  # Some of its steps read only the clock.

    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
        callback.subscribe(poll)
    highs.cbMipInterrupt.subscribe(note)
    in_background(run, lambda: request.show(int(state[0]), *state[1:]), stop)
