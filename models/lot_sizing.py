"""Stock for ten stores, which can ship to each other once demand is known.

The model follows Bertsimas and de Ruiter, "Duality in Two-Stage Adaptive
Linear Optimization" (2016).
"""

import cvxpy as cp
import numpy as np

import robustopt as ro

# Ten simulated places on a map. Shipping one unit costs the distance.
places = np.random.default_rng(0).uniform(0, 10, (10, 2))
distances = np.linalg.norm(places[:, None] - places, axis=2)

# A store may need up to 20 units, but not all stores do at once.
X = ro.Random(10, name="demand")
region = ro.Region([X >= 0, X <= 20, cp.sum(X) <= 20 * np.sqrt(10)])

# The stock is chosen now, and costs 20 a unit.
stock = ro.Variable(10, name="stock", bounds=[0, 20])

# Later, once demand is known, store i sends shipped[i, j] to store j.
shipped = cp.Variable((10, 10), name="shipped", nonneg=True)
on_hand = stock + cp.sum(shipped, axis=0) - cp.sum(shipped, axis=1)
shipping = ro.recourse(cp.vdot(distances, shipped), [on_hand >= X], [shipped])

# On a region, the worst mean is the cost at the worst point.
worst_shipping = ro.worst_case(ro.Mean(), shipping, region)
cost = 20 * cp.sum(stock) + worst_shipping
problem = ro.Problem(cp.Minimize(cost))
result = problem.solve()

# Quite different plans cost almost the same. Take the most even of them.
is_cheap = cost <= result.value + 0.001
ro.Problem(cp.Minimize(cp.sum_squares(stock)), [is_cheap]).solve()

print(f"Worst-case cost: {result.value:,.1f}")
print(f"Of which shipping: {worst_shipping.value:.1f}")
print(f"Total stock: {stock.value.sum():.1f}")
print("Stock of stores 0 to 9:", stock.value.round(1))
