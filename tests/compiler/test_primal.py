"""Each kind of set against the primal problem: the worst probabilities on given points, found directly."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog, minimize_scalar

import robustopt as ro
from tests.helpers import (
    BLEND,
    MEAN,
    TAIL,
    alternate,
    by_approach,
    close,
    distorted,
    evaluated_and_compiled,
    expectile,
    grid,
    mixture,
    optimum,
    primal,
    returns,
    scalar_risks,
    shortfall,
    term,
)

CASES = pytest.mark.parametrize(
    ("approach", "levels"),
    [("WR", MEAN), ("WR", BLEND), ("MA2", BLEND)],
    ids=["mean", "mixture", "MA2"],
)
POINT = np.array([0.7, 0.4])


def just_above(found, lower, slack):
    """A grid holds only some of the set's laws, so its worst case is a little too low."""
    assert found[0] == close(found[1])
    assert lower - 1e-6 * max(abs(lower), 1) <= found[0] <= lower + slack * max(abs(lower), 1)


ROWS = returns(3, 10, 2)
P0 = np.random.default_rng(3).dirichlet(np.full(10, 4))
SAMPLE = ro.Empirical(ROWS, P0)
SCALE = np.random.default_rng(4).normal(size=(10, 4))


def in_ellipsoid(p, radius, scale):
    step = cp.Variable(scale.shape[1])
    return [p == P0 + radius * scale @ step, cp.norm(step) <= 1]


def in_hull(p, corners):
    return [p == cp.Variable(len(corners), nonneg=True) @ corners]


CORNERS = np.random.default_rng(5).dirichlet(np.full(10, 0.5), 3)
REWEIGHTED = {
    "box": (ro.Box(SAMPLE, 0.4 * P0, 1.7 * P0), lambda p: [p >= 0.4 * P0, p <= 1.7 * P0]),
    "box off the sample": (ro.Box(SAMPLE, 0.08, 0.13), lambda p: [p >= 0.08, p <= 0.13]),
    "ellipsoid": (ro.Ellipsoid(SAMPLE, 0.05), lambda p: [cp.norm(p - P0) <= 0.05]),
    "ellipsoid cut by zero": (ro.Ellipsoid(SAMPLE, 0.3), lambda p: [cp.norm(p - P0) <= 0.3]),
    "diagonal ellipsoid": (ro.Ellipsoid(SAMPLE, 0.8, P0), lambda p: in_ellipsoid(p, 0.8, np.diag(P0))),
    "flat ellipsoid": (ro.Ellipsoid(SAMPLE, 0.04, SCALE), lambda p: in_ellipsoid(p, 0.04, SCALE)),
    "chi-square": (ro.ChiSquare(SAMPLE, 0.1), lambda p: [cp.sum((p - P0) ** 2 / P0) <= 0.1]),
    "wide chi-square": (ro.ChiSquare(SAMPLE, 2), lambda p: [cp.sum((p - P0) ** 2 / P0) <= 2]),
    "entropy": (ro.KullbackLeibler(SAMPLE, 0.03), lambda p: [cp.sum(cp.rel_entr(p, P0)) <= 0.03]),
    "all entropy": (ro.KullbackLeibler(SAMPLE, 9), lambda p: []),
    "variation": (ro.TotalVariation(SAMPLE, 0.07), lambda p: [cp.norm1(p - P0) <= 0.14]),
    "all variation": (ro.TotalVariation(SAMPLE, 1.5), lambda p: []),
    "polytope": (ro.Polytope([ro.Empirical(ROWS, corner) for corner in CORNERS]), lambda p: in_hull(p, CORNERS)),
}


def kinked(ambiguity, approach, measure):
    w, X = cp.Variable(2), ro.Random(2)
    return evaluated_and_compiled(term(approach, measure, cp.abs(w @ X) - X[0], ambiguity), w, POINT)


KINKED = abs(ROWS @ POINT) - ROWS[:, 0]


@CASES
@pytest.mark.parametrize("name", REWEIGHTED)
def test_sets_of_probabilities(name, approach, levels):
    (ambiguity, limits), p = REWEIGHTED[name], cp.Variable(10)
    expected = by_approach(approach, levels, lambda some: primal(some, KINKED, p, limits(p)))
    assert kinked(ambiguity, approach, mixture(levels)) == close([expected] * 2)


