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
    """These models and no others. The first is the nominal one."""

    def __init__(self, models: Sequence[Any]):
        self._list(models)
        self._set(nominal=self.models[0])


class Polytope(Members):
    """All mixtures of these models. The equal mixture is the nominal one."""

    def __init__(self, models: Sequence[Any]):
        self._list(models)
        self._set(nominal=self.mixture(np.full(len(self.models), 1 / len(self.models))))


class Reweighted(Ambiguity):
    """A convex set of probabilities p on fixed scenarios, around their own probabilities p⁰.

    `nominal.rows` are the scenarios and `nominal.weights` is p⁰. The set holds p⁰, and at radius 0 nothing else.
    """

    nominal: Empirical
    has_dominant = False  # Whether, for any loss, one member is the worst at every level.

    def __init__(self, samples: Any, radius: Any):
        self._set(nominal=as_sample(samples))
        self._set_radius(radius)

    def __repr__(self) -> str:
        return self._describe(f"{len(self.nominal.rows)} scenarios", self._radius_text)


class Box(Reweighted):
    """The probabilities with lower ≤ p ≤ upper; each bound is a number or one for each scenario.

    The nominal model is the sample itself, or the middle of the box if the sample's probabilities lie outside it.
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
    """The probabilities p = p⁰ + radius·scale·η with ‖η‖₂ ≤ 1, p ≥ 0 and Σp = 1.

    `scale` is a matrix with one row a scenario, or its diagonal. By default the set is ‖p − p⁰‖₂ ≤ radius.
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
    """The probabilities with Pearson's divergence Σ (pᵢ − p⁰ᵢ)² / p⁰ᵢ ≤ radius."""

    @cached_property
    def scale(self) -> Array:
        """It is the ellipsoid with this diagonal scale and the square root of this radius."""
        return np.sqrt(self.nominal.weights)


class KullbackLeibler(Reweighted):
    """The probabilities with relative entropy Σ pᵢ·log(pᵢ / p⁰ᵢ) ≤ radius, in nats."""


class TotalVariation(Reweighted):
    """The probabilities with ½·Σ |pᵢ − p⁰ᵢ| ≤ radius: at most that much probability moves between the scenarios."""

    has_dominant = True
