"""Production over 24 periods, where each reacts to the demand before it.

The data are from Ben-Tal, Goryashko, Guslitzer and Nemirovski, "Adjustable
Robust Solutions of Uncertain Linear Programs" (2004).
"""

import cvxpy as cp
import numpy as np

import robustopt as ro

# The demand, and the unit costs of three factories, follow the season.
season = 1 + np.sin(np.pi * np.arange(24) / 12) / 2
forecast = 1000 * season
unit_costs = np.outer([1, 1.5, 2], season)

# Each period's demand is within 20% of its forecast.
X = ro.Random(24, name="demand")
region = ro.Region([X >= 0.8 * forecast, X <= 1.2 * forecast])

# Row t of the mask marks the periods before t, whose demand is known.
made = ro.Policy((3, 24), X, sees=np.tri(24, k=-1))
stock = 500 + cp.cumsum(cp.sum(made, axis=0) - X)
cost = cp.sum(cp.multiply(unit_costs, made))

# The limits must hold for every demand in the region.
limits = [
    made >= 0,
    made <= 567,
    cp.sum(made, axis=1) <= 13_600,
    stock >= 500,
    stock <= 2000,
]
constraints = ro.for_all(limits, region)

# On a region, the worst mean is the cost at the worst point.
worst_cost = ro.worst_case(ro.Mean(), cost, region)
problem = ro.Problem(cp.Minimize(worst_cost), constraints)
result = problem.solve()

# Many policies have this worst cost. Take the cheapest at the forecast.
forecast_cost = ro.worst_case(ro.Mean(), cost, [forecast])
is_optimal = worst_cost <= result.value + 0.01
ro.Problem(cp.Minimize(forecast_cost), [*constraints, is_optimal]).solve()

print(f"Worst-case cost: {result.value:,.0f} (optimal among {result.among})")
print(f"Cost if demand is as forecast: {forecast_cost.value:,.0f}")
