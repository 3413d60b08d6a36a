import numpy as np
import pytest
from scipy import stats

from robustopt.distributions.smoothing import smoothed


def smooth(rows):
    return smoothed(rows, np.full(len(rows), 1 / len(rows)), 8)


def test_the_roots_keep_their_mean_and_variance():
    rows = np.random.default_rng(0).gamma(20, 3, (50, 3))
    roots = np.sqrt(smooth(rows))
    assert roots.shape == (400, 3) and len(np.unique(roots[:, 0])) > 300
    assert roots.mean(axis=0) == pytest.approx(np.sqrt(rows).mean(axis=0), rel=1e-4)
    assert roots.var(axis=0) == pytest.approx(np.sqrt(rows).var(axis=0), rel=1e-3)


def test_counts_stay_counts_in_any_unit_and_order():
    counts = np.random.default_rng(0).poisson([0.5, 3, 20], (40, 3)).astype(float)
    found = smooth(counts)
    assert (found == found.round()).all() and found.min() == 0
    assert smooth(0.3 * counts[:, ::-1]) == pytest.approx(0.3 * found[:, ::-1])


def test_a_constant_column_stays():
    assert (smooth(np.array([[0, 2.5, 1], [0, 2.5, 4], [0, 2.5, 2]]))[:, :2] == [0, 2.5]).all()


def test_a_high_quantile_of_few_rows_gets_nearer_to_the_truth():
    law = stats.gamma(5)
    rows = law.rvs((20, 2000), random_state=0)
    plain, smoother = (np.quantile(one, 0.9, axis=0, method="inverted_cdf") for one in (rows, smooth(rows)))
    assert np.mean((smoother - law.ppf(0.9)) ** 2) < 0.9 * np.mean((plain - law.ppf(0.9)) ** 2)
