"""`compare` copies a row only where solving it separately gives the same."""

import contextlib
import io
import math
import threading

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from robustopt import comparison
from robustopt.evaluation.equalities import equal_to_worst_case
from robustopt.explain import support_matrix
from tests.differential import cases
from tests.differential.run import is_slow
from tests.helpers import close, term

ROWS = np.random.default_rng(0).standard_t(5, (12, 2))
X, Y, w = ro.Random(2), ro.Random(), cp.Variable(2, nonneg=True)
ES, MIX = ro.ES(0.75), 0.5 * ro.ES(0.5) + 0.5 * ro.ES(0.9)


def claimed(measure, loss, ambiguity):
    """WR, and the terms that are said to equal it."""
    worst = ro.worst_case(measure, loss, ambiguity)
    names = equal_to_worst_case(measure, worst.reading, worst.ambiguity)
    centre = ro.worst_case(measure, loss, worst.ambiguity.nominal)
    return worst, [centre if name == "nominal" else term(name, measure, loss, ambiguity) for name in names]


def test_the_claims_hold_on_the_support_matrix():
    sets = [
        *support_matrix._sets().values(),
        *(ro.Wasserstein(ROWS[:3], 0.2, math.inf, support=support) for support in (None, (-9, 9))),
        ro.Wasserstein(ROWS[:3], 0.2, p=1, support=(-9, 9)),
        *(ro.MeanCovariance.from_samples(ROWS, shape) for shape in ("symmetric", "symmetric-unimodal", "gaussian")),
        ro.Gelbrich.from_samples(ROWS, 0.5, "gaussian"),
    ]
    measures = [ro.Mean(), ro.ES(0.3), ro.Kusuoka([2 * ES, ro.Mean()], [1, 0]), MIX, ro.VaR(0.7), ro.MeanVariance(1)]
    confirmed = 0
    for ambiguity in sets:
        for loss in support_matrix._losses(ambiguity.size).values():
            for measure in measures:
                worst, others = claimed(measure, loss.expression, ambiguity)
                for other in others:
                    with contextlib.suppress(ro.UnsupportedError):
                        assert other.value == close(worst.value), other.title
                        confirmed += 1
    assert confirmed > 400


def test_the_claims_hold_for_the_optima_of_random_models():
    confirmed = 0
    for case in map(cases.build, range(120)):
        worst, others = claimed(case.measure, case.loss, case.ambiguity)
        if not others or is_slow(case):
            continue
        with contextlib.suppress(ro.UnsupportedError, ro.ModelError):
            least, *values = (ro.Problem(cp.Minimize(t), case.constraints).solve().value for t in (worst, *others))
            assert values == close([least] * len(others), abs=1e-7 * case.unit), worst.title
            confirmed += len(others)
    assert confirmed > 30


@pytest.mark.parametrize(
    ("measure", "loss", "ambiguity"),
    [
        (ES, Y, ro.Wasserstein(ROWS[:, 0], 0.1, p=1)),
        (ro.Mean(), Y, ro.Wasserstein(ROWS[:, 0], 0.1, p=1, support=(-9, None))),
        (ro.ES(0.5), Y, ro.FiniteSet([[0, 0, 0, 8], [3, 3, 3, 3]])),
        (ro.ES(0.2), Y, ro.Gelbrich(0, 0.01, 1, "symmetric")),
        (ro.Mean(), -(Y**2), ro.MeanCovariance(0, 1)),
        (MIX, Y, ro.MeanCovariance(0, 1)),
        (ro.Gini(), Y, ro.Box([0, 1, 2], 0.1, 0.8)),
    ],
    ids=["p=1", "half a support", "finite set", "shape", "variance escapes", "two levels", "not monotone"],
)
def test_rows_that_differ_are_not_copied(measure, loss, ambiguity):
    table = ro.compare(measure, loss, ambiguity)
    assert set(table["same_as"]) == {""} and table.loc["MA2", "value"] != close(table.loc["WR", "value"])


@pytest.mark.parametrize(
    ("ambiguity", "nominal", "copies"),
    [
        (ROWS, None, ["nominal", "MA2", "MA1"]),
        (ro.Wasserstein(ROWS, 0), None, ["nominal", "MA2", "MA1"]),
        (ro.Wasserstein(ROWS, 0), ROWS[:6], ["MA2", "MA1"]),
        (ro.Box(ROWS, 0.05, 0.2), None, ["MA2", "MA1"]),
        (ro.Gelbrich.from_samples(ROWS, 0), None, ["MA2"]),
    ],
)
def test_a_copied_row_is_not_solved(monkeypatch, ambiguity, nominal, copies):
    solved, solve = [], ro.Problem.solve
    monkeypatch.setattr(ro.Problem, "solve", lambda problem: solved.append(problem) or solve(problem))
    table = ro.compare(ES, -w @ X, ambiguity, [cp.sum(w) == 1], nominal=nominal)
    assert list(table.index[table["same_as"] == "WR"]) == list(table.index[table["why_same"] != ""]) == copies
    assert len(solved) == 4 - len(copies) and set(table["reason"]) == {""}
    for name in copies:
        copied, original = table.loc[name], table.loc["WR"]
        assert (copied["value"], copied["kind"], copied["time"]) == (original["value"], original["kind"], 0)
        assert (copied["decision"] == original["decision"]).all() and copied["decision"] is not original["decision"]


def test_a_failure_is_not_copied():
    table = ro.compare(ES, w @ cp.exp(X), ro.Normal(np.zeros(2), np.eye(2)), [cp.sum(w) == 1])
    assert set(table["same_as"]) == {""} and "MA2" in table.loc["MA2", "reason"]


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.flushed = threading.Event()

    def isatty(self):
        return True

    def flush(self):
        self.flushed.set()


@pytest.mark.parametrize(
    ("stream", "patience", "options", "lines"),
    [
        (Terminal, 0, {}, 3),
        (Terminal, 3600, {}, 0),
        (Terminal, 0, {"progress": False}, 0),
        (io.StringIO, 0, {}, 0),
        (io.StringIO, 3600, {"progress": True}, 3),
    ],
)
def test_progress_names_the_rows_that_are_worked_on(monkeypatch, stream, patience, options, lines):
    monkeypatch.setattr(comparison, "PATIENCE", patience)
    with contextlib.redirect_stderr(stream()) as shown:
        ro.compare(ES, Y, ro.MeanCovariance(0, 1), **options)
    assert shown.getvalue().count("working on") == lines


def test_progress_does_not_wait_for_a_slow_row(monkeypatch):
    terminal, solve = Terminal(), ro.Problem.solve
    monkeypatch.setattr(comparison, "PATIENCE", 0.05)
    monkeypatch.setattr(ro.Problem, "solve", lambda problem: terminal.flushed.wait(60) and solve(problem))
    with contextlib.redirect_stderr(terminal):
        ro.compare(ES, -w @ X, ROWS, [cp.sum(w) == 1])
    assert "working on WR, row 1 of 4" in terminal.getvalue()
