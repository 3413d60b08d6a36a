"""Axes, legends and files. Every label is plain text, so a `$` in a name starts no formula."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from robustopt import _checks
from robustopt._files import replacing
from robustopt.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST = 48  # Characters in a name; a longer one would squeeze the axes away.
_APPROACHES = {
    "WR": "worst-case risk (WR)",
    "MA2": "model aggregation, order 2 (MA2)",
    "MA1": "model aggregation, order 1 (MA1)",
}


def panels(ax: Any, count: int = 1, height: float = 4.0) -> tuple[Figure, list[Any]]:
    """A figure and `count` axes side by side: the user's, or new ones."""
    kind = _checks.require("matplotlib.axes", "plot", "Plotting").Axes
    if ax is None:
        from robustopt.plot._figure import Picture

        figure = Picture(figsize=(6.4 if count == 1 else 5.2 * count, height), layout="constrained")
        axes = list(figure.subplots(1, count, squeeze=False)[0])
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
            panel.grid(alpha=0.25)
            panel.set_axisbelow(True)
        return figure, axes
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) != count or not all(isinstance(panel, kind) for panel in axes):
        wanted = "one matplotlib Axes" if count == 1 else f"{count} matplotlib Axes, one for each panel"
        raise ModelError(f"ax must be {wanted}, got {ax!r}.")
    return axes[0].figure.figure, axes  # The second step leaves a subfigure.


def short(name: Any) -> str:
    text = str(name)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def plain(*texts: str) -> dict[str, Any]:
    """The settings that draw these texts as they are, in fonts that have their letters."""
    settings: dict[str, Any] = {"parse_math": False, "usetex": False}
    if not (text := "".join(texts)).isascii():
        from robustopt.plot._fonts import families_for

        settings["fontfamily"] = families_for(text)
    return settings


def spelled_out(names: Iterable[Any]) -> list[str]:
    """The names of models or strategies, as a legend shows them."""
    return [_APPROACHES.get(name, short(name)) for name in names]


def label(ax: Any, title: str, x: str, y: str) -> None:
    """Set the title and the axis labels, except those that the user's axes already have."""
    if not any(ax.get_title(place) for place in ("left", "center", "right")):
        ax.set_title(title, **plain(title))
    if not ax.get_xlabel():
        ax.set_xlabel(x, **plain(x))
    if not ax.get_ylabel():
        ax.set_ylabel(y, **plain(y))


def legend(ax: Any, handles: Sequence[Any], names: Iterable[str], outside: bool = False) -> None:
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {"loc": "best"}
    # The names go in afterwards, as matplotlib may hide one that starts with an underscore.
    box = ax.legend(handles, ["name"] * len(handles), frameon=False, fontsize="small", **place)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **plain(name))


def style(index: int) -> dict[str, Any]:
    """A colour, and a dash once the ten colours have been used."""
    return {"color": f"C{index % 10}", "linestyle": ("-", "--", ":", "-.")[index // 10 % 4]}


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a matplotlib `figure` to the file `path`, in the format of its suffix: `.png`, `.pdf`, `.svg` and others.

    If drawing fails, a file that is already at `path` is left as it was.
    """
    if not isinstance(figure, _checks.require("matplotlib.figure", "plot", "Plotting").Figure):
        raise ModelError(f"figure must be a matplotlib Figure, got {type(figure).__name__}.")
    suffixes = [f".{kind}" for kind in figure.canvas.get_supported_filetypes() if kind != "pgf"]
    suffix = _checks.choice(f"The suffix of {path}", Path(path).suffix.lower(), suffixes)
    from robustopt.plot._fonts import said_once

    with replacing(path) as scratch, said_once():
        figure.savefig(scratch, format=suffix[1:], dpi=150)
