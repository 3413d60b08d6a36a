"""A table as the file has it: named columns of cells, not yet numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from robustopt._checks import Array, listed
from robustopt.data._cells import folded_name, is_date, is_missing, is_number, is_text, key, plain
from robustopt.data._notes import option
from robustopt.errors import ModelError

_GROUPED = re.compile(r"\d{1,3}([,.'\s])\d{3}(\1\d{3})+")


@dataclass(eq=False)
class Column:
    """One column.

    Attributes:
        header: Its cell in each row of the header, if there is one.
        cells: Floats or datetimes where all its cells are plainly that, and otherwise text.
        lines: Each cell's line in the file.
        index: Each cell's date or label. Until that is known, its number.
    """

    header: list[str]
    cells: Array
    lines: Array
    index: pd.Index = None

    def __post_init__(self) -> None:
        if self.index is None:
            self.index = pd.RangeIndex(len(self.cells))

    @property
    def name(self) -> str:
        return next(filter(None, reversed(self.header)), "")

    @cached_property
    def key(self) -> str:
        return key(self.name)

    def texts(self, most: int | None = None) -> list[str]:
        """The first cells, or all, as plain text."""
        cells = self.cells[:most]
        if cells.dtype == object:
            return [plain(cell) for cell in cells]
        if cells.dtype.kind == "M":
            return ["" if cell is None else cell.isoformat() for cell in cells.tolist()]
        return [repr(cell).removesuffix(".0") if cell == cell else "" for cell in cells.tolist()]

    @cached_property
    def sample(self) -> list[str]:
        """The first cells that are not empty."""
        return [cell for cell in self.texts(200) if cell][:30]

    def take(self, rows: Array) -> Column:
        return Column(self.header, self.cells[rows], self.lines[rows], self.index[rows])

    @property
    def is_blank(self) -> bool:
        if self.name:
            return False
        return not any(map(str.strip, self.cells)) if self.cells.dtype == object else bool(pd.isna(self.cells).all())

    @cached_property
    def holds_dates(self) -> bool:
        """Whether most cells are spelled as dates, and not as numbers."""
        if self.cells.dtype != object:
            return bool(self.cells.dtype.kind == "M")
        return 2 * sum(map(is_date, self.sample)) > len(self.sample)

    @cached_property
    def holds_words(self) -> bool:
        """Whether most cells are neither numbers nor dates."""
        if self.cells.dtype != object:
            return False
        filled = [cell for cell in self.sample if not is_missing(cell)]
        return 2 * sum(map(is_text, filled)) > len(filled)

    def holds_numbers(self, markers: Iterable[str] = ()) -> bool:
        """Whether the column has a number, or nothing at all."""
        if self.cells.dtype != object:
            return bool(self.cells.dtype.kind == "f")
        if any(map(is_number, self.sample)):
            return True
        distinct = set(self.cells) - set(markers)
        return any(map(is_number, distinct)) or all(map(is_missing, distinct))

    @cached_property
    def bare(self) -> Array | None:
        """The cells as floats, NaN where empty, if all are numbers that need no decimal mark to be read."""
        if self.cells.dtype != object:
            return self.cells if self.cells.dtype.kind == "f" else None
        try:
            return np.array([float(_ungrouped(cell) or "nan") for cell in self.cells])
        except ValueError:
            return None

    @cached_property
    def whole(self) -> Array | None:
        """The cells as floats, if all are whole numbers."""
        values = self.bare
        # The first few cells settle it for most columns.
        is_whole = values is not None and all((part == np.round(part)).all() for part in (values[:5], values))
        return values if is_whole else None


def _ungrouped(cell: str) -> str:
    """A whole number without its thousands separators. With two or more, none can be a decimal mark."""
    return re.sub(r"\D", "", cell) if _GROUPED.fullmatch(cell) else cell


@dataclass
class Table:
    """Columns, with the text above them and what is known about their decimal mark. See `Cells`."""

    columns: list[Column]
    preamble: str = ""
    delimiter: str = ""
    witness: tuple[int, str] | None = None

    @property
    def headed(self) -> bool:
        return bool(self.columns[0].header)

    def drop(self, columns: Iterable[Column]) -> None:
        dropped = set(columns)
        self.columns = [column for column in self.columns if column not in dropped]
        if not self.columns:
            raise ModelError(f"It holds no column of numbers. Check the file, or set {option('delimiter')}.")

    def set_index(self, index: pd.Index) -> None:
        for column in self.columns:
            column.index = index

    def name_of(self, column: Column) -> str:
        return column.name or f"column {self.columns.index(column) + 1}"

    def find(self, argument: str, name: str) -> Column:
        """The column that an argument names."""
        names = [self.name_of(column) for column in self.columns]
        for other, column in zip(names, self.columns, strict=True):
            if folded_name(other) == folded_name(name):
                return column
        raise ModelError(f"{option(argument, name)} must name one of {listed(names, 20)}.")
