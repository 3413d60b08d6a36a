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


def label(ax: Any, x: Any, y: Any) -> None:
    ax.set_xlabel(short(x), **plain(short(x)))
    ax.set_ylabel(short(y), **plain(short(y)))


def legend(ax: Any, handles: Sequence[Any], names: Iterable[Any], outside: bool = False) -> None:
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {"loc": "best"}
    # The names go in afterwards, as matplotlib may hide one that starts with an underscore.
    box = ax.legend(handles, ["name"] * len(handles), frameon=False, fontsize="small", **place)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=short(name), **plain(short(name)))


def style(index: int) -> dict[str, Any]:
    """A colour, and a dash once the ten colours have been used."""
    return {"color": f"C{index % 10}", "linestyle": ("-", "--", ":", "-.")[index // 10 % 4]}


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure whole or not at all, in the format that the suffix names: `.png`, `.pdf`, `.svg` and others."""
    if not isinstance(figure, _checks.require("matplotlib.figure", "plot", "Plotting").Figure):
        raise ModelError(f"figure must be a matplotlib Figure, got {type(figure).__name__}.")
    suffixes = [f".{kind}" for kind in figure.canvas.get_supported_filetypes() if kind != "pgf"]
    suffix = _checks.choice(f"The suffix of {path}", Path(path).suffix.lower(), suffixes)
    from robustopt.plot._fonts import said_once

    with replacing(path) as scratch, said_once():
        figure.savefig(scratch, format=suffix[1:], dpi=150)
