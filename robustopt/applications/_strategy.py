"""What the ready-made problems have in common: a measure, a set by name, an approach, and limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.ambiguity import Ambiguity, as_ambiguity
from robustopt.applications import _auto, _conflicts
from robustopt.applications._limits import Limit, Line
from robustopt.applications._measures import measure_of
from robustopt.applications._sample import Sample, as_table, by_column
from robustopt.applications._sets import SET_NAMES, SET_OPTIONS, SETS, Recipe, rounded, sets_taking
from robustopt.compiler import risks_in
from robustopt.data._notes import option
from robustopt.errors import InfeasibleError, ModelError, warn
from robustopt.measures import Measure
from robustopt.problem import Problem
from robustopt.solving import Result
from robustopt.solving.zeros import with_exact_zeros
from robustopt.terms import Term, aggregated, worst_case

APPROACHES = {"wr": "WR", "ma2": "MA2", "ma1": "MA1"}
RADIUS_METHODS = ("auto", "bootstrap")


@dataclass(frozen=True, eq=False)
class Formulation:
    """A problem before its risk measure and its set.

    Attributes:
        variable: The decision, in units of `step`.
        links: Constraints that are no limits of the user's.
        cost: What trading adds to the objective.
        reward: The expected return, if the objective needs it; `hurdle` is what a ratio takes off it.
        held: A boolean for each entry of the decision, if their number is limited.
        unit: The usual size of the decision, where that is known before the solve.
        is_long_only: Whether the variable's own sign rules out short sales, so that no limit does.
    """

    variable: cp.Variable
    loss: cp.Expression
    limits: list[Limit]
    links: list[cp.Constraint] = field(default_factory=list)
    cost: Any = 0.0
    reward: Any = None
    hurdle: float = 0.0
    held: cp.Variable | None = None
    step: Any = 1.0
    unit: float = 0.0
    is_long_only: bool = False

    @property
    def decision(self) -> Array:
        return self.step * np.array(self.variable.value)

    def adopt(self, decision: Array) -> None:
        """Give the variables the values of a decision, which need not meet the limits."""
        self.variable.save_value(decision / self.step)
        if self.held is not None:
            self.held.save_value((decision != 0).astype(float))


@dataclass(frozen=True, eq=False)
class Posed:
    """A formulation with its risk: the problem to solve, and all its limits."""

    model: Formulation
    risk: Term
    limits: list[Limit]
    problem: Problem

    def lines(self, with_prices: bool = True) -> list[Line]:
        """The state of each limit at the variables' current values."""
        return [line for limit in self.limits for line in limit.lines(with_prices)]


