"""What is held now, valued at the latest prices."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

from robustopt import _checks
from robustopt.applications._trades import Holdings
from robustopt.cli._broker import Export
from robustopt.cli._report import Report, money
from robustopt.errors import ModelError

_FAR = 0.1  # A broker's price that is this far from the price file's is in another currency, or from before a split.


def read_holdings(arguments: Namespace, prices: pd.Series, report: Report) -> Holdings:
    """`prices` has the latest price of every column of the data, or NaN where there is none."""
    shares = worth = pd.Series(0.0, prices.index)
    cash = arguments.cash or 0.0
    if arguments.holdings is not None:
        export = Export(arguments.holdings, prices.index, arguments.holdings_in, report)
        cash = export.cash(arguments.cash)
        shares, worth, prices = _valued(export.file, export.rows[export.rows["name"].notna()], prices, report)
    holdings = Holdings(prices, worth, cash, shares)
    if holdings.wealth <= 0:
        raise ModelError(
            f"The holdings and the cash are worth {money(holdings.wealth)}, so there is nothing to invest."
        )
    return holdings


def _valued(file: str, rows: pd.DataFrame, prices: pd.Series, report: Report) -> tuple[pd.Series, pd.Series, pd.Series]:
    """For each asset its shares, their worth, and its price."""
    names = rows["name"]
    if (empty := names[rows[["shares", "worth"]].isna().all(axis=1)]).size:
        raise ModelError(f"{file} has no amount for {empty.iloc[0]!r}, on line {empty.index[0]}.")
    quoted = (rows["worth"] / rows["shares"].where(rows["shares"] != 0)).fillna(rows["price"]).groupby(names).last()
    if (far := (quoted / prices - 1).abs().loc[lambda change: change > _FAR]).size:
        name = far.idxmax()
        report.warn(
            f"{file} values {name} at {quoted[name]:.6g} a share, but its latest price is {prices[name]:.6g}, "
            f"and that was used. Look for an old file, a split or another currency in {_checks.listed(far.index)}."
        )
    prices = prices.fillna(quoted)
    each = prices[names.tolist()].to_numpy()
    shares, worth = rows["shares"].fillna(rows["worth"] / each), (rows["shares"] * each).fillna(rows["worth"])
    if (unvalued := names[worth.isna()]).size:
        raise ModelError(
            f"{file} holds shares of {_checks.listed(unvalued.unique())}, but there is no price to value them at: the "
            "data are returns, or those prices end early. Give prices up to the last row, or market values."
        )
    if (rows["shares"].isna() & shares.notna()).any():
        report.note(
            f"{file} gives money, not shares. The shares are that money, in the prices' currency, over the price."
        )
    if names.duplicated().any():
        report.note(f"{file}: added up the rows of {_checks.listed(names[names.duplicated()].unique())}.")
    totals = [one.groupby(names).sum().reindex(prices.index, fill_value=0.0) for one in (shares, worth)]
    return totals[0], totals[1], prices
