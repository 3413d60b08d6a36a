"""The laws with mean 0 and unit deviation on which a measure is largest."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize_scalar

from robustopt._checks import Array
from robustopt.distributions import Discrete, Law, Quantiles
from robustopt.distributions.continuous import Standard
from robustopt.distributions.numerics import hull, integrate_tails
from robustopt.errors import InfiniteRiskError, UnsupportedError
from robustopt.evaluation.conic import nudged
from robustopt.measures import Branch, Curve, Extra, even_knots
from robustopt.measures.curve import GRID
from robustopt.measures.steep import RAREST, worst_ray

Extreme = tuple[float, Callable[[], Law]]  # The largest value, and a law that has it or nearly.

_FLAT = 1e-9  # A worst case below this share of the distortion's size comes from a spectrum that is constant.


def two_points(tail: float) -> Discrete:
    """The standardized law on two points whose upper one has probability `tail`."""
    odds = math.sqrt((1 - tail) / tail)
    return Discrete(np.array([-1 / odds, odds]), np.array([1 - tail, tail]))


def signed_power(values: Array, exponent: float) -> Array:
    return np.sign(values) * np.abs(values) ** exponent


def steps_of(curve: Curve) -> tuple[Array, Array]:
    """The slopes and widths of fine chords of the envelope, from the worst outcomes to the best."""
    if curve.smooth:
        envelope = curve.envelope
        knots = np.concatenate([nudged(curve).breaks, [0.0, 1.0], even_knots(envelope, 4096, 2 / 3)])
        knots = np.unique(knots)
        knots = knots[np.append(np.diff(knots) > 1e-9 * knots[1:], True)]
    else:
        knots = np.union1d([0.0, 1.0], nudged(curve).breaks)
    values = curve(knots)
    corners = hull(knots, values)
    return np.diff(values[corners]) / np.diff(knots[corners]), np.diff(knots[corners])


def _aligned(curve: Curve, q: float, centre: float) -> tuple[Law, float]:
    """The law that makes Hölder's inequality an equality, and the unit in which it measures the slopes."""
    probe = np.geomspace(1e-6, 0.5, 12)
    unit = max(np.abs(curve.slope(t, u) - centre).max() for t, u in ((probe, 1 - probe), (1 - probe, probe))) or 1.0
    law = Quantiles("Z", lambda t, u: signed_power((curve.slope(t, u) - centre) / unit, q - 1), breaks=curve.breaks)
    return law, unit


def equalizing(curve: Curve, q: float, centre: float) -> float:
    """The riskmetric of that law, scaled to E|Z|ᵖ = 1."""
    law, unit = _aligned(curve, q, centre)
    if curve.is_mixture:
        slopes, masses = curve.spectrum()
        atoms = signed_power((slopes - centre) / unit, q - 1)
        gains = atoms * (slopes - centre)
        risk, power = float(masses @ gains), float(masses @ np.abs(gains)) / unit
    else:
        power = integrate_tails(
            lambda t, u: np.abs(law.quantile(t, u) * (curve.slope(t, u) - centre)) / unit, law.breaks
        )
        risk = math.inf if math.isinf(power) else curve.of(law) - (centre * law.mean() if centre else 0)
    if curve.steps or not math.isfinite(risk):
        raise InfiniteRiskError(
            f"the spectrum is not in L^{q:g}: it weighs the extreme outcomes more than this set can restrain them"
        )
    return float(risk / power ** (1 - 1 / q)) if power > 0 else 0.0


def _symmetrized(curve: Curve) -> Curve:
    """On a symmetric law ρ(L) = ρ(−L), and the average of the two has a symmetric extreme."""
    return (curve + curve.mirrored()) * 0.5


def continuous_extreme(branch: Branch, shape: str | None, p: float = 2) -> Law | None:
    """The law whose quantiles follow a smooth spectrum (Li, Theorem 2), where that is the extreme one."""
    if branch.extras or branch.curve.steps or shape not in (None, "symmetric"):
        return None
    envelope, q = (_symmetrized(branch.curve) if shape else branch.curve).envelope, p / (p - 1)
    if not envelope.smooth or extreme(branch, shape, p)[0] <= _FLAT * np.abs(branch.curve(GRID)).max():
        return None
    law, _ = _aligned(envelope, q, envelope.centre(q))
    mean = law.mean()
    size = integrate_tails(lambda t, u: np.abs(law.quantile(t, u) - mean) ** p, law.breaks) ** (1 / p)
    return Quantiles(
        "the worst standardized distribution", lambda t, u: (law.quantile(t, u) - mean) / size, breaks=law.breaks
    )


@lru_cache(maxsize=256)
def _of_curve(curve: Curve, symmetric: bool, p: float) -> Extreme:
    if p == 2 and (ray := worst_ray(curve, symmetric)):
        points = _three_points(ray[1], p) if symmetric else two_points(ray[1])
        return ray[0], lambda: points
    if symmetric:
        curve = _symmetrized(curve)
    envelope, q = curve.envelope, p / (p - 1)
    centre = envelope.centre(q)
    value = 0.0 if envelope.is_linear else equalizing(envelope, q, centre)

    def law() -> Law:
        if envelope.is_linear:
            return _vanishing(curve, symmetric, p)
        slopes, masses = steps_of(curve)
        atoms = signed_power((slopes - centre) / np.abs(slopes - centre).max(), q - 1)
        if symmetric:
            atoms, masses = np.append(atoms, -atoms), np.append(masses, masses) / 2
        atoms = atoms - masses @ atoms
        return Discrete(atoms / (masses @ np.abs(atoms) ** p) ** (1 / p), masses)

    return value, law


