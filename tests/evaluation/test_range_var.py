"""RVaR is not concave in the probabilities, so its worst case can lie inside a convex set."""

import numpy as np
import pytest

import robustopt as ro


@pytest.mark.parametrize("seed", range(6))
def test_worst_mixture_against_a_fine_grid(seed):
    first, second = np.random.default_rng(seed).standard_t(3, (2, 7)) * [[1], [2]]
    measure, losses = ro.RVaR(0.4, 0.8), np.append(first, second)
    grid = max(measure(losses, np.repeat([share, 1 - share], 7) / 7) for share in np.linspace(0, 1, 1001))
    value = ro.worst_case(measure, ro.Random(), ro.Polytope([first, second])).value
    assert grid - 1e-9 <= value <= grid + 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_ellipsoid_against_its_boundary(seed):
    losses, measure = np.random.default_rng(seed).normal(size=3), ro.RVaR(0.3, 0.7)
    plane = np.linalg.svd(np.ones((1, 3)))[2][1:]
    grid = max(
        measure(losses, 1 / 3 + 0.25 * np.array([np.cos(angle), np.sin(angle)]) @ plane)
        for angle in np.linspace(0, 2 * np.pi, 2001)
    )
    value = ro.worst_case(measure, ro.Random(), ro.Ellipsoid(losses, 0.25)).value
    assert grid - 1e-9 <= value <= grid + 2e-3
