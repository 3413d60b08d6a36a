"""The Gelbrich semidefinite programs as Nguyen, Shafiee, Filipović and Kuhn print them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt.ambiguity import Gelbrich
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, require_affine
from robustopt.compiler.case import Case
from robustopt.compiler.rule import NGUYEN, Need, Rank, rule
from robustopt.compiler.rules.cells import cells_of
from robustopt.compiler.rules.exposure import supporting_pieces
from robustopt.compiler.rules.legend import KINKED, LEVEL, MOMENTS, ON_A_DISC, RADIUS, TANGENTS
from robustopt.compiler.rules.majorants import above_squares, affine_bound, bordered
from robustopt.compiler.step import Math
from robustopt.losses.algebra import Value, dot, is_zero, shaped
from robustopt.measures import MeanVariance

_COST = (
    r"y@_0 + <<radius: \gamma@ (r^2 - <<metric: \mu^\top W \mu // \|\mu\|^2>> - \operatorname{tr} <<metric: W>> "
    r"\Sigma) + z@ + \operatorname{tr} Z@ // 2 \mu^\top y@ + \operatorname{tr} Y@ (\Sigma + \mu \mu^\top)>>"
)
_CONES = (
    r"<<radius: \begin{pmatrix} \gamma@ <<metric: W // I>> - Y@ & \gamma@ <<metric: W>> \Sigma^{1/2} \\ "
    r"\gamma@ \Sigma^{1/2} <<metric: W>> & Z@ \end{pmatrix} \succeq 0 | >>",
    r"<<radius: \begin{pmatrix} \gamma@ <<metric: W // I>> - Y@ & \gamma@ <<metric: W>> \mu + y@ \\ "
    r"(\gamma@ <<metric: W>> \mu + y@)^\top & z@ \end{pmatrix} \succeq 0, \ \gamma@ \ge 0 | >>",
)
_FORM = r"\begin{pmatrix} Y@ & y@ \\ {y@}^\top & y@_0 \end{pmatrix}"
_VARIABLES = (
    "Y@, y@, y@_0: the coefficients of the quadratic",
    r"<<radius: \gamma@, z@, Z@: the variables of the dual of its largest expectation over the ball>>",
)
_TAIL = (r"\tau@: a bound on the risk", r"\eta@: the least value of the quadratic where the loss exceeds $\tau$")
_CENTRE = (
    r"\mu, \Sigma: the <<radius: nominal>> mean and covariance of $X$",
    f"<<radius: {RADIUS} >>",
    "<<radius: <<metric: W: the metric // I: the identity matrix>> >>",
)


@dataclass(frozen=True, eq=False)
class Majorant:
    """The quadratic y0 + 2y'X + X'YX as a bordered matrix, and its largest expectation over the ball."""

    matrix: cp.Expression
    cost: cp.Expression
    basis: np.ndarray  # (X, 1) in terms of the program's coordinates.

    def rescaled(self, form: Value) -> cp.Expression:
        """A quadratic form in (X, 1), in the program's coordinates."""
        return dot(dot(sp.csr_array(self.basis.T), form), sp.csr_array(self.basis))


def _is_flat(ball: Any) -> bool:
    """Whether the set is a mean and a singular covariance."""
    return not ball.current_radius and np.linalg.matrix_rank(ball.moments.factor) < ball.size


