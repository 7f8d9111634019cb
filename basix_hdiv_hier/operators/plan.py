"""A list of compiled steps, run on batches of cells or facets. `kernels/steps.c` defines them.

Values live in a work space that stays in the cache. A position in it holds one number for each
entity of a batch.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..kernels import compiler
from ..kernels.compiler import ints, longs, word


def sparse_fields(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row starts, the columns and the values, as the kernels take them."""
    return ints(matrix.indptr), ints(matrix.indices), np.ascontiguousarray(matrix.data, float)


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

    def restrict(self, way: str, matrix: scipy.sparse.csr_array, at: int, x: np.ndarray) -> None:
        """ "gather" each entity's rows of `matrix @ x`, or "scatter" by the transpose into x."""
        start, index, value = sparse_fields(matrix)
        simple = (np.diff(start) == 1).all()
        width = matrix.shape[0] // max(self.count, 1)
        self.add(way, self.count, width, at, None if simple else start, index, value, x)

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
        if places:
            given, which = order or ([np.arange(points)], np.zeros(self.count))
            orders = longs(np.argsort(given, axis=1)), longs(which)
            starts = *map(longs, zip(*places)), longs(base)
            self.add(way, self.count, len(places), points, *starts, *orders, data)

    def contract(
        self, table: np.ndarray, source: int, target: int, add: bool, pre: int = 1, post: int = 1
    ) -> None:
        """Multiply the middle axis of a `[pre, column, post]` array by a table."""
        runs = np.array_split(table, -(-len(table) // 12))
        packed = np.concatenate([run.T.ravel() for run in runs])
        self.add("contract", *table.shape, pre, post, source, target, add, packed)

    def combine(self, matrix: scipy.sparse.csr_array, source: int, target: int, add: bool) -> None:
        self.add("combine", matrix.shape[0], source, target, add, *sparse_fields(matrix))

    @functools.cached_property
    def _ready(self) -> tuple[np.ndarray, np.ndarray]:
        return longs([word(s) for s in self._steps]), compiler.aligned(self._size, compiler.lanes())

    def run(self, first: int = 0, last: int | None = None) -> int:
        """Run for the entities from a batch's start up to `last`. Returns how far it went."""
        lanes, (steps, work) = compiler.lanes(), self._ready
        end = -(-(self.count if last is None else last) // lanes)
        compiler.call("steps", "run", steps, len(steps), first // lanes, end, work)
        return max(end * lanes, first)
