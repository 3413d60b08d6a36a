"""Rolling windows: decide on the past, hold over the next rows, and move on."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.ambiguity import Ambiguity, MeanCovariance
from robustopt.applications import _parallel
from robustopt.applications._allocation import Allocation, Portfolio, Tracker, with_index
from robustopt.applications._performance import Account, Backtest, rows_per_year, summarized
from robustopt.applications._plausibility import doubts_about_returns
from robustopt.applications._radius import chosen_radius
from robustopt.applications._refits import Refits
from robustopt.applications._sample import Sample, as_table, by_column, is_out_of_order
from robustopt.applications._strategy import Strategy
from robustopt.data._notes import option
from robustopt.errors import ModelError, RobustOptError, warn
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
    min_history: int | None = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Test a strategy on past returns: fit it on `train` rows, hold its weights for the next `hold` rows, and repeat.

    A decision sees only the rows before those on which it is held. If a fit fails, its window is listed in `failures`,
    and the decision before it stays in place. If every window of a strategy fails, and no other strategy was given, its
    error is raised.

    Args:
        strategy: A `RobustPortfolio` or `IndexTracker`; any estimator that has `weights_` after `fit`, also within a
            pipeline or a search; a function from past returns to weights; or a dict of these by name.
        returns: Simple returns as fractions, with a column for each asset and the oldest row first. NaN marks an asset
            that has not joined yet, or has left.
        index: The returns of the index to track, or to measure the tracking error against.
        train: The number of rows that each decision sees. By default half of all rows.
        hold: The number of rows between decisions. By default as many as make 20 windows.
        expanding: Whether each decision sees all earlier rows, and not only the last `train`.
        drift: Whether the weights drift with prices between decisions. Otherwise they are restored in every row.
        drop_last: Whether to leave out a last window that is shorter than `hold`.
        cost: The cost of trading, as a fraction of the amount traded. The first purchase is not charged.
        level: The level of the expected shortfall in the summary, 0.95 by default.
        periods_per_year: The number of rows in a year, for the yearly figures. By default it is found from the dates,
            and it is 1 without them.
        baselines: Whether to add three strategies to compare with: equal weights, the same model with no ambiguity
            ("sample average"), and the least variance ("Markowitz"). The last two keep the first strategy's limits.
        min_history: The number of rows without a gap that an asset needs just before a decision, in order to take part
            in it. By default `train`. The decision sees the rows that all those assets have.
        sample_weight: Numbers in proportion to the probabilities of the rows in the fits. By default they are equal.
        n_jobs: The number of processes, or -1 for all cores. By default one.
        progress: Whether to show a progress bar. By default it is shown on a terminal.

    Returns:
        A summary of each strategy, with its out-of-sample returns and its weights.

    Examples:
        >>> returns = ro.datasets.simulated_returns(120)[["AAPL", "JNJ", "WMT"]]
        >>> model = ro.estimators.RobustPortfolio()
        >>> test = ro.backtest({"robust": model}, returns, train=60, hold=30)
        >>> test.summary.index.tolist()
        ['robust', 'equal weights', 'sample average', 'Markowitz']
    """
    history = _history(returns, index, sample_weight)
    table = history.table
    cost, level = _checks.number("cost", cost, 0, 1, "[)"), _checks.level("level", level)
    periods = rows_per_year(table.index) if periods_per_year is None else periods_per_year
    periods = _checks.number("periods_per_year", periods, 0, ends="()")
    windows = _windows(len(table), train, hold, expanding, drop_last, min_history)
    own = _named(strategy, history)
    first = _layers(next(iter(own.values())))[-1]
    strategies = own | {name: one for name, one in _baselines(first).items() if baselines and name not in own}

    runs = [(name, *run) for name, one in strategies.items() for run in _runs(one, windows, _parallel.workers(n_jobs))]
    tasks = [(strategies[name], refits, *_cut(history, run), drift) for name, run, refits in runs]
    outcomes: dict[str, list[Outcome]] = {name: [] for name in strategies}
    for (name, _, _), found in zip(runs, _parallel.run(_run, tasks, n_jobs, progress, "Backtesting"), strict=True):
        outcomes[name] += found
    errors = [one for name in own for one in outcomes[name] if isinstance(one, Exception)]
    if len(errors) == len(own) * len(windows):
        raise errors[0]

    starts, tested = table.index[[w.start for w in windows]], slice(windows[0].start, windows[-1].stop)
    target = None if history.benchmark is None else history.benchmark[tested]
    figures, paths, weights, failures, usual = {}, {}, {}, [], float(table.std().max())
    for name, found in outcomes.items():
        account = Account(cost, drift, _riskless(strategies[name], first))
        for window, one in zip(windows, found, strict=True):
            account.hold(None if isinstance(one, Exception) else one, table.to_numpy()[window.start : window.stop])
        failed = [(name, at, str(one)) for at, one in zip(starts, found, strict=True) if isinstance(one, Exception)]
        decisions = [np.full(table.shape[1], np.nan) if isinstance(one, Exception) else one for one in found]
        figures[name] = summarized(account, target, level, periods, usual) | {"failures": len(failed)}
        paths[name], weights[name] = account.returns, pd.DataFrame(decisions, starts, table.columns)
        failures += failed
    return Backtest(
        pd.DataFrame.from_dict(figures, orient="index"),
        pd.DataFrame(paths, table.index[tested]),
        weights,
        pd.DataFrame(failures, columns=["strategy", "start", "reason"]),
        periods,
    )


