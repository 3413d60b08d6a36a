"""The shapes that investors have: hundreds of stocks, a mandate, daily backtests, and a price file."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import workloads
from harness import INSTALLED, in_new_process, peer, row, timed
from ratios import LEVEL, RADIUS, portfolio

import robustopt as ro
from robustopt.estimators import RobustPortfolio


def long_only(w, returns):
    return [w >= 0], 0


def mandate(w, returns):
    """A 3% cap, 11 sectors between 5% and 12%, a floor on the return, and a cost of trading from 50 holdings."""
    assets, mean = w.size, returns.mean(axis=0)
    sectors = 1.0 * (np.arange(11)[:, None] == np.arange(assets) % 11)
    previous = (np.arange(assets) % (assets // 50) == 0) / 50
    limits = [w >= 0, w <= 0.03, sectors @ w >= 0.05, sectors @ w <= 0.12, mean @ w >= np.quantile(mean, 0.8)]
    return limits, 0.001 * cp.norm1(w - previous)


def long_short(w, returns):
    return [w >= -0.02, w <= 0.05], 0


def by_hand(returns, radius, limits_of, solver="CLARABEL", **options):
    w, threshold = cp.Variable(returns.shape[1]), cp.Variable()
    limits, cost = limits_of(w, returns)
    risk = threshold + cp.sum(cp.pos(-returns @ w - threshold)) / (len(returns) * (1 - LEVEL))
    if radius:
        risk += radius / np.sqrt(1 - LEVEL) * cp.norm(w)
    return cp.Problem(cp.Minimize(risk + cost), [cp.sum(w) == 1, *limits]).solve(solver=solver, **options)


def ours(returns, radius, limits_of):
    w = cp.Variable(returns.shape[1])
    limits, cost = limits_of(w, returns)
    risk = ro.worst_case(ro.ES(LEVEL), -w @ ro.Random(w.size), ro.Wasserstein(returns, radius) if radius else returns)
    return ro.Problem(cp.Minimize(risk + cost), [cp.sum(w) == 1, *limits]).solve().value


def against_plain(work, returns, radius=0.0, limits_of=long_only):
    theirs, baseline = timed(lambda: by_hand(returns, radius, limits_of)), "The plain SOCP"
    if not radius:
        highs = timed(lambda: by_hand(returns, radius, limits_of, "HIGHS", time_limit=theirs[0]))
        baseline, theirs = (
            ("The plain LP, HiGHS", highs) if highs[0] < theirs[0] else ("The plain LP, Clarabel", theirs)
        )
    return row(work, baseline, theirs, timed(lambda: ours(returns, radius, limits_of)))


def stocks(name="skewed", simulate=workloads.skewed):
    returns = simulate(1260, 500)
    yield against_plain(f"ES, 1,260 × 500, {name}", returns)
    yield against_plain("The same on a Wasserstein ball", returns, RADIUS)
    yield against_plain("The same with a cap, sectors, a return floor and a turnover cost", returns, RADIUS, mandate)
    yield against_plain("The same with weights from −2% to 5%", returns, RADIUS, long_short)


def hedged():
    yield from stocks("hedged", workloads.simulated)


def more_stocks():
    yield against_plain("ES, 2,520 × 1,000, skewed", workloads.skewed(2520, 1000))


def files():
    for name in ("FTSE100", "FF49Industries"):
        if (rows := workloads.real(name)) is not None:
            work = f"Wasserstein ES, {name}, {len(rows):,} × {rows.shape[1] - 1}"
            yield against_plain(work, rows[:, :-1], RADIUS)


def other_risks():
    returns = workloads.skewed(1260, 500)
    mixture, count = 0.5 * ro.ES(0.5) + 0.5 * ro.ES(0.9), len(returns)
    for name, measure, ambiguity in (
        ("½ ES(0.5) + ½ ES(0.9)", mixture, returns),
        ("ES on a Gelbrich ball", ro.ES(LEVEL), ro.Gelbrich.from_samples(returns, RADIUS)),
        ("ES on a box", ro.ES(LEVEL), ro.Box(returns, 0.5 / count, 1.5 / count)),
        ("ES on a chi-square ball", ro.ES(LEVEL), ro.ChiSquare(returns, 4 / count)),
        ("ES on a polytope of three samples", ro.ES(LEVEL), ro.Polytope(np.split(returns, 3))),
    ):

        def build(measure=measure, ambiguity=ambiguity):
            w = cp.Variable(500, nonneg=True)
            return ro.Problem(cp.Minimize(ro.worst_case(measure, -w @ ro.Random(500), ambiguity)), [cp.sum(w) == 1])

        whole = timed(lambda build=build: build().compile().problem.solve(solver="CLARABEL"))
        yield row(f"{name}, 1,260 × 500", "The whole program", whole, timed(lambda build=build: build().solve().value))


def curved():
    returns = workloads.skewed(20_000, 30)

    def plain_utility():
        w, threshold = cp.Variable(30, nonneg=True), cp.Variable()
        risk = threshold + cp.mean(cp.pos(-cp.log(1 + returns @ w) - threshold)) / (1 - LEVEL)
        cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(solver="CLARABEL")
        return ro.ES(LEVEL)(-np.log1p(returns @ w.value))

    def utility():
        w = cp.Variable(30, nonneg=True)
        risk = ro.worst_case(ro.ES(LEVEL), -cp.log(1 + w @ ro.Random(30)), returns)
        return ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve().value

    yield row("ES of −log(1 + w'X), 20,000 × 30", "The plain conic program", timed(plain_utility), timed(utility))

    real, probabilities = workloads.real("FF49Industries"), 0.9 ** np.arange(2000.0)[::-1]
    rows, probabilities = (
        workloads.skewed(2000, 10) if real is None else real[-2000:, :10],
        probabilities / probabilities.sum(),
    )

    def ball(rows):
        return ro.KullbackLeibler(ro.Empirical(rows, probabilities), 0.05)

    def plain_entropy():
        w, payoff, tilt = cp.Variable(10, nonneg=True), cp.Variable(2000, nonneg=True), cp.Variable(2000)
        threshold, level, price = cp.Variable(), cp.Variable(), cp.Variable()
        cones = cp.ExpCone(payoff - level + price * np.log(probabilities), price * np.ones(2000), tilt)
        limits = [cp.sum(w) == 1, payoff >= -rows @ w - threshold, cones, cp.sum(tilt) <= price]
        problem = cp.Problem(cp.Minimize(threshold + (level + 0.05 * price) / (1 - LEVEL)), limits)
        problem.solve(solver="CLARABEL", max_step_fraction=0.8, min_switch_step_length=1e-3)  # Its defaults stall.
        return portfolio(ro.ES(LEVEL), rows, ball, w.value)

    found = timed(lambda: portfolio(ro.ES(LEVEL), rows, ball))
    yield row(
        "Kullback–Leibler, decaying probabilities, 2,000 × 10",
        "The plain exponential cones",
        timed(plain_entropy),
        found,
    )


def windows():
    real = workloads.real("DowJones")
    returns = workloads.skewed(750, 28) if real is None else real[:750, :-1]

    def risk(weights):
        """The mean over the windows of each decision's ES in its own window."""
        return np.mean([ro.ES(LEVEL)(-returns[start : start + 250] @ one) for start, one in enumerate(weights)])

    def walk(strategy):
        return ro.backtest(strategy, returns, train=250, hold=1, baselines=False).weights["strategy"].to_numpy()

    def scored(timing):
        return timing[0], risk(timing[1])

    theirs, found = peer("skfolio_walk_forward", returns), timed(lambda: walk(RobustPortfolio(ambiguity="sample")))
    yield row("500 daily windows of 250 × 28, ES", "skfolio's walk-forward", scored(theirs), scored(found))
    separate = timed(lambda: [RobustPortfolio().fit(returns[start : start + 250]).weights_ for start in range(500)])
    found = timed(lambda: walk(RobustPortfolio()))
    yield row("The same on the Wasserstein ball", "Separate fits", scored(separate), scored(found))

    seconds, chosen = timed(lambda: ro.cross_validate_radius(RobustPortfolio(), returns))

    def by_fits():
        def losses(radius, end):
            return -RobustPortfolio(radius=radius).fit(returns[:end]).predict(returns[end : end + 125])

        ends = range(125, 750, 125)
        return min(ro.ES(LEVEL)(np.concatenate([losses(one, end) for end in ends])) for one in chosen.risks.index)

    yield row("`cross_validate_radius`, 750 × 28", "Separate fits", timed(by_fits), (seconds, chosen.risks.min()))


