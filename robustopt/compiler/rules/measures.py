"""Rules that reduce a measure to the largest expectation of a convex payoff, which each set then supplies."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from scipy.special import expit

from robustopt.ambiguity import (
    DelageYe,
    Lifted,
    Members,
    Polytope,
    RawMoments,
    Regimes,
    Reweighted,
    Single,
    TwoMoments,
    Wasserstein,
)
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Refused
from robustopt.compiler.case import Case, is_cell
from robustopt.compiler.rule import MAO, NGUYEN, OURS, PESENTI, Need, Rank, rule
from robustopt.compiler.rules.legend import LEVEL, TOTAL
from robustopt.compiler.rules.moving import has_expectation
from robustopt.compiler.step import Math
from robustopt.distributions import Elliptical, Empirical
from robustopt.losses.algebra import affine, dot, stack
from robustopt.losses.loss import Centred
from robustopt.losses.two_stage import is_exact_recourse
from robustopt.measures import Curve, Expectile, even_knots
from robustopt.measures.steep import ignores_rare_gains

SETS = (Single, Members, Reweighted, Wasserstein, TwoMoments, RawMoments, Lifted, Regimes)


def _loss_suits_the_set(case: Case, builder: Builder) -> object:
    if isinstance(case.ambiguity, TwoMoments):
        return needs.STRUCTURED.holds(case, builder)
    if isinstance(case.ambiguity, Wasserstein) and (is_exact_recourse(case.loss) or has_expectation(case, builder)):
        return True
    return not isinstance(case.ambiguity, Wasserstein | RawMoments | Lifted) or needs.PIECEWISE.holds(case, builder)


# What a set needs in order to supply the largest expectation of a payoff.
EXPECTATIONS = (
    Need(
        "a set that is built on samples or given by moments",
        lambda case, builder: (
            isinstance(case.ambiguity, TwoMoments | Lifted | Regimes) or needs.SAMPLES.holds(case, builder)
        ),
    ),
    Need("a set without a shape", lambda case, builder: getattr(case.ambiguity, "shape", None) is None),
    Need(
        "a loss that this set accepts, such as one built from affine parts with cp.pos, cp.abs and cp.maximum",
        _loss_suits_the_set,
        "loss",
    ),
)
ON_SCENARIOS_OR_MONOTONE = Need(
    needs.MONOTONE_OR_AFFINE.text,
    lambda case, builder: (
        isinstance(case.ambiguity, Single | Members | Reweighted) or needs.MONOTONE_OR_AFFINE.holds(case, builder)
    ),
)


def origin_of(case: Case) -> np.ndarray:
    """A point in the midst of the scenarios."""
    rows = case.ambiguity.nominal.rows
    some = rows[:: max(1, len(rows) // 200)]
    # A constant column, such as cash, must come out as exactly 0: rounding would give its weight a false size.
    return some[0] + (some - some[0]).mean(axis=0)


def centred(case: Case, builder: Builder) -> tuple[Case, cp.Expression | float]:
    """The case with a constant taken out of its loss, and that constant."""
    scenarios = isinstance(case.ambiguity.nominal, Empirical) and not isinstance(case.ambiguity, RawMoments)
    if builder.form == "textbook" or not (scenarios and case.loss.is_affine and affine(case.structure.slope)):
        return case, 0.0
    constant, slope = case.loss.affine_parts()
    origin, loss = builder.shared("centred", (case.loss,), lambda: ((at := origin_of(case)), Centred(case.loss, at)))
    return case.but(loss=loss), constant + dot(origin, slope)


def convex_hull(case: Case, builder: Builder) -> Case:
    """A convex set with the same robust model, on which that model's mean is the worst mean."""
    if isinstance(case.ambiguity, TwoMoments) and case.structure.is_quadratic:
        # Variance sent far away where the loss is negative lowers a member's mean, but not the robust model's.
        return case.but(ambiguity=case.ambiguity.with_covariance_at_most())
    if not isinstance(case.ambiguity, Members) or isinstance(case.ambiguity, Polytope):
        return case
    return case.but(ambiguity=builder.shared("hull", (case.ambiguity,), lambda: Polytope(case.ambiguity.models)))


