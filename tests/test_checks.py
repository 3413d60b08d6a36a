"""What the rest of the package shares: frozen values, and the advice on what to install."""

import math

import robustopt as ro


def test_a_changed_copy_forgets_what_was_cached():
    ball = ro.Wasserstein([1.0, 2.0], radius=0.1, support=(0, 5))
    assert ball.room == 1
    assert ball._with(support=None).room == math.inf
    assert ball.room == 1 and ball.support is not None
