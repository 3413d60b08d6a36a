"""A scalar loss in the shape that the theorems take."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt.errors import UnsupportedError
from robustopt.losses.algebra import (
    Value,
    affine,
    dense,
    dot,
    is_zero,
    pick,
    plus,
    scale_rows,
    selection,
    shaped,
    stack,
    symbolic,
    times,
    value_at,
)
from robustopt.losses.atoms import summing
from robustopt.losses.forms import MOST_PIECES, Form, Kink, Product

Signs = Callable[[Value], Array]  # For each entry: 1 if it is never negative, −1 if never positive, else 0.


class NotPiecewise(Exception):
    """The loss has maxima, but in a way that no theorem here takes. The argument says how."""


@dataclass(frozen=True, eq=False)
class Maxima:
    """Σ over groups of the largest constant[k] + slope[k]'X + X'curvature[k]X in the group."""

    constant: Value
    slope: Value
    groups: list[Array]
    curvature: Value | None = None  # One flattened matrix a row.

    def __len__(self) -> int:
        return len(self.groups)

    def combinations(self, groups: Sequence[Array]) -> sp.csr_array:
        """The matrix whose rows each add one piece of every one of `groups`."""
        count = math.prod(len(group) for group in groups)
        if count > MOST_PIECES:
            raise UnsupportedError(
                f"this sum of {len(groups)} maxima expands into {count:.4g} pieces, and the limit is {MOST_PIECES}. "
                "No expansion is needed on a scenario set, on a Wasserstein ball with p=1 and norm=1, or on one with "
                "p equal to norm where each maximum holds one component of X. Or give each maximum its own risk term."
            )
        return self.adding(np.array(list(itertools.product(*groups)), dtype=int).reshape(count, len(groups)))

    def adding(self, chosen: Array) -> sp.csr_array:
        """The matrix whose rows each add the pieces in a row of `chosen`."""
        return summing(chosen, self.constant.shape[0])


@dataclass(frozen=True, eq=False)
class Blocks:
    """offset + Σ over blocks of the largest constant[k] + slope[k]'X[columns[block]] among its pieces k."""

    offset: Value
    constant: Value
    slope: Value
    block: Array
    columns: Array
    curvature: Value | None = None

    def values(self, rows: Array) -> Value:
        """Each piece on each scenario, without its constant."""
        if len(self.columns) == 1:
            return dot(rows, self.slope.T)
        return dot(rows[:, self.block], scale_rows(shaped(self.slope, len(self.block)), np.eye(len(self.block))))


@dataclass(frozen=True, eq=False)
class Structure:
    """constant + slope'X + X'curvature·X + ‖squares‖² + maxima − Σ long_weights·(the maxima in `long`).

    `long` holds the concave kinks, such as bought options; its pieces are numbers and its weights are not negative.
    """

    constant: Value
    slope: Value
    maxima: Maxima
    long: Maxima
    long_weights: Value = field(default_factory=lambda: np.zeros(0))
    curvature: Value | None = None
    squares: tuple[Value, Value] | None = None  # The vector constant + slope @ X.

    @property
    def size(self) -> int:
        return int(self.slope.shape[0])

    @property
    def is_quadratic(self) -> bool:
        return self.curvature is not None or self.squares is not None or self.maxima.curvature is not None

    @property
    def is_affine(self) -> bool:
        return not (self.is_quadratic or self.maxima or self.long)

    @property
    def is_convex(self) -> bool:
        """Whether the loss is seen to be convex in X: it has only maxima of affine pieces, and squares."""
        return not self.long and self.curvature is None and self.maxima.curvature is None

    @property
    def is_convex_piecewise(self) -> bool:
        """Affine, or a sum of maxima of affine pieces."""
        return not (self.is_quadratic or self.long)

    @property
    def is_concave_piecewise(self) -> bool:
        return not (self.is_quadratic or self.maxima)

    @property
    def kind(self) -> str:
        if self.is_quadratic:
            return "piecewise quadratic" if self.maxima or self.long else "quadratic"
        if self.is_affine:
            return "affine"
        return f"{'' if self.maxima and self.long else 'convex ' if self.maxima else 'concave '}piecewise affine"

    @cached_property
    def deviation(self) -> tuple[int, Value, Value] | None:
        """(p, c, v) if the loss is `constant` + |c + v'X|ᵖ with p = 1 or 2: a tracking error."""
        if self.long or self.curvature is not None or not is_zero(self.slope):
            return None
        if self.squares is not None:
            single = not self.maxima and self.squares[0].shape[0] == 1
            return (2, self.squares[0][0], self.squares[1][0]) if single else None
        pieces = self.maxima
        if len(pieces) != 1 or len(pieces.groups[0]) != 2 or pieces.curvature is not None:
            return None
        first, second = pieces.groups[0]
        marks = _fingerprints(pieces)
        opposite = marks is not None and np.allclose(marks[first], -marks[second], rtol=1e-13, atol=0)
        return (1, pieces.constant[first], pieces.slope[first]) if opposite else None

    @cached_property
    def components(self) -> Array | None:
        """The one component of X in each maximum; None if a maximum holds several."""
        marks = None if self.is_quadratic or self.long else _probes(self.maxima.slope)
        if marks is None:
            return None
        used = [np.abs(marks[:, group]).sum(axis=(0, 1)) > 0 for group in self.maxima.groups]
        return None if any(row.sum() > 1 for row in used) else np.array([row.argmax() for row in used], dtype=int)

    def expanded(self, chosen: Array | None = None) -> Blocks:
        """One block: the sum of maxima as one maximum, of all sums of their pieces or of the rows of `chosen`."""
        choose = self.maxima.combinations(self.maxima.groups) if chosen is None else self.maxima.adding(chosen)
        count = choose.shape[0]
        slope = plus(dot(choose, self.maxima.slope), dot(np.ones((count, 1)), shaped(self.slope, 1, self.size)))
        curvature = None if self.maxima.curvature is None else dot(choose, self.maxima.curvature)
        columns = np.arange(self.size)[None]
        return Blocks(self.constant, dot(choose, self.maxima.constant), slope, np.zeros(count, int), columns, curvature)

    def separated(self) -> Blocks:
        """One block for each component of X. It needs `components`."""
        pieces = self.maxima
        assert self.components is not None
        members = [[pieces.groups[g] for g in np.flatnonzero(self.components == i)] for i in range(self.size)]
        parts = [pieces.combinations(groups) for groups in members]
        choose = sp.csr_array(sp.vstack(parts))
        block = np.repeat(np.arange(self.size), [part.shape[0] for part in parts])
        slope = plus(dot(choose, dot(pieces.slope, np.ones(self.size))), pick(self.slope, block))
        columns = np.arange(self.size)[:, None]
        return Blocks(self.constant, dot(choose, pieces.constant), shaped(slope, len(block), 1), block, columns)

    def blocks(self, separable: bool) -> Blocks:
        """The smaller of the two, where the set allows the first."""
        split = separable and self.size > 1 and len(self.maxima) > 1 and self.components is not None
        return self.separated() if split else self.expanded()


