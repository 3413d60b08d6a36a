"""What a page is made of. Every string here is plain text, which the templates escape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from robustopt.report._charts import Bars, Lines

_MOST_ROWS = 30  # A longer table would push the rest of the page out of sight.


@dataclass(frozen=True)
class Table:
    """Rows of text. The columns in `words` may wrap; the others are figures, aligned right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = (0,)
    has_total: bool = False

    @property
    def is_long(self) -> bool:
        return len(self.rows) > _MOST_ROWS


@dataclass(frozen=True)
class Bullets:
    """A list of sentences."""

    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    """Text whose spaces and line breaks count."""

    text: str


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    label: str
    value: str
    detail: str = ""


Block = str | Table | Bullets | Code | Bars | Lines


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it, where a string is a paragraph. `name` is its anchor."""

    name: str
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """The answer in a few sentences and figures, what may make it useless, and then the details."""

    title: str
    subtitle: str
    answer: Sequence[str]
    tiles: Sequence[Tile]
    sections: Sequence[Section]
    warnings: Sequence[str] = field(default_factory=list)

    @property
    def long_tables(self) -> list[tuple[Section, int, Table]]:
        """The tables that go at the end of the page, each with its section and its place there."""
        return [
            (section, place, block)
            for section in self.sections
            for place, block in enumerate(section.blocks)
            if isinstance(block, Table) and block.is_long
        ]
