"""What to do about missing cells. None is ever filled in."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array, counted, listed
from robustopt.data._notes import DataWarning, Doubt, Notes, option, row_name
from robustopt.errors import ModelError

MISSING_POLICIES = ("keep", "error", "drop-rows", "drop-columns", "auto")
_GAPS, _SHORT = "missing cells", "a short history"


def handle_missing(frame: pd.DataFrame, missing: str = "auto") -> pd.DataFrame:
    """A copy of `frame` under a policy for missing cells.

    What was dropped is added to `attrs["notes"]` and issued as a `DataWarning`.

    Args:
        frame: One observation a row.
        missing: "keep" reports the gaps and "error" refuses them. "drop-rows" and "drop-columns" drop every
            row or column with a gap. "auto" drops the columns with most gaps and then the incomplete rows,
            in the mix that keeps most cells.
    """
    if not isinstance(frame, pd.DataFrame):
        raise ModelError(f"frame must be a pandas DataFrame, got {type(frame).__name__}.")
    _checks.choice("missing", missing, MISSING_POLICIES)
    notes = Notes(list(frame.attrs.get("notes", ())))
    return notes.attach(apply(frame, missing, notes).copy())


def apply(frame: pd.DataFrame, policy: str, notes: Notes) -> pd.DataFrame:
    gaps = frame.isna().to_numpy()
    if not gaps.any():
        return frame
    row, column = np.argwhere(gaps)[0]
    summary = (
        f"{counted(int(gaps.sum()), 'missing cell')} in {listed(frame.columns[gaps.any(axis=0)], 10)}, "
        f"first at {row_name(frame.index[row])} in {frame.columns[column]!r}"
    )
    if policy == "keep":
        notes.warn(f"Found {summary}.")
        return frame
    if policy == "error":
        raise ModelError(f"Found {summary}. Set {option('missing')} to 'drop-rows', 'drop-columns' or 'auto'.")

    if policy == "auto":
        columns = _best_columns(gaps)
    else:
        columns = ~gaps.any(axis=0) if policy == "drop-columns" else np.ones(gaps.shape[1], bool)
    rows = ~gaps[:, columns].any(axis=1)
    if not (rows.any() and columns.any()):
        raise ModelError(
            f"{option('missing', policy)} leaves nothing: found {summary}. "
            f"Choose another policy, or {option('exclude')}."
        )
    if not columns.all():
        notes.warn(_dropped_columns(frame, gaps, ~columns), Doubt if policy == "auto" else DataWarning)
    if not rows.all():
        counts = gaps.sum(axis=0) * columns
        causes = [frame.columns[place] for place in np.argsort(-counts, kind="stable") if counts[place]]
        kept = frame.index[rows]
        notes.warn(
            f"Dropped {(~rows).sum()} of {len(rows)} rows for {_GAPS} in {listed(causes)}; "
            f"the rest run from {row_name(kept[0])} to {row_name(kept[-1])}."
        )
    return frame.loc[rows, columns]


def tells_of_gaps(note: str) -> bool:
    """Whether a note is about rows or columns that `apply` dropped."""
    return note.startswith("Dropped") and any(f" for {reason}" in note for reason in (_GAPS, _SHORT))


def _dropped_columns(frame: pd.DataFrame, gaps: Array, dropped: Array) -> str:
    """Which columns are dropped, why, and how to keep them."""
    ends = np.logical_and.accumulate(gaps) | np.logical_and.accumulate(gaps[::-1])[::-1]
    # A history is short if most of its gaps come before its first number or after its last.
    short = dropped & (2 * ends.sum(axis=0) > gaps.sum(axis=0)) & ~gaps.all(axis=0)
    reasons = [reason for reason, some in ((_SHORT, short), (_GAPS, dropped & ~short)) if some.any()]
    text = f"Dropped {dropped.sum()} of {len(dropped)} columns for {' or '.join(reasons)}: "
    text += f"{listed(frame.columns[dropped], 20)}."
    if short.any():
        span = frame.index[~gaps[:, short.argmax()]].tolist()
        text += f" {frame.columns[short.argmax()]!r} runs only from {row_name(span[0])} to {row_name(span[-1])}."
    if complete := int((~gaps.any(axis=1)).sum()):
        return f"{text} {option('missing', 'drop-rows')} keeps every column, on {complete:,} of the {len(gaps):,} rows."
    return f"{text} No row has every column, so get fuller data, or choose columns with {option('columns')}."


def _best_columns(gaps: Array) -> Array:
    """The k fullest columns, for the k whose complete rows hold most cells. A tie keeps more columns."""
    order = np.argsort(gaps.sum(axis=0), kind="stable")
    complete = (~np.logical_or.accumulate(gaps[:, order], axis=1)).sum(axis=0)
    cells = complete * np.arange(1, len(order) + 1)
    return np.isin(np.arange(len(order)), order[: len(order) - np.argmax(cells[::-1])])
