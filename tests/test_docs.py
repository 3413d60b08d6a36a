"""The README and the manual: their examples run, their links lead somewhere, and the site builds."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import robustopt as ro
from robustopt.cli import main
from robustopt.compiler.rules import TABLE

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text("utf-8")


def examples(page):
    """In order, ("python", code) and ("command", arguments). Code is padded to its line in the page."""
    text, found = read(page), []
    for block in FENCE.finditer(text):
        if block[1] == "python":
            found.append(("python", "\n" * text.count("\n", 0, block.start(2)) + block[2]))
        elif block[1] == "console":
            lines = block[2].replace("\\\n", " ").splitlines()
            found += [("command", shlex.split(line)[2:]) for line in lines if line.startswith("$ robustopt")]
    return found


def run(page):
    namespace = {"__name__": "__main__"}
    for kind, example in examples(page):
        if kind == "python":
            exec(compile(example, str(page), "exec"), namespace)
        else:
            assert main(example) == 0, f"robustopt {shlex.join(example)}"


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The targets of a page's relative links and pictures."""
    prose = re.sub(r"`[^`]*`", "", FENCE.sub("", read(page)))
    return [target for target in re.findall(r"\]\(([^)\s]+)\)", prose) if not re.match(r"\w+:", target)]


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore::robustopt.DataWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p) and p != README], ids=name)
def test_the_examples_run(page):
    run(page)


def test_the_readme_shows_its_real_output(capsys):
    run(README)
    shown = [block[2] for block in FENCE.finditer(read(README)) if block[1] == "text"]
    assert [capsys.readouterr().out] == shown


@pytest.mark.parametrize("page", [page for page in PAGES if links(page)], ids=name)
def test_relative_links_resolve(page):
    broken = []
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_every_page_is_listed():
    pages = {page.name for page in DOCS.glob("*.md")}
    assert pages == set(re.findall(r"- .+: (\S+\.md)$", read(ROOT / "mkdocs.yml"), re.MULTILINE))
    assert {f"docs/{page}" for page in pages} <= set(links(README))


def test_every_rule_that_cites_the_manual_is_proved_there():
    proved = " ".join(read(DOCS / "formulations.md").split())
    ours = [rule.name for rule in TABLE if "in the manual" in rule.source]
    assert ours and [rule for rule in ours if f"*{rule}*" not in proved] == []


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: robustopt\.(\w+)$", read(DOCS / "api.md"), re.MULTILINE))
    assert set(ro.__all__) - listed == {"CVaR"}  # Another name for ES.


def test_the_site_builds(tmp_path):
    pytest.importorskip("mkdocs")
    pytest.importorskip("mkdocstrings_handlers.python")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path / "site"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 'id="robustopt.Problem.solve"' in read(tmp_path / "site" / "api" / "index.html")
