"""Tell a table's header from its title and from its first row of data."""

from __future__ import annotations

import itertools
import re
from collections import Counter

from robustopt.data import _periods, _words
from robustopt.data._cells import is_date, is_number, is_text, is_value, key, unmerged
from robustopt.data._notes import option
from robustopt.data._options import Options
from robustopt.data._rows import Row
from robustopt.errors import ModelError

_UNIT = re.compile(r"[(\[].*[)\]]|[-=:]*|[%$€£]|percent|pct|units?", re.IGNORECASE)
_DEEPEST = 5


def mostly_values(rows: list[Row], column: int) -> bool:
    """Whether most of these rows have a number or a date in the column."""
    return 2 * sum(column < len(row.cells) and is_value(row.cells[column]) for row in rows) > len(rows)


def is_heading(above: list[Row], body: list[Row], options: Options) -> bool:
    """Whether the body's first row, though it holds a number or a date, is a title or a header."""
    row, rest = body[0], body[1:]
    if _has_dates_across(row, rest):
        return True
    if options.header is False:
        return False
    width = max(len(other.filled) for other in rest)
    if above and not above[-1].is_comment and _is_as_wide(above[-1], width):
        # Under a header, a row with text in it is spoilt data, unless that header may be a title.
        apart = above[-1].filled[0].endswith(":") or above[-1].line < row.line - 1
        return apart and is_date(rest[0].cells[0]) and _is_whole([row]) and _has_words_over_values(row, rest)
    if options.header or _has_words_over_values(row, rest) or _names_periods(row, rest, options):
        return True
    if (len(row.filled) == 1 < width and is_text(rest[0].cells[0])) or _is_setting(body, width):
        return True
    if not row.cells[0].strip() and all(other.cells[0].strip() for other in rest):
        return True
    return _numbers_the_columns(row, rest)


def _is_setting(body: list[Row], width: int) -> bool:
    """Whether the first row is a name and a value, as "Exported:,2024-03-01", that stands apart from a wider table."""
    row = body[0]
    if len(row.filled) > 2 or width <= 2 or not is_text(row.filled[0]):
        return False
    narrow = list(itertools.takewhile(lambda other: len(other.filled) <= 2, body))
    return row.filled[0].endswith(":") or body[len(narrow)].line > narrow[-1].line + 1


def _has_dates_across(row: Row, rest: list[Row]) -> bool:
    """Whether the row is labels and then dates, over rows without dates in their place."""
    if is_value(row.cells[0]):
        return False
    dated = [place for place, cell in enumerate(row.cells[:50]) if is_date(cell)]
    below = [cell for place, cell in enumerate(rest[0].cells) if place in dated]
    if len(dated) < 2 or dated[1] != dated[0] + 1 or any(map(is_number, row.cells[:50])):
        return False
    return not any(map(is_date, below))


def _names_periods(row: Row, rest: list[Row], options: Options) -> bool:
    """Whether the row is labels and then years, or the numbers of periods."""
    if options.transpose and (_words.is_identifier(key(row.cells[0])) or all(map(is_date, row.cells))):
        return True
    return is_text(row.cells[0]) and bool(_periods.across(row.cells)) and not _periods.across(rest[0].cells)


def _has_words_over_values(row: Row, rest: list[Row]) -> bool:
    if is_date(row.cells[0]):
        return False
    return any(is_text(cell) and mostly_values(rest, column) for column, cell in enumerate(row.cells))


def _numbers_the_columns(row: Row, rest: list[Row]) -> bool:
    names = [cell.strip() for cell in row.cells]
    if len(names) < 2 or len(set(names)) < len(names) or not all(map(str.isdecimal, names)) or _is_whole(rest):
        return False
    if names != [str(column) for column in range(len(names))]:
        raise ModelError(
            f"Line {row.line} holds whole numbers, unlike the rest, so it may be a header. "
            f"Set {option('header', True)} or {option('header', False)}."
        )
    return True


def _is_as_wide(row: Row, width: int) -> bool:
    filled = len(row.filled)
    return filled >= max(width - 1, 1) and (width == 1 or filled > 1 or not row.cells[0].strip())


def _is_whole(rows: list[Row]) -> bool:
    cells = [cell for row in rows for cell in row.cells if is_number(cell)]
    return 2 * sum("." in cell or "," in cell for cell in cells) <= len(cells)


def split(above: list[Row], body: list[Row], options: Options) -> tuple[list[Row], list[Row]]:
    """The header's rows and the title's, among the rows of text above a body."""
    if options.header is False or not above:
        return [], above
    texts, most = list(above), max(len(row.filled) for row in body)
    if len(texts) > 1 and _holds_units(texts[-1]) and _is_as_wide(texts[-2], most):
        texts.pop()
    last = texts[-1]
    if len(texts) > 2 and 2 * len(last.filled) <= most and _is_as_wide(texts[-2], most):
        # pandas puts the name of the dates on a row of its own, under a header of several rows.
        header = [_overlaid(last, row) for row in _stacked(texts[:-1])]
        return header, [row for row in above if row.line < header[0].line]
    if last.is_comment:
        header = _among_comments(texts, body, most)
    elif _is_title(last, body, most) and not options.header:
        header = []
    else:
        header = _stacked(texts)
    lines = {row.line for row in header}
    return header, [row for row in above if row.line not in lines]


def _holds_units(row: Row) -> bool:
    return any(row.cells[1:]) and all(_UNIT.fullmatch(cell.strip()) for cell in row.cells[1:])


def _overlaid(names: Row, row: Row) -> Row:
    pairs = itertools.zip_longest(names.cells, row.cells, fillvalue="")
    return row._replace(cells=[name.strip() or cell for name, cell in pairs])


def _among_comments(texts: list[Row], body: list[Row], most: int) -> list[Row]:
    """The header, where the last text is a comment. That may be the header itself, as NumPy writes it."""
    plain = [row for row in texts if not row.is_comment]
    if plain and _is_as_wide(plain[-1], most):
        return _stacked(plain)
    last, width = texts[-1], Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if len(last.cells) == width > 1:
        return [last._replace(cells=[last.cells[0].lstrip("#/ ") or "#", *last.cells[1:]])]
    return []


def _is_title(row: Row, body: list[Row], most: int) -> bool:
    if row.filled != row.cells[:1]:
        return False
    return most > 2 or (most == 2 and len(row.cells) == 1 and is_date(body[0].cells[0]))


def _stacked(texts: list[Row]) -> list[Row]:
    """The last row and the one that adjoins it, or more if it takes a higher row to tell the columns apart."""
    rows = texts[-1:]
    for row in reversed(texts[-_DEEPEST:-1]):
        spans = len(row.cells) == len(rows[0].cells) or row.open_ended
        if row.line != rows[0].line - 1 or not spans or row.used < 2:
            break
        rows.insert(0, row)
    for top in reversed(range(len(rows) - 1)):
        if _tell_apart(rows[top], rows[-1]):
            return rows[top:]
    return rows[-2:]


def _tell_apart(upper: Row, lower: Row) -> bool:
    pairs = [
        (above, below)
        for above, below in zip(unmerged(upper.cells), lower.cells, strict=False)
        if below.strip() and key(below) not in _words.DATES
    ]
    # A terminal spells out each field above its code: "Last Price" over "PX_LAST".
    describes = all(_words.is_field(key(above)) and _words.is_field(key(below)) for above, below in pairs)
    return len(set(pairs)) == len(pairs) and not describes
