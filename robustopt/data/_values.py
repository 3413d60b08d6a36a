"""Parse a table's chosen columns, and remember where in the file each number stood."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from robustopt._checks import Array, counted, listed
from robustopt.data import _numbers
from robustopt.data._columns import Column, Table
from robustopt.data._notes import Notes, row_name
from robustopt.data._options import Options

# Neither is a possible price or a likely return, and data libraries use both for gaps.
_RETURN_MARKERS = ("-99.99", "-999")


@dataclass
class Reading:
    """A file's numbers, with what its text says about them.

    Attributes:
        sources: For each column, the labels of its rows in the file, and their lines.
        percent: The columns that had percent signs.
        priced: The columns whose names say that they hold prices.
    """

    frame: pd.DataFrame
    sources: dict[str, tuple[pd.Index, Array]]
    percent: set[str]
    priced: set[str] = field(default_factory=set)
    preamble: str = ""

    def place(self, row: int, name: str) -> str:
        """A cell's place for a message."""
        label, (labels, lines) = self.frame.index[row], self.sources[name]
        lines = lines[labels == label]
        date = f" ({row_name(label)})" if isinstance(label, pd.Timestamp) else ""
        return f"{f'Line {lines[0]}' if lines.size else 'No line'}{date}, column {name!r}"


def markers_of(table: Table, options: Options, returns: bool) -> tuple[str, ...]:
    """The codes for a missing cell."""
    if options.na_values is not None:
        return options.na_values
    return _numbers.declared_markers(table.preamble) or (_RETURN_MARKERS if returns else ())


@dataclass
class Parser:
    """Reads the columns of one table, and remembers which had percent signs."""

    decimal: str
    markers: tuple[str, ...]
    notes: Notes
    percent: set[str] = field(default_factory=set)

    def frame(self, columns: dict[str, Column]) -> pd.DataFrame:
        """The numbers of columns that share their index, by name."""
        first = next(iter(columns.values()))
        values, signed = np.empty((len(first.cells), len(columns)), order="F"), []
        for target, (name, column) in enumerate(columns.items()):
            place = partial(_place, column, name)
            values[:, target], percent = _numbers.parse(column.cells, self.decimal, self.markers, place)
            signed += [name] if percent else []
        if signed:
            self.percent.update(signed)
            self.notes.say(f"Read the percent signs in {listed(sorted(signed))}: 5% is 0.05.")
        self._blank_markers(values)
        return pd.DataFrame(values, first.index, list(columns), copy=False)

    def _blank_markers(self, values: Array) -> None:
        for marker in _numbers.numeric_markers(self.markers):
            marked = values == marker
            if marked.any():
                self.notes.say(f"Read {marker:g} as missing ({counted(int(marked.sum()), 'cell')}).")
                values[marked] = np.nan


def _place(column: Column, name: str, row: int) -> str:
    return f"Line {column.lines[row]}, column {' '.join(filter(None, column.header)) or name!r}"
