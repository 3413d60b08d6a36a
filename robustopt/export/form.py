"""A cvxpy problem as the numbers of a cone program, with named columns."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from robustopt._checks import Array, listed
from robustopt._cvxpy import StandardForm
from robustopt.errors import ModelError


@dataclass(frozen=True)
class Block:
    """The columns of one of the user's variables."""

    name: str
    start: int
    entries: list[str]
    layout: str


@dataclass(frozen=True)
class ConicForm:
    """Optimize cost·x + constant, with matrix @ x + shift in the cones and x[integers] whole.

    The rows run: zero, non-negative, second-order, semidefinite (whole matrices, by column), exponential
    (x₁ ≥ x₂ exp(x₃/x₂)) and power cones (x₁^α x₂^(1−α) ≥ |x₃|).
    """

    maximize: bool
    cost: Array
    constant: float
    matrix: sparse.csr_array
    shift: Array
    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    powers: list[float]
    integers: list[int]
    blocks: list[Block]


def conic_form(problem: cp.Problem) -> ConicForm:
    """Reduce `problem`, at its parameters' current values."""
    if not isinstance(problem, cp.Problem):
        raise ModelError(f"problem must be a cvxpy Problem, got {type(problem).__name__}.")
    if not problem.variables():
        raise ModelError("The problem has no variables, so there is nothing to write.")
    unset = [parameter.name() for parameter in problem.parameters() if parameter.value is None]
    if unset:
        raise ModelError(f"Give {listed(unset)} a value before writing the problem.")
    if not problem.is_dcp():
        raise ModelError("The problem is not convex by cvxpy's rules (DCP), so it has no conic form.")
    # A copy, so that the user's problem keeps its cached compilation.
    copy = cp.Problem(problem.objective, problem.constraints)
    try:
        form = StandardForm(copy, for_file=True)
    except (cp.SolverError, ValueError) as error:
        raise ModelError(f"The problem has no conic form: {error}") from error
    data, cones = form.data, form.data.cones
    matrix, shift = -sparse.csr_array(data.A), np.array(data.b, float)

    # An infinite bound constrains nothing, and neither format can spell it.
    vacuous = np.isposinf(shift)
    vacuous[: cones.zero] = vacuous[cones.linear :] = False
    matrix, shift = matrix[~vacuous], shift[~vacuous]

    binary = data.booleans
    picked = sparse.eye_array(len(data.c), format="csr")[binary]
    end = cones.zero
    matrix = sparse.vstack([matrix[:end], picked, -picked, matrix[end:]], format="csr")
    shift = np.concatenate([shift[:end], np.zeros(len(binary)), np.ones(len(binary)), shift[end:]])
    matrix.sum_duplicates()
    matrix.eliminate_zeros()

    maximize = isinstance(problem.objective, cp.Maximize)
    sign = -1.0 if maximize else 1.0
    cost, constant = sign * data.c, sign * form.offset
    if not all(np.isfinite(part).all() for part in (cost, constant, matrix.data, shift)):
        raise ModelError("The problem's data holds NaN or an infinity. Check its constants and parameters.")
    return ConicForm(
        maximize=maximize,
        cost=cost,
        constant=constant,
        matrix=matrix,
        shift=shift,
        zero=cones.zero,
        nonnegative=cones.nonnegative - int(vacuous.sum()) + 2 * len(binary),
        second_order=list(cones.second_order),
        semidefinite=list(cones.semidefinite),
        exponential=cones.exponential,
        powers=[float(power) for power in cones.powers],
        integers=data.integers.tolist(),
        blocks=_blocks(problem, form),
    )


def _blocks(problem: cp.Problem, form: StandardForm) -> list[Block]:
    blocks: list[Block] = []
    taken: set[str] = set()
    for variable in problem.variables():
        if len(columns := form.columns(variable)):
            name = _fresh_name(variable.name(), taken)
            indices, layout = _layout(variable, len(columns))
            entries = [f"{name}({','.join(map(str, index))})" if index else name for index in indices]
            blocks.append(Block(name, int(columns[0]), entries, layout))
    return sorted(blocks, key=lambda block: block.start)


def _layout(variable: cp.Variable, size: int) -> tuple[list[tuple[int, ...]], str]:
    """The variable's entry in each of its `size` columns, and that order in words."""
    shape, real = variable.shape, not variable.is_complex()
    flags = variable.attributes
    if real and size == variable.size:
        indices = [index[::-1] for index in np.ndindex(shape[::-1])]
        return indices, f"shape {shape}, first index fastest" if len(shape) > 1 else ""
    if real and flags["diag"]:
        return [(k, k) for k in range(size)], "diagonal"
    if real and len(shape) == 2 and (flags["symmetric"] or flags["PSD"] or flags["NSD"]):
        return [(i, j) for i in range(shape[0]) for j in range(i, shape[0])], f"shape {shape}, upper triangle by rows"
    return [(k,) for k in range(size)], "packed by cvxpy"


def _fresh_name(name: str, taken: set[str]) -> str:
    """A name that every reader accepts. It starts with a letter; auxiliary columns do not."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    base = re.sub(r"\W+", "_", plain).strip("_")[:64]
    # Some readers take a line that starts with a section's name for that section.
    if not base[:1].isalpha() or base.upper() in _SECTIONS:
        base = f"x_{base}"
    name, copies = base, 1
    while name in taken:
        copies += 1
        name = f"{base}_{copies}"
    taken.add(name)
    return name


_SECTIONS = re.findall(
    r"\w+",
    "NAME OBJSENSE OBJNAME MAX MIN ROWS COLUMNS RHS RANGES BOUNDS SOS SETS ENDATA MARKER "
    "QSECTION QMATRIX QUADOBJ QCMATRIX CSECTION INDICATORS",
)
