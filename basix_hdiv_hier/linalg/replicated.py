"""The factorisation of a small matrix, made whole on every rank.

Its solves are several times quicker than those of MUMPS. It also holds no communicator, where MUMPS
holds five of MPICH's 2048, which an ensemble of small problems would use up.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from ..errors import ConvergenceError
from ..parallel import anywhere, collective
from . import ordering, policy
from .shell import Operator


def _without_pivoting(matrix: scipy.sparse.csr_array) -> Operator | None:
    """PETSc's own LU, unless it would take long, or turns out less stable than pivoting is."""
    pattern = abs(matrix) + abs(matrix.T) + scipy.sparse.eye_array(matrix.shape[0], format="csr")
    if matrix.shape[0] < 2 or ordering.work(pattern) > policy.REPLICATED_WORK:
        return None
    if (order := ordering.without_pivoting(matrix, pattern)) is None:
        return None
    ordered, back = ordering.sequential(matrix[order][:, order]), np.argsort(order)
    pc, (load, result) = PETSc.PC().create(MPI.COMM_SELF), ordered.createVecs()
    pc.setOperators(ordered)
    pc.setType("lu")
    pc.setFactorSolverType("petsc")
    pc.setFactorOrdering("natural")
    try:
        pc.setUp()
    except PETSc.Error:
        return None
    if pc.getFailedReason():
        return None

    def solve(b: np.ndarray) -> np.ndarray:
        load.array_w[:] = b[order]
        pc.apply(load, result)
        return result.array_r[back]

    b = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    x = solve(b)
    return solve if np.abs(b - matrix @ x).max() <= 1e-13 * np.abs(b).max() else None


def _with_pivoting(matrix: scipy.sparse.csc_array, name: str) -> Operator:
    options: dict[str, Any] = {}
    # Where the diagonal can give the pivots, a symmetric ordering has far less fill.
    if (abs(matrix.diagonal()) >= 0.1 * abs(matrix).max(axis=0).toarray().ravel()).all():
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
        options["options"] = {"SymmetricMode": True}
    try:
        return scipy.sparse.linalg.splu(matrix, **options).solve
    except RuntimeError as error:
        raise ConvergenceError(f"{name} met a zero pivot: the matrix is singular.") from error


class ReplicatedLU:
    """The context of a preconditioner of type "python"."""

    def __init__(self, matrix: PETSc.Mat, solve: Operator):
        self._comm, self._owned = matrix.comm.tompi4py(), slice(*matrix.getOwnershipRange())
        self._counts, self._solve = np.diff(matrix.getOwnershipRanges()), solve

    @classmethod
    def of(cls, matrix: PETSc.Mat, name: str) -> "ReplicatedLU | None":
        """None if the matrix is too large."""
        comm, entries = matrix.comm.tompi4py(), matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)
        if entries["nz_used"] > policy.REPLICATED_ENTRIES:
            return None
        rows = scipy.sparse.csr_array(
            matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1])
        )
        whole = scipy.sparse.vstack(comm.allgather(rows), format="csr")
        with collective(comm):
            if not np.isfinite(whole.data).all():
                raise ConvergenceError(f"{name} met NaN or infinity in its matrix.")
            solve = _without_pivoting(whole)
            if solve is None and whole.nnz <= policy.PIVOTED_ENTRIES:
                solve = _with_pivoting(whole.tocsc(), name)
        return None if anywhere(comm, solve is None) or solve is None else cls(matrix, solve)

    def __call__(self, b: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return self._solve(b)
        whole = np.empty(self._counts.sum(), b.dtype)
        self._comm.Allgatherv(np.ascontiguousarray(b), (whole, self._counts))
        return self._solve(whole)[self._owned]

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self(x.array_r)
