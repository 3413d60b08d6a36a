"""Backtests: the accounts, no look-ahead, failures, and parallel runs."""

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

import robustopt as ro
from robustopt.estimators import IndexTracker, Newsvendor, RobustPortfolio

MARKET = ro.datasets.simulated_returns(70, index=True)
RETURNS, INDEX = MARKET[["AAPL", "AMZN", "JNJ", "WMT"]], MARKET["INDEX"]
SIZES = {"train": 40, "hold": 10}
TINY = pd.DataFrame({"a": [0, 0, 0.5, -0.5, 0.2], "b": [0, 0, -0.1, 0.1, 0.0]})


def halves(past):
    return [0.5, 0.5]


def test_the_accounts_by_hand():
    result = ro.backtest(halves, TINY, TINY["b"], train=2, hold=3, level=0.5, periods_per_year=4, baselines=False)
    gains, errors = np.array([0.2, -0.2, 0.1]), np.array([0.3, -0.3, 0.1])
    assert result.returns["strategy"].tolist() == pytest.approx(gains)
    assert result.summary.loc["strategy"].to_dict() == pytest.approx(
        {
            "return": 0.4 / 3,
            "volatility": 2 * gains.std(ddof=1),
            "sharpe": 0.4 / 3 / (2 * gains.std(ddof=1)),
            "es": (0.2 - 0.5 * 0.1) / 1.5,
            "drawdown": 0.2,
            "turnover": 4 * (0.25 + 0.375) / 3,
            "tracking_error": 2 * errors.std(ddof=1),
            "mean_absolute_error": 0.7 / 3,
            "failures": 0,
        }
    )


def test_drift_is_buy_and_hold_and_trades_are_charged():
    held = ro.backtest(halves, TINY, train=2, hold=3, drift=True, cost=0.01, baselines=False)
    assert (1 + held.returns["strategy"]).prod() == pytest.approx((1 + TINY).prod().mean())
    traded = ro.backtest(halves, TINY, train=2, hold=3, cost=0.01, baselines=False)
    assert (1 + traded.returns["strategy"]).tolist() == pytest.approx([1.2, 0.8 * 0.9975, 1.1 * 0.99625])


@pytest.mark.parametrize(
    "strategy",
    [RobustPortfolio(ambiguity="gelbrich", radius="auto"), RobustPortfolio(turnover_cost=0.002), IndexTracker()],
)
def test_no_look_ahead(strategy):
    changed = MARKET.copy()
    changed.iloc[50:] = ro.datasets.simulated_returns(20, seed=1, index=True).to_numpy() * 3
    one, two = (ro.backtest(strategy, m[RETURNS.columns], m["INDEX"], train=50, hold=10) for m in (MARKET, changed))
    for name in one.weights:
        pd.testing.assert_frame_equal(one.weights[name].loc[:50], two.weights[name].loc[:50], check_exact=True)
    assert not np.allclose(one.weights["strategy"].loc[60], two.weights["strategy"].loc[60], atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "seen"),
    [
        ({}, [(0, 39), (20, 59)]),
        ({"expanding": True}, [(0, 39), (0, 59)]),
        ({"drop_last": True}, [(0, 39)]),
    ],
)
def test_the_rows_that_a_decision_sees(settings, seen):
    calls = []

    def spy(past):
        calls.append((past.index[0], past.index[-1]))
        return {"JNJ": 1}

    result = ro.backtest(spy, RETURNS, train=40, hold=20, baselines=False, **settings)
    assert calls == seen
    assert result.returns["strategy"].tolist() == RETURNS["JNJ"][40 : 60 if len(seen) == 1 else 70].tolist()


def test_the_baselines():
    weights = ro.backtest(RobustPortfolio(min_weight=-5), RETURNS, train=40, hold=30).weights
    inverse = np.linalg.solve(RETURNS[:40].cov(), np.ones(4))
    plain = RobustPortfolio(ambiguity="sample", min_weight=-5).fit(RETURNS[:40])
    assert weights["Markowitz"].loc[40].tolist() == pytest.approx(inverse / inverse.sum(), abs=1e-4)
    assert weights["sample average"].loc[40].tolist() == pytest.approx(plain.weights_)
    assert weights["equal weights"].loc[40].tolist() == [0.25] * 4


