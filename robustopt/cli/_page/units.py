"""How a page writes weights and losses."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from robustopt.applications._allocation import Tracker
from robustopt.applications._inventory import Inventory
from robustopt.cli._findings import Findings
from robustopt.cli._report import figure, money
from robustopt.report._axes import Style

_MOST_DECIMALS = 7


def percent(share: float) -> str:
    return figure(share, "z.2%")


@dataclass(frozen=True)
class Unit:
    """What a loss or a risk is counted in. If it is a share of a known `wealth`, it is given in money too."""

    name: str
    is_share: bool = False
    wealth: float | None = None
    size: float = 1.0

    @classmethod
    def of_loss(cls, found: Findings) -> Self:
        strategy = found.strategy
        if isinstance(strategy, Inventory):
            return cls("money")
        if getattr(strategy, "losses", False):
            return cls("the file's units")
        if isinstance(strategy, Tracker):
            return cls("return squared") if strategy.error == "squared" else cls("% return", True)
        return cls("% of wealth", True, found.wording.wealth)

    @classmethod
    def of_risk(cls, found: Findings) -> Self:
        """A measure that is not homogeneous, such as a variance, does not have the units of the loss."""
        unit = cls.of_loss(found) if found.strategy._measure.is_homogeneous else cls("the measure's units")
        return unit.sized([found.best.risk, found.best.sample_risk])

    def sized(self, values: Any) -> Self:
        """With the decimals that suit these values, so that a column of them lines up."""
        sizes = np.abs(np.asarray(values, dtype=float))
        return replace(self, size=float(sizes[np.isfinite(sizes)].max(initial=0.0)))

    @property
    def style(self) -> Style:
        return "percent" if self.is_share else "number"

    def shown(self, value: float) -> str:
        """With at least two decimals, and for a value of the usual `size` three digits, or four if it is no share."""
        power = math.floor(math.log10(self.size)) if self.size else 0
        decimals = max(2, -power if self.is_share else 3 - power)
        if self.is_share:
            return figure(value, f"z,.{min(decimals, _MOST_DECIMALS)}%")
        return figure(value, f"z,.{decimals}f" if decimals <= _MOST_DECIMALS else "z.3e")

    def in_money(self, value: float) -> str:
        return "" if self.wealth is None or figure(value) in ("-", "infinite") else money(value * self.wealth)

    def titles(self, title: str) -> list[str]:
        """The titles of the columns that `cells` fills."""
        return [title] if self.wealth is None else [title, "in money"]

    def cells(self, value: float) -> list[str]:
        return [self.shown(value)] if self.wealth is None else [self.shown(value), self.in_money(value)]
