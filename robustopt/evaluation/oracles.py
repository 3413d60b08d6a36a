"""Risks too large to write out, as functions that return a value and a supporting plane.

The loss depends on the decisions only through a few coefficients. An oracle sees those as one vector of inputs.
"""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt.ambiguity import Ambiguity, Polytope, Single
from robustopt.distributions import Discrete, Empirical
from robustopt.evaluation.scenarios import Scenarios, samples_of
from robustopt.losses import Blocks, Structure
from robustopt.losses.algebra import Value, shaped, stack, symbolic
from robustopt.measures import Branch

_SAMPLE = 2000  # Scenarios enough for the metric, which only guides the steps.


class Inputs:
    """Some arrays, of which those that depend on decisions are laid end to end."""

    def __init__(self, *parts: Value):
        self.parts = parts
        self.free = [symbolic(part) for part in parts]
        self.size = sum(part.size for part in parts if symbolic(part))

    def expression(self) -> cp.Expression:
        return stack([shaped(part, part.size) for part in self.parts if symbolic(part)])

    def split(self, vector: Array) -> list[Array]:
        arrays, start = [], 0
        for part, free in zip(self.parts, self.free, strict=True):
            arrays.append(vector[start : start + part.size].reshape(part.shape) if free else part)
            start += part.size * free
        return arrays


class Oracle:
    """A convex function of the inputs."""

    inputs: Inputs

    def cut(self, point: Array) -> tuple[float, Array]:
        """The value and a subgradient."""
        raise NotImplementedError

    def metric(self, point: Array) -> tuple[Array, float]:
        """The covariance of the scenarios' gradients, and the deviation of their losses."""
        raise NotImplementedError

    def pools(self) -> Pools | None:
        return None


def _padded(groups: Sequence[Array]) -> Array:
    """Groups of pieces as one table; a short group repeats its last piece."""
    width = max(map(len, groups), default=1)
    return np.array([np.pad(group, (0, width - len(group)), mode="edge") for group in groups], int).reshape(-1, width)


def _largest(values: Array, table: Array) -> tuple[Array, Array]:
    """For each scenario and group, the largest piece's value and its index."""
    best, chosen = values[:, table[:, 0]], np.broadcast_to(table[:, 0], (len(values), len(table)))
    for column in table.T[1:]:
        better = values[:, column] > best
        best, chosen = np.where(better, values[:, column], best), np.where(better, column, chosen)
    return best, chosen


def _indicator(chosen: Array, weights: Array, pieces: int) -> sp.csr_array:
    """A scenarios × pieces matrix with each scenario's weight on its chosen pieces."""
    count, width = chosen.shape
    return sp.csr_array(
        (np.repeat(weights, width), chosen.ravel(), width * np.arange(count + 1)), shape=(count, pieces)
    )


