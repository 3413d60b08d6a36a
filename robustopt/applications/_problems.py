"""The portfolio, the index tracker and the newsvendor."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.applications._strategy import Formulation, Strategy, as_table, by_column
from robustopt.data._notes import option
from robustopt.errors import InfeasibleError, ModelError
from robustopt.losses import Random
from robustopt.measures import Measure

ERRORS = ("absolute", "squared")


@dataclass(kw_only=True, eq=False, repr=False)
class Allocation(Strategy):
    """Weights that sum to 1, within limits."""

    min_weight: Any = 0.0
    max_weight: Any = None
    groups: Sequence[tuple[Sequence[Any], float | None, float | None]] | None = None
    max_assets: int | None = None
    turnover_cost: float = 0.0
    previous_weights: Any = None

    def _loss(self, weights: cp.Variable, X: Random) -> cp.Expression:
        raise NotImplementedError

    def _figures(self, table: pd.DataFrame) -> dict[str, Array]:
        if self.previous_weights is None and not self.turnover_cost:
            return {}
        given = 0.0 if self.previous_weights is None else self.previous_weights
        previous = by_column("previous_weights", given, self._labels(table), 0.0)
        return {"previous_weights": previous} if self.turnover_cost else {}

    def _formulate(self, table: pd.DataFrame, figures: Mapping[str, Any] | None = None) -> Formulation:
        assets = self._labels(table)
        lower, upper = self._bounds(assets)
        weights = cp.Variable(len(assets), name="weights", nonneg=bool(lower.min() >= 0))
        constraints = [(cp.sum(weights) == 1).set_label("the sum of the weights")]
        if self.max_assets is not None:
            held = cp.Variable(len(assets), name="held", boolean=True)
            constraints.append((cp.sum(held) <= self.max_assets).set_label("max_assets"))
            # The budget bounds a weight even where max_weight does not.
            upper = np.minimum(upper, 1 - np.minimum(lower, 0).sum())
            constraints.append((weights <= cp.multiply(upper, held)).set_label("max_weight"))
            if lower.any():
                constraints.append((weights >= cp.multiply(lower, held)).set_label("min_weight"))
        else:
            if lower.any() and (floored := np.flatnonzero(np.isfinite(lower))).size:
                limited = weights if floored.size == len(assets) else weights[floored]
                constraints.append((limited >= lower[floored]).set_label("min_weight"))
            if (capped := np.flatnonzero(np.isfinite(upper))).size:
                limited = weights if capped.size == len(assets) else weights[capped]
                constraints.append((limited <= upper[capped]).set_label("max_weight"))
        for group in self.groups or ():
            constraints += _group_limits(group, weights, assets)
        rate = _checks.number("turnover_cost", self.turnover_cost, 0)
        previous = (figures or self._figures(table)).get("previous_weights")
        cost = rate * cp.norm1(weights - previous) if rate else 0.0
        return Formulation(weights, self._loss(weights, Random(table.columns)), constraints, cost)

    def _bounds(self, assets: pd.Index) -> tuple[Array, Array]:
        lower = by_column("min_weight", -np.inf if self.min_weight is None else self.min_weight, assets, 0.0, True)
        upper = by_column("max_weight", np.inf if self.max_weight is None else self.max_weight, assets, np.inf, True)
        if (lower > upper).any():
            at = int(np.argmax(lower > upper))
            raise ModelError(
                f"{option('min_weight')} is above {option('max_weight')} for {assets[at]!r}: "
                f"{lower[at]:g} against {upper[at]:g}."
            )
        if self.max_assets is not None and np.isinf(lower).any():
            raise ModelError(f"{option('max_assets')} needs a finite {option('min_weight')} for every asset.")
        most = len(assets) if self.max_assets is None else _checks.count("max_assets", self.max_assets)
        if (total := np.sort(upper)[-most:].sum()) < 1 - 1e-9:
            raise InfeasibleError(
                f"The weights must sum to 1, but {option('max_weight')} lets {min(most, len(assets))} "
                f"asset(s) hold {total:g} at most."
            )
        if self.max_assets is None and lower.sum() > 1 + 1e-9:
            raise InfeasibleError(f"The weights must sum to 1, but {option('min_weight')} sums to {lower.sum():g}.")
        return lower, upper


def _group_limits(group: Any, weights: cp.Variable, assets: pd.Index) -> list[cp.Constraint]:
    if not isinstance(group, tuple | list) or len(group) != 3 or np.ndim(group[0]) != 1 or not len(group[0]):
        raise ModelError(f"groups must be a list of (members, lower, upper), with None for no limit; got {group!r}.")
    members, lower, upper = group
    places = {asset: place for place, asset in enumerate(assets.tolist())}
    for member in members:
        if not (isinstance(member, Hashable) and member in places):
            _checks.choice("A group's member", member, assets)
    total, name = (
        cp.sum(weights[sorted({places[member] for member in members})]),
        f"the group {_checks.listed(members, 4)}",
    )
    limits = []
    if lower is not None:
        limits.append((total >= _checks.number("A group's lower limit", lower)).set_label(f"lower limit of {name}"))
    if upper is not None:
        limits.append((total <= _checks.number("A group's upper limit", upper)).set_label(f"upper limit of {name}"))
    return limits


@dataclass(kw_only=True, eq=False, repr=False)
class Portfolio(Allocation):
    """The loss is minus the portfolio's return."""

    target_return: float | None = None

    def _loss(self, weights: cp.Variable, X: Random) -> cp.Expression:
        return -weights @ X

    def _losses(self, decision: Array, table: pd.DataFrame) -> Array:
        return -table.to_numpy() @ decision

    def _figures(self, table: pd.DataFrame) -> dict[str, Array]:
        return super()._figures(table) | ({} if self.target_return is None else {"mean": mean_returns(table)})

    def _formulate(self, table: pd.DataFrame, figures: Mapping[str, Any] | None = None) -> Formulation:
        model = super()._formulate(table, figures)
        if self.target_return is not None:
            mean, target = (
                (figures or self._figures(table))["mean"],
                _checks.number("target_return", self.target_return),
            )
            model.constraints.append(reaching(target, mean @ model.decision))
        return model


