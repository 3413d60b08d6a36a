"""The support matrix, found by compiling a tiny case of each combination. Run this module to print the page."""

from __future__ import annotations

import itertools
import math
import re
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

import cvxpy as cp
import numpy as np

from robustopt import ambiguity as sets
from robustopt import measures
from robustopt.ambiguity import Ambiguity, Single
from robustopt.compiler.builder import never
from robustopt.compiler.feasible_set import FeasibleSet
from robustopt.compiler.program import Part, Program, _compile_risk, builder_for
from robustopt.compiler.risk import Risk
from robustopt.distributions import Empirical, Normal
from robustopt.errors import InfiniteRiskError, ModelError, UnsupportedError
from robustopt.evaluation import TOLERANCE, Approach
from robustopt.losses import Loss, Random
from robustopt.losses.recourse import recourse

VALUE, BOUNDS, INFINITE, REFUSED = "value", "bounds", "∞", "–"
UNTRIED = "not compiled"

Row = tuple[str, ...]  # One cell for each measure.
Matrix = dict[tuple[str, str, str], Row]  # By set, kind of loss and approach.

_INTRODUCTION = """\
---
hide: [toc]
---

# What is supported

This page tells you whether robustopt can optimize a given combination of a loss, an ambiguity set and a risk measure,
and what kind of program it then solves. You do not have to consult it before you write a model, because a combination
that is not supported raises an error that names the nearest one that works. [Limits](limits.md) explains the main gaps.

## How to read the tables

Suppose that you want a newsvendor's orders with the least worst-case expected shortfall (ES) on a Wasserstein ball.
The loss is a sum of maxima, so its kind is "convex". In the [first table](#expected-shortfall-of-each-kind-of-loss),
take the row "`Wasserstein`, p=2" and the column "Convex". The cell says {example}, so robustopt solves your model
exactly, as a second-order cone program.

| Cell | Meaning |
|---|---|
| LP, QP | Optimized as a linear or a quadratic program. These are the fastest |
| SOCP, EXP | Optimized with second-order or exponential cones |
| SDP | Optimized as a semidefinite program, which is slow for many variables |
| MILP, MISOCP | Optimized with integer variables, so give `solve()` a `time_limit` |
| † | Optimized through an approximation, which `solve()` refines. It may be slow, or be refused |
| value | Not optimized, but `.value` gives the risk of a fixed decision |
| bounds | Not optimized, but `.bracket()` gives bounds on the risk of a fixed decision |
| ∞ | The set contains distributions that make the risk infinite |
| – | Refused |

In a case marked †, `solve()` either meets the tolerance or raises an error. A smooth measure on a set with a `support`
can take minutes even with three variables, and may then be refused. The same model without the support gives an upper
bound on the risk, which is often equal to it. See [Smooth spectra](limits.md#smooth-spectra).

The kind of a loss says how it depends on the random vector `X`. Here `w` is the decision.

| Kind | The loss is | The case in the tables |
|---|---|---|
| Affine | Linear in `X`, plus a constant | `w @ X` |
| Convex | A maximum of affine pieces, or a sum of such maxima | `maximum(w @ X, 0.1 - X[0])` |
| Concave | A minimum of affine pieces, as with bought options | `w @ X - w[0] * pos(X[0])` |
| Quadratic | Quadratic in `X` | `w @ X + w[0] * square(X[0])` |
| General | Any other function of `X` | `w @ exp(X)` |
| Two-stage | The cost of an exact [second stage](recourse.md) | `recourse(y, [y >= sum(X - w)], [y])` |

Each cell is found by compiling that small case, with `w` between 0 and 1. Your own model can need a harder kind of
program because of its constraints, or an easier one because of its structure. For example, a convex loss whose pieces
all depend on one return gives an SOCP on `Gelbrich`, where the table says SDP."""
_BY_LOSS = """
## Expected shortfall of each kind of loss

This table is for `ro.worst_case(ro.ES(level), loss, set)`. The mean, and any mixture of the mean and several ES, can be
optimized in the same cases. Where an exact two-stage loss is refused, an [affine rule](policies.md) may give bounds.
"""
_BY_MEASURE = """
## Each measure of an affine loss

This table is for `ro.worst_case(measure, w @ X, set)`, which includes the loss of a portfolio. The columns stand for
{measures}.
"Smooth" also covers the other smooth concave distortions, and "RVaR" the other distortions that are not concave.
`Kusuoka` is supported where its members are. `CentralMoment` and `RawMoments` describe a scalar `X`.
"""
_BY_SET = """
## Every combination

Open your set to see every kind of loss under each of the [three approaches](aggregation.md). WR is the worst-case risk,
`ro.worst_case`. MA2 and MA1 are model aggregation, `ro.aggregated`, with `order=2` and `order=1`. A loss or an approach
that a table does not list is refused for every measure."""
_LEARNING = """
## Losses of regression and classification

This table is for the worst case on a Wasserstein ball of order p in which the label `y` is `fixed`, as in
[Classification and regression](learning.md). With `score = X[:2] @ w`, the hinge loss is `pos(1 - y * score)`, the
logistic loss is `logistic(-y * score)`, and the squared loss is `square(y - score)`. Huber's loss is supported where
the logistic loss is.
"""
_FOOTER = "\nThis page is written by `python -m robustopt.explain.support_matrix`."
_APPROACHES: tuple[Approach, ...] = ("WR", "MA2", "MA1")
_MEASURES = {
    "Mean": measures.Mean(),
    "ES": measures.ES(0.75),
    "Smooth": measures.PowerDistortion(2),
    "Expectile": measures.Expectile(0.75),
    "VaR": measures.VaR(0.6),  # A tail that is smaller than one scenario would be a special case.
    "RVaR": measures.RVaR(0.5, 0.9),
    "Higher order": measures.HigherOrder(2, 2),
    "EVaR": measures.EVaR(0.5),
    "Mean-variance": measures.MeanVariance(1),
}


