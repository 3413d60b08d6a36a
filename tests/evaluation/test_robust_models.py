"""Robust models dominate every member and are the least that do; and the orders and distances behind them."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import robustopt as ro
from tests.helpers import MEAN, close, primal, quantile, returns, shortfall

X = ro.Random()
LOSSES = np.array([-2.0, -0.5, 0, 0, 1, 2.5, 4])
P0 = np.array([0.1, 0.2, 0.15, 0.05, 0.25, 0.15, 0.1])
POINTS = np.array([-3, -2, -1.3, -0.2, 0.4, 1, 1.7, 3.1, 4.5])


@pytest.mark.parametrize("kind", [ro.FiniteSet, ro.Polytope])
@pytest.mark.parametrize("seed", range(5))
def test_finitely_many_samples(seed, kind):
    generator = np.random.default_rng(seed)
    samples = [(generator.normal(0, 1 + k, 4 + k).round(1) - k, generator.dirichlet(np.ones(4 + k))) for k in range(3)]
    models = [ro.Empirical(*sample) for sample in samples]
    one, two = (ro.robust_model(X, kind(models), order) for order in (1, 2))
    points = np.concatenate([np.linspace(-12, 8, 401), one.atoms, two.atoms])
    stop_loss = np.max([np.maximum(atoms - points[:, None], 0) @ weights for atoms, weights in samples], axis=0)
    cdf = np.min([(atoms <= points[:, None]) @ weights for atoms, weights in samples], axis=0)
    assert np.maximum(two.atoms - points[:, None], 0) @ two.weights == close(stop_loss, abs=1e-12)
    assert (one.atoms <= points[:, None]) @ one.weights == close(cdf, abs=1e-12)
    assert (two.stop_loss(points), one.cdf(points)) == (close(stop_loss), close(cdf))
    assert ro.dominates(one, two)
    for order, law in ((1, one), (2, two)):
        assert all(ro.dominates(law, model, order) for model in models)
        for index in range(len(law.atoms)):
            lowered = ro.Empirical(law.atoms - 0.01 * (np.arange(len(law.atoms)) == index), law.weights)
            assert not all(ro.dominates(lowered, model, order) for model in models)


@pytest.mark.parametrize("kind", [ro.FiniteSet, ro.Polytope])
def test_samples_mixed_with_continuous_laws(kind):
    laws = [stats.norm(0.8, 1), stats.t(4), stats.logistic(0.2, 0.8)]
    ambiguity = kind([LOSSES, *laws])
    one, two = (ro.robust_model(X, ambiguity, order) for order in (1, 2))
    stop_loss = [
        max(np.maximum(LOSSES - x, 0).mean(), *(integrate.quad(law.sf, x, np.inf)[0] for law in laws)) for x in POINTS
    ]
    assert two.stop_loss(POINTS) == close(stop_loss)
    assert two.mean() == close(0.8)
    for level in (0.05, 0.5, 0.8, 0.999):
        assert one.ppf(level) == close(max(quantile(level, LOSSES), *(law.ppf(level) for law in laws)))


def test_a_polytope_of_continuous_laws_has_its_worst_es_on_the_robust_model():
    laws = [stats.norm(1, 0.3), stats.norm(-1, 2.5)]

    def cost(x):
        return x + max(law.var() * law.pdf(x) + (law.mean() - x) * law.sf(x) for law in laws) / 0.4

    expected = optimize.minimize_scalar(cost, bracket=(0, 2), method="golden", tol=1e-10).fun
    assert ro.aggregated(ro.ES(0.6), X, ro.FiniteSet(laws)).value == close(expected)
    assert ro.worst_case(ro.ES(0.6), X, ro.Polytope(laws)).value == close(expected)


SAMPLE = ro.Empirical(LOSSES, P0)


@pytest.mark.parametrize(
    ("ambiguity", "limits"),
    [
        (ro.Box(SAMPLE, P0 / 2, 1.4 * P0), lambda p: [p >= P0 / 2, p <= 1.4 * P0]),
        (ro.Ellipsoid(SAMPLE, 0.15), lambda p: [cp.norm(p - P0) <= 0.15]),
        (ro.ChiSquare(SAMPLE, 0.3), lambda p: [cp.sum((p - P0) ** 2 / P0) <= 0.3]),
        (ro.KullbackLeibler(SAMPLE, 0.1), lambda p: [cp.sum(cp.rel_entr(p, P0)) <= 0.1]),
        (ro.TotalVariation(SAMPLE, 0.15), lambda p: [cp.norm1(p - P0) <= 0.3]),
    ],
    ids=["box", "ellipsoid", "chi-square", "entropy", "variation"],
)
def test_sets_of_probabilities(ambiguity, limits):
    p = cp.Variable(7)
    one, two = (ro.robust_model(X, ambiguity, order) for order in (1, 2))
    assert one.sf(POINTS) == close([primal(MEAN, 1.0 * (x < LOSSES), p, limits(p)) for x in POINTS], abs=1e-6)
    expected = [primal(MEAN, np.maximum(LOSSES - x, 0), p, limits(p)) for x in POINTS]
    assert two.stop_loss(POINTS) == close(expected, abs=1e-6)


def test_mean_and_variance():
    """Mao, Wang and Wu, Proposition 4."""
    one, two = (ro.robust_model(1 - 2 * X, ro.MeanCovariance(0.5, 0.25), order) for order in (1, 2))
    assert one.cdf(POINTS) == close(np.maximum(POINTS, 0) ** 2 / (1 + POINTS**2))
    assert two.cdf(POINTS) == close((1 + POINTS / np.hypot(1, POINTS)) / 2)
    assert two.stop_loss(POINTS) == close((np.hypot(1, POINTS) - POINTS) / 2)
    assert (one.mean(), two.mean()) == (close(math.pi / 2), close(0))


LEVELS = np.array([0.03, 0.27, 0.6, 0.93, 0.9999])


@pytest.mark.parametrize("p", [1.5, 2, 4])
def test_wasserstein_second_order(p):
    """Mao, Wang and Wu, Theorem 4(b)."""
    law = ro.robust_model(X, ro.Wasserstein(SAMPLE, 0.3, p))
    nominal = np.array([quantile(level, LOSSES, P0) for level in LEVELS])
    assert law.ppf(LEVELS) == close(nominal + 0.3 * (1 - 1 / p) * (1 - LEVELS) ** (-1 / p))
    assert law.mean() == close(P0 @ LOSSES + 0.3)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("discrete", [True, False])
def test_wasserstein_first_order(p, discrete):
    """Mao, Wang and Wu, (23): lifting the tail up to the quantile spends exactly the budget."""
    law = ro.robust_model(X, ro.Wasserstein(SAMPLE if discrete else stats.norm(), 0.3, p), order=1)
    for level, top in zip(LEVELS[:4], law.ppf(LEVELS[:4]), strict=True):
        if discrete:
            spent = np.clip(np.cumsum(P0) - level, 0, P0) @ np.maximum(top - LOSSES, 0) ** p
        else:
            spent = integrate.quad(lambda x, top=top: (top - x) ** p * stats.norm.pdf(x), stats.norm.ppf(level), top)[0]
        assert spent == close(0.3**p)


def test_gelbrich_quantiles():
    slope, u = np.array([3.0, -4]), LEVELS
    ball = ro.Gelbrich([1, 0.5], np.eye(2) * 0.16, 0.1)
    one, two = (ro.robust_model(slope @ ro.Random(2), ball, order) for order in (1, 2))
    assert one.ppf(u) == close(1 + 2 * np.sqrt(u / (1 - u)) + 0.5 / np.sqrt(1 - u))
    assert two.ppf(u) == close(1 + 2 * (u - 0.5) / np.sqrt(u * (1 - u)) + 0.25 / np.sqrt(1 - u))


CONVEX = {
    "ball": ro.Wasserstein(SAMPLE, 0.3),
    "ball around a law": ro.Wasserstein(stats.expon(), 0.3, p=3),
    "Gelbrich": ro.Gelbrich(1, 4, 0.3),
    "symmetric": ro.MeanCovariance(1, 4, "symmetric"),
    "unimodal": ro.MeanCovariance(1, 4, "symmetric-unimodal"),
    "symmetric ball": ro.Gelbrich(1, 4, 0.3, "symmetric"),
    "gaussian ball": ro.Gelbrich(1, 4, 0.3, "gaussian"),
    "Delage-Ye": ro.DelageYe(1, 4, 0.2, 1.5),
    "central moment": ro.CentralMoment(1, 2, 3),
    "marginal": ro.Marginals([stats.expon()]),
}


@pytest.mark.parametrize("name", CONVEX)
def test_the_robust_model_is_tight(name):
    """Its quantile is the worst VaR, and at second order its upper tail has the worst ES."""
    ambiguity = CONVEX[name]
    one, two = (ro.robust_model(X, ambiguity, order) for order in (1, 2))
    for level in (0.3, 0.7, 0.95):
        assert one.ppf(level) == close(ro.worst_case(ro.VaR(level), X, ambiguity).value)
        worst = ro.worst_case(ro.ES(level), X, ambiguity).value
        assert ro.ES(level)(two) == close(worst) if level > 0.5 else ro.ES(level)(two) >= worst - 1e-7
    assert ro.dominates(two, ambiguity.nominal)
    assert ro.dominates(one, ambiguity.nominal, order=1)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "ambiguity",
    [CONVEX["ball"], CONVEX["Gelbrich"], ro.FiniteSet([stats.norm(1, 0.3), stats.norm(-1, 2.5)])],
    ids=["ball", "Gelbrich", "two laws"],
)
def test_the_methods_of_a_robust_model_agree(ambiguity, order):
    law = ro.robust_model(X, ambiguity, order)
    assert (law.cdf(law.ppf(LEVELS) + 1e-9) >= LEVELS - 1e-9).all()
    assert (law.cdf(law.ppf(LEVELS) - 1e-4) < LEVELS).all()
    points = np.linspace(1, 3, 2001)
    assert law.stop_loss(1) - law.stop_loss(3) == close(np.trapezoid(law.sf(points), points), rel=1e-3)
    draws = law.rvs(2000, random_state=0)
    assert (draws[:, None] <= POINTS).mean(axis=0) == pytest.approx(law.cdf(POINTS), abs=0.035)
    for measure in (ro.RVaR(0.5, 0.9), ro.TverskyKahneman(0.9), ro.Expectile(0.7)):
        assert ro.aggregated(measure, X, ambiguity, order).value == close(measure(law))


def test_a_set_with_no_upper_bound():
    with pytest.raises(ro.InfiniteRiskError, match="p=1"):
        ro.robust_model(X, ro.Wasserstein(SAMPLE, 0.1, p=1))


@pytest.mark.parametrize(
    ("larger", "smaller", "first", "second"),
    [
        ([1, 2, 3], [3, 1, 2], True, True),
        ([0, 4], [2], False, True),
        ([2], [0, 4], False, False),
        ([0, 4], [2.001], False, False),
        (ro.Empirical([0, 1], [0.3, 0.7]), [0] * 3 + [1] * 7, True, True),
        ([0, 1], ro.Empirical([0, 1, 2], [0.5, 0.5 - 1e-8, 1e-8]), False, False),
        (stats.norm(1, 1), stats.norm(), True, True),
        (stats.norm(0, 2), stats.norm(), False, True),
        (stats.norm(3, 1), stats.norm(0, 2), False, False),
        (stats.uniform(), [0.25, 0.75], False, True),
        (stats.uniform(), [0, 0.5], True, True),
        (stats.uniform(), [0, 0.5001], False, True),
        ([0.5, 1], stats.uniform(), True, True),
        (stats.pareto(1), stats.expon(), True, True),
    ],
)
def test_dominance(larger, smaller, first, second):
    assert (ro.dominates(larger, smaller, 1), ro.dominates(larger, smaller, 2)) == (first, second)


def test_dominance_on_random_samples():
    generator, seen = np.random.default_rng(0), set()
    for _ in range(100):
        a, b = generator.integers(0, 6, 4), generator.integers(0, 5, 6)
        first = all((a > x).mean() >= (b > x).mean() for x in range(6))
        second = all(shortfall({k / 12: 1}, a) >= shortfall({k / 12: 1}, b) - 1e-9 for k in range(12))
        assert (ro.dominates(a, b, 1), ro.dominates(a, b, 2)) == (first, second)
        seen.add((first, second))
    assert len(seen) == 3


@pytest.mark.parametrize(("p", "norm"), [(1, 1), (2, 2), (3, np.inf), (1, 2)])
def test_wasserstein_distance_is_the_best_matching(p, norm):
    a, b = returns(0, 5), returns(1, 5)
    costs = [np.mean(np.linalg.norm(a - b[list(o)], norm, axis=1) ** p) for o in itertools.permutations(range(5))]
    assert ro.wasserstein_distance(a, b, p, norm) == close(min(costs) ** (1 / p))


def test_wasserstein_distance_on_the_line():
    other = returns(0, 5)[:, 0]
    assert ro.wasserstein_distance(SAMPLE, other, 1) == close(stats.wasserstein_distance(LOSSES, other, P0))
    assert ro.wasserstein_distance(stats.norm(), stats.norm(3, 5)) == close(5)
    assert ro.wasserstein_distance(stats.uniform(), [0.25, 0.75], 1) == close(0.125)
    assert ro.wasserstein_distance(stats.t(2), [0.0]) == math.inf


@pytest.mark.parametrize("metric", [None, np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])], ids=["plain", "metric"])
def test_gelbrich_distance_is_the_trace_formula(metric):
    a, b = returns(0), returns(1)
    root = np.eye(3) if metric is None else linalg.sqrtm(metric)
    one, two = (np.cov((rows @ root).T, ddof=0) for rows in (a, b))
    cross = linalg.sqrtm(linalg.sqrtm(two) @ one @ linalg.sqrtm(two))
    expected = np.sqrt(np.sum(((a - b).mean(axis=0) @ root) ** 2) + np.trace(one + two - 2 * cross))
    assert ro.gelbrich_distance(a, b, metric) == close(expected)
    pairs = [(rows.mean(axis=0), np.cov(rows.T, ddof=0)) for rows in (a, b)]
    assert ro.gelbrich_distance(*pairs, metric) == close(expected)


def test_gelbrich_distance_with_singular_covariances():
    assert ro.gelbrich_distance(([0, 0], np.diag([9, 0])), ([0, 0], np.diag([0, 16]))) == close(5)
    assert ro.gelbrich_distance(([0, 0], np.zeros((2, 2))), ([0, 4], np.diag([9, 0]))) == close(5)


@pytest.mark.parametrize("kind", [ro.ChiSquare, ro.KullbackLeibler, ro.Ellipsoid])
def test_a_robust_model_keeps_the_radius_that_it_was_built_with(kind):
    radius = cp.Parameter(nonneg=True, value=0.1)
    model = ro.robust_model(X, kind(LOSSES, radius))
    radius.value = 0.9
    assert model.mean() == close(ro.worst_case(ro.Mean(), X, kind(LOSSES, 0.1)).value)


def test_stop_loss_at_infinity():
    assert ro.robust_model(X, ro.MeanCovariance(0, 1)).stop_loss([-np.inf, 0, np.inf]) == close([np.inf, 0.5, 0])


@pytest.mark.parametrize(
    "build",
    [
        lambda: stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3.0])),
        pytest.param(
            lambda: stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)]),
            marks=pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15"),
        ),
    ],
    ids=["histogram", "mixture"],
)
def test_quantiles_at_a_gap_in_a_continuous_law(build):
    law = build()
    found = [measure(law) for measure in (ro.VaR(0.25), ro.VaR(0.5), ro.VaR(0.5, "right"), ro.ES(0.5))]
    assert found == close([0.5, 1, 2, 2.5])


@pytest.mark.parametrize("kind", [ro.ChiSquare, ro.KullbackLeibler])
def test_a_smooth_spectrum_ignores_scenarios_without_probability(kind):
    atoms, weights = [-8.0, -8, 4, 0, -12, -4], [0.35, 0.3, 0.2, 0.15, 0, 0]
    whole, kept = (kind(ro.Empirical(atoms[:size], weights[:size]), 1.2) for size in (6, 4))
    assert ro.worst_case(ro.PowerDistortion(2), X, whole).value == close(
        ro.worst_case(ro.PowerDistortion(2), X, kept).value
    )


@pytest.mark.parametrize(("p", "apart"), [(20, 0), (2, 1e6)])
def test_wasserstein_distance_far_below_the_mean_distance(p, apart):
    first, noise = np.random.default_rng(0).normal(size=(2, 30, 3))
    first[:15] += apart
    second = (first + 1e-4 * noise)[::-1]
    assert ro.wasserstein_distance(first, second, p) == close(
        1e-4 * np.mean(linalg.norm(noise, axis=1) ** p) ** (1 / p)
    )
    assert ro.wasserstein_distance(first, first[::-1], p) == 0


@pytest.mark.parametrize("size", [0.01, 1e4])
def test_wasserstein_distance_of_a_high_order(size):
    assert ro.wasserstein_distance([0, size], [0, 2 * size], 200) == close(size * 0.5 ** (1 / 200))
    assert ro.wasserstein_distance(stats.uniform(0, size), stats.uniform(size, size), 200) == close(size)
