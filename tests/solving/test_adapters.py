"""What each solver may claim, how options and time limits reach it, and how its failures come back."""

import math
import threading
import time
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from robustopt import _cvxpy
from robustopt.solving.solvers import ADAPTERS, Accuracy, Request, Solution, Status, clarabel, highs, named
from robustopt.solving.solvers.generic import Generic

# Independent assets, so that the optimum holds many, and a limit of three leaves the search something to do.
RETURNS = np.random.default_rng(0).normal(0.001, 0.02, (60, 12))


def installed(solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    return solver


def portfolio(ambiguity=RETURNS, most=None, size=12):
    w = cp.Variable(size, nonneg=True)
    constraints = [cp.sum(w) == 1]
    if most is not None:
        held = cp.Variable(size, boolean=True)
        constraints += [w <= held, cp.sum(held) <= most]
    return ro.Problem(cp.Minimize(ro.worst_case(ro.ES(0.9), -w @ ro.Random(size), ambiguity)), constraints)


@pytest.fixture(scope="module")
def optimum():
    return portfolio(most=3).solve(solver="HIGHS").value


@pytest.fixture
def passed(monkeypatch):
    """The options of each call that goes through cvxpy."""
    calls, run = [], _cvxpy.SolverCall.run

    def recording(self, verbose, options):
        calls.append(dict(options))
        return run(self, verbose, options)

    monkeypatch.setattr(_cvxpy.SolverCall, "run", recording)
    return calls


@pytest.mark.parametrize("options", [{}, {"scipy_options": {"mip_rel_gap": 0.5}}])
def test_a_solver_without_an_adapter_claims_no_integer_bound(optimum, options):
    result = portfolio(most=3).solve(solver="SCIPY", **options)
    assert (result.status, result.exact, result.bound, result.gap) == ("feasible", False, -math.inf, math.inf)
    assert result.value >= optimum * (1 - 1e-9)


def test_a_maximum_without_a_proof_has_no_upper_bound():
    problem = portfolio(most=3)
    result = ro.Problem(cp.Maximize(-problem.objective.args[0]), problem.constraints).solve(solver="SCIPY")
    assert (result.exact, result.bound) == (False, math.inf)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("HIGHS", {"highs_options": {"mip_rel_gap": 0.9}}),
        ("HIGHS", {"mip_rel_gap": 0.9}),
        ("SCIP", {"scip_params": {"limits/gap": 0.9}}),
        ("GUROBI", {"MIPGap": 0.9}),
    ],
)
def test_a_search_stopped_at_the_users_gap_keeps_the_bound_that_it_proved(optimum, solver, options):
    assert portfolio(most=3).solve(solver=installed(solver)).value == pytest.approx(optimum, rel=1e-6)
    result = portfolio(most=3).solve(solver=solver, **options)
    assert (result.status, result.exact) == ("feasible", False)
    assert 0 < result.bound < optimum <= result.value * (1 + 1e-9)
    assert result.gap == pytest.approx(1 - result.bound / result.value)


def test_mosek_claims_an_integer_bound_only_where_it_has_one():
    mosek = pytest.importorskip("mosek")

    def task(defined):
        items = {mosek.iinfitem.mio_obj_bound_defined: defined, mosek.dinfitem.mio_obj_bound: 0.25}
        return {"task": SimpleNamespace(getintinf=items.get, getdouinf=items.get)}

    assert [ADAPTERS["MOSEK"].report(task(defined), True)[1] for defined in (1, 0)] == [0.25, None]


@pytest.mark.parametrize("solver", ["GUROBI", "QOCO"])
@pytest.mark.parametrize("seed", range(8))
def test_the_first_example_on_other_cone_solvers(solver, seed):
    returns = ro.datasets.simulated_returns(60 + 10 * seed, seed=seed)
    problem = portfolio(ro.Wasserstein(returns, 0.01), size=returns.shape[1])
    result = problem.solve(solver=installed(solver))
    assert result.exact and result.value == pytest.approx(problem.solve().value, rel=1e-6)


