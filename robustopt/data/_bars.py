"""Recognize the open, high, low and close of one asset by their numbers, where no header names them."""

from __future__ import annotations

import numpy as np

from robustopt._checks import Array

# As most programs write them, and as some exchanges do.
_ORDERS = (
    ("Open", "High", "Low", "Close"),
    ("Open", "Close", "High", "Low"),
    ("Low", "High", "Open", "Close"),
    ("Close", "Open", "High", "Low"),
    ("Close", "High", "Low", "Open"),
)


def fields(values: Array) -> tuple[str, ...] | None:
    """The fields of four columns, oldest row first, if they are bars."""
    values = values[(values > 0).all(axis=1)]
    if len(values) < 2:
        return None
    gaps = {order: _gap(dict(zip(order, values.T, strict=True))) for order in _ORDERS}
    best = min(gaps, key=gaps.__getitem__)
    return best if np.isfinite(gaps[best]) else None


def _gap(bars: dict[str, Array]) -> float:
    """The typical move from a close to the next open. It is infinite if these are no bars."""
    opens, closes = bars["Open"], bars["Close"]
    enclosed = (bars["High"] >= np.maximum(opens, closes)) & (bars["Low"] <= np.minimum(opens, closes))
    gap = float(np.median(np.abs(opens[1:] - closes[:-1])))
    # Four assets may also keep their order of size. But then neither of the middle two starts where the other ended.
    continuous = gap < 0.5 * np.median(np.abs(closes - opens))
    narrow = np.median(bars["High"] / bars["Low"]) < 1.1
    alternating = min(np.mean(closes > opens), np.mean(closes < opens)) >= 0.2 and narrow
    return gap if enclosed.mean() >= 0.98 and (continuous or alternating) else np.inf
