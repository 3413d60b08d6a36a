"""From a file's bytes to its cells. The content decides the format, not the name."""

from __future__ import annotations

import datetime
import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt.data import _layout, _text
from robustopt.data._cells import Exact, label
from robustopt.data._layout import Row
from robustopt.data._notes import Notes, option
from robustopt.data._options import Options
from robustopt.data._table import Table, choose
from robustopt.errors import ModelError, RobustOptError

MOST_BYTES = 512 * 2**20
MOST_CELLS = 25_000_000


def load(path: Path, options: Options, notes: Notes) -> Table:
    """The chosen table of a file."""
    content = _content(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(content, options, notes)
    if options.sheet is not None:
        raise ModelError(f"It is not an Excel workbook, so {option('sheet')} does not apply.")
    if content.startswith(b"PAR1"):
        return _parquet(content, options)
    rows, delimiter = _text.rows(content, options, notes)
    table = choose(_layout.find(_limited(rows), options), options, notes)
    table.delimiter = delimiter
    return table


def records(path: Path, notes: Notes) -> tuple[list[Row], str]:
    """The rows of a file that need not hold numbers, and its delimiter."""
    content = _content(path)
    options = Options.of(dict.fromkeys(field.name for field in fields(Options)))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")
                sheets = _xlsx(content) if content.startswith(b"PK") else _xls(content)
                for name, sheet in sheets.items():
                    found = _limited(_sheet_rows(sheet))
                    if sum(len(_layout.filled_cells(row)) > 1 for row in found) > 1:
                        if len(sheets) > 1:
                            notes.warn(f"Read sheet {name!r} of {_checks.listed(sheets)}.")
                        break
        except RobustOptError:
            raise
        except Exception as error:  # The Excel readers have no common error class.
            raise ModelError(f"The workbook is damaged, encrypted or not from Excel: {error}.") from error
        return found, ""
    if content.startswith(b"PAR1"):
        table = _parquet(content, options)
        cells = [[_cell(value) if value == value else "" for value in column] for column in table.columns]
        body = [Row(line, list(row)) for line, row in enumerate(zip(*cells, strict=True), 1)]
        return [Row(0, table.header[-1]), *body], ""
    rows, delimiter = _text.rows(content, options, notes, records=True)
    return _limited(rows), delimiter


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = _read(file)
    except OSError as error:
        raise ModelError(f"Cannot read it: {error.strerror or error}.") from error
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _read(gzip.GzipFile(fileobj=io.BytesIO(content)))
        if content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                _check_bytes(sum(member.file_size for member in archive.infolist()))
                names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
                names = [name for name in names if not name.endswith("/")]
                if len(names) == 1:
                    content = _read(archive.open(names[0]))
                elif "[Content_Types].xml" not in names:
                    raise ModelError(
                        f"The archive holds {_checks.listed(names)}. Unpack it, or save it as CSV or .xlsx."
                    )
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ModelError(f"The compressed data is damaged or incomplete: {error}.") from error
    return content


def _read(file: IO[bytes] | gzip.GzipFile) -> bytes:
    chunks, size = [], 0
    while chunk := file.read(2**20):
        size += len(chunk)
        _check_bytes(size)
        chunks.append(chunk)
    return b"".join(chunks)


def _check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise ModelError(f"It is over the limit of {MOST_BYTES / 2**20:g} MiB, uncompressed. {_TOO_LARGE}")


def _check_cells(cells: int) -> None:
    if cells > MOST_CELLS:
        raise ModelError(f"It is over the limit of {MOST_CELLS:,} cells. {_TOO_LARGE}")


_TOO_LARGE = "Load it with pandas and pass the frame instead."


def _limited(rows: Iterable[Row]) -> list[Row]:
    kept, cells = [], 0
    for row in rows:
        cells += max(len(row.cells), 1)
        _check_cells(cells)
        kept.append(row)
    return kept


def _workbook(content: bytes, options: Options, notes: Notes) -> Table:
    try:
        with warnings.catch_warnings():
            # They are about styles and other features that hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = _xlsx(content) if content.startswith(b"PK") else _xls(content)
            names = list(sheets)
            chosen = names
            if options.sheet is not None:
                chosen = [names[_layout.position("sheet", options.sheet, names)]]
            for name in chosen:
                tables = _layout.find(_limited(_sheet_rows(sheets[name])), options)
                if tables:
                    break
    except RobustOptError:
        raise
    except Exception as error:  # The Excel readers have no common error class.
        raise ModelError(f"The workbook is damaged, encrypted or not from Excel: {error}.") from error
    if tables and len(chosen) > 1:
        notes.warn(f"Read sheet {name!r} of {_checks.listed(names)}; {option('sheet')} picks another.")
    return choose(tables, options, notes)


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


def _sheet_rows(values: Iterator[Any]) -> Iterator[Row]:
    for line, row in enumerate(values, 1):
        yield Row(line, [_cell(value) for value in row], open_ended=True)


def _cell(value: Any) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, str | bool) or not hasattr(value, "__float__"):
        return str(value)
    return Exact(repr(float(value)).removesuffix(".0"))


def _parquet(content: bytes, options: Options) -> Table:
    parquet = _checks.require("pyarrow.parquet", "files", "Reading a Parquet file")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        _check_cells(about.num_rows * about.num_columns)
        _check_bytes(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
        frame = file.read().to_pandas()
    except RobustOptError:
        raise
    except Exception as error:  # pyarrow's errors have many bases.
        raise ModelError(f"The Parquet data is damaged or incomplete: {error}") from error
    if frame.empty:
        raise ModelError("It holds no rows of numbers.")
    _layout.position("table", options.table or 1, [""])
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    header = [[label(str(name)) for name in level] for level in levels]
    series = [frame.iloc[:, column] for column in range(frame.shape[1])]
    if not isinstance(frame.index, pd.RangeIndex):
        for level in reversed(range(frame.index.nlevels)):
            series.insert(0, frame.index.get_level_values(level))
            header = [[label(str(frame.index.names[level] or "")), *names] for names in header]
    columns = [
        values.to_numpy(float, na_value=np.nan)
        if values.dtype.kind in "fiu"
        else np.array([_cell(value) for value in values], object)
        for values in series
    ]
    return Table(header, columns, np.arange(1, len(frame) + 1))
