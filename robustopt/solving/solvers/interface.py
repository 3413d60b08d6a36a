"""What every solver's adapter is asked, and what it answers."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from robustopt import _cvxpy
from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.compiler import Program
from robustopt.errors import ModelError
from robustopt.solving.tolerances import SLIGHT


class Status(Enum):
    OPTIMAL = "optimal"
    TIME_LIMIT = "reached the time limit"  # With a decision, if a search had found one.
    FEASIBLE = "stopped at a feasible decision"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INFEASIBLE_OR_UNBOUNDED = "infeasible or unbounded"
    FAILED = "stalled"

    @property
    def denies_an_optimum(self) -> bool:
        return self in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED)


class Accuracy(Enum):
    QUICK = auto()  # A first attempt, which may skip safeguards that are seldom needed.
    USUAL = auto()
    CAREFUL = auto()


@dataclass(frozen=True)
class Request:
    """How to solve. `tolerance` is the check's, and `options` are the user's own for this solver."""

    accuracy: Accuracy
    tolerance: float
    deadline: float = math.inf  # On the clock of `time.perf_counter`.
    verbose: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    workspace: dict[str, Any] | None = None  # Lasts until the next solve of the same model.
    start: Array | None = None  # A feasible point, for a search over integers.
    watch: Callable[[int, float, float], None] | None = None  # Is told the iteration, the best value and the bound.

    def show(self, iteration: int, best: float = math.inf, bound: float = -math.inf) -> None:
        if self.watch is not None:
            self.watch(iteration, best, bound)

    @property
    def gap(self) -> float:
        """The absolute gap at which a search over integers may stop, in a scaled objective that may be slight."""
        return SLIGHT * self.tolerance / 4


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. `bound` is on the optimal value, and is set only if the solver itself reported one.

    The `duals` of an infeasible program, if there are any, are the certificate of that.
    """

    status: Status
    x: Array | None = None
    duals: Array | None = None
    bound: float | None = None
    ray: Array | None = None
    reason: str = ""
    error: Exception | None = None

    def slack(self, program: ConeProgram) -> float:
        """How far below the objective at x the optimum may lie: by the solver's bound, or else by its duals."""
        assert self.x is not None
        if self.bound is not None:
            return abs(program.objective(self.x) - self.bound)
        if self.duals is None:
            return math.inf
        # The duality gap, and what the dual's own error could add to it.
        slope = program.gradient(self.x)
        residual = np.abs(slope + program.transposed_times(self.duals))
        return float(abs(slope @ self.x + program.b @ self.duals) + max(residual @ np.abs(self.x), residual.max()))


class Solver:
    """An adapter. One for a solver that cvxpy knows should subclass `Generic`, which supplies `_run`.

    Attributes:
        name: cvxpy's name for the solver.
        time_option: Its option for a limit in seconds; None if it has none.
        nested: The keyword under which cvxpy's users pass its options as one dict, if there is one.
        is_slow: Whether it takes so long to reach high accuracy that, as a fallback, it gets one attempt.
    """

    name: str
    time_option: str | None = None
    nested: str | None = None
    is_slow = False

    def is_licensed(self) -> bool:
        return True

    def can_solve(self, program: Program) -> bool:
        return _cvxpy.can_solve(self.name, program.problem, program.has_integers)

    def takes_squares(self, kind: str) -> bool:
        """Whether a quadratic objective is given to it as such, and not as a cone."""
        return not kind.endswith("LP") and _cvxpy.takes_squares(self.name, linear_constraints=kind.endswith("QP"))

    def option_names(self) -> list[str]:
        """All of its options, if they can be listed."""
        return []

    def options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        """Our options for accuracy and for the gap."""
        return {}

    def _run(self, program: ConeProgram, request: Request) -> Solution:
        """Call the solver with `self._merged_options(program, request)`."""
        raise NotImplementedError

    def _merged_options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        """Our options and the time that is left, with the user's over them."""
        options, users = self.options(program, request), dict(request.options)
        if self.time_option is not None and math.isfinite(request.deadline):
            options[self.time_option] = max(request.deadline - time.perf_counter(), 1e-3)  # To some, 0 is no limit.
        inner = users.pop(self.nested, {}) if self.nested else {}
        return options | users | inner

    def solve(self, program: ConeProgram, request: Request) -> Solution:
        """Whatever the solver raises comes back as a failed solution, unless the user's options are to blame."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Accuracy is judged by the check, and reported in the result.
                return self._run(program, request)
        except Exception as error:
            if request.options and isinstance(error, TypeError | ValueError | AttributeError | KeyError):
                raise ModelError(f"{self.name} rejects its options {list(request.options)}: {error}") from error
            return Solution(Status.FAILED, reason=f"raised {type(error).__name__}: {error}", error=error)
