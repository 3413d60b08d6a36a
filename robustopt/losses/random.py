"""The random vector X, as a leaf of cvxpy expressions."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from robustopt.errors import warn
from robustopt.losses.labels import Labelled, looks_like_a_shape, size_and_labels


class Random(Labelled, cp.Parameter):
    """The uncertain quantity X in a loss, such as tomorrow's returns or demand. Use it like any cvxpy expression.

    X does not have a distribution of its own. It gets one, or a set of them, when you pass the loss to `worst_case`.

    If X has labels, `X["name"]` is one component, and an integer is always a position. A labelled ambiguity set is then
    matched to X by label. So is a pandas series or a `Variable` that meets X, `-X`, `1 + X` or a slice of X through an
    operator. cvxpy's own functions, such as `cp.multiply`, drop labels, so write `X * series` instead.

    Args:
        size: The number of components, or a list of their labels. By default X is a scalar.
        name: The name that messages and `explain()` use.

    Examples:
        >>> X = ro.Random(["bread", "pies"])
        >>> shortage = cp.pos(X["bread"] - 100)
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
