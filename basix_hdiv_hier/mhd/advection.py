"""Upwind transport of B by a given velocity.

The form is that of -curl(u x B), integrated by parts in each cell:

    -(u x B, curl C) + <(u.n) B_upwind - (B.n) u, C>

On a facet u is the mean of both sides, weighted by conductivity. Between ideal cells, which have no
current to make up for a jump, u.n is that of the upwind one.

It needs no derivative of u, and for solenoidal B it equals u.grad B - B.grad u + B div u.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy.sparse import coo_array, sparray
from ufl import curl, div, dot, inner, jump

from ..meshes import geometry as arrays
from ..meshes.halo import Halo
from ..operators.assembly import local_matrix
from ..operators.at_points import AtPoints
from ..operators.hdiv_space import HdivSpace
from ..operators.operator import Operator
from ..operators.terms import PointValues, cross, measure, tangential
from ..parallel import anywhere, largest
from .boundaries import Walls
from .courant import crossing_rate, stable_step
from .resistivity import Resistivity
from .velocity import GivenFlow


def _tangents(normal: np.ndarray) -> np.ndarray:
    """Orthonormal tangents, `[cell, tangent, direction, point]`."""
    if normal.shape[1] == 2:
        return arrays.cross(normal, np.ones_like(normal[:, :1]))[:, None]
    first = arrays.cross(normal, np.moveaxis(np.eye(3)[np.abs(normal).argmin(axis=1)], 2, 1))
    first /= np.sqrt(arrays.dot(first, first))
    return np.stack([first, arrays.cross(normal, first)], axis=1)


class Hybridised(NamedTuple):
    """The transport matrix as `within + inflow @ upwind`, and a mask of the traces in use."""

    within: sparray
    inflow: sparray
    upwind: sparray
    used: np.ndarray


class Advection:
    """The transport term of the induction equation.

    Attributes:
        moves: Whether the velocity is anything but zero.
        on_facets: The velocity that both cells of a facet use.
        crosses_walls: Whether the flow passes through a wall with given E.
        slides_on_walls: Whether it is anything but zero there.
        slides_on_thin_walls: The same for thin walls.
    """

    def __init__(self, space: HdivSpace, velocity: GivenFlow, walls: Walls, constrained: bool):
        self.space, self.velocity, self.walls = space, velocity, walls
        self._rule, self._skeleton = velocity.rule, velocity.skeleton
        geometry, self._constrained = space.geometry, constrained
        self._u, self.on_facets = (PointValues(geometry.mesh, geometry.dim) for _ in range(2))
        self._dS = measure("dS", geometry.mesh, walls.degree)
        #: Where the flow leaves an ideal conductor through a wall with given E.
        self._leaving = walls.data()
        self._electric, self._tangential, self._thin = map(
            walls.indicator, (walls.electric, walls.tangential, walls.thin)
        )
        self.revision: tuple[int, ...] = ()
        self._ideal = np.zeros(0, dtype=bool)
        self._ideal_revision = 0

    def update(self, t: float, resistivity: Resistivity) -> None:
        ideal = resistivity.ideal
        self.velocity.update(t)
        if ideal is not self._ideal:
            self._ideal_revision += anywhere(
                self.space.comm, not np.array_equal(ideal, self._ideal)
            )
            self._ideal = ideal
        weights = resistivity.revision if self.velocity.jumps else 0
        revision = self.velocity.revision, self._ideal_revision, weights
        if revision != self.revision:
            self._follow(resistivity)
            self.revision = revision

    def _facet_velocity(self, resistivity: Resistivity) -> np.ndarray:
        skeleton, own = self._skeleton, self.velocity.on_facets
        mine, theirs = own[skeleton.owned], skeleton.across(own)
        if not self.velocity.jumps:
            return (mine + theirs) / 2
        share, n = skeleton.at_points(resistivity.facet_shares()), skeleton.normal[skeleton.owned]
        u = share * mine + (1 - share) * theirs
        frozen = skeleton.at_points(self.space.geometry.facets.both_sides(self._ideal) == 2)
        passing = frozen & (arrays.dot(mine, n) * arrays.dot(theirs, n) > 0)
        return u + passing * arrays.dot(np.where(arrays.dot(u, n) > 0, mine, theirs) - u, n) * n

    def _follow(self, resistivity: Resistivity) -> None:
        skeleton, geometry, comm = self._skeleton, self.space.geometry, self.space.comm
        u, inside = self._facet_velocity(resistivity), self.velocity.inside
        un, tiny = arrays.dot(u, skeleton.normal[skeleton.owned]), 1e-12 * largest(comm, u)
        electric = skeleton.at_points(self.walls.electric)
        # With no resistivity nothing can hold the field back at a wall that the flow leaves by.
        self._leaving.set(
            (electric & skeleton.at_points(self._ideal) & (un > tiny))[self.walls.cells]
        )
        self.crosses_walls = largest(comm, un * electric) > tiny
        self.slides_on_walls = largest(comm, u * electric) > tiny
        self.slides_on_thin_walls = largest(comm, u * skeleton.at_points(self.walls.thin)) > tiny
        self.moves = tiny > 0 or largest(comm, inside) > 0
        halo = Halo(geometry.mesh.topology.index_map(geometry.dim), u[0].size)
        self.on_facets.set(halo.extend(u.ravel()).reshape(-1, *u.shape[1:]))
        self._u.set(inside)
        vars(self).pop("max_step", None)

    @functools.cached_property
    def max_step(self) -> float:
        """A bound on the explicit scheme's step."""
        geometry = self.space.geometry
        rates = AtPoints(crossing_rate(geometry, self._u), geometry, self._rule.degree)
        return stable_step(self.space, largest(geometry.comm, rates()))

    def _within_cells(self) -> ufl.Form:
        (B, C), u, w, n = self.space.arguments, self._u, self.on_facets, self.walls.n
        integrand = -inner(cross(u, B), curl(C))
        if not self._constrained:  # Without u div B the free scheme is ill-posed.
            integrand += dot(u, C) * div(B)
        form = integrand * measure("dx", self.space.V.mesh, self._rule.degree)
        if anywhere(self.space.comm, len(self.walls.cells)):
            entering = ufl.min_value(dot(w, n), 0) * (
                self._tangential * dot(B, n) * n + self._thin * B
            )
            flux = ufl.max_value(dot(w, n), 0) * B + entering - dot(B, n) * w
            form += (1 - self._electric + self._leaving) * dot(flux, C) * self.walls.ds
        return form

    @functools.cached_property
    def form(self) -> Operator:
        """The bilinear form."""
        (B, C), w, n = self.space.arguments, self.on_facets("+"), self.walls.n("+")
        upwind = ufl.max_value(dot(w, n), 0) * B("+") + ufl.min_value(dot(w, n), 0) * B("-")
        flux = upwind - dot(B("+"), n) * w
        return self.space.operator(self._within_cells() + dot(flux, jump(C)) * self._dS)

    @functools.cached_property
    def _downwind_form(self) -> Operator:
        """The same without the tangential field that enters from upwind."""
        (B, C), w, n = self.space.arguments, self.on_facets, self.walls.n
        own: Any = dot(
            dot(w, n) * B - ufl.min_value(dot(w, n), 0) * tangential(B, n) - dot(B, n) * w, C
        )
        return self.space.operator(self._within_cells() + (own("+") + own("-")) * self._dS)

    def hybridised(self) -> Hybridised:
        """The form with the upwind tangential field at each facet point as an unknown of its own.

        Eliminating those gives the form back. But cells now meet only through unknowns on their
        facets, so a factorisation has thin separators and a fraction of the fill.
        """
        dofs, skeleton = self.space.dofs, self._skeleton
        normal, cells = skeleton.normal[skeleton.owned], np.arange(dofs.num_cells)
        upwind = np.minimum(arrays.dot(self.on_facets.values[skeleton.owned], normal), 0)
        upwind *= skeleton.measure[skeleton.owned] * ~skeleton.exterior
        sample = self.space.values(skeleton)

        # The cell downwind of a point owns its unknowns, and chooses the tangents.
        tangents = _tangents(normal)
        count, size = tangents.shape[1], len(skeleton.points)
        rows = np.arange(dofs.num_cells * size * count).reshape(-1, size, count)
        cell, point = np.nonzero(upwind[:, 0])
        other = skeleton.other_cell[cell, point // skeleton.per_facet]
        other_point = skeleton.other_point.reshape(len(cells), -1)[cell, point]

        def traces(cell_of: np.ndarray, at: np.ndarray, scale: np.ndarray) -> sparray:
            values = sample.functions(cell_of, at[:, None])[:, 0]
            values = scale[:, None, None] * tangents[cell, :, :, point] @ values
            columns = cell_of[:, None, None] * dofs.width + np.arange(dofs.width)
            positions = np.broadcast_arrays(rows[cell, point][..., None], columns)
            shape = rows.size, dofs.ghosted.matrix.shape[0]
            broken = coo_array((values.ravel(), [p.ravel() for p in positions]), shape=shape)
            return broken.tocsr() @ dofs.ghosted.matrix

        weights = upwind[cell, 0, point] * skeleton.weights[point]
        used = np.zeros(rows.size, dtype=bool)
        used[rows[cell, point]] = True
        return Hybridised(
            local_matrix(self._downwind_form),
            traces(cell, point, weights).T,
            traces(other, other_point, np.ones(len(cell))),
            used,
        )

    @functools.cached_property
    def _boundary_data(self) -> Operator:
        walls, C, n = self.walls, self.space.arguments[1], self.walls.n
        given = walls.B - self._tangential * dot(walls.B, n) * n
        flux = ufl.min_value(dot(self.on_facets, n), 0) * given
        return self.space.operator(
            dot(flux + (1 - self._leaving) * cross(n, walls.E), C) * walls.ds
        )

    def load(self) -> np.ndarray | float:
        """What the boundary data add to the form."""
        return self._boundary_data() if self.walls.gives_B or self.walls.gives_E else 0.0
