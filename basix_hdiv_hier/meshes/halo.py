"""Ghost exchange between ranks."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh


class Halo:
    """Ghost exchange for arrays laid out by an index map, owned entries first."""

    def __init__(self, index_map: Any, block_size: int = 1):
        self._map, self._block_size = index_map, block_size
        self._serial = index_map.comm.size == 1
        self._buffers: dict[np.dtype, la.Vector] = {}
        self.owned = index_map.size_local * block_size
        self.size = self.owned + index_map.num_ghosts * block_size

    @classmethod
    def unshared(cls, comm: MPI.Comm, size: int) -> Halo:
        """A layout with no ghosts."""
        return cls(IndexMap(comm, size))

    @classmethod
    def reaching(cls, mesh: Mesh, cells: np.ndarray) -> tuple[Halo, np.ndarray]:
        """The layout of the owned cells with any others as ghosts, and where those cells are in it.

        Args:
            mesh: The mesh.
            cells: Global cell numbers.
        """
        first, last = mesh.topology.index_map(mesh.topology.dim).local_range
        remote = (cells < first) | (cells >= last)
        ghosts = np.unique(cells[remote])
        owners = np.searchsorted(mesh.comm.allgather(last), ghosts, side="right").astype(np.int32)
        halo = cls(IndexMap(mesh.comm, last - first, ghosts, owners, 1))
        return halo, np.where(remote, last - first + np.searchsorted(ghosts, cells), cells - first)

    def _buffer(self, dtype: np.dtype) -> la.Vector:
        if dtype not in self._buffers:
            self._buffers[dtype] = la.vector(self._map, self._block_size, dtype)
        return self._buffers[dtype]

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """Owned values followed by the ghosts' values, valid until the next call."""
        if self._serial:
            return owned
        buffer = self._buffer(owned.dtype)
        buffer.array[: self.owned] = owned
        buffer.scatter_forward()
        return buffer.array

    def reduce(self, local: np.ndarray) -> np.ndarray:
        """The owned values, with every rank's ghost values added in."""
        if self._serial:
            return local
        buffer = self._buffer(local.dtype)
        buffer.array[:] = local
        buffer.scatter_reverse(la.InsertMode.add)
        return buffer.array[: self.owned].copy()

    def sum_at(self, indices: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """For every local entry, the sum of the real values that all ranks give for it."""
        weights = np.broadcast_to(values, indices.shape).ravel()
        local = np.bincount(indices.ravel(), weights, self.size).astype(np.float64)
        return self.extend(self.reduce(local)).copy()
