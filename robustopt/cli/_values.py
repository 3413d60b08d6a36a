"""The values of flags, from their text."""

from __future__ import annotations

import csv
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

from robustopt import _checks
from robustopt.applications._strategy import RADIUS_METHODS
from robustopt.errors import ModelError

PerColumn = float | list[float] | dict[str, float]
# 25.000 is left out: it is 25 to some, and 25,000 to others.
_AMOUNT = re.compile(r"-?(?![1-9]\d?\d?\.\d{3}$)(\d+|\d{1,3}(,\d{3})+)(\.\d*)?([eE]\d{1,2})?")


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ArgumentTypeError(f"expected a number such as 0.05, got {text!r}")
    return value


def fraction(text: str) -> float:
    """`0.1` or `10%`."""
    digits = text.strip().removesuffix("%")
    try:
        # The decimal point is moved in the text, so that 7% is the very number 0.07.
        return number(digits) if digits == text.strip() else float(Decimal(repr(number(digits))).scaleb(-2))
    except ArgumentTypeError:
        raise ArgumentTypeError(f"expected a number such as 0.05 or 5%, got {text!r}") from None


class Yearly(float):
    """A figure for a year, where one for a row is needed."""


def rate(text: str) -> float:
    """A fraction for one row, or as in `8%/year` for a year."""
    digits, slash, period = text.partition("/")
    if slash and period.strip().lower() not in ("year", "yr", "y"):
        raise ArgumentTypeError(f"expected a figure for one row, or one such as 8%/year, got {text!r}")
    return Yearly(fraction(digits)) if slash else fraction(digits)


def absent(text: str) -> float | str:
    try:
        return "closed" if text.lower() == "closed" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"expected a number, nan or closed, got {text!r}") from None


def amount(text: str) -> float:
    """Money, which may have commas between its thousands."""
    if not _AMOUNT.fullmatch(text.strip()):
        raise ArgumentTypeError(f"expected an amount such as 25000, 25,000 or 25000.50, got {text!r}")
    return float(text.replace(",", ""))


def names(text: str) -> list[str]:
    """Comma-separated; a name that holds a comma goes in double quotes."""
    cells = next(csv.reader([text.replace("\n", " ").replace("\r", " ")], skipinitialspace=True), [])
    if not (found := [cell.strip() for cell in cells if cell.strip()]):
        raise ArgumentTypeError("expected at least one value")
    return found


def fractions(text: str) -> list[float]:
    return [fraction(cell) for cell in names(text)]


def rates(text: str) -> list[float]:
    return [rate(cell) for cell in names(text)]


def radius(text: str) -> float | str:
    try:
        return text.lower() if text.lower() in RADIUS_METHODS else fraction(text)
    except ArgumentTypeError:
        raise ArgumentTypeError(f"expected a number, auto or bootstrap, got {text!r}") from None


def per_column(text: str, read: Callable[[str], float] = fraction) -> PerColumn:
    """`0.1` for all, `0.1,0.2` in order, or `A=0.1,B=0.2` by name."""
    cells = names(text)
    if not any("=" in cell for cell in cells):
        return list(map(read, cells)) if len(cells) > 1 else read(cells[0])
    pairs = [cell.rpartition("=") for cell in cells]
    if not all(name for name, _, _ in pairs):
        raise ArgumentTypeError(f"name every value, as in A=0.1,B=0.2, or none; got {text!r}")
    found = {name.strip(): read(value) for name, _, value in pairs}
    if len(found) < len(pairs):
        raise ArgumentTypeError(f"a name is given twice in {text!r}")
    return found


def amounts_per_column(text: str) -> PerColumn:
    return per_column(text, number)


def _ends(text: str) -> tuple[float | None, float | None]:
    """`0.1:0.4`, where either limit may be left out."""
    if text.count(":") != 1 or text.strip() == ":":
        raise ArgumentTypeError(f"expected LOWER:UPPER, such as 10%:40% or :40%, got {text!r}")
    lower, upper = (fraction(end) if end.strip() else None for end in text.split(":"))
    return lower, upper


def budget(text: str) -> float | tuple[float | None, float | None]:
    return _ends(text) if ":" in text else fraction(text)


def _subject_and_ends(text: str, form: str) -> tuple[str, float | None, float | None]:
    subject, _, ends = text.rpartition("=")
    if not subject.strip() or ends.count(":") != 1 or ends.strip() == ":":
        raise ArgumentTypeError(f"expected {form}, got {text!r}")
    return subject.strip(), *_ends(ends)


def group(text: str) -> tuple[list[str], float | None, float | None]:
    members, lower, upper = _subject_and_ends(text, "NAMES=LOWER:UPPER, such as A,B=0.1:0.4 or A,B=:0.4")
    return names(members), lower, upper


def limit(text: str) -> tuple[str, float | None, float | None]:
    return _subject_and_ends(text, "COLUMN=LOWER:UPPER, such as sector:Energy=5%:20%, sector=:30% or beta=0.9:1.1")


def place(text: str) -> int | str:
    """A table's or a sheet's number, or its title."""
    return int(text) if text.isdecimal() else text


def delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def column(flag: str, name: str, columns: Iterable[Any], noun: str = "column") -> Any:
    """The column with this name, in any letter case."""
    columns = list(columns)
    alike = [label for label in columns if str(label).casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else _checks.choice(f"A {noun} named in {flag}", name, columns)


def matched(flag: str, value: Any, columns: Iterable[Any]) -> Any:
    """A `per_column` value with its names spelled as the columns are."""
    if not isinstance(value, dict):
        return value
    found = {column(flag, name, columns): entry for name, entry in value.items()}
    if len(found) < len(value):
        raise ModelError(f"{flag} names a column twice.")
    return found
