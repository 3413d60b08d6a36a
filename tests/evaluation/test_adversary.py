"""The worst distribution lies in its set and attains the risk, and the Euler allocation sums to it."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import robustopt as ro
from tests.helpers import BLEND, close, distorted, expectile, mixture, quantile, returns, shortfall, term

ROWS = returns(6, 8, 2)
MU, SIGMA, POINT = np.array([0.2, -0.1]), np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([0.7, -0.4])
METRIC = np.array([[2.0, -0.8], [-0.8, 0.7]])
SLACK = 1 + 1e-5


def on_scenarios(atoms, weights):
    matches = (atoms[:, None] == ROWS).all(axis=2)
    assert matches.any(axis=1).all()
    return weights @ matches


def transport(atoms, weights, p, norm):
    plan = cp.Variable((len(atoms), 8), nonneg=True)
    costs = np.linalg.norm(atoms[:, None] - ROWS, norm, axis=2) ** p
    # Each atom pays for its nearest scenario in any plan, so a far atom of tiny weight is counted exactly.
    nearest = costs.min(axis=1)
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(costs - nearest[:, None], plan))),
        [cp.sum(plan, axis=1) == weights, cp.sum(plan, axis=0) == 1 / 8],
    )
    return (weights @ nearest + problem.solve(solver="HIGHS")) ** (1 / p)


def moments(atoms, weights):
    return weights @ atoms, np.cov(atoms.T, aweights=weights, ddof=0)


def gelbrich(atoms, weights, metric):
    root = linalg.sqrtm(metric)
    mean, cov = moments(atoms @ root, weights)
    centre = root @ SIGMA @ root
    cross = np.sqrt(np.linalg.eigvals(cov @ centre).real.clip(0)).sum()
    return np.sqrt(np.sum((mean - MU @ root) ** 2) + np.trace(cov + centre) - 2 * cross)


def in_delage_ye(atoms, weights):
    shift, second = weights @ atoms - MU, (atoms - MU).T * weights @ (atoms - MU)
    return shift @ np.linalg.solve(SIGMA, shift) <= 0.2 * SLACK and linalg.eigvalsh(second, SIGMA)[-1] <= 1.4 * SLACK


def has_moments(atoms, weights):
    mean, cov = moments(atoms, weights)
    return np.allclose(mean, MU, atol=1e-6) and np.allclose(cov, SIGMA, atol=1e-6)


def probabilities(holds):
    return lambda atoms, weights: holds(on_scenarios(atoms, weights))


SETS = {
    "sample": (ROWS, probabilities(lambda p: np.allclose(p, 1 / 8))),
    "finite": (
        ro.FiniteSet([ROWS[:4], ROWS[4:]]),
        probabilities(lambda p: np.allclose(p[:4], 0.25) or np.allclose(p[4:], 0.25)),
    ),
    "polytope": (ro.Polytope([ROWS[:4], ROWS[4:]]), probabilities(lambda p: np.ptp(p.reshape(2, 4), 1).max() < 1e-9)),
    "box": (ro.Box(ROWS, 0.05, 0.2), probabilities(lambda p: abs(p - 0.125).max() <= 0.075 * SLACK)),
    "ellipsoid": (ro.Ellipsoid(ROWS, 0.1), probabilities(lambda p: np.linalg.norm(p - 1 / 8) <= 0.1 * SLACK)),
    "chi-square": (ro.ChiSquare(ROWS, 0.2), probabilities(lambda p: 8 * np.sum((p - 1 / 8) ** 2) <= 0.2 * SLACK)),
    "entropy": (
        ro.KullbackLeibler(ROWS, 0.1),
        probabilities(lambda p: special.rel_entr(p, 1 / 8).sum() <= 0.1 * SLACK),
    ),
    "variation": (ro.TotalVariation(ROWS, 0.1), probabilities(lambda p: abs(p - 1 / 8).sum() <= 0.2 * SLACK)),
    "ball 1": (ro.Wasserstein(ROWS, 0.3, 1, 1), lambda *law: transport(*law, 1, 1) <= 0.3 * SLACK),
    "ball 2": (ro.Wasserstein(ROWS, 0.3), lambda *law: transport(*law, 2, 2) <= 0.3 * SLACK),
    "ball with support": (
        ro.Wasserstein(ROWS, 0.5, support=(ROWS.min(), ROWS.max())),
        lambda x, p: transport(x, p, 2, 2) <= 0.5 * SLACK and ROWS.min() <= x.min() and x.max() <= ROWS.max(),
    ),
    "mean-covariance": (ro.MeanCovariance(MU, SIGMA), has_moments),
    "Gelbrich": (ro.Gelbrich(MU, SIGMA, 0.3), lambda *law: gelbrich(*law, np.eye(2)) <= 0.3 * SLACK),
    "metric": (ro.Gelbrich(MU, SIGMA, 0.3, metric=METRIC), lambda *law: gelbrich(*law, METRIC) <= 0.3 * SLACK),
    "Delage-Ye": (ro.DelageYe(MU, SIGMA, 0.2, 1.4), in_delage_ye),
}
AFFINE = (lambda X: POINT @ X, lambda x: x @ POINT)
KINKED = (lambda X: cp.abs(POINT @ X) + cp.pos(X[1]), lambda x: abs(x @ POINT) + x[:, 1].clip(0))
CASES = {
    "mixture": (mixture(BLEND), lambda x, p: shortfall(BLEND, x, p), AFFINE),
    "kinked": (mixture(BLEND), lambda x, p: shortfall(BLEND, x, p), KINKED),
    "quantile": (ro.VaR(0.7), lambda x, p: quantile(0.7, x, p), AFFINE),
    "expectile": (ro.Expectile(0.8), lambda x, p: expectile(0.8, x, p), AFFINE),
    "smooth": (ro.PowerDistortion(3), lambda x, p: distorted(lambda t: 1 - (1 - t) ** 3, x, p), AFFINE),
}


def assert_attains(risk, model, reached):
    assert model.attained == (model.tolerance == 0)
    assert model.tolerance <= 1e-4
    assert risk.value - model.tolerance - 1e-8 <= reached <= risk.value + 2e-6 * abs(risk.value)


@pytest.mark.parametrize(
    ("name", "case"),
    [(name, case) for name in SETS for case in CASES if name != "ball with support" or case != "smooth"],
)
def test_the_worst_distribution(name, case):
    (ambiguity, holds), (measure, plain_risk, (spelling, plain_loss)) = SETS[name], CASES[case]
    risk = ro.worst_case(measure, spelling(ro.Random(2)), ambiguity)
    model = risk.worst_distribution()
    assert model.weights.min() >= 0
    assert model.weights.sum() == close(1, rel=1e-12)
    assert_attains(risk, model, plain_risk(plain_loss(model.atoms), model.weights))
    assert holds(model.atoms, model.weights)


@pytest.mark.parametrize("measure", [ro.ES(0.8), ro.VaR(0.8)], ids=str)
@pytest.mark.parametrize("loss", ["options", "delta-gamma"])
def test_nonlinear_losses_on_a_gelbrich_ball(loss, measure):
    X = ro.Random(2)
    spelling = -cp.sum(cp.maximum(X, 0.5 * X - 0.1)) if loss == "options" else X[0] * X[1] - X[0]
    risk = ro.worst_case(measure, spelling, SETS["Gelbrich"][0])
    model = risk.worst_distribution()
    x = model.atoms
    losses = -np.maximum(x, 0.5 * x - 0.1).sum(axis=1) if loss == "options" else x[:, 0] * x[:, 1] - x[:, 0]
    assert_attains(risk, model, measure(losses, model.weights))
    assert SETS["Gelbrich"][1](x, model.weights)


@pytest.mark.parametrize(
    "measure",
    [ro.MeanVariance(0.5), ro.MeanStd(2), ro.HigherOrder(2, 1.5), ro.Semideviation(1, 2), ro.TverskyKahneman(0.7)],
    ids=str,
)
def test_other_measures_on_a_gelbrich_ball(measure):
    risk = ro.worst_case(measure, POINT @ ro.Random(2), SETS["Gelbrich"][0])
    model = risk.worst_distribution()
    assert_attains(risk, model, measure(model.atoms @ POINT, model.weights))
    assert SETS["Gelbrich"][1](model.atoms, model.weights)


def test_a_supremum_that_is_not_attained_says_so():
    """Pesenti, Wang and Wang, Example 16: only the right quantile reaches Cantelli's bound."""
    left, right = (
        ro.worst_case(ro.VaR(0.8, side), ro.Random(), ro.MeanCovariance(0, 1)).worst_distribution()
        for side in ("left", "right")
    )
    assert not left.attained
    assert "not attain" in left.note
    assert quantile(0.8, left.atoms, left.weights) == close(2 - left.tolerance, rel=1e-9)
    assert ro.VaR(0.8, "right")(right) == close(2)


