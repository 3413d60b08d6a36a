"""The data that a ready-made problem is fitted on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.ambiguity.moves import constant_components
from robustopt.distributions import Empirical
from robustopt.errors import ModelError


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked rows, oldest first.

    Attributes:
        table: One column for each component of X.
        weights: The rows' probabilities, up to a factor. None if they are equally likely.
        benchmark: An index's return in each row, where that is not a component of X.
        universe: All the columns that the settings may name. In a window of a backtest, some may not be in `table`.
    """

    table: pd.DataFrame
    weights: Array | None = None
    benchmark: Array | None = None
    universe: pd.Index | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, samples: Any, index: Any, sample_weight: Any) -> Sample:
        """A checked table, with the user's index and weights matched to its rows. It was made from `samples`."""
        weights = _row_weights(sample_weight, samples, table)
        return cls(table, weights, None if index is None else _by_row("index", index, samples, table))

    def __len__(self) -> int:
        return len(self.table)

    def rows(self, part: slice | Array) -> Sample:
        weights, benchmark = (None if one is None else one[part] for one in (self.weights, self.benchmark))
        return Sample(self.table.iloc[part], weights, benchmark, self.universe)

    def in_time_order(self) -> Sample:
        rows = self.table.index
        return self.rows(np.argsort(rows, kind="stable")) if is_out_of_order(rows) else self

    def decaying(self, half_life: float) -> Sample:
        """The same rows, each half as likely as the one that is `half_life` rows younger."""
        decay = 0.5 ** (np.arange(len(self))[::-1] / half_life)
        return replace(self, weights=decay if self.weights is None else decay * self.weights)

    @property
    def names(self) -> pd.Index:
        return self.table.columns if self.universe is None else self.universe

    @cached_property
    def probabilities(self) -> Array:
        if self.weights is None:
            return np.full(len(self), 1 / len(self))
        if not self.weights.any():
            raise ModelError("sample_weight is zero in every row.")
        return self.weights / self.weights.sum()

    @property
    def effective_size(self) -> float:
        """The number of equally likely rows whose mean would be as precise."""
        return len(self) if self.weights is None else 1 / float(self.probabilities @ self.probabilities)

    @property
    def model(self) -> pd.DataFrame | Empirical:
        """The rows, as the sets and the measures take them."""
        return self.table if self.weights is None else Empirical(self.table, self.probabilities)

    @property
    def mean(self) -> Array:
        return self.probabilities @ self.table.to_numpy()

    def constant_columns(self) -> pd.Index:
        """Those that do not vary in the rows where they have a value."""
        table = self.table
        if table.isna().any(axis=None):
            table = table.dropna(axis=1, how="all").ffill().bfill()
        return table.columns[constant_components(Empirical(table.to_numpy()))] if table.size else table.columns

    def deviations(self, values: Array) -> Array:
        """Columns of values, centred and scaled so that the length of each is its sample standard deviation."""
        if self.effective_size <= 1:
            raise ModelError("A standard deviation needs at least 2 rows with a positive sample_weight.")
        shares = self.probabilities / (1 - 1 / self.effective_size)
        return (values - self.probabilities @ values) * np.sqrt(shares)[:, None]


def _array(name: str, value: Any) -> Array:
    # Some containers turn into an array when asked, and take part in nothing else of NumPy's.
    is_foreign = hasattr(value, "__array__") and not (isinstance(value, np.ndarray) or _checks.is_pandas(value))
    return _checks.array(name, np.asarray(value) if is_foreign else value, (1, 2))


def as_table(samples: Any, name: str = "samples", gaps: bool = False) -> pd.DataFrame:
    """Finite numbers in a frame, and with `gaps` NaN too. An array's rows and columns are labelled by position."""
    if gaps and np.ndim(samples) in (1, 2) and (frame := pd.DataFrame(samples)).isna().any(axis=None):
        return as_table(frame.fillna(0.0), name).mask(frame.isna().to_numpy())
    values = _array(name, samples)
    values = values.reshape(len(values), -1)
    if not _checks.is_pandas(samples):
        return pd.DataFrame(values, copy=False)
    frame = pd.DataFrame(samples)
    _checks.labels(name, frame.columns)
    return pd.DataFrame(values, frame.index, frame.columns, copy=False)


def is_out_of_order(rows: pd.Index) -> bool:
    """Whether the rows have dates, and are not oldest first."""
    return not rows.is_monotonic_increasing and bool(_checks.dates(rows.dropna()))


def _by_row(name: str, value: Any, samples: Any, table: pd.DataFrame) -> Array:
    """A number for each row of `table`: by label if both `value` and `samples` came with labels."""
    values = _array(name, value)
    if values.size != len(values):
        raise ModelError(f"{name} must be one column, got shape {values.shape}.")
    if _checks.is_pandas(value) and _checks.is_pandas(samples) and not value.index.equals(table.index):
        given, wanted = _checks.labels(name, value.index), _checks.labels("samples", table.index)
        values = values[_checks.order(f"the rows of {name}", given, wanted)].ravel()
    if values.size != len(table):
        raise ModelError(f"{name} has {values.size} rows, but the samples have {len(table)}.")
    return values.ravel()


def _row_weights(sample_weight: Any, samples: Any, table: pd.DataFrame) -> Array | None:
    if sample_weight is None:
        return None
    weights = _by_row("sample_weight", sample_weight, samples, table)
    if weights.min() < 0:
        raise ModelError(f"sample_weight must not be negative, got {weights.min():g}.")
    return weights


def by_column(name: str, value: Any, labels: pd.Index, others: float | None = None, infinite: bool = False) -> Array:
    """A number for each column. A dict or a series may leave columns out, if `others` says what they get."""
    if others is not None and (isinstance(value, Mapping) or _checks.is_pandas(value)):
        _checks.labels(name, value.keys())
        value = dict.fromkeys(labels, others) | dict(value.items())
    return _checks.vector(name, value, len(labels), tuple(labels), infinite)
