"""Exact zeros in a decision, where an interior-point solver leaves entries such as 2e-11."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.compiler import variables_in
from robustopt.losses.algebra import value_at
from robustopt.solving import residuals
from robustopt.solving.result import Result
from robustopt.solving.tolerances import FAINT, MARGIN, NOISE, TOLERANCE

# An entry below such a share of the largest one may be noise. Each is tried in turn, since it may also be real.
_SHARES = (FAINT, NOISE, NOISE / 100)


def with_exact_zeros(
    decision: cp.Variable, unit: float, objective: Any, constraints: Sequence[cp.Constraint], result: Result
) -> Result:
    """Set the tiny entries of a solved decision to 0, if it then still passes the check. Returns its new result.

    Entries are tiny beside the largest one, or beside `unit`.
    """
    solved, sign = np.array(decision.value), -1 if isinstance(objective, cp.Maximize) else 1
    before, tried = None, 0
    for share in _SHARES:
        tiny = (solved != 0) & (np.abs(solved) < share * max(np.abs(solved).max(), unit))
        if not tiny.any() or tiny.sum() == tried:
            continue
        tried, before = tiny.sum(), _violation(constraints) if before is None else before
        decision.save_value(_without(solved, tiny))
        residuals.round_to_declarations([decision])
        residuals.clip_to_bounds(constraints)
        value = float(value_at(objective.args[0], residuals.risk_values(objective)).item())
        worse_by = max(sign * (value - result.value), 0.0) / max(abs(result.value), np.finfo(float).tiny)
        violation = _violation(constraints)
        gap = max(result.gap + worse_by, violation)
        is_as_good = worse_by <= MARGIN * TOLERANCE and (gap <= TOLERANCE or not result.exact)
        if is_as_good and violation <= max(before, MARGIN * TOLERANCE):
            return replace(result, value=value, gap=gap, bound=sign * min(sign * result.bound, sign * value))
        decision.save_value(solved)
    return result


def _without(values: Array, tiny: Array) -> Array:
    """The other entries of each sign take up what the tiny ones held, so that a budget is still met."""
    kept = np.where(tiny, 0.0, values)
    for side in (values > 0, values < 0):
        if kept[side].any():
            kept[side] *= values[side].sum() / kept[side].sum()
    return kept


def _violation(constraints: Sequence[cp.Constraint]) -> float:
    risks = residuals.risk_values(*constraints)
    sizes = residuals.variable_sizes(variables_in(*constraints)) | {key: abs(value) for key, value in risks.items()}
    return max((residuals.violation(constraint, sizes, risks) for constraint in constraints), default=0.0)
