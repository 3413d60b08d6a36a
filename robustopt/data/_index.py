"""Find a table's dates, and give each column its index."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt.data import _dates, _extras, _words
from robustopt.data._cells import is_missing, key, time_of_day
from robustopt.data._columns import Column, Table
from robustopt.data._notes import Notes
from robustopt.data._options import Options

# A second date under such a name belongs to the row, and not to the columns after it.
_OTHER_DATE = re.compile(r"settle|ship|deliver|expir|matur|exdiv|^exdate|pay|due|record|report|updat|^end|end$|^close")


def take_dates(table: Table, options: Options, notes: Notes) -> None:
    """Move the dates from the table to its columns' index. Without any, the rows are numbered."""
    table.set_index(pd.RangeIndex(len(table.columns[0].cells)))
    if options.date_column is False:
        return
    if groups := _side_by_side(table, options):
        _date_each(table, groups, options, notes)
    elif column := _date_column(table, options):
        parts = [column] if options.date_format is not None else _with_finer_parts(column, table)
        table.set_index(joined(parts, options, notes))
        table.drop(parts)


def _date_column(table: Table, options: Options) -> Column | None:
    if isinstance(options.date_column, str):
        return table.find("date_column", options.date_column)
    if spelled := [column for column in table.columns if column.holds_dates]:
        return next((column for column in spelled if column.key in _words.DATES), spelled[0])
    for place, column in enumerate(table.columns):
        if _words.calendar_part(column.key) == "year" and _is_only_a_label(column, table):
            continue
        if _holds_numbered_dates(column, place == 0, options):
            return column
        if column.key in _words.DATES and column.sample and (column.key != "data" or not column.holds_numbers()):
            return None if _extras.counts_rows(column) else column
    return table.columns[0] if options.date_format is not None else None


def _is_only_a_label(year: Column, table: Table) -> bool:
    """Whether the rows are shorter periods than the column of years and its finer parts can tell."""
    parts = {_words.calendar_part(column.key) for column in table.columns}
    if "week" in parts and "day" not in parts:
        # Countries number their weeks differently, so a year and a week are no date.
        return True
    keyed = any(column.holds_words or _words.is_identifier(column.key) for column in table.columns)
    return not (keyed or parts & {"month", "quarter"}) and 2 * len(set(year.cells)) <= len(year.cells)


def _holds_numbered_dates(column: Column, first: bool, options: Options) -> bool:
    titled = column.key in _words.DATES or column.key in _words.PERIODS
    unnamed = (bool(column.header) and not column.key) or (first and bool(_words.COUNTERS.fullmatch(column.key)))
    if not (titled or unnamed or first or "time" in column.key) or column.bare is None or not column.sample:
        return False
    values = column.bare[~np.isnan(column.bare)][:30]
    if _ticks_like_a_clock(values) or (first and not column.key and _counts_days(values)):
        return True
    if not (titled or unnamed):
        return False
    if options.date_format is not None:
        return True
    spelling = _dates.numeric_format(values, titled)
    # Prices near 2000 must not pass for years.
    steps = np.diff(values)
    if spelling == "YYYY" and not titled:
        return set(steps) in ({1}, {-1})
    steady = (steps >= 0).all() or (steps <= 0).all() or spelling == "YYYYMMDD"
    return spelling is not None and bool(steady or (titled and _words.calendar_part(column.key) == "year"))