FEW = ["box", "ellipsoid", "entropy", "variation", "polytope"]


@pytest.mark.parametrize("name", FEW)
def test_smooth_spectrum_on_sets_of_probabilities(name):
    """The Choquet integral of a concave distortion is concave in the probabilities."""
    (ambiguity, limits), p, order = REWEIGHTED[name], cp.Variable(10, nonneg=True), np.argsort(KINKED)
    choquet = KINKED.min() + np.diff(KINKED[order]) @ (1 - cp.power(cp.cumsum(p[order])[:-1], 3))
    expected = optimum(cp.Maximize(choquet), [cp.sum(p) == 1, *limits(p)])
    assert kinked(ambiguity, "WR", ro.PowerDistortion(3)) == close([expected] * 2)


@pytest.mark.parametrize("name", FEW)
def test_expectile_on_sets_of_probabilities(name):
    """At the worst expectile, the largest mean of the expectile's equation is 0."""
    (ambiguity, limits), p = REWEIGHTED[name], cp.Variable(10)
    value, bound = kinked(ambiguity, "WR", ro.Expectile(0.8))
    assert bound == close(value)
    assert primal(MEAN, np.where(value < KINKED, 0.8, 0.2) * (KINKED - value), p, limits(p)) == close(0, abs=1e-6)


@pytest.mark.parametrize(
    ("measure", "plain"),
    [
        (mixture(BLEND), lambda p: shortfall(BLEND, KINKED, p)),
        (ro.Expectile(0.8), lambda p: expectile(0.8, KINKED, p)),
        (ro.Wang(0.5), lambda p: distorted(lambda t: stats.norm.cdf(stats.norm.ppf(t) + 0.5), KINKED, p)),
    ],
    ids=["mixture", "expectile", "Wang"],
)
def test_finite_set_takes_its_worst_member(measure, plain):
    ambiguity = ro.FiniteSet([ro.Empirical(ROWS, corner) for corner in CORNERS])
    assert kinked(ambiguity, "WR", measure) == close([max(map(plain, CORNERS))] * 2)


CENTRE, SHARES = np.array([[0.0, 0.5], [1.0, -0.5], [-0.5, 0.0]]), np.array([0.5, 0.3, 0.2])
LOSSES = {
    "affine": (lambda w, X: w[0] * X[0] - w[1] * X[1], lambda x: x @ [0.7, -0.4]),
    "maximum": (
        lambda w, X: cp.maximum(w @ X, 0.3 - X[0], -2 * X[1] - 1),
        lambda x: np.max([x @ POINT, 0.3 - x[:, 0], -2 * x[:, 1] - 1], axis=0),
    ),
    "newsvendor": (
        lambda w, X: cp.sum(cp.pos(w - X)) + np.array([2, 0.5]) @ cp.pos(X - w),
        lambda x: np.maximum(POINT - x, 0).sum(axis=1) + np.maximum(x - POINT, 0) @ [2, 0.5],
    ),
}


def transported(levels, plain, points, p, norm, radius):
    plan = cp.Variable((3, len(points)), nonneg=True)
    costs = np.linalg.norm(CENTRE[:, None] - points, norm, axis=2) ** p
    limits = [cp.sum(plan, axis=1) == SHARES, cp.sum(cp.multiply(costs, plan)) <= radius**p]
    return primal(levels, plain(points), cp.sum(plan, axis=0), limits, "HIGHS")


