"""The loss of a decision: its nominal and worst distributions, and the rows of the data that hurt most."""

from __future__ import annotations

import math

import numpy as np

import robustopt as ro
from robustopt._checks import Array
from robustopt.applications._allocation import Tracker
from robustopt.applications._inventory import Inventory
from robustopt.cli import _model
from robustopt.cli._findings import Findings
from robustopt.cli._page.units import Unit, percent
from robustopt.cli._report import row_label
from robustopt.distributions import Discrete, Law, Model
from robustopt.errors import RobustOptError
from robustopt.evaluation import TOLERANCE
from robustopt.report import Block, Curve, Lines, Section, Table

WORST_ROWS = 10
_TAILS = (0.1, 0.05, 0.01)
_RAREST = 1e-3
_ROBUST_MODELS = {
    1: "The robust model (MA1) gives each loss the largest chance of being exceeded that any distribution in the set "
    "gives it.",
    2: "The robust model (MA2) is the mildest distribution whose average loss in every tail is at least that of each "
    "distribution in the set.",
}


def sections(found: Findings) -> list[Section]:
    losses = found.strategy._losses(found.best.decision.to_numpy(), found.sample)
    data: dict[str, Law] = {"the data": Discrete(losses, found.sample.probabilities)}
    laws, sentences, worst = _adverse(found)
    try:
        blocks = _distributions(found, laws | data, sentences)
    except RobustOptError as error:  # A law is evaluated only now, point by point.
        blocks = [f"Only the data is shown, since the other distributions failed: {error}", *_exceedances(found, data)]
    return [
        Section("distributions", "How bad it can get", blocks),
        Section("scenarios", f"The {found.wording.period}s that hurt most", _worst_rows(found, losses, worst)),
    ]


def _distributions(found: Findings, laws: dict[str, Law], sentences: list[str]) -> list[Block]:
    nominal = _model.nominal_of(found)
    if _model.is_the_data(found, nominal):
        centre = "The nominal distribution is that of the data."
    else:
        laws = laws | {"nominal model": ro.robust_model(found.loss, nominal)}
        centre = f"The nominal model, at the centre of the set, is {_model.nominal_in_words(found)}."
    return [" ".join([*sentences, centre]), *_exceedances(found, laws)]


def _adverse(found: Findings) -> tuple[dict[str, Law], list[str], Model | None]:
    """The law that the robust risk is taken on, or else a robust model; what it is; and the worst distribution of X."""
    loss, approach = found.loss, found.strategy._approach
    if found.strategy.ambiguity == "sample":
        return {}, ["No ambiguity set was used, so there is no worst case beyond the data."], None
    reason = "Under model aggregation no single distribution is the worst."
    if approach == "WR" and math.isinf(found.best.risk):
        reason = "The risk is infinite, so no distribution is the worst."
    elif approach == "WR":
        try:
            worst = found.term.worst_distribution()
            return {"worst case": ro.robust_model(loss, worst)}, [_about(found, worst)], worst
        except RobustOptError:
            reason = "No worst distribution is known exactly for this model."
    for order in (1, 2) if approach == "WR" else (int(approach[-1]),):
        try:
            law = ro.robust_model(loss, found.term.ambiguity, order)
        except RobustOptError:
            continue
        return {"robust model": law}, [reason, _ROBUST_MODELS[order]], None
    return {}, [reason, "The set has no robust model that can be drawn exactly for this loss."], None


def _about(found: Findings, worst: Model) -> str:
    text = "The worst case is a distribution in the set under which the risk is largest."
    if not worst.attained and worst.tolerance > TOLERANCE * abs(found.best.risk):
        text = (
            "No distribution was found that reaches the robust risk exactly. The worst case shown is one in the set "
            f"whose risk falls short of it by at most {found.wording.amount(worst.tolerance)}."
        )
    return f"{text} It is the worst for this measure, and need not be for losses of every size."


