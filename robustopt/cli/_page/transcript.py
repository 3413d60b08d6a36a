"""The screen's paragraphs and tables, kept for a page."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from robustopt.cli._report import Report
from robustopt.report import Block, Table


class Transcript(Report):
    """Stands in for the report, and keeps as `blocks` what would have been printed."""

    def __init__(self) -> None:
        super().__init__("", as_json=True)
        self.blocks: list[Block] = []

    def say(self, text: str = "", style: str = "") -> None:
        if text:
            self.blocks.append(text)

    def note(self, *sentences: str) -> None:
        self.blocks += sentences

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]], words: Sequence[int] = (0,)) -> None:
        self.blocks.append(Table(header, [list(map(str, row)) for row in rows], words))
