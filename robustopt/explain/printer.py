"""A user's cvxpy expressions and constraints as formulas, under the user's own names."""

from __future__ import annotations

import itertools
import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from robustopt.ambiguity import Region
from robustopt.compiler import ForAll
from robustopt.explain.typeset import literal
from robustopt.losses import Random
from robustopt.losses.algebra import dense

# How tightly a formula binds.
SUM, NEGATIVE, PRODUCT, POWER, ATOM = range(5)
Printed = tuple[str, int]

RISK = "risk"  # The name of a risk term.
_MOST_INLINE = 6  # Entries of a constant that is written out.
_RELATIONS = {"Zero": "= 0", "NonNeg": r"\ge 0", "NonPos": r"\le 0", "PSD": r"\succeq 0"}
_ATTRIBUTES = {
    **dict.fromkeys(("nonneg", "pos"), r"\ge 0"),
    **dict.fromkeys(("nonpos", "neg"), r"\le 0"),
    **{"PSD": r"\succeq 0", "NSD": r"\preceq 0", "diag": r"\text{ diagonal}", "symmetric": r"\text{ symmetric}"},
    **{"boolean": r"\text{ binary}", "integer": r"\text{ integer}", "sparsity": r"\text{ sparse}"},
}


def number(value: Any) -> Printed:
    if not isinstance(value, numbers.Real):
        return literal(value), SUM
    digits, _, exponent = f"{abs(value):.6g}".partition("e")
    text = r"\infty" if math.isinf(value) else digits
    if exponent:
        text = (rf"{digits} \cdot " if digits != "1" else "") + f"10^{{{int(exponent)}}}"
    return ("-" + text, NEGATIVE) if value < 0 else (text, PRODUCT if exponent else ATOM)


def space(shape: tuple[int, ...]) -> str:
    sides = r" \times ".join(map(str, shape))
    return rf"\mathbb{{R}}^{{{sides}}}" if shape else r"\mathbb{R}"


def _bare(node: Any) -> Any:
    """An expression without the broadcasting, or the conjugate of real numbers, that cvxpy wrapped it in."""
    kind = type(node).__name__
    wrapped = kind in ("Promote", "broadcast_to", "conj") or (kind == "reshape" and node.size == 1)
    return _bare(node.args[0]) if wrapped else node


def _is(node: Any, value: float) -> bool:
    return isinstance(node := _bare(node), cp.Constant) and node.size == 1 and dense(node.value).item() == value


def _is_unnamed(leaf: Any) -> bool:
    return leaf.name() in (f"var{leaf.id}", f"param{leaf.id}")


def _unnamed_policy(leaf: Any) -> str | None:
    """The stand-in name of the policy whose intercept this is: its own serial number, or that of a second decision."""
    found = re.fullmatch(rf"(policy{leaf.id - 1}|var\d+)\.intercept", leaf.name())
    return found[1] if found else None


