"""Known moments of a scalar: a semidefinite program over the partial moments of each cell."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import linprog

from robustopt._checks import Array
from robustopt._subproblems import solved
from robustopt.ambiguity import RawMoments
from robustopt.ambiguity.moments import gauss_law
from robustopt.distributions import Comonotone, Empirical, Law, Model
from robustopt.distributions.markov import MarkovBound
from robustopt.errors import SolverError, UnsupportedError
from robustopt.evaluation.adversary import Adversary, Assessment, adversary
from robustopt.evaluation.chebyshev import worst_quantile
from robustopt.evaluation.conic import Levels, Primal, Solution
from robustopt.losses import Loss
from robustopt.measures import Branch


def first_order_bound(ambiguity: RawMoments, constant: float, slope: float) -> Law:
    """The robust model of order 1 for the loss constant + slope·X."""
    moments = ambiguity.standardized * math.copysign(1, slope) ** np.arange(len(ambiguity.standardized))
    return Comonotone.of(constant + slope * ambiguity.mean, (abs(slope) * ambiguity.deviation, MarkovBound(moments)))


class Hankel(Primal):
    most_levels = 4096

    def __init__(self, ambiguity: RawMoments, loss: Loss):
        if loss.structure is None or not loss.structure.is_convex_piecewise:
            raise UnsupportedError(f"a RawMoments set needs a convex piecewise affine loss, and {loss.obstacle}")
        blocks = loss.structure.expanded()
        self.ambiguity, self.loss, self.any_slope = ambiguity, loss, loss.is_affine
        heights = blocks.offset + blocks.constant + blocks.slope[:, 0] * ambiguity.mean
        self.centre, self.scale = heights.max(), float(np.abs(blocks.slope).max() * ambiguity.deviation)
        # A piece this far below the best one adds less than rounding.
        drops = np.maximum(heights - self.centre, -1e8 * self.scale)
        self.unit = max(self.scale, -1e-3 * drops.min()) or 1.0
        self.pieces = np.column_stack([drops, blocks.slope[:, 0] * ambiguity.deviation]) / self.unit

    def worst(self, branch: Branch) -> Assessment:
        if branch.quantile is None:
            return super().worst(branch)
        if not self.scale:
            return Assessment(branch.total * self.centre, "the loss is constant", worst=lambda: self.ambiguity.nominal)
        floor = self.centre + self.unit * self.pieces[self.pieces[:, 1] == 0, 0].max(initial=-np.inf)
        return worst_quantile(self.reaching, branch, self.centre, self.scale, floor)

    def law(self, order: int) -> Law:
        if order == 2 or not self.loss.is_affine:
            raise UnsupportedError("on a RawMoments set the robust model is known at order 1, for an affine loss")
        constant, (slope,) = self.loss.affine_parts()
        return first_order_bound(self.ambiguity, float(constant), float(slope))

    def aggregate(self, branch: Branch, order: int) -> Assessment:
        if order == 2 or branch.quantile is not None:
            return super().aggregate(branch, order)
        return replace(Adversary.aggregate(self, branch, order), scale=self.scale)

    def reaching(self, threshold: float, expected: float) -> tuple[float, Callable[[], Model]]:
        """The largest probability that the loss reaches a threshold, which it does on at most two half-lines."""
        moments, (heights, slopes) = self.ambiguity.standardized, self.pieces.T
        gaps, degrees = (threshold - self.centre) / self.unit - heights, np.arange(len(moments))
        edges = {
            sign: (gaps[side] / slopes[side] * sign).min() for sign in (-1, 1) if (side := sign * slopes > 0).any()
        }
        is_sure = (gaps[slopes == 0] <= 0).any() or (len(edges) == 2 and sum(edges.values()) <= 0)
        if is_sure or not edges:
            return float(is_sure), lambda: self.ambiguity.nominal
        sums = np.add.outer(*[np.arange(len(moments) // 2 + 1)] * 2)
        rest, cells, constraints = cp.Variable(len(moments)), [], []
        for sign, edge in edges.items():
            # The cell's own variable is sign·z / reach, which is at least edge / reach.
            own, reach = cp.Variable(len(moments)), max(edge, 1)
            constraints += [own[sums] >> 0, own[sums[:-1, :-1] + 1] - edge / reach * own[sums[:-1, :-1]] >> 0]
            cells.append(cp.multiply(expected * (sign * reach) ** degrees, own))
        constraints += [rest[sums] >> 0, (sum(cells, rest) - moments) / np.maximum(np.abs(moments), 1) == 0]
        found = expected * solved(cp.Problem(cp.Maximize(sum(cell[0] for cell in cells) / expected), constraints))

        def model() -> Model:
            ranges = [(-np.inf, -edge) if sign < 0 else (edge, np.inf) for sign, edge in edges.items()]
            payoffs = np.array([[1 / expected, 0.0]] * len(cells) + [[0.0, 0.0]])
            values = np.array([cell.value for cell in (*cells, rest)])
            return self._model(values, payoffs, np.array([*ranges, (-np.inf, np.inf)]))

        return found, model

    def maximize(self, levels: Levels) -> Solution:
        moments = self.ambiguity.standardized
        half = len(moments) // 2
        level, piece = np.indices((len(levels.slopes), len(self.pieces))).reshape(2, -1)
        weight = np.ones(len(level)) if levels.masses is None else levels.masses[level]
        raw = cp.Variable((len(level), len(moments)))
        # A rare cell lies far out: scale its moments by the distance at which it could hold the top moment.
        reach = weight ** (-1 / (len(moments) - 1)) if len(levels.slopes) <= 8 else np.ones(len(level))
        cells = cp.multiply(raw, weight[:, None] * reach[:, None] ** np.arange(len(moments)))
        hankel = raw[:, np.add.outer(np.arange(half + 1), np.arange(half + 1)).ravel()]
        by_level = sp.csr_array((np.ones(len(level)), (level, np.arange(len(level)))))
        constraints = [cp.PSD(cp.reshape(hankel, (len(level), half + 1, half + 1), order="C"))]
        constraints.append(
            cp.sum(cells[:, 1:], axis=0) / np.maximum(np.abs(moments[1:]), 1)
            == moments[1:] / np.maximum(np.abs(moments[1:]), 1)
        )
        constraints.append(cp.sum(cells[:, 0]) == 1 if levels.masses is None else by_level @ raw[:, 0] == 1)
        costs = levels.slopes * self.centre - levels.offsets
        known = 0.0 if levels.masses is None else float(levels.masses @ costs)
        payoffs = levels.slopes[level, None] * self.pieces[piece]
        payoffs[:, 0] += costs[level] / self.unit if levels.masses is None else 0
        value = solved(cp.Problem(cp.Maximize(cp.sum(cp.multiply(payoffs, cells[:, :2]))), constraints))
        found = cells.value
        return Solution(
            value * self.unit + known,
            by_level @ found[:, 0],
            lambda: self._model(found, payoffs, np.tile([-np.inf, np.inf], (len(found), 1)), level, levels.masses),
        )

    def _model(
        self, cells: Array, payoffs: Array, ranges: Array, level: Any = None, masses: Array | None = None
    ) -> Model:
        """Each cell proposes points in its range, and a linear program weighs them so that every moment holds.

        Its dual polynomial then shows each cell a better point, a few times over.
        """
        moments, ambiguity = self.ambiguity.standardized, self.ambiguity
        far, degrees = np.geomspace(0.25, 10 ** (12 / (len(moments) - 1)), 40), np.arange(len(moments))
        common = np.concatenate([far, -far, ambiguity.nominal_points])
        proposed = [
            np.append(_proposals(cell), common if len(cells) <= 64 or index in (0, len(cells) - 1) else [])
            for index, cell in enumerate(cells)
        ]
        best = None
        for _ in range(8 if len(cells) <= 64 else 1):
            owner = np.repeat(np.arange(len(cells)), [len(points) for points in proposed])
            point = np.concatenate(proposed).clip(-far[-1], far[-1]).clip(*ranges[owner].T)
            powers = point ** degrees[:, None]
            size = 1 + np.abs(powers[-1]) ** 0.5
            rows, targets = sp.csr_array(powers / size), moments
            if masses is not None:
                by_level = sp.csr_array((1 / size / masses[level[owner]], (level[owner], np.arange(len(owner)))))
                rows, targets = sp.vstack([rows[1:], by_level]), np.append(moments[1:], np.ones(len(masses)))
            accuracy = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
            gains = (payoffs[owner] * powers[:2].T).sum(axis=1) / size
            if not (result := linprog(-gains, A_eq=rows, b_eq=targets, options=accuracy)).success:
                break
            best = point[result.x > 0], (result.x / size)[result.x > 0]
            prices = result.eqlin.marginals[masses is None :][: len(moments) - 1]
            for index, (_, slope) in enumerate(payoffs):
                rate = prices * degrees[1:] + slope * (degrees[1:] == 1)
                proposed[index] = np.append(proposed[index], np.roots(rate[::-1]).real)
        if best is None:
            raise SolverError(f"No distribution with these moments could be built from the solution: {result.message}")
        return Empirical(ambiguity.mean + ambiguity.deviation * best[0], best[1])._with(
            note="atoms with the given moments"
        )


def _proposals(cell: Array) -> Array:
    """Points near those of the laws that have a cell's first moments."""
    points = [cell[1] / cell[0]] if cell[0] > 1e-13 else []
    for size in range(2, len(cell) // 2 + 2):
        try:
            points += list(gauss_law(scipy.linalg.hankel(cell[:size], cell[size - 1 : 2 * size - 1]))[0])
        except np.linalg.LinAlgError:
            break
    return np.add.outer(points, [0, 1e-4, -1e-4, 1e-2, -1e-2]).ravel()


adversary.register(RawMoments, Hankel)
