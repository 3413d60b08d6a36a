"""Estimates of a mean and a covariance from samples.

Every function takes a finite (N, n) float array, one observation a row.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from robustopt import _checks
from robustopt._checks import Array
from robustopt.errors import ModelError

ESTIMATORS = ("sample", "ledoit-wolf", "mcd", "huber", "tukey")

# The share of normal data that keeps its full weight in the Huber estimate.
_HUBER_COVERAGE = 0.9
# Tails no heavier than the normal law's have their maximum likelihood at infinity.
_MOST_DOF = 1000.0
_LEAST_DOF = 0.5
_TOLERANCE = 1e-10
_MOST_STEPS = 5000
# A standard deviation below this, in units of the columns' spreads, counts as zero.
_FLAT = 1e-6

# A location and a triangular factor R of the scatter R'R.
_Fit = tuple[Array, Array]


class _Degenerate(Exception):
    """The scatter is singular, or drifts towards it."""


def estimate(samples: Array, estimator: Any = "sample") -> tuple[Array, Array]:
    """The mean and the covariance of `samples`.

    Args:
        samples: One observation a row.
        estimator: A scikit-learn covariance estimator, which is cloned, or a name.
            "sample" divides by N − 1. "ledoit-wolf" shrinks towards a multiple of the identity.
            "mcd" is the minimum covariance determinant, "huber" Huber's M-estimator and "tukey" the
            S-estimator with Tukey's biweight. These three resist outliers and need N ≥ n + 2.
    """
    if isinstance(estimator, str):
        _checks.choice("estimator", estimator, ESTIMATORS)
    if len(samples) < 2:
        raise ModelError(f"A covariance needs at least 2 rows, got {len(samples)}.")
    if not isinstance(estimator, str):
        return _scikit_learn(samples, estimator)
    if estimator == "sample":
        return samples.mean(axis=0), np.atleast_2d(np.cov(samples, rowvar=False))
    if estimator == "ledoit-wolf":
        covariance = _checks.require("sklearn.covariance", "sklearn", "The 'ledoit-wolf' estimator")
        return _scikit_learn(samples, covariance.LedoitWolf(store_precision=False))
    method = {"mcd": _mcd, "huber": _huber, "tukey": _tukey}[estimator]
    remedy = "use the 'ledoit-wolf' estimator"
    return _standardized(samples, method, f"The {estimator!r} estimator", remedy)


def fit_student(samples: Array, dof: float | None = None) -> tuple[Array, Array, float]:
    """The mean, covariance and degrees of freedom of the maximum-likelihood multivariate t.

    The covariance is the scatter times dof / (dof − 2). A given `dof` is held fixed. A fitted one is at most
    1000, which data with tails no heavier than the normal law's reach.
    """
    fixed = dof is not None
    degrees = _checks.number("dof", dof, 2, ends="()") if fixed else 8.0

    def method(data: Array) -> _Fit:
        def step(fit: _Fit) -> _Fit:
            nonlocal degrees
            squares = _squared_distances(data, fit)
            if not fixed:
                degrees = _likeliest_dof(squares, data.shape[1])
            # Dividing by the weights' sum rather than N has the same fixed point and gets there sooner.
            return _weighted(data, 1 / (degrees + squares))

        return _fixed_point(step, _weighted(data, np.ones(len(data))))

    mean, scatter = _standardized(samples, method, "Fitting a Student t", "fit a normal distribution")
    if degrees <= 2:
        raise ModelError(
            f"The likeliest Student t has at most 2 degrees of freedom ({degrees:.3g}), so it has no "
            "covariance. Check the data for outliers, or fix dof above 2."
        )
    return mean, scatter * degrees / (degrees - 2), degrees


def _likeliest_dof(squares: Array, size: int) -> float:
    def score(dof: float) -> float:
        shares = (squares - size) / (dof + squares) - np.log1p(squares / dof)
        return float(special.digamma((dof + size) / 2) - special.digamma(dof / 2) + shares.mean())

    if score(_LEAST_DOF) <= 0:
        return _LEAST_DOF
    if score(_MOST_DOF) >= 0:
        return _MOST_DOF
    return float(optimize.brentq(score, _LEAST_DOF, _MOST_DOF))


def _scikit_learn(samples: Array, estimator: Any) -> tuple[Array, Array]:
    if isinstance(estimator, type) or not (hasattr(estimator, "fit") and hasattr(estimator, "get_params")):
        raise ModelError(
            f"estimator must be one of {_checks.listed(ESTIMATORS)} or an instance of a scikit-learn "
            f"covariance estimator, such as OAS(); got {estimator!r}."
        )
    name = type(estimator).__name__
    model = _checks.require("sklearn.base", "sklearn", f"The estimator {name}").clone(estimator)
    try:
        model.fit(np.array(samples))
    except (TypeError, ValueError, FloatingPointError) as error:
        raise ModelError(f"{name} could not be fitted to the samples: {error}") from error
    if not (hasattr(model, "location_") and hasattr(model, "covariance_")):
        raise ModelError(f"{name} is not a covariance estimator: it sets no location_ and covariance_.")
    cov = _checks.array(f"The covariance from {name}", model.covariance_, (2,))
    return np.array(model.location_, float), (cov + cov.T) / 2


def _standardized(samples: Array, method: Callable[[Array], _Fit], subject: str, remedy: str) -> tuple[Array, Array]:
    """Run an affine equivariant method on columns of unit spread, where one tolerance fits all data."""
    rows, size = samples.shape
    if rows < size + 2:
        raise ModelError(
            f"{subject} needs at least {size + 2} rows for {_checks.counted(size, 'column')}, got {rows}. "
            f"Give more rows or fewer columns, or {remedy}."
        )
    center = np.median(samples, axis=0)
    deviations = np.abs(samples - center)
    constant = np.flatnonzero(deviations.max(axis=0) == 0)
    if constant.size:
        raise ModelError(
            f"{subject} needs every column to vary, but column {constant[0]} (counting from 0) is constant. "
            f"Drop it, or {remedy}."
        )
    spread = np.array([np.median(column[column > 0]) for column in deviations.T])
    data = (samples - center) / spread
    try:
        _weighted(data, np.ones(rows))
    except _Degenerate:
        raise ModelError(
            f"{subject} needs linearly independent columns, but one is a combination of the others. "
            f"Drop it, or {remedy}."
        ) from None
    try:
        location, factor = method(data)
    except _Degenerate:
        raise ModelError(
            f"{subject} collapses on this data: too many rows lie in one hyperplane, as when a column "
            f"mostly repeats one value. Drop such columns or rows, or {remedy}."
        ) from None
    factor = factor * spread
    return center + spread * location, factor.T @ factor


def _mcd(data: Array) -> _Fit:
    covariance = _checks.require("sklearn.covariance", "sklearn", "The 'mcd' estimator")
    _refuse_exact_fit(data)
    try:
        model = covariance.MinCovDet(random_state=0).fit(data)
        return model.location_, _regular(np.linalg.cholesky(model.covariance_).T)
    except ValueError as error:
        raise _Degenerate from error


def _huber(data: Array) -> _Fit:
    """Weights min(1, c/d) for the location and min(1, c²/d²)/β for the scatter, at Mahalanobis distance d.

    Squaring the scatter's weight bounds a row's influence. β makes it consistent at the normal law.
    """
    size = data.shape[1]
    cutoff = special.chdtri(size, 1 - _HUBER_COVERAGE)
    expected = _truncated_moment(size, 1, cutoff) + cutoff * (1 - _HUBER_COVERAGE)

    def step(fit: _Fit) -> _Fit:
        squares = _squared_distances(data, fit)
        # Solving the trace of the scatter equation first removes the iteration's slowest direction.
        squares = squares / _scale(squares, lambda values: np.minimum(values, cutoff), expected)
        weights = cutoff / np.maximum(squares, cutoff)
        location = np.average(data, axis=0, weights=np.sqrt(weights))
        return location, _factor(data - location, weights * size / (expected * len(data)))

    return _fixed_point(step, _weighted(data, np.ones(len(data))))


def _tukey(data: Array) -> _Fit:
    """The scatter of least determinant whose distances d have mean ρ(d) = b, with the biweight ρ.

    b = (1 − n/N)/2 is the share of outliers it withstands; with b = 1/2, any n of 2n rows would be an exact
    fit. The cutoff of ρ makes it consistent at the normal law. The search is local, from several starts.
    """
    rows, size = data.shape
    share = (1 - size / rows) / 2
    _refuse_exact_fit(data)

    def normal_loss(cutoff: float) -> float:
        first, second, third = (_truncated_moment(size, k, cutoff) / cutoff**k for k in (1, 2, 3))
        return float(3 * first - 3 * second + third + special.chdtrc(size, cutoff))

    cutoff = optimize.brentq(lambda value: normal_loss(value) - share, 0.1, 4 * size / share)

    def slack(squares: Array) -> Array:
        return np.maximum(1 - squares / cutoff, 0)

    def scaled(fit: _Fit) -> _Fit:
        scale = _scale(_squared_distances(data, fit), lambda values: 1 - slack(values) ** 3, share)
        return fit[0], fit[1] * math.sqrt(scale)

    def step(fit: _Fit) -> _Fit:
        return scaled(_weighted(data, slack(_squared_distances(data, fit)) ** 2))

    def volume(fit: _Fit) -> float:
        return float(np.log(np.diag(fit[1])).sum())

    # Starts chosen by row number or by Mahalanobis distance keep the estimate affine equivariant.
    generator = np.random.default_rng(0)
    subsets = [generator.choice(rows, size + 1, replace=False) for _ in range(30)]
    starts = []
    for subset in [np.arange(rows), *subsets]:
        try:
            fit = _weighted(data[subset], np.ones(len(subset)))
            for _ in range(2):
                nearest = np.argsort(_squared_distances(data, fit))[: (rows + size + 1) // 2]
                fit = _weighted(data[nearest], np.ones(len(nearest)))
        except _Degenerate:
            continue
        starts.append(step(scaled(fit)))
    whole = scaled(_weighted(data, np.ones(rows)))
    return min((_fixed_point(step, fit) for fit in [whole, *sorted(starts, key=volume)[:2]]), key=volume)


def _refuse_exact_fit(data: Array) -> None:
    # The least determinant is then 0, which a local search can miss. The columns' medians are 0.
    if 2 * (data == 0).sum(axis=0).max() > sum(data.shape):
        raise _Degenerate


def _truncated_moment(size: int, power: int, cutoff: float) -> float:
    """E[S^power; S ≤ cutoff] for a chi-square S with `size` degrees of freedom."""
    return float(math.prod(range(size, size + 2 * power, 2)) * special.chdtr(size + 2 * power, cutoff))


def _scale(squares: Array, loss: Callable[[Array], Array], target: float) -> float:
    """The s with mean loss(squares / s) = target, for an increasing, bounded loss."""

    def excess(exponent: float) -> float:
        return float(loss(squares * math.exp(-exponent)).mean() - target)

    for reach in (0.1, 3, 60):
        if excess(-reach) > 0 > excess(reach):
            return math.exp(optimize.brentq(excess, -reach, reach, xtol=1e-13))
    raise _Degenerate


def _fixed_point(step: Callable[[_Fit], _Fit], fit: _Fit) -> _Fit:
    for _ in range(_MOST_STEPS):
        (location, factor), fit = fit, step(fit)
        change = np.vstack([fit[0] - location, fit[1] - factor])
        if np.abs(linalg.solve_triangular(factor, change.T, trans="T")).max() < _TOLERANCE:
            return fit[0], _regular(fit[1])
    raise _Degenerate


def _weighted(data: Array, weights: Array) -> _Fit:
    weights = weights / weights.sum()
    location = weights @ data
    return location, _factor(data - location, weights)


def _factor(centered: Array, weights: Array) -> Array:
    # QR does not square the condition number, which a gross outlier makes large.
    factor = np.linalg.qr(np.sqrt(weights)[:, None] * centered, mode="r")
    return _regular(factor * np.sign(np.diag(factor))[:, None])


def _regular(factor: Array) -> Array:
    if not np.diag(factor).min() > _FLAT:
        raise _Degenerate
    return factor


def _squared_distances(data: Array, fit: _Fit) -> Array:
    whitened = linalg.solve_triangular(fit[1], (data - fit[0]).T, trans="T", check_finite=False)
    return np.einsum("ij,ij->j", whitened, whitened)
