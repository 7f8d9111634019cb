"""Pieces of a mesh that touch or overlap without being joined."""

import dolfinx.geometry
import numpy as np
from dolfinx.mesh import Mesh

from ..elements import reference
from ..parallel import anywhere
from .geometry import Geometry


def cells_at(mesh: Mesh, x: np.ndarray) -> dolfinx.graph.AdjacencyList:
    """The local cells that hold each of the points `x[point, 3]`."""
    # DOLFINx's search has an absolute tolerance. A power of two scales the mesh exactly.
    nodes = mesh.geometry.x
    scale = 2.0 ** -np.frexp(np.ptp(nodes, axis=0).max())[1].item()
    nodes *= scale
    try:
        padding = 1e-3 * (mesh.geometry.cmaps[0].degree > 1) + 1e-12
        tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=padding)
        candidates = dolfinx.geometry.compute_collisions_points(tree, scale * x)
        return dolfinx.geometry.compute_colliding_cells(mesh, candidates, scale * x)
    finally:
        nodes /= scale


def pieces_collide(geometry: Geometry) -> bool:
    """Whether the middle of a boundary facet lies in or on another connected piece."""
    (count, piece), exterior = geometry.facets.pieces, geometry.facets.exterior
    if count == 1:
        return False
    cells, facets = np.nonzero(exterior)
    middles = reference.vertices(geometry.cell)[reference.facets(geometry.cell)].mean(axis=1)
    x = geometry.coordinates(middles, cells)[np.arange(len(cells)), :, facets]
    x, owners = map(np.concatenate, zip(*geometry.comm.allgather((x, piece[cells]))))
    hits = cells_at(geometry.mesh, np.pad(x, ((0, 0), (0, 3 - geometry.dim))))
    own = hits.array < geometry.num_cells
    others = piece[hits.array[own]] != np.repeat(owners, np.diff(hits.offsets))[own]
    return anywhere(geometry.comm, others.any())