def _probes(*values: Value) -> Array | None:
    """Affine matrices side by side at two random decisions, which tell them apart almost surely."""
    if not affine(*values):
        return None
    generator = np.random.default_rng(0)
    leaves = [leaf for value in values if symbolic(value) for leaf in (*value.variables(), *value.parameters())]
    points = [{leaf.id: generator.uniform(1, 2, leaf.shape) for leaf in leaves} for _ in range(2 if leaves else 1)]
    return np.array([np.column_stack([value_at(value, point) for value in values]) for point in points])


def _fingerprints(pieces: Maxima) -> Array | None:
    marks = _probes(pieces.constant, pieces.slope)
    return None if marks is None else np.hstack(list(marks))


def _switches(pieces: Maxima, signs: Signs) -> list[tuple[object, Array]]:
    """For each maximum: a key that is equal where two switch at the same place, and its pieces in a common order."""
    marks = _probes(pieces.constant, pieces.slope) if len(pieces) > 1 else None
    found: list[tuple[object, Array]] = list(enumerate(pieces.groups))
    if marks is None:
        return found
    for index, group in enumerate(pieces.groups):
        gaps = marks[:, group[-1]] - marks[:, group[0]]
        if len(group) != 2 or not gaps.any():
            continue
        column = int(np.flatnonzero(gaps.any(axis=0))[-1])
        leads = gaps[:, column]
        sign, unit = np.sign(leads[-1]), leads[-1]
        if column and leads.all() and np.ptp(leads):
            # A factor whose sign is known, such as a cost that is a parameter, does not move the switch.
            lead = shaped(pieces.slope[group[1], column - 1] - pieces.slope[group[0], column - 1], 1)
            if lead.is_constant() and (known := signs(lead)[0]):
                sign, unit = known, leads[:, None]
        if np.all(unit):
            mantissa, exponent = np.frexp(gaps / unit)
            found[index] = (
                ((mantissa.round(13) + 0.0).tobytes(), exponent.tobytes()),
                group if sign > 0 else group[::-1],
            )
    return found


def _merged(pieces: Maxima, unweighted: Maxima, signs: Signs) -> Maxima:
    """Join two-piece maxima that switch at the same place, such as (a − X)₊ and (X − a)₊, whatever their weights."""
    alike: dict[object, list[Array]] = defaultdict(list)
    for key, group in _switches(unweighted, signs):
        alike[key].append(group)
    if len(alike) == len(pieces):
        return pieces
    sums = [np.array(groups).T for groups in alike.values()]
    rows = np.repeat(np.arange(sum(map(len, sums))), [len(row) for part in sums for row in part])
    columns = np.concatenate([part.ravel() for part in sums])
    add = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(rows[-1] + 1, pieces.constant.shape[0]))
    groups = np.split(np.arange(add.shape[0]), np.cumsum([len(part) for part in sums])[:-1])
    return Maxima(dot(add, pieces.constant), dot(add, pieces.slope), groups)