def majorant(case: Case, builder: Builder, more_cones: int) -> Majorant:
    """Theorem 6. Its matrices mix powers of X's unit, so an X far from size 1 is first divided by a power of ten."""
    ball, n = case.ambiguity, case.structure.size
    spread = float(ball.spread.max()) or 1.0
    unit = 10.0 ** round(np.log10(spread))
    mean, cov, units = ball.moments.mean / unit, ball.moments.cov / unit**2, np.diag([*[unit] * n, 1])
    if _is_flat(ball):
        # Outside the span of the covariance no majorant is the cheapest, so X = μ + Lz is taken on that span.
        n = ball.moments.factor.shape[1]
        units = np.block([[ball.moments.factor, ball.moments.mean[:, None]], [np.eye(n + 1)[-1:]]])
        mean, cov = np.zeros(n), np.eye(n)
    builder.reserve(10.0 * n * n * more_cones, [n + 1] * more_cones + [2 * n, n + 1] * bool(ball.current_radius))
    big, y, y0 = (
        builder.variable("Y", (n, n), symmetric=True),
        builder.variable("y", n),
        builder.variable("y0"),
    )
    if not ball.current_radius:
        cost = y0 + 2 * mean @ y + cp.sum(cp.multiply(cov + np.outer(mean, mean), big))
        return Majorant(bordered(big, y, y0), cost, units)
    left, values, _ = np.linalg.svd(ball.moments.factor / unit, full_matrices=False)
    root = (left * values) @ left.T
    metric = np.linalg.inv(ball._moves(ball._pushes(np.eye(n))))
    gamma, z = builder.variable("gamma", nonneg=True), builder.variable("z")
    second = builder.variable("Z", (n, n), symmetric=True)
    builder.add(cp.bmat([[gamma * metric - big, gamma * (metric @ root)], [gamma * (root @ metric), second]]) >> 0)
    builder.add(bordered(gamma * metric - big, gamma * (metric @ mean) + y, z) >> 0)
    size = mean @ metric @ mean + np.trace(metric @ cov)
    cost = y0 + gamma * builder.radius(ball, 2) / unit**2 - gamma * size + z + cp.trace(second)
    return Majorant(bordered(big, y, y0), cost, units)


def _printed(test: Need) -> tuple[Need, Need]:
    def holds(case: Case, builder: Builder) -> object:
        # The printed programs need a finite metric. The general rules take a ball with fixed components.
        is_plain = case.ambiguity.shape is None and not case.ambiguity._is_fixed.any()
        return not case.is_maximum and is_plain and case.loss.structure and test.holds(case, builder)

    return needs.TEXTBOOK, Need("", holds)


def _tail_bound(case: Case, builder: Builder, matrix: Value, factor: float) -> cp.Expression:
    """Theorems 7 and 9: the least τ for which the loss exceeds τ with at most the tail's probability."""
    weight, tail = (case.branch.quantile or case.branch.shortfall or (0.0, 0.0))[:2]
    found = majorant(case, builder, 2)
    tau, eta = builder.variable("tau"), builder.variable("eta", nonneg=True)
    corner = np.diag(np.eye(found.matrix.shape[0])[-1])
    builder.add(
        found.cost <= eta * tail,
        found.matrix >> 0,
        found.matrix + found.rescaled(matrix) + (factor * tau - eta) * corner >> 0,
    )
    return weight * (tau + case.structure.constant)


@rule(
    "bought options, as printed",
    f"{NGUYEN}, Theorems 7 and 8",
    needs.GELBRICH_BALLS,
    "WR",
    *_printed(
        Need(
            "",
            lambda c, b: c.structure.long and c.structure.is_concave_piecewise and needs.ONE_TAIL.holds(c, b),
        )
    ),
    rank=Rank.PRINTED,
    math=Math(
        r"* \tau@ + b",
        (
            rf"{_COST} \le \eta@ (1 - \alpha@) | ",
            *_CONES,
            r"s@ = \tfrac12 (\sum_{k, m} \zeta@_{km} D_{km} - v), \ s@_0 = \tau@ + \sum_{k, m} \zeta@_{km} d_{km} | ",
            r"\sum_{m} \zeta@_{km} = \theta_k, \ \zeta@_k \ge 0 | k",
            rf"{_FORM} \succeq 0, \ \eta@ \ge 0 | ",
            r"\begin{pmatrix} Y@ & y@ + s@ \\ (y@ + s@)^\top & y@_0 + s@_0 - \eta@ \end{pmatrix} \succeq 0 | ",
        ),
        (
            *_TAIL,
            r"\zeta@_{km}: the weight of piece $m$ of maximum $k$ in the tangent",
            r"s@, s@_0: the coefficients of $\tau$ less that tangent",
            *_VARIABLES,
        ),
        legend=(KINKED, LEVEL, *_CENTRE),
    ),
)
def options(case: Case, builder: Builder) -> cp.Expression:
    r"""The loss is concave and piecewise affine in $X$. [[tail bound]] The loss is the least of its tangents, so the
    program also chooses a tangent, by weights $\zeta$ on its pieces.
    """
    constant, slope = (part[0] for part in supporting_pieces(case, builder))
    require_affine(case.structure.slope)
    n = case.structure.size
    return _tail_bound(case, builder, bordered(np.zeros((n, n)), -(slope + case.structure.slope) / 2, -constant), 1)