class ScenarioOracle(Oracle):
    """A convex branch on a set of scenarios, for a piecewise affine loss less its constant and slope'origin."""

    def __init__(self, structure: Structure, ambiguity: Ambiguity, branch: Branch, approach: str, origin: Array):
        self.ambiguity, self.branch, self.approach, self.origin = ambiguity, branch, approach, origin
        self.samples, self.structure = samples_of(ambiguity), structure
        self.inputs = Inputs(structure.slope, structure.maxima.constant, structure.maxima.slope, structure.long_weights)
        self._table, self._long = _padded(structure.maxima.groups), _padded(structure.long.groups)
        # For one ES on mixtures, MA2 is the same function and needs no search; pools need the search's mixture.
        if (
            isinstance(ambiguity, Polytope)
            and branch.shortfall
            and not can_pool(structure, ambiguity, branch, approach)
        ):
            self.approach = "MA2"
        self.last: tuple[Array, Array | None] = (np.empty(0), None)

    def _payoffs(self, rows: Array) -> Array:
        return _largest(rows @ self.structure.long.slope.T + self.structure.long.constant, self._long)[0]

    def losses(self, rows: Array, point: Array) -> tuple[Array, Array | None]:
        slope, constants, slopes, holdings = self.inputs.split(point)
        losses, chosen = rows @ slope - self.origin @ slope, None
        if self.structure.maxima:
            best, chosen = _largest(rows @ slopes.T + constants, self._table)
            losses += best.sum(axis=1)
        return (losses - self._payoffs(rows) @ holdings if self.structure.long else losses), chosen

    def gradients(self, rows: Array, chosen: Array | None, weights: sp.csr_array | Array) -> Array:
        """Weighted sums of the scenarios' gradients, one for each row of `weights`."""
        free, pieces, parts = self.inputs.free, self.structure.maxima.constant.size, []
        if free[0]:
            parts.append(weights @ rows - np.outer(weights.sum(axis=1), self.origin))
        if chosen is not None:
            active = _indicator(chosen, np.ones(len(rows)), pieces)
            if free[1]:
                parts.append(sp.csr_array(weights @ active).toarray())
            if free[2]:
                parts += [weights @ (active[:, [piece]].toarray() * rows) for piece in range(pieces)]
        if free[3]:
            parts.append(-(weights @ self._payoffs(rows)))
        return np.hstack(parts)

    def cut(self, point: Array) -> tuple[float, Array]:
        found = [self.losses(sample.rows, point) for sample in self.samples]
        scenarios = Scenarios(self.ambiguity, np.concatenate([losses for losses, _ in found]))
        reply = (
            scenarios.worst_reply(self.branch) if self.approach == "WR" else scenarios.aggregate_reply(self.branch, 2)
        )
        assert reply is not None
        self.last = scenarios.losses, reply.probabilities
        gradient = np.zeros(self.inputs.size)
        for sample, span, (_, chosen) in zip(self.samples, scenarios.spans, found, strict=True):
            weights = reply.weights[span][None]
            few = np.count_nonzero(weights) < weights.size / 8
            gradient += self.gradients(sample.rows, chosen, sp.csr_array(weights) if few else weights)[0]
        return reply.value, gradient

    def metric(self, point: Array) -> tuple[Array, float]:
        wanted = max(_SAMPLE, 4 * self.inputs.size)
        rows = np.vstack([s.rows[:: max(1, len(s.rows) * len(self.samples) // wanted)] for s in self.samples])
        losses, chosen = self.losses(rows, point)
        gradients = self.gradients(rows, chosen, sp.eye_array(len(rows), format="csr"))
        return np.atleast_2d(np.cov(gradients.T, bias=True)), float(losses.std())

    def pools(self) -> Pools | None:
        return Pools(self) if can_pool(self.structure, self.ambiguity, self.branch, self.approach) else None


def can_pool(structure: Structure, ambiguity: Ambiguity, branch: Branch, approach: str) -> bool:
    curve = branch.curve
    few = not branch.extras and curve.is_mixture and 0 < np.count_nonzero(curve.tails < 1) <= 4
    return bool(few) and structure.is_affine and approach == "WR" and isinstance(ambiguity, Single | Polytope)


class Pools:
    """A lower model of a mixture of ES that keeps the scenarios near each quantile and averages the rest.

    Averaging lowers (loss − x)₊ by Jensen's inequality, and changes nothing while a pool stays on one side of x.
    """

    def __init__(self, oracle: ScenarioOracle):
        self.oracle, self.hinges = oracle, {t: w for t, w in oracle.branch.curve.hinges.items() if t < 1}
        self.sides = np.empty((0, 0), dtype=np.int8)  # By level and scenario: 1 above, −1 below, 0 kept.
        self.count, self.width = sum(len(sample.rows) for sample in oracle.samples), 0

    def _gaps(self) -> Array:
        """The distance of the latest losses from each level's quantile."""
        losses, probabilities = self.oracle.last
        assert probabilities is not None
        tails = np.array(list(self.hinges))
        if probabilities.strides == (0,):
            places = np.minimum(((1 - tails) * len(losses)).astype(int), len(losses) - 1)
            return losses - np.partition(losses, places)[places, None]
        return losses - Discrete(losses, probabilities).quantile(tails, 1 - tails)[:, None]

    def start(self, point: Array, width: int) -> None:
        """Keep the `width` scenarios nearest to each quantile at a point."""
        self.oracle.cut(point)
        gaps = self._gaps()
        self.sides, self.width = np.where(gaps > 0, 1, -1).astype(np.int8), min(width, gaps.shape[1])
        np.put_along_axis(self.sides, np.argpartition(np.abs(gaps), self.width - 1, axis=1)[:, : self.width], 0, axis=1)

    def refine(self) -> int:
        """Keep also the scenarios on the wrong side at the oracle's latest point. Returns their number."""
        wrong = self.sides * self._gaps() < 0
        self.sides[wrong] = 0
        return int(wrong.sum())

    def rows(self) -> sp.coo_array:
        """The model as rows @ (inputs, the risk's bound, thresholds, excesses) ≤ 0."""
        oracle, levels = self.oracle, len(self.hinges)
        means, shares, owners, member_means, start = [], [], [], [], 0
        for member, sample in enumerate(oracle.samples):
            for level, (tail, weight) in enumerate(self.hinges.items()):
                side = self.sides[level, start : start + len(sample.rows)]
                kept = np.flatnonzero((side == 0) & (sample.weights > 0))
                pooled = np.array([sample.weights * (side == sign) for sign in (1, -1)])
                masses = pooled.sum(axis=1)
                sums = pooled @ sample.rows
                means += [sample.rows[kept], sums[masses > 0] / masses[masses > 0, None]]
                shares.append(np.append(sample.weights[kept], masses[masses > 0]) * weight / tail)
                owners += [(member, level)] * len(shares[-1])
            member_means.append(sums.sum(axis=0) + sample.weights[kept] @ sample.rows[kept])
            start += len(sample.rows)
        (member_of, level_of), count = np.array(owners).T, len(owners)
        excess = sp.hstack(
            [
                sp.csr_array((-np.ones(count), (np.arange(count), level_of)), (count, levels)),
                -sp.eye_array(count),
            ]
        )
        totals = sp.csr_array((np.concatenate(shares), (member_of, np.arange(count))), (len(member_means), count))
        total = sp.hstack([np.tile(list(self.hinges.values()), (len(member_means), 1)), totals])
        mean_weight = oracle.branch.curve.hinges.get(1.0, 0.0)
        by_inputs = np.vstack([np.vstack(means) - oracle.origin, mean_weight * (member_means - oracle.origin)])
        by_bound = np.append(np.zeros(count), -np.ones(len(member_means)))
        floors = -sp.eye_array(count, levels + count, k=levels)
        blocks = [[sp.coo_array(np.column_stack([by_inputs, by_bound])), sp.vstack([excess, total])], [None, floors]]
        return sp.block_array(blocks, format="coo")


class TransportOracle(Oracle):
    """E max_j (Σ over blocks of max_k (slopes[j]·piece_k + bonuses[j, k]) + offsets[j]) on one sample."""

    def __init__(self, blocks: Blocks, sample: Empirical, slopes: Array, bonuses: Value, offsets: Value):
        self.blocks, self.sample, self.slopes = blocks, sample, slopes
        # The pieces' constants and the offsets enter only through the bonuses and offsets.
        self.inputs = Inputs(blocks.slope, bonuses, offsets)
        self._table = _padded([np.flatnonzero(blocks.block == block) for block in range(len(blocks.columns))])

    def _gradients(self, rows: Array, point: Array) -> tuple[Array, list[Array | sp.csr_array]]:
        slope, bonuses, offsets = self.inputs.split(point)
        blocks, pieces, depth = self.blocks, len(slope), len(self.slopes)
        values = rows @ slope.T if len(blocks.columns) == 1 else rows[:, blocks.block] * slope[:, 0]
        found = [
            _largest(factor * values + bonus, self._table) for factor, bonus in zip(self.slopes, bonuses, strict=True)
        ]
        totals = np.array([best.sum(axis=1) for best, _ in found]) + offsets[:, None]
        level, index, ones = totals.argmax(axis=0), np.arange(len(rows)), np.ones(len(rows))
        chosen = np.array([chosen for _, chosen in found])[level, index]
        parts: list[Array | sp.csr_array] = []
        if self.inputs.free[0]:
            active = _indicator(chosen, self.slopes[level], pieces).toarray()
            parts.append((active[:, :, None] * rows[:, blocks.columns[blocks.block]]).reshape(len(rows), -1))
        if self.inputs.free[1]:
            parts.append(_indicator(chosen + pieces * level[:, None], ones, pieces * depth))
        if self.inputs.free[2]:
            parts.append(_indicator(level[:, None], ones, depth))
        return totals[level, index], parts

    def cut(self, point: Array) -> tuple[float, Array]:
        value, gradient, step = 0.0, np.zeros(self.inputs.size), max(1, 2_000_000 // self.inputs.size)
        for start in range(0, len(self.sample.rows), step):
            payoffs, parts = self._gradients(self.sample.rows[start : start + step], point)
            weights = self.sample.weights[start : start + step]
            value, gradient = (
                value + weights @ payoffs,
                gradient + np.concatenate([weights @ part for part in parts]),
            )
        return float(value), gradient

    def metric(self, point: Array) -> tuple[Array, float]:
        payoffs, parts = self._gradients(self.sample.rows[:: max(1, len(self.sample.rows) // _SAMPLE)], point)
        gradients = np.hstack([part.toarray() if sp.issparse(part) else part for part in parts])  # type: ignore[union-attr]
        return np.atleast_2d(np.cov(gradients.T, bias=True)), float(payoffs.std())
