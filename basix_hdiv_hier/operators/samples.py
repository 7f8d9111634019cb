"""Values of fields at points, as dense products with tables: for pictures, files and data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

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
    """

    def __init__(self, table: np.ndarray, factor: np.ndarray | None):
        self.table = table
        self.factor = None if factor is None else np.ascontiguousarray(factor)
        self.size = table.shape[0] * table.shape[1]
        self._forward = np.ascontiguousarray(table.reshape(self.size, -1).T)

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

    def mapped(self, matrix: np.ndarray) -> Sample:
        """The sample of a pointwise matrix times this one."""
        return Sample(
            self.table,
            matrix if self.factor is None else compose(matrix, self.factor),
        )

    def functions(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`[cell, point, component, function]` at `points[cell or 1, point]`."""
        table = self.table.transpose(1, 0, 2)[points]
        return table if self.factor is None else _at(self.factor, cells, points) @ table


def _at(matrix: np.ndarray, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A pointwise matrix as `[cell, point, a, b]`."""
    return matrix[cells[:, None], :, :, points if matrix.shape[3] > 1 else 0 * points[:, :1]]
