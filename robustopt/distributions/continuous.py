"""Laws given by formulas: a quantile function, or a `scipy.stats` distribution."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from robustopt._checks import Array
from robustopt.distributions.density import DensityEnd
from robustopt.distributions.law import Law
from robustopt.distributions.numerics import OfProbability
from robustopt.distributions.stable import is_stable, stable_log_density
from robustopt.errors import UnsupportedError

OfArray = Callable[[Any], Array]

_RELIABLE = 1e-4  # The relative error in a probability up to which SciPy's inverse is believed.
_AGREEMENT = 1e-6  # The same for the integral of its density.
_SHALLOW = 1e-3  # A probability at which every inverse in SciPy is right.
_DEPTHS = (1e-100, 1e-60, 1e-30, 1e-14, 1e-11, 1e-8)
_SEARCHED = ("norminvgauss", "ksone", "kstwo")  # Families whose own inverse is a root search too.
_HEAVY = ("johnsonsu", "nct", "jf_skew_t")  # Heavy tails whose density underflows before it shows that.
_FAR = 1e-8  # An exponential moment is integrated over the density beyond this probability.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_LOG_WIDTHS = (np.arange(80)[:, None] + (1 + _NODES) / 2).ravel() / 4  # A quadrature in log(1 + widths), to 20.
_WIDTHS, _WIDTH_WEIGHTS = np.expm1(_LOG_WIDTHS), np.exp(_LOG_WIDTHS) * np.tile(_WEIGHTS, 80) / 8
_FAILURES = (ArithmeticError, RuntimeError, TypeError, ValueError)  # What SciPy raises far in a tail.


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

    def has_light_tail(self, sign: int) -> bool:
        return math.isinf(self.dof)

    def log_mgf(self, rate: float) -> float:
        return rate**2 / 2 if math.isinf(self.dof) else math.inf


@dataclass(frozen=True)
class _End:
    """One end of a law. Beyond the probability `depth` its quantile is `point`, which grows as 1/p to `growth`."""

    depth: float
    point: OfArray
    growth: float
    table: DensityEnd | None = None

    @classmethod
    def of(cls, table: DensityEnd, depth: float) -> _End:
        return cls(depth, table.point, 1 / table.decay if math.isinf(table.bound) else 0.0, table)


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _inverted(inverse: OfArray, forward: OfArray, bound: float) -> _End | None:
    """The end from the least probability at which SciPy's inverse is right."""
    for depth in _DEPTHS:
        try:
            far = inverse(np.array(depth))
            at_bound = abs(bound - far) <= 1e-12 * abs(bound - inverse(np.array(0.5))) < math.inf
            if at_bound or abs(forward(far) / depth - 1) < _RELIABLE:
                return _continued(inverse, bound, depth)
        except _FAILURES:
            continue
    return None


def _continued(inverse: OfArray, bound: float, depth: float) -> _End:
    """The end as the power of the probability that it follows at `depth`."""
    far, middle, near = inverse(depth * np.array([1.0, 4.0, 16.0]))
    widening = (far - middle) / (middle - near) if middle != near and math.isinf(bound) else 1.0
    growth = max(math.log(max(widening, 1e-9), 4), 0.0)
    # An inverse that fails this early works from 1 − p. Its rounding must not make an infinite mean finite.
    if depth > np.finfo(float).eps and abs(growth - 1) < _RELIABLE:
        growth = 1.0
    return _End(depth, partial(_power, float(far), depth, growth), growth)


