"""What a solve advises when a smooth spectrum cannot be bracketed closely enough."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro


def test_the_refusal_says_on_which_side_each_remedy_errs():
    rows, X, w = np.random.default_rng(1).lognormal(0, 0.6, (8, 2)), ro.Random(2), cp.Variable(2, nonneg=True)
    smooth = ro.PowerDistortion(2)

    def solved(measure, support, **options):
        risk = ro.aggregated(measure, w @ X, ro.Wasserstein(rows, 1, support=support))
        return ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(**options)

    with pytest.raises(ro.UnsupportedError, match=r"can understate this risk.*without the support gives an upper"):
        solved(smooth, (0, None))
    rough = solved(smooth, (0, None), tolerance=0.01)
    assert solved(smooth.discretized(2), (0, None)).value < rough.bound <= solved(smooth, None).value
