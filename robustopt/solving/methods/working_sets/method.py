"""Working sets, for programs with many assets.

An optimum seldom has many assets away from their bounds, and an ES rests on few scenarios. So the program is solved
on some assets and some scenarios. Then the assets that its duals price as cheap are set free, and the scenarios on
the wrong side of a quantile are added. When there are none, the duals prove the decision optimal for the whole.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.compiler import Case, Program
from robustopt.evaluation.oracles import ScenarioOracle, can_pool
from robustopt.evaluation.scenarios import samples_of
from robustopt.solving.attempt import Attempt, Form, Method, Outcome, Sizes
from robustopt.solving.methods.pools import Pools, has_pools
from robustopt.solving.methods.working_sets.form import WideForm
from robustopt.solving.methods.working_sets.products import large_products
from robustopt.solving.methods.working_sets.selection import WorkingAssets
from robustopt.solving.progress import Progress
from robustopt.solving.settings import Settings
from robustopt.solving.solvers import Accuracy, Request, Solution, Solver, Status
from robustopt.solving.threads import one_thread
from robustopt.solving.tolerances import SLIGHT

_MOST_ROUNDS = 60


class WorkingSets(Method):
    name = "working sets"

    def pays_for(self, case: Case, inputs: int) -> bool:
        if not can_pool(case.loss.structure, case.ambiguity, case.branch, case.approach):
            return False
        count = sum(len(sample.rows) for sample in samples_of(case.ambiguity))
        return count >= 100 and count * inputs >= 4000

    def applies(self, program: Program) -> bool:
        if program.has_integers:
            return False
        if not program.deferred:
            return bool(large_products(program.problem))
        return all(has_pools(part.oracle) and not _is_tall(part.oracle) for part in program.deferred)

    def form(self, program: Program, solver: Solver, workspace: dict[str, Any]) -> Form:
        kept = workspace.get("wide form")
        form = kept.current() if kept is not None and kept.program is program else WideForm(program, solver, workspace)
        workspace["wide form"] = form
        return form

    def retries(self, first: Attempt) -> list[Attempt]:
        return [*self.closer_looks(first), replace(first, sizes=Sizes.NATURAL, accuracy=Accuracy.CAREFUL)]

    def closer_looks(self, first: Attempt) -> list[Attempt]:
        """The objective is scaled to its value at the last answer. The variables keep their sizes."""
        return [replace(first, sizes=Sizes.LAST_ANSWER, accuracy=Accuracy.CAREFUL)]

    def run(self, attempt: Attempt, earlier: Sequence[Outcome], settings: Settings) -> Outcome:
        form = attempt.form
        assert isinstance(form, WideForm)
        if attempt.sizes is Sizes.LAST_ANSWER:
            form = form.scaled_at(next(outcome.x for outcome in earlier[::-1] if outcome.x is not None))
        with one_thread():
            return _Rounds(attempt, form, settings).run()


def _is_tall(oracle: ScenarioOracle) -> bool:
    """Whether a poor start misplaces so many scenarios that the band method, with its better start, is faster."""
    share = sum(min(tail, 1 - tail) for tail in oracle.branch.curve.hinges)
    return share * sum(len(sample.rows) for sample in oracle.samples) > 200 + 10 * oracle.inputs.size


@dataclass(frozen=True, eq=False)
class _Memory:
    """Where a solve ended: its outcome, the assets worth keeping free, their unscaled values, and each pool's tail."""

    outcome: Outcome
    free: Array
    values: Array
    tails: list[Array | None]


