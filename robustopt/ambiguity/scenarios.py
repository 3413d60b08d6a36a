"""Sets of given models, and sets of probabilities on given scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt.ambiguity.base import Ambiguity
from robustopt.distributions import Empirical, Mixed, Model, as_model
from robustopt.distributions.models import as_sample
from robustopt.errors import ModelError


class Members(Ambiguity):
    """A set that lists its models."""

    models: tuple[Model, ...]

    def _list(self, models: Sequence[Any]) -> None:
        if isinstance(models, dict):
            models = list(models.values())
        if _checks.is_pandas(models) or not hasattr(models, "__iter__") or not (given := list(models)):
            raise ModelError("models must be a list of at least one model, such as [sample_1, sample_2].")
        found = [as_model(value, f"models[{index}]") for index, value in enumerate(given)]
        labels = next((model.labels for model in found if model.labels is not None), None)
        found = [model.aligned(labels, f"models[{index}]") for index, model in enumerate(found)]
        for index, model in enumerate(found):
            if model.size != found[0].size:
                raise ModelError(f"models[{index}] has {model.size} columns, but models[0] has {found[0].size}.")
        self._set(models=tuple(model._with(labels=labels) for model in found))

    @property
    def is_discrete(self) -> bool:
        """Whether every model is a sample."""
        return all(isinstance(model, Empirical) for model in self.models)

    @property
    def samples(self) -> list[Empirical]:
        return [model for model in self.models if isinstance(model, Empirical)]

    @property
    def spread(self) -> Array:
        return np.max([model.spread for model in self.models], axis=0)

    def mixture(self, shares: Array) -> Model:
        """The mixture of the models with these probabilities."""
        if not self.is_discrete:
            return Mixed(self.models, shares)
        weights = [share * sample.weights for share, sample in zip(shares, self.samples, strict=True)]
        return self.samples[0].moved(np.vstack([sample.rows for sample in self.samples]), np.concatenate(weights))

    def _reordered(self, order: Array, labels: Labels | None) -> dict[str, Any]:
        return {"models": tuple(model.aligned(labels) for model in self.models)}

    def __repr__(self) -> str:
        return self._describe(f"{len(self.models)} models")


class FiniteSet(Members):
    """An ambiguity set that holds the given models and no others. The first is the nominal model.

    Args:
        models: A list of models of X. Each is a sample, a `Normal`, a `StudentT` or a `scipy.stats` distribution.

    Examples:
        >>> rivals = ro.FiniteSet([[1, 2, 3], [0, 0, 9]])
        >>> round(ro.worst_case(ro.Mean(), ro.Random(), rivals).value, 3)
        3.0
    """

    def __init__(self, models: Sequence[Any]):
        self._list(models)
        self._set(nominal=self.models[0])


class Polytope(Members):
    """An ambiguity set that holds all mixtures of the given models. The equal mixture is the nominal model.

    Args:
        models: A list of models of X, as for `FiniteSet`.
    """

    def __init__(self, models: Sequence[Any]):
        self._list(models)
        self._set(nominal=self.mixture(np.full(len(self.models), 1 / len(self.models))))


class Reweighted(Ambiguity):
    """The base class of the sets that keep the scenarios of a sample, and change only their probabilities.

    `nominal.rows` holds the scenarios, and `nominal.weights` their own probabilities p⁰. A subclass must be a convex
    set of probabilities that holds p⁰, and at radius 0 nothing else.

    Args:
        samples: The scenarios, one in each row, or an `Empirical` that gives them unequal probabilities.
        radius: The size of the set: a number that is not negative, or a `cp.Parameter`.
    """

    nominal: Empirical
    has_dominant = False  # Whether, for any loss, one member is the worst at every level.

    def __init__(self, samples: Any, radius: Any):
        self._set(nominal=as_sample(samples))
        self._set_radius(radius)

    def __repr__(self) -> str:
        return self._describe(f"{len(self.nominal.rows)} scenarios", self._radius_text)


class Box(Reweighted):
    """The distributions on the given scenarios in which each scenario's probability lies between two bounds.

    The nominal model is the sample itself, or the middle of the box if the sample's probabilities lie outside it.

    Args:
        samples: The scenarios, one in each row, or an `Empirical`.
        lower: The least probability of a scenario: one number, or one for each scenario. With N scenarios, 0.5/N lets
            each become half as likely.
        upper: The largest probability of a scenario, in the same form.
    """

    has_dominant = True
    lower: Array
    upper: Array

    def __init__(self, samples: Any, lower: Any, upper: Any):
        sample = as_sample(samples)
        count = len(sample.rows)
        lower = _checks.vector("lower", lower, count, sample.row_labels(lower))
        upper = _checks.vector("upper", upper, count, sample.row_labels(upper), infinite=True)
        lower, upper = np.maximum(lower, 0), np.minimum(upper, 1)
        if (lower > upper).any():
            row = int(np.argmax(lower > upper))
            raise ModelError(f"The box is empty: lower is {lower[row]:g} and upper is {upper[row]:g} at row {row}.")
        least, most = lower.sum(), upper.sum()
        if least > 1 + 1e-9 or most < 1 - 1e-9:
            raise ModelError(
                f"The box is empty: probabilities sum to 1, but lower sums to {least:.6g} and upper to {most:.6g}. "
                f"The bounds are probabilities, such as 0.5/{count} and 1.5/{count}."
            )
        lower, upper = lower / max(least, 1), upper / min(most, 1)
        if ((sample.weights < lower * (1 - 1e-9)) | (sample.weights > upper * (1 + 1e-9))).any():
            sample = sample.moved(sample.rows, lower + (upper - lower) * (1 - least) / ((most - least) or 1))
        self._set(nominal=sample, lower=lower, upper=np.maximum(upper, lower))

    def __repr__(self) -> str:
        return self._describe(f"{len(self.lower)} scenarios")


class Ellipsoid(Reweighted):
    """The distributions on the given scenarios whose probabilities p lie in an ellipsoid around the sample's own, p⁰.

    By default the set is ‖p − p⁰‖₂ ≤ radius. In general it is p = p⁰ + radius·scale·η with ‖η‖₂ ≤ 1.

    Args:
        samples: The scenarios, one in each row, or an `Empirical` that gives them unequal probabilities.
        radius: A distance between vectors of probabilities: a number or a `cp.Parameter`.
        scale: A matrix with a row for each scenario, or the diagonal of one. By default the identity.
    """

    scale: Array

    def __init__(self, samples: Any, radius: Any, scale: Any = None):
        super().__init__(samples, radius)
        count = len(self.nominal.rows)
        if np.ndim(scale) == 2:
            matrix = _checks.array("scale", scale, (2,))
            if len(matrix) != count:
                raise ModelError(f"scale must have one row for each of the {count} scenarios, got {len(matrix)}.")
            given = tuple(scale.index) if _checks.is_pandas(scale) else None
            order = _checks.order("scale", given, self.nominal.row_labels(scale))
            self._set(scale=matrix if order is None else matrix[order])
        else:
            diagonal = _checks.vector("scale", 1.0 if scale is None else scale, count, self.nominal.row_labels(scale))
            self._set(scale=np.abs(diagonal))


class ChiSquare(Reweighted):
    """The distributions on the given scenarios whose probabilities p satisfy Σ (pᵢ − p⁰ᵢ)² / p⁰ᵢ ≤ radius.

    The sum is Pearson's chi-square divergence from the sample's own probabilities p⁰.

    Args:
        samples: The scenarios, one in each row, or an `Empirical` that gives them unequal probabilities.
        radius: The largest divergence, which has no unit: a number or a `cp.Parameter`.
    """

    @cached_property
    def scale(self) -> Array:
        """The `scale` of the `Ellipsoid` that equals this set. Its radius is the square root of this set's radius."""
        return np.sqrt(self.nominal.weights)


class KullbackLeibler(Reweighted):
    """The distributions on the given scenarios whose probabilities p satisfy Σ pᵢ·log(pᵢ / p⁰ᵢ) ≤ radius.

    The sum is the Kullback–Leibler divergence, or relative entropy, from the sample's own probabilities p⁰.

    Args:
        samples: The scenarios, one in each row, or an `Empirical` that gives them unequal probabilities.
        radius: The largest divergence, with the natural logarithm: a number or a `cp.Parameter`.
    """


class TotalVariation(Reweighted):
    """The distributions that result from moving at most `radius` of the probability between the given scenarios.

    In a formula, ½·Σ |pᵢ − p⁰ᵢ| ≤ radius, where p⁰ holds the sample's own probabilities.

    Args:
        samples: The scenarios, one in each row, or an `Empirical` that gives them unequal probabilities.
        radius: The probability that may move: a number or a `cp.Parameter`.

    Examples:
        >>> ball = ro.TotalVariation([0, 10], radius=0.1)
        >>> round(ro.worst_case(ro.Mean(), ro.Random(), ball).value, 3)
        6.0
    """

    has_dominant = True
