"""Reading a user's Python function as a curve: its steps, its kinks, and its slope between them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from robustopt._checks import Array
from robustopt.distributions.numerics import smallest
from robustopt.errors import ModelError
from robustopt.measures.curve import GRID, Curve, Smooth

Function = Callable[[Array], Array]

_DEGREE = 14
_CLOSED = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_OPEN = chebyshev.chebpts1(_DEGREE + 1)
_MOST_PANELS = 200_000


@dataclass(frozen=True, eq=False)
class _Vectorized:
    """A user's function, called on arrays whether or not it takes them."""

    name: str
    function: Callable[[Any], Any]

    def __call__(self, points: Array) -> Array:
        flat = np.ravel(points)
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self.function(flat.copy()), dtype=float)
            except (TypeError, ValueError):
                values = np.empty(())
            if values.shape != flat.shape:
                try:
                    values = np.array([self.function(float(point)) for point in flat], dtype=float)
                except (ArithmeticError, TypeError, ValueError) as error:
                    raise ModelError(f"{self.name} must map each number in [0, 1] to a number: {error}.") from error
        if values.shape != flat.shape:
            raise ModelError(f"{self.name} must return one number for each argument.")
        if not np.isfinite(values).all():
            bad = np.flatnonzero(~np.isfinite(values))[0]
            raise ModelError(f"{self.name} is {values[bad]} at {flat[bad]:g}; it must be finite.")
        return values.reshape(np.shape(points))


def _panels(function: Function, edges: Array, nodes: Array) -> tuple[Array, Array, Array, Array]:
    """Split until a polynomial fits each panel. Returns the ends, coefficients and which never fitted."""
    solve = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE)).T
    size = np.abs(function(np.linspace(0.01, 0.99, 99))).max()
    left, right, found = edges[:-1], edges[1:], []
    while len(left):
        if len(left) > _MOST_PANELS:
            raise ModelError("The function is too irregular to resolve: it must be smooth between its kinks and steps.")
        width = right - left
        values = function(np.clip(left[:, None] + width[:, None] * (1 + nodes) / 2, left[:, None], right[:, None]))
        series = values @ solve
        # The last term is the rounding of the argument, as the function magnifies it.
        noise = 2e-13 * (size + np.abs(values).max(axis=1)) + 1e-15 * np.ptp(values, axis=1) / width
        rough = np.abs(series[:, -3:]).max(axis=1) > noise
        done = ~rough | (width < 1e-6 * np.minimum(left, 1 - right) + 1e-12 * left)
        found.append((left[done], right[done], series[done], rough[done]))
        middle = (left + right)[~done] / 2
        left, right = np.append(left[~done], middle), np.append(middle, right[~done])
    left, right, series, rough = (np.concatenate(part) for part in zip(*found, strict=True))
    order = np.argsort(left)
    return left[order], right[order], series[order], rough[order]


def _edges(low: int, high: int) -> Array:
    return np.unique([*2.0 ** -np.arange(7, low + 1), *np.arange(1, 128) / 128, *1 - 2.0 ** -np.arange(7, high + 1)])


def _step(function: Function, left: float, right: float) -> tuple[float, float]:
    """The first float after the largest change in a cell, and that change."""
    start, end = function(np.array([left, right]))
    after = float(smallest(lambda t: np.abs(function(t) - start) > 0.3 * abs(end - start), (), left, right))
    return after, float(np.diff(function(np.array([np.nextafter(after, 0), after])))[0])


def _kink(function: Function, left: float, right: float) -> float:
    """Where the lines on both sides of a cell meet."""
    width = right - left
    before, start, end, after = function(np.array([left - width, left, right, right + width]))
    bend = (start - before) - (after - end)
    share = ((end - start) - (after - end)) / bend if bend else 0.5
    point = left + width * min(max(share, 0.0), 1.0)
    return round(point, 9) if abs(round(point, 9) - point) < 1e-12 else point


