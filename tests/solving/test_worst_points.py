"""A recourse on polyhedral regions and Wasserstein balls."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt._vertices import generators
from tests.differential.worst_points import disagreements, on_ball, on_region, vertices, without_enumeration

PLACES, PRICES = np.array([0, 1, 3, 7]), np.array([5, 4, 6, 5])
SAMPLE = np.array([(2, 8, 5, 1), (7, 3, 4, 6), (5, 5, 9, 2), (1, 2, 3, 8), (6, 9, 2, 4)], dtype=float)


class Stores:
    def __init__(self, penalty=20, places=PLACES, labels=None, **attributes):
        count = len(places)
        self.D, self.stock = ro.Random(labels or count, "D"), cp.Variable(count, "stock", nonneg=True, **attributes)
        moved, bought = cp.Variable((count, count), nonneg=True), cp.Variable(count, nonneg=True)
        cost = cp.sum(cp.multiply(2 * np.abs(places[:, None] - places), moved))
        on_hand = self.stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1)
        if penalty is None:
            self.later = ro.recourse(cost, [on_hand >= self.D], [moved])
        else:
            self.later = ro.recourse(cost + penalty * cp.sum(bought), [on_hand + bought >= self.D], [moved, bought])

    def budget(self, total=25):
        return ro.Region([self.D >= 0, self.D <= 10, cp.sum(self.D) <= total])

    def problem(self, ambiguity, measure=None, limits=(), risk=ro.worst_case):
        self.term = risk(measure or ro.Mean(), self.later, ambiguity)
        return ro.Problem(cp.Minimize(np.resize(PRICES, self.stock.size) @ self.stock + self.term), limits)


def boxed(radius=2, **options):
    return ro.Wasserstein(SAMPLE, radius, **{"p": 1, "norm": 1, "support": (0, 10)} | options)


@pytest.mark.parametrize("make, seed", [*((on_region, seed) for seed in (2, 11)), (on_ball, 2)])
def test_random_models_against_the_extensive_form(make, seed):
    assert disagreements(make, seed) == []


@pytest.mark.parametrize("seed", range(4))
def test_double_description_against_every_choice_of_rows(seed):
    generator = np.random.default_rng(seed)
    cuts = (
        generator.integers(-1, 2, (5, 4)) if seed % 2 else generator.normal(size=(5, 4))
    )  # Whole ones are degenerate.
    A, b = np.vstack([np.eye(4), -np.eye(4), cuts]), np.ones(13)
    points, rays = generators(A, b, 0, 100)
    assert sorted(points.round(8).tolist()) == sorted(vertices(A, b).round(8).tolist()) and not len(rays)
    assert generators(A, b, 0, len(points) - 1) is None


def test_four_stores_on_a_region():
    stores = Stores()
    problem = stores.problem(region := stores.budget(), ro.VaR(0.9), [stores.stock <= 10])
    assert problem.solve().value == pytest.approx(185.41667)
    (point,) = stores.term.worst_distribution().rows
    assert region.contains(point) and stores.later.decide(point) == pytest.approx(stores.term.value)
    assert problem.compile().exact and problem.compile().problem.solve(solver="CLARABEL") == pytest.approx(185.41667)


def test_four_stores_on_a_ball():
    stores = Stores()
    problem = stores.problem(boxed())
    result = problem.solve()
    assert result.value == pytest.approx(158.92) and result.exact and result.iterations > 0
    assert "Solved by adding worst points" in problem.explain()
    worst = stores.term.worst_distribution()
    assert ro.worst_case(ro.Mean(), stores.later, worst).value == pytest.approx(stores.term.value)
    coupling = cp.Variable((5, len(worst.rows)), nonneg=True)
    cost = cp.sum(cp.multiply(np.abs(SAMPLE[:, None] - worst.rows).sum(axis=2), coupling))
    margins = [cp.sum(coupling, axis=1) == 0.2, cp.sum(coupling, axis=0) == worst.weights]
    assert cp.Problem(cp.Minimize(cost), margins).solve(solver="CLARABEL") <= 2 + 1e-6


@pytest.mark.parametrize(
    "risk, measure, options",
    [
        (ro.worst_case, ro.PowerDistortion(2), {"norm": 2, "metric": [[2, 0.5], [0.5, 1]]}),
        (ro.worst_case, ro.Expectile(0.8), {"norm": 3}),
        (ro.worst_case, ro.Expectile(0.8), {"norm": 1, "support": (0, 10)}),
        (ro.worst_case, ro.ES(0.6), {"norm": 2, "support": (0, 10)}),
        (ro.aggregated, ro.ES(0.6) + ro.Mean(), {"norm": np.inf, "support": (0, 10)}),
        (ro.aggregated, ro.ES(0.6), {"norm": 1, "support": (0, [10, np.inf]), "fixed": [1]}),
    ],
)
def test_a_maximum_written_as_a_recourse_has_the_same_risk(risk, measure, options):
    X, a, y = ro.Random(2), cp.Variable(2, bounds=[0, 10]), cp.Variable()
    pieces = np.array([[3, -1], [-2, 1], [1, 2.5]]) @ (X - a)
    ball = ro.Wasserstein(SAMPLE[:, :2], 0.7, p=1, **options)
    plain, staged = (
        ro.Problem(cp.Minimize(cp.sum(a) + risk(measure, loss, ball))).solve().value
        for loss in (cp.max(pieces), ro.recourse(y, [y >= pieces], [y]))
    )
    assert staged == pytest.approx(plain, rel=2e-6)


@pytest.mark.parametrize("support", [None, (0, 10)])
def test_a_round_ball_where_x_multiplies_the_first_decision(support):
    X, a, y = ro.Random(2), cp.Variable(2, bounds=[-1, 10]), cp.Variable()
    ball, pieces = ro.Wasserstein(SAMPLE[:, :2], 0.7, p=1, support=support), cp.hstack([20 - a @ X, a[0] - X[1]])
    plain = ro.Problem(cp.Minimize(3 * cp.sum(a) + ro.worst_case(ro.ES(0.6), cp.max(pieces), ball)), [a[0] >= 4])
    later = ro.recourse(y, [y >= pieces, a[0] >= 4], [y])
    staged = ro.Problem(cp.Minimize(3 * cp.sum(a) + ro.worst_case(ro.ES(0.6), later, ball)))
    assert staged.solve().value == pytest.approx(plain.solve().value, rel=2e-6) and staged.compile().exact


def test_the_default_norm_without_a_support():
    stores = Stores()
    result = stores.problem(ro.Wasserstein(SAMPLE, 0.3, p=1), ro.ES(0.6)).solve()
    assert result.value == pytest.approx(131.3125 + 0.3 * 20 * np.sqrt(4) / 0.4)
    worst = stores.term.worst_distribution()
    assert not worst.attained and worst.tolerance < 1e-4 * stores.term.value


@pytest.mark.parametrize("penalty", [20, None])
@pytest.mark.parametrize("cut", [np.ones(4), np.array([1, 2, 1.5, 0.7])])
def test_the_program_alone_finds_the_worst_vertex(penalty, cut):
    stores = Stores(penalty)
    stores.stock.value = np.array([9.0, 6, 8, 7])
    corners = vertices(np.vstack([np.eye(4), -np.eye(4), cut]), np.repeat([10, 0, 25], [4, 4, 1]))
    region = ro.Region([stores.D >= 0, stores.D <= 10, cut @ stores.D <= 25])
    with without_enumeration():
        term = ro.worst_case(ro.Mean(), stores.later, region)
        assert term.value == pytest.approx(ro.worst_case(ro.ES(0.999), stores.later, corners).value)
        assert "mixed-integer" in term.method
        stores.stock.value = np.array([9.0, 2, 8, 5.99])
        assert np.isinf(term.value) == (penalty is None)


def test_whole_stock_and_no_way_out_on_many_vertices():
    stores = Stores(None, np.array([0, 1, 3, 7, 8, 12]), integer=True)
    corners = [row for row in itertools.product([0, 4.5, 10], repeat=6) if sum(row) == 24.5]
    result = stores.problem(stores.budget(24.5)).solve()
    assert result.iterations > 0 and stores.stock.value.sum() >= 25
    assert result.value == pytest.approx(stores.problem(np.array(corners), ro.ES(0.999)).solve().value)


def test_a_time_limit_returns_the_best_decision_with_its_bound(monkeypatch, capsys):
    stores = Stores(20, np.array([0, 1, 3, 7, 8, 12]))
    problem = stores.problem(stores.budget(24.5))
    optimum = problem.solve(progress=True).value
    assert "bound" in capsys.readouterr().err
    # The clock runs out once the first round has been checked.
    monkeypatch.setattr("robustopt.solving.settings.Settings.seconds_left", property(lambda self: 0.0))
    result = problem.solve(time_limit=1000)
    assert result.status == "time_limit" and result.bound < optimum < result.value and not result.exact
    assert result.value == pytest.approx(np.resize(PRICES, 6) @ stores.stock.value + stores.term.value)


def test_an_outcome_that_no_decision_serves_is_shown():
    stores = Stores(None)
    for ambiguity, outcome in ((stores.budget(40), "10, 10, 10, 10"), (boxed(), "10")):
        with pytest.raises(ro.InfeasibleError, match=rf"(?s)this outcome.*D = \(.*{outcome}.*constraints\[0\]"):
            stores.problem(ambiguity, limits=[cp.sum(stores.stock) <= 39]).solve()
    for ambiguity in (ro.Region(stores.D >= 0), boxed(support=None)):
        with pytest.raises(ro.InfeasibleError, match=r"outcome D = .* no end in that direction"):
            stores.problem(ambiguity).solve()


def test_an_unbounded_region():
    stores = Stores()
    assert stores.problem(ro.Region(stores.D <= 7)).solve().value == pytest.approx(7 * PRICES.sum())
    with pytest.raises(ro.InfeasibleError, match="rises without limit"):
        stores.problem(ro.Region(stores.D >= 0)).solve()


def test_a_program_that_is_unbounded_on_its_first_points_is_not_believed():
    X, w, y = ro.Random(7), cp.Variable(), cp.Variable()
    later = ro.recourse(y, [y >= w * cp.sum(X) + 1], [y])
    risk = ro.worst_case(ro.Mean(), later, ro.Region([X >= -1, X <= 2]))
    assert ro.Problem(cp.Minimize(risk)).solve().value == pytest.approx(1)


def test_parameters_may_change_and_labels_are_matched():
    penalty, total, radius = cp.Parameter(nonneg=True), cp.Parameter(), cp.Parameter(nonneg=True)
    stores = Stores(penalty, labels=list("abcd"))
    on_region = stores.problem(stores.budget(total), limits=[stores.stock <= 10])
    frame = pd.DataFrame(SAMPLE, columns=list("abcd"))[list("cadb")]
    on_ball = stores.problem(ro.Wasserstein(frame, radius, p=1, norm=1))
    penalty.value, total.value, radius.value = 1, 12, 1
    assert on_region.solve().value == pytest.approx(12)
    assert on_ball.solve().value == pytest.approx(SAMPLE.sum(axis=1).mean() + 1)
    penalty.value, total.value, radius.value = 20, 25, 2
    assert on_region.solve().value == pytest.approx(185.41667)
    assert on_ball.solve().value == pytest.approx(123.2 + 2 * 20)


def test_a_convex_second_stage_on_few_vertices():
    X, a, y = ro.Random(2), cp.Variable(), cp.Variable(2)
    later = ro.recourse(cp.sum_squares(y), [cp.sum(y) + a >= cp.sum(X)], [y])
    risk = ro.worst_case(ro.Mean(), later, ro.Region([X >= 0, X <= 3]))
    assert ro.Problem(cp.Minimize(a + risk)).solve().value == pytest.approx(5.5)  # min a + (6 − a)₊² / 2


def test_a_convex_function_of_recourses():
    X, stock, y = ro.Random(2), cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    first, second = (ro.recourse(price * y, [y >= X[i] - stock[i]], [y]) for i, price in enumerate((3, 4)))
    plain = cp.maximum(3 * cp.pos(X[0] - stock[0]), 4 * cp.pos(X[1] - stock[1]), 2)
    for ambiguity in ro.Region([X >= 0, X <= 9, cp.sum(X) <= 12]), ro.Wasserstein(SAMPLE[:, :2], 1, p=1):
        found, expected = (
            ro.Problem(cp.Minimize(1.5 * cp.sum(stock) + ro.worst_case(ro.ES(0.2), loss, ambiguity))).solve()
            for loss in (cp.maximum(first, second, 2), plain)
        )
        assert found.exact and found.value == pytest.approx(expected.value)


def test_what_is_not_exact_is_refused():
    X, y, whole = ro.Random(2), cp.Variable(nonneg=True), cp.Variable(integer=True)
    box, plain, rows = ro.Region([X >= 1, X <= 2]), ro.recourse(y, [y >= cp.sum(X)], [y]), SAMPLE[:, :2]
    for loss, ambiguity, reason in [
        (ro.recourse(whole, [whole >= X[0]], [whole]), box, "has integers"),
        (ro.recourse(X[0] * y, [y >= X[1]], [y]), box, "multiplies a second decision"),
        (ro.recourse(y**2, [y >= X[0]], [y]), ro.Wasserstein(rows, 1, p=1), "linear"),
    ]:
        # A rule would be refused too, so the message does not offer it.
        with pytest.raises(ro.UnsupportedError, match=rf"{reason}.*works: a sample of X"):
            ro.Problem(cp.Minimize(ro.worst_case(ro.Mean(), loss, ambiguity))).solve()
    with pytest.raises(ro.UnsupportedError, match=r"only in a risk term.*ro\.worst_case"):
        ro.Problem(cp.Minimize(0), ro.for_all(plain <= 5, box)).solve()
    with pytest.raises(ro.UnsupportedError, match=r"check an answer for WR of Wang.*discretized"):
        Stores().problem(boxed(), ro.Wang(0.5)).solve()
    for loss, ambiguity, reason in [
        (ro.recourse(y, [y >= cp.sqrt(X[0])], [y]), box, "not affine in X"),
        (plain - cp.abs(X[0]), box, "sum of maxima"),
        (plain, ro.Region(cp.norm(X) <= 1), "curved"),
        (plain, ro.Wasserstein(rows, 1), "p=1"),
        (ro.recourse(y, [y >= X[0], y <= 20], [y]), ro.Wasserstein(rows, 1, p=1, support=(0, 10)), "for every X"),
    ]:
        with pytest.raises(ro.UnsupportedError, match=rf'{reason}.*rule="affine".*exact'):
            ro.Problem(cp.Minimize(ro.worst_case(ro.Mean(), loss, ambiguity))).solve()
    assert ro.aggregated(ro.Mean(), plain, ro.Wasserstein(rows, 1, p=1)).value == np.inf


def test_a_part_of_the_program_is_never_exported_as_the_whole():
    stores = Stores(places=np.arange(30))
    with pytest.raises(ro.UnsupportedError, match="more than 10,000"):
        stores.problem(stores.budget(105)).compile()
