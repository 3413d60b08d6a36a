"""Expressions in messages read about as the user wrote them."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from robustopt.losses.algebra import brief

w, x, M = ro.Variable(list("abcdef"), name="w"), cp.Variable(name="x"), cp.Variable((3, 6), name="M")
X, p = ro.Random(6), cp.Parameter(name="p")
NAMES = vars(cp) | {"w": w, "x": x, "M": M, "X": X, "p": p, "make": lambda X: ro.Policy((3, 6), X, name="make")}


@pytest.mark.parametrize(
    "text",
    [
        "sum(w) == 1",
        "w >= 0",
        "x >= p",
        "1e9 * (x - 1) + x <= 3.0000001",
        "500 + cumsum(sum(make(X), axis=0) - X) >= 0",
        "x - (x + p) - 2 * x",
        "x - (-x + 1)",
        "-(-x)",
        "-w @ X",
        "x / (2 * p)",
        "w['b'] + w[1:3] + w[[0, 2]]",
        "M[0, :] @ M.T",
        "pos(x) + square(x) + power(x, 3) - sqrt(x)",
        "norm(M, 2, axis=1) + sum_squares(w) + huber(x, 2)",
        "hstack([x, 1e-7])",
    ],
)
def test_the_text_is_the_code(text):
    assert brief(eval(text, dict(NAMES))) == text


def test_long_constants_are_shortened():
    assert brief(np.arange(6) / 3 @ w) == "[0, 0.3333, ..., 1.667] @ w"
    assert brief(np.ones((3, 6)) @ w) == "<3x6 matrix> @ w"


def test_a_conflict_is_in_the_users_words():
    with pytest.raises(ro.InfeasibleError, match=r"\[0\]: sum\(w\) == 1\n  constraints\[1\]: w >= 0.5\n"):
        ro.Problem(cp.Minimize(0), [cp.sum(w) == 1, w >= 0.5]).solve()
