"""Huge terms that cancel, against answers known by hand."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro

X = ro.Random()
ROWS = np.column_stack([np.ones(40), np.random.default_rng(0).uniform(1, 1.5, (40, 29))])


def models(M):
    """By name: what is maximized, the constraints, and the optimal value."""
    x, y, z, v, whole = cp.Variable(), cp.Variable(), cp.Variable(), cp.Variable(2), cp.Variable(boolean=True)
    w, u = cp.Variable(3, nonneg=True), cp.Variable(30, nonneg=True)
    huge, box = M * (x - 1), [x >= 1, y <= 10]
    shortage = ro.worst_case(ro.Mean(), cp.pos(X - y), ro.Wasserstein([10, 20], 1))
    return {
        "difference": (y, [huge + y <= 3, *box], 3),
        "constant": (y, [M * x + y <= M + 3, 2 * x >= 2, y <= 10], 3),
        "equality": (y, [M * x + y == M + 3, *box], 3),
        "held by an equality": (y, [M * x + y <= M + 3, x == 1, y <= 10], 3),
        "one variable": (v[1], [M * (v[0] - 1) + v[1] <= 3, v[0] >= 1, v[1] <= 10], 3),
        "vector": (cp.sum(v), [huge + v <= np.array([1, 2]), x >= 1, v <= 10], 3),
        "absolute value": (y, [cp.abs(huge + y) <= 3, *box], 3),
        "inside a norm": (y, [cp.norm(cp.hstack([huge + y, 4])) <= 5, *box], 3),
        "integer": (y, [M * (whole - 1) + y <= 3, whole >= 1, y <= 10], 3),
        "risk": (y, [huge + ro.worst_case(ro.ES(0.5), y * X, [0, 0, 1, 1]) <= 3, *box], 3),
        "wide risk": (cp.sum(u), [huge + ro.worst_case(ro.ES(0.9), u @ ro.Random(30), ROWS) <= 3, x >= 1, u <= 10], 3),
        "for all": (y, [*ro.for_all(huge + y * (1 + X) <= 6, ro.Region([cp.abs(X) <= 1])), *box], 3),
        "slope": (y, [*ro.for_all((huge + y) * X <= 3, ro.Region([X >= 0, X <= 1])), *box], 3),
        "risk in the objective": (-shortage, [huge + y <= 3, *box], -13),
        "tiny coefficient": (x + y, [x + y / M <= 1, y <= 10], 11 - 10 / M),
        "budget": (y + w[0], [M * (cp.sum(w) - 1) + y <= 3, cp.sum(w) == 1, y <= 10], 4),
        "two variables": (2 * y + x, [M * (x - z) + y <= 3, x >= z, x <= 5, y <= 10, x + y <= 12], 11),
        "beside a norm": (cp.sum(v), [huge + cp.norm(v) <= 3, x >= 1, v <= 10], 18**0.5),
        "held by a cone": (y, [y - huge <= 3, cp.square(x) <= 1, y <= 10], 3),
    }


MAY_BE_REFUSED = {"budget", "two variables", "beside a norm", "held by a cone"}


@pytest.mark.parametrize("M", [1e3, 1e6, 1e7, 1e9, 1e12])
@pytest.mark.parametrize("name", models(1))
def test_the_answer_is_right_or_refused(name, M):
    objective, constraints, expected = models(M)[name]
    try:
        result = ro.Problem(cp.Maximize(objective), constraints).solve()
    except ro.SolverError:
        assert name in MAY_BE_REFUSED and M > 1e3
    else:
        # Floating point holds M + 3 only to about 2e-16·M.
        assert result.exact and result.value == pytest.approx(expected, rel=2e-6, abs=1e-15 * M)


def test_a_conflict_is_not_hidden():
    x, y = cp.Variable(), cp.Variable()
    with pytest.raises(ro.InfeasibleError):
        ro.Problem(cp.Maximize(y), [1e10 * (x - 1) + y <= 3, x >= 1, y >= 5, y <= 10]).solve()


def test_a_refusal_names_the_constraint_the_excess_and_the_remedy():
    w, y = cp.Variable(3, nonneg=True, name="w"), cp.Variable(name="y")
    problem = ro.Problem(cp.Maximize(y + w[0]), [1e12 * (cp.sum(w) - 1) + y <= 3, cp.sum(w) == 1, y <= 10])
    with pytest.raises(ro.SolverError, match=r"(?s)1e12 \* \(sum\(w\) - 1\) \+ y <= 3 is violated by about 7.*its own"):
        problem.solve()


def test_a_breach_that_a_wide_tolerance_allows_shows_in_the_gap():
    objective, constraints, expected = models(1e7)["constant"]
    result = ro.Problem(cp.Maximize(objective), constraints).solve(tolerance=0.1)
    assert abs(result.value - expected) <= 2 * result.gap * expected


def test_a_limit_at_the_edge_with_a_slight_term_still_has_an_answer():
    returns = ro.datasets.simulated_returns(60, seed=3).to_numpy()[:, :6]
    w = cp.Variable(6, nonneg=True)
    risk = ro.worst_case(ro.ES(0.9), -w @ ro.Random(6), ro.Gelbrich.from_samples(returns, 1e-5))
    least = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve().value
    result = ro.Problem(cp.Maximize(returns.mean(axis=0) @ w), [cp.sum(w) == 1, risk <= least]).solve()
    assert result.status == "optimal" and risk.value <= least * (1 + 1e-6)
