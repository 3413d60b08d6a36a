"""A rule's texts and formulas, fitted to the case that it met.

Beside the marks that `Math` describes, a template may hold:

- `<<condition: text>>`, `<<no condition: text>>` or `<<condition: text // otherwise>>`, with a name from `CONDITIONS`.
  These nest, and a row, variable, legend entry or whole step that comes out empty is dropped.
- `[[name]]` or `[[name:argument]]`, for one of the rules' shared `PHRASES` or one of the `FORMULAS` of the case.
- `[[name]]` in words, for one of the `NUMBERS` or a number that the rule noted; `[[name:noun]]` counts the noun.
- `!` where the index of an enclosing model goes, on data that belong to the model.
- A `*` before its value, which is then multiplied by the measure's weight where that is not 1.

A rule for the payoff max_j (φ_j·loss − c_j) writes `\\phi@_j` and `c@_j`. For the plain mean they drop out with j, and
for the payoff (loss − c)₊ only c is left. Likewise the index k of the `PIECES` drops out for an affine loss.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from robustopt._checks import counted, in_prose
from robustopt.compiler.rules.legend import MOMENTS, PHRASES, PIECES
from robustopt.compiler.step import Math, Step
from robustopt.explain.typeset import literal
from robustopt.explain.vocabulary import CONDITIONS, FORMULAS, NUMBERS, figure

_CHOICE = re.compile(r"(<<(?:no )?[\w=<]+:|//|>>)")
_INSERT = re.compile(r"\[\[([\w ]+)(?::([^\]]+))?\]\]")
_STRIPPED = "The words of this step are a docstring, which python -OO drops."
_TWO_PIECES = r"\phi@_j, c@_j: the two pieces of the payoff: $\phi_1 = c_1 = 0$, $\phi_2 = 1$ and $c_2 = c$"


def _read(tokens: Iterator[str], step: Step | None) -> tuple[str, str]:
    """The text up to the end of an alternative, and the mark that ends it. One that is not taken has no step."""
    text = ""
    for token in tokens:
        if token in ("//", ">>"):
            return text, token
        if not token.startswith("<<"):
            text += token
            continue
        negation, _, name = token[2:-1].rpartition(" ")
        is_first = step is not None and bool(CONDITIONS[name](step)) != bool(negation)
        first, end = _read(tokens, step if is_first else None)
        second = _read(tokens, None if is_first else step)[0] if end == "//" else ""
        text += (first if is_first else second).strip()
    return text, ""


def _chosen(template: str, step: Step) -> str:
    """With every choice made, and the phrases and formulas in place."""

    def insert(found: re.Match[str]) -> str:
        if found[1] in PHRASES:
            return _chosen(PHRASES[found[1]], step)
        return FORMULAS[found[1]](step, *filter(None, [found[2]])) if found[1] in FORMULAS else found[0]

    text = _INSERT.sub(insert, _read(iter(_CHOICE.split(template)), step)[0])
    return re.sub(r" (?=[,;.](?: |$))", "", " ".join(text.split()))


def _for_the_payoff(text: str, step: Step) -> str:
    """Without the index j, where the payoff has one piece or its other piece has a row of its own."""
    if step.case.approach != "E":
        return text
    has_floor = CONDITIONS["excess"](step) and step.rule.math.floor is not None
    if has_floor or not CONDITIONS["steps"](step):
        text = text.replace("c@_j", "c@") if has_floor else re.sub(r" [-+] c@_j", "", text)
        text = re.sub(r"\|\\phi@_j\|(\^\w)?|\\max_j|\bj, |, j\b|(?<=\| )j$", "", text)
        if step.case.payoff.slopes[-1] > 0:
            text = re.sub(r"\\phi@_j(?: \(([^()]*)\)(?![_^]))?", r"\1", text)
        text = text.replace(r"\phi@_j", "(-1)")
        text = re.sub(r"_\{[a-z]+\}", lambda found: found[0].replace("j", ""), text)
    if CONDITIONS["payoffs"](step):
        text = re.sub(r"f\(a, \\xi!?_(i|\{ki\})\)", r"H@_\1", text)
    return " ".join(text.split())


def _for_the_loss(text: str, step: Step) -> str:
    """Without the index k, where the loss has one piece."""
    if PIECES not in step.rule.math.legend or not CONDITIONS["affine"](step) or step.facts.get("blocks", 1) > 1:
        return text
    if text == PIECES:
        return MOMENTS[0]
    text = text.replace("piece $k$", "piece $j$ of the payoff" if "jk}" in text else "the loss")
    text = re.sub(r"\\max_k |_k\b|_\{k\}|, k$|(?<=\|) k$", "", text)
    return re.sub(r"(_\{[a-z]+)k\}", r"\1}", text)


def _for_the_case(template: str, step: Step) -> str:
    return _for_the_loss(_for_the_payoff(_chosen(template, step), step), step)


def fitted(step: Step) -> Math:
    """The rule's formulas for this case. The marks `@`, `!` and `#` are left, and so are the numbers."""
    template = step.rule.math
    is_excess = step.case.approach == "E" and CONDITIONS["excess"](step)
    floor = (template.floor,) if is_excess and template.floor else ()
    value = _for_the_case(template.value, step)
    rows, variables, legend = (
        tuple(text for part in parts if (text := _for_the_case(part, step)))
        for parts in (template.rows + floor, template.variables, template.legend)
    )
    if is_excess and any(r"\phi@_j" in row for row in rows):
        legend += (_TWO_PIECES,)
    if value.startswith("*"):
        value = value[1:].strip()
        if NUMBERS["factor"](step) != 1:
            value, legend = (
                rf"\chi@ \Big( {value} \Big)",
                (*legend, r"\chi@: the factor on the measure, here [[factor]]"),
            )
    return replace(template, value=value, rows=rows, variables=variables, legend=legend)


