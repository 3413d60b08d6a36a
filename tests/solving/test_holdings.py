"""A limit on the number of holdings: against enumeration, when time is short, and without an integer solver."""

import itertools
import math
import os
import signal
import threading
import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.compiler import never
from robustopt.estimators import IndexTracker, RobustPortfolio
from robustopt.solving import solvers, visibility
from robustopt.solving.attempt import Form
from robustopt.solving.methods.holdings import method, relaxation, search
from robustopt.solving.methods.holdings.limit import Limit
from robustopt.solving.progress import Progress
from robustopt.solving.scaling import Scaling, natural_sizes

ASSETS, MOST = 7, 3
SETS = {
    "sample": lambda rows, unit: rows,
    "wasserstein": lambda rows, unit: ro.Wasserstein(rows, 0.004 * unit),
    "gelbrich": lambda rows, unit: ro.Gelbrich.from_samples(rows, 0.004 * unit),
    "moments": lambda rows, unit: ro.MeanCovariance.from_samples(rows),
    "entropy": lambda rows, unit: ro.KullbackLeibler(rows[:25], 0.05),
}
MANDATES = (
    "plain",
    "caps",
    "floors",
    "exactly",
    "short",
    "absolute",
    "group",
    "target",
    "turnover",
    "risk limit",
    "fees",
    "logic",
    "ridge",
    "tracking",
)


def skewed(rows, assets, seed):
    generator = np.random.default_rng(seed)
    market = 0.01 * generator.standard_t(4, (rows, 1)) * generator.uniform(0.3, 1.2, assets)
    own = (1 - generator.gamma(2, 0.5, (rows, assets))) * generator.uniform(0.02, 0.04, assets)
    return market + own + generator.uniform(0, 0.004, assets)


@dataclass
class Case:
    """A model of any `held`: booleans, or the zeros and ones of one choice of assets."""

    mandate: str = "plain"
    ambiguity: str = "wasserstein"
    seed: int = 0
    unit: float = 1.0
    wealth: float = 1.0
    assets: int = ASSETS
    most: int = MOST

    def problem(self, held):
        rows, n = self.unit * skewed(120, self.assets, self.seed), self.assets
        X, self.w = ro.Random(n), cp.Variable(n, nonneg=self.mandate not in ("short", "absolute"))
        w, wealth, size, mean = self.w, self.wealth, self.unit * self.wealth, rows.mean(axis=0)
        loss = cp.abs(w @ X - wealth * cp.sum(X) / n) if self.mandate == "tracking" else -w @ X
        measure = ro.Mean() if self.mandate == "tracking" else ro.ES(0.9)
        risk = ro.worst_case(measure, loss, SETS[self.ambiguity](rows, self.unit))
        cap = wealth * (0.4 if self.mandate == "caps" else 1.0)
        limits = [cp.sum(w) == wealth, (cp.abs(w) if self.mandate == "absolute" else w) <= cap * held]
        limits += {
            "floors": [w >= cp.multiply(wealth * np.linspace(0.2, 0.45, n), held)],
            "exactly": [w >= 0.25 * wealth * held],
            "short": [w >= -0.5 * wealth * held],
            "group": [cp.sum(w[-2:]) >= 0.3 * wealth, cp.sum(w[:3]) <= 0.2 * wealth],
            "target": [mean @ w >= wealth * np.sort(mean)[-2]],
            "logic": [held[0] + held[1] == 1, held[2] <= held[3]],
        }.get(self.mandate, [])
        if isinstance(held, cp.Variable):
            limits.append(cp.sum(held) == self.most if self.mandate == "exactly" else cp.sum(held) <= self.most)
        if self.mandate == "risk limit":
            self.w.value = wealth * np.eye(n)[np.argmin(rows.std(axis=0))]
            return ro.Problem(cp.Maximize(mean @ w + 0.01 * size), [*limits, risk <= 0.9 * risk.value])
        cost = {
            "turnover": 0.01 * self.unit * cp.norm1(w - wealth * (np.arange(n) < 4) / 4),
            "fees": size * np.linspace(0.002, 0.008, n) @ held,
            "ridge": 0.05 * self.unit / wealth * cp.sum_squares(w),
        }.get(self.mandate, 0)
        return ro.Problem(cp.Minimize(risk + cost), limits)

    def solve(self, **options):
        return self.problem(cp.Variable(self.assets, boolean=True)).solve(**options)

    def values(self):
        """The least cost of each feasible choice of assets, by the continuous method."""
        held, found = cp.Parameter(self.assets, nonneg=True), {}
        problem, sign = self.problem(held), -1 if self.mandate == "risk limit" else 1
        fewer = self.mandate in ("floors", "fees", "logic")
        for count in range(1 if fewer else self.most, self.most + 1):
            for chosen in itertools.combinations(range(self.assets), count):
                held.value = 1.0 * np.isin(range(self.assets), chosen)
                try:
                    found[chosen] = sign * ro.solving.solve(problem._model, ro.solving.Settings()).value
                except ro.solving.NoOptimum:
                    continue
        return found


