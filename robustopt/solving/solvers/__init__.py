"""One adapter a solver, and the choice among them. To add one, subclass `Solver` and list it here."""

from __future__ import annotations

from robustopt import _checks
from robustopt._cvxpy import INSTALLED_SOLVERS, KNOWN_SOLVERS
from robustopt.compiler import Program
from robustopt.errors import ModelError, SolverError, UnsupportedError
from robustopt.solving.solvers.clarabel import Clarabel
from robustopt.solving.solvers.dense import Dense
from robustopt.solving.solvers.few_rows import FewRows
from robustopt.solving.solvers.generic import Generic
from robustopt.solving.solvers.gurobi import Gurobi
from robustopt.solving.solvers.highs import Highs
from robustopt.solving.solvers.interface import Accuracy, Request, Solution, Solver, Status
from robustopt.solving.solvers.long_rows import LongRows
from robustopt.solving.solvers.mosek import Mosek
from robustopt.solving.solvers.scip import Scip
from robustopt.solving.solvers.scs import Scs

__all__ = [
    "DEFAULT",
    "DENSE",
    "SIMPLEX",
    "Accuracy",
    "Request",
    "Solution",
    "Solver",
    "Status",
    "available",
    "for_kind",
    "for_program",
    "named",
]

ADAPTERS: dict[str, Solver] = {
    solver.name: solver for solver in (Clarabel(), Gurobi(), Highs(), Mosek(), Scip(), Scs())
}
DEFAULT = ADAPTERS["CLARABEL"]  # It also solves the master programs of the iterative methods.
SIMPLEX = ADAPTERS["HIGHS"]  # For the check's own linear programs.
DENSE = Dense()  # Our own, for the working-set method's large programs. It cannot be asked for by name.
_FEW_ROWS = FewRows()  # The same, for the large linear counterparts of policies.
_MANY_VARIABLES = 5000  # With fewer, Clarabel is as fast on those.
_LONG_ROWS = LongRows()  # The same, for counterparts with few variables and many uncertain coefficients.
_MANY_SLOPES = 10_000

# The solvers to try on each kind of program, in order, where they are installed and licensed.
_ORDER = {
    "LP": ("CLARABEL", "HIGHS"),
    **dict.fromkeys(("QP", "SOCP", "EXP", "POW"), ("CLARABEL", "SCS")),
    "SDP": ("MOSEK", "CLARABEL", "SCS"),
    "MILP": ("HIGHS", "SCIP"),
    **dict.fromkeys(("MIQP", "MISOCP"), ("MOSEK", "SCIP")),
    **dict.fromkeys(("MIEXP", "MIPOW"), ("MOSEK",)),
    "MISDP": (),
}


def named(name: str) -> Solver:
    """The adapter for the solver that the user asks for."""
    if name in KNOWN_SOLVERS and name not in INSTALLED_SOLVERS:
        raise ModelError(f"solver {name} is not installed. These are: {_checks.listed(INSTALLED_SOLVERS, 30)}.")
    solver = ADAPTERS.get(_checks.choice("solver", name, INSTALLED_SOLVERS)) or Generic(name)
    if not solver.is_licensed():
        raise SolverError(f"{name} is installed but has no working licence. Leave solver unset to use Clarabel.")
    return solver


def available(kind: str) -> list[Solver]:
    """The solvers for a kind of program that are installed and licensed, in order."""
    installed = [ADAPTERS[name] for name in _ORDER[kind] if name in INSTALLED_SOLVERS]
    return [solver for solver in installed if solver.is_licensed()]


def for_program(program: Program) -> list[Solver]:
    """The solvers to try when the user names none."""
    general = for_kind(program.kind)
    if program.kind != "LP" or not program.counterparts:
        return general
    if program.size[0] >= _MANY_VARIABLES:
        return [_FEW_ROWS, *general]
    slopes = sum(one.step.facts.get("slopes", 0) for one in program.counterparts)
    return [_LONG_ROWS, *general] if slopes >= _MANY_SLOPES else general


def for_kind(kind: str) -> list[Solver]:
    """The general solvers among them."""
    if found := available(kind):
        return found
    remedy = _checks.installation("scip") if "SCIP" in _ORDER[kind] else "name a solver that takes it"
    raise UnsupportedError(
        f"This program is a {kind}, and HiGHS takes integers in linear programs only. A sample, FiniteSet, "
        f"Polytope, Box, or a Wasserstein ball with norm=1 keeps it linear. Otherwise: {remedy}"
    )
