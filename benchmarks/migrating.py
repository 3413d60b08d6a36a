"""Check docs/migrating.md against RSOME, skfolio and PyPortfolioOpt: python benchmarks/migrating.py.

Each case here has a twin of the same name in `migrating_peer.py`, and the two must return the same numbers. The code in
each row of the page's tables must occur in one such pair. The script exits with an error if either fails.
"""

import inspect
import json
import re
import subprocess
import sys
import tempfile
from contextlib import chdir
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
from harness import HERE, peers_python

import robustopt as ro
from robustopt.estimators import RobustPortfolio

AGREEMENT = 1e-3  # Of the largest number. The peers run at their default accuracy, and weights are compared too.
CASES = []

# The drift keeps the best ratios away from a single stock, where any formula would agree.
returns = ro.datasets.simulated_returns(250).drop(columns="AMD").iloc[:, :10] + 0.002
samples, N, n = 100 * returns.to_numpy()[:20, :3], 20, 3
a, b, c = np.array([2.0, 3.0, 4.0]), 9.5, np.array([3.0, 4.0, 6.0])
mean, spread = np.array([0.1, 0.2, -0.1]), 0.4
held = np.full(returns.shape[1], 1 / returns.shape[1])
centred = returns - returns.mean()
plain = partial(RobustPortfolio, ambiguity="sample")


def markowitz(returns, **options):
    model = RobustPortfolio(risk="mean-std:1", ambiguity="mean-covariance", expected_returns=returns.mean(), **options)
    return model.fit(returns - returns.mean())


def case(function):
    CASES.append(function)
    return function


def least(objective, constraints=()):
    return [ro.Problem(cp.Minimize(objective), constraints).solve().value]


@case
def rsome_knapsack():
    x = cp.Variable(n, integer=True)
    z = ro.Random(n)
    zset = ro.Region([cp.abs(z) <= 1, cp.norm(z, 1) <= 1.5])
    constraints = [*ro.for_all((a + z) @ x <= b, zset), x >= 0]
    result = ro.Problem(cp.Maximize(c @ x), constraints).solve()
    return [result.value, *x.value]


@case
def rsome_worst_cost():
    x, z = cp.Variable(n), ro.Random(n)
    cost, zset = (a + 3 * z) @ x, ro.Region(cp.norm(z) <= 1)
    objective = cp.Minimize(ro.worst_case(ro.Mean(), cost, zset))
    return [ro.Problem(objective, [x >= 0, cp.sum(x) == 1]).solve().value]


def production(y, z):
    stock, zset = cp.cumsum(y - 2 - z), ro.Region(cp.abs(z) <= 1)
    cost = ro.worst_case(ro.Mean(), np.array([1, 3, 2]) @ y, zset)
    return least(cost, ro.for_all([y >= 0, stock >= 0, stock <= 4.5], zset))


@case
def rsome_rule():
    z = ro.Random(n)
    y = ro.Policy(n, z)
    return production(y, z)


@case
def rsome_rule_on_the_past():
    z = ro.Random(n)
    y = ro.Policy(n, z, sees=np.tri(n, k=-1))
    return production(y, z)


def worst_expectation(z, fset):
    x = cp.Variable(n)
    return least(ro.worst_case(ro.Mean(), cp.maximum(3 * (z @ c - cp.sum(x)), cp.sum(x) - z @ c), fset))


@case
def rsome_mean_and_range():
    x, z = cp.Variable(n), ro.Random(n)
    fset = ro.Moments(ro.expect(z) == mean, support=(-1, 1))
    f, g = z @ c - cp.sum(x), 2 * (cp.sum(x) - z @ c)
    objective = cp.Minimize(ro.worst_case(ro.Mean(), cp.maximum(f, g), fset))
    return [ro.Problem(objective).solve().value]


@case
def rsome_deviation():
    z = ro.Random(n)
    return worst_expectation(z, ro.Moments(ro.expect(cp.abs(z - mean)) <= spread))


@case
def rsome_wasserstein():
    r = 0.3
    return worst_expectation(ro.Random(n), ro.Wasserstein(samples, r, p=1, norm=2))


@case
def rsome_total_variation():
    r = 0.3
    return worst_expectation(ro.Random(n), ro.TotalVariation(samples, r / 2))


@case
def rsome_kullback_leibler():
    r = 0.1
    return worst_expectation(ro.Random(n), ro.KullbackLeibler(samples, r))


@case
def rsome_recourse():
    x, y, z = cp.Variable(n, nonneg=True), cp.Variable(n), ro.Random(n)
    later = ro.recourse(c @ y, [y >= 0, x + y >= z], [y])
    return least(cp.sum(x) + ro.worst_case(ro.Mean(), later, samples))


def weights(model):
    return model.fit(returns).weights_


@case
def skfolio_variance():
    return plain(risk="mean-std:1").fit(returns - returns.mean()).weights_


@case
def skfolio_cvar():
    return weights(plain(risk="es:0.9"))


@case
def skfolio_evar():
    return weights(plain(risk="evar:0.9"))


