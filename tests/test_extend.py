"""A set from outside the package, against the `Box` that it equals."""

import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from robustopt import extend
from robustopt.compiler.rules import TABLE

ROOT = Path(__file__).parents[1]
ROWS = np.random.default_rng(0).standard_t(4, (30, 3))
X, w = ro.Random(3), cp.Variable(3, nonneg=True, name="w")
MIX = 0.5 * ro.ES(0.5) + 0.5 * ro.ES(0.8)
TOP = cp.Variable(name="top")  # One for all calls of the rule, which must not tie them together.


class Contaminated(extend.Reweighted):
    pass


@extend.adversary(Contaminated)
def worst_probabilities(ball, payoffs):
    return (1 - ball.radius) * ball.nominal.weights + ball.radius * np.eye(payoffs.shape[1])[payoffs.argmax(axis=1)]


@extend.rule(Contaminated, "contaminated scenarios", "By definition")
def largest_expectation(ball, payoff):
    """The free probability goes to the largest payoff."""
    return (1 - ball.radius) * (ball.nominal.weights @ payoff) + ball.radius * TOP, [payoff <= TOP]


def box(radius):
    return ro.Box(ROWS, (1 - radius) / len(ROWS), 1)


def least(ambiguity, measure=MIX, term=ro.worst_case):
    return ro.Problem(cp.Minimize(term(measure, -w @ X, ambiguity)), [cp.sum(w) == 1])


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("term", [ro.worst_case, ro.aggregated])
@pytest.mark.parametrize("measure", [ro.Mean(), MIX, ro.Expectile(0.8), ro.PowerDistortion(3)], ids=str)
def test_it_has_the_value_of_the_box(measure, term, method):
    found = least(Contaminated(ROWS, 0.1), measure, term).solve(method=method)
    assert found.value == pytest.approx(least(box(0.1), measure, term).solve().value, rel=2e-6)


def test_the_radius_may_be_a_parameter():
    radius = cp.Parameter(nonneg=True)
    problem = least(Contaminated(ROWS, radius))
    for radius.value in (0.1, 0.0, 0.05):
        assert problem.solve().value == pytest.approx(least(box(radius.value)).solve().value, rel=2e-6)


def test_it_is_explained_and_refused_as_any_set():
    problem = least(Contaminated(ROWS, 0.1))
    text = " ".join(problem.explain().split())
    assert "Step 2: contaminated scenarios" in text and "Source: By definition" in text
    assert "The free probability goes to the largest payoff." in text
    assert r"\mathcal{P}" in problem.compile().to_latex()
    with pytest.raises(ro.UnsupportedError, match=r"nearest that works: MA2 of .* over Contaminated"):
        least(Contaminated(ROWS, 0.1), term=lambda *given: ro.aggregated(*given, order=1)).solve()


def test_it_stays_out_of_the_table_and_of_other_sets():
    class Bare(extend.Reweighted):
        pass

    assert "contaminated scenarios" not in {rule.name for rule in TABLE}
    with pytest.raises(ro.UnsupportedError, match="no exact method is known"):
        least(Bare(ROWS, 0.1)).solve(method="direct")


def test_the_check_finds_a_wrong_rule():
    class Wrong(Contaminated):
        pass

    extend.rule(Wrong, "the mean")(lambda ball, payoff: ball.nominal.weights @ payoff)
    with pytest.raises(ro.SolverError, match="failed the check"):
        least(Wrong(ROWS, 0.1)).solve(method="direct")


@pytest.mark.parametrize(
    ("register", "function", "message"),
    [
        (extend.adversary, lambda ball, payoffs: ball.nominal.weights, "must return shape"),
        (extend.adversary, lambda ball, payoffs: np.ones(payoffs.shape), "sum to 1"),
        (lambda kind: extend.rule(kind, "concave"), lambda ball, payoff: cp.min(payoff), "convex scalar"),
        (lambda kind: extend.rule(kind, "no list"), lambda ball, payoff: (TOP, payoff <= TOP), "as a list"),
    ],
)
def test_a_malformed_answer_is_named(register, function, message):
    class Malformed(Contaminated):
        pass

    register(Malformed)(function)
    with pytest.raises(ro.ModelError, match=message):
        least(Malformed(ROWS, 0.1)).solve()


@pytest.mark.parametrize("kind", [ro.Box, type("Inherited", (ro.Box,), {}), extend.Reweighted, ro.Gelbrich, "Box"])
def test_the_sets_of_the_package_cannot_be_changed(kind):
    with pytest.raises(ro.ModelError, match="your own subclass"):
        extend.adversary(kind)


def test_a_set_from_the_main_script_reaches_worker_processes():
    script = Path(__file__).read_text("utf-8").partition("@pytest")[0].replace("__file__", "'a/b/c'")
    script += """
import joblib
job = joblib.delayed(lambda ball: least(ball).solve().value)
print(*joblib.Parallel(2)(job(ball) for ball in (Contaminated(ROWS, 0.1), box(0.1))))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found, expected = map(float, done.stdout.split())
    assert found == pytest.approx(expected, rel=2e-6)
