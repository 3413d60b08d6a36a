"""Hand a table's rows to pandas' parser.

The first rows say which columns are plain numbers or ISO dates. A column is converted only if all its cells bear that
out. Any other comes back as text, for the readers that know every spelling.
"""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt.data._cells import ISO_DATE, is_missing, is_number
from robustopt.data._numbers import mark_of
from robustopt.data._options import Options
from robustopt.data._rows import Cells, Row

SAMPLE = 40
_USUAL_GAPS = ("", "NA", "NaN", "#N/A")
# Digits with a leading zero, or more than a float holds, may be a name.
_PLAIN = {
    mark: re.compile(rf"(?!0\d+$|\d{{16,}}$)[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d+)? *", re.ASCII)
    for mark in ".,"
}
# Before pandas 3.1, the default converter may be wrong in the last digit.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class Body(NamedTuple):
    """A table's rows: `rows` of them, from the offset `start` of some text."""

    content: bytes
    start: int
    rows: int
    delimiter: str


def read(body: Body, sample: list[Row], labels: Collection[int], options: Options) -> Cells:
    """The columns of rows that are known to be wide enough. `sample` holds the first of them."""
    firsts = list(zip(*(row.cells for row in sample), strict=True))
    witnesses = _witnesses(firsts, [row.line for row in sample])
    shown = [mark for mark in witnesses if mark]
    decimal = options.decimal or (shown[0] if len(shown) == 1 else ".")

    types: dict[int, Any] = {}
    gaps: dict[int, list[str]] = {}
    for place, cells in enumerate(firsts):
        others = {cell for cell in cells if not _PLAIN[decimal].fullmatch(cell)}
        if options.date_format is None and all(map(ISO_DATE.fullmatch, cells)):
            # The byte to spare shows a longer cell.
            types[place] = f"S{len(cells[0]) + 1}"
        elif place not in labels and all(_is_gap(cell, options) for cell in others):
            gaps[place] = [*_USUAL_GAPS, *others]
        else:
            types[place] = str
    parsed = _parse(body, range(len(firsts)), dtype=types, na_values=gaps, decimal=decimal, **_EXACT)
    marked = [place for place in gaps if parsed[place].dtype.kind == "f"]
    columns = {place: _converted(parsed.pop(place), types.get(place)) for place in range(len(firsts))}
    columns |= _as_text(body, [place for place, cells in columns.items() if cells is None])

    if options.decimal is None and len(shown) != 1 and (shown or _may_be_commas(columns.values(), body.delimiter)):
        # The first rows do not settle the mark, so all cells must have their say.
        columns |= _as_text(body, [place for place in marked if columns[place].dtype != object])
        return Cells(list(columns.values()))
    return Cells(list(columns.values()), witnesses.get(decimal) or witnesses.get(""))


def _witnesses(columns: Sequence[Sequence[str]], lines: list[int]) -> dict[str, tuple[int, str]]:
    """The line and the text of a cell that shows each decimal mark. The key "" has one that fits both."""
    found: dict[str, tuple[int, str]] = {}
    for cells in columns:
        text = "".join(cells)
        if any(mark in text and mark not in found for mark in ".,"):
            for line, cell in zip(lines, cells, strict=True):
                mark = mark_of(cell)
                if mark is not None:
                    found.setdefault(mark, (line, cell))
                if mark:
                    break
    return found


def _is_gap(cell: str, options: Options) -> bool:
    return is_missing(cell) or (cell in (options.na_values or ()) and not is_number(cell))


def _parse(body: Body, places: Sequence[int], **how: Any) -> dict[int, pd.Series]:
    file = io.BytesIO(body.content)
    file.seek(body.start)
    with warnings.catch_warnings():
        # A column of mixed types is read again, as text.
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        frame = pd.read_csv(
            file,
            sep=body.delimiter,
            nrows=body.rows,
            header=None,
            usecols=list(places),
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            engine="c",
            **how,
        )
    return dict(frame.items())


def _converted(column: pd.Series, asked: Any) -> Any:
    """The column's array, or None if a cell is not what the first rows promised."""
    if asked is str:
        return _texts(column)
    if asked is None:
        return column.to_numpy(float) if column.dtype.kind in "fi" else None
    return _iso_dates(np.ascontiguousarray(column, asked))


def _iso_dates(cells: Array) -> Array | None:
    """The datetimes of byte strings, if all are valid and have the shape of the first.

    NumPy's own cast crashes the interpreter on an impossible date in a long array.
    """
    letters = np.ascontiguousarray(cells.view(np.uint8).reshape(len(cells), -1).T)
    for row in letters:
        low, high = (ord("0"), ord("9")) if chr(row[0]).isdigit() else (row[0], row[0])
        if row.min() < low or row.max() > high:
            return None

    def number(*places: int) -> Array:
        total = np.zeros(len(cells), np.int32)
        for place in places:
            total *= 10
            total += letters[place] - ord("0")
        return total

    codes, numbers = pd.factorize(number(0, 1, 2, 3, 5, 6, 8, 9))
    days = pd.to_datetime([f"{day:08}" for day in numbers.tolist()], format="%Y%m%d", errors="coerce")
    hour, minute, second = (number(at, at + 1) if at < cells.itemsize - 1 else number() for at in (11, 14, 17))
    if days.hasnans or hour.max() > 23 or minute.max() > 59 or second.max() > 59:
        return None
    return days.to_numpy("datetime64[us]")[codes] + (3600 * hour + 60 * minute + second).astype("timedelta64[s]")


def _as_text(body: Body, places: list[int]) -> dict[int, Array]:
    parsed = _parse(body, places, dtype=str, na_filter=False) if places else {}
    return {place: _texts(parsed.pop(place)) for place in places}


def _texts(column: pd.Series) -> Array:
    if column[:SAMPLE].is_unique and column[:: len(column) // 1000 + 1].is_unique:
        return column.to_numpy(object)
    # Equal cells then share one string.
    codes, distinct = pd.factorize(column)
    return distinct.to_numpy(object)[codes]


def _may_be_commas(columns: Collection[Array], delimiter: str) -> bool:
    """Whether anything hints at decimal commas. Semicolons are the sign of a country that uses them."""
    texts = (cell for cells in columns if cells.dtype == object for cell in cells)
    return delimiter == ";" or any("," in cell and is_number(cell) for cell in texts)
