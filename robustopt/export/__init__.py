"""Write a cvxpy problem to a file that other solvers read."""

from __future__ import annotations

import os
from pathlib import Path

import cvxpy as cp

from robustopt._files import replacing
from robustopt.errors import ModelError
from robustopt.export import cbf, mps
from robustopt.export.form import conic_form

_WRITERS = {".cbf": cbf.lines, ".mps": mps.lines}


def write(problem: cp.Problem, path: str | os.PathLike[str]) -> None:
    """Write `problem`, with its parameters at their current values. The suffix picks the format.

    `.cbf`, the Conic Benchmark Format, holds any program; a quadratic objective becomes a cone. `.mps` is
    free-format MPS and holds linear programs. Both keep integers, the objective's sense and its constant.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ModelError(f"Cannot write {path}: the name must end in .cbf (any program) or .mps (LP and MILP).")
    form = conic_form(problem)
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(f"{line}\n" for line in _WRITERS[suffix](form))
