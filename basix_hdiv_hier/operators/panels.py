"""A sparse matrix as dense panels: a few rows, in the columns that any of them uses.

A product then loads each of those columns' values once for all the rows.
"""

import functools
from collections.abc import Iterator

import numpy as np

from ..kernels.compiler import ints

#: The heights that `kernels/steps.c` has, and the processor's cycles for a column of each.
_HEIGHTS = np.array([1, 2, 3, 4, 6, 8, 12])
_CYCLES = 0.5 * _HEIGHTS + 1


@functools.lru_cache(maxsize=256)
def _cut(bits: bytes, count: int) -> list[np.ndarray]:
    """The rows of each panel, given each row's pattern in whole words. The fullest go first."""
    patterns = np.frombuffer(bits, np.uint64).reshape(count, -1)
    sizes = np.bitwise_count(patterns).sum(axis=1, dtype=int)
    waiting, panels = np.argsort(-sizes, kind="stable"), []
    while len(waiting):
        differences = np.bitwise_count(patterns[waiting] ^ patterns[waiting[0]]).sum(axis=1)
        nearest = np.argsort(differences, kind="stable")[: _HEIGHTS[-1]]
        rows, last = waiting[nearest], _HEIGHTS[_HEIGHTS <= len(nearest)] - 1
        widths = np.bitwise_count(np.bitwise_or.accumulate(patterns[rows])).sum(axis=1)
        speeds = np.cumsum(sizes[rows] + 1)[last] / ((widths[last] + 2) * _CYCLES[: len(last)])
        height = _HEIGHTS[speeds.argmax()]
        panels.append(rows[:height])
        waiting = np.delete(waiting, nearest[:height])
    return panels


def panels_of(matrix: np.ndarray, every: bool) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """For each height, the number of panels and the kernel's two arrays.

    Rows of zeros are left out, unless `every` one is asked for.
    """
    used = np.flatnonzero(matrix.any(axis=1) | every)
    if len(used) == 0:
        return
    pattern = np.pad(matrix[used] != 0, [(0, 0), (0, -matrix.shape[1] % 64)])
    panels = _cut(np.packbits(pattern).tobytes(), len(used))
    for height in sorted(set(map(len, panels))):
        own = [
            (used[p], np.flatnonzero(pattern[p].any(axis=0))) for p in panels if len(p) == height
        ]
        own.sort(key=lambda panel: len(panel[1]))  # Branches are then predicted.
        index = np.concatenate([part for p in own for part in ([len(p[1])], *p)])
        values = np.concatenate([matrix[rows, columns[:, None]].ravel() for rows, columns in own])
        yield height, len(own), ints(index), values.astype(float)
