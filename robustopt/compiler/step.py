"""The record of a compilation, from which it is explained."""

from __future__ import annotations

from dataclasses import dataclass, field

import cvxpy as cp

from robustopt.compiler.case import Case


@dataclass(frozen=True)
class Math:
    """A rule in LaTeX.

    In any part, `@` stands where the indices of enclosing rules go as a superscript, and `#` for the value of
    the rules that this one calls (`#1`, `#2` where they play different roles). A row is "relation | its indices".
    `explain/templates.py` has the marks for optional parts, and for numbers and phrases to be filled in.

    Attributes:
        value: The expression that replaces the risk.
        rows: The constraints that it adds.
        variables: The variables that it adds, as "symbol: meaning".
        over: The index over which the inner rules repeat.
        legend: Its data, in the same way.
        floor: For the payoff (loss − c)₊, the row that its piece 0 gives, or "" if that needs none. The other rows are
            then shown for the piece loss − c alone. With None, they keep their index over both pieces.
    """

    value: str = "#"
    rows: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    over: str = ""
    legend: tuple[str, ...] = ()
    floor: str | None = None


@dataclass(frozen=True, eq=False)
class Description:
    """What a reader is told of a rule. Apart from the name, each text is a template, as those of `Math` are.

    Attributes:
        reason: What the step does and why that is exact, with formulas between dollars, or double dollars for a line.
        conditions: What is true of every case that the rule takes, as clauses that open the step.
    """

    name: str
    source: str
    reason: str
    conditions: tuple[str, ...]
    math: Math


@dataclass(eq=False)
class Step:
    """A rule as it ran: the case it met, the numbers it found, the variables it made, and the rules it called.

    Attributes:
        lists_points: For the first step of a risk, whether the program has only some of its worst points.
    """

    rule: Description
    case: Case
    facts: dict[str, float] = field(default_factory=dict)
    variables: list[cp.Variable] = field(default_factory=list)
    children: list[Step] = field(default_factory=list)
    lists_points: bool = False
