"""Entropic value at risk, against its definition, closed forms, and searches over the sets' members."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize, minimize_scalar

import robustopt as ro
from robustopt.applications._measures import measure_of
from tests.helpers import close

RANDOM = np.random.default_rng(0)
ROWS, OTHERS = RANDOM.standard_t(4, (30, 2)), 0.3 * RANDOM.normal(size=(20, 2)) - 0.9
X, w = ro.Random(2), cp.Variable(2, nonneg=True)
EVAR, NORMAL = ro.EVaR(0.8), ro.Normal([0.1, 0], [[1, 0.2], [0.2, 2]])


def log_mean_exp(values, weights):
    top = np.max(values)
    return top + math.log(weights @ np.exp(np.subtract(values, top)))


def defined(log_mgf, level=0.8, most=200):
    def bound(rate):
        return (log_mgf(rate) - math.log(1 - level)) / rate

    return minimize_scalar(bound, bounds=(1e-6, most), options={"xatol": 1e-10}).fun


def on_sample(losses, weights=None):
    weights = np.full(len(losses), 1 / len(losses)) if weights is None else weights
    return defined(lambda rate: log_mean_exp(rate * losses, weights))


def least(risk, **options):
    return ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(**options).value


def over_portfolios(risk):
    return minimize_scalar(lambda a: risk(np.array([a, 1 - a])), bounds=(0, 1), options={"xatol": 1e-7}).fun


def test_on_samples():
    losses, weights = ROWS[:, 0], np.append(RANDOM.dirichlet(np.ones(29)), 0)
    assert EVAR(losses, weights) == close(on_sample(losses, weights))
    assert EVAR(1e6 + 1e-3 * losses) - 1e6 == pytest.approx(1e-3 * on_sample(losses), rel=1e-6)
    assert ro.EVaR(0.99)(losses) == losses.max()
    assert EVAR([3.0]) == 3
    assert measure_of("0.5*mean + 0.5*evar:0.8")(losses) == close((losses.mean() + on_sample(losses)) / 2)
    assert EVAR.is_coherent
    with pytest.raises(ro.ModelError, match="level"):
        ro.EVaR(95)


@pytest.mark.parametrize(
    ("law", "log_mgf", "most"),
    [
        (ro.Normal(1, 4), lambda s: s + 2 * s**2, 9),
        (stats.gamma(0.1), lambda s: -0.1 * math.log1p(-s), 1),
        (stats.invgauss(1), lambda s: 1 - math.sqrt(1 - 2 * s), 0.5),
        (stats.uniform(), lambda s: s + math.log(-math.expm1(-s) / s), 1e3),
    ],
)
def test_on_laws(law, log_mgf, most):
    assert ro.EVaR(0.95)(law) == pytest.approx(defined(log_mgf, 0.95, most), rel=1e-9)


@pytest.mark.parametrize("law", [ro.StudentT(0, 1, 50), stats.lognorm(0.01), stats.weibull_min(0.99), stats.pareto(9)])
def test_a_heavy_tail_is_infinite(law):
    assert EVAR(law) == math.inf


def test_only_the_upper_tail_counts():
    law = stats.levy()  # Its Laplace transform is exp(−√(2s)).
    assert ro.worst_case(EVAR, -ro.Random(), law).value == close(defined(lambda s: -math.sqrt(2 * s)))


def worst_mixture(risk):
    return -minimize_scalar(lambda share: -risk(share), bounds=(0, 1), options={"xatol": 1e-7}).fun


def mixed_samples(a):
    losses = -np.vstack([ROWS, OTHERS]) @ a
    return worst_mixture(lambda share: on_sample(losses, np.repeat([share / 30, (1 - share) / 20], [30, 20])))


def normal(a, model=NORMAL):
    return lambda s: -s * model.mean @ a + s**2 * a @ model.cov @ a / 2


@pytest.mark.parametrize(
    ("ambiguity", "loss", "risk"),
    [
        (ROWS, -w @ X, lambda a: on_sample(-ROWS @ a)),
        (ROWS, cp.square(w @ X), lambda a: on_sample((ROWS @ a) ** 2)),
        (NORMAL, -w @ X, lambda a: defined(normal(a))),
        (ro.FiniteSet([ROWS, OTHERS]), -w @ X, lambda a: max(on_sample(-ROWS @ a), on_sample(-OTHERS @ a))),
        (ro.Wasserstein(ROWS, 0.1, p=np.inf), -w @ X, lambda a: on_sample(-ROWS @ a) + 0.1 * np.linalg.norm(a)),
        (
            ro.Wasserstein(ROWS, 0.1, p=np.inf),
            cp.abs(w @ X),
            lambda a: on_sample(np.abs(ROWS @ a)) + 0.1 * np.linalg.norm(a),
        ),
        (
            ro.Wasserstein(ROWS, 0.5, p=np.inf, norm=np.inf, support=(ROWS.min(), 99)),
            -w @ X,
            lambda a: on_sample(-np.maximum(ROWS - 0.5, ROWS.min()) @ a),
        ),
        (
            ro.Marginals(list(ROWS.T)),
            w[0] * X[0] - (w[1] - 0.5) * X[1],
            lambda a: on_sample(np.sort(a[0] * ROWS[:, 0]) + np.sort((0.5 - a[1]) * ROWS[:, 1])),
        ),
    ],
)
def test_the_optimum_against_a_search(ambiguity, loss, risk):
    term = ro.worst_case(EVAR, loss, ambiguity)
    value = least(term)
    assert value == close(risk(w.value))
    assert value <= over_portfolios(risk) + 1e-6
    assert ro.worst_case(EVAR, loss, term.worst_distribution()).value == close(value)


def test_a_mixture_is_worse_than_its_members():
    term = ro.worst_case(EVAR, -w @ X, ro.Polytope([ROWS, OTHERS]))
    assert least(term) == close(mixed_samples(w.value))
    assert term.value > ro.worst_case(EVAR, -w @ X, ro.FiniteSet([ROWS, OTHERS])).value + 1e-3
    assert term.contributions(w).sum() == close(term.value)


def test_mixtures_of_normal_laws():
    calm = ro.Normal([-1.3, -1.3], 0.01 * np.eye(2))
    value = least(ro.worst_case(EVAR, -w @ X, ro.Polytope([NORMAL, calm])))
    first, second = normal(w.value), normal(w.value, calm)
    mixed = worst_mixture(lambda share: defined(lambda s: log_mean_exp([first(s), second(s)], [share, 1 - share])))
    assert value == close(mixed)
    assert value > max(defined(first), defined(second)) + 1e-3


@pytest.mark.parametrize(
    ("kind", "distance"),
    [(ro.ChiSquare, lambda p: 6 * p @ p - 1), (ro.KullbackLeibler, lambda p: p @ np.log(6 * p))],
)
def test_a_sum_on_a_ball_against_a_search_over_its_probabilities(kind, distance):
    measure, rows = ro.EVaR(0.3) + 0.5 * ro.Mean(), ROWS[:6]
    term = ro.worst_case(measure, -w @ X, kind(rows, 0.05))
    direct, by_cuts = (least(term, method=method) for method in ("direct", "iterative"))
    losses = -rows @ w.value
    found = minimize(
        lambda p: -defined(lambda s: log_mean_exp(s * losses, p), 0.3) - 0.5 * p @ losses,
        np.full(6, 1 / 6),
        bounds=[(1e-6, 1)] * 6,
        constraints=[
            {"type": "eq", "fun": lambda p: p.sum() - 1},
            {"type": "ineq", "fun": lambda p: 0.05 - distance(p)},
        ],
        tol=1e-9,
    )
    assert direct == close(by_cuts) == close(-found.fun)


def test_a_scenario_without_probability_counts_only_if_the_set_can_give_it_some():
    sample = ro.Empirical(np.vstack([ROWS[:4], [-50, -50]]), [0.25] * 4 + [0])
    assert least(ro.worst_case(EVAR, -w @ X, ro.ChiSquare(sample, 0.1))) == close(
        least(ro.worst_case(EVAR, -w @ X, ROWS[:4]))
    )
    assert least(ro.worst_case(EVAR, -w @ X, ro.TotalVariation(sample, 0.2))) == close(50)


def test_the_robust_model_of_a_ball():
    ball, Y = ro.ChiSquare(ROWS[:, 0], 0.1), ro.Random()
    quantiles = ro.robust_model(Y, ball).ppf((np.arange(3000) + 0.5) / 3000)
    assert ro.aggregated(EVAR, Y, ball).value == pytest.approx(on_sample(quantiles), rel=2e-3)


@pytest.mark.parametrize("loss", [-w @ X, cp.abs(w @ X)], ids=["affine", "kinked"])
@pytest.mark.parametrize(
    "ambiguity",
    [ro.Wasserstein(ROWS, 0.1), ro.MeanCovariance.from_samples(ROWS), ro.DelageYe([0, 0], np.eye(2), 0.1, 2)],
    ids=lambda ambiguity: type(ambiguity).__name__,
)
def test_sets_without_an_exponential_moment(loss, ambiguity):
    w.value = np.array([0.5, 0.5])
    term = ro.worst_case(EVAR + ro.ES(0.9), loss, ambiguity)
    assert term.value == math.inf
    with pytest.raises(ro.InfiniteRiskError, match="exponential moment"):
        least(term)


def test_a_bounded_support_is_refused():
    with pytest.raises(ro.UnsupportedError, match="p=inf") as error:
        least(ro.worst_case(EVAR, -w @ X, ro.Wasserstein(ROWS, 0.1, support=(-99, 99))))
    assert not isinstance(error.value, ro.InfiniteRiskError)
