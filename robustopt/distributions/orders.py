"""Stochastic orders and distances between distributions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from scipy.special import expit

from robustopt import _checks
from robustopt._checks import Array
from robustopt.distributions.law import Discrete
from robustopt.distributions.models import Elliptical, Empirical, Model, as_law, as_model
from robustopt.distributions.moments import Moments, square, square_root
from robustopt.distributions.numerics import integrate_tails
from robustopt.errors import ModelError, SolverError, UnsupportedError

_MOST_PAIRS = 4_000_000


def dominates(larger: Any, smaller: Any, order: int = 2, tolerance: float = 1e-9) -> bool:
    """Return whether the loss `larger` is at least as risky as the loss `smaller`.

    The test is exact for discrete distributions. Continuous ones are compared at 4,000 levels, out to tail
    probabilities of 1e-13.

    Args:
        larger: A sample of a loss, a model of one variable, or a `scipy.stats` distribution.
        smaller: Another, in the same form.
        order: 1 compares every quantile. 2 compares every expected shortfall, which is the increasing convex order.
        tolerance: The shortfall to overlook, as a fraction of the spread of the two distributions.
    """
    laws = as_law(larger, "larger"), as_law(smaller, "smaller")
    tails = np.concatenate([[0.0, 1.0], *(law.breaks for law in laws)])
    if not all(isinstance(law, Discrete) for law in laws):
        tails = np.append(tails, expit(np.linspace(-30, 30, 4000)))
    tails = np.unique(tails)
    if _checks.choice("order", order, (1, 2)) == 1:
        wide = np.diff(tails) > 1e-10 * np.minimum(tails[1:], 1 - tails[:-1]) + 1e-15 * tails[1:]
        # Just inside each stretch, so that a step in one law is met from both sides.
        tails = (
            np.concatenate([(tails[:-1] + share * np.diff(tails))[wide] for share in (1e-3, 1 - 1e-3)])
            if len(tails) > 4000
            else (tails[:-1] + np.diff(tails) / 2)[wide]
        )
        high, low = (law.quantile(tails, 1 - tails) for law in laws)
    else:
        high, low = (law.tail_integral(tails[1:]) / tails[1:] for law in laws)
    spread = max(float(np.ptp(law.ppf([0.01, 0.99]))) for law in laws)
    with np.errstate(invalid="ignore"):
        return bool(((high >= low) | (low - high <= tolerance * spread + 1e-11 * np.abs(high))).all())


def _pair(first: Any, second: Any) -> tuple[Model, Model]:
    one = as_model(first, "first")
    two = as_model(second, "second").aligned(one.labels, "second")
    if one.size != two.size:
        raise ModelError(f"first has {one.size} columns, but second has {two.size}.")
    return one, two


def wasserstein_distance(first: Any, second: Any, p: float = 2, norm: float = 2) -> float:
    """Return the least average distance by which the outcomes of one distribution must move to give another.

    The distance is in the units of X. It can be found for any two distributions of a scalar, for two samples of
    vectors, and, if p and norm are both 2, for two models of one elliptical family.

    Args:
        first: A sample, a model or a `scipy.stats` distribution.
        second: Another, in the same form.
        p: The order of the average, as for `Wasserstein`.
        norm: The norm that measures one move, as for `Wasserstein`.
    """
    one, two = _pair(first, second)
    p, norm = _checks.number("p", p, 1), norm if norm == math.inf else _checks.number("norm", norm, 1)
    if one.size == 1:
        a, b = as_law(one), as_law(two)
        breaks = np.union1d(a.breaks, b.breaks)
        if isinstance(a, Discrete) and isinstance(b, Discrete):
            edges = np.union1d([0.0, 1.0], breaks)
            middle = edges[:-1] + np.diff(edges) / 2
            return _power_mean(
                np.abs(a.quantile(middle, 1 - middle) - b.quantile(middle, 1 - middle)), np.diff(edges), p
            )
        probe = np.linspace(0.01, 0.99, 99)
        unit = float(np.abs(a.quantile(probe, 1 - probe) - b.quantile(probe, 1 - probe)).max()) or 1.0
        cost = integrate_tails(lambda t, u: (np.abs(a.quantile(t, u) - b.quantile(t, u)) / unit) ** p, breaks)
        return unit * cost ** (1 / p)
    if (
        isinstance(one, Elliptical)
        and isinstance(two, Elliptical)
        and one.standard.dof == two.standard.dof
        and p == norm == 2
    ):
        return gelbrich_distance(one, two)
    if not (isinstance(one, Empirical) and isinstance(two, Empirical)):
        raise UnsupportedError(
            "This Wasserstein distance has no exact formula. gelbrich_distance bounds it from below at p=2."
        )
    rows, columns = len(one.rows), len(two.rows)
    if rows * columns > _MOST_PAIRS:
        raise UnsupportedError(
            f"The transport plan has {rows * columns:,} entries, and the limit is {_MOST_PAIRS:,}. Use fewer rows."
        )
    distances = (
        cdist(one.rows, two.rows, "chebyshev") if math.isinf(norm) else cdist(one.rows, two.rows, "minkowski", p=norm)
    )
    return _transport(distances, one.weights, two.weights, p)


def _power_mean(distances: Array, masses: Array, p: float) -> float:
    unit = distances.max() or 1.0
    return float(unit * (masses @ (distances / unit) ** p) ** (1 / p))


def _transport(distances: Array, sources: Array, sinks: Array, p: float) -> float:
    """The solver cannot rank costs far below its unit, so the unit follows the answer until the two agree."""
    (rows, columns), flat, unit = distances.shape, distances.ravel(), distances.mean() or 1.0
    margins = sp.vstack([sp.kron(sp.eye(rows), np.ones((1, columns))), sp.kron(np.ones((1, rows)), sp.eye(columns))])
    accuracy = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for _ in range(100):
        costs = np.minimum(flat / unit, 1e9 ** (1 / p)) ** p  # The cap keeps the optimum a lower bound.
        plan = linprog(costs, A_eq=margins, b_eq=np.append(sources, sinks), options=accuracy)
        if not plan.success:
            raise SolverError(f"The transport problem could not be solved: {plan.message}")
        used = plan.x > 1e-13
        found = _power_mean(flat[used], plan.x[used], p)
        if not found or (plan.fun > 1e-3 and abs(unit * plan.fun ** (1 / p) / found - 1) < 1e-7):
            return found
        unit = found
    raise SolverError("The transport costs differ too widely in size for the solver. Use a smaller p.")


def _moments(value: Any, name: str) -> Moments:
    if isinstance(value, tuple) and len(value) == 2:
        return Moments.given(*value)
    if isinstance(getattr(value, "moments", None), Moments):
        return value.moments
    model = as_model(value, name)
    if isinstance(model, Empirical):
        return model.moments(ddof=0)
    if model.size == 1:
        return Moments.given(as_law(model).mean(), as_law(model).var())
    return model.moments if isinstance(model, Elliptical) else Moments.given(model.mean, model.cov)  # type: ignore[attr-defined]


def gelbrich_distance(first: Any, second: Any, metric: Any = None) -> float:
    """Return the Gelbrich distance between two means and covariances, in the units of X.

    Args:
        first: A pair (mean, cov), a model or a sample. The covariance of a sample of N rows divides by N here.
        second: Another, in the same form.
        metric: A positive definite matrix, as for `Gelbrich`. By default the identity.
    """
    one, two = _moments(first, "first"), _moments(second, "second")
    if (order := _checks.order("second", two.labels, one.labels)) is not None and one.labels:
        two = two.reordered(order, one.labels)
    if len(one.mean) != len(two.mean):
        raise ModelError(f"first has {len(one.mean)} components, but second has {len(two.mean)}.")
    width = max(one.factor.shape[1], two.factor.shape[1])
    shift, a, b = (
        one.mean - two.mean,
        *(np.pad(m.factor, ((0, 0), (0, width - m.factor.shape[1]))) for m in (one, two)),
    )
    if metric is not None:
        root = square_root("metric", square("metric", metric, len(shift), one.labels)).T
        shift, a, b = root @ shift, root @ a, root @ b
    # Rotating one factor onto the other avoids the cancellation in the trace formula.
    left, _, right = np.linalg.svd(b.T @ a)
    return math.hypot(np.linalg.norm(shift), np.linalg.norm(a - b @ left @ right))
