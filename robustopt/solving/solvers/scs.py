"""SCS: a first-order solver for every cone, without integers."""

from __future__ import annotations

from typing import Any

from robustopt._cones import ConeProgram
from robustopt.solving.solvers.generic import Generic
from robustopt.solving.solvers.interface import Accuracy, Request


class Scs(Generic):
    name = "SCS"
    time_option = "time_limit_secs"
    is_slow = True

    def options(self, program: ConeProgram, request: Request) -> dict[str, Any]:
        steps = 20_000 if request.accuracy is Accuracy.QUICK else 200_000
        accuracy = {} if "eps" in request.options else {"eps_abs": 1e-9, "eps_rel": 1e-9}  # `eps` sets both.
        return accuracy | {"eps_infeas": 1e-10, "max_iters": steps}
