"""The worked solution of a problem: its statement, the steps that the compiler took, and the program that came out."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

from robustopt._checks import counted
from robustopt.compiler.program import Program
from robustopt.explain import subject
from robustopt.explain.derivation import Formulation, Node, formulas_in, heads, ranged
from robustopt.explain.layout import Block, Display, Formula, Heading, Paragraph, where
from robustopt.explain.printer import RISK
from robustopt.explain.statement import Kind, Statement
from robustopt.explain.typeset import literal, symbols
from robustopt.explain.verdict import exactness, size
from robustopt.explain.vocabulary import FORMULAS

_MOST_ROWS = 40  # Of the user's constraints.
_MOST_REPEATED = 4  # Of those, in the program, after the problem has listed them.
_MOST_TERMS = 4  # Of one kind, that are described one by one.

Legend = list[tuple[str, str]]


def _sentence(text: str) -> str:
    return text + "." * (not text.endswith("."))


def _term(program: Program, statement: Statement, kind: Kind, number: int) -> Iterator[Block]:
    part, formulation, symbol = program.parts[number - 1], kind.formulation, statement.symbol([number])
    yield Paragraph(f"The symbol ${symbol}$ stands for {formulation.prose(subject.approach(part))}")
    yield Formula(f"{symbol} = {formulation.formula(FORMULAS['risk'](part.step))}")
    yield Paragraph("The loss is")
    yield Formula(f"{formulation.formula('f(a, X)')} = {statement.losses[number - 1]}")
    sentences = [subject.loss(part)]
    if formulation.decisions is None:
        sentences.append("The letter $a$ stands for all the decisions in it.")
    yield Paragraph(formulation.prose(" ".join([*sentences, subject.measure(part.risk.measure)])))
    yield Paragraph(formulation.prose(subject.ambiguity(part, statement.printer)))


def _problem(program: Program, statement: Statement) -> Iterator[Block]:
    terms: list[Block] = []
    for kind in statement.terms:
        shown = kind.numbers[: 1 if len(kind.numbers) > _MOST_TERMS else None]
        terms += [block for number in shown for block in _term(program, statement, kind, number)]
        if others := kind.numbers[len(shown) :]:
            terms.append(Paragraph(f"The terms ${statement.symbol(others)}$ have the same form, with their own data."))
    stated = statement.stated
    if (extra := len(program.constraints) - _MOST_ROWS) > 1:
        note = rf"\text{{and {extra} more constraints, which }} {literal('to_latex()')} \text{{ lists}}", ""
        stated = replace(stated, rows=[*stated.rows[:_MOST_ROWS], note, *stated.rows[len(program.constraints) :]])
    yield from (Heading("The problem"), stated, *where(statement.legend()), *terms)


class _Steps:
    """Tells the steps of a solution in order, and defines each symbol where a step first uses it."""

    def __init__(self) -> None:
        self.defined: set[tuple[str, str]] = set()
        self._numbers = itertools.count(1)

    def of(self, formulation: Formulation, node: Node, place: str = "") -> Iterator[Block]:
        if node.text:
            yield from self._step(formulation, node, place)
        for child in node.children:
            if len(node.steps[0].children) == 1:
                inner = ""
            elif not node.math.over:
                inner = f", for expectation {child.places[0]}"
            elif child.places:
                inner = f", for ${formulation.index(node)} = {ranged(child.places)}$"
            else:
                inner = f", for each ${formulation.index(node)}$"
            yield from self.of(formulation, child, place + inner)

    def _step(self, formulation: Formulation, node: Node, place: str) -> Iterator[Block]:
        yield Heading(f"Step {next(self._numbers)}{place}: {literal(node.steps[0].rule.name)}", is_step=True)
        parts = [part.strip() for part in formulation.prose(node.text, node).split("$$")]
        # The words introduce the variables and the index that they speak of.
        in_words = set(symbols(formulas_in(" ".join(parts[::2]))))
        index = formulation.index(node) if node.math.over else ""
        entries = [one for one in formulation.meanings(node, node.math.legend) if one[0] != index]
        entries += [one for one in formulation.meanings(node, node.math.variables) if not heads(one[0]) & in_words]
        for position, part in enumerate(parts):
            if position % 2:
                yield Formula(part)
                yield from where(self._new(entries, part))
            elif part:
                yield Paragraph(part)
        yield from where(self._new(entries, " ".join(in_words)), "The symbols of this step are")
        if node.source and not node.source.startswith("By "):
            yield Paragraph(_sentence(f"Source: {node.source}"))

    def _new(self, entries: Legend, formula: str) -> Legend:
        new = [one for one in entries if one not in self.defined and heads(one[0]) & set(symbols(formula))]
        self.defined.update(new)
        return new


def _derivations(program: Program, statement: Statement, steps: _Steps) -> Iterator[Block]:
    for kind in statement.terms:
        yield Heading("The derivation" + f" for ${statement.symbol(kind.numbers)}$" * (len(program.parts) > 1))
        yield from steps.of(kind.formulation, kind.formulation.root)
    for kind in statement.counterparts:
        first, *others = (program.counterparts[number - 1].robust for number in kind.numbers)
        yield Heading(f"The derivation for {_robust(kind, statement)}")
        yield Paragraph("The first of these constraints is" if others else "The constraint is")
        yield Formula(statement.printer.constraint(first))
        yield from steps.of(kind.formulation, kind.formulation.root)


def _robust(kind: Kind, statement: Statement) -> str:
    plural = "s" * (len(kind.numbers) > 1)
    if len(statement.counterparts) == 1:
        return f"the robust constraint{plural}"
    return f"robust constraint{plural} ${ranged(kind.numbers)}$"


def _symbols(formulation: Formulation, defined: set[tuple[str, str]]) -> Iterator[Block]:
    """The legend of a formulation, less the entries that the steps have given."""
    new = [entry for entry in formulation.legend if entry not in defined]
    yield from where(new)
    sentences = []
    if len(new) < len(formulation.legend):
        sentences.append(f"The {'other ' * bool(new)}symbols are defined in the steps above.")
    if formulation.has_copies:
        sentences.append(
            "A step that is taken several times has a copy of its symbols for each time. A superscript in parentheses "
            "tells the copies apart."
        )
    if sentences:
        yield Paragraph(" ".join(sentences))


def _displays(program: Program, statement: Statement, main: Display, defined: set[tuple[str, str]]) -> Iterator[Block]:
    yield main
    for kind in statement.terms:
        found = kind.formulation
        if len(program.parts) > 1:
            each = "The term {} is" if len(kind.numbers) == 1 else "Each of the terms {} is, with its own data,"
            joined = ". Its variables and constraints join the program" * bool(found.variables)
            yield Paragraph(f"{each.format(f'${statement.symbol(kind.numbers)}$')} replaced by this value{joined}:")
            yield Display("minimize" * bool(found.variables), found.value, found.variables, found.rows)
        yield from _symbols(found, defined)
    for kind in statement.counterparts:
        found = kind.formulation
        added = f", in the new variables ${', '.join(found.variables)}$" * bool(found.variables)
        yield Paragraph(f"The program replaces each entry of {_robust(kind, statement)} by these constraints{added}:")
        yield Display("", "", rows=found.rows)
        yield from _symbols(found, defined)


def _program(program: Program, statement: Statement, defined: set[tuple[str, str]]) -> Iterator[Block]:
    main = statement.compiled
    stated = {row for row in statement.stated.rows if rf"\mathrm{{{RISK}}}" not in row[0]}
    if len(same := [row for row in main.rows if row in stated]) > _MOST_REPEATED:
        note = rf"\text{{{counted(len(same), 'constraint')} as in the problem above}}", ""
        main = replace(main, rows=[note, *(row for row in main.rows if row not in stated)])
    yield Heading("The resulting program")
    yield from _displays(program, statement, main, defined)


def worked_solution(program: Program) -> list[Block]:
    statement, steps = Statement(program), _Steps()
    blocks = list(_problem(program, statement))
    if program.parts or program.counterparts:
        blocks += _derivations(program, statement, steps)
        blocks += _program(program, statement, steps.defined)
    return [*blocks, Heading("Exactness and size"), *map(Paragraph, [*exactness(program), size(program)])]


def program_alone(program: Program) -> list[Block]:
    """The program with the meanings of all its symbols, for a reader who does not have the derivation."""
    statement = Statement(program)
    terms = []
    for kind in statement.terms:
        for number in kind.numbers:
            part, prose = program.parts[number - 1], kind.formulation.prose
            loss = f"${kind.formulation.formula('f(a, X)')} = {statement.losses[number - 1]}$"
            name = f"In ${statement.symbol([number])}$ ({part.risk.approach}), the" if program.parts[1:] else "The"
            decisions = ", where $a$ stands for its decisions" * (kind.formulation.decisions is None)
            about = f"{decisions}. {subject.measure(part.risk.measure)} {subject.ambiguity(part, statement.printer)}"
            terms.append(Paragraph(f"{name} loss is {loss}{prose(about)}"))
    blocks = [*_displays(program, statement, statement.compiled, set()), *terms]
    blocks += where(statement.legend(), "The data of the problem are")
    return blocks if program.exact else [*blocks, *map(Paragraph, exactness(program))]
