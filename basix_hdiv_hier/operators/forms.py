"""Bilinear forms as a few matrix products over all cells, applied or assembled.

No form is compiled. A `Sample` takes reference coefficients to values at points, and a `Term`
pairs two samples through a pointwise matrix.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse

from ..meshes.facet_rule import SkeletonRule
from .cell_matrices import CellMatrices, congruent_cells
from .dofs import CellDofs

Cells = np.ndarray | slice


def chunks(count: int, numbers_per_cell: int) -> Iterator[slice]:
    """Runs of cells whose work arrays stay in the cache."""
    step = max(4, 2**16 // numbers_per_cell)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def multiply(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`[cell, a, b, point]` times `[cell, b, point]`. A 1 x 1 matrix acts as a scalar."""
    if matrix.shape[1:3] == (1, 1):
        return matrix[:, 0] * values
    if matrix.shape[3] == 1:
        return matrix[..., 0] @ values
    return np.einsum("cabq,cbq->caq", matrix, values)


def compose(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of pointwise matrices."""
    if (1, 1) in (left.shape[1:3], right.shape[1:3]):
        return left * right
    return np.einsum("cabq,cbdq->cadq", left, right)


class Sample:
    """A linear map from reference coefficients to values `[cell, component, point]`.

    Args:
        table: The reference quantities, `[input, point, function]`.
        factor: What makes physical values of them, `[cell, component, input, point]`; None if
            they are wanted as they are.
        weights: The quadrature weights.
    """

    def __init__(self, table: np.ndarray, factor: np.ndarray | None, weights: np.ndarray):
        self.table, self.weights = table, weights
        self.factor = None if factor is None else np.ascontiguousarray(factor)
        self.size = table.shape[0] * table.shape[1]
        self._forward = np.ascontiguousarray(table.reshape(self.size, -1).T)
        self._backward = (table * weights[:, None]).reshape(self.size, -1)

    def __call__(self, coefficients: np.ndarray, cells: Cells | None = None) -> np.ndarray:
        """The values in `cells`, the leading ones by default, given their coefficients."""
        values = (coefficients @ self._forward).reshape(len(coefficients), *self.table.shape[:2])
        if self.factor is None:
            return values
        return multiply(self.factor[slice(len(values)) if cells is None else cells], values)

    def everywhere(self, coefficients: np.ndarray) -> np.ndarray:
        """The same as a call, without large temporaries."""
        components = len(self.table) if self.factor is None else self.factor.shape[1]
        values = np.empty((len(coefficients), components, self.table.shape[1]), coefficients.dtype)
        for cells in chunks(len(values), self.size):
            values[cells] = self(coefficients[cells], cells)
        return values

    def test(self, values: np.ndarray, cells: Cells | None = None) -> np.ndarray:
        """The weighted sum of `values`, which include the measure, against each function."""
        if self.factor is not None:
            factor = self.factor[slice(len(values)) if cells is None else cells]
            values = multiply(factor.transpose(0, 2, 1, 3), values)
        values = np.broadcast_to(values, (len(values), *self.table.shape[:2]))
        return values.reshape(len(values), self.size) @ self._backward

    def mapped(self, matrix: np.ndarray) -> Sample:
        """The sample of a pointwise matrix times this one."""
        return Sample(
            self.table,
            matrix if self.factor is None else compose(matrix, self.factor),
            self.weights,
        )

    def functions(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`[cell, point, component, function]` at `points[cell or 1, point]`."""
        table = self.table.transpose(1, 0, 2)[points]
        return table if self.factor is None else _at(self.factor, cells, points) @ table


def _at(matrix: np.ndarray, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A pointwise matrix as `[cell, point, a, b]`."""
    return matrix[cells[:, None], :, :, points if matrix.shape[3] > 1 else 0 * points[:, :1]]


@dataclasses.dataclass(frozen=True)
class Term:
    """The integral of test . (coefficient trial).

    Attributes:
        coefficient: A pointwise matrix on the owned cells, which includes the measure.
        across: If set, the trial function is the neighbour's, found with this rule.
    """

    test: Sample
    coefficient: np.ndarray
    trial: Sample
    across: SkeletonRule | None = None

    def folded(self) -> Term:
        """The same cell term with the geometry multiplied into the coefficient.

        If test and trial are one sample, the coefficient must be symmetric and positive.
        """
        matrix = self.coefficient
        if self.trial.factor is not None:
            matrix = compose(matrix, self.trial.factor[: len(matrix)])
        if self.test.factor is not None:
            matrix = compose(self.test.factor[: len(matrix)].transpose(0, 2, 1, 3), matrix)
        test = trial = Sample(self.test.table, None, self.test.weights)
        if self.trial is not self.test:
            trial = Sample(self.trial.table, None, self.trial.weights)
        return Term(test, np.ascontiguousarray(matrix), trial)

    @functools.cached_property
    def _reference_matrices(self) -> np.ndarray:
        """`[a, b, test function, trial function]`."""
        weighted = (self.test.table * self.test.weights[:, None]).transpose(0, 2, 1)
        return weighted[:, None] @ self.trial.table[None]

    def matrices(self, cells: np.ndarray, facet: int | None = None) -> np.ndarray:
        """Element matrices `[cell, test, trial]`; across a facet, those of that one."""
        plain = self.test.factor is None and self.trial.factor is None and self.across is None
        if plain and self.coefficient.shape[1:] == (len(self.test.table), len(self.trial.table), 1):
            return np.tensordot(self.coefficient[cells, ..., 0], self._reference_matrices, 2)
        points = np.arange(len(self.test.weights))[None]
        if plain and self.test is self.trial:  # NumPy forms F^T F at half the cost.
            weighted = _at(self.coefficient, cells, points) * self.test.weights[:, None, None]
            table = self.test.functions(cells, points)
            if weighted.shape[2] == 1:
                factor = np.sqrt(weighted) * table
            else:
                factor = np.linalg.cholesky(weighted, upper=True) @ table
            factor = factor.reshape(len(cells), -1, table.shape[-1])
            return factor.transpose(0, 2, 1) @ factor
        if self.across is None:
            trial = self.trial.functions(cells, points)
        else:
            points = points.reshape(self.across.num_facets, -1)[facet][None]
            other = self.across.other_cell[cells, facet], self.across.other_point[cells, facet]
            trial = self.trial.functions(*other)
        coefficient = _at(self.coefficient, cells, points) * self.test.weights[points, None, None]
        trial = coefficient * trial if coefficient.shape[2:] == (1, 1) else coefficient @ trial
        test = self.test.functions(cells, points)
        test = test.reshape(len(test), -1, test.shape[-1]).transpose(0, 2, 1)
        return test @ trial.reshape(len(cells), test.shape[2], -1)

    def scaled(self, factor: float) -> Term:
        return dataclasses.replace(self, coefficient=factor * self.coefficient)


class Form:
    """A sum of terms between two spaces."""

    def __init__(self, test: CellDofs, trial: CellDofs, terms: Sequence[Term]):
        self.test, self.trial, self.terms = test, trial, list(terms)
        self._across = [term for term in self.terms if term.across is not None]
        self._size = max(max(term.test.size, term.trial.size) for term in self.terms)
        self._uses = 0
        self._shared: CellMatrices | None = None

    def cell_matrices(self, cells: np.ndarray) -> np.ndarray:
        """The couplings within each of some owned cells, `[cell, test, trial]`."""
        first, *others = (term for term in self.terms if term.across is None)
        result = first.matrices(cells)
        for term in others:
            result += term.matrices(cells)
        return result

    @functools.cached_property
    def classes(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Cells that stand for all the distinct `cell_matrices`, and each cell's class, if few."""
        arrays = {
            id(a): a[: self.test.num_cells]
            for term in self.terms
            for a in (term.coefficient, term.test.factor, term.trial.factor)
            if a is not None and term.across is None
        }
        return congruent_cells(list(arrays.values()))

    def batches(self, count: int) -> Iterator[slice]:
        """Runs of cells to compute element matrices for at a time."""
        return chunks(count, max(self._size, self.test.width) * self.trial.width // 8 + 1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The functional a(x, .) on the owned degrees of freedom."""
        source = self.trial.ghosted if self._across else self.trial.owned
        return self.test.owned.scatter(self.on_cells(source.gather(x)))

    def on_cells(self, coefficients: np.ndarray) -> np.ndarray:
        """The same, from and to reference coefficients."""
        self._uses += 1
        if self._uses == 3 and not self._across and self.classes[1] is not None:
            self._shared = CellMatrices(self.cell_matrices(self.classes[0]), self.classes[1])
        if self._shared is not None:
            return self._shared.apply(coefficients)
        whole = {term.trial: term.trial.everywhere(coefficients) for term in self._across}
        result = np.empty((self.test.num_cells, self.test.width), coefficients.dtype)
        for cells in chunks(len(result), self._size):
            sampled = {sample: values[cells] for sample, values in whole.items()}
            sums: dict[Sample, np.ndarray] = {}
            for term in self.terms:
                if term.trial not in sampled:
                    sampled[term.trial] = term.trial(coefficients[cells], cells)
                if term.across is None:
                    values = sampled[term.trial]
                else:
                    values = term.across.across(whole[term.trial], cells)
                values = multiply(term.coefficient[cells], values)
                sums[term.test] = sums[term.test] + values if term.test in sums else values
            result[cells] = sum(sample.test(values, cells) for sample, values in sums.items())
        return result

    def assemble(self) -> scipy.sparse.csr_array:
        """This rank's contributions, between its local degrees of freedom."""
        cells = np.arange(self.test.num_cells)
        trial = (self.trial.ghosted if self._across else self.trial.owned).matrix
        members, classes = self.classes
        own = np.concatenate([self.cell_matrices(members[s]) for s in self.batches(len(members))])
        blocks = [(own if classes is None else own[classes], cells, cells)]
        if self._across:
            rule = self._across[0].across
            assert rule is not None
            for facet, other in enumerate(rule.other_cell.T):
                for run in self.batches(len(cells)):
                    matrices = sum(term.matrices(cells[run], facet) for term in self._across)
                    blocks.append((np.asarray(matrices), cells[run], other[run]))
        matrices, rows, columns = map(np.concatenate, zip(*blocks))
        broken = block_matrix(matrices, rows, columns, trial.shape[0] // self.trial.width)
        return self.test.owned.matrix.T.tocsr() @ (broken @ trial)


def block_matrix(
    blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, num_columns: int
) -> scipy.sparse.csr_array:
    """A sparse matrix of dense blocks, with one in every row of blocks."""
    order = np.argsort(rows, kind="stable")
    pointers = np.concatenate([[0], np.cumsum(np.bincount(rows))])
    shape = (len(pointers) - 1) * blocks.shape[1], num_columns * blocks.shape[2]
    matrix = scipy.sparse.bsr_array((blocks[order], columns[order], pointers), shape=shape).tocsr()
    matrix.eliminate_zeros()
    return matrix
