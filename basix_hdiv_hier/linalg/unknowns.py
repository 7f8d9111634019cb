"""A subset of a space's unknowns, numbered compactly and scaled."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..operators.dofs import CellDofs
from ..operators.sparse import Restriction, SparseSum
from .options import lasting
from .stores import Store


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
        self._numbers = np.cumsum(mask, dtype=np.int32) - 1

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
            self._numbers[index],
            start.astype(np.int32),
        )
        return scipy.sparse.csr_array(entries, shape=(whole.shape[0], self.halo.size))

    @functools.cached_property
    def _global(self) -> np.ndarray:
        return self.halo.extend((self.comm.exscan(self.size) or 0) + np.arange(self.size))

    def assemble(self, families: Sequence[tuple[scipy.sparse.csr_array, Store]]) -> PETSc.Mat:
        """The sum over all ranks of cells' matrices, each family with its restriction."""
        numbers, families = self._global, [family for family in families if family[1].shape[0]]
        pairs = [
            (Restriction(matrix, store.shape[0]), Restriction(matrix, store.shape[0], numbers))
            for matrix, store in families
        ]
        total = SparseSum(lasting(self.comm), (self.size,) * 2, numbers[self.size :], pairs, True)
        for family, (_, store) in enumerate(families):
            classes = store.classes
            for run, matrices in store.unpacked(np.arange(store.count)):
                cells = np.arange(store.runs[run.start], store.runs[run.stop])
                total.add(family, cells, classes[cells] - run.start, matrices)
        return total.matrix()
