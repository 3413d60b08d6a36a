"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Result:
    """The checked answer of `Problem.solve`.

    The decision itself is in the variables' `value`, and the shadow prices are in the constraints' `dual_value`.

    Attributes:
        value: The objective at the returned decision, with every risk evaluated independently of the solver.
        status: "optimal" if `gap` is within the tolerance. "time_limit" marks the best decision found in the time
            allowed. "feasible" means that the solver you named proved no bound or stopped at the gap that you set for
            it, or that the value of `recourse(..., rule="affine")` does not meet the bound.
        solver: The solver whose answer passed the check. "DENSE" is robustopt's own solver, for large dense matrices
            and large policies.
        exact: Whether `gap` is at most 1e-6. With `recourse(..., rule="affine")` it is always False.
        gap: The largest relative disagreement that the check found: between the program and the evaluated risks, in any
            constraint, or between `value` and `bound`.
        bound: A value that the solver proved no decision can improve on. It is infinite if none was proved.
        kind: The kind of program that was solved, as in `Program.kind`. For the iterative method, it is the kind of the
            smaller programs.
        size: That program's numbers of scalar variables and constraints.
        method: "direct" or "iterative".
        iterations: The number of programs that the iterative method solved, or of refinements of a discretized measure.
        checks: How each risk term was evaluated for the check.
        attempts: Everything that was tried, in order, with its outcome.
        compile_time: The seconds spent building the program.
        solve_time: The seconds spent in cvxpy and the solvers.
        check_time: The seconds spent in the check.
        among: "affine rules" if later decisions were restricted to those, and otherwise None. With a `Policy`, `status`
            and `bound` compare the answer with other such policies. With `recourse(..., rule="affine")` they compare it
            with any second stage, and this is None if the rule is proved to lose nothing.
    """

    value: float
    status: str
    solver: str
    exact: bool
    gap: float
    bound: float
    kind: str
    size: tuple[int, int]
    method: str
    iterations: int
    checks: tuple[str, ...]
    attempts: tuple[str, ...]
    compile_time: float
    solve_time: float
    check_time: float
    among: str | None = None

    @property
    def total_time(self) -> float:
        """The seconds spent compiling, solving and checking."""
        return self.compile_time + self.solve_time + self.check_time

    def __repr__(self) -> str:
        among = "" if self.among is None else f"among={self.among!r}, "
        bound = "" if self.among is None or self.status == "optimal" else f"bound={self.bound:.8g}, "
        return (
            f"Result(value={self.value:.8g}, status={self.status!r}, {among}{bound}gap={self.gap:.1e}, "
            f"kind={self.kind!r}, solver={self.solver!r}, method={self.method!r})"
        )