def _joined(parts: list[list[Form]], size: int) -> Maxima:
    """Each part lists the pieces of some maxima, one maximum a row."""
    if not parts:
        return Maxima(np.zeros(0), np.zeros((0, size)), [])
    groups, start = [], 0
    for pieces in parts:
        rows = pieces[0].slope.shape[0]
        groups += list(start + np.arange(rows * len(pieces)).reshape(len(pieces), rows).T)
        start += rows * len(pieces)
    forms = [piece for pieces in parts for piece in pieces]
    if not any(form.features for form in forms):
        return Maxima(stack([form.constant for form in forms]), stack([form.slope for form in forms]), groups)
    rows_ = [
        _multiplied(form.mapped(selection([row], form.slope.shape[0])))
        for form in forms
        for row in range(form.slope.shape[0])
    ]
    curvature = stack([shaped(matrix, 1, size * size) for _, matrix in rows_])
    return Maxima(stack([f.constant for f, _ in rows_]), stack([f.slope for f, _ in rows_]), groups, curvature)


def _multiplied(form: Form) -> tuple[Form, Value]:
    """A one-row form of products as its affine part and its symmetric matrix."""
    size = form.slope.shape[1]
    flat, matrix = Form(form.constant, form.slope), np.zeros((size, size))
    for weight, product in form.features:
        assert isinstance(product, Product)
        left, right = product.left.scaled(shaped(weight, weight.shape[1])), product.right
        cross = plus(
            dot(shaped(left.constant, 1, weight.shape[1]), right.slope),
            dot(shaped(right.constant, 1, weight.shape[1]), left.slope),
        )
        flat += Form(dot(np.ones((1, weight.shape[1])), times(left.constant, right.constant)), cross)
        matrix = plus(matrix, dense(dot(left.slope.T, right.slope)))
    return flat, (matrix + matrix.T) / 2


def _straight(kink: Kink) -> Array:
    """The rows whose pieces are all the same, such as a stock written as a maximum."""
    first = kink.pieces[0]
    same = np.ones(first.slope.shape[0], dtype=bool)
    for piece in kink.pieces:
        if piece.features or symbolic(piece.constant, piece.slope):
            return np.zeros_like(same)
        same &= (piece.constant == first.constant) & (dense(piece.slope) == dense(first.slope)).all(axis=1)
    return same


def structure_of(form: Form, signs: Signs) -> Structure:
    """Sort the features of a one-row form by the signs of their weights."""
    size = form.slope.shape[1]
    base = Form(form.constant, form.slope)
    convex, unweighted, concave, long_weights, squares = [], [], [], [], []
    for matrix, feature in form.features:
        count = matrix.shape[1]
        weight = shaped(matrix, count)
        if isinstance(feature, Product):
            if feature.left is feature.right and not symbolic(weight) and (weight >= 0).all():
                rows = np.flatnonzero(weight)
                squares += [feature.left.scaled(np.sqrt(weight)).mapped(selection(rows, count))] * bool(len(rows))
            elif feature.left is feature.right and symbolic(weight) and weight.is_constant() and weight.is_nonneg():
                squares.append(feature.left.scaled(cp.sqrt(weight)))
            else:
                base += Form(np.zeros(1), np.zeros((1, size)), ((matrix, feature),))
            continue
        straight = _straight(feature)
        if straight.any():
            base += feature.pieces[0].mapped(shaped(times(straight * 1.0, weight), 1, count))
        kinked = np.flatnonzero(~straight if symbolic(weight) else ~straight & (weight != 0))
        sign = (
            signs(pick(weight, kinked))
            if symbolic(weight) and len(kinked)
            else np.sign(pick(weight, kinked) if len(kinked) else [])
        )
        if (sign == 0).any():
            raise NotPiecewise(
                "the weight on a kinked payoff may have either sign, so the loss is neither convex nor concave in X "
                "(declare the variable with nonneg=True, or constrain it to w >= 0)"
            )
        if len(rows := kinked[sign > 0]):
            unweighted.append([piece.mapped(selection(rows, count)) for piece in feature.pieces])
            convex.append([piece.scaled(pick(weight, rows)) for piece in unweighted[-1]])
        if len(rows := kinked[sign < 0]):
            if any(piece.features or symbolic(piece.constant, piece.slope) for piece in feature.pieces):
                raise NotPiecewise(
                    "a maximum with a negative weight holds a decision or a product, which is not convex"
                )
            concave.append([piece.mapped(selection(rows, count)) for piece in feature.pieces])
            long_weights.append(-pick(weight, rows))
    curvature = None
    if base.features:
        base, curvature = _multiplied(base)
    maxima = _joined(convex, size)
    return Structure(
        shaped(base.constant),
        shaped(base.slope, size),
        maxima if maxima.curvature is not None else _merged(maxima, _joined(unweighted, size), signs),
        _joined(concave, size),
        stack(long_weights) if long_weights else np.zeros(0),
        curvature,
        (stack([f.constant for f in squares]), stack([f.slope for f in squares])) if squares else None,
    )
