"""Choose which of a table's columns to read, and under what names."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustopt._checks import counted, listed
from robustopt.data import _bars, _extras, _fields, _long
from robustopt.data._cells import is_missing, label, number
from robustopt.data._columns import Column, Table
from robustopt.data._fields import Name
from robustopt.data._notes import Notes, option
from robustopt.data._selection import Selection
from robustopt.errors import ModelError


class Choice(NamedTuple):
    """Columns by their final names, and the names of those that are known to hold prices."""

    columns: dict[str, Column]
    priced: set[str]


def drop_text(table: Table, markers: tuple[str, ...], selection: Selection, notes: Notes) -> None:
    """Remove the columns without numbers. In a table without dates, the first may label the rows."""
    texts = [column for column in table.columns if not column.holds_numbers(markers)]
    names = [table.name_of(column) for column in texts]
    first = table.columns[0]
    if first in texts and isinstance(first.index, pd.RangeIndex):
        written = first.cells if first.cells.dtype == object else first.texts()
        labels = pd.Index([label(cell).removesuffix("T00:00:00") for cell in written], name=first.name or None)
        if labels.is_unique and not all(map(is_missing, labels)):
            # Labels with digits may be dates in an unknown spelling, and in any order.
            tell = notes.warn if re.search(r"\d", labels[0]) else notes.say
            tell(f"Took {names.pop(0)!r} as the rows' labels; if they are dates, set {option('date_format')}.")
            table.set_index(labels)
    names = [name for name in names if selection.keeps(name)]
    if asked := [name for name in names if selection.asks_for(name)]:
        raise ModelError(f"{option('columns')} names {listed(asked)}, where there are no numbers.")
    if names:
        hint = f" If one says which series a row is of, set {option('names')}." if any(map(_groups, texts)) else ""
        notes.warn(f"Left out {counted(len(names), 'column')} without numbers: {listed(names)}.{hint}")
    _extras.doubt_total_rows(table, notes)
    table.drop(texts)


def _groups(column: Column) -> bool:
    return column.holds_words and 1 < len(set(column.cells)) < len(column.cells)


def of_wide(table: Table, stem: str, returns: bool, selection: Selection, notes: Notes) -> Choice:
    """A column for each asset or product. `stem` names a lone asset."""
    names = _names(table, stem, returns, notes)
    # An option may name one asset's field in full, as "AAPL.Open".
    direct = {place: name for place, name in names.items() if name.field and name.field != name.full}
    asked = {place: name.full for place, name in direct.items() if selection.asks_for(name.full)}
    excluded = {place for place, name in direct.items() if returns and selection.excludes(name.full)}
    selection.seen += [names[place].full for place in excluded]
    chosen = _picked({place: names[place] for place in names if place not in excluded}, stem, returns, selection, notes)
    chosen = {place: name for place, name in chosen.items() if selection.keeps(name)}
    chosen |= {place: name for place, name in asked.items() if selection.keeps(name)}
    times = Counter(chosen.values())
    if repeated := dict.fromkeys(names[place].full for place, name in chosen.items() if times[name] > 1):
        raise ModelError(f"The header repeats {listed(repeated)}. Rename or drop the copies.")
    columns = _extras.without_labels({name: table.columns[place] for place, name in chosen.items()}, selection, notes)
    return Choice(columns, {name for place, name in chosen.items() if names[place].is_price})


def of_long(table: Table, stem: str, returns: bool, selection: Selection, notes: Notes) -> Choice:
    """The one column that holds every series' values."""
    names = _names(table, stem, returns, notes)
    places = list(_picked(names, stem, returns, selection, notes))
    place = _long.value_place({place: table.columns[place] for place in places}, returns, notes)
    name = names[place].full
    return Choice({name: table.columns[place]}, {name} if names[place].is_price else set())


def of_series(series: _long.Series, returns: bool, selection: Selection, notes: Notes) -> dict[int, str]:
    """The series of a long table to read, by their codes. One of several keys may name a field."""
    names = dict(enumerate(series.names))
    if returns and len(series.keys) > 1:
        names = _fields.prices(dict(enumerate(_fields.prefixed(series.names))), selection.prices, notes)
    return {code: name for code, name in names.items() if selection.keeps(name)}


def _picked(names: dict[int, Name], stem: str, returns: bool, selection: Selection, notes: Notes) -> dict[int, str]:
    options = selection.options
    if options.column is not None:
        return _fields.field(names, "column", options.column, stem, notes)
    if options.values is not None:
        return _fields.field(names, "values", options.values, options.values, notes)
    return (
        _fields.prices(names, selection.prices, notes)
        if returns
        else {place: name.full for place, name in names.items()}
    )


def _names(table: Table, stem: str, returns: bool, notes: Notes) -> dict[int, Name]:
    names = _fields.names([column.header for column in table.columns], stem, notes)
    fields = None if table.headed else _bar_fields(table.columns)
    if fields is None:
        return dict(enumerate(names))
    sentence = f"The first four columns move as one asset's {', '.join(fields)}"
    if returns:
        notes.warn(f"{sentence}. If they are four assets, name them in {option('columns')}: 'column 1' and so on.")
    else:
        notes.say(f"{sentence}.")
    fields += tuple(name.full for name in names[4:])
    return {place: Name(name.full, fields[place], stem) for place, name in enumerate(names)}


def _bar_fields(columns: list[Column]) -> tuple[str, ...] | None:
    index = columns[0].index
    if len(columns) < 4 or not isinstance(index, pd.DatetimeIndex) or columns[3].index is not index:
        return None
    rows = np.argsort(index[:200].to_numpy(), kind="stable")
    cells = [column.take(rows).texts() for column in columns[:4]]
    # The decimal mark is not settled yet, and the wrong one gives no bars.
    readings = (np.array([[number(cell, mark) for cell in column] for column in cells], float) for mark in ".,")
    return next(filter(None, (_bars.fields(values.T) for values in readings)), None)
