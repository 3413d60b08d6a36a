"""The notebooks run from top to bottom, and what is stored in them is fit to publish."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
EACH = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
MACHINE = re.compile(r"(?<![\w.)/<])/[\w.-]+/[\w.-]|\b[A-Z]:\\\\\w+\\\\|site-packages|localhost|://|\bat 0x|Warning")


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", ())]


def assert_pictures_and_no_complaints(notebook):
    assert not [out for out in outputs(notebook) if out["output_type"] == "error" or out.get("name") == "stderr"]
    assert any("image/png" in output.get("data", ()) for output in outputs(notebook))


def test_the_index_lists_every_notebook():
    index = (NOTEBOOKS[0].parent / "README.md").read_text(encoding="utf-8")
    assert re.findall(r"\((\S+\.ipynb)\)", index) == [path.name for path in NOTEBOOKS]


@EACH
def test_stored_outputs(path):
    notebook = json.loads(path.read_text(encoding="utf-8"))
    counts = [cell["execution_count"] for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert_pictures_and_no_complaints(notebook)
    assert path.stat().st_size < 200_000
    for output in outputs(notebook):
        output.get("data", {}).pop("image/png", None)
    assert not MACHINE.findall(json.dumps(notebook).replace("\\n", " "))


@EACH
def test_runs(path):
    for name in ("nbclient", "ipykernel", "linearmodels"):
        pytest.importorskip(name)
    from notebooks.refresh import executed

    assert_pictures_and_no_complaints(executed(path))
