"""What cannot be done exactly is refused, with the combination, the reason and something that works."""

import re

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import robustopt as ro
from tests.helpers import BLEND, least, mixture, returns, term

ROWS = returns(0, 8, 2)
MOMENTS = ROWS.mean(axis=0), np.cov(ROWS.T)
LOSSES = {
    "affine": lambda w, X: -w @ X,
    "kinked": lambda w, X: cp.maximum(w @ X, -X[0], 0.1),
    "squared": lambda w, X: cp.square(w @ X),
    "exponential": lambda w, X: cp.exp(-w @ X),
}
SETS = {
    "sample": ROWS,
    "finite": ro.FiniteSet([ROWS[:4], ROWS[4:]]),
    "ellipsoid": ro.Ellipsoid(ROWS, 0.1, np.linspace(0.5, 1, 8)),
    "normal": ro.Normal(*MOMENTS),
    "ball": ro.Wasserstein(ROWS, 0.1),
    "ball 1": ro.Wasserstein(ROWS, 0.1, p=1),
    "ball with support": ro.Wasserstein(ROWS, 0.1, support=(-4, 4)),
    "moments": ro.MeanCovariance(*MOMENTS),
    "unimodal": ro.MeanCovariance(*MOMENTS, "symmetric-unimodal"),
    "gaussian": ro.MeanCovariance(*MOMENTS, "gaussian"),
    "symmetric ball": ro.Gelbrich(*MOMENTS, 0.1, "symmetric"),
    "marginals": ro.Marginals([stats.norm(), stats.expon()]),
}


def solve(approach, measure, loss, ambiguity):
    w = cp.Variable(2, nonneg=True)
    return least(term(approach, measure, LOSSES[loss](w, ro.Random(2)), ambiguity), [cp.sum(w) == 1])


def suggested(message, name):
    """The combination that a message offers, rebuilt from its text."""
    offer = message.split("The nearest that works: ")[1]
    if offer.startswith("a sample of X"):
        return "WR", ro.ES(0.9), ROWS
    approach, measure, described = re.fullmatch(r"(\w+) of (.*) over (.*)\.", offer).groups()
    options = [SETS[name], SETS["ball"], SETS["ball 1"], SETS["moments"], ro.Gelbrich(*MOMENTS, 0.1)]
    ambiguity = next(s for s in options if described == repr(ro.Empirical(s) if s is ROWS else s))
    return approach, eval(measure, dict(vars(ro))), ambiguity


@pytest.mark.parametrize(
    ("approach", "measure", "loss", "name"),
    [
        ("MA1", ro.ES(0.8), "affine", "finite"),
        ("MA1", ro.ES(0.8), "affine", "ellipsoid"),
        ("MA1", ro.ES(0.8), "kinked", "moments"),
        ("MA2", ro.ES(0.8), "affine", "ball 1"),
        ("MA2", ro.VaR(0.8), "affine", "finite"),
        ("WR", ro.RVaR(0.6, 0.9), "affine", "sample"),
        ("WR", ro.TverskyKahneman(0.7), "affine", "sample"),
        ("WR", ro.Expectile(0.2), "affine", "sample"),
        ("MA2", ro.VaR(0.8), "affine", "ellipsoid"),
        ("WR", ro.VaR(0.8), "affine", "ball"),
        ("WR", ro.VaR(0.8), "affine", "ball with support"),
        ("WR", ro.VaR(0.8), "affine", "marginals"),
        ("WR", ro.VaR(0.2), "affine", "gaussian"),
        ("WR", ro.VaR(0.2), "affine", "normal"),
        ("WR", ro.TverskyKahneman(0.7), "affine", "marginals"),
        ("WR", ro.ES(0.8), "kinked", "normal"),
        ("WR", ro.ES(0.8), "kinked", "symmetric ball"),
        ("WR", ro.ES(0.8), "exponential", "moments"),
        ("WR", ro.ES(0.8), "exponential", "ball"),
        ("WR", ro.ES(0.8), "squared", "ball 1"),
        ("WR", mixture(BLEND), "affine", "unimodal"),
        ("WR", ro.ProportionalHazard(0.4), "affine", "moments"),
    ],
    ids=str,
)
def test_the_nearest_combination_works(approach, measure, loss, name):
    with pytest.raises(ro.UnsupportedError) as caught:
        solve(approach, measure, loss, SETS[name])
    message = str(caught.value)
    assert f"{approach} of {measure} over" in message
    assert re.search(r"loss: \w.{15,}\. The nearest", message)
    assert not re.search(r"\brule\b|largest expectation", message)
    approach, measure, ambiguity = suggested(message, name)
    assert np.isfinite(solve(approach, measure, loss, ambiguity))


