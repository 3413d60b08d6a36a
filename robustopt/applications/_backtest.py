"""Rolling windows: decide on the past, hold over the next rows, and move on."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.ambiguity import Ambiguity, MeanCovariance
from robustopt.applications import _parallel
from robustopt.applications._performance import Account, Backtest, rows_per_year, summarized
from robustopt.applications._problems import Allocation, Portfolio, Tracker, index_series
from robustopt.applications._radius import chosen_radius
from robustopt.applications._refits import Refits
from robustopt.applications._strategy import Strategy, as_table, by_column, prepared
from robustopt.errors import ModelError, RobustOptError
from robustopt.measures import Mean, MeanStd

LEVEL, _WINDOWS = 0.95, 20  # By default.
Outcome = Array | Exception


def backtest(
    strategy: Any,
    returns: Any,
    index: Any = None,
    *,
    train: int | None = None,
    hold: int | None = None,
    expanding: bool = False,
    drift: bool = False,
    drop_last: bool = False,
    cost: float = 0.0,
    level: float = LEVEL,
    periods_per_year: float | None = None,
    baselines: bool = True,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Fit on `train` rows, hold the weights over the next `hold` rows, and repeat.

    A decision sees only rows before those on which it is held. A window that fails is listed in `failures`, and
    the decision before it stands. If every window of a strategy fails, and no other was given, its error is raised.

    Args:
        strategy: A `RobustPortfolio` or `IndexTracker`; any estimator that has `weights_` after `fit`, also
            within a pipeline or a search; a function from past returns to weights; or a dict of these by name.
        returns: Fractional simple returns, one asset a column, oldest row first.
        index: The returns of the index to track, or to measure the tracking error against.
        train: The rows that each decision sees. By default half of them.
        hold: The rows between decisions. By default as many as make 20 windows.
        expanding: Whether each decision sees all earlier rows.
        drift: Whether the weights drift with prices between decisions. Otherwise they are restored in every row.
        drop_last: Whether to leave out a last window that is shorter than `hold`.
        cost: Charged on each unit of wealth traded, after the first purchase.
        level: Of the realized ES.
        periods_per_year: For the yearly figures. By default from the dates, and 1 without them.
        baselines: Whether to add equal weights, the sample-average portfolio and Markowitz's least variance.
            The last two keep the limits of the first strategy.
        n_jobs: The number of processes, as in joblib.
        progress: Whether to show a bar. By default, on a terminal.
    """
    table = as_table(returns, "returns")
    benchmark = None if index is None else index_series(index, returns, table)
    if (lowest := table.min(axis=None)) < -1:
        raise ModelError(f"returns must be fractions, but one is {lowest:g}. Divide percentages by 100.")
    if lowest > 0 and (typical := float(np.median(table))) > 0.5:
        raise ModelError(f"returns look like prices: all are positive, and about {typical:.3g}. Use pct_change().")
    cost, level = _checks.number("cost", cost, 0, 1, "[)"), _checks.level("level", level)
    periods = rows_per_year(table.index) if periods_per_year is None else periods_per_year
    periods = _checks.number("periods_per_year", periods, 0, ends="()")
    windows = _windows(len(table), train, hold, expanding, drop_last)
    own = _named(strategy, table, benchmark)
    first = _layers(next(iter(own.values())))[-1]
    strategies = own | {name: one for name, one in _baselines(first).items() if baselines and name not in own}

    runs = [(name, *run) for name, one in strategies.items() for run in _runs(one, windows, _parallel.workers(n_jobs))]
    tasks = [(strategies[name], refits, *_cut(table, benchmark, run), drift) for name, run, refits in runs]
    outcomes: dict[str, list[Outcome]] = {name: [] for name in strategies}
    for (name, _, _), found in zip(runs, _parallel.run(_run, tasks, n_jobs, progress, "Backtesting"), strict=True):
        outcomes[name] += found
    errors = [one for name in own for one in outcomes[name] if isinstance(one, Exception)]
    if len(errors) == len(own) * len(windows):
        raise errors[0]

    starts, tested = table.index[[w.start for w in windows]], slice(windows[0].start, windows[-1].stop)
    target = None if benchmark is None else benchmark.to_numpy()[tested]
    figures, paths, weights, failures = {}, {}, {}, []
    for name, found in outcomes.items():
        account = Account(cost, drift)
        for window, one in zip(windows, found, strict=True):
            account.hold(None if isinstance(one, Exception) else one, table.to_numpy()[window.start : window.stop])
        failed = [(name, at, str(one)) for at, one in zip(starts, found, strict=True) if isinstance(one, Exception)]
        decisions = [np.full(table.shape[1], np.nan) if isinstance(one, Exception) else one for one in found]
        figures[name] = summarized(account, target, level, periods) | {"failures": len(failed)}
        paths[name], weights[name] = account.returns, pd.DataFrame(decisions, starts, table.columns)
        failures += failed
    return Backtest(
        pd.DataFrame.from_dict(figures, orient="index"),
        pd.DataFrame(paths, table.index[tested]),
        weights,
        pd.DataFrame(failures, columns=["strategy", "start", "reason"]),
        periods,
    )


