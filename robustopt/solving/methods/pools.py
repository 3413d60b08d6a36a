"""A lower model of a few ES of an affine loss, which keeps a band of scenarios around each quantile.

Of the rest, those below the quantile are dropped, and those above are averaged into one. Either lowers the mean of
(loss − threshold)₊, and changes nothing while each scenario stays on its side.
"""

from __future__ import annotations

from typing import TypeGuard

import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt.distributions import Discrete
from robustopt.evaluation.oracles import Oracle, ScenarioOracle, can_pool

ABOVE, KEPT, BELOW = 1, 0, -1
_NEAR = 1e-2  # Further below a quantile than this share of the loss's deviation, a scenario has no weight at all.


def has_pools(oracle: Oracle) -> TypeGuard[ScenarioOracle]:
    if not isinstance(oracle, ScenarioOracle):
        return False
    return can_pool(oracle.structure, oracle.ambiguity, oracle.branch, oracle.approach)


class Pools:
    """`sides` says, by level and scenario, which are kept. `gaps` is each loss less that level's quantile."""

    def __init__(self, oracle: ScenarioOracle):
        self.oracle, hinges = oracle, oracle.branch.curve.hinges
        self.tails = np.array([tail for tail in hinges if tail < 1])
        self.weights, self.mean_weight = np.array([hinges[tail] for tail in self.tails]), hinges.get(1.0, 0.0)
        self.count, self.width = sum(len(sample.rows) for sample in oracle.samples), 0
        self.gaps = np.zeros((len(self.tails), self.count))
        self.sides = np.full(self.gaps.shape, BELOW, dtype=np.int8)
        self._means = [sample.weights @ sample.rows - oracle.origin for sample in oracle.samples if self.mean_weight]

    @classmethod
    def of(cls, oracle: Oracle) -> Pools | None:
        return cls(oracle) if has_pools(oracle) else None

    def evaluate(self, point: Array) -> tuple[float, Array]:
        """Place the scenarios at a point. Returns the risk there, and the weight of each scenario in it."""
        losses, reply = self.oracle.reply(point)
        assert reply.probabilities is not None
        self._find_gaps(losses, reply.probabilities)
        return reply.value, reply.weights

    def place(self, point: Array) -> None:
        """The same without the risk, which is quicker where there is one sample, and so no adversary."""
        if len(samples := self.oracle.samples) > 1:
            self.evaluate(point)
        else:
            self._find_gaps(self.oracle.losses(samples[0].rows, point)[0], samples[0].weights)

    def _find_gaps(self, losses: Array, probabilities: Array) -> None:
        if probabilities.strides == (0,):  # They are equal.
            places = np.minimum(((1 - self.tails) * self.count).astype(int), self.count - 1)
            quantiles = np.partition(losses, places)[places]
        else:
            quantiles = Discrete(losses, probabilities).quantile(self.tails, 1 - self.tails)
        self.gaps = losses - quantiles[:, None]

    def _band(self, width: int) -> Array:
        band, self.width = np.zeros(self.gaps.shape, dtype=bool), min(width, self.count)
        np.put_along_axis(
            band, np.argpartition(np.abs(self.gaps), self.width - 1, axis=1)[:, : self.width], True, axis=1
        )
        return band

    def start(self, width: int) -> None:
        """Keep only the `width` scenarios nearest to each quantile."""
        self.sides = np.where(self._band(width), KEPT, np.where(self.gaps > 0, ABOVE, BELOW)).astype(np.int8)

    def misplaced(self) -> Array:
        return self.sides * self.gaps < 0

    def slope(self, weights: Array) -> Array:
        """The risk's slope in the inputs, given the weight of each scenario."""
        shares = np.split(weights, np.cumsum([len(sample.rows) for sample in self.oracle.samples[:-1]], dtype=int))
        parts = zip(self.oracle.samples, shares, strict=True)
        total = sum(_weighted_sum(sample.rows, share, np.flatnonzero(share)) for sample, share in parts)
        return total - weights.sum() * self.oracle.origin

    def refine(self) -> int:
        """Keep also the scenarios that are on the wrong side. Returns their number."""
        wrong = self.misplaced()
        self.sides[wrong] = KEPT
        return int(wrong.sum())

    def widen(self, width: int) -> None:
        """Refine, and keep also the `width` scenarios nearest to each quantile."""
        self.refine()
        self.sides[self._band(width)] = KEPT

    def tail(self) -> Array | None:
        """The probability and the row of each scenario that can matter near the last point; None if all can."""
        if self.mean_weight or len(self.oracle.samples) > 1:
            return None
        sample, near = self.oracle.samples[0], self.gaps.max(axis=0) >= -_NEAR * self.gaps[0].std()
        return np.column_stack([sample.weights[near], sample.rows[near]])

    def rows(self) -> tuple[Array, sp.coo_array]:
        """The model as by_inputs @ inputs + by_others @ (the risk's bound, thresholds, excesses) ≤ 0.

        `by_inputs` has the first rows only: one for each excess, then one for each sample if the mean has a weight.
        """
        scenarios, shares, members, levels, start = [], [], [], [], 0
        for member, sample in enumerate(self.oracle.samples):
            for level, sides in enumerate(self.sides[:, start : start + len(sample.rows)]):
                kept, above = (np.flatnonzero((sides == side) & (sample.weights > 0)) for side in (KEPT, ABOVE))
                masses = sample.weights[kept]
                scenarios.append(sample.rows[kept])
                if len(above):
                    masses = np.append(masses, sample.weights[above].sum())
                    scenarios.append(_weighted_sum(sample.rows, sample.weights, above)[None] / masses[-1])
                shares.append(masses * self.weights[level] / self.tails[level])
                members += [member] * len(masses)
                levels += [level] * len(masses)
            start += len(sample.rows)
        by_inputs = np.vstack([*scenarios, *self._means])
        by_inputs[: len(levels)] -= self.oracle.origin
        by_inputs[len(levels) :] *= self.mean_weight

        count, first_excess = len(levels), 1 + len(self.tails)
        each, totals = np.arange(count), count + np.arange(len(self.oracle.samples))
        entries = [
            (each, 1 + np.array(levels), -np.ones(count)),  # loss − threshold − excess ≤ 0
            (each, first_excess + each, -np.ones(count)),
            # For each sample: Σ weight·threshold + Σ share·excess − bound ≤ 0
            (
                totals.repeat(first_excess),
                np.tile(np.arange(first_excess), len(totals)),
                np.tile([-1, *self.weights], len(totals)),
            ),
            (count + np.array(members), first_excess + each, np.concatenate(shares)),
            (totals[-1] + 1 + each, first_excess + each, -np.ones(count)),  # −excess ≤ 0
        ]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return by_inputs, sp.coo_array((values, (rows, columns)), (2 * count + len(totals), first_excess + count))


def _weighted_sum(rows: Array, weights: Array, chosen: Array) -> Array:
    """weights[chosen] @ rows[chosen], without a copy of what may be most of a large sample."""
    if 8 * len(chosen) < len(rows):
        return weights[chosen] @ rows[chosen]
    return np.bincount(chosen, weights[chosen], len(rows)) @ rows
