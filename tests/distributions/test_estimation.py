import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.covariance import OAS, LedoitWolf, MinCovDet
from sklearn.preprocessing import StandardScaler

from robustopt.distributions.estimation import ESTIMATORS, estimate, fit_student
from robustopt.errors import ModelError

MEAN = np.array([1.0, -2.0, 0.5])
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
ROBUST = ["mcd", "huber", "tukey"]


def normal(rows, seed=0):
    return np.random.default_rng(seed).multivariate_normal(MEAN, COV, rows)


def student(rows, dof, seed=0):
    return stats.multivariate_t(MEAN, COV, df=dof).rvs(rows, random_state=seed)


def distances(samples, mean, cov):
    centered = samples - mean
    return np.sqrt(np.sum(centered @ np.linalg.inv(cov) * centered, axis=1))


def test_sample_divides_by_one_less_than_the_rows():
    mean, cov = estimate(np.array([[1.0], [2.0], [6.0]]), "sample")
    assert mean.tolist() == [3] and cov.tolist() == [[7]]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_column_keeps_its_shapes(name):
    mean, cov = estimate(normal(60)[:, :1], name)
    assert mean.shape == (1,) and cov.shape == (1, 1) and cov[0, 0] > 0


@pytest.mark.parametrize(("name", "peer"), [("ledoit-wolf", LedoitWolf()), ("mcd", MinCovDet(random_state=0))])
def test_names_match_scikit_learn(name, peer):
    samples = student(120, 5)
    mean, cov = estimate(samples, name)
    peer.fit(samples)
    np.testing.assert_allclose(mean, peer.location_)
    np.testing.assert_allclose(cov, peer.covariance_)


def test_an_instance_is_cloned():
    given, samples = OAS(), normal(30)
    np.testing.assert_allclose(estimate(samples, given)[1], OAS().fit(samples).covariance_)
    assert not hasattr(given, "covariance_")


def test_huber_solves_its_score_equations():
    samples = student(200, 3)
    mean, cov = estimate(samples, "huber")
    cutoff = stats.chi2(3).ppf(0.9)
    consistency = stats.chi2(3).expect(lambda s: s, ub=cutoff) / 3 + 0.1 * cutoff / 3
    weights = np.minimum(1, np.sqrt(cutoff) / distances(samples, mean, cov))
    rows = weights[:, None] * (samples - mean)
    np.testing.assert_allclose(rows.mean(axis=0), 0, atol=1e-8)
    np.testing.assert_allclose(rows.T @ rows / 200 / consistency, cov, atol=1e-7)


def test_tukey_solves_the_score_equations_of_lopuhaa():
    samples = student(200, 3)
    mean, cov = estimate(samples, "tukey")

    def rho(d, c):
        return c**2 / 6 * (1 - (1 - np.minimum(d / c, 1) ** 2) ** 3)

    def expected(c):
        return stats.chi(3).expect(lambda d: rho(d, c), ub=c) + c**2 / 6 * stats.chi(3).sf(c)

    c = optimize.brentq(lambda c: expected(c) / (c**2 / 6) - (1 - 3 / 200) / 2, 3, 4)
    d = distances(samples, mean, cov)
    weights = (1 - np.minimum(d / c, 1) ** 2) ** 2
    centered = samples - mean
    np.testing.assert_allclose(weights @ centered, 0, atol=1e-6)
    third = d**2 * weights - rho(d, c) + expected(c)
    np.testing.assert_allclose(3 * (weights * centered.T) @ centered, third.sum() * cov, atol=1e-5)


@pytest.mark.parametrize("name", ["huber", "tukey"])
def test_consistent_at_the_normal_law(name):
    mean, cov = estimate(normal(20_000), name)
    # About three standard errors.
    np.testing.assert_allclose(mean, MEAN, atol=0.04)
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(COV, cov)), 1, atol=0.05)


@pytest.mark.parametrize("name", ["huber", "tukey"])
def test_affine_equivariant(name):
    samples = student(80, 4)
    matrix = np.array([[1e-4, 2e-4, 0], [3, -1, 1], [0, 500, 2000]])
    mean, cov = estimate(samples, name)
    moved_mean, moved_cov = estimate(samples @ matrix.T + 7, name)
    np.testing.assert_allclose(moved_mean, matrix @ mean + 7, rtol=1e-7)
    np.testing.assert_allclose(moved_cov, matrix @ cov @ matrix.T, rtol=1e-7)


