"""The blocks of a worked solution, and how they are set as plain text, as Markdown and as LaTeX."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from robustopt.explain.typeset import as_latex, as_text, broken, prose_as_latex, prose_as_markdown, prose_as_text

_COLUMNS = 80
_PAGE = 100  # Characters of plain text whose formula fits across a typeset page.
_TIE = "\x00"  # A space at which a line does not end. A user's text holds none, as it is not printable.


@dataclass(frozen=True)
class Heading:
    text: str
    is_step: bool = False


@dataclass(frozen=True)
class Paragraph:
    """Words, with formulas between dollar signs."""

    text: str


@dataclass(frozen=True)
class Item:
    """An entry of a list, in words as a paragraph is."""

    text: str


@dataclass(frozen=True)
class Formula:
    text: str


@dataclass
class Display:
    """One optimization problem. A row is (relation, range of its indices)."""

    sense: str
    objective: str
    variables: list[str] = field(default_factory=list)
    rows: list[tuple[str, str]] = field(default_factory=list)


Block = Heading | Paragraph | Item | Formula | Display


def where(legend: Iterable[tuple[str, str]], opening: str = "where") -> Iterator[Block]:
    """The meanings of some symbols, after a formula."""
    if items := [Item(f"${symbol}$: {meaning}") for symbol, meaning in legend]:
        yield Paragraph(opening)
        yield from items


def _labelled_rows(block: Formula | Display) -> list[tuple[str, str, str]]:
    """As (label, formula, range of its indices)."""
    if isinstance(block, Formula):
        return [("", block.text, "")]
    rows = [(block.sense, block.objective, "")] * bool(block.objective)
    rows += [("over", r", \ ".join(block.variables), "")] * bool(block.variables)
    return rows + [("" if index else "subject to", *row) for index, row in enumerate(block.rows)]


def _text_lines(block: Formula | Display) -> Iterator[str]:
    rows = _labelled_rows(block)
    margin = 14 if any(label for label, _, _ in rows) else 4
    for label, formula, ranges in rows:
        first, *rest = map(as_text, broken(formula, _COLUMNS - margin, hanging=4))
        lines = [f"  {label:<{margin - 2}}{first}", *(" " * (margin + 4) + line for line in rest)]
        if ranges:
            words = f"    for all {as_text(ranges)}"
            lines[-1:] = (
                [lines[-1] + words] if len(lines[-1] + words) <= _COLUMNS else [lines[-1], " " * margin + words]
            )
        yield from lines


def _text(block: Block) -> str:
    if isinstance(block, Formula | Display):
        return "\n".join(_text_lines(block))
    first, later = ("  - ", "    ") if isinstance(block, Item) else ("", "")
    text = textwrap.fill(
        prose_as_text(block.text, _TIE),
        _COLUMNS,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    ).replace(_TIE, " ")
    return (
        f"{text}\n{('-' if block.is_step else '=') * min(len(text), _COLUMNS)}" if isinstance(block, Heading) else text
    )


def _aligned(block: Formula | Display, unicode: bool = False) -> str:
    """The body of an alignment."""
    lines = []
    for label, formula, ranges in _labelled_rows(block):
        first, *rest = broken(formula, _PAGE - 12 * bool(ranges))
        lines.append((rf"\text{{{label}}} \quad " if label else "") + f"& {first}")
        lines += [rf"& \qquad {{}} {line.strip()}" for line in rest]
        lines[-1] += rf" \qquad \forall \, {ranges}" if ranges else ""
    return as_latex(" \\\\\n".join(lines), unicode)


def _markdown(block: Block) -> str:
    if isinstance(block, Formula | Display):
        return f"$$\n\\begin{{aligned}}\n{_aligned(block, unicode=True)}\n\\end{{aligned}}\n$$"
    mark = "#" * (3 + block.is_step) + " " if isinstance(block, Heading) else "- " * isinstance(block, Item)
    return mark + prose_as_markdown(block.text)


def _latex(block: Block) -> str:
    if isinstance(block, Formula | Display):
        return f"\\begin{{align*}}\n{_aligned(block)}\n\\end{{align*}}"
    text = prose_as_latex(block.text)
    if isinstance(block, Heading):
        return rf"\{'sub' * block.is_step}section*{{{text}}}"
    return rf"\item {{}}{text}" if isinstance(block, Item) else text


def _runs(blocks: Iterable[Block]) -> Iterator[list[Block]]:
    """Each block alone, but the items of a list together."""
    for are_items, group in itertools.groupby(blocks, lambda block: isinstance(block, Item)):
        run = list(group)
        yield from [run] if are_items else ([block] for block in run)


def as_plain_text(blocks: Iterable[Block]) -> str:
    """A list follows the words that open it without a blank line."""
    lines = ["\n" * (not isinstance(block, Item)) + _text(block) for block in blocks]
    return "\n".join(lines).lstrip("\n")


def as_markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join("\n".join(map(_markdown, run)) for run in _runs(blocks))


def as_latex_source(blocks: Iterable[Block]) -> str:
    parts = []
    for run in _runs(blocks):
        lines = list(map(_latex, run))
        if isinstance(run[0], Item):
            lines = [r"\begin{itemize}\raggedright\setlength{\itemsep}{0pt}", *lines, r"\end{itemize}"]
        parts.append("\n".join(lines))
    # A blank line beside a display would start a paragraph, and leave a gap.
    return re.sub(r"\n(\n\\begin\{(?:align|itemize))|\n(\nwhere\n)", r"\1\2", "\n\n".join(parts)) + "\n"
