"""Ambiguity sets of your own: any closed convex set of probabilities on given scenarios.

Subclass `Reweighted`, and give the subclass an `adversary` and a `rule`. Both are kept on the class, so they go
wherever it goes, worker processes included, and change no other set.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Reweighted
from robustopt.compiler import Case, variables_in
from robustopt.compiler.builder import Builder
from robustopt.compiler.rule import rule as make_rule
from robustopt.compiler.rules.legend import SCENARIO
from robustopt.compiler.rules.samples import BOUND, FLOOR, PAYOFF, payoffs
from robustopt.compiler.step import Math
from robustopt.errors import ModelError

__all__ = ["Reweighted", "adversary", "rule"]

Function = TypeVar("Function", bound=Callable[..., Any])

_ROUNDING = 1e-6  # An adversary may come from a solver, whose probabilities are no more accurate than this.
_MATH = Math(
    r"\max_{p \in \mathcal{P}} \sum_{i} p_i u@_i",
    (PAYOFF,),
    (BOUND,),
    legend=(SCENARIO, r"\mathcal{P}: the set of the probabilities $p$, over which your rule writes the maximum"),
    floor=FLOOR,
)


def adversary(kind: type[Reweighted]) -> Callable[[Function], Function]:
    """Register `function(ambiguity, payoffs)` as the adversary of the sets of class `kind`.

    `payoffs` is an array with a column for each scenario. For each of its rows, the function returns the probabilities
    in the set under which that row has the largest expectation. `ambiguity.radius` is a number there.
    """
    _require_own(kind)

    def register(function: Function) -> Function:
        def maximizers(ambiguity: Reweighted, rows: Array) -> Array:
            found = np.asarray(function(ambiguity.fixed(), rows), dtype=float)
            if found.shape != rows.shape:
                raise ModelError(f"The adversary of {ambiguity} must return shape {rows.shape}, got {found.shape}.")
            if not ((found >= -_ROUNDING).all() and (np.abs(found.sum(axis=1) - 1) <= _ROUNDING).all()):
                raise ModelError(f"The adversary of {ambiguity} must return rows that are nonnegative and sum to 1.")
            return np.maximum(found, 0)

        kind._maximizers = maximizers  # type: ignore[attr-defined]
        return function

    return register


def rule(kind: type[Reweighted], name: str, source: str = "") -> Callable[[Function], Function]:
    """Register `function(ambiguity, payoff)` as the rule that compiles the sets of class `kind`.

    `payoff` is a cvxpy vector with an entry for each scenario. The function returns its largest expectation over the
    set: a convex scalar expression, or a pair of that and a list of constraints. Variables that it makes are
    minimized over. `ambiguity.radius` is a number there. `explain()` shows `name`, `source` and the function's
    docstring, which should say why the rule is exact.
    """
    _require_own(kind)

    def register(function: Function) -> Function:
        made = make_rule(name, source, kind, "E", math=_MATH)(partial(_emit, function))
        kind._rules = (replace(made, reason=" ".join((function.__doc__ or "").split())),)  # type: ignore[attr-defined]
        return function

    return register


def _require_own(kind: Any) -> None:
    """The package's own sets, and so their subclasses, already have rules that rest on their definitions."""
    if isinstance(kind, type) and issubclass(kind, Reweighted) and kind is not Reweighted:
        ours = [base for base in kind.__mro__ if base.__module__.startswith("robustopt.")]
        if ours[0] is Reweighted:
            return
    raise ModelError(f"kind must be your own subclass of robustopt.extend.Reweighted, got {kind!r}.")


def _emit(function: Callable[..., Any], case: Case, builder: Builder) -> cp.Expression:
    ambiguity = case.ambiguity
    builder.guard(lambda: ambiguity.current_radius)  # The function sees the radius as a number.
    payoff = payoffs(case, builder, ambiguity.nominal)
    found = function(ambiguity.fixed(), payoff)
    value, constraints = found if isinstance(found, tuple) and len(found) == 2 else (found, [])
    if not (isinstance(value, cp.Expression) and value.is_scalar() and value.is_convex()):
        raise ModelError(f"The rule of {ambiguity} must return a convex scalar cvxpy expression, got {value!r}.")
    if not (isinstance(constraints, list) and all(isinstance(c, cp.Constraint) and c.is_dcp() for c in constraints)):
        raise ModelError(f"The rule of {ambiguity} must return its constraints as a list of convex cvxpy constraints.")
    # Fresh copies, so that the function may use one variable in all its calls and still get one for each.
    own = [variable for variable in variables_in(value, *constraints) if variable is not payoff]
    copies = {id(v): builder.variable(v.name(), v.shape, **v.attributes) for v in own} | {id(payoff): payoff}
    builder.add(*(constraint.tree_copy(copies) for constraint in constraints))
    return cp.reshape(value.tree_copy(copies), (), order="F")