@pytest.mark.parametrize("shape", ["symmetric", "symmetric-unimodal", "gaussian"])
@pytest.mark.parametrize("measure", [ro.ES(0.9), ro.ES(0.3), ro.VaR(0.9)], ids=str)
def test_the_worst_distribution_keeps_the_shape(shape, measure):
    risk = ro.worst_case(measure, ro.Random(), ro.MeanCovariance(1, 4, shape))
    model = risk.worst_distribution()
    assert_attains(risk, model, measure(model))
    assert (ro.Mean()(model), ro.MeanVariance(1)(model)) == (close(1), close(5))
    levels = np.linspace(0.513, 0.993, 25)
    upper, lower = (np.array([ro.VaR(level)(model) for level in side]) for side in (levels, 1 - levels))
    assert upper + lower == close(2)
    if shape != "symmetric":
        assert np.diff(upper, 2).min() >= -1e-9


@pytest.mark.parametrize("measure", [ro.ES(0.8), ro.Wang(0.5), ro.TverskyKahneman(0.8) - ro.Mean()], ids=str)
def test_central_moment(measure):
    risk = ro.worst_case(measure, -ro.Random(), ro.CentralMoment(1, 2, 3))
    model = risk.worst_distribution()
    assert model.weights @ model.atoms == close(1)
    assert model.weights @ abs(model.atoms - 1) ** 3 <= 8 * SLACK
    assert_attains(risk, model, measure(-model.atoms, model.weights))


