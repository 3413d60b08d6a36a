"""The programs for finitely many models, as Mao, Wang and Wu print them."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp

from robustopt.ambiguity import (
    FiniteSet,
    Members,
    Polytope,
    Single,
)
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import MAO, Need, Rank, rule
from robustopt.compiler.rules.samples import scenario_losses
from robustopt.compiler.step import Math
from robustopt.evaluation.scenarios import samples_of


@rule(
    "finitely many models, as printed",
    f"{MAO}, (19) for WR and (20) for MA2",
    (Single, Members),
    "WR MA2",
    needs.TEXTBOOK,
    Need(
        "",
        lambda case, builder: (
            needs.SAMPLES.holds(case, builder) and (case.approach == "MA2" or not isinstance(case.ambiguity, Polytope))
        ),
    ),
    Need(
        "",
        lambda case, builder: all(
            not b.extras and b.curve.is_mixture and b.curve.hinges and b.curve.weights.min() > 0 for b in case.branches
        ),
    ),
    rank=Rank.PRINTED,
    math=Math(
        "h@",
        (
            r"\sum_{j} p@_{nj} h@_{knj} <<penalty: - \beta_n>> \le h@ | k, n",
            r"x@_{knj} + \frac{1}{1 - \alpha@_{nj}} \sum_{i} \pi!_{ki} (f(a, \xi!_{ki}) - x@_{knj})_+ "
            r"\le h@_{knj} | k, n, j",
        ),
        ("h@: a bound on the risk", "h@_{knj}: a bound on ES $j$ of mixture $n$", "x@_{knj}: the threshold of that ES"),
        legend=(
            "n: a mixture of ES, of which the measure is the largest if there are several",
            r"p@_{nj}, \alpha@_{nj}: the weight and the level of ES $j$ in mixture $n$",
            r"<<penalty: \beta_n: the penalty of mixture $n$>>",
            r"\xi_{ki}, \pi_{ki}: scenario $i$ of model $k$, and its probability",
        ),
    ),
)
def printed_worst(case: Case, builder: Builder) -> cp.Expression:
    r"""By Rockafellar and Uryasev's formula, each ES in the measure is a minimum over a threshold $x$ (the mean is
    ES at level 0):
    $$\mathrm{ES}(f) = \min_x \Big( x + \mathbb{E}[(f - x)_+] / (1 - \alpha) \Big)$$
    <<WR: <<Single: The program writes this for each level. // WR is the largest of the models' risks, so each model
    has thresholds of its own.>> // Under MA all models share each threshold, because the robust model's expected
    excess over it is the largest of theirs.>>
    """
    samples, top = samples_of(case.ambiguity), builder.variable("h")
    own = case.approach == "WR" and isinstance(case.ambiguity, FiniteSet)
    for branch in case.branches:
        tails, weights = branch.curve.tails, branch.curve.weights
        for index, sample in enumerate(samples):
            builder.reserve(len(tails) * (sample.rows.size + 3.0 * len(sample.rows)))
            if own or index == 0:
                x, h = builder.variable("x", len(tails)), builder.variable("h", len(tails))
                builder.add(weights @ h - branch.penalty <= top)
            losses = scenario_losses(case, builder, sample)
            builder.add(*(x[j] + sample.weights @ cp.pos(losses - x[j]) / tail <= h[j] for j, tail in enumerate(tails)))
    return top


# The two programs differ in one index.
_SHARED = Math(
    printed_worst.math.value,
    tuple(row.replace("_{knj}", "_{nj}").replace("h@ | k, n", "h@ | n") for row in printed_worst.math.rows),
    tuple(entry.replace("_{knj}", "_{nj}") for entry in printed_worst.math.variables),
    legend=printed_worst.math.legend,
)
RULES = (
    replace(printed_worst, source=f"{MAO}, (19)", approaches=("WR",)),
    replace(
        printed_worst,
        name="aggregated models, as printed",
        source=f"{MAO}, (20)",
        approaches=("MA2",),
        math=_SHARED,
    ),
)
