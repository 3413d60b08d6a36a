"""`risk`: the risk of a position that is given."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

import robustopt as ro
from robustopt import _checks
from robustopt._checks import Array
from robustopt.applications import _auto
from robustopt.applications._plausibility import warn_of_amounts
from robustopt.applications._sample import Sample
from robustopt.applications._strategy import Formulation, Strategy, prepared
from robustopt.applications._trades import Holdings
from robustopt.cli import _model, _pictures
from robustopt.cli._findings import Findings, Position
from robustopt.cli._holdings import read_holdings
from robustopt.cli._input import described, given, latest_prices, load, only_with, read, row_probabilities
from robustopt.cli._meaning import Wording
from robustopt.cli._report import Report, figure, money
from robustopt.cli._settings import listed_or_read, strategy_of, weights_on
from robustopt.cli._values import PerColumn
from robustopt.comparison import COLUMNS, evaluated
from robustopt.data import read_returns, read_table, write_csv
from robustopt.data._notes import option
from robustopt.errors import ModelError, RobustOptError


@dataclass(kw_only=True, eq=False, repr=False)
class _Given(Strategy):
    """Weights on columns of returns, or of `losses`, that are evaluated and not chosen."""

    losses: bool = False

    @property
    def _choice(self) -> _auto.Choice:
        return _auto.LOSSES if self.losses else _auto.RETURNS

    def _formulate(self, sample: Sample, figures: Mapping[str, Any] | None = None) -> Formulation:
        weights = ro.Variable(sample.table.columns, name="weights")
        return Formulation(weights, (weights if self.losses else -weights) @ ro.Random(sample.table.columns), [])

    def _losses(self, decision: Array, sample: Sample) -> Array:
        return sample.table.to_numpy() @ (decision if self.losses else -decision)


def risk(arguments: Namespace, report: Report) -> None:
    _check_flags(arguments)
    holdings = None if arguments.holdings is None else read_holdings(arguments, latest_prices(arguments), report)
    samples, weights = _position(holdings, arguments, report)
    strategy = strategy_of(_Given, arguments, report, samples)
    sample = prepared(strategy, samples, sample_weight=row_probabilities(arguments, samples))
    radius = _model.choose_radius(strategy, sample, arguments, report)
    ambiguity, model = strategy._set(sample, radius), strategy._formulate(sample)
    _model.describe(strategy, sample, ambiguity, radius, report)
    loss = (weights if arguments.losses else -weights).to_numpy() @ ro.Random(samples.columns)
    chosen = strategy._approach
    if arguments.compare or arguments.json or arguments.output:
        comparison = ro.compare(strategy._measure, loss, ambiguity)
    else:
        comparison = pd.DataFrame([evaluated(strategy._term(loss, ambiguity))], [chosen], COLUMNS)
    if math.isnan(value := comparison.loc[chosen, "value"]):
        raise RobustOptError(comparison.loc[chosen, "reason"])

    best = Position(weights, value, strategy._sample_risk(weights.to_numpy(), sample))
    wording = Wording.of(strategy, samples.index, None if holdings is None else holdings.wealth, not arguments.losses)
    term = strategy._term(model.loss, ambiguity)
    found = report.findings = Findings(
        strategy, sample, model, term, wording, best, holdings=holdings, comparison=comparison, radius=radius
    )
    if arguments.plot:
        ro.plot.save(_pictures.of_risk(arguments.picture or "stress", found), arguments.plot)
    if arguments.output:
        write_csv(comparison[["value", "reason"]].rename_axis("approach"), arguments.output)
    _show(found, comparison, arguments, report)


def _check_flags(arguments: Namespace) -> None:
    only_with(
        arguments, not arguments.losses, "prices or returns, and --losses reads neither", "kind", "unit", "holdings"
    )
    only_with(arguments, arguments.holdings, "--holdings", "cash", "holdings_in")
    if len(given(arguments, "weights", "holdings")) == 2:
        raise ModelError("Give --weights or --holdings, not both.")
    if arguments.radius == "auto":
        if arguments.ambiguity != "gelbrich":
            raise ModelError(
                "Given weights leave nothing to cross-validate, so --radius auto is the bootstrap radius here, "
                "which needs --ambiguity gelbrich."
            )
        arguments.radius = "bootstrap"


def _position(holdings: Holdings | None, arguments: Namespace, report: Report) -> tuple[pd.DataFrame, pd.Series]:
    """The samples, and the weight on each of their columns."""
    if holdings is not None:
        if not holdings.worth.any():
            raise ModelError(f"{arguments.holdings} holds only cash, which has no risk.")
        stated: PerColumn | None = holdings.weights[holdings.worth != 0].to_dict()
    else:
        stated = None if arguments.weights is None else listed_or_read("--weights", arguments.weights, report)
    samples = (
        _samples(stated, arguments, report) if holdings is None else _samples_of_holdings(stated, arguments, report)
    )
    if arguments.weights is None and holdings is None and samples.shape[1] > 1:
        raise ModelError(
            f"There are {samples.shape[1]} columns: {_checks.listed(samples.columns)}. Pick one with --columns NAME, "
            "give --holdings, or give --weights, as equal, a list such as A=0.6,B=0.4, or a file."
        )
    weights = weights_on("--weights" if holdings is None else "--holdings", stated, samples.columns)
    if not arguments.losses and holdings is None and abs(weights.sum() - 1) > 1e-6:
        report.note(f"The weights sum to {weights.sum():.6g}, and were taken as they are.")
        warn_of_amounts("The weights", weights.to_numpy())
    return samples, weights


def _samples_of_holdings(stated: Any, arguments: Namespace, report: Report) -> pd.DataFrame:
    """The data as `portfolio` reads it, so that both give the holdings the same default radius, and one risk."""
    if set(stated) <= set(samples := read(arguments)):
        return described(samples, arguments, report)
    return _samples(stated, arguments, report)


def _samples(stated: PerColumn | None, arguments: Namespace, report: Report) -> pd.DataFrame:
    reader = read_table if arguments.losses else read_returns
    if not isinstance(stated, dict) or arguments.columns or arguments.exclude:
        return load(arguments, report, reader)
    # Only what is held is read, so that gaps elsewhere cost no rows; and nothing that is held may be dropped.
    arguments.columns, arguments.missing = list(stated), arguments.missing or "drop-rows"
    try:
        return load(arguments, report, reader)
    except ModelError as error:
        raise ModelError(str(error).replace(f"{option('columns')} names", "--weights names")) from None


def _show(found: Findings, comparison: pd.DataFrame, arguments: Namespace, report: Report) -> None:
    best, holdings, chosen = found.best, found.holdings, found.strategy._approach
    report.say(f"The risk is {found.wording.amount(best.risk)}, from {report.source}.", "bold")
    report.say()
    report.say(found.meaning)
    report.fields |= {"value": best.risk, "decision": best.decision, "meaning": found.meaning}
    report.fields |= {"robust_risk": best.risk, "sample_risk": best.sample_risk}
    report.fields["comparison"] = {name: _model.comparison_entry(row) for name, row in comparison.iterrows()}
    if holdings is not None:
        held = best.decision[best.decision != 0].sort_values(ascending=False, kind="stable")
        rows = [(name, money(holdings.worth[name]), f"{weight:z.2%}") for name, weight in held.items()]
        cash = [("(cash)", money(holdings.cash), f"{holdings.cash / holdings.wealth:z.2%}")] * bool(holdings.cash)
        report.table(["asset", "worth", "weight"], [*rows, *cash, ("(in all)", money(holdings.wealth), "")])
        report.fields["wealth"] = holdings.wealth
        if found.wording.is_share:
            report.fields["money"] = {
                "robust_risk": best.risk * holdings.wealth,
                "sample_risk": best.sample_risk * holdings.wealth,
            }
    if arguments.compare:
        report.table(
            ["approach", "risk"],
            [(name + " *" * (name == chosen), figure(risk)) for name, risk in comparison["value"].items()],
        )
        unit = "in the file's units" if arguments.losses else f"fractions of wealth, for one {found.wording.period}"
        report.say(f"The risks are {unit}.")
        _model.explain_approaches(found, report)
        _model.give_reasons(comparison, report)
    elif reason := comparison.loc[chosen, "reason"]:
        report.note(reason)