def _exceedances(found: Findings, laws: dict[str, Law]) -> list[Block]:
    unit, period = Unit.of_loss(found).sized(laws["the data"].ppf([0, 1])), found.wording.period
    # The chart reaches well into the tail that the measure looks at.
    rarest = min(_RAREST, (1 - getattr(found.strategy._measure, "level", 0)) / 10 or _RAREST)
    curves = [_curve(name, law, rarest) for name, law in laws.items()]
    # A robust model's tail may be so heavy that it would crowd the data into a corner.
    low = min(curve.x[0] for curve in curves)
    high = max(laws["the data"].ppf(1), *(law.ppf(0.95) for law in laws.values()))
    noun = "cost" if isinstance(found.strategy, Inventory) else found.wording.noun.removesuffix(" from the index")
    chart = Lines(
        f"The chance that a {period}'s {noun} exceeds each size",
        curves,
        f"{noun} in a {period} ({unit.name})",
        "chance of exceeding it (%, logarithmic)",
        unit.style,
        "percent",
        is_log=True,
        x_end=high + (high - low),
    )
    blocks: list[Block] = [chart]
    for (name, law), curve in zip(laws.items(), curves, strict=True):
        if curve.x[-1] > chart.x_axis.high:
            blocks.append(f"The {name} goes on beyond the right edge of the chart.")
        elif isinstance(law, Discrete) and law.atoms[-1] > chart.x_axis.high:
            blocks.append(f"With a chance too small for the chart, the {name} reaches {unit.shown(law.atoms[-1])}.")
    rows = [
        [f"{words} {tail:.0%} of {period}s", *(unit.shown(measure(1 - tail)(law)) for law in laws.values())]
        for words, measure in (("exceeded in only", ro.VaR), ("average in the worst", ro.ES))
        for tail in _TAILS
    ]
    return [*blocks, Table([noun, *laws], rows)]


def _curve(name: str, law: Law, rarest: float) -> Curve:
    """The loss at each chance of exceeding it. A discrete law has both corners of each step."""
    tails = np.concatenate([1 - np.geomspace(0.005, 0.5, 40), np.geomspace(0.5, rarest, 160)])
    if isinstance(law, Discrete):
        steps = law.breaks[(law.breaks > rarest) & (law.breaks < tails[0])]
        tails = np.sort(np.concatenate([tails[[0, -1]], steps * (1 + 1e-7), steps * (1 - 1e-7)]))[::-1]
    return Curve(name, law.ppf(1 - tails), tails)


def _worst_rows(found: Findings, losses: Array, worst: Model | None) -> list[Block]:
    strategy, sample, period = found.strategy, found.sample, found.wording.period
    unit = Unit.of_loss(found).sized(losses)
    possible = np.flatnonzero(sample.probabilities > 0)
    rows = possible[np.argsort(-losses[possible], kind="stable")[:WORST_ROWS]]
    labels = sample.table.index[rows]
    columns = {"date" if labels.dtype.kind == "M" else "row": [str(row_label(label)) for label in labels]}
    noun = "cost" if isinstance(strategy, Inventory) else "distance" if isinstance(strategy, Tracker) else "loss"
    noun = f"squared {noun}" if getattr(strategy, "error", "") == "squared" else noun
    columns |= zip(unit.titles(noun), map(list, zip(*map(unit.cells, losses[rows]), strict=True)), strict=True)
    text = f"These are the {period}s in the data in which this {'plan' if found.result else 'position'} does worst."
    if found.before is not None:
        columns["now"] = list(map(unit.shown, strategy._losses(found.before.decision.to_numpy(), sample)[rows]))
        text += f" The column “now” has the {noun} of what is held now."
    is_reweighted = _model.has_the_rows(found, worst)
    if sample.weights is not None or is_reweighted:
        columns["chance"] = [f"{100 * chance:.3g}%" for chance in sample.probabilities[rows]]
    if isinstance(worst, ro.Empirical) and is_reweighted:
        columns["in the worst case"] = [f"{100 * chance:.3g}%" for chance in worst.weights[rows]]
    causes = _causes(found, rows, unit)
    words = (0,) if isinstance(strategy, Tracker) else (0, len(columns))
    columns |= causes
    return [text, Table(list(columns), list(zip(*columns.values(), strict=True)), words)]


def _causes(found: Findings, rows: Array, unit: Unit) -> dict[str, list[str]]:
    """Columns that say what happened in these rows."""
    strategy, sample, decision = found.strategy, found.sample.rows(rows), found.best.decision.to_numpy()
    if isinstance(strategy, Tracker):
        returns = {"portfolio": strategy._returns(decision, sample.table), "index": strategy._benchmark(sample)}
        return {f"{name} return": list(map(percent, values)) for name, values in returns.items()}
    if len(decision) == 1:
        return {}
    if isinstance(strategy, Inventory):
        short, parts = strategy._mismatch(decision, sample)
        kinds = np.where(short > 0, "short, ", "left over, ")
    else:
        parts = sample.table.to_numpy() * (decision if getattr(strategy, "losses", False) else -decision)
        kinds = np.full(parts.shape, "")
    cells = [
        f"{sample.table.columns[at]} ({kinds[row, at]}{unit.shown(parts[row, at])})" if parts[row, at] > 0 else "-"
        for row, at in enumerate(parts.argmax(axis=1))
    ]
    return {"largest part": cells}
