"""Choosing a radius, and sweeps."""

import numpy as np
import pytest
from scipy import stats
from sklearn.model_selection import KFold, TimeSeriesSplit

import robustopt as ro
from robustopt.applications._radius import cross_validated
from robustopt.applications._strategy import prepared
from robustopt.estimators import Newsvendor, RobustPortfolio
from robustopt.solving import model

RETURNS = ro.datasets.simulated_returns(82).iloc[:, 5:11]


def test_cross_validation_scores_unseen_rows():
    radii, expected = [0.0, 0.01, 1.0], []
    for radius in radii:
        model = RobustPortfolio(risk="es:0.8", radius=radius)
        splits = TimeSeriesSplit(3).split(RETURNS)
        gains = [model.fit(RETURNS.iloc[train]).predict(RETURNS.iloc[test]) for train, test in splits]
        expected.append(ro.ES(0.8)(-np.concatenate(gains)))
    found = ro.cross_validate_radius(model, RETURNS, radii=radii[::-1], folds=3)
    assert found.risks.tolist() == pytest.approx(expected, rel=1e-4)
    assert found.radius == radii[np.argmin(expected)]


@pytest.mark.parametrize("weights", [np.ones(82), 0.98 ** np.arange(82)], ids=["equal", "given"])
def test_auto_scores_each_block_after_a_fit_on_all_the_others(weights):
    radii, expected, measure, p = [0.0, 0.01, 1.0], [], ro.ES(0.8), weights / weights.sum()
    for radius in radii:
        model, losses = RobustPortfolio(risk=measure, radius=radius), np.empty(82)
        for train, test in KFold(3).split(RETURNS):
            losses[test] = -model.fit(RETURNS.iloc[train], sample_weight=p[train]).predict(RETURNS.iloc[test])
        normal = p @ losses + np.sqrt(p @ (losses - p @ losses) ** 2) * stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2
        expected.append((measure(losses, p) + normal) / 2)
    found = cross_validated(model, prepared(model, RETURNS, None, None if np.ptp(p) == 0 else weights), radii, 3)
    assert found.risks.tolist() == pytest.approx(expected, rel=3e-4)
    assert found.radius == radii[np.argmin(expected)]


def test_auto_includes_the_confidence_radius_for_a_gelbrich_ball():
    model = RobustPortfolio(ambiguity="gelbrich", radius="auto")
    found = cross_validated(model, prepared(model, RETURNS))
    assert model.fit(RETURNS).radius_ == found.radius
    assert float(f"{ro.confidence_radius(RETURNS):.3g}") in found.risks.index


def test_a_tie_goes_to_the_smallest_radius():
    assert ro.cross_validate_radius(RobustPortfolio(), RETURNS[["JNJ"]], radii=[0.3, 0.1], folds=2).radius == 0.1


def test_a_fold_too_short_for_the_estimator_is_reported():
    model = RobustPortfolio(ambiguity="gelbrich", estimator="huber")
    found = ro.cross_validate_radius(model, RETURNS[:28], radii=[0, 0.01], folds=3)
    assert found.risks.notna().all()
    assert "Left out 1 fold " in found.notes[-1]


def test_the_confidence_radius_is_a_quantile_of_gelbrich_distances():
    rows, generator = RETURNS.to_numpy(), np.random.default_rng(7)
    resamples = [rows[generator.integers(82, size=82)] for _ in range(19)]
    moments = [(sample.mean(axis=0), np.cov(sample.T)) for sample in (rows, *resamples)]
    distances = sorted(ro.gelbrich_distance(moments[0], other) for other in moments[1:])
    assert ro.confidence_radius(RETURNS, 0.9, resamples=19, seed=7) == pytest.approx(distances[17])


def test_the_confidence_radius_covers_the_truth():
    law, covered = ro.Normal([0, 1], [[1, 0.5], [0.5, 2]]), []
    for seed in range(100):
        sample = law.rvs(100, 1000 + seed)
        error = ro.gelbrich_distance(law, (sample.mean(axis=0), np.cov(sample.T)))
        covered.append(error <= ro.confidence_radius(sample, 0.8, resamples=49, seed=seed))
    assert abs(np.mean(covered) - 0.8) <= 3 * np.sqrt(0.8 * 0.2 / 100)


def test_blocks_keep_serial_dependence():
    sticky = RETURNS.to_numpy().repeat(8, axis=0)
    assert ro.confidence_radius(sticky, block=16, resamples=99) > 2 * ro.confidence_radius(sticky, resamples=99)


@pytest.mark.parametrize("ambiguity", ["wasserstein", "gelbrich", "box", "total-variation"])
def test_a_sweep_equals_separate_fits(ambiguity):
    sweep = ro.sweep_radius(RobustPortfolio(ambiguity=ambiguity), RETURNS, radii=[0, 0.005, 0.02])
    fits = [RobustPortfolio(ambiguity=ambiguity, radius=radius).fit(RETURNS) for radius in sweep.values.index]
    assert sweep.values.tolist() == pytest.approx([fit.result_.value for fit in fits], rel=2e-6)
    assert sweep.decisions.to_numpy() == pytest.approx(np.array([fit.weights_ for fit in fits]), abs=1e-3)


def test_a_sweep_compiles_once(monkeypatch):
    calls, original = [], model.compile_program
    monkeypatch.setattr(model, "compile_program", lambda *arguments: calls.append(1) or original(*arguments))
    assert ro.sweep_radius(RobustPortfolio(), RETURNS, radii=[0.01, 0.02, 0.03]).failures.empty
    assert len(calls) == 1


def test_the_frontier_runs_from_the_least_risk_to_the_best_asset():
    model = RobustPortfolio(ambiguity="gelbrich")
    sweep = ro.frontier(model, RETURNS)
    assert sweep.failures.empty and (np.diff(sweep.values) > 0).all()
    assert sweep.values.iloc[0] == pytest.approx(model.fit(RETURNS).result_.value, rel=2e-6)
    assert sweep.decisions.iloc[-1][RETURNS.mean().idxmax()] == pytest.approx(1, abs=1e-3)


def test_a_target_out_of_reach_loses_no_other():
    sweep = ro.frontier(RobustPortfolio(), RETURNS, targets=[-1, 1])
    assert sweep.values.isna().tolist() == sweep.decisions.isna().all(axis=1).tolist() == [False, True]
    assert "target_return" in sweep.failures[1.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ro.sweep_radius(RobustPortfolio(ambiguity="sample"), RETURNS), "has no radius"),
        (lambda: ro.sweep_radius(RobustPortfolio(), RETURNS, radii=[-1]), "radii must be"),
        (lambda: ro.sweep_radius(RobustPortfolio(), RETURNS, n_jobs=0), "n_jobs"),
        (lambda: ro.sweep_radius(RETURNS, RETURNS), "strategy must be"),
        (lambda: ro.frontier(Newsvendor(), RETURNS), "needs a RobustPortfolio"),
        (lambda: ro.cross_validate_radius(RobustPortfolio(), RETURNS[:11]), "at least 12 rows"),
        (lambda: ro.confidence_radius(RETURNS, 0.99, resamples=50), "at least 99 resamples"),
        (lambda: ro.confidence_radius(RETURNS, block=50), "at most half"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ro.ModelError, match=message):
        call()
