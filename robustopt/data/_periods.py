"""Recognize a header whose names are periods: dates, years, months, or "Week 1", "Week 2" and so on."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from robustopt.data._cells import MONTHS, folded, is_date, plain

_NUMBERED = re.compile(
    r"(?P<word>day|week|wk|month|quarter|period|year|fy|yr|tag|kw|woche|monat|[dwmqptyx]|)[ _.-]?"
    r"(?P<number>\d{1,8})(?:\.0)?(?: \[yr\d+\])?"
)
_WEEKDAYS = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
_FEWEST = 3


@dataclass(frozen=True)
class Periods:
    """The periods among a header's names.

    Attributes:
        places: Their places in the header, oldest first where the names are not dates.
        dates: Their names as dates, if that is what they are.
        certain: Whether the names can hardly be anything else. "M1" and "M2" may be two measures of money.
    """

    places: list[int]
    dates: list[str] | None = None
    certain: bool = True


def across(names: list[str]) -> Periods | None:
    """The periods, if they are at least half of the names after the first few."""
    texts = [folded(name) for name in names]
    found = _dates(names) or _named(texts) or _numbered(texts)
    return found if found and 2 * len(found.places) >= len(names) - min(min(found.places), 12) else None


def _dates(names: list[str]) -> Periods | None:
    if not any(map(is_date, names[:15])):
        return None
    places = [place for place, name in enumerate(names) if is_date(name)]
    return Periods(places, [plain(names[place]) for place in places]) if len(places) > 1 else None


def _named(names: list[str]) -> Periods | None:
    places = [place for place, name in enumerate(names) if name in MONTHS]
    steps = np.diff([MONTHS[names[place]] for place in places]) % 12
    if len(places) >= _FEWEST and (steps == 1).all():
        return Periods(places)
    places = [place for place, name in enumerate(names) if _WEEKDAYS.fullmatch(name)]
    return Periods(places, certain=False) if len(places) >= _FEWEST else None


def _numbered(names: list[str]) -> Periods | None:
    matches = {place: match for place, name in enumerate(names) if (match := _NUMBERED.fullmatch(name))}
    if len(matches) < _FEWEST:
        return None
    word = Counter(match["word"] for match in matches.values()).most_common(1)[0][0]
    numbers = {place: int(match["number"]) for place, match in matches.items() if match["word"] == word}
    places, steps = list(numbers), np.diff(list(numbers.values()))
    if len(places) < _FEWEST:
        return None
    consecutive = set(steps) in ({1}, {-1})
    if _are_dates(list(numbers.values()), consecutive) and ((steps > 0).all() or (steps < 0).all()):
        return Periods(places, [str(number) for number in numbers.values()])
    if not consecutive or (not word and min(numbers.values()) > 1):
        return None
    return Periods(places[:: steps[0]], certain=len(word) > 1)


def _are_dates(numbers: list[int], consecutive: bool) -> bool:
    """Whether the numbers are consecutive years, or of the form YYYYMM or YYYYMMDD."""
    if all(1900 <= number < 2100 for number in numbers):
        return consecutive
    return all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])?", str(number)) for number in numbers)
