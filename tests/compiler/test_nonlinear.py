"""Nonlinear losses: the printed programs of Nguyen, Shafiee, Filipović and Kuhn, and the size of ours."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import robustopt as ro
from tests.helpers import BLEND, close, cvx_shortfall, least, mixture, optimum, returns, shortfall, term


def options(w, X, draw):
    return -w @ cp.maximum(draw(3, 3) @ X + draw(3), draw(3, 3) @ X + draw(3))


def delta_gamma(w, X, draw):
    gamma = sum(w[i] * (matrix + matrix.T) for i, matrix in enumerate(draw(3, 3, 3)))
    return -draw(3) @ w - (draw(3, 3) @ w) @ X - X @ gamma @ X / 2


def quadratic_pieces(w, X, draw):
    forms = [cp.quad_form(X, matrix + matrix.T) / 4 for matrix in draw(2, 3, 3)]
    return cp.maximum(forms[0] + w @ X, w[0] * forms[1] - w[1], draw(3) @ X)


THEOREMS = {
    "Theorem 7": (ro.VaR(0.9), options, "SOCP"),
    "Theorem 8": (ro.ES(0.8), options, "SOCP"),
    "Theorem 9": (ro.VaR(0.9), delta_gamma, "SDP"),
    "Theorem 10": (ro.ES(0.8), delta_gamma, "SDP"),
    "Theorem 11(i)": (ro.Mean(), lambda w, X, draw: cp.abs(X[:2] @ w[:2] - X[2]), "SOCP"),
    "Theorem 11(ii)": (ro.Mean(), lambda w, X, draw: cp.square(X[:2] @ w[:2] - X[2]), "SOCP"),
    "Theorem 12": (ro.MeanVariance(0.7), lambda w, X, draw: -w @ X, "SOCP"),
    "Corollary 6, affine": (ro.Mean(), lambda w, X, draw: cp.max(draw(3, 3) @ cp.multiply(w, X) + draw(3)), "SDP"),
    "Corollary 6, quadratic": (ro.Mean(), quadratic_pieces, "SDP"),
}


def instance(name, seed, rank, radius):
    generator = np.random.default_rng(seed)
    measure, loss, _ = THEOREMS[name]
    mean, factor, w = generator.normal(size=3) / 3, generator.normal(size=(3, rank)), cp.Variable(3, nonneg=True)
    moments = mean, factor @ factor.T
    ambiguity = ro.MeanCovariance(*moments) if radius is None else ro.Gelbrich(*moments, radius)
    risk = ro.worst_case(measure, loss(w, ro.Random(3), lambda *shape: generator.normal(size=shape)), ambiguity)
    return ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1])


@pytest.mark.parametrize(("seed", "rank", "radius"), [(0, 3, 0.3), (1, 2, 0.1), (4, 2, 0)])
@pytest.mark.parametrize("name", THEOREMS)
def test_textbook_equals_reduced(name, seed, rank, radius):
    problem = instance(name, seed, rank, radius)
    reduced, textbook = problem.solve(), problem.solve(form="textbook")
    assert [textbook.value, textbook.bound, reduced.bound] == close([reduced.value] * 3, abs=1e-7)
    if radius:
        assert reduced.kind in ("SOCP", THEOREMS[name][2])
        assert textbook.kind == ("SOCP" if name == "Theorem 12" else "SDP")


@pytest.mark.parametrize("name", THEOREMS)
def test_the_limit_at_radius_zero(name):
    moments, zero, small = (instance(name, 5, 2, radius).solve().value for radius in (None, 0, 1e-6))
    assert zero == close(moments)
    assert small == close(moments, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(("pieces", "rank", "radius"), [(2, 6, 0.3), (2, 3, 0), (3, 6, 0.3), (4, 4, 0.1), (5, 6, 0)])
def test_few_pieces_in_many_factors(pieces, rank, radius):
    draw, X, w = np.random.default_rng(pieces).normal, ro.Random(6), cp.Variable(3, nonneg=True)
    factor = draw(size=(6, rank))
    loss = cp.maximum(*(w @ (draw(size=(3, 6)) @ X + draw(size=3)) for _ in range(pieces)))
    risk = ro.worst_case(ro.Mean(), loss, ro.Gelbrich(draw(size=6), factor @ factor.T, radius))
    problem = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
    reduced, printed = problem.solve(), problem.compile(form="textbook").problem.solve(solver="CLARABEL")
    sides = {c.shape[0] for c in problem.compile().problem.constraints if isinstance(c, cp.PSD)}
    assert [reduced.value, reduced.bound] == close([printed] * 2)
    assert (reduced.kind, sides) == (("SOCP", set()) if pieces == 2 else ("SDP", {pieces}))


MU, SIGMA, POINT = np.array([0.2, -0.1]), np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([0.7, -0.4])


@pytest.mark.parametrize(
    ("measure", "plain"),
    [(ro.MeanVariance(0.7), lambda m, s: m + 0.7 * s**2), (ro.MeanStd(1.5), lambda m, s: m + 1.5 * s)],
    ids=["variance", "deviation"],
)
def test_two_moment_measures_search_a_disc(measure, plain):
    mean, deviation, reach = MU @ POINT, np.sqrt(POINT @ SIGMA @ POINT), 0.3 * np.linalg.norm(POINT)
    search = minimize_scalar(lambda a: -plain(mean + reach * np.cos(a), deviation + reach * np.sin(a)), bounds=(0, 2))
    w = cp.Variable(2)
    assert least(ro.worst_case(measure, w @ ro.Random(2), ro.Gelbrich(MU, SIGMA, 0.3)), [w == POINT]) == close(
        -search.fun
    )


@pytest.mark.parametrize(
    "spelling",
    [
        lambda e: e**2,
        lambda e: e * e,
        cp.sum_squares,
        lambda e: cp.abs(e) ** 2,
        lambda e: cp.quad_over_lin(e, 1),
        lambda e: cp.square(2 * e) / 4,
    ],
    ids=["power", "product", "sum_squares", "squared abs", "quad_over_lin", "scaled"],
)
def test_spellings_of_squared_error(spelling):
    expected = (np.hypot(MU @ POINT - 1, np.sqrt(POINT @ SIGMA @ POINT)) + 0.3 * np.linalg.norm(POINT)) ** 2
    risk = ro.worst_case(ro.Mean(), spelling(POINT @ ro.Random(2) - 1), ro.Gelbrich(MU, SIGMA, 0.3))
    assert [risk.value, least(risk)] == close([expected] * 2)


@pytest.mark.parametrize("radius", [0, 0.3])
def test_a_quadratic_form_of_a_shifted_vector(radius):
    X, w, ball = ro.Random(2), cp.Variable(2), ro.Gelbrich(MU, np.eye(2), radius)
    assert least(ro.worst_case(ro.Mean(), cp.quad_form(X - w, 3 * np.eye(2)), ball)) == close(
        3 * (np.sqrt(2) + radius) ** 2
    )
    assert least(ro.worst_case(ro.Mean(), cp.quad_form(X - w, SIGMA), ro.MeanCovariance(MU, SIGMA))) == close(
        np.trace(SIGMA @ SIGMA)
    )


GAMMA = np.array([[0.5, 0.2], [0.2, -0.4]])


@pytest.mark.parametrize(
    ("spelling", "matrix"),
    [
        (lambda w, X: w[0] * (X @ GAMMA @ X), 0.7 * GAMMA),
        (lambda w, X: cp.quad_form(X, w[0] * GAMMA + w[1] * np.eye(2)), 0.7 * GAMMA - 0.4 * np.eye(2)),
        (lambda w, X: w @ cp.square(X), np.diag(POINT)),
        (lambda w, X: w @ cp.multiply(X, X), np.diag(POINT)),
        (lambda w, X: X @ cp.diag(w) @ X, np.diag(POINT)),
        (lambda w, X: w[0] * X[0] * X[1], np.array([[0, 0.7], [0, 0]])),
        (lambda w, X: (w @ X) * X[0], np.outer(POINT, [1, 0])),
        (lambda w, X: cp.trace(w[1] * GAMMA @ cp.outer(X, X)), -0.4 * GAMMA),
        (lambda w, X: cp.sum_squares(cp.multiply(w, X)), np.diag(POINT**2)),
    ],
)
def test_two_moments_fix_the_mean_of_a_quadratic(spelling, matrix):
    w = cp.Variable(2)
    risk = ro.worst_case(ro.Mean(), spelling(w, ro.Random(2)), ro.MeanCovariance(MU, SIGMA))
    assert least(risk, [w == POINT]) == close(np.sum(matrix * (SIGMA + np.outer(MU, MU))))


@pytest.mark.parametrize(
    ("ambiguity", "approach"), [(ro.Gelbrich(MU, SIGMA, 0.3), "WR"), (ro.Wasserstein(returns(0, 6, 2), 0.3), "MA2")]
)
def test_kusuoka_of_a_piecewise_loss(ambiguity, approach):
    w, X = cp.Variable(2), ro.Random(2)
    loss, members = cp.maximum(w @ X, -X[0], 0.1), [mixture(BLEND), ro.ES(0.9)]
    values = [least(term(approach, member, loss, ambiguity), [w == POINT]) for member in members]
    for penalties in ([0, 0.2], [0.1, 5]):
        risk = term(approach, ro.Kusuoka(members, penalties), loss, ambiguity)
        assert least(risk, [w == POINT]) == close(max(np.subtract(values, penalties)))


@pytest.mark.parametrize("form", ["reduced", "textbook"])
def test_a_sign_from_a_constraint_serves_for_kinked_payoffs(form):
    values = []
    for w in (cp.Variable(2, nonneg=True), cp.Variable(2), cp.Variable(2, bounds=[0, 1])):
        risk = ro.worst_case(ro.ES(0.8), -w @ cp.maximum(ro.Random(2), -0.5), ro.Gelbrich(MU, SIGMA, 0.1))
        values.append(least(risk, [cp.sum(w) == 1, *[w >= 0] * (not w.is_nonneg())], form=form))
    assert values == close([values[0]] * 3)


@pytest.mark.parametrize("form", ["reduced", "textbook"])
def test_short_positions_in_kinked_payoffs_are_not_optimized(form):
    w = cp.Variable(2, name="w")
    risk = ro.worst_case(ro.ES(0.8), -w @ cp.maximum(ro.Random(2), -0.5), ro.Gelbrich(MU, SIGMA, 0.1))
    with pytest.raises(ro.RobustOptError, match=r"nonneg|>= 0|≥ 0"):
        least(risk, [cp.sum(w) == 1, w >= -1], form=form)


def test_a_linear_payoff_may_be_short_beside_a_kinked_one():
    w, X = cp.Variable(2), ro.Random(2)
    ball, limits = ro.Gelbrich(MU, SIGMA, 0.1), [w[0] == -0.5, w[1] == 1]
    together = -w @ cp.maximum(X, np.diag([1.0, 0]) @ X)
    expected = ro.worst_case(ro.ES(0.8), 0.5 * X[0] - cp.pos(X[1]), ball).value
    assert least(ro.worst_case(ro.ES(0.8), together, ball), limits) == close(expected)


def test_a_sold_option_evaluates_by_its_own_formula():
    """Scarf's bound on the mean payoff of a call."""
    w = cp.Variable(value=-1)
    risk = ro.worst_case(ro.Mean(), -w * cp.pos(ro.Random() - 1), ro.MeanCovariance(0, 4))
    assert risk.value == close((np.sqrt(5) - 1) / 2)


