"""A sum of maxima on a Wasserstein ball, where each scenario gets only the pieces that it needs."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from robustopt.evaluation.gains import best_steps, gain_bounds
from robustopt.evaluation.transport import Transport
from robustopt.losses import Loss
from tests.helpers import BLEND, close, least, mixture, optimum, term


def demands(rows, products):
    generator = np.random.default_rng(0)
    return generator.poisson(generator.uniform(1, 8, products), (rows, products)) * 1.0


def newsvendor(order, X=None):
    X, underage = ro.Random(order.size) if X is None else X, np.linspace(7, 1, order.size)
    return underage @ cp.pos(X - order) + underage[::-1] @ cp.pos(order - X)


@pytest.mark.parametrize("p", [1, 1.5, np.inf])
@pytest.mark.parametrize("norm", [1, 2, 3, np.inf])
def test_the_gain_in_a_box_against_a_solver(p, norm):
    slopes, rooms = np.array([[3.0, 2, 1, 0.5, 0]]), np.array([[0.3, 0, 0.6, np.inf, 1]])
    step, price = cp.Variable(5, nonneg=True), 1.3
    limits = [step[[0, 1, 2, 4]] <= rooms[0, [0, 1, 2, 4]], *[cp.norm(step, norm) <= 1] * (p == np.inf)]
    gain = optimum(cp.Maximize(slopes[0] @ step - (0 if p == np.inf else price * cp.norm(step, norm) ** p)), limits)
    (bound,) = gain_bounds(ro.Wasserstein([0, 1], 1, p, norm), slopes, rooms, price, np.array([-np.inf]))
    assert gain - 1e-7 <= bound <= gain * (1.02 if norm == np.inf else 1.0001)
    if p == np.inf:
        assert (slopes * best_steps(slopes, rooms, norm)).sum() == close(gain)


@pytest.mark.parametrize(("p", "norm"), [(1, 2), (2, 1), (2, np.inf), (np.inf, 2)])
def test_the_listed_cells_give_the_optimum_of_the_whole_program(p, norm, monkeypatch):
    monkeypatch.setattr("robustopt.evaluation.shortlists._FEW_CELLS", 0)
    order, weights = cp.Variable(5), np.append(0, np.full(7, 1 / 7))
    ball = ro.Wasserstein(ro.Empirical(demands(8, 5), weights), 2, p, norm, (0, None))
    risk = term("MA2" if (p, norm) == (2, 1) else "WR", mixture(BLEND), newsvendor(order), ball)
    problem = ro.Problem(cp.Minimize(risk))
    value = problem.solve().value
    assert "cells that bind" in str(problem.explain()) and problem.compile().exact
    assert value == close(problem.compile().problem.solve(solver="CLARABEL"))


@pytest.mark.parametrize(("p", "support"), [(1.5, None), (np.inf, (0, 12)), (1, (0, None))])
def test_with_fixed_components_and_a_metric_against_the_plan_on_every_cell(p, support):
    rows, order = demands(34, 6).clip(0, 12), cp.Variable(6, value=np.arange(6.0))
    ball = ro.Wasserstein(rows, 2, p, 2, support, np.diag(np.linspace(0.3, 2, 6)), fixed=[2])
    risk = ro.worst_case(ro.Mean(), newsvendor(order), ball)
    assert risk.value == close(Transport(ball, Loss(newsvendor(order)).fixed().structure).shortfall(1.0))


def test_ten_products_at_infinite_p_with_a_support():
    rows, order = demands(60, 10), cp.Variable(10)
    risk = ro.worst_case(ro.Mean(), newsvendor(order), ro.Wasserstein(rows, 2, np.inf, 2, (0, None)))
    assert ro.Problem(cp.Minimize(risk)).solve().exact
    worst = risk.worst_distribution()
    assert worst.atoms.min() >= 0 and np.linalg.norm(worst.atoms - rows, axis=1).max() <= 2 + 1e-12
    assert ro.worst_case(ro.Mean(), newsvendor(order), worst).value == close(risk.value)


def test_a_first_decision_at_which_most_maxima_have_no_weight(monkeypatch):
    monkeypatch.setattr("robustopt.evaluation.shortlists._FEW_CELLS", 0)
    w, X = cp.Variable(5, nonneg=True), ro.Random(5)
    risk = ro.worst_case(ro.Mean(), w @ cp.abs(X - 4), ro.Wasserstein(demands(6, 5), 5, 3, 1, (0, None)))
    assert least(risk, [cp.sum(w) == 1]) == close(least(risk, [cp.sum(w) == 1], form="textbook"))


def test_whole_orders_are_refined_too(monkeypatch):
    monkeypatch.setattr("robustopt.evaluation.shortlists._FEW_CELLS", 0)
    order = cp.Variable(5, integer=True)
    risk = ro.worst_case(ro.Mean(), newsvendor(order), ro.Wasserstein(demands(6, 5), 2, np.inf))
    assert least(risk) == close(least(risk, form="textbook"))


@pytest.mark.filterwarnings("error::robustopt.ModelWarning")
def test_what_needs_every_cell_is_announced_at_once():
    order, X = cp.Variable(10, value=np.ones(10)), ro.Random(10)
    loss = newsvendor(order, X) - cp.pos(X[0] - X[1])
    risk = ro.worst_case(ro.Mean(), loss, ro.Wasserstein(demands(60, 10), 2, np.inf))
    for attempt in (lambda: risk.value, lambda: least(risk)):
        with pytest.raises(ro.ModelWarning, match=r"1024 pieces.*its own risk term"):
            attempt()
