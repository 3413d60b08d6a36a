"""What a command prints: its answer, and below it the notes; or one JSON object."""

from __future__ import annotations

import json
import math
import numbers
import os
import re
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from robustopt._console import printable
from robustopt.data._notes import option

# The library names an argument both ways, as in `kind='prices' (--kind prices)`.
_BOTH_WAYS = re.compile(r"\b[a-z_]+=(?:'[^']*'|\w*) \((--[^()]*)\)")


def inert(text: Any) -> str:
    """Text with its control characters spelled out, so that a file cannot steer the terminal."""
    return "".join(ascii(c)[1:-1] if c != "\n" and unicodedata.category(c) == "Cc" else c for c in str(text))


def with_flags(message: str) -> str:
    """A message of the library in the command line's terms."""
    for place, label in re.findall(r"^  (constraints\[\d+\]): (.*)$", message, re.MULTILINE):
        name = "--" + label.replace("_", "-") if label.isidentifier() else label
        message = message.replace(f"{place}: {label}", name).replace(place, name)
    message = message.replace(option("unit_cost"), "--unit-cost or --products")
    return inert(_BOTH_WAYS.sub(r"\1", message))


def figure(value: Any, style: str = ".6g") -> str:
    """A number for a table."""
    return "-" if pd.isna(value) else "infinite" if math.isinf(value) else format(value, style)


def money(amount: float) -> str:
    return f"{amount:z,.2f}"


def row_label(label: Any) -> Any:
    """A date in ISO form, a label such as "Week 3", or else a row's number from 1."""
    return int(label) + 1 if isinstance(label, numbers.Integral) else str(label).removesuffix(" 00:00:00")


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    return None if pd.isna(value) or math.isinf(value) else float(value)


class _Stream:
    """Standard output. If its reader leaves, as `head` does, the command still goes on to write its files."""

    def __init__(self, stream: TextIO):
        self._stream, self.is_broken = stream, False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        try:
            self._stream.write(printable(text))
            self._stream.flush()
        except BrokenPipeError:
            self.is_broken = True
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


class Report:
    """Nothing passes through rich as markup, so names such as `[red]` stay text.

    Attributes:
        fields: The JSON object.
        source: Where the data came from, in a few words.
        notes: What was assumed or found. Those in `warnings` may make the answer useless.
        asides: Facts for readers that the JSON has in its own fields.
        advice: What to try next. It is for the screen only.
        findings: The command's outcome: its `Findings`, or a `Backtest`.
    """

    def __init__(self, command: str, as_json: bool):
        self.fields: dict[str, Any] = {"command": command}
        self.source, self.stream = "", _Stream(sys.stdout)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.asides: list[str] = []
        self.findings: Any = None
        self.advice = ""
        self._as_json = as_json
        file: Any = self.stream
        self._console = Console(file=file, markup=False, highlight=False, emoji=False, quiet=as_json)

    def say(self, text: str = "", style: str = "") -> None:
        """A paragraph for readers only."""
        for line in Text(inert(text), style).wrap(self._console, self._console.width):
            line.rstrip()
            self._console.print(line, soft_wrap=True)

    def note(self, *sentences: str) -> None:
        """Something that was assumed or found. JSON has it under `notes`."""
        self.notes += [one for one in dict.fromkeys(map(with_flags, sentences)) if one not in self.notes]

    def warn(self, sentence: str) -> None:
        self.note(sentence)
        self.warnings.append(with_flags(sentence))

    def aside(self, sentence: str) -> None:
        self.asides.append(sentence)

    def verbatim(self, text: str) -> None:
        self._console.print(Text("\n" + inert(text)), soft_wrap=True)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]], words: Sequence[int] = (0,)) -> None:
        """The columns in `words` are text and may fold; the others are figures, aligned right."""
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for place, title in enumerate(header):
            table.add_column(Text(inert(title)), justify="left" if place in words else "right", overflow="fold")
        for row in rows:
            table.add_row(*(Text(inert(cell)) for cell in row))
        self._console.print()
        self._console.print(table)

    def show_notes(self) -> None:
        if self.asides or self.notes:
            self.say()
        for sentence in (*self.asides, *(note for note in self.notes if note not in self.warnings)):
            self.say(sentence, "dim")
        if self.advice:
            self.say(self.advice)
        for sentence in dict.fromkeys(self.warnings):
            self.say()
            self.say(f"Warning: {sentence}", "bold yellow")

    def finish(self) -> None:
        self.show_notes()
        if self._as_json:
            fields = self.fields | {"notes": self.notes, "warnings": list(dict.fromkeys(self.warnings))}
            self.stream.write(json.dumps(_strict(fields), indent=2, allow_nan=False) + "\n")
