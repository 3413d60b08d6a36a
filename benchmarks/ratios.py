"""robustopt against a baseline. Our times include building the model and the set, and the check."""

import cvxpy as cp
import numpy as np
import workloads
from harness import peer, row, timed

import robustopt as ro

RADIUS, LEVEL = 0.002, 0.95


def portfolio(measure, returns, ambiguity=lambda rows: rows, weights=None):
    """The least risk of a long-only portfolio, or the risk of the given weights."""
    X, w = ro.Random(returns.shape[1]), cp.Variable(returns.shape[1], nonneg=True)
    if weights is not None:
        return ro.worst_case(measure, -weights @ X, ambiguity(returns)).value
    return ro.Problem(cp.Minimize(ro.worst_case(measure, -w @ X, ambiguity(returns))), [cp.sum(w) == 1]).solve().value


def against_textbook(work, baseline, build):
    def printed():
        # The baseline is the printed program alone, without our scaling or check.
        problem = build()
        problem.compile(form="textbook").problem.solve(solver="CLARABEL")
        return problem

    seconds, solved = timed(printed)
    return row(work, baseline, (seconds, solved.objective.value), timed(lambda: build().solve().value))


def against_peer(work, baseline, job, measure, returns, ambiguity=lambda rows: rows):
    seconds, weights = peer(job, returns)
    theirs = seconds, portfolio(measure, returns, ambiguity, weights)
    return row(work, baseline, theirs, timed(lambda: portfolio(measure, returns, ambiguity)))


def by_hand(returns, solver="CLARABEL", **options):
    w, threshold = cp.Variable(returns.shape[1], nonneg=True), cp.Variable()
    shortfall = threshold + cp.sum(cp.pos(-returns @ w - threshold)) / (len(returns) * (1 - LEVEL))
    return cp.Problem(cp.Minimize(shortfall), [cp.sum(w) == 1]).solve(solver=solver, **options)


def tracking():
    if (rows := workloads.real("DowJones")) is None:
        return

    def build():
        X, w = ro.Random(29), cp.Variable(28, nonneg=True)
        risk = ro.worst_case(ro.Mean(), cp.abs(X[:-1] @ w - X[-1]), ro.Gelbrich.from_samples(rows[:52], 0.02))
        return ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1])

    yield against_textbook("Gelbrich tracking, DowJones, 52 rows", "Theorem 11 SDP", build)


def wasserstein():
    if (rows := workloads.real("DowJones")) is None:
        return
    measure, returns = ro.Mean() + ro.ES(LEVEL), rows[:, :-1]
    yield against_peer(
        "Wasserstein mean + ES, DowJones, 1363 rows, X ≥ −1",
        "skfolio",
        "skfolio_wasserstein",
        measure,
        returns,
        lambda rows: ro.Wasserstein(rows, RADIUS, p=1, norm=1, support=(-1, None)),
    )
    yield against_peer(
        "The same, 250 rows, no support",
        "RSOME",
        "rsome_wasserstein",
        measure,
        returns[:250],
        lambda rows: ro.Wasserstein(rows, RADIUS, p=1, norm=1),
    )


def shortfall():
    returns = workloads.simulated(100_000, 50)
    clarabel = timed(lambda: by_hand(returns))
    highs = timed(lambda: by_hand(returns, "HIGHS", time_limit=clarabel[0]))
    name, theirs = ("HiGHS", highs) if highs[0] < clarabel[0] else ("Clarabel", clarabel)
    yield row("ES, 100,000 × 50", f"The plain LP, {name}", theirs, timed(lambda: portfolio(ro.ES(LEVEL), returns)))


def limit():
    returns, most = workloads.simulated(100_000, 50), 0.015

    def model():
        X, w = ro.Random(50), cp.Variable(50, nonneg=True)
        risk = ro.worst_case(ro.ES(LEVEL), -w @ X, returns)
        cost = -returns.mean(axis=0) @ w + cp.quad_form(w, np.cov(returns.T)) / 2
        return ro.Problem(cp.Minimize(cost), [cp.sum(w) == 1, risk <= most]), w

    ours = timed(lambda: model()[0].solve().value)
    problem, w = model()
    # cvqp gets the loosest tolerance at which its value is within 1e-5 of the optimum.
    for tolerance in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        seconds, weights = peer("cvqp_limit", returns, most, tolerance)
        w.save_value(weights)
        if abs(problem.objective.value / ours[1] - 1) < 1e-5:
            break
    yield row(
        "An ES limit with a quadratic cost, 100,000 × 50",
        f"cvqp at {tolerance:g}",
        (seconds, problem.objective.value),
        ours,
    )


