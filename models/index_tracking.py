"""Follow an index with some of its stocks, when the mean and the covariance are known only roughly."""

import cvxpy as cp

import robustopt as ro

returns = ro.datasets.simulated_returns(index=True)
stocks = ["AAPL", "MSFT", "GOOGL", "AMZN", "V", "JNJ", "COST", "GS"]
past, future = returns[[*stocks, "INDEX"]].iloc[:60], returns.iloc[60:]

X = ro.Random(past.columns)
w = ro.Variable(stocks, nonneg=True)
ball = ro.Gelbrich.from_samples(past, radius=0.002)  # Around the stocks and the index together.

error = ro.worst_case(ro.Mean(), cp.abs(X[stocks] @ w - X["INDEX"]), ball)
result = ro.Problem(cp.Minimize(error), [cp.sum(w) == 1]).solve()

realized = (future[stocks] @ w.series - future["INDEX"]).abs().mean()
print(f"Mean absolute error on simulated returns: {result.value:.6f} at worst, {realized:.6f} on later rows")
print(w.series.round(4).to_string())