@dataclass(frozen=True, eq=False)
class Decision:
    """A solved problem: the decision, its checked result, its robust risk, and the state of each limit."""

    values: Array
    result: Result
    risk: float
    lines: list[Line]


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
    fixed: Any = None
    half_life: float | None = None
    solve_options: Mapping[str, Any] | None = None

    def _figures(self, sample: Sample) -> dict[str, Array] | None:
        """The numbers in the limits and costs that change from one window of a backtest to the next.

        None if the limits hold the sample itself.
        """
        return {}

    def _formulate(self, sample: Sample, figures: Mapping[str, Any] | None = None) -> Formulation:
        """`figures` may give parameters in place of the numbers of `_figures`."""
        raise NotImplementedError

    def _losses(self, decision: Array, sample: Sample) -> Array:
        """The loss of a decision in each row."""
        raise NotImplementedError

    def _sample(self, samples: Any, index: Any = None, sample_weight: Any = None) -> Sample:
        """The user's data, checked, in the order in which it came."""
        if index is not None and not self._needs_index:
            raise ModelError(f"{type(self).__name__} takes one table of samples, and no index or y.")
        return Sample.of(as_table(samples), samples, index, sample_weight)

    @property
    def _needs_index(self) -> bool:
        return False

    def _labels(self, sample: Sample) -> pd.Index:
        """The names of the decision's entries."""
        return sample.table.columns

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
        _checks.choice("ambiguity", self.ambiguity, SET_NAMES)

    def _require(self, name: str) -> None:
        _checks.choice("ambiguity", self.ambiguity, SET_NAMES)
        if not self._recipe.takes(name):
            takers = ", ".join(sets_taking(name))
            raise ModelError(f"{option('ambiguity', self.ambiguity)} has no {name}. The sets that have: {takers}.")

    def _warn(self, sample: Sample) -> None:
        """Say what is valid but suspicious. This is done once, and not in every window or fold."""
        fixed = self._set_options(sample).get("fixed")
        says_none = self.fixed is not None and not fixed
        moves = (self._recipe.multiple if self.radius is None else self.radius) != 0
        if fixed is None or not moves or says_none:
            return
        if len(moved := sample.constant_columns().difference(fixed, False)):
            warn(
                f"The {self._set_name} set moves every column, also the constant {_checks.listed(moved.tolist(), 5)}, "
                f"which so appears to be risky. If it is certain, as cash is, list it in {option('fixed')}."
            )

    @property
    def _choice(self) -> _auto.Choice:
        """What `ambiguity="auto"` stands for in this problem."""
        return _auto.RETURNS

    @property
    def _recipe(self) -> Recipe:
        return self._choice.recipe if self.ambiguity == "auto" else SETS[self.ambiguity]

    @property
    def _set_name(self) -> str:
        return self._choice.name if self.ambiguity == "auto" else self.ambiguity

    @property
    def _measure(self) -> Measure:
        return measure_of(self.risk)

    @property
    def _approach(self) -> str:
        return APPROACHES[self.approach.lower()]

    def _set_options(self, sample: Sample) -> dict[str, Any]:
        """The options that were given, for the columns of this sample."""
        options = {name: getattr(self, name) for name in self._recipe.options if getattr(self, name) is not None}
        columns, names = sample.table.columns, sample.names
        if "fixed" in self._recipe.options:
            given = options.get("fixed", [])
            given = [given] if np.ndim(given) == 0 and not isinstance(given, set) else given
            listed = [_checks.choice("A column in fixed", name, names) for name in given]
            options["fixed"] = [name for name in listed if name in columns]
        if "support" in options and len(columns) < len(names):
            sides = (
                None if side is None else by_column("support", side, names, None, True) for side in options["support"]
            )
            options["support"] = tuple(None if side is None else side[names.get_indexer(columns)] for side in sides)
        return options

    def _weighted(self, sample: Sample) -> Sample:
        """The sample with the probabilities that this strategy gives its rows."""
        if self.half_life is None:
            return sample
        return sample.decaying(_checks.number("half_life", self.half_life, 0, ends="()"))

    def _usual_radius(self, sample: Sample) -> float | None:
        usual = self._recipe.usual
        return None if usual is None else rounded(usual(sample, **self._set_options(sample)))

    def _radii(self, sample: Sample, given: Any = None) -> Array:
        """The radii to try, in increasing order: by default 0, and eight around the usual one."""
        self._require("radius")
        if given is None:
            steps = self._usual_radius(sample) * self._recipe.ratio ** np.arange(-3.0, 5)
            given = [0.0, *map(rounded, steps)]
        return np.unique([_checks.number("radii", radius, 0) for radius in _checks.array("radii", given)])

    def _set(self, sample: Sample, radius: Any) -> Ambiguity:
        sized = () if self._recipe.usual is None else (radius,)
        return as_ambiguity(self._recipe.build(sample, *sized, **self._set_options(sample)))

    def _over(self, ambiguity: str, **changes: Any) -> Self:
        """The same problem over another set."""
        fields: dict[str, Any] = dict.fromkeys(("radius", *SET_OPTIONS)) | {"approach": "wr"} | changes
        return replace(self, ambiguity=ambiguity, **fields)

    def _term(self, loss: cp.Expression, ambiguity: Ambiguity) -> Term:
        if self._approach == "WR":
            return worst_case(self._measure, loss, ambiguity)
        return aggregated(self._measure, loss, ambiguity, int(self._approach[-1]))

    def _sample_risk(self, decision: Array, sample: Sample) -> float:
        """The measure of a decision's losses on the rows, with no ambiguity."""
        return self._measure(self._losses(decision, sample), None if sample.weights is None else sample.probabilities)

    def _pose(self, model: Formulation, risk: Term) -> Posed:
        constraints = [*(limit.constraint for limit in model.limits), *model.links]
        return Posed(model, risk, model.limits, Problem(cp.Minimize(risk + model.cost), constraints))

    def _problem(self, model: Formulation, ambiguity: Ambiguity) -> Posed:
        return self._pose(model, self._term(model.loss, ambiguity))

    def _optimum(self, posed: Posed) -> Result:
        return posed.problem.solve(**(self.solve_options or {}))

    def _solve(self, posed: Posed) -> Result:
        """The decision is left in the formulation's variables."""
        options = self.solve_options or {}
        try:
            return self._optimum(posed)
        except InfeasibleError as error:
            is_long_only = posed.model.is_long_only
            raise _conflicts.in_words(error, posed.limits, posed.problem.constraints, options, is_long_only) from None

    def _tidied(self, posed: Posed, result: Result) -> Result:
        problem = posed.problem
        return with_exact_zeros(posed.model.variable, posed.model.unit, problem.objective, problem.constraints, result)

    def _decide(self, posed: Posed) -> Decision:
        result = self._tidied(posed, self._solve(posed))
        posed.model.adopt(posed.model.decision)  # A boolean may be 1 for an asset that has no weight.
        # Where the problem holds the risk, the check has vouched for it to the tolerance that was asked for.
        is_checked = bool(risks_in(posed.problem.objective, *posed.problem.constraints))
        risk = posed.risk.assess().value if is_checked else posed.risk.value
        return Decision(posed.model.decision, result, risk, posed.lines())


def prepared(strategy: Any, samples: Any, index: Any = None, sample_weight: Any = None) -> Sample:
    """Check a strategy and its data, and return the sample to fit it on."""
    if not isinstance(strategy, Strategy):
        raise ModelError(f"strategy must be a RobustPortfolio, IndexTracker or Newsvendor, got {strategy!r:.80}.")
    strategy._check()
    sample = strategy._weighted(strategy._sample(samples, index, sample_weight).in_time_order())
    if len(sample) < 2:
        raise ModelError("At least 2 rows of data are needed, got 1 sample.")
    strategy._warn(sample)
    return sample
