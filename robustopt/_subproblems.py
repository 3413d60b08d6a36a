"""The small programs that the evaluator and the compiler solve for themselves.

They do not go through `solving/`, so the check of an answer shares no scaling and no options with the solve.
"""

from __future__ import annotations

import warnings
from typing import Any

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import Cones
from robustopt.errors import SolverError

# Each is an accuracy and options for Clarabel, tried in turn.
_SETTINGS: tuple[tuple[float, dict[str, float]], ...] = (
    (1e-10, {}),
    (1e-9, {"static_regularization_constant": 1e-10, "max_step_fraction": 0.9}),
    (1e-8, {"equilibrate_enable": False, "max_step_fraction": 0.8}),
    (1e-8, {"static_regularization_constant": 1e-7, "max_step_fraction": 0.7, "min_terminate_step_length": 1e-8}),
)


def solve_roughly(problem: cp.Problem) -> str:
    """Solve at the solver's usual accuracy, and return cvxpy's status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The status says what a warning would.
            problem.solve(solver=cp.CLARABEL, warm_start=False)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    return problem.status


def _limits(accuracy: float) -> dict[str, float]:
    return {"max_iter": 400} | {
        f"{kind}tol_{name}": value
        for name in ("gap_abs", "gap_rel", "feas")
        for kind, value in (("", accuracy), ("reduced_", 5e-8))
    }


def solved(problem: cp.Problem) -> float:
    """The optimal value of a well-scaled problem, to about 1e-8."""
    for accuracy, options in _SETTINGS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # "Almost solved" means the tolerance 5e-8 above.
                problem.solve(solver=cp.CLARABEL, warm_start=False, **_limits(accuracy), **options)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return float(problem.value)
    raise SolverError(f"Clarabel could not evaluate the risk for the check (status {problem.status}).")


def clarabel_cones(cones: Cones) -> list[Any]:
    return [
        clarabel.ZeroConeT(cones.zero),
        clarabel.NonnegativeConeT(cones.nonnegative),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.semidefinite),
        *[clarabel.ExponentialConeT()] * cones.exponential,
        *map(clarabel.PowerConeT, cones.powers),
    ]


def minimized(costs: Array, matrix: sp.sparray, b: Array, cones: Cones) -> tuple[str, Array, Array]:
    """Minimize costs'x with b − matrix·x in the cones, for well-scaled numbers and without cvxpy.

    Returns "optimal", "infeasible", "unbounded" or "failed", then x (or a ray) and the duals.
    """
    statuses = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    data = sp.csc_array((len(costs), len(costs))), costs, sp.csc_array(matrix), b, clarabel_cones(cones)
    for accuracy, options in _SETTINGS:
        settings = clarabel.DefaultSettings()
        for name, value in ({"verbose": False} | _limits(accuracy) | options).items():
            setattr(settings, name, value)
        found = clarabel.DefaultSolver(*data, settings).solve()
        if (status := statuses.get(str(found.status).removeprefix("Almost"), "failed")) != "failed":
            break
    return status, np.array(found.x), np.array(found.z)


class Simplex:
    """A linear program to minimize, which may grow or change its costs. Each solve starts from the last basis."""

    def __init__(self) -> None:
        self._model = highspy.Highs()
        options: dict[str, Any] = {"output_flag": False, "presolve": "off", "small_matrix_value": 1e-12}
        options |= {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        for name, value in options.items():
            self._model.setOptionValue(name, value)

    def add_free_columns(self, count: int) -> None:
        self._model.addVars(count, np.full(count, -np.inf), np.full(count, np.inf))

    def add_column(self, entries: Array) -> None:
        """A variable that is at least 0 and costs nothing, with these entries in the first rows."""
        self._model.addCol(0.0, 0.0, np.inf, len(entries), np.arange(len(entries)), entries)

    def add_row(self, entries: Array, lower: float, upper: float) -> None:
        self._model.addRow(lower, upper, len(entries), np.arange(len(entries)), entries)

    def add_rows(self, matrix: sp.csr_array, lower: Array, upper: Array) -> None:
        self._model.addRows(len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)

    def set_costs(self, columns: Array, costs: Array) -> None:
        self._model.changeColsCost(len(columns), columns, costs)

    def minimum(self) -> float:
        """The optimal value: infinite if nothing is feasible, and minus infinity if no optimum was found."""
        self._model.run()
        status = self._model.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            return self._model.getObjectiveValue()
        return np.inf if status == highspy.HighsModelStatus.kInfeasible else -np.inf

    def solution(self) -> tuple[Array, Array]:
        """The variables and the rows' duals, where the last solve ended."""
        found = self._model.getSolution()
        return np.array(found.col_value), np.array(found.row_dual)

    def forget_basis(self) -> None:
        self._model.clearSolver()
