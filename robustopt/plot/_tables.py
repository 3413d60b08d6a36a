"""Pictures of tables: decisions, sweeps, frontiers and backtests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt.errors import ModelError
from robustopt.plot._canvas import label, legend, panels, plain, short, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BANDS = 10  # As many as there are colours.
_MOST_BARS = 40


def _frame(name: str, given: Any, column: str) -> pd.DataFrame:
    """A frame of floats, in which a point that is missing or infinite is NaN."""
    try:
        single = isinstance(given, pd.Series) or (
            all(map(np.isscalar, given.values())) if isinstance(given, Mapping) else np.ndim(given) == 1
        )
        frame = pd.DataFrame(pd.Series(given) if single else given)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a series, a frame or a dict of series: {error}") from error
    if single and getattr(given, "name", None) is None:
        frame.columns = [column]
    _checks.array(name, frame.mask(frame.isna(), 0) if frame.isna().any(axis=None) else frame, (2,), infinite=True)
    frame = frame.astype(float).replace([np.inf, -np.inf], np.nan)
    if frame.isna().all(axis=None):
        raise ModelError(f"{name} has no finite number to draw.")
    return frame


def _by_number(name: str, frame: pd.DataFrame, what: str) -> pd.DataFrame:
    if frame.index.dtype.kind not in "fiu":
        raise ModelError(f"{name} must be indexed by {what}, got {_checks.listed(frame.index, 3)}.")
    return frame.sort_index()


def _largest(frame: pd.DataFrame, most: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows that reach the largest size, in their order, and the others."""
    kept = np.zeros(len(frame), dtype=bool)
    kept[np.argsort(-frame.abs().max(axis=1).fillna(0).to_numpy(), kind="stable")[:most]] = True
    return frame[kept], frame[~kept]


def _radius_scale(ax: Any, radii: Any) -> None:
    positive = radii[radii > 0]
    if len(positive) < 2 or positive.max() < 30 * positive.min() or np.median(radii) > 0.3 * positive.max():
        return
    if len(positive) == len(radii):
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.5)


def radius_sweep(values: Any, decisions: Any = None, ax: Any = None) -> Figure:
    """The optimal risk, and the decision as stacked bands, against the radius. A NaN leaves a gap.

    Args:
        values: A series of risks indexed by radius, or a frame of several.
        decisions: A frame indexed by radius, with a column for each entry of the decision. Beyond ten, the smallest
            share a band. Without it there is one panel.
        ax: A pair of axes, or one without `decisions`.
    """
    risks = _by_number("values", _frame("values", values, "risk"), "radius")
    table = None if decisions is None else _by_number("decisions", _frame("decisions", decisions, "decision"), "radius")
    figure, axes = panels(ax, 1 if table is None else 2)
    _radius_scale(axes[0], risks.index.to_numpy())
    lines = [
        axes[0].plot(risks.index, risk, marker="o", markersize=4, **style(index))[0]
        for index, (_, risk) in enumerate(risks.items())
    ]
    label(axes[0], "radius", risks.columns[0] if len(lines) == 1 else "risk")
    if len(lines) > 1:
        legend(axes[0], lines, risks.columns)
    if table is not None:
        _bands(axes[1], table)
    return figure


def _bands(ax: Any, table: pd.DataFrame) -> None:
    radii, (kept, rest) = table.index.to_numpy(), _largest(table.T, _MOST_BANDS)
    groups = [(name, row.to_numpy()[None], f"C{index}") for index, (name, row) in enumerate(kept.iterrows())]
    groups += [(f"{len(rest)} others", rest.to_numpy(), "0.85")] * bool(len(rest))
    _radius_scale(ax, radii)
    levels, handles = np.zeros((2, len(radii))), []
    for _, rows, color in groups:
        # Positive entries stack upwards and negative ones downwards, so that none hides another.
        raised = levels + np.array([np.maximum(rows, 0).sum(axis=0), np.minimum(rows, 0).sum(axis=0)])
        bands = [ax.fill_between(radii, *ends, color=color, linewidth=0) for ends in zip(levels, raised, strict=True)]
        levels = raised
        handles.append(bands[0])
    ax.margins(x=0)
    label(ax, "radius", "decision")
    legend(ax, handles[::-1], [name for name, _, _ in groups[::-1]], outside=True)


