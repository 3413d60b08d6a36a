"""Other answers, where they were asked for: by approach, by radius, or by return target."""

from __future__ import annotations

import numpy as np

from robustopt.applications import Sweep
from robustopt.cli import _model, _show
from robustopt.cli._findings import Findings
from robustopt.cli._page.transcript import Transcript
from robustopt.cli._page.units import Unit
from robustopt.report import Block, Curve, Lines, Section

_APPROACHES = (
    "The nominal approach trusts one model. WR takes the worst distribution in the set. MA2 and MA1 take the risk of "
    "one robust model that is as bad as the whole set, and MA1 is the more cautious."
)


def comparison(found: Findings) -> Section:
    transcript, table, chosen = Transcript(), found.comparison, found.strategy._approach
    assert table is not None
    if found.result is not None:
        _show.list_comparison(found, True, transcript)
    else:
        unit = Unit.of_risk(found)
        rows = [(name + " *" * (name == chosen), *unit.cells(risk)) for name, risk in table["value"].items()]
        transcript.table(["approach", *unit.titles("risk")], rows)
        transcript.say(f"* The chosen approach. The nominal model is {found.term.ambiguity.nominal}.")
        _model.give_reasons(table, transcript)
    return Section("comparison", "The approaches side by side", [_APPROACHES, *transcript.blocks])


def sweep(found: Findings, solved: Sweep) -> Section:
    transcript, period = Transcript(), found.wording.period
    _show.list_sweep(solved, _show.nouns(found)[1], transcript)
    is_frontier = solved.values.index.name == "target"
    name, unit = _value(found, "risk" if is_frontier else getattr(found.strategy, "objective", "risk"))
    points, values = solved.values.index.to_numpy(), solved.values.to_numpy()
    if is_frontier:
        text = f"The value is the least {name} at each target for the expected return in a {period}."
        curve, titles = (
            Curve("frontier", values, points, True),
            (f"{name} ({unit.name})", f"return target (% a {period})"),
        )
        chart = Lines("Return against risk", [curve], *titles, unit.style, "percent")
    else:
        text = f"A larger radius trusts the data less. The value is the {name} of the best decision at each radius."
        moves = found.strategy._set_name in ("wasserstein", "gelbrich")
        titles = f"radius ({'units of the data' if moves else 'no unit'})", f"{name} ({unit.name})"
        chart = Lines("The best value at each radius", [Curve(name, points, values, True)], *titles, y_style=unit.style)
    blocks: list[Block] = [text, chart] if np.isfinite(values).any() else [text]
    return Section("sweep", "The efficient frontier" if is_frontier else "Other radii", blocks + transcript.blocks)


def _value(found: Findings, objective: str) -> tuple[str, Unit]:
    """What the value of a solve is, and its unit."""
    has_costs = bool(getattr(found.strategy, "turnover_cost", 0))
    if objective == "ratio":
        return "ratio of return to risk", Unit("no unit")
    if objective == "return":
        return "expected return" + " after costs" * has_costs, Unit(f"% a {found.wording.period}", True)
    return "risk" + " plus trading costs" * has_costs, Unit.of_risk(found)
