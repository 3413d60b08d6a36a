"""scikit-learn's own checks, and its tools that shuffle."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import robustopt as ro
from robustopt.estimators import IndexTracker, Newsvendor, RobustPortfolio, expected_failed_checks

RETURNS = ro.datasets.simulated_returns(60).iloc[:, :4].set_axis(pd.date_range("2020-01-01", periods=60))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [RobustPortfolio(), IndexTracker(), Newsvendor()], ids=repr)
def test_the_checks_of_scikit_learn(model):
    expected = expected_failed_checks(model)
    results = check_estimator(model, expected_failed_checks=expected, on_fail=None)
    assert {one["check_name"]: str(one["exception"])[:300] for one in results if one["status"] == "failed"} == {}
    assert {one["status"] for one in results if one["check_name"] in expected} == {"xfail"}


def test_shuffled_dates_are_put_in_order():
    shuffled, model = RETURNS.sample(frac=1, random_state=0), RobustPortfolio(half_life=10, max_drawdown=0.2)
    expected = model.fit(RETURNS).weights_
    assert model.fit(shuffled).weights_ == pytest.approx(expected)
    assert model.predict(shuffled) == pytest.approx(shuffled @ expected)
    assert np.isfinite(cross_val_score(model, shuffled, cv=KFold(2, shuffle=True, random_state=0))).all()