@rule(
    "delta-gamma loss, as printed",
    f"{NGUYEN}, Theorems 9 and 10",
    needs.GELBRICH_BALLS,
    "WR",
    *_printed(
        Need(
            "",
            lambda c, b: c.loss.kind == "quadratic" and c.structure.squares is None and needs.ONE_TAIL.holds(c, b),
        )
    ),
    rank=Rank.PRINTED,
    math=Math(
        r"* \tau@",
        (
            rf"{_COST} \le \eta@ (1 - \alpha@) | ",
            *_CONES,
            rf"{_FORM} \succeq 0, \ \eta@ \ge 0 | ",
            rf"{_FORM} + \begin{{pmatrix}} \Gamma & \Delta \\ "
            r"\Delta^\top & 2 (\tau@ + \theta) - \eta@ \end{pmatrix} \succeq 0 | ",
        ),
        (*_TAIL, *_VARIABLES),
        legend=(
            r"\theta, \Delta, \Gamma: the parts of the loss, which is $-\theta(a) - \Delta(a)^\top X - X^\top "
            r"\Gamma(a) X / 2$",
            LEVEL,
            *_CENTRE,
        ),
    ),
)
def delta_gamma(case: Case, builder: Builder) -> cp.Expression:
    """The loss is quadratic in $X$. [[tail bound]] By the S-lemma, the quadratic is large enough on that event
    exactly when one matrix is semidefinite.
    """
    assert case.structure.curvature is not None
    require_affine(case.structure.curvature, case.structure.slope)
    return _tail_bound(case, builder, bordered(-2 * case.structure.curvature, -case.structure.slope, 0.0), 2)


@rule(
    "squared tracking error, as printed",
    f"{NGUYEN}, Theorem 11(ii)",
    needs.GELBRICH_BALLS,
    "WR",
    *_printed(
        Need(
            "",
            lambda c, b: (
                needs.MEAN.holds(c, b)
                and (d := c.structure.deviation)
                and d[0] == 2
                and is_zero(d[1])
                and not _is_flat(c.ambiguity)
            ),
        )
    ),
    rank=Rank.PRINTED,
    math=Math(
        f"* <<offset: b +>> {_COST}",
        (
            *_CONES,
            r"\begin{pmatrix} M@ & y@ \\ {y@}^\top & y@_0 \end{pmatrix} \succeq 0 | ",
            r"\begin{pmatrix} Y@ - M@ & v \\ v^\top & 1 \end{pmatrix} \succeq 0 | ",
        ),
        ("M@: what is left of $Y$ after the square", *_VARIABLES),
        legend=(
            "<<offset: b,>> v: the <<offset: parts // slope of the error>> <<offset: of // in>> the loss, which is "
            r"$<<offset: b(a) +>> (v(a)^\top X)^2$",
            *_CENTRE,
        ),
    ),
)
def squared_error(case: Case, builder: Builder) -> cp.Expression:
    """The loss is the square of a linear error<<offset: , plus a constant>>, and the set restricts only the first
    two moments of $X$. A quadratic $Q$ that lies above the loss bounds its mean, and by duality the best such bound
    is exact. [[printed quadratic]] A Schur complement keeps the condition that $Q$ lies above the square linear in
    $v$.
    """
    assert case.structure.deviation is not None
    found, n, slope = majorant(case, builder, 2), case.structure.size, case.structure.deviation[2]
    require_affine(slope)
    rest = builder.variable("M", (n, n), symmetric=True)
    builder.add(
        bordered(rest, found.matrix[:-1, -1], found.matrix[-1, -1]) >> 0,
        above_squares(case, found.matrix[:-1, :-1] - rest, shaped(found.basis[0, 0] * slope, 1, n)),
    )
    return case.curve.total * (case.structure.constant + found.cost)


