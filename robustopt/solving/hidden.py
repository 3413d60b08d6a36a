"""Breaches that hide behind huge terms.

Take 1e9·(x − 1) + y ≤ 3 and x ≥ 1. At x = 1 and y = 10, no row misses by more than 7e-9 of its size. The same is true
of x + 1e-9·y ≤ 1 alone. But there a tiny step in x mends the decision, and here only a large step in y does. So where
the solver's error is large beside a term of a tight row, the test is whether a feasible decision lies nearby.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import ConeProgram, Cones
from robustopt._cvxpy import Inequality
from robustopt.compiler import ForAll, risks_in
from robustopt.losses.algebra import brief, value_at
from robustopt.solving.attempt import Outcome
from robustopt.solving.conic import Conic
from robustopt.solving.residuals import PLAIN, magnitude
from robustopt.solving.solvers import SIMPLEX, Accuracy, Request, Solution, Status
from robustopt.solving.tolerances import FAINT, LAST_BITS, MARGIN, NOISE, SLIGHT, TOLERANCE

_SHORT = 8  # The most terms in a row that takes part although it is not the user's own. Longer ones hold scenarios.
_MOST_TANGENTS = 5  # For a cone whose own rows are suspect.


def hidden_breach(outcome: Outcome, risks: Mapping[int, float], objective_size: float) -> tuple[float, str]:
    """The violation beside a slight term, and its words, if it is proved that no decision nearby is feasible."""
    rows = _Rows(outcome, risks, objective_size)
    # Rows that conflict even without the suspects do so by less than the tolerance, which is allowed.
    if not rows.suspect.any() or rows.can_be_met(rows.tight) or not rows.can_be_met(rows.tight & ~rows.suspect):
        return 0.0, ""
    row = np.where(rows.suspect, rows.faintest, np.inf).argmin()
    name, whole = brief(outcome.attempt.form.program.constraints[rows.places[row]]), rows.whole[row]
    words = f"{name} is violated by about {rows.error * whole:.1g}, hidden by terms of size {whole:.0e}"
    return float(rows.error / rows.faintest[row]), words


def _sizes(conic: Conic, x: Array, natural: Array, objective_size: float) -> Array:
    """The size against which a step in each variable is judged: its own, or more for an entry near 0.

    A huge row inflates the natural sizes. So such an entry counts as no larger than it must be to match the objective,
    or the solid terms of any row that it stands in.
    """
    matrix, is_priced, least = conic.A, conic.c != 0, MARGIN * natural
    least[is_priced] = np.minimum(least[is_priced], objective_size / np.abs(conic.c[is_priced]))
    solid = np.where(is_priced, np.maximum(np.abs(x), least), np.abs(x) * (np.abs(x) > NOISE * natural))
    rows = np.where(conic.plain_bounds, 0, conic.row_sizes(solid, np.abs(conic.b)))
    np.minimum.at(least, matrix.col, np.where(rows > 0, rows, np.inf)[matrix.row] / np.abs(matrix.data))
    sizes = np.maximum(np.abs(x), least)
    sizes[conic.integers] = 0
    return sizes


def _faintest(conic: Conic, shares: Array, counted: Array) -> Array:
    """Each row's least share among some entries. In a sum such as mean @ w, a slight one is there by chance."""
    row, shares, least = conic.A.row[counted], shares[counted], np.ones(len(conic.b))
    part = row * (len(conic.starts) + 1.0) + np.searchsorted(conic.starts, conic.A.col[counted], side="right")
    by_chance = np.isin(part, part[shares >= SLIGHT]) & (shares > FAINT)
    np.minimum.at(least, row[~by_chance & (shares < SLIGHT)], shares[~by_chance & (shares < SLIGHT)])
    return least


def _excess(constraint: cp.Constraint, risks: Mapping[int, float]) -> Array | None:
    """That of each row of an inequality, as evaluated. The variables that stand for its functions may be rough."""
    if isinstance(constraint, ForAll) and isinstance(constraint.stated, Inequality):
        return constraint.peaks()[0].values.reshape(constraint.shape).ravel("F")
    return np.ravel(value_at(constraint.expr, risks), "F") if isinstance(constraint, Inequality) else None


