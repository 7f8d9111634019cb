"""The geometric quantities that a cell or a facet has one value of, under UFL's names."""

from collections.abc import Callable

import basix
import numpy as np

from ..meshes.geometry import Geometry

#: From the mesh, some cells and a local facet of each, to `[entity, ...]`.
_Quantity = Callable[[Geometry, np.ndarray, np.ndarray], np.ndarray]


def _of_cell(function: Callable) -> _Quantity:
    def values(geometry: Geometry, cells: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.tile(np.ravel(function(basix.CellType[geometry.cell])), (len(cells), 1))

    return values


def _of_facet(function: Callable) -> _Quantity:
    return lambda geometry, _, facets: np.array(function(basix.CellType[geometry.cell]))[facets]


def _edges(cell: basix.CellType) -> np.ndarray:
    return np.array(basix.topology(cell)[1])


def _facet_edges(cell: basix.CellType) -> np.ndarray:
    """The two vertices of each edge of each facet."""
    facets = np.array(basix.topology(cell)[-2])
    return facets[:, _edges(basix.cell.subentity_types(cell)[-2][0])]


def _edge_vectors(geometry: Geometry, cells: np.ndarray, ends: np.ndarray) -> np.ndarray:
    corners = geometry.nodes[cells[:, None, None], ends]
    return corners[:, :, 0] - corners[:, :, 1]


ENTITY_QUANTITIES: dict[str, _Quantity] = {
    "origin": lambda geometry, cells, _: geometry.nodes[cells, 0],
    "Jacobian": lambda geometry, cells, _: geometry.derivatives(np.zeros((1, geometry.dim)), cells),
    "CellVertices": lambda geometry, cells, _: geometry.nodes[
        cells, : len(basix.geometry(basix.CellType[geometry.cell]))
    ],
    "CellEdgeVectors": lambda geometry, cells, _: _edge_vectors(
        geometry, cells, _edges(basix.CellType[geometry.cell])[None]
    ),
    "FacetEdgeVectors": lambda geometry, cells, facets: _edge_vectors(
        geometry, cells, _of_facet(_facet_edges)(geometry, cells, facets)
    ),
    "ReferenceCellVolume": _of_cell(basix.cell.volume),
    "ReferenceFacetVolume": _of_facet(basix.cell.facet_reference_volumes),
    "ReferenceNormal": _of_facet(basix.cell.facet_outward_normals),
    "CellFacetJacobian": _of_facet(basix.cell.facet_jacobians),
}
