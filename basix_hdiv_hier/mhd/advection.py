"""Upwind transport of B by a given velocity.

The form is that of -curl(u x B), integrated by parts in each cell:

    -(u x B, curl C) + <(u.n) B_upwind - (B.n) u, C>

On a facet u is the mean of both sides, weighted by conductivity. Between ideal cells, which have no
current to make up for a jump, u.n is that of the upwind one.

It needs no derivative of u, and for solenoidal B it equals u.grad B - B.grad u + B div u.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, sparray

from ..elements import reference
from ..elements.spec import SIMPLICES
from ..meshes.geometry import CellRule, cross, dot
from ..operators.forms import Form, Sample, Term, compose, multiply
from ..operators.hdiv_space import HdivSpace
from ..parallel import anywhere, largest
from .boundaries import Walls
from .resistivity import Resistivity
from .velocity import Velocity


def crossing_rate(rule: CellRule, velocity: np.ndarray) -> np.ndarray:
    """How fast a velocity crosses cells, `[cell, point]`: 1 / time for a flow along an edge."""
    local = multiply(rule.inverse, velocity)
    rate = np.abs(local).sum(axis=1)
    return (rate + np.abs(local.sum(axis=1))) / 2 if rule.geometry.cell in SIMPLICES else rate


def stable_step(space: HdivSpace, rate: float) -> float:
    """The explicit scheme's step limit, from the spectral radius of upwind transport."""
    k, dim = space.degree, space.geometry.dim
    # Bounds, within a factor of two, on the radii measured on uniform periodic meshes.
    radius = 1.1 * (k + dim - 1) * (k + 2) if space.geometry.cell in SIMPLICES else k * (k + 1)
    return 2.0 / (radius * rate) if rate > 0 else np.inf


def _tangents(normal: np.ndarray) -> np.ndarray:
    """Orthonormal tangents, `[cell, tangent, direction, point]`."""
    if normal.shape[1] == 2:
        return cross(normal, np.ones_like(normal[:, :1]))[:, None]
    first = cross(normal, np.moveaxis(np.eye(3)[np.abs(normal).argmin(axis=1)], 2, 1))
    first /= np.sqrt(dot(first, first))
    return np.stack([first, cross(normal, first)], axis=1)


class Hybridised(NamedTuple):
    """The transport matrix as `within + inflow @ upwind`, and a mask of the traces in use."""

    within: sparray
    inflow: sparray
    upwind: sparray
    used: np.ndarray


