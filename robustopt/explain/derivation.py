"""The rules that ran for one risk term, with repeats folded under an index, and the formulas that they add up to."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from robustopt.compiler.step import Math, Step
from robustopt.explain.templates import fitted, source_of, told, with_numbers
from robustopt.explain.typeset import letters, renamed, symbols

_SPARE_INDICES = "nlkstmohedyJNIUVW"


@dataclass(eq=False)
class Node:
    """Steps that print alike.

    Attributes:
        text: The step in words.
        places: Which of its parent's calls they are, from 1; empty if they are all of them.
        shape: Equal for nodes that print alike, down to the leaves.
    """

    steps: list[Step]
    math: Math
    text: str
    source: str
    children: list[Node]
    places: tuple[int, ...] = ()
    shape: Hashable = None

    def walk(self) -> Iterator[Node]:
        yield self
        for child in self.children:
            yield from child.walk()

    def absorb(self, twin: Node) -> None:
        for mine, other in zip(self.walk(), twin.walk(), strict=True):
            mine.steps += other.steps


def folded(step: Step) -> Node:
    math, groups = fitted(step), dict[Hashable, Node]()
    for place, call in enumerate(step.children, 1):
        child = folded(call)
        first = groups.setdefault(child.shape if math.over else place, child)
        first.places += (place,)
        if first is not child:
            first.absorb(child)
    children = list(groups.values())
    if len(children) == 1 and len(step.children) > 1:
        children[0].places = ()
    text = told(step, math)
    shape = step.rule.name, math, text, tuple((child.places, child.shape) for child in children)
    return Node([step], math, text, source_of(step), children, shape=shape)


def ranged(places: Sequence[int]) -> str:
    """Whole numbers as a list in a formula, with a long run shortened."""
    is_run = len(places) > 3 and places[-1] - places[0] == len(places) - 1
    return rf"{places[0]}, \dots, {places[-1]}" if is_run else r", \ ".join(map(str, places))


def formulas_in(prose: str) -> str:
    return " ".join(re.split(r"\$+", prose)[1::2])


def _letters_of(node: Node) -> set[str]:
    entries = [entry.partition(": ") for entry in (*node.math.legend, *node.math.variables)]
    defined = [text for symbol, _, meaning in entries for text in (symbol, formulas_in(meaning))]
    return letters(" ".join([node.math.value, *node.math.rows, formulas_in(node.text), *defined]))


def heads(symbol: str) -> set[str]:
    """The letter by which each of the symbols in a legend's entry is found in a formula."""
    return {found[0] for one in symbol.split(", ") if (found := symbols(one))}


@dataclass(frozen=True)
class _Scope:
    """The indices around a rule: all of them, those of models, and the ranges of those that are letters."""

    indices: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    ranges: tuple[str, ...] = ()

    def marked(self, text: str) -> str:
        for mark, indices in (("@", self.indices), ("!", self.models)):
            text = text.replace(mark, f"^{{({','.join(indices)})}}" if indices else "")
        return text


