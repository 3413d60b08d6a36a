"""The portfolio and the index tracker."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.applications import _auto, _parity
from robustopt.applications._drawdown import Drawdown
from robustopt.applications._limits import Limit
from robustopt.applications._mandate import LIMITS, Assets, Book, ends_of, links_to_held, refuse_impossible_bounds
from robustopt.applications._plausibility import doubts_about_returns, warn_of_amounts
from robustopt.applications._sample import Sample, by_column
from robustopt.applications._strategy import Formulation, Posed, Strategy
from robustopt.data._notes import option
from robustopt.errors import InfeasibleError, ModelError, UnboundedError, warn
from robustopt.losses import Random, Variable
from robustopt.measures import Measure
from robustopt.problem import Problem
from robustopt.solving import Result
from robustopt.solving.ratio import NoReward, NoRisk
from robustopt.terms import Term

ERRORS = ("absolute", "squared")
OBJECTIVES = ("risk", "return", "ratio", "parity")
_HIGH_RATE = 0.2  # A cost of trading that is more likely a percentage.


@dataclass(kw_only=True, eq=False, repr=False)
class Allocation(Strategy):
    """Weights under a mandate. The limits that its fields set are in `_mandate.py`."""

    objective: str = "risk"
    max_risk: float | None = None
    expected_returns: Any = None
    budget: Any = 1.0
    riskless: float | None = None
    min_weight: Any = 0.0
    max_weight: Any = None
    groups: Sequence[tuple[Sequence[Any], float | None, float | None]] | None = None
    exposures: Sequence[tuple[Any, float | None, float | None]] | None = None
    max_assets: int | None = None
    min_assets: int | None = None
    max_leverage: float | None = None
    turnover_cost: float = 0.0
    max_turnover: float | None = None
    previous_weights: Any = None
    max_tracking_error: float | None = None
    max_drawdown: float | None = None
    constraints: Callable[[Variable], Any] | None = None

    _objectives: ClassVar[tuple[str, ...]] = OBJECTIVES

    def _loss(self, weights: Variable, cash_return: Any, X: Random) -> cp.Expression:
        raise NotImplementedError

    def _benchmark(self, sample: Sample) -> Array | None:
        """The return in each row that the tracking error is measured against."""
        raise NotImplementedError

    def _hurdle(self, sample: Sample) -> float:
        """The return above which a ratio counts."""
        return self._riskless

    def _assets(self, sample: Sample) -> Assets:
        return Assets(sample.table.columns, sample.names)

    def _labels(self, sample: Sample) -> pd.Index:
        return self._assets(sample).present

    @property
    def _riskless(self) -> float:
        return 0.0 if self.riskless is None else _checks.number("riskless", self.riskless, -1)

    @property
    def _weighs_trades(self) -> bool:
        return bool(self.turnover_cost) or self.max_turnover is not None

    @property
    def _needs_forecast(self) -> bool:
        return self.objective in ("return", "ratio") or getattr(self, "target_return", None) is not None

    def _returns(self, decision: Array, table: pd.DataFrame) -> Array:
        """The portfolio's return in each row, with that of its cash."""
        return table.to_numpy()[:, : len(decision)] @ decision + self._riskless * (1 - decision.sum())

    def _forecast(self, sample: Sample) -> Array:
        assets = self._assets(sample)
        if self.expected_returns is None:
            return sample.mean[: len(assets.present)]
        return assets.values("expected_returns", self.expected_returns)

    def _expected_return(self, decision: Array, sample: Sample) -> float:
        return float(self._forecast(sample) @ decision + self._riskless * (1 - decision.sum()))

    def _previous(self, sample: Sample) -> Array:
        """The weights before the trade, of all the assets that have a name."""
        given = 0.0 if self.previous_weights is None else self.previous_weights
        return by_column("previous_weights", given, self._assets(sample).named, 0.0)

    def _check(self) -> None:
        super()._check()
        _checks.choice("objective", self.objective, self._objectives)
        _checks.number("turnover_cost", self.turnover_cost, 0)
        for name in ("groups", "exposures"):
            if isinstance(getattr(self, name), Iterator):  # It could be read only once.
                setattr(self, name, list(getattr(self, name)))
        if self.constraints is not None and not callable(self.constraints):
            raise ModelError("constraints must be a function of the weights, such as lambda w: [w['A'] <= w['B']].")

    def _warn(self, sample: Sample) -> None:
        super()._warn(sample)
        for doubt in doubts_about_returns(sample.table):
            warn(doubt)
        self._warn_of_settings(sample)

    def _warn_of_settings(self, sample: Sample) -> None:
        for limit in self._formulate(sample).limits:
            limit.warn_if_idle()
        warn_of_amounts("The previous weights", self._previous(sample))
        most = np.abs(sample.table.to_numpy()).max()
        rates = {"turnover_cost": self.turnover_cost}
        if self._riskless and self._riskless > max(sample.table.std().max() / 2, sample.mean.max()):
            warn(
                f"{option('riskless')} is {100 * self._riskless:g}% in every row, more than any asset earns. It is a "
                "fraction for one row: divide a yearly rate by the rows in a year, or give the flag as in 4%/year."
            )
        if self.max_risk is not None and _checks.number("max_risk", self.max_risk) >= 1:
            rates["max_risk"] = self.max_risk
        for name, rate in rates.items():
            if rate >= max(_HIGH_RATE, most):
                warn(f"{option(name)} is {rate:g}, which is {100 * rate:g}%. For {rate:g}%, write {rate / 100:g}.")
        if self.expected_returns is not None and np.abs(forecast := self._forecast(sample)).max() > most:
            warn(
                f"{option('expected_returns')} reach {np.abs(forecast).max():g}, beyond any return in the data. "
                "They are fractions for one row, not percentages or yearly figures."
            )

    def _figures(self, sample: Sample) -> dict[str, Array] | None:
        if self.max_tracking_error is not None or self.max_drawdown is not None or self.objective == "ratio":
            return None
        if self.max_turnover is not None and self._assets(sample).lack_some:
            return None
        figures = {"forecast": self._forecast(sample)} if self._needs_forecast else {}
        previous = self._previous(sample) if self._weighs_trades else None
        if previous is None or (self.max_turnover is not None and not previous.any()):
            return figures  # The cap on turnover starts to apply only once something is held.
        return figures | {"previous_weights": previous}

    def _book(self, sample: Sample, figures: Mapping[str, Any]) -> Book:
        assets, budget = self._assets(sample), ends_of("budget", self.budget)
        lower = assets.values("min_weight", -np.inf if self.min_weight is None else self.min_weight, 0.0, True)
        upper = assets.values("max_weight", np.inf if self.max_weight is None else self.max_weight, np.inf, True)
        weights = Variable(assets.present, name="weights", nonneg=bool(lower.min() >= 0))
        is_counted = self.max_assets is not None or self.min_assets is not None
        held = cp.Variable(weights.size, name="held", boolean=True) if is_counted else None
        # Parity solves for weights of another scale, so there the cash must be a constant.
        cash = 1 - (budget[0] if self.objective == "parity" else cp.sum(weights))
        cash_return = self._riskless * cash if self._riskless else 0.0

        def expected_return() -> cp.Expression:
            return (figures["forecast"] if "forecast" in figures else self._forecast(sample)) @ weights + cash_return

        previous, traded = self._previous(sample), None
        if self._weighs_trades:
            # An asset that has left a backtest is sold, and that is a trade too.
            traded = cp.norm1(assets.spread(weights) - figures.get("previous_weights", previous))
        benchmark = self._benchmark(sample)
        return Book(
            weights,
            held,
            assets,
            sample,
            lower,
            upper,
            budget,
            cash_return,
            expected_return,
            traded,
            previous,
            benchmark,
        )

    def _formulate(self, sample: Sample, figures: Mapping[str, Any] | None = None) -> Formulation:
        book = self._book(sample, figures or {})
        refuse_impossible_bounds(
            book, None if self.max_assets is None else _checks.count("max_assets", self.max_assets)
        )
        links = links_to_held(book)
        given = {name: getattr(self, name, None) for name in LIMITS}
        limits = [limit for name, value in given.items() if value is not None for limit in LIMITS[name](value, book)]
        for constraint in self._own_constraints(book):
            if (limit := Limit.of(constraint, book.weights)) is None:
                links.append(constraint)
            else:
                limits.append(limit)
        return Formulation(
            book.weights,
            self._loss(book.weights, book.cash_return, Random(sample.table.columns)),
            limits,
            links,
            cost=self.turnover_cost * book.traded if self.turnover_cost and book.traded is not None else 0.0,
            reward=book.expected_return() if self._needs_forecast else None,
            hurdle=self._hurdle(sample),
            held=book.held,
            unit=1 / book.weights.size,
            is_long_only=book.weights.is_nonneg(),
        )

    def _own_constraints(self, book: Book) -> Sequence[Any]:
        if self.constraints is None:
            return ()
        found = self.constraints(book.assets.spread(book.weights))
        return found if isinstance(found, list | tuple) else [found]

    def _limits(self, model: Formulation, risk: Term) -> list[Limit]:
        if self.max_risk is None:
            return model.limits
        return [
            *model.limits,
            Limit("max_risk", "the risk", risk, "at most", _checks.number("max_risk", self.max_risk)),
        ]

    def _pose(self, model: Formulation, risk: Term) -> Posed:
        if self.objective == "risk":
            objective = cp.Minimize(risk + model.cost)
        elif self.objective == "return":
            objective = cp.Maximize(model.reward - model.cost)
        else:
            objective = cp.Maximize((model.reward - model.cost - model.hurdle) / risk)
        limits = self._limits(model, risk)
        return Posed(model, risk, limits, Problem(objective, [*(limit.constraint for limit in limits), *model.links]))

    def _optimum(self, posed: Posed) -> Result:
        drawdown = next((limit for limit in posed.limits if isinstance(limit, Drawdown)), None)
        found = None if drawdown is None else drawdown.solve_in_rounds(posed.problem, self.solve_options or {})
        return found or super()._optimum(posed)

    def _solve(self, posed: Posed) -> Result:
        try:
            return super()._solve(posed)
        except NoReward as error:
            short_by = "" if error.attainable is None else f" The best falls short by {abs(error.attainable):.3g}."
            raise InfeasibleError(
                f"No portfolio within the limits is expected to earn more than {posed.model.hurdle:.3g} a row, so none "
                f"has a positive ratio.{short_by} {option('objective', 'risk')} still has an answer.",
                attainable=error.attainable,
            ) from None
        except NoRisk as error:
            raise UnboundedError(
                "The risk can reach 0 within the limits, as it does in cash or with no position, and there the ratio "
                f"is infinite or undefined. Rule that out with a fixed, positive {option('budget')}, or with a "
                f"{option('target_return')} above the riskless rate.",
                error.variables,
            ) from None
        except UnboundedError as error:
            raise UnboundedError(
                "No portfolio is best: the objective keeps improving as the positions grow. "
                f"Bound them with {option('max_leverage')}, {option('min_weight')} or {option('max_risk')}.",
                error.variables,
            ) from None


