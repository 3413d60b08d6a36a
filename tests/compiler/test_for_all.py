"""Robust constraints, and regions as sets, as a user meets them."""

import itertools
import pickle

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.compiler import support_function


def budget(Z, most):
    return ro.Region([cp.norm(Z, "inf") <= 1, cp.norm(Z, 1) <= most])


def small_plan(most=1.5):
    Z, x = ro.Random(2, "Z"), cp.Variable(2, "x", nonneg=True)
    (limit,) = ro.for_all((np.array([2, 3]) + Z) @ x <= 12, budget(Z, most))
    return ro.Problem(cp.Maximize(np.array([3, 4]) @ x), [limit]), limit, x


def test_the_150_stocks_of_bertsimas_and_sim():
    i = np.arange(1, 151)
    Z, w, t = ro.Random(150), cp.Variable(150, nonneg=True), cp.Variable()
    gain = (1.15 + 0.05 * i / 150 + cp.multiply(0.05 / 450 * np.sqrt(2 * i * 150 * 151), Z)) @ w
    region = budget(Z, 5)
    stated = ro.Problem(cp.Maximize(t), [cp.sum(w) == 1, *ro.for_all(gain >= t, region)]).solve()
    as_set = ro.Problem(cp.Maximize(-ro.worst_case(ro.ES(0.9), -gain, region)), [cp.sum(w) == 1]).solve()
    assert (stated.value, as_set.value) == pytest.approx((1.1708896, 1.1708896), abs=1e-7)
    assert stated.kind == "LP" and stated.size[0] == 150 + 1 + 151


def test_the_knapsack():
    Z, pick = ro.Random(8), cp.Variable(8, boolean=True)
    weights = np.array([12, 10, 9, 8, 7, 6, 5, 4]) + cp.multiply([6, 2, 4, 1, 3, 1, 2, 1], Z)
    limits = ro.for_all(weights @ pick <= 38, budget(Z, 2))
    assert ro.Problem(cp.Maximize(np.array([30, 24, 21, 18, 15, 12, 9, 7]) @ pick), limits).solve().value == 72


def test_facilities_that_stay_closed_under_ellipsoidal_demand():
    pytest.importorskip("pyscipopt")
    generator, X = np.random.default_rng(0), ro.Random(80)
    demand, shares = cp.reshape(X, (8, 10), order="C"), [cp.Variable((8, 10), nonneg=True) for _ in range(5)]
    made, size, opened = cp.Variable((5, 10), nonneg=True), cp.Variable(5), cp.Variable(5, boolean=True)
    served = [cp.multiply(share, demand) for share in shares]
    revenue = sum(cp.sum((100 - generator.random(8)) @ one) for one in served)
    region = ro.Region(cp.norm(X - generator.random(80)) <= 0.3)
    cost = cp.sum(generator.random(5) @ made) + generator.random(5) @ size + generator.random(5) @ opened
    limits = ro.for_all([cp.sum(one, axis=0) <= made[i] for i, one in enumerate(served)], region)
    limits += [size <= 1100 * opened, sum(shares) <= 1, made <= size[:, None]]
    result = ro.Problem(cp.Minimize(cost + ro.worst_case(ro.Mean(), -revenue, region)), limits).solve()
    assert result.exact and 0 < opened.value.sum() < 5


def test_the_dual_is_the_price_and_the_worst_point_binds():
    problem, limit, x = small_plan()
    result = problem.solve()
    assert limit.dual_value == pytest.approx(result.value / 12)  # The value is proportional to the capacity.
    assert (np.array([2, 3]) + limit.worst_point()) @ x.value == pytest.approx(12)
    assert "worst points" in result.checks[0]
    x.value = np.array([1.0, 4.0])
    assert limit.worst_point() == pytest.approx([0.5, 1]) and limit.violation() == pytest.approx(6.5)


