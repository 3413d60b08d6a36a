"""A labelled decision is matched by label, and a lost label is reported."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt._cvxpy import came_from_pandas

pytestmark = pytest.mark.filterwarnings("error::robustopt.ModelWarning")

RETURNS = ro.datasets.simulated_returns(60).iloc[:, :4].set_axis(list("abcd"), axis=1)
BALL = ro.Wasserstein(RETURNS, 0.002)
B, W = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.4, 0.05, 0.25, 0.3])
SERIES = pd.Series(B, list("abcd"))[list("cadb")]
leaves_a_trace = pytest.mark.skipif(
    not came_from_pandas(cp.Constant(SERIES)), reason="With these releases a constant shows no trace of pandas."
)


def active_risk(w, benchmark):
    risk = ro.worst_case(ro.ES(0.9), -(w - benchmark) @ ro.Random(RETURNS.columns), BALL)
    return ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w <= 2 * benchmark]).solve()


@pytest.mark.parametrize("order", ["abcd", "dbca"])
def test_the_least_active_risk_is_at_the_benchmark(order):
    w = ro.Variable(list(order), nonneg=True)
    assert active_risk(w, SERIES).exact
    assert w.series.to_dict() == pytest.approx(SERIES.to_dict(), abs=1e-6)


@pytest.mark.parametrize(
    ("spelling", "expected"),
    [
        (lambda w, v: w - SERIES, W - B),
        (lambda w, v: SERIES - w, B - W),
        (lambda w, v: SERIES * (1 + w), B * (1 + W)),
        (lambda w, v: w / SERIES, W / B),
        (lambda w, v: np.float64(2) * w + SERIES, 2 * W + B),
        (lambda w, v: (B - w) @ SERIES, (B - W) @ B),
        (lambda w, v: SERIES @ w, B @ W),
        (lambda w, v: SERIES @ (w / 2 - SERIES), B @ (W / 2 - B)),
        (lambda w, v: w @ RETURNS[list("dcba")].T, RETURNS.to_numpy() @ W),
        (lambda w, v: w["c"], W[2]),
        (lambda w, v: w[["d", "a"]] - SERIES[["a", "d"]], (W - B)[[3, 0]]),
        (lambda w, v: w[SERIES > 0.25], W[2:]),
        (lambda w, v: w - v, W - B),
        (lambda w, v: v @ w, B @ W),
        (lambda w, v: (w + v) - v, W),
        (lambda w, v: w[1:] - w[:-1], np.diff(W)),
        (lambda w, v: w - w[::-1], W - W[::-1]),
        (lambda w, v: (w <= SERIES).expr, W - B),
        (lambda w, v: (SERIES <= w).expr, B - W),  # noqa: SIM300
        (lambda w, v: (w == v).expr, W - B),
    ],
)
def test_operators_match_by_label(spelling, expected):
    w, v = ro.Variable(list("abcd"), value=W), ro.Variable(list("bdac"))
    v.value = SERIES
    assert spelling(w, v).value == pytest.approx(expected)


def test_a_plain_cvxpy_problem_takes_it():
    w = ro.Variable(list("abcd"), bounds=[SERIES / 2, None])
    limits = [cp.sum(w) == 1, w[["d", "b"]] <= SERIES[["b", "d"]]]
    cp.Problem(cp.Maximize(SERIES @ w), limits).solve("CLARABEL")
    assert w.value == pytest.approx([0.05, 0.1, 0.45, 0.4], abs=1e-6)
    with pytest.raises(cp.DGPError):
        cp.Problem(cp.Minimize(cp.sum(ro.Variable(2, pos=True)))).solve(gp=True)


def test_the_compiler_does_not_match_again():
    X, w, v = ro.Random(list("abcd")), ro.Variable(list("abcd")), ro.Variable(list("wxyz"))
    risk = ro.worst_case(ro.ES(0.9), cp.sum(cp.multiply(w, X) + cp.multiply(v, X)), RETURNS)
    value = ro.Problem(cp.Minimize(risk), [w == W, v == B]).solve().value
    assert value == pytest.approx(ro.ES(0.9)(RETURNS @ (W + B)))


def test_copies_keep_the_labels():
    w = ro.Variable(list("abcd"), value=W)
    for twin in (copy.deepcopy(2 * w), pickle.loads(pickle.dumps(2 * w))):
        assert (twin - SERIES).value == pytest.approx(2 * W - B)


@pytest.mark.parametrize(
    ("spelling", "message"),
    [
        (lambda w: w - SERIES[:3], "missing 'b'"),
        (lambda w: w >= SERIES.rename({"a": "e"}), "extra 'e'"),
        (lambda w: w @ ro.Random(list("abce")), "missing 'd'; extra 'e'"),
        (lambda w: RETURNS @ w, "w @ frame.T"),
        (lambda w: w.series, "no value yet"),
        (lambda w: ro.Variable((2, 3)), "cp.Variable"),
        (lambda w: ro.worst_case(ro.Mean(), w @ ro.Random(4), RETURNS[list("badc")]), r"Random\(labels\)"),
    ],
)
def test_refusals(spelling, message):
    with pytest.raises(ro.ModelError, match=message):
        spelling(ro.Variable(list("abcd")))


@leaves_a_trace
def test_a_series_that_cvxpy_took_is_reported():
    X = ro.Random(RETURNS.columns)
    with pytest.warns(ro.ModelWarning, match="lost its labels") as caught:
        active_risk(cp.Variable(4), SERIES)
    assert [warning.filename for warning in caught] == [__file__] * 2
    with pytest.warns(ro.ModelWarning, match="lost its labels"):
        ro.worst_case(ro.Mean(), cp.pos(X) @ SERIES, RETURNS)
    assert active_risk(cp.Variable(4), SERIES.to_numpy()).exact


def test_other_lost_labels_are_reported():
    X, w = ro.Random(list("abcd")), ro.Variable(list("dcba"))
    with pytest.warns(ro.ModelWarning, match="different orders"):
        ro.worst_case(ro.Mean(), cp.sum(cp.maximum(X, w)), RETURNS)
    with pytest.warns(ro.ModelWarning, match="without labels"):
        ro.Variable(4) - SERIES
    for lose in (
        lambda: ro.Wasserstein(RETURNS.to_numpy(), 0.1, support=(-SERIES, None)),
        lambda: ro.Gelbrich.from_samples(RETURNS.to_numpy(), 0.1, metric=RETURNS.cov()),
        lambda: ro.estimators.RobustPortfolio().fit(RETURNS.to_numpy()).predict(RETURNS),
    ):
        with pytest.warns(ro.ModelWarning, match="by position"):
            lose()
    assert ro.MeanCovariance(B, RETURNS.cov()).labels == tuple("abcd")


def test_a_shape_is_not_taken_for_labels_in_silence():
    with pytest.warns(ro.ModelWarning, match="not a matrix"):
        assert ro.Random((2, 3)).labels == (2, 3)
    assert ro.Random([2, 3]).labels == (2, 3)


def test_a_product_with_a_frame_has_the_labels_of_its_columns():
    w, X = ro.Variable(list("abcd"), value=W), ro.Random(list("abcd"))
    cov = RETURNS.cov()
    shuffled = cov.loc[list("badc"), list("dcab")]
    assert (w @ shuffled - SERIES).value == pytest.approx((cov @ W - B)[list("dcab")])
    assert (w @ shuffled @ w).is_convex() and (w @ shuffled @ w).value == pytest.approx(W @ cov @ W)
    assert ro.worst_case(ro.Mean(), w @ shuffled @ X, RETURNS).value == pytest.approx(W @ cov @ RETURNS.mean())


def test_a_whole_number_that_is_a_label_too():
    w = ro.Variable([1, 2, 7203], value=np.array([5.0, 6, 7]))
    assert (w.entry(1).value, w.entry(7203).value, w[0].value) == (5, 7, 5)
    with pytest.warns(ro.ModelWarning, match=r"entry\(1\)"):
        assert w[1].value == 6
    with pytest.raises(ro.ModelError, match="entry"):
        w[7203]


@pytest.mark.parametrize(
    "product",
    [
        lambda w, X: (1 - w) * X,
        lambda w, X: X * w,
        lambda w, X: w * B,
        lambda w, X: B * (w - X),
        lambda w, X: list(B) * w,
        lambda w, X: np.eye(4) * w,
    ],
)
def test_a_star_between_vectors_is_not_taken_for_an_inner_product(product):
    with pytest.raises(ro.ModelError, match=r"cp\.multiply"):
        product(ro.Variable(RETURNS.columns), ro.Random(RETURNS.columns))


@pytest.mark.filterwarnings("ignore:(?s).*matrix multiplication")
@pytest.mark.parametrize("product", [lambda X: X * B, lambda X: B * X])
def test_without_a_labelled_variable_the_star_stays_an_inner_product_and_warns(product):
    with pytest.warns(ro.ModelWarning, match="not entry by entry"):
        loss = product(ro.Random(RETURNS.columns))
    assert ro.worst_case(ro.Mean(), loss, RETURNS).value == pytest.approx(RETURNS.mean() @ B)
