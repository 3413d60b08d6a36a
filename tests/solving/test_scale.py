"""The answer does not depend on the units, or on how extreme the numbers are."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro

ROWS = np.random.default_rng(3).standard_t(5, (60, 4)) * [1, 1.5, 0.7, 1.2] + [0.1, 0.3, 0.0, 0.2]
UNITS = [1e-6, 1e-2, 1e4, 1e9]
SETS = {
    "sample": lambda rows, unit: rows,
    "polytope": lambda rows, unit: ro.Polytope([rows[:30], rows[30:]]),
    "ellipsoid": lambda rows, unit: ro.Ellipsoid(rows, 0.03),
    "entropy": lambda rows, unit: ro.KullbackLeibler(rows, 0.05),
    "wasserstein": lambda rows, unit: ro.Wasserstein(rows, 0.2 * unit),
    "gelbrich": lambda rows, unit: ro.Gelbrich.from_samples(rows, 0.2 * unit),
}


def portfolio(ambiguity, measure=None, budget=1.0, **options):
    X, w = ro.Random(4), cp.Variable(4, nonneg=True)
    risk = ro.worst_case(measure or ro.ES(0.9), -w @ X, ambiguity)
    result = ro.Problem(cp.Minimize(risk), [cp.sum(w) == budget]).solve(**options)
    assert result.exact
    return result.value, w.value


def newsvendor(ambiguity, **options):
    X, order = ro.Random(2), cp.Variable(2)
    risk = ro.worst_case(
        0.5 * ro.Mean() + 0.5 * ro.ES(0.8), cp.sum(cp.pos(order - X) + 3 * cp.pos(X - order)), ambiguity
    )
    result = ro.Problem(cp.Minimize(risk)).solve(**options)
    assert result.exact
    return result.value, order.value


@pytest.mark.parametrize("name", SETS)
def test_units_of_the_data(name):
    value, weights = portfolio(SETS[name](ROWS, 1))
    cost, order = newsvendor(SETS[name](ROWS[:, :2], 1))
    for unit in UNITS:
        scaled, same = portfolio(SETS[name](ROWS * unit, unit))
        assert scaled == pytest.approx(value * unit, rel=1e-6)
        assert same == pytest.approx(weights, abs=1e-4)
        scaled, same = newsvendor(SETS[name](ROWS[:, :2] * unit, unit))
        assert scaled == pytest.approx(cost * unit, rel=1e-6)
        assert same / unit == pytest.approx(order, abs=1e-3)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("budget", UNITS)
def test_units_of_the_decision(budget, method):
    value, weights = portfolio(ro.Wasserstein(ROWS, 0.2))
    scaled, same = portfolio(ro.Wasserstein(ROWS, 0.2), budget=budget, method=method)
    assert scaled == pytest.approx(value * budget, rel=1e-6)
    assert same / budget == pytest.approx(weights, abs=2e-3)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("name", ["sample", "polytope"])
def test_columns_of_very_different_size(name, method):
    """Holding each column in its own unit, with prices to match, is the same problem."""
    sizes = np.array([1e-6, 1.0, 1e4, 1e9])
    value, weights = portfolio(SETS[name](ROWS, 1))
    X, holdings = ro.Random(4), cp.Variable(4, nonneg=True)
    risk = ro.worst_case(ro.ES(0.9), -holdings @ X, SETS[name](ROWS * sizes, 1))
    assert ro.Problem(cp.Minimize(risk), [sizes @ holdings == 1]).solve(method=method).value == pytest.approx(
        value, rel=1e-6
    )
    assert holdings.value * sizes == pytest.approx(weights, abs=1e-4)


@pytest.mark.parametrize("ambiguity", [lambda rows: rows, ro.MeanCovariance.from_samples], ids=["sample", "moments"])
@pytest.mark.parametrize("largest", [1e3, 1e9])
def test_an_optimum_in_the_smallest_column(ambiguity, largest):
    """The reference rescales the columns by hand."""
    sizes = np.array([1e-6, 1e-3, 1.0, largest])
    X, holdings = ro.Random(4), cp.Variable(4, nonneg=True)
    risk = ro.worst_case(ro.ES(0.9), -holdings @ X, ambiguity(ROWS))
    expected = ro.Problem(cp.Minimize(risk), [(1e-6 / sizes) @ holdings == 1]).solve().value * 1e-6
    assert portfolio(ambiguity(ROWS * sizes))[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("mean", [1e3, 1e6])
@pytest.mark.parametrize("name", ["sample", "wasserstein", "gelbrich"])
def test_a_mean_far_larger_than_the_deviation(name, mean):
    value, weights = portfolio(SETS[name](ROWS, 1))
    shifted, same = portfolio(SETS[name](ROWS + mean, 1))
    assert shifted + mean == pytest.approx(value, abs=1e-4)
    assert same == pytest.approx(weights, abs=1e-3)
    cost, order = newsvendor(SETS[name](ROWS[:, :2], 1))
    shifted, same = newsvendor(SETS[name](ROWS[:, :2] + mean, 1))
    assert shifted == pytest.approx(cost, rel=1e-6)
    assert same - mean == pytest.approx(order, abs=1e-3)


@pytest.mark.parametrize("level", [0.999, 0.9999])
def test_extreme_levels(level):
    """Beyond the last scenario ES is the largest loss, and on a Gelbrich ball it has a closed form."""
    w, kappa = cp.Variable(4, nonneg=True), np.sqrt(level / (1 - level))
    largest = cp.Problem(cp.Minimize(cp.max(-ROWS @ w)), [cp.sum(w) == 1]).solve(solver="HIGHS")
    for name in ("sample", "polytope", "ellipsoid"):
        assert portfolio(SETS[name](ROWS, 1), ro.ES(level))[0] == pytest.approx(largest, rel=1e-6)
    value, weights = portfolio(SETS["gelbrich"](ROWS, 1), ro.ES(level))
    losses = -ROWS @ weights
    assert value == pytest.approx(
        losses.mean() + kappa * losses.std(ddof=1) + 0.2 * np.hypot(1, kappa) * np.linalg.norm(weights)
    )
    X, order = ro.Random(), cp.Variable()
    risk = ro.worst_case(ro.ES(level), cp.abs(order - X), ro.MeanCovariance(5.0, 4.0))
    assert ro.Problem(cp.Minimize(risk)).solve().value == pytest.approx(2 / np.sqrt(1 - level), rel=1e-6)


@pytest.mark.parametrize("ball", [ro.Wasserstein, ro.Gelbrich.from_samples], ids=["wasserstein", "gelbrich"])
def test_extreme_radii(ball):
    centre, cost = portfolio(ball(ROWS, 0))[0], newsvendor(ball(ROWS[:, :2], 0))[0]
    assert portfolio(ball(ROWS, 1e-10))[0] == pytest.approx(centre, rel=1e-6)
    assert newsvendor(ball(ROWS[:, :2], 1e-10))[0] == pytest.approx(cost, rel=1e-6)
    # Beside a huge radius the data is one point, and the weights are equal.
    value, weights = portfolio(ball(ROWS, 1e6))
    assert value == pytest.approx(1e6 * np.sqrt(10) / 2, rel=1e-5)
    assert weights == pytest.approx(np.full(4, 0.25), abs=1e-4)
    assert newsvendor(ball(ROWS[:, :2], 1e6))[0] == pytest.approx(
        1e6 * newsvendor(ball(np.zeros((2, 2)), 1))[0], rel=1e-5
    )


@pytest.mark.parametrize("ball", [ro.Ellipsoid, ro.ChiSquare, ro.KullbackLeibler, ro.TotalVariation])
def test_extreme_radii_on_probabilities(ball):
    assert portfolio(ball(ROWS, 1e-10))[0] == pytest.approx(portfolio(ROWS)[0], rel=1e-4)
    assert portfolio(ball(ROWS, 1e6))[0] == pytest.approx(portfolio(ROWS, ro.ES(0.999))[0], rel=1e-6)


def test_loose_and_infinite_bounds_change_nothing():
    cost, order = newsvendor(ROWS[:, :2])
    for bound in (1e12, np.inf):
        X, again = ro.Random(2), cp.Variable(2)
        loss = cp.sum(cp.pos(again - X) + 3 * cp.pos(X - again))
        risk = ro.worst_case(0.5 * ro.Mean() + 0.5 * ro.ES(0.8), loss, ROWS[:, :2])
        assert ro.Problem(cp.Minimize(risk), [again <= bound]).solve().value == pytest.approx(cost, rel=1e-6)
        assert again.value == pytest.approx(order, abs=1e-4)
