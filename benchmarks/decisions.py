"""How good the decisions are on rows that they have not seen, on real data.

Run `python benchmarks/decisions.py` with ROBUSTOPT_DATA set to the folder of the files. It prints the tables in
docs/choosing.md. The automatic choices were designed on the first half of each file, so the halves are kept apart.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd

import robustopt as ro
from robustopt.estimators import IndexTracker, Newsvendor, RobustPortfolio

MARKETS = ("DowJones", "FF49Industries", "FTSE100")
TRAIN, HOLD = 104, 13
# The days that an order is fitted on, and the cost of a unit short. A unit left over costs 1.
SHOPS = ((28, 3), (28, 9), (104, 3), (104, 9))
DAYS_HELD = 14
BASELINES = {"sample average": "Sample average", "Markowitz": "Least variance", "equal weights": "Equal weights"}


def strategies(kind, **settings):
    return {
        "Default": kind(**settings),
        '`radius="auto"`': kind(radius="auto", **settings),
        '`ambiguity="auto"`': kind(ambiguity="auto", **settings),
    }


def by_half(losses, rows, measure):
    """The measure of each strategy's losses in each half of a file of `rows` rows. They are indexed by row."""
    is_first = losses.index < rows // 2
    return pd.concat({"First": losses[is_first].apply(measure), "Second": losses[~is_first].apply(measure)})


def backtested(named, returns, index, jobs):
    found = ro.backtest(named, returns, index, train=TRAIN, hold=HOLD, n_jobs=jobs)
    if len(found.failures):
        raise SystemExit(f"Some windows failed:\n{found.failures}")
    return found.returns.rename(columns=BASELINES)


def with_time_series_radius(past):
    radius = ro.cross_validate_radius(RobustPortfolio(), past, progress=False).radius
    return RobustPortfolio(radius=radius).fit(past).weights_


def portfolios(folder, jobs):
    """The realized weekly ES(0.95), in percent."""
    named, columns = strategies(RobustPortfolio) | {"`cross_validate_radius`": with_time_series_radius}, {}
    for market in MARKETS:
        returns = pd.read_csv(folder / f"{market}.csv").drop(columns="INDEX")
        columns[market] = by_half(-100 * backtested(named, returns, None, jobs), len(returns), ro.ES(0.95))
    return pd.DataFrame(columns)


def trackers(folder, jobs):
    """The mean absolute weekly distance from the index, in basis points."""
    columns = {}
    for market in MARKETS:
        returns = pd.read_csv(folder / f"{market}.csv")
        index = returns.pop("INDEX")
        paths = backtested(strategies(IndexTracker), returns, index, jobs)
        columns[market] = by_half(1e4 * paths.sub(index[paths.index], axis=0).abs(), len(returns), np.mean)
    return pd.DataFrame(columns)


def newsvendors(folder, jobs):
    """The mean daily cost."""
    demand, columns = pd.read_csv(folder / "yaz_demand.csv"), {}
    for train, underage in SHOPS:
        named = strategies(Newsvendor, underage=underage)
        named["Sample average"] = Newsvendor(ambiguity="sample", underage=underage)
        costs = pd.DataFrame({name: daily_costs(model, demand, train) for name, model in named.items()})
        columns[f"{train} days, cost {underage}"] = by_half(costs, len(demand), np.mean)
    return pd.DataFrame(columns)


def daily_costs(model, demand, train):
    starts = range(train, len(demand), DAYS_HELD)
    short = pd.concat(demand[at : at + DAYS_HELD] - model.fit(demand[at - train : at]).order_ for at in starts)
    return np.maximum(model.underage * short, -model.overage * short).sum(axis=1)


def show(table):
    table = table.assign(Average=table.mean(axis=1))
    for half in ("Second", "First"):
        print(f"\n| {half} half |", " | ".join(table.columns), "|")
        print("|---" + "|--:" * table.shape[1] + "|")
        for name, row in table.loc[half].iterrows():
            print(f"| {name} |", " | ".join(f"{value:.2f}" for value in row), "|", flush=True)


def main():
    tables = {table.__name__: table for table in (portfolios, trackers, newsvendors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="print this table alone")
    parser.add_argument("--jobs", type=int, help="the number of processes for the backtests")
    arguments = parser.parse_args()
    if not (folder := os.environ.get("ROBUSTOPT_DATA")):
        parser.error(f"set ROBUSTOPT_DATA to the folder of {', '.join(MARKETS)} and yaz_demand, as CSV files")
    for name in [arguments.only] if arguments.only else tables:
        print(f"\n{name.capitalize()}. {tables[name].__doc__}")
        show(tables[name](Path(folder), arguments.jobs))


if __name__ == "__main__":
    main()
