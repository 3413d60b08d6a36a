"""A portfolio of 150 stocks, of which only a few do their worst at once.

The data are from Bertsimas and Sim, "The Price of Robustness" (2004).
"""

import cvxpy as cp
import numpy as np

import robustopt as ro

# One unit of money in a stock grows to its mean, give or take its spread.
stocks = np.arange(1, 151)
mean = 1.15 + 0.05 * stocks / 150
spread = 0.05 / 450 * np.sqrt(2 * stocks * 150 * 151)

# Z says how far each stock ends from its mean, in spreads.
Z = ro.Random(150, name="Z")
budget = cp.Parameter(name="budget", nonneg=True)
region = ro.Region([cp.abs(Z) <= 1, cp.norm(Z, 1) <= budget])

# Wealth must reach the guarantee at every point of the region.
weights = ro.Variable(150, name="weights", nonneg=True)
guarantee = cp.Variable(name="guarantee")
wealth = (mean + cp.multiply(spread, Z)) @ weights
constraints = [cp.sum(weights) == 1, *ro.for_all(wealth >= guarantee, region)]
problem = ro.Problem(cp.Maximize(guarantee), constraints)

print("budget  guaranteed wealth  mean wealth  stocks held")
for size in (0, 5, 10, 20, 45):
    budget.value = size
    result = problem.solve()
    mean_wealth = mean @ weights.value
    held = (weights.value > 1e-4).sum()
    print(f"{size:6} {result.value:18.4f} {mean_wealth:12.4f} {held:12}")
