"""Sets given by moments or by marginals."""

from __future__ import annotations

import inspect
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.linalg

from robustopt import _checks
from robustopt._checks import Array, Labels, counted
from robustopt.ambiguity.base import Ambiguity, as_ambiguity
from robustopt.ambiguity.lifted.base import Support, as_support, reordered_support
from robustopt.ambiguity.lifted.confined import CovarianceOnSupport
from robustopt.ambiguity.moves import Moving, constant_components, fixed_mask
from robustopt.ambiguity.region import Region
from robustopt.distributions import Empirical, Independent, Law, Moments, Normal, as_law
from robustopt.distributions.markov import recurrence
from robustopt.distributions.models import equally_likely, sample_moments
from robustopt.distributions.moments import square_root
from robustopt.errors import ModelError, UnsupportedError

SHAPES = (None, "symmetric", "symmetric-unimodal", "gaussian")


class TwoMoments(Moving):
    """A set built on a mean and a covariance. Its nominal model is the normal law that has them."""

    nominal: Normal
    shape: str | None = None
    at_most = False  # Whether variance may also be lost, as it is to the robust model when it escapes to infinity.

    def with_covariance_at_most(self) -> Self:
        return self._with(at_most=True)

    def _centre(self, mean: Any, cov: Any, shape: str | None = None) -> None:
        moments = mean if isinstance(mean, Moments) else Moments.given(mean, cov)
        self._set(nominal=Normal.from_moments(moments), shape=_checks.choice("shape", shape, SHAPES))

    @classmethod
    def from_samples(cls, samples: Any, *args: Any, estimator: Any = "sample", **kwargs: Any) -> Self:
        """Build the set around the mean and the covariance that are estimated from a sample.

        Args:
            samples: The data, with one observation in each row.
            *args: The constructor's arguments after `mean` and `cov`.
            estimator: "sample" for the sample covariance, which divides by N − 1; "ledoit-wolf" for shrinkage; "mcd"
                (minimum covariance determinant), "huber" or "tukey" to resist outliers; or a scikit-learn covariance
                estimator. A constant column that is `fixed` is kept from the estimator, and so gets no variance.
            **kwargs: The constructor's arguments by name, such as `radius=0.01`.
        """
        constructor: Any = cls
        if isinstance(estimator, str) and estimator == "sample":
            return constructor(sample_moments(samples, ddof=1), None, *args, **kwargs)
        sample = equally_likely(samples, f"The estimator {estimator!r}")
        fixed = inspect.signature(cls).bind(None, None, *args, **kwargs).arguments.get("fixed")
        constant = constant_components(sample)
        moments = _estimated(sample, estimator, constant & fixed_mask(fixed, sample.size, sample.labels))
        ambiguity = constructor(moments, None, *args, **kwargs)
        # Shrinkage hides a constant column from the constructor's own warning.
        ambiguity._warn_of_moving(constant & ~constant_components(ambiguity.nominal), fixed)
        return ambiguity

    @property
    def moments(self) -> Moments:
        return self.nominal.moments

    @property
    def mean(self) -> Any:
        """The mean at the centre."""
        return self.nominal.mean

    @property
    def cov(self) -> Any:
        """The covariance at the centre."""
        return self.nominal.cov

    def _details(self, *details: str) -> str:
        return self._describe(counted(self.size, "variable"), *details, f"shape={self.shape!r}" if self.shape else "")


def _estimated(sample: Empirical, estimator: Any, known: Array) -> Moments:
    """The estimator's moments, but for the constant columns in the mask `known`."""
    from robustopt.distributions.estimation import estimate

    mean, cov = sample.rows[0].copy(), np.zeros((sample.size, sample.size))
    if not known.all():
        mean[~known], cov[np.ix_(~known, ~known)] = estimate(sample.rows[:, ~known], estimator)
    return Moments(mean, square_root("The estimated covariance", cov), sample.labels, sample.scalar)


