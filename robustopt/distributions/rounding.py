"""A singular covariance whose entries were rounded, so that it is no longer positive semidefinite."""

from __future__ import annotations

import numpy as np

from robustopt._checks import Array
from robustopt.errors import warn

_DIGITS = 13  # Of an entry. Those after them are the noise of arithmetic.
_NOTABLE = 1e-3  # A repair that moves a variance or a correlation by more than this share draws a warning.


def repaired(name: str, matrix: Array) -> Array | None:
    """The matrix without its negative eigenvalues; None if the rounding of its digits cannot explain them."""
    kept = np.ix_(*[matrix.any(axis=0)] * 2)  # A row of zeros, as for cash, stays so.
    given = (matrix[kept] + matrix[kept].T) / 2
    # A hair less than half a unit, or [[1, 2], [2, 1]] would pass for the rounding of four entries of 1.5.
    own = 0.4999 * _last_places(given)
    errors = np.maximum(own, 0.4999 * _last_places_of_correlations(given))
    # On this scale the errors are alike, so the repair falls on the entries that are known least well.
    scale = np.sqrt(np.outer(errors.diagonal(), errors.diagonal()))
    np.fill_diagonal(errors, 0 if (given.diagonal() == 1).all() else own.diagonal())  # A correlation of 1 is exact.
    values, vectors = np.linalg.eigh(given / scale)
    values, vectors = values[values < 0], vectors[:, values < 0]
    if _is_beyond(given / scale, errors / scale, values, vectors):
        return None
    result = np.zeros(matrix.shape)
    result[kept] = given - (vectors * values) @ vectors.T * scale
    _warn_of_change(name, matrix, result)
    return result


def _is_beyond(matrix: Array, errors: Array, values: Array, vectors: Array) -> bool:
    """Whether it is certain that no semidefinite matrix lies within `errors`, given the negative eigenvalues.

    Such a matrix has a product of at least 0 with any other. The others tried are each pair of components, each of
    these eigenvectors, and all of them together.
    """
    variances, sizes = matrix.diagonal() + errors.diagonal(), np.abs(vectors)
    if variances.min() < 0 or (np.abs(matrix) - errors > (1 + 1e-12) * np.sqrt(np.outer(variances, variances))).any():
        return True
    together = np.abs((vectors * values) @ vectors.T)
    return bool((-values > (sizes * (errors @ sizes)).sum(axis=0)).any() or values @ values > (errors * together).sum())


def _last_places_of_correlations(matrix: Array) -> Array:
    """As `_last_places`, in the units of a covariance that was made of deviations and typed correlations."""
    if matrix.diagonal().min() <= 0:
        return np.zeros(matrix.shape)
    scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    return scale * _last_places(np.where(np.eye(len(matrix)), 0, matrix / scale))


def _last_places(matrix: Array) -> Array:
    """The unit of each entry's last digit, if all have the same number of decimals, or of significant digits."""
    units, sizes = np.zeros(matrix.shape), np.abs(matrix[matrix != 0])
    if not len(sizes):
        return units
    first = np.floor(np.log10(sizes) + 10.0**-_DIGITS)
    digits = np.rint(sizes / 10.0 ** (first - _DIGITS + 1)).astype(np.int64)
    lengths = _DIGITS - np.sum([digits % 10**count == 0 for count in range(1, _DIGITS)], axis=0)
    decimal = 10.0 ** (first - lengths + 1).min()
    if 1000 < (most := sizes.max() / decimal) < 10**_DIGITS:
        # A typed matrix may have been multiplied since, as by 252 days.
        factor = np.gcd.reduce(np.rint(sizes / decimal).astype(np.int64))
        decimal *= factor if most > 1000 * factor else 1
    units[matrix != 0] = 10.0 ** (first - lengths.max() + 1)
    return np.maximum(units, decimal)


def _warn_of_change(name: str, given: Array, result: Array) -> None:
    deviations = np.sqrt(np.where(result.diagonal() > 0, result.diagonal(), 1))
    changes = np.abs(result - given) / np.outer(deviations, deviations)
    if changes.max() > _NOTABLE:
        row, column = np.unravel_index(changes.argmax(), changes.shape)
        warn(
            f"{name} is not positive semidefinite, which the rounding of its digits can explain. Its negative "
            f"eigenvalues were set to 0, which takes entry ({row}, {column}) from {given[row, column]:.6g} to "
            f"{result[row, column]:.6g}. Give more digits if that matters."
        )
