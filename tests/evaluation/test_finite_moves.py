"""At p=1, a worst case that a finite move attains is shown as that move."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro


def newsvendor(measure, order, support=None):
    demand, ball = ro.Random(), ro.Wasserstein([10, 20, 30, 40], 1, p=1, support=support)
    return ro.worst_case(measure, 3 * cp.pos(demand - order) + cp.pos(order - demand), ball).worst_distribution()


@pytest.mark.parametrize("support", [None, (0, np.inf), (0, 1000)])
@pytest.mark.parametrize(("order", "atoms"), [(25, [10, 20, 32, 42]), (35, [10, 20, 30, 44]), (40, [10, 20, 30, 44])])
def test_the_demands_above_the_order_rise(order, atoms, support):
    worst = newsvendor(ro.Mean(), order, support)
    assert worst.attained and np.sort(worst.atoms.ravel()) == pytest.approx(atoms)


def test_only_the_part_in_the_tail_moves():
    worst = newsvendor(ro.ES(0.6), 35)  # The demand of 10 fills 0.25 of the tail, and that of 40 can fill the rest.
    assert worst.attained and worst.atoms.max() == pytest.approx(40 + 1 / 0.15)


@pytest.mark.parametrize(("measure", "order"), [(ro.Mean(), 45), (ro.ES(0.9), 35)])
def test_without_a_steep_scenario_in_the_tail_the_supremum_is_not_attained(measure, order):
    assert not newsvendor(measure, order).attained


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("side", [1, -1])
def test_any_of_several_steepest_pieces_will_do(norm, side):
    X, rows = ro.Random(2), side * np.array([[1.0, 2.0], [3.0, 1.0]])
    ball = ro.Wasserstein(rows, 0.5, p=1, norm=norm)
    worst = ro.worst_case(ro.Mean(), cp.abs(X[0] + 2 * X[1]), ball).worst_distribution()
    assert worst.attained and np.abs(worst.atoms).max() < 4
    assert ro.wasserstein_distance(worst, rows, p=1, norm=norm) == pytest.approx(0.5)
