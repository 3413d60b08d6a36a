"""`--report`: a command's findings as a page."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import robustopt
from robustopt.applications import Backtest
from robustopt.cli._page import backtest, decision
from robustopt.cli._report import Report
from robustopt.report import Bullets, Code, Section, write_page

_LINE = 72


def write(report: Report, arguments: Namespace, words: Sequence[str]) -> None:
    """Write the page of a command that has run. `words` is its command line, with any --config written out."""
    page = (backtest if isinstance(report.findings, Backtest) else decision).page(report, arguments)
    warnings = list(dict.fromkeys(report.warnings))
    said = {block for section in page.sections for block in section.blocks if isinstance(block, str)}
    notes = [note for note in (*report.asides, *report.notes) if note not in said and note not in warnings]
    if not arguments.files:
        warnings.insert(0, "No file was given, so the data is simulated. These figures are only an example.")
    sections = [
        *page.sections,
        Section("assumptions", "What was assumed", [Bullets(list(map(_without_home, notes)))]),
        _command(arguments, words),
    ]
    write_page(replace(page, sections=sections, warnings=list(map(_without_home, warnings))), arguments.report)


def _without_home(text: str) -> str:
    """The home folder as `~`, which the commands read too. A page that is sent should not name the account."""
    home = os.path.expanduser("~").rstrip(os.sep)
    return re.sub(rf"^(--[\w-]+=)?{re.escape(home)}(?=[/\\])", r"\1~", text) if home else text


def _command(arguments: Namespace, words: Sequence[str]) -> Section:
    text = f"This page was made by robustopt {robustopt.__version__}, with this command."
    if arguments.config is not None:
        text += f" The settings of {os.path.basename(arguments.config)} are written out."
    if arguments.files:
        text += " To repeat it, run it in the same folder, on the same files."
    return Section("command", "The command", [text, Code(_typed(["robustopt", *map(_without_home, words)]))])


def _typed(words: Sequence[str]) -> str:
    """As this system's shell takes them, on lines that fit a sheet of paper where the shell allows that."""
    if os.name == "nt":
        return subprocess.list2cmdline(words)
    phrases: list[str] = []
    for word in words:
        if phrases and re.fullmatch(r"--[\w-]+", phrases[-1]) and not word.startswith("--"):
            phrases[-1] += f" {shlex.quote(word)}"
        else:
            phrases.append(shlex.quote(word))
    lines = phrases[:1]
    for phrase in phrases[1:]:
        if len(lines[-1]) + len(phrase) < _LINE:
            lines[-1] += f" {phrase}"
        else:
            lines.append(phrase)
    return " \\\n  ".join(lines)
