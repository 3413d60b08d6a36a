"""The latest prices in files, at which holdings are valued and traded."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from robustopt.data import _kind, _words
from robustopt.data._notes import Notes
from robustopt.data._options import Options
from robustopt.data._read import Paths, joined, read_each
from robustopt.data._selection import Selection

_STALE = 5  # Rows. An older price is that of an asset which is no longer quoted.
# Shares trade at the close. An adjusted close differs from it if a dividend or a split came after the file's last day.
_TRADED = (*(name for name in _words.PRICES if name not in _words.ADJUSTED), *_words.ADJUSTED)


def last_prices(path: Paths, kind: str = "auto", unit: str = "auto", **options: Any) -> pd.Series:
    """For each column of `read_returns`, its latest price. It is NaN if the file holds returns, or no recent price."""
    notes = Notes()
    readings = read_each(path, Selection(Options.of(defaultdict(lambda: None, options)), _TRADED), True, notes)
    frames = [
        one.frame if _kind.holds_prices(one, kind, unit, notes) else one.frame * np.nan for one in readings.values()
    ]
    return joined(frames).ffill(limit=_STALE).iloc[-1]
