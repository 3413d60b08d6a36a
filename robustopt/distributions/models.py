"""Models: single probability distributions of X."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from robustopt import _checks
from robustopt._checks import Array, Frozen, Labels
from robustopt._console import printable
from robustopt.distributions.combined import Comonotone
from robustopt.distributions.continuous import Continuous, Standard
from robustopt.distributions.law import Discrete, Law
from robustopt.distributions.moments import Moments
from robustopt.errors import ModelError, UnsupportedError


class Model(Frozen):
    """One distribution of X.

    Attributes:
        size: The number of components of X.
        labels: Their names, if the input had any.
        attained: On a worst-case distribution, whether its risk is the worst case itself.
        tolerance: If not, by how much its risk may fall short.
        note: How a worst-case distribution was found, in words.
    """

    size: int
    labels: Labels | None = None
    scalar: bool = False
    attained: bool = True
    tolerance: float = 0.0
    note: str = ""

    def project(self, slope: Array, constant: float = 0.0) -> Law:
        """The law of constant + slope'X."""
        raise NotImplementedError

    def cdf(self, x: Any) -> Any:
        """P(X ≤ x), for a scalar X. For a vector, `project` gives the law along one direction."""
        return as_law(self, "A model with a cdf").cdf(x)

    def ppf(self, level: Any) -> Any:
        """The left quantile of a scalar X."""
        return as_law(self, "A model with quantiles").ppf(level)

    def rvs(self, size: int = 1, random_state: Any = None) -> Array:
        """`size` random draws, one a row."""
        draws = self._draw(_checks.count("size", size), np.random.default_rng(random_state))
        return draws[:, 0] if self.scalar else draws

    def _draw(self, size: int, generator: np.random.Generator) -> Array:
        raise NotImplementedError

    @property
    def spread(self) -> Array:
        """The size of each component's variation."""
        raise NotImplementedError

    def aligned(self, labels: Labels | None, name: str = "the model") -> Self:
        """The same model with its components in the order of `labels`."""
        order = _checks.order(name, self.labels, labels)
        return self if order is None or labels is None else self._reordered(order, labels)

    def _reordered(self, order: Array, labels: Labels) -> Self:
        raise NotImplementedError


