r"""Formulas are held as LaTeX, and leave here as LaTeX or as plain text.

Text that a user chose travels inside them as `\name{hex}`, so that nothing in it is ever read as markup.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping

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
    **dict.fromkeys((r"\left", r"\right", r"\Big"), ""),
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


def literal(text: object) -> str:
    """Any text, as one symbol."""
    shown = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))
    return rf"\name{{{shown.encode().hex()}}}"


def words(text: object) -> str:
    """Any text, for a sentence: a formula a word, so that a line can end between them."""
    return " ".join(f"${literal(word)}$" for word in str(text).split())


def letters(formula: str) -> set[str]:
    """The Latin and Greek letters that stand for something in a formula."""
    return {token for token in _SYMBOL.findall(formula) if len(token) == 1 or token in GREEK}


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
    return text if re.fullmatch(r"[^\W_]*|.|\\name\{\w*\}|\([^()]*\)", text) else f"({text})"


def _read(token: str, rest: Iterator[str]) -> str:
    """The text of one token, with the arguments that it takes from `rest`."""

    def argument() -> str:
        return _read(next(token for token in rest if token != " "), rest)

    if token == "{":
        return "".join(_read(inner, rest) for inner in iter(rest.__next__, "}"))
    if token in ("^", "_"):
        script = argument()
        return {"^ᵀ": "ᵀ", "^2": "²", "_+": "₊"}.get(token + script, token + _grouped(script))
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
    return _NAME.sub(lambda found: bytes.fromhex(found[1]).decode(), text)


def prose_as_text(prose: str) -> str:
    """Words with formulas between dollar signs, for a terminal."""
    return re.sub(r"\$(.*?)\$", lambda found: as_text(found[1]), prose)


def broken(formula: str, width: int) -> list[str]:
    """A long formula in lines, cut at signs that no group encloses."""
    pieces, depth, start = [], 0, 0
    signs = r"\\left\b|\\right\b|\\begin|\\end|\\[{}]|[{}]| (?:[-+=]|\\[lg]e|\\succeq) |, \\ "
    for found in re.finditer(signs, formula):
        depth += (found[0] in ("{", r"\left", r"\begin")) - (found[0] in ("}", r"\right", r"\end"))
        if not depth and found[0][0] in " ,":
            cut = found.end() if found[0][0] == "," else found.start()
            pieces.append(formula[start:cut])
            start = cut
    lines, used = [""], 0
    for piece in [*pieces, formula[start:]]:
        length = len(as_text(piece)) + 1
        if used > 10 and used + length > width:
            lines.append("")
            used = 0
        lines[-1] += piece
        used += length
    return lines