def _power(far: float, depth: float, growth: float, probability: Array) -> Array:
    return far * (depth / probability) ** growth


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
    def _both_ends(self) -> list[_End]:
        """The upper end and the lower."""
        lowest, highest = (float(bound) for bound in self.distribution.support())
        with _quietly():
            if self._is_searched and (halves := self._halves(lowest, highest)):
                return halves
            return [self._end(self._isf, self._sf, highest), self._end(self._ppf, self.distribution.cdf, lowest)]

    def _halves(self, lowest: float, highest: float) -> list[_End] | None:
        """The whole law from its density, if that integrates to 1."""
        low, middle, high = (float(point) for point in self._ppf([0.25, 0.5, 0.75]))
        upper = DensityEnd(self._log_density, middle, high - middle, highest)
        lower = DensityEnd(self._log_density, middle, low - middle, lowest)
        if abs(upper.mass + lower.mass - 1) < _AGREEMENT:
            return [_End.of(upper, upper.mass), _End.of(lower, 1 - upper.mass + 1e-15)]
        if is_stable(self.distribution):
            raise UnsupportedError(
                f"SciPy's density of {self} is not accurate enough to integrate. Pass samples of it, from .rvs(size)."
            )
        return None

    def _end(self, inverse: OfArray, forward: OfArray, bound: float) -> _End:
        """From SciPy's inverse or from the density, whichever is right further out."""
        own = _inverted(inverse, forward, bound)
        if own and own.depth == _DEPTHS[0]:
            return own
        start, further = (float(inverse(probability)) for probability in (_SHALLOW, _SHALLOW / 2))
        table = DensityEnd(self._log_density, start, further - start, bound)
        if abs(table.mass / _SHALLOW - 1) < _AGREEMENT and not (own and own.depth < table.depth):
            return _End.of(table, _SHALLOW)
        return own or _continued(inverse, bound, _DEPTHS[-1])

    @cached_property
    def _is_searched(self) -> bool:
        """Whether SciPy finds each quantile by a root search of its own."""
        family = getattr(self.distribution, "dist", self.distribution)
        owner = next((kind for kind in type(family).__mro__ if "_ppf" in vars(kind)), None)
        return getattr(owner, "__name__", "") == "rv_generic" or self._family in _SEARCHED

    @property
    def _family(self) -> str:
        return str(getattr(getattr(self.distribution, "dist", self.distribution), "name", ""))

    def _log_density(self, x: Array) -> Array:
        try:
            if is_stable(self.distribution):
                return stable_log_density(self.distribution, x)
            return np.asarray(self.distribution.logpdf(x), dtype=float)
        except _FAILURES:
            return np.full(x.shape, np.nan)

    def quantile(self, tail: Array, body: Array) -> Array:
        tail, body = np.asarray(tail), np.asarray(body)
        result, is_near = np.empty(tail.shape), np.ones(tail.shape, dtype=bool)
        for probability, end in zip((tail, body), self._both_ends, strict=True):
            if (is_far := is_near & (probability <= end.depth) & (probability > 0)).any():
                with np.errstate(all="ignore"):
                    result[is_far] = end.point(probability[is_far])
                is_near &= ~is_far
        for inverse, probability, side in ((self._isf, tail, tail < body), (self._ppf, body, tail >= body)):
            if (side := side & is_near).any():
                result[side] = inverse(probability[side])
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

    def _far_out(self, sign: int, widths: Array) -> tuple[Array, Array]:
        """Points so many widths beyond the quantile of `_FAR`, at an end without a bound, and the log density there."""
        small = _FAR * np.array([1, 10])
        start, nearer = self.quantile(*(small, 1 - small)[::sign])
        with _quietly():
            points = start + (start - nearer) * widths
            return points, self._log_density(points) + np.log(abs(start - nearer))

    def _is_bounded(self, sign: int) -> bool:
        # SciPy repeats the density of von Mises along the whole line.
        return math.isfinite(self.distribution.support()[sign > 0]) or self._family == "vonmises"

    def has_light_tail(self, sign: int) -> bool:
        if self._is_bounded(sign):
            return True
        if self._family in _HEAVY:
            return False
        # A log-normal tail can look light down to any probability that a float holds, but its density does not.
        widths = np.array([1e10, 1e20])
        near, far = -self._far_out(sign, widths)[1] / widths
        return bool(far > 0.999 * near) if math.isfinite(near + far) else super().has_light_tail(sign)

    def log_mgf(self, rate: float) -> float:
        """From the quantiles down to the probability `_FAR`, and from the density beyond."""
        sign = 1 if rate > 0 else -1
        if self._is_bounded(sign):
            return super().log_mgf(rate)
        logits = np.linspace(math.log(_FAR), -math.log(_FAR), 19)
        unit = float((rate * self.quantile(special.expit(logits), special.expit(-logits)) - np.abs(logits)).max())
        points, logs = self._far_out(sign, _WIDTHS)
        terms = (rate * points + logs + np.log(_WIDTH_WEIGHTS))[np.isfinite(logs)]
        total = float(special.logsumexp(np.append(terms, self._log_integral(rate, unit, _FAR))))
        is_cut_short = 0 < len(terms) < len(points) and terms[-1] > total - 14  # The density underflows too soon.
        return math.inf if is_cut_short else total

    def _has_own_moment(self, order: int) -> bool:
        """Whether SciPy's formula is believed. For a moment that is infinite it may give any number."""
        return all(end.table is None and order * end.growth < 0.99 for end in self._both_ends)

    def tail_integral(self, tail: Array) -> Array:
        if np.all(tail == 1) and self._has_own_moment(1) and math.isfinite(mean := float(self.distribution.mean())):
            return np.full(np.shape(tail), mean)
        return super().tail_integral(tail)

    def var(self) -> float:
        variance = getattr(self.distribution, "var", None) or self.distribution.variance
        return own if self._has_own_moment(2) and math.isfinite(own := float(variance())) else super().var()

    def tails(self, x: Array) -> tuple[Array, Array]:
        x = np.asarray(x)
        above, below, is_near = np.empty(x.shape), np.empty(x.shape), np.ones(x.shape, dtype=bool)
        with np.errstate(all="ignore"):
            for sign, end, outer, inner in zip((1, -1), self._both_ends, (above, below), (below, above), strict=True):
                if end.table is not None and (is_far := sign * x >= sign * end.table.start).any():
                    outer[is_far] = end.table.probability(x[is_far])
                    inner[is_far] = 1 - outer[is_far]
                    is_near &= ~is_far
            if is_near.any():
                above[is_near], below[is_near] = self._sf(x[is_near]), self.distribution.cdf(x[is_near])
        return above, below
