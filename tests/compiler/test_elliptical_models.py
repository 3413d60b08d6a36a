"""Sets of normal and Student t models, against Mao, Wang and Wu's (20) with the stop-loss in closed form."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import robustopt as ro
from tests.helpers import BLEND, close, mixture, term

MEANS = np.array([[0.0, 0.3], [1.0, 0.6], [0.5, 1.1]])
COVS = np.array([[[2.0, 0.3], [0.3, 3.0]], [[0.4, -0.1], [-0.1, 0.9]], [[1.0, 0.0], [0.0, 0.3]]])
NORMALS = [ro.Normal(mean, cov) for mean, cov in zip(MEANS, COVS, strict=True)]


def solved(approach, measure, ambiguity):
    w = cp.Variable(2, nonneg=True)
    risk = term(approach, measure, w @ ro.Random(2), ambiguity)
    result = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve()
    assert result.exact
    return result.value, risk, w


def scanned(risk):
    return minimize_scalar(lambda share: risk(np.array([share, 1 - share])), bounds=(0, 1), options={"xatol": 1e-7}).fun


@pytest.mark.parametrize(("kind", "unit"), [(ro.FiniteSet, 1e-4), (ro.Polytope, 1e6)])
def test_the_printed_program(kind, unit):
    def printed(w):
        means, deviations = MEANS @ w, np.sqrt(w @ COVS @ w)

        def bound(x, level):
            z = (x - means) / deviations
            return x + (deviations * (stats.norm.pdf(z) - z * stats.norm.sf(z))).max() / (1 - level)

        least = {a: minimize_scalar(bound, bounds=(-9, 9), args=(a,), options={"xatol": 1e-9}).fun for a in BLEND if a}
        return BLEND[0] * means.max() + sum(BLEND[level] * value for level, value in least.items())

    models = [ro.Normal(unit * mean, unit**2 * cov) for mean, cov in zip(MEANS, COVS, strict=True)]
    assert solved("MA2", mixture(BLEND), kind(models))[0] / unit == close(scanned(printed))


MIXED = [NORMALS[1], ro.StudentT(MEANS[0], COVS[0], 5), np.random.default_rng(0).normal(0.6, 1, (7, 2))]


@pytest.mark.parametrize(
    ("approach", "measure", "models"),
    [
        ("MA2", ro.PowerDistortion(3), NORMALS),
        ("MA2", ro.ProportionalHazard(0.7) + ro.ES(0.5), MIXED[:2]),
        ("MA2", ro.Expectile(0.9), NORMALS),
        ("MA2", ro.Kusuoka([mixture(BLEND), ro.ES(0.6)]), MIXED),
        ("WR", mixture(BLEND), NORMALS),
    ],
    ids=["smooth", "steep", "expectile", "with a sample", "worst mixture"],
)
def test_the_optimum_is_the_least_evaluated_risk(approach, measure, models):
    value, risk, w = solved(approach, measure, ro.Polytope(models))
    best = w.value
    for step in (-0.01, 0.01):
        w.value = np.clip(best + np.array([step, -step]), 0, 1)
        assert risk.value >= value * (1 - 1e-6)


def test_a_worst_mixture_needs_finitely_many_levels():
    with pytest.raises(ro.UnsupportedError, match=r"nearest that works: WR of ES\(0.95\) over Polytope"):
        solved("WR", ro.PowerDistortion(3), ro.Polytope(NORMALS))


def test_one_factor_needs_no_refinement():
    risk = ro.aggregated(mixture(BLEND), cp.Variable() * ro.Random(), ro.FiniteSet([ro.Normal(0, 4), ro.Normal(1, 1)]))
    assert ro.Problem(cp.Minimize(risk)).compile().exact