def newsvendor(products, ambiguity):
    demand = np.random.default_rng(0).uniform(5, 15, (10, products))
    order, X = cp.Variable(products, nonneg=True), ro.Random(products)
    over, under = np.linspace(1, 2, products), np.linspace(4, 1, products)
    risk = ro.worst_case(ro.ES(0.8), over @ cp.pos(order - X) + under @ cp.pos(X - order), ambiguity(demand))
    by_hand = cp.pos(order[None] - demand) @ over + cp.pos(demand - order[None]) @ under
    return ro.Problem(cp.Minimize(risk)), by_hand, np.maximum(over, under)


@pytest.mark.parametrize("norm", [1, 2])
def test_fifty_products_at_first_order(norm):
    problem, by_hand, steepest = newsvendor(50, lambda demand: ro.Wasserstein(demand, 0.5, p=1, norm=norm))
    premium = 0.5 / 0.2 * np.linalg.norm(steepest, np.inf if norm == 1 else 2)
    assert problem.solve().value == close(optimum(cp.Minimize(cvx_shortfall(0.8, by_hand))) + premium)


@pytest.mark.parametrize("support", [None, (0, 20)])
def test_the_program_grows_linearly_in_the_products(support):
    def entries(products):
        problem = newsvendor(products, lambda demand: ro.Wasserstein(demand, 0.5, 1, 1, support))[0]
        return problem.compile().problem.get_problem_data("CLARABEL")[0]["A"].nnz

    assert entries(50) <= 2.05 * entries(25)