@pytest.mark.parametrize(
    ("cost", "loss", "approach"),
    alternate([(1, 1), (1, 2), (1, np.inf), (2, 2), (2, 1)], LOSSES, ["WR", "MA2"]),
    ids=str,
)
def test_wasserstein_with_support(cost, loss, approach):
    (p, norm), levels = cost, BLEND
    (spelling, plain), w = LOSSES[loss], cp.Variable(2)
    points = grid(np.linspace(-1, 1.5, 21), np.linspace(-1, 1, 17))
    lower = by_approach(approach, levels, lambda some: transported(some, plain, points, p, norm, 0.4))
    ball = ro.Wasserstein(ro.Empirical(CENTRE, SHARES), 0.4, p, norm, support=([-1, -1], [1.5, 1]))
    found = evaluated_and_compiled(term(approach, mixture(levels), spelling(w, ro.Random(2)), ball), w, POINT)
    just_above(found, lower, 1e-6 if p == norm == 1 else 4e-3)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("p", "norm", "approach"), [(1, 1, "WR"), (1, 2, "WR"), (2, 2, "WR"), (2, 2, "MA2"), (2, np.inf, "WR")]
)
def test_wasserstein_without_support(p, norm, approach, loss):
    (spelling, plain), w = LOSSES[loss], cp.Variable(2)
    slopes = np.array([[0.7, -0.4], [0.7, 0.4], [-1, 0], [0, -2], *grid([-1, 2], [-1, 0.5])])
    rays = np.vstack([slopes / np.linalg.norm(slopes, axis=1)[:, None], grid([-1, 0, 1], [-1, 0, 1])])
    lengths = np.linspace(0, 1.5, 21) if p == 2 else np.array([0, 1e4])
    points = np.unique((CENTRE[:, None, None] + lengths[:, None, None] * rays).reshape(-1, 2), axis=0)
    lower = by_approach(approach, BLEND, lambda some: transported(some, plain, points, p, norm, 0.4))
    ball = ro.Wasserstein(ro.Empirical(CENTRE, SHARES), 0.4, p, norm)
    found = evaluated_and_compiled(term(approach, mixture(BLEND), spelling(w, ro.Random(2)), ball), w, POINT)
    just_above(found, lower, 3e-3)


def test_wasserstein_with_a_bound_on_one_side():
    (spelling, plain), w = LOSSES["affine"], cp.Variable(2)
    points = grid([-0.5, 0, 1], [-1e5, -0.5, 0, 0.5])
    points = np.vstack([points, grid([1.5], [-0.5, 0, 0.5])])
    ball = ro.Wasserstein(ro.Empirical(CENTRE, SHARES), 0.4, 1, 1, support=(None, 1.5))
    found = evaluated_and_compiled(ro.worst_case(ro.ES(0.8), spelling(w, ro.Random(2)), ball), w, POINT)
    just_above(found, transported(TAIL, plain, points, 1, 1, 0.4), 1e-4)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])
@pytest.mark.parametrize("norm", [1, 2, 3, np.inf])
def test_wasserstein_norm_penalty(p, norm):
    """Mao, Wang and Wu, Theorem 5: the radius times the dual norm times the spectrum's conjugate norm."""
    w, dual = cp.Variable(2), {1: np.inf, 2: 2, 3: 1.5, np.inf: 1}[norm]
    risk = ro.worst_case(ro.ES(0.8), w @ ro.Random(2), ro.Wasserstein(SAMPLE, 0.3, p, norm))
    expected = shortfall(TAIL, ROWS @ POINT, P0) + 0.3 * np.linalg.norm(POINT, dual) / 0.2 ** (1 / p)
    assert evaluated_and_compiled(risk, w, POINT) == close([expected] * 2)


MU, SIGMA = np.array([0.2, -0.1]), np.array([[1.0, 0.3], [0.3, 0.5]])


@pytest.mark.parametrize(
    ("centre", "standard"),
    [(ro.Normal(MU, SIGMA), stats.norm()), (ro.StudentT(MU, SIGMA, 5), stats.t(5, scale=0.6**0.5))],
    ids=["normal", "Student"],
)
def test_wasserstein_around_an_elliptical_model(centre, standard):
    w = cp.Variable(2)
    tail = standard.expect(lambda x: x, lb=standard.ppf(0.8)) / 0.2
    expected = MU @ POINT + np.sqrt(POINT @ SIGMA @ POINT) * tail + 0.3 * np.linalg.norm(POINT) / 0.2**0.5
    for approach in ("WR", "MA2"):
        risk = term(approach, ro.ES(0.8), w @ ro.Random(2), ro.Wasserstein(centre, 0.3))
        assert evaluated_and_compiled(risk, w, POINT) == close([expected] * 2)


def two_moments(p, points):
    second = cp.bmat(
        [[(points[:, i] * points[:, j]) @ p for j in range(points.shape[1])] for i in range(points.shape[1])]
    )
    return p @ points, second


