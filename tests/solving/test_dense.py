"""The interior-point solver for dense blocks, against Clarabel on the same numbers."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from robustopt._cones import Block, ConeProgram, Cones
from robustopt.solving.solvers import DEFAULT, DENSE, Accuracy, Request, Status

REQUEST, NONE = Request(Accuracy.USUAL, 1e-6), np.empty(0, int)


def program(seed):
    """Random cones around a known interior point, with a random dense block in some rows, tall or wide."""
    rng = np.random.default_rng(seed)
    width, dense_rows = int(rng.integers(10, 60)), int(rng.integers(5, 60))
    second_order = tuple(rng.integers(2, 40, rng.integers(3)).tolist())
    cones = Cones(2, 2 * width + dense_rows, second_order)
    parts = [rng.normal(size=(2, width)), np.eye(width), -np.eye(width), np.zeros((dense_rows, width))]
    parts += [np.eye(width)[rng.integers(width, size=size)] for size in second_order]
    matrix = sp.coo_array(np.vstack(parts))
    rows = (
        np.arange(matrix.shape[0] - dense_rows, matrix.shape[0]) if seed % 2 else 2 + 2 * width + np.arange(dense_rows)
    )
    columns = np.sort(rng.choice(width, width - 3, replace=False))
    block = Block(rows, columns, rng.normal(size=(dense_rows, len(columns))) / 5)
    slack = np.concatenate([np.zeros(2), rng.uniform(0.1, 1, cones.nonnegative), np.zeros(sum(second_order))])
    slack[cones.heads] = 1
    squares = sp.diags_array(rng.uniform(size=width)) if seed % 3 == 0 else None
    found = ConeProgram(squares, rng.normal(size=width), matrix, slack, cones, NONE, NONE, blocks=(block,))
    return replace(found, b=slack + found.times(rng.normal(size=width)))


@pytest.mark.parametrize("seed", range(30))
def test_optimum_and_duals(seed):
    whole = program(seed)
    ours, theirs = DENSE.solve(whole, REQUEST), DEFAULT.solve(whole, REQUEST)
    assert (ours.status, theirs.status) == (Status.OPTIMAL, Status.OPTIMAL)
    assert whole.objective(ours.x) == pytest.approx(whole.objective(theirs.x), abs=1e-6)
    assert ours.slack(whole) < 1e-6 and ours.duals == pytest.approx(theirs.duals, abs=2e-3)
    slack, cones = whole.b - whole.sparse_matrix() @ ours.x, whole.cones
    assert (
        np.abs(slack[:2]).max() < 1e-7 and slack[2 : cones.linear].min() > -1e-7 <= ours.duals[2 : cones.linear].min()
    )
    for head, size in zip(cones.heads, cones.second_order, strict=True):
        assert all(np.linalg.norm(one[head + 1 : head + size]) <= one[head] + 1e-7 for one in (slack, ours.duals))


@pytest.mark.parametrize("seed", range(6))
def test_a_conflict_is_never_called_optimal(seed):
    whole = program(seed)
    whole.b[2] -= 5  # The first column's upper bound is now below its lower one.
    found = DENSE.solve(whole, REQUEST)
    assert found.x is None and found.status in (Status.INFEASIBLE, Status.FAILED)
    if found.status is Status.INFEASIBLE:
        assert whole.b @ found.duals < -1e6 * np.abs(whole.transposed_times(found.duals)).max()


def test_a_ray_is_never_called_optimal():
    block = Block(np.arange(3), np.arange(2), np.array([[1.0, 1], [1, 2], [2, 1]]))
    whole = ConeProgram(None, np.ones(2), sp.coo_array((3, 2)), np.ones(3), Cones(0, 3), NONE, NONE, blocks=(block,))
    assert (DENSE.solve(whole, REQUEST).status, DEFAULT.solve(whole, REQUEST).status) == (
        Status.FAILED,
        Status.UNBOUNDED,
    )


def test_it_reads_the_clock_at_each_step():
    assert DENSE.solve(program(0), replace(REQUEST, deadline=0.0)).status is Status.TIME_LIMIT
