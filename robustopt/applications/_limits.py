"""A limit on a decision: its constraint, its name in a diagnosis, and its lines in a report."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt._checks import Array
from robustopt._cvxpy import Equality, Inequality
from robustopt.errors import ModelError, warn
from robustopt.losses import Variable
from robustopt.losses.algebra import brief
from robustopt.losses.spelling import spelled
from robustopt.solving.tolerances import FAINT, NOISE

_DIGITS = 3  # Of a bound that is advised.
Sense = Literal["at least", "at most", "exactly"]
_SMALLEST_SCALE = 1e-2  # A bound of 0 is reached, or broken, by this times the usual relative margin.


class Line(NamedTuple):
    """One number that is limited, at a decision.

    Attributes:
        limit: The argument that sets the limit.
        price: By how much the objective improves for each unit that the bound is loosened, or for an exact bound
            raised. It is NaN where the solve gave no prices, as with whole numbers.
        is_share: Whether the value and the bound are fractions, best shown as percentages.
    """

    limit: str
    quantity: str
    sense: Sense
    bound: float
    value: float
    binds: bool
    is_met: bool
    price: float
    is_share: bool


def flag_of(name: str) -> str:
    return {"groups": "--group", "exposures": "--limit"}.get(name, "--" + name.replace("_", "-"))


def argument(name: str) -> str:
    """A limit's name as Python and the command line spell it."""
    return f"{name}= ({flag_of(name)})"


def as_frame(lines: Iterable[Line]) -> pd.DataFrame:
    return pd.DataFrame(list(lines), columns=Line._fields).drop(columns="is_share")


def rounded_towards(value: float, direction: float) -> float:
    """A few digits, rounded in the direction of the change, so that the advice works when it is followed."""
    if abs(value) < NOISE * abs(direction):
        return 0.0
    step = 10.0 ** (math.floor(math.log10(abs(value))) - _DIGITS + 1)
    nearest = round(value / step)
    if abs(value / step - nearest) < 1e-5:  # Only the solver's error parts them.
        return nearest * step
    return step * (math.ceil if direction > 0 else math.floor)(value / step)


def shown(value: float, is_share: bool, digits: int = 4) -> str:
    return f"{100 * value:z.{digits}g}%" if is_share else f"{value:z,.{digits if abs(value) < 1000 else 10}g}"