def mean_returns(table: pd.DataFrame) -> Array:
    return table.to_numpy().mean(axis=0)


def reaching(target: Any, mean_return: cp.Expression) -> cp.Constraint:
    return (mean_return >= target).set_label("target_return")


@dataclass(kw_only=True, eq=False, repr=False)
class Tracker(Allocation):
    """The loss is the distance from the index, which is the table's last column."""

    risk: Measure | str = "mean"
    ambiguity: str = "gelbrich"
    error: str = "absolute"

    def _check(self) -> None:
        super()._check()
        _checks.choice("error", self.error, ERRORS)

    def _table(self, samples: Any, index: Any = None) -> pd.DataFrame:
        if index is None:
            raise ModelError("A tracker needs the index's returns beside the assets', as in fit(assets, index).")
        table, name = as_table(samples), "index"
        while name in table.columns:
            name += "_"
        return pd.concat([table, index_series(index, samples, table).rename(name)], axis=1)

    def _labels(self, table: pd.DataFrame) -> pd.Index:
        return table.columns[:-1]

    def _loss(self, weights: cp.Variable, X: Random) -> cp.Expression:
        return (cp.abs if self.error == "absolute" else cp.square)(X[:-1] @ weights - X[-1])

    def _losses(self, decision: Array, table: pd.DataFrame) -> Array:
        return np.abs(table.to_numpy() @ np.append(decision, -1)) ** (1 if self.error == "absolute" else 2)


def index_series(index: Any, samples: Any, table: pd.DataFrame) -> pd.Series:
    """The index's returns on the rows of `table`: by label if both it and `samples` came with labels."""
    values = _checks.array("index", index, (1, 2))
    if values.size != len(values):
        raise ModelError(f"index must be one column, got shape {values.shape}.")
    if _checks.is_pandas(index) and _checks.is_pandas(samples) and not index.index.equals(table.index):
        given, wanted = _checks.labels("index", index.index), _checks.labels("samples", table.index)
        values = values[_checks.order("the index's rows", given, wanted)].ravel()
    if values.size != len(table):
        raise ModelError(f"index has {values.size} rows, but the assets have {len(table)}.")
    return pd.Series(values.ravel(), table.index)


@dataclass(kw_only=True, eq=False, repr=False)
class Inventory(Strategy):
    """The newsvendor: each unit left over costs `overage`, and each unit short costs `underage`."""

    risk: Measure | str = "mean"
    underage: Any = 3.0
    overage: Any = 1.0
    capacity: float | None = None

    def _table(self, samples: Any, index: Any = None) -> pd.DataFrame:
        table = super()._table(samples, index)
        if (negative := np.argwhere(table.to_numpy() < 0)).size:
            at = tuple(negative[0])
            raise ModelError(f"Demand cannot be negative, got {table.iat[at]:g}{_checks.position(table, at)}.")
        return table

    def _costs(self, products: pd.Index) -> tuple[Array, Array]:
        under, over = by_column("underage", self.underage, products), by_column("overage", self.overage, products)
        for name, costs in (("underage", under), ("overage", over)):
            if costs.min() < 0:
                raise ModelError(f"{option(name)} must not be negative, got {costs.min():g}.")
        return under, over

    def _formulate(self, table: pd.DataFrame, figures: Mapping[str, Any] | None = None) -> Formulation:
        under, over = self._costs(table.columns)
        X, order = Random(table.columns), cp.Variable(table.shape[1], name="order", nonneg=True)
        constraints = []
        if self.capacity is not None:
            constraints.append((cp.sum(order) <= _checks.number("capacity", self.capacity, 0)).set_label("capacity"))
        return Formulation(order, over @ cp.pos(order - X) + under @ cp.pos(X - order), constraints)

    def _losses(self, decision: Array, table: pd.DataFrame) -> Array:
        under, over = self._costs(table.columns)
        left = decision - table.to_numpy()
        return np.maximum(left, 0) @ over + np.maximum(-left, 0) @ under
