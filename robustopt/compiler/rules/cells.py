"""A payoff on a moment set, as the largest of its cells: one for each level of the payoff and piece of the loss."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from robustopt._cones import geometric_mean, row_norms
from robustopt.compiler.builder import Builder, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rules.exposure import supporting_pieces
from robustopt.compiler.rules.legend import GELBRICH_RADIUS, MOMENTS, PIECES, TANGENTS
from robustopt.compiler.step import Math
from robustopt.losses.algebra import Value, dot, pick, plus, scale_rows, shaped, times

MOMENT_LEGEND = (MOMENTS[1], *GELBRICH_RADIUS)
SLOPE = r"<<kinks: \hat v@_{jk} // v_k>>"
HEIGHT = rf"\phi@_j (<<kinks: \hat b@_{{jk}} // b_k>> + \mu^\top {SLOPE}) - c@_j <<radius: + s@_{{jk}}>>"
# What `cells_of` and `heights_of` add to a program.
AFFINE_CELLS = Math(
    rows=(
        rf"<<radius: r^2 \| \phi@_j {SLOPE} \|_*^2 \le 4 \gamma@ s@_{{jk}}, \ \gamma@, s@_{{jk}} \ge 0 | j, k>>",
        r"<<kinks: (\hat b@_{jk} - b_k, \ \hat v@_{jk} - v_k) \in \mathcal{T} | j, k>>",
    ),
    variables=(
        r"<<radius: \gamma@, s@_{jk}: the price of a move, and what the best move adds to piece $k$>>",
        r"<<kinks: \hat b@_{jk}, \hat v@_{jk}: the constant and the slope of piece $k$ plus the chosen tangent>>",
    ),
    legend=(PIECES, TANGENTS),
)


@dataclass(frozen=True, eq=False)
class Cells:
    """The payoff as a maximum of constant[k] + slope[k]'X + factor[k]·(X'curvature[k]X + ‖squares‖²)."""

    constant: Value
    slope: Value
    factor: np.ndarray
    curvature: list[Value | None]


def cells_of(case: Case, builder: Builder) -> Cells:
    structure, slopes = case.structure, case.payoff.slopes
    blocks, size = structure.expanded(), structure.size
    level, piece = np.array(
        [(j, k) for j, slope in enumerate(slopes) for k in range(len(blocks.block) if slope else 1)]
    ).T
    constant, slope = (
        plus(pick(blocks.constant, piece), times(np.ones(len(piece)), blocks.offset)),
        pick(blocks.slope, piece),
    )
    if structure.long:
        more_constant, more_slope = supporting_pieces(case, builder, len(piece))
        constant, slope = plus(constant, more_constant), plus(slope, more_slope)
    curvatures: list[Value | None] = []
    for j, k in zip(level, piece, strict=True):
        parts = [
            structure.curvature,
            None if blocks.curvature is None else shaped(blocks.curvature[k], size, size),
        ]
        present = [part for part in parts if part is not None and slopes[j]]
        curvatures.append(plus(*present) if len(present) == 2 else present[0] if present else None)
    require_affine(slope, *(part for part in curvatures if part is not None), *(structure.squares or ()))
    constant = plus(times(slopes[level], constant), -pick(case.payoff.offsets, level))
    builder.note(pieces=len(piece))
    return Cells(constant, scale_rows(slopes[level], slope), slopes[level], curvatures)


def heights_of(case: Case, builder: Builder, cells: Cells) -> tuple[Value, Value]:
    """Each affine cell at the mean, with what the best move within the radius gains, and the price of that move."""
    ambiguity, count = case.ambiguity, len(cells.factor)
    heights = plus(cells.constant, dot(cells.slope, ambiguity.moments.mean))
    if not ambiguity.current_radius:
        return heights, 0.0
    pushes = ambiguity._pushes(cells.slope)
    cost, gain, lengths = builder.variable("gamma"), builder.variable("gain", count), builder.variable("length", count)
    builder.add(*row_norms(cp.Expression.cast_to_const(pushes), 2, lengths))
    builder.add(geometric_mean(gain, cost * np.ones(count), builder.radius(ambiguity) * lengths / 2, 0.5))
    return plus(heights, gain), cost