@pytest.mark.parametrize(("name", "outliers"), [("huber", 12), ("tukey", 140), ("mcd", 140)])
@pytest.mark.parametrize("distance", [50, 1e6])
def test_outliers_move_the_estimate_little(name, outliers, distance):
    samples = normal(400)
    samples[:outliers] += distance
    mean, cov = estimate(samples, name)
    assert np.abs(mean - MEAN).max() < 0.3
    assert np.linalg.eigvals(np.linalg.solve(COV, cov)).real.max() < 4
    assert np.linalg.eigvalsh(estimate(samples, "sample")[1]).max() > 100


@pytest.mark.parametrize("name", ["huber", "tukey"])
def test_fewer_than_two_rows_a_column_are_enough(name):
    samples = np.random.default_rng(1).standard_t(5, (52, 28))
    assert np.linalg.eigvalsh(estimate(samples, name)[1]).min() > 1e-3


@pytest.mark.parametrize("name", ROBUST)
def test_degenerate_data_is_refused(name):
    samples = normal(100)
    with pytest.raises(ModelError, match="at least 5 rows for 3"):
        estimate(samples[:4], name)
    with pytest.raises(ModelError, match=r"column 3 .* is constant"):
        estimate(np.column_stack([samples, np.ones(100)]), name)
    with pytest.raises(ModelError, match="combination of the others"):
        estimate(np.column_stack([samples, samples.sum(axis=1)]), name)


@pytest.mark.filterwarnings("ignore:Determinant has increased")
@pytest.mark.parametrize("name", ROBUST)
def test_a_mostly_constant_column_is_refused(name):
    samples = normal(100)
    samples[:92, 1] = 0
    with pytest.raises(ModelError, match="hyperplane"):
        estimate(samples, name)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ("hubber", "Did you mean 'huber'"),
        (OAS, "an instance"),
        (3, "an instance"),
        (StandardScaler(), "not a cov"),
    ],
)
def test_bad_estimators(estimator, message):
    with pytest.raises(ModelError, match=message):
        estimate(normal(20), estimator)


def test_one_row_is_refused():
    with pytest.raises(ModelError, match="at least 2 rows"):
        estimate(normal(1), "sample")


def test_student_matches_scipy_in_one_dimension():
    samples = student(500, 5)[:, :1]
    mean, cov, dof = fit_student(samples)
    peer = stats.t(*stats.t.fit(samples[:, 0]))
    np.testing.assert_allclose([mean[0], cov[0, 0], dof], [peer.mean(), peer.var(), peer.args[0]], rtol=1e-3)


@pytest.mark.parametrize("given", [None, 7])
def test_student_is_a_maximum_of_the_likelihood(given):
    samples = student(400, 4)
    mean, cov, dof = fit_student(samples, given)
    scatter = cov * (dof - 2) / dof
    best = stats.multivariate_t(mean, scatter, df=dof).logpdf(samples).sum()
    generator = np.random.default_rng(0)
    for _ in range(40):
        move = 1e-4 * generator.normal(size=(5, 3))
        moved_dof = dof if given else dof + 10 * move[4, 0]
        other = stats.multivariate_t(mean + move[3], scatter + move[:3] + move[:3].T, df=moved_dof)
        assert other.logpdf(samples).sum() < best
    assert given in (None, dof)


def test_student_recovers_the_covariance_not_the_scatter():
    _, cov, dof = fit_student(student(20_000, 5))
    assert dof == pytest.approx(5, abs=0.3)
    np.testing.assert_allclose(np.diag(cov), np.diag(COV) * 5 / 3, rtol=0.05)


def test_light_tails_reach_the_largest_dof():
    samples = np.random.default_rng(0).uniform(size=(300, 2))
    _, cov, dof = fit_student(samples)
    assert dof == 1000
    np.testing.assert_allclose(cov, np.cov(samples.T, ddof=0), atol=2e-4)


def test_student_without_a_covariance_is_refused():
    with pytest.raises(ModelError, match="at most 2 degrees of freedom"):
        fit_student(student(500, 1.2))
    with pytest.raises(ModelError, match="dof must be in"):
        fit_student(normal(50), dof=2)
