"""Text that the console can print, whatever its encoding."""

from __future__ import annotations

import sys
import unicodedata

_SPELLINGS = {
    **{"≤": "<=", "≥": ">=", "⪰": ">>", "⪯": "<<", "∈": "in", "∑": "sum", "√": "sqrt ", "∞": "inf", "‖": "||"},
    **{"−": "-", "–": "-", "—": "-", "’": "'", "×": "x", "·": "*", "∘": ".*", "…": "...", "†": "+", "½": "1/2"},
    **{"ᵀ": "^T", "²": "^2", "ᵖ": "^p", "₊": "_+", "\u0302": "_hat", "\u0303": "_tilde", "λ": "lambda", "Λ": "Lambda"},
}


def _spelled(letter: str) -> str:
    if letter in _SPELLINGS:
        return _SPELLINGS[letter]
    name = unicodedata.name(letter, "").split()
    if len(name) == 4 and name[0] == "GREEK" and name[2] == "LETTER":
        return name[3].lower() if name[1] == "SMALL" else name[3].capitalize()
    base = unicodedata.normalize("NFD", letter)[0]
    return base if base.isascii() else letter.encode("ascii", "backslashreplace").decode()


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeEncodeError, LookupError):
        return False
    return True


def printable(text: str) -> str:
    """The text, with each sign that standard output cannot encode spelled in ASCII: ≤ as <=, γ as gamma, ć as c."""
    encoding = getattr(sys.stdout, "encoding", None)
    if not isinstance(encoding, str) or _fits(text, encoding):
        return text
    return "".join(letter if letter.isascii() or _fits(letter, encoding) else _spelled(letter) for letter in text)