class Advection:
    """The transport term of the induction equation.

    Attributes:
        form: Its bilinear form; None while the velocity is zero.
        wall_velocity: The velocity at the points of the walls' rule.
        crosses_walls: Whether the flow passes through a wall with given E.
        slides_on_walls: Whether it is anything but zero there.
    """

    def __init__(self, space: HdivSpace, velocity: Velocity, walls: Walls, constrained: bool):
        self.space, self.velocity, self.walls = space, velocity, walls
        self._rule, self._skeleton = velocity.rule, velocity.skeleton
        self._curls, self._traces = space.curls(self._rule), space.values(self._skeleton)
        self._reference = Sample(space.values(self._rule).table, None, self._rule.weights)
        self._divergences = None if constrained else space.divergences(self._rule)
        self.form: Form | None = None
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
            self._build(resistivity)
            self.revision = revision

    def _facet_velocity(self, resistivity: Resistivity) -> np.ndarray:
        skeleton, own = self._skeleton, self.velocity.on_facets
        mine, theirs = own[skeleton.owned], skeleton.across(own)
        if not self.velocity.jumps:
            return (mine + theirs) / 2
        share, n = skeleton.at_points(resistivity.facet_shares()), skeleton.normal[skeleton.owned]
        u = share * mine + (1 - share) * theirs
        frozen = skeleton.at_points(self.space.geometry.facets.both_sides(self._ideal) == 2)
        passing = frozen & (dot(mine, n) * dot(theirs, n) > 0)
        return u + passing * dot(np.where(dot(u, n) > 0, mine, theirs) - u, n) * n

    def _build(self, resistivity: Resistivity) -> None:
        rule, skeleton, walls, comm = self._rule, self._skeleton, self.walls, self.space.comm
        inside, own = self.velocity.inside, self.velocity.on_facets
        u, n = self._facet_velocity(resistivity), skeleton.normal[skeleton.owned]
        un, tiny = dot(u, n), 1e-12 * largest(comm, own)
        electric = skeleton.at_points(walls.electric)
        # With no resistivity nothing can hold the field back at a wall that the flow leaves by.
        leaving = electric & skeleton.at_points(self._ideal) & (un > tiny)
        self.wall_velocity, self._leaving = u[walls.cells], leaving[walls.cells]
        self.crosses_walls = largest(comm, un * electric) > tiny
        self.slides_on_walls = largest(comm, u * electric) > tiny
        self.max_step = stable_step(self.space, largest(comm, crossing_rate(rule, inside)))
        outgoing, incoming = np.maximum(un, 0), np.minimum(un, 0)
        self._entering = (incoming * skeleton.exterior)[walls.cells]
        if tiny == 0 and largest(comm, inside) == 0:
            self.form = None
            return

        dim, ds = u.shape[1], skeleton.measure[skeleton.owned]
        emf = np.einsum("rab,caq->crbq", reference.cross_tensor(dim), -inside * rule.measure)
        carried = incoming * skeleton.at_points(walls.tangential) * n - u
        flux = outgoing[:, None] * np.eye(dim)[..., None] + carried[:, :, None] * n[:, None]
        flux *= (ds * (leaving | ~electric))[:, None]
        self._upwind = incoming * ds * ~skeleton.exterior
        terms = [
            Term(self._traces, self._upwind[:, None], self._traces, skeleton),
            Term(self._curls, compose(emf, rule.piola), self._reference),
            Term(self._traces, flux, self._traces),
        ]
        if self._divergences is not None:  # Without u div B the free scheme is ill-posed.
            pushed = compose(rule.piola.transpose(0, 2, 1, 3), (inside * rule.measure)[:, :, None])
            terms.append(Term(self._reference, pushed, self._divergences))
        self.form = Form(self.space.dofs, self.space.dofs, terms)

    def hybridised(self) -> Hybridised:
        """The form with the upwind tangential field at each facet point as an unknown of its own.

        Eliminating those gives the form back. But cells now meet only through unknowns on their
        facets, so a factorisation has thin separators and a fraction of the fill.
        """
        assert self.form is not None
        dofs, skeleton, upwind = self.space.dofs, self._skeleton, self._upwind
        normal, cells = skeleton.normal[skeleton.owned], np.arange(dofs.num_cells)
        own_part = (upwind * normal)[:, :, None] * normal[:, None]
        within = Form(
            dofs, dofs, [*self.form.terms[1:], Term(self._traces, own_part, self._traces)]
        )

        # The cell downwind of a point owns its unknowns, and chooses the tangents.
        tangents = _tangents(normal)
        count, size = tangents.shape[1], len(skeleton.points)
        rows = np.arange(dofs.num_cells * size * count).reshape(-1, size, count)
        cell, point = np.nonzero(upwind[:, 0])
        other = skeleton.other_cell[cell, point // skeleton.per_facet]
        other_point = skeleton.other_point.reshape(len(cells), -1)[cell, point]

        def traces(cell_of: np.ndarray, at: np.ndarray, scale: np.ndarray) -> sparray:
            values = self._traces.functions(cell_of, at[:, None])[:, 0]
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
            within.assemble(),
            traces(cell, point, weights).T,
            traces(other, other_point, np.ones(len(cell))),
            used,
        )

    def load(self) -> np.ndarray | float:
        """What the boundary data add to the form."""
        walls, n = self.walls, self.walls.rule.normal
        result: np.ndarray | float = 0.0
        if walls.B is not None and self.form is not None:
            given = walls.B - walls.at_points(walls.tangential) * dot(walls.B, n) * n
            result = walls.load(self._entering * given)
        if walls.E is not None:
            result = result + walls.electric_flux(walls.E * ~self._leaving)
        return result
