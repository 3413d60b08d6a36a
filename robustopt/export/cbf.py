"""The Conic Benchmark Format, version 3."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from robustopt._checks import Array
from robustopt.export.form import ConicForm


def lines(form: ConicForm) -> Iterator[str]:
    """The file's lines."""
    yield "# Written by robustopt. Columns count from 0; those not listed are auxiliary."
    for block in form.blocks:
        layout = f", {block.layout}" if block.layout else ""
        yield f"# columns {block.start}-{block.start + len(block.entries) - 1}: {block.name}{layout}"
    yield from ("", "VER", "3")

    powers = {power: number for number, power in enumerate(dict.fromkeys(form.powers))}
    if powers:
        yield from ("", "POWCONES", f"{len(powers)} {2 * len(powers)}")
        for power in powers:
            yield from ("2", repr(power), repr(1 - power))
    yield from ("", "OBJSENSE", "MAX" if form.maximize else "MIN")
    yield from ("", "VAR", f"{form.cost.size} 1", f"F {form.cost.size}")
    yield from _section("INT", [str(column) for column in form.integers])
    yield from _section("PSDCON", [str(side) for side in form.semidefinite])

    # Semidefinite rows have sections of their own.
    start = form.zero + form.nonnegative + sum(form.second_order)
    stop = start + sum(side**2 for side in form.semidefinite)
    scalar = np.r_[:start, stop : form.shift.size]
    cones = [f"{name} {size}" for name, size in (("L=", form.zero), ("L+", form.nonnegative)) if size]
    cones += [f"Q {size}" if size > 1 else "L+ 1" for size in form.second_order]
    cones += ["EXP 3"] * form.exponential + [f"@{powers[power]}:POW 3" for power in form.powers]
    if cones:
        yield from ("", "CON", f"{scalar.size} {len(cones)}", *cones)

    yield from _section("OBJACOORD", _nonzeros(form.cost))
    if form.constant:
        yield from ("", "OBJBCOORD", repr(form.constant))
    yield from _section("ACOORD", [f"{i} {j} {value!r}" for i, j, value in _triples(form.matrix[scalar])])
    yield from _section("BCOORD", _nonzeros(form.shift[scalar]))
    yield from _semidefinite(form, start)


def _semidefinite(form: ConicForm, start: int) -> Iterator[str]:
    slopes: list[str] = []
    constants: list[str] = []
    for number, side in enumerate(form.semidefinite):
        rows, columns = np.tril_indices(side)
        # cvxpy constrains a matrix's symmetric part.
        below, above = start + rows + side * columns, start + columns + side * rows
        places = [f"{row} {column}" for row, column in zip(rows, columns, strict=True)]
        matrix = (form.matrix[below] + form.matrix[above]) / 2
        slopes += [f"{number} {j} {places[i]} {value!r}" for i, j, value in _triples(matrix)]
        shift = ((form.shift[below] + form.shift[above]) / 2).tolist()
        constants += [f"{number} {places[i]} {value!r}" for i, value in enumerate(shift) if value]
        start += side**2
    yield from _section("HCOORD", slopes)
    yield from _section("DCOORD", constants)


def _section(keyword: str, body: list[str]) -> list[str]:
    return ["", keyword, str(len(body)), *body] if body else []


def _nonzeros(vector: Array) -> list[str]:
    return [f"{index} {value!r}" for index, value in enumerate(vector.tolist()) if value]


def _triples(matrix: sparse.csr_array) -> Iterator[tuple[int, int, float]]:
    entries = matrix.tocoo()
    return zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)
