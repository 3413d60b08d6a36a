"""Run the examples of a page, and put what they print into its text. CONTRIBUTING.md lists the kinds of example."""

from __future__ import annotations

import contextlib
import io
import math
import os
import re
import shlex
import shutil
from pathlib import Path
from typing import Any
from unittest import mock

from matplotlib import pyplot

from robustopt.cli import main

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.rglob("*.md"))]

# A fenced block. The block of text that directly follows one in Python is its output.
FENCE = re.compile(
    r'^```(?P<language>\w*)(?: title="(?P<title>[^"]+)")?\n(?P<body>.*?)^```$'
    r'(?P<output>\n\n```text title="Output"\n.*?^```$)?',
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"(-?\d(?:,?\d)*(?:\.\d+)?(?:e[-+]?\d+)?)")
SECONDS = re.compile(r"\d[\d.e-]* (?:ms|s|seconds)\b")
# Results are exact to a millionth, so two runs can differ by about that much.
NOISE = 2e-6


def run(page: Path) -> str:
    """The page with today's output. Its examples run in order in the current folder, which gets the sample files."""
    for folder in (".", "docs/samples"):  # As after a download, and as in a clone.
        shutil.copytree(DOCS / "samples", folder, dirs_exist_ok=True)
    text = page.read_text("utf-8")
    namespace: dict[str, Any] = {"__name__": "__main__"}

    def renewed(block: re.Match[str]) -> str:
        language, title, body = block["language"], block["title"], block["body"]
        output = ""
        if language == "python":
            if title:
                body = (ROOT / title).read_text("utf-8")
            lines_above = "\n" * text.count("\n", 0, block.start("body"))  # So a traceback names the page's line.
            output = _run_python(compile(lines_above + body, str(page), "exec"), namespace)
        elif language == "console":
            body = _run_transcript(body)
        elif language == "sh":
            for line in body.replace("\\\n", " ").splitlines():
                if line.startswith("robustopt "):
                    _run_transcript(f"$ {line}\n")
        elif title and title != "Output":
            Path(title).write_text(body, "utf-8")
        opening = block[0].partition("\n")[0]
        return f"{opening}\n{body}```" + (f'\n\n```text title="Output"\n{output}```' if output else "")

    pyplot.switch_backend("agg")
    try:
        with mock.patch.dict(os.environ, COLUMNS="80"):
            return FENCE.sub(renewed, text)
    finally:
        pyplot.close("all")


def pictures_made(page: Path) -> dict[Path, Path]:
    """Each picture that a page shows, with the picture or report of that name that its examples left here."""
    made = {}
    for link in re.findall(r"!\[[^]]*\]\(([^)\s]+)\)", page.read_text("utf-8")):
        picture = (page.parent / link).resolve()
        for source in (Path(picture.name), Path(f"{picture.stem}.html")):
            if source.exists():
                made[picture] = source
    return made


def _run_python(code: Any, namespace: dict[str, Any]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    return _tidy(printed.getvalue().splitlines())


def _run_transcript(transcript: str) -> str:
    """Each command of a transcript, followed by what it prints. One that fails must be followed by `echo $?`."""
    renewed, status = "", 0
    for command in re.findall(r"^\$ ((?:.*\\\n)*.*)\n", transcript, re.MULTILINE):
        if command == "echo $?":
            status, lines = 0, [str(status)]
        elif status:
            break
        else:
            status, lines = _run_command(command.replace("\\\n", " "))
        renewed += f"$ {command}\n{_tidy(lines)}"
    if status:
        raise RuntimeError(f"A command ended with the status {status}:\n{renewed}")
    return renewed


def _run_command(command: str) -> tuple[int, list[str]]:
    """The status and the lines of `robustopt`, `cat`, `head -n` or `tail -n`, or of a pipe of them."""
    status, lines = 0, []
    for part in command.split(" | "):
        match shlex.split(part, comments=True):
            case ["robustopt", *arguments] | ["python", "run.py", *arguments]:
                printed = io.StringIO()
                with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                    status = main(arguments)
                lines = printed.getvalue().splitlines()
            case ["cat", file]:
                lines = Path(file).read_text("utf-8-sig").splitlines()
            case ["head" | "tail" as end, "-n", count, *file]:
                lines = Path(file[0]).read_text("utf-8-sig").splitlines() if file else lines
                lines = lines[: int(count)] if end == "head" else lines[-int(count) :]
            case _:
                raise ValueError(f"A transcript cannot run `{part}`. Put it in a block marked sh.")
    return status, lines


def _tidy(lines: list[str]) -> str:
    text = "\n".join(line.rstrip() for line in lines).strip("\n")
    return f"{text}\n" if text else ""


def agree(shown: str, printed: str) -> bool:
    """Whether two texts differ only in spacing, in timings, and in numbers by noise or a unit in the last digit."""
    first, second = (NUMBER.split(SECONDS.sub("", re.sub("─+", "─", text))) for text in (shown, printed))
    words = [["".join(word.split()) for word in parts[::2]] for parts in (first, second)]
    return words[0] == words[1] and all(map(_are_close, first[1::2], second[1::2]))


def _are_close(first: str, second: str) -> bool:
    if first == second:
        return True
    decimals = max(len(number.partition(".")[2]) for number in (first, second))
    is_rounded = decimals > 0 and "e" not in first + second
    last_digit = 1.01 * 10.0**-decimals if is_rounded else 0.0
    a, b = (float(number.replace(",", "")) for number in (first, second))
    return math.isclose(a, b, rel_tol=NOISE, abs_tol=max(last_digit, NOISE))
