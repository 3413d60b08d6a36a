"""The largest expectation over a Wasserstein ball around a sample, by duality in each scenario."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt._cones import geometric_mean, row_norms
from robustopt.ambiguity import Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, never, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import rule
from robustopt.compiler.rules.exposure import supporting_pieces
from robustopt.compiler.rules.legend import (
    BLOCKS,
    DUAL_NORM,
    MOVED,
    ORDERS,
    PIECES,
    PRICE,
    RADIUS,
    SAMPLE,
    TANGENTS,
    gain_row,
)
from robustopt.compiler.step import Math
from robustopt.evaluation.shortlists import warn_of_many_cells
from robustopt.losses import Blocks
from robustopt.losses.algebra import Value, dot, pick, plus, scale_rows, selection, shaped, symbolic, times

_FREE_GAIN = gain_row(r"<<p=1: \max_j |\phi@_j|>> \|v_k\|_*", "s@_k")
_GAIN = gain_row(r"\| \phi@_j <<kinks: \hat v@_{ijk} // v_k>> <<support: - C^\top \gamma@_{ijk}>> \|_*", "s@_{ijk}")


def gains(case: Case, builder: Builder, slopes: Value, columns: Array, price: Value) -> Value:
    """For each row v of slopes in those `columns` of X, the most that a move x adds to radius·v'x − price·‖x‖ᵖ/p."""
    ball = case.ambiguity
    slopes = ball._pushes_in(columns, slopes)
    if symbolic(slopes):
        lengths = builder.variable("length", slopes.shape[0])
        builder.add(*row_norms(slopes, ball.dual_norm, lengths))
    else:
        lengths = np.linalg.norm(slopes, ball.dual_norm, axis=1)
    pushes = builder.radius(ball) * lengths
    if math.isinf(ball.p):
        return pushes
    if ball.p == 1:
        builder.add(pushes <= price)
        return np.zeros(slopes.shape[0])
    gain = builder.variable("gain", slopes.shape[0])
    builder.add(geometric_mean(gain, price * np.ones(gain.size), pushes, 1 / ball.q))
    return gain / ball.q


def blocks_and_price(case: Case, builder: Builder) -> tuple[Blocks, Value, Value]:
    """The pieces of the loss, the price of transport, and what that price costs."""
    blocks = builder.shared(
        "blocks", (case.loss, case.ambiguity), lambda: case.structure.blocks(case.ambiguity.is_separable)
    )
    require_affine(blocks.slope)
    builder.note(blocks=len(blocks.columns), pieces=len(blocks.block))
    if math.isinf(case.ambiguity.p):
        return blocks, 0.0, 0.0
    price = builder.variable("price", nonneg=True)
    return blocks, price, price / case.ambiguity.p


@rule(
    "transport duality",
    "Mohajerin Esfahani and Kuhn, Data-driven Distributionally Robust Optimization Using the Wasserstein Metric, "
    "Corollary 5.1<<no p=1: , extended to this order>><<blocks: ; the split by component is derived in the manual>>",
    Wasserstein,
    "E",
    needs.SAMPLES,
    needs.PIECEWISE,
    math=Math(
        r"[[budget]] \sum_{i} \pi_i u@_i",
        (
            r"<<blocks: u@_i \ge \phi@_j b_0 + \sum_{m} y@_{ijm} - c@_j | i, j>>",
            r"<<blocks: y@_{ijm} // u@_i>> \ge \phi@_j <<kinks: (\hat b@_{ijk} + \xi_i^\top \hat v@_{ijk}) // (b_k + "
            r"\xi_i^\top v_k)>> <<no blocks: - c@_j>> <<support: + (d - C \xi_i)^\top \gamma@_{ijk}>> <<no p=1: + "
            r"<<free: |\phi@_j|[[to q]] s@_k // s@_{ijk}>> >> | i, j, <<blocks: m, k \in m // k>>",
            f"<<free: {_FREE_GAIN} | k // {_GAIN} | i, j, k>>",
            r"<<no p=inf: \lambda@ \ge 0 | >>",
            r"<<support: \gamma@_{ijk} \ge 0 | i, j, k>>",
            r"<<kinks: (\hat b@_{ijk} - b_k, \ \hat v@_{ijk} - v_k) \in \mathcal{T} | i, j, k>>",
        ),
        (
            PRICE,
            MOVED,
            "<<no p=1: s@<<free: _k // _{ijk}>>: what the best move adds to piece $k$>>",
            "<<blocks: y@_{ijm}: the share of component $m$ in $u_i$>>",
            r"<<support: \gamma@_{ijk}: the dual variables of the support>>",
            r"<<kinks: \hat b@_{ijk}, \hat v@_{ijk}: the constant and the slope of piece $k$ plus the chosen tangent>>",
        ),
        legend=(
            SAMPLE,
            RADIUS,
            DUAL_NORM,
            ORDERS,
            PIECES,
            BLOCKS,
            TANGENTS,
            r"<<support: C, d: the support, written as $C X \le d$. An upper bound on a component gives $C$ that "
            "component's row of the identity matrix, and gives $d$ the bound. A lower bound gives the negatives of "
            r"both. For example, $X \ge 0$ has $C = -I$ and $d = 0$>>",
        ),
        floor=r"u@_i \ge 0 | i",
    ),
)
def transport(case: Case, builder: Builder) -> cp.Expression:
    r"""[[pricing]]
    <<pieces: The [[noun]] is the largest of its pieces, so each piece can be treated on its own.>> [[best move]]
    <<support: The bounds of the support enter through dual variables $\gamma$, which change that slope.>> [[concave
    part]] <<blocks: Both the loss and the cost of a move split over the components of $X$, so each of the [[blocks]]
    components moves on its own. The program therefore needs only [[pieces]] pieces for each scenario, and not every
    combination of them. // <<pieces: Here the loss has [[pieces]] pieces.>> >>
    """
    blocks, price, cost = blocks_and_price(case, builder)
    if builder.defers is not never and (case.ambiguity.support is not None or case.structure.long):
        warn_of_many_cells(case.ambiguity, case.structure, "with a support or a concave kink")
    cells = np.indices((len(case.ambiguity.nominal.rows), len(blocks.block))).reshape(2, -1)
    return cost + case.ambiguity.nominal.weights @ payoffs(case, builder, blocks, price, *cells)


