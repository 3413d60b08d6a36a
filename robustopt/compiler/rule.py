"""What a rule is: when it applies, the result it rests on, and what it emits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Ambiguity
from robustopt.losses import Loss, Structure
from robustopt.losses.algebra import Value
from robustopt.measures import Branch, Curve

if TYPE_CHECKING:
    from robustopt.compiler.builder import Builder

MAO = "Mao, Wang and Wu, Model Aggregation for Risk Evaluation and Robust Optimization"
NGUYEN = "Nguyen, Shafiee, Filipović and Kuhn, Mean-Covariance Robust Risk Measurement"
PESENTI = "Pesenti, Wang and Wang, Optimizing Distortion Riskmetrics with Distributional Uncertainty"
LI = "Li, Closed-form Solutions for Worst-case Law Invariant Risk Measures"
OURS = "Derived in the manual, under Formulations"


@dataclass(frozen=True, eq=False)
class Payoff:
    """The function max_j (slopes[j]·loss − offsets[j]) of the loss."""

    slopes: Array
    offsets: Value


@dataclass(frozen=True, eq=False)
class Case:
    """What is to be compiled: a measure's branches, or (approach "E") the largest expectation of a payoff."""

    branches: tuple[Branch, ...]
    loss: Loss
    ambiguity: Any
    approach: str
    knots: Array = field(default_factory=lambda: np.empty(0))
    payoff: Payoff = field(default_factory=lambda: Payoff(np.ones(1), np.zeros(1)))

    @property
    def branch(self) -> Branch:
        return self.branches[0]

    @property
    def curve(self) -> Curve:
        return self.branches[0].curve

    @property
    def structure(self) -> Structure:
        assert self.loss.structure is not None
        return self.loss.structure

    def but(self, measure: Branch | Curve | None = None, **changes: Any) -> Case:
        """The same case with another branch or curve, or other fields."""
        if measure is not None:
            changes["branches"] = (measure if isinstance(measure, Branch) else Branch(measure),)
        return replace(self, **changes)

    def expecting(self, slopes: Any, offsets: Value, **changes: Any) -> Case:
        return replace(self, approach="E", payoff=Payoff(np.asarray(slopes, dtype=float), offsets), **changes)


@dataclass(frozen=True)
class Need:
    """A condition of a rule. One without text picks between equivalent rules, and is never a reason to refuse."""

    text: str
    holds: Callable[[Case, Builder], object]
    about: str = ""  # "measure" or "loss", where it concerns one of them.


@dataclass(frozen=True)
class Math:
    """A rule in LaTeX.

    In any part, `@` stands where the indices of enclosing rules go as a superscript, and `#` for the value of
    the rules that this one calls (`#1`, `#2` where they play different roles). A row is "relation | its indices".
    `explain/templates.py` has the marks for optional parts.

    Attributes:
        value: The expression that replaces the risk.
        rows: The constraints that it adds.
        variables: The variables that it adds.
        over: The index over which the inner rules repeat.
        legend: Its data, as "symbol: meaning".
    """

    value: str = "#"
    rows: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    over: str = ""
    legend: tuple[str, ...] = ()


Emit = Callable[[Case, "Builder"], cp.Expression]


@dataclass(frozen=True, eq=False)
class Rule:
    """One step of a reformulation. The first rule in the table that fits a case is used."""

    name: str
    source: str
    reason: str
    sets: tuple[type[Ambiguity], ...]
    approaches: tuple[str, ...]
    needs: tuple[Need, ...]
    math: Math
    emit: Emit

    def fits(self, case: Case) -> bool:
        return case.approach in self.approaches and isinstance(case.ambiguity, self.sets)


def rule(
    name: str, source: str, sets: Any, approaches: str, *needs: Need, math: Math | None = None
) -> Callable[[Emit], Rule]:
    """Make a rule of a function, whose docstring says why the step is exact."""

    def make(emit: Emit) -> Rule:
        reason = " ".join((emit.__doc__ or "").split())
        kinds = sets if isinstance(sets, tuple) else (sets,)
        return Rule(name, source, reason, kinds, tuple(approaches.split()), needs, math or Math(), emit)

    return make


@dataclass(eq=False)
class Step:
    """A rule as it ran: the case it met, the numbers it found, the variables it made, and the rules it called."""

    rule: Rule
    case: Case
    facts: dict[str, float] = field(default_factory=dict)
    variables: list[cp.Variable] = field(default_factory=list)
    children: list[Step] = field(default_factory=list)
