"""Ambiguity sets by name, built around a table of samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustopt import _checks, ambiguity
from robustopt.distributions import Empirical, Normal, StudentT
from robustopt.errors import ModelError

CENTERS: dict[str, Callable[[Any], Any]] = {"sample": Empirical, "normal": Normal.fit, "student-t": StudentT.fit}
# Within this chi-square divergence over N, a mean ranges over its 95% confidence interval.
_CHI_SQUARE = 1.959964**2


@dataclass(frozen=True)
class Recipe:
    """How to build one kind of set.

    Attributes:
        build: Takes the samples, then the radius if the set has one, then the options.
        options: The keyword arguments that it takes.
        usual: The default radius, from the samples and the options. None if the set has no radius.
        reason: What that default is, in words.
        ratio: The step between the radii that are tried.
        symbolic: Whether the radius may be a `cp.Parameter`.
    """

    build: Callable[..., Any]
    options: tuple[str, ...] = ()
    usual: Callable[..., float] | None = None
    reason: str = "it moves a mean over about its 95% confidence interval"
    ratio: float = 2.0
    symbolic: bool = True


def rounded(value: float) -> float:
    """Two digits, so that a radius that is printed can be typed again."""
    return float(f"{value:.2g}")


def _standard_error(samples: pd.DataFrame, norm: Any = 2, **_: Any) -> float:
    order = math.inf if norm in ("inf", math.inf) else _checks.number("norm", norm, 1)
    return float(np.linalg.norm(samples.to_numpy().std(axis=0, ddof=1), order)) / math.sqrt(len(samples))


def _wasserstein(samples: pd.DataFrame, radius: Any, center: str = "sample", **options: Any) -> Any:
    return ambiguity.Wasserstein(CENTERS[_checks.choice("center", center, CENTERS)](samples), radius, **options)


def _delage_ye(samples: pd.DataFrame, **options: Any) -> Any:
    # The usual sizes of the errors in a sample mean, and in the largest eigenvalue of a whitened covariance.
    ratio = samples.shape[1] / len(samples)
    usual = {"gamma1": rounded(ratio), "gamma2": round((1 + math.sqrt(ratio)) ** 2, 2)}
    return ambiguity.DelageYe.from_samples(samples, **usual | options)


def _box(samples: pd.DataFrame, radius: float) -> Any:
    return ambiguity.Box(samples, max(1 - radius, 0) / len(samples), (1 + radius) / len(samples))


def _over_blocks(kind: Callable[[Any], Any]) -> Callable[..., Any]:
    def build(samples: pd.DataFrame, blocks: int = 3) -> Any:
        if _checks.count("blocks", blocks) > len(samples):
            raise ModelError(f"blocks must be at most the {len(samples)} rows, got {blocks}.")
        return kind([samples.iloc[rows] for rows in np.array_split(np.arange(len(samples)), blocks)])

    return build


_ERROR = "one standard error of the sample mean"
SETS = {
    "wasserstein": Recipe(_wasserstein, ("p", "norm", "support", "center"), _standard_error, _ERROR),
    "gelbrich": Recipe(ambiguity.Gelbrich.from_samples, ("shape", "estimator"), _standard_error, _ERROR),
    "mean-covariance": Recipe(ambiguity.MeanCovariance.from_samples, ("shape", "estimator")),
    "delage-ye": Recipe(_delage_ye, ("gamma1", "gamma2", "estimator")),
    "box": Recipe(_box, (), lambda _: 0.5, "each probability may move by half of itself", symbolic=False),
    "ellipsoid": Recipe(ambiguity.Ellipsoid, (), lambda rows: math.sqrt(_CHI_SQUARE) / len(rows)),
    "chi-square": Recipe(ambiguity.ChiSquare, (), lambda rows: _CHI_SQUARE / len(rows), ratio=4),
    "kullback-leibler": Recipe(ambiguity.KullbackLeibler, (), lambda rows: _CHI_SQUARE / 2 / len(rows), ratio=4),
    "total-variation": Recipe(
        ambiguity.TotalVariation, (), lambda rows: 1 / len(rows), "the probability of one scenario may move"
    ),
    "finite": Recipe(_over_blocks(ambiguity.FiniteSet), ("blocks",)),
    "polytope": Recipe(_over_blocks(ambiguity.Polytope), ("blocks",)),
    "sample": Recipe(Empirical),
}
SET_OPTIONS = tuple(dict.fromkeys(name for recipe in SETS.values() for name in recipe.options))


def sets_taking(option: str) -> list[str]:
    """The names of the sets to which an option applies."""
    return [name for name, recipe in SETS.items() if (recipe.usual if option == "radius" else option in recipe.options)]
