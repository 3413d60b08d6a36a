"""Awkward input works, and bad input gets a ModelError that names the argument and the place."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import robustopt as ro
from robustopt.errors import ModelWarning
from tests.helpers import close, cvx_shortfall, least, optimum, returns, scalar_risks

ROWS = returns(0, 10)
NAMES = ["oil", "gas", "coal"]
FRAME = pd.DataFrame(ROWS, columns=NAMES, index=[f"day{i}" for i in range(10)])
FROM_SAMPLES = {
    "sample": ro.Empirical,
    "finite": lambda rows: ro.FiniteSet([rows, rows + 0.1]),
    "polytope": lambda rows: ro.Polytope([rows, rows * 1.1]),
    "box": lambda rows: ro.Box(rows, 0, 1),
    "ellipsoid": lambda rows: ro.Ellipsoid(rows, 0.05),
    "chi-square": lambda rows: ro.ChiSquare(rows, 0.05),
    "entropy": lambda rows: ro.KullbackLeibler(rows, 0.05),
    "variation": lambda rows: ro.TotalVariation(rows, 0.05),
    "Wasserstein": lambda rows: ro.Wasserstein(rows, 0.05, fixed=[]),
    "mean-covariance": ro.MeanCovariance.from_samples,
    "Gelbrich": lambda rows: ro.Gelbrich.from_samples(rows, 0.05, fixed=[]),
    "Delage-Ye": lambda rows: ro.DelageYe.from_samples(rows, 0.1, 1.2),
}
EVERY_SET = pytest.mark.parametrize("name", FROM_SAMPLES)


def portfolio(ambiguity, size=3):
    X = ro.Random(size)
    w = cp.Variable(X.size, nonneg=True)
    value = least(ro.worst_case(ro.ES(0.6), -w @ X, ambiguity), [cp.sum(w) == 1])
    assert w.value.min() >= 0
    return value, w.value


@EVERY_SET
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_entry_is_placed(name, bad):
    frame = FRAME.copy()
    frame.loc["day4", "gas"] = bad
    with pytest.raises(ro.ModelError, match=rf"(samples|center|models).*{bad} at row day4, column gas"):
        FROM_SAMPLES[name](frame)
    with pytest.raises(ro.ModelError, match="row 4, column 1"):
        FROM_SAMPLES[name](frame.to_numpy())


@EVERY_SET
def test_no_rows(name):
    with pytest.raises(ro.ModelError, match="empty"):
        FROM_SAMPLES[name](FRAME.iloc[:0])


@EVERY_SET
def test_one_row(name):
    row = np.array([[1.0, 3.0, 2.0]])
    if name in ("mean-covariance", "Gelbrich", "Delage-Ye"):
        with pytest.raises(ro.ModelError, match="at least 2 rows"):
            FROM_SAMPLES[name](row)
    else:
        assert portfolio(FROM_SAMPLES[name](row))[0] == close(-3 + (name == "Wasserstein") * 0.05 / 0.4**0.5)


@EVERY_SET
def test_constant_and_duplicate_columns(name):
    build = FROM_SAMPLES[name]
    w, X = cp.Variable(3, nonneg=True), ro.Random(5)
    wide = build(np.c_[ROWS, ROWS[:, 0], np.full(10, 0.01)])
    assert least(ro.worst_case(ro.ES(0.6), -w @ X[:3], wide), [cp.sum(w) == 1]) == close(portfolio(build(ROWS))[0])
    assert portfolio(wide, 5)[1][4] > 0.9


AWKWARD = {"more assets than rows": returns(1, 4, 12), "all constant": np.ones((5, 12)), "all zero": np.zeros((5, 12))}


@pytest.mark.parametrize("name", AWKWARD)
def test_singular_samples(name):
    rows, w = AWKWARD[name], cp.Variable(12, nonneg=True)
    deviation = cp.norm((rows - rows.mean(axis=0)) @ w) / np.sqrt(len(rows) - 1)
    by_hand = -rows.mean(axis=0) @ w + 1.5**0.5 * deviation + 0.05 * 2.5**0.5 * cp.norm(w)
    expected = optimum(cp.Minimize(by_hand), [cp.sum(w) == 1])
    mean, cov = rows.mean(axis=0), np.cov(rows.T)
    for ball in (ro.Gelbrich.from_samples(rows, 0.05, fixed=[]), ro.Gelbrich(mean, cov, 0.05, fixed=[])):
        assert portfolio(ball, 12)[0] == close(expected)
    assert portfolio(rows, 12)[0] == close(optimum(cp.Minimize(cvx_shortfall(0.6, -rows @ w)), [cp.sum(w) == 1]))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("rounded", ["asymmetric", "indefinite", "single precision"])
def test_rounding_in_a_covariance_is_accepted(rounded, unit):
    factor = np.array([[1.0, 0.2], [0.3, 0.9], [0.7, -0.4]]) * unit
    cov = factor @ factor.T
    given = {
        "asymmetric": cov + 1e-13 * unit**2 * np.triu(np.ones(3), 1),
        "indefinite": cov - 1e-13 * unit**2 * np.eye(3),
        "single precision": cov.astype(np.float32),
    }[rounded]
    risk = ro.worst_case(ro.ES(0.5), cp.sum(ro.Random(3)), ro.MeanCovariance(np.zeros(3), given))
    assert risk.value == close(np.sqrt(cov.sum()), abs=0)


SINGULAR = np.cov(returns(7, 5, 9).T / 300)
DEVIATIONS = np.sqrt(np.outer(SINGULAR.diagonal(), SINGULAR.diagonal()))


@pytest.mark.filterwarnings("error::robustopt.errors.ModelWarning")
@pytest.mark.parametrize(
    ("typed", "factor", "error"),
    [
        (SINGULAR.round(8), 1, 1e-8),
        (SINGULAR.round(8) * 252, 252, 1e-8),
        (SINGULAR.round(9) / 1e6, 1e-6, 1e-9),
        ((SINGULAR * 1e12).round(-3), 1e12, 1e-9),
        (np.vectorize(lambda x: float(f"{x:.3e}"))(SINGULAR), 1, 1e-8),
        ((SINGULAR / DEVIATIONS).round(4) * DEVIATIONS, 1, 1e-8),
    ],
)
def test_a_singular_covariance_with_rounded_digits_is_accepted(typed, factor, error):
    assert np.linalg.eigvalsh(typed / DEVIATIONS / factor)[0] < -1e-5
    mean, typed = np.zeros(10), np.pad(typed, (0, 1))
    for model in (ro.Normal(mean, typed), ro.StudentT(mean, typed, 5), ro.DelageYe(mean, typed, 0, 1)):
        assert model.cov[:9, :9] / factor == close(SINGULAR, abs=1.5 * error)
        assert not model.cov[9].any()


@pytest.mark.parametrize("decimals", [5, 6])
def test_a_repair_that_matters_draws_a_warning(decimals):
    with pytest.warns(ModelWarning, match=r"rounding.*entry \(\d, \d\) from"):
        moments = ro.MeanCovariance(np.zeros(9), SINGULAR.round(decimals))
    assert moments.cov == close(SINGULAR, abs=2 * 10.0**-decimals)


@pytest.mark.parametrize(
    "cov",
    [
        (SINGULAR - 4e-8 * np.eye(9)).round(8),
        SINGULAR - 1e-9 * np.eye(9),
        [[1, 1.01], [1.01, 1]],
        [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]],
        [[1, 0.9, 0.9], [0.9, 1, 0.55], [0.9, 0.55, 1]],
        [[1e-4, 0], [0, -1e-8]],
    ],
)
def test_rounding_excuses_no_more_than_it_explains(cov):
    with pytest.raises(ro.ModelError, match="more than rounding"):
        ro.Normal(np.zeros(len(cov)), cov)


@pytest.mark.parametrize("build", [ro.Normal, ro.MeanCovariance, lambda m, c: ro.Gelbrich(m, c, 0.1)])
def test_a_covariance_that_is_wrong_in_earnest(build):
    with pytest.raises(ro.ModelError, match=r"cov.*eigenvalue.* -1\b"):
        build([0, 0], [[1, 2], [2, 1]])
    with pytest.raises(ro.ModelError, match=r"cov.*eigenvalue"):
        build([0, 0, 0], [[1e12, 0, 0], [0, 1e-6, 2e-6], [0, 2e-6, 1e-6]])
    with pytest.raises(ro.ModelError, match=r"cov.*symmetric"):
        build([0, 0], [[1, 0.5], [0.1, 1]])


@EVERY_SET
def test_columns_in_another_order_are_aligned(name):
    value, weights = portfolio(FROM_SAMPLES[name](FRAME), NAMES)
    shuffled = portfolio(FROM_SAMPLES[name](FRAME[["coal", "oil", "gas"]]), NAMES)
    assert shuffled == (close(value), pytest.approx(weights, abs=1e-4))


def shuffled(labelled):
    order = ["gas", "coal", "oil"]
    return labelled.loc[order, order[::-1]] if labelled.ndim == 2 else labelled[order]


METRIC = pd.DataFrame([[4.0, 1, 0], [1, 1, 0], [0, 0, 0.2]], index=NAMES, columns=NAMES)
WEIGHTS = pd.Series(np.arange(1, 11) / 55, index=FRAME.index)
FLOOR = FRAME.min() - [0, 0.1, 5]


@pytest.mark.parametrize(
    ("plain", "labelled"),
    [
        (lambda: ro.Normal(FRAME.mean(), FRAME.cov()), lambda: ro.Normal(FRAME.mean(), shuffled(FRAME.cov()))),
        (lambda: ro.Normal(FRAME.mean(), FRAME.cov()), lambda: ro.Normal(shuffled(FRAME.mean()), FRAME.cov())),
        (
            lambda: ro.Gelbrich.from_samples(ROWS, 0.5, metric=METRIC.to_numpy()),
            lambda: ro.Gelbrich.from_samples(FRAME[NAMES[::-1]], 0.5, metric=shuffled(METRIC)),
        ),
        (
            lambda: ro.Wasserstein(ROWS, 2, support=(FLOOR.to_numpy(), None)),
            lambda: ro.Wasserstein(FRAME[NAMES[::-1]], 2, support=(shuffled(FLOOR), None)),
        ),
        (lambda: ro.Empirical(ROWS, WEIGHTS.to_numpy()), lambda: ro.Empirical(FRAME, WEIGHTS[::-1])),
        (lambda: ro.Box(ROWS, 0, 2 * WEIGHTS.to_numpy()), lambda: ro.Box(FRAME, 0, 2 * WEIGHTS[::-1])),
        (lambda: ro.Ellipsoid(ROWS, 1, WEIGHTS.to_numpy()), lambda: ro.Ellipsoid(FRAME, 1, WEIGHTS[::-1])),
        (lambda: ro.Polytope([ROWS[:5], ROWS[5:]]), lambda: ro.Polytope([FRAME[:5], FRAME[5:][NAMES[::-1]]])),
        (lambda: ro.Marginals(list(ROWS.T)), lambda: ro.Marginals(FRAME[NAMES[::-1]])),
    ],
    ids=["cov", "mean", "metric", "support", "weights", "box", "scale", "models", "marginals"],
)
def test_every_labelled_argument_is_aligned(plain, labelled):
    loss = ro.Random(NAMES) @ np.array([-1.0, -2, -4])
    assert ro.worst_case(ro.ES(0.6), loss, labelled()).value == close(ro.worst_case(ro.ES(0.6), loss, plain()).value)


RENAMED = FRAME.rename(columns={"gas": "wind"})


@pytest.mark.parametrize(
    "build",
    [
        lambda: portfolio(RENAMED, NAMES),
        lambda: portfolio(ro.Gelbrich.from_samples(RENAMED, 0.1), NAMES),
        lambda: ro.FiniteSet([FRAME, RENAMED]),
        lambda: ro.Normal(FRAME.mean(), RENAMED.cov()),
        lambda: ro.Wasserstein(FRAME, 0.1, support=(RENAMED.min(), None)),
        lambda: ro.Random(NAMES) @ RENAMED.mean(),
        lambda: ro.gelbrich_distance(FRAME, RENAMED),
        lambda: ro.wasserstein_distance(FRAME, RENAMED),
    ],
)
def test_different_labels_are_listed(build):
    with pytest.raises(ro.ModelError, match=r"'gas'.*'wind'"):
        build()


@pytest.mark.parametrize("small", [0, 1e-18])
@pytest.mark.parametrize("name", ["sample", "chi-square", "Wasserstein", "mean-covariance"])
def test_most_probabilities_zero_or_tiny(name, small):
    weights = np.append(np.full(4, 0.25), np.full(6, small))
    build = (lambda model: model) if name == "sample" else FROM_SAMPLES[name]
    assert portfolio(build(ro.Empirical(ROWS, weights)))[0] == close(portfolio(build(ROWS[:4]))[0])


@pytest.mark.parametrize("small", [0, 1e-14, 1e-100])
def test_relative_entropy_reaches_tiny_probabilities(small):
    """The dual of the entropy ball is a minimum over one temperature."""
    losses, weights = np.array([0.0, 1, 9]), np.array([0.5, 0.5, small])
    dual = minimize_scalar(
        lambda t: t * (0.1 + logsumexp(losses / t, b=weights)), bounds=(0.02, 20), options={"xatol": 1e-9}
    )
    ball = ro.KullbackLeibler(ro.Empirical(losses, weights), 0.1)
    assert scalar_risks("WR", ro.Mean(), ball) == close([dual.fun] * 2)


def solve(**options):
    return least(ro.worst_case(ro.ES(0.5), cp.abs(cp.Variable() - ro.Random()), ROWS[:, 0]), **options)


def with_radius(value):
    return portfolio(ro.Wasserstein(ROWS, cp.Parameter(value=value)))


BAD = {
    "weights that sum to 2": (lambda: ro.Empirical(ROWS, np.full(10, 0.2)), "weights must sum to 1, got 2"),
    "a negative weight": (lambda: ro.Empirical([1, 2, 3], [0.6, -0.1, 0.5]), "weights.*-0.1 at row 1"),
    "too few weights": (lambda: ro.Empirical(ROWS, [0.5, 0.5]), "weights.*10.*2"),
    "a missing weight": (lambda: ro.Empirical([1, 2], [1, np.nan]), "weights.*nan at row 1"),
    "a missing mean": (lambda: ro.MeanCovariance([0, np.nan], np.eye(2)), "mean.*nan at row 1"),
    "a missing covariance": (lambda: ro.Normal([0, 0], [[1, 0], [0, np.inf]]), "cov.*inf at row 1, column 1"),
    "a covariance of another size": (lambda: ro.Normal([0, 0], np.eye(3)), "cov.*2"),
    "a negative variance": (lambda: ro.MeanCovariance(0, -1), "cov.*-1"),
    "a missing loss": (lambda: ro.ES(0.5)([1, np.nan]), "nan at row 1"),
    "a missing centre": (lambda: ro.Wasserstein([1, np.nan], 0.1), "center.*nan at row 1"),
    "text": (lambda: ro.Empirical(FRAME.assign(gas="high")), "'gas' holds text"),
    "ragged rows": (lambda: ro.Empirical([[1, 2], [3]]), "samples"),
    "a repeated label": (lambda: ro.Empirical(FRAME[["oil", "oil"]]), "repeats.*'oil'"),
    "crossed bounds": (lambda: ro.Box(ROWS, np.eye(10)[3] / 2, 0.2), "box is empty.*row 3"),
    "crossed labelled bounds": (lambda: ro.Box(FRAME, np.eye(10)[3] / 2, 0.2), "box is empty.*row (day)?3"),
    "lower bounds above 1": (lambda: ro.Box(ROWS, 0.5, 1.5), "box is empty.*lower"),
    "upper bounds below 1": (lambda: ro.Box(ROWS, 0, 0.05), "box is empty.*upper"),
    "a centre off the support": (lambda: ro.Wasserstein(FRAME, 0.1, support=(0, None)), "support.*row.*column"),
    "a level in percent": (lambda: ro.ES(95), r"level.*95.*0\.95"),
    "a quantile in percent": (lambda: ro.VaR(99), r"level.*99.*0\.99"),
    "level 1": (lambda: ro.ES(1), "level"),
    "a missing level": (lambda: ro.Expectile(np.nan), "level"),
    "crossed levels": (lambda: ro.RVaR(0.9, 0.5), "lower.*upper"),
    "a negative radius": (lambda: ro.Wasserstein(ROWS, -0.1), "radius.*-0.1"),
    "a negative moment radius": (lambda: ro.Gelbrich(0, 1, -1), "radius.*-1"),
    "a negative divergence": (lambda: ro.KullbackLeibler(ROWS, -1), "radius.*-1"),
    "an infinite radius": (lambda: ro.Ellipsoid(ROWS, np.inf), "radius.*inf"),
    "a negative parameter": (lambda: with_radius(-0.1), "radius.*-0.1"),
    "a radius to decide": (lambda: ro.Wasserstein(ROWS, cp.Variable()), "radius"),
    "an order below 1": (lambda: ro.Wasserstein(ROWS, 0.1, p=0.5), "p must.*0.5"),
    "a falling spectrum": (lambda: ro.Spectral(lambda u: 2 - 2 * u), "spectrum.*(decreas|fall)"),
    "falling steps": (lambda: ro.Spectral([0.7, 0.3]), "spectrum.*(decreas|fall)"),
    "a negative spectrum": (lambda: ro.Spectral(lambda u: 4 * u - 1), "spectrum.*negative"),
    "a spectrum of mass 2": (lambda: ro.Spectral(lambda u: 4 * u), "spectrum.*integrate to 1, got 2"),
    "a spectrum of infinite mass": (lambda: ro.Spectral(lambda u: 1 / (1 - u)), "spectrum"),
    "a spectrum of NaN": (lambda: ro.Spectral(lambda u: np.nan), "spectrum"),
    "a distortion off 0": (lambda: ro.Distortion(lambda t: 1 - t), r"g\(0\)"),
    "too few penalties": (lambda: ro.Kusuoka([ro.Mean(), ro.ES(0.5)], [1]), "penalties.*2"),
    "a misspelt shape": (lambda: ro.MeanCovariance(0, 1, "symetric"), "Did you mean 'symmetric'"),
    "a misspelt estimator": (lambda: ro.Gelbrich.from_samples(ROWS, 1, estimator="ledoit"), "mean 'ledoit-wolf'"),
    "a misspelt label": (lambda: ro.Random(NAMES)["cole"], "Did you mean 'coal'"),
    "a misspelt solver": (lambda: solve(solver="clarable"), "Did you mean 'CLARABEL'"),
    "a misspelt form": (lambda: solve(form="text"), "Did you mean 'textbook'"),
    "a misspelt method": (lambda: solve(method="iterate"), "Did you mean 'iterative'"),
    "a misspelt option": (lambda: solve(timelimit=1), "Did you mean 'time_limit'"),
    "a misspelt solver option": (lambda: solve(solver="CLARABEL", max_iters=9), "Did you mean 'max_iter'"),
    "a third order": (lambda: ro.aggregated(ro.Mean(), ro.Random(), [1, 2], order=3), "order.*1, 2"),
    "a measure's class": (lambda: ro.worst_case(ro.Mean, ro.Random(), [1, 2]), "call it"),
    "swapped arguments": (lambda: ro.worst_case(ro.Random(), ro.Mean(), [1, 2]), "measure"),
    "a vector loss": (lambda: ro.worst_case(ro.Mean(), ro.Random(3), ROWS), "loss.*scalar"),
    "another size": (lambda: portfolio(ROWS, 4), "4.*3"),
    "a missing coefficient": (
        lambda: ro.worst_case(ro.Mean(), np.array([1, np.nan, 0]) @ ro.Random(3), ROWS).value,
        "(?i)nan",
    ),
    "a missing coefficient on moments": (
        lambda: ro.worst_case(ro.ES(0.5), np.array([1, np.nan]) @ ro.Random(2), ro.Normal([0, 0], np.eye(2))).value,
        "(?i)nan",
    ),
    "a missing bound": (lambda: solve(constraints=[cp.Variable() <= np.nan]), r"constraints\[0\]"),
    "a loss undefined in a scenario": (
        lambda: ro.worst_case(ro.Mean(), -cp.log(ro.Random()), [1.0, 2, -1]).value,
        "(row|scenario) 2",
    ),
    "impossible moments": (lambda: ro.RawMoments([0, 1, 0, 0.5]), "moments"),
    "too few degrees of freedom": (lambda: ro.StudentT(0, 1, 2), "dof"),
    "no models": (lambda: ro.FiniteSet([]), "models"),
    "models of two sizes": (lambda: ro.Polytope([ROWS, ROWS[:, :2]]), r"models\[1\]"),
    "a singular metric": (lambda: ro.Gelbrich([0, 0], np.eye(2), 1, metric=np.ones((2, 2))), "metric"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_is_named(name):
    build, message = BAD[name]
    with pytest.raises(ro.ModelError, match=message):
        build()


@EVERY_SET
@pytest.mark.parametrize("framed", [False, True])
def test_samples_are_neither_changed_nor_shared(name, framed):
    given = FRAME.copy() if framed else ROWS.copy()
    ambiguity = FROM_SAMPLES[name](given)
    before = portfolio(ambiguity)[0]
    assert np.array_equal(given, ROWS)
    given[:] = 7
    assert portfolio(ambiguity)[0] == close(before, rel=1e-12)


@pytest.mark.parametrize(
    ("build", "arguments"),
    [
        (lambda mean, cov, metric: ro.Gelbrich(mean, cov, 0.3, metric=metric), (FRAME.mean(), FRAME.cov(), METRIC)),
        (lambda weights: ro.Empirical(ROWS, weights), (WEIGHTS,)),
        (lambda lower, upper: ro.Box(ROWS, lower, upper), (WEIGHTS / 2, 2 * WEIGHTS)),
        (lambda scale: ro.Ellipsoid(ROWS, 0.5, scale), (np.diag(WEIGHTS),)),
        (lambda lower: ro.Wasserstein(ROWS, 2, support=(lower, None)), (FLOOR,)),
        (lambda *columns: ro.Marginals(list(columns)), tuple(ROWS.T)),
    ],
    ids=["moments", "weights", "box", "scale", "support", "marginals"],
)
def test_other_arrays_are_neither_changed_nor_shared(build, arguments):
    arrays = [np.array(argument) for argument in arguments]
    ambiguity = build(*arrays)
    before = portfolio(ambiguity)[0]
    for array, argument in zip(arrays, arguments, strict=True):
        assert np.array_equal(array, argument)
        array[...] = 7
    assert portfolio(ambiguity)[0] == close(before, rel=1e-12)
