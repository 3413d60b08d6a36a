"""Random models with many assets: the method that `solve` picks, held against the direct program.

`python -m tests.differential.wide CASES [FIRST_SEED]` runs that many.
"""

import sys
import time
from collections import Counter

import cvxpy as cp
import numpy as np

import robustopt as ro
from tests.differential.cases import FIXED, pick


def stocks(rng, rows, assets):
    """One factor and skewed noise."""
    market = rng.normal(0.001, 0.01, (rows, 1)) - (rng.random((rows, 1)) < 0.04) * rng.exponential(0.02, (rows, 1))
    betas = rng.uniform(pick(rng, [0.5, 0.5, -1]), 1.5, assets)
    return market * betas + rng.uniform(0.005, 0.03, assets) * rng.standard_t(4, (rows, assets))


def returns(rng, rows, assets):
    """Stocks, now and then with ties, a copied asset or cash."""
    table = stocks(rng, rows, assets)
    oddity = pick(rng, ["", "", "", "ties", "copy", "cash"])
    if oddity == "ties":
        table = table.round(2)
    if oddity == "copy":
        table[:, 1], table[1] = table[:, 0], table[0]
    if oddity == "cash":
        table[:, 0] = 1e-4
    return table


def ambiguity(rng, rows, with_fixed):
    count, radius = len(rows), rows.std() * 10 ** rng.uniform(-2, 0)
    weighted = ro.Empirical(rows, rng.dirichlet(np.full(count, 3.0)))
    makers = [
        *[
            lambda: rows,
            lambda: ro.Wasserstein(rows, radius, fixed=[]),
            lambda: ro.Gelbrich.from_samples(rows, radius, fixed=[]),
        ]
        * 3,
        lambda: weighted,
        lambda: ro.Wasserstein(weighted, radius, pick(rng, [1, 2, 3]), pick(rng, [1, 2, np.inf]), fixed=[]),
        lambda: ro.MeanCovariance.from_samples(rows),
        lambda: ro.Polytope([rows[: count // 2], rows[count // 2 :]]),
        lambda: ro.FiniteSet([rows[: count // 2], weighted]),
        lambda: ro.Box(rows, 0.5 / count, 2 / count),
        lambda: ro.ChiSquare(rows, 4 / count),
        lambda: ro.TotalVariation(rows, 2 / count),
    ]
    if with_fixed:
        fixed, metric = [0, *rng.integers(rows.shape[1], size=2)], np.diag(rng.uniform(0.3, 3, rows.shape[1]))
        options = {"fixed": fixed, "metric": pick(rng, [None, None, metric])}
        makers = [
            lambda: ro.Wasserstein(rows, radius, pick(rng, [1, 2, 2]), pick(rng, [1, 2, 2, np.inf]), **options),
            lambda: ro.Gelbrich.from_samples(rows, radius, **options),
        ]
    return pick(rng, makers)()


def mandate(rng, table, budget):
    """The weights, their constraints and their cost, in money of the size `budget`."""
    assets, mean = table.shape[1], table.mean(axis=0)
    style = pick(rng, ["declared", "declared", "bounds", "constraint", "floor", "short"])
    attributes = {"declared": {"nonneg": True}, "bounds": {"bounds": [0, budget / 8]}}.get(style, {})
    w = cp.Variable(assets, name="w", **attributes)
    lower = {"constraint": 0, "floor": 0.1 / assets, "short": -0.02}.get(style)
    limits = [cp.sum(w) == budget, *([] if lower is None else [w >= lower * budget])]
    held = np.where(rng.random(assets) < pick(rng, [0.15, 1.0]), rng.uniform(0.5, 1.5, assets), 0) + (
        np.arange(assets) < 1
    )
    held *= budget / held.sum()
    sectors = 1.0 * (np.arange(7)[:, None] == rng.integers(7, size=assets))
    optional = [
        lambda: [w <= budget * rng.uniform(0.03, 0.1, assets)],
        lambda: [sectors @ w <= 0.3 * budget, sectors @ w >= 0.05 * budget],
        lambda: [mean @ w >= np.quantile(mean, 0.75) * budget],
        lambda: [cp.norm1(w - held) <= budget * rng.uniform(0.3, 1.5)],
        lambda: [w[2] == 0.01 * budget, w[3] <= w[4]],
        lambda: [cp.norm(table @ (w - held)) <= 0.7 * np.linalg.norm(table @ held)],
    ]
    limits += [limit for make in optional if rng.random() < 0.25 for limit in make()]
    costs = [
        *[lambda: 0.0] * 3,
        lambda: 10 ** rng.uniform(-4, -2) * cp.norm1(w - held),
        lambda: 1e-3 * cp.sum(cp.pos(w - held) + 2 * cp.neg(w - held)),
        lambda: 0.05 / budget * cp.sum_squares(w - held),
    ]
    return w, limits, pick(rng, costs)()


def build(seed):
    rng = np.random.default_rng(seed)
    table = returns(rng, int(rng.integers(100, 220)), pick(rng, [45, 110, 170, 170]))
    unit, budget = pick(rng, [1, 1, 100, 1e-3]), pick(rng, [1, 1, 1e6])
    w, limits, cost = mandate(rng, table, budget)
    X, ball = ro.Random(w.size), ambiguity(rng, unit * table, seed in FIXED)
    measures = [*[ro.ES(0.95), ro.ES(0.8)] * 2, 0.3 * ro.Mean() + 0.7 * ro.ES(0.9), ro.ES(0.5) + ro.ES(0.9)]
    measures += [
        ro.Kusuoka([ro.ES(0.8), ro.Mean() + ro.ES(0.6)]),
        ro.PowerDistortion(6).discretized(6),
        ro.Expectile(0.9),
    ]
    measure = pick(rng, measures)
    losses = [-w @ X, -w @ X, -w @ X, -(w - budget * rng.dirichlet(np.ones(w.size))) @ X]
    if not isinstance(ball, ro.Wasserstein | ro.Gelbrich | ro.MeanCovariance):
        losses.append(cp.abs(X @ w - budget * X[0]))
        losses += [-unit * budget * cp.log(1 + w @ X / (unit * budget))] * (2 if w.size < 50 else 0)
    risk = pick(rng, [ro.worst_case, ro.worst_case, ro.aggregated])(measure, pick(rng, losses), ball)
    if rng.random() < 0.75:
        return ro.Problem(cp.Minimize(risk + unit * cost), limits)
    w.value = w.project(np.full(w.size, budget / w.size))
    cap = risk.value + 0.3 * unit * budget * table.std()
    return ro.Problem(cp.Maximize(table.mean(axis=0) @ w - cost), [*limits, risk <= cap])


def _answer(problem, **options):
    try:
        return problem.solve(**options)
    except (ro.InfeasibleError, ro.UnboundedError) as error:
        return type(error)


def examine(seed):
    """The first attempt's name and whether it was the last; None if the model is refused. Raises on a disagreement."""
    try:
        problem = build(seed)
        direct = _answer(problem, method="direct")
    except ro.UnsupportedError:
        return None
    except ro.SolverError:
        assert problem.solve().exact
        return "only the direct program failed"
    # The iterative method takes what is too small for the default, and is otherwise the same.
    found = _answer(problem, **({"method": "iterative"} if seed % 3 == 0 else {}))
    if isinstance(direct, type) or isinstance(found, type):
        assert found is direct, f"{found} against {direct}"
        return direct.__name__
    assert found.exact
    sign, (w,) = (1 if isinstance(problem.objective, cp.Minimize) else -1), problem.constraints[0].variables()
    size = max(
        abs(direct.value),
        0.01 * max(abs(part.risk.assess().scale) for part in problem._model.solved.parts) * (sign > 0),
    )
    assert abs(found.value - direct.value) <= 2e-6 * size, f"{found.value} against {direct.value}"
    assert sign * (found.bound - direct.value) <= 1e-7 * size, "the bound is no bound"

    # With the right duals, the linear constraints can be dropped and paid for instead, and the optimum stays.
    linear = [limit for limit in problem.constraints if limit.expr.is_affine()]
    price = sum(cp.sum(cp.multiply(limit.dual_value, limit.expr)) for limit in linear)
    others = [limit for limit in problem.constraints if not limit.expr.is_affine()]
    near = [cp.abs(w - w.value) <= 0.01 * np.abs(w.value).max()]
    if seed % 2 == 0 and "working sets" in found.attempts[-1]:
        assert all(np.min(limit.dual_value) >= -1e-9 for limit in linear[1:] if "<=" in str(limit))
        relaxed = ro.Problem(cp.Minimize(sign * problem.objective.args[0] + price), [*others, *near]).solve(
            method="direct"
        )
        assert abs(relaxed.value - sign * found.value) <= 1e-5 * size, "the duals do not price the constraints"
    return " > ".join(dict.fromkeys(line.split(":")[0].split(", ")[1].split()[0] for line in found.attempts))


def main(cases, first=0):
    ways, failures = Counter(), 0
    for seed in range(first, first + cases):
        start = time.perf_counter()
        try:
            ways[way := examine(seed)] += 1
            if way and ">" in way:
                print(f"seed {seed}: {way}", flush=True)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {' '.join(str(error).split())[:400]}", flush=True)
        if (seconds := time.perf_counter() - start) > 15:
            print(f"seed {seed} took {seconds:.0f} s", flush=True)
    print(f"{failures} disagree. The rest: {dict(ways)}")
    return failures


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
