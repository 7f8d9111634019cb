"""The factorisation of a small matrix, made whole on every rank.

MUMPS holds five communicators for each factorisation, and MPICH has only 2048, which an ensemble
of small problems would use up. This holds none.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from ..errors import ConvergenceError
from ..parallel import collective

_MOST_ENTRIES = 60_000


def is_small(matrix: PETSc.Mat) -> bool:
    return matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] <= _MOST_ENTRIES


def _ordering(matrix: scipy.sparse.csc_array) -> dict[str, Any]:
    """Where the diagonal can give the pivots, a symmetric ordering has far less fill."""
    if (abs(matrix.diagonal()) < 0.1 * abs(matrix).max(axis=0).toarray().ravel()).any():
        return {}
    options = {"SymmetricMode": True}
    return {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": options}


class ReplicatedLU:
    """The context of a preconditioner of type "python"."""

    def __init__(self, matrix: PETSc.Mat, name: str):
        self._comm, self._owned = matrix.comm.tompi4py(), slice(*matrix.getOwnershipRange())
        rows = scipy.sparse.csr_array(
            matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1])
        )
        whole = scipy.sparse.vstack(self._comm.allgather(rows), format="csc")
        self._counts, self._b = (
            np.diff(matrix.getOwnershipRanges()),
            np.empty(matrix.size[0], rows.dtype),
        )
        with collective(self._comm):
            if not np.isfinite(whole.data).all():
                raise ConvergenceError(f"{name} met NaN or infinity in its matrix.")
            try:
                self._factors = scipy.sparse.linalg.splu(whole, **_ordering(whole))
            except RuntimeError as error:
                raise ConvergenceError(
                    f"{name} met a zero pivot: the matrix is singular."
                ) from error

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._comm.Allgatherv(x.array_r, (self._b, self._counts))
        y.array[:] = self._factors.solve(self._b)[self._owned]
