r"""Formulas are held as LaTeX, and leave here as LaTeX or as plain text.

Text that a user chose travels inside them as `\name{hex}`, so that nothing in it is ever read as markup.
"""

from __future__ import annotations

import bisect
import html
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
GREEK = {
    "\\" + name: letter for name, letter in zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True)
}
_SIGNS = GREEK | {
    **{r"\le": "≤", r"\ge": "≥", r"\in": "∈", r"\succeq": "⪰", r"\preceq": "⪯", r"\sum": "∑", r"\top": "ᵀ"},
    **{r"\cdot": "·", r"\circ": "∘", r"\times": "×", r"\infty": "∞", r"\dots": "…", r"\forall": "for all"},
    **{r"\|": "‖", r"\{": "{", r"\}": "}", r"\,": " ", "\\ ": " ", "\\\\": ";", "&": ","},
    **dict.fromkeys((r"\left", r"\right", r"\Big", r"\big"), ""),
}
_FONTS = (r"\mathrm", r"\mathbf", r"\mathcal", r"\mathbb", r"\operatorname", r"\text")
_ACCENTS = {r"\tilde": "\u0303", r"\hat": "\u0302"}
_WORD = r"\\(?:name|begin|end|text|mathrm|mathbb|mathcal|operatorname)\{[^{}]*\}"
_SYMBOL = re.compile(rf"{_WORD}|\\[A-Za-z]+|\\.|[A-Za-z]")
_NAME = re.compile(r"\\name\{([0-9a-f]*)\}")
_ESCAPES = {sign: "\\" + sign for sign in "#$%&_{} "} | {letter: command + " " for command, letter in GREEK.items()}
_ESCAPES |= {"\\": r"\backslash ", "^": r"{\wedge}", "~": r"{\sim}", "×": r"{\times}", "…": r"\dots "}
_ESCAPES |= {"<": "{<}", ">": "{>}", "'": r"\text{'}", "`": r"\text{'}", '"': r"\text{''}", "-": r"\text{-}"}
_MARKS = {"\u0300": "grave", "\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0308": "ddot", "\u030c": "check"}
_TEXT_ESCAPES = {sign: "\\" + sign for sign in "#$%&_{}"} | {"–": "--", "−": "$-$", "’": "'"}
_TEXT_MARKS = dict(zip(_MARKS, "`'^~\"v", strict=True))
_LEAST_LINE = 10  # Characters of a formula that are worth a line.
_SHORT = 30  # Characters of a formula that is kept on one line of a paragraph.


def literal(text: object) -> str:
    """Any text, as one symbol of a formula or as words of a sentence."""
    shown = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))
    return rf"\name{{{shown.encode().hex()}}}"


def letters(formula: str) -> set[str]:
    """The Latin and Greek letters that stand for something in a formula."""
    return {token for token in _SYMBOL.findall(formula) if len(token) == 1 or token in GREEK}


def symbols(formula: str) -> list[str]:
    """Its letters, with the script letters and the sign of a dual norm, but without subscripts."""
    bare = re.sub(r"_(\{[^{}]*\}|\w)", "", formula).replace(r"\|_*", r"\mathcal{*}")
    return [one for one in _SYMBOL.findall(bare) if len(one) == 1 or one in GREEK or one.startswith(r"\mathcal")]


def renamed(formula: str, changes: Mapping[str, str]) -> str:
    return _SYMBOL.sub(lambda found: changes.get(found[0], found[0]), formula)


def _escaped(letter: str, unicode: bool) -> str:
    if letter in _ESCAPES or letter.isascii():
        return _ESCAPES.get(letter, letter)
    if unicode:
        return rf"\text{{{letter}}}"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(marks) == 1 and marks[0] in _MARKS:
        return rf"\{_MARKS[marks[0]]}{{{base}}}"
    return rf"\langle {ord(letter):04X}\rangle "  # pdflatex has no glyph for it.


def as_latex(formula: str, unicode: bool = False) -> str:
    """For math mode. With `unicode`, for a browser, which can show any letter."""

    def name(found: re.Match[str]) -> str:
        text = bytes.fromhex(found[1]).decode()
        body = "".join(_escaped(letter, unicode) for letter in text)
        return f"{{{body}}}" if len(text) == 1 else rf"\mathrm{{{body}}}"

    return _NAME.sub(name, formula)


def _grouped(text: str) -> str:
    return text if re.fullmatch(r"[^\W_]*|[\d.]+|.|\\name\{\w*\}|\([^()]*\)", text) else f"({text})"