class _Rounds:
    """One solve. Points and objectives are those of the scaled program."""

    def __init__(self, attempt: Attempt, form: WideForm, settings: Settings):
        assert form.workspace is not None
        self.settings, self.form, self.workspace = settings, form, form.workspace
        self.sizes, self.working = self.form.scaling.columns, WorkingAssets(self.form.assets, settings.solver)
        self.pools = [pool for part in self.form.program.deferred if (pool := Pools.of(part.oracle))]
        self.outcome = Outcome(attempt, Status.FAILED, self.form.scaling, self.form.natural)
        self.accuracy, self.leeway = attempt.accuracy, attempt.leeway(settings.tolerance) / self.form.scaling.rows
        self.show, self.best = Progress(settings).in_units_of(self.form, self.form.scaling.unit), math.inf

    def run(self) -> Outcome:
        memory, outcome = self.workspace.get("working sets"), self.outcome
        if memory is None or len(memory.free) != len(self.working.free):
            self.working.guess(self._slopes_at)
            self._start_bands(2 * self.working.free.sum() // 3)
        elif self.accuracy is Accuracy.QUICK and self._still_stands(memory):
            reason = "optimal as in the last solve, whose tail is the same"
            return replace(memory.outcome, attempt=outcome.attempt, iterations=0, reason=reason)
        else:
            self._resume(memory)
        while outcome.iterations < _MOST_ROUNDS:
            outcome.iterations += 1
            if self._round():
                break
            if self.settings.seconds_left <= 0:
                outcome.status = Status.TIME_LIMIT
                break
        if outcome.status is Status.OPTIMAL:
            self._remember()
        elif outcome.status is not Status.TIME_LIMIT:
            outcome.x = None
        return outcome

    def _place(self, x: Array) -> None:
        for pool, inputs in zip(self.pools, self.form.inputs, strict=True):
            pool.place(x[inputs] * self.sizes[inputs])

    def _evaluate(self, x: Array) -> list[tuple[float, Array]]:
        """Place the scenarios at x. Returns each pool's risk, and its weights on the scenarios."""
        pools = zip(self.pools, self.form.inputs, strict=True)
        return [pool.evaluate(x[inputs] * self.sizes[inputs]) for pool, inputs in pools]

    def _slopes_at(self, x: Array) -> Array:
        """The slopes of the pooled risks, and for a product those of its squared length."""
        slopes = np.zeros(len(x))
        for block in self.form.scaled.blocks:
            slopes[block.columns] += (block.matrix @ (x * self.sizes)[block.columns]) @ block.matrix
        for (_, weights), pool, inputs in zip(self._evaluate(x), self.pools, self.form.inputs, strict=True):
            slopes[inputs] += pool.slope(weights)
        return slopes * self.sizes

    def _start_bands(self, basic: int) -> None:
        for pool in self.pools:
            pool.start(_band(basic))

    def _remember(self) -> None:
        working = self.working
        nearest = np.argsort(np.where(working.basic, np.inf, working.rates))
        worth_keeping = working.basic.copy()
        worth_keeping[nearest[: 20 + working.basic.sum() // 2]] = True
        values, tails = working.values * self.sizes[working.assets.columns], [pool.tail() for pool in self.pools]
        self.workspace["working sets"] = _Memory(self.outcome, worth_keeping, values, tails)

    def _still_stands(self, memory: _Memory) -> bool:
        """If the scenarios in each tail are the same, so is the convex risk near the last decision."""
        if memory.outcome.attempt.form is not self.form or memory.outcome.x is None:
            return False
        self._place(memory.outcome.x / self.sizes)
        tails = zip(memory.tails, self.pools, strict=True)
        return all(old is not None and np.array_equal(old, pool.tail()) for old, pool in tails)  # type: ignore[arg-type]

    def _resume(self, memory: _Memory) -> None:
        working, assets = self.working, self.working.assets
        working.free = assets.always_free | memory.free
        working.hold(np.clip(memory.values / self.sizes[assets.columns], *assets.corners[:2]))
        self._place(assets.point(working.values))
        self._start_bands(working.basic.sum() // 2)  # The start is near, so a narrow band will do.

    def _round(self) -> bool:
        """Solve on the working sets, and widen them. Returns whether that was the last round."""
        settings, outcome, whole = self.settings, self.outcome, self.form.with_pools(self.pools, self.leeway)
        deadline = settings.deadline if outcome.has_decision else settings.late_deadline
        request = Request(self.accuracy, settings.tolerance, deadline, settings.verbose, watch=self._watch)
        found = self.working.solve(whole, request)
        if found.ray is not None:
            # If the ray misplaces no scenario, the other methods judge whether it is real.
            self._place(found.ray)
            return not sum(pool.refine() for pool in self.pools)
        if found.x is None:
            doubted = found.status is Status.INFEASIBLE and self.form.loses_terms(None)
            outcome.status, outcome.reason = Status.FAILED if doubted else found.status, found.reason
            return True
        return self._judge(whole, found)

    def _judge(self, whole: ConeProgram, found: Solution) -> bool:
        """Conclude if a round's solution solves the whole program, and otherwise widen the working sets."""
        assert found.x is not None and found.duals is not None
        x, tolerance = found.x[: len(self.sizes)].copy(), self.settings.tolerance
        for (risk, _), bound in zip(self._evaluate(x), self.form.bounds, strict=True):
            x[bound] = np.maximum(x[bound], risk / self.sizes[bound])
        misplaced = [pool.misplaced().sum(axis=1).max() for pool in self.pools]
        lacks_scenarios = any(misplaced) and (x - found.x[: len(x)]).max() > SLIGHT * tolerance
        cheap_assets = self.working.cheap(tolerance)
        is_final = not (cheap_assets or lacks_scenarios)

        # Leaving out scenarios is a relaxation, so the duals bound the whole as soon as no asset is cheap.
        duals = np.delete(found.duals, slice(self.form.conic.cones.linear, whole.cones.linear))  # Less the pools'.
        lowest = whole.objective(found.x) - found.slack(whole) + float(duals @ self.leeway)
        self._keep(x, -math.inf if cheap_assets else lowest, is_final)
        if is_final:
            self._conclude(duals)
            return True
        self.working.set_free(2 * cheap_assets)
        for pool, count in zip(self.pools, misplaced, strict=True):
            pool.widen(max(_band(self.working.basic.sum()), 4 * count))
        return False

    def _watch(self, step: int, best: float, bound: float) -> None:
        """A solver's own figures are for one round only, so the last round's are shown."""
        self.show(self.outcome.iterations, self.best, -math.inf)

    def _keep(self, x: Array, bound: float, is_final: bool) -> None:
        """Keep the decision if it is the best so far, and show the progress."""
        form, outcome, value = self.form, self.outcome, self.form.scaled.objective(x)
        if is_final or value < self.best:
            self.best, outcome.x, outcome.slack = value, self.sizes * x, form.scaling.unit * max(value - bound, 0.0)
        self.show(outcome.iterations, self.best, bound)

    def _conclude(self, duals: Array) -> None:
        form, outcome, free = self.form, self.outcome, self.working.free
        if form.loses_terms(outcome.x):
            outcome.reason = "gave way, since the variables' sizes are in doubt"
            return
        outcome.status, outcome.duals = Status.OPTIMAL, form.scaling.duals(form.conic, duals)
        outcome.reason = f"optimal with {free.sum()} of {len(free)} assets free" if len(free) else "optimal"
        outcome.solver = self.working.last_solver


def _band(basic: int) -> int:
    """At a vertex, about as many scenarios lie on a quantile as there are basic assets. A band holds several times."""
    return int(3 * basic + 20)
