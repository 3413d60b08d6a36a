"""Working sets of assets and scenarios, against programs written by hand."""

import time

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from robustopt import _cvxpy
from robustopt.solving.methods.working_sets import WorkingSets, assets, selection
from robustopt.solving.solvers import Solver, dense
from tests.differential.wide import stocks

ASSETS, RADIUS = 200, 0.002
RETURNS = stocks(np.random.default_rng(4), 240, ASSETS)
MEAN, X = RETURNS.mean(axis=0), ro.Random(ASSETS)
SECTORS = 1.0 * (np.arange(5)[:, None] == np.arange(ASSETS) % 5)
HELD = (np.arange(ASSETS) % 10 == 0) / 20
MANDATES = {
    "long-only": lambda w: ([w >= 0], 0),
    "caps": lambda w: ([w >= 0, w <= 0.01], 0),  # The first working set cannot hold the budget.
    "sectors and a floor": lambda w: ([w >= 0, SECTORS @ w <= 0.21, MEAN @ w >= np.quantile(MEAN, 0.9)], 0),
    "cost of trading": lambda w: ([w >= 0, w <= 0.06], 0.003 * cp.norm1(w - HELD)),
    "cap on trading": lambda w: ([w >= 0, cp.norm1(w - HELD) <= 0.5], 0),
    "ridge": lambda w: ([w >= 0], 0.01 * cp.sum_squares(w - HELD)),
    "short sales": lambda w: ([w >= -0.01, w <= 0.05], 0),
    "leverage": lambda w: ([cp.norm1(w) <= 1.2], 0),
}


def model(mandate="long-only", radius=RADIUS, rows=RETURNS):
    w = cp.Variable(ASSETS)
    limits, cost = MANDATES[mandate](w)
    risk = ro.worst_case(ro.ES(0.9), -w @ X, ro.Wasserstein(rows, radius))
    return ro.Problem(cp.Minimize(risk + cost), [cp.sum(w) == 1, *limits]), w


def by_hand(mandate="long-only", radius=RADIUS):
    w, threshold = cp.Variable(ASSETS), cp.Variable()
    limits, cost = MANDATES[mandate](w)
    risk = threshold + 10 * cp.mean(cp.pos(-RETURNS @ w - threshold)) + radius * 10**0.5 * cp.norm(w)
    problem = cp.Problem(cp.Minimize(100 * (risk + cost)), [cp.sum(w) == 1, *limits])
    problem.solve(solver="CLARABEL")
    return problem


@pytest.mark.parametrize("mandate", MANDATES)
def test_values_and_duals_under_each_mandate(mandate):
    (problem, _), plain = model(mandate), by_hand(mandate)
    result = problem.solve()
    assert len(result.attempts) == 1 and "working sets: optimal" in result.attempts[0]
    assert result.exact and result.value == pytest.approx(plain.value / 100, rel=1e-6)
    for ours, theirs in zip(problem.constraints, plain.constraints, strict=True):
        # Where a bound meets the kink of |w − 0|, the two may share the price in any way.
        unique = HELD > 0 if "trading" in mandate and ours.size == ASSETS else ...
        expected = np.asarray(theirs.dual_value)[unique] / 100
        assert np.asarray(ours.dual_value)[unique] == pytest.approx(expected, rel=2e-3, abs=3e-6)


def test_most_assets_are_never_free_and_no_dense_matrix_reaches_cvxpy(monkeypatch):
    entries, read = [], _cvxpy.StandardForm._read
    monkeypatch.setattr(_cvxpy.StandardForm, "_read", lambda form: (read(form), entries.append(form.data.A.nnz)))
    w = cp.Variable(ASSETS, nonneg=True)
    for ambiguity in (RETURNS, ro.Gelbrich.from_samples(RETURNS, RADIUS), ro.ChiSquare(RETURNS, 0.01)):
        result = ro.Problem(cp.Minimize(ro.worst_case(ro.ES(0.9), -w @ X, ambiguity)), [cp.sum(w) == 1]).solve()
        assert np.count_nonzero(w.value) < 0.7 * ASSETS and result.method == "iterative"
    assert len(entries) == 3 and max(entries) < RETURNS.size / 10


def test_a_benchmark_with_tiny_shares_does_not_set_the_size_of_the_weights():
    w, benchmark = cp.Variable(ASSETS, nonneg=True), np.random.default_rng(0).dirichlet(np.full(ASSETS, 0.3))
    active = ro.worst_case(ro.ES(0.9), -(w - benchmark) @ X, RETURNS)
    problem = ro.Problem(cp.Minimize(ro.worst_case(ro.ES(0.9), -w @ X, RETURNS) + active), [cp.sum(w) == 1])
    result = problem.solve()
    assert (result.solver, len(result.attempts)) == ("DENSE", 1)
    assert result.value == pytest.approx(problem.solve(method="direct").value, rel=1e-6)


def test_wrong_prices_cannot_prove_an_answer(monkeypatch):
    """The bound comes from the duals of the whole program, and does not take the pricing's word."""
    price = assets.Assets.price
    monkeypatch.setattr(selection, "FIRST_ASSETS", 5)
    monkeypatch.setattr(assets.Assets, "price", lambda *given: (np.abs(price(*given)[0]), price(*given)[1]))
    monkeypatch.setattr("robustopt.solving.plan.METHODS", (WorkingSets(),))
    with pytest.raises(ro.SolverError, match=r"working sets: optimal with .* assets free, gap .* \(failed the check"):
        model()[0].solve()