def test_raw_moments():
    given = [0.5, 1.5, 2.5, 8.0]
    risk = ro.worst_case(mixture(BLEND), ro.Random(), ro.RawMoments(given))
    model = risk.worst_distribution()
    assert [model.weights @ model.atoms**k for k in range(1, 5)] == close(given, rel=1e-5)
    assert_attains(risk, model, shortfall(BLEND, model.atoms, model.weights))


def test_marginals():
    risk = ro.worst_case(mixture(BLEND), POINT @ ro.Random(2), ro.Marginals([ROWS[:5, 0], ROWS[:, 1]]))
    model = risk.worst_distribution()
    for column, given in zip(model.atoms.T, (ROWS[:5, 0], ROWS[:, 1]), strict=True):
        assert stats.wasserstein_distance(column, given, model.weights) < 1e-12
    assert_attains(risk, model, shortfall(BLEND, model.atoms @ POINT, model.weights))


@pytest.mark.parametrize(
    "ambiguity",
    [ro.Wasserstein(ro.Normal(MU, SIGMA), 0.3), ro.Marginals([stats.norm(), stats.expon()])],
    ids=["ball", "marginals"],
)
def test_draws_from_a_continuous_worst_distribution(ambiguity):
    risk = ro.worst_case(ro.ES(0.8), POINT @ ro.Random(2), ambiguity)
    losses = np.sort(risk.worst_distribution().rvs(100_000, random_state=0) @ POINT)
    assert losses[80_000:].mean() == close(risk.value, rel=0.02)


def test_the_worst_distribution_follows_the_labels_of_x():
    frame, X = pd.DataFrame(ROWS, columns=["a", "b"]), ro.Random(["b", "a"])
    for ambiguity in (ro.Wasserstein(frame, 0.3), ro.Gelbrich.from_samples(frame, 0.3), ro.Box(frame, 0, 0.3)):
        risk = ro.worst_case(ro.ES(0.8), X["a"], ambiguity)
        model = risk.worst_distribution()
        assert tuple(model.labels) == ("b", "a")
        assert shortfall({0.8: 1}, model.atoms[:, 1], model.weights) == close(risk.value)


