"""One end of a continuous law, integrated and inverted from its density alone.

SciPy finds many quantiles from 1 − p, or by one root search each. The first is wrong far in the tail, where it is
decided whether a mean is finite, and the second is too slow to integrate. Densities have neither fault.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from numpy.polynomial import chebyshev

from robustopt._checks import Array

_DEGREE = 14
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_LEAST_LOG = -260.0  # The table may end where the density falls below e to this power.
_FARTHEST = 330.0  # Or at this y, where x is about 1e143 widths out.
_NOISE = 2e-7  # The relative rounding error of a density that has lost its digits.
_PROBES = np.array([0, -1, 0.618, 1.414])  # Uneven, so that a density rounded to few digits does not look smooth.
_THIRD_DIFFERENCE = np.linalg.inv(np.vander(_PROBES))[0]
_MOST_OPEN = 64  # More panels than this that do not fit at one depth mean noise, which no split removes.


class DensityEnd:
    """The probability beyond each point on one side of `start`, and its inverse.

    The work is done in a coordinate y ≥ 0 in which a power of x, or of the distance to a finite `bound`, is an
    exponential: x = start + width·(eʸ − 1), or x = bound − (bound − start)·e⁻ʸ. The density of y is a polynomial on
    each panel, and is continued as an exponential beyond the last.

    Attributes:
        mass: The probability of the whole end. It is NaN if the density could not be followed.
        depth: The probability beyond the last panel.
        decay: The rate of that exponential, which is the index of a power tail.
    """

    def __init__(self, log_density: Callable[[Array], Array], start: float, width: float, bound: float):
        self._of_x, self.start, self._width, self.bound = log_density, start, width, bound
        self.mass = self.depth = self.decay = math.nan
        edges = self._sound_edges()
        if len(edges) < 3:
            return
        self.decay = self._decay(edges[-1])
        if not self.decay > 0:
            return
        self._edges, self._series = self._panels(edges)
        halves = np.diff(self._edges)[:, None] / 2
        self._to_right_edge = -chebyshev.chebint(self._series, lbnd=1, axis=1) * halves
        masses = chebyshev.chebval(-1.0, self._to_right_edge.T)
        rest = np.exp(self._log_density(edges[-1:])) / self.decay
        self._beyond = np.cumsum(np.append(masses, rest)[::-1])[::-1]  # At each edge.
        self.mass, self.depth = float(self._beyond[0]), float(self._beyond[-1])

    def _point(self, y: Array) -> Array:
        if math.isinf(self.bound):
            return self.start + self._width * np.expm1(y)
        return self.bound - (self.bound - self.start) * np.exp(-y)

    def _log_density(self, y: Array) -> Array:
        stretch = np.log(abs(self._width)) + y if math.isinf(self.bound) else np.log(abs(self.bound - self.start)) - y
        return self._of_x(self._point(y)) + stretch

    def _sound_edges(self) -> Array:
        """Points out to where the density is negligible, or where SciPy's formula for it breaks down."""
        edges, step = [0.0], 0.25
        while step > 1e-3 and edges[-1] < _FARTHEST:
            points = edges[-1] + step * np.arange(1, 5)
            probes = self._log_density(points + 1e-5 * _PROBES[:, None])
            logs, noise = probes[0], np.abs(_THIRD_DIFFERENCE @ probes)
            is_sound = (noise < _NOISE * (1 + np.abs(logs) / 10)) & (logs > 2 * _LEAST_LOG)
            # A point that fails between sound ones is a kink.
            count = 4 if is_sound[-1] and is_sound.sum() >= 3 else int(np.cumprod(is_sound).sum())
            edges += list(points[:count])
            if count and logs[count - 1] < _LEAST_LOG:
                break
            step = min(1.5 * step, 3.0) if count == 4 else step / 4
        return np.array(edges)

    def _decay(self, end: float) -> float:
        step = min(1.0, end / 8)
        inner, outer = self._log_density(np.array([end - step, end]))
        decay = float(inner - outer) / step
        if not math.isfinite(decay):
            return math.nan
        # It is off by about e⁻ʸ, which must not make an infinite mean or variance finite.
        simple = float(Fraction(decay).limit_denominator(4))
        return simple if abs(simple - decay) < min(20 * math.exp(-end) + 10 * _NOISE, 0.01) else decay

    def _panels(self, edges: Array) -> tuple[Array, Array]:
        """Split until a polynomial fits the density on each panel. Returns the edges and the coefficients."""
        left, right, lefts, fitted = edges[:-1], edges[1:], [], []
        for depth in range(24):
            values = np.exp(self._log_density(left[:, None] + (right - left)[:, None] * (1 + _NODES) / 2))
            series = values @ _FIT
            # The error allowed grows as a panel narrows, so that splitting ends at a kink or in noise.
            is_rough = np.abs(series[:, -2:]).max(axis=1) > 1e-11 * 3.0**depth * values.max(axis=1)
            is_steep = (values.min(axis=1) < 1e-3 * values.max(axis=1)) & (depth < 8)
            again = is_steep | (is_rough & (is_rough.sum() <= _MOST_OPEN or depth < 3))
            again &= depth < 23
            lefts.append(left[~again])
            fitted.append(series[~again])
            if not again.any():
                break
            middle = (left + right)[again] / 2
            left, right = np.append(left[again], middle), np.append(middle, right[again])
        order = np.argsort(np.concatenate(lefts))
        return np.append(np.concatenate(lefts)[order], edges[-1]), np.concatenate(fitted)[order]

    def _within(self, panel: Array, local: Array) -> Array:
        return self._beyond[panel + 1] + chebyshev.chebval(local, self._to_right_edge[panel].T, tensor=False)

    def probability(self, x: Array) -> Array:
        """The probability beyond each point of a vector, on this side of `start`."""
        if math.isinf(self.bound):
            y = np.log1p((x - self.start) / self._width)
        else:
            y = -np.log(np.maximum((self.bound - x) / (self.bound - self.start), 0))
        panel = np.clip(np.searchsorted(self._edges, y) - 1, 0, len(self._series) - 1)
        local = np.minimum(2 * (y - self._edges[panel]) / np.diff(self._edges)[panel] - 1, 1)
        return self._within(panel, local) * np.exp(-self.decay * np.maximum(y - self._edges[-1], 0))

    def point(self, probability: Array) -> Array:
        """The point with each probability of a vector beyond it, by Newton's method on the logarithm."""
        inner = np.clip(probability, self.depth, self.mass)
        panel = np.clip(np.searchsorted(-self._beyond, -inner) - 1, 0, len(self._series) - 1)
        half, series = np.diff(self._edges)[panel] / 2, self._series[panel].T
        low, high, local = np.full(len(inner), -1.0), np.ones(len(inner)), np.zeros(len(inner))
        for _ in range(60):
            beyond = self._within(panel, local)
            miss = np.log(beyond / inner)
            low, high = np.where(miss > 0, local, low), np.where(miss > 0, high, local)
            newton = local + miss * beyond / (half * chebyshev.chebval(local, series, tensor=False))
            local = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
            if ((np.abs(miss) < 1e-9) | (high - low < 1e-12)).all():
                break
        farther = np.maximum(np.log(self.depth / probability), 0) / self.decay
        return self._point(self._edges[panel] + half * (1 + local) + farther)