@rule(
    "one adversary for each level",
    f"{MAO}, Theorem 3, (18)",
    SETS,
    "MA2",
    *EXPECTATIONS,
    needs.MIXTURE,
    needs.MONOTONE,
    math=Math(
        r"<<mixed: \sum_{l} \nu@_{l} \Big( # \Big) // #>>",
        over="l",
        legend=(
            "l: the number of a level of the measure",
            r"<<mixed: \nu@_{l}: the weight of level $l$. [[levels and weights]]>>",
        ),
    ),
)
def levels(case: Case, builder: Builder) -> cp.Expression:
    r"""[[capped]] <<mean: The mean of the robust model is the largest mean in the set. // By the definition of the
    robust model, its ES at any level is the largest ES at that level over <<FiniteSet: all mixtures of the models //
    the set>>.>> <<mixed: So each level $l$ of the measure gets a worst case of its own. With $R_l$ for the worst ES
    at that level, and the mean counted as ES at level 0, $$[[risk]] = \sum_l \nu_l R_l$$ // So MA equals
    WR<<FiniteSet: , once the set is enlarged by those mixtures>>: $$[[risk]] = [[value]]$$>>
    """
    case = convex_hull(case, builder).but(approach="WR")
    return cp.sum([w * builder.compile(case.but(Curve([(tail, 1.0)]))) for tail, w in case.curve.hinges.items()])


@rule(
    "thresholds",
    f"<<steps: Rockafellar and Uryasev's formula for ES<<no Single: , and the minimax theorem ({MAO}, Theorem 1(b))>> "
    ">>",
    SETS,
    "WR",
    *EXPECTATIONS,
    needs.MIXTURE,
    ON_SCENARIOS_OR_MONOTONE,
    math=Math(
        r"<<excess: * c@ + \Big( # \Big) / (1 - \alpha@) // <<steps: \sum_{j} \omega@_j c@_j + # // <<total: "
        r"|\rho@(1)| \Big( # \Big) // #>> >> >>",
        ("<<steps: <<no excess: c@_1 = 0 | >> >>",),
        ("<<excess: c@: the threshold // <<steps: c@_j: the offset of step $j$ of the spectrum>> >>",),
        legend=(
            f"<<excess: {LEVEL} >>",
            r"<<steps: <<no excess: \phi@_j, \omega@_j: the height and the width of step $j$ of the spectrum, from the "
            "best outcomes to the worst. The heights are [[heights]], and the widths [[widths]]>> >>",
            f"<<no steps: {TOTAL} >>",
        ),
    ),
)
def thresholds(case: Case, builder: Builder) -> cp.Expression:
    r"""<<excess: By Rockafellar and Uryasev's formula, ES is a minimum over a threshold $c$:
    $$\mathrm{ES}(f) = \min_c \Big( c + \mathbb{E}[(f - c)_+] / (1 - \alpha) \Big)$$
    [[exchange]] [[remains]] of $(f - c)_+ = \max(f - c, 0)$, the excess of the loss over the threshold. The next
    step calls this the payoff.
    // <<steps: Such a measure is a weighted sum of the quantiles of the loss, and its weights form a step function,
    called the spectrum. Rockafellar and Uryasev's formula, applied at each jump of the spectrum, makes the measure a
    minimum over offsets $c_j$:
    $$\rho(f) = \min_c \Big( \sum_j \omega_j c_j + \mathbb{E}[H] \Big), \ H(a, X) = \max_j (\phi_j f(a, X) - c_j)$$
    The offsets collect the thresholds of that formula: the threshold at the jump to step $j$ is
    $(c_j - c_{j-1}) / (\phi_j - \phi_{j-1})$, the loss at which two pieces of $H$ meet. The widths sum to 1, so adding
    one number to every offset changes nothing, and the program can fix $c_1 = 0$.
    [[exchange]] [[remains]] of the function $H$, which the next step calls the payoff.
    // <<total: The size of the factor comes out of the expectation: $$[[risk]] = [[value]]$$>> >> >>
    """
    slopes, masses = case.curve.spectrum()
    top = np.abs(slopes).max()
    case, constant = centred(case, builder)
    if len(slopes) == 1:
        return case.curve.total * constant + top * builder.compile(case.expecting(slopes / top, np.zeros(1)))
    threshold = builder.variable("threshold", len(slopes) - 1)
    expected = builder.compile(case.expecting(slopes / top, stack([np.zeros(1), threshold])))
    return case.curve.total * constant + top * (masses[1:] @ threshold + expected)


