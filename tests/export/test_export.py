import re

import cvxpy as cp
import highspy
import numpy as np
import pytest

from robustopt.errors import ModelError
from robustopt.export import write

pytestmark = pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")

MATRIX = np.array([[1.0, 2.0, -1.0], [0.5, -1.0, 3.0], [2.0, 0.3, 0.7]])
TARGET = np.array([1.0, -2.0, 0.5])


def linear():
    x = cp.Variable(3, name="x", bounds=[np.array([-np.inf, -4, 0]), np.array([-0.5, np.inf, 2])])
    return cp.Problem(cp.Minimize(cp.norm1(MATRIX @ x - TARGET) + 7.25), [cp.sum(x) == 1])


def maximized():
    x = cp.Variable(3, name="x", nonneg=True)
    limits = [MATRIX @ x <= 4, x <= np.array([np.inf, 1, np.inf])]
    return cp.Problem(cp.Maximize(cp.sum(x) / 3 - 11), limits)


def mixed_integer():
    count, free = cp.Variable(2, name="count", integer=True), cp.Variable(name="free")
    pick = cp.Variable(3, name="pick", boolean=True)
    gain = 2 * count[0] - count[1] + 0.3 * free + TARGET @ pick + 1
    return cp.Problem(cp.Maximize(gain), [count[0] + free <= 7.6, free >= 0, count[1] >= -3.5])


def parametric():
    price, cap = cp.Parameter(3, value=TARGET), cp.Parameter(value=1.0)
    x = cp.Variable(3, name="x", bounds=[-1, cap])
    problem = cp.Problem(cp.Minimize(price @ x + cap), [cp.sum(x) >= cap])
    problem.solve(solver=cp.HIGHS)
    price.value, cap.value = 3 * TARGET, 2.5
    return problem


def quadratic():
    x = cp.Variable(3, name="x")
    return cp.Problem(cp.Minimize(cp.quad_form(x, MATRIX.T @ MATRIX) + TARGET @ x - 2), [cp.sum(x) == 1])


def unconstrained():
    x = cp.Variable(2, name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(MATRIX[:, :2] @ x - TARGET)))


def second_order():
    x = cp.Variable((3, 2), name="x")
    return cp.Problem(cp.Maximize(cp.sum(MATRIX @ x) + 1), [cp.norm(x, axis=0) <= np.array([1, 2])])


def semidefinite():
    x, y = cp.Variable((3, 3), name="x", PSD=True), cp.Variable(name="y")
    lopsided = cp.bmat([[y, 2 * x[0, 1] + 1], [0.4, 1]])
    return cp.Problem(cp.Minimize(cp.trace(MATRIX @ x) + y), [cp.diag(x) == 1, lopsided >> 0])


def exponential():
    x = cp.Variable(3, name="x")
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(x)) + TARGET @ x), [cp.sum(x) == 1])


def power():
    x, z = cp.Variable(3, name="x"), cp.Variable(3, name="z")
    cones = [cp.PowCone3D(x[:2], x[1:], z[:2], [0.3, 0.8]), cp.PowConeND(x, z[2], np.array([0.2, 0.3, 0.5]))]
    return cp.Problem(cp.Maximize(cp.sum(z)), [*cones, x @ np.array([1, 2, 3]) <= 1])


def every_cone():
    parts = [build() for build in (power, semidefinite, exponential, second_order, linear)]
    costs = [part.objective.expr * (1 if part.objective.NAME == "minimize" else -1) for part in parts]
    return cp.Problem(cp.Minimize(sum(costs)), [limit for part in parts for limit in part.constraints])


def optimum(problem):
    return problem.solve(solver=cp.HIGHS if problem.is_mixed_integer() else cp.CLARABEL)


def solve_mps(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    return highs, dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))


def read_cbf(path):
    """The problem that MOSEK reads from the file, and its columns."""
    mosek = pytest.importorskip("mosek")
    with mosek.Task() as task:
        task.readdata(str(path))
        size = task.getnumvar()
        assert task.getnumbarvar() == 0
        x = cp.Variable(size)
        limits = []

        def affine(_, columns, values):
            return np.bincount(np.array(columns, int), np.array(values), size) @ x

        def bound(expression, _, low, high):
            limits.extend(side * expression <= side * end for side, end in ((-1, low), (1, high)) if abs(end) < 1e20)

        for column in range(size):
            bound(x[column], *task.getvarbound(column))
            if task.getvartype(column) == mosek.variabletype.type_int:
                limits.append(x[column] == cp.Variable(integer=True))
        for row in range(task.getnumcon()):
            bound(affine(*task.getarow(row)), *task.getconbound(row))
        for cone in range(task.getnumacc()):
            rows = [affine(*task.getafefrow(row)) + task.getafeg(row) for row in task.getaccafeidxlist(cone)]
            limits.append(membership(task, task.getaccdomain(cone), cp.hstack(rows) - task.getaccb(cone)))
        sense = cp.Maximize if task.getobjsense() == mosek.objsense.maximize else cp.Minimize
        return cp.Problem(sense(np.array(task.getc()) @ x + task.getcfix()), limits), x