class Printer:
    """Prints expressions, and gives a name to each large constant that it meets.

    Attributes:
        known: Formulas that stand for whole nodes, by `id`: the risk terms.
        constants: The named constants, as (symbol, value).
        unnamed: The names given to the variables and parameters that the user left without one.
        regions: The symbol of each region, by the constraints that define it.
    """

    def __init__(self, leaves: Iterable[Any], random: str = "X"):
        self.known: Mapping[int, Printed] = {}
        self.constants: list[tuple[str, Any]] = []
        self.regions: dict[tuple[str, ...], str] = {}
        self._random = random
        self._names: dict[int, str] = {}
        self._symbols: dict[Any, str] = {}
        self.unnamed: list[str] = []
        self._seen = Counter([RISK])
        leaves = sorted(leaves, key=_is_unnamed)
        self._policies = {name: self._given("policy") for name in filter(None, map(_unnamed_policy, leaves))}
        for leaf in leaves:
            self._name(leaf)

    def _name(self, leaf: Any) -> str:
        if leaf.id not in self._names:
            owner, dot, part = leaf.name().rpartition(".")
            if _is_unnamed(leaf):
                name = self._given("decision" if isinstance(leaf, cp.Variable) else "parameter")
            else:
                name = self._policies.get(owner, owner) + dot + part
                self._seen[name] += 1
                name += f"#{self._seen[name]}" * (self._seen[name] > 1)
            self._names[leaf.id] = literal(name)
        return self._names[leaf.id]

    def _given(self, noun: str) -> str:
        self.unnamed.append(literal(name := self._numbered(noun)))
        return name

    def _numbered(self, noun: str) -> str:
        name = next(name for count in itertools.count(1) if not self._seen[name := f"{noun}{count}"])
        self._seen[name] += 1
        return name

    def __call__(self, node: Any, least: int = SUM) -> str:
        """The formula, in parentheses if it binds less tightly than `least`."""
        text, binding = self._printed(_bare(node))
        return text if binding >= least else f"({text})"

    def constraint(self, constraint: cp.Constraint) -> str:
        if isinstance(constraint, ForAll):
            where = rf"\forall {self._random} \in {self.region(constraint.region)}"
            return rf"{self.constraint(constraint.stated)} \ {where}"
        kind, sides = type(constraint).__name__, [self(side) for side in constraint.args]
        if kind == "Inequality":
            turned = constraint.args[0].is_constant() and not constraint.args[1].is_constant()
            return rf"{sides[1]} \ge {sides[0]}" if turned else rf"{sides[0]} \le {sides[1]}"
        if kind == "Equality":
            return " = ".join(sides)
        if kind in _RELATIONS:
            return f"{sides[0]} {_RELATIONS[kind]}"
        if kind == "SOC" and constraint.args[0].size == 1:
            return rf"\| {sides[1]} \|_2 \le {sides[0]}"
        return rf"({', '.join(sides)}) \in {literal(kind)}"

    def region(self, region: Region) -> str:
        conditions = tuple(map(self.constraint, region.constraints))
        return self.regions.setdefault(conditions, rf"\mathcal{{U}}_{{{len(self.regions) + 1}}}")

    def domain(self, variable: cp.Variable) -> list[str]:
        """The constraints that a variable was declared with."""
        name, rows = self(variable), []
        for attribute, text in _ATTRIBUTES.items():
            if setting := variable.attributes.get(attribute):
                partly = attribute in ("boolean", "integer") and setting is not True
                rows.append(f"{name} {text}" + r"\text{ in some entries}" * partly)
        for bound, sign in zip(variable.attributes.get("bounds") or (), (r"\ge", r"\le"), strict=False):
            if isinstance(bound, cp.Expression):
                rows.append(f"{name} {sign} {self(bound)}")
            elif bound is not None and np.isfinite(bound := np.asarray(dense(bound))).any():
                same = (bound == bound.flat[0]).all()
                rows.append(f"{name} {sign} {self._constant(bound.flat[0] if same else bound)[0]}")
        return rows

    def _constant(self, value: Any) -> Printed:
        if not hasattr(value, "nnz") or math.prod(value.shape) <= _MOST_INLINE:
            value = np.asarray(dense(value))
            if value.size == 1:
                return number(value.item())
            if value.ndim == 1 and value.dtype.kind == "f" and value.size > 3 and (value == value[0]).all():
                return rf"({number(value[0])[0]}, \dots, {number(value[0])[0]})", ATOM
            if value.size <= _MOST_INLINE and value.ndim <= 2:
                rows = [[number(entry)[0] for entry in row] for row in np.atleast_2d(value).tolist()]
                if value.ndim == 1:
                    return f"({', '.join(rows[0])})", ATOM
                return r"\begin{pmatrix} " + r" \\ ".join(map(" & ".join, rows)) + r" \end{pmatrix}", ATOM
        key = (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else id(value)
        if key not in self._symbols:
            self._symbols[key] = literal(self._numbered("vector" if value.ndim == 1 else "matrix"))
            self.constants.append((self._symbols[key], value))
        return self._symbols[key], ATOM

    def _printed(self, node: Any) -> Printed:
        if id(node) in self.known:
            return self.known[id(node)]
        if isinstance(node, Random):
            return self._random, ATOM
        if isinstance(node, cp.Variable | cp.Parameter):
            return self._name(node), ATOM
        if isinstance(node, cp.Constant):
            return self._constant(node.value)
        for kind in type(node).__mro__:
            if (method := getattr(self, f"_print_{kind.__name__.lower()}", None)) and (found := method(node)):
                return found
        return self._by_name(node), ATOM

    def _by_name(self, node: Any) -> str:
        """An atom as an operator, with its settings after a semicolon."""
        name, data = type(node).__name__, list(node.get_data() or ())
        if name.endswith("Approx"):  # The limit on denominators is no part of the function.
            name, data = name.removesuffix("Approx"), [item for item in data if item is not node.max_denom]
        settings = []
        for item in data:
            if isinstance(item, cp.Expression):
                settings.append(self(item))
            elif isinstance(item, numbers.Real) and not isinstance(item, bool):
                settings.append(number(float(item))[0])
            elif isinstance(item, tuple | list | np.ndarray) and all(isinstance(x, numbers.Real) for x in item):
                settings.append(self._constant(np.array(item, dtype=float))[0])
        return f"{literal(name)}({', '.join(map(self, node.args))}{'; ' * bool(settings)}{', '.join(settings)})"

    # One method for each atom that has a notation, named after its class. None falls back to the class's name.

    def _print_addexpression(self, node: Any) -> Printed:
        first, *rest = [term for term in map(self, node.args) if term not in ("0", "-0")] or ["0"]
        return first + "".join(f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in rest), SUM

    def _print_policy(self, node: Any) -> Printed:
        return f"{literal(self._policies.get(node._name, node._name))}({self._random})", ATOM

    def _print_recourse(self, node: Any) -> Printed:
        stage = node.stage
        limits = [*map(self.constraint, stage.constraints), *(row for y in stage.decisions for row in self.domain(y))]
        such_that = " : " * bool(limits) + r", \ ".join(limits)
        return rf"\min_{{{', '.join(map(self, stage.decisions))}}} \{{ {self(stage.cost)}{such_that} \}}", PRODUCT

    def _print_negexpression(self, node: Any) -> Printed:
        return "-" + self(node.args[0], PRODUCT), NEGATIVE

    def _product(self, left: Any, right: Any, sign: str, transposed: bool = False) -> Printed:
        left = _bare(left)
        if any(kind.__name__ == "NegExpression" for kind in type(left).__mro__):
            text, binding = self._product(left.args[0], right, sign, transposed)
            return "-" + (text if binding >= PRODUCT else f"({text})"), NEGATIVE
        first = rf"{self(left, ATOM)}^\top" if transposed else self(left, NEGATIVE)
        second = self(right, PRODUCT)
        sign = r"\cdot" if second[0].isdigit() and sign == r"\," else sign
        return f"{first} {sign} {second}", NEGATIVE if first[0] == "-" else PRODUCT

    def _print_multiply(self, node: Any) -> Printed:
        left, right = map(_bare, node.args)
        if isinstance(right, cp.Constant) and right.size == 1:
            left, right = right, left
        if min(left.size, right.size) == 1:
            return self._product(left, right, r"\,")
        return rf"({self(left, POWER)} \circ {self(right, POWER)})", ATOM

    def _print_mulexpression(self, node: Any) -> Printed:
        left, right = node.args
        for weights, vector in ((left, right), (right, left)):
            if isinstance(weights, cp.Constant) and left.ndim == right.ndim == 1 and not np.ptp(weights.value):
                total, factor = rf"\operatorname{{sum}}({self(vector)})", number(weights.value[0])
                return (total, ATOM) if factor[0] == "1" else (rf"{factor[0]} \, {total}", min(factor[1], PRODUCT))
        if left.ndim == 1 and right.ndim == 2:  # A vector is a column, and so is this product.
            return self._product(right, left, "", transposed=True)
        return self._product(left, right, "" if left.ndim == 1 else r"\,", transposed=left.ndim == 1)

    def _print_divexpression(self, node: Any) -> Printed:
        return rf"\frac{{{self(node.args[0])}}}{{{self(node.args[1])}}}", POWER

    def _print_transpose(self, node: Any) -> Printed | None:
        return (rf"{self(node.args[0], ATOM)}^\top", POWER) if node.ndim == 2 else None

    def _print_sum(self, node: Any) -> Printed:
        if node.args[0].ndim == 0:
            return self._printed(_bare(node.args[0]))
        axis = "" if node.size == 1 else rf", \ \text{{axis}} = {node.axis}"
        return rf"\operatorname{{sum}}({self(node.args[0])}{axis})", ATOM

    def _print_reshape(self, node: Any) -> Printed | None:
        is_stacked = node.ndim == 1 and node.args[0].ndim == 2 and node.order == "F"
        return (rf"\operatorname{{vec}}({self(node.args[0])})", ATOM) if is_stacked else None

    def _print_index(self, node: Any) -> Printed:
        inner, key = node.args[0], node.get_data()[-1]
        if isinstance(inner, Random) and inner.labels and isinstance(key, numbers.Integral):
            return f"{self(inner)}[{literal(inner.labels[int(key)])}]", ATOM
        return f"{self(inner, ATOM)}[{', '.join(map(self._key, key if isinstance(key, tuple) else (key,)))}]", ATOM

    _print_special_index = _print_index

    def _key(self, key: Any) -> str:
        if isinstance(key, slice):
            ends = (key.start, key.stop) if key.step is None else (key.start, key.stop, key.step)
            return "{:}".join("" if end is None else str(end) for end in ends)
        if key is None or key is Ellipsis:
            return literal("None" if key is None else "...")
        key = np.asarray(key)
        if key.ndim == 1 and key.dtype != bool and key.size > 2 and key[0] >= 0 and (np.diff(key) == 1).all():
            return self._key(slice(key[0], key[-1] + 1))
        if key.ndim == 1 and (key := np.flatnonzero(key) if key.dtype == bool else key).size <= _MOST_INLINE:
            return f"[{', '.join(map(str, key))}]"
        return self._constant(key)[0]

    def _print_hstack(self, node: Any) -> Printed | None:
        return ("(" + r", \ ".join(map(self, node.args)) + ")", ATOM) if node.ndim == 1 else None

    def _print_abs(self, node: Any) -> Printed:
        return f"|{self(node.args[0])}|", ATOM

    def _print_maximum(self, node: Any) -> Printed:
        if len(node.args) == 2 and _is(node.args[1], 0):
            return f"({self(node.args[0])})_+", ATOM
        return r"\max\{" + r", \ ".join(map(self, node.args)) + r"\}", ATOM

    def _print_minimum(self, node: Any) -> Printed:
        return r"\min\{" + r", \ ".join(map(self, node.args)) + r"\}", ATOM

    def _norm(self, node: Any, order: str) -> Printed | None:
        return (rf"\| {self(node.args[0])} \|_{{{order}}}", ATOM) if node.size == 1 else None

    def _print_pnorm(self, node: Any) -> Printed | None:
        return self._norm(node, number(float(node.p))[0])

    def _print_norm1(self, node: Any) -> Printed | None:
        return self._norm(node, "1")

    def _print_norm_inf(self, node: Any) -> Printed | None:
        return self._norm(node, r"\infty")

    def _print_power(self, node: Any) -> Printed:
        if _is(node.p, 0.5):
            return rf"\sqrt{{{self(node.args[0])}}}", POWER
        return f"{self(node.args[0], ATOM)}^{{{self(node.p)}}}", POWER

    def _print_quad_over_lin(self, node: Any) -> Printed | None:
        if (norm := self._norm(node, "2")) is None:
            return None
        square = norm[0] + "^2"
        return square if _is(node.args[1], 1) else rf"\frac{{{square}}}{{{self(node.args[1])}}}", POWER

    def _print_quadform(self, node: Any) -> Printed:
        vector = self(node.args[0], ATOM)
        return rf"{vector}^\top {self(node.args[1], POWER)} \, {vector}", PRODUCT

    def _print_wrap(self, node: Any) -> Printed:
        return self._printed(_bare(node.args[0]))