@dataclass(kw_only=True, eq=False, repr=False)
class Portfolio(Allocation):
    """The loss is minus the portfolio's return."""

    target_return: float | None = None
    benchmark: Any = None
    risk_budgets: Any = None

    @property
    def _needs_index(self) -> bool:
        return self.max_tracking_error is not None and self.benchmark is None

    def _check(self) -> None:
        super()._check()
        if self.risk_budgets is not None and self.objective != "parity":
            raise ModelError(f"{option('risk_budgets')} has no effect without {option('objective', 'parity')}.")

    def _warn_of_settings(self, sample: Sample) -> None:
        super()._warn_of_settings(sample)
        if self.benchmark is not None:
            warn_of_amounts("The benchmark's weights", by_column("benchmark", self.benchmark, sample.names, 0.0))

    def _benchmark(self, sample: Sample) -> Array | None:
        if self.benchmark is None:
            return sample.benchmark
        whole = by_column("benchmark", self.benchmark, sample.names, 0.0)
        weights = self._assets(sample).values("benchmark", whole)
        # In a backtest, the weight of the assets that are absent is shared among the others.
        return sample.table.to_numpy() @ (weights * whole.sum() / weights.sum() if weights.sum() else weights)

    def _loss(self, weights: Variable, cash_return: Any, X: Random) -> cp.Expression:
        return -weights @ X - cash_return

    def _losses(self, decision: Array, sample: Sample) -> Array:
        return -self._returns(decision, sample.table)

    def _formulate(self, sample: Sample, figures: Mapping[str, Any] | None = None) -> Formulation:
        model = super()._formulate(sample, figures)
        if self.objective != "parity":
            return model
        shares = self._assets(sample).values("risk_budgets", 1.0 if self.risk_budgets is None else self.risk_budgets)
        return _parity.formulated(model, shares, self.budget)

    def _pose(self, model: Formulation, risk: Term) -> Posed:
        if isinstance(model, _parity.Parity):
            return Posed(model, risk, self._limits(model, risk), _parity.problem(model, risk))
        return super()._pose(model, risk)

    def _solve(self, posed: Posed) -> Result:
        if isinstance(posed.model, _parity.Parity):
            return _parity.solve(posed, self.solve_options or {})
        return super()._solve(posed)

    def _tidied(self, posed: Posed, result: Result) -> Result:
        return result if self.objective == "parity" else super()._tidied(posed, result)


