"""A bakery's orders, when only three facts about each demand are trusted."""

import cvxpy as cp
import numpy as np
import pandas as pd

import robustopt as ro

# For your own data: ro.read_table("demand.csv").
demand = ro.datasets.simulated_demand(360)
mean = demand.mean()
deviation = (demand - mean).abs().mean()
largest = 1.5 * demand.max()

# The cost of a unit short, and of a unit left over, for each column.
underage = np.array([2.0, 0.5, 1.5, 2.0, 6.0])
overage = np.array([1.0, 0.2, 0.5, 0.8, 4.0])

X = ro.Random(demand.columns, name="demand")
order = ro.Variable(demand.columns, name="order", nonneg=True)
cost = underage @ cp.pos(X - order) + overage @ cp.pos(order - X)
constraints = [cp.sum(order) <= 500]

# The set holds every distribution that agrees with these facts.
conditions = [
    ro.expect(X) >= 0.95 * mean,
    ro.expect(X) <= 1.05 * mean,
    ro.expect(cp.abs(X - mean)) <= deviation,
]
known = ro.Moments(conditions, support=(0, largest))

# Give most weight to the average day, and some to the worst tenth of days.
measure = 0.9 * ro.Mean() + 0.1 * ro.ES(0.9)
risk = ro.worst_case(measure, cost, known)
problem = ro.Problem(cp.Minimize(risk), constraints)
result = problem.solve()

sample_risk = ro.worst_case(measure, cost, demand)
table = pd.DataFrame({"mean": mean, "deviation": deviation, "largest": largest})
table["order"] = order.series

print(f"Worst-case risk: {result.value:.1f}")
print(f"Risk on the simulated sample: {sample_risk.value:.1f}")
print(table.round(1))
