"""The estimator's objectives and limits on 500 stocks, against the same programs written by hand."""

import cvxpy as cp
import numpy as np
import workloads
from harness import row, timed
from ratios import LEVEL, RADIUS

import robustopt as ro
from robustopt.estimators import RobustPortfolio


def plain_risk(returns, w):
    threshold = cp.Variable()
    tail = cp.mean(cp.pos(-returns @ w - threshold)) / (1 - LEVEL)
    return threshold + tail + RADIUS / np.sqrt(1 - LEVEL) * cp.norm(w)


def cases(returns):
    """Each mandate's name, its arguments, and a function that solves it by hand."""
    count, assets = returns.shape
    mean, w, equal = returns.mean(axis=0), cp.Variable(assets), np.full(assets, 1 / assets)
    risk, invested = plain_risk(returns, w), [w >= 0, cp.sum(w) == 1]
    previous, betas = (np.arange(assets) % 10 == 0) / 50, np.cov(returns.T, returns @ equal)[-1]
    betas = betas[:-1] / betas[-1]
    safest = RobustPortfolio(radius=RADIUS).fit(returns)
    own = safest.predict(returns)
    error, fall = np.std(own - returns @ equal) / 2, 0.8 * np.max(np.maximum.accumulate(own.cumsum()) - own.cumsum())

    def least(*limits):
        return lambda: cp.Problem(cp.Minimize(risk), list(limits)).solve(solver="CLARABEL")

    def most_return():
        return cp.Problem(cp.Maximize(100 * mean @ w), [*invested, risk <= 1.5 * safest.risk_]).solve("CLARABEL") / 100

    def ratio():
        return cp.Problem(cp.Maximize(mean @ w), [w >= 0, risk <= 1]).solve(solver="CLARABEL")

    def parity():
        cp.Problem(cp.Minimize(risk - cp.mean(cp.log(w)))).solve(solver="CLARABEL")
        weights = w.value / w.value.sum()
        return ro.worst_case(ro.ES(LEVEL), -weights @ ro.Random(assets), ro.Wasserstein(returns, RADIUS)).value

    gains, peaks = np.vstack([0 * mean, returns.cumsum(axis=0)]) @ w, cp.Variable(count + 1)
    yield (
        "The most return under a cap on the risk",
        {"objective": "return", "max_risk": 1.5 * safest.risk_},
        most_return,
    )
    yield "The best ratio", {"objective": "ratio"}, ratio
    yield "Risk parity", {"objective": "parity"}, parity
    yield (
        "Turnover at most 30%, and a floor on beta",
        {"previous_weights": previous, "max_turnover": 0.3, "exposures": [(betas, 0.9, None)]},
        least(*invested, cp.norm1(w - previous) <= 0.3, betas @ w >= 0.9),
    )
    yield (
        "Short sales, leverage at most 1.6",
        {"min_weight": None, "max_leverage": 1.6},
        least(cp.sum(w) == 1, cp.norm1(w) <= 1.6),
    )
    yield (
        "Cash, and a floor on the return",
        {"budget": (0, 1), "target_return": mean.max() / 4},
        least(w >= 0, cp.sum(w) <= 1, 100 * mean @ w >= 25 * mean.max()),
    )
    yield (
        "A cap on the tracking error",
        {"benchmark": equal, "max_tracking_error": error},
        least(*invested, cp.norm(np.linalg.cholesky(np.cov(returns.T)).T @ (w - equal)) <= error),
    )
    yield (
        "A cap on the drawdown",
        {"max_drawdown": fall},
        least(*invested, cp.diff(peaks) >= 0, peaks >= gains, peaks - gains <= fall),
    )


def mandates():
    returns = workloads.skewed(1260, 500)
    for work, settings, by_hand in cases(returns):
        ours = timed(lambda settings=settings: RobustPortfolio(radius=RADIUS, **settings).fit(returns).result_.value)
        yield row(f"{work}, 1,260 × 500", "The plain program", timed(by_hand), ours)


RATIOS = (mandates,)
