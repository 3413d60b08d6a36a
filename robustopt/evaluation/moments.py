"""Sets given by a mean and a covariance, or by a central moment, facing a loss that is affine in X."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from robustopt._checks import Array
from robustopt.ambiguity import CentralMoment, DelageYe, TwoMoments
from robustopt.distributions import (
    Comonotone,
    Discrete,
    Empirical,
    Law,
    Model,
    Moments,
    Normal,
    Quantiles,
    Sampled,
    Scalar,
)
from robustopt.distributions.extremal import (
    central_moment_bound,
    delage_ye_bound,
    deviation_bound,
    gelbrich_bound,
    pareto,
)
from robustopt.errors import UnsupportedError
from robustopt.evaluation.adversary import Adversary, Assessment, adversary
from robustopt.evaluation.chebyshev import Chebyshev
from robustopt.evaluation.extremes import continuous_extreme, extreme, two_points
from robustopt.evaluation.moment_primal import in_whitened_terms
from robustopt.losses import Loss
from robustopt.measures import Branch, Curve, split_moments
from robustopt.measures.curve import Smooth

_METHOD = "the measure of the extremal distribution with the worst moments"


@adversary.register
def _(ambiguity: TwoMoments, loss: Loss) -> Adversary:
    structure = loss.structure
    if structure is not None and structure.is_affine:
        return Projection(ambiguity, structure.constant, structure.slope)
    if structure is None or ambiguity.shape:
        needed = "with a shape needs an affine" if ambiguity.shape else "needs a piecewise affine or quadratic"
        raise UnsupportedError(f"a moment set {needed} loss, and {loss.obstacle}")
    tracking = structure.deviation is not None and not isinstance(ambiguity, DelageYe)
    return (Tracking if tracking else Chebyshev)(ambiguity, structure)


def best_move(mean_gain: float, gain: float, curvature: float, deviation: float, reach: float) -> tuple[float, float]:
    """The (a, b) with a² + b² ≤ reach² and s = deviation + b ≥ 0 that maximize mean_gain·a + gain·s + curvature·s²."""
    if reach == 0:
        return 0.0, 0.0

    def turn(angle: float) -> float:
        return (gain + 2 * curvature * (deviation + reach * math.sin(angle))) * math.cos(angle) - abs(
            mean_gain
        ) * math.sin(angle)

    if not curvature:
        angle = math.atan2(gain, abs(mean_gain))
    elif gain < 0:
        raise UnsupportedError("on a ball, a variance cannot be added to a measure that rewards deviation")
    else:
        low = 1e-12
        angle = (
            math.pi / 2
            if turn(math.pi / 2) >= 0
            else 0.0
            if turn(low) <= 0
            else brentq(turn, low, math.pi / 2, xtol=1e-15)
        )
    stretch = max(reach * math.sin(angle), -deviation)
    return math.copysign(math.sqrt(max(reach**2 - stretch**2, 0)), mean_gain), stretch


class Projection(Adversary):
    """The loss has mean `mean` and deviation `deviation` at the centre, and the radius moves them by `reach`."""

    def __init__(self, ambiguity: TwoMoments, constant: float, slope: Array):
        self.ambiguity, self.slope, self.constant = ambiguity, slope, float(constant)
        self.mean = float(constant + slope @ ambiguity.moments.mean)
        self.exposure, self.push = in_whitened_terms(ambiguity, slope)
        self.deviation, self.reach = float(np.linalg.norm(self.exposure)), float(np.linalg.norm(self.push))
        self.scale = float(np.abs(slope) @ ambiguity.spread) + self.reach

    def worst(self, branch: Branch) -> Assessment:
        if not self.deviation and not self.reach:
            return Assessment(branch.total * self.mean, "the loss is constant", worst=lambda: self.ambiguity.nominal)
        rest, gain, curvature = split_moments(branch)
        coefficient, law = extreme(rest, self.ambiguity.shape)
        gain += coefficient
        if isinstance(self.ambiguity, DelageYe):
            if curvature:
                raise UnsupportedError("MeanVariance has no closed form on a DelageYe set")
            second, shrinks, gain = self.ambiguity.gamma2, gain < 0, max(gain, 0.0)  # The variance is only bounded.
            lead = min(
                abs(branch.total) / (math.hypot(branch.total, gain) or 1) * math.sqrt(second),
                math.sqrt(self.ambiguity.gamma1),
            )
            shift = math.copysign(lead, branch.total) * self.deviation
            stretch = (-1 if shrinks else math.sqrt(max(second - lead**2, 0)) - 1) * self.deviation
        else:
            shift, stretch = best_move(branch.total, gain, curvature, self.deviation, self.reach)
        spread = self.deviation + stretch
        value = branch.total * (self.mean + shift) + gain * spread + curvature * spread**2

        def continuous() -> Model | None:
            found = continuous_extreme(rest, self.ambiguity.shape)
            return None if found is None else self.model(found, shift, stretch)

        return Assessment(
            value, _METHOD, self.scale, worst=lambda: self.model(law(), shift, stretch), continuous=continuous
        )

    def model(self, law: Law, shift: float, stretch: float) -> Model:
        """X = μ + Lz + move·(shift + stretch·Z), where z is white and its component along the loss is Z ~ `law`."""
        ambiguity, moments = self.ambiguity, self.ambiguity.moments
        along = self.exposure / (self.deviation or 1)
        if self.reach:
            move = ambiguity._moves(self.push) * ambiguity.current_radius / self.reach**2
        else:
            move = moments.factor @ along / (self.deviation or 1)
        mean, lead = moments.mean + shift * move, moments.factor @ along + stretch * move
        rest = moments.factor - np.outer(moments.factor @ along, along)
        note = "a distribution with the worst mean and covariance"
        if ambiguity.shape == "gaussian":
            return Normal.from_moments(
                Moments(mean, np.column_stack([lead, rest]), moments.labels, moments.scalar)
            )._with(note=note)
        if isinstance(law, Discrete):
            rows, weights = _with_residual(law, lead, rest if rest.shape[1] > 1 or not self.deviation else rest[:, :0])
            return Empirical(mean + rows, weights)._with(labels=moments.labels, scalar=moments.scalar, note=note)

        def draw(size: int, generator: np.random.Generator) -> Array:
            return (
                mean
                + np.outer(law.rvs(size, generator), lead)
                + generator.standard_normal((size, rest.shape[1])) @ rest.T
            )

        along_loss = Comonotone.of(float(self.slope @ mean), (self.deviation + stretch, law))
        factor = np.column_stack([lead, rest])
        return Sampled(ambiguity.nominal, draw, self.slope, along_loss)._with(note=note, mean=mean, _factor=factor)

    def law(self, order: int) -> Law:
        ambiguity, shape = self.ambiguity, self.ambiguity.shape
        if isinstance(ambiguity, DelageYe):
            return Comonotone.of(
                self.mean, (self.deviation, delage_ye_bound(order, ambiguity.gamma1, ambiguity.gamma2))
            )
        base = deviation_bound(order, shape)
        if shape is None or not self.reach:
            return Comonotone.of(self.mean, (self.deviation, base), (self.reach, pareto(2, 1 / order)))
        extra = gelbrich_bound(order, shape)
        if order == 2:
            # A shaped ball is not convex, so the worst tail integral needs its concave envelope.
            part = Smooth(
                object(),
                lambda t: self.deviation * base.tail_integral(t) + self.reach * extra.tail_integral(t),
                lambda t, u: self.deviation * base.quantile(t, u) + self.reach * extra.quantile(t, u),
                tuple(base.breaks),
            )
            envelope = Curve(smooth=[(part, 1.0)]).envelope
            law = Quantiles(
                f"the robust model of {ambiguity}", envelope.slope, lambda t, u: envelope(t), envelope.breaks
            )
            return Comonotone.of(self.mean, (1.0, law))

        def quantile(tail: Array, body: Array) -> Array:
            z = base.quantile(tail, body)
            stretch = np.maximum(self.reach * z / np.hypot(1, z), -self.deviation)
            free = self.deviation * z + self.reach * np.hypot(1, z)
            return np.where(stretch > -self.deviation, free, math.sqrt(max(self.reach**2 - self.deviation**2, 0)))

        return Comonotone.of(
            self.mean, (1.0, Quantiles(f"the robust model of {ambiguity}", quantile, breaks=base.breaks))
        )

    def aggregate(self, branch: Branch, order: int) -> Assessment:
        angle = np.array([math.atan2(self.reach, self.deviation)])
        return replace(super().aggregate(branch, order), scale=self.scale, knots=angle.copy)


def _with_residual(law: Discrete, lead: Array, rest: Array) -> tuple[Array, Array]:
    """Atoms Z·lead ± a column of `rest`, which keep Z's law and add the covariance rest·rest'."""
    count, columns = len(law.atoms), rest.shape[1]
    if not columns:
        return np.outer(law.atoms, lead), law.weights
    # Only likely atoms carry a residual; equal |Z| share a column, so that a symmetric law stays symmetric.
    size = np.unique(np.abs(law.atoms).round(9), return_inverse=True)[1]
    rank = np.argsort(np.argsort(-np.bincount(size, law.weights)))[size]
    copies = math.ceil(columns / np.count_nonzero(np.bincount(size, law.weights) > law.weights.max() / 100))
    atom = np.repeat(np.arange(count), copies)
    column, weights = (
        (rank[atom] * copies + np.tile(np.arange(copies), count)) % columns,
        law.weights[atom] / copies,
    )
    residual = (rest / np.sqrt(np.bincount(column, weights, columns))).T[column]
    centre = np.outer(law.atoms[atom], lead)
    return np.vstack([centre + residual, centre - residual]), np.tile(weights / 2, 2)


class Tracking(Chebyshev):
    """|c + v'X|ᵖ: by Jensen its mean is largest when the error has one size, its root mean square."""

    def worst(self, branch: Branch) -> Assessment:
        if branch.shortfall is None or branch.shortfall[1] < 1:
            return super().worst(branch)
        assert self.structure.deviation is not None
        power, constant, slope = self.structure.deviation
        error = Projection(self.ambiguity, constant, slope)
        size = math.hypot(error.mean, error.deviation)
        value = branch.total * (self.structure.constant + (size + error.reach) ** power)

        def worst() -> Model:
            share = (error.mean / size, error.deviation / size) if size else (1.0, 0.0)
            law = two_points(min(max((1 + share[0]) / 2, 1e-15), 1 - 1e-15))
            return error.model(law, error.reach * share[0], error.reach * share[1])

        return Assessment(
            float(value),
            "the root mean square of the error at the worst moments",
            error.scale**power,
            worst=worst,
        )

    def shortfall(self, tail: float) -> float:
        return self.worst(Branch(Curve([(1.0, 1.0)]))).value if tail == 1 else super().shortfall(tail)


