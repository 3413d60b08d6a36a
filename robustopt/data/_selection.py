"""Which columns the caller wants."""

from __future__ import annotations

import pandas as pd

from robustopt._checks import listed
from robustopt.data._cells import folded_name
from robustopt.data._notes import option
from robustopt.data._options import Options
from robustopt.data._words import PRICES
from robustopt.errors import ModelError


class Selection:
    """Which columns to read. It remembers the names seen, which may be in any of the files.

    Of an asset's fields, it takes the first in `prices`.
    """

    def __init__(self, options: Options, prices: tuple[str, ...] = PRICES):
        self.options, self.prices = options, prices
        self.seen: list[str] = []
        self._wanted = {name: rank for rank, name in enumerate(dict.fromkeys(map(folded_name, options.columns or ())))}
        self._unwanted = set(map(folded_name, options.exclude or ()))

    def asks_for(self, name: str) -> bool:
        return folded_name(name) in self._wanted

    def excludes(self, name: str) -> bool:
        return folded_name(name) in self._unwanted

    def keeps(self, name: str) -> bool:
        self.seen.append(name)
        return (self.options.columns is None or self.asks_for(name)) and not self.excludes(name)

    def check(self) -> None:
        known = set(map(folded_name, self.seen))
        for name, given in (("columns", self.options.columns), ("exclude", self.options.exclude)):
            unknown = [item for item in given or () if folded_name(item) not in known]
            if unknown:
                there = listed(filter(None, dict.fromkeys(self.seen)), 20)
                raise ModelError(f"{option(name)} names {listed(unknown)}, but the columns are {there}.")

    def ordered(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.options.columns is None:
            return frame
        return frame[sorted(frame.columns, key=lambda name: self._wanted[folded_name(name)])]
