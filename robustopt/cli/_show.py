"""A decision on the screen and in JSON: first what to do, then its risk, its limits, and what was asked for besides."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import pandas as pd

from robustopt._checks import counted
from robustopt.applications import Sweep
from robustopt.applications._allocation import Allocation
from robustopt.applications._inventory import Inventory
from robustopt.applications._limits import Line, flag_of, shown
from robustopt.cli import _model
from robustopt.cli._findings import Findings, Position
from robustopt.cli._report import Report, figure, money, with_flags
from robustopt.comparison import COLUMNS, row_of
from robustopt.evaluation import TOLERANCE

HELD = 5e-5  # A smaller weight prints as 0.00%.
_MOST_LINES = 12  # Of one limit, such as a cap on each of 500 weights.
OBJECTIVES = {
    "risk": "with the least risk",
    "return": "with the most expected return",
    "ratio": "with the best ratio of return to risk",
    "parity": "that share the risk as asked",
}


def nouns(found: Findings) -> tuple[str, str]:
    return ("asset", "weight") if isinstance(found.strategy, Allocation) else ("product", "order")


def decision(found: Findings, arguments: Namespace, report: Report) -> None:
    result, best, objective = found.result, found.best, getattr(found.strategy, "objective", "risk")
    assert result is not None
    report.say(f"The {nouns(found)[1]}s {OBJECTIVES[objective]}, from {report.source}:", "bold")
    if found.outcomes is None:
        _weights(found, report)
    else:
        list_orders(found, found.outcomes, arguments.products is not None, report)
    report.say()
    report.say(found.meaning)
    if isinstance(found.strategy, Allocation):
        _expected_return(found, found.strategy, report)
    if result.gap > TOLERANCE:
        report.warn(
            f"This decision is not proven optimal: its gap, the relative distance from its value to the best that may "
            f"be possible, is {result.gap:.2g}. See --time-limit and --tolerance."
        )
    list_binding(best.lines, objective, report)
    list_trades(found, report)
    report.fields |= {"value": result.value, "decision": best.decision, "exact": result.exact, "gap": result.gap}
    report.fields |= {"objective": objective, "meaning": found.meaning, **_entry(best)}
    list_comparison(found, bool(arguments.compare), report)
    if found.sweep is not None:
        is_frontier = found.sweep.values.index.name == "target"
        along = f"target for the expected return in a {found.wording.period}" if is_frontier else "radius"
        report.say()
        report.say(f"The best {nouns(found)[1]}s at each {along}:", "bold")
        list_sweep(found, found.sweep, report)


def _entry(position: Position) -> dict[str, Any]:
    limits = [{key: value for key, value in line._asdict().items() if key != "is_share"} for line in position.lines]
    return {"robust_risk": position.risk, "sample_risk": position.sample_risk, "limits": limits}


def in_use(weights: pd.DataFrame, first: str) -> pd.DataFrame:
    return weights[weights.abs().max(axis=1) >= HELD].sort_values(first, ascending=False, kind="stable")


def _weights(found: Findings, report: Report) -> None:
    table = pd.DataFrame({"weight": found.best.decision})
    if found.before is not None:
        table.insert(0, "now", found.before.decision)
    held, cash = in_use(table, "weight"), 1 - table.sum()
    rows = [(name, *(figure(value, "z.2%") for value in row)) for name, row in held.iterrows()]
    if (cash.abs() >= HELD).any():
        rows.append(("(cash)", *(figure(value, "z.2%") for value in cash)))
    report.table(["asset", *table.columns], rows)
    if len(held) < len(table):
        report.say(not_held(len(table) - len(held)))


def not_held(count: int) -> str:
    return f"The other {'asset gets' if count == 1 else f'{count} assets get'} no weight."


def order_style(orders: Any) -> str:
    return ".0f" if (orders % 1 == 0).all(axis=None) else "z.2f" if orders.max(axis=None) >= 10 else ".4g"


def list_orders(found: Findings, outcomes: pd.DataFrame, has_prices: bool, report: Report) -> None:
    orders, profits = found.best.decision, outcomes["expected_profit"]
    columns = {
        "product": list(orders.index),
        "order": [figure(order, order_style(orders)) for order in orders],
        "fill rate": [f"{rate:.1%}" for rate in outcomes["fill_rate"]],
    }
    if has_prices:
        columns["expected profit"] = list(map(money, profits))
    report.table(list(columns), zip(*columns.values(), strict=True))
    has_stock = isinstance(found.strategy, Inventory) and found.strategy._amounts("stock", orders.index, 0.0).any()
    stock = ", with stock on hand at its cost" if has_stock else ""
    profit = f" The expected profit is {money(profits.sum())} in all{stock}." * has_prices
    report.say(f"The fill rate is the share of the demand in the data that would have been met.{profit}")
    report.fields["products"] = outcomes.assign(order=orders).to_dict("index")


def _expected_return(found: Findings, strategy: Allocation, report: Report) -> None:
    weights, period = found.best.decision.to_numpy(), found.wording.period
    expected = report.fields["expected_return"] = strategy._expected_return(weights, found.sample)
    if (strategy._needs_forecast or strategy.expected_returns is not None) and found.result is not None:
        ratio = f", and the ratio is {found.result.value:.4g}" * (strategy.objective == "ratio")
        source = "the data's mean" if strategy.expected_returns is None else "your forecast"
        report.say(f"By {source}, the expected return is {100 * expected:z.3g}% a {period}{ratio}.")
    if found.before is not None:
        risk, on_data = map(found.wording.amount, (found.before.risk, found.before.sample_risk))
        beside = f"; on the data themselves it is {on_data}" * (on_data != risk)
        report.say(f"What you hold now has a risk of {risk}{beside}.")
        report.fields["before"] = {"weights": found.before.decision, **_entry(found.before)}


def _limited(line: Line) -> tuple[str, str, str]:
    return flag_of(line.limit), line.quantity, f"{line.sense} {shown(line.bound, line.is_share)}"


def _shortened(lines: Sequence[Line], report: Report) -> list[Line]:
    """The first lines of each limit. The others are counted in a note."""
    names = [line.limit for line in lines]
    for name in dict.fromkeys(names):
        if (more := names.count(name) - _MOST_LINES) > 0:
            report.note(f"The table leaves out {counted(more, 'more line')} of {flag_of(name)}; --json has them all.")
    return [line for place, line in enumerate(lines) if names[:place].count(line.limit) < _MOST_LINES]


def _is_plain_budget(line: Line) -> bool:
    return line.limit == "budget" and line.sense == "exactly"


def list_binding(lines: Sequence[Line], objective: str, report: Report) -> None:
    own = [line for line in lines if not _is_plain_budget(line)]
    binding = sorted((line for line in own if line.binds), key=lambda line: -abs(line.price))
    if not binding:
        if own and all(math.isnan(line.price) for line in own):
            # With whole numbers, a limit can hold the decision back without being reached.
            nearest = min(own, key=lambda line: abs(line.value - line.bound) / (abs(line.bound) or 1))
            (_, quantity, bound), value = _limited(nearest), shown(nearest.value, nearest.is_share)
            report.say(f"No limit is reached exactly. The nearest is {quantity}: it is {value}, and must be {bound}.")
        elif own:
            report.say("None of your limits is reached.")
        return
    header, listed = ["limit reached", "on", "bound"], _shortened(binding, report)
    if all(math.isnan(line.price) for line in binding):
        report.table(header, list(map(_limited, listed)), words=(0, 1, 2))
    else:
        rows = [(*_limited(line), figure(line.price, "z.3g")) for line in listed]
        report.table([*header, "shadow price"], rows, words=(0, 1, 2))
        change = {"risk": "the risk falls", "return": "the expected return rises", "ratio": "the ratio rises"}
        report.say(f"If you loosen a bound a little, {change[objective]} by that amount times the shadow price.")


def list_trades(found: Findings, report: Report) -> None:
    trades, after, holdings = found.trades, found.after, found.holdings
    if trades is None or after is None or holdings is None:
        return
    placed = trades.orders[trades.orders["trade"] != 0].sort_values("trade", key=lambda trade: trade > 0, kind="stable")
    rows = [
        (name, money(price), _shares(held), _shares(trade, "+"), _shares(left), money(-trade * price))
        for name, price, held, trade, left in placed.itertuples()
    ]
    report.say()
    report.say(f"The trades in shares, for a wealth of {money(holdings.wealth)}:" if rows else "No trades.", "bold")
    if rows:
        report.table(["asset", "price", "held", "trade", "after", "cash flow"], rows)
    cost = f", after costs of {money(trades.cost)}" * (trades.cost > 0)
    report.say(f"The cash goes from {money(holdings.cash)} to {money(trades.cash)}{cost}.")
    amounts = [found.wording.amount(risk) for risk in (after.risk, after.sample_risk)]
    report.say(f"After these trades the risk is {amounts[0]}; on the data themselves it is {amounts[1]}.")
    _limits_after(found.best.lines, after.lines, report)
    report.fields["trades"] = {
        "orders": trades.orders.reset_index().to_dict("records"),
        "wealth": holdings.wealth,
        "cash_before": holdings.cash,
        "cash_after": trades.cash,
        "cost": trades.cost,
        "weights": after.decision,
        **_entry(after),
    }


def _shares(count: float, sign: str = "") -> str:
    return format(count, f"{sign}z,.0f" if count % 1 == 0 else f"{sign}z,.4f")


def _limits_after(planned: Sequence[Line], lines: Sequence[Line], report: Report) -> None:
    """The limits that bound the plan, and any that the trades break."""
    bound = {line[:3] for line in planned if line.binds}
    own = [line for line in lines if not _is_plain_budget(line)]
    listed = sorted((line for line in own if line[:3] in bound or not line.is_met), key=lambda line: line.is_met)
    rows = [
        (*_limited(line), shown(line.value, line.is_share, 6), "met" if line.is_met else "NOT met")
        for line in _shortened(listed, report)
    ]
    if rows:
        report.table(["limit", "on", "bound", "after trading", ""], rows, words=(0, 1, 2, 4))
    if broken := sum(not line.is_met for line in own):
        report.warn(
            f"After rounding and costs, the holdings miss {counted(broken, 'limit')}. "
            "A slightly tighter bound would leave room for the rounding."
        )
    for line in lines:
        if _is_plain_budget(line) and not line.is_met:
            total, budget = shown(line.value, True), shown(line.bound, True)
            report.say(f"Rounding and costs leave the weights at a sum of {total}, for a budget of {budget}.")
    if own and not broken:
        report.say(f"The new holdings meet all your {'' if all(line.is_met for line in lines) else 'other '}limits.")


def _rows(found: Findings) -> pd.DataFrame:
    if found.comparison is not None:
        return found.comparison
    assert found.result is not None
    return pd.DataFrame([row_of(found.result, found.best.decision.to_numpy())], [found.strategy._approach], COLUMNS)


def _decisions(found: Findings) -> pd.DataFrame:
    solved = {name: values for name, values in _rows(found)["decision"].items() if values is not None}
    return pd.DataFrame(solved, found.best.decision.index)


def decisions_in_use(found: Findings) -> pd.DataFrame:
    """By approach: all products in their order, or the assets that are held, largest first."""
    decisions = _decisions(found)
    return decisions if found.outcomes is not None else in_use(decisions, found.strategy._approach)


def list_comparison(found: Findings, is_shown: bool, report: Report) -> None:
    comparison, decisions, chosen = _rows(found), _decisions(found), found.strategy._approach
    report.fields["comparison"] = {
        name: _model.comparison_entry(row)
        | {"decision": decisions.get(name), "kind": row["kind"] or None}
        | {key: row[key] for key in ("variables", "constraints", "time", "gap")}
        for name, row in comparison.iterrows()
    }
    for name, gap in comparison["gap"].items():
        if gap > TOLERANCE and name != chosen:
            report.note(f"The {name} decision is not proven optimal: its gap is {gap:.2g}.")
    if not is_shown:
        return

    def title(name: str) -> str:
        return f"{name} *" if name == chosen else name

    style = "z.2%" if found.outcomes is None else order_style(decisions)
    rows = [(name, *(figure(value, style) for value in row)) for name, row in decisions_in_use(found).iterrows()]
    report.say()
    report.say(f"The {nouns(found)[1]}s under each approach, and the value that each reaches:", "bold")
    report.table([nouns(found)[0], *map(title, decisions.columns)], rows)
    rows = []
    for name, row in comparison.iterrows():
        size = [figure(row[key], "d") for key in ("variables", "constraints")]
        rows.append((title(name), figure(row["value"]), row["kind"] or "-", *size, f"{row['time']:.2f}"))
    report.table(["approach", "value", "program", "variables", "constraints", "seconds"], rows, words=(0, 2))
    _model.explain_approaches(found, report)
    _model.give_reasons(comparison, report)


def value_name(found: Findings) -> str:
    """What the values of a sweep or a frontier are."""
    assert found.sweep is not None
    objective = getattr(found.strategy, "objective", "risk") if found.sweep.values.index.name == "radius" else "risk"
    has_costs = bool(getattr(found.strategy, "turnover_cost", 0))
    names = {"ratio": "ratio of return to risk", "return": "expected return" + " after costs" * has_costs}
    return names.get(objective, "risk" + " plus trading costs" * has_costs)


def list_sweep(found: Findings, sweep: Sweep, report: Report) -> None:
    along, noun, rows, entries = sweep.values.index.name, nouns(found)[1], [], []
    for at, value in sweep.values.items():
        decision, reason = sweep.decisions.loc[at], with_flags(sweep.failures.get(at, ""))
        if not math.isfinite(value):
            digest = ["-", "-"]
        elif noun == "weight":
            digest = [(decision.abs() >= HELD).sum(), f"{decision.max():.2%}"]
        else:
            digest = [figure(decision.sum()), figure(decision.max())]
        rows.append((f"{at:.4g}", figure(value), *digest))
        entries.append({along: at, "value": value, "decision": None if reason else decision, "reason": reason or None})
        entries[-1]["gap"] = sweep.gaps[at]
    header = [along, value_name(found), "assets held" if noun == "weight" else "total order", f"largest {noun}"]
    report.table(header, rows, words=())
    if (unproven := sweep.gaps[sweep.gaps > TOLERANCE]).size:
        points = counted(unproven.size, "point")
        report.note(f"The decision is not proven optimal at {points}: the largest gap is {unproven.max():.2g}.")
    for at, reason in sweep.failures.drop_duplicates().items():
        report.say(f"At {at:.4g}: {with_flags(reason)}")
    report.fields["sweep" if along == "radius" else "frontier"] = entries
