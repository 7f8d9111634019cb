"""A PETSc matrix that is a sum of R^T A S, with dense A and sparse restrictions R and S."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..kernels import compiler
from ..kernels.compiler import ints, longs, word
from .plan import sparse_fields

#: Where each block's list starts, and the lists.
_Lists = tuple[np.ndarray, np.ndarray]


class Restriction:
    """A sparse map to `width` coefficients of each block, whose columns may be numbered anew.

    Args:
        matrix: `[block and coefficient, local unknown]`.
        width: The rows of one block.
        numbers: Each local unknown's new number. Those with a negative one are left out.
        mask: Where it is false, an unknown keeps its place in the pattern but gets no value.
    """

    def __init__(
        self,
        matrix: scipy.sparse.csr_array,
        width: int,
        numbers: np.ndarray | None = None,
        mask: np.ndarray | None = None,
    ):
        start, index, value = sparse_fields(matrix)
        if mask is not None:
            value = value * mask[index]
        if numbers is not None:
            index = ints(numbers)[index]
            if (index < 0).any():
                start = ints(np.concatenate([[0], np.cumsum(index >= 0)])[start])
                index, value = index[index >= 0], value[index >= 0]
        self._held, self.count = (start, index, value), matrix.shape[0] // width
        self.most = int(np.diff(start[::width]).max(initial=0))
        self.struct = longs([width, *map(word, self._held)])

    def lists(self) -> _Lists:
        """The unknowns of each block, in order."""
        start, index = np.zeros(self.count + 1, np.int64), np.empty_like(self._held[1])
        compiler.call("sparse", "distinct", self.struct, self.count, self.most, start, index)
        return start, index[: start[-1]]


def _joined(lists: Sequence[_Lists]) -> _Lists:
    sizes = np.concatenate([[0], *(np.diff(start) for start, _ in lists)])
    return longs(np.cumsum(sizes)), ints(np.concatenate([[], *(index for _, index in lists)]))


def _pattern(rows: _Lists, columns: _Lists, count: int, diagonal: range) -> tuple[np.ndarray, ...]:
    """The row starts, each row's first twin, and the columns."""
    shape = len(rows[0]) - 1, count
    blocks = scipy.sparse.csr_array(
        (np.ones(len(rows[1]), np.int8), rows[1], rows[0]), shape
    ).tocsc()
    longest = int((blocks.T @ np.diff(columns[0])).max(initial=0))
    start, twin = np.zeros(count + 1, np.int64), np.empty(count, np.int32)
    given = (
        count,
        ints(blocks.indptr),
        ints(blocks.indices),
        *columns,
        diagonal.start,
        len(diagonal),
        start,
        twin,
    )
    work = np.empty(2 * longest + 2, np.int64)
    compiler.call("sparse", "pattern", *given, None, work)
    index = np.empty(start[-1], np.int32)
    compiler.call("sparse", "pattern", *given, index, work)
    return start, twin, index


class SparseSum:
    """Collects the blocks of a distributed matrix.

    Args:
        comm: The communicator.
        owned: The numbers of this rank's rows and columns.
        ghosts: The global numbers of the other ranks' rows that this one adds to.
        pairs: Each family of blocks' R and S. R numbers the owned rows and then the ghosts, and S
            has global numbers.
        square: Rows and columns are the same unknowns, and every row gets a diagonal entry.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        owned: tuple[int, int],
        ghosts: np.ndarray,
        pairs: Sequence[tuple[Restriction, Restriction]],
        square: bool,
    ):
        self._comm, self._owned, self._ghosts, self._pairs = comm, owned, ghosts, pairs
        ends = np.cumsum(comm.allgather(owned), axis=0)
        self._totals, first = ends[-1].tolist(), ends[comm.rank, 0] - owned[0]
        if self._totals[1] >= 2**31:
            raise ValueError(f"A matrix can have up to 2^31 columns, not {self._totals[1]}.")
        rows, columns = ([pair[i].lists() for pair in pairs] for i in (0, 1))
        count = owned[0] + len(ghosts)
        if comm.size > 1:  # Each owner makes room for what other ranks add to its rows.
            start, index = _joined(rows)
            remote = np.concatenate([[0], np.cumsum(index >= owned[0])])[start]
            lists = remote, index[index >= owned[0]] - owned[0]
            start, _, index = _pattern(lists, _joined(columns), len(ghosts), range(0))
            shape = len(ghosts), self._totals[1]
            theirs = scipy.sparse.csr_array((np.ones(len(index), bool), index, start), shape)
            owners = np.searchsorted(ends[:, 0], ghosts, side="right")
            sent = [(ghosts[owners == r], theirs[owners == r]) for r in range(comm.size)]
            for numbers, part in comm.alltoall(sent):
                rows.append((np.arange(len(numbers) + 1), numbers - first))
                columns.append((part.indptr, part.indices))
        self._start, self._twin, self._index = _pattern(
            _joined(rows), _joined(columns), count, range(first, first + owned[0] * square)
        )
        self._values = np.zeros(len(self._index))

    def add(self, family: int, blocks: np.ndarray, which: np.ndarray, matrices: np.ndarray) -> None:
        """Add `matrices[which[i]]` as block `blocks[i]` of a family."""
        test, trial = self._pairs[family]
        given = len(blocks), longs(blocks), longs(which), matrices, matrices[0].size
        maps = matrices.shape[2], test.struct, trial.struct, max(test.most, trial.most)
        pattern = self._start, self._twin, self._index, self._values
        compiler.call("sparse", "insert", *given, *maps, *pattern)

    def local(self) -> scipy.sparse.csr_array:
        """The sum, if it is on one rank."""
        return scipy.sparse.csr_array((self._values, self._index, self._start), tuple(self._owned))

    def matrix(self) -> PETSc.Mat:
        """The assembled sum. On one rank it takes over the arrays."""
        rows, sizes = self._owned[0], tuple(zip(self._owned, self._totals))
        if self._start[-1] > np.iinfo(PETSc.IntType).max:
            raise MemoryError("The matrix has too many entries for PETSc's integers on one rank.")
        start, index = (a.astype(PETSc.IntType, copy=False) for a in (self._start, self._index))
        end = start[rows]
        own = start[: rows + 1], index[:end], self._values[:end]
        if self._comm.size == 1:
            return PETSc.Mat().createAIJWithArrays(sizes, own, comm=self._comm)
        matrix = PETSc.Mat().createAIJ(sizes, csr=own, comm=self._comm)
        targets = self._ghosts.astype(PETSc.IntType)
        matrix.setValuesIJV(start[rows:] - end, index[end:], self._values[end:], True, targets)
        matrix.assemble()
        return matrix
