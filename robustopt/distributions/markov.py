"""The largest survival function of the laws with some given moments (Chebyshev, Markov and Stieltjes)."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from robustopt._checks import Array
from robustopt.distributions.law import Law

_LARGEST_ENTRY = 1e8  # Beyond it the last atom is as good as infinitely far, and would cost the others their digits.


def recurrence(hankel: Array) -> tuple[Array, Array]:
    """The diagonal and off-diagonal of the Jacobi matrix of a positive definite Hankel matrix (Golub and Welsch).

    The moments leave the last entry of the diagonal free, and it is left out.
    """
    root = np.linalg.cholesky(hankel).T
    pivots = np.diag(root)
    return np.diff(np.append(0, np.diag(root, 1) / pivots[:-1])), pivots[1:] / pivots[:-1]


class MarkovBound(Law):
    """For the moments of orders 0 to 2k. One law with them has k + 1 atoms, of which x is one, and it has the most
    probability from x on: a polynomial of degree 2k lies above that event's indicator and meets it at the atoms."""

    def __init__(self, moments: Array):
        half = len(moments) // 2
        self.diagonal, self.sides = recurrence(scipy.linalg.hankel(moments[: half + 1], moments[half:]))
        self.farthest = 10.0 ** (140 / half)
        self.breaks = self.tails(scipy.linalg.eigvalsh_tridiagonal(self.diagonal, self.sides[:-1]))[0][1:]

    def __repr__(self) -> str:
        return f"the first-order bound of the distributions with {2 * len(self.sides)} given moments"

    def _polynomials(self, x: Array) -> list[Array]:
        """The orthonormal ones, from degree 0. An atom's probability is 1 over the sum of their squares."""
        values = [np.zeros(x.shape), np.ones(x.shape)]
        for centre, before, after in zip(self.diagonal, np.append(0, self.sides), self.sides, strict=False):
            values.append(((x - centre) * values[-1] - before * values[-2]) / after)
        return values[1:]

    def tails(self, x: Array) -> tuple[Array, Array]:
        points, count = np.ravel(x).clip(-self.farthest, self.farthest), len(self.sides) + 1
        values = self._polynomials(points)
        jacobi = np.tile(np.diag(np.append(self.diagonal, 0)) + np.diag(self.sides, -1), (len(points), 1, 1))
        with np.errstate(divide="ignore"):
            jacobi[:, -1, -1] = points - (self.sides[-1] * values[-2] / values[-1]).clip(
                -_LARGEST_ENTRY, _LARGEST_ENTRY
            )
        atoms = np.linalg.eigvalsh(jacobi)
        own = np.abs(atoms - points[:, None]).argmin(axis=1)
        atoms[np.arange(len(points)), own] = points
        masses = 1 / sum(value**2 for value in self._polynomials(atoms))
        above = np.where(own == 0, 1.0, (masses * (np.arange(count) >= own[:, None])).sum(axis=1).clip(0, 1))
        return above.reshape(np.shape(x)), (1 - above).reshape(np.shape(x))
