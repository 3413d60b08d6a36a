"""Risk parity: the long-only portfolio in which each asset has a given share of the risk.

At the minimum of risk(y) − Σ share·log(y), each y times the risk's slope in it equals its share. A homogeneous risk
keeps those shares when y is scaled to the budget. That leaves no freedom, so other limits can only be checked.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.applications._limits import argument, shown
from robustopt.applications._mandate import ends_of
from robustopt.applications._strategy import Formulation, Posed
from robustopt.data._notes import option
from robustopt.errors import InfeasibleError, ModelError, UnboundedError, UnsupportedError
from robustopt.problem import Problem
from robustopt.solving import Result
from robustopt.terms import Term

_NAME = option("objective", "parity")


@dataclass(frozen=True, eq=False, kw_only=True)
class Parity(Formulation):
    shares: Array
    total: float


def formulated(model: Formulation, shares: Array, budget: Any) -> Parity:
    least, most = ends_of("budget", budget)
    if least != most or least <= 0:
        raise ModelError(f"{_NAME} needs one positive number as {option('budget')}, got {budget!r}.")
    if shares.min() < 0 or not shares.any():
        raise ModelError(f"{option('risk_budgets')} must not be negative, and not all 0.")
    others = {v.id for node in (*model.links, *(limit.quantity for limit in model.limits)) for v in node.variables()}
    if others - {model.variable.id, getattr(model.held, "id", None)}:
        raise UnsupportedError(
            f"{_NAME} can only check further constraints, so they cannot have variables of their own."
        )
    given = {field.name: getattr(model, field.name) for field in fields(model)}
    return Parity(**given, shares=shares / shares.sum(), total=most)


def problem(model: Parity, risk: Term) -> Problem:
    if not risk.measure.is_homogeneous:
        raise UnsupportedError(
            f"{risk.measure} is not positively homogeneous, so it does not split into the assets' shares. "
            f"{_NAME} works with measures such as es:0.95 and mean-std:2."
        )
    weights, sharing = model.variable, np.flatnonzero(model.shares)
    barrier = model.shares[sharing] @ cp.log(weights if model.shares.all() else weights[sharing])
    return Problem(cp.Minimize(risk - barrier), [] if weights.is_nonneg() else [weights >= 0])


def solve(posed: Posed, options: Mapping[str, Any]) -> Result:
    """The result's value is the risk and the cost of trading. Its gap is that of the program with the logarithms."""
    model = posed.model
    assert isinstance(model, Parity)
    try:
        result = posed.problem.solve(**options)
    except UnboundedError as error:
        raise UnboundedError(
            "Some long-only portfolio has no positive risk, as cash has none, so the risk cannot be shared out. "
            "Leave out the riskless assets, or take a measure that looks further into the tail.",
            error.variables,
        ) from None
    model.adopt(model.total * model.decision / model.decision.sum())
    broken = [line for line in posed.lines(with_prices=False) if not line.is_met]
    if broken or not all(link.value() for link in model.links):
        found = [
            f"  {argument(line.limit)}: {line.quantity} is {shown(line.value, line.is_share)}, and must be "
            f"{line.sense} {shown(line.bound, line.is_share)}"
            for line in broken[:10]
        ]
        raise InfeasibleError(
            "\n".join(["Only one portfolio has these shares of the risk, and it breaks limits:", *found])
            + f"\nLoosen them that far, or change {option('risk_budgets')}."
        )
    return replace(result, value=posed.risk.assess().value + float(getattr(model.cost, "value", 0.0)), bound=-math.inf)
