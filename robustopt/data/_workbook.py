"""The sheets of an Excel workbook."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from robustopt import _checks
from robustopt.data._cells import as_cell
from robustopt.data._layout import position
from robustopt.data._notes import Notes, option
from robustopt.data._rows import Row, Rows, SheetRows
from robustopt.errors import ModelError, RobustOptError

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def rows(content: bytes, wanted: int | str | None, holds_table: Callable[[Rows], bool], notes: Notes) -> Rows:
    """The rows of the sheet that was asked for, or of the first that holds a table."""
    try:
        with warnings.catch_warnings():
            # They are about styles and other features that hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = _xlsx(content) if content.startswith(b"PK") else _xls(content)
            names = list(sheets)
            if wanted is not None:
                names = [names[position("sheet", wanted, names)]]
            for name in names:
                found = SheetRows(Row(line, list(map(as_cell, row)), True) for line, row in enumerate(sheets[name], 1))
                if len(names) > 1 and holds_table(found):
                    notes.warn(f"Read sheet {name!r} of {_checks.listed(names)}; {option('sheet')} picks another.")
                    break
            return found
    except RobustOptError:
        raise
    except Exception as error:  # The Excel readers have no common error class.
        raise ModelError(f"The workbook is damaged, encrypted or not from Excel: {error}.") from error


def _xlsx(content: bytes) -> dict[str, Iterator[Any]]:
    openpyxl = _checks.require("openpyxl", "files", "Reading an Excel workbook")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)

    def rows(sheet: Any) -> Iterator[Any]:
        # Some writers declare a wrong size, which would cut the sheet short.
        sheet.reset_dimensions()
        yield from sheet.iter_rows(values_only=True)

    return {sheet.title: rows(sheet) for sheet in sorted(book.worksheets, key=_hidden)}


def _hidden(sheet: Any) -> bool:
    return bool(sheet.sheet_state != "visible")


def _xls(content: bytes) -> dict[str, Iterator[Any]]:
    xlrd = _checks.require("xlrd", "files", "Reading an .xls workbook")
    book = xlrd.open_workbook(file_contents=content, on_demand=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(name: str) -> Iterator[Any]:
        for row in book.sheet_by_name(name).get_rows():
            yield [value(cell) for cell in row]

    return {name: rows(name) for name in book.sheet_names()}
