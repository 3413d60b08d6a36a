"""Name the series that each row belongs to, from one column or several."""

from __future__ import annotations

import unicodedata

import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt.data._cells import label
from robustopt.data._columns import Column
from robustopt.errors import ModelError


def codes_of(columns: list[Column], start: Array | None = None) -> Array:
    """A number for each row, which rows share if they agree in these columns and in `start`."""
    codes = np.zeros(len(columns[0].cells), np.int64) if start is None else start
    for column in columns:
        own, distinct = pd.factorize(column.cells, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def count(columns: list[Column], start: Array | None = None) -> int:
    """The number of distinct rows."""
    return int(codes_of(columns, start).max()) + 1


def without_redundant(columns: list[Column]) -> list[Column]:
    """The columns that it takes to tell the series apart. A product's name makes its code redundant."""
    kept = list(columns)
    # Codes go before words, and later columns before earlier ones.
    for column in sorted(columns, key=lambda column: (column.holds_words, -columns.index(column))):
        rest = [other for other in kept if other is not column]
        if rest and count(rest) == count(kept):
            kept = rest
    return kept


def series(keys: list[Column]) -> tuple[Array, list[str]]:
    """Each row's series as a number, and the series' names in order of appearance."""
    codes = codes_of(keys)
    firsts = np.unique(codes, return_index=True)[1]
    parts = [_labels(key.take(firsts), titled=len(keys) > 1) for key in keys]
    merged, names = pd.factorize(np.array([" ".join(words) for words in zip(*parts, strict=True)], object))
    return merged[codes], list(names)


def _labels(key: Column, titled: bool) -> list[str]:
    """The key's cells as names. Beside other keys a bare number says little, so it gets its column's name."""
    labels = [label(cell).removesuffix("T00:00:00") for cell in key.texts()]
    if "" in labels:
        raise ModelError(f"Line {key.lines[labels.index('')]} has no name in the column {key.name!r}.")
    if key.whole is not None and not all(map(str.isdecimal, labels)):
        labels = [f"{value:.0f}" for value in key.whole]
    return [f"{key.name} {text}".strip() for text in labels] if titled and key.whole is not None else labels


def loosely(name: str) -> str:
    """A name without the differences that come from typing it twice."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")
