"""The iterative method gives the direct program's value, with a proven gap."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro

MIX = 0.4 * ro.Mean() + 0.3 * ro.ES(0.5) + 0.3 * ro.ES(0.93)
MEASURES = {
    "ES": ro.ES(0.9),
    "mixture": MIX,
    "Kusuoka": ro.Kusuoka([MIX, ro.ES(0.7)], [0.0, 0.05]),
    "power": ro.PowerDistortion(4),
    "expectile": ro.Expectile(0.9),
}
SETS = {
    "sample": lambda rows, weights: rows,
    "weighted": ro.Empirical,
    "finite": lambda rows, weights: ro.FiniteSet([rows[:14], rows[14:]]),
    "polytope": lambda rows, weights: ro.Polytope([rows[:14], ro.Empirical(rows, weights)]),
    "box": lambda rows, weights: ro.Box(ro.Empirical(rows, weights), weights / 2, 2 * weights),
    "ball": lambda rows, weights: ro.Wasserstein(rows, 0.3),
    "ball at p=1": lambda rows, weights: ro.Wasserstein(rows, 0.3, p=1),
}


def both(problem):
    direct = problem.solve(method="direct")
    result = problem.solve(method="iterative")
    assert (direct.method, result.method, result.exact) == ("direct", "iterative", True)
    assert result.value == pytest.approx(direct.value, rel=1e-6)
    assert result.bound <= direct.value + 1e-8 * abs(direct.value)
    return result


@pytest.mark.parametrize("set_name", SETS)
@pytest.mark.parametrize("measure_name", MEASURES)
def test_equal_to_the_direct_program(measure_name, set_name):
    """Lattice-valued data with ties and duplicate scenarios, for an affine and a piecewise affine loss."""
    rng = np.random.default_rng(len(measure_name) + 10 * len(set_name))
    rows = np.tile(rng.poisson(3, (13, 3)) - 2.0, (2, 1))
    ambiguity, measure = SETS[set_name](rows, rng.dirichlet(np.ones(26))), MEASURES[measure_name]
    X, w = ro.Random(3), cp.Variable(3)
    models = [(w @ X, [cp.sum(w) == 1, w >= -1])]
    if (measure_name, set_name) != ("power", "ball"):
        models.append((cp.sum(cp.pos(w - X) + 2 * cp.pos(X - w)), []))
    for loss, constraints in models:
        both(ro.Problem(cp.Minimize(ro.worst_case(measure, loss, ambiguity)), constraints))
        if set_name in ("polytope", "ball"):
            both(ro.Problem(cp.Minimize(ro.aggregated(measure, loss, ambiguity)), constraints))


@pytest.fixture(scope="module")
def returns():
    rng = np.random.default_rng(0)
    return 0.01 * (rng.standard_t(4, (2500, 1)) + rng.standard_t(4, (2500, 8))) + np.linspace(0, 0.004, 8)


@pytest.mark.parametrize("measure", [ro.ES(0.95), MIX], ids=str)
def test_pooled_scenarios(returns, measure):
    X, w = ro.Random(8), cp.Variable(8)
    for ambiguity in (returns, ro.Polytope([returns[:900], returns[900:]])):
        problem = ro.Problem(cp.Minimize(ro.worst_case(measure, -w @ X, ambiguity)), [cp.sum(w) == 1])
        both(problem)
        assert problem.solve().method == "iterative"
        assert problem.compile().size[0] > len(returns)


def test_gini_against_all_pairs(returns):
    rows, X, w = returns[:60], ro.Random(8), cp.Variable(8, nonneg=True)
    first, second = np.triu_indices(60, 1)
    pairs = cp.Problem(cp.Minimize(cp.norm1((rows[first] - rows[second]) @ w) / 60**2), [cp.sum(w) == 1])
    result = ro.Problem(cp.Minimize(ro.worst_case(ro.Gini(), -w @ X, rows)), [cp.sum(w) == 1]).solve()
    assert (result.method, result.value) == ("iterative", pytest.approx(pairs.solve(solver="HIGHS"), rel=1e-6))


@pytest.mark.parametrize("measure", [ro.ES(0.95), ro.PowerDistortion(20).discretized(6)], ids=["ES", "six levels"])
def test_limits_costs_and_duals(returns, measure):
    rows, X, w = returns[:1000], ro.Random(8), cp.Variable(8)
    risk, other = ro.worst_case(measure, -w @ X, rows), ro.worst_case(ro.ES(0.8), -w @ X, returns[1000:1500])
    least = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve().value
    constraints = [cp.sum(w) == 1, risk <= 1.2 * least, cp.norm1(w) <= 3]
    problem = ro.Problem(cp.Maximize(rows.mean(axis=0) @ w - 1e-3 * cp.sum_squares(w) - 0.01 * other), constraints)
    problem.solve(method="direct")
    prices = [constraint.dual_value for constraint in constraints]
    result = problem.solve(method="iterative")
    assert risk.value <= 1.2 * least * (1 + 1e-6)
    assert prices[1] > 1e-3
    assert [constraint.dual_value for constraint in constraints] == pytest.approx(prices, rel=0.02, abs=1e-7)
    assert result.value == pytest.approx(problem.solve(method="direct").value, rel=1e-6)


def test_failures_are_diagnosed(returns):
    X, w = ro.Random(8), cp.Variable(8, name="w")
    risk = ro.worst_case(ro.ES(0.95), -w @ X, returns)
    least = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve().value
    with pytest.raises(ro.InfeasibleError) as caught:
        ro.Problem(cp.Minimize(cp.sum_squares(w)), [cp.sum(w) == 1, risk <= 0.99 * least]).solve(method="iterative")
    assert caught.value.attainable == pytest.approx(least, rel=1e-5)
    # The last asset now beats the first in every scenario.
    arbitrage = np.column_stack([returns[:, :7], returns[:, 0] + 1e-3])
    with pytest.raises(ro.UnboundedError, match="w runs away"):
        ro.Problem(cp.Minimize(ro.worst_case(ro.ES(0.95), -w @ X, arbitrage)), [cp.sum(w) == 1]).solve(
            method="iterative"
        )


def test_a_time_limit_returns_the_best_decision_and_its_gap(returns, capsys):
    X, w = ro.Random(8), cp.Variable(8, nonneg=True)
    risk = ro.worst_case(ro.PowerDistortion(10), -w @ X, returns)
    problem = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
    optimum = problem.solve().value
    result = problem.solve(time_limit=1e-9, progress=True)
    assert (result.status, result.exact) == ("time_limit", False)
    assert result.bound < optimum < result.value == risk.value
    assert result.gap == pytest.approx((result.value - result.bound) / result.value)
    assert "iteration" in capsys.readouterr().err


def test_what_it_cannot_take_is_refused(returns):
    X, w = ro.Random(8), cp.Variable(8)
    risk = ro.worst_case(ro.ES(0.9), -w @ X, ro.Wasserstein(returns[:50], 1.0, support=(-0.5, 0.5)))
    with pytest.raises(ro.UnsupportedError, match="whose support does not bind"):
        ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(method="iterative")