@pytest.mark.parametrize("solver", ["GUROBI", "OSQP", "PIQP", "QOCO", "SCIP"])
@pytest.mark.parametrize("ridge", [0, 0.01])
def test_linear_and_quadratic_programs_on_other_solvers(solver, ridge):
    plain = portfolio(RETURNS[:30, :4], size=4)
    (w,) = plain.objective.variables()
    problem = ro.Problem(
        cp.Minimize(plain.objective.args[0] + (ridge and ridge * cp.sum_squares(w))), plain.constraints
    )
    result = problem.solve(solver=installed(solver))
    assert result.exact and result.value == pytest.approx(problem.solve().value, rel=1e-6)


def test_a_continuous_answer_is_held_to_its_duals(monkeypatch):
    """A solver that calls a feasible point optimal is found out, although the risk is right at that point."""
    run = Generic._run

    def careless(self, program, request):
        costs = program.c + 0.3 * (program.c != 0) * np.random.default_rng(0).uniform(size=len(program.c))
        return run(self, type(program)(**vars(program) | {"c": costs}), request)

    monkeypatch.setattr(Generic, "_run", careless)
    with pytest.raises(ro.SolverError, match="failed the check"):
        portfolio().solve(solver="SCIPY")


def test_a_continuous_answer_without_duals_or_a_bound_is_not_exact(monkeypatch):
    run = Generic._run
    monkeypatch.setattr(Generic, "_run", lambda *arguments: Solution(Status.OPTIMAL, run(*arguments).x))
    result = portfolio().solve(solver="SCIPY")
    assert (result.status, result.exact, result.bound) == ("feasible", False, -math.inf)


@pytest.mark.parametrize("error", [AttributeError("no such field"), RuntimeError("out of licences"), MemoryError()])
def test_a_solvers_exception_arrives_as_the_cause_of_a_solver_error(monkeypatch, error):
    def broken(*arguments):
        raise error

    monkeypatch.setattr(_cvxpy.SolverCall, "run", broken)
    with pytest.raises(ro.SolverError, match=f"SCIPY, scaled: raised {type(error).__name__}") as caught:
        portfolio().solve(solver="SCIPY")
    assert caught.value.__cause__ is error


def test_a_solvers_own_status_is_in_the_error():
    with pytest.raises(ro.SolverError, match="OSQP, scaled: ended with the status user_limit"):
        portfolio().solve(solver=installed("OSQP"), max_iter=3)


def test_a_model_too_large_for_gurobis_licence_says_so():
    problem = portfolio(ro.datasets.simulated_returns(2500).to_numpy()[:, :12])
    try:
        result = problem.solve(solver=installed("GUROBI"))
    except ro.SolverError as error:
        assert "licen" in str(error)
    else:
        assert result.exact  # This licence has no limit.


def test_the_users_options_go_over_ours_and_keep_the_time_limit(monkeypatch):
    passed, run = [], highs._run_watched

    def recording(solver, request):
        names = ("mip_feasibility_tolerance", "mip_rel_gap", "time_limit")
        passed.append({name: solver.getOptionValue(name)[1] for name in names})
        run(solver, request)

    monkeypatch.setattr(highs, "_run_watched", recording)
    options = {"mip_feasibility_tolerance": 1e-8}
    assert portfolio(most=3).solve(solver="HIGHS", highs_options=options, time_limit=100).exact
    assert passed[0]["mip_feasibility_tolerance"] == 1e-8 and passed[0]["mip_rel_gap"] == 0
    assert 0 < passed[0]["time_limit"] < 100
    assert options == {"mip_feasibility_tolerance": 1e-8}