def test_a_conflict_is_proved_over_all_assets():
    w = cp.Variable(ASSETS, nonneg=True)
    risk = ro.worst_case(ro.ES(0.9), -w @ X, RETURNS)
    assert ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w <= 1.01 / ASSETS]).solve().exact
    with pytest.raises(ro.InfeasibleError) as caught:
        ro.Problem(cp.Maximize(MEAN @ w), [cp.sum(w) == 1, risk <= -0.01]).solve()
    assert caught.value.attainable == pytest.approx(by_hand(radius=0).value / 100, rel=1e-5)


def test_more_assets_than_scenarios_allow_an_arbitrage():
    w = cp.Variable(ASSETS)
    with pytest.raises(ro.UnboundedError):
        ro.Problem(cp.Minimize(ro.worst_case(ro.ES(0.9), -w @ X, RETURNS[:110])), [cp.sum(w) == 1]).solve()


def test_cash_is_an_asset_like_any_other():
    rows = np.column_stack([np.full(len(RETURNS), 1e-4), RETURNS[:, 1:]])
    problem, _ = model(radius=0, rows=rows)
    result = problem.solve()
    assert "working sets: optimal" in result.attempts[0] and result.value <= -1e-4 * (1 - 1e-6)
    assert result.value == pytest.approx(problem.solve(method="direct").value, rel=1e-6)


def test_a_sweep_starts_from_the_last_working_sets_and_ends_at_the_same_answers():
    radius, radii = cp.Parameter(nonneg=True), np.geomspace(0.001, 0.004, 8)
    problem, w = model(radius=radius)
    rounds, answers = [], {}
    for radius.value in [*radii, *np.random.default_rng(0).permutation(radii)]:
        result = problem.solve()
        rounds.append(result.iterations)
        value, weights = answers.setdefault(float(radius.value), (result.value, w.value))
        assert result.value == pytest.approx(value, rel=1e-8) and w.value == pytest.approx(weights, abs=1e-4)
    fresh = [model(radius=one)[0].solve() for one in radii]
    assert [one.value for one in fresh] == pytest.approx([answers[one][0] for one in radii], rel=1e-8)
    assert sum(rounds[1:8]) < sum(one.iterations for one in fresh[1:])


def test_a_parameter_in_a_limit_is_read_at_each_solve():
    w, cap = cp.Variable(ASSETS, nonneg=True), cp.Parameter()
    risk = ro.worst_case(ro.ES(0.9), -w @ X, RETURNS)
    problem = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w <= cap])
    for cap.value in (0.5, 0.01, 0.05):
        assert problem.solve().value == pytest.approx(problem.solve(method="direct").value, rel=1e-6)


def test_the_explanation_shows_the_whole_program():
    problem, _ = model()
    before = str(problem.explain())
    problem.solve()
    assert str(problem.explain()) == before and "Solved by cuts" not in before
    assert f"{problem.compile().size[0]:,} scalar variables" in before


def test_a_time_limit_keeps_the_last_decision_and_claims_no_more(monkeypatch, capsys):
    optimum, now, solve, spent = by_hand().value / 100, time.perf_counter, Solver.solve, []
    monkeypatch.setattr(selection, "FIRST_ASSETS", 10)
    monkeypatch.setattr(time, "perf_counter", lambda: now() + sum(spent))
    monkeypatch.setattr(Solver, "solve", lambda *given: (solve(*given), spent.append(1000))[0])
    problem, w = model()
    result = problem.solve(time_limit=500, progress=True)
    assert (result.status, result.exact, len(spent)) == ("time_limit", False, 1)
    assert result.bound <= optimum < result.value and w.value.sum() == pytest.approx(1)
    assert "iteration" in capsys.readouterr().err


def test_an_interrupt_leaves_no_values(monkeypatch):
    def interrupted(path, refinements):
        raise KeyboardInterrupt

    problem, w = model()
    monkeypatch.setattr(dense._Path, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    assert w.value is None


@pytest.mark.parametrize("mandate", ["long-only", "caps", "cost of trading"])
def test_the_bundle_method_on_a_working_set(mandate):
    """Eight levels are too many for pools, and few enough for the direct program to be the reference."""
    rows, w = RETURNS[:40], cp.Variable(ASSETS)
    limits, cost = MANDATES[mandate](w)
    risk = ro.worst_case(ro.PowerDistortion(2).discretized(8), -w @ X, rows)
    problem = ro.Problem(cp.Minimize(risk + cost), [cp.sum(w) == 1, *limits])
    direct, price = problem.solve(method="direct"), problem.constraints[0].dual_value
    result = problem.solve(method="iterative")
    assert len(result.attempts) == 1 and "bundle" in result.attempts[0]
    assert result.value == pytest.approx(direct.value, rel=1e-6) and result.bound <= direct.value + 1e-10
    assert problem.constraints[0].dual_value == pytest.approx(price, rel=0.01)
