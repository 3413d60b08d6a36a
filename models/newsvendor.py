"""A bakery's orders, when demand may follow any mixture of three periods."""

import cvxpy as cp
import numpy as np

import robustopt as ro

# For your own data: ro.read_table("demand.csv").
demand = ro.datasets.simulated_demand(360)

# The cost of a unit short, and of a unit left over, for each column.
underage = np.array([2.0, 0.5, 1.5, 2.0, 6.0])
overage = np.array([1.0, 0.2, 0.5, 0.8, 4.0])

X = ro.Random(demand.columns, name="demand")
order = ro.Variable(demand.columns, name="order", nonneg=True)
cost = underage @ cp.pos(X - order) + overage @ cp.pos(order - X)
constraints = [cp.sum(order) <= 500]

# The future may be like any of three periods, or any mixture of them.
periods = [demand.iloc[:120], demand.iloc[120:240], demand.iloc[240:]]
mixtures = ro.Polytope(periods)

# Give equal weight to the average day and to the worst tenth of days.
measure = 0.5 * ro.Mean() + 0.5 * ro.ES(0.9)
risk = ro.worst_case(measure, cost, mixtures)
problem = ro.Problem(cp.Minimize(risk), constraints)
result = problem.solve()

print(f"Worst-case risk on simulated demand: {result.value:.1f}")
for number, period in enumerate(periods, start=1):
    period_risk = ro.worst_case(measure, cost, period)
    print(f"Risk in period {number}: {period_risk.value:.1f}")
print("Orders:")
print(order.series.round().to_string())
