"""The law of a scalar loss, and the discrete case."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import expit, logsumexp

from robustopt._checks import Array
from robustopt.distributions.numerics import (
    DEPTH,
    cumulative_integral,
    integrate_tails,
    running,
    slack,
    smallest,
)
from robustopt.errors import ModelError


class Law:
    """The distribution of a scalar loss, such as `robust_model` returns. Its methods are named as in `scipy.stats`.

    A subclass defines `quantile`, or `tails`, or both.
    """

    breaks: Array = np.empty(0)  # Tail probabilities where the quantile function is not smooth.

    def quantile(self, tail: Array, body: Array) -> Array:
        """The left quantile at the levels `body`. `tail` is 1 − body, given separately to keep digits near 1."""
        found = smallest(lambda x: self._reaches(x, tail, body), np.shape(tail))
        return np.where(np.abs(found) < 1e150, found, np.copysign(np.inf, found))

    def _reaches(self, x: Array, tail: Array, body: Array) -> Array:
        """Whether P(loss ≤ x) is at least `body`, judged on the side where the probability has its digits."""
        above, below = self.tails(x)
        return np.where(tail < 0.5, above <= tail + slack(tail), (below >= body - slack(body)) & (below > 0))

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(loss > x) and P(loss ≤ x)."""
        z = smallest(lambda z: self.quantile(expit(z), expit(-z)) <= x, np.shape(x), -DEPTH, DEPTH)
        z = np.where(np.abs(z) < DEPTH, z, np.copysign(np.inf, z))
        return expit(z), expit(-z)

    def tail_integral(self, tail: Array) -> Array:
        """The integral of the quantile function over the top `tail` of the levels, which is tail × ES(1 − tail)."""
        return cumulative_integral(self.quantile, tail, self.breaks)

    def excess(self, x: Array) -> Array:
        """The expectation of max(loss − x, 0) for each entry of the array `x`. `stop_loss` also takes a number."""
        above = self.tails(x)[0]
        return np.maximum(self.tail_integral(above) - x * above, 0)

    def cdf(self, x: Any) -> Any:
        """The distribution function: the probability that the loss is at most `x`."""
        return self.tails(_points(x))[1][()]

    def sf(self, x: Any) -> Any:
        """The survival function: the probability that the loss exceeds `x`."""
        return self.tails(_points(x))[0][()]

    def ppf(self, level: Any) -> Any:
        """The quantile: the smallest x that the loss stays at or below with probability `level`."""
        body = np.asarray(level, dtype=float)
        if not ((body >= 0) & (body <= 1)).all():
            raise ModelError(f"level must be in [0, 1], got {level}.")
        with np.errstate(divide="ignore"):
            return np.asarray(self.quantile(1 - body, body))[()]

    def stop_loss(self, x: Any) -> Any:
        """The stop-loss transform: the expectation of max(loss − x, 0)."""
        points = _points(x)
        finite = np.isfinite(points)
        return np.where(finite, self.excess(np.where(finite, points, 0)), np.maximum(-points, 0))[()]

    def mean(self) -> float:
        """The expectation."""
        return float(self.tail_integral(np.array(1.0)))

    def upper_moment(self, threshold: float, p: float) -> float:
        """The expectation of max(loss − threshold, 0) to the power `p`."""
        return integrate_tails(
            lambda tail, body: np.maximum(self.quantile(tail, body) - threshold, 0) ** p,
            np.append(self.breaks, self.sf(threshold)),
        )

    def var(self) -> float:
        """The variance; infinite for a heavy tail."""
        mean = self.mean()
        if not math.isfinite(mean):
            return math.inf
        return integrate_tails(lambda tail, body: (self.quantile(tail, body) - mean) ** 2, self.breaks)

    def has_light_tail(self, sign: int) -> bool:
        """Whether the upper (1) or lower (−1) tail falls at least exponentially: its decades do not grow longer."""
        small = np.array([1e-50, 1e-60, 1e-90, 1e-100])
        with np.errstate(all="ignore"):
            points = self.quantile(*(small, 1 - small)[::sign])
            near, far = np.abs(np.diff(points)[::2])
        return bool(far <= 1.02 * near + 1e-14 * abs(points[0]) < math.inf)

    def log_mgf(self, rate: float) -> float:
        """log E exp(rate·loss). It is given as infinite where it turns on probabilities too small to integrate."""
        logits = np.linspace(-DEPTH, DEPTH, 93)
        logs = rate * self.quantile(expit(logits), expit(-logits)) - np.abs(logits)
        if not logs[[0, -1]].max() < logs.max() - 12:
            return math.inf
        return self._log_integral(rate, float(logs.max()), 0.0)

    def _log_integral(self, rate: float, unit: float, least: float) -> float:
        """The same without the probability `least` at the end that `rate` stresses. exp(unit) is about its size."""

        def exponential(tail: Array, body: Array) -> Array:
            is_kept = (tail if rate > 0 else body) > least
            return np.where(is_kept, np.exp(rate * self.quantile(tail, body) - unit), 0.0)

        return unit + math.log(integrate_tails(exponential, np.append(self.breaks, [least, 1 - least])))

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        """Return `size` random draws, or one by default. `random_state` is a seed or a NumPy generator."""
        return self.ppf(np.maximum(np.random.default_rng(random_state).random(size), 2.0**-54))


