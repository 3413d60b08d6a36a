"""The convex program in which some assets are held, some are left out, and the rest may be held in part.

It is solved on working sets of assets and of scenarios, and the duals of each solve bound the whole of it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving.methods.holdings.limit import Limit
from robustopt.solving.methods.holdings.norms import norms_in, with_diagonals
from robustopt.solving.methods.holdings.restriction import Restriction
from robustopt.solving.solvers import Solution, Status
from robustopt.solving.tolerances import FAINT, NOISE, SLIGHT

_MANY_SCENARIOS = 100  # With fewer, it does not pay to leave any out.
_SPARE_SCENARIOS = 20  # The working set has twice the scenarios that bind, and these.
_NEW_ASSETS = 10  # In one round; or half of the working set, if that is more.
_DENSE = 0.9  # If this share of a working set is held, the optimum holds many more, and the set grows fourfold.


@dataclass(frozen=True, eq=False)
class Point:
    """What is known of a relaxation.

    Attributes:
        bound: On its optimal value: ∞ if it is infeasible, and −∞ if nothing was proved.
        working, rows: Masks of the free assets and of the rows that it needed.
        x: Its solution, with the `value`; None if it was not solved to the end.
        sizes: For each asset, the size of its weights in x.
        appeal: For each asset that was left out, how fast the objective falls as it comes in.
    """

    bound: float
    working: Array
    rows: Array
    x: Array | None = None
    value: float = math.inf
    sizes: Array | None = None
    appeal: Array | None = None


class Relaxation:
    """Of a scaled program, whose columns are in multiples of `units`. `call` solves a continuous program."""

    def __init__(self, program: ConeProgram, limit: Limit, units: Array, call: Callable[[ConeProgram], Solution]):
        self._program = program = with_diagonals(program, limit)
        self._limit, self._units, self._call = limit, units[limit.weights], call
        self._norms, self._scenarios = norms_in(program, limit), _scenarios(program, limit)
        self._excesses = _excesses(program, limit, self._scenarios)
        self._excess_rows = (abs(program.A[:, self._excesses].T) * self._scenarios).tocsr()
        self._transposed = program.A.T
        self.can_be_tightened = bool(self._norms)

    def first_point(self) -> Point:
        """Where nothing is known: every row, and a few assets from all over the list."""
        working = np.zeros(len(self._limit.switches), dtype=bool)
        working[np.linspace(0, len(working) - 1, self._limit.most + _NEW_ASSETS).astype(int)] = True
        return Point(-math.inf, working, np.ones(len(self._program.b), dtype=bool))

    def solve(self, held: Array, free: Array, near: Point, cutoff: float = math.inf, tighten: bool = True) -> Point:
        """Hold the assets in the mask `held`, and any of `free`. Stop early once the bound reaches `cutoff`."""
        spare, norms = self._limit.most - held.sum(), self._norms if tighten else []
        free = free & (spare > 0)
        working, rows, bound = near.working & free, near.rows, -math.inf
        while True:
            idle = self._excesses[self._excess_rows @ rows == 0]
            part = Restriction(self._program, self._limit, held, working, rows, idle, norms)
            solution = self._call(part.program)
            if solution.status is Status.UNBOUNDED and not rows.all():
                rows = np.ones_like(rows)
                continue
            if solution.duals is None:
                return Point(bound, working, rows)

            prices, appeal = self._prices(part, solution)
            wanted = np.flatnonzero(free & ~working & (prices < 0))
            gain = np.sort(prices[wanted])[:spare].sum()
            growth = working.sum() // 2
            if solution.x is None:
                is_infeasible = _proves_a_conflict(part.program, solution.duals, gain)
                if is_infeasible or not len(wanted):
                    return Point(math.inf if is_infeasible else bound, working, rows)
            else:
                x, value = part.point(solution.x), part.offset + part.program.objective(solution.x)
                bound = max(bound, value - solution.slack(part.program) + gain)
                if bound >= cutoff:
                    return Point(bound, working, rows, appeal=appeal)
                room, sizes = np.where(self._scenarios, self._program.b - self._program.A @ x, np.inf), self._sizes(x)
                meets_all = (room[~rows] >= 0).all()
                if meets_all and not len(wanted):
                    return Point(bound, working & (sizes > 0), self._nearest(room), x, value, sizes, appeal)
                # Rows are dropped only while assets come in, so the rounds end.
                rows = self._nearest(room) if meets_all else self._nearest(room) | rows
                if np.count_nonzero(sizes[working]) >= _DENSE * working.sum() > 2 * _NEW_ASSETS:
                    growth = 3 * working.sum()
            working[wanted[np.argsort(-appeal[wanted])][: max(_NEW_ASSETS, growth)]] = True

    def _nearest(self, room: Array) -> Array:
        """The rows that are no scenarios, and the scenarios with the least room."""
        rows = ~self._scenarios
        rows[np.argsort(room)[: 2 * np.count_nonzero(room < NOISE) + _SPARE_SCENARIOS]] = True
        return rows

    def _sizes(self, x: Array) -> Array:
        weights = np.abs(x[self._limit.weights])
        weights[weights < NOISE * max(weights.max(), SLIGHT)] = 0
        return np.bincount(self._limit.assets, self._units * weights, len(self._limit.switches))

    def _prices(self, part: Restriction, solution: Solution) -> tuple[Array, Array]:
        """For each asset that is left out: the least that holding it adds to the Lagrangian, and its appeal."""
        assert solution.duals is not None
        limit, (duals, tolls) = self._limit, part.duals(solution.duals)
        slopes = self._transposed @ duals + (0 if solution.x is None else self._program.c)
        slope, toll = slopes[limit.weights], tolls[limit.weights]
        corners = np.array([limit.lower, limit.upper, np.clip(0, limit.lower, limit.upper)])
        least = (slope * corners + toll * np.abs(corners)).min(axis=0)
        prices = slopes[limit.switches] + np.bincount(limit.assets, least, len(limit.switches))
        falls = np.maximum(np.where(limit.upper > 0, -slope, -np.inf), np.where(limit.lower < 0, slope, -np.inf))
        appeal = np.full(len(prices), -np.inf)
        np.maximum.at(appeal, limit.assets, falls / self._units)
        return prices, appeal


def _proves_a_conflict(program: ConeProgram, duals: Array, gain: float) -> bool:
    """Farkas's lemma. With the certificate's own error, it rules out the points up to 1 / FAINT times their size."""
    return bool(FAINT * (gain - program.b @ duals) > np.abs(program.A.T @ duals).max(initial=0))


def _scenarios(program: ConeProgram, limit: Limit) -> Array:
    """A mask of the inequalities that hold most of the assets, if there are many of them."""
    found = np.bincount(program.A[:, limit.weights].indices, minlength=len(program.b)) > len(limit.switches) / 2
    found[: program.cones.zero] = found[program.cones.linear :] = False
    return found & (found.sum() >= _MANY_SCENARIOS)


def _excesses(program: ConeProgram, limit: Limit, scenarios: Array) -> Array:
    """The columns x ≥ 0 that nothing but scenarios push up, such as a loss's excess. Without those they are 0."""
    matrix, width = sp.coo_array(program.A), len(program.c)
    row, column, factor = matrix.row, matrix.col, matrix.data
    in_inequality = (row >= program.cones.zero) & (row < program.cones.linear)
    is_sign = in_inequality & (np.bincount(row)[row] == 1) & (program.b[row] == 0) & (factor < 0)
    pushes = ~(scenarios[row] | is_sign | (in_inequality & (factor > 0)))
    found = (np.bincount(column, is_sign, width) > 0) & (np.bincount(column, pushes, width) == 0) & (program.c >= 0)
    found[limit.weights] = found[program.integers] = False
    return np.flatnonzero(found)
