"""A file's rows. The layout is found from a few of them, and then the rest are read as whole columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from robustopt._checks import Array, counted, listed
from robustopt.data._cells import Exact, is_missing, label
from robustopt.data._limits import check_cells
from robustopt.data._notes import option
from robustopt.data._options import Options
from robustopt.errors import ModelError


class Row(NamedTuple):
    """A row and its line in the file. A spreadsheet's rows are open-ended: they omit empty last cells."""

    line: int
    cells: list[str]
    open_ended: bool = False

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]

    @property
    def used(self) -> int:
        """The number of cells up to the last that is filled."""
        return next((end for end in range(len(self.cells), 0, -1) if self.cells[end - 1].strip()), 0)

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and self.cells[0].startswith(("#", "//")) and not is_missing(self.cells[0])

    def repeats(self, other: Row) -> bool:
        """Whether the filled cells of both rows give the same names."""
        return list(map(label, self.filled)) == list(map(label, other.filled))

    def resized(self, width: int) -> list[str]:
        """The first `width` cells, with empty ones for any that the row lacks."""
        return (self.cells + [""] * width)[:width]

    def fitted(self, width: int) -> list[str]:
        """Exactly `width` cells, where that loses none."""
        if self.used > width or (len(self.cells) < width and not self.open_ended):
            raise ModelError(
                f"Line {self.line} has {counted(len(self.cells), 'cell')} ({listed(self.cells, 4)}), but the table "
                f"has {counted(width, 'column')}. Mend the line, or check {option('delimiter')}."
            )
        return self.resized(width)


class Cells(NamedTuple):
    """Columns of floats, of datetimes or of text.

    `witness` is the line and the text of a cell whose decimal mark the floats were read with.
    """

    columns: list[Array]
    witness: tuple[int, str] | None = None


class Rows(ABC):
    """The rows of a file or a sheet.

    Attributes:
        lines: Each row's line in the file.
        widths: Its number of cells.
        blank: Whether it is known to be empty, without a closer look.
        numeric: Whether it is known to hold a number or a date, without a closer look.
    """

    lines: Array
    widths: Array
    blank: Array
    numeric: Array
    delimiter = ""

    def __len__(self) -> int:
        return len(self.lines)

    @abstractmethod
    def __getitem__(self, place: int) -> Row: ...

    def take(self, places: Iterable[int]) -> list[Row]:
        return [self[place] for place in places]

    @abstractmethod
    def columns(self, places: Array, width: int, labels: Collection[int], options: Options) -> Cells:
        """The rows at `places` as `width` columns. Those in `labels` name things, so their digits stay text."""


class SheetRows(Rows):
    """Rows whose cells a spreadsheet has already separated."""

    def __init__(self, rows: Iterable[Row]):
        self._rows, cells = [], 0
        for row in rows:
            cells += max(len(row.cells), 1)
            check_cells(cells)
            self._rows.append(row)
        self.lines = np.array([row.line for row in self._rows], int)
        self.widths = np.array([row.used for row in self._rows], int)
        self.blank = self.widths == 0
        self.numeric = np.zeros(len(self), bool)

    def __getitem__(self, place: int) -> Row:
        return self._rows[place]

    def columns(self, places: Array, width: int, labels: Collection[int], options: Options) -> Cells:
        check_cells(len(places) * width)
        grid = np.array([row.fitted(width) for row in self.take(places)], object)
        return Cells([_stored(cells) for cells in grid.T])


def _stored(cells: Array) -> Array:
    """The column as floats, if the sheet stores nothing else in it."""
    if all(isinstance(cell, Exact) or not cell for cell in cells):
        return np.array([float(cell or "nan") for cell in cells])
    return cells
