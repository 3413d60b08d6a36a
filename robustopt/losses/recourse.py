"""The least cost of a second decision, which is taken once X is known."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt import _checks
from robustopt._checks import Array
from robustopt._cvxpy import Atom, Leaf
from robustopt._parametric import Optima
from robustopt.errors import InfeasibleError, InfiniteRiskError, ModelError, SolverError
from robustopt.losses.algebra import Value, brief, dense, nodes, shaped, symbolic, value_at
from robustopt.losses.forms import Reader, Unstructured
from robustopt.losses.lost_labels import warn_of_lost_labels
from robustopt.losses.random import Random
from robustopt.losses.readable import refuse_unreadable
from robustopt.losses.second_stage import SecondStage

_UNBOUNDED = "The second stage is unbounded{}: its cost falls without limit. Bound its variables, as with nonneg=True."
_UNSOLVED = (
    "The second stage could not be solved{}. Its optimum may be very far away, or not exist, as with the cost "
    "-sqrt(y). Bound its variables."
)


class InfeasibleOutcome(InfiniteRiskError, ModelError):
    """An outcome leaves no feasible second decision, so the first lies outside the loss's domain."""

    outcome: Array | None = None


class _LeastCost(Atom):
    """A function of a second stage's inputs and then its coefficients, which is convex in the inputs."""

    stage: SecondStage

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.stage.cost.is_nonneg(), self.stage.cost.is_nonpos()

    def is_constant(self) -> bool:
        return False  # Even without a first decision it is a minimum, and must not be maximized.

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: Any) -> list[None]:
        return [None] * len(self.args)

    def graph_implementation(self, *args: Any, **options: Any) -> Any:
        raise ModelError("A recourse is a loss. Put it in a risk term, such as ro.worst_case, and that in ro.Problem.")


class Recourse(_LeastCost):
    """The least cost of a second stage: a convex scalar expression in X and the first decision.

    Build one with `recourse`.
    """

    def __init__(self, *args: Any):
        *known, self.stage, self.rule = args
        super().__init__(*known)

    def get_data(self) -> list[Any]:
        return [self.stage, self.rule]

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def name(self) -> str:
        names = ", ".join(decision.name() for decision in self.stage.decisions)
        return f"recourse({brief(self.stage.cost, 60)} over {names})"

    @property
    def random(self) -> Random:
        return next(leaf for leaf in self.parameters() if isinstance(leaf, Random))

    @property
    def has_fixed_matrices(self) -> bool:
        """Whether W and T are the same in every outcome, so that X is only in the inputs and in the costs."""
        factors = self.stage.coefficients
        is_random = [any(leaf is self.random for leaf in factor.parameters()) for factor in factors]
        return not np.repeat(is_random, [factor.size for factor in factors])[self.stage.table.in_constraints].any()

    def numeric(self, values: Sequence[Array]) -> float:
        return float(self.stage.solve(*side_by_side(self.stage, _as_rows(values))).values[0])

    def decide(self, outcome: Any) -> float:
        """Give the second-stage variables their best values for one outcome of X, and return the cost.

        The first decision is the variables' current value. A series or a dict is matched to X by label.

        Raises:
            InfeasibleError: If no second decision meets the constraints.
        """
        random = self.random
        row = _checks.vector("outcome", outcome, random.size, random.labels)
        for leaf in (*self.variables(), *self.parameters()):
            if leaf is not random and leaf.value is None:
                raise ModelError(f"{leaf.name()} has no value yet. Solve the problem, or set its .value.")
        for decision in self.stage.decisions:
            decision.save_value(None)
        with np.errstate(all="ignore"):
            known = _as_rows([value_at(arg, {random.id: row.reshape(random.shape)}) for arg in self.args])
        try:
            found = optima(self, known, row[None])
        except InfeasibleOutcome as error:
            raise InfeasibleError(f"At this first decision, {error}.", self.stage.constraints) from None
        for decision, value in zip(self.stage.decisions, self.stage.unpack(found.decisions[0]), strict=True):
            decision.save_value(decision.project(value))
        return float(found.values[0])


class ScenarioCosts(_LeastCost):
    """A recourse in each of some scenarios, as a column. The compiler replaces it by copies of the second stage."""

    def __init__(self, *args: Any):
        *known, self.recourse = args
        self.stage = self.recourse.stage
        super().__init__(*known)

    def get_data(self) -> list[Any]:
        return [self.recourse]

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape[0], 1

    def numeric(self, values: Sequence[Array]) -> Array:
        return self.stage.solve(*side_by_side(self.stage, values)).values[:, None]


