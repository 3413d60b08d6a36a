"""A loss with recourse as a convex function of X: an affine part, plus programs whose inputs are affine in X."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import ConeProgram, Cones
from robustopt._parametric import Parametric, solve_each
from robustopt.errors import UnsupportedError
from robustopt.losses.algebra import Value, brief, dense, selection, shaped, stack, value_at
from robustopt.losses.forms import Form, Reader, Unstructured
from robustopt.losses.loss import Loss
from robustopt.losses.recourse import Recourse, merged, require_optima, split
from robustopt.losses.structure import Maxima, NotPiecewise, Structure, structure_of


@dataclass(frozen=True, eq=False)
class Stage:
    """`weight` times the optimum of a program at the inputs constant + slope·X."""

    weight: Value
    program: Parametric
    constant: Value
    slope: Value

    def inputs(self, points: Array) -> Array:
        return self.constant + points @ self.slope.T

    def far(self) -> Stage:
        """The stage without its constants, which count for nothing far away."""
        program = Parametric(replace(self.program.whole, b=0 * self.program.h), self.program.inputs)
        return replace(self, program=program, constant=np.zeros(self.program.inputs))


@dataclass(frozen=True, eq=False)
class TwoStage:
    """constant + slope'X + the stages. Its parts are numbers if the decisions are fixed, and otherwise expressions."""

    constant: Value
    slope: Value
    stages: tuple[Stage, ...]

    @property
    def is_linear(self) -> bool:
        return all(stage.program.is_linear for stage in self.stages)

    def far(self) -> TwoStage:
        """The recession function: the rate at which the loss rises in the end, along each direction."""
        return TwoStage(0.0, self.slope, tuple(stage.far() for stage in self.stages))

    def at(self, points: Array) -> tuple[Array, Array]:
        """For fixed decisions, the loss and a slope at each point. The loss is infinite where a stage is infeasible."""
        values, slopes = self.constant + points @ self.slope, np.tile(self.slope, (len(points), 1))
        for stage in self.stages:
            found = solve_each(stage.program, stage.inputs(points))
            require_optima(found, lambda _: "at a point of the set")
            is_feasible = found.values < np.inf
            values[is_feasible] += stage.weight * found.values[is_feasible]
            values[~is_feasible] = np.inf
            slopes += stage.weight * found.slopes @ stage.slope
        return values, slopes


def is_exact_recourse(loss: Loss) -> bool:
    """Whether the loss holds recourses, and no decision rule restricts them."""
    recourses = loss.recourses
    return bool(recourses) and all(one.rule is None for one in recourses)


def two_stage(loss: Loss) -> TwoStage:
    """Read a loss, at the parameters' present values. If it has no such form, the error says why."""
    reader = Reader(loss.random, loss._reader.point, loss.size)
    plain, recourses = split(loss.expression) or _as_one_recourse(loss.expression)
    structure = _convex_piecewise(plain, reader, loss)
    stages = [_stage(weight, recourse, reader) for weight, recourse in recourses]
    stages += [_as_stage(structure.maxima)] if structure.maxima else []
    return TwoStage(structure.constant, structure.slope, tuple(stages))


def _as_one_recourse(expression: cp.Expression) -> tuple[cp.Expression, list[tuple[Value, Recourse]]]:
    """A loss that is no weighted sum, such as the larger of two recourses."""
    if not expression.is_convex():
        raise UnsupportedError("on this set the loss must be convex, and so increase with each recourse")
    return cp.Constant(0.0), [(1.0, merged(expression))]


def _convex_piecewise(plain: Value, reader: Reader, loss: Loss) -> Structure:
    try:
        structure = structure_of(reader.read(plain), loss._signs)
    except (Unstructured, NotPiecewise):
        structure = None
    if structure is None or not structure.is_convex_piecewise:
        raise UnsupportedError("beside a recourse, the rest of the loss must be affine in X or a sum of maxima")
    return structure


def _stage(weight: Value, recourse: Recourse, reader: Reader) -> Stage:
    stage, point = recourse.stage, reader.point or {}
    if stage.has_integers:
        raise UnsupportedError("the second stage has integers, so the set must list its outcomes one by one")
    if random := [one for one in stage.coefficients if reader.is_random(one)]:
        raise UnsupportedError(
            f"{brief(random[0])} multiplies a second decision, so the set must list its outcomes one by one"
        )
    forms = [_affine(known, reader) for known in stage.inputs]
    coefficients = np.concatenate([np.empty(0), *(np.ravel(value_at(one, point)) for one in stage.coefficients)])
    return Stage(
        weight if reader.point is None else float(value_at(weight, point)),
        stage.program(coefficients),
        stack([form.constant for form in forms]),
        stack([form.slope for form in forms]),
    )


def _affine(known: Value, reader: Reader) -> Form:
    with suppress(Unstructured):
        if not (form := reader.read(known)).features:
            return form
    raise UnsupportedError(f"the second stage holds {brief(known)}, which is not affine in X")


def _as_stage(maxima: Maxima) -> Stage:
    """A sum of maxima is the least sum of bounds on the pieces of each."""
    pieces, count = np.concatenate(maxima.groups), maxima.constant.shape[0]
    owners = np.repeat(np.arange(len(maxima)), [len(group) for group in maxima.groups])
    matrix = sp.csc_array(sp.hstack([selection(pieces, count), -selection(owners, len(maxima))]))
    costs, nothing = np.append(np.zeros(count), np.ones(len(maxima))), np.empty(0, dtype=int)
    whole = ConeProgram(None, costs, matrix, np.zeros(len(pieces)), Cones(0, len(pieces)), nothing, nothing)
    return Stage(1.0, Parametric(whole, count), shaped(maxima.constant, count), dense(maxima.slope))
