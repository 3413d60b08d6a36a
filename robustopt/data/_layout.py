"""Find the tables among a file's rows."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from robustopt._checks import Array, counted
from robustopt.data._cells import is_missing, is_text, is_value
from robustopt.data._notes import option, shown
from robustopt.data._options import Options
from robustopt.data._rows import Row, Rows
from robustopt.errors import ModelError

# Titles and footers may look like data at a glance, so this many rows at each end are always looked at closely.
_TOP, _BOTTOM = 60, 20
_LONGEST_REMARK = 20


@dataclass
class Block:
    """A table's rows, with the text around it.

    Attributes:
        above: The rows of text above it.
        first: The first row of its body.
        runs: The places of its body's rows, each run as a start and a stop.
        skipped: The rows of text that interrupt it.
        empty: The lines of the empty rows that do.
        below: The rows of text below the last table.
    """

    above: list[Row]
    first: Row
    runs: list[tuple[int, int]] = field(default_factory=list)
    skipped: list[Row] = field(default_factory=list)
    empty: list[int] = field(default_factory=list)
    below: list[Row] = field(default_factory=list)

    @property
    def body(self) -> Array:
        return np.concatenate([np.arange(*run) for run in self.runs])


def find(rows: Rows, options: Options) -> list[Block]:
    """The runs of data rows. A new table starts at an empty row followed by a header."""
    edges = np.flatnonzero(np.diff(_data_rows(rows, options), prepend=False, append=False))
    blocks: list[Block] = []
    last = 0
    for start, stop in edges.reshape(-1, 2).tolist():
        texts = _texts(rows, last, start)
        if not blocks or _starts_table(list(texts.values()), len(texts) < start - last, rows, start, blocks[-1]):
            blocks.append(Block(list(texts.values()), rows[start]))
        else:
            _absorb(blocks[-1], texts)
            blocks[-1].empty += [int(rows.lines[place]) for place in range(last, start) if place not in texts]
        blocks[-1].runs.append((start, stop))
        last = stop
    if not blocks:
        return []
    blocks[-1].below = list(_texts(rows, last, len(rows)).values())
    # Lines such as "Rows:,250" above the header are part of the title.
    longest = max(blocks, key=lambda block: len(block.body) * rows.widths[block.runs[-1][1] - 1])
    while longest is not blocks[0] and _is_remark(rows, blocks[0], longest.first):
        remark = blocks.pop(0)
        blocks[0].above = [*remark.above, *rows.take(remark.body), *blocks[0].above]
    return blocks


def _data_rows(rows: Rows, options: Options) -> Array:
    """Which rows hold numbers or dates, or only gaps in their place."""
    data = rows.numeric.copy()
    data[:_TOP] = data[-_BOTTOM:] = False
    markers = set(options.na_values or ())
    first = int(data.argmax()) if data.any() else len(data)
    for place in np.flatnonzero(~data & ~rows.blank).tolist():
        if _holds_values(rows[place], markers, started=first < place, inside=first < place and data[place - 1]):
            data[place], first = True, min(first, place)
    return data


def _holds_values(row: Row, markers: set[str], started: bool, inside: bool) -> bool:
    if row.is_comment and not re.fullmatch(r"#[A-Z/0]+[!?]", row.cells[0]):
        return False
    if any(map(is_value, row.cells)):
        return True
    filled = row.filled
    if not started and set(map(str.strip, filled)) == {"-"}:
        # A row of units, or a rule under the header.
        return False
    gaps = [is_missing(cell) or cell.strip() in markers for cell in filled]
    return bool(filled) and all(gaps) and (inside or len(filled) == len(row.cells))


def _texts(rows: Rows, start: int, stop: int) -> dict[int, Row]:
    """The rows in a range that are not empty, by their places."""
    places = (start + np.flatnonzero(~rows.blank[start:stop])).tolist()
    return {place: row for place in places if (row := rows[place]).filled}


def _starts_table(texts: list[Row], parted: bool, rows: Rows, start: int, block: Block) -> bool:
    """Whether the text before the row at `start` heads a new table. `parted` says that it has an empty row."""
    if all(row.is_comment or _repeats_header(row, block) for row in texts):
        return False
    first = rows[start]
    if not any(2 * len(row.filled) > len(first.filled) for row in texts[-2:]):
        return False
    return parted or _is_remark(rows, block, first)


def _repeats_header(row: Row, block: Block) -> bool:
    return any(row.repeats(other) for other in block.above[-4:])


def _absorb(block: Block, texts: dict[int, Row]) -> None:
    """Place the rows without values that interrupt a table."""
    for place, row in texts.items():
        heading = row.filled == row.cells[:1] and len(block.first.filled) > 1
        if heading or row.is_comment or _repeats_header(row, block):
            block.skipped.append(row)
        else:
            # Its cells are refused by name later.
            block.runs.append((place, place + 1))


def _is_remark(rows: Rows, block: Block, following: Row) -> bool:
    """Whether a block is a few lines of settings, to judge by the first row of the table that follows."""
    if len(block.runs) > _LONGEST_REMARK or len(block.body) > _LONGEST_REMARK:
        return False
    body, width = [row.filled for row in rows.take(block.body)], len(following.filled)
    labelled = all(is_text(filled[0]) or len(filled) == 1 < width for filled in body)
    pairs = not block.above and all(len(filled) == 2 and any(map(is_text, filled)) for filled in body)
    narrow = all(len(filled) < width for filled in body)
    return (labelled or pairs) and (narrow or not is_text(following.filled[0]))


def position(name: str, wanted: int | str, titles: list[str]) -> int:
    """The place of a sheet or table, given by its title, its number from 1, or a part of its title."""
    text = str(wanted).strip().casefold()
    found = [place for place, title in enumerate(titles) if isinstance(wanted, str) and title.casefold() == text]
    if not found and text.isdecimal():
        found = [int(text) - 1] if 1 <= int(text) <= len(titles) else []
    elif not found:
        found = [place for place, title in enumerate(titles) if text in title.casefold()]
    if len(found) != 1:
        menu = "; ".join(f"{place} {shown(title)}" for place, title in enumerate(titles[:30], 1))
        raise ModelError(
            f"{option(name, wanted)} matches {counted(len(found), name)}. Give a number or a title: {menu}."
        )
    return found[0]
