"""Models on real data that solvers find hard, against values from plain programs."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustopt as ro


@pytest.fixture(scope="module")
def industries(data_folder):
    return pd.read_csv(data_folder / "FF49Industries.csv").to_numpy()


def test_whole_orders_on_a_chi_square_ball(data_folder):
    pytest.importorskip("pyscipopt")
    demand = pd.read_csv(data_folder / "yaz_demand.csv").select_dtypes("number").to_numpy()[:100]
    X, order, overage = ro.Random(7), cp.Variable(7, integer=True), np.arange(1.0, 8)
    cost = overage @ cp.pos(order - X) + overage[::-1] @ cp.pos(X - order)
    risk = ro.worst_case(ro.Mean(), cost, ro.ChiSquare(demand, 0.05))
    result = ro.Problem(cp.Minimize(risk), [order >= 0]).solve(time_limit=120)
    assert result.exact and result.value == pytest.approx(175.45668, rel=2e-6)


def test_squared_tracking_on_a_relative_entropy_ball(industries):
    X, w = ro.Random(50), cp.Variable(49, nonneg=True)
    risk = ro.worst_case(ro.Mean(), cp.square(X[:-1] @ w - X[-1]), ro.KullbackLeibler(industries[-800:], 0.1))
    result = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve()
    assert result.exact and result.value == pytest.approx(8.149113e-08, rel=2e-6)


def most_return_at_the_least_risk(returns, ambiguity, **options):
    w = cp.Variable(returns.shape[1], nonneg=True)
    risk = ro.worst_case(ro.ES(0.95), -w @ ro.Random(w.size), ambiguity)
    least = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve().value
    reached = returns.mean(axis=0) @ w.value
    result = ro.Problem(cp.Maximize(returns.mean(axis=0) @ w), [cp.sum(w) == 1, risk <= least]).solve(**options)
    assert result.exact and risk.value <= least * (1 + 1e-6)
    # The risk is flat at its minimum, so the return moves with the square root of the tolerance.
    assert result.value == pytest.approx(reached, abs=1e-3 * np.abs(returns.mean(axis=0)).max())
    return result.value


@pytest.mark.parametrize(
    ("ball", "radius", "expected"), [(ro.Gelbrich.from_samples, 0.002, 0.004741), (ro.KullbackLeibler, 0.02, 0.005221)]
)
def test_a_risk_capped_at_its_minimum(industries, ball, radius, expected):
    returns = industries[-300:, :25]
    assert most_return_at_the_least_risk(returns, ball(returns, radius)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("ball", [ro.Wasserstein, ro.Gelbrich.from_samples])
@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("seed", range(3))
def test_a_risk_capped_at_its_minimum_on_other_samples(ball, method, seed):
    returns = ro.datasets.simulated_returns(150, seed=seed).to_numpy()[:, :8]
    most_return_at_the_least_risk(returns, ball(returns, 0.005), method=method)
