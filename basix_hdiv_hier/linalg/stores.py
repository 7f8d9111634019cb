"""A dense matrix for each class of cells, stored for quick products."""

from collections.abc import Iterator

import numpy as np

from ..kernels import compiler
from ..kernels.compiler import aligned, lanes, longs, padded, word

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
        self._data, self._work = aligned(self.count, size), np.empty(48 * padded(shape[0]))
        self.struct = longs([kind, *shape, size, word(self._data)])

    @property
    def classes(self) -> np.ndarray:
        """Each cell's matrix."""
        return np.repeat(np.arange(self.count), np.diff(self.runs))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Each cell's matrix times its part of x."""
        y = np.empty(self.runs[-1] * self.shape[0])
        compiler.call(
            "elimination", "products", self.struct, self.count, self.runs, x, y, self._work
        )
        return y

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
