"""An optimization problem with risk terms."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt import _checks
from robustopt._cvxpy import Leaf, SuppFuncAtom, forget_canonical_forms
from robustopt.compiler import FORMS, ForAll, never, risks_in
from robustopt.errors import ModelError, UnsupportedError
from robustopt.losses import Random
from robustopt.losses.algebra import brief, is_nested, nodes
from robustopt.losses.lost_labels import warn_of_lost_labels
from robustopt.losses.policy import hold_a_policy
from robustopt.losses.recourse import refuse_second_decisions
from robustopt.program import Program
from robustopt.solving import Diagnosis, Model, NoOptimum, Result, Settings, program_to_explain, solve
from robustopt.solving.affine_rule import RuleModel
from robustopt.solving.ratio import Ratio, parts_of_ratio

if TYPE_CHECKING:
    from robustopt.explain import Explanation

_ROUNDS = """The objective is a ratio, which is not convex, so it is solved in rounds (Dinkelbach, 1967). Each round
maximizes reward - price × risk, where the price is the best ratio found so far. A decision that makes this difference
positive has a better ratio, which becomes the next price. When no decision does, the price is the best ratio. The
problem of one round follows. Its objective also has a constant offset, which does not change the decision."""
_RULE = """The second stage follows an affine rule (Ben-Tal, Goryashko, Guslitzer and Nemirovski, 2004). This means that
each of its variables is an affine function of X, whose coefficients are chosen beforehand, and that its constraints
must hold at every outcome. A freer second stage could only cost less, so the rule gives an upper bound on the optimal
value. The result's lower bound comes from solving the exact second stage on a few scenarios. The problem under the
rule follows."""


class Problem:
    """An optimization problem that may hold risk terms. Use it in place of `cp.Problem`.

    Args:
        objective: A `cp.Minimize` or `cp.Maximize`. Risk terms may appear wherever a convex expression can. The
            objective may also be a ratio, `cp.Maximize(reward / risk)` or `cp.Minimize(risk / reward)`, of a concave
            reward and a convex risk that stays positive.
        constraints: A list of cvxpy constraints, which may also hold risk terms. By default there are none.

    Examples:
        Each unit short costs 3, and each unit left over costs 1.

        >>> D, order = ro.Random(), cp.Variable()
        >>> cost = 3 * cp.pos(D - order) + cp.pos(order - D)
        >>> risk = ro.worst_case(ro.Mean(), cost, ro.MeanCovariance(100, 30**2))
        >>> result = ro.Problem(cp.Minimize(risk)).solve()
        >>> print(f"order {order.value:.0f}, cost {result.value:.0f}")
        order 117, cost 52
    """

    _ratio: Ratio | None = None
    _rule: RuleModel | None = None

    def __init__(self, objective: cp.Minimize | cp.Maximize, constraints: Iterable[cp.Constraint] | None = None):
        if isinstance(constraints, cp.Constraint | cp.Expression):
            raise ModelError("constraints must be a list; put a single constraint in brackets.")
        listed = () if constraints is None else tuple(constraints)
        _validate(objective, listed)
        self._model = Model(objective, listed)
        recourses = [one for risk in risks_in(objective, *listed) for one in risk.reading.recourses]
        refuse_second_decisions(recourses, self._model.variables)
        if (parts := parts_of_ratio(objective)) is not None:
            self._ratio = Ratio(parts, listed)
        if any(one.rule is not None for one in recourses):
            if self._ratio is not None:
                raise UnsupportedError('A ratio does not take rule="affine". State the rule with ro.Policy.')
            self._rule = RuleModel(self._model)
        randoms = [risk.reading.random for risk in risks_in(objective, *listed)]
        randoms += [constraint.region.random for constraint in listed if isinstance(constraint, ForAll)]
        _refuse_decisions_in_regions(self._model)
        warn_of_lost_labels([objective, *listed], [*self._model.variables, *randoms])

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        """The objective, as given."""
        return self._model.objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The constraints, as given."""
        return list(self._model.constraints)

    def solve(self, solver: str | None = None, form: str = "reduced", method: str = "auto", **options: Any) -> Result:
        """Solve the problem, and check the answer by evaluating every risk and constraint at it.

        Args:
            solver: The name of any solver that cvxpy has. By default Clarabel, with HiGHS or SCIP for integers.
            form: "reduced" for the smallest exact program, or "textbook" for the program as the papers print it.
            method: "direct" solves one program that holds every scenario. "iterative" solves a series of smaller
                programs. "auto" chooses by the size of the problem.
            **options: `tolerance` is the relative gap to reach, 1e-6 by default. `time_limit` is in seconds, and by
                default there is none. `progress` reports on a long solve, by default only on a terminal. `verbose`
                prints the solver's log. If you name a `solver`, you can also pass its own options.

        Returns:
            The optimal value, with the details of the solve. The decision is in the variables' `value`.

        Raises:
            InfeasibleError: If no decision meets the constraints. It names a smallest set of them that conflict.
            UnboundedError: If the objective improves without limit. It names the variables that run away.
            UnsupportedError: If no exact method applies. It gives the reason, and the nearest model that works.
            SolverError: If no answer passes the check. It lists everything that was tried.
        """
        settings = Settings.of(solver, form, method, **options)
        try:
            return self._solve(settings)
        except NoOptimum as denial:
            raise Diagnosis(self._model, settings).error(denial.status) from None

    def _solve(self, settings: Settings) -> Result:
        """A model without an optimum may raise `NoOptimum`, and is then not diagnosed."""
        if self._rule is not None:
            return self._rule.solve(settings)
        return solve(self._model, settings) if self._ratio is None else self._ratio.solve(settings)

    def compile(self, form: str = "reduced") -> Program:
        """Return the conic program of this problem, without solving it. `form` is as for `solve`."""
        if self._ratio is not None:
            raise UnsupportedError(
                "A ratio is solved by a series of programs. With its optimal value r, the last of them is that of "
                "cp.Maximize(reward - r * risk), which compiles."
            )
        model = self._model if self._rule is None else self._rule.restricted
        return Program(model.program(_checks.choice("form", form, FORMS), never), self._rule is not None)

    def explain(self, form: str | None = None) -> Explanation:
        """Return the steps that turn this problem into a conic program, as a string that Jupyter typesets.

        Args:
            form: "reduced" or "textbook", as for `solve`. By default the steps are those of the last solve.
        """
        from robustopt.explain import explain

        model, preface = self._model, ""
        if self._ratio is not None:
            model, preface = self._ratio.model, _ROUNDS
        if self._rule is not None:
            model, preface = self._rule.restricted, _RULE
        program = program_to_explain(model, None if form is None else _checks.choice("form", form, FORMS))
        return explain(program, preface)

    def __deepcopy__(self, memo: dict[int, Any]) -> Problem:
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        forget_canonical_forms(memo.values())
        return twin

    def __repr__(self) -> str:
        return f"Problem({brief(self.objective, 200)}, {len(self._model.constraints)} constraints)"