def _history(returns: Any, index: Any, sample_weight: Any) -> Sample:
    """All the rows, with NaN where an asset has no return."""
    table = as_table(returns, "returns", gaps=True)
    if is_out_of_order(table.index):
        raise ModelError("The rows of returns must be oldest first: use sort_index().")
    lowest = table.min(axis=None)
    for doubt in doubts_about_returns(table):
        if lowest < -1 or (lowest > 0 and table.median(axis=None) > 0.5):
            raise ModelError(doubt)
        warn(doubt)
    return Sample.of(table, returns, index, sample_weight)


@dataclass(frozen=True)
class _Window:
    """Fitted on the rows from `first` up to `start`, and held from `start` up to `stop`."""

    first: int
    start: int
    stop: int
    min_history: int

    def past(self, history: Sample) -> Sample:
        """The assets that have enough history, on the latest rows that all of them have."""
        past = history.rows(slice(self.first, self.start))
        gaps = np.isnan(past.table.to_numpy())
        if not gaps.any():
            return past
        if not (present := ~gaps[-self.min_history :].any(axis=0)).any():
            raise ModelError(
                f"No asset has {self.min_history} rows without a gap. Set a shorter {option('min_history')}."
            )
        first = np.flatnonzero(gaps[:, present].any(axis=1)).max(initial=-1) + 1
        return replace(past, table=past.table.loc[:, present], universe=past.table.columns).rows(slice(first, None))


