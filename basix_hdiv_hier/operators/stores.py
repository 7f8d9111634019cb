"""A dense matrix for each class of cells, stored for quick products."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ..kernels import compiler
from ..kernels.compiler import aligned, lanes, longs, padded, word
from .plan import Plan, sparse_fields

_PLAIN, _DOUBLE, _SINGLE = range(3)
#: Zeros are skipped only in matrices that so many cells share.
SHARED = 24


class Store:
    """Matrices of one shape. The speed of memory bounds products with them, so they are small.

    Args:
        runs: The cells from `runs[i]` to `runs[i + 1]` have matrix i.
        shape: Their shape.
        symmetric: They are symmetric, so that half of each will do.
        rough: They only precondition, so that single precision will do.
    """

    def __init__(
        self, runs: np.ndarray, shape: tuple[int, int], symmetric: bool = False, rough: bool = False
    ):
        self.runs, self.shape, self.count = longs(runs), shape, len(runs) - 1
        kind, size = _PLAIN, shape[0] * shape[1]
        # Matrices that many cells share stay in the cache, and multiply them all at once.
        if symmetric and shape[0] >= 2 * lanes() and 4 * self.count > runs[-1]:
            kind, size = _SINGLE if rough else _DOUBLE, padded(shape[0])
            size = lanes() + padded(size * (size + lanes()) // (4 if rough else 2))
        self._data = aligned(self.count, size)
        self.struct = longs([kind, *shape, size, word(self._data)])

    @classmethod
    def of(cls, runs: np.ndarray, matrices: np.ndarray) -> "Store":
        store = cls(runs, (matrices.shape[1], matrices.shape[2]))
        store._data[:] = matrices.mT.reshape(len(matrices), -1)
        return store

    @property
    def classes(self) -> np.ndarray:
        """Each cell's matrix."""
        return np.repeat(np.arange(self.count), np.diff(self.runs))

    def sparse(self) -> np.ndarray | None:
        """The matrices, if it pays to skip their zeros."""
        if self.struct[0] != _PLAIN or SHARED * self.count > self.runs[-1]:
            return None
        zeros = self._data.size - 1.6 * np.count_nonzero(self._data)  # The rest are slower then.
        if zeros <= 10 * self.count * sum(self.shape):
            return None
        return self._data.reshape(self.count, *self.shape[::-1]).mT

    @property
    def work(self) -> float:
        """The multiplications in a `Product`."""
        sparse = self.sparse()
        each = np.prod(self.shape) if sparse is None else np.count_nonzero(sparse, axis=(1, 2))
        return float((each * np.diff(self.runs)).sum())

    def overwrite(self, number: int, matrix: np.ndarray) -> None:
        spacious = aligned(*matrix.shape)
        spacious[:] = matrix
        compiler.call("elimination", "overwrite", self.struct, number, spacious, matrix.shape[1])

    def unpacked(self, numbers: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Positions in `numbers` and those matrices, padded and valid until the next are given."""
        shape = tuple(map(padded, self.shape))
        out = aligned(min(2**17 // (shape[0] * shape[1] + 1) + 1, len(numbers)), *shape)
        for first in range(0, len(numbers), len(out)):
            own = longs(numbers[first : first + len(out)])
            compiler.call("elimination", "unpack", self.struct, len(own), own, out)
            yield slice(first, first + len(own)), out[: len(own)]


def drop_rounding(matrices: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Zero the entries that are no more than rounding, given the sizes of the rows and columns.

    On a box most are. Elimination keeps exact zeros exact, and products then skip them.
    """
    matrices[np.abs(matrices) < 1e-14 * np.sqrt(rows)[..., None] * np.sqrt(columns)[:, None]] = 0


def picking(
    indices: np.ndarray, size: int, weights: np.ndarray | float = 1.0
) -> scipy.sparse.csr_array:
    """The restriction to some entries of a vector."""
    entries = weights * np.ones(len(indices)), indices, np.arange(len(indices) + 1)
    return scipy.sparse.csr_array(entries, (len(indices), size))


class _SparseProduct:
    """A `Product` by a plan for each matrix."""

    def __init__(
        self,
        target: scipy.sparse.csr_array,
        matrices: np.ndarray,
        runs: np.ndarray,
        source: scipy.sparse.csr_array,
    ):
        (m, n), self._plans = matrices.shape[1:], []
        for matrix, first, last in zip(matrices, runs, runs[1:]):
            plan = Plan(last - first)
            start, end = plan.reserve(n), plan.reserve(m)
            x = plan.restrict("gather", source[first * n : last * n], start, None)
            plan.combine(matrix, start, end, False)
            y = plan.restrict("scatter", target[first * m : last * m], end, None)
            self._plans.append((plan, x, y))

    def __call__(self, x: np.ndarray, y: np.ndarray) -> None:
        for plan, source, target in self._plans:
            source[0], target[0] = word(x), word(y)
            plan.run()


class Product:
    """The sum over cells of target^T M source, for a store's matrices and two restrictions.

    Attributes:
        add: `add(x, y)` adds the product with x to y.
    """

    def __init__(
        self, target: scipy.sparse.csr_array, store: Store, source: scipy.sparse.csr_array
    ):
        if (matrices := store.sparse()) is not None:
            self.add: Callable[..., Any] = _SparseProduct(target, matrices, store.runs, source)
            return
        maps = []
        for start, index, value in map(sparse_fields, (source, target)):
            maps.append([None if (np.diff(start) == 1).all() else start, index, value])
        structs = [longs(list(map(word, own))) for own in maps]
        fields = (
            store.struct,
            store.count,
            store.runs,
            *structs,
            aligned(48 * sum(map(padded, store.shape))),
        )
        self._held = store, maps, fields
        self.add = compiler.bound("elimination", "products", longs(list(map(word, fields))))
