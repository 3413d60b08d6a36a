"""Constants of very different sizes, and bounds that mislead, against plain programs in sensible units."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro

ROWS = ro.datasets.simulated_returns(200).to_numpy()[:, :6] + 0.002
MEAN, X = ROWS.mean(axis=0), ro.Random(6)
METHODS = ["direct", "iterative"]


def risk(w, level=0.95):
    return ro.worst_case(ro.ES(level), -w @ X, ROWS)


def plain(w, level=0.95):
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(-ROWS @ w - threshold)) / (1 - level)


def reference(objective, constraints=()):
    digits = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    return pytest.approx(cp.Problem(objective, list(constraints)).solve(solver="CLARABEL", **digits), rel=2e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dollars", [1e6, 1e9])
def test_a_slight_quadratic_cost_sets_the_size_of_the_positions(method, dollars):
    w = cp.Variable(6)
    found = ro.Problem(cp.Maximize(MEAN @ w - 0.01 / dollars * cp.sum_squares(w) - 0.01 * risk(w))).solve(method=method)
    assert 100 * found.value / dollars == reference(cp.Maximize(100 * MEAN @ w - cp.sum_squares(w) - plain(w)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("budget", "floor"), [(1e9, 0.01), (1e6, 1e-9)])
def test_tiny_floors_do_not_make_a_large_budget_unbounded(method, budget, floor):
    w = cp.Variable(6, nonneg=True)
    found = ro.Problem(cp.Maximize(MEAN @ w), [risk(w) <= budget, w >= floor]).solve(method=method)
    assert found.value / budget == reference(cp.Maximize(MEAN @ w), [plain(w) <= 1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loose", ["cash", "bounds"])
def test_a_huge_constant_elsewhere_does_not_excuse_a_broken_limit(method, loose):
    w, cash = cp.Variable(6, nonneg=True), cp.Variable(nonneg=True)
    other = cp.sum(w) + cash == 1e9 if loose == "cash" else w <= 1e12
    try:
        found = ro.Problem(cp.Maximize(MEAN @ w), [risk(w) <= 0.05, other]).solve(method=method)
    except ro.SolverError:
        assert method == "iterative"  # The default method then goes on to the direct one.
    else:
        assert risk(w).value <= 0.05 * (1 + 1e-6)
        assert 20 * found.value == reference(cp.Maximize(MEAN @ w), [plain(w) <= 1])


def test_a_huge_multiple_of_a_boolean_hides_no_position():
    w, held = cp.Variable(6, nonneg=True), cp.Variable(6, boolean=True)
    tight, loose = (
        ro.Problem(cp.Minimize(risk(w)), [cp.sum(w) == 1, w <= most * held, cp.sum(held) <= 2]).solve().value
        for most in (1, 1e9)
    )
    assert loose == pytest.approx(tight, rel=1e-6)
    assert (w.value > 1e-6).sum() <= 2


def test_var_within_huge_bounds_is_not_called_unbounded():
    w = cp.Variable(6)
    var = ro.worst_case(ro.VaR(0.9), -w @ X, ROWS[:20])
    with pytest.raises(ro.SolverError, match="Tighten bounds"):
        ro.Problem(cp.Minimize(var), [cp.sum(w) == 1, w <= 1e11, w >= -1e11]).solve()


def test_rounding_residue_in_a_constant_fixes_no_variable():
    w, three = cp.Variable(3), ro.Random(3)
    # The last row sums to 0 but for rounding.
    rows = np.vstack([ROWS[:30, :3].round(2), [0.01, 0.06, -0.07]])
    error = ro.worst_case(ro.Expectile(0.9), cp.abs(w @ three - cp.sum(three) / 3), ro.Wasserstein(rows, 0.002))
    assert 0 < abs(rows[-1] @ np.full(3, 1 / 3)) < 1e-17
    for gains in np.eye(3):
        result = ro.Problem(cp.Maximize(gains @ w), [cp.sum(w) == 1, cp.norm1(w) <= 2, error <= 1]).solve()
        assert result.value == pytest.approx(1.5)


@pytest.mark.parametrize(
    "objective",
    [lambda es, w: es(w) + cp.pos(0.3 - 52 * (MEAN @ w)), lambda es, w: cp.maximum(es(w), 2 * es(w, 0.8))],
)
def test_integers_that_never_bind_change_nothing(objective):
    w, held = cp.Variable(6), cp.Variable(6, boolean=True)
    simplex = [cp.sum(w) == 1, w >= 0]
    found = ro.Problem(cp.Minimize(objective(risk, w)), [*simplex, w <= held]).solve()
    assert found.value == reference(cp.Minimize(objective(plain, w)), simplex)


def test_a_multiple_of_a_free_weight_has_no_sign():
    w = cp.Variable(2)
    loss = 2 * (np.array([1.0, 2.0]) @ w) * cp.abs(X[0])
    term = ro.worst_case(ro.Mean(), loss, ro.MeanCovariance.from_samples(ROWS))
    with pytest.raises(ro.RobustOptError, match="either sign"):
        ro.Problem(cp.Minimize(term), [cp.abs(w) <= 1]).solve()


def test_a_finite_set_of_values_makes_an_integer_program():
    w = cp.Variable(6, nonneg=True)
    found = ro.Problem(cp.Minimize(risk(w)), [cp.sum(w) == 1, cp.FiniteSet(w[0], [0.3, 0.5])]).solve()
    each = [cp.Problem(cp.Minimize(plain(w)), [cp.sum(w) == 1, w[0] == one]).solve("CLARABEL") for one in (0.3, 0.5)]
    assert (found.kind, found.value) == ("MILP", pytest.approx(min(each), rel=2e-6))


def test_parameters_as_a_limit_and_as_a_weight_on_a_square():
    w, k = cp.Variable(6, nonneg=True), cp.Parameter(nonneg=True, value=1e-5)
    with pytest.raises(ro.InfeasibleError, match="least attainable"):
        ro.Problem(cp.Maximize(MEAN @ w), [cp.sum(w) == 1, risk(w) <= k]).solve()
    moments = ro.MeanCovariance(MEAN, np.cov(ROWS.T))
    term = ro.worst_case(ro.Mean(), k * cp.square(w @ X) - w @ X, moments)
    problem, second = ro.Problem(cp.Minimize(term), [cp.sum(w) == 1]), np.cov(ROWS.T) + np.outer(MEAN, MEAN)
    for k.value in (2.0, 9.0):
        expected = reference(cp.Minimize(1e3 * (k.value * cp.quad_form(w, second) - MEAN @ w)), [cp.sum(w) == 1])
        assert 1e3 * problem.solve().value == expected


def test_the_sign_of_a_parameter_on_a_kink_is_read_at_each_solve():
    w, k, ball = cp.Variable(6, nonneg=True), cp.Parameter(), ro.Wasserstein(ROWS[:40], 0.01)

    def model(weight):
        term = ro.worst_case(ro.ES(0.9), weight * cp.abs(X[0]) - w @ X, ball)
        return ro.Problem(cp.Minimize(term), [cp.sum(w) == 1])

    problem = model(k)
    for k.value in (0.5, -0.5):
        assert problem.solve().value == pytest.approx(model(k.value).solve().value, rel=2e-6)


FLOORS = {
    "plain": lambda w: [w >= 1e-10],
    "pairs": lambda w: [w[1:] + w[:-1] >= 1e-10],
    "tie": lambda w: [w[0] - w[1] == 1e-10],
    "plain and a pair": lambda w: [w >= 1e-10, w[0] + w[1] >= 3e-10],
}
GOALS = {
    "risk limit": lambda w, risk, size: (cp.Maximize(MEAN @ w), [risk <= size]),
    "return target": lambda w, risk, size: (cp.Minimize(risk), [MEAN @ w >= size]),
    "quadratic cost": lambda w, risk, size: (cp.Maximize(MEAN @ w - risk / 100 - cp.sum_squares(w) / size / 1e4), []),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("floors", FLOORS)
def test_tiny_constants_hide_no_variable(method, goal, floors):
    w = cp.Variable(6, nonneg=True)
    objective, limits = GOALS[goal](w, risk(w), 1e4)
    found = ro.Problem(objective, limits + FLOORS[floors](w)).solve(method=method)
    objective, limits = GOALS[goal](w, plain(w), 1)
    assert found.value / 1e4 == reference(objective, limits + FLOORS[floors](w))


@pytest.mark.parametrize("method", METHODS)
def test_tiny_floors_leave_true_verdicts_standing(method):
    w = cp.Variable(6, nonneg=True)
    with pytest.raises(ro.UnboundedError):
        ro.Problem(cp.Maximize(MEAN @ w - risk(w) / 1e3), FLOORS["pairs"](w)).solve(method=method)
    with pytest.raises(ro.InfeasibleError):
        ro.Problem(cp.Minimize(risk(w)), [*FLOORS["pairs"](w), cp.sum(w) <= 1e4, w[0] >= 2e4]).solve(method=method)


def test_a_limit_written_as_a_cone():
    w = cp.Variable(6, nonneg=True)
    found = ro.Problem(cp.Maximize(MEAN @ w), [cp.NonNeg(1 - risk(w))]).solve(method="iterative")
    assert found.value == reference(cp.Maximize(MEAN @ w), [plain(w) <= 1])


def test_a_huge_big_m_gets_a_second_search():
    rows, values = np.random.default_rng(9).normal(0.002, 0.02, (25, 3)), []
    for most in (300, 1e8):
        w = cp.Variable(3, bounds=[-most, most])
        var = ro.worst_case(ro.VaR(0.9), -w @ ro.Random(3), rows)
        values.append(ro.Problem(cp.Minimize(var), [cp.sum(w) == 1]).solve().value)
    assert values[1] == pytest.approx(values[0], rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_slight_ridge_beside_tiny_holdings(method):
    w, before = cp.Variable(6, nonneg=True), np.array([0.5, 1e-11, 0.3, 1e-11, 1e-11, 0.2])
    goal = MEAN @ w - cp.norm1(w - before) / 1e4 - 1e-14 * cp.sum_squares(w)
    found = ro.Problem(cp.Maximize(goal - risk(w) / 50), [cp.sum(w) <= 1]).solve(method=method)
    assert 1e3 * found.value == reference(cp.Maximize(1e3 * (goal - plain(w) / 50)), [cp.sum(w) <= 1])


def test_a_kept_solver_follows_parameters_over_many_sizes():
    w, radius, budget = cp.Variable(6, nonneg=True), cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    term = ro.worst_case(ro.ES(0.95), -w @ X, ro.Wasserstein(ROWS, radius, p=1))
    problem = ro.Problem(cp.Minimize(term), [cp.sum(w) == budget])
    for radius.value, budget.value in [(1e-3, 1), (10, 1e9), (1e-9, 1e-6), (1e-3, 1)]:
        found = problem.solve().value / budget.value
        assert found == reference(cp.Minimize(plain(w) + 20 * radius.value * cp.norm(w)), [cp.sum(w) == 1])


@pytest.mark.parametrize("method", METHODS)
def test_weights_that_only_the_objectives_domain_keeps_positive(method):
    w = cp.Variable(6)
    goal, limit = cp.Maximize(1e3 * MEAN @ w + cp.sum(cp.entr(w)) / 100), risk(np.full(6, 1 / 6)).value
    found = ro.Problem(goal, [cp.sum(w) == 1, risk(w) <= limit]).solve(method=method)
    assert 0 <= w.value.min() < 1e-8
    held = cp.Problem(goal, [cp.sum(w) == 1, plain(w) <= limit])
    held.solve(solver="CLARABEL")
    assert found.value == pytest.approx(held.solution.opt_val, rel=2e-6)


def test_a_conflict_with_the_objectives_domain():
    w = cp.Variable(6)
    with pytest.raises(ro.InfeasibleError, match="out of its domain"):
        ro.Problem(cp.Minimize(risk(w) - cp.sum(cp.log(w))), [cp.sum(w) == 1, w[0] >= 2]).solve()


@pytest.mark.parametrize("weight", [1e-9, 1e-7])
def test_a_slight_barrier_is_never_crossed(weight):
    w, rows = cp.Variable(6), ro.datasets.simulated_returns(1000).to_numpy()[:, :6] * [1, 1, 1, 1, 3, 5]
    goal = cp.Minimize(ro.worst_case(ro.ES(0.9), -w @ X, rows) + weight * cp.sum(cp.inv_pos(w)))
    direct, auto = (ro.Problem(goal, [cp.sum(w) == 1]).solve(method=method).value for method in ("direct", "auto"))
    assert w.value.min() > 0 and auto == pytest.approx(direct, rel=2e-6)


def test_explicit_cones_are_checked_without_a_default_solver():
    w, t = cp.Variable(6), cp.Variable(6)
    cones = [cp.ExpCone(t, w, np.ones(6)), cp.sum(t) >= 1.7, cp.PowCone3D(w[0], w[1], cp.Constant(0.2), 0.5)]
    found = ro.Problem(cp.Minimize(risk(w)), [cp.sum(w) == 1, *cones]).solve()
    same = [cp.sum(cp.entr(w)) >= 1.7, cp.geo_mean(w[:2]) >= 0.2]
    assert found.value == reference(cp.Minimize(plain(w)), [cp.sum(w) == 1, *same])


@pytest.mark.parametrize("cost", [lambda w: cp.transforms.indicator([w >= 0]), lambda w: cp.norm(w + 1j)])
def test_a_cost_that_cannot_be_checked_is_refused(cost):
    with pytest.raises(ro.UnsupportedError, match="cannot evaluate"):
        ro.Problem(cp.Minimize(risk(w := cp.Variable(6)) + cost(w)))


@pytest.mark.parametrize("ball", [ro.Wasserstein, ro.Gelbrich.from_samples])
def test_an_answer_does_not_depend_on_earlier_solves(ball):
    decisions = []
    for radii in ([0.1], [0.001, 0.01, 0.1]):
        w, radius = cp.Variable(6, nonneg=True), cp.Parameter(nonneg=True)
        problem = ro.Problem(cp.Minimize(ro.worst_case(ro.ES(0.95), -w @ X, ball(ROWS, radius))), [cp.sum(w) == 1])
        for radius.value in radii:
            problem.solve()
        decisions.append(w.value)
    assert decisions[0] == pytest.approx(decisions[1], abs=1e-12)


WIDE = np.random.default_rng(0).normal(0.001, 0.02, (110, 90))
PENALTIES = {
    "hinge": lambda w, most: (cp.pos(cp.sum(w[:3]) - most), []),
    "squared hinge": lambda w, most: (cp.square(cp.pos(cp.sum(w[:3]) - most)), []),
    "slack": lambda w, most: (slack := cp.Variable(nonneg=True), [cp.sum(w[:3]) <= most + slack]),
}


@pytest.mark.parametrize("rows", [ROWS, WIDE], ids=["narrow", "wide"])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("factor", [1e4, 1e7])
def test_a_huge_penalty_that_is_not_incurred_excuses_no_error(rows, penalty, factor):
    w = cp.Variable(rows.shape[1], nonneg=True)
    term = ro.worst_case(ro.ES(0.9), -w @ ro.Random(w.size), rows)
    least = ro.Problem(cp.Minimize(term), [cp.sum(w) == 1]).solve().value
    excess, limits = PENALTIES[penalty](w, w.value[:3].sum() + 0.2)
    found = ro.Problem(cp.Minimize(term + factor * excess), [cp.sum(w) == 1, *limits]).solve()
    assert found.value == pytest.approx(least, rel=2e-6) and found.bound == pytest.approx(least, rel=2e-6)


@pytest.mark.parametrize("method", ["auto", "iterative"])
@pytest.mark.parametrize("factor", [1e4, 1e6])
def test_a_prohibitive_cost_on_some_assets(factor, method):
    w, costs = cp.Variable(90, nonneg=True), factor * (np.arange(90) < 3)
    term = ro.worst_case(ro.ES(0.9), -w @ ro.Random(90), WIDE)
    least = ro.Problem(cp.Minimize(term), [cp.sum(w) == 1, w[:3] == 0]).solve().value
    found = ro.Problem(cp.Minimize(term + costs @ w), [cp.sum(w) == 1]).solve(method=method)
    assert found.value == pytest.approx(least, rel=2e-6) and found.bound <= least + 1e-8 * abs(least)


def test_a_huge_penalty_in_a_limit_excuses_no_excess():
    w = cp.Variable(6, nonneg=True)
    cap = 1.1 * ro.Problem(cp.Minimize(risk(w)), [cp.sum(w) == 1]).solve().value
    found = ro.Problem(cp.Maximize(MEAN @ w), [cp.sum(w) == 1, risk(w) + 1e7 * cp.pos(w[0] - 0.99) <= cap]).solve()
    assert risk(w).value <= cap * (1 + 1e-6)
    assert found.value == reference(cp.Maximize(MEAN @ w), [cp.sum(w) == 1, plain(w) <= cap])


@pytest.mark.parametrize("shape", [(20, 3), (150, 40)])
def test_a_sample_of_zeros(shape):
    w = cp.Variable(shape[1], nonneg=True)
    term = ro.worst_case(ro.ES(0.9), -w @ ro.Random(w.size), np.zeros(shape))
    assert ro.Problem(cp.Minimize(term), [cp.sum(w) == 1]).solve().value == 0


def test_cash_leaves_no_rounding_behind_that_could_size_its_weight():
    rows, w = np.column_stack([np.full(len(ROWS), 1e-4), ROWS[:, 1:]]), cp.Variable(6, nonneg=True)
    held, term = np.linspace(1e4, 6e4, 6), ro.worst_case(ro.ES(0.95), -w @ X, ro.Wasserstein(rows, 0.002))
    found = ro.Problem(cp.Minimize(term), [cp.abs(w - held) <= 1000]).solve()
    threshold = cp.Variable()
    by_hand = threshold + 20 * cp.mean(cp.pos(-rows @ w - threshold)) + 0.002 * 20**0.5 * cp.norm(w)
    assert len(found.attempts) == 1
    assert found.value / 1e4 == reference(cp.Minimize(by_hand), [cp.abs(w - held / 1e4) <= 0.1])
