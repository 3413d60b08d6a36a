"""Distortions so steep that a fixed variance keeps their worst case below the mean."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import robustopt as ro
from tests.helpers import close

X = ro.Random()
FREE, SYMMETRIC = ro.MeanCovariance(0, 1), ro.MeanCovariance(0, 1, shape="symmetric")
ROOT = ro.Distortion(lambda t: np.sqrt(t * (1 - t)))


@pytest.mark.parametrize(
    ("case", "measure", "moments", "value"),
    [
        (ro.worst_case, ro.TverskyKahneman(0.5), SYMMETRIC, -0.292893),
        (ro.worst_case, ro.TverskyKahneman(0.3), SYMMETRIC, -0.677657),
        (ro.best_case, ro.ProportionalHazard(0.5), SYMMETRIC, 0.414214),
        (ro.best_case, ROOT, FREE, 1),
        (ro.best_case, ROOT, ro.RawMoments([0, 1]), 1),
        (ro.best_case, ro.Distortion(lambda t: float(0 < t < 1)), FREE, 2),  # The range: Popoviciu's inequality.
        (ro.best_case, ROOT, ro.Gelbrich(0, 1, 0.3), 0.7),
        (ro.best_case, ROOT, ro.Gelbrich(0, 1, 2), 0),
        (ro.worst_case, ro.Mean() - ROOT, ro.Gelbrich(0, 1, 0.3), 0.3 * math.sqrt(2) - 1),
        (ro.worst_case, ro.MeanStd(2) - ROOT, FREE, 1),
        # These two sets only bound the variance.
        (ro.worst_case, ro.MeanStd(0.5) - ROOT, ro.DelageYe(0, 1, 0.25, 2), 0.5),
        (ro.worst_case, ro.MeanStd(0.5) - ROOT, ro.CentralMoment(0, 1, 2), 0),
        (ro.worst_case, ro.MeanStd(2) - ROOT, ro.CentralMoment(0, 1, 2), 1),
    ],
)
def test_value_its_law_and_its_program(case, measure, moments, value):
    term = case(measure, X, moments)
    assert term.value == pytest.approx(value, abs=1e-6)
    assert measure(term.worst_distribution()) == pytest.approx(value, abs=1e-6)
    if case is ro.worst_case:
        size = cp.Variable(nonneg=True)
        result = ro.Problem(cp.Minimize(case(measure, size * X, moments)), [size == 2]).solve()
        assert result.value == pytest.approx(2 * value, abs=2e-6)


@pytest.mark.parametrize(("exponent", "moments"), [(0.51, SYMMETRIC), (0.3, FREE)])
def test_one_gentle_end_lets_the_variance_vanish(exponent, moments):
    assert ro.best_case(ro.ProportionalHazard(exponent), X, moments).value == 0


def test_no_law_on_five_points_is_worse():
    measure, random = -ro.Distortion(lambda t: t**0.3 * (1 - t) ** 0.45), np.random.default_rng(0)

    def negated(point):
        atoms, weights = point[:5], np.exp(point[5:]) / np.exp(point[5:]).sum()
        return -measure(atoms, weights) / math.sqrt(weights @ (atoms - weights @ atoms) ** 2)

    found = [-minimize(negated, random.normal(size=10), options={"maxiter": 25}).fun for _ in range(2)]
    tails = np.linspace(0, 1, 100_001)[1:-1]
    value = ro.worst_case(measure, X, FREE).value
    assert max(found) <= value + 1e-9
    assert value == close((measure.g(tails) / np.sqrt(tails * (1 - tails))).max())


def test_a_negative_multiple_of_a_norm_is_not_optimized():
    Z, w = ro.Random(2), cp.Variable(2, nonneg=True)
    risk = ro.worst_case(ro.TverskyKahneman(0.5), w @ Z, ro.MeanCovariance([0, 0], np.eye(2), shape="symmetric"))
    with pytest.raises(ro.UnsupportedError, match=r"-0\.2929.*not convex"):
        ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve()


def test_a_concave_loss_does_not_get_the_value_of_the_envelope():
    w = cp.Variable(nonneg=True, value=1.0)
    risk = ro.worst_case(ro.Distortion(lambda t: 1 - np.sqrt(1 - t)), -w * cp.abs(X), FREE)
    with pytest.raises(ro.UnsupportedError):
        risk.bracket()
    with pytest.raises(ro.UnsupportedError):
        ro.Problem(cp.Minimize(risk), [w == 1]).compile()


@pytest.mark.parametrize("level", [0.3, 0.5, 0.8])
@pytest.mark.parametrize("moments", [FREE, SYMMETRIC, ro.Gelbrich(0, 1, 0.1), ro.CentralMoment(0, 1, 3)])
def test_the_right_quantile_is_attained(level, moments):
    measure = ro.VaR(level, side="right")
    term = ro.worst_case(measure, X, moments)
    law = term.worst_distribution()
    assert law.attained
    assert measure(law) == pytest.approx(term.value, abs=1e-10)


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_the_right_quantile_is_attained_on_a_wasserstein_ball(p):
    measure = ro.VaR(0.8, side="right")
    risk = ro.worst_case(measure, ro.Random(), ro.Wasserstein(np.arange(10.0), 0.5, p))
    worst = risk.worst_distribution()
    assert worst.attained and measure(worst) == pytest.approx(risk.value)
