"""The nominal, WR, MA2 and MA1 answers side by side."""

from __future__ import annotations

import copy
import itertools
import math
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import as_ambiguity
from robustopt.errors import InfeasibleError, InfiniteRiskError, SolverError, UnboundedError, UnsupportedError
from robustopt.evaluation.equalities import equal_to_worst_case
from robustopt.measures import Measure
from robustopt.problem import Problem
from robustopt.solving import Result
from robustopt.solving.progress import PATIENCE
from robustopt.terms import Term, aggregated, worst_case

if TYPE_CHECKING:
    import pandas as pd

ROWS = ("nominal", "WR", "MA2", "MA1")
COLUMNS = ("value", "decision", "kind", "variables", "constraints", "time", "gap", "reason", "same_as", "why_same")
EMPTY_ROW: dict[str, Any] = {"decision": None, "kind": "", "reason": "", "same_as": "", "why_same": ""}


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
    """Minimize the risk under the nominal model, the worst case (WR) and model aggregation (MA2 and MA1).

    The variables keep the values that they had before the call.

    Args:
        measure: The risk measure.
        loss: The loss, as for `worst_case`. If it has no variables, each risk is only evaluated.
        ambiguity: The set of distributions that X may have.
        constraints: A list of constraints on the decisions.
        cost: A convex expression that is added to every objective.
        nominal: The model for the nominal row. By default it is the centre of the set.
        **options: Passed to `Problem.solve`. `progress` also names each row as it starts. By default that happens on a
            terminal, after two seconds.

    Returns:
        A frame with the rows "nominal", "WR", "MA2" and "MA1". The column `value` is the optimal value, and `decision`
        is an array, or a dict by name if there are several variables. `kind`, `variables` and `constraints` describe
        the program, `time` is in seconds, and `gap` is as in `Result`. `reason` explains a value that is NaN or
        infinite. A row that provably equals WR is copied and not solved. Its `same_as` is then "WR", its `why_same`
        gives the reason, and its `time` is 0.

    Examples:
        >>> rivals = ro.FiniteSet([[2, 5, 8, 9], [-5, 9, 9, 9]])
        >>> blend = 0.5 * ro.Mean() + 0.5 * ro.ES(0.5)
        >>> ro.compare(blend, ro.Random(), rivals)["value"].round(3).to_dict()
        {'nominal': 7.25, 'WR': 7.25, 'MA2': 7.5, 'MA1': 8.125}
    """
    ambiguity = as_ambiguity(ambiguity)
    worst = worst_case(measure, loss, ambiguity)
    listed = Problem(cp.Minimize(worst), constraints).constraints
    variables = Problem(cp.Minimize(worst + cost), listed)._model.variables
    before = [(v, v.value) for v in (*variables, *(dual for c in listed for dual in c.dual_variables))]

    def answer(term: Term) -> dict[str, Any]:
        if variables:
            return row_of(Problem(cp.Minimize(term + cost), listed).solve(**options), _decision(variables))
        return evaluated(term, cost)

    try:
        is_centre = nominal is None or nominal is ambiguity.nominal
        return side_by_side(worst, None if is_centre else nominal, answer, options.get("progress"))
    finally:
        for variable, value in before:
            variable.save_value(value)


def side_by_side(
    worst: Term, nominal: Any, answer: Callable[[Term], dict[str, Any]], progress: bool | None = None
) -> pd.DataFrame:
    """The table of `compare`, where `answer` gives the row for a term. `nominal` is None for the set's centre."""
    import pandas as pd

    measure, loss, ambiguity = worst.measure, worst.loss, worst.ambiguity
    terms = {
        "WR": worst,  # It is solved first, since other rows may be copies of it.
        "nominal": worst_case(measure, loss, ambiguity.nominal if nominal is None else nominal),
        "MA2": aggregated(measure, loss, ambiguity, 2),
        "MA1": aggregated(measure, loss, ambiguity, 1),
    }
    equal = equal_to_worst_case(measure, worst.reading, ambiguity)
    if nominal is not None:
        equal.pop("nominal", None)
    rows: dict[str, dict[str, Any]] = {}
    started = time.perf_counter()
    for name, term in terms.items():
        if name in equal and not rows["WR"]["reason"]:
            rows[name] = copy.deepcopy(rows["WR"]) | {"time": 0.0, "same_as": "WR", "why_same": equal[name]}
            continue
        with _announced(f"{name}, row {len(rows) + 1} of {len(terms)}", started, progress):
            rows[name] = _row(answer, term)
    table = pd.DataFrame([rows[name] for name in ROWS], index=list(ROWS), columns=COLUMNS)
    return table.astype({"variables": "Int64", "constraints": "Int64"})


def row_of(result: Result, decision: Any) -> dict[str, Any]:
    row = {"value": result.value, "decision": decision, "kind": result.kind, "gap": result.gap}
    return EMPTY_ROW | row | {"variables": result.size[0], "constraints": result.size[1], "time": result.total_time}


def evaluated(term: Term, cost: Any = 0.0) -> dict[str, Any]:
    """The row of a term that has no variables."""
    value = float(cp.Minimize(term + cost).value)
    reason = "" if math.isfinite(value) else f"{term.title} is infinite: {term.method}."
    return EMPTY_ROW | {"value": value, "reason": reason}


def _decision(variables: list[cp.Variable]) -> Any:
    decision: dict[str, Any] = {}
    for variable in variables:
        names = (variable.name() + f"#{k}" * (k > 1) for k in itertools.count(1))
        decision[next(name for name in names if name not in decision)] = np.array(variable.value)
    return decision if len(variables) > 1 else np.array(variables[0].value)


@contextmanager
def _announced(row: str, started: float, asked: bool | None) -> Iterator[None]:
    """Name the row that is being worked on: at once if asked, and on a terminal once the comparison is slow."""

    def announce() -> None:
        print(f"{time.perf_counter() - started:6.1f} s  working on {row}", file=sys.stderr, flush=True)

    # A solver may not report for a long time, so the line cannot wait for it.
    timer = threading.Timer(started + PATIENCE - time.perf_counter(), announce)
    watched = asked is None and sys.stderr is not None and sys.stderr.isatty()
    if asked or (watched and timer.interval <= 0):
        announce()
    elif watched:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _row(answer: Callable[[Term], dict[str, Any]], term: Term) -> dict[str, Any]:
    start = time.perf_counter()
    try:
        row = answer(term)
    except (UnsupportedError, UnboundedError, SolverError, InfeasibleError) as error:
        if isinstance(error, InfeasibleError) and error.constraints:
            raise  # The constraints are the same in every row.
        row = {"value": math.inf if isinstance(error, InfiniteRiskError) else math.nan, "reason": str(error)}
    return EMPTY_ROW | {"time": time.perf_counter() - start} | row
