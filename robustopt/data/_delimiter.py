"""Find the delimiter from a file's first lines."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter

from robustopt.data._cells import is_missing, is_value
from robustopt.data._notes import option, shown
from robustopt.errors import ModelError

_MARKS = ("\t", ";", "|", ",")
# The empty string stands for a file of one column, which is cut at a character that no text holds.
_DELIMITERS = (*_MARKS, " ", "")
NO_DELIMITER = "\x1f"
# This many lines that are a third digits outweigh any title.
_ENOUGH = 50
_WORD_BY_NUMBER = re.compile(r"[^\W\d],-?\d|\d,[^\W\d]")


def sample(content: bytes) -> list[str]:
    """The starts of the first lines, as far as it takes to pass any title."""
    lines, numeric = [], 0
    for line in content[: 2**20].split(b"\n", 300)[:300]:
        start = line[:1000]
        if start.strip():
            lines.append(start.decode(errors="ignore"))
            numeric += 3 * len(start.translate(None, b"0123456789")) < 2 * len(start)
        if numeric == _ENOUGH:
            break
    return lines


def of_numbers(lines: list[str], decimal: str | None) -> str:
    """The delimiter under which most cells are numbers or dates."""
    text = "".join(lines)
    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS if delimiter in text}
    best = max(scores.values())
    tied = [delimiter for delimiter, score in scores.items() if score == best]
    if not best[0]:
        return next((mark for mark in _MARKS if lines and mark in lines[-1]), ",")
    if "" in tied and "," in tied:
        if decimal is None:
            raise ModelError(
                f"{shown(lines[-1])} may be one number or several. Set {option('decimal', ',')} for one "
                f"column with decimal commas, or {option('delimiter', ',')}."
            )
        return "" if decimal == "," else ","
    return tied[0]


def of_records(lines: list[str]) -> str:
    """The delimiter that cuts most lines into the same number of cells."""
    scores = {}
    for delimiter in _MARKS:
        widths = Counter(len(_cells(line, delimiter)) for line in lines)
        scores[delimiter] = max((times for width, times in widths.items() if width > 1), default=0)
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 1:
        return best
    return " " if len({len(_cells(line, " ")) for line in lines}) == 1 else ","


def _score(lines: list[str], delimiter: str) -> tuple[float, bool]:
    """The sum of the lines' shares of values, and whether the line above the first value can be its header."""
    table = [_cells(line, delimiter) for line in lines]
    shares = [_share(cells) if len(cells) > 1 or not delimiter else 0 for cells in table]
    if not delimiter:
        # "Jan,15,20" could pass for a date.
        shares = [0 if _WORD_BY_NUMBER.search(line) else share for line, share in zip(lines, shares, strict=True)]
    if delimiter == " ":
        # Blanks also separate the words of a title, and some of those are numbers.
        shares = [share if share > 0.5 else 0 for share in shares]
    first = next((row for row, share in enumerate(shares) if share), 0)
    fits_header = first > 0 and len(table[first - 1]) == len(table[first])
    if not delimiter and first > 0 and re.search(r",\S", lines[first - 1]):
        fits_header = False
    return round(sum(shares), 6), fits_header


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    return next(csv.reader([line], delimiter=delimiter or NO_DELIMITER, skipinitialspace=True))


def _share(cells: list[str]) -> float:
    filled = list(itertools.islice((cell for cell in cells if not is_missing(cell)), 12))
    return sum(map(is_value, filled)) / len(filled) if filled else 0
