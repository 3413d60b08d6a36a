"""The increasing convex bound of a convex set of probabilities: its stop-loss transform is the set's largest."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from robustopt._checks import Array
from robustopt.ambiguity import Reweighted
from robustopt.distributions import Law
from robustopt.distributions.combined import from_excess
from robustopt.distributions.numerics import slack, smallest
from robustopt.evaluation.support import maximizers
from robustopt.measures import Curve


def in_chunks(points: Array, width: int) -> Iterator[Array]:
    """Runs of `points` short enough to make a matrix with `width` columns each."""
    step = max(1, 500_000 // width)
    return (points[start : start + step] for start in range(0, len(points), step))


def chord_weights(curve: Curve, tails: Array) -> Array:
    """The weight of the tail integral at each of tails[1:], in the chords of `curve` through `tails`."""
    slopes = np.diff(curve(tails)) / np.diff(tails)
    return slopes - np.append(slopes[1:], 0)


class StopLossBound(Law):
    """It has the scenarios' atoms, and a density between them."""

    def __init__(self, ambiguity: Reweighted, losses: Array):
        self.ambiguity, self.losses, self.atoms = ambiguity, losses, np.unique(losses)

    def __repr__(self) -> str:
        return f"the robust model of {self.ambiguity}"

    def _replies(self, thresholds: Array) -> Iterator[tuple[Array, Array]]:
        """For each threshold, the probabilities with the largest stop-loss, and the losses less the threshold."""
        for chunk in in_chunks(np.clip(thresholds, self.atoms[0], self.atoms[-1]), len(self.losses)):
            over = self.losses - chunk[:, None]
            # At the top no loss exceeds the threshold, and the limit from below decides.
            payoffs = np.where((chunk < self.atoms[-1])[:, None], np.maximum(over, 0), over == 0)
            yield maximizers(self.ambiguity, payoffs), over

    def tails(self, x: Array) -> tuple[Array, Array]:
        above = np.concatenate([(p * (over > 0)).sum(axis=1) for p, over in self._replies(np.ravel(x))])
        above = np.where(x < self.atoms[0], 1.0, np.minimum(above.reshape(np.shape(x)), 1))
        return above, np.asarray(1 - above)

    def excess(self, x: Array) -> Array:
        values = np.concatenate([(p * np.maximum(over, 0)).sum(axis=1) for p, over in self._replies(np.ravel(x))])
        return values.reshape(np.shape(x)) + np.maximum(self.atoms[0] - x, 0)

    def quantile(self, tail: Array, body: Array) -> Array:
        # Most levels fall on an atom; the others lie in the gap below one.
        tail = np.asarray(tail)
        above, at_least = self._at_atoms
        index = np.minimum(np.searchsorted(-above, -(tail + slack(tail))), len(above) - 1)
        result, between = np.array(self.atoms[index]), np.asarray((tail >= at_least[index]) & (index > 0))
        if between.any():
            low, high = self.atoms[np.asarray(index)[between] - 1], result[between]
            result[between] = smallest(lambda x: self.tails(x)[0] <= tail[between], low.shape, low, high)
        return result

    @cached_property
    def _at_atoms(self) -> Array:
        return self._sides(self.atoms)

    def _sides(self, thresholds: Array) -> Array:
        """P(loss > x) and P(loss ≥ x) at each threshold."""
        sides = [[(p * top).sum(axis=1) for top in (over > 0, over >= 0)] for p, over in self._replies(thresholds)]
        return np.minimum(np.hstack(sides), 1)

    @cached_property
    def breaks(self) -> Array:  # type: ignore[override]
        return np.unique(self._at_atoms)

    def tail_integral(self, tail: Array) -> Array:
        return from_excess(self, tail, float(self.atoms[0] + self.excess(self.atoms[:1])[0]))

    def has_light_tail(self, sign: int) -> bool:
        return True

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """Nodes that crowd towards the largest possible loss, and the probability above each times its weight."""
        lowest, top = self.atoms[0], self.atoms[self._at_atoms[1] > 0][-1]
        shares = np.append(np.linspace(0, 1, 101), np.geomspace(1e-15, 0.1, 120))
        edges = np.union1d(self.atoms[self.atoms <= top], top - shares * (top - lowest))
        nodes, weights = np.polynomial.legendre.leggauss(5)
        halves = np.diff(edges)[:, None] / 2
        points = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        return points, (halves * weights).ravel() * (self.tails(points)[0] if len(points) else 0)

    def log_mgf(self, rate: float) -> float:
        if rate <= 0:
            return super().log_mgf(rate)
        # By parts, since each quantile would take a bisection.
        points, masses = self._quadrature
        return float(logsumexp(rate * np.append(self.atoms[0], points), b=np.append(1, rate * masses)))

    def knots(self, curve: Curve) -> Array:
        """Tail probabilities through which chords of a concave distortion have its value here, to about 3e-7."""
        return np.unique(self._nodes(curve, 1e-6)[1])

    def _nodes(self, curve: Curve, tolerance: float) -> tuple[Array, Array]:
        """Thresholds, refined where the distortion bends, and the probabilities on their two sides."""
        atoms = self.atoms
        nodes = atoms[np.unique(np.linspace(0, len(atoms) - 1, 17).astype(int))]
        sides = self._sides(nodes)
        allowed = tolerance * self.losses.std() * np.abs(curve(np.linspace(0, 1, 9))).max()
        for _ in range(60):
            # Between two nodes the tail integral is concave, with slopes between the nodes.
            high, low = sides[0, :-1].clip(1e-15, 1 - 1e-15), sides[1, 1:].clip(1e-15, 1 - 1e-15)
            bend = np.abs(curve.slope(low, 1 - low) - curve.slope(high, 1 - high))
            errors = np.diff(nodes) * np.abs(high - low) * bend / 4
            if errors.sum() <= allowed:
                break
            cells = np.flatnonzero(errors > errors.max() / 64)
            first, last = (
                np.searchsorted(atoms, nodes[cells], "right"),
                np.searchsorted(atoms, nodes[cells + 1]),
            )
            new = np.where(first < last, atoms[(first + last - 1) // 2], (nodes[cells] + nodes[cells + 1]) / 2)
            nodes, sides = (
                np.insert(nodes, cells + 1, new),
                np.insert(sides, cells + 1, self._sides(new), axis=1),
            )
        return nodes, sides

    def weights(self, curve: Curve) -> Array:
        """The gradient of a concave distortion in the scenario losses."""
        nodes, sides = self._nodes(curve, 3e-7 if curve.smooth else 1e-10)
        tails = sides.T[::-1].ravel()
        kept = tails > np.maximum.accumulate(np.append(0, tails[:-1])) * (1 + 1e-12)
        shares = np.zeros(len(tails))
        shares[kept] = chord_weights(curve, np.append(0, tails[kept]))
        pairs, weights, done = shares.reshape(-1, 2), np.zeros(len(self.losses)), 0
        used = np.abs(pairs).sum(axis=1) > 1e-13
        pairs = pairs[used]
        for p, over in self._replies(nodes[::-1][used]):
            strictly, weakly = pairs[done : done + len(p)].T
            weights += strictly @ (p * (over > 0)) + weakly @ (p * (over >= 0))
            done += len(p)
        return weights
