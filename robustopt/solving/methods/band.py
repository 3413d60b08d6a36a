"""The band method, for a few ES levels of an affine loss on many scenarios.

Near the optimum, only the scenarios close to each quantile can change sides. The master keeps that band as rows of
its own and averages the rest, which is exact once no scenario is on the wrong side. Bundle steps lead there.
"""

from __future__ import annotations

from robustopt.compiler import Case, Program
from robustopt.evaluation.oracles import can_pool
from robustopt.evaluation.scenarios import samples_of
from robustopt.solving.methods.bundle import Bundle, Search
from robustopt.solving.methods.pools import has_pools
from robustopt.solving.solvers import Status

_MOST_STEPS, _MOST_ROUNDS = 15, 30


class Band(Bundle):
    name = "band"

    def pays_for(self, case: Case, inputs: int) -> bool:
        if not can_pool(case.loss.structure, case.ambiguity, case.branch, case.approach):
            return False
        return sum(len(sample.rows) for sample in samples_of(case.ambiguity)) > max(700, 5 * inputs)

    def applies(self, program: Program) -> bool:
        return any(has_pools(part.oracle) for part in program.deferred)

    def close_in(self, search: Search) -> None:
        while search.is_open and search.iterations < _MOST_STEPS and not _is_near(search):
            search.step()
        if search.is_open:
            _solve_on_bands(search)


def _is_near(search: Search) -> bool:
    """Whether few scenarios will change sides. The more there are, the nearer the optimum the start must be."""
    count = max(pool.count for pool in search.master.pools if pool is not None)
    return search.promised < 3e3 * min(1.0, 1e5 / count) ** 2 * search.target


def _solve_on_bands(search: Search) -> None:
    """Solve with the bands written out, and add to them the scenarios that the answer shows to be misplaced."""
    pooled = [(pool, inputs) for pool, inputs in zip(search.master.pools, search.master.inputs, strict=True) if pool]
    width, crowded = 1.0, True
    for _ in range(_MOST_ROUNDS):
        if crowded:
            for pool, inputs in pooled:
                scenarios = min(8 * len(inputs), 400 + 2 * len(inputs)) + 20 + 0.5 * pool.count**0.5
                pool.place(search.centre.x[inputs])
                pool.start(int(width * scenarios))
            width *= 1.5
        if (answer := search.raise_bound(pooled=True)).status is not Status.OPTIMAL:
            return
        search.move_if_better(answer)
        for pool, inputs in pooled:
            pool.place(answer.x[inputs])
        if not search.is_open or not any(misplaced := [pool.refine() for pool, _ in pooled]):
            return
        # If far more scenarios were misplaced than a band holds, a wider band at the centre is the smaller program.
        crowded = any(count > 2 * pool.width for count, (pool, _) in zip(misplaced, pooled, strict=True))
