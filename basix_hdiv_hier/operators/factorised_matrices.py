"""Element matrices on quadrilaterals and hexahedra, by sum factorisation."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from ..kernels import compiler
from ..kernels.compiler import aligned, ints, longs, padded, word
from .basis import Part, Slot, legendre
from .plan import sparse_fields

#: Which entry of D lies between a test slot and a trial slot.
Entries = Mapping[tuple[Slot, Slot], int]

_PRODUCT, _MOVE, _SPARSE, _TRANSPOSE = range(4)
_DATA, _WORK, _OUT = 1, 2, 3


class Factorised:
    """The block between two parts on a square or a cube, by sum factorisation.

    It is found between products of Legendre polynomials, one axis at a time. A sparse change of
    basis on each side then gives the element's own functions.
    """

    def __init__(self, grid: list[np.ndarray], parts: tuple[Part, Part], entries: Entries, ld: int):
        self._grid, self._size = grid, 0
        self._held: list[np.ndarray] = []
        self._lines: list[list[int]] = []
        forms = [
            {c: part.tensor_forms[c] for c in sorted({pair[i][0] for pair in entries})}
            for i, part in enumerate(parts)
        ]
        test, trial = (scipy.sparse.vstack([m for m, _ in own.values()]) for own in forms)
        rows, columns, width = test.shape[0], trial.shape[0], parts[1].width
        products = self._reserve(columns * padded(rows))  # [trial product, test product]
        pairs = np.prod([np.max([shape for _, shape in own.values()], 0) for own in forms], 0)
        self._stages = [
            self._reserve(math.prod(map(len, grid[:axis])) * math.prod(map(padded, pairs[axis:])))
            for axis in range(len(grid))
        ]
        starts = [dict(zip(f, np.cumsum([0, *(m.shape[0] for m, _ in f.values())]))) for f in forms]
        for a, b in sorted({(v[0], u[0]) for v, u in entries}):
            terms = {(v[1], u[1]): e for (v, u), e in entries.items() if (v[0], u[0]) == (a, b)}
            shapes = forms[0][a][1], forms[1][b][1]
            length, index = (
                self._integrate(0, *shapes, terms),
                self._positions(*shapes, padded(rows)),
            )
            # The padding goes to a spare place behind the products.
            first = starts[1][b] * padded(rows) + starts[0][a]
            index = np.where(index < 0, columns * padded(rows), index + first)
            self._emit(_MOVE, (0, length, 0), self._stages[0], ints(index), products)
        half, turned = self._reserve(width * padded(rows)), self._reserve(rows * padded(width))
        self._sparse(trial, rows, products, half, padded(rows), False)
        self._emit(
            _TRANSPOSE, (width, rows, 0), None, half, turned, ld=(padded(rows), padded(width))
        )
        self._sparse(test, width, turned, (_OUT, 0), ld, True)
        self._program, self._work = longs(self._lines), aligned(self._size)

    def _reserve(self, length: int) -> tuple[int, int]:
        self._size += padded(length + 1)
        return _WORK, self._size - padded(length + 1)

    def _emit(
        self,
        kind: int,
        sizes: tuple[int, int, int],
        *operands: Any,
        strides: tuple[Any, Any] = (0, 0),
        ld: tuple[int, int] = (0, 0),
        add: bool = False,
    ) -> None:
        """An operand is an array, or a place and an offset in it."""
        self._held += [a for a in (*operands, *strides) if isinstance(a, np.ndarray)]
        pairs = [(a[0], 8 * a[1]) if isinstance(a, tuple) else (0, word(a)) for a in operands]
        self._lines.append([kind, *sizes, *map(word, strides), *ld, add, *itertools.chain(*pairs)])

    def _sparse(self, change: Any, n: int, source: Any, target: Any, ld: int, add: bool) -> None:
        start, index, value = sparse_fields(change.T.tocsr())
        options: dict = {"strides": (start, index), "ld": (padded(n), ld), "add": add}
        self._emit(_SPARSE, (change.shape[1], n, 0), value, source, target, **options)

    def _integrate(self, axis: int, v_shape: tuple, u_shape: tuple, terms: dict) -> int:
        """Sum terms over this axis and the later ones, into `[earlier points, pairs]`.

        Terms with the same derivatives along the earlier axes share those axes' work. Returns the
        length of the last index, which runs over pairs of polynomials for each axis.
        """
        x, before = self._grid[axis], math.prod(map(len, self._grid[:axis]))
        target, pairs = self._stages[axis], v_shape[axis] * u_shape[axis]
        for i, (dv, du) in enumerate(sorted({(v[axis], u[axis]) for v, u in terms})):
            own = {(v, u): e for (v, u), e in terms.items() if (v[axis], u[axis]) == (dv, du)}
            table = aligned(len(x), padded(pairs))
            factors = legendre(v_shape[axis], x, dv), legendre(u_shape[axis], x, du)
            table[:, :pairs] = np.einsum("qi,qj->qij", *factors).reshape(len(x), -1)
            if axis == len(self._grid) - 1:
                length, data = padded(pairs), (_DATA, min(own.values()) * before * len(x))
                options: dict = {"strides": (len(x), 1), "ld": (length, length), "add": i > 0}
                self._emit(_PRODUCT, (before, length, len(x)), data, table, target, **options)
                continue
            inner = self._integrate(axis + 1, v_shape, u_shape, own)
            length = pairs * inner
            options = {"strides": (1, padded(pairs)), "ld": (inner, inner), "add": i > 0}
            for point in range(before):
                source = _WORK, self._stages[axis + 1][1] + point * len(x) * inner
                result = _WORK, target[1] + point * length
                self._emit(_PRODUCT, (pairs, inner, len(x)), table, source, result, **options)
        return length

    @staticmethod
    def _positions(v_shape: tuple, u_shape: tuple, ld: int) -> np.ndarray:
        """Where each result of `_integrate` lies in `[trial product, test product]`, or -1."""
        v, u = (np.arange(math.prod(shape)).reshape(shape) for shape in (v_shape, u_shape))
        interleaved = [a + len(v_shape) * s for a in range(len(v_shape)) for s in (0, 1)]
        index = np.add.outer(v, u * ld).transpose(interleaved)
        index = index.reshape(-1, v_shape[-1] * u_shape[-1])
        return np.pad(index, ((0, 0), (0, -index.shape[1] % padded(1))), constant_values=-1)

    def __call__(self, common: tuple, ld: int) -> None:
        program = self._program, len(self._program)
        compiler.call("matrices", "factorised", *common, *program, self._work)
