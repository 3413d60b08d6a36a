"""The page of `portfolio`, `track`, `newsvendor` and `risk`: the answer, and the sections in their order."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import pandas as pd

from robustopt._checks import counted, in_prose
from robustopt.applications._allocation import Allocation, Tracker
from robustopt.cli import _show
from robustopt.cli._findings import Findings
from robustopt.cli._page import alternatives, check, contributions, losses
from robustopt.cli._page.transcript import Transcript
from robustopt.cli._page.units import Unit, percent
from robustopt.cli._report import Report, figure, money, row_label
from robustopt.report import Bars, Block, Code, Page, Section, Table, Tile

_NAMED = 3  # The entries that the first sentence names.


def page(report: Report, arguments: Namespace) -> Page:
    found: Findings = report.findings
    sections = [_weights(found) if found.outcomes is None else _orders(found, found.outcomes, arguments)]
    if found.trades is not None:
        sections.append(_trades(found, found.trades.orders))
    sections += [_risk(found), contributions.section(found)]
    if found.result is not None:
        sections.append(_limits(found))
    sections += losses.sections(found)
    if arguments.compare:
        sections.append(alternatives.comparison(found))
    if found.sweep is not None:
        sections.append(alternatives.sweep(found, found.sweep))
    sections.append(check.section(found))
    if "explanation" in report.fields:
        sections.append(Section("derivation", "The derivation", [Code(report.fields["explanation"])]))
    rows = found.sample.table.index
    span = f", {row_label(rows[0])} to {row_label(rows[-1])}" if isinstance(rows, pd.DatetimeIndex) else ""
    subtitle = f"From {report.source}: {counted(len(rows), found.wording.period)}{span}"
    return Page(_title(found), subtitle, _answer(found), _tiles(found, arguments), sections)


def _objective(found: Findings) -> str:
    return getattr(found.strategy, "objective", "risk")


def _title(found: Findings) -> str:
    if found.result is None:
        return "The risk of this position"
    weights = "weights that follow the index" if isinstance(found.strategy, Tracker) else f"{_show.nouns(found)[1]}s"
    return f"The {weights} {_show.OBJECTIVES[_objective(found)]}"


def _answer(found: Findings) -> list[str]:
    amount = found.wording.amount
    if found.result is None:
        return [f"The risk is {amount(found.best.risk)}.", found.meaning]
    lead = _what_to_hold(found.best.decision) if found.outcomes is None else _what_to_order(found.best.decision)
    if found.trades is not None:
        trades = found.trades.orders["trade"]
        sides = {"sale": (trades < 0).sum(), "purchase": (trades > 0).sum()}
        steps = [counted(count, noun) for noun, count in sides.items() if count]
        lead += f" That takes {in_prose(steps)}." if steps else " That takes no trades."
    after = found.after or found.best
    if found.before is not None:
        lead += f" The risk is {amount(found.before.risk)} now, and {amount(after.risk)} afterwards."
    return [lead, replace(found, best=after).meaning]


def _what_to_hold(weights: pd.Series) -> str:
    held = weights[weights.abs() >= _show.HELD].sort_values(key=abs, ascending=False, kind="stable")
    if held.empty:
        return "Hold none of the assets."
    shorts, cash = int((held < 0).sum()), 1 - weights.sum()
    count = f"all {len(held)}" if len(held) == len(weights) > 2 else f"{len(held)} of the {len(weights)}"
    text = f"Hold {count} asset{'s' * (len(weights) > 1)}" + f", {shorts} of them short" * bool(shorts)
    largest = in_prose([f"{name} ({percent(weight)})" for name, weight in held.iloc[:_NAMED].items()])
    text += f", led by {largest}." if len(held) > _NAMED else f": {largest}."
    if abs(cash) >= _show.HELD:
        text += f" Keep {percent(cash)} in cash." if cash > 0 else f" Borrow {percent(-cash)} of wealth."
    return text


def _what_to_order(orders: pd.Series) -> str:
    placed, style = orders[orders > 0].sort_values(ascending=False, kind="stable"), _show.order_style(orders)
    if placed.empty:
        return "Order nothing."
    largest = in_prose([f"{figure(order, style)} of {name}" for name, order in placed.iloc[:_NAMED].items()])
    if len(placed) <= _NAMED:
        return f"Order {largest}."
    return f"Order {figure(placed.sum(), style)} units of {len(placed)} products, led by {largest}."


def _tiles(found: Findings, arguments: Namespace) -> list[Tile]:
    unit, strategy, period = Unit.of_risk(found), found.strategy, found.wording.period

    def tile(label: str, risk: float) -> Tile:
        if amount := unit.in_money(risk):
            return Tile(label, amount, f"{unit.shown(risk)} of wealth")
        return Tile(label, unit.shown(risk), f"in a {period}")

    tiles = [] if found.before is None else [tile("Risk now", found.before.risk)]
    position = found.after or found.best
    tiles.append(tile("Risk after trading" if found.after or found.before else "Risk", position.risk))
    if strategy.ambiguity != "sample":
        tiles.append(tile("On the data", position.sample_risk))
    if isinstance(strategy, Allocation):
        expected = strategy._expected_return(position.decision.to_numpy(), found.sample)
        source = "the data's mean" if strategy.expected_returns is None else "your forecast"
        tiles.append(
            Tile("Expected return", Unit("", True, size=abs(expected)).shown(expected), f"a {period}, by {source}")
        )
    elif found.outcomes is not None and arguments.products is not None:
        profit = money(found.outcomes["expected_profit"].sum())
        tiles.append(Tile("Expected profit", profit, f"in a {period}, on the data"))
    return [*tiles, check.tile(found)]


def _weights(found: Findings) -> Section:
    table = pd.DataFrame({"weight": found.best.decision})
    if found.before is not None:
        table["now"] = found.before.decision
    held, cash = _show.in_use(table, "weight"), 1 - table.sum()
    others = len(table) - len(held)
    is_of_wealth = not getattr(found.strategy, "losses", False)
    wealth = None if found.holdings is None else found.holdings.wealth
    unit = Unit("% of wealth", True, wealth) if is_of_wealth else Unit("multiples")
    shown = percent if is_of_wealth else figure
    if (found.result or found.holdings) and (cash.abs() >= _show.HELD).any():
        held = pd.concat([held, cash.to_frame("(cash)").T])
    blocks: list[Block] = []
    if len(held) > 1:
        blocks.append(Bars("The weights", held, f"weight ({unit.name})", unit.style, shown))
    rows = [[str(name), *map(shown, row[::-1]), *unit.cells(row["weight"])[1:]] for name, row in held.iterrows()]
    blocks.append(Table(["asset", *table.columns[:0:-1], *unit.titles("weight")], rows))
    if (held["weight"].drop("(cash)", errors="ignore") <= -_show.HELD).any() and is_of_wealth:
        blocks.append("A negative weight is a short position.")
    if others:
        blocks.append(_show.not_held(others))
    return Section("decision", "What to hold" if found.result else "The position", blocks)


def _orders(found: Findings, outcomes: pd.DataFrame, arguments: Namespace) -> Section:
    orders, transcript = found.best.decision, Transcript()
    _show.list_orders(found, outcomes, arguments.products is not None, transcript)
    table = pd.DataFrame({"order": orders, "mean demand": found.sample.mean})
    title, style = f"Orders beside the demand in a {found.wording.period}", _show.order_style(table)
    chart = Bars(title, table, "quantity (units)", "number", lambda amount: figure(amount, style))
    return Section("decision", "What to order", [chart, *transcript.blocks])


def _trades(found: Findings, orders: pd.DataFrame) -> Section:
    transcript = Transcript()
    _show.list_trades(found, transcript)
    blocks = transcript.blocks
    if any(isinstance(block, Table) and block.is_long for block in blocks[:2]):
        amounts = (orders["trade"] * orders["price"])[orders["trade"] != 0].sort_values().to_frame()
        blocks.insert(1, Bars("The trades", amounts, "bought, or if negative sold (money)", "number", money))
    return Section("trades", "The trades", blocks)


def _risk(found: Findings) -> Section:
    unit, quantity = Unit.of_risk(found), found.wording.quantity(found.strategy)
    best = "the plan" if found.result else "the position"
    named = {"now": found.before, best: found.best, "after trading": found.after}
    positions = {name: position for name, position in named.items() if position is not None}
    risks = pd.DataFrame([(one.risk, one.sample_risk) for one in positions.values()], list(positions))
    risks.columns = ["robust risk", "on the data"]
    blocks: list[Block] = [
        f"The risk is {quantity}. The robust risk allows for the future to differ from the data, as far as the "
        "ambiguity set goes. The figure on the data takes the past as it was."
    ]
    if found.strategy.ambiguity == "sample":
        risks, blocks = risks[["on the data"]], [f"The risk is {quantity}, on the data, with no allowance for error."]
    rows = [[name, *(cell for risk in row for cell in unit.cells(risk))] for name, row in risks.iterrows()]
    blocks.append(Table(["", *(title for name in risks for title in unit.titles(name))], rows))
    if found.after is not None:
        blocks.append("Rounding and costs can set the trades apart from the plan. The sections below are of the plan.")
    if found.before is None and found.result is not None and found.holdings is not None:
        blocks.append("Before the trades, all the wealth is in cash.")
    blocks += check.inexact_risks(found, positions)
    return Section("risk", "The risk" if found.before is None else "The risk before and after", blocks)


def _limits(found: Findings) -> Section:
    transcript = Transcript()
    _show.list_binding(found.best.lines, _objective(found), transcript)
    none = "No capacity or budget limits the orders."
    if found.outcomes is None:
        ban = " and the ban on short sales" * found.model.variable.is_nonneg()
        none = f"There are no limits beyond the sum of the weights{ban}."
    return Section("limits", "The limits that are reached", transcript.blocks or [none])
