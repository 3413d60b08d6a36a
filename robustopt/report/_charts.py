"""The geometry of charts.

Places across a chart are percentages, and type is in pixels. So a chart fills any width, and labels keep their size.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt.report._axes import Axis, Style, axis_over, numbers

_TALLEST = 480  # Pixels of bars, so that a chart fits on a phone's screen, and on half a sheet of paper.
_NAME_BESIDE, _NAME_ABOVE = 12, 36  # The columns that a phone has for a name beside its bar, and on a line above it.
_MOST_POINTS = 1600


@dataclass(frozen=True, eq=False)
class Curve:
    """Points that are joined in order, with a gap where one is not finite. `x` may be dates."""

    name: str
    x: Any
    y: Any
    has_dots: bool = False


@dataclass(frozen=True, eq=False)
class Lines:
    """A chart of curves, of which the first stands out. Beyond `x_end` they are cut off."""

    title: str
    curves: Sequence[Curve]
    x_title: str
    y_title: str
    x_style: Style = "number"
    y_style: Style = "number"
    is_log: bool = False
    x_end: float = np.inf

    @cached_property
    def x_axis(self) -> Axis:
        x = np.concatenate([numbers(curve.x) for curve in self.curves])
        x = x[np.isfinite(x)]
        return axis_over(x.min(), min(x.max(), self.x_end), self.x_style)

    @cached_property
    def y_axis(self) -> Axis:
        y = np.concatenate([numbers(curve.y) for curve in self.curves])
        y = y[np.isfinite(y)]
        return axis_over(y.min(), y.max(), self.y_style, self.is_log)

    def stretches(self, curve: Curve) -> list[Array]:
        """The unbroken runs of a curve's points, in percent from the top left."""
        points = np.column_stack([self.x_axis.place(numbers(curve.x)), 100 - self.y_axis.place(numbers(curve.y))])
        is_known = np.isfinite(points).all(axis=1)
        runs = np.split(points, np.flatnonzero(np.diff(is_known)) + 1)
        return [_thinned(run) for run in runs if np.isfinite(run).all()]

    def path(self, curve: Curve) -> str:
        return "".join("M" + " ".join(f"{x:z.2f},{y:z.2f}" for x, y in run) for run in self.stretches(curve))


def _thinned(points: Array) -> Array:
    """The ends, and the highest and the lowest point of each short run, so that no peak is lost."""
    if len(points) <= _MOST_POINTS:
        return points
    runs = np.array_split(np.arange(len(points)), _MOST_POINTS // 2)
    extremes = [run[pick(points[run, 1])] for run in runs for pick in (np.argmin, np.argmax)]
    return points[np.unique([0, *extremes, len(points) - 1])]


class Bar(NamedTuple):
    start: float
    length: float
    label: str
    is_negative: bool


@dataclass(frozen=True, eq=False)
class Bars:
    """A bar for each row and column of `values`, labelled by `shown`. Of many rows the largest are drawn."""

    title: str
    values: pd.DataFrame
    axis_title: str
    style: Style
    shown: Callable[[float], str]

    @cached_property
    def name_width(self) -> int:
        """The columns that the names take beside the bars, or 0 if they go above them."""
        widest = max(_width(str(name)) for name in self.values.index)
        return max(widest, 1) if widest <= _NAME_BESIDE else 0

    @property
    def row_height(self) -> int:
        return (8 if self.name_width else 24) + 14 * len(self.values.columns)

    @cached_property
    def drawn(self) -> pd.DataFrame:
        sizes = self.values.abs().max(axis=1).to_numpy()
        return self.values.iloc[np.sort(np.argsort(-sizes, kind="stable")[: _TALLEST // self.row_height])]

    @cached_property
    def axis(self) -> Axis:
        return axis_over(min(self.drawn.min(axis=None), 0), max(self.drawn.max(axis=None), 0), self.style)

    @property
    def label_width(self) -> int:
        return max(len(self.shown(value)) for value in self.drawn.to_numpy().ravel())

    @property
    def rows(self) -> list[tuple[str, str, list[Bar]]]:
        """Each row's name, in full and as it fits, and its bars."""
        return [(str(name), _shortened(str(name)), list(map(self._bar, row))) for name, row in self.drawn.iterrows()]

    def _bar(self, value: float) -> Bar:
        start, end = self.axis.place(sorted([0.0, value]))
        return Bar(start, end - start, self.shown(value), value < 0)


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


def _shortened(name: str) -> str:
    """Cut in the middle, since the names of funds often differ only at their ends."""
    if _width(name) <= _NAME_ABOVE:
        return name
    cuts = (f"{name[:kept]}…{name[-kept:]}" for kept in range(_NAME_ABOVE // 2, 0, -1))
    return next(cut for cut in cuts if _width(cut) <= _NAME_ABOVE)
