"""What is held now, from a broker's export of shares or money."""

from __future__ import annotations

import re
from argparse import Namespace

import pandas as pd

from robustopt import _checks
from robustopt.applications._trades import Holdings
from robustopt.cli._records import Records, key
from robustopt.cli._report import Report, money
from robustopt.errors import ModelError

# Titles of columns, the surest first.
_SHARES = (
    *("quantity", "qty", "shares", "units", "number of shares", "no. of shares", "shares held", "units held"),
    *("share count", "position", "stück", "stückzahl", "anzahl", "quantité", "cantidad", "aantal"),
)
_WORTH = (
    *("market value", "mkt val", "mkt value", "current value", "position value", "total value", "value", "worth"),
    *("amount", "balance", "money", "kurswert", "marktwert", "wert", "valeur", "valor", "waarde"),
)
_PRICE = (
    "last price",
    "current price",
    "market price",
    "mark price",
    "close price",
    "share price",
    "price",
    "last",
    "kurs",
)
_CASH = re.compile(
    r"((total|net|settled|available|core|usd|eur|gbp|chf|cad|jpy)?cash"
    r"(balance|position|sweep|account|usd|eur|gbp|(and)?(cash)?(investments|equivalents|moneymarket))?)"
    r"|usd|eur|gbp|chf|cad|jpy|moneymarket|heldinmoneymarket|pendingactivity|bargeld|guthaben"
)
_FAR = 0.1  # A broker's price that is this far from the price file's is in another currency, or from before a split.


def read_holdings(arguments: Namespace, prices: pd.Series, report: Report) -> Holdings:
    """`prices` has the latest price of every column of the data, or NaN if the data are returns."""
    shares = worth = pd.Series(0.0, prices.index)
    cash = arguments.cash or 0.0
    if arguments.holdings is not None:
        records = Records(arguments.holdings, prices.index, report)
        rows = _amounts(records, arguments.holdings_in)
        cash = _cash(records, rows, arguments.cash, report)
        shares, worth, prices = _positions(records, rows[records.names.notna()], prices, report)
    holdings = Holdings(prices, worth, cash, shares)
    if holdings.wealth <= 0:
        raise ModelError(
            f"The holdings and the cash are worth {money(holdings.wealth)}, so there is nothing to invest."
        )
    return holdings


def _amounts(records: Records, unit: str | None) -> pd.DataFrame:
    """The `shares`, `worth` and `price` on each line, with NaN for what the file does not say."""
    columns = {"shares": records.column(_SHARES), "worth": records.column(_WORTH), "price": records.column(_PRICE)}
    others = records.frame.columns.drop(records.name_column)
    if unit is not None:
        wanted, other = ("shares", "worth") if unit == "shares" else ("worth", "shares")
        only = others[0] if len(others) == 1 else None
        columns |= {wanted: columns[wanted] or only or records.column(["amount", "balance"]), other: None}
    # An "amount" is shares at one broker, and money at the next.
    is_vague = unit is None and columns["shares"] is None and key(columns["worth"]) in ("amount", "balance")
    if is_vague or not (columns["shares"] or columns["worth"]):
        raise ModelError(
            f"{records.file} does not say how much is held. It has {_checks.listed(records.frame.columns, 12)}. "
            "Call one of them Quantity or Market Value, or say what it is with --holdings-in shares or --holdings-in "
            "money. Weights go in --previous-weights, or in --weights for risk."
        )
    return pd.DataFrame({name: records.numbers(column) for name, column in columns.items()})


def _cash(records: Records, rows: pd.DataFrame, stated: float | None, report: Report) -> float:
    """The cash. Every other row with an amount must be an asset that has prices."""
    others = rows[records.names.isna() & rows[["shares", "worth"]].fillna(0).any(axis=1)]
    if (unknown := records.given[[line for line in others.index if not _is_cash(records, line)]]).size:
        names = [name or f"line {line}" for line, name in unknown.items()]
        raise ModelError(
            f"{records.file} holds {_checks.listed(names, 20)}, for which there are no prices. Add them to the "
            "price file, or take those rows out and, if they are as good as cash, count them in --cash."
        )
    found = float(others["worth"].fillna(others["shares"]).sum())
    if len(others) and stated is None:
        report.note(f"{records.file}: took {money(found)} as cash; --cash sets another amount.")
    elif len(others) and stated is not None:
        report.note(
            f"{records.file}: --cash {money(stated)} stands in place of the file's cash of {money(found)}. "
            f"To add it to that, give --cash {stated + found:.2f}."
        )
    return found if stated is None else stated


def _is_cash(records: Records, line: int) -> bool:
    """Only a row's name and description count. Other cells may read "Cash" for the kind of account, or "USD"."""
    titles = [records.name_column, records.column(["description", "name", "security description", "bezeichnung"])]
    return any(_CASH.fullmatch(key(records.frame.at[line, title])) for title in titles if title is not None)


def _positions(
    records: Records, rows: pd.DataFrame, prices: pd.Series, report: Report
) -> tuple[pd.Series, pd.Series, pd.Series]:
    """For each asset its shares, their worth, and its price."""
    names = records.names[rows.index]
    if (empty := names[rows[["shares", "worth"]].isna().all(axis=1)]).size:
        raise ModelError(f"{records.file} has no amount for {empty.iloc[0]!r}, on line {empty.index[0]}.")
    quoted = (rows["worth"] / rows["shares"].where(rows["shares"] != 0)).fillna(rows["price"]).groupby(names).last()
    if (far := (quoted / prices - 1).abs().loc[lambda change: change > _FAR]).size:
        name = far.idxmax()
        report.warn(
            f"{records.file} values {name} at {quoted[name]:.6g} a share, but its latest price is {prices[name]:.6g}, "
            f"and that was used. Look for an old file, a split or another currency in {_checks.listed(far.index)}."
        )
    prices = prices.fillna(quoted)
    each = prices[names.tolist()].to_numpy()
    shares, worth = rows["shares"].fillna(rows["worth"] / each), (rows["shares"] * each).fillna(rows["worth"])
    if (unvalued := names[worth.isna()]).size:
        raise ModelError(
            f"{records.file} holds shares of {_checks.listed(unvalued.unique())}, but there are no prices to value "
            "them at: the data are returns. Give a file of prices, or holdings with their market values."
        )
    if names.duplicated().any():
        report.note(f"{records.file}: added up the rows of {_checks.listed(names[names.duplicated()].unique())}.")
    totals = [one.groupby(names).sum().reindex(prices.index, fill_value=0.0) for one in (shares, worth)]
    return totals[0], totals[1], prices
