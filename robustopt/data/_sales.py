"""Logs of sales, which have a row for each sale and none where nothing was sold."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustopt._checks import Array, counted
from robustopt.data._limits import check_cells
from robustopt.data._notes import Notes, option, row_name

_SATURDAY = 5
# After this many days, a day of the week without any row is taken to be closed.
_THREE_WEEKS = 21


def by_day(index: pd.Index, notes: Notes) -> pd.Index:
    """The days of the sales, if each has its own time. Times on a grid, such as the full hours, stay."""
    if not isinstance(index, pd.DatetimeIndex) or (index == index.floor("15min")).all():
        return index
    notes.warn("Took each row as a sale, and its day as its date.")
    return index.normalize()


def omitted_dates(dates: pd.Index) -> pd.Index:
    """The days, weeks or months that sorted dates pass over, or the numbers that numbered periods do."""
    if len(dates) < 2:
        return dates[:0]
    if pd.api.types.is_integer_dtype(dates) and dates[-1] < 1000:
        return pd.Index(np.arange(dates[0], dates[-1]), name=dates.name).difference(dates)
    if not isinstance(dates, pd.DatetimeIndex) or not dates.is_normalized:
        return dates[:0]
    if dates.is_month_start.all() or dates.is_month_end.all():
        months = np.gcd.reduce(np.diff(12 * dates.year + dates.month))
        every = pd.date_range(dates[0], dates[-1], freq=f"{months}{'MS' if dates.is_month_start[0] else 'ME'}")
    else:
        every = pd.date_range(dates[0], dates[-1], freq=f"{np.gcd.reduce((dates - dates[0]).days)}D")
        short = (dates[-1] - dates[0]).days < _THREE_WEEKS
        every = every[every.day_of_week.isin(dates.day_of_week) | (short & (every.day_of_week < _SATURDAY))]
    return every.as_unit("us").rename(dates.name).difference(dates)


def filled(frame: pd.DataFrame, absent: Array, value: float, omitted: pd.Index, notes: Notes) -> pd.DataFrame:
    """The frame with `value` in its absent cells, and in a new row for each omitted date."""
    gaps = f"{option('absent', float('nan'))} leaves them missing"
    if absent.any():
        row, column = np.argwhere(absent)[0]
        notes.warn(
            f"Took {counted(int(absent.sum()), 'cell')} without a row to be {value:g}, "
            f"such as {frame.columns[column]!r} at {row_name(frame.index[row])}; {gaps}."
        )
        frame = frame.mask(absent, value)
    if len(omitted):
        check_cells((len(frame) + len(omitted)) * frame.shape[1])
        notes.warn(f"Took {_described(omitted)}, to be {value:g}; {gaps}.")
        frame = frame.reindex(frame.index.union(omitted), fill_value=value)
    return frame


def mention(absent: Array, omitted: pd.Index, notes: Notes) -> None:
    """Say what has no row, where it is not clear that this means no sale."""
    zero = f"If nothing was sold there, set {option('absent', 0)}."
    if absent.any():
        notes.say(f"Left {counted(int(absent.sum()), 'cell')} without a row missing. {zero}")
    if len(omitted):
        notes.warn(f"The data passes over {_described(omitted)}. {zero}")


def _described(omitted: pd.Index) -> str:
    return f"{counted(len(omitted), 'date')} without any row, such as {row_name(omitted.tolist()[0])}"
