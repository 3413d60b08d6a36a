"""Finding the part of a loss that keeps it from being convex in the decisions."""

from __future__ import annotations

import cvxpy as cp

from robustopt.errors import ModelError
from robustopt.losses.algebra import brief
from robustopt.losses.recourse import recourses_in


class NotConvex(ModelError):
    """Raised where a rule meets the flaw; `explained` then names it in the user's own expression."""


def _culprit(node: cp.Expression, convex: bool = True) -> cp.Expression:
    """The innermost subexpression that lacks the curvature its place calls for."""
    if not node.args or not (node.is_atom_convex() if convex else node.is_atom_concave()):
        return node
    for index, arg in enumerate(node.args):
        rising, falling = node.is_incr(index), node.is_decr(index)
        if arg.is_affine() or (rising and falling):
            continue
        if not (rising or falling):
            return node if arg.is_convex() or arg.is_concave() else _culprit(arg)
        if not (arg.is_convex() if rising == convex else arg.is_concave()):
            return _culprit(arg, rising == convex)
    return node


def explained(expression: cp.Expression) -> ModelError:
    culprit = _culprit(expression)
    if recourses_in(culprit):
        advice = "The loss must increase with a recourse, as 2 * later and cp.square(cp.pos(later)) do."
    elif culprit.is_dcp():  # It has a curvature, but the wrong one for its place.
        advice = (
            "A loss may add convex functions such as cp.pos, and subtract concave ones such as cp.minimum. "
            "If you wrote a profit, the loss is its negative."
        )
    else:
        advice = (
            "Two decisions may not multiply each other, and where X may have either sign, what multiplies it must "
            "be affine in the decisions."
        )
    return ModelError(f"The loss is not convex in the decisions, by cvxpy's rules: see {brief(culprit)}. {advice}")
