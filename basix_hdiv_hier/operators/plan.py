"""A list of compiled steps, run on batches of cells or facets. `kernels/steps.c` defines them.

Values live in a work space that stays in the cache. A position in it holds one number for each
entity of a batch.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..kernels import compiler
from ..kernels.compiler import aligned, ints, longs, word
from .panels import panels_of

#: By the rows of a table, the lines that are multiplied at once.
_ABREAST = {1: 4, 2: 4, 3: 3, 4: 2, 5: 2, 6: 2}


def sparse_fields(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row starts, the columns and the values, as the kernels take them."""
    return ints(matrix.indptr), ints(matrix.indices), np.ascontiguousarray(matrix.data, float)


def _by_lanes(matrix: scipy.sparse.csr_array, count: int) -> tuple[np.ndarray, ...]:
    """The same for a matrix with at most one entry in a row, batch by batch."""
    lanes, rows = compiler.lanes(), matrix.indptr[:-1].reshape(count, -1)
    filled = np.diff(matrix.indptr).reshape(rows.shape) > 0
    entities = np.minimum(np.arange(compiler.padded(count)), count - 1).reshape(-1, lanes)
    entries = np.where(filled, rows, -1)[entities].mT.reshape(-1, lanes)
    index, values = ints(matrix.indices[entries]), np.append(matrix.data, 0.0)[entries]
    if not np.array_equal(np.sign(matrix.data), matrix.data):
        return ints(np.arange(len(values))), index, np.ascontiguousarray(values)
    # A table of signs stays in the cache.
    signs = np.indices((3,) * lanes).reshape(lanes, -1).T - 1.0
    return ints((values + 1) @ 3.0 ** np.arange(lanes)[::-1]), index, signs.copy()


@functools.cache
def _tiles(m: int, k: int, pre: int, post: int) -> list[tuple[np.ndarray, str, np.ndarray]]:
    """A contraction's runs of rows, each with its kernel and the starts of its lines."""
    (outer, inner), tiles = np.divmod(np.arange(pre * post), post), []
    for rows in np.array_split(np.arange(m), -(-m // 6)):
        abreast = _ABREAST[len(rows)]
        lines = np.column_stack([outer * k, outer * m + rows[0]]) * post + inner[:, None]
        lines = np.vstack([lines, *[lines[-1]] * (-len(lines) % abreast)])
        tiles.append((rows, f"contract_{len(rows)}_{abreast}", ints(lines)))
    return tiles


class Plan:
    """Steps for `count` entities. They keep their arrays' addresses, so those may be refilled."""

    def __init__(self, count: int):
        self.count, self._size = count, 0
        self._steps: list[np.ndarray] = []
        self._held: list[Any] = []
        self._scratch: dict[int, tuple[int, int]] = {}

    def reserve(self, length: int) -> int:
        """The start of new room in the work space."""
        self._size += length
        return self._size - length

    def scratch(self, name: int, length: int) -> int:
        """Room that the next request with this name may get again."""
        if self._scratch.get(name, (0, -1))[1] < length:
            self._scratch[name] = self.reserve(length), length
        return self._scratch[name][0]

    def add(self, function: Any, *fields: Any) -> None:
        """Append a step, given by name or as a C function."""
        if isinstance(function, str):
            function = getattr(compiler.library("steps"), function)
        self._held.append(fields)
        self._steps.append(longs([word(field) for field in (function, *fields)]))

    def restrict(
        self, way: str, matrix: scipy.sparse.csr_array, at: int, x: np.ndarray | None
    ) -> np.ndarray:
        """ "gather" each entity's rows of `matrix @ x`, or "scatter" by the transpose into x.

        Returns:
            The word that holds the address of x, which may be changed between runs.
        """
        width = matrix.shape[0] // max(self.count, 1)
        if matrix.nnz and np.diff(matrix.indptr).max() == 1:
            way = {"gather": "pick", "scatter": "place"}[way]
            self.add(way, self.count, width, at, *_by_lanes(matrix, self.count), x)
        else:
            self.add(way, self.count, width, at, *sparse_fields(matrix), x)
        return self._steps[-1][-1:]

    def transfer(
        self,
        way: str,
        data: np.ndarray,
        base: np.ndarray,
        places: Sequence[tuple[int, int]],
        points: int,
        order: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """ "load", "store" or "accumulate" runs of points.

        Args:
            way: Which of those.
            data: The array outside the work space.
            base: Each entity's position in it.
            places: For each run, its start in the work space and its offset from the base.
            points: The length of a run.
            order: Some orders `[order, point]` of a run in `data`, and each entity's.
        """
        if not places:
            return
        given, which = order or ([np.arange(points)], np.zeros(self.count))
        within, which = np.argsort(given, axis=1), longs(which)
        runs = np.array(sorted(places, key=lambda place: place[1]))
        # Runs that follow each other in `data` make one long one, which fills whole vectors.
        for starts, offsets in map(
            np.transpose, np.split(runs, np.flatnonzero(np.diff(runs[:, 1]) != points) + 1)
        ):
            orders = longs(starts[:, None] + within[:, None])
            self.add(way, self.count, orders[0].size, longs(base + offsets[0]), orders, which, data)

    def contract(
        self, table: np.ndarray, source: int, target: int, add: bool, pre: int = 1, post: int = 1
    ) -> None:
        """Multiply the middle axis of a `[pre, column, post]` array by a table."""
        if pre * post == 1:
            return self.combine(table, source, target, add)
        for rows, name, lines in _tiles(*table.shape, pre, post):
            starts = lines + np.array([source, target], np.int32)
            self.add(name, table.shape[1], post, add, len(lines), starts, table[rows].T.copy())

    def combine(self, matrix: np.ndarray, source: int, target: int, add: bool) -> None:
        """Multiply by a matrix, and skip most of its zeros."""
        for height, count, index, value in panels_of(matrix, not add):
            self.add(f"combine_{height}", count, source, target, add, index, value)

    @functools.cached_property
    def _run(self) -> Callable[[int, int], int]:
        steps, work = longs([word(s) for s in self._steps]), aligned(self._size, compiler.lanes())
        return compiler.bound("steps", "run", steps, len(steps), work)

    def run(self, first: int = 0, last: int | None = None) -> int:
        """Run for the entities from a batch's start up to `last`. Returns how far it went."""
        lanes = compiler.lanes()
        end = -(-(self.count if last is None else last) // lanes)
        if end:
            self._run(first // lanes, end)
        return max(end * lanes, first)
