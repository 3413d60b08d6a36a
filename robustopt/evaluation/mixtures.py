"""The worst mixture of some laws for a concave distortion, or EVaR, or their sum.

A distortion is ∫ g(P(loss > x)) dx, and that probability is linear in the shares. So the members' tails are tabulated
once, at the nodes of a quadrature in x, and the risk and its slopes at any shares are then sums.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logsumexp

from robustopt._checks import Array
from robustopt.distributions import Law, Mixture
from robustopt.distributions.combined import landmarks
from robustopt.evaluation.game import best_mixture
from robustopt.measures import Branch, EVaR
from robustopt.measures.entropic import entropic_parts

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_AROUND_KINK = np.outer([-1, 1], np.geomspace(1e-5, 0.3, 120)).ravel()  # In logits.


def _entropic_tangent(measure: EVaR, laws: Sequence[Law], shares: Array) -> Array:
    value, t = measure.on_light_tail(Mixture(laws, shares))
    logs = np.array([law.log_mgf(1 / t) for law in laws])
    return value + t * np.expm1(logs - logsumexp(logs, b=shares))


def _on_panels(branch: Branch, laws: Sequence[Law], edges: Array, unit: float) -> Array:
    curve, edges = branch.curve, np.unique(edges[np.isfinite(edges)])
    halves = np.diff(edges)[:, None] / 2
    points, widths = (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel() / unit
    above, below = np.stack([np.array(law.tails(points)) for law in laws], axis=1)
    # Left of the middle the risk is counted down from g(1), where the small probability has its digits.
    is_right, mirrored = above.mean(axis=0) < 0.5, curve.mirrored()
    small = np.where(is_right, above, -below)

    def tangent(shares: Array) -> Array:
        tail, body = (np.clip(shares @ side, 1e-200, 1) for side in (above, below))
        risk = widths @ np.where(is_right, curve.continuous(tail), mirrored.continuous(body))
        slopes = small @ (widths * curve.slope(tail, body))
        others = sum(weight * _entropic_tangent(one, laws, shares) for weight, one in entropic_parts(branch))
        return risk + slopes - shares @ slopes + others / unit

    return best_mixture(tangent, list(np.eye(len(laws))))


def worst_shares(branch: Branch, laws: Sequence[Law], unit: float) -> Array:
    """The shares of the mixture with the largest risk. `unit` is the size of the laws' variation."""
    curve, edges = branch.curve, np.concatenate([landmarks(law) for law in laws])
    shares = _on_panels(branch, laws, edges, unit)
    if not len(kinks := curve.breaks[(curve.breaks > 0) & (curve.breaks < 1)]):
        return shares
    # The integrand bends where the mixture's tail meets a kink of g, which is known only now.
    logits = np.add.outer(np.log(kinks / (1 - kinks)), _AROUND_KINK[:: 1 + len(kinks) // 20]).ravel()
    return _on_panels(
        branch, laws, np.append(edges, Mixture(laws, shares).quantile(expit(logits), expit(-logits))), unit
    )
