"""Weighted sums of ordered losses, and their split over positions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt.errors import ModelError, UnsupportedError
from robustopt.measures import Distortion, Measure, as_measure

_TIE = 1e-13  # Losses that differ by this share of their parts differ by rounding.


def order_weights(measure: Measure, size: int) -> Array:
    """Return the weights that a distortion `measure` puts on `size` equally likely losses, smallest loss first."""
    if not isinstance(measure := as_measure(measure), Distortion):
        raise UnsupportedError(
            f"{measure} is not a distortion, so it puts no fixed weights on ordered losses. "
            "ro.worst_case(measure, loss, samples).contributions(w) allocates any positively homogeneous measure."
        )
    size = _checks.count("size", size)
    return np.diff(measure.g(np.arange(size + 1) / size))[::-1]


def named(name: str, scenarios: Any, count: int | None) -> dict[str, Any]:
    """`count` scenarios, or any number but 0, under names for messages. An array or a frame holds one a row."""
    wanted = _checks.counted(count, "sample") if count else "at least 1 sample"
    if isinstance(scenarios, Mapping):
        found = {f"{name}[{key!r}]": sample for key, sample in scenarios.items()}
    elif isinstance(scenarios, str) or not np.iterable(scenarios):
        raise ModelError(f"{name} must be a list of {wanted}, got {type(scenarios).__name__}.")
    else:
        rows = np.asarray(scenarios) if _checks.is_pandas(scenarios) else scenarios
        found = {f"{name}[{index}]": sample for index, sample in enumerate(rows)}
    if not found or count not in (None, len(found)):
        raise ModelError(f"{name} must hold {wanted}, got {len(found)}. An array or a frame holds one a row.")
    return found


@dataclass(frozen=True, eq=False)
class Book:
    """For each scenario, the loss of each position: a row an observation and a column a position."""

    losses: list[Array]
    labels: Labels | None = None

    @classmethod
    def whole(cls, scenarios: Mapping[str, Any]) -> Book:
        """From samples of the total loss."""
        return cls([_checks.array(name, sample)[:, None] for name, sample in scenarios.items()])

    @classmethod
    def split(cls, scenarios: Mapping[str, Any], positions: Any) -> Book:
        """From the losses of one unit of each position, and the units held."""
        tables = {name: _checks.array(name, sample, (2,)) for name, sample in scenarios.items()}
        given = {name: _checks.labels(name, s.columns) for name, s in scenarios.items() if _checks.is_pandas(s)}
        labels = next(iter(given.values()), None)
        if labels is None and (isinstance(positions, dict) or _checks.is_pandas(positions)):
            labels = _checks.labels("positions", positions.keys())
        width = next(iter(tables.values())).shape[1]
        for name, table in tables.items():
            if (order := _checks.order(name, given.get(name), labels)) is not None:
                tables[name] = table[:, order]
            if table.shape[1] != width:
                raise ModelError(f"{name} has {table.shape[1]} columns, but the first scenario has {width}.")
        units = _checks.vector("positions", 1.0 if positions is None else positions, width, labels)
        return cls([table * units for table in tables.values()], labels)

    def labelled(self, parts: Array) -> Any:
        if self.labels is None:
            return parts
        import pandas as pd

        return pd.Series(parts, list(self.labels), name="allocation")


def ordered(losses: Array) -> Array:
    """The rows in the order of their totals. Rows that tie are averaged, so that their order does not matter."""
    losses = losses[np.argsort(losses.sum(axis=1), kind="stable")]
    apart = np.diff(losses.sum(axis=1)) > _TIE * np.abs(losses[1:]).sum(axis=1)
    starts = np.flatnonzero(np.append(True, apart))
    counts = np.diff(starts, append=len(losses))
    return np.repeat(np.add.reduceat(losses, starts) / counts[:, None], counts, axis=0)


def largest(candidates: Sequence[Array]) -> Array:
    """Of several allocations, the one with the largest total; the average of those that tie."""
    return ordered(np.array(candidates))[-1]