@dataclass(frozen=True)
class _Window:
    """Fitted on the rows from `first` up to `start`, and held from `start` up to `stop`."""

    first: int
    start: int
    stop: int


def window_sizes(rows: int, train: int | None, hold: int | None) -> tuple[int, int]:
    """`train` and `hold`, checked, with their defaults."""
    train = _checks.count("train", max(rows // 2, 2) if train is None else train, 2)
    if train >= rows:
        raise ModelError(f"train is {train}, which leaves none of the {rows} rows to test on.")
    return train, _checks.count("hold", math.ceil((rows - train) / _WINDOWS) if hold is None else hold)


def _windows(rows: int, train: int | None, hold: int | None, expanding: bool, drop_last: bool) -> list[_Window]:
    train, hold = window_sizes(rows, train, hold)
    starts = range(train, rows - hold + 1 if drop_last else rows, hold)
    if not starts:
        raise ModelError(f"No whole window fits: train and hold need {train + hold} rows, and there are {rows}.")
    return [_Window(0 if expanding else start - train, start, min(start + hold, rows)) for start in starts]


def _runs(strategy: Any, windows: list[_Window], workers: int) -> list[tuple[list[_Window], Refits]]:
    """The windows of one strategy as jobs, each with what it keeps from one fit to the next."""
    if _weighs_trades(strategy):
        return [(windows, Refits())]  # It needs its last holdings, so its windows run in turn.
    # In one process the jobs share what they keep. They are short, since the progress bar counts them.
    count = min(len(windows), 100 if workers == 1 else 4 * workers)
    ends, shared = np.linspace(0, len(windows), count + 1).astype(int), Refits()
    return [(windows[start:end], shared if workers == 1 else Refits()) for start, end in pairwise(ends)]


def _cut(
    table: pd.DataFrame, index: pd.Series | None, run: list[_Window]
) -> tuple[pd.DataFrame, pd.Series | None, list[_Window]]:
    """Only the rows that a run of windows needs, which end before its last decision is held."""
    first, rows = run[0].first, slice(run[0].first, run[-1].start)
    shifted = [_Window(w.first - first, w.start - first, w.stop - first) for w in run]
    return table.iloc[rows], None if index is None else index.iloc[rows], shifted


def _named(strategy: Any, table: pd.DataFrame, index: pd.Series | None) -> dict[str, Any]:
    named = dict(strategy) if isinstance(strategy, Mapping) else {"strategy": strategy}
    if not named:
        raise ModelError("strategy is an empty dict.")
    for one in named.values():
        if isinstance(one, Allocation):
            one._formulate(prepared(one, table, index if isinstance(one, Tracker) else None))
        elif isinstance(one, Strategy | type) or not (hasattr(one, "fit") or callable(one)):
            raise ModelError(
                f"strategy must give portfolio weights, as RobustPortfolio() or a function does; got {one!r:.80}."
            )
    return named


def _layers(strategy: Any) -> list[Any]:
    """A strategy, and what each pipeline or search in it wraps, outermost first."""
    if hasattr(strategy, "steps"):
        return [strategy, *_layers(strategy.steps[-1][1])]
    searches = hasattr(strategy, "estimator") and not isinstance(strategy, Strategy)
    return [strategy, *(_layers(strategy.estimator) if searches else ())]


def _weighs_trades(strategy: Any) -> bool:
    *wrappers, model = _layers(strategy)
    if not isinstance(model, Allocation):
        return False
    return model.turnover_cost > 0 or any("turnover_cost" in _searched(one) for one in wrappers)


def _searched(search: Any) -> set[str]:
    """The arguments that a search varies, without the prefixes that lead to them through a pipeline."""
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", None) or []
    if isinstance(grids, Mapping):
        grids = [grids]
    return {name.rpartition("__")[2] for grid in grids for name in grid}


def _run(
    strategy: Any, refits: Refits, table: pd.DataFrame, index: pd.Series | None, run: list[_Window], drift: bool
) -> list[Outcome]:
    account, weighs_trades = Account(0.0, drift), _weighs_trades(strategy)
    strategy = copy.deepcopy(strategy) if weighs_trades else strategy
    outcomes: list[Outcome] = []
    for window in run:
        if account.holdings is not None:
            _layers(strategy)[-1].previous_weights = account.holdings
        seen, decision = slice(window.first, window.start), None
        try:
            decision = _weights(strategy, refits, table.iloc[seen], None if index is None else index.iloc[seen])
            outcomes.append(decision)
        except RobustOptError as error:
            outcomes.append(type(error)(str(error)))
        except Exception as error:  # The user's own strategy may fail in any way.
            outcomes.append(ModelError(f"The strategy raised {type(error).__name__}: {error}"))
        if weighs_trades:
            account.hold(decision, table.to_numpy()[window.start : window.stop])
    return outcomes


def _weights(strategy: Any, refits: Refits, past: pd.DataFrame, index: pd.Series | None) -> Array:
    if isinstance(strategy, Allocation):
        table = strategy._table(past, index) if isinstance(strategy, Tracker) else past
        return refits.decide(strategy, table, chosen_radius(strategy, table))
    assets, past, index = past.columns, past.copy(), None if index is None else index.copy()  # It may change them.
    if not hasattr(strategy, "fit"):
        return by_column("The strategy's weights", strategy(past), assets, 0.0)
    fitted = copy.deepcopy(strategy)
    fitted.fit(*([past] if index is None else [past, index]))
    while hasattr(fitted, "best_estimator_") or hasattr(fitted, "steps"):
        fitted = fitted.best_estimator_ if hasattr(fitted, "best_estimator_") else fitted.steps[-1][1]
    names = getattr(fitted, "feature_names_in_", None)
    weights = fitted.weights_ if names is None else pd.Series(fitted.weights_, names)
    return by_column("The strategy's weights", weights, assets, 0.0)


def _equal_weights(past: pd.DataFrame) -> float:
    return 1 / past.shape[1]


class _LeastVariance(Strategy):
    """With the mean set to 0, the worst case over the sample covariance is a standard deviation."""

    def _set(self, table: pd.DataFrame, radius: Any) -> Ambiguity:
        return MeanCovariance.from_samples(table - table.mean())


class _MarkowitzPortfolio(_LeastVariance, Portfolio):
    pass


class _MarkowitzTracker(_LeastVariance, Tracker):
    pass


def _baselines(model: Any) -> dict[str, Any]:
    plain = (model if isinstance(model, Allocation) else Portfolio())._over("sample")
    settings = {field.name: getattr(plain, field.name) for field in fields(plain)}
    tracks = isinstance(plain, Tracker)
    settings["risk"] = Mean() if tracks else MeanStd(1)
    markowitz = (_MarkowitzTracker if tracks else _MarkowitzPortfolio)(**settings)
    return {"equal weights": _equal_weights, "sample average": plain, "Markowitz": markowitz}