@pytest.fixture
def small_working_sets(monkeypatch):
    """So that even seven assets come in by their prices."""
    monkeypatch.setattr(relaxation, "_NEW_ASSETS", 1)


@pytest.fixture
def no_scip(monkeypatch):
    monkeypatch.setattr(solvers, "INSTALLED_SOLVERS", ["CLARABEL", "HIGHS", "SCS"])


@pytest.fixture
def no_branching(monkeypatch, no_scip):
    monkeypatch.setattr(method, "_SHORT_SEARCH", 0)


@pytest.fixture
def clock(monkeypatch):
    """A clock on which every call of a solver takes 1,000 seconds, so that the machine's own speed does not count."""
    calls, now, solve = [], time.perf_counter, solvers.Solver.solve

    def slow(self, program, request):
        late = time.perf_counter() >= request.deadline
        calls.append(self.name)
        return solvers.Solution(solvers.Status.TIME_LIMIT) if late else solve(self, program, request)

    monkeypatch.setattr(solvers.Solver, "solve", slow)
    monkeypatch.setattr(time, "perf_counter", lambda: now() + 1000 * len(calls))
    return calls


def cases():
    """Each mandate on two of the sets, in units that vary."""
    sets, units = itertools.cycle(SETS), itertools.cycle([(1, 1), (100, 1), (1, 1e6), (1e-3, 1e-2)])
    for seed, mandate in enumerate(2 * MANDATES):
        case = Case(mandate, next(sets), seed, *next(units))
        yield pytest.param(case, id=f"{mandate}-{case.ambiguity}")


@pytest.mark.parametrize("case", list(cases()))
def test_against_enumeration(case, small_working_sets, monkeypatch):
    sign, optimum = -1 if case.mandate == "risk limit" else 1, min(case.values().values())
    result = case.solve()
    assert result.exact and sign * result.value == pytest.approx(optimum, rel=1e-6)
    assert (result.method, len(result.attempts)) == ("direct", 1) and "few holdings" in result.attempts[0]
    assert np.count_nonzero(case.w.value) <= MOST

    # Without the swaps, branching has to find the optimum as well as prove it.
    bounds = []
    monkeypatch.setattr(search.Search, "_swap", lambda self: None)
    monkeypatch.setattr(Progress, "show", lambda self, nodes, best, bound: bounds.append(sign * bound))
    assert sign * case.solve().value == pytest.approx(optimum, rel=1e-6)
    assert max(bounds) <= optimum + 1e-6 * abs(optimum)