def spectral():
    returns = workloads.simulated(500, 20)

    def dotsort():
        w = cp.Variable(20, nonneg=True)
        weights = np.diff(np.linspace(0, 1, 501) ** 10)
        return cp.Problem(cp.Minimize(cp.dotsort(-returns @ w, weights)), [cp.sum(w) == 1]).solve(solver="CLARABEL")

    ours = timed(lambda: portfolio(ro.PowerDistortion(10), returns))
    yield row("PowerDistortion(10), 500 × 20", "`cp.dotsort`", timed(dotsort), ours)
    yield against_peer("Gini, 1000 × 20", "skfolio", "skfolio_gini", ro.Gini(), workloads.simulated(1000, 20))


def newsvendor():
    samples, mixtures, levels = workloads.newsvendor(1000)
    for name, equation, term in (("WR", "(19)", ro.worst_case), ("MA₂", "(20)", ro.aggregated)):

        def build(term=term):
            X, order, costs = ro.Random(3), cp.Variable(3), np.arange(1.0, 4)
            measure = ro.Kusuoka(
                [sum(p * ro.ES(level) for p, level in zip(row, levels, strict=True)) for row in mixtures]
            )
            loss = costs @ cp.pos(order - X) + costs[::-1] @ cp.pos(X - order)
            return ro.Problem(cp.Minimize(term(measure, loss, ro.FiniteSet(samples))))

        yield against_textbook(f"Kusuoka newsvendor, 3 × 1000 rows, {name}", f"Program {equation}", build)


def factors():
    generator = np.random.default_rng(0)
    returns, slopes = workloads.simulated(500, 25), generator.normal(size=(3, 10, 25)) / 5
    gammas = generator.normal(size=(10, 25, 25))

    def pieces(X, w):
        return ro.Mean(), cp.maximum(*(w @ (slope @ X) + 0.01 * index for index, slope in enumerate(slopes)))

    def delta_gamma(X, w):
        gamma = sum(w[index] * (matrix + matrix.T) for index, matrix in enumerate(gammas))
        return ro.VaR(LEVEL), -w @ (slopes[0] @ X) - cp.quad_form(X, gamma) / 2

    for work, baseline, model in (
        ("3 affine pieces", "Corollary 6", pieces),
        ("quadratic VaR", "Theorem 9", delta_gamma),
    ):

        def build(model=model):
            w = cp.Variable(10, nonneg=True)
            risk = ro.worst_case(*model(ro.Random(25), w), ro.Gelbrich.from_samples(returns, 0.02))
            return ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1])

        yield against_textbook(f"Gelbrich, 25 factors, {work}", baseline, build)


def overhead():
    rows = workloads.real("DowJones")
    returns = workloads.simulated(250, 28) if rows is None else rows[:250, :-1]
    ours = timed(lambda: portfolio(ro.ES(LEVEL), returns), 21)
    yield row("ES, 250 × 28", "The same LP by hand", timed(lambda: by_hand(returns), 21), ours)

    radii = np.geomspace(1e-3, 1e-1, 50)
    for name, ball in (("Gelbrich", ro.Gelbrich.from_samples), ("Wasserstein", ro.Wasserstein)):

        def rebuilt(ball=ball):
            return sum(portfolio(ro.ES(LEVEL), returns, lambda rows, r=r: ball(rows, r)) for r in radii)

        def swept(ball=ball):
            X, w, radius = ro.Random(28), cp.Variable(28, nonneg=True), cp.Parameter()
            risk = ro.worst_case(ro.ES(LEVEL), -w @ X, ball(returns, radius))
            problem, total = ro.Problem(cp.Minimize(risk), [cp.sum(w) == 1]), 0.0
            for value in radii:
                radius.value = value
                total += problem.solve().value
            return total

        yield row(f"50 {name} radii through a `cp.Parameter`", "Rebuilding each time", timed(rebuilt), timed(swept))


GROUPS = (tracking, wasserstein, shortfall, limit, spectral, newsvendor, factors, overhead)
