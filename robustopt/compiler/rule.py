"""What a rule is: when it applies, the result it rests on, what it emits, and which rules it goes before."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import cvxpy as cp

from robustopt.ambiguity import Ambiguity
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.step import Description, Math

MAO = "Mao, Wang and Wu, Model Aggregation for Risk Evaluation and Robust Optimization"
NGUYEN = "Nguyen, Shafiee, Filipović and Kuhn, Mean-Covariance Robust Risk Measurement"
PESENTI = "Pesenti, Wang and Wang, Optimizing Distortion Riskmetrics with Distributional Uncertainty"
LI = "Li, Closed-form Solutions for Worst-case Law Invariant Risk Measures"
OURS = "Derived in the manual"


class Rank(Enum):
    """Of the rules that apply to a case, one of the earliest rank is used. Each value says why it comes so early."""

    PRINTED = "The user asked for the program as the paper prints it."
    SPLIT = "It takes the case apart at no cost, and each part then gets the best rule for it."
    SPECIAL = "It uses the structure of the loss or the set, and gives a smaller program than a general rule."
    ITERATIVE = "The solve asked to generate the scenarios' rows as they are needed, where a general rule writes all."
    GENERAL = "It writes the measure itself, in one exact program."
    CHORDS = "It replaces the measure by a mixture of ES, which may have to be refined, but leaves the loss free."
    EVALUATED = "It puts the evaluator's number into the program, so the check is no second opinion, but it answers."
    REFUSAL = "It knows why no rule applies, and says so."


@dataclass(frozen=True)
class Need:
    """A condition of a rule.

    Attributes:
        text: What a refusal says is lacking. Without it, the need only picks between rules, and is no reason to refuse.
        about: "measure" or "loss", where it concerns one of them.
        fact: What an explanation says of a case that meets it, as a template for a clause.
    """

    text: str
    holds: Callable[[Case, Builder], object]
    about: str = ""
    fact: str = ""


def facts_of(needs: Iterable[Need]) -> tuple[str, ...]:
    return tuple(need.fact for need in needs if need.fact)


Emit = Callable[[Case, Builder], cp.Expression]


@dataclass(frozen=True, eq=False)
class Rule(Description):
    """One step of a reformulation.

    Attributes:
        over: The rules of its own rank that it goes before where both apply, by name, each with the reason.
    """

    sets: tuple[type[Ambiguity], ...]
    approaches: tuple[str, ...]
    needs: tuple[Need, ...]
    rank: Rank
    over: Mapping[str, str]
    emit: Emit

    def fits(self, case: Case) -> bool:
        return case.approach in self.approaches and isinstance(case.ambiguity, self.sets)

    def applies(self, case: Case, builder: Builder) -> bool:
        return self.fits(case) and all(need.holds(case, builder) for need in self.needs)

    def apply(self, case: Case, builder: Builder) -> cp.Expression:
        """Run the rule, and record it."""
        with builder.step(self, case):
            return cp.Expression.cast_to_const(self.emit(case, builder))


def rule(
    name: str,
    source: str,
    sets: Any,
    approaches: str,
    *needs: Need,
    rank: Rank = Rank.GENERAL,
    over: Mapping[str, str] | None = None,
    math: Math | None = None,
) -> Callable[[Emit], Rule]:
    """Make a rule of a function, whose docstring is its `reason`: the step as a worked solution tells it."""

    def make(emit: Emit) -> Rule:
        return Rule(
            name=name,
            source=source,
            reason=" ".join((emit.__doc__ or "").split()),
            conditions=facts_of(needs),
            math=math or Math(),
            sets=sets if isinstance(sets, tuple) else (sets,),
            approaches=tuple(approaches.split()),
            needs=needs,
            rank=rank,
            over=over or {},
            emit=emit,
        )

    return make
