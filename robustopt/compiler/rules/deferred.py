"""Rules that leave a large risk to the iterative method, instead of writing a row for each scenario."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import Members, Reweighted, Single, Wasserstein
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder, Deferred
from robustopt.compiler.case import Case
from robustopt.compiler.rule import OURS, Need, Rank, rule
from robustopt.compiler.rules.legend import BLOCKS, DUAL_NORM, ORDERS, PIECES, PRICE, RADIUS, SAMPLE, SCENARIO, gain_row
from robustopt.compiler.rules.measures import origin_of
from robustopt.compiler.rules.transport import blocks_and_price, gains
from robustopt.compiler.step import Math
from robustopt.errors import UnsupportedError
from robustopt.evaluation.decomposed import RecourseOracle
from robustopt.evaluation.many_shortfalls import ManyShortfalls
from robustopt.evaluation.oracles import GeneralOracle, Oracle, ScenarioOracle, TransportOracle
from robustopt.evaluation.scenarios import samples_of
from robustopt.losses.algebra import affine, dot, nodes, plus, shaped, symbolic, times, value_at
from robustopt.losses.recourse import Recourse, merged
from robustopt.measures import Curve, Expectile
from robustopt.measures.entropic import is_entropic_sum

_MANY = 20  # With fewer ES in a maximum, each is better off with cuts or pools of its own.
_CUTS = Math(
    "t@",
    (r"t@ \ge \sum_{i} \psi_i f(a, \xi!_i) | \psi \in \mathcal{Q}@",),
    ("t@: a bound on the risk",),
    legend=(
        SCENARIO,
        r"\mathcal{Q}@: the family of the weights $\psi$ that the measure <<no Single: and the set>> can put on "
        "the scenarios",
    ),
)


def _defer(builder: Builder, oracle: Oracle) -> cp.Expression:
    def define() -> cp.Variable:
        inputs = builder.variable("inputs", oracle.inputs.size)
        builder.add(inputs == oracle.inputs.expression())
        return inputs

    # The risks of one loss, such as its levels or its models, share their inputs.
    inputs = builder.shared("inputs", tuple(filter(symbolic, oracle.inputs.parts)), define)
    bound = builder.variable("risk")
    builder.deferred.append(Deferred(inputs, bound, oracle))
    builder.note(inputs=inputs.size)
    return bound


def _has_oracle(case: Case, builder: Builder) -> int:
    """The number of coefficients through which the decisions enter, if an oracle can take the case."""
    if not (needs.SAMPLES.holds(case, builder) and needs.PIECEWISE.holds(case, builder)):
        return 0
    structure = case.structure
    parts = (structure.slope, structure.maxima.constant, structure.maxima.slope, structure.long_weights)
    return sum(part.size for part in parts if symbolic(part)) if affine(*parts) else 0


def _has_worst_weights(case: Case) -> bool:
    """Whether the evaluator finds the adversary's weights on the scenarios, and the case is best deferred whole."""
    branch, curve, is_single = case.branch, case.curve, isinstance(case.ambiguity, Single)
    known = not branch.extras or branch.sole(Expectile) or (is_single and branch.is_homogeneous)
    known = known or (is_entropic_sum(branch) and case.approach == "WR")
    if not (known and branch.is_convex) or (curve.steps and not is_single):
        return False
    # Under MA2, each of a few levels is better deferred on its own.
    return not (case.approach == "MA2" and not branch.extras and curve.is_mixture and len(curve.hinges) <= 4)


def _defers_scenarios(case: Case, builder: Builder) -> bool:
    if not ((inputs := _has_oracle(case, builder)) and _has_worst_weights(case)):
        return False
    branch, structure = case.branch, case.structure
    if (
        case.curve.is_linear
        and not branch.extras
        and structure.is_affine
        and not isinstance(case.ambiguity, Reweighted)
    ):
        return False  # The mean of an affine loss is one row.
    if not branch.is_monotone and (structure.maxima or case.approach == "MA2" or branch.extras):
        return False
    return builder.defers(case, inputs)


@rule(
    "cutting planes",
    OURS,
    (Single, Members, Reweighted),
    "WR MA2",
    Need("", _defers_scenarios),
    rank=Rank.ITERATIVE,
    math=_CUTS,
)
def scenarios(case: Case, builder: Builder) -> cp.Expression:
    """[[weighted sums]]
    [[cuts]] At a trial decision, sorting the losses gives the worst weights, and their weighted sum is the next cut.
    """
    structure, origin = case.structure, origin_of(case)
    bound = _defer(builder, ScenarioOracle(structure, case.ambiguity, case.branch, case.approach, origin))
    return bound + case.branch.total * (structure.constant + dot(origin, structure.slope))


