"""The estimators solve the stated problem, and behave as scikit-learn expects."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.covariance import ShrunkCovariance
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import robustopt as ro
from robustopt.estimators import IndexTracker, Newsvendor, RobustPortfolio

MARKET = ro.datasets.simulated_returns(90, index=True)
RETURNS, INDEX = MARKET[["AAPL", "AMZN", "AMD", "JNJ", "WMT"]], MARKET["INDEX"]
DEMAND = ro.datasets.simulated_demand(41)[["bread", "pies"]]
BLOCKS = [RETURNS[:45], RETURNS[45:]]


def least(measure, ambiguity, order=None):
    X, w = ro.Random(RETURNS.columns), cp.Variable(5, nonneg=True)
    risk = ro.aggregated(measure, -w @ X, ambiguity, order) if order else ro.worst_case(measure, -w @ X, ambiguity)
    return pytest.approx(ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve().value, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "settings", "ambiguity"),
    [
        ("wasserstein", {"radius": 0.01, "p": 1, "norm": 1}, ro.Wasserstein(RETURNS, 0.01, 1, 1)),
        ("wasserstein", {"radius": 0.01, "center": "normal"}, ro.Wasserstein(ro.Normal.fit(RETURNS), 0.01)),
        ("gelbrich", {"radius": 0.01, "shape": "symmetric"}, ro.Gelbrich.from_samples(RETURNS, 0.01, "symmetric")),
        ("mean-covariance", {"estimator": "huber"}, ro.MeanCovariance.from_samples(RETURNS, estimator="huber")),
        ("delage-ye", {"gamma1": 0.1, "gamma2": 2}, ro.DelageYe.from_samples(RETURNS, 0.1, 2)),
        ("box", {"radius": 0.25}, ro.Box(RETURNS, 0.75 / 90, 1.25 / 90)),
        ("ellipsoid", {"radius": 0.01}, ro.Ellipsoid(RETURNS, 0.01)),
        ("chi-square", {"radius": 0.01}, ro.ChiSquare(RETURNS, 0.01)),
        ("kullback-leibler", {"radius": 0.01}, ro.KullbackLeibler(RETURNS, 0.01)),
        ("total-variation", {"radius": 0.01}, ro.TotalVariation(RETURNS, 0.01)),
        ("finite", {"blocks": 2}, ro.FiniteSet(BLOCKS)),
        ("polytope", {"blocks": 2}, ro.Polytope(BLOCKS)),
        ("sample", {}, ro.Empirical(RETURNS)),
    ],
)
def test_each_name_builds_its_set(name, settings, ambiguity):
    fitted = RobustPortfolio(risk="es:0.8", ambiguity=name, **settings).fit(RETURNS)
    assert fitted.result_.value == least(ro.ES(0.8), ambiguity)


@pytest.mark.parametrize(("approach", "order"), [("wr", None), ("ma2", 2), ("MA1", 1)])
def test_approaches(approach, order):
    fitted = RobustPortfolio(risk="power:10", ambiguity="gelbrich", radius=0.01, approach=approach).fit(RETURNS)
    assert fitted.result_.value == least(ro.PowerDistortion(10), ro.Gelbrich.from_samples(RETURNS, 0.01), order)


def test_the_default_radius_follows_the_units():
    fractions, percent = RobustPortfolio().fit(RETURNS), RobustPortfolio().fit(100 * RETURNS)
    assert fractions.radius_ == pytest.approx(np.sqrt(RETURNS.var().sum() / 90), rel=0.05)
    assert percent.weights_ == pytest.approx(fractions.weights_, abs=1e-4)


def test_limits_bind():
    free = RobustPortfolio().fit(RETURNS).weights_
    assert free[3] > 0.25 and free[2] < 0.1 and free[:2].sum() < 0.5
    limits = {"max_weight": {"JNJ": 0.05}, "min_weight": {"AMD": 0.1}, "groups": [(["AAPL", "AMZN"], 0.5, None)]}
    weights = RobustPortfolio(**limits).fit(RETURNS).weights_
    assert [weights[3], weights[2], weights[:2].sum(), weights.sum()] == pytest.approx([0.05, 0.1, 0.5, 1], abs=1e-5)


def test_return_target_and_short_sales():
    target = 1.1 * RETURNS.mean().max()
    with pytest.raises(ro.InfeasibleError, match="target_return"):
        RobustPortfolio(target_return=target).fit(RETURNS)
    fitted = RobustPortfolio(target_return=target, min_weight=-1).fit(RETURNS)
    assert fitted.predict(RETURNS).mean() == pytest.approx(target, rel=1e-5)


def test_a_high_turnover_cost_keeps_the_holdings():
    fitted = RobustPortfolio(turnover_cost=1, previous_weights={"AMD": 0.7, "AAPL": 0.3}).fit(RETURNS)
    assert fitted.weights_ == pytest.approx([0.3, 0, 0.7, 0, 0], abs=1e-5)


def test_cardinality_finds_the_best_pair():
    pairs = [[a, b] for a in RETURNS for b in RETURNS if a < b]
    best = min(RobustPortfolio(ambiguity="sample").fit(RETURNS[pair]).result_.value for pair in pairs)
    fitted = RobustPortfolio(ambiguity="sample", max_assets=2).fit(RETURNS)
    assert fitted.result_.value == pytest.approx(best, rel=2e-6)
    assert (fitted.weights_ > 1e-6).sum() == 2


def test_the_newsvendor_orders_the_critical_fractile():
    fitted = Newsvendor(ambiguity="sample", underage={"pies": 1, "bread": 3}, overage=1).fit(DEMAND)
    expected = [np.sort(DEMAND["bread"])[30], DEMAND["pies"].median()]
    assert fitted.predict(DEMAND[:2]) == pytest.approx(np.array([expected] * 2), rel=1e-5)
    assert fitted.score(DEMAND) == pytest.approx(-fitted.result_.value)
    assert Newsvendor(capacity=100).fit(DEMAND).order_.sum() == pytest.approx(100)


@pytest.mark.parametrize("error", ["absolute", "squared"])
def test_the_tracker_scores_its_own_objective_and_matches_by_label(error):
    fitted = IndexTracker(ambiguity="sample", error=error).fit(RETURNS, INDEX[::-1])
    assert fitted.score(RETURNS[RETURNS.columns[::-1]], INDEX) == pytest.approx(-fitted.result_.value)
    assert fitted.score(RETURNS.to_numpy(), INDEX.to_numpy()) == pytest.approx(-fitted.result_.value)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (RobustPortfolio(risk=ro.PowerDistortion(3), ambiguity="gelbrich"), (RETURNS,)),
        (IndexTracker(estimator=ShrunkCovariance()), (RETURNS, INDEX)),
        (Newsvendor(underage=[1, 2]), (DEMAND,)),
    ],
)
def test_scikit_learn(model, data):
    pipeline = make_pipeline(FunctionTransformer(np.asarray), clone(model))
    name = f"{pipeline.steps[-1][0]}__radius"
    search = GridSearchCV(pipeline, {name: [0.0, 0.02]}, cv=TimeSeriesSplit(2), error_score="raise").fit(*data)
    direct = clone(model).set_params(radius=search.best_params_[name]).fit(*data)
    assert search.predict(data[0]) == pytest.approx(direct.predict(data[0]))
    assert pickle.loads(pickle.dumps(direct)).score(*data) == direct.score(*data)
    with pytest.raises(NotFittedError):
        clone(direct).predict(data[0])


@pytest.mark.parametrize(
    ("text", "measure"),
    [
        ("CVaR:0.9", ro.ES(0.9)),
        ("0.25*mean + 7.5e-1 * es:.9", 0.25 * ro.Mean() + 0.75 * ro.ES(0.9)),
        ("mean-std:2", ro.MeanStd(2)),
        ("es:0.9-mean", ro.ES(0.9) - ro.Mean()),
        ("max(es:0.5, mean+2*gini)", ro.Kusuoka([ro.ES(0.5), ro.Mean() + 2 * ro.Gini()])),
        ("spectral:0.2:0.8", ro.Spectral([0.2, 0.8])),
        ("rvar:0.5:0.9", ro.RVaR(0.5, 0.9)),
    ],
)
def test_measures_as_text(text, measure):
    fitted = RobustPortfolio(ambiguity="sample").fit(RETURNS).set_params(risk=text)
    assert fitted.score(RETURNS) == pytest.approx(-measure(-fitted.predict(RETURNS)))


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (RobustPortfolio(risk="es"), (RETURNS,), "es:LEVEL"),
        (RobustPortfolio(risk="es:0.9 mean"), (RETURNS,), "Cannot read"),
        (RobustPortfolio(risk=""), (RETURNS,), "Cannot read"),
        (RobustPortfolio(ambiguity="gelbrick"), (RETURNS,), "Did you mean 'gelbrich'"),
        (RobustPortfolio(shape="symmetric"), (RETURNS,), "has no shape"),
        (RobustPortfolio(radius="bootstrap"), (RETURNS,), "needs ambiguity='gelbrich'"),
        (RobustPortfolio(max_weight={"IBM": 0.1}), (RETURNS,), "extra 'IBM'"),
        (RobustPortfolio(groups=[("AAPL", 0, 1)]), (RETURNS,), "members, lower, upper"),
        (RobustPortfolio(), (RETURNS[:1],), "At least 2 rows"),
        (IndexTracker(), (RETURNS, INDEX[1:]), "missing 0"),
        (IndexTracker(), (RETURNS, None), "needs the index"),
        (Newsvendor(), (-DEMAND,), "negative"),
    ],
)
def test_bad_input(model, data, message):
    with pytest.raises(ro.ModelError, match=message):
        model.fit(*data)


def test_features_are_not_taken_for_demand_in_silence():
    with pytest.warns(ro.ModelWarning, match="does not use y"):
        Newsvendor().fit(DEMAND, DEMAND["bread"])
