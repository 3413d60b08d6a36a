"""The largest expectation over each set of probabilities on finitely many scenarios."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import (
    Box,
    ChiSquare,
    Ellipsoid,
    KullbackLeibler,
    Polytope,
    Single,
    TotalVariation,
)
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.extensive import with_copies
from robustopt.compiler.rule import MAO, OURS, Rank, rule
from robustopt.compiler.rules.legend import RADIUS, SAMPLE, SCENARIO
from robustopt.compiler.step import Math, Step
from robustopt.distributions import Empirical
from robustopt.errors import ModelError
from robustopt.losses.algebra import brief, repeated, shaped
from robustopt.losses.convexity import NotConvex

PAYOFF = r"u@_i \ge \phi@_j f(a, \xi!_i) - c@_j | i, j"
FLOOR = r"u@_i \ge 0 | i"
BOUND = "u@_i: a bound on the [[noun]] in scenario $i$"


def scenario_losses(case: Case, builder: Builder, sample: Empirical, monotone: bool = True) -> cp.Expression:
    """The loss in each scenario, convex in the decisions; affine where the measure is not monotone."""

    def build() -> cp.Expression:
        builder.reserve(sample.rows.size)
        return cp.Expression.cast_to_const(case.loss.on(sample.rows))

    losses = builder.shared("losses", (case.loss, sample), build)
    if not losses.is_convex():
        raise NotConvex("the scenario losses are not convex")
    if not (monotone or losses.is_affine()):
        raise ModelError(
            f"The measure is not monotone, so the loss must be affine in the decisions: {brief(case.loss.expression)}."
        )
    return builder.shared("copies", (losses,), lambda: with_copies(losses, builder))


def named_losses(case: Case, builder: Builder, sample: Empirical, monotone: bool = True) -> cp.Expression:
    """The same as a variable, so that many rows can use it and stay sparse."""
    losses = scenario_losses(case, builder, sample, monotone)

    def build() -> cp.Expression:
        named = builder.variable("loss", len(sample.rows))
        builder.add(named == losses if losses.is_affine() else named >= losses)
        return named

    return losses if losses.is_constant() else builder.shared("named", (losses,), build)


def _used_once(case: Case, root: Step) -> bool:
    top = root.case.branches
    return len(top) == 1 and not top[0].extras and len(case.payoff.slopes) <= 2 and top[0].shortfall is not None


def payoffs(case: Case, builder: Builder, sample: Empirical) -> cp.Expression:
    """A variable that is at least the payoff in each scenario."""
    slopes, offsets, count = case.payoff.slopes, case.payoff.offsets, len(sample.rows)
    inline = builder.form == "textbook" or _used_once(case, builder.steps[-1])
    losses = (scenario_losses if inline else named_losses)(case, builder, sample, slopes.min() >= 0)
    builder.reserve(3.0 * count * len(slopes))
    payoff, builder.writes_scenarios = builder.variable("payoff", count), True
    if len(slopes) <= 3:
        builder.add(*(payoff >= (slope * losses if slope else 0) - offsets[j] for j, slope in enumerate(slopes)))
    else:
        builder.add(
            repeated(payoff, len(slopes)) + repeated(offsets, count).T >= slopes[:, None] @ shaped(losses, 1, count)
        )
    return payoff


@rule(
    "sample mean",
    "By definition",
    Single,
    "E",
    needs.SAMPLES,
    math=Math(
        r"\sum_{i} \pi!_i <<steps: u@_i // \phi@_j f(a, \xi!_i)>>",
        (f"<<steps: {PAYOFF}>>",),
        (f"<<steps: {BOUND} >>",),
        legend=(SAMPLE,),
        floor=FLOOR,
    ),
)
def one_sample(case: Case, builder: Builder) -> cp.Expression:
    r"""Under a sample, an expectation is a weighted sum over the scenarios:
    $$[[risk]] = \sum_i \pi_i \, [[payoff:\xi_i]]$$
    <<steps: The payoff is a maximum, so the program bounds it in each scenario by a variable $u_i$ that lies above
    each of its pieces.>>
    """
    sample, (slope, *others) = case.ambiguity.nominal, case.payoff.slopes
    if others:
        return sample.weights @ payoffs(case, builder, sample)
    if case.loss.is_affine:
        mean = cp.Expression.cast_to_const(case.loss.on((sample.weights @ sample.rows)[None]))[0]
        if mean.is_affine():
            return slope * mean - case.payoff.offsets[0]
    return slope * (sample.weights @ scenario_losses(case, builder, sample, slope > 0)) - case.payoff.offsets[0]


@rule(
    "mixtures of models",
    OURS,
    Polytope,
    "E",
    needs.SAMPLES,
    math=Math(
        "U@",
        (r"\sum_{i} \pi_{ki} u@_{ki} \le U@ | k", r"u@_{ki} \ge \phi@_j f(a, \xi_{ki}) - c@_j | k, i, j"),
        (
            "U@: a bound on the expectation under every model",
            "u@_{ki}: a bound on the [[noun]] in scenario $i$ of model $k$",
        ),
        legend=(r"\xi_{ki}, \pi_{ki}: scenario $i$ of model $k$, and its probability",),
        floor=r"u@_{ki} \ge 0 | k, i",
    ),
)
def polytope(case: Case, builder: Builder) -> cp.Expression:
    r"""An expectation is linear in the weights of the mixture, so it is largest at one of the models:
    $$[[risk]] = \max_k \sum_i \pi_{ki} <<payoffs: H_{ki} // [[payoff:\xi_{ki}]]>>$$
    """
    return cp.max(cp.hstack([sample.weights @ payoffs(case, builder, sample) for sample in case.ambiguity.samples]))


@rule(
    "box of probabilities, as printed",
    f"{MAO}, (EC.14), with its equation corrected to equal u",
    Box,
    "E",
    needs.TEXTBOOK,
    rank=Rank.PRINTED,
    math=Math(
        r"\pi^\top u@ + (\pi^+ - \pi)^\top \psi@ + (\pi^- - \pi)^\top \gamma@",
        (r"z@ + \psi@_i + \gamma@_i = u@_i | i", r"\psi@ \ge 0, \ \gamma@ \le 0 | ", PAYOFF),
        (
            BOUND,
            r"z@, \psi@_i, \gamma@_i: the dual variables of the sum of the probabilities, and of their upper and lower "
            "bounds",
        ),
        legend=(SAMPLE, r"\pi^-_i, \pi^+_i: the bounds on the probability of scenario $i$"),
        floor=FLOOR,
    ),
)
def printed_box(case: Case, builder: Builder) -> cp.Expression:
    r"""Let $u_i$ be the [[noun]] in scenario $i$. The largest expectation of $u$ is a linear program in the
    probabilities, and has the same value as its dual. The dual has a variable $z$ for the sum of the probabilities,
    and variables $\psi$ and $\gamma$ for their upper and lower bounds:
    $$[[risk]] = \min_{z, \psi, \gamma} [[value]]$$
    It is taken over $\psi \ge 0$ and $\gamma \le 0$ with $z + \psi_i + \gamma_i = u_i$.
    """
    box, centre = case.ambiguity, case.ambiguity.nominal.weights
    u, z = payoffs(case, builder, box.nominal), builder.variable("z")
    above, below = (
        builder.variable("psi", len(centre), nonneg=True),
        builder.variable("gamma", len(centre), nonpos=True),
    )
    builder.add(z + above + below == u)
    return centre @ u + (box.upper - centre) @ above + (box.lower - centre) @ below


@rule(
    "box of probabilities",
    f"{MAO}, (EC.14)",
    Box,
    "E",
    math=Math(
        r"z@ + \sum_{i} \Big( \pi^-_i (u@_i - z@) + (\pi^+_i - \pi^-_i) (u@_i - z@)_+ \Big)",
        (PAYOFF,),
        (BOUND, "z@: the cutoff"),
        legend=(SCENARIO, r"\pi^-_i, \pi^+_i: the bounds on the probability of scenario $i$"),
        floor=FLOOR,
    ),
)
def box(case: Case, builder: Builder) -> cp.Expression:
    r"""Let $u_i$ be the [[noun]] in scenario $i$. The worst case gives each scenario its least probability, and
    spends the rest on the scenarios whose [[noun]] is above some cutoff $z$, up to their upper bounds. By linear
    programming duality, the right cutoff is the one that minimizes the result:
    $$[[risk]] = \min_z [[value]]$$
    """
    lower, upper = case.ambiguity.lower, case.ambiguity.upper
    u, z = payoffs(case, builder, case.ambiguity.nominal), builder.variable("level")
    return lower @ u + max(1 - lower.sum(), 0) * z + (upper - lower) @ cp.pos(u - z)


@rule(
    "ellipsoid of probabilities",
    f"{MAO}, (EC.15), with its signs corrected",
    (Ellipsoid, ChiSquare),
    "E",
    math=Math(
        r"\pi^\top <<gamma: (u@ + \gamma@) // u@>> + <<ChiSquare: \sqrt{r} // r>> \, \zeta@",
        (r"\| C^\top (u@ <<gamma: + \gamma@>> - z@) \|_2 \le \zeta@ | ", r"<<gamma: \gamma@ \ge 0 | >>", PAYOFF),
        (
            BOUND,
            r"<<gamma: \gamma@_i: the dual variable that keeps probability $i$ nonnegative>>",
            "z@: the dual variable of the sum of the probabilities",
            r"\zeta@: a bound on the norm",
        ),
        legend=(
            SAMPLE,
            RADIUS,
            r"C: the <<ChiSquare: diagonal matrix of the $\sqrt{\pi_i}$ // scale matrix of the ellipsoid>>",
        ),
        floor=FLOOR,
    ),
)
def ellipsoid(case: Case, builder: Builder) -> cp.Expression:
    r"""Let $u_i$ be the [[noun]] in scenario $i$. <<ChiSquare: A chi-square ball is an ellipsoid of probabilities.>>
    The largest value of a linear function on an ellipsoid is its value at the centre plus a norm. By conic duality,
    a variable $z$ accounts for the probabilities summing to 1, and a vector $\gamma \ge 0$ for their being
    nonnegative:
    $$[[risk]] = \min_{z, \gamma \ge 0} \pi^\top (u + \gamma) + <<ChiSquare: \sqrt{r} // r>> \, \| C^\top (u + \gamma
    - z) \|_2$$
    <<no gamma: In the program $u$ is only an upper bound on the [[noun]], so it can absorb $\gamma$.>>
    """
    ball, centre = case.ambiguity, case.ambiguity.nominal.weights
    builder.reserve(2 * ball.scale.size)
    raised = payoffs(case, builder, ball.nominal)
    if builder.form == "textbook":
        raised = raised + builder.variable("gamma", len(centre), nonneg=True)
    # Otherwise γ is the slack that the payoff variable already has.
    moved = raised - builder.variable("level")
    length = builder.norm("zeta", cp.multiply(ball.scale, moved) if ball.scale.ndim == 1 else ball.scale.T @ moved)
    return centre @ raised + builder.radius(ball, 0.5 if isinstance(ball, ChiSquare) else 1) * length


@rule(
    "total variation ball",
    OURS,
    TotalVariation,
    "E",
    math=Math(
        r"\pi^\top u@ + r (U@ - z@)",
        (r"z@ \le u@_i \le U@ | i", PAYOFF),
        (BOUND, "U@, z@: the largest and the least of those bounds"),
        legend=(SAMPLE, RADIUS),
        floor=FLOOR,
    ),
)
def total_variation(case: Case, builder: Builder) -> cp.Expression:
    r"""Let $u_i$ be the [[noun]] in scenario $i$. The worst case takes a probability of $r$ from the scenarios with
    the lowest $u_i$, those below some cutoff $z$, and puts it on the highest. By linear programming duality,
    $$[[risk]] = \min_z \sum_i \pi_i \max(u_i, z) + r (\max_i \max(u_i, z) - z)$$
    In the program, $u_i$ itself is raised to $z$, and $U$ is the largest $u_i$.
    """
    u, low, high = (
        payoffs(case, builder, case.ambiguity.nominal),
        builder.variable("level"),
        builder.variable("top"),
    )
    builder.add(u >= low, u <= high)
    return case.ambiguity.nominal.weights @ u + builder.radius(case.ambiguity) * (high - low)


@rule(
    "relative entropy ball",
    "Donsker and Varadhan's variational formula",
    KullbackLeibler,
    "E",
    math=Math(
        r"z@ + r \lambda@",
        (r"\sum_{i} \pi_i \lambda@ \exp((u@_i - z@) / \lambda@) \le \lambda@, \ \lambda@ \ge 0 | ", PAYOFF),
        (BOUND, "z@: a bound on the logarithmic term", r"\lambda@: the price of divergence"),
        legend=(SAMPLE, RADIUS),
        floor=FLOOR,
    ),
)
def relative_entropy(case: Case, builder: Builder) -> cp.Expression:
    r"""Let $u_i$ be the [[noun]] in scenario $i$. Lagrangian duality replaces the limit on the divergence by a price
    $\lambda$. At that price the worst probabilities are proportional to $\pi_i \exp(u_i / \lambda)$, which gives
    $$[[risk]] = \min_{\lambda \ge 0} r \lambda + \lambda \log \sum_i \pi_i \exp(u_i / \lambda)$$
    The program bounds the second term by a variable $z$, with an exponential cone for each scenario.
    """
    weights = case.ambiguity.nominal.weights
    used = np.flatnonzero(weights)
    u = payoffs(case, builder, case.ambiguity.nominal)[used]
    level, price, tilt = (
        builder.variable("level"),
        builder.variable("price"),
        builder.variable("tilt", len(used)),
    )
    shifted = u - level + price * np.log(weights[used] * len(used))
    builder.add(cp.ExpCone(shifted, price * np.ones(len(used)), tilt), cp.sum(tilt) / len(used) <= price)
    return level + builder.radius(case.ambiguity) * price


RULES = (one_sample, polytope, printed_box, box, ellipsoid, total_variation, relative_entropy)
