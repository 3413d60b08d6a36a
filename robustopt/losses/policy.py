"""A decision that is affine in the components of X which it has seen."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt import _checks
from robustopt._checks import Array
from robustopt._cvxpy import get_id
from robustopt.distributions import Empirical
from robustopt.errors import ModelError
from robustopt.losses.algebra import brief, shaped
from robustopt.losses.random import Random

AFFINE_RULES = "affine rules"  # As `Result.among` names them.


class _Coefficients(cp.Variable):
    """A policy's intercept or slopes. Sums and copies may dissolve the policy itself, but these stay."""


class Policy(cp.reshape):
    """A decision that waits for X, and reacts to it by an affine rule: intercept + slopes @ X.

    The solver chooses the intercept and the slopes before X is known. A policy is an expression in X, so use it in a
    loss or in `for_all`.

    Args:
        shape: The shape of the decision, as for `cp.Variable`.
        X: The `Random` that the policy reacts to.
        sees: The components of X that the policy may use. By default it sees all. A list of positions or labels, or a
            slice, holds for every entry. A mask has the shape `shape + (X.size,)`, or broadcasts to it. For example,
            with `np.tri(T, k=-1)` each of T periods sees the periods before it.
        name: The name that messages and `explain()` use.

    Attributes:
        intercept: An expression of the policy's shape, which has a `value` after a solve.
        slopes: The same, with a further axis if X is a vector. It is 0 wherever the policy does not see.
    """

    def __init__(self, shape: int | Sequence[int], X: Random, sees: Any = None, name: str | None = None):
        if not isinstance(X, Random):
            raise ModelError(f"X must be a Random, got {brief(X)}. To react to a part of one, say which with sees=.")
        sides = shape if isinstance(shape, tuple | list) else [shape]
        shape = tuple(_checks.count("Each side of shape", side) for side in sides)
        size, self._random, self._name = math.prod(shape), X, name or f"policy{get_id()}"
        seen = _mask(sees, shape, X).ravel()
        self._intercept = _Coefficients(size, f"{self._name}.intercept")
        self._slopes: cp.Expression = cp.Constant(np.zeros((size, X.size)))
        if seen.any():
            free = _Coefficients(int(seen.sum()), f"{self._name}.slopes")
            every = free if seen.all() else cp.hstack([np.zeros(1), free])[np.cumsum(seen) * seen]
            self._slopes = shaped(every, size, X.size)
        super().__init__(self._intercept + self._slopes @ shaped(X, X.size), shape, order="C")

    @property
    def intercept(self) -> cp.Expression:
        return shaped(self._intercept, *self.shape)

    @property
    def slopes(self) -> cp.Expression:
        return shaped(self._slopes, *self.shape, *self._random.shape)

    def at(self, outcome: Any) -> Any:
        """Return the decision for one `outcome` of X, or for each row of a table. Labels are matched to X's."""
        intercept, slopes, random = self._intercept.value, self._slopes.value, self._random
        if intercept is None or slopes is None:
            raise ModelError(f"{self._name} has no value yet. Solve a problem that holds it.")
        is_table = not isinstance(outcome, dict) and np.ndim(outcome) > random.ndim
        rows = _table(outcome, random) if is_table else _checks.vector("outcome", outcome, random.size, random.labels)
        return (intercept + rows @ slopes.T).reshape(rows.shape[:-1] + self.shape)[()]

    def name(self) -> str:
        return f"{self._name}({self._random.name()})"

    def copy(self, args: Any = None, id_objects: dict[int, Any] | None = None) -> Any:
        if id_objects and id(self) in id_objects:
            return id_objects[id(self)]
        return cp.reshape((args or self.args)[0], self.shape, order="C")


def hold_a_policy(variables: Iterable[cp.Variable]) -> bool:
    """Whether some of the variables are the coefficients of a policy."""
    return any(isinstance(variable, _Coefficients) for variable in variables)


def _table(outcomes: Any, random: Random) -> Array:
    _checks.array("outcome", outcomes, (1, 2))
    rows = Empirical(outcomes).aligned(random.labels, "outcome").rows
    if rows.shape[1] != random.size:
        raise ModelError(f"outcome must have a column for each of X's {random.size} components, got {rows.shape[1]}.")
    return rows


def _mask(sees: Any, shape: tuple[int, ...], random: Random) -> Array:
    """For each entry of the policy and each component of X, whether the one sees the other."""
    whole = (*shape, random.size)
    if sees is None:
        return np.ones(whole, dtype=bool)
    given = _as_array(sees, random)
    # Whole numbers in a row are positions, so a mask of one row has to be boolean, or of floats as np.tri's are.
    if given.ndim < 2 and not (given.size and given.dtype.kind in "bf"):
        return np.broadcast_to(np.isin(np.arange(random.size), _positions(sees, random)), whole)
    if not np.isin(given, (0, 1)).all():
        raise ModelError("As a mask, sees must hold only True and False, or 1 and 0. Positions are whole numbers.")
    if _checks.is_pandas(sees) and random.labels is not None:
        order = _checks.order("sees", _checks.labels("sees", sees.axes[-1]), random.labels)
        given = given if order is None else given[..., order]
    try:
        return np.broadcast_to(given.astype(bool), whole)
    except ValueError:
        raise ModelError(
            f"As a mask, sees must broadcast to the policy's shape followed by X's size, {whole}, got {given.shape}."
        ) from None


def _as_array(sees: Any, random: Random) -> Array:
    """Lists of positions, one for each entry, are refused: [[0], [1]] would broadcast as a mask, and show all of X."""
    if isinstance(sees, cp.Expression | dict):
        raise ModelError(f"sees takes positions, labels, a slice such as slice(2), or a mask, got {brief(sees)}.")
    with suppress(ValueError):  # The rows differ in length.
        given = np.asarray(list(sees) if isinstance(sees, set) else sees)
        if given.ndim < 2 or given.dtype.kind in "bf" or given.shape[-1] == random.size:
            return given
    raise ModelError(
        "sees takes no list of components for each entry. Give it a mask, such as np.tri(T, k=-1), with a row for each "
        f"entry and a column for each of X's {random.size} components."
    )


def _positions(sees: Any, random: Random) -> Array:
    """As in `X[...]`, a whole number is a position and anything else a label."""
    everything = np.arange(random.size)
    if isinstance(sees, slice):
        if not all(end is None or isinstance(end, numbers.Integral) for end in (sees.start, sees.stop)):
            raise ModelError("A slice takes positions. To choose by label, give sees a list of labels.")
        return everything[sees]
    places = []
    for one in [sees] if isinstance(sees, str) or not isinstance(sees, Iterable) else sees:
        if not isinstance(one, numbers.Integral):
            places.append(random._position(one))
            continue
        random._warn_if_a_label(place := int(one), random.labels or ())
        if not -random.size <= place < random.size:
            raise ModelError(f"sees takes positions from 0 to {random.size - 1}, got {place}.")
        places.append(place)
    if len(np.unique(everything[places])) < len(places):
        raise ModelError(f"sees lists a component twice: {brief(sees)}. For a mask of one row, use True and False.")
    return everything[places]
