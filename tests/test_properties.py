"""Orderings that hold for every coherent measure, on seeded random instances."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from tests.helpers import alternate, close, least, returns, term

BALLS = {
    "Wasserstein": lambda rows, radius: ro.Wasserstein(rows, radius),
    "Wasserstein 3": lambda rows, radius: ro.Wasserstein(rows, radius, p=3, norm=1),
    "Wasserstein, normal": lambda rows, radius: ro.Wasserstein(ro.Normal.fit(rows), radius),
    "Gelbrich": ro.Gelbrich.from_samples,
    "ellipsoid": ro.Ellipsoid,
    "chi-square": ro.ChiSquare,
    "entropy": ro.KullbackLeibler,
    "variation": ro.TotalVariation,
}
SETS = {name: lambda rows, ball=ball: ball(rows, 0.08) for name, ball in BALLS.items()} | {
    "finite": lambda rows: ro.FiniteSet(np.split(rows, 3)),
    "polytope": lambda rows: ro.Polytope(np.split(rows, 3)),
    "box": lambda rows: ro.Box(rows, 0.04, 0.15),
    "mean-covariance": ro.MeanCovariance.from_samples,
    "Delage-Ye": lambda rows: ro.DelageYe.from_samples(rows, 0.1, 1.3),
}


def coherent(seed):
    generator = np.random.default_rng(seed)
    levels, shares = generator.uniform(0.1, 0.9, 3), generator.dirichlet(np.ones(3))
    return [
        sum(share * ro.ES(level) for share, level in zip(shares, levels, strict=True)),
        ro.PowerDistortion(1 + 4 * levels[0]),
        ro.Expectile(0.5 + levels[0] / 2),
        ro.Kusuoka([ro.ES(levels[0]), 0.6 * ro.Mean() + 0.4 * ro.ES(0.9)]),
    ][seed % 4]


def assert_rising(values):
    assert all(low <= high + 2e-6 * max(abs(high), 0.1) for low, high in itertools.pairwise(values)), values


@pytest.mark.parametrize(("name", "seed"), alternate(SETS, range(4)))
def test_the_approaches_are_ordered_and_the_solver_agrees(name, seed):
    ambiguity, measure = SETS[name](returns(seed)), coherent(seed)
    w = cp.Variable(3, nonneg=True)
    loss = -w @ ro.Random(3)
    risks = [ro.worst_case(measure, loss, ambiguity.nominal)]
    risks += [term(approach, measure, loss, ambiguity) for approach in ("WR", "MA2", "MA1")]
    for risk in risks[1:3]:
        result = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve()
        assert result.exact
        assert [result.value, result.bound] == close([risk.value] * 2)
    assert_rising([risk.value for risk in risks])


@pytest.mark.parametrize("seed", range(4, 8))
def test_a_finite_set_lies_in_its_polytope(seed):
    models, measure, order = np.split(returns(seed), 3), coherent(seed), cp.Variable(3)
    loss = cp.norm1(order - ro.Random(3))
    finite, polytope, finite_model, polytope_model = (
        least(term(approach, measure, loss, kind(models)))
        for approach in ("WR", "MA2")
        for kind in (ro.FiniteSet, ro.Polytope)
    )
    assert_rising([finite, polytope, polytope_model])
    assert finite_model == close(polytope_model)


@pytest.mark.parametrize("approach", ["WR", "MA2"])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(BALLS)))
def test_risk_starts_at_the_centre_and_grows_with_the_radius(seed, name, approach):
    rows, measure, w = returns(seed), coherent(seed), cp.Variable(3, nonneg=True)
    centre = ro.MeanCovariance.from_samples(rows) if name == "Gelbrich" else BALLS[name](rows, 0).nominal
    sets = [centre, *(BALLS[name](rows, radius) for radius in (0, 0.01, 0.2))]
    values = [least(term(approach, measure, -w @ ro.Random(3), s), [cp.sum(w) == 1]) for s in sets]
    assert values[0] == close(values[1])
    assert values[1] < values[2] < values[3]


@pytest.mark.parametrize("approach", ["WR", "MA2", "MA1"])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(SETS)))
def test_cash_and_scale_pass_through(seed, name, approach):
    ambiguity, measure, loss = SETS[name](returns(seed)), coherent(seed + 1), ro.Random(3) @ np.array([1, -2, 0.5])
    base = term(approach, measure, loss, ambiguity).value
    assert term(approach, measure, 3 * loss - 7, ambiguity).value == close(3 * base - 7)
    assert term(approach, measure, 0 * loss - 7, ambiguity).value == close(-7)


@pytest.mark.parametrize("radius", [0, 0.1])
@pytest.mark.parametrize("level", [0.2, 0.6, 0.9])
def test_a_narrower_shape_has_less_risk(level, radius):
    balls = [ro.Gelbrich(1, 4, radius, shape) for shape in ("gaussian", "symmetric-unimodal", "symmetric", None)]
    values = np.array(
        [[term(a, ro.ES(level), ro.Random(), ball).value for a in ("WR", "MA2", "MA1")] for ball in balls]
    )
    for line in (*values, *values.T):
        assert_rising(line)
