"""A whole program in symbols: the user's objective and constraints, around the formulation of each risk term."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt._checks import counted, in_prose
from robustopt.compiler.program import Program
from robustopt.compiler.step import Step
from robustopt.explain.derivation import Formulation, Node, folded, ranged
from robustopt.explain.layout import Display
from robustopt.explain.printer import ATOM, RISK, SUM, Printed, Printer, space
from robustopt.explain.typeset import GREEK, as_text, letters, renamed
from robustopt.explain.vocabulary import figure
from robustopt.losses.algebra import dense

_MOST_NAMED = 20  # Characters of the decisions that are written out as arguments of the loss.


@dataclass(frozen=True)
class Kind:
    """The risk terms, or the robust constraints, that one derivation serves. They are numbered from 1."""

    numbers: list[int]
    formulation: Formulation


def _alike(steps: Iterable[Step]) -> list[tuple[list[int], Node]]:
    groups: dict[Hashable, tuple[list[int], Node]] = {}
    for number, node in enumerate(map(folded, steps), 1):
        numbers, first = groups.setdefault(node.shape, ([], node))
        numbers.append(number)
        if first is not node:
            first.absorb(node)
    return list(groups.values())


def _numbers(value: Any) -> str:
    """A constant, or the value of a parameter, in a few words."""
    if len(value.shape) > 1:
        return f"a matrix in ${space(value.shape)}$"
    return figure(value) + (f", with {counted(len(value), 'component')}" if value.shape else "")


class Statement:
    """A problem in symbols, as it was stated and as it was compiled.

    Attributes:
        losses: The loss of each risk term, as a formula.
        terms: The kinds of risk term.
        counterparts: The kinds of robust constraint.
        stated: The problem, with a symbol for each risk term.
        compiled: The same, with the formulation in place of that symbol if there is only one term.
    """

    def __init__(self, program: Program):
        self._program = program
        nodes = (program.objective, *program.constraints)
        self._parameters = list({p.id: p for node in nodes for p in node.parameters()}.values())
        leaves = [*program.variables, *self._parameters]
        commands = {letter: command for command, letter in GREEK.items()}
        taken = {commands.get(leaf.name(), leaf.name()) for leaf in leaves}
        taken = {name for name in taken if letters(name) == {name} and (len(name) == 1 or name in GREEK)}
        self.random = renamed("X", {letter: rf"{{\tilde{{{letter}}}}}" for letter in taken})
        self.printer = Printer(leaves, self.random)
        self.losses = [self.printer(part.risk.reading.expression) for part in program.parts]
        self.terms = [
            Kind(numbers, Formulation(root, taken, self._decisions(numbers)))
            for numbers, root in _alike(part.step for part in program.parts)
        ]
        self.counterparts = [
            Kind(numbers, Formulation(root, taken)) for numbers, root in _alike(c.step for c in program.counterparts)
        ]
        self.stated = self._display((self.symbol([number]), ATOM) for number in range(1, len(program.parts) + 1))
        self.compiled = self.stated
        if len(program.parts) == 1:
            single = self.terms[0].formulation
            self.compiled = self._display([(single.value, SUM)])
            self.compiled.variables += single.variables
            self.compiled.rows += single.rows

    def symbol(self, numbers: list[int]) -> str:
        """That of one risk term, or a list of them."""
        names = [rf"\mathrm{{{RISK}}}" + f"_{{{number}}}" * (len(self._program.parts) > 1) for number in numbers]
        return rf"{names[0]}, \dots, {names[-1]}" if r"\dots" in ranged(numbers) else ", ".join(names)

    def _decisions(self, numbers: list[int]) -> str | None:
        """The variables of some terms' losses, if they are few and the same for all."""
        first, *others = (list(map(self.printer, self._program.parts[n - 1].risk.variables())) for n in numbers)
        names = ", ".join(first)
        return names if len(as_text(names)) <= _MOST_NAMED and all(one == first for one in others) else None

    def _display(self, risks: Iterable[Printed]) -> Display:
        program, printer = self._program, self.printer
        printer.known = {id(part.risk): risk for part, risk in zip(program.parts, risks, strict=True)}
        rows = [printer.constraint(constraint) for constraint in program.constraints]
        rows += [row for variable in program.variables for row in printer.domain(variable)]
        return Display(
            "maximize" if isinstance(program.objective, cp.Maximize) else "minimize",
            printer(program.objective.args[0]),
            [rf"{printer(variable)} \in {space(variable.shape)}" for variable in program.variables],
            [(row, "") for row in rows],
        )

    def legend(self) -> list[tuple[str, str]]:
        """The meanings of the symbols that stand for the user's data, once all that holds them has been printed."""
        printer = self.printer
        entries = [
            (symbol, f"the region where {in_prose([f'${one}$' for one in conditions])}")
            for conditions, symbol in printer.regions.items()
        ]
        for parameter in self._parameters:
            value = "" if parameter.value is None else f", now {_numbers(np.asarray(dense(parameter.value)))}"
            entries.append((printer(parameter), f"a parameter{value}"))
        entries += [(symbol, f"your data, {_numbers(value)}") for symbol, value in printer.constants]
        if unnamed := printer.unnamed:
            shown = unnamed if len(unnamed) <= 4 else [unnamed[0], r"\dots", unnamed[-1]]
            entries.append(
                (", ".join(shown), f"{'names' if unnamed[1:] else 'a name'} chosen here, as name= was not given")
            )
        return entries
