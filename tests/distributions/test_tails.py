"""SciPy's laws far in their tails, against their densities and their known tail indices."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import robustopt as ro
from robustopt.distributions import as_law

NO_MEAN = [
    stats.skewcauchy(0),
    stats.skewcauchy(0.5),
    stats.foldcauchy(0),
    stats.foldcauchy(4.7, 1e3, 1e-3),
    stats.alpha(3.5),
    stats.invweibull(0.8),  # SciPy gives it a finite mean.
    stats.levy_stable(1, 0.5, scale=2),
]


@pytest.mark.parametrize("law", NO_MEAN, ids=lambda law: law.dist.name)
def test_an_infinite_tail_mean_makes_each_measure_infinite(law):
    law = as_law(law)
    for measure in (ro.ES(0.95), ro.Gini(), ro.HigherOrder(3, 2), ro.SecondOrderSuperquantile(0.9)):
        assert measure(law) == math.inf
    assert not math.isfinite(law.mean())
    assert math.isfinite(ro.RVaR(0.5, 0.99)(law))


@pytest.mark.parametrize(
    ("law", "sign"),
    [
        (stats.rel_breitwigner(1), 1),
        (stats.norminvgauss(1.25, 0.5), 1),
        (stats.genhyperbolic(0.5, 1.5, -0.5), -1),
        (stats.gausshyper(13.8, 3.1, 2.5, 5.2), 1),
        (stats.invgauss(0.145), -1),
        (stats.mielke(2, 3), 1),
        (stats.foldcauchy(1), -1),
    ],
)
def test_shortfall_against_the_density(law, sign):
    quantile = law.ppf(0.5 + sign * 0.45)
    ends = sorted([quantile, law.support()[sign > 0]])
    excess = quad(lambda x: abs(x - quantile) * law.pdf(x), *ends, epsabs=0, epsrel=1e-10)[0]
    value = ro.worst_case(ro.ES(0.95), sign * ro.Random(), law).value
    assert value == pytest.approx(sign * quantile + excess / 0.05, rel=1e-7)


def test_stable_laws_against_their_closed_forms():
    levels = np.array([0.01, 0.5, 0.99, 1 - 1e-9])
    assert as_law(stats.levy_stable(0.5, 1)).ppf(levels) == pytest.approx(stats.levy.ppf(levels), rel=1e-6)
    symmetric = as_law(stats.levy_stable(1.5, 0))
    assert 2 * symmetric.stop_loss(0) == pytest.approx(2 * math.gamma(1 / 3) / math.pi, rel=1e-6)  # The mean of |X|.
    assert symmetric.var() == math.inf


def test_a_tabulated_law_inverts_its_tails_and_is_pickled():
    law, tails = as_law(stats.foldcauchy(0)), np.geomspace(1e-90, 0.4, 30)
    quantiles = law.quantile(tails, 1 - tails)
    assert quantiles == pytest.approx(1 / np.tan(np.pi * tails / 2), rel=1e-9)
    assert pickle.loads(pickle.dumps(law)).sf(quantiles) == pytest.approx(tails, rel=1e-9, abs=0)


def test_higher_order_ignores_a_heavy_lower_tail():
    law = stats.levy_l()
    grid = [x + 3 * quad(lambda y, x=x: (y - x) ** 2 * law.pdf(y), x, 0)[0] ** 0.5 for x in np.linspace(-1, -0.2, 81)]
    assert min(grid) - 1e-4 <= ro.HigherOrder(3, 2)(law) <= min(grid) + 1e-9
