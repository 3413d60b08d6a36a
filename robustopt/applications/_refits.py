"""One strategy fitted on window after window, without doing again what the windows share."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt.applications._sample import Sample
from robustopt.applications._strategy import Posed, Strategy

_TRACE = 1e-10  # A weight far below what the check can see.


class Refits:
    """Each fit starts from the working sets of the one before, if it has the same assets.

    Where the compiled program does not hold the sample, it is kept too, and what else changes is a parameter in it.
    The strategies may differ only in their `_figures`.
    """

    def __init__(self) -> None:
        self._posed: Posed | None = None
        self._parameters: dict[str, cp.Parameter] | None = None
        self._columns = pd.Index([])
        self._radius = cp.Parameter(name="radius", nonneg=True)

    def decide(self, strategy: Strategy, sample: Sample, radius: float | None) -> Array:
        if radius != self._radius.value:
            self._radius.value = radius
        if not self._columns.equals(sample.table.columns):
            self._posed = None
        figures, posed = strategy._figures(sample), self._posed
        if posed is not None and posed.problem._model.can_resample and self._take(figures):
            posed.problem._model.resample(strategy._set(sample, self._radius))
        else:
            posed = self._posed = self._built(strategy, sample, radius, figures)
        strategy._solve(posed)
        # Checking each decision again, as a fit does, would take as long as the solve. So only traces are cleared.
        return np.where(np.abs(decision := posed.model.decision) < _TRACE, 0.0, decision)

    def _take(self, figures: dict[str, Array] | None) -> bool:
        """Give the parameters these values. Returns whether the kept program has just those parameters."""
        if figures is None or self._parameters is None or figures.keys() != self._parameters.keys():
            return False
        for name, value in figures.items():
            self._parameters[name].value = value
        return True

    def _built(
        self, strategy: Strategy, sample: Sample, radius: float | None, figures: dict[str, Array] | None
    ) -> Posed:
        before = None if self._posed is None else self._posed.problem._model
        # Parameters slow a compilation down, so they are given up once a program could not be kept.
        has_failed = before is not None and before.solved is not None and not before.can_resample
        self._parameters, self._columns = None, sample.table.columns
        if figures is not None and strategy.ambiguity in ("sample", "wasserstein") and not has_failed:
            self._parameters = {name: cp.Parameter(value.shape, name, value) for name, value in figures.items()}
        model = strategy._formulate(sample, self._parameters)
        posed = strategy._problem(model, strategy._set(sample, radius if self._parameters is None else self._radius))
        if before is not None:
            posed.problem._model.workspace = before.workspace
        return posed
