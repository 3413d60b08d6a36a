"""Natural risk statistics: Theorems 3.1 and 3.3 of Kou, Peng and Heyde."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

from robustopt import _checks
from robustopt._checks import Array, Frozen
from robustopt.basel._samples import Book, largest, named, ordered
from robustopt.distributions.models import as_sample
from robustopt.errors import ModelError, SolverError
from robustopt.measures import Spectral, VaR
from robustopt.terms import worst_case

Weighting = tuple[Array, ...]

_ROUNDING = 1e-12


def _items(name: str, value: Any, what: str) -> list[Any]:
    if isinstance(value, str | dict) or not np.iterable(value) or not (items := list(value)):
        raise ModelError(f"{name} must be a list with {what}, got {value!r}.")
    return items


def _vector(name: str, value: Any) -> Array:
    vector = _checks.array(name, value, (0, 1))
    if vector.ndim == 0 and vector != 0:
        raise ModelError(
            f"{name} must be a vector of weights or 0, got {vector:g}. For one weighting of one scenario, "
            "write [[weights]]."
        )
    if vector.min() < -_ROUNDING:
        raise ModelError(f"{name} must not be negative, got {vector.min():g}.")
    return np.maximum(vector, 0) if vector.ndim else np.empty(0)


def _padded(given: Sequence[Sequence[Array]]) -> tuple[Weighting, ...]:
    """The weightings with zeros for the scenarios that they leave out. One that all leave out gets no entries."""
    if len(counts := {len(weighting) for weighting in given}) > 1:
        raise ModelError(f"Each weighting must cover the same scenarios, got {_checks.listed(sorted(counts))} of them.")
    sizes = []
    for column, vectors in enumerate(zip(*given, strict=True)):
        if len(lengths := {vector.size for vector in vectors} - {0}) > 1:
            raise ModelError(
                f"The weights of scenario {column} must have one length, got {_checks.listed(sorted(lengths))}."
            )
        sizes.append(max(lengths, default=0))
    return tuple(
        tuple(np.broadcast_to(vector if vector.size else 0.0, size) for vector, size in zip(each, sizes, strict=True))
        for each in given
    )


def _scaled(weighting: Sequence[Array], factor: float) -> Weighting:
    return tuple(factor * vector for vector in weighting)


def _weighting(name: str, value: Any) -> Weighting:
    given = _items(name, value, "a vector for each scenario")
    vectors = [_vector(f"{name}[{column}]", vector) for column, vector in enumerate(given)]
    if abs((total := sum(vector.sum() for vector in vectors)) - 1) > 1e-6:
        raise ModelError(f"{name} must sum to 1 over all its scenarios, got {total:.8g}.")
    return _scaled(vectors, 1 / total)


def _rises(weighting: Weighting) -> bool:
    return all((np.diff(vector) >= -_ROUNDING).all() for vector in weighting)


def _is_covered(weighting: Weighting, others: Sequence[Weighting]) -> bool:
    """Whether some mixture of the others has as much weight on every upper tail, so that this one never decides."""
    if not others:
        return False
    own, *rest = (np.concatenate([np.cumsum(vector[::-1]) for vector in each]) for each in (weighting, *others))
    # Losses may be negative, so the mixture must also have no more weight in each scenario as a whole.
    total, *totals = (np.array([vector.sum() for vector in each]) for each in (weighting, *others))
    rows, limits = np.vstack([-np.column_stack(rest), np.column_stack(totals)]), np.append(-own, total)
    accuracy = {"primal_feasibility_tolerance": 1e-10}
    found = linprog(np.zeros(len(rest)), rows, limits, np.ones((1, len(rest))), [1], options=accuracy)
    if found.status not in (0, 2):
        raise SolverError(f"Could not decide whether the statistic is coherent: {found.message}")
    return bool(found.success)


class NaturalRiskStatistic(Frozen):
    """`scale` times the largest of several weighted sums of the ordered losses of several scenarios.

    Statistics on the same scenarios add, and scale by positive numbers. `NaturalRiskStatistic([first, second])` is the
    larger of two.

    Args:
        weights: A list of weightings. Each has, for each scenario, a vector of weights on its losses from the smallest
            to the largest (see `order_weights`), or 0 to leave it out. A weighting is not negative and sums to 1.
            Another statistic may stand in the place of a weighting.
        scale: How far the risk moves when 1 is added to every loss, if the list holds no other statistic.
    """

    __array_ufunc__ = None  # So that a NumPy number times a statistic is a statistic.
    weights: tuple[Weighting, ...]
    scale: float

    def __init__(self, weights: Any, scale: float = 1.0):
        parts = [
            (item.weights, item.scale)
            if isinstance(item, NaturalRiskStatistic)
            else ((_weighting(f"weights[{row}]", item),), 1.0)
            for row, item in enumerate(_items("weights", weights, "at least one weighting"))
        ]
        # A part with a smaller scale sums to less than 1. The paper puts the rest on a scenario without any loss.
        top = max(own for _, own in parts)
        found = [_scaled(weighting, own / top) for weightings, own in parts for weighting in weightings]
        self._set(weights=_padded(found), scale=top * _checks.number("scale", scale, 0, ends="()"))

    def __add__(self, other: Any) -> NaturalRiskStatistic:
        if isinstance(other, int) and other == 0:  # The start of sum().
            return self
        if not isinstance(other, NaturalRiskStatistic):
            return NotImplemented
        both, count = NaturalRiskStatistic([self, other]), len(self.weights)
        scale = self.scale + other.scale
        pairs = itertools.product(both.weights[:count], both.weights[count:])
        sums = tuple(_scaled(list(map(np.add, first, second)), both.scale / scale) for first, second in pairs)
        return both._with(weights=sums, scale=scale)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> NaturalRiskStatistic:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return NaturalRiskStatistic([self], _checks.number("A statistic's factor", factor, 0, ends="()"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> NaturalRiskStatistic:
        return self * (1 / _checks.number("A statistic's divisor", divisor, 0, ends="()"))

    def __repr__(self) -> str:
        counts = (
            f"{_checks.counted(len(self.weights), 'weighting')} of {_checks.counted(len(self.weights[0]), 'scenario')}"
        )
        return f"NaturalRiskStatistic({counts}, scale={self.scale:g})"

    @cached_property
    def _deciding(self) -> list[Weighting]:
        """The weightings that rise, and those that exceed all of these on some losses."""
        rising = list(filter(_rises, self.weights))
        return [each for each in self.weights if _rises(each) or not _is_covered(each, rising)]

    @property
    def is_coherent(self) -> bool:
        """Whether it is subadditive: whether the weightings that rise with the loss in each scenario define it."""
        return all(map(_rises, self._deciding))

    def _check_sizes(self, names: Any, samples: Sequence[Array]) -> None:
        for name, sample, vector in zip(names, samples, self.weights[0], strict=True):
            if len(vector) not in (0, len(sample)):
                raise ModelError(f"{name} has {len(sample)} observations, but its weights are for {len(vector)}.")

    def _parts(self, names: Any, book: Book) -> Array:
        self._check_sizes(names, book.losses)
        tables = [ordered(losses) for losses in book.losses]
        sums = [
            np.sum([vector @ table for vector, table in zip(each, tables, strict=True) if vector.size], axis=0)
            for each in self.weights
        ]
        return self.scale * largest(sums)

    def __call__(self, scenarios: Any) -> float:
        """Return the risk, given `scenarios`, a list with a sample of the loss for each scenario."""
        samples = named("scenarios", scenarios, len(self.weights[0]))
        return self._parts(samples, Book.whole(samples)).item()

    def allocation(self, scenarios: Any, *, positions: Any = None) -> Any:
        """The risk split over positions by Euler's rule. Each scenario is a matrix, as for `basel.allocation`."""
        samples = named("scenarios", scenarios, len(self.weights[0]))
        book = Book.split(samples, positions)
        return book.labelled(self._parts(samples, book))

    def expression(self, loss: cp.Expression, scenarios: Any) -> cp.Expression:
        """The risk of `loss` as an expression for `ro.Problem`, from a sample of X in each scenario.

        If the statistic is not coherent the program is mixed-integer, as for VaR, and needs bounded decisions.
        """
        given = named("scenarios", scenarios, len(self.weights[0]))
        samples = [as_sample(sample, name) for name, sample in given.items()]
        self._check_sizes(given, [sample.rows for sample in samples])
        for name, sample in zip(given, samples, strict=True):
            if np.ptp(sample.weights):
                raise ModelError(f"{name} must have equally likely observations.")

        @cache  # Weightings share their VaRs, each of which costs a binary variable for every observation.
        def quantile(column: int, place: int) -> cp.Expression:
            return worst_case(VaR((place + 0.5) / len(samples[column].rows)), loss, samples[column])

        def terms(column: int, vector: Array) -> Iterator[cp.Expression]:
            """The largest spectral measure that the weights hold, and a VaR for each weight that is left."""
            rising = np.minimum.accumulate(vector[::-1])[::-1]
            if (total := rising.sum()) > 0:
                yield total * worst_case(Spectral(rising / total), loss, samples[column])
            for place in np.flatnonzero(vector - rising > _ROUNDING):
                yield (vector[place] - rising[place]) * quantile(column, place)

        sums = [
            cp.sum([term for column, vector in enumerate(weighting) for term in terms(column, vector)])
            for weighting in self._deciding
        ]
        return self.scale * (cp.maximum(*sums) if len(sums) > 1 else sums[0])
