"""A subset of a space's unknowns, numbered compactly and scaled."""

import functools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..operators.dofs import CellDofs
from ..operators.sparse import Restriction, SparseSum
from ..operators.stores import Store
from .options import lasting

#: A restriction to some cells' functions, and their matrices.
Family = tuple[scipy.sparse.csr_array, Store]


class Unknowns:
    """The local unknowns in a mask. A value here times its scale is the space's coefficient.

    Attributes:
        owned: The positions, in the space's vectors, of those that this rank owns.
        scales: Their scales.
    """

    def __init__(self, dofs: CellDofs, mask: np.ndarray, scales: np.ndarray):
        self._dofs, self.mask, self._scales = dofs, mask, scales
        self.comm, self.halo = dofs.comm, dofs.halo.subset(mask)
        self.owned = np.flatnonzero(mask[: dofs.size])
        self.scales, self.size = scales[self.owned], len(self.owned)
        self.total = self.comm.allreduce(self.size)
        self._compact = np.cumsum(mask, dtype=np.int32) - 1

    def restriction(
        self, cells: np.ndarray, functions: np.ndarray, inverse: bool = False
    ) -> scipy.sparse.csr_array:
        """`[cell and function, local unknown]`; with `inverse`, the map for residuals."""
        if len(functions) == 0:
            return scipy.sparse.csr_array((0, self.halo.size))
        whole = self._dofs.select(cells, functions, inverse).matrix
        used = self.mask[whole.indices]
        index, start = whole.indices[used], np.concatenate([[0], np.cumsum(used)])[whole.indptr]
        entries = (
            whole.data[used] * self._scales[index] ** (-1 if inverse else 1),
            self._compact[index],
            start.astype(np.int32),
        )
        return scipy.sparse.csr_array(entries, shape=(whole.shape[0], self.halo.size))

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The global ones of the local unknowns."""
        return self.halo.extend((self.comm.exscan(self.size) or 0) + np.arange(self.size))

    def in_columns(self, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """A matrix that acts on the space's local unknowns, for these."""
        return matrix[:, self.mask] @ scipy.sparse.diags_array(self._scales[self.mask])

    def assemble(self, families: Sequence[Family]) -> PETSc.Mat:
        """The sum of all ranks' matrices."""
        return self._summed(families, lasting(self.comm), self.size, self.numbers).matrix()

    def local_matrix(self, families: Sequence[Family]) -> scipy.sparse.csr_array:
        """The sum of this rank's, between its local unknowns."""
        size = self.halo.size
        return self._summed(families, MPI.COMM_SELF, size, np.arange(size)).local()

    def _summed(
        self, families: Sequence[Family], comm: MPI.Comm, size: int, numbers: np.ndarray
    ) -> SparseSum:
        families = [family for family in families if family[1].shape[0]]
        pairs = [
            (Restriction(matrix, store.shape[0]), Restriction(matrix, store.shape[0], numbers))
            for matrix, store in families
        ]
        total = SparseSum(comm, (size, size), numbers[size:], pairs, True)
        for family, (_, store) in enumerate(families):
            classes = store.classes
            for run, matrices in store.unpacked(np.arange(store.count)):
                cells = np.arange(store.runs[run.start], store.runs[run.stop])
                total.add(family, cells, classes[cells] - run.start, matrices)
        return total
