"""docs/support.md says what the rules do."""

import re
from pathlib import Path

from robustopt.explain.support_matrix import BOUNDS, INFINITE, REFUSED, UNTRIED, VALUE, matrix, page

PAGE = Path(__file__).parents[2] / "docs" / "support.md"
STALE = "docs/support.md is out of date. Run: python -m robustopt.explain.support_matrix > docs/support.md"


def read(text):
    """The rows of the folded tables, by set, kind of loss and approach."""
    rows = {}
    for summary, table in re.findall(r"<summary>(.+?)</summary>(.+?)</details>", text, re.DOTALL):
        name = re.sub("</?code>", "`", summary)
        for kind, approaches, cells in re.findall(r"^\| (\S+): (.+?) \| (.+) \|$", table, re.MULTILINE):
            rows |= {(name, kind, approach): cells.split(" | ") for approach in approaches.split(", ")}
    return rows


def test_the_page_is_current():
    # Every case is compiled. The aggregated ones that do not compile are slow to evaluate, so the page may say
    # anything of them, except that they are optimized.
    text, found = PAGE.read_text("utf-8"), matrix(evaluated=["WR"])
    written = read(text)
    for key, row in found.items():
        found[key] = tuple(
            shown if cell == UNTRIED and shown in (VALUE, BOUNDS, INFINITE, REFUSED) else cell
            for cell, shown in zip(row, written.get(key, [REFUSED] * len(row)), strict=True)
        )
    assert page(found) == text, STALE