class Central(Adversary):
    def __init__(self, ambiguity: CentralMoment, loss: Loss):
        if not loss.is_affine:
            raise UnsupportedError(f"a CentralMoment set needs an affine loss, and {loss.obstacle}")
        constant, (slope,) = loss.affine_parts()
        self.ambiguity, self.sign = ambiguity, math.copysign(1, slope)
        self.mean, self.reach = (
            float(constant + slope * ambiguity.mean),
            abs(slope) * ambiguity.current_radius,
        )

    def worst(self, branch: Branch) -> Assessment:
        ambiguity = self.ambiguity
        if not self.reach:
            return Assessment(
                branch.total * self.mean, "the loss is constant", worst=lambda: Empirical([ambiguity.mean])
            )
        rest, gain, curvature = split_moments(branch) if ambiguity.p == 2 else (branch, 0.0, 0.0)
        if rest.extras and ambiguity.p != 2:
            raise UnsupportedError("for p other than 2 the worst case is known for distortions only")
        value, law = extreme(rest, None, ambiguity.p)
        premium = (value + gain) * self.reach + curvature * self.reach**2
        note = "the distribution that makes the bound by the dual norm tight"

        def worst() -> Model:
            if premium <= 0:  # The moment is only bounded, so the set holds a constant.
                return Empirical([ambiguity.mean])._with(note="the mean itself")
            found = law()
            assert isinstance(found, Discrete)
            atoms = ambiguity.mean + self.sign * ambiguity.current_radius * found.atoms
            return Empirical(atoms, found.weights)._with(note=note)

        def continuous() -> Model | None:
            if (found := continuous_extreme(rest, None, ambiguity.p)) is None:
                return None
            return Scalar(Comonotone.of(ambiguity.mean, (self.sign * ambiguity.current_radius, found)))._with(note=note)

        risk = branch.total * self.mean + max(premium, 0.0)
        return Assessment(risk, _METHOD, self.reach, worst=worst, continuous=continuous)

    def law(self, order: int) -> Law:
        return Comonotone.of(self.mean, (self.reach, central_moment_bound(order, self.ambiguity.p)))


adversary.register(CentralMoment, Central)
