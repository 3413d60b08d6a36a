"""Whether a program is exact, and its kind and size, in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from robustopt._checks import counted, in_prose
from robustopt.compiler.program import Program
from robustopt.explain.typeset import literal
from robustopt.losses.policy import hold_a_policy

_KINDS = {
    "LP": "linear program",
    "QP": "quadratic program",
    "SOCP": "second-order cone program",
    "SDP": "semidefinite program",
    "EXP": "exponential cone program",
    "POW": "power cone program",
}


def exactness(program: Program) -> Iterator[str]:
    if not (program.parts or program.counterparts):
        yield "The problem has no risk term and no robust constraint, so nothing was reformulated."
    elif program.exact:
        proviso = ", provided that the check named in the derivation passes" * program.may_overstate
        yield (
            "The reformulation is exact. No step approximates, so the program has the same optimal value and the same "
            f"optimal decisions as the problem above{proviso}."
        )
    if program.lists_points:
        yield (
            "Solved by adding worst points: the second stage is copied only for the points found so far, so this "
            "program bounds the risk from below. solve() adds points until that bound meets the risk of its decision, "
            "within the tolerance."
        )
    if program.is_discretized:
        yield (
            "This program is an approximation that bounds the risk from below, because a step keeps only some of the "
            "constraints or pieces that the exact risk needs. solve() adds more until that bound meets the risk of its "
            "decision, within the tolerance."
        )
    if hold_a_policy(program.variables):
        yield (
            "Optimal among affine rules: each policy is an intercept plus slopes times the components of $X$ that it "
            "sees, and the program chooses those coefficients. A rule of another form may do better."
        )
    if program.copies_stages:
        yield (
            "The extensive form: wherever the program takes the loss at a point, it has a copy of the second-stage "
            "decision and of its constraints, and the cost of that copy stands for the minimum. A larger loss never "
            "lowers the risk, so the program gains nothing from a copy that costs more than it must."
        )
    if program.deferred:
        yield (
            "Solved by cuts: solve() writes the constraints over the scenarios only as it needs them. Those written so "
            "far bound the risk from below, and it stops when that bound meets the risk of its decision, within the "
            "tolerance. The kind and size below are those before the first cut."
        )
        if program.form != "textbook":
            yield f"""To see the program written out without cuts, call {literal('explain(form="textbook")')}."""


def size(program: Program) -> str:
    plain = program.kind.removeprefix("MI")
    kind = "mixed-integer " * (plain != program.kind) + _KINDS[plain]
    variables, constraints = counted(program.size[0], "scalar variable"), counted(program.size[1], "scalar constraint")
    sentences = [
        f"The program is {'an' if kind[0] == 'e' else 'a'} {kind} ({program.kind}) with {variables} and {constraints}."
    ]
    sides = Counter(c.args[0].shape[-1] for c in program.problem.constraints if type(c).__name__ == "PSD")
    sides.update(v.shape[-1] for v in program.problem.variables() if v.attributes["PSD"])
    if sides:
        blocks = in_prose([rf"{count:,} of size ${side} \times {side}$" for side, count in sorted(sides.items())])
        sentences.append(f"It has these matrix inequalities: {blocks}.")
    if len(program.problem.variables()) > len(program.variables):
        sentences.append(
            "These counts are for the program as it is built for the solver, which may rescale the variables above "
            "and add helper variables."
        )
    return " ".join(sentences)
