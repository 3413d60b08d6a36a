"""Delimited text: its encoding, its delimiter and its rows."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from robustopt.data._cells import is_missing, is_value
from robustopt.data._layout import Row
from robustopt.data._notes import Notes, option, shown
from robustopt.data._options import Options
from robustopt.errors import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The empty string stands for a file of one column.
_DELIMITERS = ("\t", ";", "|", ",", " ", "")


def rows(content: bytes, options: Options, notes: Notes, records: bool = False) -> tuple[Iterator[Row], str]:
    """The file's rows and its delimiter."""
    text = _decode(content, options.encoding, notes).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ModelError(f"It is not CSV, Excel or Parquet, or it needs another {option('encoding')}.")
    if re.match(r"\s*(<[!?a-zA-Z]+[ >]|[\[{]\s*[\[{\"])", text):
        raise ModelError("It holds HTML, XML or JSON, not a table. Download or save it as CSV.")
    text = re.sub(r"\r\r?\n?", "\n", text) if "\r" in text else text
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        sample = [line for line in text[: 2**20].split("\n", 300)[:300] if line.strip()]
        delimiter = _evenest(sample) if records else _delimiter(sample, options.decimal)
    return _split(_lines(text), delimiter), delimiter


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    start = content[:2000]
    marked = encoding or next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if marked is None and 4 * start.count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or "utf-8")
    except LookupError:
        raise ModelError(f"encoding must name a text encoding, such as 'cp1252', got {encoding!r}.") from None
    except UnicodeError as error:
        failure = error
    if marked is None and not start.startswith(codecs.BOM_UTF8):
        try:
            text = content.decode("cp1252")
        except UnicodeError:
            pass
        else:
            word = re.search(r"\w{0,20}[^\0-\x7f]+\w{0,20}", text)
            notes.warn(
                f"The text is not UTF-8; read it as Windows-1252, which gives {shown(word and word[0])}. "
                f"If that is garbled, set {option('encoding')}."
            )
            return text
    line = content.count(b"\n", 0, getattr(failure, "start", 0)) + 1
    raise ModelError(f"Line {line} is not valid {marked or 'UTF-8'} text. Set {option('encoding')}.")


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(cell.count("\n") > 3 or _swallows_row(cell) for cell in cells):
                raise csv.Error("a quote is not closed")
            yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"Line {line} is not valid CSV: {error}.") from error


def _swallows_row(cell: str) -> bool:
    return re.search(r"\n[-\d./]+[,;\t|][-\d]", cell) is not None


def _delimiter(sample: list[str], decimal: str | None) -> str:
    """The delimiter under which most cells are numbers or dates."""
    scores = {}
    for delimiter in _DELIMITERS:
        table = [_cells(line, delimiter) for line in sample]
        shares = [_share(cells) if len(cells) > 1 or not delimiter else 0 for cells in table]
        if delimiter == " ":
            # Blanks also separate the words of a title, and some of those are numbers.
            shares = [share if share > 0.5 else 0 for share in shares]
        first = next((row for row, share in enumerate(shares) if share), 0)
        fits_header = first > 0 and len(table[first - 1]) == len(table[first])
        if not delimiter and first > 0 and re.search(r",\S", sample[first - 1]):
            fits_header = False
        scores[delimiter] = (round(sum(shares), 6), fits_header)
    best = max(scores.values())
    tied = [delimiter for delimiter in _DELIMITERS if scores[delimiter] == best]
    if not best[0]:
        return next((mark for mark in _DELIMITERS[:4] if sample and mark in sample[-1]), ",")
    if "" in tied and "," in tied:
        if decimal is None:
            raise ModelError(
                f"{shown(sample[-1])} may be one number or several. Set {option('decimal', ',')} for one "
                f"column with decimal commas, or {option('delimiter', ',')}."
            )
        return "" if decimal == "," else ","
    return tied[0]


def _evenest(sample: list[str]) -> str:
    """The delimiter that cuts most lines into the same number of cells."""
    scores = {}
    for delimiter in _DELIMITERS[:4]:
        widths = Counter(len(_cells(line, delimiter)) for line in sample)
        scores[delimiter] = max((lines for width, lines in widths.items() if width > 1), default=0)
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 1:
        return best
    return " " if len({len(_cells(line, " ")) for line in sample}) == 1 else ","


def _cells(line: str, delimiter: str) -> list[str]:
    line = line[:4000].strip() if delimiter == " " else line[:4000]
    return next(csv.reader([line], delimiter=delimiter or "\x1f", skipinitialspace=True))


def _share(cells: list[str]) -> float:
    filled = list(itertools.islice((cell for cell in cells if not is_missing(cell)), 12))
    return sum(map(is_value, filled)) / len(filled) if filled else 0
