"""The random vector X, as a leaf of cvxpy expressions."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from robustopt.errors import warn
from robustopt.losses.labels import Labelled, looks_like_a_shape, size_and_labels


class Random(Labelled, cp.Parameter):
    """The uncertain quantity in a loss: `Random(n)`, `Random(labels)`, or `Random()` for a scalar.

    With labels, a labelled ambiguity set is matched to it by label, and `X["name"]` is one component (an integer
    is always a position). A pandas series or a `Variable` that meets X, `-X`, `1 + X` or a slice of X through an
    operator is matched by label too. cvxpy's own functions, such as `cp.multiply`, drop labels: write `X * series`.
    """

    def __init__(self, size: Any = None, name: str = "X"):
        if looks_like_a_shape(size):
            warn(
                f"Random({size}) is a vector whose components are named {', '.join(map(str, size))}, not a matrix. "
                f"For a matrix, put a vector in cp.reshape. If these are labels, give them as the list {list(size)}."
            )
        shape: tuple[int, ...] = ()
        if size is not None:
            count, self.labels = size_and_labels("Random", size)
            shape = (count,)
        super().__init__(shape, name=name)
        self.places, self.leaves = tuple(range(self.size)), frozenset([self.id])

    def __repr__(self) -> str:
        return f"Random({self.size if self.shape else ''})"
