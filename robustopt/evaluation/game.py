"""The worst case of a concave distortion over a convex set of laws on common atoms.

The risk Σ gapᵢ·g(Sᵢ) is concave in the survival probabilities S. A small matrix game between the members
found so far and the tangents found so far gives a mixture (a lower bound) and a tangent (an upper bound).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from robustopt._checks import Array
from robustopt._subproblems import Simplex
from robustopt.errors import SolverError
from robustopt.measures import Curve


class _Game:
    """max over mixtures of columns of the min over rows, grown one row or column at a time."""

    def __init__(self) -> None:
        self.lp = Simplex()
        self.lp.add_free_columns(1)  # The game's value.
        self.lp.set_costs(np.array([0]), np.array([-1.0]))
        self.lp.add_row(np.empty(0), 1.0, 1.0)

    def add_column(self, payoffs: Sequence[float]) -> None:
        self.lp.add_column(np.append(1.0, payoffs))

    def add_row(self, payoffs: Sequence[float]) -> None:
        self.lp.add_row(np.append(-1.0, payoffs), 0.0, np.inf)

    def solve(self) -> tuple[Array, Array] | None:
        for _ in range(2):
            self.lp.minimum()
            values, prices = self.lp.solution()
            shares, duals = np.maximum(values[1:], 0), np.abs(prices[1:])
            if shares.sum() > 0.5 and duals.sum() > 0.5:
                return shares / shares.sum(), duals / duals.sum()
            self.lp.forget_basis()
        return None


def _check_gap(gap: float) -> None:
    if not gap <= 3e-7:
        raise SolverError(f"The search for the worst probabilities stalled at a relative gap of {gap:.1e}.")


def best_mixture(
    tangent: Callable[[Array], Array], members: list[Array], respond: Callable[[Array], Array] | None = None
) -> Array:
    """The mixture of `members` (probabilities) that maximizes a concave function whose variation is about 1.

    `tangent` gives a tangent plane as the vector whose expectation it is, and `respond` is as for `worst_mixture`.
    """
    members, game = list(members), _Game()
    best = point = np.mean(members, axis=0)
    base = float(best @ tangent(best))
    for _ in members:
        game.add_column([])
    planes, lower, upper = [], 0.0, np.inf
    for iteration in range(600):
        planes.append(tangent(point) - base)
        if (reached := float(point @ planes[-1])) > lower:
            best, lower = point, reached
        game.add_row([float(planes[-1] @ member) for member in members])
        if respond is not None:
            members.append(respond(planes[-1]))
            game.add_column([float(plane @ members[-1]) for plane in planes])
            upper = min(upper, float(planes[-1] @ members[-1]))
        if (strategies := game.solve()) is None:
            break
        point, blend = strategies[0] @ members, strategies[1] @ planes
        if respond is not None:
            members.append(respond(blend))
            game.add_column([float(plane @ members[-1]) for plane in planes])
        upper = min(upper, max(float(blend @ member) for member in members))
        if upper - lower <= (1e-9 if iteration < 150 else 3e-8) * max(1, lower):
            break
        point = (best + 3 * point) / 4  # Off the faces, where a slope may be infinite.
    _check_gap((upper - lower) / max(1, lower))
    return best


def worst_mixture(
    curve: Curve, gaps: Array, linear: Array, members: list[Array], respond: Callable[[Array], Array] | None
) -> Array:
    """The shares of `members` (survival probabilities) in the mixture with the largest risk + linear'S.

    `respond` gives the member of the set that maximizes a linear function; those it finds join `members`.
    """

    def risk(survival: Array) -> float:
        return float(gaps @ curve(np.clip(survival, 0, 1)) + linear @ survival)

    def tangent(survival: Array) -> tuple[Array, float]:
        point = np.clip(survival, 1e-13, 1 - 1e-13)
        slopes = gaps * curve.slope(point, 1 - point) + linear
        return slopes / scale, (risk(point) - base - slopes @ point) / scale

    shares = np.full(len(members), 1 / len(members))
    mixed = np.clip(shares @ members, 0, 1)
    base = risk(mixed)
    scale = float(gaps @ (np.abs(curve(mixed) - curve.total * mixed) + abs(curve.total) * np.minimum(mixed, 1 - mixed)))
    scale = max(scale, 1e-4 * gaps.sum() * np.abs(curve(np.linspace(0, 1, 9))).max()) or 1.0
    game = _Game()
    tangents: list[tuple[Array, float]] = []
    for _ in members:
        game.add_column([])
    best, lower, upper = shares, 0.0, np.inf
    for iteration in range(600):
        tangents.append(newest := tangent(mixed))
        game.add_row([newest[0] @ member + newest[1] for member in members])
        if (strategies := game.solve()) is None:
            break
        shares, duals = strategies
        mixed = np.sum([share * member for share, member in zip(shares, members, strict=True) if share], axis=0)
        if (reached := (risk(mixed) - base) / scale) > lower:
            best, lower = shares, reached
        blend = [(dual * slopes, dual * height) for dual, (slopes, height) in zip(duals, tangents, strict=True) if dual]
        for slopes, height in ((np.sum([s for s, _ in blend], axis=0), sum(h for _, h in blend)), newest):
            replies = members if respond is None else [respond(slopes)]
            upper = min(upper, height + max(float(slopes @ reply) for reply in replies))
            if respond is not None:
                members += replies
                game.add_column([row @ replies[0] + offset for row, offset in tangents])
        if upper - lower <= (1e-9 if iteration < 150 else 3e-8):
            break
    _check_gap(upper - lower)
    return np.pad(best, (0, len(members) - len(best)))
