"""A logistic classifier that allows for shifts in the features."""

import cvxpy as cp
import numpy as np
import pandas as pd

import robustopt as ro

# Simulate 20 features, of which only x0 and x1 bear on the label, 1 or -1.
generator = np.random.default_rng(0)
features = [f"x{i}" for i in range(20)]
data = pd.DataFrame(generator.normal(size=(5060, 20)), columns=features)
noise = generator.normal(size=len(data))
data["label"] = np.sign(2 * data["x0"] - data["x1"] + noise)
train = data.iloc[:60]
test = data.iloc[60:]

# X is one row of the data. Its margin is positive if it is classified rightly.
X = ro.Random(data.columns, name="row")
weights = ro.Variable(features, name="weights")
intercept = cp.Variable(name="intercept")
margin = X["label"] * (X[features] @ weights + intercept)

# The features of the training rows may shift, but their labels may not.
radius = cp.Parameter(name="radius", nonneg=True)
ball = ro.Wasserstein(train, radius, p=1, norm=np.inf, fixed=["label"])
risk = ro.worst_case(ro.Mean(), cp.logistic(-margin), ball)
problem = ro.Problem(cp.Minimize(risk))

print("radius  worst loss  features used  worst error rate  test error rate")
for size in (0.002, 0.02, 0.08):
    radius.value = size
    result = problem.solve()
    used = (weights.series.abs() > 1e-3).sum()
    worst_rate = ro.worst_probability(margin <= 0, ball)
    test_rate = ro.worst_probability(margin <= 0, test)
    print(
        f"{size:6.3f} {result.value:11.3f} {used:14}"
        f" {worst_rate:17.1%} {test_rate:16.1%}"
    )
