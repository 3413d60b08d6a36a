"""A compiled program, and how a model becomes one."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt import _cvxpy
from robustopt.ambiguity import Region, Single, Wasserstein
from robustopt.compiler.builder import Builder, Deferral, Deferred, Refused, TooLarge, always, never
from robustopt.compiler.case import Case, Refinement
from robustopt.compiler.dispatch import dispatch
from robustopt.compiler.extensive import require_suitable
from robustopt.compiler.feasible_set import FeasibleSet
from robustopt.compiler.for_all import Counterpart, ForAll, counterpart
from robustopt.compiler.refusal import refusal
from robustopt.compiler.risk import Risk, risks_in, variables_in
from robustopt.compiler.rules import SAMPLE_FREE, TABLE
from robustopt.compiler.step import Step
from robustopt.distributions import Empirical
from robustopt.errors import UnsupportedError
from robustopt.losses import Random
from robustopt.losses.algebra import dense, domain_of
from robustopt.losses.convexity import NotConvex, explained

FORMS = ("reduced", "textbook")


@dataclass(frozen=True, eq=False)
class Part:
    """One risk term: the expression that replaces it, and the rules that made that."""

    risk: Risk
    expression: cp.Expression
    step: Step


class Program:
    """A model with each risk term replaced by its reformulation.

    Attributes:
        objective: The user's objective, with its risk terms.
        constraints: The user's constraints; `compiled` has the same with the terms replaced.
        counterparts: What became of each constraint that `for_all` made.
        problem: The whole as a plain `cp.Problem`, over the user's `variables` and the added ones.
        deferred: The risks that `problem` leaves out, for an iterative method.
        is_discretized: Whether a measure was replaced by a lower bound that more knots would tighten.
        lists_points: Whether a recourse has copies for only some of its worst points.
        exact: False in both cases, as the program then only bounds the risk from below.
        domain: The limits that the functions in the objective and the constraints imply.
    """

    def __init__(self, objective: Any, constraints: Sequence[cp.Constraint], parts: list[Part], builder: Builder):
        swaps = {id(part.risk): part.expression for part in parts}
        self.objective, self.constraints, self.parts = objective, constraints, parts
        self.variables = variables_in(objective, *constraints)
        self.counterparts: list[Counterpart] = [counterpart(c, builder) for c in constraints if isinstance(c, ForAll)]
        plain = iter(one.constraint for one in self.counterparts)
        self.compiled = [
            next(plain) if isinstance(c, ForAll) else c.tree_copy(swaps) if risks_in(c) else c for c in constraints
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*too many subexpressions")  # Advice that the user cannot act on.
            self.problem = _cvxpy.Problem(objective.tree_copy(swaps), [*self.compiled, *builder.constraints])
        self.form, self.is_discretized = builder.form, builder.approximate
        self.lists_points = any(part.step.lists_points for part in parts)
        self.exact = not (self.is_discretized or self.lists_points)
        self.deferred: list[Deferred] = builder.deferred
        self.may_overstate = builder.may_overstate
        self.writes_scenarios, self.copies_stages = builder.writes_scenarios, builder.copies_stages
        if builder.feasible_set.was_used:
            parameters = [p for node in (objective, *constraints) for p in node.parameters()]
            builder.guard(lambda: [np.asarray(dense(p.value)).tobytes() for p in parameters])
        self._guards = builder.guards
        stated = self.problem.objective, *self.compiled, *(one.robust for one in self.counterparts)
        limits = domain_of([arg for node in stated for arg in node.args])
        self.domain = [limit for limit in limits if not any(isinstance(p, Random) for p in limit.parameters())]

    @property
    def is_current(self) -> bool:
        """Whether the program still stands for the model at the parameters' present values."""
        return all(fact() == value for fact, value in self._guards)

    @cached_property
    def holds_for_any_sample(self) -> bool:
        """Whether it has one risk, whose sample only its oracles know."""

        def is_free(step: Step) -> bool:
            on_one_sample = isinstance(step.case.ambiguity, Single | Wasserstein)
            return on_one_sample and step.rule in SAMPLE_FREE and all(map(is_free, step.children))

        return len(self.parts) == 1 and is_free(self.parts[0].step)

    @cached_property
    def has_integers(self) -> bool:
        return self.problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in self.constraints)

    @cached_property
    def kind(self) -> str:
        """One of "LP", "QP", "SOCP", "SDP", "EXP" and "POW" (by cone), with "MI" before it for integers."""
        cones, without_squares = _cvxpy.cones_in(self.problem)
        ranked = (("SDP", {cp.PSD}), ("EXP", {cp.ExpCone}), ("POW", {cp.PowCone3D, cp.PowConeND}), ("SOCP", {cp.SOC}))
        kind = next((name for name, types in ranked if cones & types), "QP" if cp.SOC in without_squares else "LP")
        return f"MI{kind}" if self.has_integers else kind

    @cached_property
    def size(self) -> tuple[int, int]:
        """The numbers of scalar variables and scalar constraints, as the program is written."""
        return sum(v.size for v in self.problem.variables()), sum(c.size for c in self.problem.constraints)


