"""What `ambiguity="auto"` stands for in each problem: the set whose decisions did best on unseen rows.

The evidence is in docs/choosing.md, from benchmarks/decisions.py.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustopt.ambiguity import Gelbrich, Wasserstein
from robustopt.applications._sample import Sample
from robustopt.applications._sets import SETS, Recipe
from robustopt.distributions import Empirical
from robustopt.distributions.shrinkage import shrunk_moments
from robustopt.distributions.smoothing import smoothed
from robustopt.errors import ModelError

_COPIES = 8  # Scenarios for each row of smoothed demand. With fewer, the kernel is too coarse for small counts.
# Smoothing gains nothing on more rows than these, and takes many seconds on more cells.
_MOST_ROWS, _MOST_CELLS = 250, 20_000


@dataclass(frozen=True)
class Choice:
    """One of the named sets, with a centre and a default radius that suit a problem.

    Attributes:
        why: What was chosen and why, in a sentence.
        members: The laws in the set, in words, with a place for the radius.
        centre: Those that are left at radius 0.
    """

    name: str
    recipe: Recipe
    why: str
    members: str
    centre: str

    def in_words(self, radius: float) -> str:
        return self.members if radius else self.centre

    def why_for(self, sample: Sample | None) -> str:
        """`why`, or what was done instead with this sample."""
        if self is DEMAND and sample is not None and _is_too_large_to_smooth(sample):
            return (
                "Chose a Wasserstein ball around the demand as it is, because smoothing gains little or is slow above "
                f"{_MOST_ROWS} rows or {_MOST_CELLS:,} cells."
            )
        return self.why


def _is_too_large_to_smooth(sample: Sample) -> bool:
    return len(sample) > _MOST_ROWS or sample.table.size > _MOST_CELLS


def _around_shrunk_moments(sample: Sample, radius: Any, sign: float = 1.0, **options: Any) -> Gelbrich:
    """`sign` is −1 if the columns are losses, whose bad rows are those that rise."""
    if sample.effective_size <= 1:
        raise ModelError("A covariance needs at least 2 rows with a positive sample_weight.")
    moments = shrunk_moments(sign * sample.table.to_numpy(), sample.probabilities)
    moments = replace(moments, mean=sign * moments.mean, labels=tuple(sample.table.columns))
    return Gelbrich(moments, None, radius, **options)


def _around_smoothed_demand(sample: Sample, radius: Any, **options: Any) -> Wasserstein:
    if _is_too_large_to_smooth(sample):
        return Wasserstein(sample.model, radius, **options)
    scenarios = pd.DataFrame(smoothed(sample.table.to_numpy(), sample.probabilities, _COPIES))
    probabilities = None if sample.weights is None else np.tile(sample.probabilities, _COPIES) / _COPIES
    return Wasserstein(Empirical(scenarios.set_axis(sample.table.columns, axis=1), probabilities), radius, **options)


_NO_RADIUS = "in robustopt's benchmarks, a positive one did not reliably help"

RETURNS = Choice(
    "gelbrich",
    replace(SETS["gelbrich"], build=_around_shrunk_moments, options=("shape", "fixed"), multiple=0, reason=_NO_RADIUS),
    "Chose a Gelbrich ball around means and correlations that are shrunk towards their averages, with bad periods "
    "counted twice, because moments use every row where a tail has few, and shrinkage removes what is extreme by "
    "chance.",
    "every distribution whose mean and covariance are within a distance of {radius} of the shrunk estimates",
    "every distribution with the shrunk mean and covariance",
)
LOSSES = replace(RETURNS, recipe=replace(RETURNS.recipe, build=partial(_around_shrunk_moments, sign=-1.0)))

TRACKING = Choice(
    "gelbrich",
    replace(SETS["gelbrich"], options=("fixed",), multiple=2, reason="two standard errors of the sample mean"),
    "Chose a Gelbrich ball around the sample moments, because its radius spreads the weights, while shrinking the "
    "correlations would blur how the assets add up to the index.",
    "every distribution whose mean and covariance are within a distance of {radius} of the data's",
    "every distribution with the mean and covariance of the data",
)

DEMAND = Choice(
    "wasserstein",
    replace(SETS["wasserstein"], build=_around_smoothed_demand, options=("fixed",), multiple=0, reason=_NO_RADIUS),
    "Chose a Wasserstein ball around a smoothed copy of the demand, because an order is a quantile, which a short "
    "sample gives only roughly.",
    "every distribution within a Wasserstein distance of {radius} of the estimated demand",
    "the estimated distribution of demand",
)
PLAIN_DEMAND = replace(
    DEMAND,
    recipe=replace(DEMAND.recipe, build=SETS["wasserstein"].build),
    why="Chose a Wasserstein ball around the demand as it is, because this measure is not convex, and smoothing would "
    "multiply the integer variables that it needs.",
)
