"""A cap on the largest drawdown. It is one linear limit for each pair of rows, and few of those matter."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.applications._limits import Limit
from robustopt.errors import InfeasibleError, RobustOptError
from robustopt.problem import Problem
from robustopt.solving import Diagnosis, NoOptimum, Result, Settings
from robustopt.solving.solvers import Status
from robustopt.solving.tolerances import MARGIN, TOLERANCE

_MOST_ROUNDS = 30
_LEAST_SIZE = 10_000  # Returns in all. With fewer, the whole limit is solved faster than a few rounds.
_NEAR = 0.7  # A fall of this share of the cap is likely to reach it once the weights have moved.


@dataclass(frozen=True, eq=False, kw_only=True)
class Drawdown(Limit):
    """`sums` has each asset's summed returns up to each row, from 0 before the first."""

    weights: cp.Variable
    sums: Array
    cash_return: Any

    @classmethod
    def on(cls, weights: cp.Variable, returns: Array, cash_return: Any, most: float, leverage: float) -> Drawdown:
        sums = np.vstack([np.zeros(weights.size), returns.cumsum(axis=0)])
        gains = sums @ weights + cash_return * np.arange(len(sums))
        largest, reach = cp.max(cp.cummax(gains) - gains), max(np.ptp(sums, axis=0).max() * leverage, 1.0)
        own = {"weights": weights, "sums": sums, "cash_return": cash_return}
        return cls("max_drawdown", "the largest drawdown", largest, "at most", most, reach=reach, **own)

    def _falls(self) -> dict[tuple[int, int], float]:
        """At the current weights: from each peak to the lowest row before the next peak, and the size of that fall."""
        cash_return = getattr(self.cash_return, "value", self.cash_return)
        gains = self.sums @ self.weights.value + cash_return * np.arange(len(self.sums))
        peaks = np.flatnonzero(gains == np.maximum.accumulate(gains))
        troughs = peaks + np.array([part.argmin() for part in np.split(gains, peaks[1:])])
        return dict(zip(zip(peaks.tolist(), troughs.tolist(), strict=True), gains[peaks] - gains[troughs], strict=True))

    def _between(self, pairs: set[tuple[int, int]]) -> cp.Constraint:
        peaks, troughs = np.array(sorted(pairs)).T
        return (self.sums[peaks] - self.sums[troughs]) @ self.weights + self.cash_return * (
            peaks - troughs
        ) <= self.bound

    def _raise_conflict(self, relaxed: Problem, rows: list[cp.Constraint], settings: Settings) -> None:
        """What conflicts with some of the falls conflicts with the cap, and is found far sooner."""
        error = Diagnosis(relaxed._model, settings).error(Status.INFEASIBLE)
        if isinstance(error, InfeasibleError) and error.constraints:
            conflict = [self.constraint if rows and one is rows[0] else one for one in error.constraints]
            raise InfeasibleError(str(error), conflict, error.attainable) from None

    def solve_in_rounds(self, problem: Problem, options: Mapping[str, Any]) -> Result | None:
        """Solve with only the falls that some round has found too deep, until there are no more of them.

        Each round is a relaxation, so its bound holds for the whole. Returns None where the rounds do not pay or
        end without an optimum, and the whole problem should be solved.
        """
        if self.sums.size < _LEAST_SIZE or problem._model.has_integers:
            return None
        settings, started = Settings.of(**options), time.perf_counter()
        others = [one for one in problem.constraints if one is not self.constraint]
        pairs: set[tuple[int, int]] = set()
        for _ in range(_MOST_ROUNDS):
            rows = [self._between(pairs)] if pairs else []
            relaxed = Problem(problem.objective, [*others, *rows])
            relaxed._model.workspace = problem._model.workspace
            try:
                result = relaxed._solve(settings)
            except (NoOptimum, RobustOptError) as failure:
                if isinstance(failure, NoOptimum) and failure.status is Status.INFEASIBLE:
                    self._raise_conflict(relaxed, rows, settings)
                return None
            falls = self._falls()
            if max(falls.values()) <= self.bound * (1 + MARGIN * TOLERANCE):
                price = rows[0].dual_value if rows else 0.0
                self.constraint.dual_variables[0].save_value(None if price is None else np.sum(price))
                return replace(
                    result, solve_time=time.perf_counter() - started - result.compile_time - result.check_time
                )
            if not (new := {pair for pair, size in falls.items() if size > _NEAR * self.bound} - pairs):
                return None
            pairs |= new
        return None