def _sets() -> dict[str, Ambiguity]:
    rows = np.array([[1.0, -0.5], [-1.0, 0.25], [0.5, 1.0]])
    mean, cov = np.zeros(2), np.eye(2)
    normal, X = Normal(mean, cov), Random(2)
    return {
        "One sample": Single(Empirical(rows)),
        "`Normal`": Single(normal),
        "`FiniteSet` of samples": sets.FiniteSet([rows, 1 - rows]),
        "`Polytope` of samples": sets.Polytope([rows, 1 - rows]),
        "`Box`": sets.Box(rows, 0.25, 0.5),
        "`Ellipsoid`, `ChiSquare`": sets.Ellipsoid(rows, 0.1),  # The second is a case of the first.
        "`TotalVariation`": sets.TotalVariation(rows, 0.1),
        "`KullbackLeibler`": sets.KullbackLeibler(rows, 0.1),
        "`Wasserstein`, p=1, norm=1": sets.Wasserstein(rows, 0.1, p=1, norm=1),
        "`Wasserstein`, p=1, norm=1, support": sets.Wasserstein(rows, 0.1, p=1, norm=1, support=(-1, 1)),
        "`Wasserstein`, p=2": sets.Wasserstein(rows, 0.1),
        "`Wasserstein`, p=2, support": sets.Wasserstein(rows, 0.1, support=(-1, 1)),
        "`Wasserstein`, p=2, metric": sets.Wasserstein(rows, 0.1, metric=[[2, 1], [1, 2]]),
        "`Wasserstein` around `Normal`": sets.Wasserstein(normal, 0.1),
        "`MeanCovariance`": sets.MeanCovariance(mean, cov),
        "`Gelbrich`": sets.Gelbrich(mean, cov, 0.1),
        "`Gelbrich`, symmetric": sets.Gelbrich(mean, cov, 0.1, shape="symmetric"),
        "`DelageYe`": sets.DelageYe(mean, cov, 0.1, 1.5),
        "`CentralMoment`, p=3": sets.CentralMoment(0, 1, 3),
        "`RawMoments`, four": sets.RawMoments([0, 1, 0, 3]),
        "`Moments`": sets.Moments([sets.expect(X) == 0, sets.expect(cp.abs(X)) <= 0.5], support=(-1, 1)),
        "`Regimes` of samples": sets.Regimes([rows, 1 - rows], ([0.25, 0.25], [0.75, 0.75])),
        "`Wasserstein`, p=2, on a `Region`": sets.Wasserstein(rows, 0.1, support=sets.Region(cp.norm(X) <= 2)),
        "`MeanCovariance`, support": sets.MeanCovariance(mean, cov, support=(-2, 2)),
        "`Marginals`": sets.Marginals([rows[:, 0], rows[:, 1]]),
        "`Region`, a budget set": sets.Region([cp.abs(Z := Random(2)) <= 1, cp.norm(Z, 1) <= 1.5]),
    }


def _losses(size: int) -> dict[str, Loss]:
    X, w = Random(size), cp.Variable(size, "w", bounds=[0, 1], value=np.linspace(0.6, 0.4, size))
    y = cp.Variable(name="y", nonneg=True)
    return {
        "Affine": Loss(w @ X),
        "Convex": Loss(cp.maximum(w @ X, 0.1 - X[0])),
        "Concave": Loss(w @ X - w[0] * cp.pos(X[0])),
        "Quadratic": Loss(w @ X + w[0] * cp.square(X[0])),
        "General": Loss(w @ cp.exp(X)),
        "Two-stage": Loss(recourse(y, [y >= cp.sum(X - w)], [y])),
    }


