"""Put dated rows in order, and settle those that share a date."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustopt._checks import Array, counted
from robustopt.data._notes import Notes, line_list, option, row_name
from robustopt.errors import ModelError


def without_copies(frame: pd.DataFrame, lines: Array, notes: Notes) -> pd.DataFrame:
    """The rows, each label once. The label is a date, or a date and a series."""
    if frame.index.is_unique:
        return frame
    again = frame.index.duplicated()
    codes = frame.index.factorize()[0]
    values = frame.to_numpy()
    firsts = values[np.flatnonzero(~again)[codes[again]]]
    differs = ~((values[again] == firsts) | (np.isnan(values[again]) & np.isnan(firsts))).all(axis=1)
    if differs.any():
        row = np.flatnonzero(again)[differs.argmax()]
        raise _conflict(frame.index[row], lines[codes == codes[row]], few=10 * again.sum() < len(frame) + 10)
    notes.warn(f"Dropped {counted(int(again.sum()), 'repeated row')} ({line_list(lines[again])}).")
    return frame[~again]


def _conflict(label: object, lines: Array, few: bool) -> ModelError:
    date, series = label if isinstance(label, tuple) else (label, None)
    # A year or a month may stand beside each of its days.
    coarse = not few and not series and isinstance(date, pd.Timestamp) and date.is_month_end
    return ModelError(
        f"The date {row_name(date)} comes with different numbers{f' for {series!r}' if series else ''} on "
        f"{line_list(lines)}. {'Keep one. ' if few else ''}If the rows are of several series, give the columns that "
        f"tell them apart in {option('names')}. If each is a sale, {option('absent', 0)} adds up each date's."
        + (f" If each is a shorter period, {option('date_column', False)} takes them as they come." if coarse else "")
    )


def added_up(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """The sum of the rows of each label. It is missing if one of them is."""
    if frame.index.is_unique:
        return frame
    series = " and series" * (frame.index.nlevels > 1)
    notes.warn(f"Added up the {len(frame):,} rows into one total for each date{series}.")
    levels = list(range(frame.index.nlevels))
    sums, gaps = (part.groupby(level=levels, sort=False, observed=True).sum() for part in (frame, frame.isna()))
    return sums.where(gaps == 0)


def in_order(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    if frame.index.is_monotonic_increasing:
        return frame
    if frame.index.is_monotonic_decreasing:
        notes.say("The rows were newest first; reversed them.")
    else:
        notes.warn("The dates were out of order; sorted the rows.")
    return frame.sort_index()
