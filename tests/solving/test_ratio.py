"""The best ratio, against rescaled programs, closed forms and enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustopt as ro

RETURNS = ro.datasets.simulated_returns(120).iloc[:, :6]
ROWS, MEAN = RETURNS.to_numpy(), RETURNS.mean()


def model(measure=None, ambiguity=None, **attributes):
    w = ro.Variable(RETURNS.columns, name="w", **attributes)
    loss = -w @ ro.Random(RETURNS.columns)
    return w, ro.worst_case(measure or ro.ES(0.9), loss, ambiguity or ro.Wasserstein(RETURNS, 0.002))


def rescaled(cap=1.0, held=range(6)):
    """Charnes and Cooper's program, for weights times any positive number."""
    y, t = cp.Variable(6, nonneg=True), cp.Variable()
    risk = t + cp.mean(cp.pos(-ROWS @ y - t)) / 0.1 + 0.002 / np.sqrt(0.1) * cp.norm(y)
    limits = [risk <= 1, y <= cap * cp.sum(y), *(y[i] == 0 for i in range(6) if i not in held)]
    return cp.Problem(cp.Maximize(1000 * MEAN.to_numpy() @ y), limits).solve("CLARABEL") / 1000


@pytest.mark.parametrize("inverted", [False, True])
def test_the_value_and_the_price_of_a_limit(inverted):
    w, risk = model(nonneg=True)
    cap, power = w <= 0.3, -1 if inverted else 1
    objective = cp.Minimize(risk / (MEAN @ w)) if inverted else cp.Maximize((MEAN @ w) / risk)
    problem = ro.Problem(objective, [cp.sum(w) == 1, cap])
    result = problem.solve()
    assert result.exact and result.value == pytest.approx(rescaled(0.3) ** power, rel=2e-6)
    assert result.value == pytest.approx((MEAN @ w.value / risk.value) ** power, rel=1e-9)
    assert result.bound == pytest.approx(result.value, rel=1e-6)
    slope = (rescaled(0.301) ** power - rescaled(0.299) ** power) / 0.002
    assert cap.dual_value.sum() == pytest.approx(abs(slope), rel=0.02)
    assert "Dinkelbach" in problem.explain()


def test_free_short_sales_give_the_tangency_portfolio():
    w, deviation = model(ro.MeanStd(1), ro.MeanCovariance.from_samples(RETURNS - MEAN))
    direction = np.linalg.solve(RETURNS.cov(), MEAN)
    result = ro.Problem(cp.Maximize((MEAN @ w) / deviation), [cp.sum(w) == 1]).solve()
    assert result.exact and result.value == pytest.approx(np.sqrt(MEAN @ direction), rel=2e-6)
    assert w.value == pytest.approx(direction / direction.sum(), abs=5e-3)
    # Above the return of the least risky portfolio, the tangent is not attained.
    with pytest.raises(ro.UnboundedError, match="keeps rising"):
        ro.Problem(cp.Maximize((MEAN @ w - 0.05) / deviation), [cp.sum(w) == 1]).solve()


def test_integers():
    (w, risk), held = model(nonneg=True), cp.Variable(6, boolean=True)
    result = ro.Problem(cp.Maximize((MEAN @ w) / risk), [cp.sum(w) == 1, w <= held, cp.sum(held) <= 2]).solve()
    best = max(rescaled(held=pair) for pair in itertools.combinations(range(6), 2))
    assert result.exact and result.value == pytest.approx(best, rel=2e-6)


def test_a_robust_reward():
    w, risk = model(nonneg=True)
    reward = -ro.worst_case(ro.Mean(), risk.loss, ro.Wasserstein(RETURNS, 1e-4))
    written_out = MEAN @ w - 1e-4 * cp.norm(w)
    values = [ro.Problem(cp.Maximize(top / risk), [cp.sum(w) == 1]).solve().value for top in (reward, written_out)]
    assert values[0] == pytest.approx(values[1], rel=2e-6)


def test_a_ratio_that_has_no_best_value_is_explained():
    w, risk = model(nonneg=True)
    with pytest.raises(ro.InfeasibleError, match="positive reward") as caught:
        ro.Problem(cp.Maximize((MEAN @ w - 1) / risk), [cp.sum(w) == 1]).solve()
    assert caught.value.attainable == pytest.approx(MEAN.max() - 1) and w.value is None
    for denominator, budget in ((risk, cp.sum(w) <= 1), (risk - 0.05, cp.sum(w) == 1)):
        with pytest.raises(ro.UnboundedError, match="can reach 0"):
            ro.Problem(cp.Maximize((MEAN @ w) / denominator), [budget]).solve()
    with pytest.raises(ro.InfeasibleError, match="together"):
        ro.Problem(cp.Maximize((MEAN @ w) / risk), [cp.sum(w) == 1, w <= 0.1]).solve()
    with pytest.raises(ro.ModelError, match="concave reward"):
        ro.Problem(cp.Maximize(risk / (MEAN @ w)))


def test_the_reference_value(data_folder):
    returns = pd.read_csv(data_folder / "DowJones.csv").drop(columns="INDEX").select_dtypes("number")[:250]
    w = ro.Variable(returns.columns, nonneg=True)
    risk = ro.worst_case(ro.ES(0.95), -w @ ro.Random(returns.columns), ro.Wasserstein(returns, 0.002))
    result = ro.Problem(cp.Maximize((returns.mean() @ w) / risk), [cp.sum(w) == 1]).solve()
    assert result.exact and result.value == pytest.approx(0.1523473, rel=2e-6)


def test_multiples_of_a_ratio():
    w, risk = model(nonneg=True)
    ratio, best = (MEAN @ w) / risk, rescaled()
    for objective, factor in ((cp.Maximize(7 * ratio), 7), (cp.Minimize(-ratio / 2), -0.5)):
        result = ro.Problem(objective, [cp.sum(w) == 1]).solve()
        assert (result.value, result.bound) == pytest.approx([factor * best] * 2, rel=2e-6)


def test_wealth_that_may_grow():
    w, risk = model(nonneg=True)
    assert ro.Problem(cp.Maximize((MEAN @ w) / risk), [cp.sum(w) >= 1]).solve().value == pytest.approx(
        rescaled(), rel=2e-6
    )
    with pytest.raises(ro.UnboundedError, match="keeps rising"):
        ro.Problem(cp.Maximize((MEAN @ w - 0.001) / risk), [cp.sum(w) >= 1]).solve()
