"""Two stocks, a call and a put, with the least worst-case value at risk."""

import cvxpy as cp
import numpy as np

import robustopt as ro

# Made-up moments of the stocks' returns until the options expire.
mean = np.array([0.02, 0.01])
covariance = np.array([[0.0100, 0.0024], [0.0024, 0.0036]])
spot = 100  # Today's price of either stock.
strike = 100
call_price = 4.2
put_price = 2.3

# The call is on the first stock, and the put is on the second.
X = ro.Random(2, name="returns")
call_return = cp.pos(spot * (1 + X[0]) - strike) / call_price - 1
put_return = cp.pos(strike - spot * (1 + X[1])) / put_price - 1

# No weight is negative, so options are bought and never written.
assets = ["stock 1", "stock 2", "call", "put"]
weights = ro.Variable(assets, name="weights", nonneg=True)
gain = (
    weights[["stock 1", "stock 2"]] @ X
    + weights["call"] * call_return
    + weights["put"] * put_return
)

ball = ro.Gelbrich(mean, covariance, radius=0.01)
risk = ro.worst_case(ro.VaR(0.95), -gain, ball)

# Solve without options, and then with up to 5% of the money in them.
cap = cp.Parameter(name="cap", nonneg=True)
constraints = [cp.sum(weights) == 1, weights["call"] + weights["put"] <= cap]
problem = ro.Problem(cp.Minimize(risk), constraints)

for share in (0, 0.05):
    cap.value = share
    result = problem.solve()
    print(f"At most {share:.0%} in options: worst-case VaR {result.value:.2%}")
    print(weights.series.round(3).to_string(), end="\n\n")