def _refuse_decisions_in_regions(model: Model) -> None:
    sets = [risk.ambiguity for risk in risks_in(model.objective, *model.constraints)]
    sets += [constraint.region for constraint in model.constraints if isinstance(constraint, ForAll)]
    decisions = {variable.id for variable in model.variables}
    for ambiguity in sets:
        if shared := [variable.name() for variable in ambiguity.auxiliaries if variable.id in decisions]:
            raise ModelError(
                f"{shared[0]} is both a decision and a variable of {ambiguity}. A set cannot depend on the decisions: "
                "its own variables are auxiliary, and are chosen against you."
            )


def _unchecked(expressions: Sequence[cp.Expression]) -> str:
    """A part of some expressions that is complex, or whose value is itself an optimization."""
    for node in nodes(*expressions):
        if is_nested(node) or isinstance(node, cp.perspective | SuppFuncAtom):
            return f"a nested problem ({type(node).__name__})"
        if isinstance(node, Leaf) and node.is_complex():
            return f"the complex {brief(node)}"
    return ""


def _validate(objective: Any, constraints: Sequence[Any]) -> None:
    """Refuse a model that is not a convex problem in its risk terms."""
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise ModelError(f"objective must be cp.Minimize(...) or cp.Maximize(...), got {type(objective).__name__}.")
    for index, node in enumerate((objective, *constraints)):
        place = "The objective" if index == 0 else f"constraints[{index - 1}]"
        if index and not isinstance(node, cp.Constraint):
            raise ModelError(f"{place} must be a cvxpy constraint, got {node!r}.")
        if stray := [leaf.name() for leaf in node.parameters() if isinstance(leaf, Random)]:
            if hold_a_policy(node.variables()):
                raise ModelError(
                    f"{place} holds a policy, which has a value for each outcome of {stray[0]}: {brief(node)}. Put a "
                    "constraint in ro.for_all(constraints, region), and a cost in a risk term such as ro.worst_case."
                )
            raise ModelError(
                f"{place} holds the random {stray[0]} outside a risk term: {brief(node)}. "
                "Say which risk is meant, as in ro.worst_case(ro.Mean(), loss, ambiguity), or "
                "ro.worst_case(ro.VaR(0.95), loss, ambiguity) <= 0 for a chance constraint. "
                "For a constraint that must hold at every point of a region, use ro.for_all."
            )
        if any(np.isnan(c.value.data if sp.issparse(c.value) else c.value).any() for c in node.constants()):
            raise ModelError(f"{place} holds NaN: {brief(node)}.")
        if odd := _unchecked(node.args):
            raise UnsupportedError(
                f"{place} holds {odd}, which the check cannot evaluate. State it with real variables and constraints."
            )
        if index == 0 and (parts := parts_of_ratio(objective)) is not None:
            if not (parts.reward.is_concave() and parts.risk.is_convex()):
                raise ModelError(
                    "A ratio must be cp.Maximize(reward / risk) or cp.Minimize(risk / reward), with a concave reward "
                    f"and a convex risk. Got {brief(objective)}."
                )
            continue
        if node.is_dcp():
            continue
        swaps = {id(risk): cp.Variable() for risk in risks_in(node)}
        if swaps and node.tree_copy(swaps).is_dcp():
            action = "maximizes a risk" if index == 0 else "bounds a risk from below, or fixes it"
            action += " (or puts it inside a function that can fall as the risk rises)"
            raise ModelError(
                f"{place} {action}, which is not convex: {brief(node)}. A risk can be minimized or bounded above. "
                "For the worst-case gain, maximize -ro.worst_case(measure, -gain, ambiguity)."
            )
        raise ModelError(f"{place} is not convex by cvxpy's rules: {brief(node)}.")
