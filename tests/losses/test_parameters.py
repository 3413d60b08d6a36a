"""A cost that is a parameter, and cvxpy's expressions that hide a problem, in a loss."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.suppfunc import SuppFunc

import robustopt as ro
from robustopt.losses import Loss
from tests.helpers import close

X, q = ro.Random(6), cp.Variable(6, nonneg=True)
DEVIATIONS = np.arange(1.0, 7)
MOMENTS = ro.MeanCovariance(np.full(6, 30.0), np.diag(DEVIATIONS**2))
COSTS = {
    "outside": lambda cost: cp.sum(cp.multiply(cost, cp.pos(X - q)) + cp.pos(q - X)),
    "inside": lambda cost: cp.sum(cp.pos(cp.multiply(cost, X - q)) + cp.pos(q - X)),
}


@pytest.mark.parametrize(("place", "shape", "nonneg"), [("outside", (), True), ("inside", (6,), True)])
def test_a_newsvendor_follows_its_underage_cost(place, shape, nonneg):
    cost = cp.Parameter(shape, nonneg=nonneg)
    problem = ro.Problem(cp.Minimize(ro.worst_case(ro.Mean(), COSTS[place](cost), MOMENTS)))
    for value in (3, 0.5):
        cost.value = np.full(shape, value)
        assert problem.solve().value == close(DEVIATIONS.sum() * np.sqrt(value))  # Scarf's cost for each product.


def test_kinks_are_joined_only_where_the_factor_has_a_known_sign():
    Y, factor, size = ro.Random(), cp.Parameter(), cp.Variable()
    assert len(Loss(cp.pos(size * Y) + cp.pos(Y)).structure.maxima) == 2
    risk = ro.worst_case(ro.Mean(), cp.pos(factor * (Y - size)) + cp.pos(Y - size), ro.MeanCovariance(0, 1))
    problem = ro.Problem(cp.Minimize(risk), [size == 0])
    for factor.value, value in ((2, 1.5), (-2, 1.5), (-4, 2.5)):
        assert problem.solve().value == close(value)


def test_a_cost_under_a_maximum():
    def least(cost):
        loss = cp.maximum(cost @ cp.pos(X - q)[:2], 4) + cp.sum(q)
        return ro.Problem(cp.Minimize(ro.worst_case(ro.Mean(), loss, MOMENTS))).solve().value

    assert least(cp.Parameter(2, nonneg=True, value=[3, 2])) == close(least(np.array([3, 2])))


def test_a_perspective_is_taken_and_what_cannot_be_evaluated_is_refused():
    Y, w, y, scale = ro.Random(2), cp.Variable(2), cp.Variable(2), cp.Variable(nonneg=True)
    loss = w @ Y + cp.perspective(cp.sum_squares(w), scale)
    assert ro.Problem(cp.Minimize(ro.worst_case(ro.Mean(), loss, [[1, 2]])), [scale == 2]).solve().value == close(-2.5)
    with pytest.raises(ro.ModelError, match="perspective"):
        Loss(cp.perspective(cp.sum_squares(w - Y), scale))
    with pytest.raises(ro.ModelError, match="dual norm"):
        Loss(SuppFunc(y, [cp.norm(y) <= 1])(w - Y))
