"""A long-only portfolio with the least worst-case expected shortfall over a Wasserstein ball."""

import cvxpy as cp

import robustopt as ro

returns = ro.datasets.simulated_returns()  # Or ro.read_returns("prices.csv", missing="auto").

X = ro.Random(returns.columns)
w = ro.Variable(returns.columns, nonneg=True)
ball = ro.Wasserstein(returns, radius=0.005)
constraints = [cp.sum(w) == 1, w <= 0.25]

risk = ro.worst_case(ro.ES(0.95), -w @ X, ball)
result = ro.Problem(cp.Minimize(risk), constraints).solve()

print(f"Worst-case ES on simulated returns: {result.value:.6f}")
print(w.series.nlargest(8).round(4).to_string())

# The same problem under a smooth measure, for which the approaches differ.
print(ro.compare(ro.PowerDistortion(10), -w @ X, ball, constraints)[["value", "kind"]].dropna())
