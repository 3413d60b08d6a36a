"""Every error that robustopt raises on purpose, and its warning."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from robustopt._console import printable


class RobustOptError(Exception):
    """The base class of all robustopt errors."""

    def __str__(self) -> str:
        return printable(super().__str__())


class ModelError(RobustOptError, ValueError):
    """The input is not a valid model: bad data, a bad argument, or a problem that is not convex."""


class UnsupportedError(RobustOptError):
    """The model is valid, but no exact method here covers it."""


class InfiniteRiskError(UnsupportedError):
    """The risk is infinite, so there is nothing to optimize and no distribution to return."""


class InfeasibleError(RobustOptError):
    """No decision meets the constraints.

    Attributes:
        constraints: The user's constraints in conflict. Dropping any one resolves that conflict.
        attainable: The best value that a conflicting limit or target can reach, if there is one.
    """

    def __init__(self, message: str, constraints: Sequence[Any] = (), attainable: float | None = None):
        super().__init__(message)
        self.constraints = tuple(constraints)
        self.attainable = attainable


class UnboundedError(RobustOptError):
    """The objective improves without limit.

    Attributes:
        variables: The user's variables that run away.
    """

    def __init__(self, message: str, variables: Sequence[Any] = ()):
        super().__init__(message)
        self.variables = tuple(variables)


class SolverError(RobustOptError):
    """No solver gave an answer that passed the independent check."""


class ModelWarning(UserWarning):
    """The model is valid and is solved as stated, but it is probably not what was meant."""


def warn(message: str) -> None:
    """Issue a `ModelWarning` at the line of the user's code that led to it."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)
