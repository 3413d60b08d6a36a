"""A kernel estimate of demand, as scenarios.

An order is a quantile. On a short sample that rests on one or two rows, and smoothing lets their neighbours count.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from robustopt._checks import Array


def smoothed(rows: Array, probabilities: Array, copies: int) -> Array:
    """`copies` tables like `rows`, one below the other, in which each row is spread over the values around it.

    The kernel is normal with Silverman's bandwidth, and acts on square roots, so that small demands move less and
    none turns negative. The roots are first drawn towards their mean, by as much as keeps their variance.
    """
    roots = np.sqrt(rows)
    mean = probabilities @ roots
    deviations = np.sqrt(probabilities @ (roots - mean) ** 2)
    bandwidth = 0.9 * float(probabilities @ probabilities) ** 0.2
    # The columns take their shocks in the order of their means, so that their order in the table does not matter.
    shocks = _shocks(copies, *rows.shape)[:, :, np.argsort(np.argsort(mean))]
    moved = mean + np.sqrt(1 - bandwidth**2) * (roots - mean) + bandwidth * deviations * shocks
    # Counts stay counts, and cases of six stay cases of six.
    steps = np.array([_least_step(column) for column in rows[probabilities > 0].T])
    outcomes = rows + steps * np.round((np.maximum(moved, 0) ** 2 - rows) / steps)
    return np.maximum(outcomes, 0).reshape(-1, rows.shape[1])


def _shocks(copies: int, rows: int, columns: int) -> Array:
    """Every cell gets the same normal quantiles, each in an order of its own. So no column's law depends on chance."""
    quantiles = special.ndtri((np.arange(copies) + 0.5) / copies)
    cells = np.broadcast_to((quantiles / quantiles.std())[:, None, None], (copies, rows, columns))
    return np.random.default_rng(0).permuted(cells, axis=0)


def _least_step(column: Array) -> float:
    gaps = np.diff(np.unique(column))
    return float(gaps.min()) if gaps.size else 1.0
