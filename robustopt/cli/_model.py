"""The parts that the deciding commands share with `risk`: the radius, the set and the comparison."""

from __future__ import annotations

import math
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from robustopt.ambiguity import Ambiguity
from robustopt.applications._radius import CONFIDENCE, FOLDS, bootstrap_radius, cross_validated, default_radius
from robustopt.applications._sample import Sample
from robustopt.applications._strategy import Strategy
from robustopt.cli._findings import Findings
from robustopt.cli._input import only_with
from robustopt.cli._report import Report, figure, with_flags
from robustopt.distributions import Model

_APPROACHES = {
    "WR": "the worst-case risk (WR)",
    "MA2": "model aggregation of order 2 (MA2)",
    "MA1": "model aggregation of order 1 (MA1)",
}
_SPELLED_OUT = {
    ro.ES: "expected shortfall",
    ro.VaR: "value at risk",
    ro.RVaR: "range value at risk",
    ro.EVaR: "entropic value at risk",
}


def explain_choice(strategy: Strategy, report: Report, sample: Sample | None = None) -> None:
    if strategy.ambiguity == "auto":
        report.note(strategy._choice.why_for(sample))
        report.fields["chosen_ambiguity"] = strategy._set_name


def choose_radius(strategy: Strategy, sample: Sample, arguments: Namespace, report: Report) -> float | None:
    """The radius as a number, with the reason for it in the report."""
    only_with(arguments, strategy.radius == "bootstrap", "--radius bootstrap", "confidence")
    explain_choice(strategy, report, sample)
    if strategy.radius == "auto":
        folds = FOLDS if arguments.folds is None else arguments.folds
        forward = arguments.radii is not None or arguments.folds is not None
        found = cross_validated(strategy, sample, arguments.radii, folds, arguments.jobs, None, forward=forward)
        rows = [f"{figure(risk, '.4g')} at {at:g}" for at, risk in found.risks.items()]
        report.aside("The risk on rows that were held out, at each radius: " + ", ".join(rows) + ".")
        report.note(*found.notes)
        report.fields["cross_validation"] = [{"radius": at, "risk": risk} for at, risk in found.risks.items()]
        return found.radius
    if strategy.radius == "bootstrap":
        confidence = CONFIDENCE if arguments.confidence is None else arguments.confidence
        radius = bootstrap_radius(strategy, sample, confidence)
        report.note(
            f"Chose the radius {radius:.4g} by the bootstrap, so that the ball holds the true mean and covariance "
            f"with about {100 * confidence:g}% confidence if the rows are independent."
        )
        return radius
    if strategy.radius is not None:
        return float(strategy.radius)
    if (usual := default_radius(strategy, sample)) is not None:
        report.note(
            f"The radius sets how far a distribution may be from the data, and {usual:g} is the default: "
            f"{strategy._recipe.reason}. --radius sets another."
        )
    return usual


def in_words(strategy: Strategy, ambiguity: str) -> str:
    """The measure, the set and the approach, without a bare abbreviation."""
    measure = strategy._measure
    name = "the mean" if type(measure) is ro.Mean else f"{_SPELLED_OUT.get(type(measure), '')} {measure}".lstrip()
    if strategy.ambiguity == "sample":
        return f"Model: the risk measure is {name}, taken on the data with no ambiguity set."
    return (
        f"Model: the risk measure is {name}, the ambiguity set is {ambiguity}, and the approach is "
        f"{_APPROACHES[strategy._approach]}."
    )


def has_the_rows(found: Findings, model: Model | None) -> bool:
    return isinstance(model, ro.Empirical) and np.array_equal(model.rows, found.sample.table.to_numpy())


def is_the_data(found: Findings, model: Any) -> bool:
    return has_the_rows(found, model) and np.allclose(model.weights, found.sample.probabilities, 1e-9, 0)


def nominal_in_words(found: Findings) -> str:
    nominal = nominal_of(found)
    if is_the_data(found, nominal):
        return "the data"
    blocks = {"finite": "the first block of rows", "polytope": "the equal mixture of the blocks of rows"}
    fitted = {ro.Normal: "a normal distribution", ro.StudentT: "a Student t distribution"}
    if type(nominal) in fitted:
        return f"{fitted[type(nominal)]} that was fitted to the data"
    return blocks.get(found.strategy.ambiguity, str(nominal))


def explain_approaches(found: Findings, report: Report) -> None:
    report.say(
        f"* marks the chosen approach. The nominal approach trusts one model, which is {nominal_in_words(found)}. "
        "WR (worst-case risk) takes the worst distribution in the ambiguity set. MA2 and MA1 (model aggregation) take "
        "one model that is as bad as the whole set, and MA1 is the more cautious."
    )


def describe(strategy: Strategy, sample: Sample, ambiguity: Ambiguity, radius: float | None, report: Report) -> None:
    centre = str(ro.Empirical(sample.table, sample.probabilities))
    report.aside(in_words(strategy, str(ambiguity).replace(centre, "the data")))
    report.fields |= {"approach": strategy._approach, "risk": str(strategy._measure)}
    report.fields |= {"ambiguity": strategy.ambiguity, "radius": radius}


def comparison_entry(row: pd.Series) -> dict[str, Any]:
    """The JSON for a row of `compare`."""
    entry = {"value": row["value"], "infinite": math.isinf(row["value"]), "reason": with_flags(row["reason"]) or None}
    return entry | {key: row[key] or None for key in ("same_as", "why_same")}


def give_reasons(comparison: pd.DataFrame, report: Report) -> None:
    """Why rows are equal, and why a row has no answer."""
    for why, rows in comparison[comparison["same_as"] != ""].groupby("why_same"):
        *first, last = rows.index
        subject = f"{', '.join(first)} and {last} equal" if first else f"{last} equals"
        report.say(f"{subject[0].upper()}{subject[1:]} WR here: {why}.")
    for name, reason in comparison["reason"].items():
        if reason:
            report.say()
            report.say(f"{name}: {with_flags(reason)}")


def nominal_of(found: Findings) -> Any:
    """The set's centre, or else the sample: only an affine loss has a known law under a normal or Student t model."""
    nominal = found.term.ambiguity.nominal
    if found.term.reading.is_affine or isinstance(nominal, ro.Empirical):
        return nominal
    return ro.Empirical(found.sample.table, found.sample.probabilities)
