"""The page of `backtest`."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd

from robustopt._checks import counted, in_prose
from robustopt.applications import Backtest
from robustopt.applications._allocation import Portfolio
from robustopt.applications._backtest import LEVEL
from robustopt.cli import _show
from robustopt.cli._backtest import BASELINES, FIGURES, NAME
from robustopt.cli._meaning import Wording
from robustopt.cli._page.losses import WORST_ROWS
from robustopt.cli._page.units import percent
from robustopt.cli._report import Report, figure, row_label, with_flags
from robustopt.report import Bars, Block, Curve, Lines, Page, Section, Table, Tile
from robustopt.report._axes import Style


def page(report: Report, arguments: Namespace) -> Page:
    result: Backtest = report.findings
    level = LEVEL if arguments.level is None else arguments.level
    period = Wording.of(Portfolio(), result.returns.index).period
    span = period if result.periods_per_year == 1 and arguments.periods_per_year is None else "year"
    titles = {key: title.format(level=level) for key, (title, _) in FIGURES.items() if key in result.summary}
    summary = pd.DataFrame({key: result.summary[key].apply(figure, style=FIGURES[key][1]) for key in titles})

    tail = f"the worst {100 * (1 - level):.4g}% of {period}s"
    risk, name = "tracking_error", "yearly " * (span == "year") + "tracking error"
    if not arguments.track:
        risk, name = "es", f"average loss in {tail}"
    details = {"es": f"in {tail}", "drawdown": "from a peak"}
    tiles = [
        Tile(titles[key][0].upper() + titles[key][1:], summary.at[NAME, key], details.get(key, f"a {span}"))
        for key in ("return", "volatility", risk, "drawdown")
    ]
    text = (
        f"Return, volatility, Sharpe ratio, turnover and tracking error are for a {span}. The expected shortfall is "
        f"the average loss in {tail}. The returns are after any costs of trading."
    )
    table = Table(["", *summary.index], [[title, *summary[key]] for key, title in titles.items()])
    sections = [
        Section("summary", "The results", [table, text, *([BASELINES] if len(summary) > 1 else [])]),
        Section("wealth", "Wealth and drawdown", _paths(result.returns)),
        Section("decision", "The latest weights", _latest_weights(result.weights[NAME])),
        Section("scenarios", f"The {period}s that hurt most", _worst_rows(result.returns, period)),
        Section("failures", "Failed windows", _failures(result.failures)),
    ]
    first, last = (row_label(result.returns.index[end]) for end in (0, -1))
    windows = counted(len(result.weights[NAME]), "window")
    return Page(
        f"A backtest of the robust {'tracker' if arguments.track else 'portfolio'}",
        f"From {report.source}: {windows} over the rows from {first} to {last}",
        _answer(summary, risk, name, span),
        tiles,
        sections,
    )


def _answer(summary: pd.DataFrame, risk: str, name: str, span: str) -> list[str]:
    """`risk` is the column that the strategies are compared by, and `name` says what it is."""
    own, others = summary.loc[NAME], summary.drop(NAME)
    lead = (
        f"On data that it had not seen, the robust strategy had a mean return of {own['return']} a {span}. "
        f"Its {name} was {own[risk]}, and its largest fall from a peak {own['drawdown']}."
    )
    if own["failures"] != "0":
        lead += f" It found no decision in {counted(int(own['failures']), 'window')}."
    caveat = "This is one stretch of the past, and the next may differ."
    if others.empty:
        return [lead, caveat]
    risks = in_prose([f"{value} for {strategy}" for strategy, value in others[risk].items()])
    returns = in_prose(list(others["return"]))
    return [lead, f"The {name} was {risks}, whose mean returns were {returns}. {caveat}"]


def _paths(returns: pd.DataFrame) -> list[Block]:
    rows = returns.index
    is_dated = isinstance(rows, pd.DatetimeIndex)
    style: Style = "date" if is_dated else "number"
    x, x_title = rows, "date"
    if not is_dated:
        is_numbered = pd.api.types.is_integer_dtype(rows)
        x, x_title = (rows + 1, "row of the data") if is_numbered else (np.arange(len(rows)) + 1, "row of the test")
    wealth = (1 + returns).clip(lower=0).cumprod()
    drawdown = wealth / wealth.cummax().clip(lower=1) - 1
    is_log = bool(0 < 10 * wealth.min(axis=None) < wealth.max(axis=None))
    paths, falls = ([Curve(name, x, path) for name, path in table.items()] for table in (wealth, drawdown))
    y_title = f"wealth (times the start{', logarithmic' * is_log})"
    return [
        Lines("What 1 invested at the start became", paths, x_title, y_title, style, is_log=is_log),
        Lines("The fall from the last peak", falls, x_title, "drawdown (% of the peak)", style, "percent"),
    ]


def _latest_weights(decisions: pd.DataFrame) -> list[Block]:
    decided = decisions.dropna()
    weights = decided.iloc[-1].to_frame("weight")
    held = _show.in_use(weights, "weight")
    if abs(cash := 1 - weights["weight"].sum()) >= _show.HELD:
        held = pd.concat([held, pd.DataFrame({"weight": [cash]}, ["(cash)"])])
    start = "row " * (not isinstance(decided.index, pd.DatetimeIndex)) + str(row_label(decided.index[-1]))
    return [
        f"The robust strategy's last decision was held from {start}, and saw only the rows before that. For weights "
        "from all the data, run the command portfolio or track.",
        Bars("The latest weights", held, "weight (% of wealth)", "percent", percent),
        Table(["asset", "weight"], [[str(name), percent(weight)] for name, weight in held["weight"].items()]),
    ]


def _worst_rows(returns: pd.DataFrame, period: str) -> list[Block]:
    held = returns.dropna(subset=NAME)
    worst = held.iloc[np.argsort(held[NAME].to_numpy(), kind="stable")[:WORST_ROWS]]
    rows = [[str(row_label(label)), *map(percent, row)] for label, row in worst.iterrows()]
    first = "date" if isinstance(returns.index, pd.DatetimeIndex) else "row"
    text = f"These are the returns in the {period}s in which the robust strategy lost most."
    return [text, Table([first, *returns.columns], rows)]


def _failures(failures: pd.DataFrame) -> list[Block]:
    if failures.empty:
        return ["None: every strategy had a decision in every window."]
    rows = [[name, str(row_label(start)), with_flags(reason)] for name, start, reason in failures.to_numpy()]
    return [
        "In these windows there was no decision, so the one before was kept. Rows before a strategy's first decision "
        "are left out of its figures.",
        Table(["strategy", "from", "reason"], rows, words=(0, 1, 2)),
    ]