def _ticks_like_a_clock(values: Array) -> bool:
    """Whether numbers are Unix times that run one way, in equal steps or whole minutes, and a month at most."""
    spelling = _dates.numeric_format(values, named=True) or ""
    if not spelling.startswith("Unix") or len(values) < 2:
        return False
    steps = np.diff(values) / {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[spelling.split()[1]]
    one_way = (steps > 0).all() or (steps < 0).all()
    regular = (steps % 60 == 0).all() or (len(steps) > 2 and (steps == steps[0]).all())
    return bool(one_way and regular and np.median(np.abs(steps)) <= 31 * 86400)


def _counts_days(values: Array) -> bool:
    """Whether numbers are a spreadsheet's dates since 1970, a business day, a week or a month apart."""
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    spacings = ({1, 2, 3, 4, 5}, {6, 7, 8}, set(range(28, 35)))
    regular = len(steps) > 1 and any(set(steps) <= spacing for spacing in spacings)
    return regular and values.min() >= 25_569 and values.max() < 55_000


def _with_finer_parts(column: Column, table: Table) -> list[Column]:
    """The column, and those that refine it: a year's quarter or month, a month's day, a day's time."""
    named = {_words.calendar_part(other.key): other for other in reversed(table.columns)}
    parts = [column]
    if _words.calendar_part(column.key) == "year":
        if "month" not in named or "day" not in named:
            return [column, *[named[part] for part in ("month", "quarter") if part in named][:1]]
        parts += [named["month"], named["day"]]
    following = table.columns[table.columns.index(column) + 1 :][:1]
    times = [other for other in table.columns if other is not column and _holds_times(other, other in following)]
    return parts + times[:1]


def _holds_times(column: Column, follows_dates: bool) -> bool:
    hours = _words.calendar_part(column.key) == "hour"
    if not (hours or follows_dates or column.key in ("time", "zeit", "uhrzeit")):
        return False
    if column.whole is not None:
        return column.key == "time" or (hours and column.whole.min() >= 0 and column.whole.max() <= 24)
    return bool(column.sample) and all(":" in cell and time_of_day(cell) for cell in column.sample)


def joined(parts: list[Column], options: Options, notes: Notes) -> pd.DatetimeIndex:
    if len(parts) == 1:
        return _dates.parse(parts[0], options, notes).stamps
    first = parts[0]
    cells = [cell.removesuffix("T00:00:00") for cell in first.texts()]
    for part in parts[1:]:
        cells = [cell + text for cell, text in zip(cells, _suffixes(part), strict=True)]
    return _dates.parse(replace(first, cells=np.array(cells, object)), options, notes).stamps


def _suffixes(part: Column) -> list[str]:
    """What each cell of a finer part adds to the text of its date."""
    kind = _words.calendar_part(part.key)
    texts = part.texts() if part.whole is None else [f"{value:.0f}" for value in part.whole]
    if kind in ("month", "day"):
        return [f"-{text}" for text in texts]
    if kind == "quarter":
        return [f"-Q{text.lstrip('Qq')}" for text in texts]
    if part.whole is None:
        return [f" {text}" for text in texts]
    # A number is the hour, HHMM or HHMMSS.
    digits = 2 if part.whole.max() <= 24 else 4 if part.whole.max() <= 2400 else 6
    clocks = (text.zfill(digits).ljust(6, "0") for text in texts)
    return [f" {clock[:2]}:{clock[2:4]}:{clock[4:]}" for clock in clocks]


def _side_by_side(table: Table, options: Options) -> dict[Column, list[Column]]:
    """Each column of dates with the columns that it dates, where several series have their own dates."""
    dated = [column for column in table.columns if column.holds_dates or _holds_named_numbers(column)]
    if len(dated) < 2 or any(_OTHER_DATE.search(column.key) for column in dated[1:]):
        return {}
    alike = len({column.key.rstrip("0123456789") for column in dated}) == 1 and bool(dated[0].key)
    if options.names or (options.date_column is not None and len({column.key for column in dated}) > 1):
        return {}
    # The dates may also stand to the right of their series.
    columns = table.columns[::-1] if table.columns[-1] is dated[-1] else table.columns
    groups: dict[Column, list[Column]] = {}
    for column in columns:
        if column in dated:
            groups[column] = []
        elif groups:
            next(reversed(groups.values())).append(column)
        elif column.holds_numbers() and not _extras.counts_rows(column):
            return {}
    sizes = {sum(column.holds_numbers() for column in group) for group in groups.values()}
    return groups if min(sizes) > 0 and (alike or len(sizes) == 1) else {}


def _holds_named_numbers(column: Column) -> bool:
    """Whether the column is named as dates and holds them as numbers, such as Excel's."""
    named = column.key.rstrip("0123456789") in _words.DATES - {"data"}
    return named and _dates.numeric_format(column.bare, named=True) is not None


def _date_each(table: Table, groups: dict[Column, list[Column]], options: Options, notes: Notes) -> None:
    dated: dict[Column, Column] = {}
    # The longest series is the likeliest to show whether the day comes first.
    for dates in sorted(groups, key=lambda dates: -_is_filled(dates).sum()):
        # A series that is shorter than the others ends in empty cells.
        rows = np.logical_or.reduce([_is_filled(column) for column in (dates, *groups[dates])])
        index, dayfirst = _dates.parse(dates.take(rows), options, notes)
        options = options if dayfirst is None else replace(options, dayfirst=dayfirst)
        for column in groups[dates]:
            dated[column] = replace(column.take(rows), header=_inherited(column, dates), index=index)
    table.columns = [dated[column] for column in table.columns if column in dated]
    notes.say(f"Joined {len(groups)} series on their own columns of dates.")


def _is_filled(column: Column) -> Array:
    if column.cells.dtype != object:
        return ~pd.isna(column.cells)
    return np.array([not is_missing(cell) for cell in column.cells], bool)


def _inherited(column: Column, dates: Column) -> list[str]:
    """The column's header. An asset's name may stand over its dates, as a merged cell leaves it."""
    pairs = zip(column.header, dates.header, strict=True)
    return [own or ("" if key(other) in _words.DATES else other) for own, other in pairs]