@dataclass(frozen=True, eq=False)
class _WithoutSteps:
    function: Function
    steps: list[tuple[float, float]]

    def __call__(self, points: Array) -> Array:
        return self.function(points) - sum(size * (points >= after) for after, size in self.steps)


def _irregularities(function: Function, edges: Array) -> tuple[_WithoutSteps, list[float]]:
    """The function less its steps, and the places of its steps and kinks."""
    left, right, _, rough = _panels(function, edges, _CLOSED)
    left, right = left[rough], right[rough]
    apart = left[1:] > right[:-1]
    rest, breaks = _WithoutSteps(function, []), []
    for start, end in zip(
        left[np.append(True, apart)[: len(left)]], right[np.append(apart, True)[: len(left)]], strict=True
    ):
        stepped = False
        for _ in range(2):  # A value of its own at the step makes two steps.
            after, size = _step(rest, start, end)
            if abs(size) > 1e-3 * np.ptp(function(np.array([start, end]))) and abs(size) > 1e-11:
                rest.steps.append((after, size))
                stepped = True
        breaks.append(rest.steps[-1][0] if stepped else _kink(function, start, end))
    return rest, breaks


@dataclass(frozen=True, eq=False)
class _Slope:
    """A slope as polynomials on panels, continued beyond both ends as a power of the distance."""

    edges: Array
    series: Array

    def _inside(self, tail: Array, series: Array) -> tuple[Array, Array]:
        tail = np.clip(tail, self.edges[0], self.edges[-1])
        index = np.clip(np.searchsorted(self.edges, tail) - 1, 0, len(series) - 1)
        local = 2 * (tail - self.edges[index]) / (self.edges[index + 1] - self.edges[index]) - 1
        return chebyshev.chebval(local, np.moveaxis(series[index], -1, 0), tensor=False), index

    def _end(self, at_zero: bool) -> tuple[float, float, float]:
        distance = self.edges[0] if at_zero else 1 - self.edges[-1]
        points = distance * np.array([1.5, 384.0])
        far, near = self._inside(points if at_zero else 1 - points, self.series)[0]
        growth = math.log(far / near, 256) if far * near > 0 and abs(far) > 1e-4 else 0.0
        if abs(growth) <= 1e-3:
            return distance, far + (far - near) / 255, 0.0
        # The fit is good to a few millionths, and whether the power is ½ or 1 exactly decides what is finite.
        simple = float(Fraction(growth).limit_denominator(100))
        growth = simple if abs(simple - growth) < 3e-5 else round(growth, 6)
        return distance, far * 1.5**growth, growth

    def __call__(self, tail: Array, body: Array) -> Array:
        slope = self._inside(tail, self.series)[0]
        for probability, at_zero in ((tail, True), (body, False)):
            distance, value, growth = self._end(at_zero)
            slope = np.where(probability < distance, value * (distance / probability) ** growth, slope)
        return slope

    def integral(self, tail: Array) -> Array:
        series = chebyshev.chebint(self.series, lbnd=-1, axis=1) * np.diff(self.edges)[:, None] / 2
        value, index = self._inside(tail, series)
        value = value + np.append(0, np.cumsum(series.sum(axis=1)))[index]
        distance, height, growth = self._end(True)
        if growth >= 1:
            raise ModelError("spectrum must integrate to 1, but its integral diverges at 1.")
        value = value + height * distance * np.minimum(tail / distance, 1) ** (1 - growth) / (1 - growth)
        return value + self._end(False)[1] * np.maximum(tail - self.edges[-1], 0)


def _series(function: Function, edges: Array, breaks: list[float]) -> tuple[Array, Array]:
    clear = np.abs(edges[:, None] - np.array([*breaks, -1.0])).min(axis=1) > 1e-4 * np.minimum(edges, 1 - edges)
    left, right, series, _ = _panels(function, np.union1d(edges[clear], breaks), _OPEN)
    return np.append(left, right[-1]), series


