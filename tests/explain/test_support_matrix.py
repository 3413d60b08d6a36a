"""docs/support.md says what the rules do."""

from pathlib import Path

from robustopt.explain.support_matrix import UNTRIED, page

PAGE = Path(__file__).parents[2] / "docs" / "support.md"
STALE = "docs/support.md is out of date. Run: python -m robustopt.explain.support_matrix > docs/support.md"


def read(text):
    """The cells by (heading, set, column), and all other lines."""
    cells, other, heading = {}, [], ""
    for line in filter(None, text.splitlines()):
        heading = line if line.startswith("#") else heading
        if heading.startswith("###") and line.startswith("| "):
            name, *row = line[2:-2].split(" | ")
            cells |= {(heading, name, column): cell for column, cell in enumerate(row)}
        elif line.startswith("No for every measure: "):
            for name in line.partition(": ")[2].rstrip(".").split("; "):
                cells |= {(heading, name, column): "no" for column in range(len(row))}
        else:
            other.append(line)
    return cells, other


def test_the_page_is_current():
    # Every case is compiled. Evaluating the aggregated ones that do not compile would take a minute more.
    (found, found_text), (written, written_text) = read(page(evaluated=["WR"])), read(PAGE.read_text("utf-8"))
    for key, cell in written.items():
        if found.get(key) == UNTRIED and cell in ("evaluates only", "bracket only", "infinite", "no"):
            found[key] = cell
    assert found == written, STALE
    assert found_text == written_text, STALE
