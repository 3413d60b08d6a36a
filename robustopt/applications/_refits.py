"""One strategy fitted on window after window, without doing again what the windows share."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt.applications._strategy import Strategy
from robustopt.problem import Problem


class Refits:
    """Each fit starts from the working sets of the one before.

    Where the compiled program does not hold the sample, it is kept too, and what else changes is a parameter in it.
    The tables must have the same columns, and the strategies may differ only in their `_figures`.
    """

    def __init__(self) -> None:
        self._problem: Problem | None = None
        self._parameters: dict[str, cp.Parameter] | None = None
        self._radius = cp.Parameter(name="radius", nonneg=True)

    def decide(self, strategy: Strategy, table: pd.DataFrame, radius: float | None) -> Array:
        if radius != self._radius.value:
            self._radius.value = radius
        if self._problem is not None and self._parameters is not None and self._problem._model.can_resample:
            for name, value in strategy._figures(table).items():
                self._parameters[name].value = value
            self._problem._model.resample(
                strategy._set(table.to_numpy(), self._radius)
            )  # The labels are known to match.
        else:
            self._problem = self._built(strategy, table, radius)
        strategy._solve(self._problem)
        return np.array(self._decision.value)

    def _built(self, strategy: Strategy, table: pd.DataFrame, radius: float | None) -> Problem:
        # Parameters slow a compilation down, so they are given up once a program could not be kept.
        may_stay = strategy.ambiguity in ("sample", "wasserstein") and (
            self._problem is None or self._problem._model.solved is None
        )
        figures = strategy._figures(table).items()
        self._parameters = (
            {name: cp.Parameter(value.shape, name, value) for name, value in figures} if may_stay else None
        )
        model = strategy._formulate(table, self._parameters)
        problem = strategy._problem(model, strategy._set(table, self._radius if may_stay else radius))
        if self._problem is not None:
            problem._model.workspace = self._problem._model.workspace
        self._decision = model.decision
        return problem
