"""Formulas and tables from the papers on mean and variance, model aggregation and distortion riskmetrics."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import robustopt as ro
from tests.helpers import close, least, scalar_risks, term

STANDARD = ro.MeanCovariance(0, 1)
DIFFERENCE = ro.TverskyKahneman(0.8) - ro.TverskyKahneman(0.7)


def first(u):
    return math.sqrt(u / (1 - u))


def second(u):
    return (u - 0.5) / math.sqrt(u * (1 - u))


def average(quantile, lower, upper):
    return integrate.quad(quantile, lower, upper)[0] / (upper - lower)


def first_order_expectile(level):
    def balance(x):
        above = math.pi / 2 - math.atan(x)
        return level * above - (1 - level) * (x - math.pi / 2 + above)

    return optimize.brentq(balance, 0, 100)


def table_rows():
    for a in (0.6, 0.95):
        yield ro.ES(a), first(a), average(first, a, 1), first(a)
        yield ro.RVaR(a, 0.99), first(a), average(first, a, 0.99), average(second, a, 0.99)
        yield ro.VaR(a), first(a), first(a), second(a)
        yield ro.Expectile(a), second(a), first_order_expectile(a), second(a)
    for k in (1, 1.5, 10):
        beta = math.sqrt(math.pi) * math.gamma(k + 0.5) / math.gamma(k)
        yield ro.PowerDistortion(k), (k - 1) / math.sqrt(2 * k - 1), beta, beta * (k - 1) / (2 * k - 1)


@pytest.mark.parametrize("row", list(table_rows()), ids=lambda row: str(row[0]))
def test_mao_wang_wu_table_1(row):
    for approach, factor in zip(("WR", "MA1", "MA2"), row[1:], strict=True):
        assert scalar_risks(approach, row[0], ro.MeanCovariance(1, 4)) == close([1 + 2 * factor] * 2)


@pytest.mark.parametrize("level", [0.2, 0.9])
def test_mao_wang_wu_example_1(level):
    e, X = (1 - level) / 2, ro.Random()
    models = ro.FiniteSet([[0.0], ro.Empirical([-1 / (1 - e) - 1, 1 / e], [1 - e, e])])
    law = ro.robust_model(X, models)
    assert (law.atoms, law.weights) == (close([-1 / (1 - e), 1 / e]), close([1 - e, e]))
    assert scalar_risks("MA2", ro.ES(level), models) == close([(1 / e - 1 / (1 - e)) / 2] * 2)
    assert scalar_risks("WR", ro.ES(level), models) == close([max(1 / e - (2 - e) / (1 - e), 0) / 2] * 2)


@pytest.mark.parametrize("level", [1 / 6, 0.3])
def test_mao_wang_wu_example_3(level):
    a = cp.Variable(2, nonneg=True, value=[0.5, 2])
    loss, models = cp.max(a) * ro.Random(), ro.FiniteSet([[-1], [-9, -9, 9]])
    law = ro.robust_model(loss, models)
    assert (law.atoms, law.weights) == (close([-12, 18]), close([2 / 3, 1 / 3]))
    worst = ro.worst_case(ro.ES(level), loss, models)
    assert worst.value == close(2 * max(-1, 6 / (1 - level) - 9))
    assert ro.aggregated(ro.ES(level), loss, models).value == close(2 * (5 / (1 - level) - 6))
    with pytest.raises(ro.ModelError, match="convex"):
        least(worst, [cp.sum(a) == 1])


@pytest.mark.parametrize("p", [1, 1.3, 2])
def test_li_corollaries(p):
    moments = ro.MeanCovariance(1, 4)
    assert scalar_risks("WR", ro.HigherOrder(3, p), moments) == close([1 + 2 * math.sqrt(3**p - 1)] * 2)
    factor = 1 if p == 2 else p**0.5 / 2 ** (1 / p) * (2 - p) ** (1 / p - 0.5)
    assert scalar_risks("WR", ro.Semideviation(0.7, p), moments) == close([1 + 2 * 0.7 * factor] * 2)


@pytest.mark.parametrize("p", [1.1, 2, 3.5, 12])
@pytest.mark.parametrize("a", [0.1, 0.95])
def test_pesenti_wang_wang_corollary_1(a, p):
    ambiguity, X = ro.CentralMoment(1, 2, p), ro.Random()
    common = 2 * (a**p * (1 - a) + (1 - a) ** p * a) ** (-1 / p)
    for measure in (ro.VaR(a), ro.ES(a)):
        assert scalar_risks("WR", measure, ambiguity) == close([1 + a * common] * 2)
    for measure in (ro.VaR(a), ro.RVaR(0, a)):
        assert ro.best_case(measure, X, ambiguity).value == close(1 - (1 - a) * common)


def test_pesenti_wang_wang_example_17():
    assert scalar_risks("WR", DIFFERENCE, ro.CentralMoment(5, 2, 2)) == close([2 * 0.3345438] * 2)
    assert scalar_risks("WR", DIFFERENCE, STANDARD) == close([0.3345438] * 2)


@pytest.mark.parametrize(
    ("cov", "weights", "value"),
    [
        (np.eye(3), [1 / 3] * 3, 0.193),
        ([[2, -1, 0], [-1, 2, -1], [0, -1, 2]], [0.3, 0.4, 0.3], 0.150),
        ([[1, 1, 1], [1, 2, 1], [1, 1, 3]], [1, 0, 0], 0.335),
        (np.diag([1, 2, 3, 4, 5]), [0.438, 0.219, 0.146, 0.110, 0.088], 0.221),
    ],
)
def test_pesenti_wang_wang_table_1(cov, weights, value):
    a = cp.Variable(len(weights), nonneg=True)
    risk = ro.worst_case(DIFFERENCE, a @ ro.Random(a.size), ro.MeanCovariance(np.arange(a.size), cov))
    assert least(risk, [cp.sum(a) == 1]) == pytest.approx(value, abs=5e-4)
    assert a.value == pytest.approx(weights, abs=1e-3)


@pytest.mark.parametrize(
    ("law", "penalties", "values"),
    [
        (lambda s: stats.lomax(3 + s), (2.5, 3, 4), (3.7434, 3.2171, 3.1611)),
        (lambda s: stats.norm(1, math.sqrt(1 + s)), (4, 2, 3), (5.7849, 4.0827, 4.1322)),
        (lambda s: stats.expon(scale=1 / (1 + s)), (3, 4, 7), (4.4057, 3.8930, 4.2303)),
    ],
    ids=["Lomax", "normal", "exponential"],
)
def test_pesenti_wang_wang_table_3(law, penalties, values):
    for n, penalty, value in zip((3, 10, 20), penalties, values, strict=True):
        a = cp.Variable(n, nonneg=True)
        risk = ro.worst_case(ro.ES(0.95), a @ ro.Random(n), ro.Marginals([law(s) for s in np.linspace(0, 1, n)]))
        assert least(risk + penalty * cp.norm(a), [cp.sum(a) == 1]) == pytest.approx(value, abs=6e-5)


WEIGHTINGS = {0.6: 0.7759842, 0.7: 0.3881166, 0.9: 0.0872431}


@pytest.mark.parametrize(
    ("measure", "shape", "expected"),
    [
        *((ro.TverskyKahneman(gamma), None, value) for gamma, value in WEIGHTINGS.items()),
        (ro.VaR(0.95), "symmetric-unimodal", 2.108185),
        (ro.VaR(0.75), "symmetric-unimodal", 0.866025),
        (ro.ES(0.25), "symmetric", 0.4714045),
        (ro.VaR(0.9), "symmetric", math.sqrt(5)),
        (ro.VaR(0.3), "symmetric", 0),
        (ro.VaR(0.3), "symmetric-unimodal", 0),
        (ro.VaR(0.9), "gaussian", stats.norm.ppf(0.9)),
        (ro.ES(0.9), "gaussian", stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1),
        (ro.Gini(), None, 1 / math.sqrt(3)),
        (ro.Wang(1.5), None, math.sqrt(math.expm1(1.5**2))),
        (ro.ProportionalHazard(0.51), None, 0.49 / math.sqrt(0.02)),
        (ro.Distortion(lambda t: t**0.6), None, 0.4 / math.sqrt(0.2)),
        (ro.Spectral(lambda u: 0.6 * (1 - u) ** -0.4), None, 0.4 / math.sqrt(0.2)),
        (ro.Distortion(lambda t: t**0.7 / (t**0.7 + (1 - t) ** 0.7) ** (1 / 0.7)), None, 0.3881166),
        (ro.SecondOrderSuperquantile(0.9), None, math.sqrt(19)),
        (ro.InterQuantileRange(0.9), None, math.sqrt(20)),
        (ro.InterESRange(0.9), None, math.sqrt(20)),
        (ro.MedianShortfall(0.8), None, 3),
        (ro.VaR(0.9) - ro.Mean(), None, 3),
    ],
    ids=str,
)
def test_mean_zero_and_variance_one(measure, shape, expected):
    assert scalar_risks("WR", measure, ro.MeanCovariance(0, 1, shape)) == close([expected] * 2)


@pytest.mark.parametrize("budget", [0.1, 1, 5])
def test_preference_robustness(budget):
    """Pesenti, Wang and Wang, (26), on three weightings: the penalties decide which one binds."""
    penalties, a = [1.0, 0.2, 0.1], cp.Variable(2, nonneg=True)
    measure = ro.Kusuoka([ro.TverskyKahneman(gamma) for gamma in WEIGHTINGS], penalties)
    risk = ro.worst_case(measure, a @ ro.Random(2), ro.MeanCovariance([1, 1], np.eye(2)))
    expected = budget + max(budget / 2**0.5 * np.array(list(WEIGHTINGS.values())) - penalties)
    assert least(risk, [cp.sum(a) == budget]) == close(expected)


def test_two_raw_moments_are_a_mean_and_a_variance():
    assert scalar_risks("WR", ro.PowerDistortion(5), ro.RawMoments([1, 5])) == close([1 + 2 * 4 / 3] * 2)


def test_raw_moments_bracket_a_smooth_spectrum():
    """The uniform law attains the two-moment bound of this spectrum, so its higher moments change nothing."""
    bounds = ro.worst_case(ro.PowerDistortion(2), ro.Random(), ro.RawMoments([0, 1, 0, 1.8])).bracket()
    assert bounds.lower - 1e-7 <= 1 / math.sqrt(3) <= bounds.upper + 1e-7
    assert bounds.upper - bounds.lower < 1e-3


@pytest.mark.parametrize(
    ("laws", "signs", "expected"),
    [
        ([stats.uniform()] * 3, [1, 1, 1], 3 * 0.95),
        ([stats.uniform()] * 3, [1, 1, -1], 3 * 0.95 - 1),
        ([stats.expon()] * 2, [1, 1], 2 * stats.expon.ppf(0.95)),
        ([stats.lomax(0.8)] * 2, [2, 2], 4 * stats.lomax(0.8).ppf(0.95)),
    ],
    ids=["uniform", "one short", "exponential", "infinite mean"],
)
def test_the_rearrangement_bracket(laws, signs, expected):
    """Uniform tails mix to a constant, and two equal convex tails pair off at their middle."""
    risk = ro.worst_case(ro.VaR(0.9), np.array(signs) @ ro.Random(len(laws)), ro.Marginals(laws))
    bounds = risk.bracket()
    assert not bounds.exact
    assert bounds.lower <= expected
    assert [bounds.lower, bounds.upper] == close([expected] * 2, rel=1e-3)
    with pytest.raises(ro.UnsupportedError, match=r"bracket\(\)"):
        _ = risk.value


def test_an_exact_risk_has_a_closed_bracket():
    bounds = term("WR", ro.ES(0.8), ro.Random(), STANDARD).bracket()
    assert (bounds.lower, bounds.upper, bounds.exact) == (close(2), close(2), True)


@pytest.mark.parametrize(
    ("measure", "ambiguity", "expected"),
    [
        (ro.ES(0.5), ro.FiniteSet([[2, 5, 8, 9], [-5, 9, 9, 9]]), 8.5),
        (ro.Mean(), ro.Polytope([[2, 5, 8, 9], [-5, 9, 9, 9]]), 5.5),
        (ro.ES(0.5), ro.Polytope([[0, 0, 0, 8], [3.0]]), 3),
        (ro.ES(0.5), ro.Box([1, 2, 3, 4], 0.1, 0.4), 2.6),
        (ro.VaR(0.7), ro.Box([1, 2, 3, 4], 0.1, 0.4), 2),
        (ro.VaR(0.8), ro.Box([1, 2, 3, 4], 0.1, 0.4), 2),
        (ro.Mean(), ro.TotalVariation([1, 2, 3, 4], 0.1), 2.2),
        (ro.Mean(), ro.Wasserstein([1, 2, 3, 4], 0.3), 2.2),
        (ro.Mean(), ro.Gelbrich(1, 4, 0.3), 0.7),
        (ro.ES(0.9), ro.MeanCovariance(1, 4), 1),
        (ro.VaR(0.2), ro.MeanCovariance(1, 4), -3),
        (ro.ES(0.5), ro.MeanCovariance(1, 4, "gaussian"), 1 + 4 * stats.norm.pdf(0)),
        (ro.Gini(), ro.CentralMoment(1, 2, 3), 0),
        (ro.PowerDistortion(2) * -1, ro.CentralMoment(1, 2, 2), -1 - 2 / math.sqrt(3)),
    ],
    ids=str,
)
def test_best_cases(measure, ambiguity, expected):
    assert ro.best_case(measure, ro.Random(), ambiguity).value == close(expected)
