"""The table of a Parquet file."""

from __future__ import annotations

import io

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.data._cells import as_cell, label
from robustopt.data._columns import Column, Table
from robustopt.data._limits import check_bytes, check_cells
from robustopt.errors import ModelError, RobustOptError

SIGNATURE = b"PAR1"


def table(content: bytes) -> Table:
    frame = _frame(content)
    if frame.empty:
        raise ModelError("It holds no rows of numbers.")
    depth, lines = frame.columns.nlevels, np.arange(1, len(frame) + 1)
    levels = [] if isinstance(frame.index, pd.RangeIndex) else range(frame.index.nlevels)
    named = [([frame.index.names[level] or ""] * depth, frame.index.get_level_values(level)) for level in levels]
    named += [(list(name) if depth > 1 else [name], values) for name, values in frame.items()]
    return Table([Column([label(str(name)) for name in names], _cells(values), lines) for names, values in named])


def _frame(content: bytes) -> pd.DataFrame:
    parquet = _checks.require("pyarrow.parquet", "files", "Reading a Parquet file")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        check_cells(about.num_rows * about.num_columns)
        check_bytes(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
        return file.read().to_pandas()
    except RobustOptError:
        raise
    except Exception as error:  # pyarrow's errors have many bases.
        raise ModelError(f"The Parquet data is damaged or incomplete: {error}") from error


def _cells(values: pd.Series | pd.Index) -> Array:
    if values.dtype.kind in "fiu":
        return values.to_numpy(float, na_value=np.nan)
    if pd.api.types.is_datetime64_dtype(values.dtype):
        return values.to_numpy("datetime64[us]")
    return np.array([as_cell(value) for value in values], object)