@dataclass(kw_only=True, eq=False, repr=False)
class Tracker(Allocation):
    """The loss is the distance from the index, which is the table's last column."""

    risk: Measure | str = "mean"
    ambiguity: str = "gelbrich"
    error: str = "absolute"

    _objectives: ClassVar[tuple[str, ...]] = ("risk", "return", "ratio")

    @property
    def _choice(self) -> _auto.Choice:
        return _auto.TRACKING

    def _check(self) -> None:
        super()._check()
        _checks.choice("error", self.error, ERRORS)

    def _sample(self, samples: Any, index: Any = None, sample_weight: Any = None) -> Sample:
        if index is None:
            raise ModelError("A tracker needs the index's returns beside the assets', as in fit(assets, index).")
        return with_index(super()._sample(samples, index, sample_weight))

    @property
    def _needs_index(self) -> bool:
        return True

    def _assets(self, sample: Sample) -> Assets:
        return Assets(sample.table.columns[:-1], sample.names[:-1])

    def _benchmark(self, sample: Sample) -> Array:
        return sample.table.to_numpy()[:, -1]

    def _hurdle(self, sample: Sample) -> float:
        return float(sample.probabilities @ self._benchmark(sample)) if self.objective == "ratio" else 0.0

    def _loss(self, weights: Variable, cash_return: Any, X: Random) -> cp.Expression:
        return (cp.abs if self.error == "absolute" else cp.square)(X[:-1] @ weights + cash_return - X[-1])

    def _losses(self, decision: Array, sample: Sample) -> Array:
        distance = np.abs(self._returns(decision, sample.table) - self._benchmark(sample))
        return distance if self.error == "absolute" else distance**2


def index_name(assets: pd.Index) -> str:
    name = "index"
    while name in assets:
        name += "_"
    return name


def with_index(sample: Sample) -> Sample:
    """A tracker's sample: the benchmark becomes the last column."""
    name = index_name(sample.names)
    table = pd.concat([sample.table, pd.Series(sample.benchmark, sample.table.index, name=name)], axis=1)
    return Sample(table, sample.weights, None, None if sample.universe is None else pd.Index([*sample.universe, name]))
