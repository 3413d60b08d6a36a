"""Entropic value at risk."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from robustopt import _checks
from robustopt._checks import Array
from robustopt.distributions import Comonotone, Discrete, Law
from robustopt.distributions.continuous import Standard
from robustopt.errors import UnsupportedError
from robustopt.measures.base import Branch
from robustopt.measures.deviations import Extra

_COLDEST = 1e-13  # The least t that is tried, as a share of the law's spread. The risk is then the largest loss.


class EVaR(Extra):
    """Entropic value at risk (EVaR): the least value of t·log(E exp(L/t) / (1 − level)) over t > 0.

    It is coherent, and at least as large as the expected shortfall at the same level. It is infinite if the tail of the
    loss L is heavier than exponential.

    Args:
        level: Between 0 and 1, such as 0.95.
    """

    level: float
    entropy: float  # It is the worst mean over the laws within this relative entropy of the loss's own.

    def __init__(self, level: float):
        level = _checks.level("level", level)
        self._set(_name=f"EVaR({level:.10g})", level=level, entropy=-math.log1p(-level))

    def of(self, law: Law) -> float:
        if isinstance(law, Discrete):
            return self.on_sample(law.atoms, law.weights)[0]
        if isinstance(law, Comonotone) and len(law.parts) == 1:
            scale, part = law.parts[0]
            return law.shift + scale * self.of(part)
        if not law.has_light_tail(1):
            return math.inf
        return math.sqrt(2 * self.entropy) if isinstance(law, Standard) else self.on_light_tail(law)[0]

    def on_sample(self, losses: Array, probabilities: Array) -> tuple[float, float, Array]:
        """The risk, the best t, and the tilted probabilities under which the risk is the mean."""
        is_possible = probabilities > 0
        top = losses[is_possible].max()
        width = top - losses[is_possible].min()
        drops = np.where(is_possible, losses - top, 0) / (width or 1)

        def tilt(log_rate: float) -> tuple[Array, float]:
            tilted = probabilities * np.exp(math.exp(log_rate) * drops)
            return tilted / tilted.sum(), math.log(tilted.sum())

        def surplus(log_rate: float) -> float:
            tilted, log_mean = tilt(log_rate)
            return math.exp(log_rate) * float(tilted @ drops) - log_mean - self.entropy

        coldest = -math.log(_COLDEST)
        if surplus(coldest) <= 0:
            return float(top), 0.0, tilt(coldest)[0]
        warmest = math.log(self.entropy) / 2  # By Hoeffding's lemma, the tilt's entropy is at most rate²/8.
        log_rate = brentq(surplus, warmest, coldest, xtol=1e-13) if surplus(warmest) < 0 else warmest
        (tilted, log_mean), t = tilt(log_rate), width * math.exp(-log_rate)
        return float(top + t * (log_mean + self.entropy)), float(t), tilted

    def on_light_tail(self, law: Law) -> tuple[float, float]:
        """The risk and the best t, for a law with an exponential moment."""
        low, middle, high = law.ppf([0.25, 0.5, 1 - (1 - self.level) / 4])
        spread = float(high - low) or abs(float(middle)) or 1.0

        def bound(log_t: float) -> float:
            t = spread * math.exp(log_t)
            return t * (law.log_mgf(1 / t) + self.entropy)

        # Walk downhill in steps of 1, from a t at which the moment is finite.
        log_t, value = 0.0, bound(0.0)
        for step in (1, -1):
            while math.log(_COLDEST) < log_t + step < 100 and (
                (other := bound(log_t + step)) < value or value == math.inf
            ):
                log_t, value = log_t + step, other
        ceiling = value + spread
        found = minimize_scalar(
            lambda log: min(bound(log), ceiling + spread * abs(log - log_t)),
            bounds=(log_t - 1, log_t + 1),
            options={"xatol": 1e-7},
        )
        if not math.isfinite(bound(found.x - 1e-4)):
            raise UnsupportedError(f"{self} of {law} turns on probabilities that are too small to integrate.")
        return min(float(found.fun), value), spread * math.exp(found.x)

    def scenario_weights(self, losses: Array, probabilities: Array) -> Array:
        return self.on_sample(losses, probabilities)[2]

    def extreme_tail(self) -> tuple[float, float]:
        return math.inf, 0.0


def entropic_parts(branch: Branch) -> list[tuple[float, EVaR]]:
    """The EVaR in a branch, each with its weight."""
    return [(weight, extra) for weight, extra in branch.extras if isinstance(extra, EVaR)]


def is_entropic_sum(branch: Branch) -> bool:
    """Whether a branch is some EVaR plus, at most, a concave distortion. It is then concave in the probabilities."""
    has_only_evar = 0 < len(entropic_parts(branch)) == len(branch.extras)
    return has_only_evar and branch.curve.is_concave and not branch.curve.steps
