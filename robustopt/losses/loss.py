"""A user's loss expression, validated, with its readings."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt import _checks
from robustopt._checks import Array
from robustopt.errors import ModelError, UnsupportedError
from robustopt.losses.algebra import Value, brief, dense, dot, interval, nodes, shaped, symbolic, value_at
from robustopt.losses.batch import Batch
from robustopt.losses.forms import Reader, Unstructured
from robustopt.losses.labels import Assumed
from robustopt.losses.random import Random
from robustopt.losses.readable import refuse_unreadable
from robustopt.losses.recourse import InfeasibleOutcome, Recourse, recourses_in, refuse_second_decisions
from robustopt.losses.structure import NotPiecewise, Signs, Structure, structure_of

_CHUNK = 4_000_000  # Numbers in one intermediate matrix.
_AGREEMENT = 1e-6  # Two values of a loss that are relatively this near are the same.
_ROUNDING = 1e-9  # The relative error allowed to one step, which may be a long sum taken in another order.


def declared_signs(weights: Value) -> Array:
    """The signs that the variables' own attributes imply."""
    entries = range(weights.size)
    if weights.is_nonneg() or weights.is_nonpos():
        return np.full(weights.size, 1 if weights.is_nonneg() else -1)
    lower, upper = interval(weights)
    return np.array([1 if lower[i] >= 0 else -1 if upper[i] <= 0 else 0 for i in entries])


def _with_rounding(node: cp.Expression, point: Mapping[int, Array]) -> tuple[Array, Array]:
    """cvxpy's value of an expression, and how far it may move if every step has a relative error of `_ROUNDING`.

    Each step is tried around its true arguments, in both directions, so that neither terms that cancel nor the flat
    side of a kink can hide the error of the steps before it.
    """
    if not node.args:
        value = value_at(node, point)
        return value, _ROUNDING * np.abs(value)

    def apply(args: Sequence[Array]) -> Array:
        return np.reshape(dense(node.numeric(args)), node.shape)

    args, errors = zip(*(_with_rounding(arg, point) for arg in node.args), strict=True)
    value, inherited = apply(args), np.zeros(node.shape)
    generator = np.random.default_rng(0)
    uneven = [error * _shares(error.shape, generator) for error in errors]  # Equal errors could cancel in turn.
    for sign in (1, -1):
        for steps in (errors, uneven):
            change = np.abs(apply([arg + sign * step for arg, step in zip(args, steps, strict=True)]) - value)
            inherited = np.maximum(inherited, np.where(np.isfinite(change), change, 0))  # It may leave the domain.
    return value, inherited + _ROUNDING * np.abs(value)


def _shares(shape: tuple[int, ...], generator: np.random.Generator) -> Array:
    """Random numbers between −1 and 1, which keep a symmetric matrix symmetric."""
    shares = generator.uniform(-1, 1, shape)
    return (shares + shares.T) / 2 if shape == shape[::-1] else shares


def confirm(expression: cp.Expression, point: Mapping[int, Array], ours: Array) -> None:
    """Raise unless the flat value that our reading gives an expression at a point is also cvxpy's."""
    theirs = np.ravel(value_at(expression, point))
    differs = np.abs(ours - theirs) > _AGREEMENT * np.abs(theirs)
    if differs.any():
        # A small value may be the difference of large numbers, and then has their rounding errors.
        differs &= np.abs(ours - theirs) > np.ravel(_with_rounding(expression, point)[1])
    if differs.any():
        raise UnsupportedError(
            f"robustopt reads {brief(expression, 60)} as {ours[differs][0]:.8g} in a scenario where cvxpy finds "
            f"{theirs[differs][0]:.8g}. Write it with other functions, and please report it."
        )


