"""Long tables, which have a row for each date and series: find their keys, and give each series a column."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustopt._checks import Array, listed
from robustopt.data import _extras, _keys, _words
from robustopt.data._cells import is_text, label
from robustopt.data._columns import Column, Table
from robustopt.data._limits import check_cells
from robustopt.data._notes import Notes, option
from robustopt.data._options import Options
from robustopt.errors import ModelError

# A column whose name says nothing is a key only if the table lists this share of all pairs of a date and a series.
_FULL = 0.8


@dataclass
class Series:
    """The series of a long table: their names, each row's place among them, and the columns that said so."""

    names: list[str]
    codes: Array
    keys: list[Column]

    @property
    def may_be_products(self) -> bool:
        """Whether a pair without a row may mean that nothing was sold. For a store or a ticker, it is a gap."""
        return any(_words.PRODUCTS.fullmatch(key.key) or not _words.is_identifier(key.key) for key in self.keys)


def take_series(table: Table, options: Options, notes: Notes) -> Series | None:
    """Remove the columns that name each row's series, if the table is long."""
    index = table.columns[0].index
    if any(column.index is not index for column in table.columns):
        return None
    keys = [table.find("names", name) for name in options.names or ()]
    dated = isinstance(index, pd.DatetimeIndex)
    periods = [] if dated else [column for column in table.columns if _is_period(column) and column not in keys]
    if periods and (keys or any(map(_is_named_key, table.columns))):
        index = _period_index(periods)
    if options.names is None and not isinstance(index, pd.RangeIndex):
        keys = _detected([column for column in table.columns if column not in periods], index, options)
    if not keys:
        return None
    codes, names = _keys.series(keys)
    if isinstance(index, pd.RangeIndex):
        notes.say("There are no dates; took each series' rows in the order given.")
        index = pd.Index(pd.Series(codes).groupby(codes).cumcount().to_numpy())
    notes.say(f"Made a column for each value of {listed(map(table.name_of, keys))}.")
    table.drop([*keys, *periods])
    table.set_index(index)
    return _respelled(Series(names, codes, keys), index, notes)


def _is_period(column: Column) -> bool:
    named = column.key in _words.PERIODS or column.key in ("t", "ds", "scenario", "sample")
    return _extras.is_calendar(column) or (named and (column.whole is not None or column.holds_words))


def _period_index(periods: list[Column]) -> pd.Index:
    """Numbers keep their order, and words the order in which they first come."""
    if len(periods) == 1 and periods[0].whole is not None:
        return pd.Index(periods[0].whole.astype(int), name=periods[0].name)
    parts = [list(map(label, column.texts())) for column in periods]
    labels = np.array(["-".join(words) for words in zip(*parts, strict=True)], object)
    order = np.arange(len(labels))
    if all(column.whole is not None for column in periods):
        coarsest_last = sorted(periods, key=lambda column: _words.calendar_part(column.key) == "year")
        order = np.lexsort([np.asarray(column.whole) for column in coarsest_last])
    return pd.CategoricalIndex(labels, categories=pd.unique(labels[order]), ordered=True)


def _is_named_key(column: Column) -> bool:
    """Whether the column is named as a key. One named "Store" may also hold that outlet's sales."""
    if not _words.is_identifier(column.key):
        return False
    return column.whole is not None or any(map(is_text, column.sample)) or bool(_words.ASSETS.fullmatch(column.key))


def _detected(columns: list[Column], index: pd.Index, options: Options) -> list[Column]:
    named = [column for column in columns if _is_named_key(column) and _keys.count([column]) > 1]
    sold = any(_words.is_quantity(column.key) for column in columns)
    if index.is_unique:
        # No date has two rows, so only words under a telling name show that the rows are of several series.
        products = [key for key in named if sold and _words.PRODUCTS.fullmatch(key.key) and _repeats(key)]
        return [key for key in named if key.holds_words and (_words.ASSETS.fullmatch(key.key) or key in products)][:1]
    dates = pd.factorize(index)[0]
    named = [key for key in named if key.holds_words or _repeats(key) or _words.ASSETS.fullmatch(key.key)]
    if named and _keys.count(named, dates) == len(index):
        return _fewest(named, dates)
    words, numbers = _unnamed([column for column in columns if column not in named], options)
    for extra in [*([key] for key in words + numbers), words, words + numbers]:
        keys = named + extra
        if extra and _keys.count(keys, dates) == len(index):
            full = len(index) >= _FULL * _keys.count(keys) * (dates.max() + 1) and dates.max() > 0
            if full or (not named and len(extra) == 1 and extra[0].holds_words):
                return _fewest(keys, dates)
    # Either a log with several sales a day, or a table with a repeated row.
    return _keys.without_redundant(named) or (_things_sold(columns, words, dates) if sold else [])


