"""Solving a program on a working set of its assets, and growing that set by the prices of the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving import solvers
from robustopt.solving.methods.working_sets.assets import Assets
from robustopt.solving.methods.working_sets.restriction import Restriction
from robustopt.solving.solvers import Accuracy, Request, Solution, Solver, Status
from robustopt.solving.tolerances import CANCELLATION, MARGIN, SLIGHT

FIRST_ASSETS = 80  # About twice as many as a portfolio of stocks holds.
_SPARE = 10  # Assets that are set free beyond those that must be, since they may be next.
_GUESSES = 6
_DENSE_WORK = 150_000  # Multiplications in one factorization, above which the dense solver is the faster.


class WorkingAssets:
    """The working set of assets.

    Attributes:
        free: Which assets are in the working set.
        values: Where the others are held, and where the free ones last were.
        basic: Which were away from their corners.
        rates: The least rate at which moving each raises the cost, at the last duals.
    """

    def __init__(self, assets: Assets, solver: Solver | None):
        """`solver` is the one that the user named, if any."""
        self.assets, self.solver, self.last_solver = assets, solver, solver or solvers.DEFAULT
        self.free = assets.always_free.copy()
        self.rates = np.zeros(len(self.free))
        self.hold(np.clip(0.0, *assets.corners[:2]))

    def hold(self, values: Array) -> None:
        """Hold the assets at these values. One that is at no corner, as with short sales, is all but sure to move."""
        self.values, at_corner = self.assets.nearest_corners(values)
        self.basic = ~at_corner
        self.free = self.free | self.basic

    def guess(self, slopes_at: Callable[[Array], Array]) -> None:
        """Free the assets that add least to the risk, after a few Frank–Wolfe steps from an even portfolio."""
        assets, count = self.assets, len(self.free)
        owned = np.flatnonzero(assets.owner >= 0)
        rise = (assets.point(self.values + 1) - assets.point(self.values))[owned]
        shares, scores = np.ones(count), np.zeros(count)
        for step in range(_GUESSES if count > FIRST_ASSETS else 2):
            # In scaled units, a budget is about √count.
            slopes = slopes_at(assets.point(np.minimum(self.values + shares / count**0.5, assets.corners[1])))
            own = np.bincount(assets.owner[owned], slopes[owned] * rise, count)
            scores += own / (np.linalg.norm(own) or 1.0)
            best = np.argsort(scores)[: min(FIRST_ASSETS, count // 2 + 1)]
            shares *= step / (step + 2)
            shares[best] += 2 / (step + 2) * count / max(len(best), 1)
        self.free[np.argsort(scores)[:FIRST_ASSETS]] = True

    def cheap(self, tolerance: float) -> int:
        """How many of the held assets should move. If none should, the last solution is that of the whole."""
        return int(np.count_nonzero(self.rates[~self.free] < -SLIGHT * tolerance))

    def set_free(self, count: int) -> None:
        """Free so many of the cheapest assets and a few more, but at most double the working set."""
        held = np.flatnonzero(~self.free)
        count = min(count + _SPARE, max(FIRST_ASSETS, int(self.free.sum())))
        self.free[held[np.argsort(self.rates[held])[:count]]] = True

    def solve(self, whole: ConeProgram, request: Request) -> Solution:
        """Solve on the working set, and price the rest. The solution is in the terms of the whole program."""
        while True:
            part = Restriction(whole, self.assets, self.free, self.values)
            found = self._solve_part(part.program, request)
            if found.duals is None:
                return replace(found, ray=None if found.ray is None else part.whole_point(found.ray, is_ray=True))
            duals = part.whole_duals(found.duals)
            if found.x is not None:
                x = part.whole_point(found.x)
                self.hold(np.where(self.free, x[self.assets.columns], self.values))
                return Solution(found.status, x, self._priced(whole, whole.gradient(x), duals))
            # The certificate of a conflict prices the assets as duals do: the cheap ones can resolve it.
            self._priced(whole, np.zeros(len(whole.c)), duals / np.abs(duals).max())
            if not self.cheap(request.tolerance):
                return Solution(Status.INFEASIBLE)
            self.set_free(self.cheap(request.tolerance))

    def _priced(self, whole: ConeProgram, costs: Array, duals: Array) -> Array:
        """Set the rates, and return the duals with those of the held assets' own rows."""
        owner, coupling = self.assets.row_owner, duals.copy()
        coupling[: len(owner)][owner >= 0] = 0
        self.rates, own = self.assets.price(costs + whole.transposed_times(coupling), self.values)
        held = np.flatnonzero(~np.append(self.free, True)[owner])
        duals[held] = np.where(held < whole.cones.zero, own[held], np.maximum(own[held], 0))
        return duals

    def _solve_part(self, program: ConeProgram, request: Request) -> Solution:
        """By the fastest solver whose answer is accurate enough, or else the most accurate of their answers."""
        tries = [
            (self.solver or solvers.DEFAULT, accuracy)
            for accuracy in dict.fromkeys([request.accuracy, Accuracy.CAREFUL])
        ]
        work = sum(block.matrix.size * min(block.matrix.shape) for block in program.blocks)
        if self.solver is None and work > _DENSE_WORK and solvers.DENSE.suits(program):
            tries.insert(0, (solvers.DENSE, request.accuracy))
        rough = []
        for solver, accuracy in tries:
            found, self.last_solver = solver.solve(program, replace(request, accuracy=accuracy)), solver
            if found.x is not None:
                size = max(abs(program.objective(found.x)), CANCELLATION)
                if found.slack(program) <= MARGIN * request.tolerance * size:
                    return found
                rough.append(found)
            elif found.status is not Status.FAILED:
                return found
        return min(rough, key=lambda solution: solution.slack(program), default=found)
