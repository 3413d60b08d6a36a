"""The simulated data, and the gallery of the scripts in models/. tests/test_docs.py runs the scripts."""

import re

import pytest

import robustopt as ro
from docs.tools.examples import DOCS, FENCE, ROOT

SCRIPTS = sorted((ROOT / "models").glob("*.py"))
each_script = pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)


def test_simulated_returns_have_the_published_moments():
    returns = ro.datasets.simulated_returns(200_000)
    assert returns[["AAPL", "AMD", "IBM"]].mean().tolist() == pytest.approx([2.3e-3, 3.2e-3, 0.7e-3], abs=2.5e-4)
    assert returns[["AAPL", "AMD", "IBM"]].var().tolist() == pytest.approx([5.1e-4, 11.6e-4, 3.7e-4], rel=0.03)
    assert returns["V"].corr(returns["MA"]) == pytest.approx(0.922, abs=0.01)


@pytest.mark.parametrize("simulate", [ro.datasets.simulated_returns, ro.datasets.simulated_demand])
def test_the_data_is_seeded_and_says_that_it_is_simulated(simulate):
    assert simulate().equals(simulate()) and not simulate().equals(simulate(seed=1))
    assert "simulated" in simulate().attrs["notes"][0]


def test_the_gallery_has_a_page_and_a_card_for_each_script_and_no_others():
    names = [script.stem for script in SCRIPTS]
    front = (DOCS / "examples/index.md").read_text("utf-8")
    cards = re.findall(r"^- \[!\[.+\]\(\.\./images/(\w+)\.png\)\]\(\1\.md\)$", front, re.MULTILINE)
    assert names and sorted(cards) == names
    assert {page.stem for page in DOCS.glob("examples/*.md")} == {"index", *names}


@each_script
def test_a_page_shows_its_script_with_output_and_a_picture(script):
    page = (DOCS / f"examples/{script.stem}.md").read_text("utf-8")
    (shown,) = [block for block in FENCE.finditer(page) if block["title"] == f"models/{script.name}"]
    assert shown["body"] == script.read_text("utf-8") and shown["output"]
    assert f"](../images/{script.stem}.png)" in page


@each_script
def test_a_script_needs_only_the_core_install(script):
    imported = re.findall(r"^\s*(?:import|from) ([\w.]+)", script.read_text("utf-8"), re.MULTILINE)
    assert set(imported) <= {"cvxpy", "numpy", "pandas", "robustopt", "scipy"}
