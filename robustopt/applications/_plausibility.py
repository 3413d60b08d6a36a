"""Numbers that are valid, but are probably in other units than their user thinks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.errors import warn

_PRICE = 0.5  # No asset gains this much in its typical row.
_MOST_LEVERAGE = 5.0  # Weights whose sum is larger are more likely amounts.


def doubts_about_returns(table: pd.DataFrame) -> list[str]:
    """A sentence for the columns that look like prices, and one for those that look like percentages."""
    values, doubts = table.to_numpy(), []
    lowest = np.fmin.reduce(values, axis=0)
    positive = table.columns[lowest > 0]
    if len(positive) and len(prices := positive[table[positive].median().to_numpy() > _PRICE]):
        doubts.append(
            f"The returns in {_columns(prices)} look like prices: all are positive, and about "
            f"{table[prices[0]].median():.3g}. Convert prices with pct_change(), or read them with ro.read_returns."
        )
    if (lowest < -1).any():
        doubts.append(
            f"The returns in {_columns(table.columns[lowest < -1])} go below -100%, to {np.nanmin(lowest):g}. "
            "Returns must be fractions: divide percentages by 100, and remove codes for missing values."
        )
    return doubts


def _columns(labels: pd.Index) -> str:
    return f"column{'s' * (len(labels) > 1)} {_checks.listed(labels.tolist(), 5)}"


def warn_of_amounts(name: str, weights: Array) -> None:
    """Warn if weights are plainly percentages, or numbers of shares."""
    total = weights.sum()
    if abs(total - 100) <= 1:
        warn(f"{name} sum to {total:g}, so they look like percentages. Weights are fractions: divide them by 100.")
    elif total > _MOST_LEVERAGE or (total > 1 and (weights % 1 == 0).all() and weights.min() >= 0):
        warn(
            f"{name} sum to {total:g} times your wealth, so they look like numbers of shares or amounts of money. "
            "Weights are fractions of wealth. On the command line, --holdings takes shares or money."
        )
