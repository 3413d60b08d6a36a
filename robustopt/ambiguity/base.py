"""What every ambiguity set has."""

from __future__ import annotations

import math
import re
from typing import Any, Self

import cvxpy as cp

from robustopt import _checks
from robustopt._checks import Array, Frozen, Labels
from robustopt.distributions import Model, as_model
from robustopt.errors import ModelError
from robustopt.losses.algebra import brief


class Ambiguity(Frozen):
    """A set of distributions of X.

    Attributes:
        nominal: The model at its centre.
        radius: Its size, a number or a `cp.Parameter`; 0 for a set that has none.
    """

    nominal: Model
    radius: Any = 0.0

    @property
    def size(self) -> int:
        """The number of components of X."""
        return self.nominal.size

    @property
    def labels(self) -> Labels | None:
        """Their names, if the input had any."""
        return self.nominal.labels

    @property
    def parameters(self) -> list[cp.Parameter]:
        """The parameters on whose values the set depends."""
        return self.radius.parameters() if isinstance(self.radius, cp.Expression) else []

    @property
    def auxiliaries(self) -> list[cp.Variable]:
        """The variables with which the user described the set."""
        return []

    @property
    def current_radius(self) -> float:
        """The radius as a number."""
        if not isinstance(self.radius, cp.Expression):
            return float(self.radius)
        if self.radius.value is None:
            raise ModelError(f"radius is {with_values(self.radius)}, a parameter that has no value yet.")
        return _checks.number("radius", float(self.radius.value), 0)

    @property
    def spread(self) -> Array:
        """The size of each component's variation."""
        return self.nominal.spread

    @property
    def _stand_in(self) -> Ambiguity:
        """The set that rules and evaluators are given. It has another class if this one's would be wrong."""
        return self

    def fixed(self) -> Self:
        """The same set at today's radius, which no later value of a parameter changes."""
        return self._with(radius=self.current_radius)

    def aligned(self, labels: Labels | None) -> Self:
        """The same set with the components of X in the order of `labels`."""
        order = _checks.order(f"{self} against those of X", self.labels, labels)
        if order is None:
            return self
        return self._with(nominal=self.nominal.aligned(labels), **self._reordered(order, labels))

    def _reordered(self, order: Array, labels: Labels | None) -> dict[str, Any]:
        """The fields besides `nominal` that follow the order of the components."""
        return {}

    def _set_radius(self, radius: Any) -> None:
        if not isinstance(radius, cp.Expression):
            radius = _checks.number("radius", radius, 0)
        elif radius.shape != () or radius.variables():
            raise ModelError("radius must be a number or a scalar cp.Parameter, not a decision or a vector.")
        self._set(radius=radius)

    def _describe(self, *details: str) -> str:
        return f"{type(self).__name__}({', '.join(detail for detail in details if detail)})"

    @property
    def _radius_text(self) -> str:
        return (
            f"radius={with_values(self.radius) if isinstance(self.radius, cp.Expression) else format(self.radius, 'g')}"
        )


def with_values(item: cp.Expression | cp.Constraint) -> str:
    """As text, with the value of each parameter that the user did not name: cvxpy's "param3945" tells them nothing."""
    text = brief(item)
    for parameter in item.parameters():
        value = parameter.value
        shown = "Parameter()" if value is None else brief(value) if parameter.shape else f"{float(value):g}"
        text = re.sub(rf"\bparam{parameter.id}\b", shown, text)
    return text


class Single(Ambiguity):
    """One model standing where a set is expected."""

    def __init__(self, model: Model):
        self._set(nominal=model)

    def __repr__(self) -> str:
        return repr(self.nominal)


def as_ambiguity(value: Any) -> Ambiguity:
    """A set from a set or a model."""
    if isinstance(value, Ambiguity):
        return value
    if isinstance(value, list | tuple) and any(isinstance(v, Model) or _checks.is_pandas(v) for v in value):
        raise ModelError("ambiguity is a list of models. Wrap it in FiniteSet, or in Polytope for their mixtures.")
    return Single(as_model(value, "ambiguity"))


def conjugate(p: float) -> float:
    """The q with 1/p + 1/q = 1."""
    return math.inf if p == 1 else 1.0 if math.isinf(p) else p / (p - 1)
