"""What is given on the walls, in the spaces of B and of the resistive electric field e."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from ..elements.registration import fine_functionals
from ..fields.interpolation import moments
from ..linalg.assembled import AssembledSolver
from ..linalg.krylov import Operator
from ..linalg.options import direct
from ..meshes.geometry import Points, cross
from ..operators.coefficients import Coefficient, Tracked
from ..operators.curl_space import CurlSpace
from ..operators.forms import Term, block_matrix, multiply
from ..operators.hdiv_space import HdivSpace
from .boundaries import TangentialE, Walls


class WallField:
    """The interpolant in H(curl) of the E that is given on the walls."""

    def __init__(self, curl_space: CurlSpace, walls: Walls):
        self._space, geometry = curl_space, curl_space.hdiv.geometry
        points, self._weights = curl_space.functionals()
        self._points = Points(geometry, points, walls.cells)
        used = curl_space.closure @ (np.abs(self._weights).max(axis=1) > 1e-12)
        self._parts = []
        count = np.zeros(curl_space.dofs.dofmap.shape)
        for condition, mask in walls.conditions:
            if isinstance(condition, TangentialE):
                data = Coefficient(
                    condition.E, "E of TangentialE", curl_space.components, geometry, points
                )
                tracked = Tracked(data, walls.cells, mask[walls.cells] @ used)
                self._parts.append((tracked, mask[walls.cells] @ curl_space.closure))
                count += mask @ curl_space.closure
        dofs = curl_space.dofs
        self._map = dofs.select(walls.cells, inverse=True)
        # Where walls meet the values are averaged, but a conductor keeps its zero.
        self._share = ~curl_space.on_facets(walls.conducting) / np.maximum(
            dofs.halo.sum_at(dofs.dofmap, count)[: dofs.size], 1
        )

    def at(self, t: float) -> np.ndarray:
        coefficients = np.zeros((len(self._points.det), self._space.dofs.width))
        for tracked, mask in self._parts:
            tracked.update(t)
            coefficients += mask * moments(
                self._points, tracked.values, self._weights, covariant=True
            )
        return self._share * self._map.scatter(coefficients)


class WallSource:
    """The interpolant in H(div) of the source, whose flux passes walls with given E."""

    def __init__(self, space: HdivSpace, source: Any):
        points, self._weights = fine_functionals(space.spec, 2 * space.degree + 6)
        self._dofs, self._points = space.dofs, Points(space.geometry, points)
        data = Coefficient(source, "source", space.geometry.dim, space.geometry, points)
        self._data = Tracked(data, self._points.cells)

    def update(self, t: float) -> None:
        self._data.update(t)

    def interpolant(self) -> np.ndarray:
        return self._dofs.join(moments(self._points, self._data.values, self._weights))


class WallTraces:
    """The traces of H(curl) on the walls.

    Attributes:
        fixed: A mask of the unknowns on walls with given E.
    """

    def __init__(self, curl_space: CurlSpace, walls: Walls):
        self._space, self._walls = curl_space, walls
        self._cells = curl_space.dofs.select(walls.cells)
        self.sample = curl_space.values(walls.rule)
        self.fixed = curl_space.on_facets(walls.electric)

    def trace(self, e: np.ndarray) -> np.ndarray:
        """e at the walls' points, and zero off the walls with given E."""
        return self.sample(self._cells.gather(e)) * self._walls.at_points(self._walls.electric)

    def load(self) -> np.ndarray:
        """<n x B_given, F>."""
        walls = self._walls
        if walls.B is None:
            return np.zeros(self._space.dofs.size)
        current = cross(walls.rule.normal, walls.B) * walls.rule.measure
        return self._cells.scatter(self.sample.test(current))

    @functools.cached_property
    def _projection(self) -> tuple[np.ndarray, Operator]:
        """The weight of the tangential L2 product on walls with given E, and its inverse matrix."""
        walls, n = self._walls, self._walls.rule.normal
        weight = (walls.rule.measure * walls.at_points(walls.electric))[:, None]
        if self._space.components == 3:
            weight = weight * (np.eye(3)[..., None] - n[:, :, None] * n[:, None])
        dofs, index = self._space.dofs, np.arange(len(walls.cells))
        matrix = scipy.sparse.csr_array((dofs.halo.size, dofs.halo.size))
        if len(index):
            blocks = Term(self.sample, weight, self.sample).matrices(index)
            broken = block_matrix(blocks, index, index, len(index))
            matrix = self._cells.matrix.T @ broken @ self._cells.matrix
        fields = [(dofs.halo, self.fixed)]
        return weight, AssembledSolver(dofs.comm, fields, {(0, 0): matrix}, direct(True), True)

    def project(self, values: np.ndarray) -> np.ndarray:
        """Project values at the walls' points onto the tangential traces where E is given."""
        weight, inverse = self._projection
        return inverse(self._cells.scatter(self.sample.test(multiply(weight, values))))
