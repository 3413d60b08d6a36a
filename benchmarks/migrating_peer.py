"""The peers' side of `migrating.py`, run in their environment: migrating_peer.py PRICES.csv.

Each function of `CASES` returns some numbers. They are printed as JSON, with the function's source.
"""

import inspect
import json
import sys
import warnings

import numpy as np
import pandas as pd
import rsome as rso
from pypfopt import CovarianceShrinkage, EfficientCVaR, EfficientFrontier
from pypfopt.expected_returns import mean_historical_return, returns_from_prices
from pypfopt.risk_models import sample_cov
from rsome import E, dro, eco_solver, ro
from skfolio import Portfolio, RiskMeasure
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import DistributionallyRobustCVaR, MeanRisk, ObjectiveFunction, RiskBudgeting
from skfolio.preprocessing import prices_to_returns

CASES = []
prices = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True)
returns = prices_to_returns(prices)
samples, N, n = 100 * returns.to_numpy()[:20, :3], 20, 3
a, b, c = np.array([2.0, 3.0, 4.0]), 9.5, np.array([3.0, 4.0, 6.0])
mean, spread = np.array([0.1, 0.2, -0.1]), 0.4
held = np.full(returns.shape[1], 1 / returns.shape[1])
CVAR, EVAR, GINI = RiskMeasure.CVAR, RiskMeasure.EVAR, RiskMeasure.GINI_MEAN_DIFFERENCE
MAXIMIZE_RATIO, MAXIMIZE_RETURN = ObjectiveFunction.MAXIMIZE_RATIO, ObjectiveFunction.MAXIMIZE_RETURN
mu, S = mean_historical_return(prices, compounding=False), sample_cov(prices)


def case(function):
    CASES.append(function)
    return function


@case
def rsome_knapsack():
    m = ro.Model()
    x = m.dvar(n, vtype="I")
    z = m.rvar(n)
    zset = (abs(z) <= 1, rso.norm(z, 1) <= 1.5)
    m.st(((a + z) @ x <= b).forall(zset), x >= 0)
    m.max(c @ x)
    m.solve(display=False)
    return [m.get(), *x.get()]


@case
def rsome_worst_cost():
    m = ro.Model()
    x, z = m.dvar(n), m.rvar(n)
    cost, zset = (a + 3 * z) @ x, rso.norm(z) <= 1
    m.minmax(cost, zset)
    m.st(x >= 0, x.sum() == 1)
    m.solve(eco_solver, display=False)
    return [m.get()]


def production(m, y, z):
    """Each period's production y meets a demand of 2 + z, and the stock is limited."""
    stock = np.tri(n) @ (y - 2 - z)
    m.minmax(np.array([1, 3, 2]) @ y, abs(z) <= 1)
    m.st(y >= 0, stock >= 0, stock <= 4.5)
    m.solve(display=False)
    return [m.get()]


@case
def rsome_rule():
    m = ro.Model()
    z = m.rvar(n)
    y = m.ldr(n)
    y.adapt(z)
    return production(m, y, z)


@case
def rsome_rule_on_the_past():
    m = ro.Model()
    z, y = m.rvar(n), m.ldr(n)
    for t in range(1, n):
        y[t].adapt(z[:t])
    return production(m, y, z)


def worst_expectation(m, z, fset):
    """The least worst-case expectation of the larger of two costs."""
    x = m.dvar(n)
    m.minsup(E(rso.maxof(3 * (z @ c - x.sum()), x.sum() - z @ c)), fset)
    m.solve(eco_solver, display=False)
    return [m.get()]


@case
def rsome_mean_and_range():
    m = dro.Model()
    z, fset = m.rvar(n), m.ambiguity()
    fset.suppset(abs(z) <= 1)
    fset.exptset(E(z) == mean)
    x = m.dvar(n)
    f, g = z @ c - x.sum(), 2 * (x.sum() - z @ c)
    m.minsup(E(rso.maxof(f, g)), fset)
    m.solve(display=False)
    return [m.get()]


@case
def rsome_deviation():
    m = dro.Model()
    z, u, fset = m.rvar(n), m.rvar(n), m.ambiguity()
    fset.suppset(abs(z - mean) <= u)
    fset.exptset(E(u) <= spread)
    return worst_expectation(m, z, fset)


@case
def rsome_wasserstein():
    m, r = dro.Model(N), 0.3
    z, u, fset = m.rvar(n), m.rvar(), m.ambiguity()
    for s in range(N):
        fset[s].suppset(rso.norm(z - samples[s]) <= u)
    fset.exptset(E(u) <= r)
    fset.probset(m.p == 1 / N)
    return worst_expectation(m, z, fset)


def scenarios():
    m = dro.Model(N)
    z, fset = m.rvar(n), m.ambiguity()
    for s in range(N):
        fset[s].suppset(z == samples[s])
    return m, z, fset


@case
def rsome_total_variation():
    (m, z, fset), r = scenarios(), 0.3
    fset.probset(rso.norm(m.p - 1 / N, 1) <= r)
    return worst_expectation(m, z, fset)


