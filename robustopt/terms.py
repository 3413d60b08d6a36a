"""Risk terms: what goes into an objective or a constraint."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt._cvxpy import Inequality
from robustopt.ambiguity import Ambiguity, Single, as_ambiguity
from robustopt.compiler import Risk, risks_in
from robustopt.compiler.affine_rule import under_a_rule
from robustopt.compiler.refusal import SCENARIO_SETS, refusal
from robustopt.distributions import Law, Model
from robustopt.errors import InfiniteRiskError, ModelError, UnsupportedError
from robustopt.evaluation import TOLERANCE, Approach, Assessment, assess, least_upper_bound
from robustopt.evaluation.allocation import euler_parts
from robustopt.evaluation.events import largest_probability
from robustopt.losses import Loss, Variable
from robustopt.losses.lost_labels import warn_of_lost_labels
from robustopt.measures import Measure, as_measure
from robustopt.solving.affine_rule import bracketed


@dataclass(frozen=True)
class Bracket:
    """A `lower` and an `upper` bound on a risk.

    `exact` says whether the two agree to within 1e-6, and `method` says where they come from.
    """

    lower: float
    upper: float
    exact: bool
    method: str


class Term(Risk):
    """A risk term: the risk of a loss under ambiguity, as a convex scalar cvxpy expression.

    Build one with `worst_case`, `aggregated` or `best_case`, and use it in an `ro.Problem`.
    """

    @property
    def loss(self) -> cp.Expression:
        """The loss, as it was given."""
        return self.reading.expression

    def _assessed(self) -> Assessment:
        if under_a_rule(self):
            return bracketed(self)
        try:
            return self.assess()
        except UnsupportedError as error:
            raise refusal(self, "evaluate", error, Risk.assess) from None

    def _exact(self) -> Assessment:
        found = self._assessed()
        if found.bracket and (found.uncertainty > TOLERANCE or not found.proven):
            exact = "ES is exact. So is measure.discretized(n), a nearby measure that can understate this risk"
            if under_a_rule(self):
                exact = f"{SCENARIO_SETS}, is exact"
            raise UnsupportedError(
                f"{self.title} is known only to lie in [{found.bracket[0]:.7g}, {found.bracket[1]:.7g}]. "
                f"term.bracket() returns that bracket; {exact}."
            )
        return found

    def _finite(self) -> Assessment:
        found = self._exact()
        if not math.isfinite(found.value):
            raise InfiniteRiskError(f"{self.title} is infinite: {found.method}.")
        return found

    @property
    def value(self) -> float:
        """The risk at the variables' current values, with or without a solve. It may be infinite."""
        return self._exact().value

    @property
    def method(self) -> str:
        """A phrase that says how `value` is found, or why it is infinite."""
        return self._assessed().method

    def bracket(self) -> Bracket:
        """Return a lower and an upper bound on the risk. Use it where `value` has no exact method."""
        found = self._assessed()
        lower, upper = found.bracket or (found.value, found.value)
        return Bracket(float(lower), float(upper), found.proven and found.uncertainty <= TOLERANCE, found.method)

    def worst_distribution(self, continuous: bool = False) -> Model:
        """Return a distribution of X from the set under which the loss has this risk.

        Sometimes the worst case is only approached, and no distribution reaches it. The result's `attained` is then
        False, and its `tolerance` is the amount by which its risk falls short.

        Args:
            continuous: On a moment set, a smooth spectral measure of an affine loss has a continuous worst
                distribution. By default it is returned as some thousands of scenarios. Pass True to get the
                distribution itself.
        """
        if self.approach.startswith("MA"):
            raise UnsupportedError(
                "An aggregated risk need not be attained by any one distribution of X. "
                "ro.robust_model(loss, ambiguity, order) is the distribution on which it is taken."
            )
        found = self._finite()
        assert found.worst is not None
        model = (found.continuous() if continuous else None) or found.worst()
        reached = assess(self.measure, self.reading.fixed(), Single(model), "WR").value
        shortfall = max((reached - found.value) if self.approach == "best" else (found.value - reached), 0.0)
        if shortfall <= 1e-10 * found.size:
            return model
        note = f"{model.note}; it does not attain the risk exactly, and falls short by {shortfall:.2g}"
        return model._with(attained=False, tolerance=shortfall, note=note.lstrip("; "))

    def contributions(self, decision: cp.Variable) -> Array:
        """Split the risk among the entries of a decision by Euler's rule.

        Args:
            decision: One of the loss's variables, such as the portfolio's weights.

        Returns:
            An array with each entry of the decision times the slope of the risk in that entry. It sums to the risk.
        """
        if not any(decision is variable for variable in self.reading.variables):
            names = _checks.listed(variable.name() for variable in self.variables())
            raise ModelError(f"contributions takes one of the loss's variables: {names}.")
        if not self.measure.is_homogeneous:
            raise UnsupportedError(f"{self.measure} is not positively homogeneous, so no Euler allocation sums to it.")
        return euler_parts(self.measure, self.reading, self.ambiguity, self.approach, decision, self._finite())


