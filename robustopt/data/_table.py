"""Cut one block of rows into a title, a header, a body and a footer."""

from __future__ import annotations

import re

import numpy as np

from robustopt._checks import Array, counted
from robustopt.data import _extras, _header, _layout, _words
from robustopt.data._cells import folded_name, is_number, is_text, key, label
from robustopt.data._columns import Column, Table
from robustopt.data._layout import Block
from robustopt.data._notes import Notes, line_list, option, shown
from robustopt.data._options import Options
from robustopt.data._rows import Row, Rows
from robustopt.errors import ModelError

# The layout is judged by this many first rows of the body.
_SAMPLE = 50
_SUMMARY = re.compile(r"(grand|sub)?totals?|sum(me)?|gesamt|average|mean|median|stdev|min|max|count")


def choose(rows: Rows, options: Options, notes: Notes) -> Table:
    """The table that was asked for, or the first."""
    blocks = _layout.find(rows, options)
    if not blocks:
        raise ModelError("It holds no rows of numbers.")
    titles = [_title(block) for block in blocks]
    place = _layout.position("table", options.table or 1, titles)
    if len(blocks) > 1:
        sentence = f"Read table {place + 1} of {len(blocks)}" + (f", {shown(titles[place])}" if titles[place] else "")
        if options.table is None:
            notes.warn(f"{sentence}; {option('table')} picks another.")
        else:
            notes.say(f"{sentence}.")
    table = _table(rows, blocks[place], options, notes)
    table.preamble = "\n".join(" ".join(row.cells) for row in blocks[0].above)
    return table


def _title(block: Block) -> str:
    lines = [row for row in block.above[-3:-1] if len(row.filled) == 1 and row.line >= block.first.line - 3]
    return label(lines[-1].filled[0]) if lines else ""


def _table(rows: Rows, block: Block, options: Options, notes: Notes) -> Table:
    above, body = list(block.above), block.body
    while len(body) > 1 and _header.is_heading(above, rows.take(body[:30]), options):
        above.append(rows[body[0]])
        body = body[1:]
    sample = rows.take(body[:_SAMPLE])
    block.empty = [line for line in block.empty if line > sample[0].line]
    while len(body) > 1 and _is_footer(rows[body[-2]], rows[body[-1]], sample[: len(body)]):
        block.skipped.append(rows[body[-1]])
        body = body[:-1]
    sample = sample[: len(body)]

    header, title = _header.split(above, sample, options)
    _report(block, title, rows[body[-1]], notes)
    names = _names(header, sample, rows.widths[body])
    given = [folded_name(name) for name in options.names or ()]
    labels = {
        place
        for place, cells in enumerate(names)
        if cells and (_words.is_identifier(key(cells[-1])) or (given and folded_name(cells[-1]) in given))
    }
    cells, lines = rows.columns(body, len(names), labels, options), rows.lines[body]
    columns = [Column(name, column, lines) for name, column in zip(names, cells.columns, strict=True)]
    return Table(columns, delimiter=rows.delimiter, witness=cells.witness)


def _is_footer(before: Row, row: Row, sample: list[Row]) -> bool:
    first = row.filled[0]
    column = row.cells.index(first)
    if not is_text(first):
        return False
    if _SUMMARY.fullmatch(key(first)):
        return True
    apart = row.line > before.line + 1 or ":" in first or _extras.is_total(first)
    return apart and _header.mostly_values(sample, column) and not first[0].isdigit()


def _report(block: Block, title: list[Row], last: Row, notes: Notes) -> None:
    if title:
        notes.say(f"Skipped the text above the table ({line_list(row.line for row in title)}).")
    if block.below:
        # Under a single column, or as wide as the table, it may be a spoilt row of data.
        doubtful = 2 * len(block.below[0].filled) > len(last.filled)
        sentence = f"Skipped the text below the table ({line_list(row.line for row in block.below)})."
        (notes.warn if doubtful else notes.say)(sentence)
    if block.skipped:
        lines = line_list(sorted(row.line for row in block.skipped))
        notes.warn(f"Skipped {lines}: not data, such as {shown(block.skipped[0].filled[0])}.")
    if block.empty:
        notes.warn(f"Skipped {counted(len(block.empty), 'empty row')} ({line_list(block.empty)}).")


def _names(header: list[Row], sample: list[Row], widths: Array) -> list[list[str]]:
    """Each column's cells of the header."""
    if sample[0].open_ended:
        width = max([int(widths.max()), *(row.used for row in header)])
    else:
        width = int(np.bincount(widths).argmax())
        if header and _omits_first_name(header[-1], sample, width):
            header = [row._replace(cells=["", *row.cells]) for row in header]
        if header:
            width = max(header[-1].used, min(width, len(header[-1].cells)))
    rows = [[label(cell) for cell in row.resized(width)] for row in header]
    if rows and all(re.fullmatch(r"<.+>|", name) for name in rows[-1]):
        rows[-1] = [name[1:-1] for name in rows[-1]]
    return [[row[place] for row in rows] for place in range(width)]


def _omits_first_name(names: Row, sample: list[Row], width: int) -> bool:
    """Whether the header has no cell over the rows' labels, as R writes it."""
    if width != len(names.cells) + 1 or key(names.cells[0]) in _words.DATES:
        return False
    labels = [row.cells[0].strip() for row in sample]
    labelled = not any(map(is_number, labels)) or labels == [str(row + 1) for row in range(len(labels))]
    periods = all(re.fullmatch(r"\d{6}|\d{8}", cell) for cell in labels)
    return (labelled or periods) and any(row.used == width for row in sample)
