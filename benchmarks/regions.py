"""Regions and robust constraints against RSOME, with the building of each model and our check included.

RSOME gets the faster of its free solvers on each model: SciPy's HiGHS ("lpg") or ECOS ("eco").
"""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from harness import HERE, peers_python, row, timed

import robustopt as ro

SIZE = 200
# For each kind of region: RSOME's solver, and the conditions that put each row of a matrix in it.
KINDS = {
    "box": ("lpg", lambda Z: [cp.abs(Z) <= 1]),
    "budget": ("eco", lambda Z: [cp.abs(Z) <= 1, cp.norm(Z, 1, axis=1) <= 5]),
    "ball": ("eco", lambda Z: [cp.norm(Z, 2, axis=1) <= 2]),
}


def rsome(job, data, solver, script="regions_peer.py"):
    """The seconds that RSOME took, and its optimal value."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "data.npy", data)
        command = [peers_python(), HERE / script, job, path, solver]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return json.loads(next(line for line in output.splitlines() if line.startswith("[")))


def budget_portfolio():
    stocks = np.arange(1, 151)
    mean, spread = 1.15 + 0.05 * stocks / 150, 0.05 / 450 * np.sqrt(2 * stocks * 150 * 151)

    def solve():
        Z, w, worst = ro.Random(150), cp.Variable(150, nonneg=True), cp.Variable()
        region = ro.Region([cp.norm(Z, "inf") <= 1, cp.norm(Z, 1) <= 5])
        limits = ro.for_all((mean + cp.multiply(spread, Z)) @ w >= worst, region)
        return ro.Problem(cp.Maximize(worst), [cp.sum(w) == 1, *limits]).solve().value

    yield row("Budget portfolio, 150 stocks", "RSOME", rsome("portfolio", [mean, spread], "eco"), timed(solve))


def robust_lp():
    """Each row meets its own worst point, so one Z for all rows and one for each coefficient state the same model.

    RSOME always gets the first, which is its smaller program.
    """
    generator = np.random.default_rng(0)
    nominal = generator.uniform(0, 1, (SIZE, SIZE))
    spread, values = nominal * generator.uniform(0, 0.4, (SIZE, SIZE)), generator.uniform(0.5, 1.5, SIZE)

    def solve(conditions, rows):
        Z, x = cp.reshape(ro.Random(rows * SIZE), (rows, SIZE), order="C"), cp.Variable(SIZE, nonneg=True)
        left = nominal @ x + spread @ cp.multiply(Z[0], x) if rows == 1 else (nominal + cp.multiply(spread, Z)) @ x
        limits = ro.for_all(left <= nominal.sum(axis=1) / 4, ro.Region(conditions(Z)))
        return ro.Problem(cp.Maximize(values @ x), [x <= 1, *limits]).solve().value

    for kind, (solver, conditions) in KINDS.items():
        work = f"Robust LP, {SIZE} × {SIZE}, {kind}"
        theirs = rsome(kind, [nominal, spread, np.tile(values, (SIZE, 1))], solver)
        for rows in (1, SIZE):
            ours = timed(partial(solve, conditions, rows))
            yield row(f"{work}, Z of {rows * SIZE:,}", "RSOME", theirs, ours)


GROUPS = (budget_portfolio, robust_lp)