def _matched(loss: Any, ambiguity: Any) -> tuple[Loss, Ambiguity]:
    if isinstance(loss, cp.Expression) and risks_in(loss):
        raise ModelError("loss holds a risk term. Terms combine outside: add them, or take their maximum.")
    reading, ambiguity = Loss(loss), as_ambiguity(ambiguity)
    if reading.random is None:
        return reading.sized(ambiguity.size), ambiguity
    warn_of_lost_labels([reading.expression], [reading.random, *reading.variables])
    if reading.random.labels is None and ambiguity.labels and _names_another_order(reading, ambiguity.labels):
        raise ModelError(
            "The loss holds an operand whose labels differ from the set's, and X has none to match them by. "
            "Build it as Random(labels)."
        )
    ambiguity = ambiguity.aligned(reading.random.labels)
    if ambiguity.size != reading.size:
        components = _checks.counted(reading.size, "component")
        raise ModelError(f"X has {components}, but ambiguity is {ambiguity}, with {ambiguity.size}.")
    return reading, ambiguity


def _names_another_order(loss: Loss, labels: Labels) -> bool:
    """Whether a series or a variable that meets an X without labels disagrees with the set's."""
    if len(labels) != loss.size:
        return False
    own = [variable.labels for variable in loss.variables if isinstance(variable, Variable) and variable.labels]
    return any(given != tuple(labels[i] for i in places) for places, given in loss.assumed) or any(
        given != labels and set(given) == set(labels) for given in own
    )


def _term(measure: Any, loss: Any, ambiguity: Any, approach: Approach) -> Term:
    return Term(as_measure(measure), *_matched(loss, ambiguity), approach)


def worst_case(measure: Measure, loss: cp.Expression, ambiguity: Any) -> Term:
    """The worst-case risk (WR): the largest risk that the loss has under any distribution in an ambiguity set.

    Args:
        measure: The risk measure, such as `ES(0.95)` or `Mean()`.
        loss: A scalar cvxpy expression in one `Random` and your variables. It must be convex in the variables. Large
            values are bad, so the loss of a portfolio is `-w @ X`.
        ambiguity: The set of distributions that X may have. A single model or a sample is also accepted, and gives the
            ordinary risk under that model.

    Returns:
        An expression to minimize or to limit in an `ro.Problem`. Its `value` is the risk at the variables' current
        values, in the units of the loss.

    Examples:
        >>> X = ro.Random()
        >>> ball = ro.Wasserstein([1, 2, 3, 4], radius=0.1, p=1)
        >>> round(ro.worst_case(ro.ES(0.5), X, ball).value, 3)
        3.7
    """
    return _term(measure, loss, ambiguity, "WR")


