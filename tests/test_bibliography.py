"""The bibliography has every work that `explain()` can cite."""

import re
from pathlib import Path

from robustopt.compiler.rules import TABLE

PAGE = Path(__file__).parents[1] / "docs" / "bibliography.md"
SURNAME = r"[A-Z][\w-]+(?: [A-Z][\w-]+)?"
# A citation opens a clause or follows "of". It is a list of surnames, or one surname before a title.
AUTHORS = re.compile(rf"(?:^|; |\(| of )({SURNAME}(?:, {SURNAME})* and {SURNAME}|{SURNAME}(?=, [A-Z]))")
CLASSICAL = {"Chebyshev, Markov and Stieltjes"}  # The name of an inequality, which the manual proves.


def test_every_work_that_a_rule_cites_has_an_entry():
    entries = set(re.findall(r"^### (.+)$", PAGE.read_text("utf-8"), re.MULTILINE))
    cited = {authors for rule in TABLE for authors in AUTHORS.findall(rule.source)}
    assert {"Li", "Mao, Wang and Wu", "Van Slyke and Wets"} <= cited
    assert cited - CLASSICAL - entries == set()
