"""A long-only portfolio with the least worst-case expected shortfall."""

import cvxpy as cp

import robustopt as ro

# For your own data: ro.read_returns("prices.csv", missing="auto").
returns = ro.datasets.simulated_returns()

# The loss is minus the portfolio's return.
X = ro.Random(returns.columns, name="returns")
weights = ro.Variable(returns.columns, name="weights", nonneg=True)
loss = -weights @ X
constraints = [cp.sum(weights) == 1, weights <= 0.25]

# Guard against every distribution that is near the sample.
ball = ro.Wasserstein(returns, radius=0.005)
risk = ro.worst_case(ro.ES(0.95), loss, ball)
problem = ro.Problem(cp.Minimize(risk), constraints)
result = problem.solve()

# A table in place of a set gives the plain risk on the table's rows.
sample_risk = ro.worst_case(ro.ES(0.95), loss, returns)

print(f"Worst-case ES: {result.value:.2%}")
print(f"ES on the simulated sample: {sample_risk.value:.2%}")
print("The largest weights:")
print(weights.series.nlargest(6).round(3).to_string())

# Under a smooth measure, the worst case and aggregation differ.
table = ro.compare(ro.PowerDistortion(10), loss, ball, constraints)
print("\nThe least risk under a power distortion:")
print(table["value"].dropna().round(4).to_string())
