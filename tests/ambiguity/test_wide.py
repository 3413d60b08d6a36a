"""Moment sets on more assets than rows hold the centred sample, and nothing of the size of the covariance."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.applications._sample import Sample
from robustopt.estimators import RobustPortfolio

ROWS = np.random.default_rng(0).normal(0.001, 0.02, (200, 4000))  # A covariance would be 20 times as large.
FRAME = pd.DataFrame(ROWS, columns=[f"asset {index}" for index in range(ROWS.shape[1])])
WEIGHTS = np.random.default_rng(1).dirichlet(np.ones(ROWS.shape[1]))
KAPPA = 3.0  # Of ES(0.9).


def peak(work):
    """What `work` returns, and the most memory that it held, in copies of the data."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / ROWS.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", [np.arange(4000), np.roll(np.arange(4000), 7)], ids=["in order", "by label"])
@pytest.mark.parametrize(
    ("kind", "arguments", "factor", "reach"),
    [
        (ro.MeanCovariance, (), KAPPA, 0),
        (ro.Gelbrich, (0.01,), KAPPA, 0.01 * np.hypot(1, KAPPA)),
        (ro.DelageYe, (0, 4), 2 * KAPPA, 0),
    ],
)
def test_an_affine_loss_is_evaluated_with_one_copy_of_the_data(kind, arguments, factor, reach, order):
    def evaluate():
        X, w = ro.Random(FRAME.columns[order]), cp.Variable(len(order), value=WEIGHTS[order])
        term = ro.worst_case(ro.ES(0.9), -cp.sum(cp.multiply(w, X)), kind.from_samples(FRAME, *arguments))
        return term.value, term.ambiguity.spread, term.ambiguity.nominal.rvs(2, 0)

    (value, spread, draws), copies = peak(evaluate)
    losses = -ROWS @ WEIGHTS
    assert value == pytest.approx(losses.mean() + factor * losses.std(ddof=1) + reach * np.linalg.norm(WEIGHTS))
    assert spread == pytest.approx(ROWS.std(axis=0, ddof=1)[order])
    assert draws == pytest.approx(kind.from_samples(ROWS, *arguments).nominal.rvs(2, 0)[:, order])
    assert copies < 1.5


def test_the_samples_are_left_as_they_were():
    rows = ROWS[:5, :8].copy()
    sample = ro.Empirical(rows)
    for given in (rows, pd.DataFrame(rows, copy=False), sample):
        assert ro.MeanCovariance.from_samples(given).cov == pytest.approx(np.cov(ROWS[:5, :8].T))
    assert (rows == ROWS[:5, :8]).all() and (sample.rows == rows).all()


def test_moments_in_another_order_are_those_of_the_reordered_sample():
    frame = FRAME.iloc[:4, :6]
    ball = ro.Gelbrich.from_samples(frame, 0.1)
    for shift in (1, 3):
        labels = tuple(np.roll(frame.columns, shift))
        ball = pickle.loads(pickle.dumps(ball.aligned(labels)))
        assert ball.cov == pytest.approx(frame[list(labels)].cov().to_numpy())
        assert ball.moments.loadings(WEIGHTS[:6]) == pytest.approx(WEIGHTS[:6] @ ball.moments.factor)


def test_a_continuous_worst_distribution_forms_its_covariance_on_demand():
    ball = ro.MeanCovariance.from_samples(ROWS, "symmetric-unimodal")
    worst, copies = peak(ro.worst_case(ro.ES(0.9), -WEIGHTS @ ro.Random(4000), ball).worst_distribution)
    assert copies < 5
    assert worst.cov[:3, :3] == pytest.approx(np.cov(ROWS[:, :3].T))


def test_a_portfolio_compiles_without_a_square_matrix():
    groups = [(list(FRAME.columns[start::11]), 0, 0.3) for start in range(11)]
    strategy = RobustPortfolio(ambiguity="gelbrich", groups=groups, max_weight=0.03, target_return=0)
    sample = Sample(FRAME)
    program, copies = peak(
        lambda: strategy._problem(strategy._formulate(sample), strategy._set(sample, 0.01)).problem.compile()
    )
    assert program.kind == "SOCP" and copies < 4