@pytest.mark.parametrize(
    "ambiguity", [ro.MeanCovariance.from_samples, lambda demand: ro.Wasserstein(demand, 0.5, p=2, norm=1)]
)
def test_too_many_pieces_are_refused(ambiguity):
    with pytest.raises(ro.UnsupportedError, match=r"pieces, and the limit is \d+.*p=1"):
        newsvendor(50, ambiguity)[0].solve()


@pytest.mark.parametrize(
    ("measure", "approach", "p"),
    [(ro.Expectile(0.8), "WR", 1), (ro.Expectile(0.8), "MA2", 2), (ro.PowerDistortion(3), "WR", 1)],
    ids=str,
)
def test_every_coherent_measure_on_a_ball_with_support(measure, p, approach):
    """A radius that reaches the worst corner from everywhere gives that corner's loss; a small one less."""
    rows, order, X = np.array([1.0, 2.0, 4.0]), cp.Variable(), ro.Random()
    loss = cp.maximum(order - X, 3 * (X - order))
    small, large = (least(term(approach, measure, loss, ro.Wasserstein(rows, r, p, support=(0, 6)))) for r in (0.3, 6))
    assert large == close(4.5)
    assert least(ro.worst_case(measure, loss, rows)) < small < large


def test_a_smooth_spectrum_that_needs_too_many_levels_is_bracketed_on_request():
    rows, order, X = np.random.default_rng(0).normal(size=200), cp.Variable(), ro.Random()
    loss, ball, measure = cp.maximum(order - X, 3 * (X - order)), ro.Wasserstein(rows, 0.3), ro.PowerDistortion(10)
    problem = ro.Problem(cp.Minimize(ro.worst_case(measure, loss, ball)))
    with pytest.raises(ro.UnsupportedError, match=r"discretized.*tolerance="):
        problem.solve()
    result = problem.solve(tolerance=0.01)
    assert not result.exact
    assert result.gap <= 0.01
    assert result.bound <= least(ro.worst_case(measure.discretized(48), loss, ball)) <= result.value * 1.01


