"""A program as LaTeX, which needs amsmath and amssymb."""

from __future__ import annotations

from robustopt.compiler.program import Program
from robustopt.explain.layout import as_latex_source
from robustopt.explain.solution import program_alone, worked_solution

_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath,amssymb}
\usepackage[margin=2cm]{geometry}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\setlength{\emergencystretch}{3em}
\begin{document}
"""


def program_latex(program: Program, standalone: bool = False) -> str:
    """The program in symbols, with their meanings. With `standalone`, a whole document that also derives it."""
    if standalone:
        return f"{_PREAMBLE}{as_latex_source(worked_solution(program))}\\end{{document}}\n"
    return as_latex_source(program_alone(program))
