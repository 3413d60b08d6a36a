"""A compiled program in words and symbols: its derivation, and its LaTeX."""

from robustopt.explain.explanation import Explanation, explain
from robustopt.explain.latex import program_latex

__all__ = ["Explanation", "explain", "program_latex"]