@pytest.mark.parametrize(
    ("solver", "users", "limit"),
    [
        ("SCIP", {"scip_params": {"limits/gap": 0.1}}, "limits/time"),
        ("GUROBI", {"MIPGap": 0.1}, "TimeLimit"),
        ("MOSEK", {"mosek_params": {"MSK_DPAR_MIO_TOL_REL_GAP": 0.1}}, "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    ],
)
def test_options_of_solvers_that_may_be_absent(solver, users, limit):
    request = Request(Accuracy.QUICK, 1e-6, time.perf_counter() + 100, options=users)
    merged = ADAPTERS[solver]._merged_options(None, request)
    assert 0 < merged[limit] <= 100 and 0.1 in merged.values()


def test_a_time_limit_goes_inside_the_dict_that_cvxpy_wants(passed):
    portfolio().solve(solver="SCIPY", scipy_options={"method": "highs-ds"}, time_limit=100)
    assert list(passed[0]) == ["scipy_options"] and 0 < passed[0]["scipy_options"]["time_limit"] < 100
    assert named("SCIPY").time_option == "time_limit"


def test_a_time_limit_that_a_solver_cannot_keep_is_refused():
    with pytest.raises(ro.UnsupportedError, match="PIQP cannot be given a time limit"):
        portfolio().solve(solver=installed("PIQP"), time_limit=10)


@pytest.fixture
def clock(monkeypatch):
    """A clock on which every call of a solver takes 400 seconds. Returns the seconds that each call was allowed."""
    allowed, spent, now, solve = [], [], time.perf_counter, ro.solving.solvers.Solver.solve

    def slow(self, program, request):
        allowed.append(request.deadline - time.perf_counter())
        solution = solve(self, program, request)
        spent.append(400)
        return solution

    monkeypatch.setattr(ro.solving.solvers.Solver, "solve", slow)
    monkeypatch.setattr(time, "perf_counter", lambda: now() + sum(spent))
    return allowed


def test_retries_share_one_time_limit(clock, monkeypatch):
    monkeypatch.setattr(ADAPTERS["CLARABEL"], "options", lambda *arguments: {"max_iter": 1})
    with pytest.raises(ro.SolverError, match="Allow more time"):
        portfolio().solve(time_limit=700)
    assert clock == pytest.approx([700, 300], abs=50)


def test_the_diagnosis_shares_it_too(clock):
    problem = portfolio()
    (w,) = problem.objective.variables()
    constraints = [*problem.constraints, w[0] <= 0.5, w[1] >= 2]
    with pytest.raises(ro.InfeasibleError, match="time_limit left no time") as caught:
        ro.Problem(problem.objective, constraints).solve(time_limit=700)
    assert len(clock) == 2 and len(caught.value.constraints) == 3


def test_a_time_limit_keeps_the_decision_of_a_coarse_discretization(clock):
    problem = ro.Problem(
        cp.Minimize(
            ro.worst_case(
                ro.PowerDistortion(5),
                -(w := cp.Variable(3, nonneg=True)) @ ro.Random(3),
                ro.Ellipsoid(RETURNS[:12, :3], 0.1),
            )
        ),
        [cp.sum(w) == 1],
    )
    result = problem.solve(method="direct", time_limit=300)
    assert (result.status, result.exact) == ("time_limit", False)
    assert result.bound < problem.solve().value <= result.value * (1 + 1e-6)


def test_highs_writes_its_model_as_it_does_through_cvxpy(tmp_path):
    assert portfolio().solve(solver="HIGHS", write_model_file=str(tmp_path / "model.mps")).exact
    assert "ROWS" in (tmp_path / "model.mps").read_text()


def test_ctrl_c_stops_a_long_run_of_clarabel(monkeypatch):
    """The interrupt comes while progress is shown, and Clarabel is then asked to stop at its next step."""
    statuses, in_background = [], clarabel.in_background

    def interrupt():
        raise KeyboardInterrupt

    def watched(work, glance, stop):
        stopped = threading.Event()

        def late():
            stopped.wait()
            statuses.append(str(work().status))
            finished.set()

        return in_background(late, interrupt, lambda: (stop(), stopped.set()))

    finished = threading.Event()
    monkeypatch.setattr(clarabel, "_is_small", lambda program: False)
    monkeypatch.setattr(clarabel, "in_background", watched)
    with pytest.raises(KeyboardInterrupt):
        portfolio().solve()
    assert finished.wait(60) and statuses == ["CallbackTerminated"]
