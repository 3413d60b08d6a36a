"""Free-format MPS, for linear programs with or without integers."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from robustopt.errors import ModelError
from robustopt.export.form import ConicForm


def lines(form: ConicForm) -> Iterator[str]:
    """The file's lines."""
    cones = {
        "quadratic terms or second-order cones": form.second_order,
        "semidefinite cones": form.semidefinite,
        "exponential cones": form.exponential,
        "power cones": form.powers,
    }
    if any(cones.values()):
        found = " and ".join(name for name, present in cones.items() if present)
        raise ModelError(f"MPS holds linear programs only, and this one has {found}. Write a .cbf file instead.")
    names = [f"_aux{column}" for column in range(form.cost.size)]
    for block in form.blocks:
        names[block.start : block.start + len(block.entries)] = block.entries
    integers = set(form.integers)
    lower, upper, kept = _bounds(form, integers)
    matrix = form.matrix[kept].tocsc()

    yield "NAME robustopt"
    if form.maximize:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", " N  _cost")
    yield from (f" {'E' if row < form.zero else 'G'}  _row{row}" for row in range(len(kept)))
    yield "COLUMNS"
    for column, (name, cost) in enumerate(zip(names, form.cost.tolist(), strict=True)):
        if column in integers and column - 1 not in integers:
            yield f"    _start{column} 'MARKER' 'INTORG'"
        span = slice(*matrix.indptr[column : column + 2])
        # A column exists only if it has an entry.
        if cost or span.start == span.stop:
            yield f"    {name} _cost {cost!r}"
        for row, value in zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True):
            yield f"    {name} _row{row} {value!r}"
        if column in integers and column + 1 not in integers:
            yield f"    _end{column} 'MARKER' 'INTEND'"
    yield "RHS"
    if form.constant:
        yield f"    _rhs _cost {-form.constant!r}"
    yield from (f"    _rhs _row{row} {-value!r}" for row, value in enumerate(form.shift[kept].tolist()) if value)
    yield "BOUNDS"
    # Both ends are always given, because readers differ in their defaults for integers.
    for name, low, high in zip(names, lower, upper, strict=True):
        if low == -math.inf and high == math.inf:
            yield f" FR _bound {name}"
        else:
            yield f" LO _bound {name} {low!r}" if low > -math.inf else f" MI _bound {name}"
            yield f" UP _bound {name} {high!r}" if high < math.inf else f" PL _bound {name}"
    yield "ENDATA"


def _bounds(form: ConicForm, integers: set[int]) -> tuple[list[float], list[float], list[int]]:
    """Inequalities on one variable as bounds, and the rows that remain."""
    lower, upper = [-math.inf] * form.cost.size, [math.inf] * form.cost.size
    matrix, kept = form.matrix, np.ones(form.shift.size, bool)
    for row in form.zero + np.flatnonzero(np.diff(matrix.indptr)[form.zero :] == 1):
        column, slope = matrix.indices[matrix.indptr[row]], matrix.data[matrix.indptr[row]]
        bound = float(-form.shift[row] / slope) + 0.0
        low = max(lower[column], bound) if slope > 0 else lower[column]
        high = min(upper[column], bound) if slope < 0 else upper[column]
        # Some readers reject crossed bounds, and fractional bounds on integers.
        if low <= high and (column not in integers or bound.is_integer()):
            lower[column], upper[column], kept[row] = low, high, False
    return lower, upper, np.flatnonzero(kept).tolist()
