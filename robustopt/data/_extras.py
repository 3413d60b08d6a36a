"""Columns that are no asset and no product (row numbers, parts of the date, totals, volumes), and rows of totals.

One is left out only if both its name and its numbers say so, and `columns` keeps a column.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from robustopt._checks import Array, listed
from robustopt.data import _words
from robustopt.data._cells import folded, key
from robustopt.data._columns import Column, Table
from robustopt.data._notes import Doubt, Notes, option
from robustopt.data._selection import Selection

_TOTAL = re.compile(r"\b((grand|sub)?totals?|totale|totaal|sum|summe|suma|gesamt\w*|all|overall|combined)\b")
_VOLUME = re.compile(r"\b(volumen?|market ?cap\w*|mkt ?cap|shares outstanding|open interest)\b")
_WORD_GAP = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")
# Fewer rows may count up, or add up, by chance.
_ENOUGH = 5


def counts_rows(column: Column) -> bool:
    """Whether the column counts from 0 or 1, or down to there."""
    values = column.whole
    if values is None or len(values) < 2 or min(values[0], values[-1]) not in (0, 1):
        return False
    return bool((np.diff(values) == 1).all() or (np.diff(values) == -1).all())


def is_calendar(column: Column) -> bool:
    part = _words.calendar_part(column.key)
    if part is None or column.whole is None:
        return False
    low, high = _words.CALENDAR_RANGES[part]
    return bool(low <= column.whole.min() and column.whole.max() <= high)


def is_label(column: Column) -> bool:
    """Whether the column's numbers only stand for things, such as stores or invoices."""
    named = _words.is_identifier(column.key) or _words.RECEIPTS.fullmatch(column.key) or column.key == "id"
    return bool(named) and column.whole is not None


def is_total(name: str) -> bool:
    return _TOTAL.search(_spaced(name)) is not None


def _spaced(name: str) -> str:
    return folded(_WORD_GAP.sub(" ", name))


def drop_counter(table: Table, selection: Selection, notes: Notes) -> None:
    """Remove the row numbers that pandas, R and people put before the first column."""
    first = table.columns[0]
    titled = _words.COUNTERS.fullmatch(first.key) or first.key in _words.PERIODS | _words.DATES
    if not first.header or not titled or len(table.columns) < 2 or first.whole is None:
        return
    # pandas writes the labels of a filtered frame, with gaps, under an empty name.
    labels = not first.name and first.whole.min() >= 0 and pd.Index(first.whole).is_unique
    if (labels or counts_rows(first)) and not selection.asks_for(first.name):
        notes.warn(f"Left out the first column{f', {first.name!r}' if first.name else ''}: it numbers the rows.")
        selection.seen.append(first.name)
        table.drop([first])


def without_labels(columns: dict[str, Column], selection: Selection, notes: Notes) -> dict[str, Column]:
    """The columns, by name, without those whose numbers label the rows."""
    doubtful = {name: column for name, column in columns.items() if not selection.asks_for(name)}
    reasons = {name: reason for name, column in doubtful.items() if (reason := _labels_rows(column))}
    if len(reasons) == len(columns):
        return columns
    for name, column in doubtful.items():
        if name in reasons:
            _leave_out(name, reasons[name], notes)
        elif len(columns) > 1 and is_label(column) and not pd.Index(column.whole).is_unique:
            notes.warn(f"Read {name!r} as a series. If it says which series a row is of, set {option('names')}.")
        elif len(columns) > 1 and counts_rows(column) and len(column.cells) >= _ENOUGH:
            _doubt(name, "seems to number the rows", notes)
    return {name: column for name, column in columns.items() if name not in reasons}


def _labels_rows(column: Column) -> str | None:
    values = column.whole
    if values is None:
        return None
    timed = column.key in _words.PERIODS | _words.DATES - {"data"}
    rising = len(values) >= _ENOUGH and (np.diff(values) == 1).all()
    if is_calendar(column) or (timed and (rising or counts_rows(column) or values.min() >= 10_000)):
        return "it is part of the date"
    named = bool(column.name) and _words.ROW_NUMBERS.fullmatch(column.key)
    if (named and (rising or counts_rows(column))) or (
        not column.name and len(values) >= _ENOUGH and counts_rows(column)
    ):
        return "it numbers the rows"
    if is_label(column) and (_words.RECEIPTS.fullmatch(column.key) or (len(values) > 2 and np.ptp(values) == 0)):
        return "its numbers are names"
    return None


