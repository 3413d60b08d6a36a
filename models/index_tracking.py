"""Follow an index with eight of its stocks, from 60 days of returns."""

import cvxpy as cp

import robustopt as ro

# Fit on the first 60 simulated days, and keep the others for a test.
stocks = ["AAPL", "MSFT", "GOOGL", "AMZN", "V", "JNJ", "COST", "GS"]
returns = ro.datasets.simulated_returns(index=True)[[*stocks, "INDEX"]]
past = returns.iloc[:60]
future = returns.iloc[60:]

# X holds the returns of the stocks and of the index.
X = ro.Random(returns.columns, name="returns")
weights = ro.Variable(stocks, name="weights", nonneg=True)
error = cp.abs(X[stocks] @ weights - X["INDEX"])
constraints = [cp.sum(weights) == 1]

# Trust the sample only for a rough mean and covariance.
ball = ro.Gelbrich.from_samples(past, radius=0.002)
risk = ro.worst_case(ro.Mean(), error, ball)
problem = ro.Problem(cp.Minimize(risk), constraints)
result = problem.solve()

# A table in place of a set gives the plain mean over the table's rows.
past_error = ro.worst_case(ro.Mean(), error, past)
future_error = ro.worst_case(ro.Mean(), error, future)

print("Mean absolute tracking error")
print(f"  in the worst case:    {result.value:.3%}")
print(f"  on the first 60 days: {past_error.value:.3%}")
print(f"  on the later days:    {future_error.value:.3%}")
print("Weights:")
print(weights.series.round(3).to_string())