@pytest.mark.parametrize(
    ("approach", "measure", "ambiguity"),
    [
        ("WR", ro.TverskyKahneman(0.5), ro.MeanCovariance(0, 1)),
        ("WR", ro.ProportionalHazard(0.5), ro.Gelbrich(0, 1, 0.1)),
        ("WR", ro.Distortion(np.sqrt), ro.MeanCovariance(0, 1)),
        ("WR", ro.Spectral(lambda u: 0.5 / np.sqrt(1 - u)), ro.MeanCovariance(0, 1)),
        ("WR", ro.Distortion(lambda t: float(t > 0)), ro.MeanCovariance(0, 1)),
        ("WR", ro.HigherOrder(2, 3), ro.MeanCovariance(0, 1)),
        ("WR", ro.Semideviation(0.5, 2.5), ro.MeanCovariance(0, 1)),
        ("WR", ro.ProportionalHazard(0.6), ro.CentralMoment(0, 1, 1.5)),
        ("WR", ro.Wang(0.1), ro.Wasserstein([0, 1], 0.1, p=1)),
        ("WR", ro.SecondOrderSuperquantile(0.5), ro.Wasserstein([0, 1], 0.1, p=1)),
        ("WR", ro.ProportionalHazard(0.5), ro.Wasserstein([0, 1], 0.1)),
        ("WR", ro.ES(0.9), ro.FiniteSet([[0, 1], stats.pareto(1)])),
        ("MA2", ro.Mean(), ro.Wasserstein([0, 1], 0.1, p=1)),
        ("MA1", ro.ES(0.9), ro.Wasserstein([0, 1], 0.1, p=1)),
        ("MA2", ro.MeanStd(1), ro.MeanCovariance(0, 1)),
        ("MA2", ro.ProportionalHazard(0.5), ro.MeanCovariance(0, 1)),
    ],
    ids=str,
)
def test_infinite_risks_say_why(approach, measure, ambiguity):
    size = cp.Variable(nonneg=True, value=1)
    risk = term(approach, measure, size * ro.Random(), ambiguity)
    assert risk.value == np.inf
    assert len(risk.method.split()) > 4
    with pytest.raises(ro.InfiniteRiskError, match=r"is infinite.*: \w"):
        least(risk, [size >= 1])


def test_a_best_case_is_not_optimized():
    w = cp.Variable(2, nonneg=True)
    with pytest.raises(ro.UnsupportedError, match="evaluated only"):
        least(ro.best_case(ro.ES(0.8), -w @ ro.Random(2), SETS["moments"]), [cp.sum(w) == 1])


def test_a_negative_coefficient_on_a_norm_still_evaluates():
    risk = ro.worst_case(ro.VaR(0.2), ro.Random(), ro.MeanCovariance(1, 4, "gaussian"))
    assert risk.value == pytest.approx(stats.norm(1, 2).ppf(0.2))


@pytest.mark.parametrize("measure", [ro.MeanStd(2), ro.Gini()], ids=str)
def test_a_measure_that_is_not_monotone_needs_an_affine_loss(measure):
    with pytest.raises(ro.ModelError, match=r"not monotone.*maximum"):
        solve("WR", measure, "kinked", ROWS)


@pytest.mark.parametrize(
    ("approach", "loss", "name"),
    [
        ("MA1", "kinked", "moments"),
        ("WR", "kinked", "normal"),
        ("WR", "kinked", "symmetric ball"),
        ("WR", "squared", "ball 1"),
    ],
)
def test_the_reason_concerns_the_model_at_hand(approach, loss, name):
    with pytest.raises(ro.UnsupportedError) as caught:
        solve(approach, ro.ES(0.8), loss, SETS[name])
    assert not re.search("expectile|smooth spectrum|mean and deviation", str(caught.value))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_risk_is_never_nan():
    steps = ro.Distortion(lambda t: np.floor(4 * t) / 4)
    with pytest.raises(ro.UnsupportedError, match="infinite parts"):
        _ = ro.worst_case(steps, ro.Random(), ro.Gelbrich(0, 1, 2, "gaussian")).value


def test_the_iterative_method_refuses_a_falling_measure_of_a_convex_loss():
    X, w, rows = ro.Random(2), cp.Variable(2), np.random.default_rng(0).normal(size=(2, 8, 2))
    risk = ro.worst_case(ro.Mean() + 2 * ro.Gini(), cp.abs(w @ X), ro.FiniteSet(list(rows)))
    with pytest.raises(ro.ModelError, match="not monotone"):
        ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(method="iterative")


@pytest.mark.parametrize("measure", [ro.Semideviation(1, 2), ro.ES(0.5) + ro.Expectile(0.8)], ids=str)
@pytest.mark.parametrize("ambiguity", ["ellipsoid", "ball", "ball 1"])
def test_a_measure_without_a_rule_is_not_told_of_the_rules_for_others(measure, ambiguity):
    X, w = ro.Random(2), cp.Variable(2)
    with pytest.raises(ro.UnsupportedError, match="loss: no exact method is known for this measure"):
        ro.Problem(cp.Minimize(ro.worst_case(measure, -w @ X, SETS[ambiguity]))).compile()


@pytest.mark.parametrize(
    ("integer", "name", "reason"),
    [(False, "moments", "has a second stage"), (True, "moments", "has a second stage"), (True, "ball", "one by one")],
)
def test_a_refused_second_stage_is_told_what_to_use(integer, name, reason):
    X, stock, bought = ro.Random(2), cp.Variable(nonneg=True), cp.Variable(nonneg=True, integer=integer)
    later = ro.recourse(3 * bought, [stock + bought >= X[0]], [bought])
    moments = ro.Moments(ro.expect(X) == 0, support=(-4, 4))
    ambiguity = moments if name == "moments" else SETS[name]
    with pytest.raises(ro.UnsupportedError, match=f"{reason}.*a sample of X.*ChiSquare or Box") as caught:
        least(stock + ro.worst_case(ro.Mean(), later, ambiguity))
    assert ("as a formula" in str(caught.value)) != integer
    for offered in ROWS, ro.ChiSquare(ROWS, 0.1), ro.Box(ROWS, 0.1, 0.2):
        assert np.isfinite(least(stock + ro.worst_case(ro.Mean(), later, offered)))
    # The cost is stock + 3 (4 - stock) / 2 when X is -4 or 4 with equal probability, and least at a stock of 4.
    assert least(stock + ro.worst_case(ro.Mean(), 3 * cp.pos(X[0] - stock), moments)) == pytest.approx(4)