def _three_points(tail: float, p: float) -> Discrete:
    """The symmetric law with E|Z|ᵖ = 1 that is 0 but for two points of probability `tail`."""
    return Discrete(np.array([-1, 0, 1]) * (2 * tail) ** (-1 / p), np.array([tail, 1 - 2 * tail, tail]))


def _vanishing(curve: Curve, symmetric: bool, p: float) -> Law:
    """Where nothing beats a constant loss: a law that keeps its spread in very rare outcomes."""
    both_ends = _three_points(0.5 if curve.is_linear else RAREST, p)
    if symmetric or p != 2:
        return both_ends
    return max((both_ends, two_points(RAREST), two_points(1 - RAREST)), key=curve.of)


class _SpikeAndUniform(Law):
    """The law with variance 1 that is uniform around 0 with probability `mass`, and otherwise 0."""

    def __init__(self, mass: float):
        self.mass, self.reach, self.breaks = mass, math.sqrt(3 / mass), np.array([mass / 2, 1 - mass / 2])

    def __repr__(self) -> str:
        return f"uniform with probability {self.mass:.4g}, else 0"

    def quantile(self, tail: Array, body: Array) -> Array:
        return np.sign(body - tail) * self.reach * np.maximum(1 - 2 * np.minimum(tail, body) / self.mass, 0)

    def tails(self, x: Array) -> tuple[Array, Array]:
        beyond = self.mass * np.maximum(1 - np.abs(x) / self.reach, 0) / 2
        return np.where(x >= 0, beyond, 1 - beyond), np.where(x >= 0, 1 - beyond, beyond)

    def tail_integral(self, tail: Array) -> Array:
        small = np.minimum(np.minimum(tail, 1 - tail), self.mass / 2)
        return np.asarray(self.reach * small * (1 - small / self.mass))

    def upper_moment(self, threshold: float, p: float) -> float:
        top, bottom = (max(end - threshold, 0) ** (p + 1) for end in (self.reach, -self.reach))
        return self.mass * (top - bottom) / (2 * self.reach * (p + 1)) + (1 - self.mass) * max(-threshold, 0) ** p


def single_tail(curve: Curve) -> float | None:
    """The tail probability, if the curve is the mean (times any number) plus at most one VaR or ES, added."""
    parts = [
        *((tail, size) for (tail, _), size in curve.steps.items()),
        *((t, w) for t, w in curve.hinges.items() if t < 1),
    ]
    if curve.smooth or len(parts) > 1 or any(weight < 0 or not 0 < tail < 1 for tail, weight in parts):
        return None
    return parts[0][0] if parts else 1.0


def _unimodal(curve: Curve) -> Extreme:
    """Such laws are mixtures of centred uniform laws, and one of them beside a spike at 0 is extreme."""
    if (tail := single_tail(curve)) is None:
        raise UnsupportedError(
            "the symmetric-unimodal shape has an exact worst case only for the mean with one VaR or ES"
        )
    least = min(2 * min(tail, 1 - tail), 1.0) if tail < 0.5 or not curve.steps else 1.0
    if least in (0, 1) and (curve.steps or tail == 1):
        return 0.0, lambda: _SpikeAndUniform(min(max(1 - tail, 1e-3 * (tail == 1)), 1.0))
    result = minimize_scalar(
        lambda log: -curve.of(_SpikeAndUniform(math.exp(log))),
        bounds=(math.log(least / 2), 0),
        options={"xatol": 1e-10},
    )
    law = max((_SpikeAndUniform(mass) for mass in (math.exp(result.x), 1.0)), key=curve.of)
    return curve.of(law), lambda: law


@lru_cache(maxsize=256)
def _of_shaped_extra(extra: Extra, shape: str) -> Extreme:
    """These measures turn on one upper moment. Its extreme law is 0, or else two points or a centred uniform law."""

    def law(log_mass: float) -> Law:
        mass = math.exp(log_mass)
        return _three_points(mass / 2, 2) if shape == "symmetric" else _SpikeAndUniform(mass)

    # The mass is of the order of the rarer point's without a shape. Where that vanishes, a mass of 1 is worst.
    tail = extra.extreme_tail()[1]
    least = math.log((min(tail, 1 - tail) or 1.0) / 1000)
    result = minimize_scalar(lambda log: -extra.of(law(log)), bounds=(least, 0), options={"xatol": 1e-9})
    found = max(law(0.0), law(result.x), key=extra.of)
    return extra.of(found), lambda: found


def extreme(branch: Branch, shape: str | None, p: float = 2) -> Extreme:
    """The largest value of a homogeneous branch over the laws with mean 0, E|Z|ᵖ = 1 and this shape."""
    if shape == "gaussian":
        return branch.of(Standard()), Standard
    if not branch.extras:
        return _unimodal(branch.curve) if shape == "symmetric-unimodal" else _of_curve(branch.curve, bool(shape), p)
    weight, extra = branch.extras[0]
    assert isinstance(extra, Extra)
    if p != 2 or len(branch.extras) > 1 or not branch.curve.is_linear or not extra.is_convex:
        raise UnsupportedError(f"{extra} has a known worst case only when convex, and beside the mean at most")
    bound, tail = extra.extreme_tail()
    if math.isinf(bound):
        raise InfiniteRiskError(f"{extra} needs a moment above the second, which this set does not bound")
    if shape:
        value, shaped = _of_shaped_extra(extra, shape)
        return weight * value, shaped
    law = two_points(min(max(tail, 1e-15), 1 - 1e-15))
    return weight * extra.of(law), lambda: law