def _points(x: Any) -> Array:
    points = np.asarray(x, dtype=float)
    if np.isnan(points).any():
        raise ModelError("x must not be NaN.")
    return points


class Discrete(Law):
    """A law with finitely many `atoms`, kept in increasing order beside their positive `weights`."""

    def __init__(self, atoms: Array, weights: Array):
        if not weights.all():
            atoms, weights = atoms[weights > 0], weights[weights > 0]
        if (weights == weights[0]).all():
            atoms = np.sort(atoms)
        else:
            order = np.argsort(atoms)
            atoms, weights = atoms[order], weights[order]
        first = np.flatnonzero(np.append(True, atoms[1:] > atoms[:-1]))
        self.atoms = atoms[first]
        self.weights = np.add.reduceat(weights, first) / weights.sum()
        # at_least[i] = P(loss ≥ atoms[i]), with a closing 0.
        self.at_least = np.append(running(weights[::-1])[::-1][first], 0.0)
        self.breaks = self.at_least[1:-1]

    @classmethod
    def point(cls, value: float) -> Discrete:
        """The law of a constant."""
        return cls(np.array([value], dtype=float), np.ones(1))

    def __repr__(self) -> str:
        return f"Discrete({len(self.atoms)} atoms from {self.atoms[0]:g} to {self.atoms[-1]:g})"

    def quantile(self, tail: Array, body: Array) -> Array:
        index = np.searchsorted(-self.at_least[1:], -(tail + slack(tail)))
        return self.atoms[np.minimum(index, len(self.atoms) - 1)]

    def tails(self, x: Array) -> tuple[Array, Array]:
        above = self.at_least[np.searchsorted(self.atoms, x, side="right")]
        return np.asarray(above), np.asarray(1 - above)

    def tail_integral(self, tail: Array) -> Array:
        sums = np.append(0, np.cumsum((self.atoms * self.weights)[::-1]))
        return np.asarray(np.interp(tail, self.at_least[::-1], sums))

    def excess(self, x: Array) -> Array:
        # Summed by gaps, so that a large common offset costs no digits.
        at_atoms = np.append(np.cumsum((np.diff(self.atoms) * self.breaks)[::-1])[::-1], 0)
        return np.interp(x, self.atoms, at_atoms) + np.maximum(self.atoms[0] - x, 0)

    def mean(self) -> float:
        return float(self.weights @ self.atoms)

    def upper_moment(self, threshold: float, p: float) -> float:
        return float(self.weights @ np.maximum(self.atoms - threshold, 0) ** p)

    def has_light_tail(self, sign: int) -> bool:
        return True

    def log_mgf(self, rate: float) -> float:
        return float(logsumexp(rate * self.atoms, b=self.weights))

    def var(self) -> float:
        return float(self.weights @ (self.atoms - self.mean()) ** 2)
