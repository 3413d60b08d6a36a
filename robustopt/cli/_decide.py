"""`portfolio`, `newsvendor` and `track`."""

from __future__ import annotations

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from robustopt.ambiguity import Ambiguity
from robustopt.applications import Sweep
from robustopt.applications._problems import Inventory, Portfolio, Tracker
from robustopt.applications._strategy import Formulation, Strategy, prepared
from robustopt.cli import _model
from robustopt.cli._input import load, load_with_index, only_with, strategy_of
from robustopt.cli._report import Report, figure, with_flags
from robustopt.data import read_table, write_csv
from robustopt.errors import ModelError, RobustOptError
from robustopt.evaluation import TOLERANCE

_HELD = 5e-5  # A smaller weight prints as 0.00%.


def portfolio(arguments: Namespace, report: Report) -> None:
    returns = load(arguments, report)
    _decide(strategy_of(Portfolio, arguments, report, returns.columns), returns, None, arguments, report)


def newsvendor(arguments: Namespace, report: Report) -> None:
    demand = load(arguments, report, read_table, ro.datasets.simulated_demand)
    strategy = strategy_of(Inventory, arguments, report, demand.columns)
    if arguments.underage is None:
        report.note(f"A unit of unmet demand costs {strategy.underage:g}; --underage sets this.")
    if arguments.overage is None:
        report.note(f"A unit left over costs {strategy.overage:g}; --overage sets this.")
    _decide(strategy, demand, None, arguments, report)


def track(arguments: Namespace, report: Report) -> None:
    assets, index = load_with_index(arguments, report)
    _decide(strategy_of(Tracker, arguments, report, assets.columns, index.name), assets, index, arguments, report)


def _check_flags(arguments: Namespace) -> None:
    auto, frontier = arguments.radius == "auto", getattr(arguments, "frontier", False)
    if frontier and arguments.sweep:
        raise ModelError("Give --sweep or --frontier, not both.")
    only_with(arguments, auto, "--radius auto", "folds")
    only_with(arguments, auto or arguments.sweep, "--sweep or --radius auto", "radii")
    only_with(arguments, frontier, "--frontier", "targets")
    only_with(arguments, auto or arguments.sweep or frontier, "--radius auto, --sweep or --frontier", "jobs")
    only_with(arguments, getattr(arguments, "previous_weights", None), "--previous-weights", "turnover_cost")


def _decide(
    strategy: Strategy, samples: pd.DataFrame, index: pd.Series | None, arguments: Namespace, report: Report
) -> None:
    _check_flags(arguments)
    table = prepared(strategy, samples, index)
    if arguments.sweep:
        strategy._require("radius")
    model, labels = strategy._formulate(table), strategy._labels(table)
    radius = _model.choose_radius(strategy, table, arguments, report)
    ambiguity = strategy._set(table, radius)
    _model.describe("Minimizing", strategy, ambiguity, radius, report)
    # Only an affine loss has a known law under a normal or Student t centre.
    nominal: Any = ambiguity.nominal
    if not isinstance(strategy, Portfolio) and not isinstance(nominal, ro.Empirical):
        nominal = ro.Empirical(table)

    problem = strategy._problem(model, ambiguity)
    comparison = _compared(strategy, problem, model, ambiguity, nominal, arguments.no_compare)
    decisions = pd.DataFrame(
        {
            name: found[model.decision.name()] if isinstance(found, dict) else found
            for name, found in comparison["decision"].items()
            if isinstance(found, dict | np.ndarray)
        },
        labels,
    )
    nouns = ("product", "order") if isinstance(strategy, Inventory) else ("asset", "weight")
    decision = decisions[strategy._approach].rename(nouns[1]).rename_axis(nouns[0])
    _show(strategy._approach, comparison, decisions, nouns[0], nominal, report)

    sweep = None
    if arguments.sweep:
        sweep = ro.sweep_radius(strategy, samples, index, radii=arguments.radii, n_jobs=arguments.jobs)
    elif getattr(arguments, "frontier", False):
        sweep = ro.frontier(replace(strategy, radius=radius), samples, targets=arguments.targets, n_jobs=arguments.jobs)
    if sweep is not None:
        _show_sweep(sweep, nouns[1], report)
    if arguments.explain:
        report.fields["explanation"] = str(problem.explain(None if arguments.no_compare else arguments.form))
        report.verbatim(report.fields["explanation"])
    if arguments.plot:
        if arguments.picture not in (None, "decision"):
            model.decision.value = decision.to_numpy()
            drawn = _model.picture(arguments.picture, strategy, model.loss, ambiguity, nominal)
        elif arguments.picture or sweep is None:
            drawn = ro.plot.decision(_in_use(decisions, strategy._approach, nouns[0]))
        elif arguments.sweep:
            drawn = ro.plot.radius_sweep(sweep.values.rename("risk"), sweep.decisions)
        else:
            drawn = ro.plot.frontier(sweep.values.rename("risk"))
        ro.plot.save(drawn, arguments.plot)
    if arguments.output:
        write_csv(decision if sweep is None else pd.concat([sweep.values, sweep.decisions], axis=1), arguments.output)


