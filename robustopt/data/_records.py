"""Tables of records, such as a broker's list of holdings: a header, and a row of text for each record."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from robustopt._checks import counted, listed
from robustopt.data import _numbers, _source
from robustopt.data._cells import Exact, is_value, key, label, plain
from robustopt.data._columns import Column, Table
from robustopt.data._notes import Notes, line_list, shown
from robustopt.data._rows import Row
from robustopt.errors import ModelError

_TOTAL = re.compile(r"(account|grand|sub|portfolio|positions?)?totals?|summe|gesamt(summe)?")
# The header is among this many first rows.
_TOP = 60


def read_records(path: str | os.PathLike[str], is_wanted: Callable[[list[str]], bool] | None = None) -> pd.DataFrame:
    """A file's first table as stripped text, under its header's names and indexed by line.

    Titles, empty rows, a closing total and the text below are skipped, and listed in `attrs["notes"]`. Of several
    tables, it takes the first whose header `is_wanted`, if there is one.
    """
    notes = Notes()
    try:
        every = _source.records(Path(os.path.expanduser(path)), notes)
        rows = [row for row in every.take(range(len(every))) if row.filled]
        wanted = [
            at for at, row in enumerate(rows[:-1]) if is_wanted and not _has_values(row) and is_wanted(row.filled)
        ]
        place = wanted[0] if wanted else _header_place(rows)
        if place:
            notes.say(f"Skipped the text above the table ({line_list(row.line for row in rows[:place])}).")
        frame = _frame(rows[place], _body(rows[place], rows[place + 1 :], notes))
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from error.__cause__
    frame.attrs["delimiter"] = every.delimiter
    return notes.attach(frame)


def numbers(frame: pd.DataFrame, column: str, decimal: str | None = None) -> pd.Series:
    """One column of `read_records` as floats, NaN where a cell is missing. The other columns may show its mark."""
    lines = frame.index.to_numpy()
    cells = frame[column].to_numpy(object)
    if decimal is None:
        texts = [Column([], frame[name].to_numpy(), lines) for name in frame if frame[name].dtype == object]
        table = Table(texts, delimiter=frame.attrs.get("delimiter", ","))
        decimal = _numbers.decimal_mark(table, [Column([], cells, lines)], Notes())

    def place(row: int) -> str:
        return f"Line {lines[row]}, column {column!r}"

    values, _ = _numbers.parse(cells, decimal, (), place, advice=False)
    return pd.Series(values, frame.index, name=column)


def _has_values(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _breadth(row: Row) -> int:
    """The number of filled cells. A header may leave its first one empty."""
    return len(row.filled) + (not row.cells[0].strip() and all(map(str.strip, row.cells[1:])))


def _header_place(rows: list[Row]) -> int:
    """The first row of names that is no title, no setting and no heading over groups of columns."""
    top = rows[:_TOP]
    widest = max((_breadth(row) for row in top if not row.is_comment), default=0)
    wide = [
        place
        for place, row in enumerate(top[: len(rows) - 1])
        if 2 * _breadth(row) > widest and not row.is_comment and not row.filled[0].strip().endswith(":")
    ]
    # A name may be a number, such as a year, but most are not.
    places = [place for place in wide if 2 * sum(map(is_value, top[place].cells)) < _breadth(top[place])]
    worded = [place for place in places if not _has_values(top[place])]
    for place in worded or places:
        if not any(_outranks(rows, later, place) for later in worded if later > place):
            return place
    raise ModelError("It needs a row of names with records below it.")


def _outranks(rows: list[Row], later: int, place: int) -> bool:
    """Whether a later row of words shows the row at `place` to be part of the title."""
    breadth, other = _breadth(rows[place]), _breadth(rows[later])
    if later == place + 1 and other > breadth:
        return True
    apart = rows[later].line > rows[later - 1].line + 1
    if later == place + 1:
        return apart and other == breadth and _has_values(rows[later + 1])
    # Settings are pairs of a name and a value, and few of their values are numbers.
    counted_rows = sum(map(_has_values, rows[place + 1 : later]))
    settings = breadth == 2 and counted_rows <= 2 and later - place < 12
    return settings and (other > 2 or (apart and _has_values(rows[later + 1]) and not rows[later].repeats(rows[place])))


def _body(header: Row, rows: list[Row], notes: Notes) -> list[Row]:
    body: list[Row] = []
    skipped: list[Row] = []
    apart = False
    for place, row in enumerate(rows):
        apart = apart or (bool(body) and row.line > rows[place - 1].line + 1)
        if row.is_comment or row.repeats(header):
            skipped.append(row)
        elif apart and _has_values(body[-1]) and _starts_table(rows[place : place + 2]):
            notes.warn(f"Read the first table, and skipped the one from line {row.line}.")
            break
        elif _is_prose(row, header, apart):
            skipped.append(row)
        else:
            body.append(row)
            apart = False
    while len(body) > 1 and _TOTAL.fullmatch(key(body[-1].filled[0])):
        notes.say(f"Skipped the total on line {body.pop().line}.")
    if skipped:
        lines = line_list(row.line for row in skipped)
        notes.say(f"Skipped {lines}: not records, such as {shown(skipped[0].filled[0])}.")
    if not body:
        raise ModelError(f"It has no records below the names on line {header.line}.")
    return body


def _starts_table(pair: list[Row]) -> bool:
    """Whether these are a row of names and a row with numbers."""
    return [_has_values(row) for row in pair if _breadth(row) > 1] == [False, True]


def _is_prose(row: Row, header: Row, apart: bool) -> bool:
    """Whether the row is a heading or a disclaimer. `apart` says that an empty row parts it from the records."""
    filled = row.filled
    sentence = len(filled[0].split()) > 5
    if len(filled) == 1 < _breadth(header):
        return sentence or apart or (len(row.cells) == 1 and not row.open_ended)
    # The commas of a sentence cut it into cells.
    return not _has_values(row) and (sentence or apart) and len(row.cells) != len(header.cells) and not row.open_ended


def _frame(header: Row, body: list[Row]) -> pd.DataFrame:
    width = max(len(row.cells) for row in [header, *body]) if header.open_ended else len(header.cells)
    for row in body:
        if any(map(str.strip, row.cells[width:])):
            raise ModelError(
                f"Line {row.line} has {counted(len(row.cells), 'cell')} ({listed(row.cells, 4)}), but the header has "
                f"{width}. Put quotes around a cell that holds the delimiter."
            )
    cells = np.array([[_stripped(cell) for cell in row.resized(width)] for row in body], object)
    titles = [label(cell) for cell in header.resized(width)]
    kept = [place for place, title in enumerate(titles) if title or any(cells[:, place])]
    names = [titles[place] or f"column {place + 1}" for place in kept]
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ModelError(f"The header repeats {listed(repeated)}. Rename or drop the copies.")
    return pd.DataFrame(cells[:, kept], pd.Index([row.line for row in body], name="line"), names, dtype=object)


def _stripped(cell: str) -> str:
    if isinstance(cell, Exact):
        return cell
    return label(plain(cell) if cell.lstrip().startswith('="') else cell)
