"""The largest expectation over the sets that have a lifting, and over mixtures of sets."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._cones import Cones, in_cones
from robustopt.ambiguity import Lifted, Moments, Regimes
from robustopt.ambiguity.lifted.cells import Cells, Pieces
from robustopt.ambiguity.lifted.confined import AT_MOST, BallOnRegion, CovarianceOnSupport
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Refused, never, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import OURS, PESENTI, Need, Rank, rule
from robustopt.compiler.rules.exposure import supporting_pieces
from robustopt.compiler.rules.legend import MOMENTS, MOVED, NORM, PIECES, PRICE, RADIUS, SAMPLE, TANGENTS
from robustopt.compiler.step import Math
from robustopt.compiler.support_function import into_cones
from robustopt.evaluation.equalities import is_uniformly_integrable
from robustopt.evaluation.lifted import NO_ROBUST_MODEL, takes_envelope
from robustopt.losses.algebra import Value, dot, pick, plus, selection, shaped, times

WIESEMANN = "Wiesemann, Kuhn and Sim, Distributionally Robust Convex Optimization"
_PIECE = r"\phi@_j <<kinks: (\hat b@_{jk} + x^\top \hat v@_{jk}) // (b_k + x^\top v_k)>>"
_KINKS = r"<<kinks: (\hat b@_{jk} - b_k, \ \hat v@_{jk} - v_k) \in \mathcal{T} | j, k>>"
_LEGEND = (PIECES, TANGENTS)
_TANGENTS = r"<<kinks: \hat b@_{jk}, \hat v@_{jk}: the constant and the slope of piece $k$ plus the chosen tangent>>"


def _along(cells: Cells, rows: np.ndarray, factors: np.ndarray, slopes: Value) -> Value:
    """For each entry of a vector, what it adds to the mean of factor·slope'X. Each site has its row of `slopes`."""
    points = cells.points
    site = cells.site[points.row]
    entries = factors[site] * points.data, (points.row, rows[site] * points.shape[1] + points.col)
    count = slopes.shape[0] * slopes.shape[1]
    return dot(sp.csr_array(entries, (points.shape[0], count)), shaped(slopes, count))


def _duals(builder: Builder, name: str, cones: Cones) -> Value:
    """A vector in the dual of some cones."""
    if not (count := int(cones.sizes.sum())):
        return np.zeros(0)
    duals = builder.variable(name, count)
    if cones.nonnegative:
        builder.add(cp.NonNeg(duals if cones.nonnegative == count else duals[cones.zero : cones.linear]))
    if count > cones.linear:
        builder.add(*in_cones(into_cones(cones) @ duals[cones.linear :], cones))
    return duals


