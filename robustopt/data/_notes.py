"""What a reader tells its user: assumptions, losses, and the arguments that change them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


class DataWarning(UserWarning):
    """Part of a file was left out or is missing, or its reading rests on a guess."""


class Doubt(DataWarning):
    """What was kept or dropped may spoil the answer. The commands show this as a warning, not among their notes."""


@dataclass
class Notes:
    """Sentences for `attrs["notes"]`. Those in `warned` are also issued as warnings."""

    sentences: list[str] = field(default_factory=list)
    warned: list[tuple[str, type[DataWarning]]] = field(default_factory=list)
    prefix: str = ""

    def say(self, sentence: str) -> None:
        if self.prefix + sentence not in self.sentences:
            self.sentences.append(self.prefix + sentence)

    def warn(self, sentence: str, category: type[DataWarning] = DataWarning) -> None:
        self.say(sentence)
        self.warned.append((self.prefix + sentence, category))

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Record the notes on `frame`, and warn the caller of the public function."""
        frame.attrs["notes"] = list(self.sentences)
        for sentence, category in self.warned:
            warnings.warn(sentence, category, stacklevel=3)
        return frame


def option(name: str, value: Any = ...) -> str:
    """An override as Python and the command line spell it."""
    flag = name.replace("_", "-")
    if value is ...:
        return f"{name}= (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    word = value if str(value).replace("-", "").isalnum() else repr(value)
    return f"{name}={value!r} (--{flag} {word})"


def shown(cell: Any) -> str:
    """A cell for a message: quoted, escaped and short."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def row_name(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else f"row {label!r}"


def line_list(numbers: Iterable[int]) -> str:
    lines = list(numbers)
    more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
    return f"line{'s' if len(lines) > 1 else ''} {', '.join(map(str, lines[:5]))}{more}"
