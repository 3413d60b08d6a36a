"""From flags to a strategy."""

from __future__ import annotations

import math
import os
import re
import warnings
from argparse import ArgumentTypeError, Namespace
from dataclasses import fields
from typing import Any, TypeVar

import pandas as pd

from robustopt import _checks
from robustopt.applications._allocation import index_name
from robustopt.applications._limits import argument, flag_of, rounded_towards, shown
from robustopt.applications._performance import rows_per_year
from robustopt.applications._sample import by_column
from robustopt.applications._strategy import Strategy
from robustopt.cli import _facts, _values
from robustopt.cli._input import given, only_with
from robustopt.cli._records import Records
from robustopt.cli._report import Report
from robustopt.data import DataWarning, read_table
from robustopt.errors import ModelError

Kind = TypeVar("Kind", bound=Strategy)
INTEGER_SECONDS = 20
_BY_NAME = ("min_weight", "max_weight", "risk_budgets", "underage", "overage", "unit_cost", "stock", "pack_size")
# A figure for a year is this power of the rows in a year times that for one row.
_GROWTH = {
    "target_return": 1,
    "riskless": 1,
    "expected_returns": 1,
    "targets": 1,
    "max_risk": 0.5,
    "max_tracking_error": 0.5,
}


def strategy_of(
    kind: type[Kind], arguments: Namespace, report: Report, data: pd.DataFrame, index: Any = None, **known: Any
) -> Kind:
    """The problem that the flags state. `index` names a tracker's index, and `known` has settings from files."""
    columns, settings = data.columns, given(arguments, *(field.name for field in fields(kind)))
    for name in settings.keys() & set(_BY_NAME):
        settings[name] = _values.matched(flag_of(name), settings[name], columns)
    for name in settings.keys() & {"previous_weights", "benchmark"}:
        settings[name] = weights_on(flag_of(name), listed_or_read(flag_of(name), settings[name], report), columns)
    if "expected_returns" in settings:
        forecast = listed_or_read("--expected-returns", settings["expected_returns"], report, is_forecast=True)
        settings["expected_returns"] = _values.matched("--expected-returns", forecast, columns)
    for name in settings.keys() & _GROWTH.keys():
        settings[name] = per_row(name, settings[name], data.index, arguments, report)
    if "groups" in settings:
        settings["groups"] = [
            ([_values.column("--group", member, columns) for member in members], lower, upper)
            for members, lower, upper in settings["groups"]
        ]
    only_with(arguments, getattr(arguments, "limit", None), "--limit", "assets")
    if getattr(arguments, "limit", None):
        only_with(arguments, arguments.assets, "--assets", "limit")
        settings["exposures"] = _facts.exposures(arguments.assets, arguments.limit, columns, report)
    options = given(arguments, "solver", "form", "time_limit", "tolerance")
    strategy = kind(**settings | _set_options(arguments, columns, index) | known, solve_options=options)
    # A search over integers can run for days, and a command should come back.
    counts = any(getattr(strategy, name, None) is not None for name in ("max_assets", "min_assets", "pack_size"))
    if counts or getattr(strategy, "whole_units", False) or not strategy._measure.is_convex:
        options.setdefault("time_limit", INTEGER_SECONDS)
    return strategy


def _set_options(arguments: Namespace, columns: pd.Index, index: Any) -> dict[str, Any]:
    """The options of a set that name its components, among which is a tracker's index."""
    covered, options = pd.Index([*columns, *([] if index is None else [index])]), {}
    if arguments.fixed is not None:
        names = [_values.column("--fixed", name, covered) for name in arguments.fixed]
        options["fixed"] = [index_name(columns) if name == index else name for name in names]
    if bounds := given(arguments, "support_min", "support_max"):
        options["support"] = [
            by_column(
                flag_of(name), _values.matched(flag_of(name), bounds.get(name, free), covered), covered, free, True
            )
            for name, free in (("support_min", -math.inf), ("support_max", math.inf))
        ]
    return options