class Loss:
    """A scalar expression in decisions and at most one `Random`."""

    def __init__(self, expression: Any):
        if isinstance(expression, numbers.Real):
            expression = cp.Constant(float(expression))
        if not isinstance(expression, cp.Expression):
            raise ModelError(f"loss must be a cvxpy expression in a Random, got {type(expression).__name__}.")
        if expression.size != 1:
            raise ModelError(f"loss must be a real scalar, got shape {expression.shape}. Use cp.sum or @ to total it.")
        randoms = [leaf for leaf in expression.parameters() if isinstance(leaf, Random)]
        if len(randoms) > 1:
            raise ModelError("loss holds several Random objects. Use one for all that is uncertain, and index it.")
        for node in (parts := nodes(expression)):
            refuse_unreadable(node)
        recourses = recourses_in(expression)
        refuse_second_decisions(recourses, expression.variables())
        parts += nodes(*(side for one in recourses for side in one.stage.expressions))
        self.assumed: list[Assumed] = [node.assumed for node in parts if hasattr(node, "assumed")]
        self.expression = expression
        self.random: Random | None = randoms[0] if randoms else None
        self.variables: list[cp.Variable] = expression.variables()
        self.parameters = [leaf for leaf in expression.parameters() if leaf is not self.random]
        self.size = 1 if self.random is None else self.random.size
        self._start(None, declared_signs)

    def _start(self, point: Mapping[int, Array] | None, signs: Signs) -> None:
        self._reader, self._signs = Reader(self.random, point, self.size), signs
        self._structure: Structure | str | None = None

    def sized(self, size: int) -> Loss:
        """For a loss without X: the same loss, read as a function of an X of `size`."""
        twin = copy.copy(self)
        twin.size = size
        twin._start(None, self._signs)
        return twin

    def given(self, signs: Signs) -> Loss:
        """The same loss, where `signs` knows the signs of expressions on the feasible set."""
        twin = copy.copy(self)
        twin._signs, twin._structure = signs, None
        return twin

    def negated(self) -> Loss:
        """Minus the loss, at the same decisions."""
        twin = copy.copy(self)
        twin.expression = -self.expression
        twin._start(self._reader.point, self._signs)
        return twin

    def fixed(self, point: Mapping[int, Array] | None = None) -> Loss:
        """The loss at the current values of its variables, or at those in `point` (by id)."""
        values = {leaf.id: leaf.value for leaf in (*self.variables, *self.parameters)} | dict(point or {})
        for leaf in (*self.variables, *self.parameters):
            if values[leaf.id] is None:
                raise ModelError(f"{leaf.name()} has no value yet. Solve the problem, or set its .value.")
            values[leaf.id] = _checks.array(leaf.name(), dense(values[leaf.id]), (leaf.ndim,))
        twin = copy.copy(self)
        twin._start(values, self._signs)
        return twin

    @property
    def recourses(self) -> list[Recourse]:
        return recourses_in(self.expression)

    def _read(self) -> Structure | str:
        if self._structure is None and self.recourses:
            self._structure = "the loss has a second stage (ro.recourse)"
        if self._structure is None:
            try:
                self._structure = structure_of(self._reader.read(self.expression), self._signs)
            except Unstructured as failure:
                self._structure = f"{brief(failure.node)} is neither piecewise affine nor quadratic in X"
            except NotPiecewise as failure:
                self._structure = str(failure)
        return self._structure

    @property
    def structure(self) -> Structure | None:
        """The loss as affine, piecewise and quadratic parts; None if it is not, and `obstacle` says why."""
        found = self._read()
        return found if isinstance(found, Structure) else None

    @property
    def obstacle(self) -> str:
        found = self._read()
        return f"the loss is {found.kind} in X" if isinstance(found, Structure) else found

    @property
    def kind(self) -> str:
        return "general" if self.structure is None else self.structure.kind

    @property
    def is_affine(self) -> bool:
        """Whether the loss is affine in X."""
        try:
            return not self._reader.read(self.expression).features or self.kind == "affine"
        except Unstructured:
            return False

    def affine_parts(self) -> tuple[Value, Value]:
        """(c, v) of an affine loss c + v'X."""
        assert self.structure is not None and self.structure.is_affine
        return self.structure.constant, self.structure.slope

    def on(self, rows: Array) -> Value:
        """The loss in each scenario."""
        step = len(rows) if self._reader.point is None else max(1, _CHUNK // self.size)
        chunks = [rows[start : start + step] for start in range(0, len(rows), step)]
        parts = [shaped(Batch(self._reader, chunk).of(self.expression), len(chunk)) for chunk in chunks]
        if symbolic(*parts):
            return parts[0]
        values = np.concatenate(parts)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise ModelError(f"The loss is {values[row]} in scenario {row}: it lies outside the loss's domain.")
        return values

    def confirm(self, row: Array) -> None:
        """Hold the reading of a fixed loss against cvxpy's own value in one scenario.

        The compiler and the evaluator share the reading, so nothing else would show a mistake in it.
        """
        if self.random is None:
            return
        point = {**(self._reader.point or {}), self.random.id: row.reshape(self.random.shape)}
        with np.errstate(all="ignore"):
            try:
                ours = Batch(self._reader, row[None]).of(self.expression).item()
            except InfeasibleOutcome:
                return
            confirm(self.expression, point, np.array([ours]))


class Centred(Loss):
    """slope'(X − origin): an affine loss less its value at a point, which keeps a large mean out of the rows."""

    def __init__(self, loss: Loss, origin: Array):
        assert loss.structure is not None
        self.__dict__.update(loss.__dict__)
        self._origin, self._slope = origin, loss.structure.slope
        self._structure = replace(loss.structure, constant=-dot(origin, self._slope))

    def on(self, rows: Array) -> Value:
        return dot(rows - self._origin, self._slope)