@rule(
    "expectile as a shortfall",
    OURS,
    SETS,
    "WR",
    *EXPECTATIONS,
    needs.EXPECTILE,
    math=Math(
        "* e@",
        (r"# \le 0 | ", r"c@_j = \phi@_j e@ | j"),
        ("e@: a bound on the expectile", "c@_j: the offset of piece $j$ of the payoff"),
        legend=(
            r"\phi@_j: the slopes of the payoff, $\phi_1 = (1 - \alpha) / \alpha$ and $\phi_2 = 1$, at the level "
            r"$\alpha$ = [[level]]",
        ),
    ),
)
def expectile(case: Case, builder: Builder) -> cp.Expression:
    r"""By its definition, the expectile is at most $e$ exactly when this function has no positive expectation<<no
    Single: , under any distribution in the set>>:
    $$H(a, X) = \max_j \phi_j (f(a, X) - e)$$
    So the risk is the least $e$ with $[[worst]][H] \le 0$. The next step writes out that expectation, and calls $H$
    the payoff.
    """
    weight, measure = case.branch.extras[0]
    assert isinstance(measure, Expectile)
    case, constant = centred(case, builder)
    value, slopes = builder.variable("expectile"), np.array([1 / measure.odds, 1])
    builder.add(builder.compile(case.expecting(slopes, value * slopes)) <= 0)
    return weight * (constant + value)


@rule(
    "expectile of the robust model",
    OURS,
    SETS,
    "MA2",
    *EXPECTATIONS,
    needs.EXPECTILE,
    math=Math(
        "* c@",
        (r"\tfrac{2 \alpha@ - 1}{1 - \alpha@} \Big( #1 \Big) + #2 \le c@ | ",),
        ("c@: a bound on the expectile",),
        legend=(LEVEL,),
    ),
)
def aggregated_expectile(case: Case, builder: Builder) -> cp.Expression:
    r"""[[capped]]
    An expectile depends on a distribution only through its mean and its expected excess over a threshold. For
    the robust model, each of these is the largest in the set. So the expectile is the least $c$ with
    $$\tfrac{2 \alpha - 1}{1 - \alpha} \sup_P \mathbb{E}_P[(f - c)_+] + \sup_P \mathbb{E}_P[f] \le c$$
    The next steps write out the two expectations. They call $(f - c)_+$ the payoff.
    """
    weight, measure = case.branch.extras[0]
    assert isinstance(measure, Expectile)
    case, constant = centred(convex_hull(case, builder), builder)
    value = builder.variable("expectile")
    stop_loss = builder.compile(case.expecting([0, 1], value * np.array([0.0, 1.0])))
    builder.add((measure.odds - 1) * stop_loss + builder.compile(case.expecting([1], np.zeros(1))) <= value)
    return weight * (constant + value)


