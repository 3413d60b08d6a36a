"""Wasserstein balls around a sample: the best transport plan for a piecewise affine loss.

Each scenario splits over the levels of the spectrum and the pieces of the loss, and each part moves on its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from robustopt._checks import Array
from robustopt._cones import geometric_mean, row_norms
from robustopt._subproblems import solved
from robustopt.ambiguity import Wasserstein
from robustopt.distributions import Model
from robustopt.errors import InfiniteRiskError
from robustopt.evaluation.adversary import Assessment
from robustopt.evaluation.conic import Levels, Primal, Solution
from robustopt.evaluation.gains import unit_direction
from robustopt.evaluation.higher_order import TOO_HIGH, worst_higher_order
from robustopt.evaluation.tail_moves import worst_quantile
from robustopt.evaluation.weights import curve_weights
from robustopt.losses import Blocks, Structure
from robustopt.losses.algebra import selection
from robustopt.measures import Branch, Curve, HigherOrder

MOST_CELLS = 150_000  # A smooth spectrum is split into no more levels than give this many cells.


@dataclass(frozen=True, eq=False)
class Plan:
    """The best plan on some pieces for each scenario, with its duals. These are in multiples of `unit`.

    Attributes:
        uses: By scenario, level and listed piece: its share of the scenario's probability, plus that times its move.
            At p=1 a vanishing share can move very far.
        heights: The value of every piece in each scenario, less a constant.
        price: Of the budget for transport.
        tops: For each scenario, level and block, the most that a piece may be worth at that price.
    """

    solution: Solution
    uses: Array
    heights: Array
    unit: float
    price: float
    tops: Array


def extreme_slopes(structure: Structure) -> Array:
    """For each component, the steepest slope in it of a convex piecewise affine loss."""
    pieces, slope = structure.maxima, structure.slope
    highest = slope + sum(pieces.slope[group].max(axis=0) for group in pieces.groups)
    lowest = slope + sum(pieces.slope[group].min(axis=0) for group in pieces.groups)
    return np.where(highest >= -lowest, highest, lowest)


def steepest(structure: Structure, ball: Wasserstein) -> Array:
    """Among the pieces of a convex piecewise affine loss, the slope in the step δ with the largest dual norm."""
    structure = ball._felt(structure)
    extreme = extreme_slopes(structure)
    if not structure.maxima or structure.components is not None:
        return extreme
    if ball.norm == 1:
        return extreme * (np.arange(len(extreme)) == np.abs(extreme).argmax())
    slopes = structure.expanded().slope
    return slopes[np.linalg.norm(slopes, ball.dual_norm, axis=1).argmax()]


def _model_of(found: Assessment) -> Model:
    assert found.worst is not None
    return found.worst()


class Transport(Primal):
    def __init__(self, ball: Wasserstein, structure: Structure, blocks: Blocks | None = None):
        self.ball, self.structure, self.any_slope = ball, structure, structure.is_affine
        self.blocks = blocks or structure.blocks(ball.is_separable)
        self.sample = ball.center.moved(
            ball.center.rows[ball.center.weights > 0], ball.center.weights[ball.center.weights > 0]
        )
        self.values = self.blocks.values(self.sample.rows) + self.blocks.constant
        self.starts = np.flatnonzero(np.diff(self.blocks.block, prepend=-1))
        self.columns = self.blocks.columns[self.blocks.block]  # Those of X that each piece holds.
        self.step_slopes = ball._pushes_in(self.columns, self.blocks.slope)
        self.pushes = ball.current_radius * np.linalg.norm(self.step_slopes, ball.dual_norm, axis=1)
        # A solver scatters specks of probability far away, so a worst case that is known otherwise is the one to show.
        self.in_closed_form: Callable[[Branch], Assessment | None] = lambda branch: None
        self.is_free = ball.support is None and not structure.long
        self.most_levels = max(
            4, MOST_CELLS // (self.values.size * (1 if self.is_free else 1 + self.blocks.slope.shape[1]))
        )

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        long, reach = self.structure.long, self.ball.spread + self.ball.current_radius * self.ball._strides
        own = np.maximum.reduceat((np.abs(self.blocks.slope) * reach[self.columns]).sum(axis=1), self.starts)
        return float(
            own.sum() + self.structure.long_weights @ [(np.abs(long.slope[g]) @ reach).max() for g in long.groups]
        )

    def worst(self, branch: Branch) -> Assessment:
        if branch.quantile is not None:
            return worst_quantile(self.ball, self.structure, branch, self.scale)
        if (higher := branch.sole(HigherOrder)) is not None:
            if higher[1].p > self.ball.p and self._escapes():
                raise InfiniteRiskError(TOO_HIGH)
            return worst_higher_order(self.ball, self.structure, *higher, self.scale)
        found = super().worst(branch)
        return replace(found, worst=lambda: _model_of(self.in_closed_form(branch) or found)) if found.worst else found

    def aggregate(self, branch: Branch, order: int) -> Assessment:
        if self.ball.p == 1 and order == 2 and self._escapes():
            raise InfiniteRiskError(
                "at p=1 the ball has no bound in the increasing convex order, as the loss is unbounded on the support"
            )
        return super().aggregate(branch, order)

    def _escapes(self) -> bool:
        """Whether the loss grows without bound along some ray in the support."""
        falls, climbs = self.ball._open_sides
        down, up = -1.0 * falls, 1.0 * climbs
        columns, slopes, long = self.columns, self.blocks.slope, self.structure.long
        rises = np.maximum(slopes * down[columns], slopes * up[columns]).sum(axis=1)
        if long:
            ray = cp.Variable(slopes.shape)
            kinks = sum(
                w * cp.max(ray @ long.slope[g].T, axis=1)
                for w, g in zip(self.structure.long_weights, long.groups, strict=True)
            )
            gains = (cp.sum(cp.multiply(slopes, ray), axis=1) - kinks) / (
                np.abs(slopes).max() + np.abs(long.slope).max()
            )
            return solved(cp.Problem(cp.Maximize(cp.sum(gains)), [ray >= down[columns], ray <= up[columns]])) > 1e-7
        return bool(rises.max() > 1e-7 * np.abs(slopes).max())

    def maximize(self, levels: Levels) -> Solution:
        if self.is_free and 1 < self.ball.p < math.inf and len(levels.slopes) <= 2 and self.pushes.any():
            value, masses = self._by_price(levels)
            return Solution(
                value, masses, lambda: self._program(levels).model(), "a search over the price of transport"
            )
        return self._program(levels)

    def _by_price(self, levels: Levels) -> tuple[float, Array]:
        """A plan is worth A + B^(1/q), with A and B linear in it. So it maximizes A + price·B for some price."""
        q, weights, unit = self.ball.q, self.sample.weights, self.pushes.max() * np.abs(levels.slopes).max()
        needs = (np.abs(levels.slopes)[:, None] * self.pushes / unit) ** q
        ends = [*self.starts[1:], len(self.pushes)]

        def plan(log: float) -> Array:
            """(A, B, the mass of the top level) at one price."""
            price, parts = unit * math.exp(log), np.zeros((len(needs), 2, len(weights)))
            for slope, offset, need, (worth, use) in zip(levels.slopes, levels.offsets, needs, parts, strict=True):
                worth += slope * self.blocks.offset - offset
                for start, end in zip(self.starts, ends, strict=True) if slope else ():
                    best = start + (slope * self.values[:, start:end] + price * need[start:end]).argmax(axis=1)
                    worth += slope * self.values[np.arange(len(best)), best]
                    use += need[best]
            lead = np.array([1, price]) @ (parts[-1] - parts[0])
            if levels.masses is None:
                top = weights * (lead > 0)
            else:
                top = curve_weights(Curve([(levels.masses[-1], levels.masses[-1])]), lead, weights)
            return np.append(parts[-1] @ top + parts[0] @ (weights - top), top.sum())

        def surplus(log: float) -> float:
            return plan(log)[1] ** (1 / self.ball.p) * q * math.exp(log) - 1

        log = (
            60.0
            if surplus(60.0) <= 0
            else brentq(surplus, -10 - math.log(len(ends) * q), 60.0, xtol=1e-11, maxiter=500)
        )
        low, high = plan(log - 1e-10), plan(log + 1e-10)
        wanted = math.exp(min(-self.ball.p * (log + math.log(q)), 700))
        blend = low + (high - low) * (np.clip((wanted - low[1]) / (high[1] - low[1]), 0, 1) if high[1] > low[1] else 0)
        masses = np.array([1 - blend[2], blend[2]]) if len(needs) == 2 else np.ones(1)
        return float(blend[0] + unit * blend[1] ** (1 / q)), masses

    def _budget(self, sizes: cp.Expression, masses: cp.Expression, weights: Array) -> list[cp.Constraint]:
        """Parts of these masses, moved by sizes/masses, spend at most the whole budget."""
        if math.isinf(self.ball.p):
            return [sizes <= masses]
        if self.ball.p == 1:
            return [weights @ sizes <= 1]
        costs = cp.Variable(sizes.size)
        return [geometric_mean(costs, masses, sizes, 1 / self.ball.p), weights @ costs <= 1]

    def _program(self, levels: Levels) -> Solution:
        return self._plan(levels, np.broadcast_to(np.arange(len(self.pushes)), self.values.shape)).solution

    def _plan(self, levels: Levels, lists: Array) -> Plan:
        """Each scenario moves along the pieces in its row of `lists`. With several blocks, that must be all of them."""
        ball, blocks, weights, unit = self.ball, self.blocks, self.sample.weights, self.scale or 1.0
        count, depth, pieces, groups = len(weights), len(levels.slopes), len(blocks.block), len(self.starts)
        shape = (count, depth, lists.shape[1])
        row, level, place = np.indices(shape).reshape(3, -1)
        piece = lists[row, place]
        # Shares are relative to the scenario's probability.
        share, split = cp.Variable(len(row), nonneg=True), cp.Variable((count, depth))
        by_block = selection((row * depth + level) * groups + blocks.block[piece], count * depth * groups).T
        spread = selection(np.arange(count * depth * groups) // groups, count * depth)
        by_pieces = by_block @ share == spread @ cp.vec(split, order="C")
        constraints = [by_pieces, cp.sum(split, axis=1) == 1]
        centres = weights @ np.maximum.reduceat(self.values, self.starts, axis=1)
        costs, known = levels.slopes * (blocks.offset + centres.sum()) - levels.offsets, 0.0
        # A piece this far below the best one adds less than rounding.
        heights = np.maximum(self.values - centres[blocks.block], -1e8 * unit)
        unit = max(unit, -1e-3 * heights.min())
        worth = weights[row] * levels.slopes[level] / unit
        objective = (worth * heights[row, piece]) @ share
        if levels.masses is None:
            objective += weights @ split @ costs / unit
        else:
            known = float(levels.masses @ costs)
            constraints += [weights @ split[:, 1:] / levels.masses[1:] == 1] if depth > 1 else []
        if self.is_free:
            used, cell = np.unique(level * pieces + piece, return_inverse=True)
            masses = sp.csr_array((weights[row], (cell, np.arange(len(row))))) @ share
            sizes = cp.Variable(len(used), nonneg=True)
            budget = self._budget(sizes, masses, np.ones(sizes.size))
            constraints += budget
            objective += np.outer(np.abs(levels.slopes), self.pushes).ravel()[used] / unit @ sizes
        else:
            steps, sizes = cp.Variable((len(row), self.step_slopes.shape[1])), cp.Variable(len(row))
            moves = ball._moves_in(self.columns[piece], steps)
            budget = self._budget(sizes, share, weights[row])
            constraints += [*row_norms(steps, ball.norm, sizes), *budget]
            constraints += self._inside(moves, share, row, piece)
            objective += cp.sum(cp.multiply(worth[:, None] * ball.current_radius * blocks.slope[piece], moves))
            long = self.structure.long
            for weight, group in zip(self.structure.long_weights, long.groups, strict=True):
                kinks = (long.constant[group] + self.sample.rows @ long.slope[group].T)[row]
                payoffs = cp.multiply(kinks, share[:, None] @ np.ones((1, len(group)))) + moves @ (
                    ball.current_radius * long.slope[group].T
                )
                objective -= (worth * unit) @ cp.max(payoffs * (weight / unit), axis=1)
        size = np.abs(levels.slopes).max() if levels.masses is None else levels.masses @ np.abs(levels.slopes) or 1.0
        value = solved(cp.Problem(cp.Maximize(objective / size), constraints)) * size * unit + known
        shares = np.maximum(share.value, 1e-13)
        if self.is_free:
            distance = np.maximum(sizes.value, 0) / np.bincount(cell, weights[row] * shares)
            directions = ball._moves_in(self.columns, unit_direction(self.step_slopes, ball.norm))
            shifts = (distance[cell] * np.sign(levels.slopes[level]))[:, None] * directions[piece]
        else:
            shifts = moves.value / shares[:, None]
        uses = (shares if self.is_free else shares + sizes.value).reshape(shape)
        shares = shares.reshape(shape)
        solution = Solution(value, weights @ split.value, lambda: self._model(shares, shifts.reshape(*shape, -1)))
        price = 0.0 if math.isinf(ball.p) else max(float(budget[-1].dual_value), 0.0)
        tops = by_pieces.dual_value.reshape(count, -1) / weights[:, None]
        return Plan(solution, uses, heights, size * unit, price, tops)

    def _inside(self, moves: cp.Expression, share: cp.Variable, row: Array, piece: Array) -> list[cp.Constraint]:
        if self.ball.support is None:
            return []
        columns, constraints = self.columns[piece], []
        for sign, bound in zip((-1, 1), self.ball._limits, strict=True):
            room = sign * (bound[columns] - self.sample.rows[row[:, None], columns]) / self.ball.current_radius
            if len(cells := np.flatnonzero(np.isfinite(room))):
                room = room.ravel()[cells]
                left = sign * cp.vec(moves, order="C")[cells] - cp.multiply(room, share[cells // columns.shape[1]])
                constraints.append(cp.multiply(1 / np.maximum(room, 1), left) <= 0)
        return constraints

    def _model(self, shares: Array, steps: Array) -> Model:
        """Couple the blocks of each scenario and level, then shrink the moves into the budget."""
        ball, blocks, origins, moves, masses = self.ball, self.blocks, [], [], []
        ends = [*self.starts[1:], shares.shape[2]]
        matters = (shares > 1e-9) | (shares * np.abs(steps).max(axis=3) > 1e-8)
        for row, weight in enumerate(self.sample.weights):
            totals = (shares[row] * matters[row]).sum(axis=1)
            for level in np.flatnonzero(totals):
                own = np.maximum(shares[row, level] * matters[row, level], 1e-300)
                edges = [
                    np.cumsum(own[start:end]) / own[start:end].sum()
                    for start, end in zip(self.starts, ends, strict=True)
                ]
                cuts = np.unique(np.concatenate([[0.0], *edges]).clip(0, 1))
                cuts = cuts[np.append(True, np.diff(cuts) > 1e-14)]
                move = np.zeros((len(cuts) - 1, self.structure.size))
                for start, edge, columns in zip(self.starts, edges, blocks.columns, strict=True):
                    move[:, columns] = steps[row, level, start + np.searchsorted(edge, (cuts[1:] + cuts[:-1]) / 2)]
                origins += [row] * len(move)
                moves.append(move)
                masses.append(weight * totals[level] / totals.sum() * np.diff(cuts))
        start, move, mass = (
            self.sample.rows[origins],
            ball.current_radius * np.vstack(moves),
            np.concatenate(masses),
        )
        if ball.support is not None:
            move = np.clip(move, ball.support[0] - start, ball.support[1] - start)
        lengths = ball._lengths(move) / ball.current_radius
        if math.isinf(ball.p):
            move /= np.maximum(lengths, 1)[:, None]
        else:
            move /= max((mass @ lengths**ball.p) ** (1 / ball.p), 1)
        rows = start + move if ball.support is None else np.clip(start + move, *ball.support)
        return self.sample.moved(rows, mass)._with(note="the scenarios, split and moved by the best transport plan")
