"""What is given on the walls, in the spaces of B and of the resistive electric field e."""

import functools
from typing import Any

import numpy as np
from ufl import dot, inner

from ..elements.registration import fine_functionals
from ..fields.interpolation import moments
from ..linalg.assembled import AssembledSolver
from ..linalg.options import direct
from ..meshes.geometry import Points
from ..operators import terms
from ..operators.assembly import local_matrix
from ..operators.coefficients import Coefficient, Tracked
from ..operators.curl_space import CurlSpace
from ..operators.hdiv_space import HdivSpace
from ..operators.operator import Operator
from ..stepping.staged import Staged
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
        self.staged = Staged([tracked for tracked, _ in self._parts], self._make)

    def _make(self) -> list[np.ndarray]:
        coefficients = np.zeros((len(self._points.det), self._space.dofs.width))
        for tracked, mask in self._parts:
            coefficients += mask * moments(
                self._points, tracked.values, self._weights, covariant=True
            )
        return [self._share * self._map.scatter(coefficients)]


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
        self.fixed = curl_space.on_facets(walls.electric)
        self._electric = walls.indicator(walls.electric)
        self._motion = functools.cache(self._motional_term)

    @functools.cached_property
    def flux(self) -> Operator:
        """<n x e, C> on the walls with given E."""
        walls, e, C = self._walls, self._space.arguments[0], self._space.hdiv.arguments[1]
        return self._space.operator(self._electric * dot(terms.cross(walls.n, e), C) * walls.ds)

    def _tested(self, value: Any) -> Any:
        walls, F = self._walls, self._space.arguments[1]
        return self._electric * inner(terms.tangential(value, walls.n), F) * walls.ds

    @functools.cached_property
    def _current(self) -> Operator:
        walls, F = self._walls, self._space.arguments[1]
        return self._space.operator(inner(terms.cross(walls.n, walls.B), F) * walls.ds)

    def load(self) -> np.ndarray:
        """<n x B_given, F>."""
        return self._current() if self._walls.gives_B else np.zeros(self._space.dofs.size)

    @functools.cached_property
    def _inverse(self) -> AssembledSolver:
        dofs = self._space.dofs
        matrix = local_matrix(self._space.operator(self._tested(self._space.arguments[0])))
        return AssembledSolver(
            dofs.comm, [(dofs.halo, self.fixed)], {(0, 0): matrix}, direct(True), True
        )

    def _motional_term(self, velocity: Any) -> Operator:
        return self._space.operator(
            self._tested(terms.cross(velocity, self._space.hdiv.arguments[0]))
        )

    @functools.cached_property
    def _lifted_term(self) -> Operator:
        space = self._space
        dofs = space.dofs, space.dofs.broken(ghosts=True)
        return Operator(self._tested(space.arguments[0]), space.hdiv.geometry, dofs)

    def motional(self, velocity: Any, x: np.ndarray, lift: np.ndarray | None) -> np.ndarray:
        """The projection of velocity x B, less a lifting, onto the traces where E is given."""
        load = self._motion(velocity)(x)
        return self._inverse(load if lift is None else load - self._lifted_term(lift.ravel()))
