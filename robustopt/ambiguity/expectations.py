"""Sets that are stated by conditions on expectations."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, islice
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt._cones import Cones
from robustopt._cvxpy import DivExpression, Elementwise, Equality, Inequality, NegExpression
from robustopt.ambiguity.conic_set import ConicSet
from robustopt.ambiguity.lifted.atoms import atoms_of
from robustopt.ambiguity.lifted.base import Lifted, Support, as_support, conic_form, member_of
from robustopt.ambiguity.lifted.conditions import lifted
from robustopt.ambiguity.lifted.features import Functions
from robustopt.ambiguity.lifted.frame import centre_of
from robustopt.ambiguity.lifted.lifting import Lifting
from robustopt.ambiguity.region import Region
from robustopt.ambiguity.stated import Stated, listed_constraints, refuse_unreadable
from robustopt.distributions import Empirical
from robustopt.distributions.moments import square
from robustopt.errors import ModelError
from robustopt.losses import Loss, Random
from robustopt.losses.algebra import brief, dense, shaped, value_at
from robustopt.losses.labels import Labelled
from robustopt.losses.lost_labels import warn_of_lost_labels
from robustopt.losses.squares import with_norms

_FAR = 30  # A mean this many units from the centre shows that the centre was a poor guess.
_MOST_TRIALS = 100  # In the search for a conflict that is smaller than the first one found.
_KEEP_THE_ORDER = (
    Elementwise | cp.AddExpression | NegExpression | DivExpression | cp.multiply | cp.reshape | cp.transpose
)


def _labels_of(node: cp.Expression) -> Labels | None:
    """Those of a vector, or of both sides of a square matrix, seen through the atoms that keep entries in order."""
    if isinstance(node, Labelled):
        return node.labels
    is_outer = type(node) is cp.MulExpression and node.ndim == 2 and node.args[0].shape[-1] == 1
    found = {_labels_of(arg) for arg in node.args if is_outer or isinstance(node, _KEEP_THE_ORDER)} - {None}
    labels = found.pop() if len(found) == 1 else None
    return labels if labels and node.ndim and set(node.shape) <= {1, len(labels)} else None


class Expectation(Labelled, cp.Parameter):
    """The expectation of `inside`. Like X it is a parameter without a value, so that no problem can take it."""

    def __init__(self, inside: cp.Expression):
        super().__init__(inside.shape, name=f"expect({brief(inside, 80)})")
        self.inside, self._sides = inside, _labels_of(inside)
        if inside.ndim == 1:
            self.labels, self.places, self.leaves = self._sides, tuple(range(self.size)), frozenset([self.id])

    def _matched(self, other: Any) -> Any:
        if _checks.is_pandas(other) and other.ndim == 2 and self.shape == other.shape[::-1] == other.shape:
            return cp.Constant(np.array(square("The pandas operand", other, len(other), self._sides)))
        return super()._matched(other)

    def __lshift__(self, other: Any) -> cp.Constraint:
        return cp.Expression.__lshift__(self, self._matched(other))

    def __rshift__(self, other: Any) -> cp.Constraint:
        return cp.Expression.__rshift__(self, self._matched(other))

    __rlshift__, __rrshift__ = __rshift__, __lshift__


def expect(expression: cp.Expression) -> cp.Expression:
    """The expectation of a function of X, for use in the conditions of `Moments`.

    For example, `ro.expect(X) == mean` and `ro.expect(cp.abs(X - mean)) <= deviation` are conditions.

    Args:
        expression: A cvxpy expression in one `Random`.

    Returns:
        An expression of the same shape. If X has labels, a pandas operand is matched to it by label.
    """
    leaves = expression.parameters() if isinstance(expression, cp.Expression) else []
    if any(isinstance(leaf, Expectation) for leaf in leaves):
        raise ModelError(
            "An expectation cannot stand within another. For a deviation, give the point that it is taken about as "
            "numbers, as in ro.expect(cp.abs(X - mean))."
        )
    if not any(isinstance(leaf, Random) for leaf in leaves):
        raise ModelError(f"expect takes a cvxpy expression in a Random, got {brief(expression)}.")
    if expression.variables():
        raise ModelError(
            f"expect({brief(expression)}) holds a decision, but it states what is known of X alone. For the mean of a "
            "loss, use ro.worst_case(ro.Mean(), loss, ambiguity)."
        )
    Loss(cp.sum(expression))  # It refuses what cannot be read.
    return Expectation(expression)


class Moments(Stated, Lifted):
    """The distributions whose expectations meet conditions that you write with `expect`.

    The expectation of an affine function may stand in any convex constraint, and the expectation of a convex function
    may be bounded above. A lower bound or an equality on a convex function is accepted only where it can be solved
    exactly: for a piecewise affine or quadratic function of one component, and for second moments with no support or on
    one ellipsoid.

    Args:
        conditions: One constraint or a list. A `cp.Parameter` in them may change between solves.
        support: Where X can lie: a `Region`, or bounds (lower, upper), each a number, a vector or None. By default X is
            unbounded.

    Examples:
        Demand has a mean of 100 and a mean absolute deviation of at most 20. How far above 100 can it be on average?

        >>> D = ro.Random()
        >>> facts = [ro.expect(D) == 100, ro.expect(cp.abs(D - 100)) <= 20]
        >>> known = ro.Moments(facts, support=(40, 200))
        >>> round(ro.worst_case(ro.Mean(), cp.pos(D - 100), known).value, 3)
        10.0

    Attributes:
        nominal: A central member. Where only convex functions are bounded, it puts all probability on a central mean.
    """

    conditions: tuple[cp.Constraint, ...]
    support: Support

    def __init__(self, conditions: cp.Constraint | Sequence[cp.Constraint], support: Any = None):
        listed = listed_constraints(conditions)
        for index, condition in enumerate(listed):
            _check_condition(f"conditions[{index}]", condition)
        insides = [one.inside for one in _expectations(listed)]
        randoms = {leaf.id: leaf for inside in insides for leaf in inside.parameters() if isinstance(leaf, Random)}
        if len(randoms) != 1:
            raise ModelError(
                f"The conditions must hold expectations in one Random, and these hold {len(randoms)}. Use one for all "
                "that is uncertain, and index it. With a support alone, the Region is itself the set."
            )
        (random,) = randoms.values()
        warn_of_lost_labels([*listed, *insides], [random])
        self._set(conditions=tuple(listed), random=random, _labels=random.labels, _latest={})
        self._set(support=as_support(support, random.size, random.labels))
        if all(parameter.value is not None for parameter in self.parameters):
            _ = self.lifting  # Conditions that conflict, or have no exact form, are refused where they are stated.

    @property
    def _parameters(self) -> list[cp.Parameter]:
        holders = [*self.conditions, *(one.inside for one in _expectations(self.conditions))]
        leaves = [leaf for holder in holders for leaf in holder.parameters()]
        leaves += self.support.parameters if isinstance(self.support, Region) else []
        return list({leaf.id: leaf for leaf in leaves if not isinstance(leaf, Random | Expectation)}.values())

    @property
    def nominal(self) -> Empirical:  # type: ignore[override]
        lifting = self.lifting
        if "nominal" not in self._latest:
            if lifting.is_convex and (lifting.holds_its_centre or member_of(lifting, lifting.centre)):
                rows, weights = lifting.centre[None], np.ones(1)
            else:
                member = member_of(lifting, lifting.centre) or member_of(lifting)
                assert member is not None
                rows, weights = atoms_of(*member)
            self._latest["nominal"] = Empirical(rows, weights)._with(labels=self.labels, scalar=not self.random.shape)
        return self._latest["nominal"]

    def _reordered(self, order: Array, labels: Labels | None) -> dict[str, Any]:
        return {"_latest": {"lifting": self.lifting.reordered(order)} if self._is_settled else {}}

    def _lift(self) -> Lifting:
        if (found := self._lifting_of(self.conditions, self.support)) is None:
            raise self._conflict()
        return found if self._order is None else found.reordered(self._order)

    def _lifting_of(self, conditions: Sequence[cp.Constraint], support: Support) -> Lifting | None:
        """None if no distribution meets these conditions."""
        swaps: dict[int, Any] = {id(leaf): cp.Constant(dense(leaf.value)) for leaf in self._parameters}
        leaves = _expectations(conditions)
        insides = [leaf.inside.tree_copy(swaps) if swaps else leaf.inside for leaf in leaves]
        limits, region = _limits(conditions, leaves, swaps), conic_form(support, self.size)
        if (limits.b == -np.inf).any():
            return None
        functions = Functions(insides, self.random, limits.A)
        found = lifted(functions, limits, region, centre_of(functions, limits, region))
        if found.holds_its_centre:
            return found
        if (member := member_of(found)) is None:
            return None
        mean = member[1] @ member[0].points
        return (
            found
            if (np.abs(mean - found.centre) <= _FAR * found.scale).all()
            else lifted(functions, limits, region, mean)
        )

    def _conflict(self) -> ModelError:
        """Names a smallest set of conditions that no distribution meets. The support counts as the last of them."""
        count = len(self.conditions)

        def conflicts(chosen: Sequence[int]) -> bool:
            conditions = [self.conditions[index] for index in chosen if index < count]
            return bool(conditions) and self._lifting_of(conditions, self.support if count in chosen else None) is None

        everything = list(range(count + (self.support is not None)))
        needed = everything
        for index in everything[::-1]:
            rest = [other for other in needed if other != index]
            needed = rest if conflicts(rest) else needed
        smaller = (chosen for size in range(1, len(needed)) for chosen in combinations(everything, size))
        needed = list(next(filter(conflicts, islice(smaller, _MOST_TRIALS)), needed))
        lines = [
            f"  conditions[{i}]: {self.conditions[i].label or brief(self.conditions[i], 200)}"
            if i < count
            else "  the support"
            for i in needed
        ]
        return ModelError("\n".join(["No distribution meets these conditions together:", *lines]))

    def __repr__(self) -> str:
        return self._describe(
            _checks.counted(len(self.conditions), "condition"), "with support" * (self.support is not None)
        )


def _expectations(conditions: Sequence[Any]) -> list[Expectation]:
    leaves = [leaf for condition in conditions for leaf in condition.parameters()]
    return list({leaf.id: leaf for leaf in leaves if isinstance(leaf, Expectation)}.values())


def _limits(conditions: Sequence[cp.Constraint], leaves: list[Expectation], swaps: dict[int, Any]) -> ConicSet:
    """The values that the conditions allow the expectations, end to end. `swaps` has the parameters' values."""
    ends = np.cumsum([leaf.size for leaf in leaves])
    if (plain := _plain_limits(conditions, leaves, ends)) is not None:
        return plain
    values = cp.Variable(int(ends[-1]))
    parts = {
        id(leaf): shaped(values[end - leaf.size : end], *leaf.shape) for leaf, end in zip(leaves, ends, strict=True)
    }
    stated = [with_norms(condition.tree_copy(swaps | parts)) for condition in conditions]
    for own, condition in zip(conditions, stated, strict=True):
        if not condition.is_dcp():
            raise ModelError(
                f"A condition must be convex in its expectations, and by cvxpy's rules {brief(own)} is not. State a "
                "variance or a standard deviation about a given mean, as in "
                "ro.expect(cp.square(X - mean)) <= variance."
            )
    return ConicSet.of(values, stated)


