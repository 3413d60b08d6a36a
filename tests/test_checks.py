"""What the rest of the package shares: frozen values, and the advice on what to install."""

import importlib.util
import math
import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest

import robustopt as ro
from robustopt import _checks

ROOT = Path(__file__).parents[1]
DECLARED = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]


def test_a_changed_copy_forgets_what_was_cached():
    ball = ro.Wasserstein([1.0, 2.0], radius=0.1, support=(0, 5))
    assert ball.room == 1
    assert ball._with(support=None).room == math.inf
    assert ball.room == 1 and ball.support is not None


@pytest.mark.parametrize("extra", _checks.EXTRAS)
@pytest.mark.parametrize("python", ["env/python", "my env/python"])
def test_the_advice_installs_the_extras_packages_into_this_environment(monkeypatch, extra, python):
    monkeypatch.setattr(sys, "executable", python)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: object())
    assert shlex.split(_checks.installation(extra)) == [python, "-m", "pip", "install", *DECLARED[extra]]
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert shlex.split(_checks.installation(extra)) == ["uv", "pip", "install", "--python", python, *DECLARED[extra]]


def test_every_extra_that_the_source_names_has_its_advice():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "robustopt").rglob("*.py"))
    assert set(re.findall(r'_checks\.(?:installation\(|require\("[\w.]+", )"(\w+)"', source)) == set(_checks.EXTRAS)
    assert "robustopt[" not in source


def test_a_missing_package_ends_with_the_command():
    with pytest.raises(ro.UnsupportedError, match="Drawing needs no_such_module") as caught:
        _checks.require("no_such_module", "plot", "Drawing")
    assert str(caught.value).endswith(_checks.installation("plot"))