def recourse(cost: Any, constraints: Any, variables: Any, rule: str | None = None) -> Recourse:
    """The cost of a second decision that is taken once X is known, as a loss.

    For each outcome of X, the loss is the least `cost` that `variables` can reach within `constraints`. Every other
    variable in the cost and the constraints is a first decision, which is taken before X is known. The second stage
    must be convex in both decisions together.

    Args:
        cost: A scalar cvxpy expression.
        constraints: A list of cvxpy constraints. The first decision must leave them feasible in every outcome.
        variables: A list of the cvxpy variables of the second stage. They cannot be used outside it.
        rule: "affine" restricts the variables to affine functions of X, which gives bounds where no exact method
            applies. By default the second stage is exact.

    Returns:
        A loss to pass to `worst_case`. Its method `decide` solves the second stage for one outcome.

    Examples:
        With a stock of 7, any further demand is bought later at 3 a unit.

        >>> D, bought = ro.Random(), cp.Variable(nonneg=True)
        >>> later = ro.recourse(3 * bought, [7 + bought >= D], [bought])
        >>> round(ro.worst_case(ro.Mean(), later, [5, 9, 11]).value, 3)
        6.0
    """
    if rule is not None:
        _checks.choice("rule", rule, ["affine"])
    cost = cp.Constant(float(cost)) if isinstance(cost, numbers.Real) else cost
    if not isinstance(cost, cp.Expression) or cost.size != 1:
        got = f"shape {cost.shape}" if isinstance(cost, cp.Expression) else type(cost).__name__
        raise ModelError(f"cost must be a scalar cvxpy expression, got {got}. Use cp.sum or @ to total it.")
    limits, decisions = (
        _list_of("constraints", constraints, cp.Constraint),
        _list_of("variables", variables, cp.Variable),
    )
    _validate([cp.Minimize(cost), *limits], decisions)
    stage = SecondStage(shaped(cost), limits, list({decision.id: decision for decision in decisions}.values()))
    if stage.is_linear and not stage.coefficients and stage.has_ray():
        raise ModelError(_UNBOUNDED.format(""))
    return Recourse(*stage.inputs, *stage.coefficients, stage, rule)


def _list_of(name: str, given: Any, kind: type) -> list[Any]:
    is_one = isinstance(given, cp.Expression | cp.Constraint | str) or not isinstance(given, Iterable)
    items = [given] if is_one else list(given)
    for index, item in enumerate(items):
        if not isinstance(item, kind):
            raise ModelError(f"{name}[{index}] must be a cvxpy {kind.__name__.lower()}, got {brief(item)}.")
    return items


def _validate(parts: Sequence[Any], decisions: Sequence[cp.Variable]) -> None:
    """`parts` are the objective and the constraints."""
    second = {decision.id for decision in decisions}
    for node in nodes(*(side for part in parts for side in part.args)):
        if isinstance(node, Recourse):
            raise ModelError(
                "A second stage holds another recourse. If both are decided when X is known, join their variables and "
                "constraints in one recourse; or add the two in the loss."
            )
        if isinstance(node, Leaf) and not isinstance(node, cp.Variable | cp.Parameter | cp.Constant):
            raise ModelError("A second stage holds a risk term. X is known by then, so no risk is left.")
        if not (isinstance(node, cp.Variable) and node.id in second and not node.is_complex()):
            refuse_unreadable(node)
    leaves = [leaf for part in parts for leaf in (*part.variables(), *part.parameters())]
    if not decisions:
        raise ModelError("variables is empty. List those that are chosen once X is known.")
    if unused := [decision.name() for decision in decisions if not any(leaf is decision for leaf in leaves)]:
        raise ModelError(f"variables lists {_checks.listed(unused)}, which neither cost nor constraints hold.")
    randoms = {leaf.id for leaf in leaves if isinstance(leaf, Random)}
    if not randoms:
        raise ModelError(
            "The second stage holds no Random, so there is nothing to wait for. Give its cost and constraints to "
            "ro.Problem."
        )
    if len(randoms) > 1:
        raise ModelError("The second stage holds several Random objects. Use one for all that is uncertain.")
    warn_of_lost_labels(parts, leaves)


def recourses_in(*expressions: cp.Expression) -> list[Recourse]:
    """The distinct recourses in some expressions."""
    return [node for node in nodes(*expressions) if isinstance(node, Recourse)][::-1]


def refuse_second_decisions(recourses: Sequence[Recourse], variables: Sequence[cp.Variable]) -> None:
    """Refuse a model whose first-stage `variables` include a second decision."""
    second = {decision.id for one in recourses for decision in one.stage.decisions}
    if shared := [variable.name() for variable in variables if variable.id in second]:
        raise ModelError(
            f"{shared[0]} is a second-stage variable, with one value for each outcome, but it is also used outside its "
            "recourse. Move that cost or constraint into the recourse."
        )


