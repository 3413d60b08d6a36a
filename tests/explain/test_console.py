"""What users print must fit a console of any encoding."""

import contextlib
import io
import re

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp932"])
def test_everything_prints(encoding):
    X, w = ro.Random(["株", "é"]), cp.Variable(2, "w", nonneg=True)
    risk = ro.worst_case(ro.ES(0.5), -w @ X + X["株"], ro.Wasserstein(np.eye(2), 0.1))
    problem = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
    result, earlier = problem.solve(), problem.explain()
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(console):
        with pytest.raises(ro.ModelError) as error:
            ro.ProportionalHazard(2)
        model = ro.robust_model(X[0], ro.MeanCovariance([0, 0], np.eye(2)))
        print(
            earlier, repr(earlier), f"{earlier}", risk, problem, result, error.value, model, risk.worst_distribution()
        )
        console.write(problem.explain() + problem.compile().to_latex(standalone=True))
    console.seek(0)
    text = console.read()
    assert ">=" in text
    assert set(re.findall(r"\\u[0-9a-f]{4}", text)) == (set() if encoding == "cp932" else {"\\u682a"})
