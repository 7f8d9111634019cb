"""The resistive term in mixed form.

The resistive electric field e = eta curl B lives in H(curl), where

    (e / eta, F) = (B, curl F) + <n x B_given, F>,

and it changes B by -curl e. On a wall with given E its tangential part is E + u x B.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx.mesh import MeshTags

from ..fields.interpolation import moments
from ..linalg.assembled import AssembledSolver
from ..linalg.hierarchical import curl_inverse
from ..linalg.krylov import Krylov, Operator
from ..linalg.options import direct
from ..meshes.geometry import Points, cross
from ..operators.coefficients import Coefficient, Material, Tracked
from ..operators.curl_space import CurlSpace
from ..operators.forms import Form, Term, block_matrix, multiply
from ..operators.hdiv_space import HdivSpace
from ..parallel import anywhere, total
from .boundaries import TangentialE, Walls

#: To have an inverse, eta is at least these parts of its largest value in the mesh and in the cell.
_FLOOR, _CELL_FLOOR = 1e-14, 1e-7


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


class Resistivity:
    """The coefficient eta, and the operators of the mixed form while it is positive somewhere.

    Attributes:
        active: Whether it is.
        ideal: `[cell, facet]`, the facets of the cells where it is zero.
        mass: The form (e / eta, F).
        free: A mask of the unknowns of e that are not on a wall with given E.
        resistive_wall: A mask of those that are, away from ideal cells.
    """

    def __init__(self, space: HdivSpace, value: Any, walls: Walls, cell_tags: MeshTags | None):
        self._hdiv, self._walls = space, walls
        self.rule = space.geometry.rule(2 * space.degree + 2 * (space.spec.family == "BDM"))
        self._eta = Material(
            value, "resistivity", space.geometry, self.rule.points, self.rule.owned, cell_tags
        )
        self.revision, self.active = 0, False

    @functools.cached_property
    def space(self) -> CurlSpace:
        return CurlSpace(self._hdiv)

    @functools.cached_property
    def free(self) -> np.ndarray:
        return ~self.space.on_facets(self._walls.electric)

    def update(self, t: float) -> None:
        self._eta.update(t)
        if self._eta.revision == self.revision:
            return
        eta, electric = self._eta.values, self._walls.electric
        self.revision, self.active = self._eta.revision, self._eta.largest > 0
        self.ideal = np.broadcast_to(~eta.any(axis=2), electric.shape)
        self._loss: tuple[Krylov, Operator] | None = None
        if self.active:
            values = self.space.values(self.rule)
            floor = np.maximum(
                _FLOOR * self._eta.largest, _CELL_FLOOR * eta.max(axis=2, keepdims=True)
            )
            weight = self.rule.measure / np.maximum(eta, floor)
            self.mass = Form(
                self.space.dofs, self.space.dofs, [Term(values, weight[:, None], values).folded()]
            )
            self.resistive_wall = ~self.free & ~self.space.on_facets(electric & self.ideal)

    def _curl_term(self, test_curls: bool) -> Term:
        rule = self._hdiv.rule
        curls = self.space.curls(rule)
        return Term(
            curls if test_curls else self._hdiv.values(rule), rule.measure[:, None], curls
        ).folded()

    def stiffness(self, gamma: float) -> Form:
        """(e / eta, F) / gamma + (curl e, curl F)."""
        terms = [self.mass.terms[0].scaled(1 / gamma), self._curl_term(True)]
        return Form(self.space.dofs, self.space.dofs, terms)

    def coupling(self) -> scipy.sparse.csr_array:
        """The assembled (curl e, C)."""
        return Form(self._hdiv.dofs, self.space.dofs, [self._curl_term(False)]).assemble()

    @functools.cached_property
    def _on_walls(self) -> tuple[Any, Any]:
        return self.space.dofs.select(self._walls.cells), self.space.values(self._walls.rule)

    def trace(self, e: np.ndarray) -> np.ndarray:
        """e at the walls' points, and zero off the walls with given E."""
        cells, sample = self._on_walls
        return sample(cells.gather(e)) * self._walls.at_points(self._walls.electric)

    def load(self) -> np.ndarray:
        """<n x B_given, F>."""
        walls = self._walls
        if walls.B is None:
            return np.zeros(self.space.dofs.size)
        cells, sample = self._on_walls
        return cells.scatter(sample.test(cross(walls.rule.normal, walls.B) * walls.rule.measure))

    @functools.cached_property
    def _wall_projection(self) -> tuple[np.ndarray, Operator]:
        """The weight of the tangential L2 product on walls with given E, and its inverse matrix."""
        walls, (cells, sample), n = self._walls, self._on_walls, self._walls.rule.normal
        weight = (walls.rule.measure * walls.at_points(walls.electric))[:, None]
        if self.space.components == 3:
            weight = weight * (np.eye(3)[..., None] - n[:, :, None] * n[:, None])
        dofs, index = self.space.dofs, np.arange(len(walls.cells))
        matrix = scipy.sparse.csr_array((dofs.halo.size, dofs.halo.size))
        if len(index):
            broken = block_matrix(
                Term(sample, weight, sample).matrices(index), index, index, len(index)
            )
            matrix = cells.matrix.T @ broken @ cells.matrix
        fields = [(dofs.halo, ~self.free)]
        return weight, AssembledSolver(dofs.comm, fields, {(0, 0): matrix}, direct(True), True)

    def motional(self, velocity: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The projection of u x B onto the tangential traces on resistive walls with given E."""
        (weight, inverse), (cells, sample) = self._wall_projection, self._on_walls
        emf = cross(velocity, self._walls.trace(self._walls.dofs.gather(x)))
        return self.resistive_wall * inverse(cells.scatter(sample.test(multiply(weight, emf))))

    def loss(self, x: np.ndarray, on_walls: np.ndarray) -> float:
        """The integral of e^2 / eta for the field x, given e on the walls."""
        comm, dofs = self._hdiv.comm, self.space.dofs
        if self._loss is None:
            options = {"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_max_it": 1000}
            inverse = curl_inverse(self.space, self.mass, self.free, self.space.components == 1, {})
            self._loss = Krylov(comm, dofs.size, "The solve for the current", options), inverse
        b = self.space.curl_transpose(self._hdiv.mass(x)) + self.load()
        if anywhere(comm, on_walls.any()):
            b -= self.mass(on_walls)
        e = on_walls + self._loss[0].solve(self.mass, self._loss[1], b * self.free)
        return total(comm, e @ self.mass(e))
