"""Finding the columns and the names in a table of records, which every program spells in its own way."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from robustopt import _checks
from robustopt.cli._report import Report
from robustopt.data import DataWarning
from robustopt.data._records import numbers, read_records
from robustopt.errors import ModelError

NAMES = (
    "symbol",
    "ticker",
    "asset",
    "product",
    "item",
    "sku",
    "instrument",
    "code",
    "security",
    "name",
    "isin",
    "slice",
)
_REMARK = re.compile(r"\(.*\)|\[.*\]|\b(in )?(USD|EUR|GBP|CHF)\b")


def key(text: Any) -> str:
    """Letters and digits only, so that BRK.B is BRK-B."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(text)).casefold())


def title_among(titles: Iterable[str], spellings: Iterable[str]) -> str | None:
    """The title with the earliest of these spellings. A currency or a remark in brackets does not count."""
    bare = {key(_REMARK.sub("", title)): title for title in list(titles)[::-1]}
    return next((bare[key(spelling)] for spelling in spellings if key(spelling) in bare), None)


def _without_flags(error: ModelError) -> str:
    """The readers' flags apply to the data, so for this file the advice is another."""
    fault, *advice = re.split(r"(?:[.,] (?:Set|or it needs another)) \w+=", str(error))
    return f"{fault}. Save it as CSV in UTF-8, with plain numbers such as 1234.5." if advice else fault


class Records:
    """A file of records, and the known name that each row stands for.

    Attributes:
        given: Each row's name as it is written. It is in the column that holds the most known names.
        names: The known name of each row, or None.
    """

    def __init__(
        self, path: str, known: Iterable[Any], report: Report, is_wanted: Callable[[list[str]], bool] | None = None
    ):
        self.file = Path(path).name
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                self.frame = read_records(path, is_wanted)
            except ModelError as error:
                raise ModelError(_without_flags(error)) from None
        report.note(*(f"{self.file}: {note}" for note in self.frame.attrs["notes"]))
        for warning in caught:
            report.warn(f"{self.file}: {warning.message}")
        exact = {str(name): name for name in known}
        counts = Counter(map(key, exact))
        loose = {key(text): name for text, name in exact.items() if counts[key(text)] == 1 and key(text)}
        found = {
            title: [exact.get(cell, loose.get(key(cell))) for cell in cells] for title, cells in self.frame.items()
        }
        usual = self.column(NAMES) or self.frame.columns[0]
        self.name_column = max(found, key=lambda title: (len(set(found[title]) - {None}), title == usual))
        self.given = self.frame[self.name_column]
        self.names = pd.Series(found[self.name_column], self.frame.index, object)

    def column(self, spellings: Iterable[str]) -> str | None:
        return title_among(self.frame.columns, spellings)

    def numbers(self, column: str | None) -> pd.Series:
        """NaN where a cell is empty, and everywhere if there is no such column."""
        try:
            return pd.Series(float("nan"), self.frame.index) if column is None else numbers(self.frame, column)
        except ModelError as error:
            raise ModelError(f"{self.file}: {_without_flags(error)}") from None

    def lines_of(self, wanted: pd.Index, noun: str) -> pd.Index:
        """The one line for each of the wanted names."""
        names = self.names.dropna()
        if len(repeated := names[names.duplicated()].unique()):
            raise ModelError(f"{self.file} has several rows for {_checks.listed(repeated)}.")
        if len(missing := wanted.difference(names.tolist(), sort=False)):
            raise ModelError(
                f"{self.file} has no row for {_checks.listed(missing)}. Add one for each {noun}, or leave them out "
                "with --exclude."
            )
        return pd.Index(pd.Series(names.index, names.tolist())[wanted])
