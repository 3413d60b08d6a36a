"""How a set describes itself."""

import cvxpy as cp
import pytest

import robustopt as ro


def test_an_unnamed_parameter_is_shown_by_its_value():
    radius = cp.Parameter(nonneg=True)
    ball, region = ro.Gelbrich(0, 1, radius), ro.Region(ro.Random() <= radius)
    assert repr(ball) == "Gelbrich(1 variable, radius=Parameter())"
    with pytest.raises(ro.ModelError, match=r"radius is Parameter\(\), a parameter that has no value"):
        _ = ball.current_radius
    for radius.value in (0.5, 2):
        assert repr(ball) == f"Gelbrich(1 variable, radius={radius.value:g})"
        assert repr(region) == f"Region(X <= {radius.value:g})"
    assert "param" not in repr(ro.TotalVariation([1, 2], radius / 4))


def test_a_named_parameter_is_shown_by_its_name():
    assert repr(ro.Gelbrich(0, 1, cp.Parameter(name="r", value=2))) == "Gelbrich(1 variable, radius=r)"
