"""`portfolio`, `newsvendor` and `track`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd

import robustopt as ro
from robustopt.applications import Sweep
from robustopt.applications._allocation import Allocation, Portfolio, Tracker
from robustopt.applications._inventory import Inventory
from robustopt.applications._sample import Sample
from robustopt.applications._sets import SET_OPTIONS
from robustopt.applications._strategy import Decision, Posed, Strategy, prepared
from robustopt.applications._sweeps import frontier_of, sweep_of
from robustopt.applications._trades import Holdings, trades_to
from robustopt.cli import _cautions, _facts, _model, _pictures, _show
from robustopt.cli._findings import Findings, Position
from robustopt.cli._holdings import read_holdings
from robustopt.cli._input import (
    doubt_indices,
    given,
    latest_prices,
    load,
    load_with_index,
    only_with,
    row_probabilities,
)
from robustopt.cli._meaning import Wording
from robustopt.cli._report import Report
from robustopt.cli._settings import in_years, per_row, strategy_of
from robustopt.comparison import row_of, side_by_side
from robustopt.data import read_table, write_csv
from robustopt.errors import InfeasibleError, ModelError


def portfolio(arguments: Namespace, report: Report) -> None:
    only_with(arguments, arguments.max_tracking_error is not None, "--max-tracking-error", "index", "benchmark")
    only_with(arguments, arguments.benchmark is None, "a cap against it, and --benchmark sets another", "index")
    returns, index = (load(arguments, report), None) if arguments.index is None else load_with_index(arguments, report)
    doubt_indices(returns, arguments, report)
    _allocate(Portfolio, returns, index, arguments, report)


def track(arguments: Namespace, report: Report) -> None:
    _allocate(Tracker, *load_with_index(arguments, report), arguments, report)


def _allocate(
    kind: type[Allocation], returns: pd.DataFrame, index: pd.Series | None, arguments: Namespace, report: Report
) -> None:
    has_holdings = bool(given(arguments, "holdings", "cash"))
    only_with(arguments, has_holdings, "--holdings or --cash", "trades", "whole_shares")
    only_with(arguments, arguments.holdings, "--holdings", "holdings_in")
    if has_holdings and arguments.previous_weights:
        raise ModelError("Give --previous-weights, or --holdings and --cash, not both.")
    start = has_holdings or arguments.previous_weights
    only_with(arguments, start, "--previous-weights or --holdings", "turnover_cost", "max_turnover")
    holdings = _holdings_among(returns.columns, arguments, report) if has_holdings else None
    if holdings is not None and arguments.max_turnover is not None and not holdings.worth.any():
        report.warn("--max-turnover has no effect, since a first purchase out of cash is not capped.")
    known = {} if holdings is None else {"previous_weights": holdings.weights}
    tracked = index.name if kind is Tracker and index is not None else None
    strategy = strategy_of(kind, arguments, report, returns, tracked, **known)
    try:
        _decide(strategy, returns, index, holdings, arguments, report)
    except InfeasibleError as error:
        raise InfeasibleError(in_years(str(error), returns.index, arguments)) from None
    if arguments.periods_per_year is not None and not any(note.startswith("The yearly") for note in report.notes):
        report.warn("--periods-per-year has no effect, since no figure is given for a year, as in 8%/year.")


def _holdings_among(assets: pd.Index, arguments: Namespace, report: Report) -> Holdings:
    found = read_holdings(arguments, latest_prices(arguments, assets), report)
    if len(left_out := found.worth.index[found.worth != 0].difference(assets, sort=False)):
        raise ModelError(
            f"You hold {', '.join(map(repr, left_out))}, which was left out of the data. If that is for its gaps, "
            "--missing drop-rows keeps it; otherwise see --columns, --exclude and --index."
        )
    return Holdings(found.prices[assets], found.worth[assets], found.cash, found.shares[assets])


def newsvendor(arguments: Namespace, report: Report) -> None:
    demand, known = load(arguments, report, read_table, ro.datasets.simulated_demand), {}
    if arguments.products is not None:
        known = _facts.product_settings(arguments, demand.columns, report)
        if twice := given(arguments, *known):
            raise ModelError(f"--products gives the {next(iter(twice)).replace('_', ' ')} too. Leave out that flag.")
    strategy = strategy_of(Inventory, arguments, report, demand, **known)
    if arguments.unit_cost is not None and arguments.budget is None:
        report.warn("--unit-cost has no effect without --budget. --underage and --overage set what an error costs.")
    if arguments.underage is None and not known:
        report.note(f"A unit of unmet demand costs {strategy.underage:g}; --underage or --products sets this.")
    if arguments.overage is None and not known:
        report.note(f"A unit left over costs {strategy.overage:g}; --overage or --products sets this.")
    _decide(strategy, demand, None, None, arguments, report)


def _check_flags(arguments: Namespace) -> None:
    auto, frontier = arguments.radius == "auto", getattr(arguments, "frontier", False)
    if frontier and arguments.sweep:
        raise ModelError("Give --sweep or --frontier, not both.")
    only_with(arguments, auto, "--radius auto", "folds")
    only_with(arguments, auto or arguments.sweep, "--sweep or --radius auto", "radii")
    only_with(arguments, frontier, "--frontier", "targets")
    only_with(arguments, auto or arguments.sweep or frontier, "--radius auto, --sweep or --frontier", "jobs")


def _decide(
    strategy: Strategy,
    data: pd.DataFrame,
    index: pd.Series | None,
    holdings: Holdings | None,
    arguments: Namespace,
    report: Report,
) -> None:
    _check_flags(arguments)
    sample = prepared(strategy, data, index, row_probabilities(arguments, data))
    if arguments.sweep:
        strategy._require("radius")
    model = strategy._formulate(sample)
    radius = _model.choose_radius(strategy, sample, arguments, report)
    posed = strategy._problem(model, strategy._set(sample, radius))
    _model.describe(strategy, sample, posed.risk.ambiguity, radius, report)
    decision = strategy._decide(posed)
    explanation = str(posed.problem.explain()) if arguments.explain else None

    best = Position(
        pd.Series(decision.values, strategy._labels(sample)),
        decision.risk,
        strategy._sample_risk(decision.values, sample),
        decision.lines,
    )
    wording = Wording.of(strategy, data.index, None if holdings is None else holdings.wealth)
    found = Findings(
        strategy, sample, model, posed.risk, wording, best, decision.result, holdings=holdings, radius=radius
    )
    if isinstance(strategy, Inventory):
        found = replace(found, outcomes=pd.DataFrame(strategy._outcomes(decision.values, sample), data.columns))
        _cautions.losing_orders(found, strategy, report)
    elif isinstance(strategy, Allocation):
        found = _with_trades(found, strategy, posed, arguments)
        _cautions.rising_risk(found, strategy, report)
    # A script finds all the approaches in the JSON, and the picture of a decision sets them side by side.
    if not arguments.no_compare and (arguments.compare or arguments.json or arguments.plot):
        found = replace(found, comparison=_compared(found, decision))
    found = replace(found, sweep=_sweep(strategy, sample, radius, arguments, report))

    if not given(arguments, "ambiguity", "radius", *SET_OPTIONS):
        report.advice = "Try --ambiguity auto, which often does better on new data."
    _write(found, arguments)
    _show.decision(found, arguments, report)
    if explanation is not None:
        report.fields["explanation"] = explanation
        report.verbatim(explanation)
    report.findings = found


def _with_trades(found: Findings, strategy: Allocation, posed: Posed, arguments: Namespace) -> Findings:
    def position(weights: Any) -> Position:
        posed.model.adopt(weights)
        risks = posed.risk.value, strategy._sample_risk(weights, found.sample)
        return Position(pd.Series(weights, found.best.decision.index), *risks, posed.lines(with_prices=False))

    if (previous := strategy._previous(found.sample)).any():
        found = replace(found, before=position(previous))
    holdings = found.holdings
    if holdings is not None and (arguments.trades or arguments.whole_shares or holdings.prices.notna().all()):
        target = found.best.decision.to_numpy()
        trades = trades_to(target, holdings, strategy.turnover_cost, bool(arguments.whole_shares), posed)
        found = replace(found, trades=trades, after=position(trades.weights))
    return found


def _compared(found: Findings, decision: Decision) -> pd.DataFrame:
    strategy, model = found.strategy, found.model

    def answer(term: ro.Term) -> dict[str, Any]:
        if term.approach == strategy._approach and term.ambiguity is found.term.ambiguity:
            return row_of(decision.result, decision.values)
        try:
            other = strategy._decide(strategy._pose(model, term))
        except InfeasibleError as error:  # A cap on the risk may be out of reach for one approach alone.
            raise InfeasibleError(str(error)) from None
        return row_of(other.result, other.values)

    worst = ro.worst_case(strategy._measure, model.loss, found.term.ambiguity)
    nominal = _model.nominal_of(found)
    return side_by_side(worst, None if nominal is worst.ambiguity.nominal else nominal, answer)


def _sweep(strategy: Strategy, sample: Sample, radius: Any, arguments: Namespace, report: Report) -> Sweep | None:
    if arguments.sweep:
        return sweep_of(strategy, sample, arguments.radii, arguments.jobs)
    if isinstance(strategy, Portfolio) and arguments.frontier:
        targets = per_row("targets", arguments.targets, sample.table.index, arguments, report)
        return frontier_of(strategy, sample, radius, targets, arguments.jobs)
    return None


def _write(found: Findings, arguments: Namespace) -> None:
    sweep = found.sweep
    if arguments.plot:
        ro.plot.save(_pictures.of_decision(found, arguments), arguments.plot)
    if arguments.output:
        entry, amount = _show.nouns(found)
        decision = found.best.decision.rename(amount).rename_axis(entry)
        write_csv(decision if sweep is None else pd.concat([sweep.values, sweep.decisions], axis=1), arguments.output)
    if found.trades is not None and arguments.trades:
        write_csv(found.trades.orders, arguments.trades)