def told(step: Step, math: Math) -> str:
    """The step in words: what is true of the case, and what follows. It is empty for a step that changes nothing."""
    if _is_the_users(step):
        reason = f"{literal(step.rule.reason)} $$[[risk]] = [[value]]$$"
    elif not (reason := _for_the_loss(_chosen(step.rule.reason or _STRIPPED, step), step)):
        return ""
    facts = in_prose(
        [fact for fact in dict.fromkeys(_chosen(one, step) for one in step.rule.conditions) if fact], ", and "
    )
    inner = FORMULAS["risk"](step.children[0]) if step.children else ""
    text = _chosen(reason, step).replace("[[value]]", re.sub("[@!]", "", math.value).replace("#", inner))
    return f"{facts[0].upper()}{facts[1:]}. {text}" if facts else text


def source_of(step: Step) -> str:
    if _is_the_users(step) and step.rule.source:
        return literal(step.rule.source)
    source = _chosen(step.rule.source, step)
    return source + ". Look for this step's title on the manual's page Formulations" * ("in the manual" in source)


def _is_the_users(step: Step) -> bool:
    """Whether the rule came through `robustopt.extend`. Its texts are then no templates."""
    return step.rule in getattr(step.case.ambiguity, "_rules", ())


def with_numbers(text: str, steps: Sequence[Step]) -> str:
    """With the numbers of some steps that print alike: each value if they have few, and otherwise the range."""

    def number(found: re.Match[str]) -> str:
        name, noun = found.groups()
        values = [step.facts[name] if name in step.facts else NUMBERS[name](step) for step in steps]
        shown = list(dict.fromkeys(map(figure, sorted(values))))
        if noun and len(shown) == 1:
            return counted(int(values[0]), noun)
        span = in_prose(shown, " or ") if len(shown) <= 3 else f"from {shown[0]} to {shown[-1]}"
        return f"{span} {noun}s" if noun else span

    return _INSERT.sub(number, text)
