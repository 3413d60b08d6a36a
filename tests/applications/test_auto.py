"""`ambiguity="auto"`."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize

import robustopt as ro
from robustopt.cli import main
from robustopt.distributions.shrinkage import shrunk_moments
from robustopt.distributions.smoothing import smoothed
from robustopt.estimators import IndexTracker, Newsvendor, RobustPortfolio

MARKET = ro.datasets.simulated_returns(60, index=True)
RETURNS, INDEX = MARKET.iloc[:, 4:10], MARKET["INDEX"]
DEMAND = ro.datasets.simulated_demand(30)


def portfolio(**settings):
    return RobustPortfolio(ambiguity="auto", **settings)


def command(line, capsys):
    assert main([*line.split(), "--ambiguity", "auto", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("half_life", [None, 20])
def test_the_portfolio_has_the_least_two_moment_bound(half_life):
    p = 0.5 ** (np.arange(60)[::-1] / (half_life or np.inf))
    moments = shrunk_moments(RETURNS.to_numpy(), p / p.sum())
    best = optimize.minimize(
        lambda w: np.sqrt(19 * w @ moments.cov @ w) - moments.mean @ w,
        np.full(6, 1 / 6),
        bounds=[(0, 1)] * 6,
        constraints=optimize.LinearConstraint(np.ones(6), 1, 1),
        tol=1e-13,
    )
    model = portfolio(half_life=half_life).fit(RETURNS)
    assert model.risk_ == pytest.approx(best.fun, rel=2e-6) and model.weights_ == pytest.approx(best.x, abs=1e-3)
    assert (model.ambiguity_, model.radius_) == ("gelbrich", 0) and "shrunk" in model.reason_


def test_a_named_set_gives_its_own_name_and_no_reason():
    model = RobustPortfolio(ambiguity="box").fit(RETURNS)
    assert (model.ambiguity_, model.reason_) == ("box", None)


def test_neither_the_units_nor_the_order_nor_impossible_rows_matter():
    plain = portfolio().fit(RETURNS)
    padded = np.vstack([RETURNS, 5 * RETURNS[:9]])[:, ::-1] / 1000
    other = portfolio().fit(padded, sample_weight=np.arange(69) < 60)
    assert other.weights_[::-1] == pytest.approx(plain.weights_, abs=1e-3)
    assert 1000 * other.risk_ == pytest.approx(plain.risk_, rel=1e-5)


def test_on_few_rows_the_true_risk_is_below_that_of_the_baselines():
    generator = np.random.default_rng(0)
    betas, own = generator.uniform(0.8, 1.2, 30), generator.uniform(1, 2, 30)
    truth = ro.Normal(np.zeros(30), 1e-4 * (np.outer(betas, betas) + np.diag(own**2)))
    weights = ro.backtest(portfolio(), truth.rvs(360, 1), train=40, hold=40).weights
    risks = {name: np.mean([np.sqrt(w @ truth.cov @ w) for w in rows.to_numpy()]) for name, rows in weights.items()}
    assert risks["strategy"] < 0.98 * min(risks["Markowitz"], risks["sample average"])


def test_cash_is_riskless_and_moves_only_under_a_radius():
    with_cash = RETURNS.assign(CASH=0.0005)
    assert portfolio().fit(with_cash).risk_ == pytest.approx(-0.0005, abs=1e-8)
    assert portfolio(radius=0.01, fixed=["CASH"]).fit(with_cash).risk_ == pytest.approx(-0.0005, abs=1e-8)
    with pytest.warns(UserWarning, match="CASH"):
        assert portfolio(radius=0.01).fit(with_cash).risk_ > 0


@pytest.mark.parametrize(
    "mandate",
    [
        {"objective": "return", "max_risk": 0.06},
        {"objective": "ratio"},
        {"objective": "parity"},
        {"max_assets": 2},
        {"min_weight": -0.2, "max_leverage": 1.2, "max_drawdown": 0.2},
    ],
    ids=str,
)
def test_mandates(mandate):
    model, moments = portfolio(**mandate).fit(RETURNS), shrunk_moments(RETURNS.to_numpy(), np.full(60, 1 / 60))
    w = model.weights_
    assert model.limits_["is_met"].all()
    assert model.risk_ == pytest.approx(np.sqrt(19 * w @ moments.cov @ w) - moments.mean @ w, rel=1e-6)


def test_sweeps_frontiers_and_backtests_agree_with_a_fit():
    fit = portfolio().fit(RETURNS[:50])
    sweep = ro.sweep_radius(portfolio(), RETURNS[:50])
    assert len(sweep.values) == 9 and (np.diff(sweep.values) > 0).all()
    assert sweep.values[0] == pytest.approx(fit.risk_, rel=2e-6)
    assert ro.frontier(portfolio(), RETURNS[:50], targets=[-1]).values[-1] == pytest.approx(fit.risk_, rel=2e-6)
    held = ro.backtest(portfolio(), RETURNS, train=50, hold=10, baselines=False).weights["strategy"]
    assert held.iloc[0].to_numpy() == pytest.approx(fit.weights_, abs=1e-3)


def test_the_tracker_doubles_the_default_radius():
    model = IndexTracker(ambiguity="auto").fit(RETURNS, INDEX)
    assert (model.ambiguity_, model.radius_) == ("gelbrich", 2 * IndexTracker().fit(RETURNS, INDEX).radius_)
    assert model.risk_ == pytest.approx(IndexTracker(radius=model.radius_).fit(RETURNS, INDEX).risk_)


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 30)], ids=["equal", "given"])
def test_the_orders_are_quantiles_of_the_smoothed_demand(weights):
    p = np.full(30, 1 / 30) if weights is None else weights / weights.sum()
    scenarios = smoothed(DEMAND.to_numpy(), p, 8)
    model = Newsvendor(ambiguity="auto", underage=6).fit(DEMAND, sample_weight=weights)
    expected = np.quantile(scenarios, 6 / 7, axis=0, weights=np.tile(p, 8), method="inverted_cdf")
    assert model.order_ == pytest.approx(expected, abs=1e-2) and model.ambiguity_ == "wasserstein"


@pytest.mark.parametrize(("rows", "risk"), [(251, "mean"), (12, "var:0.8")])
def test_long_samples_and_integer_programs_are_not_smoothed(rows, risk):
    demand = ro.datasets.simulated_demand(rows).iloc[:, :2]
    auto, plain = (Newsvendor(ambiguity=name, risk=risk, capacity=900).fit(demand) for name in ("auto", "sample"))
    assert auto.risk_ == pytest.approx(plain.risk_, rel=2e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: portfolio(estimator="huber").fit(RETURNS), "has no estimator. The sets that have: gelbrich"),
        (lambda: portfolio(radius="bootstrap").fit(RETURNS), "needs ambiguity='gelbrich'"),
        (lambda: portfolio().fit(RETURNS, sample_weight=np.arange(60) == 3), "at least 2 rows"),
        (lambda: Newsvendor(ambiguity="auto", shape="gaussian").fit(DEMAND), "has no shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ro.ModelError, match=message):
        call()


def test_the_commands_say_what_they_chose_and_agree_on_the_risk(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("returns.csv", index=False)
    (-RETURNS).to_csv("losses.csv", index=False)
    fit = portfolio().fit(RETURNS)
    lines = [
        "portfolio returns.csv --no-compare --output weights.csv",
        "risk returns.csv --weights weights.csv",
        "risk losses.csv --losses --weights weights.csv",
    ]
    for found in (command(line, capsys) for line in lines):
        assert found["value"] == pytest.approx(fit.risk_, rel=1e-5)
        assert (found["ambiguity"], found["chosen_ambiguity"]) == ("auto", "gelbrich") and fit.reason_ in found["notes"]
    assert fit.reason_ in command("backtest returns.csv --hold 30 --no-baselines", capsys)["notes"]


def test_scikit_learn_is_not_needed():
    script = """
import sys
sys.modules["sklearn"] = None
import robustopt as ro
print(ro.estimators.RobustPortfolio(ambiguity="auto").fit(ro.datasets.simulated_returns(30)).ambiguity_)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "gelbrich\n"
