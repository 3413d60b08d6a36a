"""The worst mixture of continuous laws, against a search over the shares with SciPy's own tails."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import robustopt as ro
from robustopt.distributions import Law, Mixture, as_law

LAWS = [stats.norm(1, 0.3), stats.t(6, -1, 1.5), stats.logistic(0.2, 0.8), stats.uniform(0, 2)]


@pytest.mark.parametrize("measure", [ro.PowerDistortion(5), ro.ES(0.55)])
def test_four_laws(measure):
    x = np.arange(-60, 60, 0.005) + 0.0025
    above = np.array([law.sf(x) for law in LAWS])

    def negated(roots):
        tails = np.minimum(roots**2 @ above / (roots @ roots), 1)
        return -0.005 * (measure.g(tails) - measure.g(1) * (x < 0)).sum()

    best = -minimize(negated, np.ones(4), options={"gtol": 1e-6}).fun
    value = ro.worst_case(measure, ro.Random(), ro.Polytope(LAWS)).value
    assert value == pytest.approx(best, rel=2e-6)
    assert value > max(map(measure, LAWS)) + 1e-4


def test_the_quantiles_of_a_mixture_with_atoms_and_gaps_are_those_of_bisection():
    members = [as_law(law) for law in ([0.0, 1.5, 5.0], stats.uniform(1, 1), stats.expon(7))]
    mixture, tails = Mixture(members, np.array([0.3, 0.5, 0.2])), np.append(np.linspace(0, 1, 201)[1:-1], 1e-30)
    assert mixture.quantile(tails, 1 - tails) == pytest.approx(Law.quantile(mixture, tails, 1 - tails), abs=1e-9)
