"""A compiled program, as the user holds it."""

from __future__ import annotations

import os

import cvxpy as cp

from robustopt import compiler


class Program:
    """The conic program of a problem.

    Attributes:
        problem: A plain `cp.Problem` over the user's variables and the added ones.
        form: "reduced" or "textbook".
        exact: False if a measure had to be discretized, so that the program only bounds the risk from below.
            `Problem.solve` refines such a program until the bound meets the risk. Also False for
            `recourse(..., rule="affine")`, whose program bounds it from above.
    """

    def __init__(self, compiled: compiler.Program, is_restricted: bool = False):
        self._compiled = compiled
        self.problem: cp.Problem = compiled.problem
        self.form, self.exact = compiled.form, compiled.exact and not is_restricted

    @property
    def is_current(self) -> bool:
        """Whether the program still stands for the model at the parameters' present values."""
        return self._compiled.is_current

    @property
    def kind(self) -> str:
        """The class of the program, with "MI" before it if the program has integers.

        The classes are "LP" (linear), "QP" (quadratic), "SOCP" (second-order cone), "SDP" (semidefinite), "EXP"
        (exponential cone) and "POW" (power cone).
        """
        return self._compiled.kind

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of scalar variables and scalar constraints, as the program is written."""
        return self._compiled.size

    def to_latex(self, standalone: bool = False) -> str:
        """The program in symbols. With `standalone`, a whole LaTeX document that also derives the program."""
        from robustopt.explain import program_latex

        return program_latex(self._compiled, standalone)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the program for any solver: a `.cbf` file, or an `.mps` file if it is linear."""
        from robustopt.export import write

        write(self.problem, path)

    def __repr__(self) -> str:
        return f"Program({self.kind}, {self.size[0]} variables, {self.size[1]} constraints, form={self.form!r})"