class _Rows:
    """The linear rows and the second-order cones of a program, near a decision.

    Attributes:
        places: For each row, the place of the user's constraint that it states, or −1.
        whole: The size of each row's terms, and `faintest` the least share that a term which is not 0 has in it.
        tight: The rows that take part, which hold with equality to within the tolerance.
        error: The largest share by which one of them misses, beyond rounding.
        suspect: The tight rows that have only huge terms and slight ones, where the error is too much for the latter.
    """

    def __init__(self, outcome: Outcome, risks: Mapping[int, float], objective_size: float):
        assert outcome.x is not None
        form, conic, x = outcome.attempt.form, outcome.attempt.form.conic, outcome.x.copy()
        x[conic.integers] = np.round(x[conic.integers])
        matrix, cones, count = conic.A, conic.cones, len(conic.b)
        self.conic, self.slack = conic, conic.b - matrix @ x
        self.sizes = _sizes(conic, x, outcome.natural, objective_size)
        self.cone = np.repeat(np.arange(len(cones.second_order)), cones.second_order)
        self.curved = slice(cones.linear, cones.linear + len(self.cone))

        terms, actual = np.abs(matrix.data) * self.sizes[matrix.col], np.abs(matrix.data * x[matrix.col])
        there = np.bincount(matrix.row, actual, count) + np.abs(conic.b)
        self.rounding = LAST_BITS * there
        self.whole = (np.bincount(matrix.row, terms, count) + there).clip(np.finfo(float).tiny) / 2
        shares = terms / self.whole[matrix.row]
        slight = np.bincount(matrix.row, shares * (shares < SLIGHT), count)
        is_lopsided = (slight > 0) & (slight < SLIGHT)

        self.places, evaluated = np.full(count, -1), self.slack.copy()
        for place, (own, compiled) in enumerate(zip(form.program.constraints, form.program.compiled, strict=True)):
            self.places[rows := form.standard.rows.get(compiled.id, slice(0))] = place
            if is_lopsided[rows].any() and (excess := _excess(own, risks)) is not None:
                evaluated[rows] = -excess
        is_understated = is_lopsided & (evaluated < self.slack - self.rounding)
        self.slack[is_understated] = evaluated[is_understated]
        is_there = (terms > 0) & ((actual > SLIGHT * terms) | is_understated[matrix.row])
        self.faintest = _faintest(conic, shares, is_lopsided[matrix.row] & is_there)

        # The user's constraints were checked, so a row that misses by more holds a rough variable of the program's.
        room, is_short = self._room(), np.bincount(matrix.row, minlength=count) <= _SHORT
        self.tight = (np.abs(room) < 2 * TOLERANCE) & (is_short | (self.places >= 0))
        self.error = -room[self.tight].min(initial=0)
        self.suspect = self.tight & (self.faintest < min(SLIGHT, self.error / TOLERANCE))
        if (self.places[self.suspect] < 0).any():
            self._attribute(form.program.constraints)
        self.suspect &= self.places >= 0  # The rest belong to risks, which the check evaluates without them.

    def _attribute(self, constraints: Sequence[cp.Constraint]) -> None:
        """A function such as abs has further rows, and so has a slope in X. They are told by their size."""
        for place, one in enumerate(constraints):
            if risks_in(one) or (isinstance(one, PLAIN) and one.expr.is_affine()):
                continue
            ones = {one.region.random.id: np.ones(one.region.random.shape)} if isinstance(one, ForAll) else {}
            size = max(magnitude(side, ones, ones).max() for side in one.args)
            self.places[(self.places < 0) & (MARGIN * size < self.whole) & (MARGIN * self.whole < size)] = place

    def _room(self) -> Array:
        """The share by which each row, or its cone, holds. It is infinite for the other kinds of cone."""
        cones, room = self.conic.cones, (self.slack + self.rounding) / self.whole
        room[: cones.zero] = ((self.rounding - np.abs(self.slack)) / self.whole)[: cones.zero]
        if len(self.cone):
            inside = np.bincount(self.cone, (self._normals(self.slack) * self.slack + self.rounding)[self.curved])
            room[self.curved] = (inside / np.bincount(self.cone, self.whole[self.curved]))[self.cone]
        room[self.curved.stop :] = np.inf
        return room

    def can_be_met(self, rows: Array) -> bool:
        """Whether a step within the tolerance may meet some rows. Tangents stand for the cones, so "no" is a proof."""
        cones, identity = self.conic.cones, sp.eye_array(len(rows), format="csr")
        planes = sp.vstack([identity[: cones.linear], -identity[: cones.zero]])
        slack, curved, shape = self.slack, np.arange(len(rows))[self.curved], (len(cones.second_order), len(rows))
        for _ in range(_MOST_TANGENTS if (rows & self.suspect)[curved].any() else 1):
            tangents = sp.csr_array((self._normals(slack)[curved], (self.cone, curved)), shape)
            planes = sp.vstack([planes, tangents], format="csr")
            found = self._step(planes[abs(planes) @ ~rows == 0])
            if found.x is None:
                return found.status is not Status.INFEASIBLE
            slack = self.slack - self.conic.A @ (self.error * self.sizes * found.x)
        return True

    def _normals(self, slack: Array) -> Array:
        """The weight of each row of a cone in its tangent plane at some slacks."""
        heads, normals = self.conic.cones.heads, np.zeros(len(slack))
        normals[self.curved] = -self.conic.turned(slack)[self.curved]
        normals[heads] = 0
        lengths = np.sqrt(np.bincount(self.cone, normals[self.curved] ** 2))
        normals[self.curved] /= lengths.clip(np.finfo(float).tiny)[self.cone]
        normals[heads] = 1
        return self.conic.turned(normals)

    def _step(self, planes: sp.csr_array) -> Solution:
        """A step that meets weighted sums of the rows. It is in units of the error, so that the solver sees that."""
        whole, width, none = abs(planes) @ self.whole, len(self.sizes), np.empty(0, int)
        terms = sp.diags_array(1 / whole) @ planes @ self.conic.A @ sp.diags_array(self.sizes)
        room = (planes @ self.slack + abs(planes) @ self.rounding) / whole
        matrix = sp.vstack([terms, sp.eye_array(width), -sp.eye_array(width)], format="csc")
        b = np.append(room, np.full(2 * width, TOLERANCE)) / self.error
        program = ConeProgram(None, np.zeros(width), matrix, b, Cones(nonnegative=len(b)), none, none)
        return SIMPLEX.solve(program, Request(Accuracy.USUAL, TOLERANCE))
