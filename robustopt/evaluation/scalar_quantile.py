"""The worst VaR of a scalar X under conditions that are not convex, by a search for where the tail starts."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt._subproblems import minimized
from robustopt.ambiguity import Lifted, Moments, expect
from robustopt.ambiguity.lifted.atoms import atoms_of
from robustopt.ambiguity.lifted.cells import Cells
from robustopt.ambiguity.lifted.confined import CovarianceOnSupport
from robustopt.distributions import Empirical, Model
from robustopt.errors import SolverError, UnsupportedError
from robustopt.evaluation.adversary import Assessment
from robustopt.losses import Random

_WIDTH = 1e-7  # Of the last bracket, in units of X's scale.
_SURELY = 1e-8  # A probability that exceeds the tail's by this much does so in spite of a solver's errors.


def as_conditions(ambiguity: Lifted) -> Moments | None:
    """A set for a scalar as moment conditions, if it is such a set."""
    if ambiguity.size > 1 or not isinstance(ambiguity, CovarianceOnSupport):
        return ambiguity if ambiguity.size == 1 and isinstance(ambiguity, Moments) else None
    X, moments = Random(1), ambiguity.stated.moments
    conditions = [expect(X) == moments.mean, expect(cp.square(X - moments.mean)) == moments.deviations**2]
    return Moments(conditions, ambiguity.stated.support)


def _most_beyond(known: Moments, sign: float, start: float) -> tuple[float, Cells, Array]:
    """The largest probability of sign·X ≥ start, and the partial expectations of a law that has it."""
    # This condition always holds. As it is not convex, it cuts the line at the start of the tail.
    cut = expect(cp.pos(sign * known.random - start)) >= -float(known.spread[0])
    if (lifting := known._lifting_of([*known.conditions, cut], known.support)) is None:
        raise SolverError("The conditions only just admit a distribution, so the worst VaR could not be found.")
    cells = Cells.plain(lifting)
    rows, inner = cells.program(None)[0].rows(), lifting.inner_point
    places = lifting.centre + np.bincount(lifting.part, lifting.points.toarray()[0, : lifting.width] * inner)
    gains = np.zeros(rows.size)
    gains[len(cells.copy_site) : len(cells.source)] = sign * places[cells.site_part] > start
    status, found, _ = minimized(-gains, rows.matrix, rows.b, rows.cones)
    if status != "optimal":
        raise SolverError(f"The largest probability of a tail could not be found (status {status}).")
    return float(gains @ found), cells, found[: len(cells.source)]


def worst_quantile(
    known: Moments, like: Model, quantile: tuple[float, float, bool], constant: float, slope: float, top: float
) -> Assessment:
    """For the loss constant + slope·X, whose worst ES at the same level is `top`."""
    (weight, tail, is_right), sign, unit = quantile, np.sign(slope), float(known.spread[0])
    if weight <= 0:
        raise UnsupportedError("on this set the worst case of a negative multiple of VaR is not known")
    low, high = float((sign * known.nominal.rows).min()) - _WIDTH * unit, (top - constant) / abs(slope)
    reached = None
    while high - low > _WIDTH * unit + 1e-14 * abs(high):
        probability, *law = _most_beyond(known, sign, middle := (low + high) / 2)
        if probability > tail + (-_SURELY if is_right else _SURELY):
            low, reached = middle, law
        else:
            high = middle

    def worst() -> Model:
        model = known.nominal if reached is None else Empirical(*atoms_of(*reached))  # type: ignore[arg-type]
        return model._with(
            labels=like.labels, scalar=like.scalar, note="the distribution with the most probability in the tail"
        )

    method = "a search for the last point beyond which a distribution in the set has the tail's probability"
    return Assessment(weight * (constant + abs(slope) * low), method, abs(slope) * unit, worst=worst)
