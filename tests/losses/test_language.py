"""Each way to spell a loss, held against the same loss in NumPy."""

import contextlib

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import robustopt as ro
from tests.helpers import (
    TAIL,
    close,
    cvx_shortfall,
    evaluated_and_compiled,
    least,
    optimum,
    returns,
    shortfall,
)

ROWS = returns(1, 9, 4)
POINT = np.array([0.7, -0.4, 0.2, 0.5])
B = np.random.default_rng(2).normal(size=(4, 4))
C = np.array([1.0, 2.0, 0.5, 3.0])
S = B @ B.T


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def square(vector, order):
    return cp.reshape(vector, (2, 2), order=order)


# Each entry is the spelling, and the loss in NumPy where the spelling itself does not run on arrays.
AFFINE = {
    "left product": (lambda w, X: -w @ X, None),
    "right product": (lambda w, X: -(X @ w), None),
    "transposes": (lambda w, X: w.T @ X - 2 * (X.T @ w), None),
    "multiply": (lambda w, X: cp.sum(cp.multiply(w, -X)), lambda w, x: -w @ x),
    "multiply, X first": (lambda w, X: C @ cp.multiply(X, w), lambda w, x: C @ (x * w)),
    "benchmark": (lambda w, X: X[:-1] @ w[:-1] - X[-1], None),
    "factor model": (lambda w, X: w @ (B @ X), None),
    "factor model, regrouped": (lambda w, X: (w @ B) @ X + X @ B @ w, None),
    "thin factor model": (lambda w, X: w @ (C + B[:, :2] @ X[:2] + X), None),
    "gross returns": (lambda w, X: 1 - (1 + X) @ w, None),
    "both shifted": (lambda w, X: (w - C) @ (X - C) / 3, None),
    "python sum": (lambda w, X: sum(w[i] * X[3 - i] for i in range(4)), None),
    "reversed and strided": (lambda w, X: w[::-1] @ X + w[1::2] @ X[::2], None),
    "repeated indices": (lambda w, X: w[[0, 0, 2]] @ X[[3, 1, 1]], None),
    "mask": (lambda w, X: w[C > 1] @ X[C > 1], None),
    "division": (lambda w, X: w @ (X / C), None),
    "scalar times vector": (lambda w, X: cp.sum(w[0] * X + X[1] * w), lambda w, x: w[0] * x.sum() + x[1] * w.sum()),
    "product of sums": (lambda w, X: cp.sum(w) * cp.mean(X), lambda w, x: w.sum() * x.mean()),
    "scalar broadcast": (lambda w, X: C @ (X[0] + w) + C @ (w[1] - X), None),
    "vdot": (lambda w, X: cp.vdot(w, X), lambda w, x: w @ x),
    "cumsum": (lambda w, X: w @ cp.cumsum(X), lambda w, x: w @ np.cumsum(x)),
    "cumsum of products": (lambda w, X: C @ cp.cumsum(cp.multiply(w, X)), lambda w, x: C @ np.cumsum(w * x)),
    "diff": (lambda w, X: w[1:] @ cp.diff(X), lambda w, x: w[1:] @ np.diff(x)),
    "diag of X": (lambda w, X: C @ cp.diag(X) @ w, lambda w, x: C @ (x * w)),
    "diag of w": (lambda w, X: C @ (cp.diag(w) @ X), lambda w, x: C @ (x * w)),
    "outer": (lambda w, X: cp.sum(cp.multiply(B, cp.outer(w, X))), lambda w, x: w @ B @ x),
    "trace": (lambda w, X: cp.trace(B @ cp.outer(X, w)), lambda w, x: w @ B @ x),
    "hstack": (lambda w, X: cp.hstack([X[2:], 1.0, X[0]]) @ w, lambda w, x: np.r_[x[2:], 1, x[0]] @ w),
    "mixed hstack": (lambda w, X: C @ cp.hstack([w @ X, w[0], X[1], 2]), lambda w, x: C @ [w @ x, w[0], x[1], 2]),
    "vstack": (lambda w, X: C[:2] @ (cp.vstack([X, C]) @ w), lambda w, x: (x + 2 * C) @ w),
    "concatenate": (lambda w, X: cp.concatenate([X[2:], X[:2]]) @ w, lambda w, x: np.roll(x, 2) @ w),
    "bmat": (
        lambda w, X: C[:2] @ cp.bmat([[X[0], X[1]], [1, X[3]]]) @ w[:2],
        lambda w, x: C[:2] @ np.array([[x[0], x[1]], [1, x[3]]]) @ w[:2],
    ),
    "reshape by rows": (lambda w, X: C[:2] @ square(X, "C") @ w[:2], lambda w, x: C[:2] @ x.reshape(2, 2) @ w[:2]),
    "reshape by columns": (lambda w, X: C[:2] @ square(X, "F") @ w[:2], lambda w, x: w[:2] @ x.reshape(2, 2) @ C[:2]),
    "matrix product": (
        lambda w, X: cp.sum(cp.multiply(B[:2, :2], square(w, "C") @ square(X, "F"))),
        lambda w, x: (B[:2, :2] * (w.reshape(2, 2) @ x.reshape(2, 2).T)).sum(),
    ),
    "matrix product, X first": (
        lambda w, X: (square(X, "C") @ square(w, "C"))[0, 1],
        lambda w, x: (x.reshape(2, 2) @ w.reshape(2, 2))[0, 1],
    ),
    "sums by axis": (
        lambda w, X: cp.sum(square(X, "C"), axis=0) @ cp.sum(square(w, "C"), axis=1),
        lambda w, x: x.reshape(2, 2).sum(0) @ w.reshape(2, 2).sum(1),
    ),
    "row times column": (lambda w, X: w[None, :] @ X[:, None], lambda w, x: w @ x),
    "broadcast product": (lambda w, X: C @ cp.multiply(w[:, None], X[None, :]) @ B[0], lambda w, x: C @ w * (x @ B[0])),
    "broadcast over rows": (lambda w, X: w @ cp.sum(cp.multiply(B, X), axis=1), lambda w, x: w @ B @ x),
    "kron": (lambda w, X: w @ cp.kron(C[:2, None], X[:2, None]), lambda w, x: w @ np.kron(C[:2], x[:2])),
    "convolve": (lambda w, X: w @ cp.convolve(C[:2], X[:3]), lambda w, x: w @ np.convolve(C[:2], x[:3])),
    "parameters": (
        lambda w, X: parameter(-2.0) * (w @ (parameter(B) @ X)) + parameter(C) @ (X + w),
        lambda w, x: -2 * w @ B @ x + C @ (x + w),
    ),
    "convex cost": (lambda w, X: cp.norm1(w) + cp.sum_squares(w) - w @ X, lambda w, x: abs(w).sum() + w @ (w - x)),
    "X alone": (lambda w, X: C @ X + 0 * w[0], None),
    "no X": (lambda w, X: C @ w + 1, None),
}

