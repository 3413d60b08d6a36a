"""Evidence for the misprints: a small case as printed, as corrected, and by an independent route."""

import math

import cvxpy as cp
import numpy as np
from formulas import MARGINALS, PRINTED_MARGINALS, least_over_marginals, worst
from scipy import optimize, stats

import robustopt as ro

LOSSES = np.array([0.0, 1, 4, 9])
EQUAL = np.full(4, 0.25)


def least(objective, constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


def box_dual(right_side, width):
    """The worst mean over a box of probabilities, by the dual in (EC.14)."""
    z, xi, gamma = cp.Variable(), cp.Variable(4, nonneg=True), cp.Variable(4, nonpos=True)
    return least(EQUAL @ LOSSES + width * cp.sum(xi - gamma), [z + xi + gamma == right_side])


def ellipsoid_dual(radius, as_printed):
    """The worst mean over an ellipsoid, by the dual in (EC.15)."""
    z, zeta, xi, gamma = cp.Variable(), cp.Variable(), cp.Variable(4), cp.Variable(4)
    # The printed ‖ξ‖ ≥ ζ is not convex. It holds whenever ζ ≤ 0, so that part of it bounds the minimum from above.
    signs = [zeta <= 0, gamma <= 0] if as_printed else [cp.norm(xi) <= zeta, gamma >= 0]
    return least(EQUAL @ LOSSES + zeta + EQUAL @ gamma, [radius * (z - gamma - LOSSES) == xi, *signs])


def unimodal_var(tail):
    """The worst VaR of a symmetric unimodal law with variance 1, by LPs over mixtures of centred uniform laws."""
    widths = np.linspace(0.002, 8, 4000)
    moments = np.array([np.ones_like(widths), widths**2 / 3])

    def excess(x):
        return -optimize.linprog(-np.maximum(1 - x / widths, 0) / 2, A_eq=moments, b_eq=[1, 1]).fun - tail

    return optimize.brentq(excess, 0.1, 4, xtol=1e-6)


def three_point_es(tail):
    """The ES of a symmetric law on three points with variance 1."""
    end = 1 / math.sqrt(2 * (1 - tail))
    return ro.ES(1 - tail)(ro.Empirical([-end, 0, end], [1 - tail, 2 * tail - 1, 1 - tail]))


def cases():
    """Each case's name, its value as printed and as corrected, and the check with its source."""
    box, ellipsoid = ro.Box(LOSSES, 0.15, 0.35), ro.Ellipsoid(LOSSES, 0.4)
    yield "(EC.14)", box_dual(0, 0.1), box_dual(LOSSES, 0.1), worst(ro.Mean(), box), "`Box`"
    yield "(EC.15)", ellipsoid_dual(0.4, True), ellipsoid_dual(0.4, False), worst(ro.Mean(), ellipsoid), "`Ellipsoid`"

    tail = 0.25
    ours = worst(ro.VaR(1 - tail), ro.MeanCovariance(0, 1, "symmetric-unimodal"))
    yield f"Proposition 7 (iii), β = {tail}", 2 / (3 * math.sqrt(2 * tail)), ours, unimodal_var(tail), "An LP"

    tail = 0.75
    printed, ours = math.sqrt((1 - tail) / (2 * tail)), worst(ro.ES(1 - tail), ro.MeanCovariance(0, 1, "symmetric"))
    yield f"Proposition 8 (ii), β = {tail}", printed, ours, three_point_es(tail), "A three-point law"

    # With a bound on the variance, the worst law has the largest mean and the largest variance at once.
    gamma1, gamma2, measure = 0.5, 1.5, ro.ES(0.95)
    printed, ours = worst(measure, ro.MeanCovariance(gamma1**0.5, gamma2)), ro.DelageYe(0, 1, gamma1, gamma2)
    scan = max(worst(measure, ro.MeanCovariance(m, gamma2 - m**2)) for m in np.linspace(0, gamma1**0.5, 101))
    yield "Delage–Ye set, ES(0.95)", printed, worst(measure, ours), scan, "A scan over the mean"

    others = {
        "Pareto": ("starting at 1", lambda s: stats.pareto(3 + s)),
        "Normal": ("by deviation", lambda s: stats.norm(1, 1 + s)),
        "Exponential": ("by mean", lambda s: stats.expon(scale=1 + s)),
    }
    for name, (reading, other) in others.items():
        penalty, printed = PRINTED_MARGINALS[name, 3][:2]
        values = [least_over_marginals(measure, family, 3, penalty) for family in (other, MARGINALS[name])]
        yield f"Table 3, n = 3, {name} {reading}", *values, printed, "The table's own entry"


def tables():
    names = ("As printed or misread", "Corrected", "Check")
    rows = [
        {"Case": case}
        | {name: f"{value:.4f}" for name, value in zip(names, values, strict=True)}
        | {"Check by": source}
        for case, *values, source in cases()
    ]
    yield "Misprints", rows
