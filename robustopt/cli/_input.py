"""From flags to data."""

from __future__ import annotations

import math
import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from robustopt import _checks, datasets
from robustopt.applications._limits import flag_of
from robustopt.cli import _values
from robustopt.cli._report import Report, row_label
from robustopt.data import DataWarning, read_returns, read_table
from robustopt.data._missing import tells_of_gaps
from robustopt.data._notes import Doubt
from robustopt.data._options import Options
from robustopt.data._prices import last_prices
from robustopt.errors import ModelError

_INPUTS = ("holdings", "assets", "products", "sample_weight", "expected_returns", "benchmark", "config")
_READING = (*(field.name for field in fields(Options)), "missing", "kind", "unit")


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were given."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def only_with(arguments: Namespace, holds: Any, condition: str, *names: str) -> None:
    """Refuse a flag that would have no effect."""
    if not holds and (idle := given(arguments, *names)):
        raise ModelError(f"{flag_of(next(iter(idle)))} has no effect without {condition}.")


def check_outputs(arguments: Namespace) -> None:
    """Refuse a file that cannot be written now, and not after the solve."""
    only_with(arguments, arguments.plot, "--plot", "picture")
    taken = {
        os.path.realpath(os.path.expanduser(file)) for file in [*arguments.files, *given(arguments, *_INPUTS).values()]
    }
    for name, text in given(arguments, "output", "plot", "trades", "report").items():
        path = Path(os.path.realpath(os.path.expanduser(text)))
        if str(path) in taken:
            raise ModelError(f"{flag_of(name)} would overwrite {text}, which this command also uses.")
        if os.path.isdir(path) or not os.path.isdir(path.parent):
            raise ModelError(f"Cannot write {text}: {flag_of(name)} needs a file's name in a folder that exists.")
        taken.add(str(path))
    if arguments.plot:
        _checks.require("matplotlib", "plot", "--plot")


def load(arguments: Namespace, report: Report, *source: Callable[..., pd.DataFrame]) -> pd.DataFrame:
    """`read`, with what was read and assumed in the report."""
    return described(read(arguments, *source), arguments, report)


def doubt_indices(returns: pd.DataFrame, arguments: Namespace, report: Report) -> None:
    """Warn of an asset that is named as an index, unless it was asked for."""
    indices = [name for name in returns if name.casefold() in ("index", "benchmark") or name.startswith("^")]
    if indices and not arguments.columns:
        report.warn(f"Took {_checks.listed(indices)} as an asset. If it is an index, leave it out with --exclude.")


def read(
    arguments: Namespace,
    reader: Callable[..., pd.DataFrame] = read_returns,
    simulate: Callable[[], pd.DataFrame] = datasets.simulated_returns,
) -> pd.DataFrame:
    """The files, or simulated data."""
    if arguments.files:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # The notes say the same.
            warnings.simplefilter("always", Doubt)
            frame = reader(arguments.files, **{"missing": "auto"} | given(arguments, *_READING))
    else:
        only_with(arguments, False, "a FILE", *(name for name in _READING if name not in ("columns", "exclude")))
        frame = simulate()
        kept = [_values.column("--columns", name, frame) for name in arguments.columns or frame]
        dropped = [_values.column("--exclude", name, frame) for name in arguments.exclude or ()]
        frame = frame[[name for name in dict.fromkeys(kept) if name not in dropped]]
        if frame.empty:
            raise ModelError("--columns and --exclude leave no column to read.")
    return frame


def described(frame: pd.DataFrame, arguments: Namespace, report: Report) -> pd.DataFrame:
    """The frame, once its source, its size and its notes are in the report."""
    report.source = (
        _checks.listed((Path(file).name for file in arguments.files), 3).replace("'", "") or "simulated data"
    )
    dated = isinstance(frame.index, pd.DatetimeIndex) and len(frame)
    span = f", {row_label(frame.index[0])} to {row_label(frame.index[-1])}" if dated else ""
    report.aside(f"Data: {_checks.counted(len(frame), 'row')} and {_checks.counted(frame.shape[1], 'column')}{span}.")
    report.note(*frame.attrs["notes"])
    report.fields["data"] = {
        "files": arguments.files,
        "simulated": not arguments.files,
        "rows": len(frame),
        "columns": list(frame.columns),
    }
    frame.attrs = {}
    if frame.index.name and pd.api.types.is_integer_dtype(frame.index):
        frame.index = frame.index.astype(str)  # Numbers of weeks are labels, and not places that count from 0.
    return frame


def load_with_index(arguments: Namespace, report: Report) -> tuple[pd.DataFrame, pd.Series]:
    """The assets, and the column that --index names."""
    if arguments.index is None and arguments.files:
        raise ModelError("Name the index's column with --index COLUMN.")
    name = arguments.index or "INDEX"
    if arguments.columns and name.casefold() not in map(str.casefold, arguments.columns):
        arguments.columns.append(name)
    frame = read(arguments, simulate=lambda: datasets.simulated_returns(index=True))
    if arguments.files and not arguments.columns and name.casefold() not in map(str.casefold, frame.columns):
        # The reader leaves out a column that is the total of the others, unless it is asked for.
        dropped = [note for note in frame.attrs["notes"] if tells_of_gaps(note)]
        with suppress(ModelError):
            frame = read(Namespace(**vars(arguments) | {"columns": [*frame.columns, name]}))
            frame.attrs["notes"] += dropped
    frame = described(frame, arguments, report)
    try:
        name = _values.column("--index", name, frame)
    except ModelError as error:
        raise ModelError(f"{error} If it was dropped for its gaps, --missing drop-rows keeps it.") from None
    if frame.shape[1] == 1:
        raise ModelError(f"There are no assets beside the index {name!r}.")
    return frame.drop(columns=name), frame[name]


def latest_prices(arguments: Namespace, simulated: pd.Index | None = None) -> pd.Series:
    """The last price of each column of the files. It is NaN for one of returns, and for the `simulated` columns."""
    if not arguments.files:
        return pd.Series(math.nan, simulated)
    reading = {name: value for name, value in given(arguments, *_READING).items() if name != "missing"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The data is read once more, with its notes.
        return last_prices(arguments.files, **reading)


def row_probabilities(arguments: Namespace, data: pd.DataFrame) -> Any:
    """The numbers of --sample-weight for the rows of the data: by date if both have dates, and otherwise in order."""
    if arguments.sample_weight is None:
        return None
    table = read_table(arguments.sample_weight, missing="error")
    if table.shape[1] != 1:
        raise ModelError(f"{arguments.sample_weight} must have one column of numbers, but it has {table.shape[1]}.")
    if not (isinstance(table.index, pd.DatetimeIndex) and isinstance(data.index, pd.DatetimeIndex)):
        return table.to_numpy()
    if len(missing := data.index.difference(table.index)):
        dates = _checks.counted(len(missing), "date")
        raise ModelError(f"{arguments.sample_weight} lacks {dates} of the data, the first {row_label(missing[0])}.")
    return table.loc[data.index].to_numpy()