PIECEWISE = {
    "pos": (lambda w, X: cp.pos(0.1 - w @ X), lambda w, x: max(0.1 - w @ x, 0)),
    "neg": (lambda w, X: cp.neg(w @ X), lambda w, x: max(-w @ x, 0)),
    "abs": (lambda w, X: cp.abs(X[:-1] @ w[:-1] - X[-1]), lambda w, x: abs(x[:-1] @ w[:-1] - x[-1])),
    "maximum": (lambda w, X: cp.maximum(w @ X, -2 * X[0], w[1], 0.1), lambda w, x: max(w @ x, -2 * x[0], w[1], 0.1)),
    "newsvendor": (
        lambda w, X: C @ cp.pos(w - X) + C[::-1] @ cp.pos(X - w),
        lambda w, x: C @ np.maximum(w - x, 0) + C[::-1] @ np.maximum(x - w, 0),
    ),
    "sales": (lambda w, X: cp.sum(w) - C @ cp.minimum(w, X), lambda w, x: w.sum() - C @ np.minimum(w, x)),
    "weighted maxima": (
        lambda w, X: cp.sum(cp.multiply(C, cp.maximum(w - X, 2 * (X - w)))) / 4,
        lambda w, x: C @ np.maximum(w - x, 2 * (x - w)) / 4,
    ),
    "one order, many demands": (lambda w, X: cp.sum(cp.pos(X - w[0])), lambda w, x: np.maximum(x - w[0], 0).sum()),
    "max": (lambda w, X: cp.max(B @ X - w), lambda w, x: (B @ x - w).max()),
    "min": (lambda w, X: -cp.min(cp.multiply(w, X)), lambda w, x: -(w * x).min()),
    "max by axis": (
        lambda w, X: C[:2] @ cp.max(square(X - w, "C"), axis=0),
        lambda w, x: C[:2] @ (x - w).reshape(2, 2).max(0),
    ),
    "max of a stack": (
        lambda w, X: C @ cp.max(cp.vstack([X - w, w - 2 * X]).T, axis=1),
        lambda w, x: C @ np.maximum(x - w, w - 2 * x),
    ),
    "nested maxima": (
        lambda w, X: cp.maximum(cp.abs(w @ X) + cp.pos(X[0] - w[0]), 2 * cp.maximum(X[1], w[2]) - 1),
        lambda w, x: max(abs(w @ x) + max(x[0] - w[0], 0), 2 * max(x[1], w[2]) - 1),
    ),
    "dead band": (lambda w, X: cp.pos(cp.abs(w @ X) - 0.5), lambda w, x: max(abs(w @ x) - 0.5, 0)),
    "norm 1": (lambda w, X: cp.norm(X - w, 1), lambda w, x: abs(x - w).sum()),
    "norm inf": (lambda w, X: cp.norm(X - w, "inf"), lambda w, x: abs(x - w).max()),
    "drawdown": (lambda w, X: cp.max(cp.cumsum(cp.multiply(w, X))), lambda w, x: np.cumsum(w * x).max()),
    "sliced maxima": (lambda w, X: cp.sum(cp.abs(X - w)[1:3]), lambda w, x: abs(x - w)[1:3].sum()),
    "scalene": (lambda w, X: cp.scalene(w @ X, 2, 3), lambda w, x: max(2 * w @ x, -3 * w @ x)),
    "priced by a parameter": (
        lambda w, X: parameter(C, nonneg=True) @ cp.pos(X - w),
        lambda w, x: C @ np.maximum(x - w, 0),
    ),
    "cost inside a maximum": (lambda w, X: cp.pos(cp.norm(w) - w @ X), lambda w, x: max(np.linalg.norm(w) - w @ x, 0)),
}


