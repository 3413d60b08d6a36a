"""Laws given by formulas: a quantile function, or a `scipy.stats` distribution."""

from __future__ import annotations

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from robustopt._checks import Array
from robustopt.distributions.law import Law
from robustopt.distributions.numerics import OfProbability

_RELIABLE = 1e-4  # The relative error in a probability up to which SciPy's inverse is believed.


class Quantiles(Law):
    """The law with a given quantile function of (tail, body), and its tail integral where that is known."""

    def __init__(self, name: str, quantile: OfProbability, integral: OfProbability | None = None, breaks: Any = ()):
        self.name, self._quantile, self._integral = name, quantile, integral
        self.breaks = np.asarray(breaks, dtype=float)

    def __repr__(self) -> str:
        return self.name

    def quantile(self, tail: Array, body: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._quantile(np.asarray(tail), np.asarray(body))

    def tail_integral(self, tail: Array) -> Array:
        if self._integral is None:
            return super().tail_integral(tail)
        with np.errstate(all="ignore"):
            return np.where(tail > 0, self._integral(np.asarray(tail), np.asarray(1 - tail)), 0.0)


class Standard(Law):
    """The normal or Student t law with mean 0 and variance 1."""

    def __init__(self, dof: float = math.inf):
        self.dof = dof
        self._scale = math.sqrt(1 - 2 / dof)

    def __repr__(self) -> str:
        return "N(0, 1)" if math.isinf(self.dof) else f"unit-variance t({self.dof:g})"

    def quantile(self, tail: Array, body: Array) -> Array:
        small = np.asarray(np.minimum(tail, body))
        if math.isinf(self.dof):
            size = -special.ndtri(small)
        else:
            # stdtrit loses its digits far in the tail.
            deep = small < 1e-12
            size = np.array(-special.stdtrit(self.dof, np.maximum(small, 1e-12)))
            with np.errstate(divide="ignore"):
                size[deep] = np.sqrt(self.dof * (1 / special.betaincinv(self.dof / 2, 0.5, 2 * small[deep]) - 1))
            size *= self._scale
        return np.where(tail < body, size, -size)

    def tails(self, x: Array) -> tuple[Array, Array]:
        if math.isinf(self.dof):
            return np.asarray(special.ndtr(-x)), np.asarray(special.ndtr(x))
        above, below = (np.asarray(special.stdtr(self.dof, sign * x / self._scale)) for sign in (-1, 1))
        return above, below

    def tail_integral(self, tail: Array) -> Array:
        x, dof = self.quantile(tail, 1 - tail) / self._scale, self.dof
        if math.isinf(dof):
            return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
        height = self._scale * math.sqrt(dof) / ((dof - 1) * special.beta(dof / 2, 0.5))
        return height * np.exp((1 - dof) / 2 * np.log1p(x**2 / dof))

    def var(self) -> float:
        return 1.0


class Continuous(Law):
    """A continuous `scipy.stats` distribution."""

    def __init__(self, distribution: Any):
        self.distribution = distribution
        # SciPy's newer distribution classes use other names.
        names = ("isf", "ppf", "sf") if hasattr(distribution, "ppf") else ("iccdf", "icdf", "ccdf")
        self._isf, self._ppf, self._sf = (getattr(distribution, name) for name in names)

    def __repr__(self) -> str:
        family = getattr(self.distribution, "dist", None)
        if family is None:
            return str(getattr(self.distribution, "name", self.distribution))
        given = [f"{value:g}" for value in self.distribution.args]
        given += [f"{name}={value:g}" for name, value in self.distribution.kwds.items()]
        return f"{family.name}({', '.join(given)})"

    @cached_property
    def _ends(self) -> list[tuple[float, float, float]]:
        """For each end: the smallest probability that SciPy inverts reliably, the value there, its growth."""
        ends = []
        lowest, highest = self.distribution.support()
        for inverse, forward, bound in (
            (self._isf, self._sf, highest),
            (self._ppf, self.distribution.cdf, lowest),
        ):
            for depth in (1e-100, 1e-60, 1e-30, 1e-14, 1e-11, 1e-8):
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    try:
                        far, middle, near = inverse(depth * np.array([1.0, 4.0, 16.0]))
                        if math.isfinite(bound) or abs(forward(far) / depth - 1) < _RELIABLE:
                            break
                    except (OverflowError, RuntimeError, ValueError):
                        continue
            widening = (far - middle) / (middle - near) if middle != near and math.isinf(bound) else 1.0
            growth = max(math.log(max(widening, 1e-9), 4), 0.0)
            # An inverse that fails this early works from 1 − p. Its rounding must not make an infinite mean finite.
            if depth > np.finfo(float).eps and abs(growth - 1) < _RELIABLE:
                growth = 1.0
            ends.append((depth, float(far), growth))
        return ends

    def quantile(self, tail: Array, body: Array) -> Array:
        tail, body = np.asarray(tail), np.asarray(body)
        result = np.empty(tail.shape)
        sides = ((self._isf, tail, tail < body), (self._ppf, body, tail >= body))
        for (inverse, probability, side), (depth, far, growth) in zip(sides, self._ends, strict=True):
            wanted = probability[side]
            deep = (wanted < depth) & (wanted > 0)
            values = np.array(inverse(np.where(deep, depth, wanted)))
            values[deep] = far * (depth / wanted[deep]) ** growth
            result[side] = values
        return self._left_of_gaps(result, tail, body) if self._may_have_gaps else result

    @cached_property
    def _may_have_gaps(self) -> bool:
        """SciPy's named families have none; histograms, mixtures and users' own classes may."""
        family = type(getattr(self.distribution, "dist", self.distribution))
        return not (family.__module__.startswith("scipy.") and family.__name__.endswith("_gen"))

    def _left_of_gaps(self, found: Array, tail: Array, body: Array) -> Array:
        """Where the cdf is flat, SciPy's inverse is any point of the flat stretch."""
        just_left = found - 1e-7 * (self._isf(0.25) - self._ppf(0.25))
        flat = np.asarray(self._reaches(just_left, tail, body) & (np.minimum(tail, body) > 1e-8))
        if flat.any():
            found[flat] = super().quantile(tail[flat], body[flat])
        return found

    def tail_integral(self, tail: Array) -> Array:
        # SciPy has closed forms for the moments, but gives NaN for some that are infinite.
        if np.all(tail == 1) and math.isfinite(mean := float(self.distribution.mean())):
            return np.full(np.shape(tail), mean)
        return super().tail_integral(tail)

    def var(self) -> float:
        own = float((getattr(self.distribution, "var", None) or self.distribution.variance)())
        return own if math.isfinite(own) else super().var()

    def tails(self, x: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return np.asarray(self._sf(x)), np.asarray(self.distribution.cdf(x))
