"""Pictures of tables: decisions, sweeps, frontiers and backtests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt.errors import ModelError
from robustopt.plot._canvas import label, legend, panels, plain, short, spelled_out, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BANDS = 10  # As many as there are colours.
_MOST_BARS = 40
_RADIUS = "radius of the ambiguity set"
_AMOUNT = "amount (units of the decision)"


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


def _has_names(frame: pd.DataFrame) -> bool:
    """Whether the names of the columns say more than an axis label does."""
    return frame.shape[1] > 1 or frame.columns[0] not in ("value", "risk", "objective")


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
    """Draw how the optimal value and the optimal decision change with the radius of the ambiguity set.

    Args:
        values: The optimal values, as a series indexed by radius, such as the `values` of `ro.sweep_radius`. A frame
            gives one line for each column. A NaN leaves a gap in its line.
        decisions: A frame indexed by radius, with a column for each asset or product. It is drawn in a second panel as
            stacked bands. The ten largest columns get a band each, and the others share one.
        ax: The matplotlib axes to draw on: a pair if `decisions` is given. By default a new figure is made.
    """
    risks = _by_number("values", _frame("values", values, "risk"), "radius")
    table = None if decisions is None else _by_number("decisions", _frame("decisions", decisions, "decision"), "radius")
    figure, axes = panels(ax, 1 if table is None else 2)
    _radius_scale(axes[0], risks.index.to_numpy())
    lines = [
        axes[0].plot(risks.index, risk, marker="o", markersize=4, **style(index))[0]
        for index, (_, risk) in enumerate(risks.items())
    ]
    label(axes[0], "Optimal value at each radius", _RADIUS, "optimal value (units of the objective)")
    if _has_names(risks):
        legend(axes[0], lines, spelled_out(risks.columns))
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
    label(ax, "Optimal decision at each radius", _RADIUS, _AMOUNT)
    legend(ax, handles[::-1], [short(name) for name, _, _ in groups[::-1]], outside=True)


def frontier(values: Any, ax: Any = None) -> Figure:
    """Draw an efficient frontier: the target for the expected return against the least risk that reaches it.

    Args:
        values: The risks, as a series indexed by return target, such as the `values` of `ro.frontier`. A dict of series
            or a frame gives several frontiers. A target whose risk is NaN or infinite is left out.
        ax: The matplotlib axes to draw on. By default a new figure is made.
    """
    risks = _by_number("values", _frame("values", values, "risk"), "return target")
    figure, (panel,) = panels(ax)
    lines = [
        panel.plot(risk.dropna(), risk.dropna().index, marker="o", markersize=4, **style(index))[0]
        for index, (_, risk) in enumerate(risks.items())
    ]
    label(
        panel, "Efficient frontier", "risk (units of the risk measure)", "target for the expected return (per period)"
    )
    if _has_names(risks):
        legend(panel, lines, spelled_out(risks.columns))
    return figure


def wealth(returns: Any, ax: Any = None) -> Figure:
    """Draw the growth of one unit of wealth under each strategy.

    The scale is logarithmic if the wealth varies more than tenfold.

    Args:
        returns: Simple returns as fractions, with a row for each period and a column for each strategy, such as the
            `returns` of `ro.backtest`. A missing return leaves a gap, across which the wealth is carried unchanged.
        ax: The matplotlib axes to draw on. By default a new figure is made.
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
    time = short(table.index.name or ("date" if isinstance(table.index, pd.DatetimeIndex) else "period"))
    scale = ", log scale" if panel.get_yscale() == "log" else ""
    label(panel, "Growth of wealth", time, f"wealth (1 at the start{scale})")
    legend(panel, lines, spelled_out(table.columns))
    return figure


def decision(values: Any, ax: Any = None) -> Figure:
    """Draw a decision, such as portfolio weights or order quantities, as horizontal bars.

    If there are more than 40 entries, the 40 largest are drawn, and the axis label says what is left out.

    Args:
        values: A series with an entry for each asset or product, or a frame with a column for each decision to compare.
            The name of a series goes into the title, and the name of the index labels the vertical axis.
        ax: The matplotlib axes to draw on. By default a new figure is made.
    """
    table, rest = _largest(_frame("values", values, "value"), _MOST_BARS)
    rows, columns = table.shape
    figure, (panel,) = panels(ax, height=min(max(1.5 + rows * (0.14 + 0.07 * columns), 2.7), 14))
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
    decisions = spelled_out(table.columns)
    if columns > 1:
        title = "Decisions compared"
        legend(panel, bars, decisions, outside=True)
    else:
        title = f"Decision: {decisions[0]}" if _has_names(table) else "Decision"
    label(panel, title, _AMOUNT, short(table.index.name or "entry"))
    if len(rest):  # Under the user's own label too, or the picture would pass for the whole decision.
        left_out = f"{len(rest)} more not drawn, none above {rest.abs().max(axis=None):.2g} in size"
        panel.set_xlabel(f"{panel.get_xlabel()}\n{left_out}")
    return figure
