"""The peers' side of a benchmark. `run.py` calls this in an environment of their own.

Usage: peers.py JOB DATA.npy [ARGUMENT]. It prints the seconds taken and the weights found, as JSON.
"""

import json
import sys
import time
import warnings

import cvqp
import numpy as np
import rsome
from rsome import dro, lpg_solver
from skfolio import RiskMeasure
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import DistributionallyRobustCVaR, MeanRisk

RADIUS, LEVEL = 0.002, 0.95


def skfolio_wasserstein(returns):
    return DistributionallyRobustCVaR(cvar_beta=LEVEL, wasserstein_ball_radius=RADIUS).fit(returns).weights_


def skfolio_gini(returns):
    return MeanRisk(risk_measure=RiskMeasure.GINI_MEAN_DIFFERENCE).fit(returns).weights_


def skfolio_walk_forward(returns):
    model = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=LEVEL)
    return [one.weights for one in cross_val_predict(model, returns, cv=WalkForward(test_size=1, train_size=250))]


def rsome_wasserstein(returns):
    count, size = returns.shape
    model = dro.Model(count)
    x, distance = model.rvar(size), model.rvar()
    ball = model.ambiguity()
    for index, row in enumerate(returns):
        ball[index].suppset(rsome.norm(x - row, 1) <= distance)
    ball.exptset(rsome.E(distance) <= RADIUS)
    ball.probset(model.p == 1 / count)
    w, threshold, tail = model.dvar(size), model.dvar(), 1 / (1 - LEVEL)
    pieces = -x @ w + threshold, -(1 + tail) * (x @ w) + (1 - tail) * threshold
    model.minsup(rsome.E(rsome.maxof(*pieces)), ball)
    model.st(w >= 0, w.sum() == 1)
    model.solve(lpg_solver, display=False)
    return w.get()


def cvqp_limit(returns, limit, tolerance):
    size = returns.shape[1]
    rows, lower, upper = np.vstack([np.ones(size), np.eye(size)]), np.eye(size + 1)[0], np.ones(size + 1)
    settings = cvqp.Settings(abstol=tolerance, reltol=tolerance, time_limit=120)
    return cvqp.solve(
        np.cov(returns.T), -returns.mean(axis=0), -returns, rows, lower, upper, LEVEL, limit, settings=settings
    ).x


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data, start = np.load(sys.argv[2]), time.perf_counter()
    weights = globals()[sys.argv[1]](data, *map(float, sys.argv[3:]))
    print(json.dumps({"seconds": time.perf_counter() - start, "weights": np.asarray(weights).tolist()}))
