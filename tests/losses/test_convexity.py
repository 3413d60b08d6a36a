"""A loss that is not convex is refused with advice that fits its flaw."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro

SAMPLE = np.array([[1.0, -2.0], [3.0, 5.0], [-4.0, 1.0]])
X, q = ro.Random(2), cp.Variable(2, name="q")


@pytest.mark.parametrize("ambiguity", [SAMPLE, ro.Wasserstein(SAMPLE, 1), ro.MeanCovariance.from_samples(SAMPLE)])
@pytest.mark.parametrize(
    ("loss", "advice"),
    [
        (cp.sum(cp.minimum(X, q)), "If you wrote a profit"),
        (-cp.sum(cp.pos(X - q)), "If you wrote a profit"),
        (q[0] * q[1] * X[0], "Two decisions may not multiply each other"),
        (cp.square(q) @ X, "where X may have either sign"),
    ],
)
def test_the_advice_fits_the_flaw(loss, advice, ambiguity):
    risk = ro.worst_case(ro.ES(0.5), loss, ambiguity)
    with pytest.raises(ro.ModelError, match=f"not convex in the decisions.*{advice}"):
        ro.Problem(cp.Minimize(risk), [cp.sum(q) == 1]).solve()