@dataclass(frozen=True, eq=False)
class Limit:
    """A quantity that must be at least, at most or exactly a bound.

    Attributes:
        name: The argument that sets it.
        what: The quantity in words, such as "the turnover".
        entries: For a vector, the names of its entries.
        held: For a vector, booleans. Where one is 0, the bound on that entry is 0.
        reach: The furthest that the quantity could go towards the bound in any case, if that is known.
        given: The constraint itself, if the user wrote it.
    """

    name: str
    what: str
    quantity: cp.Expression
    sense: Sense
    bound: Any
    entries: Sequence[Any] | None = None
    held: cp.Expression | None = None
    reach: Any = None
    is_share: bool = True
    given: cp.Constraint | None = None

    @classmethod
    def of(cls, constraint: Any, weights: Variable) -> Limit | None:
        """A user's own constraint, unless it is a cone."""
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(f"constraints must return a list of cvxpy constraints, but one is {constraint!r:.80}.")
        if not isinstance(constraint, Inequality | Equality):
            return None
        (left, right), is_equality = constraint.args, isinstance(constraint, Equality)
        sense: Sense = "exactly" if is_equality else "at most"
        if left.is_constant() and not is_equality:
            left, right, sense = right, left, "at least"
        if not right.is_constant() or left.size < right.size:
            left, right, sense = constraint.expr, 0.0, "exactly" if is_equality else "at most"
        text = spelled(left).replace("weights['", "w['")
        text = re.sub(r"weights\[(\d+)\]", lambda place: f"w[{(weights.labels or ())[int(place[1])]!r}]", text)
        entries = getattr(left, "labels", None)
        what = constraint.label or ("the weight" if left is weights else brief(text, 60))
        return cls("constraints", what, left, sense, right, entries, is_share=False, given=constraint)

    @cached_property
    def constraint(self) -> cp.Constraint:
        if self.given is not None:
            return self.given
        return self.moved(self.bound if self.held is None else cp.multiply(self.bound, self.held)).set_label(self.name)

    def moved(self, bound: Any) -> cp.Constraint:
        """The constraint at another bound."""
        if self.sense == "exactly":
            return self.quantity == bound
        return self.quantity <= bound if self.sense == "at most" else self.quantity >= bound

    def shifted(self, shift: cp.Variable) -> list[cp.Constraint] | None:
        """The limit with a variable added to its bound. None if that cannot be written beside the booleans."""
        if self.held is None:
            return [self.moved(self.bound + shift)]
        if self.sense == "at most" and np.isfinite(self.reach):
            return [self.moved(self.bound + shift), self.moved(self.reach * self.held)]
        is_floor = self.sense == "at least" and self.quantity.is_nonneg()
        return [self.moved(cp.multiply(self.bound, self.held) + shift)] if is_floor else None

    @property
    def direction(self) -> int:
        """The way in which the bound is loosened."""
        return -1 if self.sense == "at least" else 1

    @property
    def bounds(self) -> Array:
        """The bound on each entry, as a number."""
        return np.broadcast_to(getattr(self.bound, "value", self.bound), self.quantity.shape).ravel()

    def __str__(self) -> str:
        least, most = (shown(end, self.is_share) for end in (self.bounds.min(), self.bounds.max()))
        what = self.what if self.entries is None else f"{self.what} of each asset"
        if self.entries is not None and len(self.entries) <= 4:
            what = f"{self.what} of {', '.join(map(str, self.entries))}"
        return f"{what} {self.sense} {least if least == most else f'its bound, from {least} to {most}'}"

    @property
    def argument(self) -> str:
        return self.name if self.given is not None else argument(self.name)

    def _room(self, values: Array) -> Array:
        """How far each entry is within its bound, with 0 where it binds. It is negative where the limit is broken."""
        bounds = self.bounds if self.held is None else self.bounds * self.held.value
        room = self.direction * (bounds - values)
        margin = FAINT * np.where(bounds == 0, _SMALLEST_SCALE, np.abs(bounds).max())
        return np.where(np.abs(room) <= margin, 0.0, -np.abs(room) if self.sense == "exactly" else room)

    def excess(self) -> float:
        """By how much the limit is broken at the variables' current values, as a share of its bound."""
        broken_by = np.maximum(-self._room(np.ravel(self.quantity.value)), 0).sum()
        return float(broken_by / (np.abs(self.bounds).max() or _SMALLEST_SCALE))

    def lines(self, with_prices: bool = True) -> list[Line]:
        """At the variables' current values. Assets that are not held have no bounds, and so no lines."""
        values, bounds = np.ravel(self.quantity.value), self.bounds
        room, duals = self._room(values), self.constraint.dual_value if with_prices else None
        prices = np.full(len(values), math.nan) if duals is None else np.where(room == 0, np.ravel(duals), 0.0)
        return [
            Line(
                self.name,
                self._entry(at),
                self.sense,
                float(bounds[at]),
                float(values[at]),
                binds=bool(room[at] == 0),
                is_met=bool(room[at] >= 0),
                price=float(prices[at]),
                is_share=self.is_share,
            )
            for at in (range(len(values)) if self.held is None else np.flatnonzero(self.held.value).tolist())
        ]

    def _entry(self, at: int) -> str:
        if self.entries is not None:
            return f"{self.what} of {self.entries[at]}"
        return self.what if self.quantity.size == 1 else f"{self.what}, entry {at}"

    def warn_if_idle(self) -> None:
        """Say so if no decision could reach the bound, as happens when a percentage is given for a fraction."""
        if self.reach is None or self.sense == "exactly":
            return
        beyond = self.direction * (self.bounds - self.reach)
        if (beyond > 0).any():
            at = int(np.argmax(beyond))
            bound, reach = float(self.bounds[at]), np.broadcast_to(self.reach, beyond.shape)[at]
            hint = f" It is a fraction: for {bound:g}%, write {bound / 100:g}." * (self.is_share and abs(bound) > 1)
            side = "above" if self.direction > 0 else "below"
            warn(
                f"{self.argument} is {bound:g}, which cannot bind: {self._entry(at)} is never {side} {reach:.4g}.{hint}"
            )