def _learning() -> Iterator[tuple[str, Loss, Ambiguity]]:
    """The losses of learning, each on a ball of each order."""
    X, w = Random(3), cp.Variable(2, "w", bounds=[0, 1], value=[0.6, 0.4])
    rows, score, y = np.array([[1.0, -0.5, 1], [-1, 0.25, -1], [0.5, 1, 1]]), X[:2] @ w, X[2]
    losses = {
        "Hinge": cp.pos(1 - y * score),
        "Logistic": cp.logistic(-y * score),
        "Squared": cp.square(y - score),
    }
    for (name, loss), p in itertools.product(losses.items(), (1, 2, math.inf)):
        yield f"{name}, p={p:g}", Loss(loss), sets.Wasserstein(rows, 0.1, p=p, fixed=[2])


def outcome(risk: Risk, evaluate: bool = True) -> str:
    """The class of the program that minimizes a risk, or else what the evaluator makes of it."""
    builder = builder_for("reduced", never, FeasibleSet([]))
    try:
        # Not `compile_program`, which on a refusal goes on to search for the nearest case that works.
        expression = _compile_risk(risk, builder)
        program = Program(cp.Minimize(risk), [], [Part(risk, expression, builder.steps[-1])], builder)
        return program.kind + "†" * (not program.exact)
    except InfiniteRiskError:
        return INFINITE
    except (UnsupportedError, ModelError):
        if not evaluate:
            return UNTRIED
    try:
        found = risk.assess()
    except UnsupportedError as error:
        return INFINITE if isinstance(error, InfiniteRiskError) else REFUSED
    if found.bracket and (found.uncertainty > TOLERANCE or not found.proven):
        return BOUNDS
    return VALUE if math.isfinite(found.value) else INFINITE


def _outcomes(loss: Loss, ambiguity: Ambiguity, approach: Approach, evaluate: bool = True) -> Row:
    return tuple(outcome(Risk(measure, loss, ambiguity, approach), evaluate) for measure in _MEASURES.values())


def matrix(evaluated: Collection[str] = _APPROACHES) -> Matrix:
    """Every combination. A case that does not compile is evaluated if its approach is in `evaluated`."""
    losses = {size: _losses(size) for size in (1, 2)}
    return {
        (name, kind, approach): _outcomes(loss, ambiguity, approach, approach in evaluated)
        for name, ambiguity in _sets().items()
        for kind, loss in losses[ambiguity.size].items()
        for approach in _APPROACHES
    }


def _table(corner: str, columns: Collection[str], rows: Mapping[str, Iterable[str]]) -> str:
    header, *body = ("| " + " | ".join([name, *cells]) + " |" for name, cells in [(corner, columns), *rows.items()])
    return "\n".join([header, "|---" * (len(columns) + 1) + "|", *body])


def _folded(name: str, kinds: Iterable[str], cells: Matrix) -> str:
    """One set's table, in which approaches with equal cells share a row."""
    rows: dict[str, Row] = {}
    for kind in kinds:
        approaches = defaultdict(list)
        for approach in _APPROACHES:
            approaches[cells[name, kind, approach]].append(approach)
        rows |= {f"{kind}: {', '.join(shared)}": row for row, shared in approaches.items() if set(row) != {REFUSED}}
    summary = re.sub(r"`(\w+)`", r"<code>\1</code>", name)  # Markdown is not read in a summary.
    return f'\n<details markdown="1"><summary>{summary}</summary>\n\n{_table("Loss", _MEASURES, rows)}\n\n</details>'


def page(cells: Matrix) -> str:
    """The page, as Markdown."""
    names, kinds = dict.fromkeys(key[0] for key in cells), dict.fromkeys(key[1] for key in cells)
    shortfall = list(_MEASURES).index("ES")
    parts = [
        _INTRODUCTION.format(example=cells["`Wasserstein`, p=2", "Convex", "WR"][shortfall]),
        _BY_LOSS,
        _table("Set", kinds, {name: [cells[name, kind, "WR"][shortfall] for kind in kinds] for name in names}),
        _BY_MEASURE.format(measures=", ".join(f"`{measure}`" for measure in _MEASURES.values())),
        _table("Set", _MEASURES, {name: cells[name, "Affine", "WR"] for name in names}),
        _BY_SET,
        *(_folded(name, kinds, cells) for name in names),
        _LEARNING,
        _table("Loss", _MEASURES, {name: _outcomes(loss, ball, "WR") for name, loss, ball in _learning()}),
        _FOOTER,
    ]
    return "\n".join(parts) + "\n"


if __name__ == "__main__":
    sys.stdout.buffer.write(page(matrix()).encode())
