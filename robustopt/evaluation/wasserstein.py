"""Wasserstein balls, where the worst case moves the loss along one direction."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from robustopt._checks import Array
from robustopt.ambiguity import Wasserstein
from robustopt.distributions import Comonotone, Discrete, Empirical, Law, Model, Quantiles, Sampled
from robustopt.distributions.extremal import pareto
from robustopt.distributions.numerics import running, slack, smallest
from robustopt.errors import InfiniteRiskError, UnsupportedError
from robustopt.evaluation.adversary import Adversary, Assessment, adversary, on_law
from robustopt.evaluation.curved import NO_BOUND, UNBOUNDED_SPECTRUM, curved, inside_support
from robustopt.evaluation.extremes import equalizing, signed_power, steps_of
from robustopt.evaluation.gains import unit_direction
from robustopt.evaluation.higher_order import TOO_HIGH, worst_higher_order
from robustopt.evaluation.isotonic import projection
from robustopt.evaluation.laws import law_of
from robustopt.evaluation.moments import best_move
from robustopt.evaluation.shortlists import transport_for
from robustopt.evaluation.tail_moves import worst_quantile
from robustopt.evaluation.transport import Transport, extreme_slopes, steepest
from robustopt.evaluation.wasserstein_var import WorstQuantiles
from robustopt.evaluation.weights import branch_weights, curve_weights
from robustopt.losses import Loss
from robustopt.measures import Branch, Curve, Expectile, HigherOrder, split_moments

_METHOD = "the nominal distribution, moved along the steepest direction of the loss"
_MOVED = "the centre, with outcomes moved along the steepest direction of the loss"
_UNMOVED = "the nominal distribution, as no move within the ball changes the loss"
_RARE = 1e-9  # The probability that is sent far away where the supremum is not attained.
_NEARLY = 1e-7  # A solver's decision leaves a scenario this near a kink, beside the reach, and not on it.


@adversary.register
def _(ball: Wasserstein, loss: Loss) -> Adversary:
    structure = loss.structure
    if structure is None or structure.is_quadratic:
        return curved(ball, loss)
    if ball.support is None and (structure.is_affine or (ball.p == 1 and structure.is_convex_piecewise)):
        return Shifts(ball, loss)
    if not isinstance(ball.center, Empirical):
        raise UnsupportedError("a nonlinear loss needs a sample as the centre of the ball")
    if structure.is_affine:
        return Bounded(ball, loss)
    opponent = transport_for(ball, structure)
    if ball.p == 1 and structure.is_convex_piecewise:
        opponent.in_closed_form = lambda branch: inside_support(ball, Shifts(ball, loss), branch)
    return opponent


def worst_on_the_line(curve: Curve, nominal: Law, reach: float, p: float) -> float:
    """The largest VaR, or at p=2 any distortion, over the laws within `reach` of a law."""
    if not reach:
        return curve.of(nominal)
    if Branch(curve).quantile is not None:
        return curve.of(WorstQuantiles(nominal, reach, p))
    return projection(curve, nominal, reach).value


def _is_straight_at(curve: Curve, end: float) -> bool:
    return not curve.smooth or any(end in span for span in curve.bridges)


class Shifts(Adversary):
    """The law of the loss lies in a ball of radius `reach` on the line (Mao, Wang and Wu, Theorem 5)."""

    rare = _RARE

    def __init__(self, ball: Wasserstein, loss: Loss):
        self.ball, self.loss = ball, loss
        self.slope, push = self._steepest()
        self.lipschitz = float(np.linalg.norm(push, ball.dual_norm))
        # The shortest move that raises the loss by 1.
        self.direction = ball._moves(unit_direction(push, ball.norm)) / (self.lipschitz or 1)
        self.reach = ball.current_radius * self.lipschitz
        self.losses = loss.on(ball.center.rows) if isinstance(ball.center, Empirical) else None
        if self.losses is not None and self.reach < 1e-15 * abs(self.losses[0]):
            self.reach = 0.0  # It is lost in the rounding of the losses.
        self.scale = float(np.abs(self.slope) @ ball.spread) + self.reach

    def _steepest(self) -> tuple[Array, Array]:
        """The steepest slope in each component, and the slope in the step δ that has the largest dual norm."""
        assert self.loss.structure is not None
        return extreme_slopes(self.loss.structure), steepest(self.loss.structure, self.ball)

    @cached_property
    def nominal(self) -> Law:
        return (
            law_of(self.loss, self.ball.center)
            if self.losses is None
            else Discrete(self.losses, self.ball.center.weights)
        )

    def _nominal_value(self, curve: Curve) -> float:
        if self.losses is None:
            return curve.of(self.nominal)
        return float(curve_weights(curve, self.losses, self.ball.center.weights) @ self.losses)

    def worst(self, branch: Branch) -> Assessment:
        if not self.reach:
            found = on_law(branch, self.nominal, _UNMOVED)
            return replace(found, worst=lambda: self.ball.center, stress=self._stress(branch, 0.0))
        if branch.quantile is not None and self.loss.is_affine:
            return replace(self.aggregate(branch, 1), worst=lambda: self._to_quantile(branch))
        if branch.quantile is not None and self.losses is not None:
            assert self.loss.structure is not None
            return worst_quantile(self.ball, self.loss.structure, branch, self.scale)
        if not (branch.extras or branch.curve.is_concave) and self.loss.is_affine:
            if self.ball.p == 2:
                return self._by_projection(branch.curve)
            if self._is_flat_on(branch.curve.bridges):
                return replace(
                    self.worst(Branch(branch.curve.envelope)), worst=lambda: self._moved(*self._shifts(branch.curve))
                )
        if (higher := branch.sole(HigherOrder)) is not None:
            return self._higher_order(*higher)
        rest, gain, curvature = split_moments(branch)
        if branch.extras and not rest.extras and rest.curve.is_linear and self.ball.p == 2 and self.loss.is_affine:
            return self._by_moments(branch.total, gain, curvature)
        curve, knots = branch.curve, np.empty(0)
        if (sole := branch.sole(Expectile)) and sole[1].is_convex:
            knots = np.array([self._expectile_tail(sole[1].odds)])
            curve = sole[1].member(knots[0]) * sole[0]
        elif branch.extras or not curve.is_concave or not (curve.is_monotone or self.loss.is_affine):
            raise UnsupportedError(
                "a Wasserstein ball is not closed under concentration, so its worst case is known for concave "
                "distortions, one VaR, one expectile, one HigherOrder, and at p=2 for MeanStd, MeanVariance and any "
                "distortion of an affine loss"
            )
        if self.ball.p > 1:
            gain = equalizing(curve, self.ball.q, 0.0)
        elif math.isinf(gain := max(map(abs, curve.end_slopes()))):
            raise InfiniteRiskError(UNBOUNDED_SPECTRUM)
        value = self._nominal_value(curve) + self.reach * gain
        if not math.isfinite(value):
            raise InfiniteRiskError(f"the tail of {self.ball.center} is too heavy for this measure")
        return Assessment(
            value,
            _METHOD,
            self.scale,
            worst=lambda: self._along_a_steepest_piece(curve) or self._moved(*self._shifts(curve)),
            stress=self._stress(Branch(curve), self.reach * gain),
            knots=lambda: self.nominal.breaks if curve.smooth else knots,
        )

    def _is_flat_on(self, spans: list[tuple[float, float]]) -> bool:
        """Whether each span of tail probabilities lies within one atom (Pesenti, Wang and Wang, Example 10)."""
        edges = self.nominal.breaks
        is_cut = (((edges > start + slack(start)) & (edges < end - slack(end))).any() for start, end in spans)
        return isinstance(self.nominal, Discrete) and math.isfinite(self.ball.p) and not any(is_cut)

    def _knots(self) -> Array:
        """A sample's tail probabilities. For another centre, the angle whose tangent is reach / deviation."""
        return np.array([math.atan2(self.reach, self.nominal.std())]) if self.losses is None else self.nominal.breaks

    def _by_projection(self, curve: Curve) -> Assessment:
        def model() -> Model:
            found = projection(curve, self.nominal, self.reach, attained=True)
            starts = np.flatnonzero(np.append(True, np.diff(found.levels) != 0))

            def rise(losses: Array, node: Array) -> Array:
                return np.where(found.is_flat[node], found.levels[node] - losses, found.shifts[node])

            return self._moved(np.add.reduceat(found.masses, starts), starts, rise)

        method = "the isotonic projection of the nominal quantiles plus a multiple of the spectrum"
        value = projection(curve, self.nominal, self.reach).value
        return Assessment(value, method, self.scale, worst=model, knots=self._knots)

    def _higher_order(self, weight: float, measure: HigherOrder) -> Assessment:
        if measure.p > self.ball.p:
            raise InfiniteRiskError(TOO_HIGH)
        if measure.p < self.ball.p:
            assert self.loss.structure is not None
            return worst_higher_order(self.ball, self.loss.structure, weight, measure, self.scale)
        # The excess over the threshold is stretched by the reach. If one atom holds it all, part of that atom moves.
        law, least = self.nominal, measure.c**-measure.p
        threshold = measure._threshold(law)
        size = law.upper_moment(threshold, measure.p) ** (1 / measure.p)

        def model() -> Model:
            if law.sf(np.nextafter(law.ppf(1 - least * (1 - 1e-9)), np.inf)) == 0:
                return self._moved(np.array([least, 1 - least]), np.array([self.reach * measure.c, 0]))
            return self._moved(
                np.ones(1), np.full(1, self.reach / size), lambda at, rate: rate * (at - threshold).clip(0)
            )

        if not math.isfinite(value := measure.of(law) + self.reach * measure.c):
            raise InfiniteRiskError(f"the tail of {self.ball.center} is too heavy for this measure")
        return Assessment(weight * value, _METHOD, self.scale, worst=model)

    def _expectile_tail(self, odds: float) -> float:
        """The member of the expectile's family with the largest worst case, which is a concave-over-linear ratio."""
        q, mean, law = self.ball.q, self.nominal.mean(), self.nominal

        def falling(z: Array) -> Array:
            tail = expit(z)
            if math.isinf(q):
                norm, growth = odds, 0.0
            else:
                inner = tail + (1 - tail) * odds**-q
                norm, growth = odds * inner ** (1 / q), odds * inner ** (1 / q - 1) * (1 - odds**-q) / q
            top = (odds - 1) * (law.tail_integral(tail) - mean * tail) + self.reach * norm
            rate = (odds - 1) * (law.quantile(tail, expit(-z)) - mean) + self.reach * growth
            return rate * (1 + (odds - 1) * tail) <= top * (odds - 1)

        return float(expit(smallest(falling, (), -23.0, 23.0)))

    def _shifts(self, curve: Curve) -> tuple[Array, Array]:
        """The probability of each stretch of outcomes, from the worst down, and how far its loss rises."""
        slopes, masses = steps_of(curve)
        if self.ball.p > 1:
            shifts = signed_power(slopes / np.abs(slopes).max(), self.ball.q - 1)
            size = 1.0 if math.isinf(self.ball.p) else (masses @ np.abs(shifts) ** self.ball.p) ** (1 / self.ball.p)
            return masses, self.reach * shifts / size
        side = 1 if abs(slopes[0]) >= abs(slopes[-1]) else -1
        is_straight = _is_straight_at(curve, (1 - side) / 2)
        mass = masses[::side][0] if is_straight and self.loss.is_affine else self.rare * min(masses[::side][0] * 1e3, 1)
        return np.array([mass, 1 - mass])[::side], np.array([math.copysign(self.reach, slopes[::side][0]) / mass, 0])[
            ::side
        ]

    def _along_a_steepest_piece(self, curve: Curve) -> Model | None:
        """At p=1, a finite move attains the worst case if the tail of most weight has scenarios on a steepest piece."""
        if self.loss.is_affine or self.losses is None or not _is_straight_at(curve, 0.0):
            return None
        centre, order = self.ball.center, np.argsort(-self.losses)
        rows, weights, losses = centre.rows[order], centre.weights[order], self.losses[order]
        # Scenarios with equal losses have an equal claim to the tail.
        tie = np.unique(-losses, return_inverse=True)[1]
        totals = np.bincount(tie, weights)
        room = (steps_of(curve)[1][0] - (running(totals) - totals))[tie]
        for direction in (self.direction, self._own_direction(rows[room > _RARE])):
            gains = self.loss.on(rows + self.reach * direction) - losses
            steep = weights * (gains > (1 - _NEARLY) * self.reach) * (room > _RARE)
            if steep.any():
                shares = room / np.bincount(tie, steep)[tie].clip(_RARE**2)
                moving = steep * np.where(shares < 1 - _RARE, shares, 1)
                atoms = np.vstack([rows, rows + self.reach / moving.sum() * direction])
                masses = np.append(weights - moving, moving)
                return centre.moved(atoms[masses > 0], masses[masses > 0])._with(note=_MOVED)
        return None

    def _own_direction(self, rows: Array) -> Array:
        """As `direction`, for the steepest of the pieces on which some scenarios lie. Several may be as steep."""
        if self.loss.structure is None:  # A recourse does not show its pieces.
            return self.direction
        pieces, felt = self.loss.structure.maxima, self.ball._felt(self.loss.structure)
        values = pieces.constant + rows @ pieces.slope.T
        pushes = felt.slope + sum(felt.maxima.slope[one[values[:, one].argmax(axis=1)]] for one in pieces.groups)
        push = max(pushes, key=lambda push: np.linalg.norm(push, self.ball.dual_norm), default=felt.slope)
        return self.ball._moves(unit_direction(push, self.ball.norm)) / self.lipschitz

    def _moved(self, masses: Array, shifts: Array, rise: Callable[[Array, Array], Array] | None = None) -> Model:
        """The centre with the loss raised by `shifts`, or by rise(loss, shift), on stretches of outcomes."""
        centre, direction = self.ball.center, self.direction
        edges = running(masses)
        rise = rise or (lambda losses, shift: shift)
        if self.losses is not None:
            order = np.argsort(-self.losses)
            own = running(centre.weights[order])
            cuts = np.union1d(np.append(0, own), edges)
            cuts = cuts[np.append(np.diff(cuts) > 1e-14 * cuts[1:], True)]
            middle = (cuts[1:] + cuts[:-1]) / 2
            source = order[np.searchsorted(own, middle)]
            moves = rise(self.losses[source], shifts[np.searchsorted(edges, middle)])
            return centre.moved(centre.rows[source] + np.outer(moves, direction), np.diff(cuts))._with(note=_MOVED)
        constant = float(self.loss.affine_parts()[0])

        def lift(losses: Array, tail: Array) -> Array:
            return rise(losses, shifts[np.minimum(np.searchsorted(edges, tail), len(edges) - 1)])

        def draw(size: int, generator: np.random.Generator) -> Array:
            rows = centre._draw(size, generator)
            losses = constant + rows @ self.slope
            return rows + np.outer(lift(losses, self.nominal.sf(losses)), direction)

        def quantile(tail: Array, body: Array) -> Array:
            losses = self.nominal.quantile(tail, body)
            return losses - constant + lift(losses, tail)

        return Sampled(centre, draw, self.slope, Quantiles("the moved distribution", quantile, breaks=edges))._with(
            note=_MOVED
        )

    def _to_quantile(self, branch: Branch) -> Model:
        assert branch.quantile is not None
        _, tail, is_right = branch.quantile
        if not is_right:  # The left quantile rises only if a little more than the tail does.
            tail += 1e-8 * min(tail, 1 - tail)
        target = Curve(steps=[((tail, is_right), 1.0)]).of(self.law(1))
        return self._moved(
            np.array([tail, 1 - tail]),
            np.array([1, 0]),
            lambda losses, top: top * np.maximum(target - losses, 0),
        )

    def _by_moments(self, total: float, gain: float, curvature: float) -> Assessment:
        mean, deviation = self.nominal.mean(), self.nominal.std()
        shift, stretch = best_move(total, gain, curvature, deviation, self.reach)
        value = total * (mean + shift) + gain * (deviation + stretch) + curvature * (deviation + stretch) ** 2

        def rise(losses: Array, side: Array) -> Array:
            return shift + stretch * ((losses - mean) / deviation if deviation else side)

        return Assessment(
            value, _METHOD, self.scale, worst=lambda: self._moved(np.full(2, 0.5), np.array([1, -1]), rise)
        )

    def _stress(self, branch: Branch, premium: float) -> Callable[[], tuple[Array, Array]] | None:
        """The nominal weights, and a pair of points whose losses differ by the premium."""
        losses, centre = self.losses, self.ball.center
        if losses is None or not self.loss.is_affine:
            return None
        step = self.direction * premium
        return lambda: (
            np.vstack([centre.rows, step, 0 * step]),
            np.append(branch_weights(branch, losses, centre.weights), [1, -1]),
        )

    def law(self, order: int) -> Law:
        if not self.reach:
            return self.nominal
        if self.ball.p == 1 and order == 2:
            raise InfiniteRiskError(NO_BOUND)
        if not self.loss.is_affine:
            raise UnsupportedError(f"the robust model is known for an affine loss only, and {self.loss.obstacle}")
        if order == 2 or math.isinf(self.ball.p):
            return Comonotone.of(0.0, (1.0, self.nominal), (self.reach, pareto(self.ball.p, 1 - 1 / self.ball.p)))
        return WorstQuantiles(self.nominal, self.reach, self.ball.p)

    def aggregate(self, branch: Branch, order: int) -> Assessment:
        if order == 1 and branch.quantile is not None and not self.loss.is_affine and self.losses is not None:
            return replace(self.worst(branch), worst=None)
        found = replace(super().aggregate(branch, order), scale=self.scale)
        if order == 1 or not math.isfinite(found.value):
            return replace(found, knots=self._knots) if branch.quantile else found
        curve = branch.curve
        for (weight, extra), tail in zip(branch.extras, found.knots(), strict=False):
            curve = curve + extra.member(tail) * weight if isinstance(extra, Expectile) else curve
        if len(found.knots()) < len(branch.extras):
            return found
        stress = self._stress(Branch(curve), found.value - self._nominal_value(curve))
        return replace(
            found, stress=stress, knots=lambda: np.append(found.knots(), self.nominal.breaks if curve.smooth else [])
        )


class Bounded(Transport):
    """An affine loss with a support: where the worst case without it stays inside, it is the answer."""

    def __init__(self, ball: Wasserstein, loss: Loss):
        assert loss.structure is not None
        super().__init__(ball, loss.structure)
        self.free = Shifts(ball, loss)

    def worst(self, branch: Branch) -> Assessment:
        return inside_support(self.ball, self.free, branch) or super().worst(branch)

    def shortfall(self, tail: float) -> float:
        found = inside_support(self.ball, self.free, Branch(Curve([(tail, 1.0)])))
        return super().shortfall(tail) if found is None else found.value
