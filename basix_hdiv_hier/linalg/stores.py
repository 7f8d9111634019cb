"""A dense matrix for each class of cells, stored for quick products."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ..kernels import compiler
from ..kernels.compiler import aligned, lanes, longs, padded, word
from ..operators.plan import sparse_fields

_PLAIN, _DOUBLE, _SINGLE = range(3)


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


def picking(
    indices: np.ndarray, size: int, weights: np.ndarray | float = 1.0
) -> scipy.sparse.csr_array:
    """The restriction to some entries of a vector."""
    entries = weights * np.ones(len(indices)), indices, np.arange(len(indices) + 1)
    return scipy.sparse.csr_array(entries, (len(indices), size))


class Product:
    """The sum over cells of target^T M source, for a store's matrices and two restrictions."""

    def __init__(
        self, target: scipy.sparse.csr_array, store: Store, source: scipy.sparse.csr_array
    ):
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
        #: `add(x, y)` adds the product with x to y.
        self.add = compiler.bound("elimination", "products", longs(list(map(word, fields))))