@dataclass
class Formulation:
    """A risk as the least `value` over `variables` that obey `rows`, which are (relation, range of its indices).

    A letter in `taken` is the user's: an index avoids it, and any other symbol gets a tilde. `decisions` takes the
    place of the `a` in f(a, X). It is empty if the loss has none, and None to keep the letter.
    """

    root: Node
    taken: set[str]
    decisions: str | None = None
    rows: list[tuple[str, str]] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.tildes = {letter: rf"{{\tilde{{{letter}}}}}" for letter in self.taken}
        nodes = list(self.root.walk())
        for node in nodes:
            node.text = with_numbers(node.text, node.steps)
            node.math = replace(node.math, legend=tuple(with_numbers(one, node.steps) for one in node.math.legend))
        used = self.taken.union("afX", *(_letters_of(node) - {node.math.over} for node in nodes))
        self._indices: dict[str, str] = {}
        for node in nodes:
            if node.math.over and (name := node.steps[0].rule.name) not in self._indices:
                self._indices[name] = next(letter for letter in node.math.over + _SPARE_INDICES if letter not in used)
                used.add(self._indices[name])
        self._entries: dict[tuple[str, str], list[str]] = {}
        self.value = self._value(self.root, _Scope(), _Scope())

    def index(self, node: Node) -> str:
        """The letter that runs over a node's calls."""
        return self._indices[node.steps[0].rule.name]

    def formula(self, text: str, node: Node | None = None) -> str:
        """A formula in the letters of this program."""
        changes = self.tildes | ({"a": self.decisions} if self.decisions else {})
        if node and node.math.over:
            changes[node.math.over] = self.index(node)
        return renamed(re.sub(r"(?<=\()a, |\(a\)", "", text) if self.decisions == "" else text, changes)

    def prose(self, text: str, node: Node | None = None) -> str:
        """The same for words with formulas."""
        return re.sub(r"(\$+)(.*?)\$+", lambda found: found[1] + self.formula(found[2], node) + found[1], text)

    def meanings(self, node: Node, entries: Sequence[str]) -> list[tuple[str, str]]:
        """Some of a node's legend or variables, as (symbol, meaning) without superscripts."""
        parts = [_Scope().marked(entry).partition(": ") for entry in entries]
        found = [(self.formula(symbol, node), self.prose(meaning, node)) for symbol, _, meaning in parts]
        is_alone = bool(node.math.over) and len(node.steps[0].children) == 1
        return [(symbol, meaning) for symbol, meaning in found if not (is_alone and symbol == self.index(node))]

    @property
    def has_copies(self) -> bool:
        """Whether some symbols have a superscript, which says to which call of a rule they belong."""
        return any("^{(" in text for text in (self.value, *self.variables, *(row for row, _ in self.rows)))

    @property
    def legend(self) -> list[tuple[str, str]]:
        """(symbol, meaning). A symbol keeps its superscripts only where they tell two meanings apart."""
        symbols = [symbol for symbol, _ in self._entries]
        return [
            (", ".join(dict.fromkeys(copies)) if symbols.count(symbol) > 1 else symbol, meaning)
            for (symbol, meaning), copies in self._entries.items()
        ]

    def _value(self, node: Node, scope: _Scope, payoff: _Scope) -> str:
        """A node's value; its rows, variables and legend are added. `payoff` is where φ and c were defined."""
        math, step = node.math, node.steps[0]
        payoff = payoff if step.case.approach == "E" else scope
        index = self.index(node) if math.over else ""

        def filled(text: str, place: str = "") -> str:
            # A call that stands alone has its number for an index, and no sum.
            text = text.replace(rf"\sum_{{{math.over}}} ", "") if place else text
            text = re.sub(r"(\\phi(?=@_j)|\bc)@", lambda found: found[1] + "?", text)
            text = scope.marked(self.formula(renamed(text, {math.over: f"{{{place}}}"} if place else {}), node))
            return payoff.marked(text.replace("?", "@"))

        names = [filled(entry.partition(": ")[0]) for entry in math.variables]
        self.variables += [name for name in names if name not in self.variables]
        for entry in (*math.variables, *math.legend):
            for key in self.meanings(node, [entry]):
                self._entries.setdefault(key, []).append(filled(entry.partition(": ")[0]))
        start = len(self.rows)
        calls = [self._call(node, child, scope, payoff) for child in node.children]
        own: list[tuple[str, str]] = []
        for row in math.rows:
            relation, _, over = (part.strip() for part in row.rpartition("|"))
            if index and "#" in relation:
                own += [
                    (filled(relation, place).replace("#", value), ", ".join(filter(None, (*scope.ranges, span))))
                    for value, place, span in calls
                ]
            else:
                ranges = ", ".join(filter(None, (*scope.ranges, filled(over))))
                own.append((_inserted(filled(relation), [call[0] for call in calls]), ranges))
        self.rows[start:start] = own
        if not (index and "#" in math.value):
            return _inserted(filled(math.value), [call[0] for call in calls])
        return " + ".join(
            _inserted(filled(math.value, place).replace(rf"\sum_{{{index}}}", rf"\sum_{{{span}}}"), [value])
            for value, place, span in calls
        )

    def _call(self, node: Node, child: Node, scope: _Scope, payoff: _Scope) -> tuple[str, str, str]:
        """A child's value, and either its number or the range of its index."""
        place, span = str(child.places[0]) if len(child.places) == 1 else "", ""
        if not place:
            span = self.index(node) + (rf" \in \{{{ranged(child.places)}\}}" if child.places else "")
        if len(node.steps[0].children) > 1:
            mark = (place or self.index(node),)
            per_model = len({id(call.case.ambiguity.nominal) for call in node.steps[0].children}) > 1
            scope = _Scope(scope.indices + mark, scope.models + mark * per_model, scope.ranges + (span,) * bool(span))
        return self._value(child, scope, payoff), place, span


def _inserted(text: str, values: list[str]) -> str:
    """With the values of a rule's calls in place, and no brackets around one that is a single symbol."""
    text = re.sub(r"#(\d?)", lambda found: values[int(found[1] or 1) - 1], text)
    return re.sub(r"\\Big\( (\S+) \\Big\)", r"\1", text)
