"""The largest ratio of a concave reward to a positive convex risk, by Dinkelbach's method.

Each round maximizes reward − price·risk, at a price equal to the best ratio so far. Every constraint stays as it was
written, integers too. If no decision makes that difference more than B, and none has a risk below r, then no ratio is
above price + B/r. That bound is the proof.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp

from robustopt._cvxpy import DivExpression, NegExpression
from robustopt.errors import InfeasibleError, SolverError, UnboundedError
from robustopt.losses.algebra import brief, value_at
from robustopt.solving.diagnosis import Diagnosis
from robustopt.solving.history import NoOptimum
from robustopt.solving.model import Model
from robustopt.solving.residuals import risk_values
from robustopt.solving.result import Result
from robustopt.solving.settings import Settings
from robustopt.solving.solve import solve
from robustopt.solving.solvers import Status
from robustopt.solving.tolerances import NOISE, TOLERANCE

_MOST_ROUNDS = 40
_GROWTH, _MOST_GROWTH = 10, 5000  # Of the cap on the risk: in one step, and in all. Solvers stall not far beyond.
_NEAR = 0.9  # Of the cap: from here on it may bind.
_ROUGH_GAP = 0.05  # Enough for the least risk of an integer program, which only scales the final gap.


class NoReward(InfeasibleError):
    """No decision has a positive reward."""


class NoRisk(UnboundedError):
    """A decision has no risk."""


class Parts(NamedTuple):
    """The objective is factor · reward / risk, or if `is_inverted`, factor · risk / reward."""

    reward: cp.Expression
    risk: cp.Expression
    factor: float
    is_inverted: bool


def parts_of_ratio(objective: Any) -> Parts | None:
    """The parts of an objective that is a multiple of a ratio, and not convex as it stands."""
    if objective.is_dcp():
        return None
    node, factor = objective.args[0], 1.0
    while isinstance(node, NegExpression | cp.multiply | DivExpression):
        numbers = [arg.is_constant() and not arg.parameters() for arg in node.args]
        if isinstance(node, NegExpression):
            node, factor = node.args[0], -factor
        elif isinstance(node, DivExpression) and not node.args[1].is_constant():
            is_inverted = isinstance(objective, cp.Maximize) != (factor > 0)
            reward, risk = node.args[::-1] if is_inverted else node.args
            return Parts(reward, risk, factor, is_inverted) if factor else None
        elif any(numbers):
            number = float(node.args[numbers.index(True)].value)
            node, factor = (
                node.args[1 - numbers.index(True)],
                factor / number if isinstance(node, DivExpression) else factor * number,
            )
        else:
            break
    return None


class Ratio:
    """A model whose objective is a ratio. `model` is that of one round."""

    def __init__(self, parts: Parts, constraints: Sequence[cp.Constraint]):
        self.reward, self.risk, self.factor, self.is_inverted = parts
        self.price = cp.Parameter(name="ratio", nonneg=True, value=1.0)
        # The difference is 0 at the optimum. With this added, its relative gap is about that of the ratio.
        self.offset = cp.Parameter(name="offset", value=0.0)
        self.model = Model(cp.Maximize(self.reward - self.price * self.risk + self.offset), constraints)
        self.least_risk = Model(cp.Minimize(self.risk), [*constraints, self.reward >= 0])
        self.most_reward = Model(cp.Maximize(self.reward), constraints)

    def solve(self, settings: Settings) -> Result:
        try:
            return _Search(self, settings).run()
        except BaseException:
            self.model.clear()
            raise


@dataclass(frozen=True, eq=False)
class _Point:
    """A checked decision: its reward and risk, the solve that found it, and the values of the variables."""

    reward: float
    risk: float
    result: Result
    values: list[Any]

    @property
    def ratio(self) -> float:
        return self.reward / self.risk


class _Search:
    def __init__(self, problem: Ratio, settings: Settings):
        self.problem, self.settings = problem, settings
        self.results: list[Result] = []
        self.log: list[str] = []

    def run(self) -> Result:
        """Where the reward has no limit, a round could be unbounded, and so the risk is capped.

        A cap that does not bind changes neither the optimum of a convex round nor its bound.
        """
        problem, tolerance = self.problem, self.settings.tolerance
        safest, best, is_bounded = self._start()
        cap = cp.Parameter(name="cap", value=_GROWTH * safest.risk)
        model = problem.model
        model = model if is_bounded else Model(model.objective, [*model.constraints, problem.risk <= cap])
        floor, upper = safest.result.bound, math.inf
        for _ in range(_MOST_ROUNDS):
            price = problem.price.value = max(best.ratio, 0.0)
            problem.offset.value = offset = price * safest.risk / 2
            try:
                point = self._point(model, f"at the ratio {price:.10g}")
            except NoOptimum:
                raise self._no_best() from None
            except SolverError:
                if self.settings.seconds_left > 0 and not model.has_integers:
                    raise
                break
            is_capped = not is_bounded and point.risk > _NEAR * cap.value
            if floor > 0 and not is_capped:
                upper = min(upper, price + max(point.result.bound - offset, 0.0) / floor)
            if not is_capped and (point.ratio <= price or upper <= point.ratio * (1 + tolerance / 2)):
                # The last round's decision goes with its duals, so it wins a tie.
                best = point if point.ratio >= best.ratio * (1 - tolerance / 4) else best
                break
            if is_capped and point.ratio <= price * (1 + tolerance):
                if cap.value > _MOST_GROWTH * safest.risk:
                    raise self._no_best()
                cap.value *= _GROWTH
            best = max(best, point, key=lambda one: one.ratio)
            if self.settings.seconds_left <= 0:
                break
        return self._result(best, upper)

    def _start(self) -> tuple[_Point, _Point, bool]:
        """The least risky decision with a reward of 0 or more; a guess at the best; whether the reward is bounded."""
        richest = self._richest()
        tolerance = max(self.settings.tolerance, _ROUGH_GAP * self.problem.model.has_integers)
        try:
            safest = self._point(self.problem.least_risk, "for the least risk", tolerance)
        except NoOptimum as denial:
            if denial.status is Status.INFEASIBLE:
                raise self._no_reward(None) from None
            raise self._no_risk() from None
        is_noise = richest is not None and safest.risk <= NOISE * richest.risk
        if safest.risk <= 0 or is_noise or (safest.result.status == "optimal" and safest.result.bound <= 0):
            raise self._no_risk()
        return safest, max(filter(None, (safest, richest)), key=lambda point: point.ratio), richest is not None

    def _richest(self) -> _Point | None:
        """The decision with the most reward, unless the reward has no limit."""
        model = self.problem.most_reward
        if not model.variables:
            return None
        try:
            result = self._solve(model, "for the most reward")
        except NoOptimum as denial:
            error = Diagnosis(model, self.settings).error(denial.status)
            if isinstance(error, UnboundedError):
                return None
            raise error from None
        if result.value <= 0 and result.status == "optimal":
            raise self._no_reward(result.value)
        # The risk may have variables of its own, which this solve did not set.
        return self._read(result) if len(model.variables) == len(self.problem.model.variables) else None

    def _no_best(self) -> UnboundedError:
        variables = self.problem.model.variables
        return UnboundedError(
            f"No decision has the best ratio: it keeps rising as {', '.join(one.name() for one in variables)} grow, "
            f"at least until the risk is {_MOST_GROWTH:,} times the least. Bound them, as with cp.norm1(w) <= 2.",
            variables,
        )

    def _solve(self, model: Model, title: str, tolerance: float | None = None) -> Result:
        settings = replace(self.settings, tolerance=tolerance or self.settings.tolerance)
        if self.problem.model.has_integers:  # A search takes all the time that it is given, and more rounds may follow.
            settings = replace(settings, time_limit=max(settings.seconds_left, 0) / 2, started=time.perf_counter())
        self.results.append(result := solve(model, settings))
        self.log += [f"{title}: {line}" for line in result.attempts]
        return result

    def _point(self, model: Model, title: str, tolerance: float | None = None) -> _Point:
        return self._read(self._solve(model, title, tolerance))

    def _read(self, result: Result) -> _Point:
        problem = self.problem
        risks = risk_values(problem.reward, problem.risk)
        reward, risk = (float(value_at(part, risks).item()) for part in (problem.reward, problem.risk))
        return _Point(reward, risk, result, [variable.value for variable in problem.model.variables])

    def _no_reward(self, most: float | None) -> NoReward:
        reached = "" if most is None else f" The most attainable is {most + 0.0:.6g}."
        return NoReward(
            f"No decision that meets the constraints has a positive reward, {brief(self.problem.reward)}.{reached} "
            "The best ratio would then be the one with the most risk. Minimize the risk instead.",
            attainable=most,
        )

    def _no_risk(self) -> NoRisk:
        return NoRisk(
            f"The risk, {brief(self.problem.risk)}, can reach 0 where the reward is not negative, and there the ratio "
            "is infinite or undefined. Rule such decisions out, with a budget or a positive floor on the reward.",
            self.problem.model.variables,
        )

    def _result(self, best: _Point, upper: float) -> Result:
        model, last = self.problem.model, self.results[-1]
        if best.reward <= 0:
            raise SolverError("No decision with a positive reward was found. Allow more time.")
        for variable, value in zip(model.variables, best.values, strict=True):
            variable.save_value(value)
        # By the envelope theorem, a limit's price in the ratio is its price in the last round over the risk.
        has_prices = best.result is last and last.status == "optimal" and math.isfinite(upper)
        factor, power = self.problem.factor, -1 if self.problem.is_inverted else 1
        slope = abs(factor) * best.ratio ** (power - 1) / best.risk
        for dual in (dual for constraint in model.constraints for dual in constraint.dual_variables):
            dual.save_value(slope * dual.value if has_prices and dual.value is not None else None)
        upper = max(upper, best.ratio)
        gap = max(upper / best.ratio - 1, best.result.gap if has_prices else 0.0)
        timed_out = self.settings.seconds_left <= 0 or any(one.status == "time_limit" for one in self.results)
        return replace(
            last,
            value=factor * best.ratio**power,
            bound=factor * upper**power,
            status="optimal" if gap <= self.settings.tolerance else "time_limit" if timed_out else "feasible",
            exact=gap <= TOLERANCE,
            gap=gap,
            iterations=len(self.results),
            attempts=tuple(self.log),
            compile_time=sum(one.compile_time for one in self.results),
            solve_time=sum(one.solve_time for one in self.results),
            check_time=sum(one.check_time for one in self.results),
        )
