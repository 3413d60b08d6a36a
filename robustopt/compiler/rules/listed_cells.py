"""Transport duality for a sum of maxima, on a list of cells that grows. A cell is a scenario and a piece."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, never
from robustopt.compiler.case import FIRST_CELL, Case, is_cell
from robustopt.compiler.risk import variables_in
from robustopt.compiler.rule import OURS, Need, rule
from robustopt.compiler.rules.transport import blocks_and_price, payoffs, transport
from robustopt.compiler.step import Step
from robustopt.evaluation.conic import Levels
from robustopt.evaluation.shortlists import has_many_cells, shortlists_for
from robustopt.losses.algebra import dot, pick, plus, repeated, symbolic, value_at


def _lists_cells(case: Case, builder: Builder) -> bool:
    if builder.defers is never or not all(need.holds(case, builder) for need in transport.needs):
        return False
    if not has_many_cells(case.ambiguity, case.structure):
        return False
    # With bounded slopes the ball adds a bounded amount, so the program runs away only where the whole one does.
    slopes = [slope for slope in (case.structure.slope, case.structure.maxima.slope) if symbolic(slope)]
    return all(np.isfinite(builder.feasible_set.bounds(one)).all() for one in variables_in(*slopes))


@rule(
    "transport duality on the cells that bind",
    OURS,
    Wasserstein,
    "E",
    needs.REDUCED,
    Need("", _lists_cells),
    over={"transport duality": "Of a sum of maxima, each scenario needs a few pieces and not their product."},
    math=transport.math,
)
def listed_cells(case: Case, builder: Builder) -> cp.Expression:
    """[[pricing]]
    [[best move]] That gives constraints for each pair of a scenario and a piece, called a cell. A sum of maxima has
    very many pieces, and few of the cells matter. So the program starts with the losses at the unmoved scenarios
    alone, and the solve adds the cells that the worst distribution uses. The program below shows the constraints of
    all cells, and at present holds those of [[cells:cell]].
    """
    sample, structure, builder.approximate = case.ambiguity.nominal, case.structure, True
    blocks, price, cost = blocks_and_price(case, builder)
    row, piece = np.divmod(case.knots[is_cell(case.knots)].astype(int) - FIRST_CELL, len(blocks.block))
    row, piece = row[row < len(sample.rows)], piece[row < len(sample.rows)]  # Others are those of another regime.
    builder.note(cells=len(row))
    payoff = payoffs(case, builder, blocks, price, row, piece)
    maxima, count = structure.maxima, len(sample.rows)
    members, owners = np.concatenate(maxima.groups), np.repeat(range(len(maxima)), [len(one) for one in maxima.groups])
    tops = builder.variable("top", (count, len(maxima)))
    values = plus(dot(sample.rows, pick(maxima.slope, members).T), repeated(pick(maxima.constant, members), count))
    builder.add(tops[:, owners] >= values)
    losses = cp.sum(tops, axis=1) + dot(sample.rows, structure.slope) + structure.constant
    slopes, offsets = case.payoff.slopes, case.payoff.offsets
    builder.add(*(payoff >= slopes[j] * losses - offsets[j] for j in np.flatnonzero(slopes)))
    return cost + sample.weights @ payoff


def binding_cells(step: Step) -> Array:
    """The knots of the cells that make a step, and those below it, exact at the variables' present values."""
    if step.rule is not listed_cells:
        return np.concatenate([np.empty(0), *map(binding_cells, step.children)])
    # The loss is not read again at these values, where a maximum with no weight would drop out and renumber the pieces.
    ball, structure, payoff = step.case.ambiguity, step.case.structure, step.case.payoff
    constant, slope, constants, slopes, offsets = (
        value_at(part, {})
        for part in (
            structure.constant,
            structure.slope,
            structure.maxima.constant,
            structure.maxima.slope,
            payoff.offsets,
        )
    )
    maxima = replace(structure.maxima, constant=constants, slope=slopes)
    opponent = shortlists_for(ball, replace(structure, constant=constant, slope=slope, maxima=maxima))
    mask = np.zeros((len(ball.center.rows), len(opponent.pushes)), dtype=bool)
    mask[ball.center.weights > 0] = opponent.binding(Levels(payoff.slopes, offsets))
    return FIRST_CELL + np.flatnonzero(mask)


RULES = (listed_cells,)
