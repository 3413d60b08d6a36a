"""The rows of delimited text."""

from __future__ import annotations

import csv
import re
from collections.abc import Collection, Iterator

import numpy as np

from robustopt._checks import Array
from robustopt.data import _bulk, _delimiter, _encoding
from robustopt.data._delimiter import NO_DELIMITER
from robustopt.data._notes import Notes
from robustopt.data._options import Options
from robustopt.data._rows import Cells, Row, Rows
from robustopt.data._scan import scan
from robustopt.errors import ModelError

# A header such as "<DATE>\t<CLOSE>" is no markup: it closes no tag.
_MARKUP = re.compile(rb"\s*(<[!?]|<(?i:html)\b|<[a-zA-Z]+[ >].*?</|[\[{]\s*[\[{\"])", re.DOTALL)
_FENCE = re.compile(rb"\s*```\w*(?=\n)")
_DECLARED = re.compile(rb'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_SWALLOWED_ROW = re.compile(r"\n[-\d./]+[,;\t|][-\d]")


def rows(content: bytes, options: Options, notes: Notes, numbers: bool = True) -> TextRows:
    """The rows of a file, which is mostly `numbers` or else may be all words."""
    content = _encoding.as_utf8(content, options.encoding, notes)
    if _MARKUP.match(content[: 2**16]):
        raise ModelError("It holds HTML, XML or JSON, not a table. Download or save it as CSV.")
    if fence := _FENCE.match(content):
        content = b"\n" * fence[0].count(b"\n") + content[fence.end() :].rstrip().removesuffix(b"```") + b"\n"
    delimiter = options.delimiter
    if declared := _DECLARED.match(content):
        content, delimiter = content[declared.end() :], delimiter or declared[1].decode()
    if delimiter is None:
        lines = _delimiter.sample(content)
        delimiter = _delimiter.of_numbers(lines, options.decimal) if numbers else _delimiter.of_records(lines)
    return TextRows(content, delimiter)


class TextRows(Rows):
    """Rows as ranges of the file's bytes. A row is cut into cells only when it is asked for."""

    def __init__(self, content: bytes, delimiter: str):
        self.delimiter = delimiter
        self._content, self._separator = _separated(content, delimiter)
        lines = scan(self._content, self._separator)
        self._bounds = np.concatenate([[0], lines.ends])
        starts_row = np.ones(len(lines.ends), bool)
        for place in np.flatnonzero(lines.irregular).tolist():
            if starts_row[place]:
                cells, span = self._record(place, place + 1)
                lines.widths[place] = len(cells)
                starts_row[place + 1 : place + span] = False
        self.lines = np.flatnonzero(starts_row) + 1
        self.widths, self.numeric = lines.widths[starts_row], lines.numeric[starts_row]
        self._bounds = self._bounds[np.append(starts_row, True)]
        self.blank = np.diff(self._bounds) == self.widths

    def __getitem__(self, place: int) -> Row:
        line = int(self.lines[place])
        return Row(line, self._record(place, line)[0])

    def _texts(self, place: int) -> Iterator[str]:
        for start in range(place, len(self._bounds) - 1):
            yield self._content[self._bounds[start] : self._bounds[start + 1]].decode()

    def _record(self, place: int, line: int) -> tuple[list[str], int]:
        """The cells of the row that starts at a bound, and how many bounds further it ends."""
        reader = csv.reader(self._texts(place), delimiter=self._separator, skipinitialspace=True)
        try:
            cells = next(reader)
            is_last = place + reader.line_num == len(self._bounds) - 1
            unclosed = is_last and bool(cells) and cells[-1].endswith("\n")
            if unclosed or (reader.line_num > 1 and any(map(_swallows_rows, cells))):
                raise csv.Error("a quote is not closed")
        except csv.Error as error:
            raise ModelError(f"Line {line} is not valid CSV: {error}.") from error
        return cells, reader.line_num

    def columns(self, places: Array, width: int, labels: Collection[int], options: Options) -> Cells:
        self._check_widths(places, width)
        breaks = np.flatnonzero(np.diff(places) > 1)
        starts = self._bounds[places[np.concatenate([[0], breaks + 1])]]
        stops = self._bounds[places[np.append(breaks, -1)] + 1]
        body = _bulk.Body(self._content, int(starts[0]), len(places), self._separator)
        if breaks.size:
            runs = (self._content[start:stop] for start, stop in zip(starts, stops, strict=True))
            body = body._replace(content=b"".join(runs), start=0)
        sample = [row._replace(cells=row.cells[:width]) for row in self.take(places[: _bulk.SAMPLE])]
        return _bulk.read(body, sample, labels, options)

    def _check_widths(self, places: Array, width: int) -> None:
        others = places[self.widths[places] != width]
        last_bytes = np.frombuffer(self._content, np.uint8)[self._bounds[others + 1] - 2]
        trailing = (self.widths[others] == width + 1) & (last_bytes == ord(self._separator))
        for place in others[~trailing]:
            self[place].fitted(width)


def _swallows_rows(cell: str) -> bool:
    return cell.count("\n") > 3 or _SWALLOWED_ROW.search(cell) is not None


def _separated(content: bytes, delimiter: str) -> tuple[bytes, str]:
    """The text with one byte between its cells, and that byte."""
    if delimiter == " ":
        content = content.replace(b"\t", b" ")
        while b"  " in content:
            content = content.replace(b"  ", b" ")
        return content.replace(b" \n", b"\n").replace(b"\n ", b"\n").removeprefix(b" "), " "
    if not delimiter.isascii():
        return content.replace(delimiter.encode(), NO_DELIMITER.encode()), NO_DELIMITER
    return content, delimiter or NO_DELIMITER