class Empirical(Model):
    """A model of X that consists of finitely many scenarios.

    Wherever a model is expected, a plain array, series or frame stands for the `Empirical` with equally likely rows.

    Args:
        samples: The scenarios, one in each row. For a scalar X, a vector.
        weights: The probability of each scenario. By default they are equal.

    Attributes:
        atoms: The scenarios: a vector for a scalar X, otherwise a matrix.
        weights: Their probabilities.
    """

    rows: Array
    weights: Array
    _index: Any

    def __init__(self, samples: Any, weights: Any = None):
        atoms = _checks.array("samples", samples, (1, 2))
        rows = atoms.reshape(len(atoms), -1)
        framed = _checks.is_pandas(samples)
        labels = _checks.labels("samples", samples.columns) if framed and atoms.ndim == 2 else None
        self._set(rows=rows, size=rows.shape[1], labels=labels, scalar=atoms.ndim == 1)
        self._set(_index=samples.index if framed else None)
        if weights is None:
            self._set(weights=np.broadcast_to(1 / len(rows), len(rows)))
        else:
            self._set(weights=_checks.probabilities("weights", weights, len(rows), self.row_labels(weights)))

    def row_labels(self, value: Any) -> Labels | None:
        """The scenarios' labels, where `value` has labels of its own to match them."""
        if isinstance(value, dict):
            return tuple(range(len(self.rows)) if self._index is None else self._index)
        return tuple(self._index) if self._index is not None and _checks.is_pandas(value) else None

    @property
    def atoms(self) -> Array:
        return self.rows[:, 0] if self.scalar else self.rows

    @property
    def mean(self) -> Any:
        """The mean."""
        return self.weights @ self.atoms

    @property
    def cov(self) -> Any:
        """The covariance of this distribution. For N equally likely rows it divides by N, and not by N − 1."""
        cov = self.moments(ddof=0).cov
        return cov.item() if self.scalar else cov

    def moments(self, ddof: int) -> Moments:
        return Moments.of_rows(self.rows, self.weights, self.labels, self.scalar, ddof)

    @cached_property
    def spread(self) -> Array:
        return self.rows[:: max(1, len(self.rows) // 1000)].std(axis=0)

    def moved(self, rows: Array, weights: Array) -> Empirical:
        """Other scenarios of the same X."""
        weights = np.maximum(weights, 0)
        index = self._index if rows is self.rows else None
        return self._with(rows=rows, weights=weights / weights.sum(), _index=index)

    def project(self, slope: Array, constant: float = 0.0) -> Discrete:
        return Discrete(constant + self.rows @ slope, self.weights)

    def _draw(self, size: int, generator: np.random.Generator) -> Array:
        return self.rows[generator.choice(len(self.rows), size, p=self.weights)]

    def _reordered(self, order: Array, labels: Labels) -> Self:
        return self._with(rows=self.rows[:, order], labels=labels)

    def __repr__(self) -> str:
        return printable(f"Empirical({len(self.rows)} × {self.size})")


class Elliptical(Model):
    """A model whose projections are all one standard law, shifted and scaled."""

    moments: Moments
    standard: Standard

    def _adopt(self, moments: Moments, dof: float) -> Self:
        self._set(moments=moments, size=len(moments.mean), labels=moments.labels, scalar=moments.scalar)
        self._set(standard=Standard(dof))
        return self

    @property
    def mean(self) -> Any:
        """The mean."""
        return self.moments.mean.item() if self.scalar else self.moments.mean

    @property
    def cov(self) -> Any:
        """The covariance."""
        return self.moments.cov.item() if self.scalar else self.moments.cov

    @property
    def spread(self) -> Array:
        return self.moments.deviations

    def project(self, slope: Array, constant: float = 0.0) -> Law:
        deviation = float(np.linalg.norm(self.moments.loadings(slope)))
        return Comonotone.of(constant + slope @ self.moments.mean, (deviation, self.standard))

    def _draw(self, size: int, generator: np.random.Generator) -> Array:
        shocks, dof = generator.standard_normal((size, self.moments.rank)), self.standard.dof
        if math.isfinite(dof):
            shocks *= np.sqrt((dof - 2) / generator.chisquare(dof, (size, 1)))
        return self.moments.outcomes(shocks)

    def _reordered(self, order: Array, labels: Labels) -> Self:
        return self._with(moments=self.moments.reordered(order, labels), labels=labels)


class Normal(Elliptical):
    """A normal model of X.

    Args:
        mean: A vector, or a number for a scalar X.
        cov: The covariance matrix. For a scalar X it is the variance, and not the standard deviation.
    """

    def __init__(self, mean: Any, cov: Any):
        self._adopt(Moments.given(mean, cov), math.inf)

    @classmethod
    def from_moments(cls, moments: Moments) -> Normal:
        return cls.__new__(cls)._adopt(moments, math.inf)

    @classmethod
    def fit(cls, samples: Any) -> Normal:
        """Return the maximum-likelihood fit to the N rows of `samples`. Its covariance divides by N."""
        return cls.from_moments(sample_moments(samples, ddof=0))

    def __repr__(self) -> str:
        return f"Normal({_checks.counted(self.size, 'variable')})"


class StudentT(Elliptical):
    """A Student t model of X, which has heavier tails than a normal one.

    Args:
        mean: A vector, or a number for a scalar X.
        cov: The covariance matrix, or the variance for a scalar X. It is not the scatter matrix that SciPy takes.
        dof: The degrees of freedom, above 2. Fewer give heavier tails.
    """

    def __init__(self, mean: Any, cov: Any, dof: float):
        hint = " The covariance is infinite otherwise."
        self._adopt(Moments.given(mean, cov), _checks.number("dof", dof, 2, ends="()", hint=hint))

    @property
    def dof(self) -> float:
        """The degrees of freedom."""
        return self.standard.dof

    @classmethod
    def fit(cls, samples: Any, dof: float | None = None) -> StudentT:
        """Return the maximum-likelihood fit to the rows of `samples`. `dof` is fitted too, unless you give it."""
        from robustopt.distributions.estimation import fit_student

        sample = equally_likely(samples, "StudentT.fit")
        mean, cov, dof = fit_student(sample.rows, dof)
        moments = Moments(mean, Moments.given(mean, cov).factor, sample.labels, sample.scalar)
        return cls.__new__(cls)._adopt(moments, dof)

    def __repr__(self) -> str:
        return f"StudentT({_checks.counted(self.size, 'variable')}, dof={self.dof:g})"


class Scalar(Model):
    """A scalar X with any law."""

    size, scalar = 1, True
    law: Law

    def __init__(self, law: Law):
        self._set(law=law)

    @cached_property
    def spread(self) -> Array:
        return np.diff(self.law.ppf([0.16, 0.84])) / 2

    def project(self, slope: Array, constant: float = 0.0) -> Law:
        return Comonotone.of(constant, (float(slope[0]), self.law))

    def _draw(self, size: int, generator: np.random.Generator) -> Array:
        return self.law.rvs((size, 1), generator)

    def __repr__(self) -> str:
        return repr(self.law)


def as_model(value: Any, name: str = "model") -> Model:
    """A model from a model, a law, a `scipy.stats` distribution, or samples."""
    if isinstance(value, Model):
        return value
    if isinstance(value, Discrete):
        return Empirical(value.atoms, value.weights)
    if isinstance(value, Law):
        return Scalar(value)
    if type(value).__module__.startswith("scipy.stats") or hasattr(value, "ppf"):
        return _from_scipy(value, name)
    if isinstance(value, Frozen | str) or not (hasattr(value, "__len__") or hasattr(value, "__array__")):
        raise ModelError(f"{name} must be samples, a model or a scipy.stats distribution, got {value!r}.")
    try:
        return Empirical(value)
    except ModelError as error:
        raise ModelError(str(error).replace("samples", name, 1)) from None


def _from_scipy(value: Any, name: str) -> Model:
    if type(value).__name__ == "multivariate_normal_frozen":
        return Normal(value.mean, value.cov)
    if not hasattr(value, "support"):
        raise ModelError(f"{name} must be a univariate distribution; for a vector use Normal, StudentT or samples.")
    try:
        lowest, highest = (float(end) for end in value.support())
    except TypeError as error:
        raise ModelError(f"{name} must be one distribution with its parameters set, as in t(df=4).") from error
    if math.isnan(lowest):
        raise ModelError(f"{name} has invalid parameters.")
    family = getattr(value, "dist", value)
    if hasattr(family, "xk"):
        return Empirical(family.xk - family.xk.min() + lowest, family.pk)
    if hasattr(value, "pdf") and not any("Discrete" in kind.__name__ for kind in type(value).__mro__):
        return Scalar(Continuous(value))
    # A lattice law, cut where the mass left is below double precision.
    centre, width = float(value.median()), 64.0
    while width < 1e7:
        atoms = np.arange(max(lowest, centre - width), min(highest, centre + width) + 1)
        weights = value.pmf(atoms)
        if (atoms[0] == lowest or weights[0] < 1e-25) and (atoms[-1] == highest or weights[-1] < 1e-25):
            kept = weights > 1e-25
            return Empirical(atoms[kept], weights[kept])
        width *= 4
    raise UnsupportedError(f"{name} is discrete with too long a tail to list. Pass samples of it instead.")


def as_sample(value: Any, name: str = "samples") -> Empirical:
    """A model with finitely many scenarios."""
    model = as_model(value, name)
    if not isinstance(model, Empirical):
        raise ModelError(f"{name} must be scenarios (an array, a frame or Empirical), got {model!r}.")
    return model


def sample_moments(value: Any, ddof: int) -> Moments:
    """The moments of samples, with one copy of the data at most."""
    sample = as_sample(value)
    if isinstance(value, Model):
        return sample.moments(ddof)
    rows = sample.rows.base  # The private copy that `Empirical` has just made, which nothing else holds.
    assert rows is not None
    rows.flags.writeable = True
    rows = rows.reshape(sample.rows.shape)
    return Moments.of_rows(rows, sample.weights, sample.labels, sample.scalar, ddof, overwrite=True)


def equally_likely(value: Any, user: str) -> Empirical:
    """A sample without weights, for a method that cannot take them."""
    sample = as_sample(value)
    if np.ptp(sample.weights) > 0:
        raise UnsupportedError(f"{user} needs equally likely rows; the sample estimator takes weights.")
    return sample


def as_law(value: Any, name: str = "losses") -> Law:
    """The law of a scalar: from a law, a scalar model or a vector of samples."""
    if isinstance(value, Law):
        return value
    model = as_model(value, name)
    if model.size != 1:
        raise ModelError(f"{name} must be one-dimensional, got {model.size} columns.")
    return model.project(np.ones(1))