def relaxation_of(case):
    """The relaxation, and the unit of its objective."""
    program = case.problem(cp.Variable(case.assets, boolean=True))._model.program("reduced", never)
    conic = Form(program, None, None).conic
    scaling = Scaling.of(conic, natural_sizes(conic)[0])
    scaled, request = scaling.apply(conic), solvers.Request(solvers.Accuracy.USUAL, 1e-6)
    call = lambda part: solvers.DEFAULT.solve(part, request)  # noqa: E731
    return relaxation.Relaxation(scaled, Limit.of(scaled), scaling.columns, call), scaling.unit


@pytest.mark.parametrize("ambiguity", ["wasserstein", "gelbrich", "moments"])
@pytest.mark.parametrize("mandate", ["plain", "short", "floors"])
def test_the_tightened_relaxation_bounds_every_node(mandate, ambiguity, small_working_sets):
    case = Case(mandate, ambiguity, seed=3)
    (relaxed, unit), values = relaxation_of(case), case.values()
    none, first = np.zeros(ASSETS, dtype=bool), relaxed.first_point()
    plain, tight = (relaxed.solve(none, ~none, first, tighten=tighten).bound for tighten in (False, True))
    assert 1.001 * plain < tight <= min(values.values()) / unit * (1 + 1e-7)
    for state in np.random.default_rng(0).choice(3, (12, ASSETS), p=[0.15, 0.65, 0.2]):
        held, free = state == 0, state == 1
        within = [set(np.flatnonzero(held)) <= set(chosen) <= set(np.flatnonzero(held | free)) for chosen in values]
        least = min(itertools.compress(values.values(), within), default=math.inf)
        assert relaxed.solve(held, free, first).bound <= least / unit * (1 + 1e-7)


def test_working_sets_reach_the_relaxation_as_it_is_written():
    case = Case(assets=40, most=4)
    (relaxed, unit), none, rows = relaxation_of(case), np.zeros(40, dtype=bool), skewed(120, 40, 0)
    point = relaxed.solve(none, ~none, relaxed.first_point())
    w, s, theta, r, threshold = (cp.Variable(shape) for shape in (40, 40, 40, (), ()))
    norm = [cp.SOC(s + theta, cp.vstack([s - theta, 2 * w])), cp.sum(s) <= r, theta <= r, cp.sum(theta) <= 4 * r]
    risk = threshold + cp.mean(cp.pos(-rows @ w - threshold)) / 0.1 + 0.004 * r / 0.1**0.5
    expected = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0, *norm]).solve("CLARABEL")
    assert unit * point.bound == pytest.approx(expected, rel=1e-6)
    assert point.working.sum() < 40 and not point.rows.all()


@pytest.mark.parametrize("ambiguity", ["sample", "wasserstein", "gelbrich"])
@pytest.mark.parametrize("calls", [0, 15, 40])
def test_never_worse_than_rounding_when_time_is_short(ambiguity, calls, clock, monkeypatch):
    case = Case(ambiguity=ambiguity, assets=40, most=4, seed=calls)
    relaxed = case.problem(np.ones(40)).solve().value
    rounded = case.problem(1.0 * (case.w.value >= np.sort(case.w.value)[-4])).solve().value
    monkeypatch.setattr(search, "_FIRST_SECONDS", 1e9)
    clock.clear()
    result = case.solve(time_limit=1000 * calls + 1e-3)
    assert (result.status, result.exact) == ("time_limit", False)
    assert relaxed * (1 - 1e-6) <= result.bound < result.value <= rounded * (1 + 1e-6)
    assert len(clock) <= max(calls, 20) + 2


def test_no_portfolio_is_returned_before_the_rounding(clock):
    with pytest.raises(ro.SolverError, match="Allow more time"):
        Case(assets=40, most=4).solve(time_limit=1)


def test_without_scip_a_short_search_proves_what_it_can(no_scip):
    case = Case()
    result = case.solve()
    assert result.exact and result.value == pytest.approx(min(case.values().values()), rel=1e-6)
    with pytest.raises(ro.UnsupportedError, match="scip"):
        case.solve(method="direct")