def test_parameters_change_between_solves():
    Z, x, most, price = ro.Random(3), cp.Variable(), cp.Parameter(nonneg=True), cp.Parameter()
    region = budget(Z, most)
    stated = ro.Problem(cp.Minimize(x), ro.for_all(price * cp.sum(Z) <= x, region))
    as_set = ro.Problem(cp.Minimize(x), [ro.worst_case(ro.Mean(), price * cp.sum(Z) - x, region) <= 0])
    with pytest.raises(ro.ModelError, match="no value yet"):
        stated.solve()
    for most.value, price.value in ((1.5, 2), (2.5, 2), (2.5, -3), (0, 1), (7, 1)):
        expected = abs(price.value) * min(most.value, 3)
        assert (stated.solve().value, as_set.solve().value) == pytest.approx((expected, expected), abs=1e-7)


def test_matrix_constraints_have_a_dual_and_a_point_for_each_entry():
    Z, Y = ro.Random(6), cp.Variable((2, 3))
    signs, costs = np.array([[1, -1, 1], [-1, 2, 1]]), np.arange(1, 7).reshape(2, 3)
    (limit,) = ro.for_all(cp.multiply(signs, cp.reshape(Z, (2, 3), order="C")) <= Y, ro.Region([Z >= -1, Z <= 3]))
    result = ro.Problem(cp.Minimize(cp.sum(cp.multiply(costs, Y))), [limit]).solve()
    assert Y.value == pytest.approx(np.maximum(3 * signs, -signs)) and result.size[0] == 6
    assert limit.dual_value == pytest.approx(costs)
    assert limit.worst_point()[1, 0] == pytest.approx([1, 1, 1, -1, 1, 1])


def test_a_row_costs_only_the_components_that_it_touches():
    Z, x = ro.Random(900), cp.Variable(30)
    rows = (1 + cp.reshape(Z, (30, 30), order="C")) @ x <= 1
    for region, each in ((budget(Z, 3), 32), (ro.Region([cp.norm(Z) <= 1]), 2), (ro.Region([cp.abs(Z) <= 1]), 1)):
        assert ro.Problem(cp.Maximize(cp.sum(x)), ro.for_all(rows, region)).compile().size[0] <= 30 + 30 * each


@pytest.mark.parametrize("hidden", [False, True])
def test_an_equality_holds_on_the_affine_hull(hidden):
    Z, y, t = ro.Random(3), cp.Variable(3), cp.Variable()
    plane = [cp.sum(Z) <= 1, cp.sum(Z) >= 1] if hidden else [cp.sum(Z) == 1]
    limits = ro.for_all((y - np.array([1, 2, 4])) @ Z == t, ro.Region([Z >= 0, cp.norm(Z) <= 0.9, *plane]))
    ro.Problem(cp.Minimize(cp.sum_squares(y)), limits).solve()
    assert y.value == pytest.approx(np.array([1, 2, 4]) - 7 / 3, abs=1e-6) and t.value == pytest.approx(-7 / 3)


def test_maxima_of_independent_components_are_not_multiplied_out():
    D, order, t = ro.Random(30), cp.Variable(30), cp.Variable()
    cost = cp.sum(2 * cp.pos(order - D) + 6 * cp.pos(D - order))
    (limit,) = ro.for_all(cost <= t, ro.Region([D >= 10, D <= 30]))
    assert ro.Problem(cp.Minimize(t), [limit]).solve().value == pytest.approx(30 * 30)
    order.value = np.linspace(15, 29, 30)
    assert limit.worst_point() == pytest.approx(np.where(order.value > 25, 10, 30))
    with pytest.raises(ro.UnsupportedError, match="more than 1024 pieces"):
        ro.Problem(cp.Minimize(t), ro.for_all(cost <= t, budget(D, 4))).solve()


def test_concave_functions_of_x_are_exact():
    Z, w, t = ro.Random(2), cp.Variable(2), cp.Variable(2)
    region = ro.Region([Z >= 0, Z <= 10])
    limits = ro.for_all([cp.multiply(w, cp.sqrt(Z)) - Z <= t, w @ Z - Z @ Z <= t[0] + 30], region)
    ro.Problem(cp.Minimize(cp.sum(t)), [w == np.array([2, 3]), *limits]).solve()
    assert t.value == pytest.approx([1, 2.25], abs=1e-5)
    assert limits[1].worst_point() == pytest.approx([1, 1.5], abs=1e-3)
    with pytest.raises(ro.ModelError, match="not defined on the whole region"):
        ro.Problem(cp.Minimize(t[0]), ro.for_all(cp.log(Z - 1) <= t, region)).solve()