def _as_curve(value: Function, slope: _Slope, breaks: list[float]) -> Curve:
    """A finite mixture of ES where the function is piecewise linear, so that it compiles exactly."""
    knots = np.unique([0.0, 1.0, *breaks])
    heights, values = value(knots), value(GRID)
    if np.abs(np.interp(GRID, knots, heights) - values).max() <= 1e-11 * np.abs(values).max():
        return Curve.through(knots, heights)
    return Curve(smooth=[(Smooth(object(), value, slope, tuple(breaks)), 1.0)])


def _digits(tail: float) -> int:
    return min(len(repr(tail)), len(repr(1 - tail)) if 1 - (1 - tail) == tail else 99)


def _place(after: float) -> tuple[float, bool]:
    """The number that a person would have typed for a step that `after` is the first float past, and its side."""
    simple = float(Fraction(after).limit_denominator(10**6))
    if 0 < simple < 1 and abs(simple - after) < 1e-15:
        return simple, simple >= after
    before = float(np.nextafter(after, 0))
    return (after, True) if _digits(after) < _digits(before) else (before, False)


def from_distortion(g: Callable[[Any], Any]) -> Curve:
    """The curve of a distortion function."""
    function = _Vectorized("g", g)
    zero, tiny, small, near, nearer, one = function(np.array([0, 1e-300, 1e-150, 1 - 1e-12, 1 - 2e-16, 1]))
    if abs(zero) > 1e-12:
        raise ModelError(f"g(0) must be 0, got {zero:g}. A distortion acts on the survival probability.")
    # Where the slope keeps growing toward 0, follow it much deeper.
    ratios = function(2.0 ** -np.array([24, 28])) * 2.0 ** np.array([24, 28])
    deep = abs(ratios[1]) > 1.001 * abs(ratios[0]) and function(np.array(2.0**-100)) != tiny
    edges = _edges(100 if deep else 24, 24)
    rest, breaks = _irregularities(function, edges)
    steps = []
    for after, size in rest.steps:
        steps.append((_place(after), size))
    if abs(tiny) > 1e-11 and math.isclose(tiny, small, rel_tol=1e-9):
        rest.steps.append((5e-324, tiny))
        steps.append(((0.0, False), tiny))
    if abs(one - nearer) > 1e-9 and math.isclose(one - nearer, one - near, rel_tol=1e-3):
        rest.steps.append((1.0, one - nearer))
        steps.append(((1.0, True), one - nearer))
    edges, series = _series(rest, edges, breaks)
    slope = _Slope(edges, chebyshev.chebder(series, axis=1) * 2 / np.diff(edges)[:, None])
    return _as_curve(rest, slope, breaks) + Curve(steps=steps)


def from_spectrum(spectrum: Callable[[Any], Any]) -> Curve:
    """The curve whose slope at t is spectrum(1 − t)."""
    by_level = _Vectorized("spectrum", spectrum)
    levels = GRID[(GRID > 1e-9) & (GRID < 1 - 1e-9)]
    check_spectrum(by_level(levels), levels)

    def function(tail: Array) -> Array:
        return by_level(1 - tail)

    edges = _edges(32, 32)
    breaks = [round(point, 14) for point in _irregularities(function, edges)[1]]
    slope = _Slope(*_series(function, edges, breaks))
    return _as_curve(slope.integral, slope, breaks)


def check_spectrum(values: Array, levels: Array) -> None:
    """Refuse a spectrum that is negative or decreasing."""
    if values.min() < -1e-12:
        worst = values.argmin()
        raise ModelError(f"spectrum must not be negative, got {values[worst]:g} at level {levels[worst]:.4g}.")
    falls = np.flatnonzero(np.maximum.accumulate(values) - values > 1e-9 * (1 + values))
    if len(falls):
        raise ModelError(
            f"spectrum must not decrease, but it does near level {levels[falls[0]]:.4g}. It weighs quantiles from "
            "the best loss (0) to the worst (1). For other weights use Distortion."
        )
