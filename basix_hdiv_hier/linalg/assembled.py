"""Solves with a sparse matrix, for NumPy vectors."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..meshes.halo import Halo
from .failures import check_reason
from .krylov import real_array
from .options import Options, configured, lasting


def _offset(comm: MPI.Comm, count: int) -> int:
    return sum(comm.allgather(count)[: comm.rank])


class AssembledSolver:
    """A KSP for a block system, of which only the free unknowns are assembled.

    Args:
        comm: The communicator.
        fields: For each block of unknowns, its layout and a mask of the owned ones that are free.
        blocks: This rank's contributions to each block, between local indices.
        options: PETSc options.
        definite: The matrix is symmetric positive definite.
        scale: Equilibrate the matrix first, which factorisations of saddle points need.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        fields: Sequence[tuple[Halo, np.ndarray]],
        blocks: Mapping[tuple[int, int], scipy.sparse.sparray],
        options: Options,
        definite: bool = False,
        scale: bool = True,
    ):
        comm = lasting(comm)
        self._sizes = [len(free) for _, free in fields]
        self._free = np.flatnonzero(np.concatenate([free for _, free in fields]))
        sizes = len(self._free), comm.allreduce(len(self._free))
        self.ksp: PETSc.KSP | None = None
        if sizes[1] == 0:
            return
        numbers = np.full(sum(self._sizes), -1.0)
        numbers[self._free] = _offset(comm, sizes[0]) + np.arange(sizes[0])
        owned = np.split(numbers, np.cumsum(self._sizes)[:-1])
        local = [halo.extend(n).astype(PETSc.IntType) for (halo, _), n in zip(fields, owned)]
        matrix = _distribute(comm, sizes, local, blocks)
        self._x, self._b = matrix.createVecs()
        self._scale: np.ndarray | float = 1.0
        if scale:
            constraints = {(i, j): abs(b) for (i, j), b in blocks.items() if (i, i) not in blocks}
            self._scale = _equilibrate(matrix, _distribute(comm, sizes, local, constraints))
        if definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        elif options.get("pc_type") == "cholesky":
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(matrix)
        with configured(self.ksp, options):
            self.ksp.setUp()

    def __call__(self, b: np.ndarray) -> np.ndarray:
        """Solve. Both vectors hold the leading blocks one after another; later ones are zero."""
        result = np.zeros(sum(self._sizes))
        if self.ksp is not None:
            result[: len(b)] = b
            self._b.array[:] = result[self._free] * self._scale
            self.ksp.solve(self._b, self._x)
            check_reason(self.ksp, "A sparse solve")
            result[:] = 0
            result[self._free] = self._x.array_r.real * self._scale
        return result[: len(b)]


def _distribute(
    comm: MPI.Comm,
    sizes: tuple[int, int],
    numbers: Sequence[np.ndarray],
    blocks: Mapping[tuple[int, int], scipy.sparse.sparray],
) -> PETSc.Mat:
    """Add all ranks' blocks into one matrix. Negative global numbers are left out."""
    diagonal = _offset(comm, sizes[0]) + np.arange(sizes[0], dtype=PETSc.IntType)
    entries = [(diagonal, diagonal, np.zeros(sizes[0]))]
    for (i, j), block in blocks.items():
        coo = block.tocoo()
        rows, columns = numbers[i][coo.row], numbers[j][coo.col]
        keep = (rows >= 0) & (columns >= 0)
        entries.append((rows[keep], columns[keep], coo.data[keep]))
    rows, columns, values = map(np.concatenate, zip(*entries))
    local = scipy.sparse.csr_array((values, (rows, columns)), shape=(sizes[1], sizes[1]))
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType)
    data = local.data.astype(PETSc.ScalarType)
    if comm.size == 1:
        return PETSc.Mat().createAIJ((sizes, sizes), csr=(*csr, data), comm=comm)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(local.tocoo().row.astype(PETSc.IntType), csr[1])
    matrix.setValuesCOO(data, PETSc.InsertMode.ADD)
    return matrix


def _equilibrate(matrix: PETSc.Mat, constraints: PETSc.Mat) -> np.ndarray:
    """Scale to a unit diagonal, and the constraints' rows, given in magnitude, to a unit sum."""
    scale, sums = matrix.createVecs()
    diagonal = np.abs(matrix.getDiagonal().array_r)
    scale.array[:] = np.divide(1, np.sqrt(diagonal), where=diagonal > 0, out=0 * diagonal)
    constraints.mult(scale, sums)
    rows = sums.array_r.real > 0
    scale.array[rows] = 1 / sums.array_r[rows]
    matrix.diagonalScale(scale, scale)
    return real_array(scale)
