"""Measures on samples and on laws, held against their definitions."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import robustopt as ro
from tests.helpers import close, distorted, expectile, quantile, scalar_risks, shortfall

TIES = np.array([3.0, -1, 3, 0.5, 7, -1, 3, 2, -4])
SAMPLES = {
    "ties": (TIES, np.full(9, 1 / 9)),
    "unequal": (TIES, np.random.default_rng(0).dirichlet(np.ones(9))),
    "zero and tiny": (TIES, np.array([0.3, 0, 1e-12, 0.25, 0, 0.2, 0, 0.25 - 1e-12, 0])),
    "one point": (np.array([-2.5]), np.ones(1)),
}


def weighting(gamma):
    return lambda t: t**gamma / (t**gamma + (1 - t) ** gamma) ** (1 / gamma)


def superquantile(t):
    return 0 if t == 0 else min(t / 0.4, 1) * (1 - math.log(min(t / 0.4, 1)))


CONCAVE = [
    (ro.Mean(), lambda t: t),
    (ro.ES(0.73), lambda t: min(t / 0.27, 1)),
    (ro.ES(0.999), lambda t: min(t / 0.001, 1)),
    (ro.RVaR(0.6, 1), lambda t: min(t / 0.4, 1)),
    (ro.PowerDistortion(3.5), lambda t: 1 - (1 - t) ** 3.5),
    (ro.Spectral(lambda u: 3 * u**2), lambda t: 1 - (1 - t) ** 3),
    (ro.Spectral(lambda u: 0.5 if u < 0.75 else 2.5), lambda t: min(2.5 * t, 0.5 + 0.5 * t)),
    (ro.Spectral(lambda u: 0.75 / (1 - u) ** 0.25), lambda t: t**0.75),
    (ro.Spectral([0.1, 0.3, 0.6]), lambda t: np.interp(t, [0, 1 / 3, 2 / 3, 1], [0, 0.6, 0.9, 1])),
    (ro.Spectral([0.5, 1.5]), lambda t: np.interp(t, [0, 0.5, 1], [0, 0.75, 1])),
    (ro.Wang(0.7), lambda t: stats.norm.cdf(stats.norm.ppf(t) + 0.7)),
    (ro.ProportionalHazard(0.6), lambda t: t**0.6),
    (ro.Gini(), lambda t: t * (1 - t)),
    (ro.SecondOrderSuperquantile(0.6), superquantile),
    (ro.InterESRange(0.7), lambda t: min(t / 0.3, 1, (1 - t) / 0.3)),
    (ro.ES(0.7) - ro.Mean(), lambda t: min(t / 0.3, 1) - t),
    (ro.ES(0.7) - 2 * ro.Mean(), lambda t: min(t / 0.3, 1) - 2 * t),
    (np.float64(3) * ro.ES(0.7) + ro.Gini() / 2, lambda t: 3 * min(t / 0.3, 1) + t * (1 - t) / 2),
]
OTHERS = [
    (ro.VaR(0.62), lambda t: 1.0 * (t > 0.38)),
    (ro.MedianShortfall(0.24), lambda t: 1.0 * (t > 0.38)),
    (ro.RVaR(0.3, 0.85), lambda t: np.clip((t - 0.15) / 0.55, 0, 1)),
    (ro.TverskyKahneman(0.65), weighting(0.65)),
    (ro.Wang(-0.4), lambda t: stats.norm.cdf(stats.norm.ppf(t) - 0.4)),
    (ro.InterQuantileRange(0.83), lambda t: 1.0 * (0.17 <= t <= 0.83)),
    (ro.ES(0.9) - ro.VaR(0.62), lambda t: min(t / 0.1, 1) - (t > 0.38)),
    (ro.TverskyKahneman(0.8) - ro.TverskyKahneman(0.7), lambda t: weighting(0.8)(t) - weighting(0.7)(t)),
]
FUNCTIONS = {
    "kink": lambda t: min(3 * t, 0.4 + 0.6 * t),
    "infinite slope": math.sqrt,
    "infinite slope at 1": lambda t: 1 - math.sqrt(1 - t),
    "jump": lambda t: 0.5 * t + 0.5 * (t > 0.31),
    "jump and curve": lambda t: t**2 / 2 + np.where(t >= 0.31, 0.5, 0),
    "staircase": lambda t: math.floor(7 * t) / 7,
    "wave": lambda t: np.sin(7 * t),
    "largest loss": lambda t: float(t > 0),
    "smallest loss": lambda t: float(t == 1),
    "table": lambda t: np.interp(t, [0, 0.1, 0.2, 0.7, 1], [0, 0.4, 0.3, 0.9, 1]),
}


@pytest.mark.parametrize(("measure", "g"), CONCAVE + OTHERS, ids=[str(pair[0]) for pair in CONCAVE + OTHERS])
def test_distortions_on_samples(measure, g):
    for losses, weights in SAMPLES.values():
        assert measure(losses, weights) == close(distorted(g, losses, weights), rel=1e-8)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_own_distortions_on_samples(name):
    measure = ro.Distortion(FUNCTIONS[name])
    for losses, weights in (SAMPLES["ties"], SAMPLES["unequal"], SAMPLES["one point"]):
        assert measure(losses, weights) == close(distorted(FUNCTIONS[name], losses, weights), rel=1e-8)


@pytest.mark.parametrize("sample", ["ties", "unequal", "zero and tiny"])
@pytest.mark.parametrize(("measure", "g"), CONCAVE, ids=[str(pair[0]) for pair in CONCAVE])
def test_concave_distortions_compile(measure, g, sample):
    assert scalar_risks("WR", measure, ro.Empirical(*SAMPLES[sample])) == close([distorted(g, *SAMPLES[sample])] * 2)


def higher_order(c, p):
    def risk(losses, weights):
        def cost(x):
            return x + c * (weights @ np.maximum(losses - x, 0) ** p) ** (1 / p)

        inside = optimize.minimize_scalar(cost, bounds=(-100, 10), options={"xatol": 1e-10}).fun
        return min(inside, *map(cost, losses))

    return risk


def variance(losses, weights):
    return weights @ (losses - weights @ losses) ** 2


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(
    ("measure", "plain"),
    [
        (ro.Expectile(0.85), lambda x, p: expectile(0.85, x, p)),
        (ro.HigherOrder(1.5, 2), higher_order(1.5, 2)),
        (ro.HigherOrder(1.2, 3), higher_order(1.2, 3)),
        (ro.HigherOrder(20, 1.5), higher_order(20, 1.5)),
        (ro.HigherOrder(4, 1), higher_order(4, 1)),
        (ro.Semideviation(0.6, 1), lambda x, p: p @ x + 0.6 * p @ np.maximum(x - p @ x, 0)),
        (ro.Semideviation(1, 2.5), lambda x, p: p @ x + (p @ np.maximum(x - p @ x, 0) ** 2.5) ** 0.4),
        (ro.MeanStd(1.5), lambda x, p: p @ x + 1.5 * np.sqrt(variance(x, p))),
        (ro.MeanVariance(0.3), lambda x, p: p @ x + 0.3 * variance(x, p)),
        (
            ro.Kusuoka([ro.ES(0.9), ro.Expectile(0.9), ro.Mean()], [3, 0.5, -0.2]) + 0.5 * ro.ES(0.5),
            lambda x, p: (
                max(shortfall({0.9: 1}, x, p) - 3, expectile(0.9, x, p) - 0.5, p @ x + 0.2)
                + shortfall({0.5: 0.5}, x, p)
            ),
        ),
    ],
    ids=lambda value: str(value) if isinstance(value, ro.Measure) else "",
)
def test_other_measures_on_samples(measure, plain, sample):
    expected = plain(*SAMPLES[sample])
    assert measure(*SAMPLES[sample]) == close(expected)
    assert scalar_risks("WR", measure, ro.Empirical(*SAMPLES[sample])) == close([expected] * 2)


@pytest.mark.parametrize("count", [10, 20, 100, 1000])
def test_quantiles_where_the_level_meets_a_step(count):
    losses = np.arange(1.0, count + 1)
    for rank in range(1, count, max(count // 100, 1)):
        assert ro.VaR(rank / count)(losses) == rank
        assert ro.VaR(rank / count, side="right")(losses) == rank + 1
        assert ro.ES(rank / count)(losses) == close(losses[rank:].mean(), rel=1e-10)


def test_quantiles_where_unequal_probabilities_meet_the_level():
    losses, weights = np.array([1.0, 2, 3, 4]), [0.1, 0.2, 0.4, 0.3]
    for level in (0.1, 0.3, 0.7):
        assert ro.VaR(level)(losses, weights) == quantile(level, losses, weights)
        assert ro.VaR(level, side="right")(losses, weights) == quantile(level, losses, weights) + 1


def test_an_own_jump_keeps_its_side():
    losses = np.arange(1.0, 9)
    assert ro.Distortion(lambda t: 1.0 * (t > 0.25))(losses) == close(6)
    assert ro.Distortion(lambda t: 1.0 * (t >= 0.25))(losses) == close(7)


def test_gini_is_half_the_mean_difference():
    assert ro.Gini()(TIES) == close(np.abs(TIES[:, None] - TIES).mean() / 2)


@pytest.mark.parametrize(
    ("law", "es", "median"),
    [
        (stats.laplace(scale=0.5**0.5), 4.1212, 3.9043),
        (stats.t(3, scale=(1 / 3) ** 0.5), 5.5559, 4.6492),
        (ro.StudentT(0, 1, 5), 4.2812, 3.8964),
        (ro.StudentT(0, 1, 12), 3.4015, 3.2403),
    ],
)
def test_tails_of_unit_variance_laws(law, es, median):
    """Kou, Peng and Heyde, Figure 1."""
    assert [ro.ES(0.996)(law), ro.MedianShortfall(0.996)(law)] == pytest.approx([es, median], abs=6e-5)


@pytest.mark.parametrize(
    ("measure", "law", "expected"),
    [
        (ro.Wang(0.8), stats.norm(1, 2), 2.6),
        (ro.Wang(-1.5), ro.Normal(1, 4), -2),
        (ro.Wang(0.5), stats.lognorm(1), math.e),
        (ro.ProportionalHazard(0.3), stats.expon(scale=2), 2 / 0.3),
        (ro.ProportionalHazard(0.5), stats.pareto(3), 3),
        (ro.Distortion(math.sqrt), stats.pareto(3), 3),
        (ro.Distortion(lambda t: float(t > 0)), stats.uniform(1, 2), 3),
        (ro.PowerDistortion(3), stats.expon(), 11 / 6),
        (ro.Gini(), stats.norm(5, 3), 3 / math.sqrt(math.pi)),
        (ro.SecondOrderSuperquantile(0.9), stats.expon(), 2 + math.log(10)),
        (ro.InterQuantileRange(0.75), stats.cauchy(), 2),
        (ro.RVaR(0.25, 0.75), stats.cauchy(3), 3),
        (ro.InterESRange(0.9), stats.uniform(), 0.9),
        (ro.ES(0.99), stats.pareto(1.1), 11 * 100 ** (1 / 1.1)),
        (ro.ES(0.5), stats.levy_l(), integrate.quad(stats.levy_l().ppf, 0.5, 1)[0] * 2),
        (ro.Expectile(0.9), stats.uniform(), 0.75),
        (ro.Semideviation(1, 2), stats.norm(), 0.5**0.5),
        (ro.MeanStd(2), stats.gamma(4), 8),
        (ro.MeanVariance(2), stats.poisson(3), 9),
        (ro.Mean(), stats.norm(1e6, 1e-3), 1e6),
        (ro.ES(0.5), stats.binom(2, 0.5), 1.5),
        (ro.VaR(0.75), stats.binom(2, 0.5), 1),
        (ro.Mean(), stats.geom(0.01, loc=0.5), 100.5),
        (ro.ES(0.5), stats.rv_discrete(values=([1, 5, 9], [0.5, 0.25, 0.25])), 7),
        (ro.ES(0.5), stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])), 8 / 3),
        (ro.ES(0.9), stats.pareto(1), math.inf),
        (ro.ProportionalHazard(0.5), stats.pareto(2), math.inf),
        (ro.MeanStd(1), stats.t(2), math.inf),
        (ro.HigherOrder(2, 3), stats.t(3), math.inf),
        (ro.Distortion(lambda t: float(t > 0)), stats.norm(), math.inf),
    ],
    ids=lambda value: str(value) if isinstance(value, ro.Measure) else "",
)
def test_closed_forms_on_laws(measure, law, expected):
    assert measure(law) == close(expected)


def test_a_tail_that_scipy_inverts_coarsely_keeps_its_infinite_mean():
    class Coarse(stats.rv_continuous):
        """The Cauchy law, with the formulas that it has in SciPy 1.13."""

        def _cdf(self, x):
            return 0.5 + np.arctan(x) / np.pi

        def _ppf(self, p):
            return np.tan(np.pi * p - np.pi / 2)

        def _isf(self, p):
            return np.tan(np.pi / 2 - np.pi * p)

    assert ro.ES(0.9)(Coarse()()) == np.inf
    assert ro.ES(0.9)(stats.pareto(1.00005)) == pytest.approx(1.00005 / 0.00005 * 10 ** (1 / 1.00005), rel=1e-6)


def test_the_mean_of_a_cauchy_law_is_undefined():
    with pytest.raises(ro.RobustOptError, match="undefined"):
        ro.Mean()(stats.cauchy())


def upper_hull(g, count=20_001):
    hull = []
    for t in np.linspace(0, 1, count):
        y = g(t)
        while len(hull) > 1:
            (t0, y0), (t1, y1) = hull[-2:]
            if (y1 - y0) * (t - t0) > (y - y0) * (t1 - t0):
                break
            hull.pop()
        hull.append((t, y))
    return np.array(hull).T


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "largest loss"])
def test_envelope_is_the_upper_hull(name):
    points = np.linspace(0, 1, 41)
    expected = np.interp(points, *upper_hull(FUNCTIONS[name]))
    assert ro.Distortion(FUNCTIONS[name]).envelope().g(points) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(
    ("measure", "envelope"),
    [
        (ro.VaR(0.8), ro.ES(0.8)),
        (ro.VaR(0.8, side="right"), ro.ES(0.8)),
        (ro.RVaR(0.6, 0.9), ro.ES(0.6)),
        (ro.InterQuantileRange(0.8), ro.InterESRange(0.8)),
        (ro.Wang(-1), ro.Mean()),
        (ro.Distortion(lambda t: 1.0 * (t > 0.001)), ro.ES(0.999)),
    ],
    ids=str,
)
def test_known_envelopes(measure, envelope):
    assert measure.envelope()(stats.expon()) == close(envelope(stats.expon()))


def test_envelope_of_a_difference_of_weightings():
    """Pesenti, Wang and Wang, Examples 4 and 17: linear up to 0.757779, and the distortion itself beyond."""
    envelope = (ro.TverskyKahneman(0.8) - ro.TverskyKahneman(0.7)).envelope()
    g, touch = OTHERS[-1][1], 0.757779
    assert envelope.g([0.01, 0.4, 0.75]) == close(np.array([0.01, 0.4, 0.75]) * g(touch) / touch, rel=1e-8)
    assert envelope.g([0.76, 0.9, 0.9999]) == close([g(0.76), g(0.9), g(0.9999)], rel=1e-8)


@pytest.mark.parametrize(
    ("measure", "convex", "monotone", "coherent"),
    [
        (0.3 * ro.Mean() + 0.7 * ro.Expectile(0.8), True, True, True),
        (ro.Distortion(math.sqrt), True, True, True),
        (ro.Mean() + ro.Gini(), True, True, True),
        (ro.Mean() + 1.1 * ro.Gini(), True, False, False),
        (ro.Mean() + ro.ES(0.9), True, True, False),
        (ro.Kusuoka([ro.ES(0.9), ro.Mean()], [1, 0]), True, True, False),
        (ro.PowerDistortion(3) - ro.PowerDistortion(2) + ro.Mean(), False, True, False),
        (ro.VaR(0.9), False, True, False),
        (ro.Expectile(0.3), False, True, False),
        (ro.TverskyKahneman(0.2), False, False, False),
        (ro.MeanStd(2), True, False, False),
    ],
    ids=str,
)
def test_measures_know_their_properties(measure, convex, monotone, coherent):
    assert (measure.is_convex, measure.is_monotone, measure.is_coherent) == (convex, monotone, coherent)


def test_only_distortions_subtract():
    with pytest.raises(ro.ModelError, match="Only distortions"):
        ro.ES(0.9) - ro.Expectile(0.9)


@pytest.mark.parametrize(
    ("g", "count"),
    [
        (lambda t: 1 - t <= 0.99, 100),
        (lambda t: t >= 1 / 252, 252),
        (lambda t: t > 2 / 52, 52),
        (lambda t: t >= 1 / 3, 3),
    ],
)
def test_a_step_at_a_fraction_is_read_on_its_own_side(g, count):
    losses = np.arange(float(count))
    assert ro.Distortion(g)(losses) == losses[::-1] @ np.diff(1.0 * g(np.arange(count + 1) / count))
