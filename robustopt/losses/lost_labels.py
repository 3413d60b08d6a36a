"""Warnings where a labelled operand went through one of cvxpy's own functions, and so is matched by position."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from robustopt._checks import Labels
from robustopt._cvxpy import DivExpression, Elementwise, NegExpression, came_from_pandas
from robustopt.errors import warn
from robustopt.losses.algebra import brief, nodes
from robustopt.losses.labels import Labelled
from robustopt.losses.variable import Variable

_ENTRYWISE = Elementwise | cp.AddExpression | NegExpression | DivExpression | cp.multiply


def warn_of_lost_labels(roots: Sequence[Any], leaves: Sequence[Any]) -> None:
    """`roots` are expressions, objectives or constraints, and `leaves` the variables and parameters under them."""
    labelled = [leaf for leaf in leaves if isinstance(leaf, Labelled) and leaf.labels is not None]
    if not labelled:
        return
    for root in roots:
        if any(isinstance(node, cp.Constant) and came_from_pandas(node) for node in nodes(*root.args)):
            warn(
                f"A pandas operand has lost its labels in {brief(root)}, and is matched by position. Operators keep "
                "them on X and on ro.Variable(labels), as in `w - series` and `w * series`; cp.Variable and cvxpy's "
                "functions drop them. If the order is right, say so with .to_numpy()."
            )
    if any(isinstance(leaf, Variable) for leaf in labelled):
        known: dict[int, Labels | None] = {}
        for root in roots:
            _labels_of(root, known)


def _labels_of(node: Any, known: dict[int, Labels | None]) -> Labels | None:
    """The labels of a node's entries. Warns on the way, wherever the same labels meet in two orders."""
    if id(node) not in known:
        found = [labels for arg in node.args if (labels := _labels_of(arg, known)) is not None]
        pairs_entries = isinstance(node, _ENTRYWISE | cp.MulExpression | cp.Constraint)
        if pairs_entries and len(set(found)) > len(set(map(frozenset, found))) and not _is_one_vector(node):
            warn(
                f"In {brief(node)}, operands with the same labels in different orders are matched by position, since "
                "cvxpy's functions drop labels. Give them one order, as in `w[list(labels)]`."
            )
        own = node.labels if isinstance(node, Labelled) else None
        known[id(node)] = own or (found[0] if found and isinstance(node, _ENTRYWISE) else None)
    return known[id(node)]


def _is_one_vector(node: Any) -> bool:
    return sum(isinstance(leaf, Labelled) for leaf in (*node.variables(), *node.parameters())) == 1
