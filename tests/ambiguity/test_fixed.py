"""Components that do not move, and the metric of a Wasserstein ball."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import robustopt as ro
from robustopt.errors import ModelWarning
from tests.helpers import BLEND, TAIL, alternate, close, evaluated_and_compiled, least, mixture, optimum, returns, term

pytestmark = pytest.mark.filterwarnings("error::robustopt.errors.ModelWarning")

ROWS, CASH, POINT = returns(1, 7, 2), 0.3, np.array([0.5, 0.3, 0.2])
WITH_CASH = np.insert(ROWS, 1, CASH, axis=1)
FRAME = pd.DataFrame(WITH_CASH, columns=["a", "cash", "b"])
METRIC = np.array([[2.0, 0.6, -0.5], [0.6, 1.0, 0.2], [-0.5, 0.2, 0.7]])
BALLS = [ro.Wasserstein, ro.Gelbrich.from_samples]

LOSSES = {
    "affine": lambda w, a, c, b: -(w[0] * a + w[1] * c + w[2] * b),
    "orders": lambda w, a, c, b: cp.abs(a - w[0]) + 5 * cp.abs(c - w[1]) + 2 * cp.pos(b - w[2]),
    "maximum": lambda w, a, c, b: cp.maximum(w[0] * a - 3 * w[1] * c, w[2] * b + c, 0.1),
    "tracking": lambda w, a, c, b: cp.abs(w[0] * a + w[1] * c - b),
    "options": lambda w, a, c, b: -w[0] * cp.pos(a - c) - w[1] * c - w[2] * b,
    "quadratic": lambda w, a, c, b: w[0] * (a * b) - w[1] * (a * c) - w[2] * (b * b),
    "squared": lambda w, a, c, b: cp.square(w[0] * a + w[1] * c - b),
}


def assert_as_with_a_constant(loss, approach, make, **options):
    """A fixed constant column is a number in the loss. `make` builds the ball on some rows."""
    w, X, Y = cp.Variable(3, nonneg=True), ro.Random(3), ro.Random(2)
    w.value = POINT
    expected = term(approach, mixture(BLEND), LOSSES[loss](w, Y[0], CASH, Y[1]), make(ROWS)).value
    risk = term(approach, mixture(BLEND), LOSSES[loss](w, X[0], X[1], X[2]), make(WITH_CASH, fixed=[1]))
    assert evaluated_and_compiled(risk, w, POINT, **options) == close([expected] * 2)
    if approach == "WR":
        assert risk.worst_distribution().rvs(200, 0)[:, 1] == close(np.full(200, CASH), 1e-13, 0)


@pytest.mark.parametrize(
    ("loss", "orders", "support"),
    alternate(list(LOSSES)[:5], [(1, 1), (2, 2), (np.inf, 3)], [None, (ROWS.min(), ROWS.max())]),
)
def test_a_fixed_constant_in_a_wasserstein_ball_is_a_number(loss, orders, support):
    approach = "MA2" if orders == (2, 2) else "WR"
    assert_as_with_a_constant(loss, approach, lambda rows, **more: ro.Wasserstein(rows, 0.4, *orders, support, **more))


@pytest.mark.parametrize(("loss", "form"), alternate(LOSSES, ["textbook", "reduced"]))
def test_a_fixed_constant_in_a_gelbrich_ball_is_a_number(loss, form):
    assert_as_with_a_constant(loss, "WR", lambda rows, **more: ro.Gelbrich.from_samples(rows, 0.4, **more), form=form)


@pytest.mark.parametrize(("approach", "shape"), alternate(["WR", "MA2", "MA1"], [None, "symmetric", "gaussian"]))
def test_and_so_under_a_shape_and_a_metric(approach, shape):
    w, X, Y = cp.Variable(3), ro.Random(3), ro.Random(2)
    w.value = POINT
    small = ro.Gelbrich.from_samples(ROWS, 0.4, shape, METRIC[::2, ::2])
    expected = term(approach, ro.ES(0.8), LOSSES["affine"](w, Y[0], CASH, Y[1]), small).value
    risk = term(approach, ro.ES(0.8), -w @ X, ro.Gelbrich.from_samples(WITH_CASH, 0.4, shape, METRIC, [1]))
    assert evaluated_and_compiled(risk, w, POINT) == close([expected] * 2)


def by_transport(rows, slopes, radius, p, norm, metric, fixed, lower):
    """The largest ES(0.8) of max_k slopes[k]'X. Each scenario sends a mass to the tail along each piece."""
    count, tail = len(rows), 1 - next(iter(TAIL))
    masses, root = cp.Variable((count, len(slopes)), nonneg=True), scipy.linalg.sqrtm(metric)
    value, costs, limits = 0, [], [cp.sum(masses, axis=1) <= 1 / count, cp.sum(masses) == tail]
    for row, piece in np.ndindex(masses.shape):
        mass, carried = masses[row, piece], cp.Variable(rows.shape[1])  # The mass times its move.
        value += slopes[piece] @ (mass * rows[row] + carried)
        length = cp.norm(root @ carried, norm)
        limits += [carried[fixed] == 0] * len(fixed) + (
            [] if lower is None else [mass * rows[row] + carried >= mass * lower]
        )
        limits += [length <= radius * mass] * (p == np.inf)
        costs.append(length if p == 1 else cp.quad_over_lin(length, mass))
    return optimum(cp.Maximize(value / tail), limits + ([] if p == np.inf else [sum(costs) <= radius**p]))


