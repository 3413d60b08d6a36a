"""Each kind of program on each solver, the check, and the limits on size."""

import importlib.util
import tracemalloc
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from robustopt.compiler import program as program_module
from robustopt.compiler.rules import TABLE
from robustopt.solving.solvers import ADAPTERS

ROWS = np.random.default_rng(1).normal(0.002, 0.02, (40, 5))


def model(kind):
    X, w = ro.Random(5), cp.Variable(5, nonneg=True)
    constraints, cost, loss, measure = [cp.sum(w) == 1], 0, -w @ X, ro.ES(0.9)
    ambiguity = {
        "LP": ROWS,
        "QP": ROWS,
        "SOCP": ro.Gelbrich.from_samples(ROWS, 0.01),
        "SDP": ro.Gelbrich.from_samples(ROWS, 0.01),
        "EXP": ro.KullbackLeibler(ROWS, 0.1),
        "POW": ro.Wasserstein(ROWS, 0.01, norm=3),
    }[kind.removeprefix("MI")]
    if kind.endswith("QP"):
        cost = 0.01 * cp.sum_squares(w)
    if kind == "SDP":
        loss = cp.maximum(-w @ X, X[0] - w @ X)
    if kind.startswith("MI"):
        held = cp.Variable(5, boolean=True)
        constraints += [w <= held, cp.sum(held) <= 2]
    risk = ro.worst_case(measure, loss, ambiguity)
    return ro.Problem(cp.Minimize(risk + cost), constraints), w, risk


@pytest.mark.parametrize(
    ("kind", "solver"),
    [(kind, "SCS") for kind in ("LP", "QP", "SOCP", "SDP", "EXP", "POW")]
    + [("LP", "HIGHS"), ("QP", "HIGHS"), ("LP", "scipy")],
)
def test_solvers_agree(kind, solver):
    problem, _, _ = model(kind)
    default = problem.solve()
    price = problem.constraints[0].dual_value
    result = problem.solve(solver=solver)
    assert (default.solver, result.solver, result.kind) == ("CLARABEL", solver.upper(), kind)
    assert result.value == pytest.approx(default.value, rel=1e-6)
    assert problem.constraints[0].dual_value == pytest.approx(price, rel=1e-3)


@pytest.mark.parametrize(("kind", "solver"), [("MILP", "HIGHS"), ("MISOCP", "SCIP"), ("MIQP", "SCIP")])
def test_cardinality_limit_against_enumeration(kind, solver):
    if solver == "SCIP":
        pytest.importorskip("pyscipopt")
    result = model(kind)[0].solve(method="direct")
    values = []
    for pair in zip(*np.triu_indices(5, 1), strict=True):
        free, w, _ = model(kind.removeprefix("MI"))
        others = np.setdiff1d(range(5), pair)
        values.append(ro.Problem(free.objective, [*free.constraints, w[others] == 0]).solve().value)
    assert (result.kind, result.solver) == (kind, solver)
    assert result.value == pytest.approx(min(values), rel=1e-6)
    assert model(kind)[0].solve().value == pytest.approx(min(values), rel=1e-6)


def test_a_solver_that_cannot_take_the_program_is_refused():
    with pytest.raises(ro.UnsupportedError, match="HIGHS cannot solve this SOCP"):
        model("SOCP")[0].solve(solver="HIGHS")


def test_mosek_without_a_licence_is_never_chosen():
    if importlib.util.find_spec("mosek") is None or ADAPTERS["MOSEK"].is_licensed():
        pytest.skip("needs the mosek package without a licence")
    problem, _, _ = model("SDP")
    assert problem.solve().solver == "CLARABEL"
    with pytest.raises(ro.SolverError, match="no working licence"):
        problem.solve(solver="MOSEK")


def with_wrong_rule(monkeypatch, factor):
    def wrong(rule):
        return replace(rule, emit=lambda case, builder: factor * rule.emit(case, builder))

    table = [wrong(rule) if rule.name == "worst case from two moments" else rule for rule in TABLE]
    monkeypatch.setattr(program_module, "TABLE", table)


@pytest.mark.parametrize("factor", [0.9999, 1.0001])
def test_the_check_fires_on_a_wrong_rule(monkeypatch, factor):
    with_wrong_rule(monkeypatch, factor)
    problem, w, _ = model("SOCP")
    with pytest.raises(ro.SolverError, match=r"(?s)CLARABEL, scaled: .*failed the check.*SCS"):
        problem.solve()
    assert w.value is None


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_the_check_fires_on_a_wrong_rule_in_a_limit(monkeypatch, factor):
    """Too low a rule breaks the limit; too high a rule pays for a limit that does not bind."""
    problem, w, risk = model("SOCP")
    least = problem.solve().value
    with_wrong_rule(monkeypatch, factor)
    with pytest.raises(ro.SolverError):
        ro.Problem(cp.Maximize(ROWS.mean(axis=0) @ w), [cp.sum(w) == 1, risk <= 1.05 * least]).solve()


def test_a_stalled_solver_is_followed_by_the_next(monkeypatch):
    expected = model("LP")[0].solve().value
    monkeypatch.setattr(ADAPTERS["CLARABEL"], "options", lambda *args: {"max_iter": 1})
    result = model("LP")[0].solve()
    assert (result.solver, result.value) == ("HIGHS", pytest.approx(expected, rel=1e-7))
    assert "CLARABEL, scaled: reached its iteration limit" in result.attempts


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_weights_never_leave_their_bounds(solver):
    X, w = ro.Random(5), cp.Variable(5)
    risk = ro.worst_case(ro.Mean(), -w @ X, ro.Gelbrich.from_samples(ROWS, 1e-4))
    ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0, w[2:] <= 0.4]).solve(solver=solver)
    assert 0 <= w.value.min() < 1e-7
    assert 0.4 - 1e-7 < w.value[2:].max() <= 0.4


@pytest.mark.parametrize("which", ["levels", "semidefinite"])
def test_a_program_too_large_for_memory_is_refused_before_it_is_built(which):
    rows = np.random.default_rng(0).normal(size=(200_000, 2) if which == "levels" else (30, 900))
    X, w = ro.Random(rows.shape[1]), cp.Variable(rows.shape[1])
    if which == "levels":
        risk = ro.worst_case(ro.PowerDistortion(3), -w @ X, rows)
    else:
        risk = ro.worst_case(ro.Mean(), cp.abs(w @ X), ro.Gelbrich.from_samples(rows, 0.1))
    tracemalloc.start()
    with pytest.raises(ro.UnsupportedError, match=r"would take about [\d,]+ GB.*form='reduced', method='auto'"):
        ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).compile(form="textbook")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
