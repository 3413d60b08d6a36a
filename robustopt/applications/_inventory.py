"""The newsvendor."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt import _checks
from robustopt._checks import Array
from robustopt.applications import _auto
from robustopt.applications._limits import Limit
from robustopt.applications._sample import Sample, by_column
from robustopt.applications._strategy import Formulation, Strategy
from robustopt.data._notes import option
from robustopt.errors import ModelError
from robustopt.losses import Random, Variable
from robustopt.measures import Measure


@dataclass(kw_only=True, eq=False, repr=False)
class Inventory(Strategy):
    """Each unit left over costs `overage`, and each unit short costs `underage`."""

    risk: Measure | str = "mean"
    underage: Any = 3.0
    overage: Any = 1.0
    capacity: float | None = None
    unit_cost: Any = None
    budget: float | None = None
    whole_units: bool = False
    stock: Any = None
    pack_size: Any = None

    @property
    def _choice(self) -> _auto.Choice:
        return _auto.DEMAND if self._measure.is_convex else _auto.PLAIN_DEMAND

    def _sample(self, samples: Any, index: Any = None, sample_weight: Any = None) -> Sample:
        sample = super()._sample(samples, index, sample_weight)
        if (negative := np.argwhere(sample.table.to_numpy() < 0)).size:
            at = tuple(negative[0])
            raise ModelError(
                f"Negative values in data: demand cannot be negative, got {sample.table.iat[at]:g}"
                f"{_checks.position(sample.table, at)}."
            )
        return sample

    def _amounts(self, name: str, products: pd.Index, others: float | None = None) -> Array:
        given = getattr(self, name)
        amounts = by_column(name, others if given is None else given, products, others)
        if amounts.min() < 0:
            raise ModelError(f"{option(name)} must not be negative, got {amounts.min():g}.")
        return amounts

    def _packs(self, products: pd.Index) -> Array:
        """The amount in whose multiples each product is ordered, or 0 where any amount can be."""
        sizes = self._amounts("pack_size", products, 0.0)
        return np.where(sizes > 0, sizes, float(bool(self.whole_units)))

    def _formulate(self, sample: Sample, figures: Mapping[str, Any] | None = None) -> Formulation:
        products = sample.table.columns
        packs = self._packs(products)
        whole = bool(packs.all()) or (packs.any() and (np.flatnonzero(packs),))
        variable = Variable(
            products, name="order" if packs.max() <= 1 else "packs", nonneg=True, integer=whole or False
        )
        step = np.where(packs > 0, packs, 1.0)
        order = variable if (step == 1).all() else cp.multiply(step, variable)
        limits = []
        if self.capacity is not None:
            capacity = _checks.number("capacity", self.capacity, 0)
            limits.append(
                Limit("capacity", "the sum of the orders", cp.sum(order), "at most", capacity, is_share=False)
            )
        if self.budget is not None:
            if self.unit_cost is None:
                raise ModelError(f"{option('budget')} limits spending, so it needs {option('unit_cost')}.")
            spending, budget = self._amounts("unit_cost", products) @ order, _checks.number("budget", self.budget, 0)
            limits.append(Limit("budget", "the spending", spending, "at most", budget, is_share=False))
        X, level = Random(products), order + self._amounts("stock", products, 0.0)
        under, over = self._amounts("underage", products), self._amounts("overage", products)
        return Formulation(variable, over @ cp.pos(level - X) + under @ cp.pos(X - level), limits, step=step)

    def _mismatch(self, decision: Array, sample: Sample) -> tuple[Array, Array]:
        """In each row, each product's unmet demand, and the cost of that and of what is left over."""
        products = sample.table.columns
        left = decision + self._amounts("stock", products, 0.0) - sample.table.to_numpy()
        short = np.maximum(-left, 0)
        return short, short * self._amounts("underage", products) + (left + short) * self._amounts("overage", products)

    def _losses(self, decision: Array, sample: Sample) -> Array:
        return self._mismatch(decision, sample)[1].sum(axis=1)

    def _outcomes(self, decision: Array, sample: Sample) -> dict[str, Array]:
        """For each product on the sample: the share of demand that is met, and the mean profit.

        The profit takes `underage` as the margin on a sale, and `overage` as the loss on a unit left over.
        """
        short, cost = (sample.probabilities @ part for part in self._mismatch(decision, sample))
        demand = sample.mean
        fill_rate = 1 - np.divide(short, demand, out=np.zeros(len(demand)), where=demand > 0)
        return {
            "fill_rate": fill_rate,
            "expected_profit": self._amounts("underage", sample.table.columns) * demand - cost,
        }
