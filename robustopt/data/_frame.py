"""From one file to a frame of numbers, oldest row first."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt.data import _choice, _extras, _index, _long, _numbers, _repeats, _sales, _source, _transposed, _words
from robustopt.data._cells import label
from robustopt.data._choice import Choice
from robustopt.data._columns import Column
from robustopt.data._limits import check_cells
from robustopt.data._notes import Doubt, Notes
from robustopt.data._options import Options
from robustopt.data._selection import Selection
from robustopt.data._values import Parser, Reading, markers_of

_EXTENSIONS = re.compile(r"(\.(csv|tsv|txt|xls[xm]?|parquet|gz|zip))+$", re.IGNORECASE)


def read(path: Path, selection: Selection, returns: bool, notes: Notes) -> Reading | None:
    """The selected columns of a file, or None if it has none of them."""
    options, stem = selection.options, label(_EXTENSIONS.sub("", path.name))
    table = _source.table(path, options, notes)
    table.drop([column for column in table.columns if column.is_blank])
    series = None
    if not _transposed.turn(table, options, notes):
        _index.take_dates(table, options, notes)
        _extras.drop_counter(table, selection, notes)
        series = _long.take_series(table, options, notes)
    if not table.headed:
        notes.say("There is no header; the columns are named 'column 1', 'column 2' and so on.")
    markers = markers_of(table, options, returns)
    _choice.drop_text(table, markers, selection, notes)
    if series is None:
        choice = _choice.of_wide(table, stem, returns, selection, notes)
    else:
        choice = _choice.of_long(table, stem, returns, selection, notes)
    if not choice.columns:
        return None

    parser = Parser(
        options.decimal or _numbers.decimal_mark(table, list(choice.columns.values()), notes), markers, notes
    )
    if series is None:
        reading: Reading | None = _from_wide(choice, parser, options, returns, notes)
    else:
        reading = _from_long(choice, series, parser, selection, returns, notes)
    if reading is None:
        return None
    frame = _extras.without_sums(reading.frame, returns, selection, notes)
    return replace(reading, frame=frame, preamble=table.preamble)


def _from_wide(choice: Choice, parser: Parser, options: Options, returns: bool, notes: Notes) -> Reading:
    # Columns share one index, unless each asset has its own dates.
    groups: dict[int, dict[str, Column]] = {}
    for name, column in choice.columns.items():
        groups.setdefault(id(column.index), {})[name] = column
    summed = options.fill == 0 and not returns
    parts = [
        _dated_once(parser.frame(group), next(iter(group.values())).lines, summed, notes) for group in groups.values()
    ]
    frame = parts[0] if len(parts) == 1 else _side_by_side(parts, options.fill, notes)[list(choice.columns)]
    if not returns:
        _sales.mention_zero_rows(frame, notes)
    if not returns and isinstance(frame.index, pd.DatetimeIndex):
        sold = all(_words.is_quantity(column.key) for column in choice.columns.values())
        frame = _completed(frame, np.zeros((0, 0), bool), options.fill, options.absent == "closed", sold, notes)
    sources = {name: (column.index, column.lines) for name, column in choice.columns.items()}
    return Reading(frame, sources, parser.percent, choice.priced)


def _dated_once(frame: pd.DataFrame, lines: Array, summed: bool, notes: Notes) -> pd.DataFrame:
    if not isinstance(frame.index, pd.DatetimeIndex):
        return frame
    if summed:
        frame.index = _sales.by_day(frame.index, notes)
    frame = _repeats.added_up(frame, notes) if summed else _repeats.without_copies(frame, lines, notes)
    return _repeats.in_order(frame, notes)


def _side_by_side(parts: list[pd.DataFrame], absent: float | None, notes: Notes) -> pd.DataFrame:
    dates = pd.Index(np.unique(np.concatenate([part.index for part in parts])), name="date")
    check_cells(len(dates) * sum(part.shape[1] for part in parts))
    return pd.concat([part.reindex(dates, fill_value=np.nan if absent is None else absent) for part in parts], axis=1)


def _from_long(
    choice: Choice, series: _long.Series, parser: Parser, selection: Selection, returns: bool, notes: Notes
) -> Reading | None:
    kept = _choice.of_series(series, returns, selection, notes)
    if not kept:
        return None
    ((title, column),) = choice.columns.items()
    values, absent = parser.frame(choice.columns), selection.options.fill
    sold = not returns and _words.is_quantity(column.key)
    is_chosen = selection.options.values or selection.options.column
    if choice.priced and not (returns or is_chosen) and any(_words.PRODUCTS.fullmatch(key.key) for key in series.keys):
        notes.warn(f"Read each product's {title!r}, which is no quantity. A sales log needs a column of units.", Doubt)
    is_log = (sold and series.may_be_products) or (absent == 0 and not returns)
    index = _sales.by_day(column.index, notes) if is_log else column.index

    values.index = pd.MultiIndex.from_arrays([index, pd.Categorical.from_codes(series.codes, series.names)])
    values = _repeats.added_up(values, notes) if is_log else _repeats.without_copies(values, column.lines, notes)
    dates, names = (values.index.get_level_values(level) for level in (0, 1))
    frame, gaps = _long.widened(values[title].to_numpy(), dates, names.codes, series.names)
    # A log that lists zeros has another reason for leaving a row out. One without gaps is no log of single sales.
    omits_zeros = is_log and gaps.any() and not (values[title] == 0).any()
    if absent is None and omits_zeros:
        absent = 0
    frame, gaps = frame.iloc[:, list(kept)].set_axis(list(kept.values()), axis=1), gaps[:, list(kept)]
    if omits_zeros and absent is not None and np.isnan(absent):
        _sales.doubt_gaps(gaps, notes)
    if not returns:
        frame = _completed(frame, gaps, absent, selection.options.absent == "closed", sold, notes)
    elif absent is not None:
        frame = frame.mask(gaps, absent)

    rows = pd.Series(series.codes).groupby(series.codes).indices
    sources = {name: (column.index[rows[code]], column.lines[rows[code]]) for code, name in kept.items()}
    return Reading(frame, sources, set(frame) if parser.percent else set(), set(frame) if choice.priced else set())


def _completed(
    frame: pd.DataFrame, gaps: Array, absent: float | None, closed: bool, sold: bool, notes: Notes
) -> pd.DataFrame:
    """The quantities with `absent` where the file has no row.

    `closed` leaves out the dates without any row. `sold` says that the quantities' name is that of sales.
    """
    if sold or absent == 0:
        _sales.mention_closed_weekdays(frame.index, notes)
    if absent is None:
        omitted = _sales.omitted_dates(frame.index) if sold and not (frame == 0).any(axis=None) else frame.index[:0]
        _sales.mention(gaps, omitted, notes)
        return frame
    return frame if np.isnan(absent) else _sales.filled(frame, gaps, absent, closed, notes)
