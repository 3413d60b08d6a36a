"""What a template may ask about the step that it explains."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from robustopt import ambiguity as sets
from robustopt import measures
from robustopt.ambiguity.base import conjugate
from robustopt.ambiguity.lifted.confined import Confined
from robustopt.ambiguity.moves import Moving
from robustopt.compiler.rules.entropic import Payoffs
from robustopt.compiler.step import Step
from robustopt.explain.typeset import literal
from robustopt.losses.algebra import is_zero
from robustopt.measures import Branch, split_moments

_MOST_LISTED = 6  # Entries of a vector that a sentence shows.


def figure(value: Any) -> str:
    """A number or a vector, for a sentence."""
    if np.ndim(value):
        entries = [f"{entry + 0.0:.6g}" for entry in value[:_MOST_LISTED]]
        return f"({', '.join(entries + ['...'] * (len(value) > _MOST_LISTED))})"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 and value == int(value) else f"{value + 0.0:.6g}"


def norm_name(order: float) -> str:
    return {2: "Euclidean norm", math.inf: "maximum norm"}.get(order, f"{order:.6g}-norm")


def _set(step: Step) -> Any:
    """The set as it was stated, where another stands in for it."""
    return step.case.ambiguity.stated if isinstance(step.case.ambiguity, Confined) else step.case.ambiguity


def _made(step: Step, name: str) -> bool:
    return any(re.fullmatch(rf"{name}(_\d+)?", variable.name()) for variable in step.variables)


def _slopes(step: Step) -> Any:
    return step.case.payoff.slopes if step.case.approach == "E" else step.case.curve.spectrum()[0]


def _is_mean(step: Step) -> bool:
    return not step.case.is_maximum and step.case.branch.shortfall == (1, 1)


def _weight(branch: Branch) -> float:
    return branch.extras[0][0] if branch.extras else (branch.quantile or branch.shortfall or (1.0,))[0]


def _level(branch: Branch) -> float:
    one_tail = branch.quantile or branch.shortfall
    return 1 - one_tail[1] if one_tail else _extra(branch).level


def _extra(branch: Branch) -> Any:
    return branch.extras[0][1]


def _is_a(kind: type) -> Callable[[Step], bool]:
    return lambda step: isinstance(_set(step), kind)


def _noted(name: str) -> Callable[[Step], bool]:
    return lambda step: name in step.facts


_SETS = (
    "Single Members FiniteSet Polytope Box ChiSquare TotalVariation KullbackLeibler Wasserstein "
    "TwoMoments MeanCovariance DelageYe"
)
CONDITIONS: dict[str, Callable[[Step], object]] = {
    "WR": lambda step: step.case.approach == "WR",
    "calls": lambda step: step.children,
    # The measure, or the payoff that stands for it.
    "mean": _is_mean,
    "shortfall": lambda step: step.case.branch.shortfall,
    "VaR": lambda step: step.case.branch.quantile,
    "right": lambda step: (quantile := step.case.branch.quantile) and quantile[2],
    "concave": lambda step: step.case.branch.is_convex,
    "distortion": lambda step: not step.case.branch.extras,
    "mixture": lambda step: step.case.curve.is_mixture and not step.case.branch.extras,
    "total": lambda step: not math.isclose(step.case.branch.total, 1),
    "steps": lambda step: len(_slopes(step)) > 1,
    "excess": lambda step: len(_slopes(step)) == 2 and _slopes(step)[0] == 0 < _slopes(step)[1],
    "payoffs": lambda step: isinstance(step.case.loss, Payoffs),
    "mixed": lambda step: list(step.case.curve.hinges.values()) != [1],
    "penalty": lambda step: any(branch.penalty for branch in step.case.branches),
    "variance": lambda step: split_moments(step.case.branch)[2],
    "deviation": lambda step: split_moments(step.case.branch)[1],
    "spread": lambda step: not step.case.branch.is_monotone,
    "HigherOrder": lambda step: step.case.branch.sole(measures.HigherOrder),
    "semideviation": lambda step: step.case.branch.sole(measures.Semideviation),
    "sum": lambda step: len(step.case.branch.extras) + len(step.case.curve.hinges) > 1,
    "hinges": lambda step: step.case.curve.hinges,
    # The loss.
    "decisions": lambda step: step.case.loss.variables,
    "affine": lambda step: step.case.loss.is_affine,
    "quadratic": lambda step: step.case.loss.structure and step.case.structure.is_quadratic,
    "offset": lambda step: not is_zero(step.case.structure.constant),
    "kinks": lambda step: step.case.structure.long,
    "square": lambda step: (deviation := step.case.structure.deviation) and deviation[0] == 2,
    # The set.
    **{name: _is_a(getattr(sets, name)) for name in _SETS.split()},
    "radius": lambda step: _set(step).current_radius,
    "shape": lambda step: _set(step).shape,
    "capped": lambda step: isinstance(_set(step), sets.DelageYe) or _set(step).at_most,
    "metric": lambda step: isinstance(_set(step), Moving) and _set(step)._has_metric,
    "fixed": lambda step: isinstance(_set(step), Moving) and _set(step)._is_fixed.any(),
    "support": lambda step: _set(step).support is not None,
    "unbounded": lambda step: _set(step).support is None or not np.isfinite(_set(step)._limits).all(),
    "free": lambda step: _set(step).support is None and not step.case.structure.long,
    "norm=inf": lambda step: math.isinf(_set(step).norm),
    "p=1": lambda step: _set(step).p == 1,
    "p=2": lambda step: _set(step).p == 2,
    "p=inf": lambda step: math.isinf(_set(step).p),
    "p=other": lambda step: _set(step).p not in (1, 2, math.inf),
    # What the rule found, or made.
    "blocks": lambda step: step.facts["blocks"] > 1,
    **{name: _noted(name) for name in ("chords", "curved", "relaxed", "vertices", "directions")},
    "pieces": lambda step: step.facts["pieces"] > 1,
    "dual": _noted("pieces"),
    "listed": lambda step: step.lists_points,
    "uncertain": lambda step: _made(step, "cut"),
    "gamma": lambda step: _made(step, "gamma"),
    "lift": lambda step: _made(step, "lift"),
    "multiplier": lambda step: _made(step, "multiplier"),
}


def _payoff(step: Step, point: str = "") -> str:
    """The function whose largest expectation a step takes, at a point if one is given."""
    at = f"(a, {point})" if point else ""
    if CONDITIONS["payoffs"](step):
        return "H_i" if point else "H"
    if CONDITIONS["excess"](step):
        return f"(f{at} - c)_+"
    if CONDITIONS["steps"](step):
        return f"H{at}"
    return f"f{at}" if _slopes(step)[0] > 0 else f"(-f{at})" if point else "-f"


def _worst(step: Step) -> str:
    return r"\mathbb{E}" if CONDITIONS["Single"](step) else r"\sup_P \mathbb{E}_P"


def _risk(step: Step) -> str:
    """What a step is to rewrite."""
    if step.case.approach == "E":
        return f"{_worst(step)}[{_payoff(step)}]"
    if step.case.approach != "WR":
        return r"\rho(F^*)"
    if _is_mean(step):
        return f"{_worst(step)}[f]"
    return r"\rho(f)" if CONDITIONS["Single"](step) else r"\sup_P \rho_P(f)"


def _measure(step: Step) -> str:
    """The kind of the measure, as narrowly as it can be named."""
    branch = step.case.branch
    if len(branch.extras) > 1 or (branch.extras and not branch.sole(measures.Measure)):
        return "a sum of several parts"
    if branch.extras:
        name = literal(_extra(branch))
    elif branch.quantile:
        name = "VaR"
    elif branch.curve.is_linear:
        return "the mean" if _is_mean(step) else "a multiple of the mean"
    elif branch.shortfall:
        name = "ES"
    elif branch.curve.is_concave:
        return "a mixture of ES" if branch.curve.is_mixture else "a concave distortion"
    else:
        return "a distortion that is not concave"
    return name if _weight(branch) == 1 else f"a multiple of {name}"


def _order(value: float, symbol: str) -> str:
    return {1: "1", 2: "2", math.inf: r"\infty"}.get(value, symbol)


FORMULAS: dict[str, Callable[..., str]] = {
    "risk": _risk,
    "worst": _worst,
    "payoff": _payoff,
    "measure": _measure,
    "kind": lambda step: "affine" if step.case.loss.is_affine else step.case.loss.kind,
    "p": lambda step: _order(_set(step).p, "p"),
    "q": lambda step: _order(conjugate(_set(step).p), "q"),
    "norm": lambda step: norm_name(getattr(_set(step), "norm", 2)),
    "dual norm": lambda step: norm_name(conjugate(getattr(_set(step), "norm", 2))),
}

NUMBERS: dict[str, Callable[[Step], Any]] = {
    "calls": lambda step: len(step.children),
    "factor": lambda step: _weight(step.case.branch),
    "total": lambda step: step.case.branch.total,
    "level": lambda step: _level(step.case.branch),
    "heights": lambda step: tuple(step.case.curve.spectrum()[0]),
    "widths": lambda step: tuple(step.case.curve.spectrum()[1]),
    "levels": lambda step: tuple(1 - tail for tail in step.case.curve.hinges),
    "weights": lambda step: tuple(step.case.curve.hinges.values()),
    "penalties": lambda step: tuple(branch.penalty for branch in step.case.branches),
    "variance": lambda step: split_moments(step.case.branch)[2],
    "measure order": lambda step: _extra(step.case.branch).p,
    "scenarios": lambda step: len(step.case.ambiguity.nominal.rows),
    "radius": lambda step: _set(step).current_radius,
    "order": lambda step: _set(step).p,
    "conjugate": lambda step: conjugate(_set(step).p),
    "gamma1": lambda step: _set(step).gamma1,
    "gamma2": lambda step: _set(step).gamma2,
}