@rule(
    "piecewise quadratic loss, as printed",
    f"{NGUYEN}, Corollary 6, which holds Theorem 11(i)",
    needs.GELBRICH_BALLS,
    "E",
    *_printed(needs.STRUCTURED),
    rank=Rank.PRINTED,
    math=Math(
        _COST,
        (
            *_CONES,
            rf"{_FORM} \succeq \begin{{pmatrix}} \phi@_j Q_k & \phi@_j <<kinks: \hat v@_{{jk}} // v_k>> / 2 \\ "
            r"\phi@_j <<kinks: (\hat v@_{jk}) // v_k>>^\top / 2 & "
            r"\phi@_j <<kinks: \hat b@_{jk} // b_k>> - c@_j \end{pmatrix} | j, k",
            r"<<capped: Y@ \succeq 0 | >>",
            r"<<kinks: (\hat b@_{jk} - b_k, \ \hat v@_{jk} - v_k) \in \mathcal{T} | j, k>>",
        ),
        (
            *_VARIABLES,
            r"<<kinks: \hat b@_{jk}, \hat v@_{jk}: the constant and the slope of piece $k$ plus the chosen tangent>>",
        ),
        legend=(
            r"b_k, v_k, Q_k: the parts of piece $k$ of the loss, which is $b_k + v_k^\top X + X^\top Q_k X$",
            TANGENTS,
            *_CENTRE,
        ),
        floor=rf"{_FORM} \succeq 0 | ",
    ),
)
def pieces(case: Case, builder: Builder) -> cp.Expression:
    """The set restricts only the first two moments of $X$. [[majorant]]
    [[printed quadratic]] It lies above a piece of the [[noun]] exactly when one matrix inequality holds.
    [[concave part]]
    """
    cells, squares, n = cells_of(case, builder), case.structure.squares, case.structure.size
    found, constants = majorant(case, builder, len(cells.factor)), affine_bound(builder, cells.constant)
    if case.ambiguity.at_most and cells.factor.all():
        builder.add(found.matrix[:-1, :-1] >> 0)
    for k, (weight, curvature) in enumerate(zip(cells.factor, cells.curvature, strict=True)):
        block = np.zeros((n, n)) if curvature is None else weight * curvature
        slack = found.matrix - found.rescaled(bordered(block, cells.slope[k] / 2, constants[k]))
        if squares is not None and weight:
            rows = cp.hstack([squares[1], shaped(squares[0], squares[0].size, 1)]) @ found.basis
            builder.add(above_squares(case, slack, np.sqrt(weight) * rows))
        else:
            builder.add(slack >> 0)
    return found.cost


@rule(
    "mean-variance, as printed",
    f"{NGUYEN}, Theorem 12, (33)",
    Gelbrich,
    "WR",
    *_printed(
        Need(
            "",
            lambda c, b: (
                c.loss.is_affine and (sole := c.branch.sole(MeanVariance)) and sole[1].k and c.ambiguity.current_radius
            ),
        )
    ),
    rank=Rank.PRINTED,
    math=Math(
        r"* b + v^\top \mu + \gamma@ r^2 + y@ / 4 + \eta@ z@",
        (
            r"\| (2 \Sigma^{1/2} v, \ z@ + \eta@ y@ - 1) \|_2 \le z@ - \eta@ y@ + 1 | ",
            r"\| (2 <<metric: W^{-1/2}>> v, \ y@ - \gamma@) \|_2 \le y@ + \gamma@ | ",
            r"\eta@ y@ \le 1, \ \gamma@, y@, z@ \ge 0 | ",
        ),
        (ON_A_DISC,),
        legend=(
            MOMENTS[0],
            r"\eta@: the weight of the variance in the measure",
            _CENTRE[0],
            RADIUS,
            "<<metric: W: the metric>>",
        ),
    ),
)
def mean_variance(case: Case, builder: Builder) -> cp.Expression:
    """The loss is affine in $X$, and the measure depends only on its mean and standard deviation. The ball lets
    that pair move within a disc. [[variance on a disc]]
    """
    ball, (weight, measure), (constant, slope) = (
        case.ambiguity,
        case.branch.extras[0],
        case.loss.affine_parts(),
    )
    assert isinstance(measure, MeanVariance)
    require_affine(slope)
    gamma, y, z = (builder.variable(name, nonneg=True) for name in ("gamma", "y", "z"))
    builder.add(
        cp.SOC(z - measure.k * y + 1, cp.hstack([2 * dot(ball.moments.factor.T, slope), z + measure.k * y - 1]))
    )
    builder.add(cp.SOC(y + gamma, cp.hstack([2 * ball._pushes(slope), y - gamma])), measure.k * y <= 1)
    return weight * (constant + dot(ball.moments.mean, slope) + gamma * builder.radius(ball, 2) + y / 4 + measure.k * z)


RULES = (options, delta_gamma, squared_error, mean_variance, pieces)
