"""A problem with no answer says why, in the user's own terms."""

import cvxpy as cp
import pytest

import robustopt as ro
from tests.helpers import close, cvx_shortfall, least, optimum, returns

ROWS = returns(0, 15)
MEAN = ROWS.mean(axis=0)
X = ro.Random(3)
SETS = pytest.mark.parametrize(
    "ambiguity", [ROWS, ro.Wasserstein(ROWS, 0.01), ro.Gelbrich.from_samples(ROWS, 0.01)], ids=["LP", "ball", "moments"]
)


def infeasible(objective, constraints, **options):
    with pytest.raises(ro.InfeasibleError) as caught:
        ro.Problem(objective, constraints).solve(**options)
    places = [index for index, given in enumerate(constraints) if any(given is c for c in caught.value.constraints)]
    assert all(
        (f"constraints[{index}]:" in str(caught.value)) == (index in places) for index in range(len(constraints))
    )
    return caught.value, places


@SETS
def test_the_conflict_leaves_out_innocent_constraints(ambiguity):
    w = cp.Variable(3, name="w")
    risk = ro.worst_case(ro.ES(0.8), -w @ X, ambiguity)
    limits = [w >= 0, cp.sum(w) == 1, risk <= 50, w[0] <= 0.9, w <= 0.2]
    assert infeasible(cp.Minimize(risk), limits)[1] == [1, 4]
    assert w.value is None


def test_the_conflict_is_a_smallest_one():
    w = cp.Variable(3)
    limits = [w[0] >= 5, w[0] <= 4.5, w[1] >= 1, w[2] >= w[1], w[2] <= 0]
    for given, expected in ((limits, [0, 1]), (limits[::-1], [3, 4])):
        assert infeasible(cp.Minimize(ro.worst_case(ro.ES(0.8), -w @ X, ROWS)), given)[1] == expected


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_a_risk_limit_gives_the_least_attainable_risk(method, unit):
    w = cp.Variable(3, nonneg=True)
    best = unit * optimum(cp.Minimize(cvx_shortfall(0.8, -ROWS @ w)), [cp.sum(w) == 1])
    limits = [cp.sum(w) == 1, ro.worst_case(ro.ES(0.8), -w @ X, unit * ROWS) <= best - 0.01 * unit]
    error, places = infeasible(cp.Maximize(MEAN @ w), limits, method=method)
    assert (places, error.attainable) == ([0, 1], close(best, abs=0))
    assert f"{error.attainable:.6g}" in str(error)


@SETS
@pytest.mark.parametrize("position", [0, 2])
def test_a_return_target_gives_the_best_attainable_return(ambiguity, position):
    w = cp.Variable(3, nonneg=True)
    limits = [cp.sum(w) == 1, w <= 2]
    limits.insert(position, MEAN @ w >= 5)
    error, _ = infeasible(cp.Minimize(ro.worst_case(ro.ES(0.8), -w @ X, ambiguity)), limits)
    assert error.attainable == close(MEAN.max())


def test_a_return_target_beside_a_budget_inequality():
    w = cp.Variable(3, nonneg=True)
    risk = ro.worst_case(ro.ES(0.8), -w @ X, ROWS)
    error, _ = infeasible(cp.Minimize(risk), [MEAN @ w >= 5, cp.sum(w) <= 1])
    assert f"{MEAN.max():.6g}" in str(error)


def test_a_return_target_that_is_an_equality():
    w = cp.Variable(3, nonneg=True)
    risk = ro.worst_case(ro.ES(0.8), -w @ X, ROWS)
    error, _ = infeasible(cp.Minimize(risk), [cp.sum(w) == 1, MEAN @ w == 5])
    assert f"{MEAN.max():.6g}" in str(error)


def test_a_conflict_with_a_declaration():
    lots = cp.Variable(3, integer=True, name="lots")
    error, places = infeasible(cp.Minimize(ro.worst_case(ro.ES(0.8), -lots @ X, ROWS)), [lots >= 0, lots[0] == 0.5])
    assert places == [1]
    assert "lots (integer)" in str(error)


def test_a_conflict_beside_a_quantile_limit():
    w = cp.Variable(3, nonneg=True)
    risk = ro.worst_case(ro.VaR(0.8), -w @ X, ROWS)
    best = least(risk, [cp.sum(w) == 1])
    error, places = infeasible(cp.Maximize(MEAN @ w), [cp.sum(w) == 1, w <= 5, risk <= best - 0.1])
    assert (places, error.attainable) == ([0, 2], close(best))


