"""Chi-square and Kullback–Leibler balls, on which an event's worst probability depends on its nominal one alone."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import logit, rel_entr

from robustopt._checks import Array
from robustopt.ambiguity import ChiSquare, Ellipsoid, KullbackLeibler, Single
from robustopt.compiler import needs
from robustopt.compiler.builder import Builder
from robustopt.compiler.case import Case
from robustopt.compiler.rule import OURS, Need, Rank, rule
from robustopt.compiler.step import Math
from robustopt.distributions.numerics import smallest
from robustopt.measures import Curve
from robustopt.measures.curve import Smooth

_BALLS = (ChiSquare, KullbackLeibler, Ellipsoid)
_PROPORTIONAL = 1e-12  # Ratios that are relatively this near are one ratio, but for rounding.


@dataclass(frozen=True)
class _ChiSquareRise:
    """h(p): the largest probability that the ball gives an event of nominal probability p."""

    radius: float

    def __call__(self, nominal: Array) -> Array:
        return np.minimum(nominal + np.sqrt(self.radius * nominal * (1 - nominal)), 1)

    def slope(self, nominal: Array, worst: Array) -> Array:
        return 1 + self.radius * (1 - 2 * nominal) / (2 * (worst - nominal))

    def inverse(self, worst: Array) -> Array:
        root = np.sqrt(self.radius**2 + 4 * self.radius * worst * (1 - worst))
        return 2 * worst**2 / (2 * worst + self.radius + root)


@dataclass(frozen=True)
class _EntropyRise:
    """The same, where h(p) is the root above p of KL(h‖p) = radius for two outcomes."""

    radius: float

    def _is_outside(self, worst: Array, nominal: Array) -> Array:
        return rel_entr(worst, nominal) + rel_entr(1 - worst, 1 - nominal) > self.radius

    def __call__(self, nominal: Array) -> Array:
        return smallest(lambda worst: self._is_outside(worst, nominal), np.shape(nominal), nominal, 1.0)

    def slope(self, nominal: Array, worst: Array) -> Array:
        return (worst - nominal) / (nominal * (1 - nominal) * (logit(worst) - logit(nominal)))

    def inverse(self, worst: Array) -> Array:
        return smallest(lambda nominal: ~self._is_outside(worst, nominal), np.shape(worst), 0.0, worst)


def _chi_square_factor(ball: Ellipsoid) -> float | None:
    """The k with scale² = k·(nominal probabilities), for which the ellipsoid is a chi-square ball; if there is one."""
    if ball.scale.ndim != 1:
        return None
    factor = float(ball.scale @ ball.scale)
    is_proportional = np.allclose(ball.scale**2, factor * ball.nominal.weights, rtol=_PROPORTIONAL, atol=0)
    return factor if is_proportional and factor else None


def _rise(case: Case, builder: Builder) -> _ChiSquareRise | _EntropyRise:
    ball = case.ambiguity
    radius = builder.guard(lambda: ball.current_radius)
    if isinstance(ball, Ellipsoid):
        return _ChiSquareRise(radius**2 * (_chi_square_factor(ball) or math.nan))
    return _ChiSquareRise(radius) if isinstance(ball, ChiSquare) else _EntropyRise(radius)


def _rarest(case: Case) -> float:
    """The least nominal probability of an event that can happen."""
    weights = case.ambiguity.nominal.weights
    return float(weights[weights > 0].min())


def _on_the_centre(case: Case, builder: Builder, curve: Curve) -> cp.Expression:
    return builder.compile(case.but(curve, ambiguity=Single(case.ambiguity.nominal), approach="WR"))


_IS_DIVERGENCE = Need(
    "a chi-square or Kullback–Leibler ball, or an ellipsoid whose squared scale is proportional to the probabilities",
    lambda case, builder: not isinstance(case.ambiguity, Ellipsoid) or _chi_square_factor(case.ambiguity),
)


@rule(
    "VaR at a higher level",
    OURS,
    _BALLS,
    "WR",
    needs.QUANTILE,
    needs.RESHAPED,
    _IS_DIVERGENCE,
    rank=Rank.SPECIAL,
    math=Math(),
)
def higher_level(case: Case, builder: Builder) -> cp.Expression:
    r"""[[rise of an event]] So the worst VaR at the level $\alpha$ is the VaR of the nominal sample at a higher
    level $\beta$:
    $$\sup_P \mathrm{VaR}_{\alpha, P}(f) = \mathrm{VaR}_\beta(f), \ h(1 - \beta) = 1 - \alpha$$
    Here the program takes $\beta$ = [[nominal level]], and from now on $\rho$ stands for VaR at that level.
    """
    assert case.branch.quantile is not None
    weight, tail, right = case.branch.quantile
    # All tails below the rarest scenario give the largest loss.
    tail = max(float(_rise(case, builder).inverse(np.array(tail))), _rarest(case) / 2)
    builder.note(nominal_level=1 - tail)
    return _on_the_centre(case, builder, Curve(steps=[((tail, right), weight)]))


@rule(
    "robust model as a distortion",
    OURS,
    _BALLS,
    "MA1",
    needs.CONCAVE,
    needs.MONOTONE,
    needs.RESHAPED,
    _IS_DIVERGENCE,
    rank=Rank.SPECIAL,
)
def composed(case: Case, builder: Builder) -> cp.Expression:
    r"""[[rise of an event]] So the robust model exceeds a value with probability $h(s)$ if the nominal sample
    exceeds it with probability $s$. If $g$ is the distortion function of the measure, the risk is therefore that of
    the nominal sample under the distortion $g(h(s))$. This is concave, because $g$ and $h$ are. From now on $\rho$
    stands for that distortion.
    """
    curve, rise, rarest = case.curve, _rise(case, builder), _rarest(case)
    # The slope of h is infinite at 0. No event is rarer than the rarest scenario, so a chord may stand in there.
    first_slope = float(curve(rise(np.array(rarest)))) / rarest

    def value(tail: Array) -> Array:
        return np.where(tail < rarest, first_slope * tail, curve(rise(np.clip(tail, rarest, 1))))

    def slope(tail: Array, body: Array) -> Array:
        worst = rise(np.clip(tail, rarest, 1))
        chained = np.where(worst < 1, curve.slope(worst, 1 - worst) * rise.slope(tail, worst), 0)
        return np.where(tail <= rarest, first_slope, chained)

    kinks = rise.inverse(np.append(curve.breaks, 1.0))
    part = Smooth(object(), value, slope, (rarest, *kinks[kinks > rarest]), concave=True)
    return _on_the_centre(case, builder, Curve(smooth=[(part, 1.0)]))


RULES = (higher_level, composed)