def builder_for(form: str, defers: Deferral, feasible_set: FeasibleSet) -> Builder:
    """An empty program that is built by the table of rules."""
    return Builder(partial(dispatch, TABLE), form, defers, feasible_set)


def _compile_risk(risk: Risk, builder: Builder, refinement: Refinement | None = None) -> cp.Expression:
    if risk.approach == "best":
        raise Refused("a best case is concave or worse in the decisions, so it is evaluated only, with .value")
    is_largest_loss = isinstance(risk.ambiguity, Region) and risk.measure.is_monotone
    if risk.reading.recourses and not is_largest_loss:
        require_suitable(risk.measure)
    loss = risk.reading.given(builder.feasible_set.signs)
    before = len(builder.constraints)
    case = Case(risk.measure.branches, loss, risk.ambiguity, risk.approach)
    expression = builder.compile(case if refinement is None else case.but(**refinement._asdict()))
    if not (expression.is_convex() and all(constraint.is_dcp() for constraint in builder.constraints[before:])):
        raise NotConvex("the program is not convex")
    return expression


def _is_convex(risk: Risk) -> bool:
    """Whether the loss is convex in the decisions for any X, or else on the nominal sample, which may show signs."""
    loss, nominal = risk.reading, risk.ambiguity.nominal
    if loss.expression.is_convex() or loss.recourses or not isinstance(nominal, Empirical):
        return bool(loss.expression.is_convex())
    try:
        return bool(cp.Expression.cast_to_const(loss.on(nominal.rows)).is_convex())
    except NotConvex:
        return False


def compile_program(
    objective: Any,
    constraints: Sequence[cp.Constraint],
    form: str = "reduced",
    defers: Deferral = never,
    refinements: Mapping[int, Refinement] | None = None,
) -> Program:
    """Replace each risk term by its reformulation.

    `defers` picks the risks to leave to an iterative method. `refinements` are by term id.
    """
    feasible_set = FeasibleSet([c for c in constraints if not (risks_in(c) or isinstance(c, ForAll))])
    builder, parts = builder_for(form, defers, feasible_set), []
    for risk in risks_in(objective, *constraints):
        try:
            expression = _compile_risk(risk, builder, (refinements or {}).get(risk.id))
        except NotConvex:
            raise explained(risk.reading.expression) from None
        except TooLarge:
            raise
        except UnsupportedError as error:
            if risk.reading.structure is None and not _is_convex(risk):
                raise explained(risk.reading.expression) from None
            raise refusal(
                risk,
                "optimize",
                error,
                lambda other: _compile_risk(other, builder_for("reduced", always, feasible_set)),
            ) from None
        parts.append(Part(risk, expression, builder.steps[-1]))
    return Program(objective, constraints, parts, builder)
