"""An integral's element matrices, table^T D table, by the kernels of `kernels/matrices.c`."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from ..kernels import compiler
from ..kernels.compiler import aligned, ints, longs, padded, word
from .basis import Basis, Part, Slot, grid_of, legendre
from .evaluation import Context, Evaluation
from .integrals import Integral
from .plan import sparse_fields

#: Which entry of D lies between a test slot and a trial slot.
_Entries = Mapping[tuple[Slot, Slot], int]


def leading_dimension(trial: Basis) -> int:
    """The length of a matrix's rows in memory, since kernels write whole vectors."""
    return padded(max(part.offset + padded(part.width) for part in trial.parts))


class _Dense:
    """The block between two parts, by products with their tables."""

    def __init__(
        self,
        integral: Integral,
        parts: tuple[Part, Part],
        sides: tuple[int, int],
        entries: _Entries,
    ):
        self._points = len(integral.weights)
        self._held: list[Any] = []
        slots = [sorted({pair[axis] for pair in entries}) for axis in (0, 1)]
        alike = parts[0] is parts[1] and sides[0] == sides[1] and slots[0] == slots[1]
        self._terms = longs(
            [
                (a, b, entries[v, u], entries.get((u, v), -1) if alike else -1)
                for (a, v), (b, u) in itertools.product(*map(enumerate, slots))
                if (v, u) in entries
            ]
        )
        self._work = aligned(96 + len(slots[0]) + parts[0].width, padded(parts[1].width))
        self._arguments, tables = [], None
        for i, (part, side, own) in enumerate(zip(parts, sides, slots)):
            if tables is None or not alike:
                tables = aligned(*integral.points.shape[:2], len(own), padded(part.width))
                tables[..., : part.width] = [
                    part.table(own, x).swapaxes(0, 1) for x in integral.points
                ]
            orders, which = integral.order(side) or (
                [np.arange(self._points)],
                np.zeros(integral.count),
            )
            orders = orders if i else np.argsort(orders, axis=1)
            self._held.append((tables, *map(longs, (integral.facets[side], orders, which))))
            sizes = part.width, len(own), padded(part.width)
            self._arguments.append(longs([*sizes, *map(word, self._held[-1])]))

    def __call__(self, common: tuple, ld: int) -> None:
        terms = self._terms, len(self._terms), self._points
        compiler.call("matrices", "dense", *common, ld, *self._arguments, *terms, self._work)


_PRODUCT, _MOVE, _SPARSE, _TRANSPOSE = range(4)
_DATA, _WORK, _OUT = 1, 2, 3


class _Factorised:
    """The block between two parts on a square or a cube, by sum factorisation.

    It is found between products of Legendre polynomials, one axis at a time. A sparse change of
    basis on each side then gives the element's own functions.
    """

    def __init__(
        self, grid: list[np.ndarray], parts: tuple[Part, Part], entries: _Entries, ld: int
    ):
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


class ElementMatrices:
    """Adds an integral's matrices to arrays `[matrix, test function, leading dimension]`.

    Args:
        context: The form's inputs.
        integral: The integral.
        bases: Those of the test and the trial function.
        most: The most entities in one call. Calls must take the entities in order.
    """

    def __init__(self, context: Context, integral: Integral, bases: tuple[Basis, Basis], most: int):
        entries, function = integral.integrand.matrix
        self._evaluation = evaluation = Evaluation(context, integral, function)
        points, self._ld = len(integral.weights), leading_dimension(bases[1])
        self._data = aligned(min(most, integral.count) + compiler.lanes(), function.size * points)
        self._rows, self._done = np.arange(integral.count) % len(self._data), 0
        runs = [(evaluation.outputs[0], 0)]
        size = self._data.shape[1]
        evaluation.plan.transfer("store", self._data, self._rows * size, runs, size)
        evaluation.prepare()

        blocks: dict[tuple, dict] = {}
        for (v, u), entry in entries.items():
            parts = bases[0].part_with(v.component), bases[1].part_with(u.component)
            slots = (v.component, v.derivative), (u.component, u.derivative)
            blocks.setdefault((parts, (v.side, u.side)), {})[slots] = entry
        grid = grid_of(integral.points[0]) if integral.kind == "cell" else None
        self._kernels: list[tuple[tuple[int, int], int, Any]] = []
        for (parts, sides), own in blocks.items():
            if grid and parts[0].is_tensor and parts[0].width * parts[1].width > 400:
                kernel: Any = _Factorised(grid, parts, own, self._ld)
            else:
                kernel = _Dense(integral, parts, sides, own)
            self._kernels.append((sides, parts[0].offset * self._ld + parts[1].offset, kernel))
        #: The pairs of test and trial sides that the integral couples.
        self.sides = sorted({sides for sides, _, _ in self._kernels})

    def add(
        self,
        first: int,
        last: int,
        targets: np.ndarray,
        out: np.ndarray,
        sides: tuple[int, int] = (0, 0),
    ) -> None:
        """Add the matrix of each entity e from `first` to `last` to `out[targets[e]]`."""
        self._done = self._evaluation.plan.run(self._done, last)
        for own, offset, kernel in self._kernels:
            if own == sides:
                data, start = (self._data, self._data.shape[1]), word(out) + 8 * offset
                kernel((first, last, self._rows, targets, *data, start, out[0].size), self._ld)
