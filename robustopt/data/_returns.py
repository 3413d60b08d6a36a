"""Turn prices, and returns in any unit, into fractional simple returns."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from robustopt._checks import Array, counted, listed
from robustopt.data import _kind
from robustopt.data._cells import key
from robustopt.data._notes import Notes, option, row_name
from robustopt.data._values import Reading
from robustopt.errors import ModelError

KINDS = ("auto", "prices", "returns")
UNITS = ("auto", "fraction", "percent", "gross", "log")

# Median sizes of a return: below the first it is a fraction, above the second a percentage.
_FRACTION, _PERCENT = 0.1, 0.5
_EITHER_UNIT = f"Set {option('unit', 'percent')} or {option('unit', 'fraction')}"


def as_fractions(reading: Reading, unit: str, notes: Notes) -> pd.DataFrame:
    """The file's returns as fractional simple returns."""
    frame = reading.frame
    bare = np.array([name not in reading.percent for name in frame])
    if unit == "auto":
        if logs := [name for name in frame if re.search(r"(?<![a-z])(log|ln)[ _-]?ret", name, re.IGNORECASE)]:
            raise ModelError(f"{listed(logs, 3)} may hold log returns. Set {option('unit', 'log')} or another unit.")
        unit = _unit(_kind.series(reading), reading.preamble)
        words = "percentage returns" if unit == "percent" or not bare.any() else "fractional returns"
        notes.say(f"Read the numbers as {words}; {option('kind')} and {option('unit')} override this.")
    if unit == "percent":
        frame = frame / np.where(bare, 100, 1)
    elif unit == "gross":
        frame = frame - 1
    elif unit == "log":
        with np.errstate(over="ignore"):
            frame = np.expm1(frame)
    values = frame.to_numpy()
    impossible = (values < -1) | np.isinf(values)
    if impossible.any():
        row, column = np.argwhere(impossible)[0]
        raise ModelError(
            f"{reading.place(row, frame.columns[column])}: {reading.frame.iat[row, column]:g} would be "
            f"a return of {values[row, column]:.0%}. Mend it, or mark it as missing with {option('na_values')}. "
            f"If all the numbers are in another unit, set {option('unit')}."
        )
    _report_outlier(reading, values, notes)
    return frame


def _report_outlier(reading: Reading, values: Array, notes: Notes) -> None:
    """Name a gain that is more likely a price or a percentage, typed among the fractions."""
    for column in np.flatnonzero((values > 1).any(axis=0)):
        returns = values[:, column]
        row = int(np.nanargmax(returns))
        if returns[row] > 100 * _kind.median(np.abs(returns[np.abs(returns) > 0])):
            place = reading.place(row, reading.frame.columns[column])
            notes.warn(f"{place}: a return of {returns[row]:.0%} is far from the others; check for a slip.")
            return


def _unit(series: dict[str, Array], preamble: str) -> str:
    if not series:
        return "fraction"
    sizes = {name: _kind.median(np.abs(_kind.thinned(values[values != 0]))) for name, values in series.items()}
    size = float(np.median(list(sizes.values())))
    large = [name for name in series if sizes[name] > _PERCENT]
    small = [name for name in series if large and sizes[name] < 0.05 and _is_in_fractions(name, series[name])]
    declared = re.search(r"(?<![\d ])\s?%|^%|\bper ?cent\b|\bpct\b", " ".join([*series, preamble]), re.IGNORECASE)
    if large and (small or size < _FRACTION):
        smallest = small or [min(sizes, key=sizes.__getitem__)]
        raise ModelError(
            f"{listed(large, 3)} seems to be in percent, but {listed(smallest, 3)} in fractions. "
            f"{_EITHER_UNIT} if they share a unit."
        )
    if size < _FRACTION and not declared:
        return "fraction"
    # No fraction is below -1.
    if size > _PERCENT or (size >= _FRACTION and (declared or min(values.min() for values in series.values()) < -1)):
        return "percent"
    raise ModelError(f"A typical return is {size:.2g}, which may be {size:.2g}% or {size:.1%}. {_EITHER_UNIT}.")


def _is_in_fractions(name: str, values: Array) -> bool:
    """Whether small numbers are risky returns as fractions, and not an interest rate in percent."""
    return bool(np.abs(values).max() < 0.5 and np.mean(values < 0) > 0.2 and key(name) not in _kind.RATES)


def from_prices(prices: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Simple returns. A gap leaves both returns next to it missing, which keeps periods aligned."""
    closed = np.isnan(prices.to_numpy()).all(axis=1)
    if closed.any():
        first = row_name(prices.index[closed][0])
        notes.warn(
            f"Dropped {counted(int(closed.sum()), 'row')} without any price, from {first}; "
            f"the next return spans each gap."
        )
        prices = prices[~closed]
    if len(prices) < 2:
        raise ModelError(f"A return needs two rows of prices, got {len(prices)}.")
    values = prices.to_numpy()
    ratios = values[1:] / values[:-1]
    jumps = (ratios > 5) | (ratios < 0.2)
    if jumps.any():
        row, column = np.argwhere(jumps)[0]
        before, after = values[row : row + 2, column]
        notes.warn(
            f"{prices.columns[column]!r} goes from {before:g} to {after:g} at {row_name(prices.index[row + 1])} "
            f"({counted(int(jumps.sum()), 'such jump')}); check for a split or a slip."
        )
    ratios -= 1
    index = None if pd.api.types.is_integer_dtype(prices.index) else prices.index[1:]
    return pd.DataFrame(ratios, index, prices.columns, copy=False)
