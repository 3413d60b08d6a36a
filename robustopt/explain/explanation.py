"""The derivation of a program, as a string that Jupyter typesets."""

from __future__ import annotations

import textwrap

from robustopt._console import printable
from robustopt.compiler.program import Program
from robustopt.explain.layout import Paragraph, as_markdown, as_plain_text
from robustopt.explain.solution import worked_solution


class Explanation(str):
    """A derivation: plain text, which Jupyter shows as typeset mathematics.

    Signs that the console cannot encode are spelled in ASCII.
    """

    _markdown: str

    def __new__(cls, text: str, markdown: str | None = None) -> Explanation:
        explanation = super().__new__(cls, printable(text))
        explanation._markdown = textwrap.indent(text, "    ") if markdown is None else markdown
        return explanation

    def __str__(self) -> str:
        return printable(super().__str__())  # The output may have been redirected since.

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return self._markdown


def explain(program: Program, preface: str = "") -> Explanation:
    """A worked solution: the problem, each rule that ran and why it applies, and the program that came out."""
    blocks = [*[Paragraph(preface)] * bool(preface), *worked_solution(program)]
    return Explanation(as_plain_text(blocks), as_markdown(blocks))
