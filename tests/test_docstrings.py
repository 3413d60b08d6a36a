"""The examples in the docstrings print what they show. They may use the imports that docs/api.md names."""

import doctest
import importlib
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro

ROOT = Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "robustopt").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.filterwarnings("error::robustopt.ModelWarning")
@pytest.mark.parametrize("name", MODULES)
def test_examples(name):
    imports = {"cp": cp, "np": np, "ro": ro}
    failed, attempted = doctest.testmod(importlib.import_module(name), globs=imports, verbose=False)
    assert attempted and not failed
