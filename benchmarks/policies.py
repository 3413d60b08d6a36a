"""Affine rules against RSOME, with the building of each model and our check included.

RSOME gets ECOS, which is the faster of its free solvers on these models.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from harness import row, timed
from regions import rsome

import robustopt as ro

theirs = partial(rsome, solver="eco", script="policies_peer.py")


def _lot_sizing(fares, with_bound):
    """The model of Bertsimas and de Ruiter. RSOME gives no lower bound, and neither does a `Policy`."""
    count = len(fares)
    D, stock = ro.Random(count), cp.Variable(count, bounds=[0, 20])
    region = ro.Region([D >= 0, D <= 20, cp.sum(D) <= 20 * count**0.5])
    moved = cp.Variable(fares.shape) if with_bound else ro.Policy(fares.shape, D)
    cost = cp.sum(cp.multiply(fares, moved))
    served = [stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1) >= D, moved >= 0]
    later = ro.recourse(cost, served, [moved], rule="affine") if with_bound else cost
    objective = cp.Minimize(20 * cp.sum(stock) + ro.worst_case(ro.Mean(), later, region))
    return ro.Problem(objective, [] if with_bound else ro.for_all(served, region)).solve().value


def affine_lot_sizing():
    for count in (20, 30):
        places = np.random.default_rng(0).uniform(0, 10, (count, 2))
        fares = np.linalg.norm(places[:, None] - places, axis=2)
        baseline = theirs("lot_sizing", fares)
        for with_bound, how in ((False, "as a policy"), (True, "as a recourse, with its lower bound")):
            ours = timed(partial(_lot_sizing, fares, with_bound))
            yield row(f"Lot sizing, {count} stores, affine rule {how}", "RSOME", baseline, ours)


def production_plan():
    season = 1 + np.sin(np.pi * np.arange(24) / 12) / 2

    def solve():
        D = ro.Random(24)
        region, made = ro.Region([800 * season <= D, 1200 * season >= D]), ro.Policy((3, 24), D, np.tri(24, k=-1))
        stock = 500 + cp.cumsum(cp.sum(made, axis=0) - D)
        limits = [made >= 0, made <= 567, cp.sum(made, axis=1) <= 13_600, stock >= 500, stock <= 2000]
        cost = ro.worst_case(ro.Mean(), np.array([1, 1.5, 2]) @ made @ season, region)
        return ro.Problem(cp.Minimize(cost), ro.for_all(limits, region)).solve().value

    yield row("Production plan, 24 periods", "RSOME", theirs("production_plan", season), timed(solve))


GROUPS = (affine_lot_sizing, production_plan)
