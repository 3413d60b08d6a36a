"""Read columns of numbers. One decimal mark holds for the whole table."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from robustopt._checks import Array
from robustopt.data._cells import Exact, is_missing, number, plain
from robustopt.data._columns import Column, Table
from robustopt.data._notes import Notes, option, shown
from robustopt.errors import ModelError

_OTHER_MARK = {".": ",", ",": "."}
_EITHER_MARK = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
# The spellings that a few replacements turn into Python's. `number` knows them too, and many more, but is slower.
_COMMON = {
    mark: re.compile(rf"-?\$?(?:[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+|\d+)(?:[{mark}]\d+)?%?", re.ASCII)
    for mark, other in _OTHER_MARK.items()
}


def mark_of(cell: str) -> str | None:
    """The decimal mark that a cell shows: "" if it fits both, as "1,234" does, and None if it has none."""
    if ("." not in cell and "," not in cell) or isinstance(cell, Exact):
        return None
    if _EITHER_MARK.fullmatch(cell):
        return ""
    marks = [mark for mark in ".," if number(cell, mark) is not None]
    return {0: None, 1: "".join(marks), 2: ""}[len(marks)]


def decimal_mark(table: Table, wanted: list[Column], notes: Notes) -> str:
    """The mark that the first telling cell shows. The `wanted` columns are heard before the others."""
    if not any(mark_of(cell) is not None for _, cell in _written_cells(table.witness, wanted)):
        return "."
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in _written_cells(table.witness, [*wanted, *table.columns]):
        mark = mark_of(cell)
        if mark == ",":
            notes.say(f"Read commas as decimal marks: {shown(cell)} is {number(cell, mark):.10g}.")
        if mark:
            return mark
        if mark is not None:
            doubtful.setdefault("," if "," in cell else ".", (line, cell))
    # Semicolons are the sign of a country that groups thousands with dots.
    example = doubtful.get(",") or (doubtful.get(".") if table.delimiter == ";" else None)
    if example:
        line, cell = example
        raise ModelError(
            f"Line {line}: {shown(cell)} may be {number(cell, '.'):.10g} or {number(cell, ','):.10g}. "
            f"Set {option('decimal', '.')} or {option('decimal', ',')}."
        )
    if doubtful:
        sentence = f"Read dots as decimal marks, as in {shown(doubtful['.'][1])}."
        if any(map(_passes_a_thousand, wanted)):
            notes.warn(f"{sentence} If they group thousands, set {option('decimal', ',')}.")
        elif table.delimiter != ",":
            notes.say(sentence)
    return "."


def _passes_a_thousand(column: Column) -> bool:
    """Whether whole numbers stand beside much smaller ones with decimals, as 998 does beside 1.002."""
    sizes = np.abs(column.bare[:1000]) if column.bare is not None else np.zeros(0)
    whole, fractional = sizes[(sizes % 1 == 0) & (sizes > 0)], sizes[sizes % 1 > 0]
    return bool(whole.size and fractional.size and whole.max() > 10 * np.median(fractional))


def _written_cells(witness: tuple[int, str] | None, columns: list[Column]) -> Iterator[tuple[int, str]]:
    if witness:
        yield witness
    for column in dict.fromkeys(columns):
        if column.cells.dtype == object:
            yield from zip(column.lines, column.cells, strict=True)


def parse(
    cells: Array, decimal: str, markers: Iterable[str], place: Callable[[int], str], advice: bool = True
) -> tuple[Array, bool]:
    """The cells' values, and whether they had percent signs.

    `place` names a row's cell. With `advice`, an error also names the arguments that get round it.
    """
    values, percent = cells, False
    if cells.dtype == object:
        values, marked = _values(cells, decimal), set(markers)
        unread = np.flatnonzero(np.isnan(values))
        wrong = {cell for cell in set(cells[unread]) if not is_missing(cell) and cell.strip() not in marked}
        if wrong:
            row = next(int(row) for row in unread if cells[row] in wrong)
            fault, remedy = _fault(cells[row], decimal)
            raise ModelError(f"{place(row)}: {shown(cells[row])} {fault}.{f' {remedy}.' if advice else ''}")
        percent = _in_percent(cells, values, markers, place)
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise ModelError(f"{place(row)}: {shown(cells[row])} is not a finite number.")
    return values, percent


def _values(cells: Array, decimal: str) -> Array:
    """The value of each cell, or NaN."""
    matches = _COMMON[decimal].fullmatch
    common = np.array([type(cell) is str and matches(cell) is not None for cell in cells], bool)
    text = " ".join(cells[common]).replace(_OTHER_MARK[decimal], "").replace(",", ".")
    values = np.empty(len(cells))
    values[common] = list(map(float, text.replace("$", "").replace("%", "e-2").split()))
    values[~common] = np.array([number(cell, decimal) if cell else None for cell in cells[~common]], float)
    return values


def _fault(cell: str, decimal: str) -> tuple[str, str]:
    """Why a cell has no value, and what to do about it."""
    if number(cell, _OTHER_MARK[decimal]) is not None:
        return f"does not have the table's decimal mark, {decimal!r}", f"Mend it, or set {option('decimal')}"
    infinite = re.fullmatch(r"[-+]?inf(inity)?", plain(cell), re.IGNORECASE)
    return (
        f"is not a {'finite ' if infinite else ''}number",
        f"Mend it, mark it as missing with {option('na_values')}, or leave the column out with {option('exclude')}",
    )


def _in_percent(cells: Array, values: Array, markers: Iterable[str], place: Callable[[int], str]) -> bool:
    signed = np.array(["%" in cell or "％" in cell for cell in cells], bool)
    bare = ~signed & (np.abs(values) > 0) & ~np.isin(values, numeric_markers(markers))
    if signed.any() and bare.any():
        odd, usual, has = (bare, signed, "no") if bare.sum() <= signed.sum() else (signed, bare, "a")
        row = int(odd.argmax())
        raise ModelError(
            f"{place(row)}: {shown(cells[row])} has {has} percent sign, unlike "
            f"{shown(cells[usual.argmax()])}. Write them all the same way."
        )
    return bool(signed.any())


def numeric_markers(markers: Iterable[str]) -> list[float]:
    values = (number(marker, ".") if "," not in marker else number(marker, ",") for marker in markers)
    return [value for value in values if value is not None]


def declared_markers(preamble: str) -> tuple[str, ...]:
    """The codes in a title line such as "Missing data are indicated by -99.99 or -999"."""
    lines = (line for line in preamble.splitlines() if "missing" in line.lower())
    return tuple(code for line in lines for code in re.findall(r"(?<![\w-])-9{2,}(?:\.9+)?(?!\d)", line))