def _read(token: str, rest: Iterator[str]) -> str:
    """The text of one token, with the arguments that it takes from `rest`."""

    def argument() -> str:
        return _read(next(token for token in rest if token != " "), rest)

    if token == "{":
        return "".join(_read(inner, rest) for inner in iter(rest.__next__, "}"))
    if token in ("^", "_"):
        script = argument()
        return {"^ᵀ": "ᵀ", "^2": "²", "_+": "₊", "^*": "*"}.get(token + script, token + _grouped(script))
    if token in (r"\frac", r"\tfrac"):
        return f"({_grouped(argument())}/{_grouped(argument())})"
    if token == r"\sqrt":
        return "√" + _grouped(argument())
    if token in _FONTS or token in _ACCENTS:
        return argument() + _ACCENTS.get(token, "")
    if token in (r"\begin", r"\end"):
        argument()
        return "[" if token == r"\begin" else "]"
    return _SIGNS.get(token, token[1:] if token[0] == "\\" and not _NAME.match(token) else token)


def as_text(formula: str) -> str:
    """For a terminal."""
    tokens = iter(re.findall(r"\\name\{\w*\}|\\[A-Za-z]+|\\.|.", formula))
    text = " ".join("".join(_read(token, tokens) for token in tokens).split())
    text = re.sub(r"(?<=[(\[]) | (?=[)\],;])", "", text)
    text = re.sub(r"‖ ([^‖]*) ‖(?=[_²^])", r"‖\1‖", text)
    return _unwrapped(text)


def _unwrapped(text: str) -> str:
    return _NAME.sub(lambda found: bytes.fromhex(found[1]).decode(), text)


def in_prose(prose: str, formula: Callable[[str], str], words: Callable[[str], str] = str) -> str:
    """Words with formulas between dollar signs, with each formula and each run of words rewritten."""
    return "".join(formula(part) if index % 2 else words(part) for index, part in enumerate(prose.split("$")))


def prose_as_text(prose: str, space: str = " ") -> str:
    """For a terminal. `space` stands for the spaces in a short formula, so that a line need not end inside it."""

    def formula(part: str) -> str:
        text = as_text(part)
        return text.replace(" ", space) if len(text) <= _SHORT else text

    return in_prose(prose, formula, _unwrapped)


def prose_as_markdown(prose: str) -> str:
    def words(part: str) -> str:
        return re.sub(r"[\\`*_\[\]$#|~]", r"\\\g<0>", html.escape(_unwrapped(part), quote=False))

    return in_prose(prose, lambda part: f"${as_latex(part.strip(), unicode=True)}$", words)


def prose_as_latex(prose: str) -> str:
    def letter(one: str) -> str:
        base, *marks = list(unicodedata.normalize("NFD", one))
        if one in _TEXT_ESCAPES or (one.isascii() and one not in "\\^~<>|"):
            return _TEXT_ESCAPES.get(one, one)
        if base.isascii() and len(marks) == 1 and marks[0] in _TEXT_MARKS:
            return rf"\{_TEXT_MARKS[marks[0]]}{{{base}}}"
        return f"${_escaped(one, unicode=False)}$"

    return in_prose(
        prose, lambda part: f"${as_latex(part.strip())}$", lambda part: "".join(map(letter, _unwrapped(part)))
    )


def _cuts(formula: str) -> Iterator[tuple[int, int]]:
    """The places at which a line may end, outside all groups, each with a number that is lower for a better place."""
    groups, brackets, in_norm = 0, 0, False
    signs = r"\\left\b|\\right\b|\\begin|\\end|\\[{}|]|[{}()\[\]]| (?:[-+=:/]|\\[lg]e|\\succeq)(?= )|, \\ "
    for found in re.finditer(signs, formula):
        sign = found[0]
        groups += (sign in ("{", r"\left", r"\begin")) - (sign in ("}", r"\right", r"\end"))
        brackets += (sign in ("(", "[", r"\{")) - (sign in (")", "]", r"\}"))
        in_norm ^= sign == r"\|"
        if not groups and sign[0] in " ,":
            rank = 0 if sign[0] == "," else 2 if sign in (" +", " -", " /") else 1
            yield found.end() if sign[0] == "," else found.start(), 3 * (brackets + in_norm) + rank


def broken(formula: str, width: int, hanging: int = 0) -> list[str]:
    """A long formula in lines, cut inside as few brackets as will do. Later lines are shorter by `hanging`."""
    places, ranks = zip((0, 0), *_cuts(formula), (len(formula), 0), strict=True)
    lengths = (len(as_text(formula[start:end])) + 1 for start, end in itertools.pairwise(places))
    used, last, chosen = [0, *itertools.accumulate(lengths)], len(places) - 1, [0]
    while (start := chosen[-1]) < last:
        end = max(bisect.bisect(used, used[start] + width + 1 - hanging * bool(start)) - 1, start + 1)
        if end < last:
            end = min(range(end, start, -1), key=lambda cut: (used[cut] - used[start] <= _LEAST_LINE, ranks[cut]))
        chosen.append(end)
    return [formula[places[start] : places[end]] for start, end in itertools.pairwise(chosen)]