def test_a_distant_support_changes_nothing():
    rows, w = returns(2, 8, 2), cp.Variable(2)
    risk = ro.worst_case(mixture(BLEND), w @ ro.Random(2), ro.Wasserstein(rows, 0.1, support=(-50, 50)))
    spectrum = np.sqrt(np.diff([0, 0.45, 0.85, 1]) @ np.cumsum([0.2, 0.3 / 0.55, 0.5 / 0.15]) ** 2)
    expected = shortfall(BLEND, rows @ POINT) + 0.1 * spectrum * np.linalg.norm(POINT)
    assert least(risk, [w == POINT]) == close(expected)


@pytest.mark.parametrize("form", ["reduced", "textbook"])
@pytest.mark.parametrize("measure", [ro.Mean(), ro.Expectile(0.75), ro.ES(0.001)], ids=str)
def test_variance_that_escapes_does_not_lower_the_robust_model(measure, form):
    """Every law has E[−X²] = −1, but nearly all their mass can sit at 0, so the robust model is the point 0."""
    X, shift, moments = ro.Random(), cp.Variable(), ro.MeanCovariance(0, 1)
    assert ro.worst_case(ro.Mean(), -(X**2), moments).value == close(-1)
    risk = ro.aggregated(measure, shift - X**2, moments)
    assert ro.Problem(cp.Minimize(risk), [shift >= 1]).solve(form=form).value == close(1)
