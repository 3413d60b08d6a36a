"""Ambiguity sets by name, built around a table of samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustopt import _checks, ambiguity
from robustopt.applications._sample import Sample
from robustopt.distributions import Normal, StudentT
from robustopt.errors import ModelError

CENTERS: dict[str, Callable[[Any], Any]] = {
    "sample": lambda rows: rows,
    "normal": Normal.fit,
    "student-t": StudentT.fit,
}
# Within this chi-square divergence over N, a mean ranges over its 95% confidence interval.
_CHI_SQUARE = 1.959964**2


@dataclass(frozen=True)
class Recipe:
    """How to build one kind of set.

    Attributes:
        build: Takes the `Sample`, then the radius if the set has one, then the options.
        options: The keyword arguments that it takes.
        usual: A radius of the usual size, from the samples and the options. None if the set has no radius.
        reason: What the default radius is, in words.
        ratio: The step between the radii that are tried.
        symbolic: Whether the radius may be a `cp.Parameter`.
        multiple: The default radius, as a multiple of the usual one.
    """

    build: Callable[..., Any]
    options: tuple[str, ...] = ()
    usual: Callable[..., float] | None = None
    reason: str = "it moves a mean over about its 95% confidence interval"
    ratio: float = 2.0
    symbolic: bool = True
    multiple: float = 1.0

    def takes(self, option: str) -> bool:
        return self.usual is not None if option == "radius" else option in self.options


def rounded(value: float) -> float:
    """Two digits, so that a radius that is printed can be typed again."""
    return float(f"{value:.2g}")


def _standard_error(sample: Sample, norm: Any = 2, fixed: Any = (), **_: Any) -> float:
    order = math.inf if norm in ("inf", math.inf) else _checks.number("norm", norm, 1)
    deviations = np.linalg.norm(sample.deviations(sample.table.to_numpy()), axis=0)
    moving = np.where(sample.table.columns.isin(fixed), 0.0, deviations) if fixed else deviations
    return float(np.linalg.norm(moving, order)) / math.sqrt(sample.effective_size)


def _on_rows(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda sample, *radius, **options: build(sample.model, *radius, **options)


def _wasserstein(sample: Sample, radius: Any, center: str = "sample", **options: Any) -> Any:
    return ambiguity.Wasserstein(CENTERS[_checks.choice("center", center, CENTERS)](sample.model), radius, **options)


def _delage_ye(sample: Sample, **options: Any) -> Any:
    # The usual sizes of the errors in a sample mean, and in the largest eigenvalue of a whitened covariance.
    ratio = sample.table.shape[1] / sample.effective_size
    usual = {"gamma1": rounded(ratio), "gamma2": round((1 + math.sqrt(ratio)) ** 2, 2)}
    return ambiguity.DelageYe.from_samples(sample.model, **usual | options)


def _box(sample: Sample, radius: float) -> Any:
    return ambiguity.Box(sample.model, max(1 - radius, 0) * sample.probabilities, (1 + radius) * sample.probabilities)


def _over_blocks(kind: Callable[[Any], Any]) -> Callable[..., Any]:
    def build(sample: Sample, blocks: int = 3) -> Any:
        if _checks.count("blocks", blocks) > len(sample):
            raise ModelError(f"blocks must be at most the {len(sample)} rows, got {blocks}.")
        return kind([sample.rows(rows).model for rows in np.array_split(np.arange(len(sample)), blocks)])

    return build


_ERROR = "it lets each mean move by one standard error"
SETS = {
    "wasserstein": Recipe(_wasserstein, ("p", "norm", "support", "center", "fixed"), _standard_error, _ERROR),
    "gelbrich": Recipe(
        _on_rows(ambiguity.Gelbrich.from_samples), ("shape", "estimator", "fixed"), _standard_error, _ERROR
    ),
    "mean-covariance": Recipe(_on_rows(ambiguity.MeanCovariance.from_samples), ("shape", "estimator")),
    "delage-ye": Recipe(_delage_ye, ("gamma1", "gamma2", "estimator")),
    "box": Recipe(_box, (), lambda _: 0.5, "each probability may move by half of itself", symbolic=False),
    "ellipsoid": Recipe(_on_rows(ambiguity.Ellipsoid), (), lambda rows: math.sqrt(_CHI_SQUARE) / rows.effective_size),
    "chi-square": Recipe(_on_rows(ambiguity.ChiSquare), (), lambda rows: _CHI_SQUARE / rows.effective_size, ratio=4),
    "kullback-leibler": Recipe(
        _on_rows(ambiguity.KullbackLeibler), (), lambda rows: _CHI_SQUARE / 2 / rows.effective_size, ratio=4
    ),
    "total-variation": Recipe(
        _on_rows(ambiguity.TotalVariation),
        (),
        lambda rows: 1 / rows.effective_size,
        "the probability of one scenario may move",
    ),
    "finite": Recipe(_over_blocks(ambiguity.FiniteSet), ("blocks",)),
    "polytope": Recipe(_over_blocks(ambiguity.Polytope), ("blocks",)),
    "sample": Recipe(lambda sample: sample.model),
}
SET_NAMES = (*SETS, "auto")
SET_OPTIONS = tuple(dict.fromkeys(name for recipe in SETS.values() for name in recipe.options))


def sets_taking(option: str) -> list[str]:
    """The names of the sets to which an option applies."""
    return [name for name, recipe in SETS.items() if recipe.takes(option)]
