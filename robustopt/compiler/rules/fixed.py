"""Rules for a loss whose law the decisions can only shift or stretch, and the refusals with a known reason."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import Ambiguity, Members, RawMoments, Reweighted, Wasserstein
from robustopt.compiler.builder import Builder, Refused
from robustopt.compiler.case import Case
from robustopt.compiler.rule import Need, Rank, rule
from robustopt.compiler.rules.exposure import two_sided
from robustopt.compiler.rules.legend import ONE_FACTOR, TOTAL
from robustopt.compiler.step import Math
from robustopt.errors import InfiniteRiskError, UnsupportedError
from robustopt.evaluation import TOLERANCE, assess
from robustopt.losses import Loss, Random
from robustopt.losses.algebra import symbolic
from robustopt.measures.base import from_branches


def _evaluated(case: Case, builder: Builder, loss: Loss) -> float:
    """The risk of a loss without decisions; infinite only if that is the answer."""
    builder.feasible_set.was_used = True  # The number follows any parameters.
    builder.guard(lambda: case.ambiguity.current_radius)
    try:
        found = assess(from_branches("", case.branches), loss.fixed(), case.ambiguity, case.approach)  # type: ignore[arg-type]
    except UnsupportedError as error:
        raise Refused(str(error)) from error
    if found.uncertainty > TOLERANCE:
        raise Refused("the risk is known only within a bracket (see term.bracket())")
    return found.value


def _along(case: Case, builder: Builder, slope: np.ndarray) -> float:
    return _evaluated(case, builder, Loss(slope @ Random(len(slope))))


@rule(
    "loss with a fixed law",
    "By definition",
    Ambiguity,
    "WR MA2 MA1",
    Need(
        "",
        lambda case, builder: not case.loss.variables or (case.loss.is_affine and not symbolic(case.structure.slope)),
    ),
    rank=Rank.EVALUATED,
    over={"one random factor": "It takes one evaluation, not two."},
    math=Math(
        r"<<decisions: <<total: \rho@(1)>> b +>> \kappa@",
        legend=(
            "<<decisions: b: the part of the loss that does not depend on $X$>>",
            f"<<decisions: {TOTAL} >>",
            r"\kappa@: the risk of the <<decisions: rest of the>> loss, here [[kappa]]",
        ),
    ),
)
def shifted(case: Case, builder: Builder) -> cp.Expression:
    """<<decisions: The decisions only add a constant $b$ to the loss. // The loss does not depend on the
    decisions.>> So the risk <<decisions: of the rest>> is a number, which is evaluated once, before the solve:
    $$[[risk]] = [[value]]$$
    """
    constant = case.structure.constant if case.loss.variables else 0.0
    value = _along(case, builder, case.structure.slope) if case.loss.variables else _evaluated(case, builder, case.loss)
    if not np.isfinite(value):
        raise InfiniteRiskError("the set allows tails too heavy for this measure")
    builder.note(kappa=value)
    return case.branch.total * constant + value


@rule(
    "one random factor",
    "By positive homogeneity",
    Ambiguity,
    "WR MA2 MA1",
    Need("", lambda case, builder: case.loss.size == 1 and case.loss.is_affine and case.branch.is_homogeneous),
    rank=Rank.EVALUATED,
    math=Math(
        r"<<total: \rho@(1)>> b + \kappa@_1 (v)_+ + \kappa@_2 (-v)_+",
        legend=(
            ONE_FACTOR,
            TOTAL,
            r"\kappa@_1, \kappa@_2: the risks of $X$ and of $-X$, here [[kappa 1]] and [[kappa 2]]",
        ),
    ),
)
def stretched(case: Case, builder: Builder) -> cp.Expression:
    """The loss is a constant plus a multiple of the one random variable $X$, and scaling a loss scales its risk. So
    two numerical evaluations, for $X$ and for $-X$, give the risk of every decision:
    $$[[risk]] = [[value]]$$
    """
    constant, slope = case.loss.affine_parts()
    rising, falling = (np.array([_along(case, builder, np.array([sign]))]) for sign in (1.0, -1.0))
    builder.note(kappa_1=rising[0], kappa_2=falling[0])
    return case.branch.total * constant + two_sided(case, builder, slope, rising, falling)


@rule(
    "first-order aggregation",
    "",
    (Members, Reweighted, Wasserstein),
    "MA1",
    rank=Rank.REFUSAL,
)
def not_convex(case: Case, builder: Builder) -> cp.Expression:
    """Always refuses."""
    if (
        isinstance(case.ambiguity, Wasserstein)
        and case.ambiguity.p == 1
        and case.ambiguity.support is None
        and case.branch.is_convex
    ):
        raise InfiniteRiskError("at p=1 the first-order robust model has no finite mean")
    raise Refused("MA1 on this set is a sum of worst-case quantiles, which is not convex in the decisions")


@rule(
    "measure that is not convex",
    "",
    (Ambiguity,),
    "WR MA2",
    Need("", lambda case, builder: not case.branch.is_convex),
    rank=Rank.REFUSAL,
)
def not_convex_measure(case: Case, builder: Builder) -> cp.Expression:
    """Always refuses."""
    raise Refused(
        f"the measure is not convex, and here it does not equal its concave envelope ({case.loss.obstacle}); such "
        "measures are optimized on moment sets with an affine loss, and VaR also on scenario sets and, for a loss "
        "that is piecewise affine in all of X, on Wasserstein balls with p=1 or p=inf"
    )


# Each chord of a smooth spectrum would cost a sum of squares, and two evaluations cost less.
stretched_on_raw_moments = replace(
    stretched,
    sets=(RawMoments,),
    approaches=("WR",),
    needs=(*stretched.needs, Need("", lambda case, builder: case.curve.smooth)),
    rank=Rank.SPECIAL,
)

RULES = (shifted, stretched, stretched_on_raw_moments, not_convex, not_convex_measure)