@pytest.mark.parametrize("scale", [1, 1e-4, 1e6])
def test_robust_least_squares_on_a_ball(scale):
    # El Ghaoui and Lebret: over errors in (A, b) with a Frobenius norm of at most r, the worst residual is known.
    generator = np.random.default_rng(0)
    A, b = scale * generator.normal(size=(3, 2)), scale * generator.normal(size=3)
    Z, x, t = ro.Random(9), cp.Variable(2), cp.Variable()
    errors, region = cp.reshape(Z, (3, 3), order="C"), ro.Region(cp.norm(Z) <= 0.3 * scale)
    known = cp.norm((A @ x - b) / scale) + 0.3 * cp.norm(cp.hstack([x, 1]))
    expected = scale * cp.Problem(cp.Minimize(known)).solve(solver=cp.CLARABEL)
    residual = (A + errors[:, :2]) @ x - b - errors[:, 2]
    problem = ro.Problem(cp.Minimize(t), ro.for_all(2 * cp.norm(residual) <= t, region))
    assert problem.solve().value == pytest.approx(2 * expected, rel=1e-5) and "S-lemma" in problem.explain()
    squared = ro.worst_case(ro.Mean(), cp.sum_squares(residual), region)
    assert ro.Problem(cp.Minimize(squared)).solve().value == pytest.approx(expected**2, rel=1e-5)


@pytest.mark.parametrize("tilt", [0, 1])
def test_any_quadratic_on_an_ellipse(tilt):
    Z, u, x, t = ro.Random(3), cp.Variable(2), cp.Variable(), cp.Variable()
    axes, angles = np.array([[2, 0], [0, 1], [1, 1]]), np.linspace(0, 2 * np.pi, 20_001)
    region = ro.Region([tilt + axes @ u == Z, cp.sum_squares(u) <= 1])
    (limit,) = ro.for_all(x * Z[0] * Z[1] - Z[2] ** 2 + tilt * Z[1] <= t, region)
    result = ro.Problem(cp.Minimize(t), [x == -2, limit]).solve()
    z = tilt + axes @ np.array([np.cos(angles), np.sin(angles)])
    assert result.value == pytest.approx((-2 * z[0] * z[1] - z[2] ** 2 + tilt * z[1]).max(), rel=1e-6)
    assert region.contains(limit.worst_point())


def test_a_convex_function_on_a_polytope_is_held_at_its_vertices():
    Z, x, t = ro.Random(3), cp.Variable(3), cp.Variable(2)
    region = ro.Region([Z >= 0, Z <= 1, cp.sum(Z) == 1.5])
    corners = np.array(list(itertools.permutations([0, 0.5, 1])))

    def sides(z):
        return cp.hstack([cp.norm(cp.multiply(1 + z, x) - 1), cp.log_sum_exp(np.arange(3) * z[0] - z - x)])

    (limit,) = ro.for_all(sides(Z) <= t, region)
    expected = cp.Problem(cp.Minimize(cp.sum(t)), [sides(z) <= t for z in corners]).solve(solver=cp.CLARABEL)
    problem = ro.Problem(cp.Minimize(cp.sum(t)), [limit])
    assert problem.solve().value == pytest.approx(expected, rel=1e-6) and "each of the 6 vertices" in " ".join(
        problem.explain().split()
    )
    assert sides(limit.worst_point()[1]).value[1] == pytest.approx(t.value[1])
    assert ro.worst_case(ro.ES(0.5), cp.norm(Z - 1), budget(Z, 1.5)).value == pytest.approx(np.sqrt(7.25))
    weighted = ro.Problem(cp.Minimize(ro.worst_case(ro.Mean(), x @ cp.exp(Z), region)), [x >= 0, cp.sum(x) == 3])
    assert weighted.solve().value == pytest.approx(np.exp([0, 0.5, 1]).sum())
    for other in (ro.Region(Z >= 0), ro.Region([cp.norm(Z) <= 1, Z >= 0])):
        with pytest.raises(ro.UnsupportedError, match="polytope of up to 512 vertices"):
            ro.Problem(cp.Minimize(0), ro.for_all(sides(Z) <= t, other)).solve()


