"""Backtests and sweeps with mandates, and with assets that join and leave."""

import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.estimators import IndexTracker, RobustPortfolio

MARKET = ro.datasets.simulated_returns(200, index=True)
RETURNS, INDEX = MARKET[["AAPL", "AMZN", "JNJ", "WMT"]], MARKET["INDEX"]
RAGGED = RETURNS.assign(JNJ=RETURNS["JNJ"][70:], WMT=RETURNS["WMT"][:150])
SIZES = {"train": 80, "hold": 40, "baselines": False}


def test_each_window_uses_the_assets_with_enough_history():
    mandate = {"max_weight": {"WMT": 0.3, "JNJ": 0.5}, "groups": [(["JNJ", "AAPL"], 0.4, None)], "support": (-1, None)}
    found = ro.backtest(RobustPortfolio(**mandate), RAGGED, train=80, hold=40)
    assert found.failures.empty
    weights = found.weights["strategy"]
    for start, held in {
        80: ["AAPL", "AMZN", "WMT"],
        120: ["AAPL", "AMZN", "WMT"],
        160: ["AAPL", "AMZN", "JNJ"],
    }.items():
        caps = {name: cap for name, cap in mandate["max_weight"].items() if name in held}
        groups = [([name for name in ("JNJ", "AAPL") if name in held], 0.4, None)]
        alone = RobustPortfolio(max_weight=caps, groups=groups).fit(RAGGED[held][start - 80 : start])
        assert weights.loc[start, held].to_numpy() == pytest.approx(alone.weights_, abs=2e-4)
        assert not weights.loc[start].drop(held).any()
        assert found.weights["equal weights"].loc[start, held].to_numpy() == pytest.approx(1 / 3)
    assert found.returns["strategy"][155] == pytest.approx(weights.loc[120, ["AAPL", "AMZN"]] @ RETURNS.iloc[155, :2])


def test_a_shorter_history_shortens_the_window():
    found = ro.backtest(IndexTracker(), RAGGED, INDEX, min_history=50, **SIZES).weights["strategy"]
    assert found.loc[120].to_numpy() == pytest.approx(
        IndexTracker().fit(RAGGED[70:120], INDEX[70:120]).weights_, abs=1e-4
    )


def test_the_cap_on_turnover_holds_from_the_second_window_and_allows_forced_sales():
    found = ro.backtest(RobustPortfolio(max_turnover=0.05), RETURNS, drift=True, train=80, hold=20, baselines=False)
    weights, trades = found.weights["strategy"], []
    for start in weights.index[1:]:
        grown = weights.loc[start - 20] * (1 + RETURNS[start - 20 : start]).prod()
        trades.append((weights.loc[start] - grown / grown.sum()).abs().sum())
    assert found.failures.empty and max(trades) == pytest.approx(0.05, rel=1e-4)
    mandate = {"max_turnover": 0.05, "constraints": lambda w: [w["JNJ"] <= 0.1], "groups": [(["JNJ"], 0.02, None)]}
    found = ro.backtest(RobustPortfolio(**mandate), RAGGED, **SIZES)
    assert found.failures.empty and found.weights["strategy"].loc[160, ["JNJ", "WMT"]].tolist() == pytest.approx(
        [0.1, 0]
    )


@pytest.mark.parametrize(
    "mandate",
    [
        {"objective": "ratio", "expected_returns": [0.002, 0.003, 0.001, 0.001]},
        {"objective": "return", "max_risk": 0.02, "budget": (0, 1), "riskless": 1e-4},
        {"objective": "parity"},
        {"max_tracking_error": 0.008},
        {"max_drawdown": 0.5, "half_life": 30},
        {"half_life": 30, "target_return": -0.002},
    ],
    ids=str,
)
def test_each_window_has_the_decision_of_a_separate_fit(mandate):
    wide = MARKET.drop(columns="INDEX") if "expected_returns" not in mandate else RETURNS
    wide = pd.concat([wide, wide[::-1].reset_index(drop=True).add_suffix("2")], axis=1) if wide is not RETURNS else wide
    found = ro.backtest(RobustPortfolio(**mandate), wide, INDEX, train=140, hold=20)
    assert found.failures.empty
    for start, weights in found.weights["strategy"].iterrows():
        alone = RobustPortfolio(**mandate).fit(wide[start - 140 : start], INDEX[start - 140 : start])
        assert weights.to_numpy() == pytest.approx(alone.weights_, abs=5e-4)
        assert found.returns["strategy"].loc[start] == pytest.approx(
            alone.predict(wide[start : start + 1])[0], abs=1e-5
        )


def test_cash_has_no_sharpe_ratio():
    model = RobustPortfolio(fixed=["CASH"])
    summary = ro.backtest(model, RETURNS.assign(CASH=0.0005), train=80, hold=60).summary
    assert summary["sharpe"].isna().to_dict() == {name: name != "equal weights" for name in summary.index}


def test_one_column_of_prices_is_reported_once():
    with pytest.warns(ro.ModelWarning, match="'JNJ' look like prices") as caught:
        ro.backtest(RobustPortfolio(), RETURNS.assign(JNJ=50 + RETURNS["JNJ"]), **SIZES)
    assert len(caught) == 1


def test_a_frontier_with_free_short_sales():
    curve = ro.frontier(RobustPortfolio(min_weight=None), RETURNS)
    assert curve.failures.empty and len(curve.values) == 12 and (np.diff(curve.values) > 0).all()
    assert curve.values.index[-1] == pytest.approx(RETURNS.mean().max(), rel=1e-5)


def test_sweeps_keep_the_mandate():
    model = RobustPortfolio(objective="return", max_risk=0.043, max_tracking_error=0.01, half_life=100)
    sweep = ro.sweep_radius(model, RETURNS, INDEX, radii=[0.001, 0.004])
    assert sweep.values[0.004] == pytest.approx(
        model.set_params(radius=0.004).fit(RETURNS, INDEX).result_.value, rel=2e-6
    )
    curve = ro.frontier(model, RETURNS, INDEX)
    assert curve.failures.empty and curve.values.index[-1] == pytest.approx(model.result_.value, rel=1e-5)
