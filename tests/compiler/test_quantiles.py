"""Worst-case VaR on scenarios, against enumeration of the scenarios that may exceed it."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import robustopt as ro
from tests.helpers import close, least, quantile, returns

ROWS = returns(4, 8)
P0 = np.array([0.05, 0.1, 0.2, 0.15, 0.05, 0.25, 0.1, 0.1])
HALVES = [ROWS[:4], ROWS[4:]]
# Each set, with the largest probability that it gives to an event.
SETS = {
    "sample": (ROWS, lambda event: event.mean()),
    "weighted": (ro.Empirical(ROWS, P0), lambda event: P0 @ event),
    "finite": (ro.FiniteSet(HALVES), lambda event: max(event[:4].mean(), event[4:].mean())),
    "polytope": (ro.Polytope(HALVES), lambda event: max(event[:4].mean(), event[4:].mean())),
    "box": (ro.Box(ROWS, 0.9 * P0, 1.5 * P0), lambda event: min(1.5 * P0 @ event, 1 - 0.9 * P0 @ ~event)),
    "variation": (ro.TotalVariation(ROWS, 0.1), lambda event: event.any() * (event.mean() + 0.1)),
}


def allowed(probability, level):
    """The largest sets of scenarios that may exceed the VaR."""
    events = [np.array(event) for event in itertools.product([False, True], repeat=8)]
    events = [event for event in events if probability(event) <= 1 - level + 1e-12]
    return [event for event in events if not any((other >= event).all() and (other > event).any() for other in events)]


@pytest.mark.parametrize("level", [0.65, 0.75])
@pytest.mark.parametrize("name", SETS)
def test_least_quantile(name, level):
    ambiguity, probability = SETS[name]
    values = [
        linprog(
            [0, 0, 0, 1],
            np.c_[-ROWS, -np.ones(8)][~event],
            np.zeros((~event).sum()),
            [[1, 1, 1, 0]],
            [1],
            [(0, None)] * 3 + [(None, None)],
        ).fun
        for event in allowed(probability, level)
    ]
    w = cp.Variable(3, nonneg=True)
    result = ro.Problem(
        cp.Minimize(ro.worst_case(ro.VaR(level), -w @ ro.Random(3), ambiguity)), [cp.sum(w) == 1]
    ).solve()
    assert result.exact
    assert result.value == close(min(values))


@pytest.mark.parametrize("name", SETS)
def test_joint_chance_constraint(name):
    ambiguity, probability = SETS[name]
    costs, stock = np.array([1.0, 2, 3]), cp.Variable(3, bounds=[-10, 10])
    expected = min(costs @ ROWS[~event].max(axis=0) for event in allowed(probability, 0.7))
    served = ro.worst_case(ro.VaR(0.7), cp.max(ro.Random(3) - stock), ambiguity) <= 0
    result = ro.Problem(cp.Minimize(costs @ stock), [served]).solve()
    assert (result.kind, result.value) == ("MILP", close(expected))


@pytest.mark.parametrize(("side", "inside"), [("left", 6), ("right", 7)])
def test_the_shortest_interval(side, inside):
    centre, points = cp.Variable(), np.sort(ROWS[:, 0])
    risk = ro.worst_case(ro.VaR(0.75, side), cp.abs(ro.Random() - centre), points)
    assert least(risk, [centre >= -9, centre <= 9]) == close((points[inside - 1 :] - points[: 9 - inside]).min() / 2)


def test_the_big_constant_follows_a_parameter():
    stock, cap = cp.Variable(nonneg=True), cp.Parameter(value=0.1)
    risk = ro.worst_case(ro.VaR(0.75), -stock * ro.Random(), [-50.0, 1, 2, 3])
    problem = ro.Problem(cp.Minimize(risk), [stock <= cap])
    assert problem.solve().value == close(-0.1)
    cap.value = 100
    assert problem.solve().value == close(-100)


def test_a_missing_bound_is_named():
    w = cp.Variable(3, name="holding")
    risk = ro.worst_case(ro.VaR(0.75), -w @ ro.Random(3), ROWS)
    with pytest.raises(ro.UnsupportedError, match=r"upper bound.*holding"):
        least(risk, [w >= 0])
    with pytest.raises(ro.UnsupportedError, match=r"lower bound.*holding"):
        least(risk, [w <= 1])


def test_a_time_limit_reports_the_gap():
    """The instance is far beyond what branching can close in the time given."""
    rows, w = np.random.default_rng(0).normal(size=(120, 15)), cp.Variable(15, nonneg=True)
    problem = ro.Problem(cp.Minimize(ro.worst_case(ro.VaR(0.7), -w @ ro.Random(15), rows)), [cp.sum(w) == 1])
    result = problem.solve(time_limit=2)
    assert (result.status, result.exact) == ("time_limit", False)
    assert w.value.sum() == close(1)
    assert result.value == close(quantile(0.7, -rows @ w.value))
    assert result.bound < result.value
    assert result.gap > 1e-3
