"""Risk measures written as text, such as `0.5*mean + 0.5*es:0.95`."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from robustopt import _checks, measures
from robustopt.errors import ModelError
from robustopt.measures import Measure

MEASURES: dict[str, Callable[..., Measure]] = {
    "mean": measures.Mean,
    "es": measures.ES,
    "cvar": measures.ES,
    "evar": measures.EVaR,
    "var": measures.VaR,
    "rvar": measures.RVaR,
    "median-shortfall": measures.MedianShortfall,
    "power": measures.PowerDistortion,
    "spectral": measures.Spectral,
    "wang": measures.Wang,
    "proportional-hazard": measures.ProportionalHazard,
    "tversky-kahneman": measures.TverskyKahneman,
    "second-order-superquantile": measures.SecondOrderSuperquantile,
    "gini": measures.Gini,
    "inter-quantile-range": measures.InterQuantileRange,
    "inter-es-range": measures.InterESRange,
    "expectile": measures.Expectile,
    "higher-order": measures.HigherOrder,
    "semideviation": measures.Semideviation,
    "mean-std": measures.MeanStd,
    "mean-variance": measures.MeanVariance,
}

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_TERM = re.compile(
    rf"\s*(?P<sign>[-+]?)\s*(?:(?P<weight>{_NUMBER})\s*\*\s*)?"
    rf"(?P<name>[a-z]+(?:-[a-z]+)*)(?P<arguments>(?::-?{_NUMBER}%?)*)\s*"
)


def measure_of(risk: Any) -> Measure:
    """A measure from itself or its text: a weighted sum of `name:argument` terms, or `max(sum, sum, ...)`."""
    if not isinstance(risk, str):
        return measures.as_measure(risk, "risk")
    text = risk.strip().lower()
    if largest := re.fullmatch(r"max\s*\((.*)\)", text):
        return measures.Kusuoka([_sum(part, risk) for part in largest[1].split(",")])
    return _sum(text, risk)


def spelling(name: str) -> str:
    """How a measure is written, such as `rvar:LOWER:UPPER`."""
    return "spectral:STEP:STEP:..." if name == "spectral" else ":".join([name, *map(str.upper, _arguments(name))])


def _arguments(name: str) -> list[str]:
    parameters = inspect.signature(MEASURES[name]).parameters.values()
    return [parameter.name for parameter in parameters if parameter.default is parameter.empty]


def _sum(text: str, whole: str) -> Measure:
    terms: list[Measure] = []
    position = 0
    while position < len(text) or not terms:
        found = _TERM.match(text, position)
        if found is None or (terms and not found["sign"]):
            raise ModelError(
                f"Cannot read the risk measure {whole!r}. Write it like 'es:0.95', '0.5*mean + 0.5*es:0.99' "
                "or 'max(es:0.9, power:10)'."
            )
        measure = _named(found["name"], [_fraction(value) for value in found["arguments"].split(":")[1:]])
        weight = float(found["sign"] + (found["weight"] or "1"))
        terms.append(measure if weight == 1 else weight * measure)
        position = found.end()
    return sum(terms[1:], terms[0])


def _fraction(text: str) -> float:
    return float(Decimal(text[:-1]).scaleb(-2)) if text.endswith("%") else float(text)


def _named(name: str, values: list[float]) -> Measure:
    _checks.choice("The risk measure", name, MEASURES)
    if name == "spectral" and values:
        return measures.Spectral(values)
    if len(values) != len(_arguments(name)):
        got = _checks.counted(len(values), "number")
        raise ModelError(f"The risk measure {name} is written {spelling(name)}, but got {got}.")
    try:
        return MEASURES[name](*values)
    except ModelError as error:
        raise ModelError(f"In the risk measure {spelling(name)}, {error}") from error
