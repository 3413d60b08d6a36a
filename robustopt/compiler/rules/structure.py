"""Rules that take a case apart: over the branches of a measure and the models of a set."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import Ambiguity, FiniteSet, Members, Polytope, Reweighted, Single, Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import MAO, Need, Rank, rule
from robustopt.compiler.step import Math
from robustopt.distributions import Elliptical
from robustopt.evaluation.scenarios import peaks_at_a_member
from robustopt.measures import Branch, Curve


def largest(expressions: list[cp.Expression]) -> cp.Expression:
    return expressions[0] if len(expressions) == 1 else cp.max(cp.hstack(expressions))


@rule(
    "largest of several measures",
    f"{MAO}, (17)",
    Ambiguity,
    "WR MA2 MA1",
    Need("", lambda case, builder: case.is_maximum),
    rank=Rank.SPLIT,
    over=dict.fromkeys(
        ("zero measure", "worst of several models", "one dominant model", "VaR under MA1", "sum of measures"),
        "They read only one measure of the maximum.",
    ),
    math=Math(
        "h@",
        (r"# <<penalty: - \beta_{n}>> \le h@ | n",),
        ("h@: a bound on the risk under every measure of the maximum",),
        "n",
        legend=(
            "n: a measure in the maximum",
            r"<<penalty: \beta_{n}: the penalties of the measures, here [[penalties]]>>",
        ),
    ),
)
def branches(case: Case, builder: Builder) -> cp.Expression:
    r"""The measure is the largest of [[calls:measure]]<<penalty: , each less a penalty>>. <<WR: <<no Single: Two
    maxima can be taken in either order, so each measure gets its own worst case.>> // All of them are taken of the
    same robust model.>> With $R_n$ for the risk under measure $n$ alone,
    $$[[risk]] = \max_n <<penalty: (R_n - \beta_n) // R_n>>$$
    In the steps below, $\rho$ stands for measure $n$.
    """
    return largest([builder.compile(case.but(Branch(b.curve, b.extras))) - b.penalty for b in case.branches])


@rule(
    "worst of several models",
    f"{MAO}, (19)",
    (FiniteSet, Polytope),
    "WR",
    Need("", lambda case, builder: isinstance(case.ambiguity, FiniteSet) or peaks_at_a_member(case.branch)),
    rank=Rank.SPLIT,
    math=Math(
        "m@", (r"# \le m@ | k",), ("m@: a bound on the risk under every model",), "k", legend=("k: a model of the set",)
    ),
)
def members(case: Case, builder: Builder) -> cp.Expression:
    r"""<<FiniteSet: The set holds [[calls:model]] and no others. // For this measure, no mixture of the
    [[calls:model]] is riskier than the riskiest of them.>> So the worst case is the largest of the risks $R_k$ under
    the single models:
    $$[[risk]] = \max_k R_k$$
    """
    return largest([builder.compile(case.but(ambiguity=Single(model))) for model in case.ambiguity.models])


def _is_one_law(case: Case) -> bool:
    dominated = isinstance(case.ambiguity, Reweighted) and case.ambiguity.has_dominant and case.branch.is_monotone
    return dominated or isinstance(case.ambiguity, Single)


@rule(
    "one dominant model",
    f"{MAO}, Proposition 1",
    (Single, Reweighted),
    "MA2 MA1",
    Need("", lambda c, b: _is_one_law(c)),
    rank=Rank.SPLIT,
    over=dict.fromkeys(("VaR under MA1", "sum of measures"), "It turns the whole measure into WR in one step."),
)
def dominant(case: Case, builder: Builder) -> cp.Expression:
    """<<Single: A single distribution is its own robust model, so MA is the plain risk. // One member of the set
    puts as much probability as it can on the largest losses, and so dominates all the others. That member is both
    the robust model and the worst case, so MA equals WR: $$[[risk]] = [[value]]$$>>
    """
    return builder.compile(case.but(approach="WR"))


@rule(
    "VaR under MA1",
    f"{MAO}, Theorem 1(c)",
    Ambiguity,
    "MA1",
    Need("", lambda c, b: c.branch.quantile and isinstance(c.ambiguity, Members | Reweighted | Wasserstein)),
    rank=Rank.SPLIT,
)
def quantile_order(case: Case, builder: Builder) -> cp.Expression:
    """Each quantile of the first-order robust model is the largest such quantile in the set. VaR is one quantile,
    so MA equals WR:
    $$[[risk]] = [[value]]$$
    """
    return builder.compile(case.but(approach="WR"))


def _adds_up(case: Case, builder: Builder) -> bool:
    branch = case.branch
    parts = len(branch.extras) + bool(branch.curve.hinges or not branch.curve.is_mixture)
    if isinstance(case.ambiguity, Single) and isinstance(case.ambiguity.nominal, Elliptical):
        return False
    return parts > 1 and (case.approach != "WR" or _is_one_law(case))


@rule(
    "sum of measures",
    "By definition",
    Ambiguity,
    "WR MA2 MA1",
    Need("", _adds_up),
    rank=Rank.SPLIT,
    math=Math(r"\sum_{s} \Big( # \Big)", over="s", legend=("s: a part of the measure",)),
)
def parts(case: Case, builder: Builder) -> cp.Expression:
    r"""The measure is a sum of [[calls:part]]. <<WR: <<Single: All are taken under the same distribution // One
    member of the set is the worst for all of them at once>> // All are taken of the same robust model>>, so the
    risks $R_s$ under the single parts add up:
    $$[[risk]] = \sum_s R_s$$
    In the steps below, $\rho$ stands for part $s$.
    """
    pieces = [Branch(Curve(), (extra,)) for extra in case.branch.extras]
    pieces += [Branch(case.curve)] * bool(case.curve.hinges or not case.curve.is_mixture)
    return cp.sum([builder.compile(case.but(piece)) for piece in pieces])


@rule(
    "zero measure",
    "By definition",
    Ambiguity,
    "WR MA2 MA1",
    Need(
        "",
        lambda case, builder: needs.DISTORTION.holds(case, builder) and case.curve.is_linear and not case.curve.total,
    ),
    rank=Rank.SPLIT,
    over=dict.fromkeys(("worst of several models", "one dominant model"), "Nothing is left to compile."),
    math=Math("0"),
)
def zero(case: Case, builder: Builder) -> cp.Expression:
    """The measure gives no weight to any outcome, so the risk is 0 for every decision."""
    return cp.Constant(np.zeros(()))


RULES = (branches, zero, members, dominant, quantile_order, parts)