def huber(r):
    return np.where(abs(r) <= 0.5, r**2, abs(r) - 0.25)


GENERAL = {
    "huber": (lambda w, X: cp.huber(w @ X - 1, 0.5), lambda w, x: huber(w @ x - 1)),
    "sum of hubers": (lambda w, X: C @ cp.huber(w - X, 0.5), lambda w, x: C @ huber(w - x)),
    "logistic": (lambda w, X: cp.logistic(-w @ X), lambda w, x: np.logaddexp(0, -w @ x)),
    "exp": (lambda w, X: cp.exp(-w @ X), lambda w, x: np.exp(-w @ x)),
    "log": (lambda w, X: -cp.log(10 + w @ X), lambda w, x: -np.log(10 + w @ x)),
    "sqrt": (lambda w, X: -cp.sqrt(10 + w @ X), lambda w, x: -np.sqrt(10 + w @ x)),
    "inv_pos": (lambda w, X: cp.inv_pos(10 + w @ X), lambda w, x: 1 / (10 + w @ x)),
    "square": (lambda w, X: (w @ X - 1) ** 2, None),
    "fourth power": (lambda w, X: (w @ X) ** 4, None),
    "squared hinge": (lambda w, X: cp.square(cp.pos(1 - w @ X)), lambda w, x: max(1 - w @ x, 0) ** 2),
    "sum_squares": (lambda w, X: cp.sum_squares(B @ w - X), lambda w, x: ((B @ w - x) ** 2).sum()),
    "quad_form": (lambda w, X: cp.quad_form(w - X, S), lambda w, x: (w - x) @ S @ (w - x)),
    "quad_over_lin": (lambda w, X: cp.quad_over_lin(w - X, w[0] + 1), lambda w, x: (w - x) @ (w - x) / (w[0] + 1)),
    "log_sum_exp": (lambda w, X: cp.log_sum_exp(cp.multiply(w, X)), lambda w, x: logsumexp(w * x)),
    "norm 2": (lambda w, X: cp.norm(w - X), lambda w, x: np.linalg.norm(w - x)),
    "norm 3": (lambda w, X: cp.norm(w - X, 3), lambda w, x: np.linalg.norm(w - x, 3)),
    "norms by axis": (
        lambda w, X: C[:2] @ cp.norm(square(w - X, "C"), 2, axis=1),
        lambda w, x: C[:2] @ np.linalg.norm((w - x).reshape(2, 2), axis=1),
    ),
    "spectral norm": (
        lambda w, X: cp.sigma_max(square(w - X, "C")),
        lambda w, x: np.linalg.norm((w - x).reshape(2, 2), 2),
    ),
    "sum_largest": (lambda w, X: cp.sum_largest(X - w, 2), lambda w, x: np.sort(x - w)[2:].sum()),
    "geo_mean": (lambda w, X: -cp.geo_mean(10 + w + X), lambda w, x: -(np.prod(10 + w + x) ** 0.25)),
    "log returns": (lambda w, X: -w @ cp.exp(X), lambda w, x: -w @ np.exp(x)),
    "options, long or short": (lambda w, X: -w @ cp.pos(X - 0.2), lambda w, x: -w @ np.maximum(x - 0.2, 0)),
    "product of random factors": (lambda w, X: X[0] * X[1] * w[0] - X[2] * (w @ X), None),
    "random weights on a cost": (lambda w, X: cp.abs(X) @ cp.square(w), lambda w, x: abs(x) @ w**2),
    "classification": (lambda w, X: cp.pos(1 - X[3] * (X[:3] @ w[:3])), lambda w, x: max(1 - x[3] * x[:3] @ w[:3], 0)),
    "random divisor": (lambda w, X: cp.sum(w / (10 + X)), lambda w, x: (w / (10 + x)).sum()),
    "concave in X": (lambda w, X: w @ X - cp.sum_squares(X), lambda w, x: (w - x) @ x),
}


