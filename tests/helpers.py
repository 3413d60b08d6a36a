"""Risk written out in plain NumPy and cvxpy, sharing nothing with the package."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import robustopt as ro

# Mixtures of ES, as {level: weight}.
MEAN, TAIL, BLEND = {0.0: 1.0}, {0.8: 1.0}, {0.0: 0.2, 0.45: 0.3, 0.85: 0.5}


def close(value, rel=2e-6, abs=1e-8):
    return pytest.approx(value, rel=rel, abs=abs)


def term(approach, measure, loss, ambiguity):
    if approach == "WR":
        return ro.worst_case(measure, loss, ambiguity)
    return ro.aggregated(measure, loss, ambiguity, order=int(approach[-1]))


def mixture(levels):
    return sum(weight * ro.ES(level) for level, weight in levels.items())


def equal(count):
    return np.full(count, 1 / count)


def distorted(g, losses, weights=None):
    """The Choquet integral of a sample."""
    losses = np.asarray(losses, dtype=float)
    weights = equal(len(losses)) if weights is None else np.asarray(weights)
    order = np.argsort(-losses)
    tails = np.append(0, np.cumsum(weights[order])).clip(0, 1)
    tails[-1] = 1
    return losses[order] @ np.diff([g(tail) for tail in tails])


def shortfall(levels, losses, weights=None):
    return distorted(lambda t: sum(w * min(t / (1 - level), 1) for level, w in levels.items()), losses, weights)


def quantile(level, losses, weights=None):
    weights = equal(len(losses)) if weights is None else np.asarray(weights)
    order = np.argsort(losses)
    return np.asarray(losses)[order][np.argmax(np.cumsum(weights[order]) >= level - 1e-12)]


def expectile(level, losses, weights=None):
    weights = equal(len(losses)) if weights is None else np.asarray(weights)
    return brentq(
        lambda x: weights @ (np.where(losses > x, level, 1 - level) * (losses - x)),
        losses.min() - 1,
        losses.max() + 1,
        xtol=1e-13,
    )


def cvx_shortfall(level, losses, weights=None):
    """Rockafellar and Uryasev's formula, for a problem that minimizes it or bounds it above."""
    threshold = cp.Variable()
    weights = equal(losses.size) if weights is None else weights
    return threshold + weights @ cp.pos(losses - threshold) / (1 - level)


def optimum(objective, constraints=(), solver="CLARABEL"):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(solver=solver)
    assert problem.status.startswith("optimal")
    return problem.value


def primal(levels, losses, probabilities, constraints, solver="CLARABEL"):
    """The largest mixture of ES of fixed losses, over probabilities that meet the constraints."""
    tails = {level: cp.Variable(len(losses), nonneg=True) for level in levels}
    limits = [probabilities >= 0, cp.sum(probabilities) == 1, *constraints]
    for level, tail in tails.items():
        limits += [(1 - level) * tail <= probabilities, cp.sum(tail) == 1]
    return optimum(cp.Maximize(sum(levels[level] * losses @ tail for level, tail in tails.items())), limits, solver)


def by_approach(approach, levels, worst):
    """WR faces one adversary. On a convex set MA2 faces one at each level."""
    return worst(levels) if approach == "WR" else sum(w * worst({level: 1.0}) for level, w in levels.items())


def evaluated_and_compiled(risk, variable, point, **options):
    """The risk at a decision: from the evaluator, and from the program with the decision held there."""
    variable.value = point
    value = risk.value
    return [value, ro.Problem(cp.Minimize(risk), [variable == point]).solve(**options).bound]


def scalar_risks(approach, measure, ambiguity, sign=1.0):
    """The risk of sign·X for a scalar X, evaluated and compiled."""
    size = cp.Variable(nonneg=True)
    return evaluated_and_compiled(term(approach, measure, sign * size * ro.Random(), ambiguity), size, 1.0)


def least(risk, constraints=(), **options):
    return ro.Problem(cp.Minimize(risk), list(constraints)).solve(**options).value


def returns(seed=0, rows=12, columns=3):
    generator = np.random.default_rng(seed)
    return 0.2 + generator.normal(size=(rows, columns)) @ (
        np.eye(columns) + 0.3 * generator.normal(size=(columns,) * 2)
    )


def alternate(*axes):
    """Every other combination, in a checkerboard pattern."""
    cells = itertools.product(*(enumerate(axis) for axis in axes))
    return [tuple(value for _, value in cell) for cell in cells if sum(index for index, _ in cell) % 2 == 0]


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
