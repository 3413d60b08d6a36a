"""Axes: where a value lies, in percent of the axis's length, and which values get a label."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from robustopt._checks import Array

Style = Literal["number", "percent", "date"]
_MOST_TICKS = 7
_DATE_STEPS = (
    *((f"{count}{unit}", "%d %b %H:%M") for unit in ("min", "h") for count in (1, 3, 12)),
    *((f"{count}D", "%Y-%m-%d") for count in (1, 2, 7, 14)),
    *((f"{count}MS", "%b %Y") for count in (1, 3, 6)),
    *((f"{count}YS", "%Y") for count in (1, 2, 5, 10, 20, 50, 100)),
)


class Tick(NamedTuple):
    place: float
    label: str


@dataclass(frozen=True)
class Axis:
    """Its ends and its labelled values. Dates are counted in seconds."""

    low: float
    high: float
    labels: dict[float, str]
    is_log: bool = False

    def place(self, values: Any) -> Array:
        scaled: Callable[[Any], Any] = np.log if self.is_log else np.asarray
        return 100 * (scaled(values) - scaled(self.low)) / (scaled(self.high) - scaled(self.low))

    @property
    def ticks(self) -> list[Tick]:
        return [Tick(float(self.place(value)), label) for value, label in self.labels.items()]

    @property
    def widest(self) -> int:
        """The characters in the longest label."""
        return max(map(len, self.labels.values()), default=0)

    def labels_within(self, room: int) -> list[str]:
        """The labels that fit on an axis that is `room` characters long. That of 0 is among them."""
        gap = np.diff([tick.place for tick in self.ticks]).min(initial=100) / 100
        stride = math.ceil((self.widest + 1) / (gap * max(room, 1)))
        zero = list(self.labels).index(0) if 0 in self.labels else 0
        return list(self.labels.values())[zero % stride :: stride]


def numbers(values: Any) -> Array:
    """Values as an axis counts them."""
    if isinstance(values, pd.DatetimeIndex):
        return np.asarray((values.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(seconds=1))
    return np.asarray(values, dtype=float)


def axis_over(low: float, high: float, style: Style, is_log: bool = False) -> Axis:
    """An axis that covers this range."""
    if style == "date":
        return _dates(low, high)
    if is_log:
        return _logarithmic(low, high, style)
    if high - low <= 1e-9 * max(abs(low), abs(high)):  # Such a difference is rounding, and is drawn flat.
        margin = abs(high) / 10 or 0.01
        low, high = low - margin, high + margin
    power = 10.0 ** math.floor(math.log10((high - low) / _MOST_TICKS))
    for step in power * np.array([1, 2, 5, 10, 20]):
        first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
        if last - first < _MOST_TICKS:
            break
    values = step * np.arange(first, last + 1)
    return Axis(values[0], values[-1], _labelled(values.tolist(), style))


def _logarithmic(low: float, high: float, style: Style) -> Axis:
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    factors = (1, 2, 5) if high < 500 * low else (1,)
    values = [factor * 10.0**power for power in powers for factor in factors]
    high = next(value for value in values if value >= high)
    values = [value for value in values if low * (1 - 1e-9) <= value <= high]
    return Axis(low, high, _labelled(values[:: 1 + len(values) // 10], style), is_log=True)


def _labelled(values: Sequence[float], style: Style) -> dict[float, str]:
    unit, suffix = (0.01, "%") if style == "percent" else (1.0, "")
    for size, letter in ((1e6, "M"), (1e9, "bn")):
        if style == "number" and size <= max(map(abs, values)) < 1e13:
            unit, suffix = size, letter
    return {value: f"{value / unit:z,.12g}{suffix}" if value or style == "percent" else "0" for value in values}


def _dates(low: float, high: float) -> Axis:
    if low == high:
        low, high = low - 86400, high + 86400
    first, last = (pd.Timestamp(end, unit="s") for end in (low, high))
    for step, pattern in _DATE_STEPS:  # noqa: B007 (the pattern of the step that fits is used below)
        is_yearly = step.endswith(("MS", "YS"))
        start = first.normalize().replace(month=1, day=1) if is_yearly else first.normalize()
        if is_yearly or (last - first) / pd.Timedelta(step) <= _MOST_TICKS:
            dates = pd.date_range(start, last, freq=step)
            if len(dates := dates[dates >= first]) <= _MOST_TICKS:
                break
    return Axis(low, high, dict(zip(numbers(dates).tolist(), dates.strftime(pattern), strict=True)))
