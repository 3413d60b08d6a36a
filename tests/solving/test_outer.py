"""Whole numbers in a cone program, against enumeration with the evaluator."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro

DEMAND = np.random.default_rng(1).gamma(4, 1.3, (60, 2))


@pytest.mark.parametrize(
    "ambiguity", [ro.Wasserstein(DEMAND, 0.5), ro.ChiSquare(DEMAND, 0.1), ro.KullbackLeibler(DEMAND, 0.05)], ids=str
)
@pytest.mark.parametrize("radius", [6.5, 20])
def test_the_best_whole_orders(ambiguity, radius):
    X, order = ro.Random(2), cp.Variable(2, integer=True, nonneg=True)
    risk = ro.worst_case(ro.Mean(), [3, 5] @ cp.pos(X - order) + cp.sum(cp.pos(order - X)), ambiguity)
    result = ro.Problem(cp.Minimize(risk), [cp.norm(order) <= radius]).solve()
    values = []
    for order.value in map(np.array, itertools.product(range(2, 10), repeat=2)):
        values += [risk.value] if np.linalg.norm(order.value) <= radius else []
    assert result.exact and result.value == pytest.approx(min(values), rel=1e-9)
    assert len(result.attempts) == 1 and "outer approximation" in result.attempts[0]
