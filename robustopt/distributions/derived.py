"""Models made from other models or laws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from robustopt._checks import Array, Labels
from robustopt.distributions.combined import Comonotone, Mixture
from robustopt.distributions.law import Law
from robustopt.distributions.models import Model, Scalar
from robustopt.errors import UnsupportedError


class Mixed(Model):
    """Each of `models` with its probability in `shares`."""

    models: tuple[Model, ...]
    shares: Array

    def __init__(self, models: Sequence[Model], shares: Array):
        first = models[0]
        self._set(models=tuple(models), shares=shares, size=first.size, labels=first.labels, scalar=first.scalar)

    @property
    def spread(self) -> Array:
        return self.shares @ [model.spread for model in self.models]

    def project(self, slope: Array, constant: float = 0.0) -> Law:
        return Mixture([model.project(slope, constant) for model in self.models], self.shares)

    def _draw(self, size: int, generator: np.random.Generator) -> Array:
        counts = generator.multinomial(size, self.shares)
        draws = [model._draw(count, generator) for model, count in zip(self.models, counts, strict=True) if count]
        return generator.permutation(np.vstack(draws))

    def _reordered(self, order: Array, labels: Labels) -> Self:
        return self._with(models=tuple(model.aligned(labels) for model in self.models), labels=labels)

    def __repr__(self) -> str:
        return f"Mixed({list(self.models)}, shares={self.shares.round(4).tolist()})"


class Independent(Model):
    """Independent components with the given `laws`."""

    laws: tuple[Law, ...]

    def __init__(self, laws: Sequence[Law], labels: Labels | None):
        self._set(laws=tuple(laws), size=len(laws), labels=labels)

    @property
    def spread(self) -> Array:
        return np.concatenate([Scalar(law).spread for law in self.laws])

    def project(self, slope: Array, constant: float = 0.0) -> Law:
        if np.count_nonzero(slope) > 1:
            raise UnsupportedError(
                "A sum of independent components has no closed form. Draw scenarios from the model with .rvs(size)."
            )
        return Comonotone.of(constant, *zip(slope, self.laws, strict=True))

    def _draw(self, size: int, generator: np.random.Generator) -> Array:
        return np.column_stack([law.rvs(size, generator) for law in self.laws])

    def _reordered(self, order: Array, labels: Labels) -> Self:
        return self._with(laws=tuple(self.laws[index] for index in order), labels=labels)

    def __repr__(self) -> str:
        return f"Independent({self.size} distributions)"


class Sampled(Model):
    """A continuous worst-case distribution: it can be drawn from, and its law is known along one direction."""

    _sampler: Callable[[int, np.random.Generator], Array]
    _slope: Array
    _law: Law
    _spread: Array
    _factor: Array  # Of the covariance, on the worst case of a moment set.

    def __init__(self, like: Model, sampler: Callable[[int, np.random.Generator], Array], slope: Array, law: Law):
        self._set(size=like.size, labels=like.labels, scalar=like.scalar, _spread=like.spread)
        self._set(_sampler=sampler, _slope=slope, _law=law)

    @property
    def spread(self) -> Array:
        return self._spread

    @property
    def cov(self) -> Array:
        """The covariance, where it is known."""
        return self._factor @ self._factor.T

    def project(self, slope: Array, constant: float = 0.0) -> Law:
        ratio = float(slope @ self._slope / (self._slope @ self._slope))
        if not np.allclose(slope, ratio * self._slope, rtol=0, atol=1e-12 * np.abs(slope).max()):
            raise UnsupportedError(
                "This worst-case distribution is exact only for the loss it was built for. "
                "For another loss, draw scenarios from it with .rvs(size)."
            )
        return Comonotone.of(constant, (ratio, self._law))

    def _draw(self, size: int, generator: np.random.Generator) -> Array:
        return self._sampler(size, generator)

    def _reordered(self, order: Array, labels: Labels) -> Self:
        return self._with(
            _sampler=lambda size, generator: self._sampler(size, generator)[:, order],
            _slope=self._slope[order],
            _spread=self._spread[order],
            **{name: self.__dict__[name][order] for name in ("mean", "_factor") if name in self.__dict__},
            labels=labels,
        )

    def __repr__(self) -> str:
        return f"Sampled({self.size} variables)"
