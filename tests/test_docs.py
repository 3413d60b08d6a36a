"""The README and the manual: their examples run, their links lead somewhere, and the site builds."""

import re

import pytest

import robustopt as ro
from docs.tools import examples
from docs.tools.examples import DOCS, FENCE, PAGES, ROOT
from robustopt.compiler.rules import TABLE

README = ROOT / "README.md"
GALLERY = [DOCS / f"examples/{script.stem}.md" for script in sorted(ROOT.glob("models/*.py"))]


def read(page):
    return page.read_text("utf-8")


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


def run_and_compare(page):
    shown, printed = (FENCE.finditer(text) for text in (read(page), examples.run(page)))
    for old, new in zip(shown, printed, strict=True):
        if not examples.agree(old[0], new[0]):
            assert old[0] == new[0], f"If the change is right, run: python -m docs.tools.refresh {name(page)}"


@pytest.mark.filterwarnings("ignore::robustopt.DataWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if FENCE.search(read(page)) and page not in GALLERY], ids=name)
def test_the_examples_print_what_the_page_shows(page):
    run_and_compare(page)


@pytest.mark.parametrize("page", GALLERY, ids=name)
def test_a_model_prints_what_its_page_shows_is_exact_and_draws_its_picture(page, monkeypatch):
    results, solve = [], ro.Problem.solve

    def solve_and_keep(problem, *arguments, **options):
        results.append(solve(problem, *arguments, **options))
        return results[-1]

    monkeypatch.setattr(ro.Problem, "solve", solve_and_keep)
    run_and_compare(page)
    assert results and all(result.exact for result in results)
    assert [picture.stem for picture in examples.pictures_made(page)] == [page.stem]


@pytest.mark.parametrize("page", [page for page in PAGES if links(page)], ids=name)
def test_relative_links_resolve(page):
    broken = []
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_leads_to_every_page():
    pages = [page for page in PAGES if page != README and page.parent.name != "examples"]
    assert {name(page) for page in pages} <= set(links(README))


def test_the_readme_repeats_measured_rows():
    headlines = re.findall(r"\| (\S+) s \| [^|]+ \| (\S+×) \|$", read(README), re.MULTILINE)
    measured = read(DOCS / "performance.md")
    assert headlines and [row for row in headlines if "| {} | {} |".format(*row) not in measured] == []


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("risk  1.63%  in 0.2 s", "risk 1.64% in 13 s", True),
        ("gap 3e-12, weight -0.000", "gap 8e-10, weight 0.000", True),
        ("risk 1.63%", "risk 1.65%", False),
        ("risk 1.63%", "risk -1.63%", False),
        ("382 shares", "383 shares", False),
        ("1.6e-03", "1.8e-03", False),
        ("exact: True", "exact: False", False),
        ("1 2", "1 2 3", False),
    ],
)
def test_an_output_may_differ_by_noise_only(shown, printed, expected):
    assert examples.agree(shown, printed) == expected


def test_every_rule_that_cites_the_manual_is_proved_there():
    proved = " ".join(read(DOCS / "formulations.md").split())
    ours = [rule.name for rule in TABLE if "in the manual" in rule.source]
    assert ours and [rule for rule in ours if f"*{rule}*" not in proved] == []


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: robustopt\.(\w+)$", read(DOCS / "api.md"), re.MULTILINE))
    assert set(ro.__all__) - listed == {"CVaR"}  # Another name for ES.
