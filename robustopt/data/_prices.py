"""The latest prices in files."""

from __future__ import annotations

from typing import Any

import pandas as pd

from robustopt.data._read import read_table


def last_prices(path: Any, **options: Any) -> pd.Series:
    frame = read_table(path, **{name: value for name, value in options.items() if name not in ("kind", "unit")})
    return frame.ffill().iloc[-1].where(frame.min() > 0)
