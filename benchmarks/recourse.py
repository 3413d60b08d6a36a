"""Transshipment between stores. Our times include building the model and the check."""

from functools import partial

import cvxpy as cp
import numpy as np
from harness import row, timed

import robustopt as ro

STORES, PENALTY, LEVEL = 15, 20, 0.9
MEASURES = {"mean": ro.Mean(), f"ES({LEVEL})": ro.ES(LEVEL)}


def network(count, seed=0):
    """The prices of stock, the costs of moving a unit, and correlated lognormal demands."""
    generator = np.random.default_rng(seed)
    places, prices = generator.uniform(0, 10, (STORES, 2)), generator.uniform(4, 6, STORES)
    levels = generator.uniform(10, 40, STORES)
    demands = levels * generator.lognormal(0, 0.4, (count, STORES)) * generator.lognormal(0, 0.2, (count, 1))
    return prices, np.linalg.norm(places[:, None] - places, axis=2), demands


def with_recourse(measure, prices, costs, demands):
    D, stock = ro.Random(STORES), cp.Variable(STORES, nonneg=True)
    moved, bought = cp.Variable((STORES, STORES), nonneg=True), cp.Variable(STORES, nonneg=True)
    enough = stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1) + bought >= D
    later = ro.recourse(cp.sum(cp.multiply(costs, moved)) + PENALTY * cp.sum(bought), [enough], [moved, bought])
    return ro.Problem(cp.Minimize(prices @ stock + ro.worst_case(measure, later, demands))).solve().value


def extensive_form(name, solver, prices, costs, demands, **options):
    """One program in plain cvxpy, with a row of variables for each scenario."""
    count, (source, target) = len(demands), np.nonzero(costs)
    inflow = np.eye(STORES)[target] - np.eye(STORES)[source]
    stock, threshold = cp.Variable(STORES, nonneg=True), cp.Variable()
    moved, bought = cp.Variable((count, len(source)), nonneg=True), cp.Variable((count, STORES), nonneg=True)
    later = moved @ costs[source, target] + PENALTY * cp.sum(bought, axis=1)
    risk = cp.mean(later) if name == "mean" else threshold + cp.mean(cp.pos(later - threshold)) / (1 - LEVEL)
    enough = np.ones((count, 1)) @ stock[None] + moved @ inflow + bought >= demands
    return cp.Problem(cp.Minimize(prices @ stock + risk), [enough]).solve(solver=solver, **options)


def transshipment():
    data = network(3000)
    for name, measure in MEASURES.items():
        highs = timed(partial(extensive_form, name, "HIGHS", *data))
        clarabel = timed(partial(extensive_form, name, "CLARABEL", *data, time_limit=highs[0]))
        solver, theirs = ("HiGHS", highs) if highs[0] < clarabel[0] else ("Clarabel", clarabel)
        work = f"Transshipment, {name}, {STORES} stores × 3,000 scenarios"
        ours = timed(partial(with_recourse, measure, *data))
        yield row(work, f"Extensive form, {solver}", theirs, ours)


def transshipment_growth():
    for name, measure in MEASURES.items():
        few, many = (timed(partial(with_recourse, measure, *network(count)))[0] for count in (3000, 30_000))
        work = f"Transshipment, {name}, from 3,000 to 30,000 scenarios"
        yield work, f"{few:.3g} s to {many:.3g} s, {many / few:.1f}-fold"


RATIOS = (transshipment,)
SIZES = (transshipment_growth,)
