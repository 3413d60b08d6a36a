"""Pictures of loss distributions and of distortions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from robustopt._checks import Array
from robustopt.distributions import Discrete, Law, as_law
from robustopt.errors import ModelError
from robustopt.measures import Distortion, Measure, as_measure
from robustopt.plot._canvas import label, legend, panels, short, spelled_out, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DASHES = ("--", ":", "-.", "-")
_THRESHOLD = "threshold x (units of the loss)"


def _named(name: str, given: Any, word: str) -> list[tuple[str, Law]]:
    if isinstance(given, Mapping):
        laws = [as_law(value, f"{name}[{key!r}]") for key, value in given.items()]
        return list(zip(spelled_out(given), laws, strict=True))
    if not isinstance(given, list | tuple) or any(np.isscalar(value) for value in given):
        raise ModelError(f"{name} must be a list of models, or a dict of them by name; put a single one in brackets.")
    return [
        (f"{word} {index + 1}" if len(given) > 1 else word, as_law(value, f"{name}[{index}]"))
        for index, value in enumerate(given)
    ]


def _points(laws: Iterable[Law], low: float, high: float) -> Array:
    """A grid with a margin, which has each atom and the point just before it, so that jumps are upright."""
    margin = 0.05 * (high - low or abs(high) or 1.0)
    low, high = low - margin, high + margin
    atoms = np.concatenate([np.empty(0), *(law.atoms for law in laws if isinstance(law, Discrete))])
    atoms = atoms[(atoms > low) & (atoms < high)]
    atoms = atoms[:: 1 + len(atoms) // 5000]
    return np.unique(np.concatenate([np.linspace(low, high, 400), atoms, np.nextafter(atoms, -np.inf)]))


def models(members: Any, bounds: Any = (), ax: Any = None) -> Figure:
    """Draw several distributions of a loss, with the robust models that aggregate them.

    The left panel shows distribution functions, and the right panel shows stop-loss curves: the expected amount by
    which the loss exceeds each threshold. A robust model of order 1 lies below every member on the left, and one of
    order 2 lies above every member on the right.

    Args:
        members: A list of distributions, or a dict of them by name. Each is a sample of the loss, a model of one
            variable, or a `scipy.stats` distribution.
        bounds: The robust models, in the same form, such as `{"MA2": ro.robust_model(loss, ambiguity)}`.
        ax: A pair of matplotlib axes to draw on. By default a new figure is made.
    """
    inner, outer = _named("members", members, "model"), _named("bounds", bounds, "robust model")
    if not inner:
        raise ModelError("members is empty; give at least one model.")
    # A robust model often has a far heavier tail, which would crowd the members into a corner.
    ends = np.array([law.ppf([0.005, 0.995]) for _, law in inner] + [law.ppf([0.05, 0.95]) for _, law in outer])
    x = _points((law for _, law in inner + outer), ends.min(), ends.max())
    figure, (left, right) = panels(ax, 2)
    looks = [style(index) | {"linewidth": 1.3} for index in range(len(inner))]
    looks += [{"color": "black", "linestyle": _DASHES[index % 4], "linewidth": 2} for index in range(len(outer))]
    lines, names = [], []
    for (name, law), look in zip(inner + outer, looks, strict=True):
        excess = law.stop_loss(x)
        lines += left.plot(x, law.cdf(x), **look)
        right.plot(x, excess, **look)
        names.append(name if np.isfinite(excess).all() else f"{name} (infinite mean)")
    label(left, "Distribution functions", _THRESHOLD, "probability that the loss is at most x")
    label(right, "Stop-loss curves", _THRESHOLD, "expected excess over x (units of the loss)")
    legend(right, lines, names)
    return figure


def stress(nominal: Any, worst: Any, ax: Any = None) -> Figure:
    """Draw the probability that a loss exceeds each threshold, under the nominal and the worst-case distribution.

    The probabilities are on a log scale, so that the tails can be compared. If some probability lies far beyond the
    rest, the legend says how much and where, and the axis is not stretched to reach it.

    Args:
        nominal: The distribution of the loss that you estimated: a sample of the loss, a model of one variable, or a
            `scipy.stats` distribution.
        worst: The worst-case distribution, in the same form. If `risk` is a worst-case risk of the loss `-w @ X`, this
            is `risk.worst_distribution().project(-w.value)`.
        ax: The matplotlib axes to draw on. By default a new figure is made.
    """
    laws = {"nominal": as_law(nominal, "nominal"), "worst case": as_law(worst, "worst")}
    low = min(law.ppf(0.005) for law in laws.values())
    high = max(law.ppf(0.99) for law in laws.values())
    limit = high + 3 * (high - low or abs(high) or 1.0)
    for law in laws.values():
        ends = law.atoms if isinstance(law, Discrete) else np.array([min(law.ppf(0.999), limit)])
        high = ends[ends <= limit].max(initial=high)
    x = _points(laws.values(), low, high)
    figure, (panel,) = panels(ax)
    lines, names, least = [], [], 0.1
    for (name, law), color in zip(laws.items(), ("C0", "C3"), strict=True):
        above = law.sf(x)
        lines += panel.plot(x, above, color=color)
        names.append(name)
        # The scale follows the drawn part of a law, and not a vanishing mass beyond it.
        drawn = above > (above[-1] if isinstance(law, Discrete) else 1e-4)
        least = above[drawn].min(initial=least)
        if isinstance(law, Discrete) and (far := law.atoms[law.atoms > x[-1]]).size:
            names[-1] += f" (probability {above[-1]:.2g} {'at' if far.size == 1 else 'out to'} {far[-1]:.3g})"
    panel.set_ylim(max(least / 3, 1e-6), 1.3)
    panel.set_yscale("log")
    label(panel, "Nominal and worst-case tails of the loss", _THRESHOLD, "probability of a loss above x (log scale)")
    legend(panel, lines, names)
    return figure


def distortion(measure: Measure, ax: Any = None) -> Figure:
    """Draw the distortion function of a risk measure, with its concave envelope where the two differ.

    Args:
        measure: A measure that is a distortion, such as `ES(0.9)`, `VaR(0.9)` or `Wang(0.5)`.
        ax: The matplotlib axes to draw on. By default a new figure is made.
    """
    if not isinstance(as_measure(measure), Distortion):
        raise ModelError(f"{measure} is not a distortion, so it has no curve to draw.")
    assert isinstance(measure, Distortion)
    curve = measure.curve
    jumps = [at + side for at, _ in curve.steps for side in (-1e-9, 0, 1e-9)]
    edges = np.geomspace(1e-6, 0.01, 40)
    t = np.unique(np.concatenate([np.linspace(0, 1, 501), edges, 1 - edges, curve.breaks, jumps]).clip(0, 1))
    figure, (panel,) = panels(ax)
    lines, names = panel.plot(t, curve(t), color="C0", linewidth=2), ["distortion"]
    if not curve.is_concave:
        lines += panel.plot(t, curve.envelope(t), color="C3", linestyle="--")
        panel.fill_between(t, curve(t), curve.envelope(t), color="C3", alpha=0.1, linewidth=0)
        names.append("concave envelope")
    if curve.total:
        lines += panel.plot([0, 1], [0, curve.total], color="grey", linestyle=":", linewidth=1)
        names.append("risk-neutral")
    label(panel, f"Distortion of {short(measure)}", "probability t of exceeding a loss", "distorted probability g(t)")
    legend(panel, lines, names)
    return figure
