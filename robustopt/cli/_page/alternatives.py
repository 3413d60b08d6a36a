"""Other answers, where they were asked for: by approach, by radius, or by return target."""

from __future__ import annotations

import numpy as np

from robustopt.applications import Sweep
from robustopt.cli import _model, _show
from robustopt.cli._findings import Findings
from robustopt.cli._page.transcript import Transcript
from robustopt.cli._page.units import Unit
from robustopt.report import Block, Curve, Lines, Section


def comparison(found: Findings) -> Section:
    transcript, table, chosen = Transcript(), found.comparison, found.strategy._approach
    assert table is not None
    if found.result is not None:
        _show.list_comparison(found, True, transcript)
    else:
        unit = Unit.of_risk(found)
        rows = [(name + " *" * (name == chosen), *unit.cells(risk)) for name, risk in table["value"].items()]
        transcript.table(["approach", *unit.titles("risk")], rows)
        _model.explain_approaches(found, transcript)
        _model.give_reasons(table, transcript)
    return Section("comparison", "The approaches side by side", transcript.blocks)


def sweep(found: Findings, solved: Sweep) -> Section:
    transcript, period = Transcript(), found.wording.period
    _show.list_sweep(found, solved, transcript)
    is_frontier = solved.values.index.name == "target"
    name = _show.value_name(found)
    unit = _unit(found, "risk" if is_frontier else getattr(found.strategy, "objective", "risk"))
    points, values = solved.values.index.to_numpy(), solved.values.to_numpy()
    if is_frontier:
        text = f"The table has the least {name} at each target for the expected return in a {period}."
        curve, titles = (
            Curve("frontier", values, points, True),
            (f"{name} ({unit.name})", f"return target (% a {period})"),
        )
        chart = Lines("Return against risk", [curve], *titles, unit.style, "percent")
    else:
        text = f"A larger radius trusts the data less. The table has the {name} of the best decision at each radius."
        moves = found.strategy._set_name in ("wasserstein", "gelbrich")
        titles = f"radius ({'units of the data' if moves else 'no unit'})", f"{name} ({unit.name})"
        chart = Lines("The best value at each radius", [Curve(name, points, values, True)], *titles, y_style=unit.style)
    blocks: list[Block] = [text, chart] if np.isfinite(values).any() else [text]
    return Section("sweep", "The efficient frontier" if is_frontier else "Other radii", blocks + transcript.blocks)


def _unit(found: Findings, objective: str) -> Unit:
    if objective == "ratio":
        return Unit("no unit")
    if objective == "return":
        return Unit(f"% a {found.wording.period}", True)
    return Unit.of_risk(found)
