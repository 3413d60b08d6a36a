"""What a risk figure means, in plain words."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pandas as pd

from robustopt.ambiguity import Ambiguity
from robustopt.applications._allocation import Tracker
from robustopt.applications._inventory import Inventory
from robustopt.applications._performance import rows_per_year
from robustopt.applications._strategy import Strategy
from robustopt.cli._report import figure, money
from robustopt.measures import ES, Mean, VaR

# By the rows in a year. A market has about 252 days, and a shop that is closed on Sundays 313.
_PERIODS = dict.fromkeys(range(240, 367), "day") | {52: "week", 12: "month", 4: "quarter", 1: "year"}
_MEMBERS = {
    "wasserstein": "every distribution within a Wasserstein distance of {radius} of the data",
    "gelbrich": "every distribution whose mean and covariance are within a distance of {radius} of the data's",
    "mean-covariance": "every distribution with the mean and covariance of the data",
    "delage-ye": "every distribution whose mean and second moments are near those of the data",
    "box": "every change of the rows' probabilities by up to {radius} times themselves",
    "ellipsoid": "every change of the rows' probabilities whose length is at most {radius}",
    "chi-square": "every reweighting of the rows within a chi-square divergence of {radius}",
    "kullback-leibler": "every reweighting of the rows within a Kullback-Leibler divergence of {radius}",
    "total-variation": "every reweighting of the rows within a total variation of {radius}",
    "finite": "each block of rows taken alone",
    "polytope": "every mixture of the blocks of rows",
}


@dataclass(frozen=True)
class Wording:
    """How one command's losses are spoken of.

    Attributes:
        is_share: Whether a loss is a fraction of wealth. If `wealth` is known, it is then given in money too.
    """

    noun: str
    period: str
    is_share: bool
    wealth: float | None = None

    @classmethod
    def of(cls, strategy: Strategy, rows: pd.Index, wealth: float | None = None, is_share: bool = True) -> Wording:
        is_dated = isinstance(rows, pd.DatetimeIndex)
        period = _PERIODS.get(round(rows_per_year(rows)), "period") if is_dated else "period"
        is_share = is_share and strategy._measure.is_homogeneous
        if isinstance(strategy, Inventory):
            return cls("cost of shortages and leftovers", period, False)
        if isinstance(strategy, Tracker):
            is_squared = strategy.error == "squared"
            return cls("squared " * is_squared + "distance from the index", period, is_share and not is_squared)
        return cls("loss", period, is_share, wealth)

    def amount(self, risk: float) -> str:
        if not self.is_share or figure(risk) in ("-", "infinite"):
            return money(risk) if 1e4 <= abs(risk) < math.inf else figure(risk)
        share = f"{100 * risk:z,.2f}%" if abs(risk) >= 0.01 else f"{100 * risk:z.3g}%"
        return share if self.wealth is None else f"{money(risk * self.wealth)} ({share} of wealth)"

    def quantity(self, strategy: Strategy) -> str:
        measure = strategy._measure
        if type(measure) is Mean:
            return f"the average {self.noun} in a {self.period}"
        if type(measure) in (ES, VaR):
            tail = f"{100 * (1 - measure.level):.4g}% of {self.period}s"  # type: ignore[attr-defined]
            if type(measure) is ES:
                return f"the average {self.noun} in the worst {tail}"
            return f"the {self.noun} that is exceeded in only {tail}"
        return f"the measure {measure} of a {self.period}'s {self.noun}"

    def sentence(self, strategy: Strategy, ambiguity: Ambiguity, radius: float, risk: float, sample_risk: float) -> str:
        quantity, amount = self.quantity(strategy), self.amount(risk)
        if strategy.ambiguity == "sample":
            return f"On the data, {quantity} is {amount}."
        members = f"every distribution in {ambiguity}"
        in_words = _MEMBERS.get(strategy.ambiguity)
        if strategy.ambiguity == "auto":
            in_words = strategy._choice.in_words(radius)
        if in_words and not (strategy.shape or strategy.center or strategy.support):
            members = in_words.format(radius=f"{radius:.4g}")
        claim = f"Under {members}, {quantity} is at most {amount}"
        is_auto = strategy.ambiguity == "auto"
        if is_auto and isinstance(strategy, Inventory) and not radius:  # The set holds one distribution.
            claim = f"Under {members}, {quantity} is {amount}"
        elif figure(risk) == "infinite":
            claim = f"Under {members}, {quantity} has no upper limit"
        elif strategy._approach != "WR":
            claim = f"Under one model ({strategy._approach}) that is as bad as {members}, {quantity} is {amount}"
        text = f"{claim}; on the data themselves it is {self.amount(sample_risk)}."
        if is_auto and not isinstance(strategy, Tracker):
            text += " The first figure cannot be compared with that of the default set."
        return text