def _defers_shortfalls(case: Case, builder: Builder) -> bool:
    if len(case.branches) < _MANY or not all(one.shortfall and one.total == 1 for one in case.branches):
        return False
    # Written out, the largest of these is as large a program as their sum.
    together = Curve((one.curve.tails[0], 1.0) for one in case.branches)
    return bool(inputs := _has_oracle(case, builder)) and builder.defers(case.but(together), inputs)


@rule(
    "cutting planes for many shortfalls",
    OURS,
    Single,
    "WR",
    Need("", _defers_shortfalls),
    rank=Rank.SPLIT,
    over={"largest of several measures": "One sort serves all the levels, of which only a few bind."},
    math=Math(
        "t@",
        (r"t@ \ge \sum_{i} \psi_i f(a, \xi!_i) - \beta_n | n, \psi \in \mathcal{Q}_n",),
        ("t@: a bound on the risk",),
        legend=(
            SCENARIO,
            r"n, \beta_n: an ES in the maximum, and its penalty",
            r"\mathcal{Q}_n: the family of the weights $\psi$ that this ES can put on the scenarios",
        ),
    ),
)
def shortfalls(case: Case, builder: Builder) -> cp.Expression:
    r"""The measure is the largest of many ES, each less a penalty. Each ES is in turn the largest of a family of
    weighted sums of the scenario losses:
    $$[[risk]] = \max_n \max_{\psi \in \mathcal{Q}_n} \Big( \sum_i \psi_i f(a, \xi_i) - \beta_n \Big)$$
    [[cuts]] At a trial decision, one sort of the losses gives the worst level and its weights, and so the next cut.
    """
    structure, origin = case.structure, origin_of(case)
    oracle = ManyShortfalls(ScenarioOracle(structure, case.ambiguity, case.branch, "WR", origin), case.branches)
    return _defer(builder, oracle) + structure.constant + dot(origin, structure.slope)


def _are_dense(variables: list[cp.Variable]) -> bool:
    return not any(variable.attributes["sparsity"] or variable.attributes["diag"] for variable in variables)


def _defers_any_loss(case: Case, builder: Builder) -> bool:
    variables = case.loss.variables
    if not needs.SAMPLES.holds(case, builder) or _has_oracle(case, builder) or case.loss.is_affine or not variables:
        return False
    if case.loss.recourses or not (case.branch.is_monotone and _has_worst_weights(case)):
        return False
    if not _are_dense(variables):
        return False
    if not builder.defers(case, sum(variable.size for variable in variables)):
        return False
    losses = [case.loss.on(sample.rows) for sample in samples_of(case.ambiguity)]
    # A loss that has to be written one scenario at a time would take too long to differentiate.
    most_parts = 10 * len(nodes(case.loss.expression))
    return all(symbolic(one) and one.is_convex() and len(nodes(one)) <= most_parts for one in losses)


@rule(
    "cutting planes for any convex loss",
    OURS,
    (Single, Members, Reweighted),
    "WR MA2",
    Need("", _defers_any_loss),
    rank=Rank.ITERATIVE,
    math=_CUTS,
)
def any_loss(case: Case, builder: Builder) -> cp.Expression:
    """[[weighted sums]]
    [[cuts]] Each scenario's loss is convex in the decisions, so it lies above its tangent plane at a trial decision.
    The sum of those planes, under the worst weights for that decision, is the next cut.
    """
    return _defer(builder, GeneralOracle(case.loss, case.ambiguity, case.branch, case.approach))


def _defers_recourse(case: Case, builder: Builder) -> bool:
    recourses, variables = case.loss.recourses, case.loss.variables
    if not (recourses and needs.SAMPLES.holds(case, builder) and _has_worst_weights(case) and _are_dense(variables)):
        return False
    if any(one.rule is not None or one.stage.has_integers for one in recourses):
        return False
    if not (variables and builder.defers(case, sum(variable.size for variable in variables))):
        return False
    return _one_stage(case, builder) is not None


def _one_stage(case: Case, builder: Builder) -> Recourse | None:
    """The loss as one recourse, if it can be shown to be convex without the scenarios' values."""

    def merge() -> Recourse | None:
        try:
            return merged(case.loss.expression) if case.loss.expression.is_convex() else None
        except UnsupportedError:
            return None

    return builder.shared("one stage", (case.loss,), merge)


