"""A decision whose entries have labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cvxpy as cp

from robustopt import _checks
from robustopt.errors import ModelError
from robustopt.losses.labels import Labelled, looks_like_a_shape, size_and_labels

if TYPE_CHECKING:
    import pandas as pd


class Variable(Labelled, cp.Variable):
    """A vector of decisions with labels. It is a cvxpy variable, and can be used wherever one can.

    A pandas series, X or another `Variable` that meets it through an operator or a comparison is matched by label, and
    a mismatch is an error. The same holds for `bounds` and a `value` that are given as series. cvxpy's own functions,
    such as `cp.multiply`, drop labels, so write `w * series` instead.

    `w["name"]` is one entry, and `w[["a", "b"]]` and `w[mask]` are several. A whole number is always a position, and
    `w.entry(7203)` takes it as a label. Two parts of one variable, as in `w[1:] - w[:-1]`, are matched by position.

    Args:
        labels: The names of the entries, or their number.
        name: The name that messages and `explain()` use.
        **attributes: As for `cp.Variable`, such as `nonneg=True` or `integer=True`.

    Examples:
        >>> w = ro.Variable(["stocks", "bonds"], nonneg=True)
        >>> w.value = [0.6, 0.4]
        >>> w.series.to_dict()
        {'stocks': 0.6, 'bonds': 0.4}
    """

    def __init__(self, labels: Any, name: str | None = None, **attributes: Any):
        if looks_like_a_shape(labels):
            raise ModelError(
                f"ro.Variable is a vector. For a matrix use cp.Variable({labels}); for labels, the list {list(labels)}."
            )
        if attributes.get("complex") or attributes.get("imag"):
            raise ModelError("ro.Variable is real. For a complex variable use cp.Variable.")
        count, self.labels = size_and_labels("Variable", labels)
        if isinstance(attributes.get("bounds"), list | tuple):
            attributes["bounds"] = [self._in_order("bounds", side, count) for side in attributes["bounds"]]
        super().__init__((count,), name, **attributes)
        self.places, self.leaves = tuple(range(count)), frozenset([self.id])

    def _in_order(self, name: str, given: Any, count: int) -> Any:
        if isinstance(given, dict) or _checks.is_pandas(given):
            return _checks.vector(name, given, count, self.labels, infinite=True).copy()
        return given

    @property
    def value(self) -> Any:
        """The value as an array, in the order of the labels."""
        return cp.Variable.value.fget(self)

    @value.setter
    def value(self, given: Any) -> None:
        cp.Variable.value.fset(self, self._in_order("value", given, self.size))

    @property
    def series(self) -> pd.Series:
        """The value as a pandas series, indexed by the labels."""
        import pandas as pd

        if self.value is None:
            raise ModelError(f"{self.name()} has no value yet. Solve the problem, or set its .value.")
        return pd.Series(self.value, None if self.labels is None else list(self.labels), copy=True)

    def is_log_log_convex(self) -> bool:
        # cvxpy's geometric programming finds variables by their exact type, and would not take this one's logarithm.
        return False

    is_log_log_concave = is_log_log_convex
