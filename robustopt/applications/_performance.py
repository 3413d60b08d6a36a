"""The accounts of a backtest: from decisions to returns, and from returns to a summary."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt.measures import ES
from robustopt.solving.tolerances import FAINT, ROUNDING


@dataclass(frozen=True, eq=False)
class Backtest:
    """The outcome of `backtest`. Returns and risks are fractions.

    Attributes:
        summary: A frame with a row for each strategy. `return` (the mean), `volatility`, `sharpe` (of the return above
            `riskless`), `turnover` and `tracking_error` are per year. `es` (expected shortfall) and
            `mean_absolute_error` are per row. `drawdown` is the largest fall from a peak, and `failures` counts the
            windows that gave no decision. The two errors are present only if an index was given.
        returns: The out-of-sample returns after costs, with a column for each strategy.
        weights: For each strategy, its decisions, indexed by the first row on which each was held.
        failures: The `strategy`, `start` and `reason` of each window that gave no decision.
        periods_per_year: The number of rows in a year. It is 1 if it was not given and the rows have no dates.
    """

    summary: pd.DataFrame
    returns: pd.DataFrame
    weights: Mapping[str, pd.DataFrame]
    failures: pd.DataFrame
    periods_per_year: float

    def __repr__(self) -> str:
        return f"Backtest over {len(self.returns)} rows\n{self.summary}"


class Account:
    """One strategy's holdings through time."""

    def __init__(self, cost: float, drift: bool, riskless: float = 0.0):
        self.cost, self.drift, self.riskless = cost, drift, riskless
        self.target: Array | None = None
        self.holdings: Array | None = None
        self.returns: list[float] = []
        self.trades: list[float] = []

    def hold(self, decision: Array | None, rows: Array) -> None:
        """Trade to `decision` and go through `rows`. Without a decision, the last one stands.

        An asset has no return while it has no price. What is in it then earns nothing until the next decision.
        """
        fresh = decision is not None
        self.target = decision if fresh else self.target
        for row in np.nan_to_num(rows):
            weights = self.holdings if self.drift and not fresh and self.holdings is not None else self.target
            if weights is None:
                self.returns.append(math.nan)
                self.trades.append(math.nan)
                continue
            traded = 0.0 if self.holdings is None else float(np.abs(weights - self.holdings).sum())
            gain = float(weights @ row + self.riskless * (1 - weights.sum()))
            self.returns.append((1 - self.cost * traded) * (1 + gain) - 1 if self.cost else gain)
            self.trades.append(traded)
            self.holdings, fresh = weights * (1 + row) / (1 + gain) if gain > -1 else None, False


def summarized(account: Account, index: Array | None, level: float, periods: float, usual: float) -> dict[str, float]:
    """The figures of one strategy, over the rows on which it held a portfolio.

    `usual` is the standard deviation of the most volatile asset.
    """
    every = pd.Series(account.returns)
    returns = every.dropna()
    wealth = (1 + returns).clip(lower=0).cumprod()
    mean, volatility = returns.mean() * periods, returns.std() * math.sqrt(periods)
    # A portfolio in cash varies only by the traces that a solver leaves in the other assets.
    is_noise = not returns.std() > max(FAINT * usual, ROUNDING * abs(returns.mean()))
    figures = {
        "return": mean,
        "volatility": volatility,
        "sharpe": math.nan if is_noise else (mean - account.riskless * periods) / volatility,
        "es": ES(level)(-returns) if len(returns) else math.nan,
        "drawdown": (1 - wealth / wealth.cummax().clip(lower=1)).max(),
        "turnover": pd.Series(account.trades).mean() * periods,
    }
    if index is not None:
        figures["tracking_error"] = (every - index).std() * math.sqrt(periods)
        figures["mean_absolute_error"] = (every - index).abs().mean()
    return figures


def rows_per_year(rows: pd.Index) -> float:
    """How many rows make a year, or 1 if they have no dates."""
    dates = rows.to_timestamp() if isinstance(rows, pd.PeriodIndex) else rows
    if not isinstance(dates, pd.DatetimeIndex) or dates[-1] == dates[0]:
        return 1.0
    days = np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))
    # A long gap is missing data, and says nothing about the frequency. Weekends and holidays do.
    rate = 365.25 / days[days <= max(5, 3 * np.median(days))].mean()
    return float(next((usual for usual in (1, 2, 4, 12, 26, 52, 252, 365) if abs(rate / usual - 1) < 0.07), rate))
