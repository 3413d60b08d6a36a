"""Laws built from other laws."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import expit, logsumexp

from robustopt._checks import Array
from robustopt.distributions.law import Discrete, Law

_LOGITS = np.concatenate([np.arange(-232, -12, 2), np.arange(-12, 12, 0.2), np.arange(12, 233, 2)])


class Comonotone(Law):
    """shift + Σ scale·part, with all parts driven by one uniform variable (a negative scale mirrors its part)."""

    def __init__(self, shift: float, parts: Sequence[tuple[float, Law]]):
        self.shift = shift
        self.parts = [(abs(scale), law if scale > 0 else _mirror(law)) for scale, law in parts if scale != 0]
        self.breaks = np.concatenate([np.empty(0), *(law.breaks for _, law in self.parts)])

    @classmethod
    def of(cls, shift: float, *parts: tuple[float, Law]) -> Law:
        """The sum, as a discrete law where all its parts are discrete."""
        total = cls(shift, parts)
        if not all(isinstance(law, Discrete) for _, law in total.parts):
            return total
        edges = np.unique(np.concatenate([[0.0, 1.0], total.breaks]))
        middle = (edges[1:] + edges[:-1]) / 2
        return Discrete(total.quantile(middle, 1 - middle), np.diff(edges))

    def __repr__(self) -> str:
        return " + ".join([f"{self.shift:g}", *(f"{scale:g} * {law!r}" for scale, law in self.parts)])

    def quantile(self, tail: Array, body: Array) -> Array:
        start = np.full(np.shape(tail), self.shift, dtype=float)
        return sum((scale * law.quantile(tail, body) for scale, law in self.parts), start)

    def tails(self, x: Array) -> tuple[Array, Array]:
        if len(self.parts) != 1:
            return super().tails(x)
        scale, law = self.parts[0]
        return law.tails((x - self.shift) / scale)

    def tail_integral(self, tail: Array) -> Array:
        return sum((scale * law.tail_integral(tail) for scale, law in self.parts), self.shift * tail)

    def has_light_tail(self, sign: int) -> bool:
        return all(law.has_light_tail(sign) for _, law in self.parts)

    def log_mgf(self, rate: float) -> float:
        if len(self.parts) != 1:
            return super().log_mgf(rate)
        scale, law = self.parts[0]
        return rate * self.shift + law.log_mgf(rate * scale)


def _mirror(law: Law) -> Law:
    return Discrete(-law.atoms, law.weights) if isinstance(law, Discrete) else _Mirrored(law)


class _Mirrored(Law):
    def __init__(self, law: Law):
        self.law, self.breaks = law, 1 - law.breaks

    def __repr__(self) -> str:
        return f"-{self.law!r}"

    def quantile(self, tail: Array, body: Array) -> Array:
        return -self.law.quantile(body, tail)

    def tails(self, x: Array) -> tuple[Array, Array]:
        above, below = self.law.tails(np.nextafter(-x, -np.inf))
        return below, above

    def has_light_tail(self, sign: int) -> bool:
        return self.law.has_light_tail(-sign)

    def log_mgf(self, rate: float) -> float:
        return self.law.log_mgf(-rate)


def jump_levels(law: Law, members: Sequence[Law], more: Sequence[float] = ()) -> Array:
    """The tail probabilities of `law` on both sides of each atom of `members`, and of `more` points."""
    atoms = np.concatenate([more, *(member.atoms for member in members if isinstance(member, Discrete))])
    return np.unique(law.tails(np.concatenate([atoms, np.nextafter(atoms, -np.inf)]))[0])


def landmarks(law: Law) -> Array:
    """A law's atoms, or quantiles so close together that its tails are nearly polynomials between them."""
    return law.atoms if isinstance(law, Discrete) else law.quantile(expit(_LOGITS), expit(-_LOGITS))


class Mixture(Law):
    """Each member with its probability."""

    def __init__(self, members: Sequence[Law], weights: Array):
        self.members = [law for law, weight in zip(members, weights, strict=True) if weight > 0]
        self.weights = weights[weights > 0]

    def __repr__(self) -> str:
        return f"Mixture({self.members}, {self.weights.round(4).tolist()})"

    @cached_property
    def breaks(self) -> Array:  # type: ignore[override]
        return jump_levels(self, self.members)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Points between which the cdf is smooth, and its logit at each."""
        points = np.concatenate([landmarks(law) for law in self.members])
        atoms = np.concatenate([np.empty(0), *(law.atoms for law in self.members if isinstance(law, Discrete))])
        points = np.union1d(points[np.abs(points) < 1e150], np.nextafter(atoms, -np.inf))
        return points, np.maximum.accumulate(self._logit(points))

    def _logit(self, x: Array) -> Array:
        above, below = self.tails(x)
        with np.errstate(divide="ignore"):
            return np.log(below) - np.log(above)

    def quantile(self, tail: Array, body: Array) -> Array:
        """A few secant steps between the table's points, and bisection wherever those did not find the quantile."""
        shape, tail, body = np.shape(tail), np.ravel(tail), np.ravel(body)
        if len(tail) < 50:
            return super().quantile(tail, body).reshape(shape)
        points, logits = self._table
        with np.errstate(all="ignore"):
            target = np.log(body) - np.log(tail)
            index = np.searchsorted(logits, target).clip(1, len(points) - 1)
            low, high = points[index - 1], points[index]
            last, last_miss, found, miss = low, logits[index - 1] - target, high, logits[index] - target
            for _ in range(5):
                step = np.nan_to_num(miss * (found - last) / (miss - last_miss), posinf=0, neginf=0)
                last, last_miss, found = found, miss, np.clip(found - step, low, high)
                miss = self._logit(found) - target
            is_atom = np.nextafter(low, np.inf) == high
            found = np.where(is_atom, high, found)
            left = np.where(is_atom, low, found - 1e-8 * (high - low) - 1e-15 * np.abs(found))
            right = np.where(is_atom, high, found + 1e-12 * (high - low) + 1e-15 * np.abs(found))
            missed = self._reaches(left, tail, body) | ~self._reaches(right, tail, body)
        if missed.any():
            found[missed] = super().quantile(tail[missed], body[missed])
        return found.reshape(shape)

    def tails(self, x: Array) -> tuple[Array, Array]:
        above, below = np.tensordot(self.weights, [law.tails(x) for law in self.members], 1)
        return np.asarray(above), np.asarray(below)

    def has_light_tail(self, sign: int) -> bool:
        return all(law.has_light_tail(sign) for law in self.members)

    def log_mgf(self, rate: float) -> float:
        return float(logsumexp([law.log_mgf(rate) for law in self.members], b=self.weights))

    def excess(self, x: Array) -> Array:
        return np.tensordot(self.weights, [law.excess(x) for law in self.members], 1)

    def tail_integral(self, tail: Array) -> Array:
        return from_excess(self, tail, float(self.weights @ [law.mean() for law in self.members]))


def from_excess(law: Law, tail: Array, mean: float) -> Array:
    """The tail integral of a law that knows its stop-loss transform (Rockafellar and Uryasev)."""
    inner = np.where((tail > 0) & (tail < 1), tail, 0.5)
    threshold = law.quantile(inner, 1 - inner)
    return np.where(tail >= 1, mean, np.where(tail > 0, inner * threshold + law.excess(threshold), 0.0))