def in_moment_set(p, points):
    first, second = two_moments(p, points)
    return [first == MU, second == SIGMA + np.outer(MU, MU)]


def in_delage_ye(p, points):
    first, second = two_moments(p, points - MU)
    return [cp.matrix_frac(first, SIGMA) <= 0.2, second << 1.4 * SIGMA]


def in_gelbrich(metric):
    """Within the radius means that some joint second-moment matrix with the centre has a small mean square move."""

    def limits(p, points):
        first, second = two_moments(p, points)
        joint = cp.Variable((5, 5), PSD=True)
        cross = joint[1:3, 3:]
        return [
            joint[0, 0] == 1,
            joint[0, 1:] == cp.hstack([first, MU]),
            joint[1:3, 1:3] == second,
            joint[3:, 3:] == SIGMA + np.outer(MU, MU),
            cp.trace(metric @ (second + joint[3:, 3:] - cross - cross.T)) <= 0.3**2,
        ]

    return limits


METRIC = np.array([[2.0, -0.8], [-0.8, 0.7]])
MOMENT_SETS = {
    "mean-covariance": (ro.MeanCovariance(MU, SIGMA), in_moment_set),
    "Delage-Ye": (ro.DelageYe(MU, SIGMA, 0.2, 1.4), in_delage_ye),
    "Gelbrich": (ro.Gelbrich(MU, SIGMA, 0.3), in_gelbrich(np.eye(2))),
    "Gelbrich with a metric": (ro.Gelbrich(MU, SIGMA, 0.3, metric=METRIC), in_gelbrich(METRIC)),
}
GAMMA = np.array([[0.5, 0.2], [0.2, -0.4]])
CURVED = {
    "absolute": (lambda w, X: cp.abs(w @ X - 0.3), lambda x: abs(x @ POINT - 0.3)),
    "options": (lambda w, X: -w @ cp.maximum(X, -0.5 * X - 0.3), lambda x: -np.maximum(x, -0.5 * x - 0.3) @ POINT),
    "delta-gamma": (
        lambda w, X: w[0] * cp.quad_form(X, GAMMA) + w[1] * X[1],
        lambda x: 0.7 * ((x @ GAMMA) * x).sum(axis=1) + 0.4 * x[:, 1],
    ),
}


@pytest.mark.parametrize(("name", "loss", "approach"), alternate(MOMENT_SETS, LOSSES | CURVED, ["WR", "MA2"]))
def test_moment_sets(name, loss, approach):
    levels = {0.0 if approach == "WR" else 0.3: 0.4, 0.7: 0.6}
    (ambiguity, limits), (spelling, plain) = MOMENT_SETS[name], (LOSSES | CURVED)[loss]
    w = cp.Variable(2, nonneg=True)
    # Bought options are worst at their kink, with the variance spent on a little mass far away.
    extra = [-0.2, -16, 16] if loss == "options" else []
    points = grid(*[np.append(np.sinh(np.linspace(-2, 2, 21)), extra)] * 2)
    p = cp.Variable(len(points))
    lower = by_approach(approach, levels, lambda some: primal(some, plain(points), p, limits(p, points)))
    found = evaluated_and_compiled(term(approach, mixture(levels), spelling(w, ro.Random(2)), ambiguity), w, POINT)
    just_above(found, lower, 0.015)


def shaped(shape, levels):
    """The worst case at mean 0 and variance 1, over mixtures of symmetric pairs or of centred uniform laws."""
    edges = np.linspace(0, 6, 241)
    points = (edges[1:] + edges[:-1]) / 2
    half = cp.Variable(240, nonneg=True)
    limits = [2 * points**2 @ half <= 1, *([cp.diff(half) <= 0] if shape == "symmetric-unimodal" else [])]
    return primal(levels, np.append(-points, points), cp.hstack([half, half]), limits, "HIGHS")


@pytest.mark.parametrize(
    ("shape", "levels"),
    [
        *((shape, {level: 1}) for shape in ("symmetric", "symmetric-unimodal") for level in (0.1, 0.4, 0.6, 0.9)),
        ("symmetric", BLEND),
        ("symmetric-unimodal", {0.0: 0.3, 0.8: 0.7}),
    ],
    ids=str,
)
def test_shapes(shape, levels):
    factor = shaped(shape, levels)
    found = scalar_risks("WR", mixture(levels), ro.MeanCovariance(1, 4, shape))
    assert found == close([1 + 2 * factor] * 2, rel=1e-3)
    moved = scalar_risks("WR", mixture(levels), ro.Gelbrich(1, 4, 0.5, shape))
    assert moved == close([1 + 2 * factor + 0.5 * np.hypot(1, factor)] * 2, rel=1e-3)