@pytest.mark.parametrize(
    ("p", "norm", "metric", "fixed", "has_support"),
    [
        (1, 2, np.eye(3), [1], False),
        (2, 2, METRIC, [1], True),
        (2, 2, np.diag([4, 0.3, 1]), [0], True),
        (1, 1, METRIC, [], False),
        (2, np.inf, METRIC, [], True),
        (np.inf, 1, scipy.linalg.block_diag(METRIC[:2, :2], 1), [2], True),
        (np.inf, np.inf, np.diag([4, 0.3, 1]), [], False),
    ],
)
def test_a_varying_fixed_column_and_a_metric_against_the_primal_transport(p, norm, metric, fixed, has_support):
    rows, w, X = returns(2, 4, 3), cp.Variable(3, nonneg=True), ro.Random(3)
    lower = rows.min(axis=0) - 0.1 if has_support else None
    ball = ro.Wasserstein(rows, 0.5, p, norm, (lower, None), metric, fixed)
    signs = np.array(list(np.ndindex(2, 2, 2))) * 1.5 - 1
    for loss, slopes in ((-w @ X, [-POINT]), (w @ cp.maximum(-X, X / 2), signs * POINT)):
        risk = ro.worst_case(mixture(TAIL), loss, ball)
        expected = by_transport(rows, slopes, 0.5, p, norm, metric, fixed, lower)
        assert evaluated_and_compiled(risk, w, POINT) == close([expected] * 2)
        worst = risk.worst_distribution()
        for column in fixed:
            assert [worst.weights @ (worst.atoms[:, column] == x) for x in rows[:, column]] == close([0.25] * 4)


def test_a_fixed_index_is_the_limit_of_a_heavy_weight():
    rows, X = returns(3, 9, 3), ro.Random(3)
    loss = cp.maximum(X[0] - X[2], X[1] + 2 * X[2], 0)
    risk = ro.worst_case(ro.ES(0.7), loss, ro.Gelbrich.from_samples(rows, 0.4, fixed=[2]))
    heavy = ro.Gelbrich.from_samples(rows, 0.4, metric=np.diag([1, 1, 1e10]))
    assert risk.value == close(ro.worst_case(ro.ES(0.7), loss, heavy).value)
    worst = risk.worst_distribution()
    assert (worst.mean[2], worst.cov[2, 2]) == close((rows[:, 2].mean(), rows[:, 2].var(ddof=1)), 1e-9)


@pytest.mark.parametrize("make", BALLS)
@pytest.mark.parametrize("cash", [0.0005, 0.0])
def test_cash_has_no_risk(make, cash):
    frame = pd.DataFrame(returns(4, 60, 4) / 100, columns=list("abcd")).assign(cash=cash)
    w, X = cp.Variable(5, nonneg=True), ro.Random(["cash", "d", "c", "b", "a"])
    risk = ro.worst_case(ro.ES(0.95), -w @ X, make(frame, 0.005, fixed="cash"))
    problem = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
    assert problem.solve().value == close(-cash, abs=1e-9)
    assert "on the components that are not fixed" in " ".join(problem.explain().split())
    for point in (np.eye(5)[0], np.full(5, 0.2)):
        w.value = point
        assert risk.contributions(w)[0] == close(-cash * point[0], abs=1e-10)
    w.value = np.eye(5)[0]
    assert ro.best_case(ro.ES(0.95), -w @ X, risk.ambiguity).value == close(-cash, abs=1e-15)


