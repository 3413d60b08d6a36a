"""Every distribution on a region: the loss may have any law between its least and its largest value."""

from __future__ import annotations

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

from robustopt.ambiguity import Region
from robustopt.distributions import Discrete, Law
from robustopt.errors import InfiniteRiskError, UnsupportedError
from robustopt.evaluation.adversary import Adversary, Assessment, adversary
from robustopt.evaluation.convex_peaks import reading_of
from robustopt.evaluation.peaks import Peaks
from robustopt.evaluation.weights import branch_weights
from robustopt.losses import Loss
from robustopt.losses.algebra import shaped
from robustopt.measures import Branch, Measure
from robustopt.measures.curve import GRID

_BESIDE = 1e-10  # This far from a step of a distortion, it has its one-sided limit.


ON_TWO_POINTS = "a distortion or a convex measure"


def peaks_on_two_points(branch: Branch) -> bool:
    """Whether the worst law on an interval sits on its ends.

    A distortion is an integral of g(P(loss > x)), which is largest where that probability is the best one for all x.
    A convex measure does not fall when each value is spread to the two ends.
    """
    return branch.is_monotone or not branch.extras or branch.is_convex


def worst_share(branch: Branch, low: float, high: float) -> tuple[float, float]:
    """The probability of `high`, in a law on two values, at which a branch is largest; and that largest value."""
    if branch.is_monotone:
        return 1.0, branch.total * high

    def risk(share: float) -> float:
        return branch.of(Discrete(np.array([low, high]), np.array([1 - share, share])))

    breaks = np.add.outer(branch.curve.breaks, [-_BESIDE, 0, _BESIDE]).clip(0, 1)
    grid = np.union1d(np.linspace(0, 1, 33) if branch.extras else GRID, breaks)
    heights = np.array([risk(share) for share in grid]) if branch.extras else branch.curve(grid)
    top = int(heights.argmax())
    ends = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
    refined = minimize_scalar(lambda share: -risk(share), bounds=ends, method="bounded", options={"xatol": _BESIDE}).x
    share = float(max(grid[top], refined, key=risk))
    return share, risk(share)


def range_weights(branch: Branch) -> tuple[float, float]:
    """(a, b) such that a positively homogeneous branch has the worst case a·(largest loss) − b·(least loss)."""
    peak = worst_share(branch, 0.0, 1.0)[1]
    rounding = _BESIDE * abs(branch.total)
    return peak if peak > rounding else 0.0, peak - branch.total if peak - branch.total > rounding else 0.0


@adversary.register
def _(region: Region, loss: Loss) -> Adversary:
    return Extremes(region, loss)


class Extremes(Adversary):
    """Each end of the loss's range is found only if it is needed, since a loss may have a method for one alone."""

    def __init__(self, region: Region, loss: Loss):
        self.region, self.loss = region.fixed(), loss
        self._ends: dict[int, Peaks] = {}

    def _peaks(self, sign: int) -> Peaks:
        """Of the loss times `sign`."""
        if sign not in self._ends:
            values = self.loss._reader.point or {}
            leaves = (*self.loss.variables, *self.loss.parameters)
            swaps = {id(leaf): cp.Constant(values[leaf.id]) for leaf in leaves}
            fixed = sign * shaped(self.loss.expression.tree_copy(swaps), 1)
            random = self.region.random if self.loss.random is None else self.loss.random
            self._ends[sign] = reading_of(fixed, random, self.region).peaks()
        return self._ends[sign]

    def end(self, sign: int) -> float:
        """The largest loss for the sign 1, and the least for −1."""
        peaks = self._peaks(sign)
        if np.isinf(peaks.values[0]):
            raise InfiniteRiskError(f"the loss {'rises' if sign > 0 else 'falls'} without limit, as {peaks.escape()}")
        return sign * float(peaks.values[0])

    def _on_ends(self, branch: Branch, shares: dict[int, float], method: str) -> Assessment:
        """The branch of the law that gives each end its share."""
        signs = [sign for sign, share in shares.items() if share > 0]
        losses, weights = np.array([self.end(sign) for sign in signs]), np.array([shares[sign] for sign in signs])
        points = np.vstack([self._peaks(sign).points() for sign in signs])
        return Assessment(
            branch.of(Discrete(losses, weights)),
            method,
            float(np.abs(losses - self.loss.on(self.region.nominal.rows)).max()),
            worst=lambda: self.region.law_on(points, weights)._with(note=method),
            stress=lambda: (points, branch_weights(branch, losses, weights)),
        )

    def worst(self, branch: Branch) -> Assessment:
        if not peaks_on_two_points(branch):
            raise UnsupportedError(f"on a region a measure that is not monotone must be {ON_TWO_POINTS}")
        on_largest, on_least = range_weights(branch) if branch.is_homogeneous else (1.0, float(not branch.is_monotone))
        if not on_least:
            return self._on_ends(branch, {1: 1.0}, "the largest loss on the region")
        if not on_largest:
            return self._on_ends(branch, {-1: 1.0}, "the least loss on the region")
        share, _ = worst_share(branch, self.end(-1), self.end(1))
        return self._on_ends(
            branch, {-1: 1 - share, 1: share}, "the worst distribution on the least and the largest loss"
        )

    def best(self, measure: Measure) -> Assessment:
        """Of a monotone measure."""
        try:
            least = self.end(-1)
        except InfiniteRiskError as error:
            return Assessment(-math.inf, str(error))
        found = self._on_ends(measure.branches[0], {-1: 1.0}, "the least loss on the region")
        return replace(found, value=measure.of(Discrete.point(least)), stress=None)

    def law(self, order: int) -> Law:
        return Discrete.point(self.end(1))

    def aggregate(self, branch: Branch, order: int) -> Assessment:
        return replace(self._on_ends(branch, {1: 1.0}, "the largest loss on the region"), worst=None)
