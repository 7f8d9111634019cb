"""How the cells of a mesh meet: exterior facets, neighbours, tags and connected pieces."""

import copy
import functools
from collections.abc import Iterable

import numpy as np
import scipy.sparse
from dolfinx.mesh import Mesh, MeshTags
from scipy.sparse.csgraph import connected_components

from ..parallel import anywhere
from .halo import Halo
from .tags import Tag, tagged


def _components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)


class Facets:
    """The facets of the owned cells. Arrays are `[cell, local facet]`."""

    def __init__(self, mesh: Mesh):
        self.mesh, self.comm = mesh, mesh.comm
        topology, dim = mesh.topology, mesh.topology.dim
        topology.create_entities(dim - 1)
        topology.create_connectivity(dim, dim - 1)
        cells = topology.index_map(dim)
        self.num_cells = cells.size_local
        self.first_cell = cells.local_range[0]
        self._ghosted = topology.connectivity(dim, dim - 1).array.reshape(
            cells.size_local + cells.num_ghosts, -1
        )
        self.index = self._ghosted[: self.num_cells]
        self._halo = Halo(topology.index_map(dim - 1))
        self.exterior = self.both_sides(1.0) == 1

    def walled_off(self, cells: np.ndarray) -> "Facets":
        """A copy in which all facets of the cells in a mask count as exterior."""
        other = copy.copy(self)
        vars(other).pop("pieces", None)
        other.neighbours = self.neighbours
        other.exterior = self.exterior | (self.both_sides(cells[:, None]) > 0)
        return other

    def both_sides(self, values: np.ndarray | float) -> np.ndarray:
        """The sum of a real quantity over each facet's cells, on whichever rank they are."""
        return self._halo.sum_at(self.index, values)[self.index]

    def other_side(self, numbers: np.ndarray) -> np.ndarray:
        """The neighbours' values of one integer a cell; the cell's own on the boundary."""
        own = numbers[:, None]
        return np.where(self.exterior, own, self.both_sides(own).astype(np.int64) - own)

    def among(self, facets: np.ndarray) -> np.ndarray:
        """Which facets any rank lists among these local facets."""
        return self._halo.sum_at(np.asarray(facets, dtype=np.int32), 1.0)[self.index] > 0

    def with_tag(self, tags: MeshTags | None, tag: Tag | Iterable[Tag]) -> np.ndarray:
        return self.among(tagged(self.mesh, tags, self.mesh.topology.dim - 1, tag))

    @functools.cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The local cell and its local facet across each facet; the cell's own on the boundary."""
        slots = np.arange(self._ghosted.size)
        own = slots[: self.index.size].reshape(self.index.shape)
        count = np.bincount(self._ghosted.ravel())[self.index]
        if anywhere(self.comm, ((count == 1) & ~self.exterior).any()):
            raise ValueError(
                "The mesh lacks the ghost cells that facet terms need. Create it with "
                "GhostMode.shared_facet, or read it with basix_hdiv_hier.read_mesh."
            )
        both = np.bincount(self._ghosted.ravel(), slots).astype(np.int64)[self.index]
        return np.divmod(np.where(self.exterior, own, both - own), self.index.shape[1])

    @functools.cached_property
    def pieces(self) -> tuple[int, np.ndarray]:
        """The number of connected pieces of the whole mesh, and each owned cell's piece."""
        cells = np.arange(self.num_cells)
        other = self.other_side(cells + self.first_cell) - self.first_cell
        local = (other >= 0) & (other < self.num_cells)
        count, labels = _components(self.num_cells, np.nonzero(local)[0], other[local])
        counts = self.comm.allgather(count)
        labels = labels + sum(counts[: self.comm.rank])
        links = np.array([labels[np.nonzero(~local)[0]], self.other_side(labels)[~local]])
        count, merged = _components(
            sum(counts), *np.hstack(self.comm.allgather(np.unique(links, axis=1)))
        )
        return count, merged[labels]

    def piece_sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over each piece of one real number a cell."""
        count, labels = self.pieces
        return self.comm.allreduce(np.bincount(labels, values, count))

    def anchors(self, closed: np.ndarray) -> np.ndarray:
        """A mask of one cell in each piece whose exterior facets are all `closed`."""
        count, labels = self.pieces
        cells = np.arange(self.num_cells) + self.first_cell
        first = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(first, labels, cells)
        first = np.min(self.comm.allgather(first), axis=0)
        sealed = self.piece_sums((self.exterior & ~closed).sum(axis=1)) == 0
        return (first[labels] == cells) & sealed[labels]
