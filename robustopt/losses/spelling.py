"""An expression or a constraint as text, about as the user wrote it. cvxpy's own text shows its inner workings."""

from __future__ import annotations

import numbers
import re
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustopt._cvxpy import Atom, DivExpression, Equality, Inequality, NegExpression, index, special_index

_SUM, _PRODUCT, _NEGATIVE, _ATOM = range(4)  # How tightly a text binds.
_MOST_ENTRIES = 4  # Of a constant that is written out.
_WRAPPERS = ("Promote", "broadcast_to", "psd_wrap", "nonneg_wrap", "nonpos_wrap", "symmetric_wrap")
_NAMES = {"Pnorm": "norm", "QuadForm": "quad_form", "MatrixFrac": "matrix_frac", "GeoMean": "geo_mean"}
_POWERS = {2: "square", 0.5: "sqrt", -1: "inv_pos"}
_RELATIONS = {cp.Zero: "== 0", cp.NonNeg: ">= 0", cp.NonPos: "<= 0", cp.PSD: ">> 0"}


def spelled(thing: Any) -> str:
    """An expression, a constraint or an objective. Anything else keeps its own text."""
    if isinstance(thing, cp.Minimize | cp.Maximize):
        return f"{thing.NAME} {_text(thing.args[0])}"
    if isinstance(thing, cp.Constraint) and not _names_itself(thing):
        return f"{thing.label}: {_constraint(thing)}" if thing.label else _constraint(thing)
    return _text(thing) if isinstance(thing, cp.Expression) else str(thing)


def _names_itself(node: Any) -> bool:
    return getattr(type(node), "name", str).__module__.startswith("robustopt")


def _constraint(constraint: cp.Constraint) -> str:
    sides = [_text(side) for side in constraint.args]
    if isinstance(constraint, Inequality):
        # cvxpy holds x >= 1 as 1 <= x. People put decisions first, and numbers last.
        left, right = ((bool(side.variables()), bool(side.parameters())) for side in constraint.args)
        return f"{sides[1]} >= {sides[0]}" if not left[0] and left < right else " <= ".join(sides)
    if isinstance(constraint, Equality):
        return " == ".join(sides)
    relation = _RELATIONS.get(type(constraint))
    return f"{sides[0]} {relation}" if relation else f"{type(constraint).__name__}({', '.join(sides)})"


def _text(node: Any, least: int = _SUM) -> str:
    """In parentheses, if it binds less tightly than `least`."""
    text, binding = _spelled(node)
    return text if binding >= least else f"({text})"


def _spelled(node: Any) -> tuple[str, int]:
    if isinstance(node, cp.Constant):
        text = getattr(node, "_name", None) or _constant(node.value)
        return text, _NEGATIVE if text[0] == "-" else _ATOM
    if not isinstance(node, Atom) or _names_itself(node):
        return node.name(), _ATOM
    first = node.args[0]
    if type(node).__name__ in _WRAPPERS or (isinstance(node, cp.reshape) and node.size == 1):
        return _spelled(first)
    if isinstance(node, cp.AddExpression):
        head, *rest = map(_text, node.args)
        rest = [term for term in rest if term not in ("0", "-0")]
        return head + "".join(f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in rest), _SUM
    if isinstance(node, NegExpression):
        text, binding = _spelled(first)
        return (f"-({text})", _NEGATIVE) if binding == _SUM or text[0] == "-" else (f"-{text}", min(binding, _NEGATIVE))
    if isinstance(node, cp.MulExpression | DivExpression):
        sign = "/" if isinstance(node, DivExpression) else "*" if isinstance(node, cp.multiply) else "@"
        return f"{_text(first, _PRODUCT)} {sign} {_text(node.args[1], _NEGATIVE)}", _PRODUCT
    if isinstance(node, index | special_index):
        return f"{_text(first, _ATOM)}[{_key(node.get_data()[-1], getattr(first, 'labels', None))}]", _ATOM
    if type(node).__name__ == "transpose" and node.ndim <= 2:
        return f"{_text(first, _ATOM)}.T", _ATOM
    return _call(node), _ATOM


def _call(node: Any) -> str:
    name, args = type(node).__name__.removesuffix("Approx"), [_text(arg) for arg in node.args]
    name, settings = _NAMES.get(name, name.lower()), list(node.get_data() or ())
    if name in ("hstack", "vstack", "concatenate"):
        args = [f"[{', '.join(args)}]"]
    elif name == "maximum" and args[1:] == ["0"]:
        name, args = "pos", args[:1]
    elif name == "quad_over_lin" and args[1] == "1":
        name, args = "sum_squares", args[:1]
    elif name == "power" and isinstance(node.p, cp.Constant) and float(node.p.value) in _POWERS:
        name, settings = _POWERS[float(node.p.value)], []
    if name in ("power", "norm", "reshape", "huber", "sum_largest", "lambda_sum_largest"):
        args += [_text(item) if isinstance(item, cp.Expression) else str(item) for item in settings[:1]]
    if getattr(node, "axis", None) is not None and node.args[0].ndim > 1:
        args.append(f"axis={node.axis}")
    return f"{name}({', '.join(args)})"


def _key(key: Any, labels: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(_key(part, None) for part in key)
    if isinstance(key, slice):
        ends = (key.start, key.stop) if key.step is None else (key.start, key.stop, key.step)
        return ":".join("" if end is None else str(end) for end in ends)
    if labels and isinstance(key, numbers.Integral) and isinstance(labels[key], str):
        return repr(labels[key])
    if isinstance(key, numbers.Integral):
        return str(key)
    return "..." if key is Ellipsis else "None" if key is None else _constant(key)


def _constant(value: Any) -> str:
    if sp.issparse(value) or (np.ndim(value) > 1 and np.size(value) > _MOST_ENTRIES):
        return f"<{'x'.join(map(str, value.shape))} matrix>"
    if (value := np.asarray(value)).ndim == 0:
        return str(value) if value.dtype == bool else _number(value.item())
    if value.ndim > 1:
        return f"[{', '.join(map(_constant, value))}]"
    shown = [*value[:2], ..., value[-1]] if len(value) > _MOST_ENTRIES else value
    return f"[{', '.join('...' if one is ... else _rounded(one) for one in shown)}]"


def _number(value: Any) -> str:
    text = f"{value:.6g}" if complex(f"{value:.6g}") == value else f"{value:.10g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text)


def _rounded(entry: Any) -> str:
    return _constant(float(f"{entry:.4g}") if isinstance(entry, float) and not entry.is_integer() else entry)
