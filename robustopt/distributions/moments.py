"""A validated mean and covariance, held as a thin factor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustopt import _checks
from robustopt._checks import Array, Labels
from robustopt.distributions.rounding import repaired
from robustopt.errors import ModelError

ROUNDING = 1e-6  # Asymmetry and negative eigenvalues up to this share of the correlations are rounding.
CONSTANT = 1e-10  # A column that varies by this share of its size is constant, as returns made from prices are.


@dataclass(frozen=True, eq=False)
class Moments:
    """`factor @ factor.T` is the covariance; the factor has one column per unit of rank."""

    mean: Array
    factor: Array
    labels: Labels | None = None
    scalar: bool = False

    @classmethod
    def given(cls, mean: Any, cov: Any) -> Moments:
        """From a user's mean and covariance, matched by label where both have labels."""
        centre = _checks.array("mean", mean, (0, 1))
        labels = None
        for name, source in (("cov", cov), ("mean", mean)):
            if _checks.is_pandas(source):
                labels = _checks.labels(name, source.axes[-1])
        factor = square_root("cov", square("cov", cov, centre.size, labels))
        return cls(np.atleast_1d(centre), factor, labels, centre.ndim == 0)

    @classmethod
    def of_rows(
        cls, rows: Array, weights: Array, labels: Labels | None, scalar: bool, ddof: int, overwrite: bool = False
    ) -> Moments:
        """From weighted rows, without forming the covariance. `ddof=1` divides equal weights by N − 1.

        With no more rows than columns the factor is the centred sample, which `overwrite` makes in place.
        """
        if ddof and np.count_nonzero(weights) < 2:
            raise ModelError("samples needs at least 2 rows for a covariance, got 1.")
        weights = np.ascontiguousarray(weights)  # Equal weights are a broadcast number, which BLAS cannot take.
        mean, constant = weights @ rows, (rows == rows[0]).all(axis=0)
        centred = np.subtract(rows, mean, out=rows if overwrite else None)
        centred[:, constant] = 0
        centred *= np.sqrt(weights / (1 - ddof * weights @ weights))[:, None]
        if len(rows) > rows.shape[1]:
            centred = np.linalg.qr(centred, mode="r")
        return cls(mean, centred.T, labels, scalar)

    @cached_property
    def cov(self) -> Array:
        return self.factor @ self.factor.T

    @cached_property
    def deviations(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.factor, self.factor))

    def loadings(self, slopes: Array) -> Array:
        """slopes @ factor: with X = mean + factor @ z, the slopes in z of the functions slope'X."""
        return slopes @ self.factor

    def outcomes(self, shocks: Array) -> Array:
        """mean + factor @ z, for each row z."""
        return self.mean + shocks @ self.factor.T

    @property
    def rank(self) -> int:
        """The number of columns of the factor."""
        return self.factor.shape[1]

    def reordered(self, order: Array, labels: Labels) -> Moments:
        return _Reordered(self, order, labels)


class _Reordered(Moments):
    """Moments in another order. The factor may be as large as the data, so it is copied only if it is asked for."""

    _source: Moments
    _order: Array

    def __init__(self, source: Moments, order: Array, labels: Labels):
        self.__dict__.update(mean=source.mean[order], labels=labels, scalar=source.scalar, _source=source, _order=order)

    @cached_property
    def factor(self) -> Array:
        return self._source.factor[self._order]

    @cached_property
    def deviations(self) -> Array:
        return self._source.deviations[self._order]

    @property
    def rank(self) -> int:
        return self._source.rank

    def loadings(self, slopes: Array) -> Array:
        return self._source.loadings(slopes[..., np.argsort(self._order)])

    def outcomes(self, shocks: Array) -> Array:
        return self._source.outcomes(shocks)[..., self._order]


def square(name: str, value: Any, size: int, labels: Labels | None) -> Array:
    """A size × size matrix, with a frame's rows and columns put in the order of `labels`."""
    matrix = np.atleast_2d(_checks.array(name, value, (0, 1, 2) if size == 1 else (2,)))
    _checks.warn_if_unmatched(name, value, labels)
    if _checks.is_pandas(value) and value.ndim == 2:
        for axis, given in enumerate(value.axes):
            order = _checks.order(name, _checks.labels(name, given), labels)
            matrix = matrix if order is None else matrix.take(order, axis)
    if matrix.shape != (size, size):
        raise ModelError(f"{name} must have shape ({size}, {size}), got {matrix.shape}.")
    return matrix


def square_root(name: str, matrix: Array) -> Array:
    """A thin triangular factor of a positive semidefinite matrix, judged on the scale of its correlations."""
    diagonal = np.diag(matrix)
    largest = np.abs(diagonal).max() or 1.0
    scale = np.sqrt(np.where(diagonal > 0, diagonal, largest * 1e-6))
    correlation = matrix / np.outer(scale, scale)
    skew = np.abs(correlation - correlation.T)
    if skew.max() > ROUNDING:
        row, column = np.unravel_index(skew.argmax(), skew.shape)
        raise ModelError(
            f"{name} is not symmetric: entry ({row}, {column}) is {matrix[row, column]:g}, "
            f"and entry ({column}, {row}) is {matrix[column, row]:g}."
        )
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -ROUNDING * max(values[-1], 1):
        if (nearest := repaired(name, matrix)) is not None:
            return square_root(name, nearest)
        raise ModelError(
            f"{name} is not positive semidefinite: its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.4g} "
            f"({values[0]:.4g} as a correlation matrix), which is more than rounding. Estimate it from complete rows."
        )
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    if not kept.any():
        return np.zeros((len(matrix), 1))
    root = np.transpose(np.linalg.qr((vectors[:, kept] * np.sqrt(values[kept])).T, mode="r"))
    return root * np.where(diagonal > 0, scale, 0)[:, None]
