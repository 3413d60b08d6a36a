"""Read a column of dates. One spelling holds for the whole column."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt.data._cells import BEFORE_TIME, MONTHS, date_parts, plain, time_of_day
from robustopt.data._columns import Column
from robustopt.data._notes import Notes, option, shown
from robustopt.data._options import Options
from robustopt.errors import ModelError

_COUNTS = (
    (1e4, 8e4, "Excel days"),
    (1e8, 5e9, "Unix s"),
    (1e11, 5e12, "Unix ms"),
    (1e14, 5e15, "Unix us"),
    (1e17, 5e18, "Unix ns"),
)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Dates(NamedTuple):
    """A column's dates, and whether its cells showed that the day comes before the month."""

    stamps: pd.DatetimeIndex
    dayfirst: bool | None = None


def numeric_format(values: Array | None, named: bool) -> str | None:
    """How numbers spell dates, if they do. Counts of days or seconds need a `named` column."""
    if values is None or np.isnan(values).all():
        return None
    values = values[~np.isnan(values)]
    low, high = values.min(), values.max()
    for digits, spelling in ((4, "YYYY"), (6, "YYYYMM"), (8, "YYYYMMDD")):
        scale = 10 ** (digits - 4)
        if low >= 1800 * scale and high < 2200 * scale and (values % 1 == 0).all():
            months = values // (scale / 100) % 100
            return spelling if named or digits == 4 or ((months >= 1) & (months <= 12)).all() else None
    return next((spelling for start, stop, spelling in _COUNTS if named and start <= low and high < stop), None)


def parse(column: Column, options: Options, notes: Notes) -> Dates:
    """The dates, without a time zone. A month, quarter or year stands for its last day."""
    dayfirst = None
    if options.date_format is not None:
        dates = _formatted(column.texts(), options.date_format)
    elif column.cells.dtype.kind == "M":
        dates = pd.DatetimeIndex(column.cells)
    elif column.bare is not None and (spelling := numeric_format(column.bare, named=True)):
        dates = _numeric(column.bare, spelling)
        periods = spelling in ("YYYY", "YYYYMM")
        notes.say(f"Read the dates as {spelling}" + (", at each period's end." if periods else "."))
    else:
        dates, dayfirst = _written(column, options, notes)
    if dates.hasnans:
        spoilt = column.take(dates.isna())
        raise _not_a_date(spoilt.texts(1)[0], spoilt.lines[0])
    if _one_time_a_day(dates[:100]) and _one_time_a_day(dates):
        # Its time would only keep a row from matching those of other files.
        dates = dates.normalize()
    return Dates(dates.as_unit("us").rename("date"), dayfirst)


def _one_time_a_day(dates: pd.DatetimeIndex) -> bool:
    return bool(dates.unique().normalize().is_unique)


def _not_a_date(cell: str, line: int) -> ModelError:
    return ModelError(
        f"Line {line}: {shown(cell)} is not a date like the others. Mend it, remove the row if it is a total, or set "
        f"{option('date_format')} or {option('date_column')}."
    )


def _written(column: Column, options: Options, notes: Notes) -> Dates:
    """Dates in any spelling. Each distinct day and each distinct time is read once."""
    cells = column.cells if column.cells.dtype == object else column.texts()
    days: dict[str, int] = {}
    times: dict[str, int] = {}
    day_codes, time_codes = np.fromiter(_coded(cells, days, times), np.int32).reshape(-1, 2).T

    firsts = np.unique(day_codes, return_index=True)[1]
    parts = [[day] if re.fullmatch(r"\d{8}", day) else date_parts(day) or [] for day in days]
    calendar, dayfirst = _spelled(parts, list(days), column.lines[firsts], options, notes)
    dates = calendar[day_codes]
    clocks = [time_of_day(time) or (np.nan, False) for time in times]
    offsets = pd.to_timedelta([seconds for seconds, _ in clocks], unit="s").round("us")
    # With one time a day, the time is dropped, and its zone must not move the day.
    if (time_codes != time_codes[firsts][day_codes]).any() or offsets.hasnans:
        dates = dates + offsets.as_unit("us")[time_codes]
        if any(zoned for _, zoned in clocks):
            notes.say("Converted the times to UTC.")
    return Dates(dates, dayfirst)


def _coded(cells: Iterable[str], days: dict[str, int], times: dict[str, int]) -> Iterator[int]:
    """The code of each cell's day, and then that of its time. New days and times are given the next code."""
    for cell in cells:
        day, *time = BEFORE_TIME.split(plain(cell), 1)
        yield days.setdefault(day, len(days))
        yield times.setdefault(time[0] if time else "0:00", len(times))