def test_without_scip_a_long_search_ends_with_its_gap(no_branching):
    case = Case(ambiguity="gelbrich", seed=3)
    result = case.solve()
    assert (result.status, result.exact) == ("feasible", False)
    assert 0 < result.bound < min(case.values().values()) <= result.value * (1 + 1e-6)
    assert result.gap == pytest.approx(1 - result.bound / result.value)


@pytest.mark.parametrize(("ambiguity", "solver"), [("sample", "HIGHS"), ("gelbrich", "SCIP")])
def test_further_integers_go_to_a_solver_with_a_start(ambiguity, solver, monkeypatch):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    case, lots = Case(ambiguity=ambiguity, assets=5), cp.Variable(5, integer=True)
    plain = case.problem(cp.Variable(5, boolean=True))
    problem = ro.Problem(plain.objective, [*plain.constraints, 6 * case.w == lots])
    values = []
    for chosen in itertools.combinations_with_replacement(range(5), 6):
        case.w.value = np.bincount(chosen, minlength=5) / 6
        values += [plain.objective.args[0].value] * (len(set(chosen)) <= MOST)
    assert (result := problem.solve()).exact and result.value == pytest.approx(min(values), rel=1e-6)

    # A solver that may not search at all still holds its start.
    adapter, found = solvers.ADAPTERS[solver], []
    run, options = adapter._run, adapter.options
    stop = {"HIGHS": {"mip_max_nodes": 0}, "SCIP": {"limits/nodes": 0}}[solver]

    def idle(program, request):
        if request.start is None:
            return run(program, request)
        monkeypatch.setattr(adapter, "options", lambda *arguments: options(*arguments) | stop)
        found.append((program.objective(request.start), program.objective((solution := run(program, request)).x)))
        return solution

    monkeypatch.setattr(adapter, "_run", idle)
    result = problem.solve()
    assert found[0][1] <= found[0][0] + 1e-9
    assert 0 < result.bound <= min(values) * (1 + 1e-6) and min(values) <= result.value * (1 + 1e-6)


def test_a_linear_solver_goes_on_where_there_are_fixed_charges(monkeypatch):
    monkeypatch.setattr(method, "_SHORT_SEARCH", 1)
    case = Case("fees", "sample")
    result = case.solve()
    assert result.exact and result.value == pytest.approx(min(case.values().values()), rel=1e-6)
    assert "1 node" in result.attempts[0] and result.solver == "HIGHS"


@pytest.mark.parametrize(("floor", "cap"), [(0, 1e9), (1e-9, 1)])
def test_a_huge_cap_or_a_tiny_floor_changes_nothing(floor, cap, no_scip):
    case, held = Case(ambiguity="gelbrich"), cp.Variable(ASSETS, boolean=True)
    optimum, objective, w = min(case.values().values()), case.problem(held).objective, case.w
    result = ro.Problem(objective, [cp.sum(w) == 1, w >= floor * held, w <= cap * held, cp.sum(held) <= MOST]).solve()
    assert result.exact and result.value == pytest.approx(optimum, rel=1e-6)


def test_no_bound_is_claimed_where_a_term_may_be_lost(no_scip, monkeypatch):
    monkeypatch.setattr(visibility, "past_optimum", lambda conic, columns, x: 1e6 * columns)
    result = Case().solve()
    assert (result.status, result.exact, result.bound) == ("feasible", False, -math.inf)


def test_a_smooth_spectrum_is_refined():
    rows, w, held = skewed(12, 4, 0), cp.Variable(4, nonneg=True), cp.Variable(4, boolean=True)
    objective = cp.Minimize(ro.worst_case(ro.PowerDistortion(5), -w @ ro.Random(4), ro.Ellipsoid(rows, 0.1)))
    pairs = [ro.Problem(objective, [cp.sum(w) == 1, w[list(out)] == 0]) for out in itertools.combinations(range(4), 2)]
    result = ro.Problem(objective, [cp.sum(w) == 1, w <= held, cp.sum(held) <= 2]).solve()
    assert result.exact and result.value == pytest.approx(min(pair.solve().value for pair in pairs), rel=2e-6)