def _plain_limits(conditions: Sequence[cp.Constraint], leaves: list[Expectation], ends: Array) -> ConicSet | None:
    """The same without cvxpy's reductions, if each condition compares one expectation with numbers."""
    last, rows = {leaf.id: end for leaf, end in zip(leaves, ends, strict=True)}, []
    for condition in sorted(conditions, key=lambda condition: not isinstance(condition, Equality)):
        if not isinstance(condition, Equality | Inequality):
            return None
        sign = 1 if isinstance(condition.args[0], Expectation) else -1
        leaf, bound = condition.args[::sign]
        if not isinstance(leaf, Expectation) or leaf.shape != condition.shape or _expectations([bound]):
            return None
        b = sign * np.broadcast_to(value_at(bound, {}), leaf.shape).ravel()
        rows.append([np.full(leaf.size, sign), np.arange(-leaf.size, 0) + last[leaf.id], b])
    signs, columns, b = map(np.concatenate, zip(*rows, strict=True))
    zero = sum(condition.size for condition in conditions if isinstance(condition, Equality))
    matrix = sp.csr_array((1.0 * signs, columns, np.arange(len(b) + 1)), (len(b), ends[-1]))
    return ConicSet(matrix, 1.0 * b, Cones(zero, len(b) - zero), int(ends[-1])) if np.isfinite(b).all() else None


def _check_condition(place: str, condition: cp.Constraint) -> None:
    if any(isinstance(leaf, Random) for leaf in condition.parameters()):
        raise ModelError(
            f"{place} holds X outside an expectation: {brief(condition)}. Put it in ro.expect(...), or, if it holds in "
            "every outcome, in support=ro.Region([...])."
        )
    if condition.variables():
        raise ModelError(f"{place} holds a variable, but a set cannot depend on a decision: {brief(condition)}.")
    if not _expectations([condition]):
        raise ModelError(f"{place} holds no ro.expect(...): {brief(condition)}.")
    refuse_unreadable(place, condition)