def both(table, name):
    spelling, plain = table[name]
    w = cp.Variable(4)
    return w, spelling(w, ro.Random(4)), lambda x: (plain or spelling)(POINT, x)


def slope_at(function, x):
    return np.array([function(x + step) - function(x - step) for step in 1e-3 * np.eye(4)]) / 2e-3


@pytest.mark.parametrize("name", [*AFFINE, *PIECEWISE, *GENERAL])
def test_on_scenarios(name):
    w, loss, plain = both(AFFINE | PIECEWISE | GENERAL, name)
    weights = np.arange(1, 10) / 45
    risk = ro.worst_case(ro.ES(0.3), loss, ro.Empirical(ROWS, weights))
    expected = shortfall({0.3: 1}, [plain(x) for x in ROWS], weights)
    assert evaluated_and_compiled(risk, w, POINT) == close([expected] * 2)


@pytest.mark.parametrize("name", AFFINE)
def test_affine_losses_are_recognized(name):
    w, loss, plain = both(AFFINE, name)
    slope = slope_at(plain, C)
    expected = plain(C) + 2 * np.sqrt(slope @ S @ slope) + 0.3 * np.sqrt(5) * np.linalg.norm(slope)
    risk = ro.worst_case(ro.ES(0.8), loss, ro.Gelbrich(C, S, 0.3))
    assert evaluated_and_compiled(risk, w, POINT) == close([expected] * 2)


@pytest.mark.parametrize("name", PIECEWISE)
def test_piecewise_losses_are_recognized(name):
    """At p = 1 the ball adds the radius times the steepest slope, which far-away points reveal."""
    w, loss, plain = both(PIECEWISE, name)
    far = 1e3 * np.random.default_rng(0).normal(size=(150, 4))
    steepest = max(np.linalg.norm(slope_at(plain, x)) for x in far)
    expected = shortfall(TAIL, [plain(x) for x in ROWS]) + 0.1 * steepest / 0.2
    risk = ro.worst_case(ro.ES(0.8), loss, ro.Wasserstein(ROWS, 0.1, p=1))
    assert evaluated_and_compiled(risk, w, POINT) == close([expected] * 2)


def test_matrix_decision():
    shipped, X = cp.Variable((2, 4), nonneg=True), ro.Random(4)
    cost, supply = cp.sum(cp.multiply(abs(B[:2]) / 3, shipped)), [cp.sum(shipped, axis=1) <= [1, 2]]
    by_hand = cp.hstack([cost + C @ cp.pos(x - cp.sum(shipped, axis=0)) for x in ROWS])
    expected = optimum(cp.Minimize(cvx_shortfall(0.7, by_hand)), supply)
    risk = ro.worst_case(ro.ES(0.7), cost + C @ cp.pos(X - cp.sum(shipped, axis=0)), ROWS)
    assert least(risk, supply) == close(expected)