def _things_sold(columns: list[Column], words: list[Column], dates: Array) -> list[Column]:
    """In a log without a named key that varies: its one product, or the only words that vary within a day."""
    varying = _keys.without_redundant([key for key in words if _keys.count([key], dates) > dates.max() + 1])
    products = [key for key in columns if _words.PRODUCTS.fullmatch(key.key) and _is_named_key(key)]
    return products[:1] or (varying if len(varying) == 1 else [])


def _repeats(column: Column) -> bool:
    return _keys.count([column]) < len(column.cells)


def _unnamed(columns: list[Column], options: Options) -> tuple[list[Column], list[Column]]:
    """The columns of words and those of whole numbers that may be keys, although their names do not say so."""
    others = [column for column in columns if not _words.RECEIPTS.fullmatch(column.key) and not _is_period(column)]
    words = [column for column in others if column.holds_words and _repeats(column) and all(column.cells)]
    numeric = [column for column in others if column.holds_numbers() and not column.holds_words]
    wanted = [column for column in numeric if column.name == options.values or _words.is_quantity(column.key)]
    whole = [column for column in numeric if column not in (wanted or numeric[-1:]) and column.whole is not None]
    # A grid of fewer than three dates may be chance.
    return words, [column for column in whole if 1 < _keys.count([column]) <= len(column.cells) / 3]


def _fewest(keys: list[Column], dates: Array) -> list[Column]:
    """The keys that tell the series apart. A ticker is enough, even if its company changes its name or country."""
    tickers = [key for key in keys if _words.ASSETS.fullmatch(key.key) and _keys.count([key], dates) == len(dates)]
    return tickers[:1] or _keys.without_redundant(keys)


def _respelled(series: Series, index: pd.Index, notes: Notes) -> Series:
    """Merge names such as "Bread" and "BREAD", unless they share a date and so are two series."""
    merged, distinct = pd.factorize(np.array([_keys.loosely(name) for name in series.names], object))
    if len(distinct) == len(series.names):
        return series
    before, after = (
        pd.MultiIndex.from_arrays([index, codes]).duplicated().sum() for codes in (series.codes, merged[series.codes])
    )
    if after and not before:
        return series
    names: dict[int, str] = {}
    for code, _ in Counter(series.codes.tolist()).most_common():
        name = names.setdefault(merged[code], series.names[code])
        if name != series.names[code]:
            notes.warn(f"Took {series.names[code]!r} to be {name!r}.")
    return Series([names[code] for code in range(len(names))], merged[series.codes], series.keys)


def value_place(columns: dict[int, Column], returns: bool, notes: Notes) -> int:
    """Which of the columns holds the values."""
    likely: tuple[re.Pattern[str], ...] = _words.QUANTITIES
    if returns:
        likely = (*_words.RETURNS, *map(re.compile, _words.PRICES))
    rest = [place for place, column in columns.items() if not _extras.is_label(column)] or list(columns)
    named = ([place for place in rest if names.fullmatch(columns[place].key)] for names in likely)
    found = next(filter(None, named), rest)
    if len(found) > 1:
        raise ModelError(
            f"Each row belongs to one series; pick one of {listed(columns[place].name for place in rest)} with "
            f"{option('values')}, and give any that name the series in {option('names')}."
        )
    if len(columns) > 1:
        others = listed(column.name for place, column in columns.items() if place != found[0])
        notes.warn(f"Took {columns[found[0]].name!r} and left out {others}; {option('values')} picks another.")
    return found[0]


def widened(values: Array, index: pd.Index, codes: Array, names: list[str]) -> tuple[pd.DataFrame, Array]:
    """A column for each series, oldest row first, and which of its cells have no row. No pair may repeat."""
    rows, dates = pd.factorize(index, sort=True)
    check_cells(len(dates) * len(names))
    grid = np.full((len(dates), len(names)), np.nan, order="F")
    absent = np.ones(grid.shape, bool)
    grid[rows, codes], absent[rows, codes] = values, False
    labels = pd.Index(list(dates)) if isinstance(dates, pd.CategoricalIndex) else dates.rename(index.name)
    return pd.DataFrame(grid, labels, names, copy=False), absent