def frontier(values: Any, ax: Any = None) -> Figure:
    """Return against risk, from a series of risks indexed by return target, or a dict or frame of several.

    A target whose risk is NaN or infinite is left out.
    """
    risks = _by_number("values", _frame("values", values, "risk"), "return target")
    figure, (panel,) = panels(ax)
    lines = [
        panel.plot(risk.dropna(), risk.dropna().index, marker="o", markersize=4, **style(index))[0]
        for index, (_, risk) in enumerate(risks.items())
    ]
    label(panel, "risk", "return target")
    if len(lines) > 1 or risks.columns[0] != "risk":
        legend(panel, lines, risks.columns)
    return figure


def wealth(returns: Any, ax: Any = None) -> Figure:
    """The growth of one unit, from simple returns as fractions: one row a period and one column a strategy.

    A period without a return leaves a gap, across which the wealth is carried unchanged. The scale is logarithmic
    where wealth varies more than tenfold.
    """
    table = _frame("returns", returns, "strategy")
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp(how="end")
    if isinstance(table.index, pd.DatetimeIndex):
        table = table.sort_index()
    paths = (1 + table).cumprod().mask((table <= -1).cummax(), 0.0)  # Nothing grows back from ruin.
    figure, (panel,) = panels(ax)
    worded = table.index.dtype.kind not in "fiuM"
    x = np.arange(len(table)) if worded else table.index
    lines = [panel.plot(x, path, linewidth=1.3, **style(index))[0] for index, (_, path) in enumerate(paths.items())]
    if worded:
        ticks = np.unique(np.linspace(0, len(table) - 1, 5).astype(int))
        names = [short(name) for name in table.index[ticks]]
        panel.set_xticks(ticks, names, **plain(*names))
    elif isinstance(table.index, pd.DatetimeIndex):
        dates = _checks.require("matplotlib.dates", "plot", "Plotting")
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(panel.xaxis.get_major_locator()))
    if 0 < 10 * paths.min(axis=None) < paths.max(axis=None):
        panel.set_yscale("log")
    panel.axhline(1, color="grey", linewidth=0.8)
    label(panel, table.index.name or "", "wealth from 1")
    legend(panel, lines, table.columns)
    return figure


def decision(values: Any, ax: Any = None) -> Figure:
    """A decision as bars, from a series by name, or a frame with a column for each decision to compare.

    Beyond 40 entries the largest are drawn, and the axis label says what is left out.
    """
    table, rest = _largest(_frame("values", values, "value"), _MOST_BARS)
    rows, columns = table.shape
    figure, (panel,) = panels(ax, height=min(max(1.2 + rows * (0.14 + 0.07 * columns), 2.4), 14))
    places, thickness = np.arange(rows), 0.8 / columns
    bars = [
        panel.barh(places - 0.4 + (index + 0.5) * thickness, entries, thickness, color=style(index)["color"])
        for index, (_, entries) in enumerate(table.items())
    ]
    names = [short(name) for name in table.index]
    panel.set_yticks(places, names, **plain(*names))
    panel.set_ylim(rows - 0.4, -0.6)
    panel.axvline(0, color="grey", linewidth=0.8)
    panel.grid(False, axis="y")
    title = short(table.columns[0]) if columns == 1 else "value"
    left_out = f" ({len(rest)} more not drawn, none above {rest.abs().max(axis=None):.2g} in size)" if len(rest) else ""
    panel.set_xlabel(title + left_out, **plain(title))
    if columns > 1:
        legend(panel, bars, table.columns, outside=True)
    return figure
