"""From a file's bytes to its table. The content decides the format, not the name."""

from __future__ import annotations

import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO

from robustopt._checks import listed
from robustopt.data import _layout, _parquet, _table, _text, _workbook
from robustopt.data._cells import as_cell
from robustopt.data._columns import Table
from robustopt.data._limits import check_bytes
from robustopt.data._notes import Notes, option
from robustopt.data._options import Options
from robustopt.data._rows import Row, Rows, SheetRows
from robustopt.errors import ModelError


def table(path: Path, options: Options, notes: Notes) -> Table:
    """The chosen table of a file of numbers."""
    content = _content(path)
    if content.startswith(_workbook.SIGNATURES):
        rows = _workbook.rows(content, options.sheet, lambda rows: bool(_layout.find(rows, options)), notes)
    elif options.sheet is not None:
        raise ModelError(f"It is not an Excel workbook, so {option('sheet')} does not apply.")
    elif content.startswith(_parquet.SIGNATURE):
        _layout.position("table", options.table or 1, [""])
        return _parquet.table(content)
    else:
        rows = _text.rows(content, options, notes)
    del content
    return _table.choose(rows, options, notes)


def records(path: Path, notes: Notes) -> Rows:
    """The rows of a file that need not hold numbers."""
    content = _content(path)
    if content.startswith(_workbook.SIGNATURES):
        return _workbook.rows(content, None, lambda rows: (rows.widths > 1).sum() > 1, notes)
    if not content.startswith(_parquet.SIGNATURE):
        return _text.rows(content, Options(), notes, numbers=False)
    columns = _parquet.table(content).columns
    cells = [map(as_cell, column.cells.tolist()) for column in columns]
    body = (Row(line, list(row)) for line, row in enumerate(zip(*cells, strict=True), 1))
    return SheetRows([Row(0, [column.name for column in columns]), *body])


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_bytes(size)
            content = _read(file, size)
    except OSError as error:
        raise ModelError(f"Cannot read it: {error.strerror or error}.") from error
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _read(gzip.GzipFile(fileobj=io.BytesIO(content)))
        return _unzipped(content) if content.startswith(b"PK\x03\x04") else content
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ModelError(f"The compressed data is damaged or incomplete: {error}.") from error


def _unzipped(content: bytes) -> bytes:
    """The only file of an archive. A workbook is an archive too, and stays as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX") and not name.endswith("/")]
        if len(names) == 1:
            return _read(archive.open(names[0]))
    if "[Content_Types].xml" not in names:
        raise ModelError(f"The archive holds {listed(names)}. Unpack it, or save it as CSV or .xlsx.")
    return content


def _read(file: IO[bytes] | gzip.GzipFile, expected: int = 0) -> bytes:
    chunks, size = [], 0
    while chunk := file.read(max(expected - size, 2**20)):
        size += len(chunk)
        check_bytes(size)
        chunks.append(chunk)
    return b"".join(chunks)
