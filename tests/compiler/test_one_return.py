"""A convex function of one return on a moment set, against the semidefinite programs in all the assets."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from tests.differential import cases, membership
from tests.differential.run import examine
from tests.helpers import BLEND, close, mixture, term

RULE = "convex function of one return"
GENERATOR = np.random.default_rng(0)
ROWS = GENERATOR.standard_t(5, (12, 3)) + np.array([0.3, 0.1, 0.5])
SETS = {
    "moments": ro.MeanCovariance.from_samples(ROWS),
    "singular": ro.MeanCovariance.from_samples(ROWS[:3]),
    "gelbrich": ro.Gelbrich.from_samples(ROWS, 0.3),
    "metric": ro.Gelbrich.from_samples(ROWS, 0.3, metric=np.eye(3) + np.outer(*[[1, -2, 0.5]] * 2)),
    "delage-ye": ro.DelageYe.from_samples(ROWS, 0.2, 1.4),
}
X, w, t = ro.Random(3), cp.Variable(3, nonneg=True, name="w"), cp.Variable(name="t")
SLOPES, HEIGHTS, BENCHMARK = np.array([-3, -1.1, -0.3, 0]), np.array([-1, 0.2, 0.1, -0.4]), np.array([0.7, 0.6, -0.3])
LINES = list(zip(SLOPES, HEIGHTS, strict=True))
LOSSES = {
    "maximum": cp.maximum(*(a * (w @ X) + b for a, b in LINES)),
    "max": cp.max(SLOPES * (w @ X) + HEIGHTS),
    "hstack": cp.max(cp.hstack([(a * w) @ X + b for a, b in LINES])),
    "utility": -cp.min(cp.vstack([-a * cp.sum(cp.multiply(w, 1 + X)) - b for a, b in LINES])),
    "hinges": np.array([1, 2, 0.5]) @ cp.pos(HEIGHTS[:3] - X @ w) - 0.1 * w @ X,
    "benchmark": cp.max(SLOPES * (w @ X - BENCHMARK @ X) + HEIGHTS),
    "benchmark in each piece": cp.maximum(*(a * w @ X - a * BENCHMARK @ X + b for a, b in LINES)),
    "a threshold": t + cp.pos(-w @ X - t) + 2 * cp.pos(-w @ X - t - 0.5),
    "kinks that cross": cp.pos(w[0] - w @ X) + cp.pos(w @ X - 2 * w[1] + 0.5) + cp.abs(w @ X - t),
    "convex constants": cp.maximum(cp.square(t - 1) - w @ X, t - 3 * w @ X, cp.norm(w) - 1),
}
OTHERS = {
    "two returns": cp.maximum(-w @ X, -2 * w[::-1] @ X, 0),
    "a benchmark in one piece": cp.maximum(-w @ X, -2 * w @ X + BENCHMARK @ X, 0),
    "another return outside": cp.max(SLOPES * (w @ X) + HEIGHTS) + X[0],
    "weights that are decisions": w @ cp.pos(HEIGHTS[:3] - X[0]),
    "a small difference": cp.maximum(-w @ X, -2 * w @ X + 1e-9 * w[0] * X[1], 0),
    "a small variable": cp.maximum(-w @ X, -2 * w @ X + 1e-15 * t * X[1], 0),
    "a small constant": cp.maximum(-w @ X, -2 * w @ X + 1e-15 * X[1], 0),
    "a large benchmark": cp.maximum((1e15 - w) @ X, (2e15 - 3 * w) @ X, 0),
    "a concave kink": cp.max(SLOPES * (w @ X) + HEIGHTS) - cp.pos(X[0]),
}


def least(risk):
    return ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1, cp.abs(t) <= 2])


def fires(problem):
    return RULE in " ".join(problem.explain().split())


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("name", LOSSES)
def test_it_has_the_value_of_the_textbook_program(name, kind):
    risk = ro.worst_case(ro.ES(0.7) if len(name) % 2 else ro.Mean(), LOSSES[name], SETS[kind])
    problem = least(risk)
    expected, result = problem.solve(form="textbook"), problem.solve()
    assert (expected.kind, result.kind) == ("SDP", "SOCP") and fires(problem)
    assert result.bound == close(expected.bound)
    worst = risk.worst_distribution()
    assert membership.holds(SETS[kind], worst)
    assert ro.worst_case(risk.measure, risk.loss, worst).value == close(expected.bound)


@pytest.mark.parametrize("approach", ["WR", "MA2"])
@pytest.mark.parametrize("measure", [mixture(BLEND), ro.Expectile(0.8)], ids=str)
@pytest.mark.parametrize("kind", ["metric", "delage-ye"])
def test_other_measures_follow(kind, measure, approach):
    problem = least(term(approach, measure, LOSSES["max"], SETS[kind]))
    expected = problem.solve(form="textbook")
    assert problem.solve().bound == close(expected.bound) and fires(problem)


@pytest.mark.parametrize("name", OTHERS)
def test_pieces_that_are_not_multiples_of_one_return_are_left_to_other_rules(name):
    assert not fires(least(ro.worst_case(ro.ES(0.7), OTHERS[name], SETS["gelbrich"])))


@pytest.mark.parametrize("shift", [0, t])
def test_many_hinges_are_not_expanded(shift):
    kinks, turns = np.linspace(-2, 2, 30), np.linspace(0.1, 0.4, 30)
    hinges = turns @ cp.pos(kinks - w @ X - shift) + shift
    slopes, heights = (np.append(np.cumsum(part[::-1]), 0) for part in (turns, turns * kinks))
    lines = cp.max(heights - slopes * (w @ X + shift)) + shift
    found, expected = (least(ro.worst_case(ro.ES(0.7), loss, SETS["gelbrich"])) for loss in (hinges, lines))
    assert found.solve().value == close(expected.solve().value)


def test_parameters_may_change_the_slopes_the_kinks_and_the_radius():
    aversion, kink, other, radius = (cp.Parameter(nonneg=True) for _ in range(4))

    def problem(aversion, kink, other, radius):
        loss = cp.pos(kink - aversion * (w @ X)) + cp.pos(0.5 - w @ X + other * X[0])
        return least(ro.worst_case(ro.Mean(), loss, ro.Gelbrich.from_samples(ROWS, radius)))

    swept = problem(aversion, kink, other, radius)
    for values in [(2, 0.1, 0, 0.1), (3, 0.1, 0, 0.1), (3, 4, 0, 0.1), (3, 4, 0, 0.3), (3, 4, 0, 0), (3, 4, 1, 0.1)]:
        aversion.value, kink.value, other.value, radius.value = values
        assert swept.solve().value == close(problem(*values).solve(form="textbook").value)


def test_twenty_tangents_of_an_exponential_utility(data_folder):
    returns = np.loadtxt(data_folder / "DowJones.csv", delimiter=",", skiprows=1)[-300:, :-1]
    points, weights = np.linspace(-0.2, 0.2, 20), cp.Variable(28, nonneg=True)
    loss = cp.max(cp.multiply(np.exp(-10 * points), 0.1 + points - weights @ ro.Random(28)))
    risk = ro.worst_case(ro.Mean(), loss, ro.MeanCovariance.from_samples(returns))
    result = ro.Problem(cp.Minimize(risk), [cp.sum(weights) == 1]).solve()
    assert result.kind == "SOCP" and result.value == close(0.1000147)


def test_random_models_agree_with_the_evaluator():
    assert sum(RULE in (examine(seed) or ()) for seed in cases.ONE_RETURN[:28]) >= 7
