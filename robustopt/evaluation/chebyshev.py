"""The largest probability that a loss reaches a threshold on a moment set, and the worst VaR that follows from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt._subproblems import solved
from robustopt.distributions import Model
from robustopt.errors import UnsupportedError
from robustopt.evaluation.adversary import Assessment
from robustopt.evaluation.moment_primal import MomentPrimal, semidefinite, symmetric_rows
from robustopt.evaluation.quadratic import crossing
from robustopt.measures import Branch

# From a threshold and about the probability to expect: the largest probability, and a law that has it.
Reaching = Callable[[float, float], tuple[float, Callable[[], Model]]]

_METHOD = "a search for the largest loss that some distribution in the set reaches with the tail's probability"
_MORE = 1e-6  # The left quantile reaches a threshold only if a little more than the tail does: this share more.
_ACCURACY = 5e-9  # Of the probability that a program finds, relative to the tail's.


def worst_quantile(reaching: Reaching, branch: Branch, centre: float, scale: float, floor: float) -> Assessment:
    """The worst VaR of a loss that is never below `floor`, and above it has a continuous largest probability."""
    assert branch.quantile is not None
    weight, tail, _ = branch.quantile
    unit = scale / math.sqrt(tail)
    lowest = (floor - centre) / unit + _ACCURACY
    at = cache(lambda x: reaching(centre + unit * x, tail))

    def root(wanted: float, start: float, step: float) -> float:
        def surplus(x: float) -> float:
            """By Chebyshev's inequality this is nearly linear in the threshold."""
            share = 1 - math.sqrt(wanted / max(at(x)[0], 1e-3 * tail))
            return share if abs(share) > _ACCURACY * (1 - tail) else 0.0

        return crossing(surplus, start, step, lowest)

    found = root(tail, max(0.9, lowest), 0.2)
    value = floor if found == lowest else centre + unit * found
    more = tail + _MORE * min(tail, 1 - tail)
    return Assessment(weight * value, _METHOD, scale, worst=lambda: at(root(more, found, 10 * _MORE))[1]())


class Chebyshev(MomentPrimal):
    """The event has a cell for each piece of the loss, in which that piece reaches the threshold on average. Atoms
    with the cell's moments then all reach it (Vandenberghe, Boyd and Comanor, Generalized Chebyshev Bounds)."""

    def worst(self, branch: Branch) -> Assessment:
        if branch.quantile is None or not (self.structure.maxima and self.structure.is_convex):
            return super().worst(branch)
        pieces = self._forms[0]
        heights, is_flat = pieces[:, -1, -1], ~pieces[:, :-1].any(axis=(1, 2))
        if is_flat.all():
            value = branch.total * heights.max()
            return Assessment(value, "the loss is constant", worst=lambda: self.ambiguity.nominal)
        return worst_quantile(self.reaching, branch, heights.max(), self.scale, heights[is_flat].max(initial=-np.inf))

    def reaching(self, threshold: float, expected: float) -> tuple[float, Callable[[], Model]]:
        pieces, kinks, z_basis, _ = self._forms
        long, side = self.structure.long, pieces.shape[1]
        if long and self.structure.is_quadratic:
            raise UnsupportedError("concave kinks cannot be combined with quadratic terms")
        # A cell's last coordinate is scaled by the root of the probability, so that all its numbers are near 1.
        sizes = np.append(np.ones(side - 1), math.sqrt(expected))
        sizes = np.outer(sizes, sizes).ravel()
        cells, rest = symmetric_rows(len(pieces), side), symmetric_rows(1, side)
        forms = pieces.reshape(len(pieces), -1) - threshold * np.eye(side * side)[-1]
        gains, units = cp.sum(cp.multiply(forms * sizes, cells), axis=1), np.linalg.norm(forms * sizes, axis=1)
        for weight, group in zip(self.structure.long_weights, long.groups, strict=True):
            falls = weight * kinks[group].reshape(len(group), -1) * sizes
            unit = np.linalg.norm(falls, axis=1).max() or 1.0
            gains, units = gains - unit * cp.max(cells @ falls.T / unit, axis=1), units + unit
        total = cp.reshape(cp.multiply(sizes, cp.sum(cells, axis=0)) + rest[0], (side, side), order="C")
        constraints = [
            cp.PSD(cp.reshape(cp.vstack([cells, rest]), (len(pieces) + 1, side, side), order="C")),
            *self._membership(total, z_basis.shape[1]),
            total[-1, -1] == 1,
            gains / np.where(units > 0, units, 1) >= 0,
        ]
        probability = expected * solved(cp.Problem(cp.Maximize(cp.sum(cells[:, -1])), constraints))
        return probability, lambda: self._event_model((cells.value * sizes).reshape(-1, side, side), total.value)

    def _event_model(self, cells: Array, total: Array) -> Model:
        is_used = cells[:, -1, -1] > 1e-9 * cells[:, -1, -1].sum()
        cells, forms = cells[is_used], self._forms[0][is_used]
        if self.structure.is_quadratic:
            cells = semidefinite(cells)
        else:  # An affine piece needs one point. The cell's spread goes to the rest.
            cells = cells[:, :, -1:] * cells[:, -1:, :] / cells[:, -1:, -1:]
        rest = semidefinite(total - cells.sum(axis=0, keepdims=True))
        return self._with_moments(np.concatenate([cells, rest]), np.concatenate([forms, 0 * rest]))
