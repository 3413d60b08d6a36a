"""Slots for five appointments, when ten past days show how long each takes."""

import cvxpy as cp
import numpy as np

import robustopt as ro

# Simulated minutes, with a row for each day and a column for each appointment.
generator = np.random.default_rng(0)
typical = [20, 25, 20, 30, 25]
past = generator.lognormal(np.log(typical), 0.3, (10, 5)).clip(5, 60)

# The slots are chosen now, and must fit into 140 minutes.
X = ro.Random(5, name="duration")
slots = ro.Variable(5, name="slots", nonneg=True)
constraints = [cp.sum(slots) <= 140]

# An appointment that ends after its slot passes the delay on to the next.
delay = cp.Variable(5, name="delay", nonneg=True)
late_start = cp.hstack([0, delay[:-1]])
passed_on = delay >= late_start + X - slots

# The first four delays are waiting. The last is overtime, and counts double.
cost = ro.recourse(cp.sum(delay[:-1]) + 2 * delay[-1], [passed_on], [delay])

# Allow days that differ from the past ones by 3 minutes in all, on average.
ball = ro.Wasserstein(past, radius=3, p=1, norm=1, support=(5, 60))
risk = ro.worst_case(ro.Mean(), cost, ball)
problem = ro.Problem(cp.Minimize(risk), constraints)
result = problem.solve()

past_cost = ro.worst_case(ro.Mean(), cost, past)
print(f"Worst-case mean cost: {result.value:.1f} minutes")
print(f"Mean cost on the past days: {past_cost.value:.1f} minutes")
print("Mean durations:", past.mean(axis=0).round())
print("Slots:         ", slots.value.round())
