"""The bounds of a long solve, shown on the way."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable

import cvxpy as cp

from robustopt.solving.attempt import Form
from robustopt.solving.settings import Settings

PATIENCE, _INTERVAL = 2.0, 1.0  # Seconds before the first line that nobody asked for, and between lines.


class Progress:
    def __init__(self, settings: Settings):
        self._started, self._shown = settings.started, -math.inf
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        asked = settings.verbose if settings.progress is None else settings.progress
        self._delay = 0.0 if asked else PATIENCE if watched and settings.progress is None else math.inf

    def show(self, iteration: int, best: float, bound: float) -> None:
        seconds = time.perf_counter() - self._started
        if seconds >= max(self._delay, self._shown + _INTERVAL):
            self._shown = seconds
            known = [f"{name} {one:.8g}" for name, one in (("best", best), ("bound", bound)) if math.isfinite(one)]
            print(f"{seconds:6.1f} s", f"iteration {iteration:4d}", *known, sep="  ", file=sys.stderr)

    def in_units_of(self, form: Form, unit: float) -> Callable[[int, float, float], None]:
        """`show` for the values of a scaled form, whose objective is in multiples of `unit`."""
        sign, offset = -1 if isinstance(form.program.objective, cp.Maximize) else 1, form.standard.offset
        return lambda nodes, best, bound: self.show(nodes, *(sign * (unit * one + offset) for one in (best, bound)))