def worst_losses(case: Case, builder: Builder) -> cp.Variable:
    """At infinite p, a bound on each scenario's loss at its worst point."""
    # With no price on transport, that is the one variable in the value of the mean's program.
    (worst,) = transport.apply(case.expecting([1], np.zeros(1)), builder).variables()
    return worst


def payoffs(case: Case, builder: Builder, blocks: Blocks, price: Value, row: Array, piece: Array) -> cp.Variable:
    """A bound on each scenario's payoff after its best move, along the pieces that `row` and `piece` pair with it."""
    ball, sample, slopes, offsets = case.ambiguity, case.ambiguity.nominal, case.payoff.slopes, case.payoff.offsets
    active, count, (groups, width) = np.flatnonzero(slopes), len(sample.rows), blocks.columns.shape
    payoff, builder.writes_scenarios = builder.variable("payoff", count), True
    builder.add(*(payoff >= -offsets[j] for j in np.flatnonzero(slopes == 0)))
    if not len(row):
        return payoff
    free = ball.support is None and not case.structure.long
    builder.reserve(len(row) * (width + len(active) * (4.0 if free else 10.0 * width)))
    if len(row) == count * len(blocks.block):
        values = shaped(blocks.values(sample.rows), len(row))
    else:
        values = dot(times(pick(blocks.slope, piece), sample.rows[row]), np.ones(width))
    if symbolic(values) and len(active) > 1:
        values, expression = builder.variable("value", len(row)), values
        builder.add(values == expression)
    cell, level = np.indices((len(row), len(active))).reshape(2, -1)
    row, piece, factor = row[cell], piece[cell], slopes[active][level]
    heights = times(factor, plus(pick(values, cell), pick(blocks.constant, piece)))
    if free:
        # The gain scales with the slope of the level, so one cone serves each piece.
        top = np.abs(slopes).max()
        ratio = (np.abs(factor) / top) ** (ball.q if ball.p > 1 else 1)
        gain = gains(case, builder, top * blocks.slope, blocks.columns[blocks.block], price)
        heights = plus(heights, times(ratio, pick(gain, piece)))
    else:
        directions, columns = (
            scale_rows(factor, pick(blocks.slope, piece)),
            blocks.columns[blocks.block[piece]],
        )
        points = sample.rows[row[:, None], columns]
        if case.structure.long:
            constant, slope = supporting_pieces(case, builder, len(row))
            heights = plus(heights, times(factor, constant + cp.sum(cp.multiply(slope, points), axis=1)))
            directions = plus(directions, scale_rows(factor, slope))
        for sign, bound in zip((-1, 1), ball._limits, strict=True):
            room = sign * (bound[columns] - points)
            if len(cells := np.flatnonzero(np.isfinite(room))):
                duals = builder.variable("support", len(cells), nonneg=True)
                heights = plus(heights, selection(cells // width, len(row)).T @ cp.multiply(room.ravel()[cells], duals))
                directions = plus(directions, shaped(selection(cells, room.size).T @ (-sign * duals), *room.shape))
        heights = plus(heights, gains(case, builder, directions, columns, price))
    if groups > 1:
        tops = builder.variable("top", count * len(active) * groups)
        builder.add(pick(tops, (row * len(active) + level) * groups + blocks.block[piece]) >= heights)
        heights = dot(selection(np.arange(tops.size) // groups, count * len(active)).T, tops)
        row, level = np.indices((count, len(active))).reshape(2, -1)
    shifts = plus(times(slopes, blocks.offset), -offsets)
    builder.add(pick(payoff, row) >= plus(heights, pick(shifts, active[level])))
    return payoff


RULES = (transport,)
