"""Constraints that must hold at every point of a region, and their exact counterparts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt._checks import Array
from robustopt._cvxpy import Equality, Inequality
from robustopt.ambiguity import Region
from robustopt.ambiguity.stated import listed_constraints
from robustopt.compiler.builder import Builder, TooLarge
from robustopt.compiler.case import Case
from robustopt.compiler.largest import largest
from robustopt.compiler.risk import risks_in
from robustopt.compiler.step import Description, Math, Step
from robustopt.compiler.support_function import only_value
from robustopt.errors import InfiniteRiskError, ModelError, UnsupportedError
from robustopt.evaluation.convex_peaks import AtVertices, OnEllipsoid, Reading, affine_reading, reading_of
from robustopt.evaluation.peaks import OnRegion, Peaks, Sizes
from robustopt.losses import Loss, Random
from robustopt.losses.algebra import brief, dense, shaped
from robustopt.losses.convexity import NotConvex
from robustopt.losses.loss import declared_signs
from robustopt.losses.structure import Signs

BEN_TAL = "Ben-Tal, El Ghaoui and Nemirovski, Robust Optimization"
_PIECES = (
    r"c_{k}, v_{k}: the constant and the slope in $X$ of piece $k$ of the constraint, which depend on the decisions"
)
_DUAL = Description(
    "dual of the worst point",
    BEN_TAL,
    "<<curved: Count each concave function of $X$ in the constraint as one more component of $X$, which may take any "
    "value up to that function's.>> "
    r"Each entry of the constraint says that one or more affine pieces $c_k + v_k^\top X$ are at most 0 on the whole "
    "region. The largest value of a piece on the region is a conic program in $X$, and has the same value as its "
    r"dual: $$\max_X v_k^\top X = \min_y \{ b^\top y : A^\top y = v_k, \ C^\top y = 0, \ y \in K^* \}$$ "
    "So the constraint holds at every point exactly when some dual solution $y$ proves that it does.",
    (),
    Math(
        "",
        (r"c_{k} + b^\top y_{k} \le 0 | k", r"A^\top y_{k} = v_{k}, \ C^\top y_{k} = 0, \ y_{k} \in K^* | k"),
        ("y_{k}: the dual variables for piece $k$",),
        legend=(
            r"b, A, C, K: the region in conic form, as the $X$ for which some $u$ has $b - A X - C u \in K$",
            "K^*: the dual of the cone $K$",
            _PIECES,
        ),
    ),
)
_VERTICES = Description(
    "vertices of the region",
    BEN_TAL,
    r"Write the constraint as $g(X) \le 0$. The function $g$ is convex in $X$ and the region is a polytope, so $g$ is "
    "largest at a vertex. It is therefore enough to state the constraint at each of the [[vertices]] vertices.",
    (),
    Math("", (r"g(x_{k}) \le 0 | k",), legend=("g: the constraint, as a function of $X$", "x_{k}: vertex $k$")),
)
_S_LEMMA = Description(
    "S-lemma",
    BEN_TAL,
    r"The region is an ellipsoid, so its points are $x_0 + E u$ for $\|u\|_2 \le 1$, and the constraint says that a "
    r"quadratic in $u$, its slack, is not negative there. By the S-lemma, that holds exactly when the slack plus "
    r"$\lambda (\|u\|_2^2 - 1)$ is nowhere negative, for some $\lambda \ge 0$. This is one matrix inequality.",
    (),
    Math(
        "",
        (r"M + \lambda J \succeq 0, \ \lambda \ge 0 | ",),
        (r"\lambda: the multiplier of the S-lemma",),
        legend=(
            "M: the matrix of the slack, as a quadratic form in $(1, u)$",
            r"J: the matrix of $\|u\|_2^2 - 1$ in the same form",
        ),
    ),
)
_INEQUALITIES = {OnRegion: _DUAL, AtVertices: _VERTICES, OnEllipsoid: _S_LEMMA}
_EQUALITY = Description(
    "affine hull of the region",
    BEN_TAL,
    r"Each entry of the constraint says that an affine function $c + v^\top X$ is 0 on the whole region. That holds "
    "exactly when the function is 0 at one point $x_0$, and does not change in any direction in which the region "
    "extends. So its slope must be a combination of the rows of $E$.",
    (),
    Math(
        "",
        (r"c + v^\top x_0 = 0 | ", r"E^\top y = v | "),
        ("y: the weights of the rows of $E$",),
        legend=(
            "c, v: the constant and the slope in $X$ of the entry, which depend on the decisions",
            "x_0, E: a point of the region, and the matrix of the equations $E (X - x_0) = 0$ that hold on all of it",
        ),
    ),
)


class ForAll(cp.Constraint):
    """A constraint that holds at every point of a region. Build it with `for_all`, and give it to `ro.Problem`.

    After a solve, `dual_value` has the price of each entry, as for any cvxpy constraint.

    Attributes:
        stated: The constraint in X, as it was given.
        region: The region.
    """

    def __init__(self, stated: Inequality | Equality, region: Region):
        self.stated, self.region = stated, region
        self._readings: tuple[object, list[Reading]] | None = None
        super().__init__(list(stated.args))
        self.label = stated.label

    def worst_point(self) -> Any:
        """For each entry, the point of the region at which it has the least slack, at the variables' current values.

        The result has the constraint's shape followed by that of X. Where X has labels, a scalar constraint gives a
        series, and any other a frame with a row for each entry.
        """
        found = self.peaks()
        if escaping := [peaks for peaks in found if np.isinf(peaks.values).any()]:
            raise InfiniteRiskError(f"{self.title} has no worst point at this decision: {escaping[0].escape()}.")
        side = np.argmax([peaks.values for peaks in found], axis=0)
        points = np.array([peaks.points() for peaks in found])[side, np.arange(self.size)]
        if (labels := self.region.labels) is None:
            return points.reshape(self.shape + self.region.random.shape)[()]
        import pandas as pd

        if not self.shape:
            return pd.Series(points[0], list(labels))
        named = [arg.labels for arg in self.args if arg.shape == self.shape and getattr(arg, "labels", None)]
        index = pd.MultiIndex.from_product(list(map(range, self.shape))) if self.ndim > 1 else None
        return pd.DataFrame(points, list(named[0]) if named else index, list(labels))

    def peaks(self, sizes_of: Sizes | None = None) -> list[Peaks]:
        """By how much each entry is broken at its worst point: one list item, or for an equality one for each side."""
        for variable in self.variables():
            if variable.value is None:
                raise ModelError(f"{variable.name()} has no value yet. Solve the problem, or set its .value.")
        return [reading.peaks(sizes_of) for reading in self.readings()]

    def readings(self, signs: Signs | None = None) -> list[Reading]:
        """What must not be positive. Without `signs`, the last reading at these parameters is good enough."""
        key, kept = self.parameter_values(), self._readings
        if kept is None or kept[0] != key or (signs and kept[1][0].rests_on_signs):
            side, random = self.stated.expr, self.region.random
            try:
                if isinstance(self.stated, Equality):
                    kept = key, [affine_reading(one, random, self.region) for one in (side, -side)]
                else:
                    kept = key, [reading_of(side, random, self.region, signs or declared_signs)]
            except UnsupportedError as error:
                raise self.refusal(error) from None
            self._readings = kept
        return kept[1]

    def parameter_values(self) -> list[bytes]:
        for parameter in self.parameters():
            if parameter.value is None:
                raise ModelError(f"The parameter {parameter.name()} has no value yet.")
        return [np.asarray(dense(parameter.value), float).tobytes() for parameter in self.parameters()]

    def refusal(self, error: UnsupportedError) -> UnsupportedError:
        return UnsupportedError(f"Cannot make {self.title} exact: {error}.")

    @property
    def title(self) -> str:
        return self.label or brief(self.name(), 200)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_readings": None}

    # What follows is cvxpy's interface of a constraint.

    def name(self) -> str:
        return f"{brief(self.stated)} for all {self.region.random.name()} in {self.region}"

    def __repr__(self) -> str:
        return self.name()

    def _construct_dual_variables(self, args: Any) -> None:
        self.dual_variables = [cp.Variable(self.stated.shape)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stated.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self.stated.size

    @property
    def residual(self) -> Array | None:
        """By how much each entry is broken at its worst point."""
        if any(variable.value is None for variable in self.variables()):
            return None
        return np.max([peaks.values for peaks in self.peaks()], axis=0).clip(0).reshape(self.shape)

    def parameters(self) -> list[cp.Parameter]:
        return [*(leaf for leaf in self.stated.parameters() if leaf is not self.region.random), *self.region.parameters]

    def is_dcp(self, dpp: bool = False) -> bool:
        return True  # The counterpart is tested when it is made.

    def is_dgp(self, dpp: bool = False) -> bool:
        return False

    def copy(self, *args: Any, **options: Any) -> Any:
        raise ModelError("A for_all constraint cannot be solved by cp.Problem. Use ro.Problem(objective, constraints).")

    tree_copy = atoms = canonicalize = copy


def for_all(constraints: cp.Constraint | Sequence[cp.Constraint], region: Region) -> list[cp.Constraint]:
    """Make constraints robust, so that they must hold at every value of X in a region.

    An equality must be affine in X. On its smaller side, an inequality may also contain sums of maxima of affine
    pieces, and concave functions of X alone. If the region is a polytope with few vertices, that side may be any convex
    function of X. If the region is an ellipsoid, it may be one quadratic or one 2-norm.

    Args:
        constraints: One cvxpy constraint or a list of them, written with `<=`, `>=` or `==`. Each may be a scalar, a
            vector or a matrix.
        region: The values that X can take.

    Returns:
        A list of constraints for `ro.Problem`, one for each that was given. After a solve, each has a `dual_value`, and
        its method `worst_point()` gives the value of X at which it is tightest. A constraint that does not contain X
        is returned as it is.
    """
    if not isinstance(region, Region):
        raise ModelError(f"region must be a Region, such as ro.Region([cp.abs(X) <= 1]), got {brief(repr(region))}.")
    return [_robust(f"constraints[{i}]", one, region) for i, one in enumerate(listed_constraints(constraints))]


def _robust(place: str, constraint: cp.Constraint, region: Region) -> cp.Constraint:
    randoms = [leaf for leaf in constraint.parameters() if isinstance(leaf, Random)]
    if not randoms:
        return constraint
    if any(random is not region.random for random in randoms):
        raise ModelError(f"{place} holds another Random than the region does. Use one for all that is uncertain.")
    if not isinstance(constraint, Inequality | Equality):
        raise UnsupportedError(f"{place} is a {type(constraint).__name__} constraint. for_all takes <=, >= and ==.")
    if risks_in(constraint):
        raise ModelError(f"{place} holds both X and a risk term. Bound the term by a variable, and use that here.")
    return ForAll(constraint, region)


@dataclass(frozen=True, eq=False)
class Counterpart:
    """A robust constraint, the plain one that takes its place and has its duals, and how that was made."""

    robust: ForAll
    constraint: cp.Constraint
    step: Step


def counterpart(robust: ForAll, builder: Builder) -> Counterpart:
    """The further variables and constraints go to the builder."""
    builder.guard(robust.parameter_values)
    reading, before = robust.readings(builder.feasible_set.signs)[0], len(builder.constraints)
    is_equality = isinstance(robust.stated, Equality)
    rule = _EQUALITY if is_equality else _INEQUALITIES[type(reading)]
    with builder.step(rule, Case((), Loss(0.0), robust.region, "for all")):
        try:
            value = (
                only_value(builder, reading)
                if is_equality and isinstance(reading, OnRegion)
                else largest(builder, reading)
            )
            side = shaped(value, *robust.shape)
        except NotConvex:
            raise _not_convex(robust) from None
        except TooLarge:
            raise
        except UnsupportedError as error:
            raise robust.refusal(error) from None
    constraint = side == 0 if is_equality else side <= 0
    if not all(one.is_dcp() for one in (constraint, *builder.constraints[before:])):
        raise _not_convex(robust)
    return Counterpart(robust, constraint, builder.steps[-1])


def _not_convex(robust: ForAll) -> ModelError:
    return ModelError(
        f"{robust.title} is not convex in the decisions, by cvxpy's rules. What multiplies X must be affine in them, "
        "or in an inequality convex, with a weight that is not negative anywhere in the region."
    )