def test_labels_are_matched_and_returned():
    X, w, t = ro.Random(["a", "b"]), ro.Variable(["b", "a"], nonneg=True), cp.Variable()
    region = ro.Region([pd.Series({"b": 2, "a": 1}) <= X, X <= 5])
    floor, each = ro.for_all([w @ X >= t, w * 1 <= X], region)
    assert ro.Problem(cp.Maximize(t), [floor, each]).solve().value == pytest.approx(5)
    assert floor.worst_point().to_dict() == pytest.approx({"a": 1, "b": 2})
    assert each.worst_point().loc["b", "b"] == pytest.approx(2)
    other = ro.Random(["b", "a"])
    worst = ro.worst_case(ro.Mean(), other["a"] - 10 * other["b"], region)
    assert worst.value == pytest.approx(-15) and worst.worst_distribution().atoms[0] == pytest.approx([2, 5])
    assert region.contains(pd.Series({"b": 2, "a": 1})) and not region.contains([2, 1])


@pytest.mark.parametrize(("scale", "shift"), [(1e-4, 0), (1e6, 0), (1, 1e5)])
def test_units_do_not_matter(scale, shift):
    Z, w, t, root = ro.Random(2), cp.Variable(2), cp.Variable(), np.array([[2, 1], [0, 1]])
    D = Z - shift
    region = ro.Region([cp.quad_form(D, root.T @ root) <= scale**2, D[0] <= 5 * scale])
    result = ro.Problem(cp.Minimize(t), [w == np.array([1, 2]), *ro.for_all(w @ D <= t, region)]).solve()
    assert result.value == pytest.approx(scale * np.linalg.norm(np.linalg.solve(root.T, [1, 2])), rel=1e-6)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda Z: (Z[0] - Z[1], [cp.abs(Z) <= 1e9, cp.sum(Z) == 1, Z[0] - Z[1] <= 0.5]), 0.5),
        (lambda Z: (Z[0], [2 * Z[0] ** 2 + cp.sum_squares(Z[1:]) / 3 <= 2e12]), 1e6),
        (lambda Z: (2e4 * Z[0] - Z[0] ** 2, [Z >= 0, Z <= 1e5]), 1e8),
    ],
    ids=["far bounds", "large squares", "a large concave square"],
)
def test_numbers_far_from_1_cost_no_digits(model, expected):
    (loss, conditions), t = model(ro.Random(3)), cp.Variable()
    region = ro.Region(conditions)
    assert ro.worst_case(ro.Mean(), loss, region).value == pytest.approx(expected, rel=1e-6)
    assert ro.Problem(cp.Minimize(t), ro.for_all(loss <= t, region)).solve().value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("is_cone", [False, True])
def test_an_unbounded_region_limits_the_slopes_or_gives_the_direction(is_cone):
    Z, x = ro.Random(2, "Z"), cp.Variable(2)
    region = ro.Region([Z[0] >= 0, cp.abs(Z[1]) <= 1, *[Z[0] + 2 >= Z[1]] * is_cone, *[Z[0] + 3 >= -Z[1]] * is_cone])
    limits = ro.for_all(x @ Z <= 2, region)
    assert ro.Problem(cp.Maximize(cp.sum(x)), limits).solve().value == pytest.approx(2)
    with pytest.raises(ro.InfeasibleError, match=r"direction \(Z\[0\]: \+1\)"):
        ro.Problem(cp.Maximize(cp.sum(x)), [x[0] >= 1, *limits]).solve()
    term = ro.worst_case(ro.ES(0.5), x @ Z, region)
    with pytest.raises(ro.InfeasibleError, match=r"direction \(Z\[0\]: \+1\)"):
        ro.Problem(cp.Minimize(term), [x[0] >= 1]).solve()
    x.value = np.ones(2)
    assert term.value == np.inf


