"""Sets with a lifting: a conic program over the probability and the partial expectations of each cell."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import Cones
from robustopt._subproblems import minimized
from robustopt.ambiguity import Lifted
from robustopt.ambiguity.lifted.atoms import atoms_of
from robustopt.ambiguity.lifted.cells import Cells, Pieces
from robustopt.ambiguity.lifted.confined import AT_MOST
from robustopt.ambiguity.lifted.lifting import Draft, Lifting
from robustopt.distributions import Empirical, Model
from robustopt.errors import InfiniteRiskError, SolverError, UnsupportedError
from robustopt.evaluation.adversary import Adversary, Assessment, adversary
from robustopt.evaluation.conic import Levels, Solution
from robustopt.evaluation.scalar_quantile import as_conditions, worst_quantile
from robustopt.evaluation.tail_bound import ByStopLoss
from robustopt.losses import Loss, Structure
from robustopt.losses.algebra import dense, selection
from robustopt.losses.bilinear import members
from robustopt.measures import Branch

_PRICED = 1e-4  # A solver leaves a price of 0 at up to the root of its tolerance, in units of the loss's scale.
NO_ROBUST_MODEL = (
    "a vanishing probability can carry a part of the loss's mean arbitrarily far, so the set may have no bound in the "
    "increasing convex order (give it a bounded support, or a bound on the variance for a piecewise affine loss)"
)


def takes_envelope(lifting: Lifting, structure: Structure, branch: Branch) -> bool:
    """Whether a distortion has the worst case of its concave envelope."""
    if not (structure.is_concave_piecewise and branch.curve.is_monotone and lifting.has_one_part_a_block):
        return False
    # Without a support, the variance that the tail of a VaR gives up can go to the other outcomes.
    is_free = all(spread.quadric is None for spread in lifting.spreads)
    return lifting.is_convex or (is_free and branch.quantile is not None)


def _require_full_covariance(duals: Array, rank: int) -> None:
    """Where variance has a price in every direction, each worst law uses all of it, and so is in the exact set.

    That includes the law of a saddle point, so a decision that is optimal against the larger set is optimal here too.
    """
    prices = np.zeros((rank, rank))
    prices[np.tril_indices(rank)] = duals[-(rank * (rank + 1) // 2) :]
    if np.linalg.eigvalsh(prices + prices.T)[0] / 2 < _PRICED:
        raise UnsupportedError(
            "at this decision a distribution with less variance is as bad as any, and the support is not seen to "
            f"have room for the rest of the variance. {AT_MOST}"
        )


@adversary.register
def _(ambiguity: Lifted, loss: Loss) -> Adversary:
    if loss.structure is None or loss.structure.is_quadratic:
        raise UnsupportedError(f"this set needs a piecewise affine loss, and {loss.obstacle}")
    return PartialMoments(ambiguity, loss.structure)


class PartialMoments(ByStopLoss):
    def __init__(self, ambiguity: Lifted, structure: Structure):
        self.ambiguity, self.structure, self.any_slope = ambiguity.fixed(), structure, structure.is_affine
        self.lifting = lifting = ambiguity.lifting
        self.pieces = pieces = Pieces.of(structure, lifting)
        self.slopes = dense(pieces.slope) * (pieces.block_group[lifting.component_block] == pieces.group[:, None])
        self.starts = np.flatnonzero(np.diff(pieces.group, prepend=-1))
        long = structure.long
        kinks = structure.long_weights @ [(np.abs(long.slope[group]) @ lifting.scale).max() for group in long.groups]
        self.scale = float(np.maximum.reduceat(np.abs(self.slopes) @ lifting.scale, self.starts).sum() + kinks)
        self.most_levels = max(4, min(1024, 20_000 // (lifting.width * np.bincount(pieces.group).max())))

    def worst(self, branch: Branch) -> Assessment:
        self.concentrates = takes_envelope(self.lifting, self.structure, branch)
        is_open = not self.concentrates and self.structure.is_affine and self.scale
        if branch.quantile and is_open and (known := as_conditions(self.ambiguity)) is not None:
            constant, slope = float(self.structure.constant), float(self.structure.slope[0])
            top = self.shortfall(branch.quantile[1])
            return worst_quantile(known, self.ambiguity.nominal, branch.quantile, constant, slope, top)
        return super().worst(branch)

    def require_robust_model(self) -> None:
        if self.ambiguity.has_light_tails:
            return
        if self.maximize(Levels(np.array([0.0, 1.0]), np.zeros(2), np.array([1.0, 0.0]))).value > 1e-3 * self.scale:
            raise InfiniteRiskError(NO_ROBUST_MODEL.replace("may have", "has"))
        raise UnsupportedError(NO_ROBUST_MODEL)

    @cached_property
    def _heights(self) -> tuple[Array, float]:
        """Each piece at the centre, less the largest of its group; and the loss there, without its concave kinks."""
        heights = self.pieces.constant + self.slopes @ self.lifting.centre
        tops = np.maximum.reduceat(heights, self.starts)
        # A piece this far below the best one adds less than rounding.
        drops = (
            np.maximum(heights - tops[self.pieces.group], -1e8 * self.scale)
            if self.scale
            else heights - tops[self.pieces.group]
        )
        return drops, float(self.structure.constant + tops.sum())

    def maximize(self, levels: Levels) -> Solution:
        lifting, (drops, centre) = self.lifting, self._heights
        cells = Cells(lifting, levels.slopes, self.pieces.group, self.pieces.block_group)
        draft, level = cells.program(levels.masses)
        count, unit = len(cells.source), max(self.scale, -1e-3 * drops.min()) or 1.0
        steps = self._steps(cells)
        cell = cells.site_cell[cells.site]
        along = np.bincount(steps.row, steps.data * self.slopes[cells.piece[cell[steps.row]], steps.col], count)
        losses = np.append(along, drops[cells.piece]) * levels.slopes[np.append(cells.level[cell], cells.level)]
        kinks, at_centre = self._concave_kinks(cells, draft, steps, levels.slopes, unit)
        costs = levels.slopes * (centre - at_centre) - levels.offsets
        known = float(costs.max() if levels.masses is None else levels.masses @ costs)
        rows = draft.rows()
        gains = np.concatenate([losses, (costs - known) * (levels.masses is None), np.zeros(rows.size - level[-1] - 1)])
        gains[len(gains) - len(kinks) :] = kinks
        size = unit * (
            np.abs(levels.slopes).max() if levels.masses is None else levels.masses @ np.abs(levels.slopes) or 1
        )
        size = max(size, 1e-4 * np.abs(gains).max()) or 1.0
        # Cells without probability sit at the tips of their cones, where the solver may stall in one unit alone.
        for factor in (1, 10):
            status, found, duals = minimized(-factor * gains / size, rows.matrix, rows.b, rows.cones)
            if status != "failed":
                break
        if status == "unbounded":
            raise InfiniteRiskError(self._escape(cells, found[:count], gains[:count]))
        if status != "optimal":
            raise SolverError(f"The risk could not be evaluated for the check (status {status}).")
        if lifting.relaxed:
            _require_full_covariance(duals[: rows.cones.zero] / factor, lifting.relaxed)
        return Solution(float(gains @ found) + known, found[level], lambda: self._model(cells, found[:count]))

    def _steps(self, cells: Cells) -> sp.coo_array:
        """What each entry of a vector adds to the mean of X less the centre."""
        lifting, copies, points = self.lifting, len(cells.copy_site), cells.points
        site, component = members(lifting.component_block, lifting.block[cells.site_part])
        places = np.append(points.row, copies + site), np.append(points.col, component)
        steps = sp.coo_array((np.append(points.data, -lifting.centre[component]), places), points.shape)
        steps.sum_duplicates()
        return steps

    def _concave_kinks(
        self, cells: Cells, draft: Draft, steps: sp.coo_array, slopes: Array, unit: float
    ) -> tuple[Array, float]:
        """Add a column above each concave kink in each outcome. Returns their gains, and the kinks at the centre."""
        long, sites = self.structure.long, cells.tangent_sites
        gains, at_centre = [np.empty(0)], 0.0
        for weight, group in zip(self.structure.long_weights, long.groups, strict=True):
            heights = weight * (long.constant[group] + long.slope[group] @ self.lifting.centre)
            columns, at_centre = (
                np.append(np.arange(steps.shape[0]), draft.columns(len(sites))),
                at_centre + heights.max(),
            )
            by_outcome = selection(cells.tangent[cells.site], len(sites)).T
            masses = selection(len(cells.copy_site) + sites, steps.shape[0])
            for drop, slope in zip(heights - heights.max(), weight * long.slope[group], strict=True):
                piece = (by_outcome @ sp.diags_array(steps @ slope) + drop * masses) / unit
                matrix = sp.hstack([piece, -sp.eye_array(len(sites))])
                draft.add(matrix, columns, np.zeros(len(sites)), Cones(nonnegative=len(sites)))
            gains.append(-unit * slopes[cells.level[cells.site_cell[sites]]])
        return np.concatenate(gains), float(at_centre)

    def _escape(self, cells: Cells, ray: Array, gains: Array) -> str:
        """The direction of the site that gains most along a ray of the program."""
        direction = cells.by_site(ray)[[np.bincount(cells.site, gains * ray).argmax()]].toarray()[0]
        shares = np.abs(direction) / self.lifting.scale
        direction = np.where(shares > 1e-4 * shares.max(), direction, 0)
        labels, direction = self.ambiguity.labels, direction / np.abs(direction).max()
        names = [f"X[{label!r}]" for label in labels or range(len(direction))] if len(direction) > 1 else ["X"]
        steps = [f"{names[i]}: {direction[i]:+.3g}" for i in np.flatnonzero(direction)]
        way = f"({', '.join(steps[:8])}{', ...' * (len(steps) > 8)})"
        return f"nothing in the set keeps probability from moving without limit in the direction {way}"

    def _model(self, cells: Cells, vector: Array) -> Model:
        like, note = self.ambiguity.nominal, "atoms with the partial expectations of the primal program"
        return Empirical(*atoms_of(cells, vector))._with(labels=like.labels, scalar=like.scalar, note=note)
