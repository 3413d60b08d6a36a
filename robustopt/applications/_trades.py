"""From weights to orders that the cash can pay for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.applications._limits import Limit
from robustopt.applications._strategy import Posed
from robustopt.errors import ModelError, SolverError
from robustopt.losses.algebra import selection
from robustopt.solving import Model, NoOptimum, Settings, solve
from robustopt.solving.tolerances import NOISE, ROUNDING, TOLERANCE

_HALVINGS = 60
_MOST_CHANGE = 0.05  # Of wealth. Trades that differ by more are another portfolio.
_SECONDS = 5.0


@dataclass(frozen=True, eq=False)
class Holdings:
    """What is held: for each asset its price (NaN if it has none) and its worth in money, and the cash."""

    prices: pd.Series
    worth: pd.Series
    cash: float
    shares: pd.Series

    @property
    def wealth(self) -> float:
        return float(self.worth.sum()) + self.cash

    @property
    def weights(self) -> pd.Series:
        return self.worth / self.wealth


@dataclass(frozen=True, eq=False)
class Trades:
    """Orders, and where they lead.

    Attributes:
        orders: `price`, and in shares `held`, `trade` and `after`, for each asset that is held before or after.
        weights: After the trades, for every asset, as shares of the wealth before them.
    """

    orders: pd.DataFrame
    weights: Array
    cost: float
    cash: float


def trades_to(target: Array, holdings: Holdings, rate: float, whole_shares: bool, posed: Posed) -> Trades:
    """The orders that come nearest to the target weights. Each unit of money that is traded costs `rate`."""
    assets, wealth, held = holdings.prices.index, holdings.wealth, holdings.shares.to_numpy()
    involved = (target != 0) | (holdings.worth.to_numpy() != 0)
    if len(unpriced := assets[involved & ~(holdings.prices.to_numpy() > 0)]):
        raise ModelError(
            f"There is no latest price for {_checks.listed(unpriced)}, so the trades cannot be put in shares. "
            "Give a file of prices rather than of returns."
        )
    prices, held = np.where(involved, holdings.prices, 1.0), np.where(involved, held, 0.0)

    account = _Account(held, prices, holdings.cash, rate)
    # Only a budget above 1 borrows. The margin is for the last digit of a sum that is taken in another order.
    planned_cash = wealth * (1 - target.sum())
    least_cash = planned_cash if planned_cash < -TOLERANCE * wealth else 0.0
    trades = target * wealth / prices - held
    trades[(np.abs(trades) * prices < TOLERANCE * wealth) & (target != 0)] = 0
    if trades.any() or holdings.cash < least_cash:
        trades = _affordable(trades, held, lambda one: account.cash_after(one) >= least_cash + ROUNDING * wealth)
    slack = (2 * rate * np.abs(trades) @ prices + whole_shares * prices[involved].max(initial=0.0)) / wealth
    limits = [one for limit in posed.limits for one in _with_slack(limit, slack)]
    desk = _Desk(held, prices / wealth, holdings.cash / wealth, rate, posed, limits, least_cash / wealth)
    trades = desk.within_limits(desk.rounded(trades, planned_cash / wealth) if whole_shares else trades, whole_shares)
    columns = {"price": prices, "held": held, "trade": trades + 0.0, "after": held + trades}
    orders = pd.DataFrame(columns, assets.rename("asset"))[(held != 0) | (trades != 0)]
    return Trades(orders, (held + trades) * prices / wealth, account.cost(trades), account.cash_after(trades))


def _with_slack(limit: Limit, slack: float) -> list[Limit]:
    """An exact budget can be met only to within the price of a share and the costs, which mending a limit adds to."""
    if limit.name != "budget" or limit.sense != "exactly":
        return [limit]
    return [
        replace(limit, sense="at least", bound=limit.bound - slack),
        replace(limit, sense="at most", bound=limit.bound + slack),
    ]


def _affordable(trades: Array, held: Array, is_paid: Callable[[Array], bool]) -> Array:
    """The costs are met by buying a little less, and where there is nothing to buy, by selling a little more."""

    def cut(share: float) -> Array:
        fewer = trades - min(share, 1) * np.maximum(trades, 0)
        return fewer - max(share - 1, 0) * np.maximum(held + fewer, 0)

    if is_paid(trades):
        return trades
    if not is_paid(cut(2)):
        raise ModelError("Selling everything would not pay for the cost of the trades and the cash that is owed.")
    too_little, enough = 0.0, 2.0
    for _ in range(_HALVINGS):
        middle = (too_little + enough) / 2
        too_little, enough = (too_little, middle) if is_paid(cut(middle)) else (middle, enough)
    return cut(enough)


@dataclass(frozen=True, eq=False)
class _Account:
    """Shares, their prices, the cash, and the cost of each unit of money that is traded."""

    held: Array
    prices: Array
    cash: float
    rate: float

    def cost(self, trades: Array) -> float:
        return self.rate * float(np.abs(trades) @ self.prices)

    def cash_after(self, trades: Array) -> float:
        return self.cash - (float(trades @ self.prices) + self.cost(trades))


@dataclass(frozen=True, eq=False)
class _Desk(_Account):
    """Adjusts trades in shares. Prices and cash are fractions of wealth."""

    posed: Posed
    limits: list[Limit]
    least_cash: float

    def _excess(self, trades: Array) -> float:
        self.posed.model.adopt((self.held + trades) * self.prices)
        return sum(limit.excess() for limit in self.limits)

    def rounded(self, wanted: Array, planned_cash: float) -> Array:
        """Every trade is rounded down, which frees cash, and then up again where the cash and the limits allow."""
        # A position is closed whole, with any fraction of a share in it, and rounding never opens a short one.
        trades = np.where(self.held + wanted == 0, wanted, np.floor(wanted))
        trades = np.where(self.held + wanted > 0, np.maximum(trades, -self.held), trades)
        remainders, excess = wanted - trades, self._excess(trades)
        for asset in np.argsort(-remainders, kind="stable")[: np.count_nonzero(remainders)]:
            more = trades.copy()
            more[asset] = np.ceil(wanted[asset])
            if (cash := self.cash_after(more)) >= self.least_cash + ROUNDING:
                is_nearer = remainders[asset] >= 0.5 or cash >= planned_cash
                if (new := self._excess(more)) < excess or (is_nearer and new == excess):
                    trades, excess = more, new
        return trades

    def within_limits(self, trades: Array, whole_shares: bool) -> Array:
        """The nearest trades that meet the limits again, if these miss one and a small change can mend that."""
        kept = np.flatnonzero(self.held + trades != 0)
        if not (kept.size and (excess := self._excess(trades))):
            return trades
        steps = cp.Variable(len(kept), integer=whole_shares)
        moved, prices = trades + selection(kept, len(trades)).T @ steps, self.prices
        size = prices[kept] @ cp.abs(steps)
        constraints = [
            self.posed.model.variable == cp.multiply(self.held + moved, prices),
            prices @ moved + self.rate * prices @ cp.abs(moved) <= self.cash - self.least_cash - NOISE,
            size <= _MOST_CHANGE + 2 * prices[kept].max() * whole_shares,
            *self.posed.model.links,
            # Whole shares under a curved limit would need a search that can take long.
            *(limit.constraint for limit in self.limits if limit.quantity.is_pwl() or not whole_shares),
        ]
        try:
            solve(Model(cp.Minimize(size), constraints), Settings(tolerance=0.01, time_limit=_SECONDS))
        except (NoOptimum, SolverError):
            return trades
        mended = trades.copy()
        mended[kept] += np.where(np.abs(steps.value) * prices[kept] < NOISE / len(kept), 0.0, steps.value)
        return mended if self.cash_after(mended) >= self.least_cash and self._excess(mended) < excess else trades
