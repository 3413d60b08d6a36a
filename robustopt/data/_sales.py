"""Logs of sales, which have a row for each sale and none where nothing was sold."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustopt._checks import Array, counted, in_prose
from robustopt.data._limits import check_cells
from robustopt.data._notes import Doubt, Notes, option, row_name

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


def filled(frame: pd.DataFrame, absent: Array, value: float, closed: bool, notes: Notes) -> pd.DataFrame:
    """The frame with `value` in its absent cells, and in a new row for each omitted date unless those were `closed`."""
    if absent.any():
        row, column = np.argwhere(absent)[0]
        notes.warn(
            f"Took {counted(int(absent.sum()), 'cell')} without a row to be {value:g}, "
            f"such as {frame.columns[column]!r} at {row_name(frame.index[row])}."
        )
        frame = frame.mask(absent, value)
    omitted = omitted_dates(frame.index)
    if len(omitted) and closed:
        notes.say(f"Left out {_described(omitted)}, as closed.")
    elif len(omitted):
        check_cells((len(frame) + len(omitted)) * frame.shape[1])
        notes.warn(
            f"Took {_described(omitted)}, to be {value:g}. If you were closed then, set {option('absent', 'closed')}."
        )
        frame = frame.reindex(frame.index.union(omitted), fill_value=value)
    return frame


def doubt_gaps(absent: Array, notes: Notes) -> None:
    """In a log that lists no zeros, the complete rows are only the days on which the slowest seller sold."""
    if absent.any():
        notes.warn(
            f"Left {counted(int(absent.sum()), 'cell')} without a row missing, but this log lists no zeros, so they "
            f"may be days without a sale. Dropping them overstates demand. To leave out only the dates without any "
            f"row, set {option('absent', 'closed')}.",
            Doubt,
        )


def mention_closed_weekdays(dates: pd.Index, notes: Notes) -> None:
    """Name the days of the week that daily sales pass over, and that `omitted_dates` does not count."""
    if not isinstance(dates, pd.DatetimeIndex) or not dates.is_normalized or 1 not in dates.diff().days:
        return
    skipped = pd.date_range(dates[0], dates[-1]).difference(dates).difference(omitted_dates(dates))
    if len(skipped):
        days = in_prose([f"{day}s" for day in skipped.day_name().unique()])
        notes.say(f"Left out {days} as closed, since they never have a row.")


def mention_zero_rows(frame: pd.DataFrame, notes: Notes) -> None:
    zero = (frame == 0).all(axis=1).to_numpy()
    if frame.shape[1] > 1 and zero.any():
        first = row_name(frame.index[zero].tolist()[0])
        notes.say(
            f"Kept {counted(int(zero.sum()), 'row')} of only zeros, such as {first}. "
            "If you were closed then, delete such rows."
        )


def mention(absent: Array, omitted: pd.Index, notes: Notes) -> None:
    """Say what has no row, where it is not clear that this means no sale."""
    zero = f"If nothing was sold there, set {option('absent', 0)}."
    if absent.any():
        notes.say(f"Left {counted(int(absent.sum()), 'cell')} without a row missing. {zero}")
    if len(omitted):
        notes.warn(f"The data passes over {_described(omitted)}. {zero}")


def _described(omitted: pd.Index) -> str:
    return f"{counted(len(omitted), 'date')} without any row, such as {row_name(omitted.tolist()[0])}"
