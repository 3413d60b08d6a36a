"""Where the risk comes from."""

from __future__ import annotations

import math
import time

import pandas as pd

import robustopt as ro
from robustopt._checks import counted
from robustopt.applications._allocation import Tracker
from robustopt.applications._inventory import Inventory
from robustopt.cli import _show
from robustopt.cli._findings import Findings
from robustopt.cli._page.units import Unit, percent
from robustopt.errors import RobustOptError
from robustopt.evaluation import TOLERANCE
from robustopt.evaluation.conic import PRIMAL
from robustopt.report import Bars, Block, Section, Table

_MOST_SECONDS = 60


def section(found: Findings) -> Section:
    return Section("contributions", "Where the risk comes from", _blocks(found))


def _blocks(found: Findings) -> list[Block]:
    strategy = found.strategy
    if isinstance(strategy, Inventory):
        return _mean_costs(found, strategy)
    if isinstance(strategy, Tracker):
        return ["The distance from the index does not grow in proportion to the weights, so it has no exact split."]
    if math.isinf(found.best.risk):
        return ["An infinite risk cannot be split among the assets."]
    if not strategy._measure.is_homogeneous:
        return [f"{strategy._measure} does not grow in proportion to the weights, so it has no exact split."]
    if (seconds := _seconds_to_split(found)) > _MOST_SECONDS:
        minutes = counted(round(seconds / 60), "minute")
        return [f"The split among the assets is left out, since it would take about {minutes}."]
    try:
        parts = _euler_parts(found)
    except RobustOptError as error:
        return [f"This risk has no exact split among the assets. {str(error).partition('. ')[0].rstrip('.')}."]
    text = (
        "Each part is an asset's weight times the rate at which the robust risk grows with that weight. The parts add "
        "up to the risk, and a negative one is a hedge."
    )
    if isinstance(found.term.ambiguity.nominal, ro.Empirical):
        text += " Where periods tie in their loss, as at an optimum they often do, this is one of several such splits."
    return [text, *_split("The robust risk by asset", "asset", parts, Unit.of_risk(found))]


def _seconds_to_split(found: Findings) -> float:
    """Where the evaluator has no scenarios to allocate by, it evaluates the risk twice for each asset."""
    found.model.adopt(found.best.decision.to_numpy())
    start = time.process_time()
    assessment = found.term.assess()
    if assessment.stress or PRIMAL in assessment.method:
        return 0.0
    return 2 * (found.best.decision != 0).sum() * (time.process_time() - start)


def _euler_parts(found: Findings) -> pd.Series:
    """Interest on cash is a constant in the loss. So the assets are split without it, and it has a part of its own."""
    strategy, decision = found.strategy, found.best.decision
    weights, X = ro.Variable(decision.index), ro.Random(decision.index)
    weights.value = decision.to_numpy()
    term = strategy._term((weights if getattr(strategy, "losses", False) else -weights) @ X, found.term.ambiguity)
    parts = pd.Series(term.contributions(weights), decision.index)[decision != 0]
    if getattr(strategy, "riskless", None) and abs(1 - decision.sum()) >= _show.HELD:
        parts = pd.concat([parts, pd.Series({"(cash)": found.best.risk - term.value})])
    return parts


def _mean_costs(found: Findings, strategy: Inventory) -> list[Block]:
    decision = found.best.decision
    costs = found.sample.probabilities @ strategy._mismatch(decision.to_numpy(), found.sample)[1]
    text = (
        "The cost does not grow in proportion to the orders, so the robust risk has no exact split among the products. "
        f"This is the nearest thing: each one's average cost of shortages and leftovers in a {found.wording.period}, "
        "on the data."
    )
    parts = pd.Series(costs, decision.index)
    return [text, *_split("The average cost by product", "product", parts, Unit.of_loss(found))]


def _split(title: str, noun: str, parts: pd.Series, unit: Unit) -> list[Block]:
    if not parts.any():
        return ["Every part is 0."]
    parts, total = parts.sort_values(ascending=False, kind="stable"), parts.sum()
    unit = unit.sized(parts)
    # Shares of a total that is negative, or that is what rounding leaves of 0, would mislead.
    has_shares = total > TOLERANCE * parts.abs().sum()
    rows = [
        [str(name), *unit.cells(part), *([percent(part / total)] if has_shares else [])]
        for name, part in (*parts.items(), ("(in all)", total))
    ]
    table = Table([noun, *unit.titles("part"), *(["share"] if has_shares else [])], rows, has_total=True)
    chart = Bars(title, parts.to_frame(), f"part of the total ({unit.name})", unit.style, unit.shown)
    return [chart, table] if len(parts) > 1 else [table]
