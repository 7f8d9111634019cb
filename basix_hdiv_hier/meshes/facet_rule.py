"""Quadrature over the whole boundary of each cell, and values from the other side of it."""

import functools
import itertools
from typing import Any

import numpy as np

from ..elements import reference
from .geometry import Geometry, Points


def _point_permutations(cell: str, points: np.ndarray) -> np.ndarray:
    """How a symmetric rule's points move when a facet's vertices are renumbered.

    Returns:
        `[v0, v1, (v2,) point]`, where v_i is the new number of vertex i.
    """
    corners, dim = reference.vertices(cell), points.shape[1]
    table = np.zeros((len(corners),) * (dim + 1) + (len(points),), dtype=np.intp)
    for images in itertools.permutations(range(len(corners)), dim + 1):
        origin, *ends = corners[list(images)]
        axes = np.array(ends) - origin
        if cell == "quadrilateral" and np.abs(axes).sum() != 2:
            continue
        distance = np.linalg.norm((origin + points @ axes)[:, None] - points, axis=2)
        if distance.min(axis=1).max() > 1e-12:
            raise ValueError(f"Basix's {len(points)}-point rule on a {cell} is not symmetric.")
        table[images] = distance.argmin(axis=1)
    return table


def matching_points(
    geometry: Geometry, points: np.ndarray, first: tuple[Any, Any], second: tuple[Any, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Where the points of a symmetric facet rule are, seen from the other side.

    Args:
        geometry: The mesh.
        points: The rule's points on the reference facet.
        first: Arrays of cells and of their local facets.
        second: The same facets in other cells.

    Returns:
        `[order, point]`, the second cell's number of each point; and each facet's order.
    """
    dim = geometry.dim
    vertices = geometry.mesh.topology.connectivity(dim, 0).array.reshape(len(geometry.nodes), -1)
    corners = vertices[:, reference.facets(geometry.cell)]
    matches = corners[first][..., :dim, None] == corners[second][..., None, :]
    table = _point_permutations(reference.FACET_CELL[geometry.cell], points)
    images = tuple(np.moveaxis(matches.argmax(axis=-1), -1, 0))
    return table.reshape(-1, len(points)), np.ravel_multi_index(images, table.shape[:-1])


class FacetRule(Points):
    """One rule on every facet of each cell; the point axis runs over facets, then their points.

    Attributes:
        normal: The outward unit normal, `[cell, direction, point]`.
        measure: The area element, `[cell, 1, point]`.
    """

    def __init__(self, geometry: Geometry, degree: int, cells: np.ndarray | slice | None = None):
        self.degree, self._facet_cell = degree, reference.FACET_CELL[geometry.cell]
        self._facet_points, weights = reference.quadrature(self._facet_cell, degree)
        points = reference.facet_points(geometry.cell, self._facet_points)
        self.num_facets, self.per_facet = points.shape[:2]
        super().__init__(geometry, points.reshape(-1, geometry.dim), cells)
        self.weights = np.tile(weights, self.num_facets)
        outward = self.at_points(reference.outward_normals(geometry.cell).T[None])[0, 0]
        normal = (self.inverse * outward[:, None]).sum(axis=1) * np.abs(self.det)[:, None]
        self.measure = np.linalg.norm(normal, axis=1, keepdims=True)
        self.normal = normal / self.measure

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """Turn `[cell, facet]` into `[cell, 1, point]`."""
        return np.repeat(values, self.per_facet, axis=-1)[:, None]

    def areas(self) -> np.ndarray:
        """`[cell, facet]`."""
        return (
            (self.measure * self.weights).reshape(-1, self.num_facets, self.per_facet).sum(axis=2)
        )


class SkeletonRule(FacetRule):
    """A facet rule on the owned and ghost cells, whose points are matched across each facet."""

    def __init__(self, geometry: Geometry, degree: int):
        super().__init__(geometry, degree, slice(None))
        cell, facet = geometry.facets.neighbours
        own: Any = tuple(np.indices(cell.shape))
        orders, which = matching_points(geometry, self._facet_points, own, (cell, facet))
        moved = orders[which]
        #: The cell, `[cell, facet]`, and its point, `[cell, facet, point]`, on the other side.
        self.other_cell, self.other_point = cell, facet[..., None] * self.per_facet + moved
        #: `[cell, 1, point]`, on the owned cells.
        self.exterior = self.at_points(geometry.facets.exterior)
        self._index = functools.cache(
            functools.partial(_flat_index, self.other_cell, self.other_point)
        )

    def across(self, values: np.ndarray, cells: slice | None = None) -> np.ndarray:
        """The neighbours' values for owned cells; on the boundary, the cell's own.

        Args:
            values: `[cell, component, point]` on the owned and ghost cells.
            cells: The owned cells that are wanted.
        """
        if values.shape[2] != len(self.points):
            values = np.repeat(values, len(self.points), axis=2)
        index = self._index(values.shape[1])
        return values.take(index if cells is None else index[cells], mode="clip")


def _flat_index(cell: np.ndarray, point: np.ndarray, components: int) -> np.ndarray:
    size = point[0].size
    first = (cell[..., None] * (components * size) + point).reshape(len(cell), 1, size)
    return first + size * np.arange(components)[:, None]