def split(expression: cp.Expression) -> tuple[cp.Expression, list[tuple[Value, Recourse]]] | None:
    """A loss as its plain part and (weight, recourse) pairs; None if it is no such sum, or a weight may be negative.

    A weight is a number, or an expression in parameters other than X.
    """
    found = recourses_in(expression)
    marks = cp.Parameter(len(found))
    marked = swapped(expression, {id(one): marks[index] for index, one in enumerate(found)})
    try:
        form = Reader(marks, None, len(found)).read(marked)
    except Unstructured:
        return None
    weights = cp.Expression.cast_to_const(shaped(form.slope, len(found)))
    is_random = any(isinstance(leaf, Random) for leaf in weights.parameters())
    if form.features or weights.variables() or is_random or not weights.is_nonneg():
        return None
    values = weights if weights.parameters() else weights.value
    return cp.Expression.cast_to_const(shaped(form.constant)), [(values[i], one) for i, one in enumerate(found)]


def merged(expression: cp.Expression) -> Recourse:
    """A whole loss as one recourse, whose cost is the loss with the cost of each second stage in its place.

    This has the same value if the loss is convex, since it then increases with each recourse.
    """
    if isinstance(expression, Recourse):
        return expression
    costs, constraints = {}, []
    decisions: list[cp.Variable] = []
    for one in recourses_in(expression):
        # Two stages may use one variable, and choose it differently.
        own = {id(old): cp.Variable(old.shape, old.name(), **old.attributes) for old in one.stage.decisions}
        costs[id(one)] = swapped(one.stage.cost, own)
        constraints += [swapped(constraint, own) for constraint in one.stage.constraints]
        decisions += own.values()
    stage = SecondStage(shaped(swapped(expression, costs)), constraints, decisions)
    return Recourse(*stage.inputs, *stage.coefficients, stage, None)


def swapped(expression: cp.Expression, swaps: dict[int, cp.Expression]) -> cp.Expression:
    """An expression with some of its parts replaced, by `id`. What holds none of them stays the same object."""
    if id(expression) in swaps:
        return swaps[id(expression)]
    args = [swapped(arg, swaps) for arg in expression.args]
    return (
        expression if all(new is old for new, old in zip(args, expression.args, strict=True)) else expression.copy(args)
    )


def side_by_side(stage: SecondStage, known: Sequence[Array]) -> tuple[Array, Array]:
    """The arguments of a recourse, each with a row for each outcome, as its inputs and its coefficients."""
    inputs, coefficients = np.hsplit(np.hstack([dense(part) for part in known]), [stage.table.edges[0]])
    return inputs, coefficients


def _as_rows(values: Sequence[Array]) -> list[Array]:
    return [np.reshape(dense(value), (1, -1)) for value in values]


def described(random: Random, outcome: Array) -> str:
    """An outcome of X, in words."""
    entries = [f"{value:.8g}" for value in outcome]
    if random.labels is not None:
        entries = [f"{label}: {entry}" for label, entry in zip(random.labels, entries, strict=True)]
    return f"{random.name()} = " + (f"({brief(', '.join(entries), 400)})" if random.shape else entries[0])


def optima(node: Recourse, known: Sequence[Array], outcomes: Array, with_decisions: bool = True) -> Optima:
    """The second stage solved in each outcome, given the values of the recourse's arguments there. All are finite."""

    def first(is_flawed: Array) -> str:
        return f"in the outcome {described(node.random, outcomes[np.argmax(is_flawed)])}"

    if (undefined := ~np.isfinite(np.hstack(known)).all(axis=1)).any():
        raise ModelError(f"The second stage holds NaN or infinity {first(undefined)}.")
    found = node.stage.solve(*side_by_side(node.stage, known), with_decisions)
    if (is_infeasible := found.values == np.inf).any():
        error = InfeasibleOutcome(f"no second decision is feasible {first(is_infeasible)}")
        error.outcome = outcomes[np.argmax(is_infeasible)]
        raise error
    require_optima(found, first)
    return found


def require_optima(found: Optima, where: Callable[[Array], str]) -> None:
    """Raise unless each second stage has an optimum or is infeasible. `where` describes the first outcome in a mask."""
    if (is_unbounded := found.values == -np.inf).any():
        raise ModelError(_UNBOUNDED.format(f" {where(is_unbounded)}"))
    if (is_unsolved := np.isnan(found.values)).any():
        raise SolverError(_UNSOLVED.format(f" {where(is_unsolved)}"))


def on_rows(node: Recourse, known: Sequence[Value], outcomes: Array) -> Value:
    """A recourse in each outcome, as a column: numbers if its arguments are numbers, and otherwise an expression."""
    if symbolic(*known):
        return ScenarioCosts(*known, node)
    return optima(node, known, outcomes, with_decisions=False).values[:, None]
