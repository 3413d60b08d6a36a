import numpy as np
import pytest
from scipy import stats

from robustopt.distributions import shrinkage
from robustopt.distributions.shrinkage import likeliest_intensity, shrunk_moments


def stocks(rows, columns, seed=0):
    generator = np.random.default_rng(seed)
    factors = generator.normal(size=(rows, 3)) @ generator.uniform(-1, 1.5, (3, columns))
    return 0.01 * (factors + generator.normal(size=(rows, columns))) * generator.uniform(0.5, 2, columns)


def equal(rows):
    return np.full(len(rows), 1 / len(rows))


def constant_correlation(cov):
    scales = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    apart = ~np.eye(len(cov), dtype=bool)
    return np.where(apart, (cov / scales)[apart].mean() * scales, cov)


@pytest.mark.parametrize(("count", "columns", "decay"), [(30, 5, 1), (12, 25, 1), (25, 8, 0.9), (60, 12, 1)])
def test_the_intensity_is_that_of_leaving_out_each_row_in_turn(count, columns, decay):
    rows, p = stocks(count, columns), decay ** np.arange(count) / np.sum(decay ** np.arange(count))
    scores = (rows - p @ rows) / np.sqrt(p @ (rows - p @ rows) ** 2)
    target = constant_correlation((scores.T * p) @ scores)

    def likelihood(intensity):
        total = 0
        for left_out in range(count):
            others, q = np.delete(scores, left_out, axis=0), np.delete(p, left_out)
            mean = q @ others / q.sum()
            cov = (1 - intensity) * ((others - mean).T * q) @ (others - mean) + intensity * target
            total += p[left_out] * stats.multivariate_normal.logpdf(scores[left_out], mean, cov)
        return total

    expected = max(shrinkage._INTENSITIES[5:], key=likelihood)
    assert 0.05 < expected < 1
    assert likeliest_intensity(scores, p) == expected


def test_the_moments_follow_their_formulas():
    rows = stocks(40, 6)
    moments, intensity = shrunk_moments(rows, equal(rows)), likeliest_intensity(stats.zscore(rows), equal(rows))
    centred = rows - rows.mean(axis=0)
    twice = np.vstack([centred, centred[stats.zscore(rows).mean(axis=1) < 0]])
    cov = twice.T @ twice / len(twice) * 40 / 39
    assert moments.cov == pytest.approx((1 - intensity) * cov + intensity * constant_correlation(cov))
    means, errors = rows.mean(axis=0), stats.sem(rows) ** 2
    assert moments.mean == pytest.approx((means / errors + means.mean() / means.var()) / (1 / errors + 1 / means.var()))


def test_shrinkage_fades_with_more_rows():
    few, many = stats.zscore(stocks(30, 10)), stats.zscore(stocks(5000, 10))
    assert likeliest_intensity(many, equal(many)) < 0.02 < 0.2 < likeliest_intensity(few, equal(few))


def test_a_close_hedge_survives():
    rows = stocks(60, 10)
    rows[:, 0] = -rows[:, 1:].mean(axis=1) + 0.01 * rows[:, 0]
    hedged = np.append(0.5, np.full(9, 0.5 / 9))
    moments = shrunk_moments(rows, equal(rows))
    assert np.linalg.norm(moments.loadings(hedged)) < 2 * (rows @ hedged).std()


def test_cash_keeps_its_value_and_changes_nothing_else():
    rows = stocks(40, 5)
    plain = shrunk_moments(rows, equal(rows))
    with_cash = shrunk_moments(np.column_stack([rows, np.full(40, 0.001), np.zeros(40)]), equal(rows))
    assert with_cash.mean == pytest.approx([*plain.mean, 0.001, 0])
    assert with_cash.cov[:5, :5] == pytest.approx(plain.cov) and not with_cash.cov[5:].any()


def test_the_mean_of_a_nearly_riskless_column_stays():
    rows = stocks(40, 5) + 0.01
    rows[:, 0] = 0.0001 + 1e-4 * rows[:, 0]
    assert shrunk_moments(rows, equal(rows)).mean[0] == pytest.approx(rows[:, 0].mean(), rel=1e-3)


@pytest.mark.parametrize("signs", [[1], [1, 1], [1, -1], [1, 1, 1], [1, -1, 1, -1]])
@pytest.mark.parametrize("count", [2, 20])
def test_copies_of_one_column_stay_copies(signs, count):
    rows = stocks(count, 1) * signs
    moments = shrunk_moments(rows, equal(rows))
    correlation = moments.cov / np.outer(moments.deviations, moments.deviations)
    if count > 2 or min(signs) > 0:  # One row says nothing of another, so two are shrunk all the way.
        assert correlation == pytest.approx(np.outer(signs, signs), abs=1e-4)
    assert np.isfinite(moments.mean).all() and np.isfinite(correlation).all()