def window_sizes(rows: int, train: int | None, hold: int | None) -> tuple[int, int]:
    """`train` and `hold`, checked, with their defaults."""
    train = _checks.count("train", max(rows // 2, 2) if train is None else train, 2)
    if train >= rows:
        raise ModelError(f"train is {train}, which leaves none of the {rows} rows to test on.")
    return train, _checks.count("hold", math.ceil((rows - train) / _WINDOWS) if hold is None else hold)


def _windows(
    rows: int, train: int | None, hold: int | None, expanding: bool, drop_last: bool, min_history: int | None
) -> list[_Window]:
    train, hold = window_sizes(rows, train, hold)
    needed = train if min_history is None else _checks.count("min_history", min_history, 2)
    if needed > train:
        raise ModelError(f"{option('min_history')} is {needed}, but the first decision sees only {train} rows.")
    starts = range(train, rows - hold + 1 if drop_last else rows, hold)
    if not starts:
        raise ModelError(f"No whole window fits: train and hold need {train + hold} rows, and there are {rows}.")
    return [_Window(0 if expanding else start - train, start, min(start + hold, rows), needed) for start in starts]


def _runs(strategy: Any, windows: list[_Window], workers: int) -> list[tuple[list[_Window], Refits]]:
    """The windows of one strategy as jobs, each with what it keeps from one fit to the next."""
    if _weighs_trades(strategy):
        return [(windows, Refits())]  # It needs its last holdings, so its windows run in turn.
    # In one process the jobs share what they keep. They are short, since the progress bar counts them.
    count = min(len(windows), 100 if workers == 1 else 4 * workers)
    ends, shared = np.linspace(0, len(windows), count + 1).astype(int), Refits()
    return [(windows[start:end], shared if workers == 1 else Refits()) for start, end in pairwise(ends)]


def _cut(history: Sample, run: list[_Window]) -> tuple[Sample, list[_Window]]:
    """Only the rows that a run of windows needs, which end before its last decision is held."""
    first = run[0].first
    shifted = [_Window(w.first - first, w.start - first, w.stop - first, w.min_history) for w in run]
    return history.rows(slice(first, run[-1].start)), shifted


def _named(strategy: Any, history: Sample) -> dict[str, Any]:
    named = dict(strategy) if isinstance(strategy, Mapping) else {"strategy": strategy}
    if not named:
        raise ModelError("strategy is an empty dict.")
    for one in named.values():
        if isinstance(one, Allocation):
            # What is wrong or suspicious in every window is said once, here.
            one._check()
            Strategy._warn(one, _seen_by(one, history))
            one._warn_of_settings(_seen_by(one, replace(history, table=history.table.fillna(0.0))))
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
    return model._weighs_trades or any({"turnover_cost", "max_turnover"} & _searched(one) for one in wrappers)


def _riskless(strategy: Any, first: Any) -> float:
    """A strategy's own riskless rate. One that has none, such as equal weights, is judged at the first one's."""
    models = [model for model in (_layers(strategy)[-1], first) if isinstance(model, Allocation)]
    return models[0]._riskless if models else 0.0


def _searched(search: Any) -> set[str]:
    """The arguments that a search varies, without the prefixes that lead to them through a pipeline."""
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", None) or []
    if isinstance(grids, Mapping):
        grids = [grids]
    return {name.rpartition("__")[2] for grid in grids for name in grid}


def _run(strategy: Any, refits: Refits, history: Sample, run: list[_Window], drift: bool) -> list[Outcome]:
    account, weighs_trades = Account(0.0, drift, _riskless(strategy, None)), _weighs_trades(strategy)
    strategy = copy.deepcopy(strategy) if weighs_trades else strategy
    outcomes: list[Outcome] = []
    for window in run:
        decision = None
        try:
            past = window.past(history)
            present = history.table.columns.get_indexer(past.table.columns)
            if account.holdings is not None:
                # Only our own strategies know of the assets that have left.
                held = account.holdings if isinstance(strategy, Allocation) else account.holdings[present]
                _layers(strategy)[-1].previous_weights = held
            weights, decision = _weights(strategy, refits, past), np.zeros(history.table.shape[1])
            decision[present] = weights
            outcomes.append(decision)
        except RobustOptError as error:
            outcomes.append(type(error)(str(error)))
        except Exception as error:  # The user's own strategy may fail in any way.
            outcomes.append(ModelError(f"The strategy raised {type(error).__name__}: {error}"))
        if weighs_trades:
            account.hold(decision, history.table.to_numpy()[window.start : window.stop])
    return outcomes


def _seen_by(strategy: Allocation, past: Sample) -> Sample:
    if isinstance(strategy, Tracker) and past.benchmark is None:
        raise ModelError(
            "A tracker needs the index's returns beside the assets', as in backtest(tracker, assets, index)."
        )
    return strategy._weighted(with_index(past) if isinstance(strategy, Tracker) else past)


def _weights(strategy: Any, refits: Refits, past: Sample) -> Array:
    if isinstance(strategy, Allocation):
        sample = _seen_by(strategy, past)
        return refits.decide(strategy, sample, chosen_radius(strategy, sample))
    assets, table = past.table.columns, past.table.copy()  # The strategy may change it.
    if not hasattr(strategy, "fit"):
        return by_column("The strategy's weights", strategy(table), assets, 0.0)
    fitted = copy.deepcopy(strategy)
    index = () if past.benchmark is None else (pd.Series(past.benchmark, table.index, copy=True),)
    fitted.fit(table, *index, **({} if past.weights is None else {"sample_weight": past.weights.copy()}))
    while hasattr(fitted, "best_estimator_") or hasattr(fitted, "steps"):
        fitted = fitted.best_estimator_ if hasattr(fitted, "best_estimator_") else fitted.steps[-1][1]
    names = getattr(fitted, "feature_names_in_", None)
    weights = fitted.weights_ if names is None else pd.Series(fitted.weights_, names)
    return by_column("The strategy's weights", weights, assets, 0.0)


def _equal_weights(past: pd.DataFrame) -> float:
    return 1 / past.shape[1]


class _LeastVariance(Strategy):
    """With the mean set to 0, the worst case over the sample covariance is a standard deviation."""

    def _set(self, sample: Sample, radius: Any) -> Ambiguity:
        return MeanCovariance.from_samples(replace(sample, table=sample.table - sample.mean).model)


class _MarkowitzPortfolio(_LeastVariance, Portfolio):
    pass


class _MarkowitzTracker(_LeastVariance, Tracker):
    pass


def _baselines(model: Any) -> dict[str, Any]:
    plain = (model if isinstance(model, Allocation) else Portfolio())._over("sample")
    settings = {field.name: getattr(plain, field.name) for field in fields(plain)}
    tracks = isinstance(plain, Tracker)
    settings |= {"risk": Mean() if tracks else MeanStd(1), "objective": "risk", "max_risk": None}
    settings |= {} if tracks else {"risk_budgets": None}
    markowitz = (_MarkowitzTracker if tracks else _MarkowitzPortfolio)(**settings)
    return {"equal weights": _equal_weights, "sample average": plain, "Markowitz": markowitz}
