"""Lot sizing on a network (Bertsimas and de Ruiter), solved exactly. Our times include the model and the check."""

import itertools
from functools import partial

import cvxpy as cp
import numpy as np
from harness import row, timed

import robustopt as ro

MOST, PRICE = 20, 20


def distances_of(count):
    places = np.random.default_rng(0).uniform(0, 10, (count, 2))
    return np.linalg.norm(places[:, None] - places, axis=2)


def with_recourse(distances, rule=None):
    count = len(distances)
    D, stock, moved = ro.Random(count), cp.Variable(count, bounds=[0, MOST]), cp.Variable((count, count), nonneg=True)
    demand = ro.Region([D >= 0, D <= MOST, cp.sum(D) <= MOST * np.sqrt(count)])
    served = stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1) >= D
    shipping = ro.recourse(cp.sum(cp.multiply(distances, moved)), [served], [moved], rule)
    return ro.Problem(cp.Minimize(PRICE * cp.sum(stock) + ro.worst_case(ro.Mean(), shipping, demand))).solve().value


def on_every_vertex(solver, distances):
    """One program in plain cvxpy. More demand never costs less, so it leaves out the vertices below the budget."""
    count, (source, target) = len(distances), np.nonzero(distances)
    (whole, fraction), unit = divmod(np.sqrt(count), 1), np.eye(count)
    fulls = (unit[list(chosen)].sum(axis=0) for chosen in itertools.combinations(range(count), int(whole)))
    demands = MOST * np.array([full + fraction * one for full in fulls for one in unit[full == 0]])
    stock, worst = cp.Variable(count, bounds=[0, MOST]), cp.Variable()
    moved = cp.Variable((len(demands), len(source)), nonneg=True)
    served = np.ones((len(demands), 1)) @ stock[None] + moved @ (unit[target] - unit[source]) >= demands
    limits = [served, moved @ distances[source, target] <= worst]
    return cp.Problem(cp.Minimize(PRICE * cp.sum(stock) + worst), limits).solve(solver=solver)


def exact_lot_sizing():
    distances = distances_of(10)
    baselines = {solver: timed(partial(on_every_vertex, solver, distances)) for solver in ("HIGHS", "CLARABEL")}
    solver = min(baselines, key=baselines.get)
    ours = timed(partial(with_recourse, distances))
    yield row("Lot sizing, 10 stores, exact", f"A copy for each vertex, {solver}", baselines[solver], ours)


def lot_sizing_growth():
    for count in (10, 15, 20):
        seconds, exact = timed(partial(with_recourse, distances_of(count)))
        loss = with_recourse(distances_of(count), "affine") / exact - 1
        yield f"Lot sizing, {count} stores, exact", f"{seconds:.3g} s; the affine rule costs {loss:.2%} more"


RATIOS = (exact_lot_sizing,)
SIZES = (lot_sizing_growth,)
