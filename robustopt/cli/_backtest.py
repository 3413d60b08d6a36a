"""`backtest`: a portfolio or a tracker on rolling windows, beside the baselines."""

from __future__ import annotations

from argparse import Namespace

import robustopt as ro
from robustopt._checks import counted
from robustopt.applications import Backtest
from robustopt.applications._allocation import Allocation, Portfolio, Tracker
from robustopt.applications._backtest import LEVEL, window_sizes
from robustopt.cli import _model
from robustopt.cli._input import doubt_indices, given, load, load_with_index, only_with, row_probabilities
from robustopt.cli._report import Report, figure, row_label, with_flags
from robustopt.cli._settings import strategy_of
from robustopt.data import write_csv
from robustopt.data._missing import tells_of_gaps

NAME = "robust"
FIGURES = {
    "return": ("mean return", ".2%"),
    "volatility": ("volatility", ".2%"),
    "sharpe": ("Sharpe ratio", ".3f"),
    "es": ("expected shortfall ({level:g})", ".2%"),
    "drawdown": ("largest drawdown", ".2%"),
    "turnover": ("turnover", ".2%"),
    "tracking_error": ("tracking error", ".4%"),
    "mean_absolute_error": ("mean absolute error", ".4%"),
    "failures": ("failed windows", "d"),
}
BASELINES = (
    'Of the baselines, "sample average" solves the same problem with no ambiguity set, and "Markowitz" minimizes the '
    'variance. Both keep the limits on the weights, and "equal weights" does not.'
)


def backtest(arguments: Namespace, report: Report) -> None:
    only_with(arguments, arguments.track, "--track", "error")
    only_with(
        arguments,
        not arguments.track,
        "a portfolio, and --track follows an index",
        "target_return",
        "benchmark",
        "risk_budgets",
    )
    weighs_trades = arguments.turnover_cost or arguments.max_turnover is not None
    only_with(arguments, weighs_trades, "--turnover-cost or --max-turnover", "previous_weights")
    only_with(arguments, arguments.max_tracking_error is not None, "--max-tracking-error", "benchmark")
    only_with(arguments, arguments.missing == "keep", "--missing keep", "min_history")
    if arguments.track or arguments.index is not None:
        returns, index = load_with_index(arguments, report)
    else:
        returns, index = load(arguments, report), None
    doubt_indices(returns, arguments, report)
    strategy: Allocation
    if arguments.track and index is not None:
        strategy = strategy_of(Tracker, arguments, report, returns, index.name)
    else:
        strategy = strategy_of(Portfolio, arguments, report, returns)
    strategy._check()
    if arguments.expected_returns is not None and not strategy._needs_forecast:
        report.warn("--expected-returns has no effect without --objective return or ratio, or --target-return.")
    train, hold = window_sizes(len(returns), arguments.train, arguments.hold)
    report.aside(_plan(strategy, train, hold, arguments))
    if arguments.missing is None and any(map(tells_of_gaps, report.notes)):
        report.note("With --missing keep, assets join and leave instead: each window uses those with enough history.")
    if seconds := (strategy.solve_options or {}).get("time_limit"):
        report.note(f"Each solve stops after {seconds:g} s with the best decision found; --time-limit sets this.")
    result = ro.backtest(
        {NAME: strategy},
        returns,
        index,
        train=train,
        hold=hold,
        cost=strategy.turnover_cost,
        baselines=not arguments.no_baselines,
        n_jobs=arguments.jobs,
        **given(arguments, "expanding", "drift", "drop_last", "level", "periods_per_year", "min_history"),
        sample_weight=row_probabilities(arguments, returns),
    )
    report.fields |= {"approach": strategy._approach, "risk": str(strategy._measure), "ambiguity": strategy.ambiguity}
    _model.explain_choice(strategy, report)
    report.fields |= {"radius": strategy.radius, "train": train, "hold": hold}
    report.findings = result
    if arguments.plot:
        ro.plot.save(ro.plot.wealth(result.returns), arguments.plot)
    if arguments.output:
        write_csv(result.returns, arguments.output)
    _show(result, strategy, arguments, report)


def _plan(strategy: Allocation, train: int, hold: int, arguments: Namespace) -> str:
    radius = "" if strategy._recipe.usual is None else " at its default radius"
    if strategy.radius is not None or strategy._recipe.multiple == 0:
        radius = f" at radius {strategy.radius or 0}"
    seen = f"all earlier rows, at first {train}" if arguments.expanding else f"the {train} rows before it"
    model = _model.in_words(strategy, strategy._set_name + radius)
    use = f"is held for {counted(hold, 'row')} without trading."
    if not arguments.drift:
        use = (
            f"is used for {counted(hold, 'row')}. Its weights are restored after every row, and that counts as "
            "trading; --drift holds the shares instead."
        )
    return f"{model} Each decision sees {seen}, and {use}"


def _show(result: Backtest, strategy: Allocation, arguments: Namespace, report: Report) -> None:
    summary, starts = result.summary, result.weights[NAME].index
    level = LEVEL if arguments.level is None else arguments.level
    rows = [
        (title.format(level=level), *(figure(value, style) for value in summary[key]))
        for key, (title, style) in FIGURES.items()
        if key in summary
    ]
    report.say(f"The results out of sample, from {report.source}:", "bold")
    report.table(["", *summary.index], rows)
    report.say()
    first, last = (row_label(result.returns.index[end]) for end in (0, -1))
    report.say(f"The test covers the rows from {first} to {last}, in {counted(len(starts), 'window')}.")
    if len(summary) > 1:
        report.say(BASELINES)
    yearly = "Return, volatility, Sharpe ratio, turnover and tracking error are"
    if result.periods_per_year == 1 and arguments.periods_per_year is None:
        report.note(f"{yearly} per row; --periods-per-year makes them yearly.")
    else:
        report.note(f"{yearly} per year of {result.periods_per_year:.4g} rows.")
    costs = f"Each unit traded costs {arguments.turnover_cost:g}" if arguments.turnover_cost else "Trades are free"
    report.note(f"{costs}, and the riskless rate is {strategy._riskless:.3g}.")
    failures = [
        {"strategy": name, "start": row_label(start), "reason": with_flags(reason)}
        for name, start, reason in result.failures.itertuples(index=False)
    ]
    for name, failed in result.failures.groupby("strategy", sort=False):
        where = ", ".join(str(row_label(start)) for start in failed["start"])
        report.say()
        windows = counted(len(failed), "window")
        report.say(f"{name}: no decision in {windows}, from {where}. The decision before, if any, was kept.")
        report.say(f"The first reason: {with_flags(failed['reason'].iloc[0])}")
    report.fields |= {"windows": len(starts), "periods_per_year": result.periods_per_year, "failures": failures}
    report.fields["summary"] = summary.to_dict("index")