def test_cash_among_the_dow_jones(data_folder):
    frame = pd.read_csv(data_folder / "DowJones.csv", index_col=0).drop(columns="INDEX").iloc[-200:, :8]
    w, ball = cp.Variable(9, nonneg=True), ro.Wasserstein(frame.assign(cash=0.0005), 0.005, fixed=["cash"])
    assert least(ro.worst_case(ro.ES(0.95), -w @ ro.Random(9), ball), [cp.sum(w) == 1]) == close(-0.0005, abs=1e-9)


def test_every_component_fixed_is_a_radius_of_zero():
    loss, radius = cp.abs(POINT @ ro.Random(3)), cp.Parameter(value=0.5)
    for make, plain in zip(BALLS, (FRAME, ro.MeanCovariance.from_samples(FRAME)), strict=True):
        ball = make(FRAME, radius, fixed=FRAME.columns)
        assert ro.worst_case(ro.ES(0.6), loss, ball).value == close(ro.worst_case(ro.ES(0.6), loss, plain).value)


def test_labels_carry_the_metric_the_support_and_the_fixed_through_a_reordering_and_a_pickle():
    metric = pd.DataFrame(METRIC, FRAME.columns, FRAME.columns)
    slope, order = pd.Series(POINT, FRAME.columns), ["cash", "b", "a"]
    values = []
    for frame in (FRAME, FRAME[order]):
        ball = ro.Wasserstein(frame, 0.4, support=(FRAME.min(), None), metric=metric, fixed=["cash"])
        ball = pickle.loads(pickle.dumps(ball))
        values += [ro.worst_case(ro.ES(0.5), ro.Random(labels) @ slope, ball).value for labels in (slope.index, order)]
    assert values == close(values[:1] * 4)
    assert repr(ball).endswith("with support, with metric, fixed=['cash'])")


@pytest.mark.parametrize("make", BALLS)
def test_a_constant_column_that_moves_draws_a_warning(make):
    from_prices = FRAME.assign(cash=np.diff(1.0005 ** np.arange(8)) / 1.0005 ** np.arange(7))
    for data, radius, options, message in (
        (FRAME, 0.1, {}, r"Column 'cash' is constant.*fixed=\['cash'\]"),
        (from_prices, cp.Parameter(), {}, "'cash'"),
        (WITH_CASH, 0.1, {"fixed": [0]}, r"Column 1 is constant.*fixed=\[0, 1\]"),
    ):
        with pytest.warns(ModelWarning, match=message) as caught:
            make(data, radius, **options)
        assert [one.filename for one in caught] == [__file__]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make(FRAME, 0.0), make(ROWS, 0.1), ro.Wasserstein(FRAME[:1], 0.1)
        moved = make(FRAME, 0.1, fixed=[])
    assert not caught
    assert ro.worst_case(ro.Mean(), ro.Random(3)[1], moved).value == close(CASH + 0.1)


def test_shrinkage_gives_fixed_cash_no_variance():
    ball = ro.Gelbrich.from_samples(FRAME, 0.1, estimator="ledoit-wolf", fixed=["cash"])
    assert not ball.cov[1].any() and ball.mean[1] == CASH
    assert ball.cov[::2, ::2] == close(ro.Gelbrich.from_samples(ROWS, 0.1, estimator="ledoit-wolf").cov)
    with pytest.warns(ModelWarning, match="'cash'"):
        ro.Gelbrich.from_samples(FRAME, 0.1, estimator="ledoit-wolf")


@pytest.mark.parametrize("make", BALLS)
@pytest.mark.parametrize(
    ("data", "fixed", "message"),
    [
        (FRAME, ["csh"], "Did you mean 'cash'"),
        (FRAME, [1], "one of 'a', 'cash', 'b', got 1"),
        (WITH_CASH, "cash", "no labels"),
        (WITH_CASH, [3], "from 0 to 2"),
        (WITH_CASH, [1.5], "from 0 to 2"),
        (WITH_CASH, np.array([False, True, False]), "not a mask"),
        (FRAME, {"cash": False}, "not a mask"),
    ],
)
def test_a_bad_fixed_is_refused(make, data, fixed, message):
    with pytest.raises(ro.ModelError, match=message):
        make(data, 0.1, fixed=fixed)


def test_a_bad_metric_is_refused():
    with pytest.raises(ro.ModelError, match="positive definite"):
        ro.Wasserstein(ROWS, 0.1, metric=np.ones((2, 2)))
    with pytest.raises(ro.ModelError, match="norm=2 takes any"):
        ro.Wasserstein(FRAME, 0.1, norm=1, metric=METRIC, fixed=["cash"])