def per_row(name: str, value: Any, rows: pd.Index, arguments: Namespace, report: Report) -> Any:
    """A flag's value, with its yearly figures turned into figures for one row."""
    entries = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else [value]
    if not any(isinstance(entry, _values.Yearly) for entry in entries):
        return value
    if arguments.periods_per_year is None and not isinstance(rows, pd.DatetimeIndex):
        raise ModelError(
            f"{flag_of(name)} is per year, but the rows have no dates. Give --periods-per-year, such as 252."
        )
    periods = _periods(rows, arguments)
    factor = periods ** _GROWTH[name]
    root = "the square root of " * (_GROWTH[name] != 1)
    report.note(f"The yearly {flag_of(name)} was divided by {root}{periods:.4g}, the number of rows in a year.")
    if len(entries) == 1:
        report.note(f"So {flag_of(name)} is {100 * entries[0] / factor:.4g}% for one row.")
    found = [entry / factor if isinstance(entry, _values.Yearly) else entry for entry in entries]
    if isinstance(value, dict):
        return dict(zip(value, found, strict=True))
    return found if isinstance(value, list) else found[0]


def _periods(rows: pd.Index, arguments: Namespace) -> float:
    periods = rows_per_year(rows) if arguments.periods_per_year is None else arguments.periods_per_year
    return _checks.number("--periods-per-year", periods, 0, ends="()")


def in_years(conflict: str, rows: pd.Index, arguments: Namespace) -> str:
    """The message on limits that conflict, with yearly figures for those that were given per year."""
    for name, value in given(arguments, *_GROWTH).items():
        if not isinstance(value, _values.Yearly):
            continue
        start, stated = f"^(  {re.escape(argument(name))}: ", f"{shown(value, True)}/year"
        conflict = re.sub(rf"{start}.* at (?:least|most)) \S+%$", rf"\1 {stated}", conflict, flags=re.MULTILINE)
        if change := re.search(rf"{start}\w+) \S+% to (\S+)%$", conflict, re.MULTILINE):
            bound = float(change[2]) / 100 * _periods(rows, arguments) ** _GROWTH[name]
            advised = shown(rounded_towards(bound, bound - value), True)
            conflict = conflict.replace(change[0], f"{change[1]} {stated} to {advised}/year")
    return conflict


def listed_or_read(name: str, text: str, report: Report, is_forecast: bool = False) -> _values.PerColumn | None:
    """Numbers from a list, or from a file of names and numbers. None stands for equal weights."""
    if text.lower() == "equal" and not is_forecast:
        return None
    try:
        return _values.per_column(text, _values.rate if is_forecast else _values.fraction)
    except ArgumentTypeError as error:
        if not os.path.isfile(os.path.expanduser(text)):
            equal = "equal, " * (not is_forecast)
            raise ModelError(f"{name} must be {equal}a list such as A=0.6,B=0.4, or a file: {error}.") from None
    values = _in_two_columns(text, report)
    if values is None or values.isna().any():
        what = "return" if is_forecast else "weight"
        lacking = "" if values is None else f", but {values.isna().idxmax()!r} has none"
        advice = " A broker's export goes in --holdings." * (values is None and not is_forecast)
        raise ModelError(f"{text} must have a name and a {what} in each row{lacking}.{advice}")
    title = str(values.name).lower()
    is_yearly = is_forecast and re.search(r"year|annual|p\.a", title) and not re.search("dai?ly|day|week|month", title)
    _checks.labels(text, values.index)
    return {str(label): _values.Yearly(value) if is_yearly else float(value) for label, value in values.items()}


def _in_two_columns(path: str, report: Report) -> pd.Series | None:
    """The numbers of a file by their names. None if it has another layout."""
    try:
        records = Records(path, (), report)
    except ModelError:  # It may have no row of titles.
        records = None
    if records is not None and records.frame.shape[1] == 2:
        return records.numbers(records.frame.columns.drop(records.name_column)[0]).set_axis(records.given)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        frame = read_table(path, date_column=False)
    report.note(*(f"{path}: {warning.message}" for warning in caught if issubclass(warning.category, DataWarning)))
    if not pd.api.types.is_numeric_dtype(frame.index):
        return frame.iloc[:, 0] if frame.shape[1] == 1 else None
    if frame.shape[1] == 2 and (frame.iloc[:, 0] % 1 == 0).all():  # Some exchanges number their stocks.
        return frame.iloc[:, 1].set_axis([f"{code:.0f}" for code in frame.iloc[:, 0]])
    return None


def weights_on(name: str, value: _values.PerColumn | None, columns: pd.Index) -> pd.Series:
    value = 1 / len(columns) if value is None else _values.matched(name, value, columns)
    return pd.Series(by_column(name, value, columns, 0.0), columns)
