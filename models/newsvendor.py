"""Orders for several products when demand may follow any mixture of three past periods."""

import cvxpy as cp
import numpy as np

import robustopt as ro

demand = ro.datasets.simulated_demand(360)  # Or ro.read_table("demand.csv").
underage = np.array([2.0, 0.5, 1.5, 2.0, 6.0])  # The cost of each unit short,
overage = np.array([1.0, 0.2, 0.5, 0.8, 4.0])  # and of each unit left over.

X = ro.Random(demand.columns)
order = ro.Variable(demand.columns, nonneg=True)
cost = underage @ cp.pos(X - order) + overage @ cp.pos(order - X)
periods = ro.Polytope([demand.iloc[start : start + 120] for start in (0, 120, 240)])

risk = ro.worst_case(0.5 * ro.Mean() + 0.5 * ro.ES(0.9), cost, periods)
result = ro.Problem(cp.Minimize(risk), [cp.sum(order) <= 500]).solve()

print(f"Worst-case risk of the cost on simulated demand: {result.value:.4f}")
print(order.series.round(1).to_string())