def _compared(
    strategy: Strategy, problem: ro.Problem, model: Formulation, ambiguity: Ambiguity, nominal: Any, alone: bool
) -> pd.DataFrame:
    """The rows of `compare`, or the chosen one alone. The chosen one must have an answer."""
    if alone:
        result = strategy._solve(problem)
        row = {"value": result.value, "decision": np.array(model.decision.value), "kind": result.kind}
        row |= {"variables": result.size[0], "constraints": result.size[1], "time": result.total_time}
        return pd.DataFrame(
            [row | {"gap": result.gap, "reason": "", "same_as": "", "why_same": ""}], [strategy._approach]
        )
    if not strategy._measure.is_convex:
        problem.compile()  # A refusal should not wait for the nominal row's search over integers.
    options = {"cost": model.cost, "nominal": nominal, **(strategy.solve_options or {})}
    comparison = ro.compare(strategy._measure, model.loss, ambiguity, model.constraints, **options)
    if reason := comparison.loc[strategy._approach, "reason"]:
        raise RobustOptError(reason)
    return comparison


def _in_use(decisions: pd.DataFrame, chosen: str, noun: str) -> pd.DataFrame:
    """All products in their order, or the assets that are held, largest first."""
    if noun != "asset":
        return decisions
    return decisions[decisions.abs().max(axis=1) >= _HELD].sort_values(chosen, ascending=False, kind="stable")


def _show(
    chosen: str, comparison: pd.DataFrame, decisions: pd.DataFrame, noun: str, nominal: Any, report: Report
) -> None:
    def title(name: str) -> str:
        return f"{name} *" if name == chosen and len(comparison) > 1 else name

    shown = _in_use(decisions, chosen, noun)
    style = "z.2%" if noun == "asset" else "z.2f" if decisions.max(axis=None) >= 10 else ".4g"
    rows = [(label, *(figure(value, style) for value in row)) for label, row in shown.iterrows()]
    report.table([noun, *map(title, decisions.columns)], rows)
    if len(shown) < len(decisions):
        report.say(f"{len(decisions) - len(shown)} more asset(s) are not held.")

    rows, entries = [], {}
    for name, row in comparison.iterrows():
        size = [figure(row[key], "d") for key in ("variables", "constraints")]
        rows.append((title(name), figure(row["value"]), row["kind"] or "-", *size, f"{row['time']:.2f}"))
        entries[name] = _model.comparison_entry(row) | {"decision": decisions.get(name), "kind": row["kind"] or None}
        entries[name] |= {key: row[key] for key in ("variables", "constraints", "time", "gap")}
    report.table(["approach", "value", "program", "variables", "constraints", "seconds"], rows, words=(0, 2))
    if len(comparison) > 1:
        report.say(f"* The chosen approach. The nominal model is {nominal}.")
    for name, gap in comparison["gap"].items():
        if gap > TOLERANCE:
            report.note(
                f"The {name} decision is not proven optimal: its gap is {gap:.2g}. See --time-limit and --tolerance."
            )
    _model.give_reasons(comparison, report)
    value, gap = comparison.loc[chosen, "value"], comparison.loc[chosen, "gap"]
    report.fields |= {"value": value, "decision": decisions[chosen], "exact": bool(gap <= TOLERANCE), "gap": gap}
    report.fields["comparison"] = entries


def _show_sweep(sweep: Sweep, noun: str, report: Report) -> None:
    along, rows, entries = sweep.values.index.name, [], []
    for at, value in sweep.values.items():
        decision, reason = sweep.decisions.loc[at], with_flags(sweep.failures.get(at, ""))
        if not math.isfinite(value):
            digest = ["-", "-"]
        elif noun == "weight":
            digest = [(decision.abs() >= _HELD).sum(), f"{decision.max():.2%}"]
        else:
            digest = [figure(decision.sum()), figure(decision.max())]
        rows.append((f"{at:.4g}", figure(value), *digest))
        entries.append({along: at, "value": value, "decision": None if reason else decision, "reason": reason or None})
        entries[-1]["gap"] = sweep.gaps[at]
    header = [along, "value", "assets held" if noun == "weight" else "total order", f"largest {noun}"]
    report.table(header, rows, words=())
    if (unproven := sweep.gaps[sweep.gaps > TOLERANCE]).size:
        report.note(f"{unproven.size} point(s) are not proven optimal: their largest gap is {unproven.max():.2g}.")
    for at, reason in sweep.failures.drop_duplicates().items():
        report.say(f"At {at:.4g}: {with_flags(reason)}")
    report.fields["sweep" if along == "radius" else "frontier"] = entries
