"""Moment conditions: a newsvendor that knows each product's mean, mean absolute deviation and range, against RSOME."""

import json
import subprocess
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
from harness import HERE, peers_python, row, timed

import robustopt as ro


def products(count):
    """The rows are the mean, the deviation, the two ends of the range, and the costs of a unit short and left over."""
    generator = np.random.default_rng(0)
    mean = generator.uniform(80, 120, count)
    deviation = mean * generator.uniform(0.1, 0.25, count)
    return np.array([mean, deviation, 0.4 * mean, 2 * mean, *generator.uniform([[4], [1]], [[30], [3]], (2, count))])


def ours(data):
    mean, deviation, lower, upper, under, over = data
    D, order = ro.Random(len(mean)), cp.Variable(len(mean), nonneg=True)
    known = ro.Moments([ro.expect(D) == mean, ro.expect(cp.abs(D - mean)) <= deviation], support=(lower, upper))
    risk = ro.worst_case(ro.Mean(), under @ cp.pos(D - order) + over @ cp.pos(order - D), known)
    return ro.Problem(cp.Minimize(risk), [cp.sum(order) <= mean.sum()]).solve().value


def theirs(data):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "products.npy", data)
        done = subprocess.run([peers_python(), HERE / "conditions_peer.py", path], check=True, capture_output=True)
    answer = json.loads(done.stdout.splitlines()[-1])
    return answer["seconds"], answer["value"]


def deviations():
    for count in 10, 50:
        data, work = products(count), f"Newsvendor with mean absolute deviations, {count} products"
        yield row(work, "RSOME", theirs(data), timed(lambda data=data: ours(data)))


GROUPS = (deviations,)