@pytest.mark.parametrize("shape", ["symmetric", "symmetric-unimodal"])
def test_shapes_under_second_order_aggregation(shape):
    expected = by_approach("MA2", BLEND, lambda some: shaped(shape, some))
    assert scalar_risks("MA2", mixture(BLEND), ro.MeanCovariance(0, 1, shape)) == close([expected] * 2, rel=1e-3)


@pytest.mark.parametrize("level", [0.55, 0.75, 0.85, 0.95])
def test_unimodal_quantile(level):
    """No mixture of centred uniform laws exceeds the worst VaR with more than the tail's probability."""
    value, bound = scalar_risks("WR", ro.VaR(level), ro.MeanCovariance(0, 1, "symmetric-unimodal"))
    widths = np.linspace(1e-6, 8, 2001)
    beyond = np.maximum(widths - value, 0) / (2 * widths)
    assert -linprog(-beyond, A_eq=[widths**0, widths**2 / 3], b_eq=[1, 1]).fun == close(1 - level, rel=1e-4)
    assert bound == close(value)


@pytest.mark.parametrize("gammas", [(0, 1), (0.1, 2), (3, 1.5)])
def test_delage_ye_on_an_affine_loss(gammas):
    def negated(shift):
        return -(shift + 2 * np.sqrt(gammas[1] - shift**2))

    reach = np.sqrt(min(gammas))
    best = min(negated(reach), minimize_scalar(negated, bounds=(0, reach)).fun)
    assert scalar_risks("WR", ro.ES(0.8), ro.DelageYe(1, 4, *gammas)) == close([1 - 2 * best] * 2)


@pytest.mark.parametrize(("sign", "approach", "levels"), [(1, "WR", TAIL), (-1, "WR", BLEND), (-1, "MA2", BLEND)])
def test_raw_moments(sign, approach, levels):
    points = np.sinh(np.linspace(-4, 4, 401))
    moments, p = [0.5, 1.5, 2.5, 8.0], cp.Variable(len(points))
    limits = [points**k @ p == moments[k - 1] for k in (1, 2, 3)] + [points**4 @ p <= moments[3]]
    lower = by_approach(approach, levels, lambda some: primal(some, sign * points, p, limits, "HIGHS"))
    just_above(scalar_risks(approach, mixture(levels), ro.RawMoments(moments), sign), lower, 1e-3)


@CASES
@pytest.mark.parametrize("power", [1.5, 3])
def test_central_moment(power, approach, levels):
    points = np.linspace(-8, 8, 641)
    p = cp.Variable(len(points))
    limits = [points @ p == 0.5, abs(points - 0.5) ** power @ p <= 1.2**power]
    lower = by_approach(approach, levels, lambda some: primal(some, points, p, limits, "HIGHS"))
    just_above(scalar_risks(approach, mixture(levels), ro.CentralMoment(0.5, 1.2, power)), lower, 1e-3)


@CASES
@pytest.mark.parametrize("point", [[0.7, 0.4], [0.7, -0.4]], ids=["long", "long and short"])
def test_marginals(point, approach, levels):
    coupling, w = cp.Variable((10, 10)), cp.Variable(2)
    limits = [cp.sum(coupling, axis=1) == P0, cp.sum(coupling, axis=0) == CORNERS[0]]
    losses, p = grid(*ROWS.T) @ point, cp.vec(coupling, order="C")
    expected = by_approach(approach, levels, lambda some: primal(some, losses, p, limits, "HIGHS"))
    ambiguity = ro.Marginals([ro.Empirical(ROWS[:, 0], P0), ro.Empirical(ROWS[:, 1], CORNERS[0])])
    risk = term(approach, mixture(levels), w @ ro.Random(2), ambiguity)
    assert evaluated_and_compiled(risk, w, np.array(point)) == close([expected] * 2)
