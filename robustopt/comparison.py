"""The nominal, WR, MA2 and MA1 answers side by side."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from robustopt.errors import InfeasibleError, InfiniteRiskError, SolverError, UnboundedError, UnsupportedError
from robustopt.measures import Measure
from robustopt.problem import Problem
from robustopt.terms import Term, aggregated, worst_case

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("value", "decision", "kind", "variables", "constraints", "time", "gap", "reason")


def compare(
    measure: Measure,
    loss: cp.Expression,
    ambiguity: Any,
    constraints: Iterable[cp.Constraint] | None = None,
    *,
    cost: Any = 0.0,
    nominal: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Minimize the risk under each approach, and tabulate the answers. The variables keep their values.

    Args:
        measure: The risk measure.
        loss: The loss. If it has no variables, each risk is evaluated.
        ambiguity: The set.
        constraints: On the decisions.
        cost: A convex cost added to every objective.
        nominal: The model for the nominal row, in place of the set's centre.
        **options: Passed to `Problem.solve`.

    Returns:
        A frame indexed "nominal", "WR", "MA2" and "MA1". Its columns are `value`; `decision` (an array, or a dict
        by name if there are several variables); the program's `kind` and its numbers of `variables` and
        `constraints`; `time` in seconds; `gap`; and `reason`, for a row whose value is NaN or infinite.
    """
    import pandas as pd

    worst = worst_case(measure, loss, ambiguity)
    listed = Problem(cp.Minimize(worst), constraints).constraints
    terms = {
        "nominal": worst_case(measure, loss, worst.ambiguity.nominal if nominal is None else nominal),
        "WR": worst,
        "MA2": aggregated(measure, loss, ambiguity, 2),
        "MA1": aggregated(measure, loss, ambiguity, 1),
    }
    problems = {name: Problem(cp.Minimize(term + cost), listed) for name, term in terms.items()}
    variables = problems["WR"]._model.variables
    before = [(v, v.value) for v in (*variables, *(dual for c in listed for dual in c.dual_variables))]
    try:
        rows = [_row(problems[name], term, variables, options) for name, term in terms.items()]
    finally:
        for variable, value in before:
            variable.save_value(value)
    return pd.DataFrame(rows, index=list(terms), columns=COLUMNS).astype({"variables": "Int64", "constraints": "Int64"})


def _row(problem: Problem, term: Term, variables: list[cp.Variable], options: dict[str, Any]) -> dict[str, Any]:
    start = time.perf_counter()
    row: dict[str, Any] = {"value": math.nan, "decision": None, "kind": "", "reason": ""}
    try:
        if variables:
            result = problem.solve(**options)
            decision: dict[str, Any] = {}
            for variable in variables:
                names = (variable.name() + f"#{k}" * (k > 1) for k in itertools.count(1))
                decision[next(name for name in names if name not in decision)] = np.array(variable.value)
            row |= {"value": result.value, "kind": result.kind, "gap": result.gap}
            row |= {"variables": result.size[0], "constraints": result.size[1]}
            row["decision"] = decision if len(variables) > 1 else np.array(variables[0].value)
        else:
            row["value"] = float(problem.objective.value)
            row["reason"] = "" if math.isfinite(row["value"]) else f"{term.title} is infinite: {term.method}."
    except (UnsupportedError, UnboundedError, SolverError, InfeasibleError) as error:
        if isinstance(error, InfeasibleError) and error.constraints:
            raise  # The constraints are the same in every row.
        row |= {"value": math.inf if isinstance(error, InfiniteRiskError) else math.nan, "reason": str(error)}
    return row | {"time": time.perf_counter() - start}
