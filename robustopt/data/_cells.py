"""What one cell looks like: missing, a number, a date or text."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import pandas as pd

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "nat", "null", "none", "nd"}
    | {"-nan", "\\n", "-", "--", "–", "—", ".", ".."}
)


class Exact(str):
    """A number that the file stores as a number, so no decimal mark applies."""


_CURRENCY = r"(?:(?:US|[ACR]|HK)?\$|[€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|SEK|kr|zł)"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?:{_CURRENCY} ?)?(?P<inner>[-+(])?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][-+]?\d+)?"
    rf" ?(?P<suffix>[%KMB])? ?{_CURRENCY}?(?P<close>[-)])?"
)
_DIGITS = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_SPELLINGS = str.maketrans("−–’", "--'")
_POWERS = {"%": -2, "K": 3, "M": 6, "B": 9, None: 0}


def as_cell(value: Any) -> str:
    """A value that a workbook or a Parquet file stores, as text."""
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, str | bool) or not hasattr(value, "__float__"):
        return str(value)
    return Exact(repr(float(value)).removesuffix(".0"))


def plain(cell: str) -> str:
    """Without padding, typographic variants, or the marks that keep a cell as text in a spreadsheet."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_SPELLINGS)
        cell = "".join(letter for letter in cell if unicodedata.category(letter) != "Cf")
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def is_missing(cell: str) -> bool:
    # A terminal adds the reason, as in "#N/A Field Not Applicable".
    text = plain(cell).lower()
    return text in MISSING or text.startswith("#n/a ")


def number(cell: str, decimal: str) -> float | None:
    """The cell's value under a decimal mark, or None. "5%" is 0.05 and "(5)" is −5."""
    if isinstance(cell, Exact):
        return float(cell)
    match = _NUMBER.fullmatch(plain(cell))
    if not match or not _DIGITS[decimal].fullmatch(match["digits"]):
        return None
    signs = "".join(match[part] or "" for part in ("open", "sign", "inner", "close"))
    if signs not in ("", "+", "-", "()"):
        return None
    digits = re.sub(rf"[^\d{decimal}]", "", match["digits"]).replace(",", ".")
    power = int((match["exponent"] or "e0")[1:8]) + _POWERS[match["suffix"]]
    return float(f"{'-' if signs in ('-', '()') else ''}{digits}e{power}")


def is_number(cell: str) -> bool:
    try:
        return abs(float(cell)) >= 0 and any(map(str.isdigit, cell))
    except ValueError:
        return len(cell.strip()) < 100 and (number(cell, ".") is not None or number(cell, ",") is not None)


def folded(text: str) -> str:
    """Lower case without accents."""
    text = plain(text).casefold()
    if text.isascii():
        return text
    return "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))


@lru_cache(4096)
def key(name: str) -> str:
    """A header reduced to its letters and digits, for matching known names."""
    return re.sub(r"[\W_]+", "", folded(name))


def label(cell: str) -> str:
    """A header as a column's name, without control characters or the guard that `write_csv` adds."""
    text = unicodedata.normalize("NFC", cell)
    if not text.isprintable():
        kinds = ((letter, unicodedata.category(letter)) for letter in text)
        text = "".join(" " if kind == "Cc" else letter for letter, kind in kinds if kind != "Cf")
    return re.sub(r"^'(?=[-=+@])", "", " ".join(text.split()))


def unmerged(cells: Iterable[str]) -> list[str]:
    """A row of a header with each empty cell filled from its left. A merged cell keeps its text in its first column."""
    filled: list[str] = []
    for cell in cells:
        filled.append(cell.strip() or (filled[-1] if filled else ""))
    return filled


def folded_name(name: str) -> str:
    """A name as the arguments match it: in any letter case."""
    return label(name).casefold()


# English, German, French, Spanish, Italian, Portuguese and Dutch. A word may be cut to three letters or more.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?", re.ASCII)
BEFORE_TIME = re.compile(r"[Tt, ] *(?=\d\d?:\d\d|(?<=\d{8}.)\d{6}$)")
_TIME = re.compile(
    r"(?P<hour>\d\d?):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)? ?"
    r"(?P<zone>z|utc|gmt|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(?:st|nd|rd|th|er)\b|\bde\b|\bof\b")
_DATE = re.compile(
    r"\d{1,4}([-/. ])\s?\d{1,2}\1\s?\d{1,4}\.?|\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}"
    r"|\d{4}[- ]?q[1-4]|q[1-4][- ]?\d{4}|\d{4}年\d\d?月(?:\d\d?日)?"
)


def time_of_day(cell: str) -> tuple[float, bool] | None:
    """The seconds from midnight, in UTC if the time has a zone, and whether it has; None for other cells."""
    time = _TIME.fullmatch(folded(cell))
    if not time:
        return None
    hour, minute, second = int(time["hour"]), int(time["minute"]), float(time["second"] or 0)
    if hour > 24 or minute > 59 or second >= 61:
        return None
    if time["half"]:
        hour = hour % 12 + (12 if time["half"] == "pm" else 0)
    ahead = 60 * int(time["hours"] or 0) + int(time["minutes"] or 0)
    minutes = 60 * hour + minute + (ahead if time["sign"] == "-" else -ahead)
    return 60 * minutes + second, bool(time["zone"])


def date_parts(cell: str) -> list[str] | None:
    """The words and numbers of a date in the order written, without its time; None for other cells."""
    text = folded(cell)
    if len(text) > 60:
        return None
    text, *time = BEFORE_TIME.split(text, 1)
    if time and not time_of_day(time[0]):
        return None
    if _DATE.fullmatch(text) or (time and re.fullmatch(r"\d{8}", text)):
        return re.findall(r"q\d|\d+", text)
    text = _FILLER.sub(" ", text)
    parts = re.findall(r"[a-z]+|\d+", text)
    words = [part for part in parts if part.isalpha()]
    if len(words) != 1 or words[0] not in MONTHS or re.search(r"[^a-z\d\s,./-]", text):
        return None
    # "Jan 20" may be a day without a year, but spreadsheets write a month as "Jan-20".
    if len(parts) == 3 or (len(parts) == 2 and re.search(r"\d{4}|[a-z]-\d\d$", text)):
        return parts
    return None


def is_date(cell: str) -> bool:
    """Whether the cell is spelled as a date, and not as a number."""
    return date_parts(cell) is not None and not is_number(cell)


def is_value(cell: str) -> bool:
    return ISO_DATE.fullmatch(cell) is not None or is_number(cell) or date_parts(cell) is not None


def is_text(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))
