"""Each objective and limit of a mandate, against printed values, plain cvxpy programs and NumPy."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.estimators import IndexTracker, Newsvendor, RobustPortfolio

pytestmark = pytest.mark.filterwarnings("error::robustopt.ModelWarning")

MARKET = ro.datasets.simulated_returns(120, index=True)
RETURNS, INDEX = MARKET[["AAPL", "AMZN", "AMD", "JNJ", "WMT", "GS"]], MARKET["INDEX"]
ROWS, MEAN = RETURNS.to_numpy(), RETURNS.mean().to_numpy()
BETA = RETURNS.apply(INDEX.cov).rename("beta") / INDEX.var()
DEMAND = ro.datasets.simulated_demand(30)[["bread", "pies"]]


def fitted(*data, **mandate):
    return RobustPortfolio(risk="es:0.9", radius=0.002, **mandate).fit(*(data or [RETURNS]))


def drawdown(returns):
    sums = np.append(0, np.cumsum(returns))
    return (np.maximum.accumulate(sums) - sums).max()


@pytest.mark.parametrize(
    ("mandate", "value"),
    [
        ({}, 0.03066381),
        ({"objective": "return", "max_risk": 0.04}, 0.00594290),
        ({"objective": "ratio"}, 0.1523473),
        ({"objective": "ratio", "max_tracking_error": 0.006}, 0.0826232),
        ({"min_weight": None, "max_leverage": 1.6}, 0.02602312),
        ({"previous_weights": 1 / 28, "max_turnover": 0.3}, 0.03839091),
        ({"max_drawdown": 0.06}, 0.03311862),
        ({"budget": (0, 1), "riskless": 0.001, "target_return": 0.003}, 0.01440522),
        ({"objective": "parity", "ambiguity": "gelbrich"}, 0.08291),
    ],
)
def test_the_reference_values(data_folder, mandate, value):
    data = pd.read_csv(data_folder / "DowJones.csv").select_dtypes("number")[:250]
    found = RobustPortfolio(radius=0.002, **mandate).fit(data.drop(columns="INDEX"), data["INDEX"])
    digits = 6e-5 if found.objective == "parity" else 2e-6
    assert found.result_.exact and found.result_.value == pytest.approx(value, rel=digits)
    assert found.limits_["is_met"].all()


CASES = {
    "market-neutral": (
        {"budget": 0, "min_weight": None, "max_leverage": 2, "target_return": 0.001},
        lambda w: [cp.sum(w) == 0, cp.norm1(w) <= 2, MEAN @ w >= 0.001],
    ),
    "exposure": (
        {"exposures": [(BETA[::-1], 1.1, 1.2), ({"JNJ": 1, "WMT": 2}, None, 0.1)]},
        lambda w: [w >= 0, cp.sum(w) == 1, BETA.to_numpy() @ w >= 1.1, w[3] + 2 * w[4] <= 0.1],
    ),
    "benchmark": (
        {"benchmark": {"AMD": 0.5, "AAPL": 0.5}, "max_tracking_error": 0.01},
        lambda w: [w >= 0, cp.sum(w) == 1, cp.std(100 * ROWS @ (w - [0.5, 0, 0.5, 0, 0, 0]), ddof=1) <= 1],
    ),
    "forecast": (
        {"expected_returns": pd.Series(np.arange(6) / 1000, RETURNS.columns[::-1]), "target_return": 0.004},
        lambda w: [w >= 0, cp.sum(w) == 1, np.arange(5, -1, -1) @ w >= 4],
    ),
    "function": (
        {"constraints": lambda w: [w["AMD"] >= w["JNJ"], cp.norm(w) <= 0.45]},
        lambda w: [w >= 0, cp.sum(w) == 1, w[2] >= w[3], cp.norm(w) <= 0.45],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_limits_against_the_plain_program(name):
    mandate, limits = CASES[name]
    w, t = cp.Variable(6), cp.Variable()
    risk = t + cp.mean(cp.pos(-100 * ROWS @ w - t)) / 0.1 + 0.2 / np.sqrt(0.1) * cp.norm(w)
    expected = cp.Problem(cp.Minimize(risk), limits(w)).solve("CLARABEL") / 100
    found = fitted(**mandate)
    assert found.result_.value == pytest.approx(expected, rel=2e-6) and found.risk_ == found.result_.value
    assert found.limits_["binds"].sum() >= 2


@pytest.mark.parametrize(
    ("name", "bound", "others"),
    [
        ("max_weight", 0.27, {}),
        ("target_return", 0.8 * MEAN.max(), {}),
        ("max_risk", 0.035, {"objective": "return"}),
        ("budget", 1.0, {"objective": "return", "max_weight": 0.3, "riskless": -0.002}),
        ("max_turnover", 0.2, {"objective": "ratio", "previous_weights": 1 / 6}),
        ("max_drawdown", 0.3, {"objective": "return", "budget": (0, 1), "riskless": 1e-4}),
    ],
)
def test_a_price_is_the_slope_of_the_objective(name, bound, others):
    if name == "max_drawdown":
        bound = drawdown(ROWS[:, MEAN.argmax()]) / 2
    low, middle, high = (fitted(**{name: bound * share}, **others) for share in (0.999, 1, 1.001))
    lines = middle.limits_.query("limit == @name and binds")
    assert lines["value"].to_numpy() == pytest.approx(bound, rel=1e-5) and len(lines)
    # The objective may have a kink nearby, so the price lies between its slopes on the two sides.
    slopes = [abs(one.result_.value - middle.result_.value) / (0.001 * bound) for one in (low, high)]
    assert 0.995 * min(slopes) < lines["price"].sum() < 1.005 * max(slopes) < 1.2 * min(slopes)
    if name == "max_drawdown":
        assert drawdown(middle.predict(RETURNS)) == pytest.approx(bound, rel=1e-5)


def test_the_fewest_holdings():
    found = fitted(min_assets=5, min_weight=0.15, ambiguity="wasserstein")
    subsets = [list(names) for size in (5, 6) for names in itertools.combinations(RETURNS, size)]
    best = min(fitted(RETURNS[names], min_weight=0.15).risk_ for names in subsets)
    assert found.risk_ == pytest.approx(best, rel=2e-6) and np.count_nonzero(found.weights_) >= 5
    assert found.limits_["is_met"].all() and found.limits_["price"].isna().all()


@pytest.mark.parametrize("budgets", [None, {"AAPL": 3, "AMZN": 1, "AMD": 1, "JNJ": 4, "WMT": 1, "GS": 0}])
def test_parity_shares_the_risk(budgets):
    found = RobustPortfolio(objective="parity", risk="mean-std:2", ambiguity="mean-covariance", risk_budgets=budgets)
    w, cov = found.fit(RETURNS).weights_, np.cov(ROWS.T)
    parts = w * (2 * cov @ w / np.sqrt(w @ cov @ w) - MEAN)
    wanted = np.ones(6) if budgets is None else np.array(list(budgets.values()))
    assert parts / parts.sum() == pytest.approx(wanted / wanted.sum(), abs=1e-4)
    assert (w.sum(), found.result_.value) == pytest.approx((1, parts.sum()))


@pytest.mark.parametrize("objective", ["return", "ratio", "parity"])
@pytest.mark.parametrize(
    "model",
    [
        {"ambiguity": "gelbrich", "risk": "var:0.9"},
        {"ambiguity": "chi-square"},
        {"ambiguity": "polytope", "risk": "0.5*es:0.5+0.5*es:0.9", "approach": "ma2"},
        {"ambiguity": "sample", "risk": "power:5"},
    ],
    ids=str,
)
def test_objectives_on_other_sets(objective, model):
    safest = RobustPortfolio(**model).fit(RETURNS)
    cap = {"max_risk": 1.1 * safest.risk_} if objective == "return" else {}
    found = RobustPortfolio(objective=objective, **model, **cap).fit(RETURNS)
    assert found.result_.exact and found.risk_ > safest.risk_
    if objective != "parity":
        # The answer lies on the efficient frontier, above the safest portfolio.
        again = RobustPortfolio(target_return=MEAN @ found.weights_ * (1 - 1e-7), **model).fit(RETURNS)
        assert again.risk_ == pytest.approx(found.risk_, rel=1e-4)


@pytest.mark.parametrize("ambiguity", ["wasserstein", "kullback-leibler", "box", "sample"])
def test_probabilities_are_repeated_rows(ambiguity):
    counts, settings = np.arange(120) % 3, {"ambiguity": ambiguity, "target_return": MEAN.mean()}
    settings |= {} if ambiguity == "sample" else {"radius": 0.01}
    weighted = RobustPortfolio(**settings).fit(RETURNS, sample_weight=pd.Series(counts)[::-1])
    repeated = RobustPortfolio(**settings).fit(ROWS.repeat(counts, axis=0))
    assert weighted.risk_ == pytest.approx(repeated.risk_, rel=2e-6)
    assert weighted.score(RETURNS, sample_weight=counts) == pytest.approx(weighted.score(ROWS.repeat(counts, axis=0)))


def test_half_life():
    given = RobustPortfolio().fit(RETURNS, sample_weight=2 ** (np.arange(120) / 30))
    assert RobustPortfolio(half_life=30).fit(RETURNS).risk_ == pytest.approx(given.risk_)
    assert given.radius_ > RobustPortfolio().fit(RETURNS).radius_


def test_a_tracker_takes_the_mandate():
    found = IndexTracker(objective="return", max_tracking_error=0.008, max_weight=0.4).fit(RETURNS, INDEX)
    assert (RETURNS @ found.weights_ - INDEX).std() == pytest.approx(0.008, rel=1e-5)
    same = RobustPortfolio(objective="return", max_tracking_error=0.008, max_weight=0.4).fit(RETURNS, INDEX)
    assert found.result_.value == pytest.approx(same.result_.value, rel=2e-6)


def test_an_impossible_mandate_says_how_far_each_limit_must_move():
    mandate = {"max_weight": 0.3, "target_return": 0.9 * MEAN.max(), "groups": [(["JNJ"], None, 0.2)]}
    with pytest.raises(ro.InfeasibleError) as caught:
        fitted(**mandate)
    conflict, advice = str(caught.value).split("would resolve it:")
    assert "each asset at most 30%" in conflict and "target_return" in conflict and "groups" not in conflict
    for name in ("max_weight", "target_return"):
        line = next(line for line in advice.splitlines() if name in line)
        moved = float(line.rpartition(" to ")[2].rstrip("%")) / 100
        assert fitted(**mandate | {name: moved}).result_.exact
        with pytest.raises(ro.InfeasibleError):
            fitted(**mandate | {name: moved + 0.05 * (mandate[name] - moved)})


@pytest.mark.parametrize(
    ("mandate", "error", "message"),
    [
        ({"max_assets": 3, "min_weight": 0.4, "max_weight": 0.45}, ro.InfeasibleError, "lower 40% to 33.3%"),
        ({"groups": [([name], None, 0.1) for name in RETURNS]}, ro.InfeasibleError, "10% to 16.7%, in all 6"),
        ({"constraints": lambda w: [w["JNJ"] >= 2]}, ro.InfeasibleError, r"w\['JNJ'\] at least 2"),
        ({"max_risk": 0.001}, ro.InfeasibleError, "max_risk.*raise 0.1% to"),
        ({"objective": "ratio", "riskless": 0.005}, ro.InfeasibleError, "expected to earn more than 0.005"),
        ({"objective": "ratio", "budget": (0, 1)}, ro.UnboundedError, "risk can reach 0"),
        ({"objective": "return", "min_weight": None}, ro.UnboundedError, "max_leverage"),
        ({"objective": "parity", "max_weight": 0.18}, ro.InfeasibleError, "must be at most 18%"),
        ({"objective": "parity", "budget": (0, 1)}, ro.ModelError, "one positive number"),
        ({"risk_budgets": 1}, ro.ModelError, "no effect"),
        ({"min_assets": 3}, ro.ModelError, "needs a positive min_weight"),
        ({"max_tracking_error": 0.01}, ro.ModelError, "needs benchmark"),
        ({"exposures": [(BETA[1:], 0, 1)]}, ro.ModelError, "missing 'AAPL'"),
        ({"expected_returns": {"AAPL": 0.001}, "objective": "return"}, ro.ModelError, "missing 'AMZN'"),
        ({"constraints": lambda w: [True]}, ro.ModelError, "cvxpy constraints"),
        ({"fixed": ["CASH"]}, ro.ModelError, "column in fixed"),
    ],
)
def test_refusals(mandate, error, message):
    with pytest.raises(error, match=message):
        fitted(**mandate)


def test_a_market_neutral_ratio_is_sized_by_its_limits():
    found = fitted(objective="ratio", budget=0, min_weight=None, max_leverage=2, target_return=1e-4)
    assert found.result_.exact and found.result_.value == pytest.approx(MEAN @ found.weights_ / found.risk_)
    assert np.abs(found.weights_).sum() <= 2 + 1e-6 and found.weights_.sum() == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("data", "mandate", "message"),
    [
        (RETURNS.assign(JNJ=100 * (1 + RETURNS["JNJ"]).cumprod()), {}, "column 'JNJ' look like prices.*pct_change"),
        (RETURNS.assign(GS=100 * RETURNS["GS"]), {}, "column 'GS' go below -100%.*divide"),
        (RETURNS, {"max_weight": 10}, "cannot bind.*write 0.1"),
        (RETURNS, {"groups": [(["GS"], None, 30)]}, "cannot bind"),
        (RETURNS, {"max_drawdown": 20}, "cannot bind"),
        (RETURNS, {"max_leverage": 1.5}, "cannot bind"),
        (RETURNS, {"max_risk": 5}, "write 0.05"),
        (RETURNS, {"riskless": 0.04}, "yearly rate"),
        (RETURNS, {"previous_weights": {"GS": 60, "AMD": 40}, "turnover_cost": 1e-3}, "percentages"),
        (RETURNS, {"previous_weights": {"GS": 150, "AMD": 40}, "turnover_cost": 1e-3}, "shares"),
        (RETURNS, {"max_turnover": 0.2}, "no effect"),
    ],
)
def test_suspicious_input_is_solved_with_a_warning(data, mandate, message):
    with pytest.warns(ro.ModelWarning, match=message) as caught:
        assert RobustPortfolio(**mandate).fit(data).result_.exact
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("ambiguity", ["wasserstein", "gelbrich"])
def test_cash_is_fixed_or_reported(ambiguity):
    with_cash = RETURNS.assign(CASH=0.0005)
    with pytest.warns(ro.ModelWarning, match="'CASH'.*fixed") as caught:
        assert RobustPortfolio(ambiguity=ambiguity).fit(with_cash).risk_ > 0.005
    assert len(caught) == 1
    found = RobustPortfolio(ambiguity=ambiguity, fixed=["CASH"]).fit(with_cash)
    assert found.risk_ == pytest.approx(-0.0005) and not found.weights_[:-1].any()


def test_weights_that_are_not_held_are_exactly_zero():
    market = ro.datasets.simulated_returns(120)
    found = RobustPortfolio(max_weight=0.2).fit(market)
    held = found.weights_[found.weights_ != 0]
    assert len(held) < 20 and held.min() > 1e-6 and held.max() <= 0.2
    assert held.sum() == pytest.approx(1, abs=1e-8) and found.result_.exact
    assert pickle.loads(pickle.dumps(found)).limits_.equals(found.limits_)


def test_orders_in_packs_under_a_budget():
    costs = {"underage": [3, 5], "overage": [1, 2], "unit_cost": [2, 4], "stock": {"pies": 5}}
    budget = 0.7 * (DEMAND.mean() @ [2, 4])
    found = Newsvendor(ambiguity="sample", pack_size={"bread": 12}, whole_units=True, budget=budget, **costs).fit(
        DEMAND
    )
    orders = np.array([(a, b) for a in range(0, 400, 12) for b in range(100) if 2 * a + 4 * b <= budget])
    left = orders[:, None] + [0, 5] - DEMAND.to_numpy()
    expected = (np.maximum(left, 0) @ [1, 2] + np.maximum(-left, 0) @ [3, 5]).mean(axis=1)
    assert found.risk_ == pytest.approx(expected.min()) and (found.order_ % [12, 1] == 0).all()
    level = np.add(found.order_, [0, 5])
    sold = np.minimum(DEMAND, level)
    assert found.fill_rate_ == pytest.approx(sold.sum() / DEMAND.sum())
    assert found.expected_profit_ == pytest.approx((sold * [3, 5] - (level - sold) * [1, 2]).mean())
    loose = Newsvendor(pack_size={"bread": 12}, ambiguity="sample", underage=1).fit(DEMAND + 0.25)
    assert loose.order_[0] % 12 == 0 and loose.order_[1] % 1 != 0


@pytest.mark.parametrize(
    "mandate", [{}, {"objective": "ratio"}, {"objective": "return", "budget": (0, 1), "riskless": 1e-4}]
)
def test_a_drawdown_in_rounds_is_the_whole_limit(mandate, monkeypatch):
    market = ro.datasets.simulated_returns(520)
    cap = 0.9 * drawdown(fitted(market, **mandate).predict(market))
    in_rounds = fitted(market, max_drawdown=cap, **mandate)
    monkeypatch.setattr("robustopt.applications._drawdown._LEAST_SIZE", np.inf)
    whole = fitted(market, max_drawdown=cap, **mandate)
    assert in_rounds.result_.size != whole.result_.size and drawdown(in_rounds.predict(market)) == pytest.approx(cap)
    assert in_rounds.result_.value == pytest.approx(whole.result_.value, rel=2e-6)
    assert in_rounds.limits_["price"].iloc[-1] == pytest.approx(whole.limits_["price"].iloc[-1], rel=1e-3)


def test_an_impossible_drawdown_in_rounds():
    market = ro.datasets.simulated_returns(520)
    with pytest.raises(ro.InfeasibleError, match=r"max_drawdown.*raise 1% to") as caught:
        fitted(market, max_drawdown=0.01)
    assert fitted(market, max_drawdown=float(str(caught.value).rpartition(" to ")[2].rstrip("%")) / 100).result_.exact


def test_groups_may_come_as_an_iterator():
    assert fitted(groups=zip([["AMD"]], [0.5], [None], strict=True)).weights_[2] == pytest.approx(0.5)


def test_a_portfolio_in_cash_has_no_traces():
    assert not fitted(budget=(0, 1)).weights_.any()


def test_cash_whose_returns_come_from_prices_is_reported():
    cash = pd.Series(100 * 1.0005 ** np.arange(121)).pct_change().to_numpy()[1:]
    assert np.ptp(cash) > 0
    with pytest.warns(ro.ModelWarning, match="'CASH'.*fixed"):
        RobustPortfolio().fit(RETURNS.assign(CASH=cash))