def test_a_conflict_is_named_in_the_users_words():
    problem, limit, x = small_plan()
    limit.label = "oven hours"
    with pytest.raises(ro.InfeasibleError, match=r"constraints\[0\]: oven hours") as error:
        ro.Problem(problem.objective, [limit, x[0] <= 9, x[1] >= 4]).solve()
    assert error.value.attainable == pytest.approx(3) and len(error.value.constraints) == 2


def test_the_check_refuses_a_counterpart_that_is_wrong_either_way(monkeypatch):
    right = support_function._Dual.values
    for factor in (0.9, 1.1):
        monkeypatch.setattr(support_function._Dual, "values", lambda *a, f=factor: right(*a).scaled(np.array([f])))
        with pytest.raises(ro.SolverError):
            small_plan()[0].solve(solver="HIGHS")


def test_explanation_export_pickles_and_ratios(tmp_path):
    problem, limit, x = small_plan()
    value = problem.solve().value
    assert "dual of the worst point" in problem.explain() and r"\forall" in problem.compile().to_latex()
    assert pickle.loads(pickle.dumps(problem)).solve().value == pytest.approx(value)
    problem.compile().write(tmp_path / "plan.cbf")
    problem.compile().write(tmp_path / "plan.mps")
    other = highspy.Highs()
    other.readModel(str(tmp_path / "plan.mps"))
    other.run()
    assert abs(other.getObjectiveValue()) == pytest.approx(value)
    assert ro.Problem(cp.Maximize(x[0] / (1 + cp.sum(x))), [limit]).solve().value == pytest.approx(4 / 5)
    with pytest.raises(ro.ModelError, match=r"ro\.Problem"):
        cp.Problem(problem.objective, [limit]).solve(solver=cp.CLARABEL)


def test_bad_input():
    Z, x, u = ro.Random(2), cp.Variable(2), cp.Variable(2)
    region, plain = budget(Z, 1), x >= 0
    assert ro.for_all([plain], region)[0] is plain

    def solve(constraint, region=region):
        ro.Problem(cp.Minimize(0), ro.for_all(constraint, region)).solve()

    tangent = ro.Region([cp.norm(Z - np.array([1, 0])) <= 1, Z[0] <= 0])
    for call, kind, words in (
        (
            lambda: ro.Region([Z >= 0, Z[0] <= 5, cp.sum(Z) <= -1]),
            ro.ModelError,
            r"(?s)empty.*\[0\]:[^\n]*\n[^\n]*\[2\]:",
        ),
        (lambda: ro.Region([cp.norm(Z) >= 1]), ro.ModelError, "must be convex"),
        (lambda: ro.Region([x >= 0]), ro.ModelError, "one Random"),
        (lambda: ro.Region([cp.Variable(2, boolean=True) == Z]), ro.ModelError, "discrete"),
        (lambda: ro.for_all(x >= Z, [Z <= 1]), ro.ModelError, "must be a Region"),
        (lambda: solve(ro.Random(2) <= x), ro.ModelError, "another Random"),
        (lambda: solve(u >= Z, ro.Region([u >= Z, u <= 1])), ro.ModelError, "both a decision"),
        (lambda: solve(cp.square(x) @ Z <= 1), ro.ModelError, "not convex in the decisions"),
        (lambda: solve(x @ cp.abs(Z) <= 1), ro.UnsupportedError, "either sign"),
        (lambda: solve(cp.abs(Z) == x), ro.UnsupportedError, "affine in X"),
        (lambda: solve(x @ Z <= 1, tangent), ro.UnsupportedError, "strictly inside"),
    ):
        with pytest.raises(kind, match=words):
            call()


