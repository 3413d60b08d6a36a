"""The density of a stable law far from its centre, where SciPy's quadrature fails."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from robustopt._checks import Array

_STEP = 0.2
_NODES = np.exp(np.arange(-30, 3.8, _STEP))


def _parameters(alpha: float, beta: float, loc: float = 0.0, scale: float = 1.0) -> tuple[float, float, float, float]:
    return alpha, beta, loc, scale


def _far_above(z: Array, alpha: float, beta: float) -> Array:
    """The log density of Nolan's standard S0 law, by Fourier inversion along t = −iv/z, where nothing oscillates."""
    t = -1j * _NODES / z[:, None]
    turn = 2 / math.pi * t * np.log(t) if alpha == 1 else math.tan(math.pi * alpha / 2) * (t - t**alpha)
    exponent = -(t**alpha) - 1j * beta * turn
    return np.log(np.exp(exponent).imag @ (_STEP * _NODES * np.exp(-_NODES)) / math.pi) - np.log(z)


def is_stable(distribution: Any) -> bool:
    """Whether it is a frozen `scipy.stats.levy_stable`."""
    return type(getattr(distribution, "dist", None)).__name__ == "levy_stable_gen"


def stable_log_density(distribution: Any, x: Array) -> Array:
    """The log density of such a law."""
    alpha, beta, loc, scale = _parameters(*distribution.args, **distribution.kwds)
    z = (x - loc) / scale
    if getattr(distribution, "parameterization", distribution.dist.parameterization) == "S1":
        z = z - beta * (2 / math.pi * math.log(scale) if alpha == 1 else math.tan(math.pi * alpha / 2))
    logs, is_near = np.empty(x.shape), np.ones(x.shape, dtype=bool)
    for sign in (1, -1):
        if alpha < 2 and sign * beta > -1:  # Otherwise this tail is light.
            is_far = sign * z > 20
            logs[is_far] = _far_above(sign * z[is_far], alpha, sign * beta) - math.log(scale)
            is_near &= ~is_far
    if is_near.any():
        logs[is_near] = np.log(distribution.pdf(x[is_near]))
    return logs