@rule(
    "decomposition by scenario",
    "Van Slyke and Wets, L-shaped Linear Programs with Applications to Optimal Control and Stochastic Programming",
    (Single, Members, Reweighted),
    "WR MA2",
    Need("", _defers_recourse),
    rank=Rank.ITERATIVE,
    math=_CUTS,
)
def decomposition(case: Case, builder: Builder) -> cp.Expression:
    """[[weighted sums]]
    [[cuts]] At a trial first decision, each scenario's second stage is solved on its own, and its dual solution
    gives a plane below its cost. The sum of those planes, under the worst weights, is the next cut. A scenario with
    no feasible second stage gives a constraint that rules out the trial decision.
    """
    whole = _one_stage(case, builder)
    assert whole is not None
    builder.guard(lambda: [value_at(leaf, {}).tobytes() for leaf in case.loss.parameters])
    return _defer(builder, RecourseOracle(whole, case.ambiguity, case.branch, case.approach))


def _defers_transport(case: Case, builder: Builder) -> bool:
    ball = case.ambiguity
    if not (inputs := _has_oracle(case, builder)) or case.structure.long:
        return False
    if case.structure.maxima and case.payoff.slopes.min() < 0:
        return False  # A negative multiple of a maximum is no maximum.
    if isinstance(ball, Single):
        # Only an expectile on a p=1 ball gets here with a payoff to defer.
        return len(case.payoff.slopes) > 1 and builder.defers(case, inputs)
    return ball.support is None and ball.p > 1 and builder.defers(case, inputs)


@rule(
    "transport duality by cutting planes",
    OURS,
    (Wasserstein, Single),
    "E",
    Need("", _defers_transport),
    rank=Rank.ITERATIVE,
    math=Math(
        "<<no Single: [[budget]]>> t@",
        (
            r"t@ \ge \sum_{i} \pi_i \max_j <<no blocks: \max_k>> \Big( <<blocks: \phi@_j b_0 + \sum_{m} \max_{k \in m} "
            r"\Big( >> \phi@_j (b_k + v_k^\top \xi_i) <<no Single: + |\phi@_j|[[to q]] s@_k>> <<blocks: \Big)>> - "
            r"c@_j \Big)<<excess: _+>> | ",
            "<<no Single: " + gain_row(r"\|v_k\|_*", "s@_k") + " | k>>",
            r"<<no Single: <<no p=inf: \lambda@ \ge 0 | >> >>",
        ),
        (
            f"<<no Single: {PRICE} >>",
            "t@: a bound on the weighted sum",
            "<<no Single: s@_k: what the best move adds to piece $k$>>",
        ),
        legend=(
            SAMPLE,
            f"<<no Single: {RADIUS} >>",
            f"<<no Single: {DUAL_NORM} >>",
            f"<<no Single: {ORDERS} >>",
            PIECES,
            BLOCKS,
        ),
        floor="",
    ),
)
def transport(case: Case, builder: Builder) -> cp.Expression:
    """<<Single: The expectation is a weighted sum over the scenarios. // [[pricing]] [[best move]] That gain is the
    same in every scenario, so what remains is a weighted sum over the unmoved scenarios.>> Written out, this sum
    would be a large program. So it is replaced by one variable $t$, and the solve adds lower bounds on $t$, called
    cuts, as it needs them.
    """
    slopes, ball = case.payoff.slopes, case.ambiguity
    if isinstance(ball, Single):
        blocks, price, cost = case.structure.blocks(separable=True), None, 0.0
        builder.note(blocks=len(blocks.columns))
    else:
        blocks, price, cost = blocks_and_price(case, builder)
    top, pieces = np.abs(slopes).max(), len(blocks.block)
    bonuses = dot(slopes[:, None], shaped(blocks.constant, 1, pieces))
    if price is not None:
        gain = shaped(gains(case, builder, top * blocks.slope, blocks.columns[blocks.block], price), 1, pieces)
        bonuses = plus(bonuses, dot((np.abs(slopes[:, None]) / top) ** ball.q, gain))
    offsets = plus(times(slopes, blocks.offset), -case.payoff.offsets)
    if not affine(offsets):
        offsets, exact = builder.variable("offset", len(slopes)), offsets
        builder.add(offsets >= exact)
    return cost + _defer(builder, TransportOracle(blocks, case.ambiguity.nominal, slopes, bonuses, offsets))


RULES = (scenarios, shortfalls, any_loss, decomposition, transport)
