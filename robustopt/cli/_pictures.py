"""The pictures of `--plot`. A command knows the units of its figures, so it puts them on the axes."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import robustopt as ro
from robustopt.ambiguity import Members
from robustopt.cli import _model, _show
from robustopt.cli._findings import Findings
from robustopt.cli._page.units import Unit

_AMOUNTS = {"weight": "weight (% of wealth)", "order": "order (units)"}


def of_decision(found: Findings, arguments: Namespace) -> Any:
    """The picture that `--picture` names, or else the sweep, the frontier or the decision."""
    if arguments.picture not in (None, "decision"):
        return of_risk(arguments.picture, found)
    if arguments.picture or found.sweep is None:
        figure = ro.plot.decision(_show.decisions_in_use(found).rename_axis(_show.nouns(found)[0]))
        _label_amounts(figure.axes[0].xaxis, found)
        return figure
    values, unit, period = found.sweep.values, Unit.of_risk(found), found.wording.period
    name = _show.value_name(found)
    risk_label = f"{name} in a {period} ({unit.name})"
    if not arguments.sweep:
        figure = ro.plot.frontier(values.rename("risk"))
        _label(figure.axes[0].xaxis, risk_label, unit.is_share)
        _label(figure.axes[0].yaxis, f"target for the expected return in a {period} (%)", True)
        return figure
    figure = ro.plot.radius_sweep(values.rename("value"), found.sweep.decisions)
    if name.startswith("risk"):
        _label(figure.axes[0].yaxis, risk_label, unit.is_share)
    _label_amounts(figure.axes[1].yaxis, found)
    return figure


def of_risk(name: str, found: Findings) -> Any:
    """A picture of the measure, or of the loss of the best decision."""
    if name == "distortion":
        return ro.plot.distortion(found.strategy._measure)
    figure, unit = _distributions(name, found), Unit.of_loss(found)
    for panel in figure.axes:
        _label(panel.xaxis, f"threshold x for the loss in a {found.wording.period} ({unit.name})", unit.is_share)
    if name == "models":
        _label(figure.axes[1].yaxis, f"expected excess over x ({unit.name})", unit.is_share)
    return figure


def _distributions(name: str, found: Findings) -> Any:
    strategy, loss, ambiguity = found.strategy, found.loss, found.term.ambiguity
    centre, order = ro.robust_model(loss, _model.nominal_of(found)), 1 if strategy._approach == "MA1" else 2
    if name == "stress":
        if strategy._approach != "WR":
            return ro.plot.stress(centre, ro.robust_model(loss, ambiguity, order))
        return ro.plot.stress(centre, ro.robust_model(loss, strategy._term(loss, ambiguity).worst_distribution()))
    members = {"nominal": centre}
    if isinstance(ambiguity, Members):
        members = {f"block {k}": ro.robust_model(loss, model) for k, model in enumerate(ambiguity.models, 1)}
    return ro.plot.models(members, {f"MA{order}": ro.robust_model(loss, ambiguity, order)})


def _label_amounts(axis: Any, found: Findings) -> None:
    amount = _show.nouns(found)[1]
    _label(axis, _AMOUNTS[amount], amount == "weight")


def _label(axis: Any, text: str, is_share: bool) -> None:
    """Replace the first line of an axis's label. A second line says what is not drawn."""
    axis.set_label_text("\n".join([text, *axis.get_label_text().splitlines()[1:]]))
    if is_share:
        axis.set_major_formatter(lambda share, _: f"{100 * round(share, 12):zg}")
