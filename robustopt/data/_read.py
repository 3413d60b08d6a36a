"""The public readers: each file read on its own, then all joined on their dates."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import pandas as pd

from robustopt import _checks
from robustopt.data import _frame, _kind, _missing, _returns
from robustopt.data._notes import Notes, option, row_name
from robustopt.data._options import Options
from robustopt.data._selection import Selection
from robustopt.data._values import Reading
from robustopt.errors import ModelError

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def read_table(
    path: Paths,
    *,
    table: int | str | None = None,
    sheet: int | str | None = None,
    column: str | None = None,
    columns: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] | None = None,
    missing: str = "keep",
    na_values: str | float | Iterable[str | float] | None = None,
    header: bool | None = None,
    date_column: str | Literal[False] | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    transpose: bool | None = None,
    names: str | Iterable[str] | None = None,
    values: str | None = None,
    absent: float | Literal["closed"] | None = None,
) -> pd.DataFrame:
    """The numbers of a CSV, Excel or Parquet file as they stand, oldest row first.

    `attrs["notes"]` lists what was assumed. Whatever is dropped or missing is also issued as a `DataWarning`.
    An ambiguous file raises a `ModelError` that names the argument which settles it.

    Args:
        path: A file, or several to join on their dates.
        table: Which of a file's tables: its number from 1, or a part of its title.
        sheet: Which sheet of a workbook: its number from 1, or its name.
        column: Which field to take for each asset, such as "Open".
        columns: The only columns to read, in this order. Letter case does not matter.
        exclude: Columns to leave out.
        missing: "keep", "error", "drop-rows", "drop-columns" or "auto"; see `handle_missing`.
        na_values: Codes for a missing cell, in place of those that the file declares.
        header: Whether the table has a row of names.
        date_column: The column of dates, or False to take the rows as they come.
        date_format: The dates' format, such as "%d/%m/%Y".
        dayfirst: Whether 01/02/2024 is in February.
        delimiter: The character between cells; " " stands for any run of blanks.
        decimal: The decimal mark, "." or ",".
        encoding: The text's encoding, such as "cp1251".
        transpose: Whether each row is a series, and each column a period.
        names: In a long table, the columns that say which series a row belongs to.
        values: In a long table, the column of the numbers.
        absent: The value of a date and a series for which there is no row. With 0, the rows are amounts, so those
            of one date and series add up. "closed" is the same as 0, except that a date without any row is left out.
    """
    selection, notes = Selection(Options.of(locals())), Notes()
    _checks.choice("missing", missing, _missing.MISSING_POLICIES)
    readings = read_each(path, selection, False, notes)
    frames = {file: reading.frame for file, reading in readings.items()}
    _check_joinable(frames, notes)
    return notes.attach(_missing.apply(selection.ordered(joined(frames.values())), missing, notes))


def read_returns(
    path: Paths,
    *,
    kind: str = "auto",
    unit: str = "auto",
    table: int | str | None = None,
    sheet: int | str | None = None,
    column: str | None = None,
    columns: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] | None = None,
    missing: str = "keep",
    na_values: str | float | Iterable[str | float] | None = None,
    header: bool | None = None,
    date_column: str | Literal[False] | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    transpose: bool | None = None,
    names: str | Iterable[str] | None = None,
    values: str | None = None,
    absent: float | None = None,
) -> pd.DataFrame:
    """Fractional simple returns from files of prices or returns: one asset a column, oldest row first.

    Of fields such as Open, High, Low and Close it takes the adjusted close, or else the close. The notes,
    the warnings and the other arguments are those of `read_table`.

    Args:
        path: A file, or several to join on their dates.
        kind: What the files hold: "prices", "returns" or "auto".
        unit: How they write a gain of 5%: "fraction" (0.05), "percent" (5), "gross" (1.05), "log" (0.0488)
            or "auto". Giving a unit implies returns.
    """
    selection, notes = Selection(Options.of(locals())), Notes()
    _checks.choice("kind", kind, _returns.KINDS)
    _checks.choice("unit", unit, _returns.UNITS)
    _checks.choice("missing", missing, _missing.MISSING_POLICIES)
    if kind == "prices" and unit != "auto":
        raise ModelError(f"{option('unit')} describes returns, so it cannot go with {option('kind', kind)}.")
    readings = read_each(path, selection, True, notes)
    _check_joinable({file: reading.frame for file, reading in readings.items()}, notes)
    prices, returns = [], []
    for file, reading in readings.items():
        with _about(file, notes, len(readings) > 1):
            if not isinstance(reading.frame.index, pd.DatetimeIndex):
                notes.say("There are no dates; took the rows as oldest first.")
            if _kind.holds_prices(reading, kind, unit, notes):
                prices.append(reading.frame)
            else:
                returns.append(_returns.as_fractions(reading, unit, notes))
    if prices:
        # Joining first keeps a return over two days from standing beside returns over one.
        returns.append(_returns.from_prices(joined(prices), notes))
    frame = joined(returns)[[name for reading in readings.values() for name in reading.frame]]
    return notes.attach(_missing.apply(selection.ordered(frame), missing, notes))


@contextmanager
def _about(file: Path, notes: Notes, several: bool) -> Iterator[None]:
    """Name the file in errors, and in the notes if there are several."""
    notes.prefix = f"{file.name}: " if several else ""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{file}: {error}") from error.__cause__
    finally:
        notes.prefix = ""


def read_each(path: Paths, selection: Selection, returns: bool, notes: Notes) -> dict[Path, Reading]:
    """The numbers of each file that has a selected column."""
    if returns and selection.options.absent == "closed":
        raise ModelError(f"{option('absent', 'closed')} is for a log of sales, and not for prices or returns.")
    given = list(path) if isinstance(path, list | tuple | Iterator) and not hasattr(path, "read") else [path]
    if not given or not all(isinstance(item, str | os.PathLike) for item in given):
        raise ModelError(f"path must be a file's path or a list of paths, got {path!r:.80}.")
    files = [Path(os.path.expanduser(str(item))) for item in given]
    _checks.labels("path", map(str, files))
    readings = {}
    for file in files:
        with _about(file, notes, len(files) > 1):
            reading = _frame.read(file, selection, returns, notes)
            if reading is not None and reading.frame.isna().all(axis=None):
                raise ModelError("It holds no numbers: every cell is missing.")
        if reading is not None:
            readings[file] = reading
    selection.check()
    if not readings:
        raise ModelError(f"{option('columns')} and {option('exclude')} leave no column to read.")
    return readings


def _check_joinable(frames: dict[Path, pd.DataFrame], notes: Notes) -> None:
    if len(frames) == 1:
        return
    owners: dict[str, Path] = {}
    for file, frame in frames.items():
        if not isinstance(frame.index, pd.DatetimeIndex):
            raise ModelError(f"{file} has no dates to join it on. Set {option('date_column')}, or read it alone.")
        for name in frame:
            if owners.setdefault(name, file) != file:
                raise ModelError(
                    f"{owners[name]} and {file} both have a column {name!r}. Rename one, or pick a "
                    f"field with {option('column')} to name each column after its file."
                )
    day = pd.Timedelta(days=1)
    steps = {file: frame.index.diff()[1:].median() / day for file, frame in frames.items() if len(frame) > 2}
    if steps and max(steps.values()) > 2.5 * min(steps.values()):
        fast, slow = min(steps, key=steps.__getitem__), max(steps, key=steps.__getitem__)
        raise ModelError(
            f"{fast} has a row every {steps[fast]:.3g} day{'s' * (steps[fast] != 1)}, "
            f"but {slow} every {steps[slow]:.3g}. Bring them to one frequency first."
        )
    counts = pd.concat([frame.index.to_series() for frame in frames.values()]).value_counts()
    shared = int((counts == len(frames)).sum())
    if counts.max() == 1:
        spans = "; ".join(
            f"{file}: {row_name(frame.index[0])} to {row_name(frame.index[-1])}" for file, frame in frames.items()
        )
        raise ModelError(f"The files have no date in common ({spans}).")
    notes.say(f"Joined {len(frames)} files on {len(counts)} dates, of which {shared} are in every file.")


def joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    parts = list(frames)
    return pd.concat(parts, axis=1, sort=True) if len(parts) > 1 else parts[0]