MEASURES = [
    ro.ES(0.8),
    ro.VaR(0.3),
    ro.Expectile(0.8),
    ro.EVaR(0.5),
    ro.Gini(),
    ro.VaR(0.75) - ro.VaR(0.25),
    -ro.ES(0.5),
    ro.MeanStd(2),
    ro.MeanVariance(0.05),
    ro.MeanVariance(2),
]


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_a_region_as_a_set(measure):
    Z, w = ro.Random(2), cp.Variable(2)
    region, loss = budget(Z, 1.5), 1 + w @ Z  # At the w below, the loss ranges from −2.5 to 4.5.
    term = ro.worst_case(measure, loss, region)
    value = ro.Problem(cp.Minimize(term), [w == np.array([3, 1])]).solve().value
    generator, atoms = np.random.default_rng(0), np.array([-2.5, 0, 4.5])
    laws = [*generator.dirichlet(np.ones(3), 20), *([1 - p, 0, p] for p in np.linspace(0, 1, 41))]
    found = max(measure(atoms, weights) for weights in laws)
    assert found - 1e-7 <= value <= found + 2e-3 * abs(found)
    worst = term.worst_distribution()
    assert measure(1 + worst.atoms @ w.value, worst.weights) == pytest.approx(value) and region.contains(worst.atoms[0])
    assert ro.aggregated(measure, loss, region).value == pytest.approx(measure([4.5]))


def test_the_other_questions_about_a_set():
    Z, w = ro.Random(2), cp.Variable(2, nonneg=True)
    region = ro.Region([cp.norm(Z - np.array([0.1, 0.3])) <= 1])
    table = ro.compare(ro.ES(0.9), -w @ Z, region, [cp.sum(w) == 1])
    assert table["value"].tolist() == pytest.approx([-0.3, 0.5, 0.5, 0.5])
    w.value = np.array([0.6, 0.8])
    assert ro.robust_model(w @ Z, region, 1).atoms == pytest.approx([1.3])
    assert ro.best_case(ro.Expectile(0.9), cp.abs(w @ Z - 2), region).value == pytest.approx(0.7)
    assert ro.worst_case(ro.ES(0.9), w @ Z, region).contributions(w) == pytest.approx([0.42, 0.88])
    assert "ends of the loss's range" in ro.Problem(cp.Minimize(ro.worst_case(ro.Gini(), w @ Z, region))).explain()


def test_uncertain_fees_on_the_sizes_of_trades():
    Z, x, gains = ro.Random(3), cp.Variable(3), np.array([3.0, -2, 1])
    fees = np.array([1.0, 2, 1.5])

    def best(limits):
        return ro.Problem(cp.Maximize(gains @ x - cp.sum_squares(x) / 4), limits).solve().value

    def cost(point):
        return (fees + point) @ cp.abs(x) - (1 + point[0]) * cp.sqrt(x[2] + 1) + point[1] * x[0]

    vertices = [*np.eye(3), *-np.eye(3)]
    assert best(ro.for_all(cost(Z) <= 2, budget(Z, 1))) == pytest.approx(best([cost(v) <= 2 for v in vertices]))
    with pytest.raises(ro.ModelError, match="not negative anywhere"):
        best(ro.for_all(cost(1.1 * Z) <= 2, budget(Z, 1)))


def test_a_dense_model_on_a_box_takes_the_dense_solver():
    generator, Z, x = np.random.default_rng(0), ro.Random(100), cp.Variable(100, nonneg=True)
    nominal, spread = generator.uniform(size=(2, 100, 100))
    limits = ro.for_all(nominal @ x + spread @ cp.multiply(Z, x) <= 1, ro.Region(cp.abs(Z) <= 1))
    plain = (nominal + spread) @ x <= 1
    expected = cp.Problem(cp.Maximize(cp.sum(x)), [plain]).solve("HIGHS")
    result = ro.Problem(cp.Maximize(cp.sum(x)), limits).solve()
    assert result.solver == "DENSE" and result.value == pytest.approx(expected)
    assert limits[0].dual_value == pytest.approx(plain.dual_value, abs=1e-6)
    with pytest.raises(ro.InfeasibleError):
        ro.Problem(cp.Maximize(cp.sum(x)), [*limits, cp.sum(x) >= 2 * expected]).solve()
