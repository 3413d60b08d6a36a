"""What the ready-made problems have in common: a measure, a set by name, and an approach."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.ambiguity import Ambiguity, as_ambiguity
from robustopt.applications._measures import measure_of
from robustopt.applications._sets import SET_OPTIONS, SETS, Recipe, rounded, sets_taking
from robustopt.data._notes import option
from robustopt.errors import ModelError
from robustopt.measures import Measure
from robustopt.problem import Problem
from robustopt.solving import Result
from robustopt.terms import Term, aggregated, worst_case

APPROACHES = {"wr": "WR", "ma2": "MA2", "ma1": "MA1"}
RADIUS_METHODS = ("auto", "bootstrap")


@dataclass(frozen=True, eq=False)
class Formulation:
    """A problem before its risk measure and its set: minimize risk(loss) + cost."""

    decision: cp.Variable
    loss: cp.Expression
    constraints: list[cp.Constraint]
    cost: Any = 0.0


@dataclass(kw_only=True, eq=False, repr=False)
class Strategy:
    """A rule that takes a table of samples to a decision. Its fields are checked when it is used."""

    risk: Measure | str = "es:0.95"
    ambiguity: str = "wasserstein"
    radius: float | str | None = None
    approach: str = "wr"
    p: float | None = None
    norm: float | None = None
    support: tuple[Any, Any] | None = None
    center: str | None = None
    shape: str | None = None
    estimator: Any = None
    gamma1: float | None = None
    gamma2: float | None = None
    blocks: int | None = None
    solve_options: Mapping[str, Any] | None = None

    def _figures(self, table: pd.DataFrame) -> dict[str, Array]:
        """The numbers in the constraints and costs that change from one window of a backtest to the next."""
        return {}

    def _formulate(self, table: pd.DataFrame, figures: Mapping[str, Any] | None = None) -> Formulation:
        """`figures` may give parameters in place of the numbers of `_figures`."""
        raise NotImplementedError

    def _losses(self, decision: Array, table: pd.DataFrame) -> Array:
        """The loss of a decision in each row."""
        raise NotImplementedError

    def _table(self, samples: Any, index: Any = None) -> pd.DataFrame:
        """The user's data as one checked frame, with a column for each component of X."""
        if index is not None:
            raise ModelError(f"{type(self).__name__} takes one table of samples, and no index or y.")
        return as_table(samples)

    def _labels(self, table: pd.DataFrame) -> pd.Index:
        """The names of the decision's entries."""
        return table.columns

    def _check(self) -> None:
        """Refuse what is wrong whatever the data."""
        measure_of(self.risk)
        _checks.choice("approach", str(self.approach).lower(), APPROACHES)
        for name in ("radius", *SET_OPTIONS):
            if getattr(self, name) is not None:
                self._require(name)
        if isinstance(self.radius, str):
            _checks.choice("radius, unless it is a number,", self.radius, RADIUS_METHODS)
        elif self.radius is not None:
            _checks.number("radius", self.radius, 0)
        if self.radius == "bootstrap" and self.ambiguity != "gelbrich":
            raise ModelError(f"{option('radius', 'bootstrap')} needs {option('ambiguity', 'gelbrich')}.")
        if not isinstance(self.solve_options, Mapping | None):
            raise ModelError(f"solve_options must be a dict of arguments to solve, got {self.solve_options!r}.")
        _checks.choice("ambiguity", self.ambiguity, SETS)

    def _require(self, name: str) -> None:
        if _checks.choice("ambiguity", self.ambiguity, SETS) not in (takers := sets_taking(name)):
            raise ModelError(
                f"{option('ambiguity', self.ambiguity)} has no {name}. The sets that have: {', '.join(takers)}."
            )

    @property
    def _recipe(self) -> Recipe:
        return SETS[self.ambiguity]

    @property
    def _measure(self) -> Measure:
        return measure_of(self.risk)

    @property
    def _approach(self) -> str:
        return APPROACHES[self.approach.lower()]

    @property
    def _set_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._recipe.options if getattr(self, name) is not None}

    def _usual_radius(self, table: pd.DataFrame) -> float | None:
        usual = self._recipe.usual
        return None if usual is None else rounded(usual(table, **self._set_options))

    def _radii(self, table: pd.DataFrame, given: Any = None) -> Array:
        """The radii to try, in increasing order: by default 0, and eight around the usual one."""
        self._require("radius")
        if given is None:
            steps = self._usual_radius(table) * self._recipe.ratio ** np.arange(-3.0, 5)
            given = [0.0, *map(rounded, steps)]
        return np.unique([_checks.number("radii", radius, 0) for radius in _checks.array("radii", given)])

    def _set(self, table: pd.DataFrame, radius: Any) -> Ambiguity:
        sized = () if self._recipe.usual is None else (radius,)
        return as_ambiguity(self._recipe.build(table, *sized, **self._set_options))

    def _over(self, ambiguity: str, **changes: Any) -> Self:
        """The same problem over another set."""
        fields: dict[str, Any] = dict.fromkeys(("radius", *SET_OPTIONS)) | {"approach": "wr"} | changes
        return replace(self, ambiguity=ambiguity, **fields)

    def _term(self, loss: cp.Expression, ambiguity: Ambiguity) -> Term:
        if self._approach == "WR":
            return worst_case(self._measure, loss, ambiguity)
        return aggregated(self._measure, loss, ambiguity, int(self._approach[-1]))

    def _problem(self, model: Formulation, ambiguity: Ambiguity) -> Problem:
        return Problem(cp.Minimize(self._term(model.loss, ambiguity) + model.cost), model.constraints)

    def _solve(self, problem: Problem) -> Result:
        return problem.solve(**(self.solve_options or {}))

    def _decide(self, table: pd.DataFrame, radius: float | None) -> tuple[Array, Result]:
        model = self._formulate(table)
        result = self._solve(self._problem(model, self._set(table, radius)))
        return np.array(model.decision.value), result


def prepared(strategy: Any, samples: Any, index: Any = None) -> pd.DataFrame:
    """Check a strategy and its data, and return the table to fit it on."""
    if not isinstance(strategy, Strategy):
        raise ModelError(f"strategy must be a RobustPortfolio, IndexTracker or Newsvendor, got {strategy!r:.80}.")
    strategy._check()
    table = strategy._table(samples, index)
    if len(table) < 2:
        raise ModelError(f"At least 2 rows of data are needed, got {len(table)}.")
    return table


def as_table(samples: Any, name: str = "samples") -> pd.DataFrame:
    """Finite numbers in a frame. An array's rows and columns are labelled by position."""
    values = _checks.array(name, samples, (1, 2))
    values = values.reshape(len(values), -1)
    if not _checks.is_pandas(samples):
        return pd.DataFrame(values, copy=False)
    frame = pd.DataFrame(samples)
    _checks.labels(name, frame.columns)
    if not frame.index.is_monotonic_increasing and _checks.dates(frame.index.dropna()):
        raise ModelError(f"The rows of {name} must be oldest first: use sort_index().")
    return pd.DataFrame(values, frame.index, frame.columns, copy=False)


def by_column(name: str, value: Any, labels: pd.Index, others: float | None = None, infinite: bool = False) -> Array:
    """A number for each column. A dict or a series may leave columns out, if `others` says what they get."""
    if others is not None and (isinstance(value, Mapping) or _checks.is_pandas(value)):
        value = dict.fromkeys(labels, others) | dict(value.items())
    return _checks.vector(name, value, len(labels), tuple(labels), infinite)