def aggregated(measure: Measure, loss: cp.Expression, ambiguity: Any, order: int = 2) -> Term:
    """The risk under model aggregation (MA): the risk of one robust model that dominates the whole ambiguity set.

    The robust model is the least risky distribution that is at least as risky as the loss under every distribution in
    the set. For a coherent measure, this risk is at least as large as that of `worst_case`.

    Args:
        measure: The risk measure.
        loss: The loss, as for `worst_case`.
        ambiguity: The set of distributions that X may have.
        order: What "at least as risky" means. At order 2 (MA2) it compares every expected shortfall, which is the
            increasing convex order. At order 1 (MA1) it compares every quantile, which is more cautious.

    Returns:
        An expression to minimize or to limit in an `ro.Problem`.

    Examples:
        >>> X, rivals = ro.Random(), ro.FiniteSet([[2, 5, 8, 9], [-5, 9, 9, 9]])
        >>> blend = 0.5 * ro.Mean() + 0.5 * ro.ES(0.5)
        >>> round(ro.worst_case(blend, X, rivals).value, 3)
        7.25
        >>> round(ro.aggregated(blend, X, rivals).value, 3)
        7.5
    """
    return _term(measure, loss, ambiguity, "MA1" if _checks.choice("order", order, (1, 2)) == 1 else "MA2")


def best_case(measure: Measure, loss: cp.Expression, ambiguity: Any) -> Term:
    """The smallest risk that the loss has under any distribution in an ambiguity set.

    The arguments are those of `worst_case`. Read the risk from the result's `value`. It cannot be optimized.
    """
    return _term(measure, loss, ambiguity, "best")


def worst_probability(event: Any, ambiguity: Any) -> float:
    """The largest probability that an event has under any distribution in an ambiguity set.

    Args:
        event: A cvxpy inequality in X, such as `cp.abs(w @ X) >= 3`, or a list of them. The event happens where all
            their entries hold, and it includes its boundary. Variables are taken at their current values.
        ambiguity: The set of distributions that X may have.

    Examples:
        >>> known = ro.MeanCovariance(0, 1)
        >>> round(ro.worst_probability(ro.Random() >= 2, known), 3)
        0.2
    """
    inequalities = list(event) if isinstance(event, list | tuple) else [event]
    if not inequalities or not all(isinstance(one, Inequality) for one in inequalities):
        given = _checks.listed(type(one).__name__ for one in inequalities) or "an empty list"
        raise ModelError(f"event must be an inequality in X, such as w @ X >= 3, or a list of them, got {given}.")
    misses = [cp.vec(one.expr, order="F") for one in inequalities]
    miss = inequalities[0].expr if sum(one.size for one in misses) == 1 else cp.max(cp.hstack(misses))
    reading, ambiguity = _matched(-miss, ambiguity)
    try:
        return min(max(largest_probability(reading.fixed(), ambiguity.fixed()), 0.0), 1.0)
    except UnsupportedError as error:
        raise UnsupportedError(
            f"Cannot find the worst probability of this event over {ambiguity}. Taken as loss >= 0: "
            f"{str(error).rstrip('.')}. The nearest that works: {SCENARIO_SETS}."
        ) from None


def robust_model(loss: cp.Expression, ambiguity: Any, order: int = 2) -> Law:
    """The robust model: the least risky distribution that dominates the loss under every distribution in a set.

    Args:
        loss: The loss, as for `worst_case`. It is taken at the variables' current values.
        ambiguity: The set of distributions that X may have.
        order: The order of dominance, 2 or 1, as for `aggregated`.

    Returns:
        A distribution of the loss, on which any measure can be evaluated. If it is discrete, it also has `atoms` and
        `weights`.

    Examples:
        >>> rivals = ro.FiniteSet([[0, 4], [1, 2]])
        >>> ro.robust_model(ro.Random(), rivals, order=1).atoms.tolist()
        [1.0, 4.0]
    """
    order, (reading, ambiguity) = int(_checks.choice("order", order, (1, 2))), _matched(loss, ambiguity)
    try:
        return least_upper_bound(reading.fixed(), ambiguity.fixed(), order)
    except UnsupportedError as error:
        hint = "" if isinstance(error, InfiniteRiskError) else " ro.aggregated(measure, ...).value may still evaluate."
        raise type(error)(f"{ambiguity} has no robust model of order {order} here: {error}.{hint}") from None
