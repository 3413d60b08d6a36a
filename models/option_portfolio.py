"""Two stocks, a call and a put, with the least worst-case value at risk over a Gelbrich ball.

The numbers are made up. The options expire at the horizon, so their returns are piecewise affine in the stocks'.
"""

import cvxpy as cp
import numpy as np

import robustopt as ro

mean = np.array([0.02, 0.01])
cov = np.array([[0.0100, 0.0024], [0.0024, 0.0036]])
spot, strike, call_price, put_price = 100.0, 100.0, 4.2, 2.3

X = ro.Random(2)
# Options are bought, never written: that keeps the problem convex.
w = ro.Variable(["stock 1", "stock 2", "call", "put"], nonneg=True)
call = cp.pos(spot * (1 + X[0]) - strike) / call_price - 1  # On the first stock.
put = cp.pos(strike - spot * (1 + X[1])) / put_price - 1  # On the second.
loss = -(w[:2] @ X + w["call"] * call + w["put"] * put)

risk = ro.worst_case(ro.VaR(0.95), loss, ro.Gelbrich(mean, cov, radius=0.01))
with_options = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1, cp.sum(w[2:]) <= 0.05]).solve()
print(f"Worst-case VaR with options: {with_options.value:.6f} ({with_options.kind})")
print(w.series.round(4).to_dict())

stocks_only = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w[2:] == 0]).solve()
print(f"Worst-case VaR of stocks alone: {stocks_only.value:.6f}")
