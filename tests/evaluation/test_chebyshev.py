"""The worst VaR of a kinked loss on moment sets, and worst probabilities, against formulas and laws on a grid."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import linprog

import robustopt as ro
from tests.differential.membership import holds
from tests.helpers import close, evaluated_and_compiled, least, optimum, scalar_risks, term

X, Z, w = ro.Random(2), ro.Random(), cp.Variable(2)
POINT, MEAN, COV = np.array([1.0, -0.5]), np.array([0.3, -0.2]), np.array([[1.0, 0.4], [0.4, 2.0]])
STANDARD, FOUR = ro.MeanCovariance(0, 1), ro.RawMoments([0, 1, 0, 3])
SKEWED = [1, 0, 1, 1, 5, 12, 60]


def on_a_grid(moments, low, high):
    """The largest probability outside (low, high), over the laws on a grid."""
    points = np.concatenate([np.linspace(-12, 12, 601), [-300, 300], np.clip([low, high], -12, 12)])
    is_in = (points <= low) | (points >= high)
    powers = points ** np.arange(len(moments))[:, None]
    sizes = np.sqrt(1 + powers[-1])
    return -linprog(-(is_in / sizes), A_eq=powers / sizes, b_eq=moments).fun


def is_attained(risk):
    model = risk.worst_distribution()
    return holds(risk.ambiguity, model) and model.tolerance <= 1e-5 * abs(risk.value)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_chebyshevs_inequality(unit):
    risk = ro.worst_case(ro.VaR(0.9), cp.abs(w[0] * Z), ro.MeanCovariance(0, unit**2))
    assert evaluated_and_compiled(risk, w, POINT) == close([unit * np.sqrt(10)] * 2, abs=0)
    assert is_attained(risk)


@pytest.mark.parametrize(
    "ambiguity",
    [
        ro.Gelbrich(MEAN, np.ones((2, 2)), 0.2, metric=COV),
        ro.DelageYe(MEAN, COV, 0.3, 1.5),
        ro.DelageYe(MEAN, COV, 2, 1.5),
    ],
    ids=str,
)
def test_the_interval_agrees_with_the_partial_moments(ambiguity):
    loss = 1 + cp.maximum(2 * w @ X - 1, w @ X, w[0] - 1.5 * w @ X)
    risk = term("WR", 2 * ro.VaR(0.8), loss, ambiguity)
    evaluated, compiled = evaluated_and_compiled(risk, w, POINT)
    assert evaluated == close(compiled)
    assert is_attained(risk)


def test_var_is_below_es_unless_the_loss_is_symmetric():
    def both(loss):
        return [ro.worst_case(measure(0.9), loss, ro.MeanCovariance(0.2, 1)).value for measure in (ro.VaR, ro.ES)]

    value, shortfall = both(cp.abs(Z))
    assert value == close(shortfall)
    assert both(cp.pos(Z - 5)) == close([0, (np.hypot(1, 4.8) - 4.8) / 2 / 0.1])
    value, shortfall = both(cp.maximum(Z, -3 * Z - 6))
    assert on_a_grid([1, 0.2, 1.04], -(value + 6) / 3, value) == close(0.1, 1e-3)
    assert value < 0.99 * shortfall


def test_a_two_sided_chance_constraint():
    """Xie and Ahmed's cones for P(|Y| > limit) ≤ ε."""
    near, far, limit = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable()
    size = cp.norm(cp.hstack([near, np.linalg.cholesky(COV).T @ w]))
    cones = [size <= np.sqrt(0.05) * (limit - far), cp.abs(MEAN @ w - 9) <= near + far]
    risk = ro.aggregated(ro.VaR(0.95), cp.abs(w @ X - 9), ro.MeanCovariance(MEAN, COV), order=1)
    assert least(risk, [cp.sum(w) == 1]) == close(optimum(cp.Minimize(limit), [*cones, cp.sum(w) == 1]))


def test_several_returns_evaluate_only():
    risk = ro.worst_case(ro.VaR(0.9), cp.norm(cp.multiply(w, X), "inf"), ro.MeanCovariance([0, 0], np.eye(2)))
    w.value = POINT
    assert risk.value == close(np.sqrt((1 + 0.25) / 0.1))  # The union bound is tight for uncorrelated components.
    assert is_attained(risk)
    with pytest.raises(ro.UnsupportedError, match="multiples of one return"):
        least(risk)


def test_var_from_four_moments():
    assert scalar_risks("WR", ro.VaR(0.95), FOUR) == close([37**0.25] * 2)  # Far out the bound is 2/(x⁴ + 3).
    risk = ro.worst_case(ro.VaR(0.99), cp.abs(Z), FOUR)
    assert risk.value == close(np.sqrt(1 + np.sqrt(2 * 99)))  # Cantelli's inequality for Z².
    assert is_attained(risk)


@pytest.mark.parametrize(("level", "sign"), [(0.3, -1), (0.99, 1)])
def test_var_from_six_moments(level, sign):
    evaluated, compiled = scalar_risks("WR", ro.VaR(level), ro.RawMoments(SKEWED), sign)
    assert evaluated == close(compiled)
    ends = (-np.inf, compiled) if sign > 0 else (-compiled, np.inf)
    assert on_a_grid(SKEWED, *ends) == close(1 - level, 5e-3)


