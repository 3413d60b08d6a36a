"""The search for the best assets to hold: rounding, dropping, swaps, and branch and bound."""

from __future__ import annotations

import heapq
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from robustopt._checks import Array
from robustopt._cones import ConeProgram
from robustopt.solving.methods.holdings.limit import Limit
from robustopt.solving.methods.holdings.relaxation import Point, Relaxation
from robustopt.solving.solvers import Accuracy, Request, Solution, Solver, Status

_FIRST_SECONDS = 5.0  # Allowed for the first portfolio, however short the time limit is.
_MANY_ASSETS = 100  # A relaxation that holds more is slow to solve.
_DROPPED = 0.2  # The share of the surplus assets that is dropped at once.
_FEW_CANDIDATES, _MANY_CANDIDATES = 5, 30  # The assets that are tried in the place of each one held.
_WIDE_GAP = 0.15  # Beyond it, branching is slow to find better portfolios, and many candidates are tried.
_MOST_WAITING = 20_000  # Nodes. With more, the search goes depth first, which needs no more memory.


@dataclass(frozen=True, order=True)
class _Node:
    """The portfolios that hold `held` and any of `free`. Its relaxation starts from the working sets of `near`."""

    bound: float
    held: Array = field(compare=False)
    free: Array = field(compare=False)
    near: Point = field(compare=False)