@case
def rsome_kullback_leibler():
    (m, z, fset), r = scenarios(), 0.1
    fset.probset(m.p.kldiv(1 / N, r))
    return worst_expectation(m, z, fset)


@case
def rsome_recourse():
    m, z, fset = scenarios()
    fset.probset(m.p == 1 / N)
    x, y = m.dvar(n), m.dvar(n)
    for s in range(N):
        y.adapt(s)
    m.minsup(E(x.sum() + c @ y), fset)
    m.st(x >= 0, y >= 0, x + y >= z)
    m.solve(display=False)
    return [m.get()]


def weights(model):
    return model.fit(returns).weights_


@case
def skfolio_variance():
    return weights(MeanRisk())


@case
def skfolio_cvar():
    return weights(MeanRisk(risk_measure=CVAR, cvar_beta=0.9))


@case
def skfolio_evar():
    return weights(MeanRisk(risk_measure=EVAR, evar_beta=0.9))


@case
def skfolio_gini():
    return weights(MeanRisk(risk_measure=GINI))


@case
def skfolio_ratio():
    return weights(MeanRisk(MAXIMIZE_RATIO, CVAR, risk_free_rate=1e-4))


@case
def skfolio_return():
    return weights(MeanRisk(MAXIMIZE_RETURN, max_cvar=0.03))


@case
def skfolio_parity():
    return weights(RiskBudgeting(CVAR))


@case
def skfolio_wasserstein():
    return weights(DistributionallyRobustCVaR(risk_aversion=2, wasserstein_ball_radius=0.002))


@case
def skfolio_bounds():
    return weights(MeanRisk(risk_measure=CVAR, min_weights=-0.1, max_weights=0.3))


@case
def skfolio_target():
    return weights(MeanRisk(risk_measure=CVAR, min_return=0.003))


@case
def skfolio_group():
    return weights(MeanRisk(risk_measure=CVAR, linear_constraints=["AAPL + MSFT >= 0.6"]))


@case
def skfolio_costs():
    return weights(MeanRisk(risk_measure=CVAR, transaction_costs=0.002, previous_weights=held))


@case
def skfolio_walk_forward():
    model = MeanRisk(risk_measure=CVAR)
    return cross_val_predict(model, returns, cv=WalkForward(test_size=50, train_size=120)).returns


def by_asset(found):
    return list(found.values())


@case
def pypfopt_returns():
    return returns_from_prices(prices).to_numpy().ravel()


@case
def pypfopt_variance():
    ef = EfficientFrontier(mu, S)
    return by_asset(ef.min_volatility())


@case
def pypfopt_sharpe():
    ef = EfficientFrontier(mu, S)
    return by_asset(ef.max_sharpe(risk_free_rate=0.02))


@case
def pypfopt_target_return():
    ef = EfficientFrontier(mu, S)
    return by_asset(ef.efficient_return(0.7))


@case
def pypfopt_target_risk():
    ef = EfficientFrontier(mu, S)
    return by_asset(ef.efficient_risk(0.25))


@case
def pypfopt_utility():
    ef = EfficientFrontier(mu, S)
    return by_asset(ef.max_quadratic_utility(risk_aversion=10))


@case
def pypfopt_cvar():
    return by_asset(EfficientCVaR(mu, returns, beta=0.9).min_cvar())


@case
def pypfopt_bounds():
    return by_asset(EfficientFrontier(mu, S, weight_bounds=(-0.1, 0.3)).min_volatility())


@case
def pypfopt_sector():
    ef = EfficientFrontier(mu, S)
    ef.add_sector_constraints({"AAPL": "IT", "MSFT": "IT"}, {"IT": 0.5}, {"IT": 0.6})
    return by_asset(ef.min_volatility())


@case
def pypfopt_constraint():
    ef = EfficientFrontier(mu, S)
    ef.add_constraint(lambda w: w[0] >= w[3])
    return by_asset(ef.min_volatility())


@case
def pypfopt_shrinkage():
    S = CovarianceShrinkage(prices).ledoit_wolf()
    return by_asset(EfficientFrontier(mu, S).min_volatility())


@case
def pypfopt_volatility():
    ef = EfficientFrontier(mu, S)
    ef.min_volatility()
    return [ef.portfolio_performance()[1]]


@case
def convention_signs_and_levels():
    portfolio = Portfolio(returns, held)
    return [portfolio.cvar, portfolio.value_at_risk]


@case
def convention_years():
    return [*mean_historical_return(prices), *np.diag(sample_cov(prices))]


@case
def convention_support():
    model = DistributionallyRobustCVaR().fit(returns)
    wide = DistributionallyRobustCVaR(wasserstein_ball_radius=1).fit(returns)
    return [model.problem_values_["objective"], wide.problem_values_["objective"]]


@case
def convention_gini():
    return [Portfolio(returns, held).gini_mean_difference]


@case
def convention_deviation():
    return [Portfolio(returns, held).standard_deviation]


@case
def convention_turnover():
    return weights(MeanRisk(risk_measure=CVAR, max_turnover=0.05, previous_weights=held))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({one.__name__: [list(map(float, one())), inspect.getsource(one)] for one in CASES}))
