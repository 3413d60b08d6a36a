"""A program with many assets as scaled numbers: a sparse part, dense blocks, and the risks left to pools."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustopt._checks import Array
from robustopt._cones import Block, ConeProgram
from robustopt.compiler import Program
from robustopt.evaluation.oracles import ScenarioOracle
from robustopt.losses.algebra import dense
from robustopt.solving import visibility
from robustopt.solving.attempt import Form
from robustopt.solving.conic import Conic
from robustopt.solving.methods.pools import Pools
from robustopt.solving.methods.working_sets.assets import Assets
from robustopt.solving.methods.working_sets.products import Product, without_products
from robustopt.solving.scaling import Scaling, natural_sizes
from robustopt.solving.solvers import Solver
from robustopt.solving.tolerances import NOISE, ROUNDING

_SAMPLE = 200  # Rows of a matrix that are enough to show the size of its columns.


class WideForm(Form):
    """A form whose large matrices stay dense, and whose assets are known.

    Attributes:
        scaled: The scaled program with its products, but with nothing that bounds the deferred risks.
        inputs, bounds: For each deferred risk, the columns that it depends on, and the column that stands for it.
        sketch: The sparse part, with a few entries that stand for each dense one when sizes are judged.
    """

    def __init__(self, program: Program, solver: Solver, workspace: dict[str, Any]):
        stand_in, self.products = without_products(program.problem)
        super().__init__(program, solver, workspace, stand_in)
        self.parameter_values, columns = _parameter_values(program), self.standard.columns
        self.inputs = [columns(part.inputs) for part in program.deferred]
        self.bounds = [columns(part.bound) for part in program.deferred]
        self._analyse()

    def current(self) -> WideForm:
        """The form at the parameters' present values. If only the objective has changed, the sizes stay."""
        if (values := _parameter_values(self.program)) == self.parameter_values:
            return self
        new, old = copy.copy(self), self.standard.data
        new.parameter_values, new.standard = values, self.standard.again()
        data = new.standard.data
        pairs = (
            (data.b, old.b),
            (data.A.data, old.A.data),
            (data.A.indices, old.A.indices),
            (data.A.indptr, old.A.indptr),
        )
        if data.P is None and all(np.array_equal(*pair) for pair in pairs):
            costs = data.c * self.scaling.columns
            new.conic, new.sketch = replace(self.conic, c=data.c), replace(self.sketch, c=data.c)
            new.scaling = replace(self.scaling, unit=float(np.abs(costs).max()) or 1.0)
            new.scaled = replace(self.scaled, c=costs / new.scaling.unit)
        else:
            new.conic = Conic.of(new.standard)
            new._analyse()
        return new

    def scaled_at(self, x: Array) -> WideForm:
        """The same, with the objective in units of its value at x, if a large cost has made that slight."""
        new, factor = copy.copy(self), 1 / np.clip(abs(self.conic.objective(x)) / self.scaling.unit, NOISE, 1)
        new.scaling = replace(self.scaling, unit=self.scaling.unit / factor)
        new.scaled = replace(
            self.scaled, c=factor * self.scaled.c, P=None if self.scaled.P is None else factor * self.scaled.P
        )
        return new

    def _analyse(self) -> None:
        """Scale the program, and find its assets."""
        maps = self._dense_maps()
        entries, inputs = _sketch(maps, len(self.conic.c)), np.concatenate([inputs for _, inputs, _ in maps])
        self.sketch = self.conic.with_inequalities(entries, np.zeros(entries.shape[0]))
        # In input = benchmark − weight, the benchmark's share says nothing of how large the weight may be.
        matrix, b = self.sketch.A, self.sketch.b.copy()
        b[matrix.row[np.isin(matrix.col, inputs) & ~self.sketch.plain_bounds[matrix.row]]] = 0
        self.natural, self.is_ambiguous = natural_sizes(replace(self.sketch, b=b))
        self.scaling = Scaling.of(self.conic, self.natural)
        scaled = self.scaling.apply(self.conic)
        self.scaled = replace(scaled, A=scaled.A.tocoo(), blocks=tuple(map(self._block, self.products)))
        self.assets = Assets(self.scaled, inputs, scaled.cones.linear)

    def _dense_maps(self) -> list[tuple[Array, Array, Array]]:
        """For each product and each risk: the columns of its outputs and its inputs, and the size of its entries."""
        columns = self.standard.columns
        maps = [(columns(one.outputs), columns(one.inputs), _column_sizes(one.matrix)) for one in self.products]
        for part, inputs, bound in zip(self.program.deferred, self.inputs, self.bounds, strict=True):
            assert isinstance(part.oracle, ScenarioOracle)
            samples = [sample.rows[:: 1 + len(sample.rows) // _SAMPLE] for sample in part.oracle.samples]
            maps.append((bound, inputs, _column_sizes(np.vstack(samples) - part.oracle.origin)))
        return maps

    def _block(self, product: Product) -> Block:
        rows, inputs = np.r_[self.standard.rows[product.rows.id]], self.standard.columns(product.inputs)
        return Block(rows, inputs, product.matrix, -1 / self.scaling.rows[rows], self.scaling.columns[inputs])

    def loses_terms(self, x: Array | None) -> bool:
        """Whether a solver may have lost terms on its way to x, or to a conflict. Other methods can test that."""
        if x is None:
            return self.is_ambiguous or visibility.past_conflict(self.sketch, self.natural) is not None
        return self.is_ambiguous or visibility.past_optimum(self.sketch, self.natural, x) is not None

    def with_pools(self, pools: list[Pools], leeway: Array) -> ConeProgram:
        """The scaled program, with the rows of the pools after its own inequalities."""
        program, sizes = replace(self.scaled, b=self.scaled.b + leeway), self.scaling.columns
        first_new = program.cones.linear
        for pool, inputs, bound in zip(pools, self.inputs, self.bounds, strict=True):
            # The thresholds and excesses have the size of the risk, and so has each row.
            by_inputs, by_others = pool.rows()
            places = np.append(bound, len(program.c) + np.arange(by_others.shape[1] - 1))
            rows = sp.coo_array(
                (by_others.data, (by_others.row, places[by_others.col])), (by_others.shape[0], places[-1] + 1)
            )
            block = Block(first_new + np.arange(len(by_inputs)), inputs, by_inputs, 1 / sizes[bound], sizes[inputs])
            program = replace(program.with_inequalities(rows, np.zeros(rows.shape[0])), blocks=(*program.blocks, block))
            first_new = program.cones.linear
        return program


def _parameter_values(program: Program) -> list[bytes]:
    return [np.asarray(dense(parameter.value), float).tobytes() for parameter in program.problem.parameters()]


def _column_sizes(matrix: Array) -> Array:
    """The size of each column's entries, times √columns: a sum of that many terms is about so much larger than one."""
    rows = matrix[:: 1 + len(matrix) // _SAMPLE]
    return np.sqrt(np.einsum("ij,ij->j", rows, rows) / len(rows) * rows.shape[1])


def _sketch(maps: list[tuple[Array, Array, Array]], width: int) -> sp.coo_array:
    """For each (outputs, inputs, sizes), a row for each output, among which every input appears with its size."""
    parts, height = [], 0
    for outputs, inputs, sizes in maps:
        present = np.flatnonzero(sizes > ROUNDING * sizes.max())  # Cash has no variation but rounding.
        turns = np.arange(max(len(outputs), len(present)) if len(present) else 0)
        chosen = present[turns % max(len(present), 1)]
        parts.append((sizes[chosen], height + turns % len(outputs), inputs[chosen]))
        parts.append((-np.ones(len(outputs)), height + np.arange(len(outputs)), outputs))
        height += len(outputs)
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.coo_array((values, (rows, columns)), (height, width))