RATIOS = (stocks, hedged, more_stocks, files, other_risks, curved, windows)

_GELBRICH = r"""
import json, re, time, numpy as np, workloads, ratios, robustopt as ro
def peak(): return 1024 * int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1])
before = peak()
returns = workloads.skewed(1000, 13_000)
start = time.perf_counter()
ratios.portfolio(ro.ES(0.95), returns, lambda rows: ro.Gelbrich.from_samples(rows, {radius}))
seconds, memory = time.perf_counter() - start, (peak() - before) / returns.nbytes
start = time.perf_counter()
np.cov(returns.T)
print(json.dumps([seconds, time.perf_counter() - start, memory]))
"""


def widths():
    samples = [workloads.skewed(2520, assets) for assets in (300, 3000)]
    narrow, wide = (timed(lambda rows=rows: ours(rows, RADIUS, long_only))[0] for rows in samples)
    yield (
        "Wasserstein ES, 2,520 × 300 then 3,000",
        f"{narrow:.2f} s, {wide:.2f} s: {wide / narrow:.1f}-fold",
    )
    for radius in (RADIUS, 0.06) if sys.platform == "linux" else ():
        seconds, covariance, memory = in_new_process(_GELBRICH.format(radius=radius))
        measured = f"{seconds:.1f} s, {seconds / covariance:.1f} times `np.cov`; memory {memory:.1f}× the data, with it"
        yield f"Gelbrich ES, 1,000 × 13,000, radius {radius}", measured
    returns = workloads.skewed(1260, 500)
    for name, measure, ambiguity in (
        ("PowerDistortion(10)", ro.PowerDistortion(10), lambda rows: rows),
        ("ES on a Kullback–Leibler ball", ro.ES(LEVEL), lambda rows: ro.KullbackLeibler(rows, 0.002)),
    ):
        yield f"{name}, 1,260 × 500", f"{timed(lambda m=measure, a=ambiguity: portfolio(m, returns, a))[0]:.2f} s"


def command():
    with tempfile.TemporaryDirectory() as folder:
        prices = 100 * np.cumprod(1 + workloads.skewed(2500, 500), axis=0)
        dates, path = pd.bdate_range("2015-01-01", periods=2500, name="Date"), Path(folder) / "prices.csv"
        pd.DataFrame(prices, dates).add_prefix("S").to_csv(path, float_format="%.4f")

        def seconds(*arguments):
            run = partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True, env=INSTALLED)
            return timed(run, patience=10)[0]

        reading = seconds("-c", f"import cvxpy, pandas; pandas.read_csv({str(path)!r})")
        whole = seconds("-m", "robustopt", "portfolio", path)
    measured = f"{whole:.1f} s, {whole / reading:.1f} times importing cvxpy and pandas and reading the file"
    yield "`robustopt portfolio`, 2,500 × 500 prices", measured


SIZES = (widths, command)
