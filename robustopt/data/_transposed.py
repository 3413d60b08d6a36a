"""Turn a table that has a series in each row."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from robustopt._checks import Array, listed
from robustopt.data import _extras, _index, _keys, _periods, _words
from robustopt.data._cells import as_cell
from robustopt.data._columns import Column, Table
from robustopt.data._notes import Notes, option
from robustopt.data._options import Options
from robustopt.data._periods import Periods
from robustopt.errors import ModelError

_AS_IT_STANDS = f"Set {option('transpose', False)} to take the columns as they stand."


def turn(table: Table, options: Options, notes: Notes) -> bool:
    """If the series run along the rows, make each a column with its index. Returns whether they do."""
    if options.transpose is False:
        return False
    periods = _periods.across([column.name for column in table.columns])
    if options.transpose is None and not (periods and _is_clear(table, periods, notes)):
        return False
    periods = periods or _unnamed_periods(table, options)
    across = [table.columns[place] for place in periods.places]
    others = _others(table, periods)
    keys, names = _names(table, others, options)
    if unused := [table.name_of(column) for column in others if column not in keys and column.holds_numbers()]:
        notes.warn(f"Left out {listed(unused)}, which the header does not name as periods.")

    stored = all(column.cells.dtype.kind == "f" for column in across)
    grid = np.column_stack([column.cells if stored else _as_text(column) for column in across])
    lines = [np.broadcast_to(line, len(across)) for line in across[0].lines]
    table.columns = [Column([name] if keys else [], *row) for name, *row in zip(names, grid, lines, strict=True)]
    _set_index(table, across, periods, options, notes)
    return True


def _others(table: Table, periods: Periods) -> list[Column]:
    places = set(periods.places)
    return [column for place, column in enumerate(table.columns) if place not in places]


def _is_clear(table: Table, periods: Periods, notes: Notes) -> bool:
    """Whether the periods in the header are the table's time, and its rows are series."""
    others = _others(table, periods)
    # Over full dates, a name such as "Period" is that of the header's row, and not of the column below it.
    dated = periods.dates is not None and len(periods.dates[0]) > 4
    if any(column.holds_dates or (_is_time(column) and not (dated and column.holds_words)) for column in others):
        # Then the rows are periods too, and the columns may be the months in which futures expire.
        return False
    span = f"{table.columns[periods.places[0]].name!r} to {table.columns[periods.places[-1]].name!r}"
    labelled = any(column.holds_words for column in others)
    identified = any(_words.is_identifier(column.key) or column.key == "id" for column in others)
    if (periods.certain and (labelled or (periods.dates and others))) or identified:
        tell = notes.say if periods.dates else notes.warn
        tell(f"The periods run across the top, {span}; read each row as a series. {_AS_IT_STANDS}")
        return True
    if labelled or periods.certain:
        notes.warn(f"Read {span} as series. If they are periods, set {option('transpose', True)}.")
    return False


def _is_time(column: Column) -> bool:
    """Whether the column's name says that each row is an observation."""
    counter = column.key not in ("", "id", "index") and column.holds_words and _words.COUNTERS.fullmatch(column.key)
    return column.key in _words.PERIODS or (column.key in _words.DATES and not column.holds_words) or bool(counter)


def _unnamed_periods(table: Table, options: Options) -> Periods:
    """Every column of numbers that is no name, no row number and no total."""
    keys = [table.find("names", name) for name in options.names or ()]
    places = [
        place
        for place, column in enumerate(table.columns)
        if column not in keys
        and column.holds_numbers()
        and not (column.holds_words or _names_rows(column) or _extras.is_total(column.name))
    ]
    if not places:
        raise ModelError(f"With {option('transpose', True)}, no column of numbers is left for the periods.")
    return Periods(places)


def _names_rows(column: Column) -> bool:
    return _words.is_identifier(column.key) or (bool(column.key) and bool(_words.ROW_NUMBERS.fullmatch(column.key)))


def _names(table: Table, others: list[Column], options: Options) -> tuple[list[Column], list[str]]:
    """The columns that name the rows, and those names."""
    rows = len(table.columns[0].cells)
    keys = [table.find("names", name) for name in options.names or ()]
    if not keys:
        labels = [column for column in others if column.holds_words or _names_rows(column)] or others[:1]
        alone = [column for column in labels if _keys.count([column]) == rows]
        keys = alone[:1] or _keys.without_redundant(labels)
    if not keys:
        return [], [""] * rows
    if len(keys) == 1 and keys[0].cells.dtype == object:
        cells = [cell.strip() or f"column {row}" for row, cell in enumerate(keys[0].cells, 1)]
        codes, names = _keys.series([replace(keys[0], cells=np.array(cells, object))])
    else:
        codes, names = _keys.series(keys)
    if len(names) < rows:
        again = int(np.argmax(pd.Index(codes).duplicated()))
        raise ModelError(
            f"Line {keys[0].lines[again]} repeats the series {names[codes[again]]!r}. "
            f"Drop the copy, or give the columns that tell the rows apart in {option('names')}."
        )
    return keys, names


def _as_text(column: Column) -> Array:
    if column.cells.dtype == object:
        return column.cells
    return np.array([as_cell(cell) for cell in column.cells.tolist()], object)


def _set_index(table: Table, across: list[Column], periods: Periods, options: Options, notes: Notes) -> None:
    labels = [column.name for column in across]
    if options.date_column is not False and (periods.dates or options.date_format):
        header_line = np.broadcast_to(table.columns[0].lines[0] - 1, len(across))
        dates = Column(["date"], np.array(periods.dates or labels, object), header_line)
        table.set_index(_index.joined([dates], options, notes))
    elif all(labels) and len(set(labels)) == len(labels):
        table.set_index(pd.Index(labels))
    else:
        table.set_index(pd.RangeIndex(len(across)))