def test_the_first_order_model_of_raw_moments():
    law = ro.robust_model(1 - 2 * Z, ro.RawMoments(SKEWED), order=1)
    assert law.sf([0.0, 4.0]) == close([on_a_grid(SKEWED, edge, np.inf) for edge in (0.5, -1.5)], 5e-3)
    tail = 1 / 42
    beyond = stats.uniform(0, 1).expect(lambda u: (2 / (tail * u) - 3) ** 0.25)
    assert scalar_risks("MA1", ro.ES(1 - tail), FOUR) == close([beyond] * 2)


ROWS = np.array([[0.0, 0], [1, 1], [2, 0], [4, 4]])


@pytest.mark.parametrize(
    ("event", "ambiguity", "expected"),
    [
        (cp.abs(Z) >= 3, STANDARD, 1 / 9),
        (cp.abs(Z) >= 1e3, STANDARD, 1e-6),
        (cp.square(Z) >= 9, ro.Gelbrich(0, 1, 0.5), 1.5**2 / 9),
        (Z >= 3, STANDARD, 1 / 10),
        (Z >= 0, STANDARD, 1),
        (cp.pos(Z - 5) >= 0, STANDARD, 1),
        (cp.abs(Z) <= -1, STANDARD, 0),
        ([Z >= 2, Z <= 2], STANDARD, 1 / 5),
        (X >= 1, ro.MeanCovariance([0, 0], np.eye(2)), 1 / 3),
        (Z >= 3, ro.MeanCovariance(0, 1, "symmetric-unimodal"), 2 / 81),
        (Z <= -3, FOUR, 1 / 42),
        (cp.abs(Z) >= 3, FOUR, 2 / 66),
        (Z >= 5, stats.norm(), stats.norm.sf(5)),
        (X[0] >= 2, ROWS, 1 / 2),
        ([cp.exp(X[0]) >= 2, cp.abs(X[1]) >= 1], ro.TotalVariation(ROWS, 0.1), 0.6),
        (X[0] >= 2, ro.ChiSquare(ROWS, 0.04), 0.6),
        (X[0] >= 2, ro.Wasserstein(ROWS, 0.5, p=1), 3 / 4 + 1 / 8),
        (X[0] >= 2, ro.Wasserstein(ROWS, 1, p=np.inf), 3 / 4),
        (X >= 2, ro.Wasserstein(ROWS, 1), 1 / 2 + 1 / 8),
        (X >= 2, ro.Wasserstein(ROWS, 9, fixed=[0]), 1 / 2),
        (X[0] >= 5, ro.Wasserstein(ROWS, 9, support=(0, 4)), 0),
        (cp.abs(X[0] - 1) >= 2, ro.Wasserstein(ROWS, 0.5, p=1, support=(0, 4)), 1 / 2 + 1 / 8),
        (X[0] >= 1, ro.Region([cp.norm(X) <= 1]), 1),
        (X[0] >= 1.001, ro.Region([cp.norm(X) <= 1]), 0),
    ],
)
def test_worst_probabilities(event, ambiguity, expected):
    assert ro.worst_probability(event, ambiguity) == close(expected, abs=1e-8 * (expected == 0))


def test_the_worst_error_rate_of_a_classifier():
    data = pd.DataFrame({"y": [1.0, -1, 1, -1], "x": [1.0, -2, -1, -4]})
    D, slope = ro.Random(["x", "y"]), cp.Variable(value=3.0)
    ball = ro.Wasserstein(data, 0.5, p=1, fixed=["y"])
    assert ro.worst_probability(D["y"] * (slope * D["x"]) <= 0, ball) == close(1 / 4 + 1 / 4 + 1 / 8)


@pytest.mark.parametrize(
    ("event", "ambiguity", "error", "words"),
    [
        (Z == 1, STANDARD, ro.ModelError, "Equality"),
        ([], STANDARD, ro.ModelError, "an empty list"),
        (cp.Variable(name="v") * Z >= 1, STANDARD, ro.ModelError, "v has no value"),
        (cp.exp(Z) + Z >= 3, STANDARD, ro.UnsupportedError, "a sample of X"),
        (cp.sum(X) >= 3, ro.Marginals([stats.norm(), stats.expon()]), ro.UnsupportedError, "bracket"),
    ],
)
def test_events_that_are_refused(event, ambiguity, error, words):
    with pytest.raises(error, match=words):
        ro.worst_probability(event, ambiguity)


SPREAD = [ro.expect(Z) == 0, ro.expect(Z**2) <= 1]


@pytest.mark.parametrize(
    ("event", "ambiguity", "expected"),
    [
        (cp.abs(Z) >= 3, ro.Moments(SPREAD), 1 / 9),
        (cp.abs(Z) >= 3, ro.Moments(SPREAD, support=(-2, 4)), 1 / 10),  # Only one side is left, as in Cantelli's bound.
        (cp.abs(Z - 5e6) >= 3e6, ro.Moments(ro.expect(cp.abs(Z - 5e6)) <= 1e6), 1 / 3),
        (cp.max(X) >= 4, ro.Moments(ro.expect(X) == 1, support=(0, None)), 2 / 4),
        (Z >= 300, ro.Moments(ro.expect(Z) == 0), 1),
        (Z >= 1.5, ro.MeanCovariance(1, 4, support=(0, None)), 1 / 1.5),
        (2 * Z <= -4, ro.MeanCovariance(0, 1, support=(-2, 2)), 1 / 5),
        (Z >= 3, ro.Regimes([STANDARD, ro.MeanCovariance(1, 1)], ([0.2, 0.2], [0.9, 0.7])), 0.3 / 10 + 0.7 / 5),
    ],
)
def test_events_under_conditions_supports_and_regimes(event, ambiguity, expected):
    assert ro.worst_probability(event, ambiguity) == close(expected)
