"""Solving one compiled problem again and again, where a failure at one point loses no other."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.applications._sample import Sample
from robustopt.applications._strategy import Posed, Strategy
from robustopt.errors import InfiniteRiskError, ModelError, RobustOptError


@dataclass(frozen=True, eq=False)
class Point:
    """One solve. After an error the decision is all NaN."""

    value: float
    decision: Array
    error: RobustOptError | None = None
    gap: float = math.nan


def attempt(strategy: Strategy, posed: Posed, exact_zeros: bool = True) -> Point:
    try:
        result = strategy._solve(posed)
        result = strategy._tidied(posed, result) if exact_zeros else result
        return Point(result.value, posed.model.decision, gap=result.gap)
    except ModelError:
        raise
    except RobustOptError as error:
        value = math.inf if isinstance(error, InfiniteRiskError) else math.nan
        # The bare message, since an error's constraints and variables should not travel between processes.
        return Point(value, np.full(posed.model.variable.size, np.nan), type(error)(str(error)))


def along_radii(strategy: Strategy, sample: Sample, radii: Array, exact_zeros: bool = True) -> list[Point]:
    model = strategy._formulate(sample)
    if not strategy._recipe.symbolic:
        return [attempt(strategy, strategy._problem(model, strategy._set(sample, one)), exact_zeros) for one in radii]
    radius = cp.Parameter(name="radius", nonneg=True, value=radii[0])
    posed, points = strategy._problem(model, strategy._set(sample, radius)), []
    for radius.value in radii:
        points.append(attempt(strategy, posed, exact_zeros))
    return points
