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
        runs = np.array_split(table, -(-len(table) // 12))
        packed = np.concatenate([run.T.ravel() for run in runs])
        self.add("contract", *table.shape, pre, post, source, target, add, packed)

    def combine(self, matrix: scipy.sparse.csr_array, source: int, target: int, add: bool) -> None:
        """Multiply by a sparse matrix."""
        sizes = np.diff(matrix.indptr)
        rows = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) * add :]
        start, index, value = sparse_fields(matrix[rows])
        groups = (*map(longs, np.unique(sizes[rows], return_counts=True)),)
        entries = np.insert(index, start[:-1], rows), value
        self.add("combine", len(groups[0]), source, target, add, *groups, *entries)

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