def test_a_turnover_cost_starts_from_the_last_holdings():
    strategies = {"free": RobustPortfolio(), "dear": RobustPortfolio(turnover_cost=0.5)}
    turnover = ro.backtest(strategies, RETURNS, drift=True, baselines=False, **SIZES).summary["turnover"]
    assert turnover["dear"] < 1e-5 < 1e-3 < turnover["free"]


@pytest.mark.parametrize(
    "search",
    [
        GridSearchCV(RobustPortfolio(), [{"turnover_cost": [0.5]}], cv=2),
        RandomizedSearchCV(make_pipeline(RobustPortfolio()), {"robustportfolio__turnover_cost": [0.5]}, n_iter=1, cv=2),
    ],
    ids=["grid", "random"],
)
def test_a_turnover_cost_that_a_search_sets_starts_from_the_last_holdings(search):
    summary = ro.backtest(search, RETURNS, drift=True, baselines=False, **SIZES).summary
    assert summary.loc["strategy", "failures"] == 0 and summary.loc["strategy", "turnover"] < 1e-5


def test_a_search_is_a_strategy():
    search = GridSearchCV(RobustPortfolio(), {"radius": [0.001, 0.1]}, cv=TimeSeriesSplit(2))
    weights = ro.backtest(search, RETURNS, train=40, hold=30, baselines=False).weights["strategy"]
    assert not hasattr(search, "best_estimator_")
    assert weights.loc[40].tolist() == pytest.approx(search.fit(RETURNS[:40]).best_estimator_.weights_)


@pytest.mark.parametrize(("failing", "expected"), [(49, RETURNS["JNJ"][50]), (39, np.nan)])
def test_a_failed_window_loses_no_other(failing, expected):
    result = ro.backtest(lambda past: {"JNJ": 1 + 0 / int(past.index[-1] - failing)}, RETURNS, **SIZES)
    assert result.failures[["strategy", "start"]].to_numpy().tolist() == [["strategy", failing + 1]]
    assert "ZeroDivisionError" in result.failures["reason"][0]
    assert result.returns["strategy"][failing + 1] == pytest.approx(expected, nan_ok=True)
    assert result.returns["strategy"].loc[50:].tolist() == RETURNS["JNJ"][50:].tolist()


def test_a_strategy_that_never_works_raises():
    with pytest.raises(ro.InfeasibleError, match="target_return"):
        ro.backtest(RobustPortfolio(target_return=1), RETURNS, train=40, hold=30, baselines=False)


@pytest.mark.parametrize(("frequency", "periods"), [("B", 252), ("D", 365), ("W", 52), ("ME", 12), ("QE", 4)])
def test_the_length_of_a_year_comes_from_the_dates(frequency, periods):
    dated = RETURNS.iloc[:, :2].set_axis(pd.date_range("2001", periods=70, freq=frequency))
    assert ro.backtest(halves, dated, baselines=False).periods_per_year == periods


def test_the_progress_bar_goes_to_stderr(capsys):
    ro.backtest(halves, TINY, baselines=False, progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "100%" in printed.err) == ("", True)


@pytest.mark.parametrize(
    ("strategy", "returns", "settings", "message"),
    [
        (RobustPortfolio(), 100 * RETURNS, {}, "'AAPL'.*divide percentages by 100"),
        (RobustPortfolio(), RETURNS, {"train": 70}, "leaves none"),
        (RobustPortfolio(), RETURNS, {"hold": 50, "drop_last": True}, "No whole window"),
        (RobustPortfolio, RETURNS, {}, "must give portfolio weights"),
        (Newsvendor(), RETURNS, {}, "must give portfolio weights"),
        (IndexTracker(), RETURNS, {}, "needs the index"),
    ],
)
def test_bad_input(strategy, returns, settings, message):
    with pytest.raises(ro.ModelError, match=message):
        ro.backtest(strategy, returns, **settings)


