"""Name a table's columns, and pick each asset's price among fields such as Open, High, Low and Close."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from robustopt._checks import listed
from robustopt.data import _words
from robustopt.data._cells import key, unmerged
from robustopt.data._notes import Notes, option
from robustopt.errors import ModelError


@dataclass(frozen=True)
class Name:
    """A column's name, and its field and asset where it has them."""

    full: str
    field: str = ""
    asset: str = ""

    @property
    def is_price(self) -> bool:
        return bool(self.field) and key(self.field) in _words.PRICES


def _is_field(name: str) -> bool:
    return _words.is_field(key(name))


def _are_fields(names: list[str]) -> bool:
    # Tickers such as LOW and OPEN do not make a table of fields, but all of a bar's do, whatever else is there.
    keys = list(map(key, names))
    mostly = 2 * sum(map(_words.is_field, keys)) >= len(keys) or {"open", "high", "low"} <= set(keys)
    return mostly and any(name in _words.PRICES for name in keys)


def names(headers: list[list[str]], asset: str, notes: Notes) -> list[Name]:
    """The columns' names, from each one's cells of the header. `asset` names that of a bare table of fields."""
    last = [(header or [""])[-1] or f"column {place}" for place, header in enumerate(headers, 1)]
    if len(headers[0]) > 1:
        first = unmerged(header[0] for header in headers)
        if paired := _paired(first, last, terminal=len(headers[0]) > 2):
            return paired
        if len(set(last)) < len(last) and all(first):
            notes.say(f"Took the names from the first header row, and skipped {listed(last, 3)}.")
            last = first
        else:
            notes.say(f"Took the names from the last header row, and skipped {listed(first, 3)}.")
    if _are_fields(last) and (len(last) != 2 or all(map(_is_field, last))):
        return [Name(name, name, asset) for name in last]
    return prefixed(last)


def _paired(first: list[str], last: list[str], terminal: bool) -> list[Name] | None:
    """The names that take both rows of a header. A terminal's sheet of one field is named by its tickers alone."""
    both = [f"{upper} {lower}" for upper, lower in zip(first, last, strict=True)]
    for fields, assets in ((first, last), (last, first)):
        if _are_fields(fields) and all(assets):
            fulls = assets if terminal and len(set(fields)) == 1 else both
            return [Name(*parts) for parts in zip(fulls, fields, assets, strict=True)]
    repeating = len(set(last)) < len(last) and len(set(first)) < len(first)
    return [Name(name) for name in both] if repeating and all(first) else None


def prefixed(names: list[str]) -> list[Name]:
    """Names such as "AAPL.Close" and "AAPL.Volume" as fields of their assets, and the others as they are."""
    split = [_split(name) for name in names]
    priced = {name.asset for name in split if name.is_price}
    several = {asset for asset, fields in Counter(name.asset for name in split).items() if fields > 1} & priced
    if not several and not all(name.asset in priced for name in split):
        return [Name(name) for name in names]
    return [name if name.asset in priced else _other_field(name.full, several) for name in split]


def _cuts(name: str) -> list[tuple[str, str]]:
    """The ways to read a name as a field and an asset, or as an asset and a field."""
    halves = [(name[: gap.start()], name[gap.end() :]) for gap in re.finditer(r"[ ._:]+", name)]
    return [pair for left, right in halves for pair in ((left, right), (right, left)) if all(pair)]


def _split(name: str) -> Name:
    """A name such as "AAPL.Close" or "Adj Close_AAPL" as its field and asset. The longest field wins."""
    found = [(field, asset) for field, asset in _cuts(name) if _is_field(field)]
    return Name(name, *max(found, key=lambda pair: len(pair[0]))) if found else Name(name)


def _other_field(name: str, assets: set[str]) -> Name:
    """Beside "AAPL.Open" and "AAPL.Close", "AAPL.Signal" is a field too."""
    return next((Name(name, field, asset) for field, asset in _cuts(name) if asset in assets), Name(name))


def prices(names: dict[int, Name], preferred: tuple[str, ...], notes: Notes) -> dict[int, str]:
    """The final names of each asset's best price, and of the columns that are no fields, by their places."""
    best: dict[str, str] = {}
    priced = [name for name in names.values() if name.is_price]
    for name in sorted(priced, key=lambda name: preferred.index(key(name.field))):
        best.setdefault(name.asset, name.field)
    fields = {name.field for name in names.values() if name.field}
    if len(fields) > 1:
        taken = list(dict.fromkeys(best.values()))
        adjusted = all(key(field) in _words.ADJUSTED for field in taken)
        caveat = "" if adjusted else ", which may not be adjusted for dividends"
        notes.say(f"Took {' or '.join(map(repr, taken))}{caveat}; {option('column')} picks another field.")
    if fields and (plain := [name.full for name in names.values() if not name.field]):
        notes.warn(f"Read {listed(plain)} as assets beside those with fields; {option('exclude')} leaves one out.")
    chosen = {
        place: name.asset or name.full
        for place, name in names.items()
        if not name.field or best.get(name.asset) == name.field
    }
    _report_lost(names, chosen, "a price", notes)
    return chosen


def field(names: dict[int, Name], argument: str, wanted: str, asset: str, notes: Notes) -> dict[int, str]:
    """The final names of each asset's column of one field, by their places. A lone column is named `asset`."""
    fields = list(dict.fromkeys(name.field for name in names.values() if name.field))
    if matches := _matches(fields, wanted):
        chosen = {place: name.asset for place, name in names.items() if name.field in matches}
        _report_lost(names, chosen, repr(matches[0]), notes)
    else:
        matches = _matches(list(dict.fromkeys(name.full for name in names.values())), wanted)
        chosen = {place: asset for place, name in names.items() if name.full in matches}
    if len(matches) != 1:
        choices = fields or [name.full for name in names.values()]
        raise ModelError(f"{option(argument, wanted)} must name one of {listed(choices, 20)}.")
    return chosen


def _matches(names: list[str], wanted: str) -> list[str]:
    return [name for name in names if name == wanted] or [name for name in names if key(name) == key(wanted)]


def _report_lost(names: dict[int, Name], chosen: dict[int, str], what: str, notes: Notes) -> None:
    kept = set(chosen.values())
    assets = dict.fromkeys(name.asset or name.full for name in names.values())
    if lost := [asset for asset in assets if asset not in kept]:
        notes.warn(f"Left out {listed(lost)}, for want of {what}.")
