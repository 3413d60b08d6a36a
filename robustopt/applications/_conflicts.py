"""Why a mandate is impossible, in the words of its limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt.applications._limits import Limit, rounded_towards, shown
from robustopt.data._notes import option
from robustopt.errors import InfeasibleError, RobustOptError
from robustopt.problem import Problem
from robustopt.solving import NoOptimum, Settings


def in_words(
    error: InfeasibleError,
    limits: Sequence[Limit],
    constraints: Sequence[cp.Constraint],
    options: Mapping[str, Any],
    is_long_only: bool,
) -> InfeasibleError:
    """The solver's diagnosis, with the limits that conflict and how far each would have to move."""
    involved = [limit for limit in limits if any(limit.constraint is one for one in error.constraints)]
    if not involved:
        return error
    involved.sort(key=lambda limit: limit.name == "budget")  # It is seldom the limit that the user would move.
    lines = ["No decision meets these limits together:", *(f"  {limit.argument}: {limit}" for limit in involved)]
    if is_long_only and any(limit.name not in ("min_assets", "max_assets") for limit in involved):
        lines.append(f"Short sales are ruled out too, by {option('min_weight')}.")
    remedies = _remedies(involved, limits, constraints, options)
    if remedies:
        lines += ["Any one of these changes would resolve it:", *remedies]
    elif remedies := _remedies(involved, involved, error.constraints, options):
        lines += ["Any one of these changes resolves this conflict, but other limits conflict too:", *remedies]
    return InfeasibleError("\n".join(lines), error.constraints, error.attainable)


def _remedies(
    involved: Sequence[Limit], limits: Sequence[Limit], constraints: Sequence[cp.Constraint], options: Mapping[str, Any]
) -> list[str]:
    """Limits of one argument that share a bound, such as a cap on each sector, are moved together."""

    def kind(limit: Limit) -> Any:
        return id(limit) if limit.given is not None else (limit.name, limit.sense, limit.bounds.tobytes())

    lines = []
    for first in {kind(limit): limit for limit in involved}.values():
        together = [limit for limit in limits if kind(limit) == kind(first)]
        if distance := _distance(together, constraints, options):
            has_siblings = sum(limit.name == first.name for limit in limits) > 1
            scope = f", in all {len(together)} limits" if len(together) > 1 else f", for {first.what}" * has_siblings
            lines.append(f"  {first.argument}: {_change(first, distance)}{scope}")
    return lines


def _distance(limits: list[Limit], constraints: Sequence[cp.Constraint], options: Mapping[str, Any]) -> float | None:
    """The least shift of these bounds that meets all the constraints. None if no shift does, or none was found."""
    shift = cp.Variable(name="shift")
    moved = [one for limit in limits for one in limit.shifted(shift) or ()]
    if not moved:
        return None
    others = [one for one in constraints if not any(one is limit.constraint for limit in limits)]
    problem = Problem(cp.Minimize(cp.abs(shift)), [*others, *moved])
    try:
        problem._solve(Settings.of(**options))
    except (NoOptimum, RobustOptError):
        return None
    return float(shift.value)


def _change(limit: Limit, shift: float) -> str:
    verb, bounds = "raise" if shift > 0 else "lower", limit.bounds
    if np.ptp(bounds):
        return f"{verb} each bound by {shown(rounded_towards(abs(shift), abs(shift)), limit.is_share)}"
    moved = rounded_towards(bounds[0] + shift, shift)
    borrows = ", which means borrowing" * bool(limit.name == "budget" and limit.is_share and moved > 1 >= bounds[0])
    return f"{verb} {shown(bounds[0], limit.is_share)} to {shown(moved, limit.is_share)}{borrows}"