def membership(task, domain, v):
    kind = str(task.getdomaintype(domain)).split(".")[-1]
    if kind == "svec_psd_cone":
        side = int(np.sqrt(2 * v.size))
        place = np.zeros((side, side), int)
        place[np.triu_indices(side)] = place.T[np.triu_indices(side)] = np.arange(v.size)
        return cp.multiply(v[place], np.where(np.eye(side), 1, 0.5**0.5)) >> 0
    if kind == "primal_power_cone":
        alpha = task.getpowerdomainalpha(domain)
        return cp.PowCone3D(v[0], v[1], v[2], alpha[0] / sum(alpha))
    return {
        "rzero": lambda: v == 0,
        "rplus": lambda: v >= 0,
        "quadratic_cone": lambda: cp.SOC(v[0], v[1:]),
        "primal_exp_cone": lambda: cp.ExpCone(v[2], v[1], v[0]),
    }[kind]()


LINEAR = [linear, maximized, mixed_integer, parametric]
CONIC = [quadratic, unconstrained, second_order, semidefinite, exponential, power, every_cone]


@pytest.mark.parametrize("build", LINEAR)
def test_mps_has_the_same_optimum(build, tmp_path):
    problem = build()
    write(problem, tmp_path / "model.MPS")
    highs, _ = solve_mps((tmp_path / "model.MPS").rename(tmp_path / "model.mps"))
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    assert highs.getObjectiveValue() == pytest.approx(optimum(problem), abs=1e-6)


@pytest.mark.parametrize("build", LINEAR + CONIC)
def test_cbf_has_the_same_optimum(build, tmp_path):
    problem = build()
    write(problem, tmp_path / "model.cbf")
    copy, _ = read_cbf(tmp_path / "model.cbf")
    assert optimum(copy) == pytest.approx(optimum(problem), abs=1e-6)
    assert copy.status == cp.OPTIMAL


def test_cbf_keeps_integers_beside_cones(tmp_path):
    pytest.importorskip("pyscipopt")
    x = cp.Variable(2, integer=True)
    write(cp.Problem(cp.Minimize(cp.norm(x - np.array([2.3, -1.6])))), tmp_path / "model.cbf")
    assert read_cbf(tmp_path / "model.cbf")[0].solve(solver=cp.SCIP) == pytest.approx(0.5, abs=1e-5)


def test_cbf_comments_locate_the_variables(tmp_path):
    weights, grid = cp.Variable(3, name="weights"), cp.Variable((3, 2), name="a\ngrid", bounds=[-5, 5])
    problem = cp.Problem(cp.Minimize(cp.norm1(weights - TARGET)), [grid == MATRIX[:, :2]])
    write(problem, tmp_path / "model.cbf")
    copy, x = read_cbf(tmp_path / "model.cbf")
    optimum(copy)
    spans = re.findall(r"# columns (\d+)-(\d+): (\w+)", (tmp_path / "model.cbf").read_text())
    found = {name: x.value[int(first) : int(last) + 1] for first, last, name in spans}
    np.testing.assert_allclose(found["weights"], TARGET, atol=1e-6)
    np.testing.assert_allclose(found["a_grid"], MATRIX[:, :2].ravel("F"), atol=1e-6)


def test_mps_columns_carry_the_variables_names(tmp_path):
    grid, symmetric = cp.Variable((3, 2), name="café au lait"), cp.Variable((3, 3), name="S", symmetric=True)
    diagonal = cp.Variable((3, 3), name="D", diag=True)
    scalars = [cp.Variable(name=name) for name in ("t", "t", "1st", "β", "RHS")]
    limits = [grid == MATRIX[:, :2], symmetric == MATRIX + MATRIX.T, cp.diag(diagonal) == TARGET]
    write(cp.Problem(cp.Minimize(0), [*limits, cp.hstack(scalars) == np.arange(5)]), tmp_path / "model.mps")
    _, values = solve_mps(tmp_path / "model.mps")
    expected = {f"cafe_au_lait({i},{j})": MATRIX[i, j] for i in range(3) for j in range(2)}
    expected |= {f"S({i},{j})": MATRIX[i, j] + MATRIX[j, i] for i in range(3) for j in range(i, 3)}
    expected |= {f"D({i},{i})": TARGET[i] for i in range(3)}
    assert values == pytest.approx(expected | {"t": 0, "t_2": 1, "x_1st": 2, "x_": 3, "x_RHS": 4})


def test_crossed_bounds_stay_infeasible(tmp_path):
    x = cp.Variable()
    write(cp.Problem(cp.Minimize(x), [x >= 1, x <= -1]), tmp_path / "model.mps")
    assert solve_mps(tmp_path / "model.mps")[0].getModelStatus() == highspy.HighsModelStatus.kInfeasible


@pytest.mark.parametrize("build", [quadratic, semidefinite, exponential, power])
def test_mps_refuses_cones_and_keeps_the_old_file(build, tmp_path):
    path = tmp_path / "model.mps"
    path.write_text("old")
    with pytest.raises(ModelError, match=r"Write a \.cbf file"):
        write(build(), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_bad_requests_write_nothing(tmp_path):
    x = cp.Variable()
    for problem, name, message in [
        (linear(), "model.lp", r"must end in \.cbf"),
        (linear(), "absent/model.cbf", "Cannot write"),
        ("text", "model.cbf", "must be a cvxpy Problem"),
        (cp.Problem(cp.Minimize(1)), "model.cbf", "no variables"),
        (cp.Problem(cp.Minimize(cp.Parameter(name="price") * x)), "model.cbf", "'price' a value"),
        (cp.Problem(cp.Maximize(cp.abs(x))), "model.cbf", "not convex"),
        (cp.Problem(cp.Minimize(x), [x >= np.inf]), "model.mps", "infinity"),
    ]:
        with pytest.raises(ModelError, match=message):
            write(problem, tmp_path / name)
    assert not list(tmp_path.iterdir())