@pytest.mark.parametrize(
    ("approach", "measure"), [("WR", mixture(BLEND)), ("MA2", mixture(BLEND)), ("WR", ro.VaR(0.7))]
)
@pytest.mark.parametrize("name", [name for name in SETS if name not in ("ball 1", "ball with support", "metric")])
def test_contributions_are_positions_times_slopes(name, approach, measure):
    w = cp.Variable(2, value=POINT)
    risk = term(approach, measure, -w @ ro.Random(2), SETS[name][0])
    parts, total = risk.contributions(w), risk.value

    def at(step):
        w.value = POINT * [1 + step, 1]
        return risk.value

    assert parts.sum() == close(total)
    assert parts[0] == close((at(1e-3) - at(-1e-3)) / 2e-3, rel=1e-3, abs=1e-4)


def test_contributions_to_es_are_tail_means():
    w = cp.Variable(2, value=POINT)
    tail = ROWS[np.argsort(ROWS @ POINT)[6:]]
    assert ro.worst_case(ro.ES(0.75), w @ ro.Random(2), ROWS).contributions(w) == close(POINT * tail.mean(axis=0))


@pytest.mark.parametrize("name", ["sample", "finite", "polytope", "ellipsoid", "ball 1", "ball with support"])
@pytest.mark.parametrize("approach", ["WR", "MA2"])
def test_contributions_add_up_at_an_optimum(name, approach):
    """An optimum sits on a kink, where finite differences would not add up."""
    w, ambiguity = cp.Variable(2, nonneg=True), SETS[name][0]
    risk = term("WR" if name == "ball 1" else approach, mixture(BLEND), -w @ ro.Random(2), ambiguity)
    value = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve().value
    assert risk.contributions(w).sum() == close(value)


@pytest.mark.parametrize(
    ("measure", "p"), [(ro.ES(0.8), 2), (mixture(BLEND), 1), (ro.Expectile(0.8) + ro.ES(0.5), 2), (ro.ES(0.6), np.inf)]
)
def test_contributions_to_ma2_with_a_binding_support(measure, p):
    rows, w = returns(5, 15, 3), cp.Variable(3, nonneg=True)
    ball = ro.Wasserstein(rows, 0.3, p, support=(rows.min(axis=0), None))
    risk = ro.aggregated(measure, -w @ ro.Random(3), ball)
    value = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve().value
    best, parts = w.value, risk.contributions(w)
    assert parts.sum() == close(value)
    # The marginal risks are a subgradient, so their plane lies below the risk.
    for point in np.random.default_rng(0).dirichlet(50 * best + 0.1, 3):
        w.value = point
        assert risk.value >= parts / best @ point - 1e-6


def test_contributions_where_the_worst_distribution_has_an_atom_on_a_kink():
    w, X = cp.Variable(2, value=POINT), ro.Random(2)
    risk = ro.worst_case(ro.Mean(), cp.maximum(w[0] * X[0], w[1] * X[1]), [[POINT[1], POINT[0]], [1, -1]])
    assert risk.contributions(w).sum() == close(risk.value)
    risk = ro.aggregated(ro.Mean(), -w[0] * cp.square(X[0]) + w[1] * X[1], ro.MeanCovariance([0, 1], np.eye(2)))
    assert risk.contributions(w) == close([0, POINT[1]], abs=1e-6)


def test_the_advice_on_a_loss_relative_to_an_index_works():
    stocks, rows = ["a", "b"], pd.DataFrame(returns(6, 8, 3), columns=["a", "b", "INDEX"])
    X, w, ball = ro.Random(rows.columns), ro.Variable(stocks), ro.Wasserstein(rows, 0.1)
    w.value = np.array([0.7, 0.3])
    risk = ro.worst_case(ro.ES(0.5), X["INDEX"] - w @ X[stocks], ball)
    with pytest.raises(ro.ModelError, match=r'write w @ \(X\["INDEX"\] - X\[stocks\]\)'):
        risk.contributions(w)
    parts = ro.worst_case(ro.ES(0.5), w @ (X["INDEX"] - X[stocks]), ball).contributions(w)
    assert parts.sum() == close(risk.value)


def test_contributions_need_homogeneity():
    w, X = cp.Variable(2, value=POINT), ro.Random(2)
    with pytest.raises(ro.UnsupportedError, match="homogeneous"):
        ro.worst_case(ro.MeanVariance(1), w @ X, ROWS).contributions(w)
    with pytest.raises(ro.ModelError, match="proportional"):
        ro.worst_case(ro.ES(0.5), w @ X - X[0], ROWS).contributions(w)
