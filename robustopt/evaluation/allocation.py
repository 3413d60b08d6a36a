"""Euler allocation: a positively homogeneous risk is the sum of each position times its marginal risk."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt.ambiguity import Ambiguity
from robustopt.distributions import Empirical, Model
from robustopt.errors import ModelError, UnsupportedError
from robustopt.evaluation.adversary import Approach, Assessment, adversary
from robustopt.evaluation.assess import assess, simplest
from robustopt.evaluation.conic import PRIMAL, Levels, Primal
from robustopt.evaluation.moment_primal import MomentPrimal
from robustopt.evaluation.weights import branch_weights
from robustopt.losses import Loss
from robustopt.measures import Branch, Curve, Expectile, Measure


def _slopes(risk: Callable[[Array], float], point: Array, step: float) -> Array:
    parts = np.zeros(point.shape)
    for index in zip(*np.nonzero(point), strict=True) if point.ndim else [()]:
        change = np.zeros(point.shape)
        change[index] = step * point[index]
        parts[index] = (risk(point + change) - risk(point - change)) / (2 * step)
    return parts


def _stress(
    measure: Measure, loss: Loss, ambiguity: Ambiguity, approach: Approach, found: Assessment
) -> tuple[Array, Array] | None:
    """Scenarios and weights whose weighted loss is the risk, from the adversary's own distributions."""
    if found.worst:
        model = found.worst()
        if not isinstance(model, Empirical):
            return None
        candidates = [_weighted(branch, loss, model) for branch in measure.branches]
    elif approach == "MA2" and isinstance(opponent := adversary(simplest(ambiguity), loss), Primal):
        if isinstance(opponent, MomentPrimal):
            opponent.admit_lost_variance()
        candidates = [_aggregated(branch, loss, opponent, found) for branch in measure.branches]
    else:
        return None
    return max(candidates, key=lambda stress: stress[1] @ loss.on(stress[0]))


def _weighted(branch: Branch, loss: Loss, model: Model) -> tuple[Array, Array]:
    assert isinstance(model, Empirical)
    return model.rows, branch_weights(branch, loss.on(model.rows), model.weights)


def _aggregated(branch: Branch, loss: Loss, opponent: Primal, found: Assessment) -> tuple[Array, Array]:
    """Under MA2 each ES has an adversary of its own, and an expectile has two: for the mean and for the stop-loss."""

    def at_level(tail: float, weight: float) -> tuple[Array, Array]:
        shortfall = Branch(Curve([(tail, 1.0)]))
        worst = opponent.worst(shortfall).worst
        assert worst is not None
        rows, weights = _weighted(shortfall, loss, worst())
        return rows, weight * weights

    curve = branch.curve if branch.curve.is_mixture else branch.curve.chords(found.knots())
    parts = [at_level(tail, weight) for tail, weight in curve.hinges.items()]
    for weight, extra in branch.extras:
        assert isinstance(extra, Expectile)
        value = opponent.aggregate(extra.branches[0], 2).value
        model = opponent.maximize(Levels(np.array([0.0, 1.0]), np.array([0.0, value]))).model()
        assert isinstance(model, Empirical)
        excess = (extra.odds - 1) * model.weights * (loss.on(model.rows) > value)
        share = weight / (1 + excess.sum())
        parts += [at_level(1.0, share), (model.rows, share * excess)]
    return np.vstack([rows for rows, _ in parts]), np.concatenate([weights for _, weights in parts])


def euler_parts(
    measure: Measure,
    loss: Loss,
    ambiguity: Ambiguity,
    approach: Approach,
    decision: cp.Variable,
    found: Assessment,
) -> Array:
    """The adversary's weights are held fixed where they are known, so that the parts add up at a kink too."""
    point, fixed = np.array(decision.value, dtype=float), loss.fixed()
    probes = ambiguity.nominal.rvs(8, 0).reshape(8, -1)
    single, double = fixed.on(probes), loss.fixed({decision.id: 2 * point}).on(probes)
    if np.abs(double - 2 * single).max() > 1e-9 * np.abs(double).max():
        raise ModelError(
            f"The loss is not proportional to {decision.name()}, so no Euler allocation sums to its risk. "
            "Leave out any fixed cost. For a loss relative to an index, with weights w that sum to 1, "
            'write w @ (X["INDEX"] - X[stocks]) in place of X["INDEX"] - w @ X[stocks].'
        )

    def evaluated(at: Array) -> float:
        return assess(measure, loss.fixed({decision.id: at}), ambiguity, approach).value

    def adds_up(parts: Array) -> bool:
        return bool(abs(parts.sum() - found.value) <= 1e-6 * max(found.size, np.abs(parts).sum()))

    scenarios = found.stress() if found.stress else None
    if scenarios is None and (PRIMAL in found.method or not fixed.is_affine):
        scenarios = _stress(measure, fixed, ambiguity, approach, found)
    if scenarios is None:
        parts = _slopes(evaluated, point, 1e-3 if PRIMAL in found.method else 1e-5)
    else:
        rows, weights = (part[scenarios[1] != 0] for part in scenarios)

        def stressed(at: Array) -> float:
            return float(weights @ loss.fixed({decision.id: at}).on(rows))

        parts = _slopes(stressed, point, 0.5 if loss.expression.is_affine() else 1e-6)
        if not adds_up(parts):
            # A scenario lies on a kink of the loss. The slopes on any one side of it add up.
            stretch = 1 + 1e-6 * np.random.default_rng(0).uniform(-1, 1, point.shape)
            parts = _slopes(stressed, stretch * point, 1e-8) / stretch
    if not adds_up(parts):
        raise UnsupportedError(
            "The risk has a kink at this decision, where its slopes do not add up to it. "
            "Move the decision slightly, or allocate the worst case instead."
        )
    return parts
