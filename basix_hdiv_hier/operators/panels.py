"""A sparse matrix as dense panels: a few rows, in the columns that any of them uses.

A product then loads each of those columns' values once for all the rows.
"""

import functools

import numpy as np

from ..kernels.compiler import ints

#: The heights that `kernels/steps.c` has, and the processor's cycles for a column of each.
_HEIGHTS = np.array([1, 2, 3, 4, 6, 8, 12])
_CYCLES = 0.5 * _HEIGHTS + 1

_Panels = tuple[int, int, np.ndarray, np.ndarray]


def _cut(patterns: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
    """Some rows as panels, given each row's pattern in words of bits. The fullest go first."""
    sizes = np.bitwise_count(patterns).sum(axis=1, dtype=int)
    waiting, panels = used[np.argsort(-sizes[used], kind="stable")], []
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


@functools.lru_cache(maxsize=128)
def _layout(bits: bytes, shape: tuple[int, int], every: bool) -> list[_Panels]:
    """`panels_of` a pattern, with the positions of the entries in place of their values."""
    words = np.frombuffer(bits, np.uint64).reshape(shape[0], -1)
    pattern, layout = np.unpackbits(words.view(np.uint8), axis=1), []
    panels = _cut(words, np.flatnonzero(words.any(axis=1) | every))
    for height in sorted(set(map(len, panels))):
        own = [(p, np.flatnonzero(pattern[p].any(axis=0))) for p in panels if len(p) == height]
        own.sort(key=lambda panel: len(panel[1]))  # Branches are then predicted.
        index = np.concatenate([part for p in own for part in ([len(p[1])], *p)])
        at = np.concatenate([(rows * shape[1] + columns[:, None]).ravel() for rows, columns in own])
        layout.append((height, len(own), ints(index), ints(at)))
    return layout


def panels_of(matrix: np.ndarray, every: bool) -> list[_Panels]:
    """For each height, the number of panels and the kernel's two arrays.

    Rows of zeros are left out, unless `every` one is asked for.
    """
    pattern = np.zeros((len(matrix), -(-matrix.shape[1] // 64) * 64), dtype=bool)
    pattern[:, : matrix.shape[1]] = matrix != 0
    layout = _layout(np.packbits(pattern).tobytes(), matrix.shape, every)
    entries = np.ravel(matrix).astype(float, copy=False)
    return [(height, count, index, entries[at]) for height, count, index, at in layout]