class Search:
    """The arguments are a scaled program, the `units` of its columns, and the constant `offset` of its objective.

    Attributes:
        root: The relaxation in which every asset is free.
        best: The best portfolio so far, which holds the assets in the mask `held`.
        steps: The names of the steps that found a better portfolio, and the number of nodes.
    """

    def __init__(
        self, program: ConeProgram, limit: Limit, units: Array, solver: Solver, request: Request, offset: float
    ):
        self._limit, self._solver, self._request, self._offset = limit, solver, request, offset
        self._relaxation = Relaxation(program, limit, units, self._call)
        self.best = self.root = self._relaxation.first_point()
        self.held = self._none = np.zeros(len(limit.switches), dtype=bool)
        self.steps: list[str] = []
        self._first_deadline = max(request.deadline, time.perf_counter() + _FIRST_SECONDS)
        self._is_rounding = True
        self._tried: set[bytes] = set()
        self._nodes = 0
        self._heap: list[_Node] = []
        self._stack = [_Node(-math.inf, self._none, ~self._none, self.root)]
        self._closed = math.inf  # The least bound of the nodes that are done with.

    @property
    def bound(self) -> float:
        """No portfolio has a lower value."""
        return min(self._closed, self.best.value, *(node.bound for node in self._stack + self._heap[:1]))

    @property
    def is_done(self) -> bool:
        """Whether no node is left that could hold a better portfolio."""
        return all(node.bound >= self._cutoff for node in self._stack + self._heap[:1])

    @property
    def _cutoff(self) -> float:
        """A value that is not below this is no better than the best, within the tolerance."""
        return math.inf if self.best.x is None else self.best.value - self._gap(self.best.value)

    def _gap(self, value: float) -> float:
        return max(self._request.tolerance / 4 * abs(value + self._offset), self._request.gap)

    @property
    def _deadline(self) -> float:
        return self._first_deadline if self._is_rounding or self.best.x is None else self._request.deadline

    def _goes_on(self) -> bool:
        return not self.is_done and time.perf_counter() < self._deadline

    def _call(self, program: ConeProgram) -> Solution:
        self._request.show(self._nodes, self.best.value, self.bound)
        # A few in a hundred of the tightened programs stall when they are solved quickly.
        for accuracy in (Accuracy.QUICK, Accuracy.CAREFUL):
            solution = self._solver.solve(program, replace(self._request, accuracy=accuracy, deadline=self._deadline))
            if solution.x is None and solution.status is not Status.FAILED:
                break
            if solution.x is not None and solution.slack(program) <= self._gap(program.objective(solution.x)):
                break
        return solution

    def open(self) -> bool:
        """Find a good portfolio. Returns False if the relaxation was neither solved nor found infeasible."""
        if not self._round("rounding", tighten=False):
            return self.is_done
        if self.root.working.sum() > _MANY_ASSETS:
            self._is_rounding = False
            self._swap()
        if self._relaxation.can_be_tightened and self._goes_on():
            self._round("tightened rounding", tighten=True)
        self._is_rounding = False
        self._drop()
        self._swap()
        return True

    def _round(self, step: str, tighten: bool) -> bool:
        """Try the largest weights of the relaxation. Returns whether that was solved."""
        near = replace(self.root, working=self._largest(self.root, _MANY_ASSETS)) if tighten else self.root
        point = self._relaxation.solve(self._none, ~self._none, near, tighten=tighten)
        self.root = self.root if point.x is None else point
        self._stack = [_Node(max(point.bound, self._stack[0].bound), self._none, ~self._none, self.root)]
        if point.x is not None:
            self._try(step, self._rounded(point, self._none, ~self._none), point)
        return point.x is not None

    def _drop(self) -> None:
        """Drop the smallest weights and solve again, until few enough are left."""
        point, most = self.root, self._limit.most
        while point.x is not None and (surplus := point.working.sum() - most) > 0:
            if not self._goes_on():
                return
            free = self._largest(point, most + min(int((1 - _DROPPED) * surplus), _MANY_ASSETS))
            point = self._relaxation.solve(self._none, free, point, self._cutoff)
        if point.x is not None:
            self._try("dropping", self._rounded(point, self._none, ~self._none), point)

    def _swap(self) -> None:
        """Move to a better neighbour of the best portfolio, while there is one."""
        neighbours = self._neighbours()
        while self.best.x is not None and self._goes_on() and (held := next(neighbours, None)) is not None:
            if self._try("swaps", held, self.best):
                neighbours = self._neighbours()

    def _neighbours(self) -> Iterator[Array]:
        """The best portfolio with an asset more, an asset less, or both: the most promising first."""
        held, best, outside = self.held, self.best, np.flatnonzero(~self.held)
        is_wide = best.value - self.bound > _WIDE_GAP * abs(best.value + self._offset)
        candidates, later = _MANY_CANDIDATES if is_wide else _FEW_CANDIDATES, []
        # What should replace an asset shows in the prices of the portfolio without it.
        for leaving in [[], *([asset] for asset in self._ranked(best, held)[::-1])]:
            rest = _with(held, leaving, False)
            if rest.sum() < self._limit.most:
                point = self._relaxation.solve(rest, self._none, best, cutoff=-math.inf)
                appeal = best.appeal if point.appeal is None else point.appeal
                assert appeal is not None
                entering = outside[np.argsort(-appeal[outside])[:candidates]]
                yield from [rest] if point.bound < self._cutoff else []
                yield from (_with(rest, asset, True) for asset in entering[:1])
                later += [(rank, rest, asset) for rank, asset in enumerate(entering[1:])]
        yield from (_with(rest, asset, True) for _, rest, asset in sorted(later, key=lambda move: move[0]))

    def branch(self, most_nodes: float) -> None:
        """Branch and bound: depth first until there is a portfolio, and then from the node with the least bound."""
        while self._goes_on() and self._nodes < most_nodes:
            node = self._stack[-1] if self._stack else self._heap[0]
            point = self._relaxation.solve(node.held, node.free, node.near, self._cutoff)
            if point.x is not None and self._try("branching", self._rounded(point, node.held, node.free), point):
                self._swap()
            self._split(self._stack.pop() if self._stack else heapq.heappop(self._heap), point)
            self._nodes += 1
        if self._nodes:
            self.steps.append(f"{self._nodes} node{'s' * (self._nodes > 1)}")

    def _split(self, node: _Node, point: Point) -> None:
        """Close a node, or split it on its largest free weight: left out, or held."""
        bound = max(node.bound, point.bound)
        is_beaten = bound >= self._cutoff or (point.x is not None and point.value >= self._cutoff)
        if is_beaten or not node.free.any() or node.held.sum() == self._limit.most:
            self._closed = min(self._closed, bound)
            return
        asset = self._ranked(self.root if point.x is None else point, node.free)[0]
        free, near = _with(node.free, asset, False), Point(bound, point.working, point.rows)
        for held in (node.held, _with(node.held, asset, True)):
            if self.best.x is None or len(self._heap) >= _MOST_WAITING:
                self._stack.append(_Node(bound, held, free, near))
            else:
                heapq.heappush(self._heap, _Node(bound, held, free, near))

    def _ranked(self, point: Point, among: Array) -> Array:
        """The assets of a mask, from the largest weight down, and then from the largest boolean down."""
        assert point.x is not None and point.sizes is not None
        assets = np.flatnonzero(among)
        return assets[np.lexsort((-point.x[self._limit.switches[assets]], -point.sizes[assets]))]

    def _largest(self, point: Point, count: int) -> Array:
        return _with(self._none, self._ranked(point, point.working)[:count], True)

    def _rounded(self, point: Point, held: Array, free: Array) -> Array:
        """`held`, and as many of the largest free weights as the limit allows."""
        candidates = free if self._limit.is_exact else free & point.working
        return _with(held, self._ranked(point, candidates)[: self._limit.most - held.sum()], True)

    def _try(self, step: str, held: Array, near: Point) -> bool:
        """Solve for the weights of these assets. Returns whether that is the new best portfolio."""
        if (key := np.packbits(held).tobytes()) in self._tried:
            return False
        self._tried.add(key)
        point = self._relaxation.solve(held, self._none, near, self._cutoff)
        if point.value >= self._cutoff:
            return False
        self.best, self.held = point, held
        self.steps += [step] * (step not in self.steps)
        return True


def _with(mask: Array, assets: Array | list[int], value: bool) -> Array:
    changed = mask.copy()
    changed[assets] = value
    return changed
