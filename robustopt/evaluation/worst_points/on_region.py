"""A loss with recourse on a polyhedral region. It is convex in X, so it is largest at a vertex."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Region
from robustopt.ambiguity.polyhedron import Polyhedron, of_region
from robustopt.distributions import Discrete, Law
from robustopt.errors import InfiniteRiskError, UnsupportedError
from robustopt.evaluation.adversary import Adversary, Assessment
from robustopt.evaluation.worst_points.highest import PROOF_SHARE, Highest, highest
from robustopt.evaluation.worst_points.search import Search
from robustopt.evaluation.worst_points.summit import MOST_VERTICES
from robustopt.losses import Loss
from robustopt.losses.recourse import InfeasibleOutcome, described
from robustopt.losses.two_stage import TwoStage, two_stage
from robustopt.measures import Branch


def polyhedron_of(region: Region, loss: TwoStage) -> tuple[Polyhedron, Array]:
    """The region and its rays, if the worst point of the loss can be found on it."""
    if not region.conic.is_polyhedral:
        raise UnsupportedError("the region is curved, and a recourse needs a region with linear constraints")
    polyhedron = of_region(region.conic)
    if not (loss.is_linear or (polyhedron.is_bounded and polyhedron.generators(MOST_VERTICES))):
        raise UnsupportedError(
            "the second stage is not linear, so every vertex must be tried, which needs a bounded region with at most "
            f"{MOST_VERTICES:,}"
        )
    if polyhedron.is_bounded:
        return polyhedron, np.empty((0, region.size))
    if (listed := polyhedron.generators(MOST_VERTICES)) is None:
        raise UnsupportedError(
            f"the region is unbounded and has more than {MOST_VERTICES:,} vertices and rays. Bound X, and the region's "
            "auxiliary variables"
        )
    return polyhedron, listed[1]


def infeasible_at(loss: Loss, point: Array) -> InfeasibleOutcome:
    assert loss.random is not None
    error = InfeasibleOutcome(f"no second decision is feasible in the outcome {described(loss.random, point)}")
    error.outcome = point
    return error


def infeasible_along(loss: Loss, function: TwoStage, start: Array, direction: Array) -> InfeasibleOutcome:
    """For a direction in which the second stage becomes infeasible. The error blames no one outcome."""
    for distance in 4.0 ** np.arange(30):
        if np.isinf(function.at((point := start + distance * direction)[None])[0][0]):
            break
    return InfeasibleOutcome(f"{infeasible_at(loss, point)}, and the set has no end in that direction")


class WorstOutcome(Adversary):
    """A monotone measure is worst when the largest loss is certain."""

    def __init__(self, region: Region, loss: Loss, search: Search):
        self.region, self.loss, self.search = region.fixed(), loss, search
        self.function = two_stage(loss)
        self.polyhedron, self.rays = polyhedron_of(self.region, self.function)

    @cached_property
    def _highest(self) -> Highest:
        centre, slack = self.region.conic.centre, PROOF_SHARE * self.tolerance
        listed = np.vstack([centre, self.search.points(len(centre))[1]])
        found = highest(self.function, self.polyhedron, listed, 0, self.search, slack)
        if math.isinf(found.value):
            raise infeasible_at(self.loss, found.point)
        if len(self.rays):
            rates = self.function.far().at(self.rays)[0]
            steepest = self.rays[rates.argmax()]
            if rates.max() == np.inf:
                raise infeasible_along(self.loss, self.function, centre, steepest)
            if rates.max() > slack * max(abs(found.value), found.spread):
                assert self.loss.random is not None
                direction = described(self.loss.random, steepest / np.abs(steepest).max() + 0.0)
                raise InfiniteRiskError(
                    f"the loss rises without limit, as the region has no end in the direction {direction}"
                )
        return found

    def worst(self, branch: Branch) -> Assessment:
        if not branch.is_monotone:
            raise UnsupportedError("on a region, a recourse needs a monotone measure")
        return self._of_certain(branch)

    def aggregate(self, branch: Branch, order: int) -> Assessment:
        return replace(self._of_certain(branch), worst=None)

    def law(self, order: int) -> Law:
        return Discrete.point(self._highest.value)

    def _of_certain(self, branch: Branch) -> Assessment:
        found, total = self._highest, branch.total
        method, rows = f"the largest loss on the region, {found.method}", found.point[None]
        # Where time ran out, the bound that was proved stands for the risk.
        upper = found.value + (found.excess if math.isfinite(found.excess) else 0.0)
        return Assessment(
            total * upper,
            method,
            found.spread,
            bracket=(total * found.value, total * upper),
            worst=lambda: self.region.law_on(rows, np.ones(1))._with(note=method),
            stress=lambda: (rows, np.array([total])),
        )