@pytest.mark.parametrize("ambiguity", ["sample", "gelbrich"])
def test_a_limit_that_cannot_be_met_is_named(ambiguity, no_scip):
    case = Case(ambiguity=ambiguity)
    plain = case.problem(cp.Variable(ASSETS, boolean=True))
    with pytest.raises(ro.InfeasibleError) as caught:
        ro.Problem(plain.objective, [*plain.constraints, case.w <= 0.3]).solve()
    assert len(caught.value.constraints) == 4


@pytest.mark.parametrize(
    "limits",
    [
        lambda w, held: [w <= held, w >= -1, cp.sum(held) <= 2],  # An asset that is not held may still be sold short.
        lambda w, held: [w <= held + 0.1, w >= 0, cp.sum(held) <= 2],
        lambda w, held: [w <= held, w >= 0, np.arange(1, 6) @ held <= 5],
        lambda w, held: [w <= held, w >= 0.1 * held, cp.sum(held) >= 2],
    ],
)
def test_other_uses_of_booleans_go_to_the_solvers(limits):
    w, held = cp.Variable(5), cp.Variable(5, boolean=True)
    risk = ro.worst_case(ro.ES(0.9), -w @ ro.Random(5), skewed(40, 5, 0))
    result = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1, *limits(w, held)]).solve()
    assert result.exact and result.attempts[0].startswith("HIGHS")


@pytest.fixture
def ctrl_c():
    """A shell's background jobs start with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("solver", [None, "HIGHS", "SCIP"])
def test_progress_is_shown_and_ctrl_c_stops_a_search(solver, ctrl_c, monkeypatch):
    if solver not in (None, *cp.installed_solvers()) or os.name == "nt":
        pytest.skip("needs the solver, and POSIX signals")
    case, shown = Case("tracking", "sample", assets=60, most=12), []

    def interrupt(self, nodes, best, bound):
        if math.isfinite(best - bound) and not shown:
            shown.append((best, bound, threading.current_thread()))
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Progress, "show", interrupt)
    with pytest.raises(KeyboardInterrupt):
        case.solve(solver=solver, time_limit=120)
    ((best, bound, thread),) = shown
    assert bound < best < 0.1 and thread is threading.main_thread() and case.w.value is None


def test_scip_is_not_started_if_time_runs_out_while_its_model_is_built():
    pytest.importorskip("pyscipopt")
    program = Case().problem(cp.Variable(ASSETS, boolean=True))._model.program("reduced", never)
    request = solvers.Request(solvers.Accuracy.QUICK, 1e-6, deadline=time.perf_counter())
    solution = solvers.ADAPTERS["SCIP"].solve(Form(program, None, None).standard.data, request)
    assert (solution.status, solution.x) == (solvers.Status.TIME_LIMIT, None)


@pytest.mark.parametrize(("ambiguity", "value"), [("gelbrich", 0.0808788), ("wasserstein", 0.0442803)])
def test_ten_of_the_ftse(data_folder, ambiguity, value, no_branching):
    returns = pd.read_csv(data_folder / "FTSE100.csv").drop(columns="INDEX")
    result = RobustPortfolio(ambiguity=ambiguity, radius=0.005, max_assets=10).fit(returns).result_
    assert result.value <= value and result.gap < 0.02


@pytest.mark.parametrize(("name", "value"), [("DowJones", 0.0057282), ("FTSE100", 0.0067746)])
def test_tracking_with_ten_assets(data_folder, name, value, no_branching):
    returns = pd.read_csv(data_folder / f"{name}.csv")[-520:]
    tracker = IndexTracker(radius=0.001, max_assets=10).fit(returns.drop(columns="INDEX"), returns["INDEX"])
    assert tracker.result_.value <= value and np.count_nonzero(tracker.weights_) == 10
