"""Recognizing a loss that depends on X through one return v'X alone, such as a piecewise linear utility."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustopt._checks import Array
from robustopt.losses.algebra import Value, affine, pick, shaped, stack, symbolic, value_at
from robustopt.losses.forms import MOST_PIECES
from robustopt.losses.structure import Structure

_ROUNDING = 1e-12  # Two slopes are proportional if each entry agrees to this share of its own size.
_FAR = 2.0**100  # A decision so large that whatever is added to its terms is lost in rounding.


@dataclass(frozen=True, eq=False)
class OneReturn:
    """The loss is its constant plus the largest of the lines multiples[k]·v'X + (the constants of pieces[k]).

    Attributes:
        lead: The piece whose slope is v.
        multiples: One for each line.
        pieces: A row for each line, with the piece that it takes from each maximum.
    """

    lead: int
    multiples: Array
    pieces: Array

    @property
    def key(self) -> tuple[int, bytes, bytes]:
        """What stays the same as long as a program built on this reading holds."""
        return self.lead, self.multiples.round(13).tobytes(), self.pieces.tobytes()


def one_return(structure: Structure) -> OneReturn | None:
    """The loss as lines in one return, for all decisions and at the parameters' present values; None if it is not."""
    maxima = structure.maxima
    if not (maxima and structure.is_convex_piecewise and affine(maxima.slope, structure.slope)):
        return None
    slopes = _probed(stack([maxima.slope, shaped(structure.slope, 1, structure.size)]))
    if slopes is None:
        return None
    sizes = np.abs(slopes).max(axis=(0, 1, 3))
    lead = int(sizes[:-1].argmax())
    if not sizes[lead]:
        return None
    probe, pair, component = np.unravel_index(np.abs(slopes[:, :, lead]).argmax(), slopes[:, :, lead].shape)
    multiples = slopes[probe, pair, :, component] / slopes[probe, pair, lead, component]
    if not _are_multiples(slopes, multiples, slopes[:, :, [lead]]):
        return None
    pieces = _lines(structure, multiples[:-1])
    return None if pieces is None else OneReturn(lead, multiples[pieces].sum(axis=1) + multiples[-1], pieces)


def _probed(matrix: Value) -> Array | None:
    """An affine matrix with all decisions at 0, and with each variable alone at two random and far values.

    So the constant part and each variable's part are seen apart, whatever their sizes, and an identity that holds at
    these points holds almost surely at all. The axes are the probe, the two values, and the matrix's own.
    """
    if not symbolic(matrix):
        return np.asarray(matrix)[None, None]
    if any(parameter.value is None for parameter in matrix.parameters()):
        return None
    generator, variables = np.random.default_rng(0), matrix.variables()
    origin = {variable.id: np.zeros(variable.shape) for variable in variables}
    found = [[value_at(matrix, origin)] * 2]
    for variable in variables:
        points = _FAR * generator.uniform(1, 2, (2, *variable.shape))
        found.append([value_at(matrix, origin | {variable.id: point}) for point in points])
    return np.array(found)


def _are_multiples(rows: Array, multiples: Array, base: Array) -> bool:
    """Whether in each probe, row k is multiples[k] times the base."""
    expected = multiples[:, None] * base
    return bool((np.abs(rows - expected) <= _ROUNDING * np.abs(expected).max(axis=1, keepdims=True)).all())


def _lines(structure: Structure, multiples: Array) -> Array | None:
    """The choices of one piece from each maximum that can be the largest; None if they are too many."""
    groups = structure.maxima.groups
    if len(groups) > 1 and (heights := _fixed_heights(structure, multiples)) is not None:
        return upper_lines(multiples, heights, groups)
    if math.prod(map(len, groups)) > MOST_PIECES:
        return None
    return np.array(list(itertools.product(*groups)))


def _fixed_heights(structure: Structure, multiples: Array) -> Array | None:
    """The pieces' constants where the decisions are 0, if those move all kinks alike and so keep their order."""
    constants, first = structure.maxima.constant, np.empty(len(multiples), dtype=int)
    for group in structure.maxima.groups:
        first[group] = group[0]
    if not affine(constants):
        return None
    rises, turns = _probed(shaped(constants - pick(constants, first), len(first), 1)), multiples - multiples[first]
    if rises is None:
        return None
    moved, lead = rises[1:] - rises[:1], int(np.abs(turns).argmax())
    if not turns[lead]:
        return None
    return rises[0, 0, :, 0] if _are_multiples(moved, turns / turns[lead], moved[:, :, [lead]]) else None


def upper_lines(slopes: Array, heights: Array, groups: Sequence[Array]) -> Array:
    """For a sum of maxima of lines: a row for each stretch between kinks, with each group's largest."""
    kinks = []
    for group in groups:
        turns, rises = (
            np.subtract.outer(slopes[group], slopes[group]),
            np.subtract.outer(heights[group], heights[group]),
        )
        kinks.append(-rises[turns > 0] / turns[turns > 0])
    ends = np.unique(np.concatenate(kinks))
    between = (ends[:-1] + ends[1:]) / 2
    chosen = []
    for group in groups:
        slope, height = slopes[group], heights[group]
        inner = (np.outer(between, slope) + height).argmax(axis=1)
        chosen.append(group[[np.lexsort((height, -slope))[-1], *inner, np.lexsort((height, slope))[-1]]])
    return np.unique(np.transpose(chosen), axis=0)
