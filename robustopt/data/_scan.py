"""Measure every line of delimited text at NumPy's speed, without parsing its cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from robustopt._checks import Array
from robustopt.data._limits import check_cells

_PIECE = 2**18
_NEWLINE, _QUOTE, _SPACE = b'\n" '
_DIGIT = np.isin(np.arange(256), list(b"0123456789"))
_PADDING = np.isin(np.arange(256), list(b' "$()%+-.'))
_COMMENT = np.isin(np.arange(256), list(b"#/"))
# A line is searched for a number in this many cells, and a cell through this much padding.
_REACH = 12


class Lines(NamedTuple):
    """One entry a line.

    Attributes:
        ends: The offset after its line feed.
        widths: Its number of cells, unless it is irregular.
        numeric: Whether it is no comment, and has a cell that starts and ends with a digit.
        irregular: Whether it has a quote that is not closed, or one in the middle of a cell.
    """

    ends: Array
    widths: Array
    numeric: Array
    irregular: Array


def scan(content: bytes, delimiter: str) -> Lines:
    """The lines of text that ends in a line feed. It stops as soon as they hold too many cells."""
    pieces, start, cells = [], 0, 0
    while start < len(content):
        stop = content.find(b"\n", start + _PIECE) + 1 or len(content)
        if stop - start > 2 * _PIECE:
            check_cells(content.count(delimiter.encode(), start, stop))
        text = np.frombuffer(content, np.uint8, stop - start, start)
        piece = _measure(text, ord(delimiter), quoted=content.find(b'"', start, stop) >= 0)
        pieces.append(piece._replace(ends=piece.ends + start))
        cells += int(piece.widths.sum())
        check_cells(cells)
        start = stop
    return Lines(*map(np.concatenate, zip(*pieces, strict=True)))


def _measure(text: Array, delimiter: int, quoted: bool) -> Lines:
    newlines, separators = text == _NEWLINE, text == delimiter
    if quoted:
        inside, irregular = _quotes(text, np.flatnonzero(newlines) + 1, delimiter)
        separators &= ~inside
    cuts = np.flatnonzero(newlines | separators)
    last = np.flatnonzero(newlines.take(cuts))
    if not quoted:
        irregular = np.zeros(len(last), bool)
    widths = np.diff(last, prepend=-1)
    numeric = _numeric(text, np.concatenate([[-1], cuts]), last - widths + 1, widths)
    return Lines(cuts[last] + 1, widths.astype(np.int32), numeric & ~irregular, irregular)


def _quotes(text: Array, ends: Array, delimiter: int) -> tuple[Array, Array]:
    """Which bytes are inside quotes, and which lines are irregular."""
    toggles = text == _QUOTE
    quotes = np.flatnonzero(toggles)
    irregular = np.diff(np.searchsorted(quotes, ends), prepend=0) % 2 == 1
    # Closing an open quote at its line's end keeps it from affecting the next line.
    toggles[ends[irregular] - 1] = True
    inside = np.logical_xor.accumulate(toggles)
    opening = quotes[inside[quotes]]
    # Before the first byte, the index -1 finds the last one, which is a line feed too.
    before, further = text[opening - 1], text[opening - 2]
    starts_cell = (before == delimiter) | (before == _NEWLINE) | ((before == _SPACE) & (further == delimiter))
    irregular[np.searchsorted(ends, opening[~starts_cell & (before != _QUOTE)], "right")] = True
    return inside, irregular


def _numeric(text: Array, cuts: Array, first: Array, widths: Array) -> Array:
    """Cell k of a line lies between the cuts `first + k` and `first + k + 1`."""
    numeric = np.zeros(len(widths), bool)
    starts = cuts[first] + 1
    pending = np.flatnonzero(~_COMMENT.take(text.take(starts + (text.take(starts) == _QUOTE))))
    for cell in range(_REACH):
        pending = pending[widths[pending] > cell]
        if not pending.size:
            break
        left = _past_padding(text, cuts[first[pending] + cell] + 1, 1)
        right = _past_padding(text, cuts[first[pending] + cell + 1] - 1, -1)
        found = (left <= right) & _DIGIT.take(text.take(left)) & _DIGIT.take(text.take(right))
        numeric[pending[found]] = True
        pending = pending[~found]
    return numeric


def _past_padding(text: Array, places: Array, step: int) -> Array:
    padded = np.flatnonzero(_PADDING.take(text.take(places)))
    for _ in range(_REACH):
        if not padded.size:
            break
        places[padded] += step
        padded = padded[_PADDING[text[places[padded]]]]
    return places