class MeanCovariance(TwoMoments):
    """All the distributions that have a given mean and covariance. The nominal model is the normal one.

    With a support, a loss that is a sum of maxima is solved exactly on an interval, an ellipsoid, a slab, a half-space,
    or a region with room for √n standard deviations in every direction from the mean of n components. On other supports
    an answer is given only if the worst distributions are shown to use all the variance. `Moments` can state an upper
    bound on the covariance instead, on any support.

    Args:
        mean: The mean of X: a vector, or a number for a scalar X.
        cov: The covariance matrix, which may be singular. For a scalar X, the variance.
        shape: Keeps only the "symmetric", "symmetric-unimodal" or "gaussian" distributions. By default all are kept.
        support: Where X can lie: a `Region`, or bounds (lower, upper). It cannot be combined with `shape`.

    Examples:
        >>> known = ro.MeanCovariance(0, 1)
        >>> round(ro.worst_case(ro.ES(0.9), ro.Random(), known).value, 3)
        3.0
    """

    support: Support = None

    def __init__(self, mean: Any, cov: Any, shape: str | None = None, support: Any = None):
        self._centre(mean, cov, shape)
        if (support := as_support(support, self.size, self.labels)) is None:
            return
        if shape:
            raise UnsupportedError("No exact method here takes both a shape and a support. Give one of the two.")
        self._set(support=support)
        if all(parameter.value is not None for parameter in self.parameters):
            _ = self._on_support.lifting  # Moments that do not fit are refused where they are stated.

    @property
    def _stand_in(self) -> Ambiguity:
        return self if self.support is None else self._on_support

    @cached_property
    def _on_support(self) -> CovarianceOnSupport:
        return CovarianceOnSupport(self)

    @property
    def parameters(self) -> list[cp.Parameter]:
        return self.support.parameters if isinstance(self.support, Region) else []

    def fixed(self) -> Self:
        return self._with(support=self.support.fixed()) if isinstance(self.support, Region) else self

    def _reordered(self, order: Array, labels: Labels | None) -> dict[str, Any]:
        return {"support": reordered_support(self.support, order, labels)}

    def __repr__(self) -> str:
        return self._details("" if self.support is None else "with support")


class Gelbrich(TwoMoments):
    """All the distributions whose mean and covariance are close to the given ones, in the Gelbrich distance.

    The squared distance between two means and covariances is ‖μ₁ − μ₂‖² + tr(Σ₁ + Σ₂ − 2(Σ₂^½ Σ₁ Σ₂^½)^½). For a scalar
    X, that is the squared change in the mean plus the squared change in the standard deviation. At radius 0 the set
    equals `MeanCovariance`, so it still holds many distributions.

    Args:
        mean: The estimated mean of X: a vector, or a number for a scalar X.
        cov: The estimated covariance matrix, which may be singular. For a scalar X, the variance.
        radius: The largest distance, in the units of X: a number or a `cp.Parameter`.
        shape: Keeps only the "symmetric", "symmetric-unimodal" or "gaussian" distributions. By default all are kept.
        metric: A positive definite matrix H. The distance is then taken on H^½·X, so that a move x has the length
            √(x'Hx). By default the identity.
        fixed: The components that do not move, such as cash: by label, or by position where there are no labels. They
            keep their means and their covariances with each other. A component without variance that is not fixed draws
            a warning, unless `fixed` is `[]`.

    Examples:
        >>> demand = ro.datasets.simulated_demand()
        >>> ro.Gelbrich.from_samples(demand, radius=5)
        Gelbrich(5 variables, radius=5)
    """

    def __init__(
        self, mean: Any, cov: Any, radius: Any, shape: str | None = None, metric: Any = None, fixed: Any = None
    ):
        self._centre(mean, cov, shape)
        self._set_radius(radius)
        self._set_moves(metric, fixed)

    def __repr__(self) -> str:
        return self._details(self._radius_text, *self._moves_text)


class DelageYe(TwoMoments):
    """Delage and Ye's set: the mean lies in an ellipsoid, and the second moments are bounded above.

    Args:
        mean: The estimated mean μ of X.
        cov: The estimated covariance matrix Σ.
        gamma1: How far the true mean m may be from μ: (m − μ)'Σ⁻¹(m − μ) ≤ gamma1. It is at least 0.
        gamma2: How large the second moments about μ may be: E (X − μ)(X − μ)' ⪯ gamma2·Σ. It is at least 1, so that the
            set holds its centre.
    """

    gamma1: float
    gamma2: float

    def __init__(self, mean: Any, cov: Any, gamma1: float, gamma2: float):
        self._centre(mean, cov)
        self._set(gamma1=_checks.number("gamma1", gamma1, 0), gamma2=_checks.number("gamma2", gamma2, 1))

    def __repr__(self) -> str:
        return self._details(f"gamma1={self.gamma1:g}", f"gamma2={self.gamma2:g}")


class CentralMoment(Ambiguity):
    """The distributions of a scalar X with a given mean, and with E|X − mean|ᵖ ≤ radiusᵖ.

    The nominal model is the normal distribution on the boundary of the set.

    Args:
        mean: The mean of X.
        radius: The largest deviation, in the units of X: a number or a `cp.Parameter`.
        p: The order of the moment, above 1. At 2 the radius is a bound on the standard deviation.
    """

    mean: float
    p: float

    def __init__(self, mean: float, radius: Any, p: float):
        self._set(mean=_checks.number("mean", mean), p=_checks.number("p", p, 1, ends="()"))
        self._set_radius(radius)

    size, labels = 1, None

    @property
    def nominal(self) -> Normal:  # type: ignore[override]
        moment = math.lgamma((self.p + 1) / 2) - math.log(math.pi) / 2
        return Normal(self.mean, self.current_radius**2 / (2 * math.exp(2 * moment / self.p)))

    def __repr__(self) -> str:
        return self._describe(f"mean={self.mean:g}", self._radius_text, f"p={self.p:g}")


