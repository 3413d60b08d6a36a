"""Single models, finite sets and polytopes, where some model is not a sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from robustopt._checks import Array
from robustopt.ambiguity import Ambiguity, Members, Polytope, Reweighted, Single
from robustopt.distributions import Discrete, Empirical, Law, Mixture, Model
from robustopt.distributions.combined import from_excess
from robustopt.errors import InfiniteRiskError, UnsupportedError
from robustopt.evaluation.adversary import Adversary, Assessment, adversary, on_law
from robustopt.evaluation.mixtures import worst_shares
from robustopt.evaluation.scenarios import NOT_CONCAVE, Scenarios, peaks_at_a_member
from robustopt.losses import Loss
from robustopt.measures import Branch, Expectile
from robustopt.measures.entropic import is_entropic_sum


@adversary.register
def _(ambiguity: Single | Members | Reweighted, loss: Loss) -> Adversary:
    models = ambiguity.models if isinstance(ambiguity, Members) else [ambiguity.nominal]
    if all(isinstance(model, Empirical) for model in models):
        return Scenarios.of(ambiguity, loss)
    return Laws(ambiguity, models, [law_of(loss, model) for model in models])


def law_of(loss: Loss, model: Model) -> Law:
    """The law of a loss under one model."""
    if isinstance(model, Empirical):
        return Discrete(loss.on(model.rows), model.weights)
    if not loss.is_affine:
        raise UnsupportedError(f"under {model} only an affine loss has a known distribution, and {loss.obstacle}")
    constant, slope = loss.affine_parts()
    return model.project(slope, float(constant))


class Laws(Adversary):
    def __init__(self, ambiguity: Ambiguity, models: Sequence[Model], laws: list[Law]):
        self.ambiguity, self.models, self.laws = ambiguity, models, laws

    def worst(self, branch: Branch) -> Assessment:
        found = [on_law(branch, law, "the measure of each model's distribution") for law in self.laws]
        index = int(np.argmax([one.value for one in found]))
        best = replace(found[index], worst=lambda: self.models[index]._with(note=f"model {index} of the set"))
        if not isinstance(self.ambiguity, Polytope) or peaks_at_a_member(branch) or np.isinf(best.value):
            return best
        if (branch.extras or not branch.curve.is_concave) and not is_entropic_sum(branch):
            raise UnsupportedError(NOT_CONCAVE)
        polytope, unit = self.ambiguity, max(one.scale for one in found) or 1.0
        shares, is_finite = np.zeros(len(found)), np.isfinite([one.value for one in found])  # Any share of −∞ gives −∞.
        shares[is_finite] = worst_shares(branch, list(compress(self.laws, is_finite)), unit)
        mixture = Mixture(self.laws, shares)
        if not (value := branch.of(mixture)) > best.value:
            return replace(best, knots=lambda: self._knots(branch, self.laws[index]))
        return Assessment(
            value,
            "a concave maximization over the shares of the models",
            unit,
            worst=lambda: polytope.mixture(shares)._with(note="the worst mixture"),
            knots=lambda: self._knots(branch, mixture),
        )

    def aggregate(self, branch: Branch, order: int) -> Assessment:
        law = self.law(order)
        return replace(on_law(branch, law, "the measure of the robust model"), knots=lambda: self._knots(branch, law))

    def _knots(self, branch: Branch, law: Law) -> Array:
        """Each model's probability of exceeding the points on which the branch's value on `law` turns."""
        tails = branch.curve.tails[branch.curve.tails < 1]
        points: list[Any] = [
            law.quantile(tails, 1 - tails),
            [extra.of(law) for _, extra in branch.extras if isinstance(extra, Expectile)],
            law.crossings if branch.curve.smooth and isinstance(law, Largest) else [],
        ]
        return np.concatenate([member.sf(np.concatenate(points)) for member in self.laws])

    def law(self, order: int) -> Law:
        return self.laws[0] if len(self.laws) == 1 else Largest(self.laws, order)


class Largest(Law):
    """The least upper bound of some laws. Between the points where their curves cross it is one of them."""

    crossings: Array
    leaders: Array  # The member that leads on each stretch between crossings.

    def __init__(self, members: list[Law], order: int):
        self.members, self.order = members, order
        means = np.array([law.mean() for law in members]) if order == 2 else np.zeros(1)
        if not np.isfinite(means).all():
            raise InfiniteRiskError(
                "a model has no finite mean, so the set has no bound in the increasing convex order"
            )
        self._mean = float(means.max())
        self.crossings, self.leaders = self._crossings() if order == 2 else (np.empty(0), np.zeros(1, dtype=int))
        edges = np.concatenate([self.crossings, np.nextafter(self.crossings, -np.inf)])
        self.breaks = np.unique(np.concatenate([self.tails(edges)[0], *(law.breaks for law in members)]))

    def __repr__(self) -> str:
        return f"the order-{self.order} bound of {self.members}"

    def has_light_tail(self, sign: int) -> bool:
        return (all if sign > 0 else any)(law.has_light_tail(sign) for law in self.members)

    def _crossings(self) -> tuple[Array, Array]:
        z = np.concatenate([np.linspace(-60, -12, 49), np.linspace(-12, 16, 561)])
        atoms = [law.atoms for law in self.members if isinstance(law, Discrete)]
        grid = np.unique(np.concatenate([*atoms, *(law.quantile(expit(z), expit(-z)) for law in self.members)]))
        curves = np.array([law.excess(grid) for law in self.members])
        # Curves that differ by rounding alone do not cross.
        lead, leaders = int(curves[:, 0].argmax()), []
        for column in curves.T:
            lead = int(column.argmax()) if column.max() > column[lead] * (1 + 1e-11) else lead
            leaders.append(lead)
        changes, crossings = np.flatnonzero(np.diff(leaders)), []
        for at in changes:
            old, new = self.members[leaders[at]], self.members[leaders[at + 1]]

            def lag(x: float, old: Law = old, new: Law = new) -> float:
                return float(old.stop_loss(x) - new.stop_loss(x))

            left, right = grid[at : at + 2]
            crossed = lag(left) > 0 > lag(right)
            crossings.append(brentq(lag, left, right, xtol=1e-13 * (right - left)) if crossed else left)
        return np.array(crossings), np.array(leaders)[np.append(0, changes + 1)]

    def tails(self, x: Array) -> tuple[Array, Array]:
        above, below = np.stack([np.array(law.tails(x)) for law in self.members], axis=1)
        if self.order == 1:
            return np.asarray(above.max(axis=0)), np.asarray(below.min(axis=0))
        leader = np.asarray(self.leaders[np.searchsorted(self.crossings, x, side="right")])[None]
        return np.asarray(np.take_along_axis(above, leader, 0)[0]), np.asarray(np.take_along_axis(below, leader, 0)[0])

    def quantile(self, tail: Array, body: Array) -> Array:
        quantiles = np.array([law.quantile(tail, body) for law in self.members])
        if self.order == 1:
            return quantiles.max(axis=0)
        # The first stretch in which its leader reaches the level.
        result, edges = np.full(np.shape(tail), np.inf), [-np.inf, *self.crossings, np.inf]
        for leader, left, right in zip(self.leaders, edges, edges[1:], strict=False):
            result = np.where(
                quantiles[leader] < right, np.minimum(result, np.maximum(quantiles[leader], left)), result
            )
        return result

    def excess(self, x: Array) -> Array:
        return np.max([law.excess(x) for law in self.members], axis=0) if self.order == 2 else super().excess(x)

    def tail_integral(self, tail: Array) -> Array:
        return from_excess(self, tail, self._mean) if self.order == 2 else super().tail_integral(tail)
