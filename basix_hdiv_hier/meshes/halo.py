"""Ghost exchange between ranks."""

from __future__ import annotations

import copy
import functools
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

_TAG = 7411

#: For each neighbouring rank, some local indices.
_Links = list[tuple[int, np.ndarray]]


class Halo:
    """Ghost exchange for arrays laid out by an index map, owned entries first.

    Messages go from rank to rank on the index map's communicator. DOLFINx's vectors would each
    take two communicators more, and MPICH has only 2048.
    """

    def __init__(self, index_map: Any, block_size: int = 1):
        self._map, self._block_size = index_map, block_size
        self._alone = index_map is None or index_map.comm.size == 1
        if index_map is not None:
            self._lay_out(index_map.ghosts, index_map.owners)

    def _lay_out(self, ghosts: np.ndarray, owners: np.ndarray) -> None:
        self._ghosts, self._owners, self._comm = ghosts, owners, self._map.comm
        self.owned = self._map.size_local * self._block_size
        self.size = self.owned + len(ghosts) * self._block_size

    @classmethod
    def unshared(cls, comm: MPI.Comm, size: int) -> Halo:
        """A layout with no ghosts."""
        halo = cls(None)
        halo.owned = halo.size = size
        return halo

    @classmethod
    def reaching(cls, mesh: Mesh, cells: np.ndarray) -> tuple[Halo, np.ndarray]:
        """The layout of the owned cells with any others as ghosts, and where those cells are in it.

        Args:
            mesh: The mesh.
            cells: Global cell numbers.
        """
        halo = cls(mesh.topology.index_map(mesh.topology.dim))
        first, last = halo._map.local_range
        remote = (cells < first) | (cells >= last)
        ghosts = np.unique(cells[remote])
        halo._lay_out(ghosts, np.searchsorted(mesh.comm.allgather(last), ghosts, side="right"))
        return halo, np.where(remote, last - first + np.searchsorted(ghosts, cells), cells - first)

    def subset(self, mask: np.ndarray) -> Halo:
        """The layout of the local entries in a mask, on which all ranks agree."""
        halo, numbers = copy.copy(self), np.cumsum(mask) - 1
        halo.owned, halo.size = int(mask[: self.owned].sum()), int(mask.sum())
        if not self._alone:
            shared, ghosts = ([(r, numbers[i[mask[i]]]) for r, i in side] for side in self._links)
            halo._links = shared, ghosts
        return halo

    @functools.cached_property
    def _links(self) -> tuple[_Links, _Links]:
        """The owned entries that each neighbour has as ghosts, and the ghosts that each owns."""

        def entries(blocks: np.ndarray) -> np.ndarray:
            return (blocks[:, None] * self._block_size + np.arange(self._block_size)).ravel()

        wanted: list[np.ndarray | None] = [None] * self._comm.size
        ghosts = []
        for rank in np.unique(self._owners).tolist():
            positions = np.flatnonzero(self._owners == rank)
            wanted[rank] = self._ghosts[positions]
            ghosts.append((rank, self.owned + entries(positions)))
        asked, first = self._comm.alltoall(wanted), self._map.local_range[0]
        return [(r, entries(a - first)) for r, a in enumerate(asked) if a is not None], ghosts

    def _exchange(self, values: np.ndarray, outgoing: _Links, incoming: _Links) -> list[np.ndarray]:
        received = [np.empty(len(indices), values.dtype) for _, indices in incoming]
        sent = [values[indices] for _, indices in outgoing]
        requests = [self._comm.Irecv(a, rank, _TAG) for (rank, _), a in zip(incoming, received)]
        requests += [self._comm.Isend(a, rank, _TAG) for (rank, _), a in zip(outgoing, sent)]
        MPI.Request.Waitall(requests)
        return received

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """Owned values followed by the ghosts' values; with no neighbours, the same array."""
        if self._alone:
            return owned
        (shared, ghosts), result = self._links, np.empty(self.size, owned.dtype)
        result[: self.owned] = owned
        for (_, indices), values in zip(ghosts, self._exchange(result, shared, ghosts)):
            result[indices] = values
        return result

    def reduce(self, local: np.ndarray) -> np.ndarray:
        """The owned values, with every rank's ghost values added in."""
        if self._alone:
            return local
        (shared, ghosts), result = self._links, local[: self.owned].copy()
        for (_, indices), values in zip(shared, self._exchange(local, ghosts, shared)):
            result[indices] += values
        return result

    def sum_at(self, indices: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """For every local entry, the sum of the real values that all ranks give for it."""
        weights = np.broadcast_to(values, indices.shape).ravel()
        local = np.bincount(indices.ravel(), weights, self.size).astype(np.float64)
        return self.extend(self.reduce(local))