class RawMoments(Ambiguity):
    """The distributions of a scalar X whose first 2k moments are given.

    The nominal model is a distribution on k + 1 points that has these moments.

    Args:
        moments: The expectations of X, X², X³ and so on, up to an even power. The list may start with a 1, for X⁰.

    Attributes:
        standardized: The moments of (X − mean)/deviation, from order 0.
    """

    mean: float
    deviation: float
    standardized: Array
    nominal_points: Array

    def __init__(self, moments: Sequence[float]):
        raw = _checks.array("moments", moments)
        if len(raw) % 2 == 0:
            raw = np.append(1.0, raw)
        if raw[0] != 1 or len(raw) < 3:
            raise ModelError(f"moments must be E[X], …, E[X^2k], an even number of them, got {len(raw)}.")
        mean, variance, half = raw[1], raw[2] - raw[1] ** 2, len(raw) // 2
        if variance <= 1e-12 * raw[2]:
            raise ModelError(f"moments must give a positive variance E[X²] − E[X]², got {variance:g}.")
        terms = [[math.comb(r, j) * raw[j] * (-mean) ** (r - j) for j in range(r + 1)] for r in range(len(raw))]
        standardized = np.array([math.fsum(row) / variance ** (r / 2) for r, row in enumerate(terms)])
        if 1e-16 * np.abs(terms[-1]).sum() > 1e-7 * variance**half * abs(standardized[-1]):
            raise ModelError("moments lose their digits, as the mean is far larger than the deviation. Centre X first.")
        hankel = scipy.linalg.hankel(standardized[: half + 1], standardized[half:])
        if (lowest := np.linalg.eigvalsh(hankel)[0]) <= 1e-9:
            raise ModelError(
                f"moments fit no distribution, or just one: their Hankel matrix has the eigenvalue {lowest:.3g}, "
                "and must be positive definite."
            )
        atoms, weights = gauss_law(hankel)
        self._set(mean=mean, deviation=math.sqrt(variance), standardized=standardized)
        self._set(nominal=Empirical(mean + self.deviation * atoms, weights), nominal_points=atoms)

    def first_two(self) -> MeanCovariance:
        """The set that keeps the mean and the variance only."""
        return MeanCovariance(self.mean, self.deviation**2)

    def __repr__(self) -> str:
        return self._describe(f"{len(self.standardized) - 1} moments")


def gauss_law(hankel: Array) -> tuple[Array, Array]:
    """Atoms and weights that have all the moments in a positive definite Hankel matrix (Golub and Welsch)."""
    diagonal, beside = recurrence(hankel)
    atoms, vectors = scipy.linalg.eigh_tridiagonal(np.append(diagonal, diagonal.mean()), beside)
    return atoms, hankel[0, 0] * vectors[0] ** 2


class Marginals(Ambiguity):
    """The distributions in which each component of X has a given distribution, and the dependence is unknown.

    In the nominal model the components are independent.

    Args:
        distributions: A list of samples or `scipy.stats` distributions, a dict of them by label, or a frame with a
            sample in each column. If a component's distribution is itself uncertain, give a set for it, such as
            `MeanCovariance(0, 1)`.

    Attributes:
        sets: The set of each component if some marginal is uncertain, and otherwise empty.
    """

    nominal: Independent
    sets: tuple[Ambiguity, ...] = ()

    def __init__(self, distributions: Any):
        labels = None
        if hasattr(distributions, "items"):
            pairs = list(distributions.items())
            labels, distributions = (
                _checks.labels("distributions", (k for k, _ in pairs)),
                [v for _, v in pairs],
            )
        if not isinstance(distributions, list | tuple) or not distributions:
            raise ModelError("distributions must be a list or a dict of at least one distribution, or a frame.")
        laws = [_nominal_law(given, f"distributions[{index}]") for index, given in enumerate(distributions)]
        self._set(nominal=Independent(laws, labels))
        if any(isinstance(given, Ambiguity) for given in distributions):
            self._set(sets=tuple(as_ambiguity(given)._stand_in for given in distributions))

    def _reordered(self, order: Array, labels: Labels | None) -> dict[str, Any]:
        return {"sets": tuple(self.sets[index] for index in order)} if self.sets else {}

    def __repr__(self) -> str:
        return self._describe(f"{self.size} {'sets' if self.sets else 'laws'}")


def _nominal_law(marginal: Any, name: str) -> Law:
    if not isinstance(marginal, Ambiguity):
        return as_law(marginal, name)
    if marginal.parameters:
        raise ModelError(f"{name} holds a parameter. Within Marginals a set takes numbers only.")
    return as_law(marginal.nominal, name)