@SETS
def test_the_variables_that_run_away(ambiguity):
    w, cash = cp.Variable(3, name="holding"), cp.Variable(name="cash")
    for objective in (
        lambda risk: risk + cp.abs(cash - 1),
        lambda risk: cp.abs(cash - 1) + risk,
    ):
        with pytest.raises(ro.UnboundedError, match="holding") as caught:
            least(objective(ro.worst_case(ro.Mean(), -w @ X, ambiguity)), [cp.sum(w) == 1, cash <= 3])
        assert [variable.name() for variable in caught.value.variables] == ["holding"]
        assert "cash" not in str(caught.value)


@pytest.mark.parametrize("options", [{}, {"method": "iterative"}, {"solver": "HIGHS"}, {"solver": "SCS"}], ids=str)
def test_variables_that_run_away_together(options):
    w, loan = cp.Variable(3, nonneg=True, name="holding"), cp.Variable(name="loan")
    with pytest.raises(ro.UnboundedError) as caught:
        least(ro.worst_case(ro.ES(0.8), -w @ X, ROWS + 5), [cp.sum(w) == 1 + loan], **options)
    assert {variable.name() for variable in caught.value.variables} == {"holding", "loan"}


def test_unbounded_integers():
    lots = cp.Variable(3, integer=True, name="lots")
    with pytest.raises(ro.UnboundedError, match="lots"):
        least(ro.worst_case(ro.ES(0.8), -lots @ X, ROWS + 5), [lots >= 0])


@SETS
@pytest.mark.parametrize(
    ("flaw", "named"),
    [
        (lambda w: cp.sqrt(cp.abs(w[0] - X[0])), r"abs\(w\[0\]"),
        (lambda w: -cp.abs(w[0] - X[0]), r"abs\(w\[0\]"),
        (lambda w: cp.minimum(w[0], X[0]), r"minimum\(w\[0\]"),
        (lambda w: w[0] * w[1] * X[0], r"w\[0\] . w\[1\]"),
        (lambda w: cp.square(w[0]) * X[0], r"w\[0\]"),
        (lambda w: cp.log(w[0] + 1), r"log\(w\[0\]"),
    ],
    ids=["root", "negated", "minimum", "product", "random sign", "concave cost"],
)
def test_a_non_convex_loss_names_the_subexpression(ambiguity, flaw, named):
    w, innocent = cp.Variable(3, name="w"), cp.Variable(name="innocent")
    with pytest.raises(ro.ModelError, match="convex") as caught:
        least(ro.worst_case(ro.ES(0.8), cp.abs(innocent - X[2]) + flaw(w), ambiguity), [w >= -0.5, w <= 1])
    caught.match(named)
    assert "innocent" not in str(caught.value)


def test_a_random_outside_a_risk_term():
    w = cp.Variable(3)
    risk = ro.worst_case(ro.ES(0.8), -w @ X, ROWS)
    with pytest.raises(ro.ModelError, match=r"objective.*outside a risk term"):
        least(risk + w @ X)
    with pytest.raises(ro.ModelError, match=r"constraints\[1\].*outside a risk term"):
        least(risk, [cp.sum(w) == 1, w @ X >= 0])


def test_a_maximized_worst_case():
    w = cp.Variable(3)
    risk = ro.worst_case(ro.ES(0.8), -w @ X, ROWS)
    for objective in (cp.Maximize(risk), cp.Minimize(w[0] - risk)):
        with pytest.raises(ro.ModelError, match="maximizes a risk"):
            ro.Problem(objective).solve()
    for limit in (risk >= 1, risk == 1):
        with pytest.raises(ro.ModelError, match="from below"):
            least(w[0], [limit])


@pytest.mark.parametrize("seed", range(12))
def test_a_runaway_point_is_never_an_optimum(seed):
    w, cash = cp.Variable(3), cp.Variable()
    risk = ro.worst_case(ro.Mean(), -w @ X, returns(seed, 15))
    with pytest.raises(ro.UnboundedError):
        least(risk + cp.abs(cash - 1), [cp.sum(w) == 1, cash <= 3])
