"""A backtest keeps its program and its working sets from window to window, and decides as separate fits do."""

import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.estimators import RobustPortfolio
from robustopt.solving import model
from tests.differential.wide import stocks

RETURNS = pd.DataFrame(stocks(np.random.default_rng(4), 190, 30)).add_prefix("S")
TRAIN = 150
STRATEGIES = {
    "sample": {"ambiguity": "sample"},
    "default radius": {},
    "radius 0": {"radius": 0.0},
    "mixture": {"risk": "0.5*mean + 0.5*es:0.9", "approach": "ma2", "radius": 0.002},
    "limits": {"max_weight": {"S0": 0.01, "S7": 0.02}, "target_return": 0.0005, "groups": [(["S1", "S2"], 0.1, None)]},
    "trading": {"turnover_cost": 0.002},
}
REBUILT = {"gelbrich": {"ambiguity": "gelbrich"}, "support": {"support": (-1, None)}, "mean": {"risk": "mean"}}


@pytest.fixture
def compilations(monkeypatch):
    calls, original = [], model.compile_program
    monkeypatch.setattr(model, "compile_program", lambda *arguments: calls.append(1) or original(*arguments))
    return calls


@pytest.mark.parametrize("name", [*STRATEGIES, *REBUILT])
@pytest.mark.parametrize("hold", [1, 7])
def test_each_window_has_the_decision_of_a_separate_fit(name, hold, compilations):
    settings = (STRATEGIES | REBUILT)[name]
    rows = RETURNS.iloc[: TRAIN + min(20 * hold, 40)]
    found = ro.backtest(RobustPortfolio(**settings), rows, train=TRAIN, hold=hold, drift=True, baselines=False)
    decisions = found.weights["strategy"]
    assert found.failures.empty and len(compilations) == (1 if name in STRATEGIES else len(decisions))
    holdings = {}
    for start, weights in decisions.iterrows():
        alone = RobustPortfolio(**settings, **holdings).fit(rows.iloc[start - TRAIN : start])
        assert weights.to_numpy() == pytest.approx(alone.weights_, abs=2e-4)
        grown = weights * (1 + rows.iloc[start : start + hold]).prod()
        holdings = {"previous_weights": grown / grown.sum()} if name == "trading" else {}


def test_a_window_with_the_same_tail_needs_no_solver(monkeypatch):
    rounds, solve = [], ro.Problem.solve
    monkeypatch.setattr(
        ro.Problem, "solve", lambda problem: rounds.append((result := solve(problem)).iterations) or result
    )
    ro.backtest(RobustPortfolio(ambiguity="sample"), RETURNS, train=TRAIN, hold=1, baselines=False)
    assert 0.5 < rounds.count(0) / len(rounds) < 1


def test_every_window_stays_in_cash_where_that_is_best():
    rows = RETURNS.iloc[: TRAIN + 10].assign(S0=1e-4)
    found = ro.backtest(RobustPortfolio(ambiguity="sample"), rows, train=TRAIN, hold=1, baselines=False)
    assert found.weights["strategy"]["S0"].to_numpy() == pytest.approx(np.ones(10), abs=1e-6)


def test_a_window_without_an_answer_does_not_spoil_the_next():
    means = RETURNS.rolling(TRAIN).mean().max(axis=1).to_numpy()[TRAIN - 1 : -1]
    target = float(np.median(means)) + 1e-7
    found = ro.backtest(RobustPortfolio(target_return=target), RETURNS, train=TRAIN, hold=1, baselines=False)
    assert list(found.weights["strategy"].isna().all(axis=1)) == list(means < target)