def test_the_published_tracking_errors(data_folder):
    """Nguyen, Shafiee, Filipović and Kuhn, "Mean-Covariance Robust Risk Measurement", Table 2, in percent."""
    data = pd.read_csv(data_folder / "DowJones.csv")
    trackers = {radius: IndexTracker(radius=radius / 100, estimator="ledoit-wolf") for radius in (0, 10)}
    assets = data.drop(columns="INDEX")
    result = ro.backtest(trackers, assets, data["INDEX"], train=52, hold=12, drop_last=True, baselines=False)
    assert (100 * result.summary["mean_absolute_error"]).round(4).tolist() == [0.3455, 0.3802]


def everything(n_jobs):
    model, radii = RobustPortfolio(ambiguity="gelbrich"), [0.001, 0.01, 0.1]
    return [
        ro.backtest(model, RETURNS, n_jobs=n_jobs, **SIZES).returns.to_numpy(),
        ro.cross_validate_radius(model, RETURNS, radii=radii, folds=2, n_jobs=n_jobs).risks.to_numpy(),
        ro.sweep_radius(model, RETURNS, radii=radii, n_jobs=n_jobs).decisions.to_numpy(),
        ro.frontier(model, RETURNS, targets=[-1, 1], n_jobs=n_jobs).values.to_numpy(),
    ]


def test_processes_give_the_serial_results():
    for parallel, serial in zip(everything(2), everything(None), strict=True):
        np.testing.assert_allclose(parallel, serial, atol=1e-9)


def test_a_dask_cluster_gives_the_serial_results():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            remote = everything(None)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 4
    for parallel, serial in zip(remote, everything(None), strict=True):
        np.testing.assert_allclose(parallel, serial, atol=1e-9)


@pytest.mark.parametrize(
    "wrap", [make_pipeline, lambda model: GridSearchCV(model, {"radius": [0.001]}, cv=TimeSeriesSplit(2))]
)
@pytest.mark.parametrize(
    "model",
    [
        IndexTracker(radius=0.001, max_weight=0.3),
        RobustPortfolio(risk="es:0.6", radius=0.001, max_weight=0.4, turnover_cost=0.05),
    ],
)
def test_a_wrapped_strategy_keeps_its_baselines_and_its_holdings(wrap, model):
    plain, wrapped = (ro.backtest(one, RETURNS, INDEX, drift=True, **SIZES) for one in (model, wrap(model)))
    pd.testing.assert_frame_equal(wrapped.summary, plain.summary, atol=1e-7)


@pytest.mark.parametrize("spell", [lambda days: days.date, lambda days: days.strftime("%Y-%m-%d")])
def test_dates_of_any_type_must_be_oldest_first(spell):
    with pytest.raises(ro.ModelError, match="oldest first"):
        ro.backtest(halves, TINY.set_axis(spell(pd.date_range("2020-01-01", periods=5)[::-1])))


def test_prices_are_not_taken_for_returns():
    with pytest.raises(ro.ModelError, match="look like prices"):
        ro.backtest(halves, 100 * (1 + TINY).cumprod())


def test_weights_without_a_floor():
    hedged = RETURNS.assign(WMT=2 * RETURNS["JNJ"] + RETURNS["WMT"] / 10)
    found = ro.backtest(RobustPortfolio(min_weight=None), hedged, train=69).weights["Markowitz"].iloc[0]
    expected = np.linalg.solve(np.cov(hedged[:69].T), np.ones(4))
    assert found.min() < -0.5 and found.tolist() == pytest.approx(expected / expected.sum(), abs=1e-5)
    with pytest.raises(ro.ModelError, match="finite min_weight"):
        RobustPortfolio(min_weight=None, max_assets=2).fit(RETURNS)
