"""The rows of a broker's export: which are positions, which are cash, and how much each holds."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from robustopt import _checks
from robustopt.cli._records import NAMES, Records, key, title_among
from robustopt.cli._report import Report, money
from robustopt.errors import ModelError

# Titles of columns, the surest first.
_SHARES = (
    *("quantity", "qty", "shares", "units", "owned quantity", "quantity held", "current quantity", "number of shares"),
    *("no. of shares", "shares held", "shares owned", "units held", "share count", "position"),
    *("stück", "stückzahl", "anzahl", "quantité", "cantidad", "aantal"),
)
_WORTH = (
    *("market value", "mkt val", "mkt value", "current value", "position value", "total value", "value", "worth"),
    *("money", "kurswert", "marktwert", "wert", "valeur", "valor", "waarde"),
)
_EITHER = ("amount", "balance")  # Shares at one broker, and money at the next.
_PRICE = (
    *("last price", "current price", "market price", "mark price", "close price", "closing", "share price"),
    *("price", "last", "kurs"),
)
_HISTORY = ("action", "transaction type", "transaction", "trans code", "buy/sell", "activity", "settlement date")
_CURRENCIES = {"usd", "eur", "gbp", "chf", "cad", "aud", "jpy", "sek", "nok", "dkk", "hkd", "pln"}
_CASH_WORDS = {"cash", "pending", "bargeld", "guthaben"} | _CURRENCIES
_AROUND_CASH = {
    *("and", "in", "held", "total", "net", "settled", "available", "core", "fund", "ftx", "activity"),
    *("balance", "position", "sweep", "account", "investments", "equivalents"),
}


def _is_table_of_positions(titles: list[str]) -> bool:
    has_amounts = title_among(titles, (*_SHARES, *_WORTH))
    return bool(has_amounts and title_among(titles, NAMES) and not title_among(titles, _HISTORY))


class Export:
    """A list of positions.

    Attributes:
        rows: By line: `shares`, `worth` and `price`, with NaN for what the file does not say, and the known `name`.
    """

    def __init__(self, path: str, known: Iterable[Any], unit: str | None, report: Report):
        self._records = records = Records(path, known, report, _is_table_of_positions)
        self.file, self._report = records.file, report
        if history := records.column(_HISTORY):
            raise ModelError(
                f"{self.file} has a column {history!r}, so it lists transactions, not what is held. Export the "
                "positions instead; or if it does list them, take that column out."
            )
        rows = pd.DataFrame({name: records.numbers(title) for name, title in self._columns(unit).items()})
        self.rows = self._signed(rows).assign(name=records.names)[~self._repeats_others()]
        currency = records.column(["currency", "currency primary", "ccy", "währung"])
        if currency and len(found := set(records.frame[currency][records.names.notna()]) - {""}) > 1:
            report.warn(f"{self.file} has positions in {_checks.listed(sorted(found))}. No currency was converted.")

    def _columns(self, unit: str | None) -> dict[str, str | None]:
        records = self._records
        shares, worth, either = (records.column(titles) for titles in (_SHARES, _WORTH, _EITHER))
        others = records.frame.columns.drop(records.name_column)
        either = either or (others[0] if len(others) == 1 else None)
        if unit == "shares":
            shares, worth = shares or either, None
        elif unit == "money":
            shares, worth = None, worth or either
        elif worth and key(either) == "amount":
            shares = shares or either
        if not (shares or worth):
            raise ModelError(
                f"{self.file} does not say how much is held. It has {_checks.listed(records.frame.columns, 12)}. "
                "Call one of them Quantity or Market Value, or say what it is with --holdings-in shares or "
                "--holdings-in money. Weights go in --previous-weights, or in --weights for risk."
            )
        return {"shares": shares, "worth": worth, "price": records.column(_PRICE)}

    def _has_cell(self, *words: str) -> pd.Series:
        """Which rows have one of these words as a whole cell, beside their name."""
        return self._records.frame.drop(columns=self._records.name_column).map(key).isin(words).any(axis=1)

    def _signed(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Some exports give the size of a short position, and its side in another column."""
        if side := self._records.column(["side", "long/short", "direction", "position type"]):
            is_short = self._records.frame[side].map(key).isin(["short", "sell", "s"])
            rows.loc[is_short, ["shares", "worth"]] = -rows.loc[is_short, ["shares", "worth"]].abs()
        return rows

    def _repeats_others(self) -> pd.Series:
        """Totals, and the lots of positions that have a summary."""
        records = self._records
        is_named_total = records.given.map(key).str.fullmatch(r"(account|grand|sub)?total(?!cash).*")
        is_total = is_named_total | ((records.given == "") & self._has_cell("total", "subtotal"))
        is_lot = self._has_cell("lot") & records.given.isin(records.given[self._has_cell("summary")])
        return (is_total & records.names.isna()) | is_lot

    def cash(self, stated: float | None) -> float:
        """The cash, unless it is stated. Every other row with an amount must be an asset that has prices."""
        rows = self.rows[self.rows["name"].isna() & self.rows[["shares", "worth"]].fillna(0).any(axis=1)]
        words = {line: self._words_of_cash(line) for line in rows.index}
        if unknown := [self._records.given[line] or f"line {line}" for line, found in words.items() if not found]:
            raise ModelError(
                f"{self.file} holds {_checks.listed(unknown, 20)}, for which there are no prices. Add them to the "
                "price file, or take those rows out and, if they are as good as cash, count them in --cash."
            )
        currencies = sorted({word.upper() for found in words.values() for word in found & _CURRENCIES})
        if len(currencies) > 1:
            if stated is None:
                raise ModelError(f"{self.file} has cash in {', '.join(currencies)}. Give its worth in all with --cash.")
            return stated
        totals = [line for line, found in words.items() if {"total", "cash"} <= found]
        found = float(rows["worth"].fillna(rows["shares"])[totals or list(words)].sum())
        if stated is None:
            self._report.note(f"{self.file}: took {money(found)} as cash; --cash sets another amount.")
        elif words:
            self._report.note(
                f"{self.file}: --cash {money(stated)} stands in place of the file's cash of {money(found)}. "
                f"To add it to that, give --cash {stated + found:.2f}."
            )
        return found if stated is None else stated

    def _words_of_cash(self, line: int) -> set[str]:
        """Those of the row's name or description, if they say that it is cash. Other cells do not count."""
        records = self._records
        descriptions = [records.column([title]) for title in ("description", "name", "investment name", "product")]
        for title in filter(None, [records.name_column, *descriptions]):
            words = set(re.findall(r"[^\W_]+", records.frame.at[line, title].casefold()))
            if {"money", "market"} <= words or (words & _CASH_WORDS and words <= _CASH_WORDS | _AROUND_CASH):
                return words
        return set()
