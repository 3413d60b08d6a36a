"""Moments of returns for choosing a portfolio: pulled towards what the columns have in common.

An optimizer seeks out the means and correlations that are extreme by chance. Shrinkage takes that away from it.
"""

from __future__ import annotations

import numpy as np

from robustopt._checks import Array
from robustopt.distributions.moments import CONSTANT, Moments, square_root

# The small ones are for data with a nearly exact hedge, which a larger share of the target would hide.
_INTENSITIES = np.concatenate([np.geomspace(1e-6, 0.03, 10), np.linspace(0.05, 1, 20)])
_DOWNSIDE = 2.0  # The weight of a row in which the columns fell on average, against one in which they rose.
_TINY = 1e-12


def shrunk_moments(rows: Array, probabilities: Array) -> Moments:
    """The means and the correlations are each moved towards their average.

    The variances are not shrunk, and a constant column keeps its value. At least two rows must be possible.
    """
    rows, probabilities = rows[probabilities > 0], probabilities[probabilities > 0]
    mean = probabilities @ rows
    deviations = np.sqrt(probabilities @ (rows - mean) ** 2)
    varies = deviations > CONSTANT * np.abs(mean)
    if not varies.any():
        return Moments(mean, np.zeros((len(mean), 1)))
    scores, deviations = (rows - mean)[:, varies] / deviations[varies], deviations[varies]
    concentration = probabilities @ probabilities  # 1/N for equally likely rows.
    deviations /= np.sqrt(1 - concentration)

    intensity = likeliest_intensity(scores, probabilities)
    root = _root(_towards_constant_correlation(_downside_products(scores, probabilities), intensity))
    factor = np.zeros((len(mean), root.shape[1]))
    factor[varies] = deviations[:, None] * root
    mean[varies] = _towards_average(mean[varies], concentration * deviations**2)
    return Moments(mean, factor)


def likeliest_intensity(scores: Array, probabilities: Array) -> float:
    """The share of the target that makes each standardized row likeliest, under a normal law fitted to the others.

    In coordinates where the target is the identity, one decomposition serves every intensity. Leaving a row out
    changes the covariance by a matrix of rank one, whose effect on the likelihood has a closed form.
    """
    size = scores.shape[1]
    if size < 3:
        return 0.0  # A single correlation is its own average.
    common = scores.mean(axis=1, keepdims=True)
    # The target's eigenvalues: along the vector of ones, and across it.
    along = max(size * float(probabilities @ common[:, 0] ** 2), _TINY)
    across = max((size - along) / (size - 1), _TINY)
    whitened = common / np.sqrt(along) + (scores - common) / np.sqrt(across)
    squares = _principal_components(np.sqrt(probabilities)[:, None] * whitened) ** 2
    variances, others = squares.sum(axis=0), np.maximum(1 - probabilities, _TINY)

    def deviance(intensity: float) -> float:
        shrunk = (1 - intensity) * variances + intensity
        leverages = squares @ (1 / shrunk)
        kept = np.maximum(1 - (1 - intensity) * leverages / others, _TINY)  # Of the determinant, without the row.
        log_determinant = np.log(shrunk).sum() + (size - len(shrunk)) * np.log(intensity)
        return float(log_determinant + probabilities @ np.log(kept) + (leverages / (others**2 * kept)).sum())

    return float(min(_INTENSITIES, key=deviance))


def _principal_components(rows: Array) -> Array:
    """The rows along their principal axes. The smaller Gram matrix gives them sooner than an SVD does."""
    if len(rows) > rows.shape[1]:
        return rows @ np.linalg.eigh(rows.T @ rows)[1]
    variances, vectors = np.linalg.eigh(rows @ rows.T)
    return vectors * np.sqrt(np.maximum(variances, 0))


def _downside_products(scores: Array, probabilities: Array) -> Array:
    """The mean products of the columns. Falling rows count more, since what moves together there makes the tail."""
    weights = probabilities * np.where(scores.mean(axis=1) < 0, _DOWNSIDE, 1.0)
    return (scores.T * (weights / weights.sum())) @ scores


def _towards_constant_correlation(cov: Array, intensity: float) -> Array:
    """The target is that of Ledoit and Wolf, "Honey, I Shrunk the Sample Covariance Matrix"."""
    size, scales = len(cov), np.outer(*[np.sqrt(np.diag(cov))] * 2)
    if size == 1:
        return cov
    average = ((cov / scales).sum() - size) / (size * (size - 1))
    shrunk = (1 - intensity) * cov + intensity * average * scales
    np.fill_diagonal(shrunk, np.diag(cov))
    return shrunk


def _towards_average(means: Array, squared_errors: Array) -> Array:
    """Bayes' rule, with the spread of the means as the prior. A precise mean, such as a bond's, hardly moves."""
    return means + squared_errors / (squared_errors + means.var()) * (means.mean() - means)


def _root(cov: Array) -> Array:
    try:
        return np.linalg.cholesky(cov)  # Many times quicker, and shrinkage nearly always allows it.
    except np.linalg.LinAlgError:
        return square_root("The estimated covariance", cov)