def _formatted(cells: list[str], spelling: str) -> pd.DatetimeIndex:
    try:
        zoned = re.sub(r"%z$", "", spelling) != spelling
        if zoned:
            cells = [re.sub(r"(Z|[-+]\d\d:?\d\d)$", "", cell) for cell in cells]
        return pd.to_datetime(cells, format=spelling.removesuffix("%z"), errors="coerce").tz_localize(None)
    except (ValueError, re.error) as error:
        raise ModelError(f"date_format must be a format such as '%d/%m/%Y': {error}.") from error


def _numeric(values: Array, spelling: str) -> pd.DatetimeIndex:
    if spelling == "Excel days":
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    if spelling.startswith("Unix"):
        return pd.to_datetime(values, unit=spelling.split()[1]).round("us")
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return _calendar([_date([f"{value:.0f}"] if value == value else [], "ymd") for value in distinct])[codes]


def _calendar(dates: list[datetime.date | None]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.array(dates, "datetime64[D]").astype("datetime64[us]"))


def _date(parts: list[str], order: str) -> datetime.date | None:
    """The date of a cell's parts. `order` settles only what the parts leave open."""
    if len(parts) == 1:
        parts = [part for part in (parts[0][:4], parts[0][4:6] or "12", parts[0][6:]) if part]
    if not parts:
        return None
    word = next((part for part in parts if not part.isdecimal()), None)
    numbers = [part for part in parts if part != word]
    if word:
        month = str(MONTHS.get(word) or 3 * int(word[1]))
        year, *rest = numbers if len(numbers[0]) == 4 else numbers[::-1]
        day = rest[0] if rest else None
    elif len(parts) == 2:
        (year, month), day = parts if len(parts[0]) == 4 else parts[::-1], None
    else:
        order = "ymd" if len(parts[0]) == 4 else order
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4):
        return None
    full = int(year)
    if len(year) == 2:
        full += 2000 if 2000 + full <= datetime.date.today().year + 1 else 1900
    try:
        first = datetime.date(full, int(month), int(day or 1))
        if day is None:
            return (first + datetime.timedelta(31)).replace(day=1) - datetime.timedelta(1)
    except (ValueError, OverflowError):
        return None
    return first


def _spelled(parts: list[list[str]], cells: list[str], lines: Array, options: Options, notes: Notes) -> Dates:
    if any(len(part) == 2 for part in parts):
        notes.say("Dated each month or quarter at its last day.")
    if any(part and all(len(item) < 4 or item.isalpha() for item in part) for part in parts):
        notes.say(f"Read two-digit years as the hundred years up to {datetime.date.today().year + 1}.")
    unsettled = [
        row for row, part in enumerate(parts) if len(part) == 3 and len(part[0]) < 4 and "".join(part).isdecimal()
    ]
    if not unsettled:
        return Dates(_calendar([_date(part, "ymd") for part in parts]))

    example = unsettled[0]
    orders = list(_ORDERS) if options.dayfirst is None else ["dmy" if options.dayfirst else "mdy"]
    readings = {order: _calendar([_date(part, order) for part in parts]) for order in orders}
    (order, dates), *others = _plausible(readings, cells[example]).items()
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise _not_a_date(cells[row], lines[row])
    for _, other in others:
        if not dates.equals(other):
            row = int(np.argmax(dates != other))
            raise ModelError(
                f"Line {lines[row]}: the date {shown(cells[row])} may be {dates[row]:%d %B %Y} or "
                f"{other[row]:%d %B %Y}. Set {option('dayfirst', True)}, {option('dayfirst', False)} or "
                f"{option('date_format')}."
            )
    notes.say(f"Read the dates {_ORDERS[order]}: {shown(cells[example])} is {dates[example]:%Y-%m-%d}.")
    return Dates(dates, None if others or order == "ymd" else order == "dmy")


def _plausible(readings: dict[str, pd.DatetimeIndex], example: str) -> dict[str, pd.DatetimeIndex]:
    """The orders of day, month and year that read most cells, and of those the ones that give regular dates."""
    fewest = min(dates.isna().sum() for dates in readings.values())
    readings = {order: dates for order, dates in readings.items() if dates.isna().sum() == fewest}
    ordered = {
        order: dates
        for order, dates in readings.items()
        if dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    }
    readings = ordered or readings
    if "dmy" in readings and re.match(r"\d+\.", example):
        # No country writes the month first with dots.
        readings.pop("mdy", None)
    if not ordered:
        return readings
    # The first of each month, read the wrong way round, is twelve days in January and a year's gap.
    gaps = {order: _unevenness(dates) for order, dates in readings.items()}
    return {order: readings[order] for order in readings if gaps[order] < 100 * min(gaps.values())}


def _unevenness(dates: pd.DatetimeIndex) -> float:
    gaps = np.abs(np.diff(dates.unique().asi8))
    return float(gaps.max() / np.median(gaps)) if gaps.size else 1.0
