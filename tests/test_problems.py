"""Whole problems, held against the same problems written by hand in cvxpy."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from tests.helpers import (
    BLEND,
    TAIL,
    alternate,
    close,
    cvx_shortfall,
    least,
    mixture,
    optimum,
    returns,
    shortfall,
    term,
)

ROWS, OTHER = returns(0, 15), returns(1, 11)
MEAN, ROOT = ROWS.mean(axis=0), np.linalg.cholesky(np.cov(ROWS.T))


@pytest.fixture
def w():
    return cp.Variable(3, nonneg=True, name="w")


@pytest.fixture
def X():
    return ro.Random(3)


def test_several_terms_with_their_own_sets(w, X):
    sample = ro.worst_case(ro.ES(0.8), -w @ X, ROWS)
    ball = ro.worst_case(ro.ES(0.75), -w @ X, ro.Wasserstein(OTHER, 0.1))
    moments = ro.worst_case(ro.VaR(0.8), -w @ X, ro.MeanCovariance.from_samples(ROWS))

    def model(sample, ball, moments):
        objective = cp.Minimize(2 * sample + cp.maximum(ball, moments / 2) + cp.sum_squares(w) - w[0])
        return objective, [cp.sum(w) == 1, sample + ball <= 5, moments <= 2.5]

    by_hand = (
        cvx_shortfall(0.8, -ROWS @ w),
        cvx_shortfall(0.75, -OTHER @ w) + 0.2 * cp.norm(w),
        2 * cp.norm(ROOT.T @ w) - MEAN @ w,
    )
    expected, decision = optimum(*model(*by_hand)), w.value
    problem = ro.Problem(*model(sample, ball, moments))
    assert problem.solve().value == close(expected)
    assert problem.objective.value == close(expected)
    assert w.value == pytest.approx(decision, abs=1e-4)


def test_terms_that_differ_only_in_their_data_stay_apart(w, X):
    risks = [ro.worst_case(ro.ES(0.8), -w @ X, rows) for rows in (ROWS[:11], OTHER)]
    expected = optimum(cp.Minimize(sum(cvx_shortfall(0.8, -r @ w) for r in (ROWS[:11], OTHER))), [cp.sum(w) == 1])
    assert least(cp.sum(cp.hstack(risks)), [cp.sum(w) == 1]) == close(expected)


def test_one_adversary_or_two():
    X, models = ro.Random(), ro.FiniteSet([[2, 5, 8, 9], [-5, 9, 9, 9]])
    assert least(ro.worst_case(ro.Mean() + ro.ES(0.5), X, models)) == close(14.5)
    assert least(ro.worst_case(ro.Mean(), X, models) + ro.worst_case(ro.ES(0.5), X, models)) == close(15)


def test_terms_on_different_random_vectors(w, X):
    demand = ro.Random(name="D")
    total = ro.worst_case(ro.ES(0.8), -w @ X, ROWS) + ro.worst_case(ro.Mean(), cp.abs(w[0] - demand), OTHER[:, 0])
    expected = optimum(cp.Minimize(cvx_shortfall(0.8, -ROWS @ w) + cp.mean(cp.abs(w[0] - OTHER[:, 0]))), [w <= 1])
    assert least(total, [w <= 1]) == close(expected)


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_duals(w, X, unit, method):
    def model(risk):
        return cp.Maximize(unit * np.array([3.0, 1, 2]) @ w), [
            cp.sum(w) == 1,
            risk <= 2.1 * unit,
            w <= [0.9, 0.9, 0.35],
        ]

    objective, by_hand = model(unit * (cvx_shortfall(0.8, -ROWS @ w) + 0.5 / 0.2**0.5 * cp.norm(w)))
    expected = optimum(objective, by_hand)
    assert by_hand[1].dual_value > 0.1
    objective, limits = model(ro.worst_case(ro.ES(0.8), -w @ X, ro.Wasserstein(unit * ROWS, unit * 0.5)))
    assert ro.Problem(objective, limits).solve(method=method).value == close(expected)
    for ours, theirs, size in zip(limits, by_hand, (unit, 1, unit), strict=True):
        assert ours.dual_value == close(theirs.dual_value, rel=2e-3, abs=1e-4 * size)


def test_a_vector_of_risk_limits(w, X):
    def model(risks):
        return cp.Maximize(cp.sum(w)), [cp.hstack(risks) <= np.array([1.0, 1.2])]

    objective, by_hand = model([cvx_shortfall(0.8, -rows @ w) for rows in (ROWS, OTHER)])
    expected = optimum(objective, by_hand)
    objective, limits = model([ro.worst_case(ro.ES(0.8), -w @ X, rows) for rows in (ROWS, OTHER)])
    assert ro.Problem(objective, limits).solve().value == close(expected)
    assert limits[0].dual_value == close(by_hand[0].dual_value, rel=1e-4, abs=1e-6)


def test_maximizing_a_worst_gain(w, X):
    expected = optimum(cp.Minimize(cvx_shortfall(0.8, -ROWS @ w)), [cp.sum(w) == 1])
    problem = ro.Problem(cp.Maximize(1 - ro.worst_case(ro.ES(0.8), -w @ X, ROWS)), [cp.sum(w) == 1])
    assert problem.solve().value == close(1 - expected)


BALLS = {
    "Wasserstein 1": lambda radius: ro.Wasserstein(ROWS, radius, p=1, norm=1),
    "Wasserstein 2": lambda radius: ro.Wasserstein(ROWS, radius),
    "Wasserstein with support": lambda radius: ro.Wasserstein(ROWS, radius, support=(ROWS.min() - 0.3, None)),
    "Gelbrich": lambda radius: ro.Gelbrich.from_samples(ROWS, radius),
    "ellipsoid": lambda radius: ro.Ellipsoid(ROWS, radius),
    "chi-square": lambda radius: ro.ChiSquare(ROWS, radius),
    "entropy": lambda radius: ro.KullbackLeibler(ROWS, radius),
    "variation": lambda radius: ro.TotalVariation(ROWS, radius),
}


@pytest.mark.parametrize(("name", "kinked"), alternate(BALLS, [False, True]))
def test_a_radius_parameter_follows_its_value(w, X, name, kinked):
    loss, radius = cp.maximum(-w @ X, w[0] - X[1] / 2) if kinked else -w @ X, cp.Parameter(nonneg=True)
    fresh = {r: least(ro.worst_case(ro.ES(0.6), loss, BALLS[name](r)), [cp.sum(w) == 1]) for r in (0, 0.02, 0.9)}
    problem = ro.Problem(cp.Minimize(ro.worst_case(ro.ES(0.6), loss, BALLS[name](radius))), [cp.sum(w) == 1])
    for radius.value in (0, 0.02, 0.9, 0, 0.02):
        assert problem.solve().value == close(fresh[float(radius.value)])


def test_a_radius_may_be_an_expression_of_an_unsigned_parameter(w, X):
    size = cp.Parameter(value=0.05)
    expected = optimum(cp.Minimize(cvx_shortfall(0.75, -ROWS @ w) + 0.2 * cp.norm(w)), [cp.sum(w) == 1])
    assert least(ro.worst_case(ro.ES(0.75), -w @ X, ro.Wasserstein(ROWS, 2 * size)), [cp.sum(w) == 1]) == close(
        expected
    )


def test_a_radius_that_makes_the_risk_infinite_and_back(w, X):
    radius = cp.Parameter(nonneg=True, value=0)
    risk = ro.aggregated(ro.ES(0.8), -w @ X, ro.Wasserstein(ROWS, radius, p=1))
    problem = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
    nominal = optimum(cp.Minimize(cvx_shortfall(0.8, -ROWS @ w)), [cp.sum(w) == 1])
    assert problem.solve().value == close(nominal)
    radius.value = 0.1
    with pytest.raises(ro.InfiniteRiskError):
        problem.solve()
    radius.value = 0
    assert problem.solve().value == close(nominal)


@pytest.mark.parametrize("name", ["Wasserstein 1", "Wasserstein 2", "Gelbrich", "ellipsoid"])
def test_parameters_in_the_loss_and_the_constraints(w, X, name):
    def model(price, shift, aversion, budget):
        risk = ro.worst_case(ro.ES(0.6), price * cp.pos(X[0] - w[0]) + cp.abs(shift @ X - w[1]), BALLS[name](0.1))
        return ro.Problem(cp.Minimize(aversion * risk + w[2]), [cp.sum(w) == budget])

    parameters = cp.Parameter(nonneg=True), cp.Parameter(3), cp.Parameter(nonneg=True), cp.Parameter()
    problem = model(*parameters)
    for values in [(0, np.zeros(3), 1, 1), (2, np.array([1, -1, 0.5]), 3, 2), (1, np.array([0, 0, 2]), 0.5, 0.1)]:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        assert problem.solve().value == close(model(*values).solve().value)


def test_a_parameter_without_a_value(w, X):
    for risk in (
        ro.worst_case(ro.ES(0.8), -w @ X, ro.Wasserstein(ROWS, cp.Parameter(name="unset"))),
        ro.worst_case(ro.ES(0.8), cp.Parameter(name="unset") - w @ X, ROWS),
    ):
        with pytest.raises(ro.ModelError, match="unset"):
            least(risk, [cp.sum(w) == 1])


@pytest.mark.parametrize(
    "ambiguity",
    [ROWS, ro.FiniteSet([ROWS, OTHER]), ro.Box(ROWS, 0.03, 0.1), ro.Wasserstein(ROWS, 0.2, p=1, norm=1)],
    ids=["sample", "finite", "box", "ball"],
)
def test_integer_orders_against_enumeration(X, ambiguity):
    order = cp.Variable(3, integer=True)
    risk = ro.worst_case(mixture(BLEND), cp.sum(cp.pos(order - 2 * X)) + 3 * cp.sum(cp.pos(2 * X - order)), ambiguity)
    result = ro.Problem(cp.Minimize(risk), [order >= 0, cp.sum(order) <= 3]).solve()
    assert (result.kind, result.solver) == ("MILP", "HIGHS")
    assert (order.value == np.round(order.value)).all()
    values = []
    for order.value in (np.array(point) for point in itertools.product(range(4), repeat=3) if sum(point) <= 3):
        values.append(risk.value)
    assert result.value == close(min(values))


def test_choosing_two_assets_of_three(w, X):
    held = cp.Variable(3, boolean=True)
    pairs = [optimum(cp.Minimize(cvx_shortfall(0.8, -ROWS @ w)), [cp.sum(w) == 1, w[out] == 0]) for out in range(3)]
    limits = [cp.sum(w) == 1, w <= held, cp.sum(held) <= 2]
    assert least(ro.worst_case(ro.ES(0.8), -w @ X, ROWS), limits) == close(min(pairs))


def test_a_term_follows_the_variables_without_a_solve(w, X):
    risk = ro.worst_case(ro.ES(0.8), -w @ X, ROWS)
    for w.value in (np.array([1.0, 0, 0]), np.array([0.2, 0.3, 0.5]), np.zeros(3)):
        assert (2 * risk + 1).value == close(2 * shortfall(TAIL, -ROWS @ w.value) + 1)


def test_the_compiled_program_is_plain_cvxpy(w, X):
    problem = ro.Problem(cp.Minimize(ro.worst_case(ro.ES(0.75), -w @ X, ro.Wasserstein(ROWS, 0.1))), [cp.sum(w) == 1])
    expected = optimum(cp.Minimize(cvx_shortfall(0.75, -ROWS @ w) + 0.2 * cp.norm(w)), [cp.sum(w) == 1])
    assert problem.compile().kind == "SOCP"
    assert problem.compile().problem.solve(solver="CLARABEL") == close(expected)


@pytest.mark.parametrize("place", ["objective", "constraint"])
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_a_term_in_a_plain_problem(w, X, place, solver):
    risk = ro.worst_case(ro.ES(0.8), -w @ X, ROWS)
    objective, limits = (2 * risk + w[0], []) if place == "objective" else (w[0], [risk <= 1])
    with pytest.raises(ro.ModelError, match=r"ro\.Problem"):
        cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1, *limits]).solve(solver=solver)


def test_compare_agrees_with_separate_solves(w, X):
    ball, measure, budget = ro.Gelbrich.from_samples(ROWS, 0.1), ro.PowerDistortion(4), [cp.sum(w) == 1]
    table = ro.compare(measure, -w @ X, ball, budget)
    assert isinstance(table, pd.DataFrame)
    assert list(table.index) == ["nominal", "WR", "MA2", "MA1"]
    assert w.value is None
    risks = [ro.worst_case(measure, -w @ X, ro.Normal(MEAN, np.cov(ROWS.T)))]
    risks += [term(approach, measure, -w @ X, ball) for approach in table.index[1:]]
    for row, risk in zip(table.itertuples(), risks, strict=True):
        assert row.value == close(least(risk, budget))
        assert row.decision == pytest.approx(w.value, abs=1e-4)
        assert (row.kind, row.reason) == ("SOCP", "")
        assert min(row.variables, row.constraints, row.time) > 0


def test_compare_gives_a_reason_for_each_missing_row(w, X):
    table = ro.compare(ro.ES(0.8), -w @ X, ro.Wasserstein(ROWS, 0.1, p=1), [cp.sum(w) == 1])
    assert np.isfinite(table["value"]).tolist() == [True, True, False, False]
    assert table.loc["MA2", "value"] == np.inf
    assert "infinite" in table.loc["MA2", "reason"]
    table = ro.compare(ro.ES(0.8), -w @ X, ro.FiniteSet([ROWS, OTHER]), [cp.sum(w) == 1])
    assert np.isnan(table.loc["MA1", "value"])
    assert "MA1" in table.loc["MA1", "reason"]


def test_compare_evaluates_a_fixed_loss():
    table = ro.compare(0.5 * ro.Mean() + 0.5 * ro.ES(0.5), ro.Random(), ro.Polytope([[2, 5, 8, 9], [-5, 9, 9, 9]]))
    assert table["value"].tolist() == close([(5.75 + 9) / 2, 7.375, 7.5, (29 / 4 + 9) / 2])


def test_compare_adds_a_cost_and_names_several_decisions(w, X):
    cash = cp.Variable(name="cash")
    limits = [cp.sum(w) + cash == 1, cash <= 0.3]
    expected = optimum(cp.Minimize(cvx_shortfall(0.8, -ROWS @ w) + cp.sum_squares(w)), limits)
    table = ro.compare(ro.ES(0.8), -w @ X, ROWS, limits, cost=cp.sum_squares(w))
    assert table["value"].tolist() == close([expected] * 4)
    assert table.loc["WR", "decision"]["cash"] == close(0.3)


def test_compare_keeps_the_other_rows_when_one_is_unbounded(X):
    w = cp.Variable(3)
    table = ro.compare(ro.Mean(), -w @ X, ro.Wasserstein(ROWS, 5), [cp.sum(w) == 1])
    assert "without limit" in table.loc["nominal", "reason"]
    assert table.loc["WR", "value"] == close(optimum(cp.Minimize(5 * cp.norm(w) - MEAN @ w), [cp.sum(w) == 1]))