@rule(
    "prices on the moments",
    f"{WIESEMANN}<<blocks: ; the split by group is derived in the manual>>",
    Moments,
    "E",
    needs.PIECEWISE,
    math=Math(
        r"\theta@ + \max_{m \in \mathcal{M}} m^\top \beta@",
        (
            r"<<blocks: \theta@ \ge \phi@_j b_0 + \sum_{h} y@_{jh} - c@_j | j>>",
            rf"<<blocks: y@_{{jh}} // \theta@>> \ge \max_{{(x, u) \in \mathcal{{Z}}}} "
            rf"\Big( {_PIECE} - u^\top \beta@ \Big) <<no blocks: - c@_j>> | j, <<blocks: h, k \in h // k>>",
            _KINKS,
        ),
        (
            r"\theta@, \beta@: the constant, and the prices of the functions",
            "<<blocks: y@_{jh}: the share of group $h$ in the bound>>",
            _TANGENTS,
        ),
        legend=(
            "<<blocks: b_0, h: the constant of the loss, and a group of components. The loss is $b_0$ plus, for each "
            r"$h$, the largest of the pieces $k \in h$, and each maximum over $\mathcal{Z}$ takes that group alone>>",
            *_LEGEND,
            r"\mathcal{Z}: the set of the pairs $(x, u)$, where $x$ is a possible value of $X$ and $u$ holds the "
            "functions' values there (or larger values, for a convex function)",
            r"\mathcal{M}: the set of the expectations $m$ of $u$ that the conditions allow",
        ),
        floor=r"\theta@ \ge \max_{(x, u) \in \mathcal{Z}} (-u^\top \beta@) | ",
    ),
)
def moments(case: Case, builder: Builder) -> cp.Expression:
    r"""Write the set's conditions as conditions on the expectation $m$ of a vector $u$ of functions of $X$. Give
    those functions prices $\beta$. If a constant $\theta$ plus $u^\top \beta$ lies above the [[noun]] at every
    point, then $\theta + m^\top \beta$ bounds the expected [[noun]]. By duality the best such bound is exact:
    $$[[risk]] = \min_{\theta, \beta} \Big( \theta + \max_{m \in \mathcal{M}} m^\top \beta \Big)$$
    Lying above one affine piece at every point is a bound on a maximum over the support. [[dualized]]
    [[concave part]] <<blocks: The components of $X$ fall into [[blocks]] groups that neither the set nor the loss ties
    together, so each group is bounded on its own.>>
    """
    ambiguity, structure, slopes = case.ambiguity, case.structure, case.payoff.slopes
    lifting = builder.guard(lambda: ambiguity.lifting)
    if lifting.relaxed:
        if builder.defers is never or structure.is_affine:
            raise Refused(
                "the support is not seen to have room for the covariance, so the program is exact only where a solve "
                f"shows that the worst laws of a kinked loss use all the variance. {AT_MOST}"
            )
        builder.may_overstate = True
        builder.note(relaxed=True)
    require_affine(structure.slope, structure.maxima.slope)
    pieces = builder.shared("pieces", (case.loss, lifting), lambda: Pieces.of(structure, lifting))
    cells = Cells(lifting, slopes, pieces.group, pieces.block_group)
    builder.note(blocks=cells.groups, pieces=len(pieces.group))
    builder.reserve(10.0 * len(cells.source), lifting.outcomes.cones.semidefinite * (len(cells.level) // cells.groups))
    factors, copies = slopes[cells.level][cells.site_cell], len(cells.copy_site)
    worth = _along(cells, cells.piece[cells.site_cell], factors, pieces.slope)
    if structure.long:
        constant, slope = supporting_pieces(case, builder, len(cells.tangent_sites))
        first = selection(copies + cells.tangent_sites, len(cells.source)).T
        worth = plus(worth, _along(cells, cells.tangent, factors, slope))
        worth = plus(worth, first @ cp.multiply(factors[cells.tangent_sites], constant))
    conditions, (parts, cones) = lifting.conditions, cells.in_their_parts()
    prices, duals = _duals(builder, "price", conditions.cones), _duals(builder, "dual", cones)
    if conditions.C.shape[1]:
        builder.add(conditions.C.T @ prices == 0)
    # What is left of a site's worth must not depend on its point. It is then the most that the site can be worth.
    left = plus(worth, plus(dot(-lifting.moments[:, cells.source].T, prices), dot(-parts.T, duals)))
    left = cp.Expression.cast_to_const(left)
    builder.add(cp.Zero(left[:copies]))
    heights, cost = left[copies:], dot(conditions.b, prices)
    if not lifting.has_one_part_a_block:
        best = builder.variable("best", len(cells.slot_cell))
        builder.add(pick(best, cells.site_slot) >= heights)
        heights = best
    if len(cells.slot_cell) > len(cells.level):
        heights = selection(cells.slot_cell, len(cells.level)).T @ heights
    tops = builder.variable("top", cells.depth * cells.groups)
    constants = times(slopes[cells.level], pick(pieces.constant, cells.piece))
    builder.add(pick(tops, cells.level * cells.groups + cells.group) >= plus(heights, constants))
    totals = selection(np.arange(tops.size) // cells.groups, cells.depth).T @ tops
    totals = plus(totals, plus(times(slopes, structure.constant), -case.payoff.offsets))
    return cost + (totals[0] if cells.depth == 1 else cp.max(totals))


ball_on_region = replace(
    moments,
    name="transport duality on a region",
    source="Mohajerin Esfahani and Kuhn, Data-driven Distributionally Robust Optimization Using the Wasserstein "
    "Metric<<no p=1: , extended to this order>>",
    reason="[[pricing]] For each affine piece of the loss, that inner maximum is a convex problem. [[dualized]] "
    "[[concave part]]",
    sets=(BallOnRegion,),
    math=Math(
        r"[[budget]] \sum_{i} \pi_i u@_i",
        (
            rf"u@_i \ge \max_{{x \in \mathcal{{Z}}_i}} \Big( {_PIECE} "
            r"<<no p=inf: - \lambda@ \|x - \xi_i\|[[to p]]>> \Big) - c@_j | i, j, k",
            r"<<no p=inf: \lambda@ \ge 0 | >>",
            _KINKS,
        ),
        (PRICE, MOVED, _TANGENTS),
        legend=(
            *_LEGEND,
            SAMPLE,
            r"\mathcal{Z}_i: the points $x$ of the support<<fixed: , with the fixed components of scenario "
            "$i$>><<p=inf: , within the radius of scenario $i$>>",
            "<<p=other: p: the order of the ball, here [[order]]>>",
            RADIUS,
            NORM,
        ),
        floor=r"u@_i \ge 0 | i",
    ),
)

covariance_on_support = replace(
    moments,
    name="quadratic majorant on a support",
    source=f"{OURS}; the dual is that of {WIESEMANN}",
    reason=r"Write $X = \mu + L z$, so that $z$ has mean 0 and the identity as its covariance. A convex quadratic "
    r"$\theta + z^\top \beta + z^\top M z$ then has the expectation $\theta + \operatorname{tr} M$. If it lies "
    "above the [[noun]] on the support, that bounds the expected [[noun]]. By duality, the least bound over "
    r"all such quadratics is exact: $$[[risk]] = \min_{\theta, \beta, M} \theta + \operatorname{tr} M$$ "
    "Strictly, duality gives this for the larger set in which the covariance is only an upper bound. "
    "<<relaxed: The two sets have the same worst case if the best quadratic is strictly convex, because every "
    "worst distribution then has the full covariance. solve() checks that before it accepts an answer. // The "
    "two sets have the same worst case, because the support has room to spread any distribution to the full "
    "covariance, and spreading never lowers the mean of a convex function.>> Lying above an affine piece is a "
    "bound on a maximum over the support. [[dualized]]",
    sets=(CovarianceOnSupport,),
    needs=(needs.CONVEX_PIECEWISE,),
    conditions=(needs.CONVEX_PIECEWISE.fact,),
    math=Math(
        r"\theta@ + \operatorname{tr} M@",
        (
            r"\theta@ \ge \max_{\mu + L z \in \mathcal{Z}} \Big( \phi@_j (b_k + (\mu + L z)^\top v_k) - z^\top \beta@ "
            r"- z^\top M@ z \Big) - c@_j | j, k",
            r"M@ \succeq 0 | ",
        ),
        (r"\theta@, \beta@, M@: the coefficients of the quadratic",),
        legend=(
            PIECES,
            MOMENTS[1],
            r"\mathcal{Z}: the support. The vector $z$ is a point of it, in standard deviations from the mean",
        ),
        floor=r"\theta@ \ge \max_{\mu + L z \in \mathcal{Z}} (-z^\top \beta@ - z^\top M@ z) | ",
    ),
)


def _concentrates(case: Case, builder: Builder) -> bool:
    structure = case.loss.structure
    is_open = not (case.branch.extras or case.curve.is_concave)
    return is_open and structure is not None and takes_envelope(case.ambiguity.lifting, structure, case.branch)


@rule(
    "concave envelope under moment conditions",
    f"{PESENTI}, Theorem 1",
    Moments,
    "WR",
    Need(
        "a concave distortion; or a monotone one, a concave loss, and only upper bounds on convex functions",
        _concentrates,
        "measure",
        "the measure is [[measure]], the loss is concave in $X$, and the set has only upper bounds on expectations of "
        "convex functions, beside conditions on means",
    ),
)
def envelope(case: Case, builder: Builder) -> cp.Expression:
    """Replacing the outcomes of the tail by their mean therefore breaks no condition, and does not lower the loss.
    So the worst case can gather the tail at one value. [[envelope]]
    """
    return builder.compile(case.but(case.curve.envelope))


@rule(
    "worst mixture of regimes",
    "By the law of total expectation, and duality for the probabilities",
    Regimes,
    "E",
    math=Math(
        r"<<uncertain: \tau@ + \sum_{s} \max \big( \pi^-_{s} (e@_{s} - \tau@), \ \pi^+_{s} (e@_{s} - \tau@) \big) // "
        r"\sum_{s} \pi_{s} e@_{s}>>",
        (r"# \le e@_{s} | s",),
        ("e@_{s}: a bound on the expectation in regime $s$", r"<<uncertain: \tau@: the cutoff>>"),
        "s",
        legend=(
            "s: a regime",
            r"<<uncertain: \pi^-_{s}, \pi^+_{s}: the bounds on the probability $\pi_s$ of regime $s$ // \pi_{s}: the "
            "probability of regime $s$>>",
        ),
    ),
)
def regimes(case: Case, builder: Builder) -> cp.Expression:
    r"""An expectation under a mixture is the weighted sum of those under its regimes, so each regime takes its own
    worst distribution. With $e_s$ for the largest expectation in regime $s$,
    $$[[risk]] = <<uncertain: \max_\pi>> \sum_s \pi_s e_s$$
    <<uncertain: The lower bounds leave a probability of [[free probability]] free. It goes to the regimes whose
    $e_s$ is above some cutoff $\tau$, and by linear programming duality the right cutoff is the one that minimizes
    the result.>>
    """
    (sets, lower, upper), values = case.ambiguity.possible, []
    for one in sets:
        try:
            values.append(builder.compile(case.but(ambiguity=one)))
        except Refused as error:
            raise Refused(
                f"each regime must be a sample or a convex set that accepts this loss, and for {one} {error}"
            ) from None
    worst = cp.hstack(values)
    if not (free := 1 - lower.sum()) > 1e-12:
        return lower @ worst
    cut = builder.variable("cut")
    builder.note(free_probability=free)
    return lower @ worst + free * cut + (upper - lower) @ cp.pos(worst - cut)


@rule(
    "robust model that may not exist",
    "",
    (Lifted, Regimes),
    "MA2",
    Need(
        "",
        lambda case, builder: (
            case.loss.structure is not None
            and not builder.guard(lambda: is_uniformly_integrable(case.loss, case.ambiguity))
        ),
    ),
    rank=Rank.SPECIAL,
)
def no_robust_model(case: Case, builder: Builder) -> cp.Expression:
    """Always refuses."""
    raise Refused(NO_ROBUST_MODEL)


RULES = (moments, ball_on_region, covariance_on_support, envelope, regimes, no_robust_model)
