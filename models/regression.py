"""Least squares and Huber regression that allow for shifts in the features."""

import cvxpy as cp
import numpy as np
import pandas as pd

import robustopt as ro

# Simulate 20 features, of which only x0 and x1 bear on the target.
generator = np.random.default_rng(0)
features = [f"x{i}" for i in range(20)]
data = pd.DataFrame(generator.normal(size=(5040, 20)), columns=features)
noise = generator.standard_t(3, size=len(data))  # It has heavy tails.
data["target"] = 2 * data["x0"] - data["x1"] + noise
train = data.iloc[:40]
test = data.iloc[40:]

# X is one row of the data.
X = ro.Random(data.columns, name="row")
weights = ro.Variable(features, name="weights")
intercept = cp.Variable(name="intercept")
error = X["target"] - X[features] @ weights - intercept

# A square needs a ball with p=2. Huber's loss grows linearly, and takes p=1.
square_ball = ro.Wasserstein(train, 0.2, p=2, norm=np.inf, fixed=["target"])
huber_ball = ro.Wasserstein(train, 0.1, p=1, norm=np.inf, fixed=["target"])
risks = {
    "Least squares": ro.worst_case(ro.Mean(), cp.square(error), train),
    "Robust squares": ro.worst_case(ro.Mean(), cp.square(error), square_ball),
    "Robust Huber": ro.worst_case(ro.Mean(), cp.huber(error), huber_ball),
}

# A table in place of a set gives the plain mean over the table's rows.
train_error = ro.worst_case(ro.Mean(), cp.abs(error), train)
test_error = ro.worst_case(ro.Mean(), cp.abs(error), test)

fitted = {}
print("model           objective  training error  test error")
for name, risk in risks.items():
    problem = ro.Problem(cp.Minimize(risk))
    result = problem.solve()
    fitted[name] = weights.series
    print(
        f"{name:14} {result.value:10.3f}"
        f" {train_error.value:15.3f} {test_error.value:11.3f}"
    )