def test_linear_decision_rule():
    base, response, X = cp.Variable(2), cp.Variable((2, 2)), ro.Random(4)
    by_hand = cp.hstack([cp.norm1(base + response @ x[:2] - x[2:]) for x in ROWS])
    risk = ro.worst_case(ro.ES(0.5), cp.norm1(base + response @ X[:2] - X[2:]), ROWS)
    assert least(risk) == close(optimum(cp.Minimize(cvx_shortfall(0.5, by_hand))))


@pytest.mark.parametrize("size", [None, 1])
@pytest.mark.parametrize("shape", [(9,), (9, 1)])
def test_one_random_number(size, shape):
    order, demand = cp.Variable(), ROWS[:, 0]
    risk = ro.worst_case(ro.Mean(), cp.abs(order - ro.Random(size)), demand.reshape(shape))
    assert least(risk) == close(abs(demand - np.median(demand)).mean())


def test_as_many_scenarios_as_components():
    w, X = cp.Variable(4), ro.Random(4)
    risk = ro.worst_case(ro.ES(0.5), C @ cp.huber(cp.multiply(w, X) - C, 0.5), ROWS[:4])
    expected = shortfall({0.5: 1}, huber(POINT * ROWS[:4] - C) @ C)
    assert evaluated_and_compiled(risk, w, POINT) == close([expected] * 2)


def test_a_loss_shares_its_subexpressions():
    w, X = cp.Variable(4), ro.Random(4)
    gain = w @ X
    risk = ro.worst_case(ro.Mean(), cp.abs(gain) + cp.abs(gain) + cp.pos(gain) - gain, ROWS)
    expected = np.mean(2 * abs(ROWS @ POINT) + np.maximum(-ROWS @ POINT, 0))
    assert evaluated_and_compiled(risk, w, POINT) == close([expected] * 2)


FRAME = pd.DataFrame(ROWS, columns=list("abcd"))
SERIES = pd.Series(C, index=list("abcd"))[list("cadb")]
LABELLED = {
    "one label": (lambda X: X["c"] - X["a"], ROWS[:, 2] - ROWS[:, 0]),
    "several labels": (lambda X: X[["d", "a"]] @ C[:2], ROWS[:, [3, 0]] @ C[:2]),
    "an index of labels": (lambda X: X[FRAME.columns[1:3]] @ C[:2], ROWS[:, 1:3] @ C[:2]),
    "X @ series": (lambda X: X @ SERIES, ROWS @ C),
    "X + series": (lambda X: POINT @ (X + SERIES), (ROWS + C) @ POINT),
    "series + X": (lambda X: POINT @ (SERIES + X), (ROWS + C) @ POINT),
    "X - series": (lambda X: POINT @ (X - SERIES), (ROWS - C) @ POINT),
    "series - X": (lambda X: POINT @ (SERIES - X), (C - ROWS) @ POINT),
    "X @ frame": (lambda X: X @ pd.DataFrame(B, index=list("abcd")).iloc[::-1] @ C, ROWS @ B @ C),
}


@pytest.mark.parametrize("name", LABELLED)
def test_labels_in_a_loss(name):
    spelling, losses = LABELLED[name]
    risk = ro.worst_case(ro.ES(0.8), spelling(ro.Random(FRAME.columns)), FRAME[list("dbca")])
    assert risk.value == close(shortfall(TAIL, losses))


@pytest.mark.parametrize(
    ("spelling", "losses"),
    [
        pytest.param(lambda X: SERIES @ X, ROWS @ C, id="series @ X"),
        pytest.param(lambda X: -X @ SERIES, -ROWS @ C, id="-X @ series"),
        pytest.param(lambda X: (1 + X) @ SERIES, (1 + ROWS) @ C, id="(1 + X) @ series"),
        pytest.param(lambda X: cp.sum(X / SERIES), ROWS @ (1 / C), id="X / series"),
        pytest.param(lambda X: cp.sum(SERIES * X), ROWS @ C, id="entrywise"),
    ],
)
def test_a_series_is_never_matched_by_position(spelling, losses):
    """The spelling may be refused, but it must not give another number."""
    with contextlib.suppress(ro.ModelError):
        risk = ro.worst_case(ro.ES(0.8), spelling(ro.Random(FRAME.columns)), FRAME)
        assert risk.value == close(shortfall(TAIL, losses))


def test_a_series_is_not_matched_by_position_through_an_unlabelled_x():
    with contextlib.suppress(ro.ModelError):
        assert ro.worst_case(ro.ES(0.8), ro.Random(4) @ SERIES, FRAME).value == close(shortfall(TAIL, ROWS @ C))
