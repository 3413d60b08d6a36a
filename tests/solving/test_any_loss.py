"""Cutting planes for losses that are convex in the decisions, but not piecewise affine in X."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro

RETURNS = ro.datasets.simulated_returns(3000).to_numpy()[:, :5]
X = ro.Random(5)
LOSSES = {
    "log": lambda w: -cp.log(1 + w @ X),
    "exp": lambda w: cp.exp(-10 * (w @ X)) / 10,
    "huber": lambda w: cp.huber(100 * (w @ X - X[0]), 0.5) + w[0],
    "square": lambda w: cp.square(100 * (w @ X)),
    "norm": lambda w: cp.norm(cp.multiply(w, X)),
}


def least(loss, ambiguity, measure=None, **options):
    w = cp.Variable(5, nonneg=True)
    return ro.Problem(cp.Minimize(ro.worst_case(measure or ro.ES(0.9), loss(w), ambiguity)), [cp.sum(w) == 1]).solve(
        **options
    )


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(
    "make", [ro.Empirical, lambda rows: ro.Box(rows, 0.005, 0.02), lambda rows: ro.Polytope([rows[:50], rows[50:]])]
)
def test_equal_to_the_direct_program(name, make):
    direct, found = (least(LOSSES[name], make(RETURNS[:100]), method=method) for method in ("direct", "iterative"))
    assert (found.method, found.exact) == ("iterative", True)
    assert found.value == pytest.approx(direct.value, rel=1e-6) and found.bound <= direct.value * (1 + 1e-8)


def test_it_is_chosen_for_many_scenarios_and_matches_a_search_on_a_line():
    w = cp.Variable(2, nonneg=True)
    risk = ro.worst_case(ro.ES(0.95), -cp.log(1 + w @ ro.Random(2)), RETURNS[:, :2])
    result = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve()
    shares = np.linspace(0, 1, 2001)
    brute = np.sort(-np.log1p(RETURNS[:, :2] @ np.array([shares, 1 - shares])), axis=0)[-150:].mean(axis=0).min()
    assert "bundle" in result.attempts[0] and brute * (1 - 1e-4) < result.value <= brute * (1 + 1e-6)


def test_a_matrix_of_decisions():
    plan = cp.Variable((2, 5), nonneg=True)
    loss = cp.sum(cp.exp(-cp.multiply(np.array([5.0, 20.0]), plan @ X)))
    problem = ro.Problem(cp.Minimize(ro.worst_case(ro.ES(0.8), loss, RETURNS[:60])), [cp.sum(plan, axis=1) == [1, 2]])
    assert problem.solve(method="iterative").value == pytest.approx(problem.solve(method="direct").value, rel=1e-6)


def test_a_domain_that_binds_is_left_to_the_direct_program():
    """1/x is finite below 0, and the best scenarios have no weight in ES, so only the domain keeps w out of there."""
    rows, w = np.linspace(-1, 1, 2500), cp.Variable()
    risk = ro.worst_case(ro.ES(0.9), cp.inv_pos(1 + w * ro.Random()) / 1e4 - w, rows)
    result = ro.Problem(cp.Minimize(risk), [w <= 3]).solve()
    assert w.value < 1 and result.method == "direct" and "bundle: found no slope" in result.attempts[0]


def test_a_wrong_slope_proves_nothing(monkeypatch):
    expected, slope = least(LOSSES["log"], RETURNS).value, cp.log._grad
    monkeypatch.setattr(cp.log, "_grad", lambda *given: [0.9 * one for one in slope(*given)])
    result = least(LOSSES["log"], RETURNS)
    assert result.method == "direct" and result.value == pytest.approx(expected, rel=1e-6)


def test_a_function_that_cvxpy_cannot_differentiate_is_named_as_the_reason():
    with pytest.raises(ro.SolverError, match="found no slope of the loss"):
        least(lambda w: cp.norm_inf(cp.multiply(w, X)) - cp.log(1 + w @ X), RETURNS[:30], method="iterative")


def test_a_loss_that_is_written_row_by_row_is_solved_directly():
    result = least(lambda w: cp.sum(cp.cummax(cp.exp(-3 * cp.multiply(w, X)))), RETURNS[:25], ro.PowerDistortion(2))
    assert (result.method, result.exact) == ("direct", True)
    with pytest.raises(ro.UnsupportedError, match="method='auto'"):
        least(lambda w: cp.sum_largest(cp.exp(cp.multiply(w, X)), 2), RETURNS[:100], method="iterative")