def without_sums(frame: pd.DataFrame, returns: bool, selection: Selection, notes: Notes) -> pd.DataFrame:
    """The frame without its totals and, among prices or returns, without its volumes."""
    frame = _without_total_rows(frame, returns, notes)
    if frame.shape[1] < 2:
        return frame
    names, values = list(frame.columns), frame.to_numpy()
    totals = [place for place, name in enumerate(names) if is_total(name)]
    reasons = {}
    for place, name in enumerate(names):
        if selection.asks_for(name):
            continue
        if returns and _is_volume(name, values[:, place]):
            reasons[name] = "it is no price and no return"
        elif place in totals and _is_sum(values, place, totals, names):
            reasons[name] = "it is the sum of other columns"
        elif place in totals and key(name).removeprefix("grand").rstrip("s") == "total":
            _doubt(name, "is named as a total, but is not the sum of the other columns", notes)
    if len(reasons) == len(names):
        return frame
    for name, reason in reasons.items():
        _leave_out(name, reason, notes)
    if not totals and not returns:
        _doubt_unnamed_sums(frame, notes)
    return frame.drop(columns=list(reasons)) if reasons else frame


def _is_volume(name: str, values: Array) -> bool:
    # "Vol" may also be a volatility, which is far smaller.
    words = _spaced(name)
    least = 1 if _VOLUME.search(words) else 1000 if "vol" in words.split() else None
    return least is not None and not (values < 0).any() and bool((values > least).any())


def _without_total_rows(frame: pd.DataFrame, returns: bool, notes: Notes) -> pd.DataFrame:
    """Among labels such as "Week 1", a total looks like one more period. Among dates it has been refused."""
    values, totals = frame.to_numpy().T, []
    if pd.api.types.is_string_dtype(frame.index):
        names = list(map(str, frame.index))
        totals = [place for place, name in enumerate(names) if is_total(name)]
        sums = [place for place in totals if _is_sum(values, place, totals, names)]
        doubted = [place for place in totals if place not in sums and "total" in key(names[place])]
        if frame.shape[1] == 1:  # One number can add up by chance, as the weight of the ticker ALL may.
            sums, doubted = [], sums + doubted
        _doubt_rows([names[place] for place in doubted], notes)
        if sums:
            notes.warn(f"Left out the row {listed(names[place] for place in sums)}: it is the sum of other rows.")
            return frame.iloc[np.delete(np.arange(len(frame)), sums)]
    if not totals and not returns and len(frame) >= _ENOUGH:
        for word, row in (("first", values[:, 0]), ("last", values[:, -1])):
            if (row > 0).all() and np.allclose(np.nansum(values, axis=1) - row, row, rtol=1e-6, atol=0):
                notes.warn(f"The {word} row is the sum of the others. If it is a total, remove it.", Doubt)
    return frame


def doubt_total_rows(table: Table, notes: Notes) -> None:
    """In a table without dates or labels, a column of words may still call a row a total."""
    for column in table.columns:
        if isinstance(column.index, pd.RangeIndex) and column.holds_words:
            _doubt_rows([name for name in pd.unique(column.cells) if "total" in key(name)], notes)


def _doubt_rows(names: list[str], notes: Notes) -> None:
    if names:
        notes.warn(f"Kept the row {listed(names, 3)}. If it is a total, remove it.", Doubt)


def _is_sum(values: Array, place: int, totals: list[int], names: list[str]) -> bool:
    """Whether a total is of all other columns, of those up to the next total on either side, or of its namesakes."""
    width = len(names)
    before = max((other for other in totals if other < place), default=-1)
    after = min((other for other in totals if other > place), default=width)
    others = [other for other in range(width) if other not in totals]
    # "All Bread" is the sum of "North Bread" and "South Bread".
    start, _, end = _TOTAL.sub("\n", _spaced(names[place]), count=1).partition("\n")
    namesakes = [other for other in others if (name := _spaced(names[other])).startswith(start) and name.endswith(end)]
    runs = [list(range(before + 1, place)), list(range(place + 1, after))]
    return any(_adds_up(values, place, parts) for parts in (others, *runs, namesakes))


def _adds_up(values: Array, place: int, parts: list[int]) -> bool:
    """Whether a column is the sum of others in most rows. The file may have rounded each of them."""
    if len(parts) < 2:
        return False
    total = values[:1000, place]
    errors = np.abs(np.nansum(values[:1000, parts], axis=1) - total)[np.abs(total) > 0]
    return errors.size > 0 and np.mean(errors <= 0.01 * np.abs(total[np.abs(total) > 0])) >= 0.8


def _doubt_unnamed_sums(frame: pd.DataFrame, notes: Notes) -> None:
    values = frame.to_numpy()
    if len(values) < _ENOUGH:
        return
    for place in (0, frame.shape[1] - 1):
        if _adds_up(values, place, [other for other in range(frame.shape[1]) if other != place]):
            _doubt(frame.columns[place], "is the sum of the other columns", notes)


def _leave_out(name: str, reason: str, notes: Notes) -> None:
    notes.warn(f"Left out {name!r}: {reason}. Naming it in {option('columns')} keeps it.")


def _doubt(name: str, reason: str, notes: Notes) -> None:
    notes.warn(f"Kept {name!r}, which {reason}; {option('exclude')} leaves it out.", Doubt)