@rule(
    "expectile as its family",
    "Bellini, Klar, Müller and Rosazza Gianin, Generalized Quantiles as Risk Measures, Proposition 9",
    Wasserstein,
    "WR MA2",
    Need("", lambda case, builder: isinstance(case.ambiguity.nominal, Elliptical) and case.branch.sole(Expectile)),
    needs.AFFINE,
    needs.EXPECTILE,
    math=Math(
        "* e@",
        (r"# \le e@ | t",),
        ("e@: a bound on the risk under every member",),
        "t",
        legend=("t: a member of the family",),
    ),
)
def expectile_family(case: Case, builder: Builder) -> cp.Expression:
    r"""An expectile is the largest of a family of measures, each a mixture of the mean and one ES. With $R_t$ for
    the risk under member $t$ of that family,
    $$[[risk]] = <<total: \chi>> \max_t R_t$$
    The family is infinite. The program holds [[members:member]], and the solve adds more until the largest is among
    them. In the steps below, $\rho$ stands for member $t$.
    """
    weight, measure = case.branch.extras[0]
    assert isinstance(measure, Expectile)
    builder.approximate = True
    tails = np.union1d(expit(np.linspace(-8, 2, 11)), np.outer(case.knots, [0.99, 1, 1.01]).clip(1e-10, 1))
    builder.note(members=len(tails))
    return weight * cp.max(cp.hstack([builder.compile(case.but(measure.member(tail))) for tail in tails]))


@rule(
    "concave envelope",
    f"{PESENTI}, Theorem 3; {NGUYEN}, Theorems 8 and 10",
    TwoMoments,
    "WR",
    needs.NO_SHAPE,
    Need(
        "a concave distortion; or a concave loss with a monotone distortion, or one quadratic with VaR",
        lambda case, builder: (
            case.loss.structure is not None
            and not (case.branch.extras or case.curve.is_concave)
            and case.curve.is_monotone
            and (case.structure.is_concave_piecewise or (case.loss.kind == "quadratic" and case.branch.quantile))
        ),
        "measure",
        needs.THE_LOSS,
    ),
    Need(
        "a distortion that is less steep at 1 than a square root (unless the variance is only bounded)",
        lambda case, builder: isinstance(case.ambiguity, DelageYe) or ignores_rare_gains(case.curve),
        fact=needs.THE_MEASURE,
    ),
)
def envelope(case: Case, builder: Builder) -> cp.Expression:
    """The worst case can gather the outcomes of the tail at one value of the loss, without leaving the set.
    [[envelope]]
    """
    return builder.compile(case.but(case.curve.envelope))


@rule(
    "chords of a smooth spectrum",
    f"{MAO}, Proposition EC.2",
    SETS,
    "WR MA2",
    *EXPECTATIONS,
    needs.measure(
        "a concave distortion",
        lambda b: not b.extras and b.curve.is_concave and not b.curve.is_mixture,
    ),
    ON_SCENARIOS_OR_MONOTONE,
    rank=Rank.CHORDS,
)
def chords(case: Case, builder: Builder) -> cp.Expression:
    r"""Such a measure is given by its distortion function, which maps the probability of a tail to the weight of
    that tail. Here that function is curved, while that of a mixture of ES is piecewise linear. <<chords: So the
    function is replaced by [[chords:chord]]. These lie below it, so they bound the risk from below, and the solve
    adds chords until that bound meets the risk. // On [[scenarios]] equally likely scenarios, the function is only
    ever taken at multiples of one scenario's probability. So it can be replaced, without error, by its chords
    between those points.>> From now on $\rho$ stands for the resulting mixture of ES.
    """
    nominal = case.ambiguity.nominal
    count = len(nominal.rows) if isinstance(nominal, Empirical) else 1
    if isinstance(case.ambiguity, Single) and not np.ptp(nominal.weights):
        builder.reserve(3.0 * count * count)
        return builder.compile(case.but(case.curve.chords(np.arange(count) / count)))
    if case.curve.steps:
        raise Refused("a distortion with a step at 0 or 1 is exact on equally likely scenarios only")
    builder.approximate = True
    tails = case.knots[~is_cell(case.knots)]
    builder.reserve(3.0 * count * (len(tails) + 16))
    mixture = case.curve.chords(np.append(tails, even_knots(case.curve, 16)))
    builder.note(chords=len(mixture.hinges))
    return builder.compile(case.but(mixture))


RULES = (envelope, levels, thresholds, expectile_family, expectile, aggregated_expectile, chords)
