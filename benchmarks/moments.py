"""Moment sets: a utility of one return against the general semidefinite program."""

from unittest.mock import patch

import cvxpy as cp
import numpy as np
import workloads
from harness import row, timed

import robustopt as ro
from robustopt.compiler import program


def utility():
    rows = workloads.real("DowJones")
    returns = workloads.simulated(300, 28) if rows is None else rows[-300:, :-1]
    points = np.linspace(-0.2, 0.2, 20)

    def solve():
        X, w = ro.Random(28), cp.Variable(28, nonneg=True)
        tangents = cp.multiply(np.exp(-10 * points), 0.1 + points - w @ X)  # Of exp(−10·w'X)/10.
        risk = ro.worst_case(ro.Mean(), cp.max(tangents), ro.MeanCovariance.from_samples(returns))
        return ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve().value

    general = tuple(rule for rule in program.TABLE if rule.name != "convex function of one return")
    with patch.object(program, "TABLE", general):
        theirs = timed(solve)
    yield row("20-piece utility of w'X on a moment set, 28 assets", "The general SDP", theirs, timed(solve))


def wide():
    returns = workloads.simulated(1000, 13_000)
    weights = np.full(13_000, 1 / 13_000)

    def by_covariance():
        deviation = np.sqrt(weights @ np.cov(returns, rowvar=False) @ weights)
        return -returns.mean(axis=0) @ weights + np.sqrt(19) * deviation + np.sqrt(20) * 0.002 * np.linalg.norm(weights)

    def ours():
        return ro.worst_case(ro.ES(0.95), -weights @ ro.Random(13_000), ro.Gelbrich.from_samples(returns, 0.002)).value

    work = "Gelbrich ES of given weights, 1,000 × 13,000"
    yield row(work, "The formula on `np.cov`", timed(by_covariance), timed(ours))


GROUPS = (utility, wide)