@case
def skfolio_gini():
    return weights(plain(risk="gini"))


@case
def skfolio_ratio():
    return weights(plain(objective="ratio", riskless=1e-4))


@case
def skfolio_return():
    return weights(plain(objective="return", max_risk=0.03))


@case
def skfolio_parity():
    return weights(plain(objective="parity"))


@case
def skfolio_wasserstein():
    return weights(RobustPortfolio(risk="mean + 2*es:0.95", radius=0.002, p=1, norm=1, support=(-1, None)))


@case
def skfolio_bounds():
    return weights(plain(min_weight=-0.1, max_weight=0.3))


@case
def skfolio_target():
    return weights(plain(target_return=0.003))


@case
def skfolio_group():
    return weights(plain(groups=[(["AAPL", "MSFT"], 0.6, None)]))


@case
def skfolio_costs():
    return weights(plain(turnover_cost=0.002, previous_weights=held))


@case
def skfolio_walk_forward():
    model = plain()
    return ro.backtest(model, returns, train=120, hold=50, drop_last=True).returns.iloc[:, 0]


@case
def pypfopt_returns():
    return ro.read_returns("prices.csv").to_numpy().ravel()


@case
def pypfopt_variance():
    return markowitz(returns).weights_


@case
def pypfopt_sharpe():
    return markowitz(returns, objective="ratio", riskless=0.02 / 252).weights_


@case
def pypfopt_target_return():
    return markowitz(returns, target_return=0.7 / 252).weights_


@case
def pypfopt_target_risk():
    return markowitz(returns, objective="return", max_risk=0.25 / 252**0.5).weights_


@case
def pypfopt_utility():
    return RobustPortfolio(risk="mean-variance:5", ambiguity="mean-covariance").fit(returns).weights_


@case
def pypfopt_cvar():
    return RobustPortfolio(risk="es:0.9", ambiguity="sample").fit(returns).weights_


@case
def pypfopt_bounds():
    return markowitz(returns, min_weight=-0.1, max_weight=0.3).weights_


@case
def pypfopt_sector():
    return markowitz(returns, groups=[(["AAPL", "MSFT"], 0.5, 0.6)]).weights_


@case
def pypfopt_constraint():
    return markowitz(returns, constraints=lambda w: w[0] >= w[3]).weights_


@case
def pypfopt_shrinkage():
    return markowitz(returns, estimator="ledoit-wolf").weights_


@case
def pypfopt_volatility():
    model = markowitz(returns)
    return [model.risk_ * 252**0.5]


@case
def convention_signs_and_levels():
    return [ro.ES(0.95)(-returns @ held), ro.VaR(0.95)(-returns @ held)]


@case
def convention_years():
    return [*((1 + returns).prod() ** (252 / len(returns)) - 1), *(252 * returns.var())]


@case
def convention_support():
    model = partial(RobustPortfolio, risk="mean + es:0.95", p=1, norm=1, support=(-1, None))
    return [model(radius=radius).fit(returns).risk_ for radius in (0.02, 1)]


@case
def convention_gini():
    rows = len(returns)
    return [2 * rows / (rows - 1) * ro.Gini()(-returns @ held)]


@case
def convention_deviation():
    rows = len(returns)
    return [(rows / (rows - 1)) ** 0.5 * ro.MeanStd(1)(-centred @ held)]


@case
def convention_turnover():
    return weights(plain(constraints=lambda w: cp.abs(w - held) <= 0.05))


def holds(source, cell):
    """Whether all the code in a cell of a table occurs in some source code."""
    pieces = ["".join(piece.split()) for piece in re.findall("`(.+?)`", cell)]
    return bool(pieces) and all(piece in "".join(source.split()) for piece in pieces)


def main():
    python, different, sources = peers_python(), [], []
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        prices = 100 * pd.concat([0 * returns[:1], returns]).add(1).cumprod()
        prices.set_axis(pd.bdate_range("2024-01-01", periods=len(prices), name="Date")).to_csv("prices.csv")
        done = subprocess.run([python, HERE / "migrating_peer.py", "prices.csv"], check=True, stdout=subprocess.PIPE)
        answers = json.loads(done.stdout.splitlines()[-1])
        for one in CASES:
            (theirs, their_source), ours = answers[one.__name__], np.asarray(one())
            difference = np.abs(ours - theirs).max() / np.abs(ours).max()
            print(f"{one.__name__:30}{difference:.0e}", flush=True)
            different += [one.__name__] * (not difference <= AGREEMENT)
            sources.append((their_source, inspect.getsource(one)))
    rows = re.findall(r"^\| (.*`.*) \| (.+) \|$", (HERE.parent / "docs/migrating.md").read_text("utf-8"), re.MULTILINE)
    unchecked = [row for row in rows if not any(all(map(holds, pair, row)) for pair in sources)]
    print(f"{len(rows) - len(unchecked)} of the page's {len(rows)} rows have a case.")
    return f"The answers differ in {different}. No case has the rows {unchecked}." if different or unchecked else 0


if __name__ == "__main__":
    sys.exit(main())
