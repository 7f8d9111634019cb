"""The jump of the resistive electric field where the velocity jumps.

Only E = e - u x B is tangentially continuous. So e is a conforming field plus the lifting

    L(B) = the interpolant, cell by cell, of (u - u*) x B,

where u* is continuous. On each vertex, edge and face it is the mean of the velocities of the cells
there, weighted by conductivity. So L is zero in ideal cells, and away from jumps. The equation of e
gains (L / eta, F), and that of B gains the sum over cells of

    (L, curl C) + <n x {L}, C> + <s (B - B_across), C>.

The mean {L} has the weights a and 1 - a of the velocity in the flux of `advection`, and is left out
on walls with given E. L carries the field at the speed |u - u*|, and the last term is the upwinding
that goes with that: s is 2 a (1 - a) times the mean of the two cells' largest speeds, between
resistive cells. Without it, modes at the interface grow at a large magnetic Reynolds number.
"""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np
import scipy.sparse
from dolfinx import fem
from ufl import avg, curl, dot, inner, jump

from ..elements.reference import cross_tensor
from ..meshes.geometry import Points
from ..meshes.halo import Halo
from ..operators.assembly import local_matrix
from ..operators.dofs import CellDofs
from ..operators.operator import Operator
from ..operators.samples import chunks, compose
from ..operators.terms import PointValues, cross, measure
from ..parallel import largest
from .boundaries import Walls
from .resistivity import Resistivity
from .velocity import GivenFlow


class RelativeVelocity:
    """u - u* at the nodes of a Lagrange element, on the owned and ghost cells."""

    def __init__(self, velocity: GivenFlow, resistivity: Resistivity):
        self._resistivity, geometry = resistivity, resistivity.hdiv.geometry
        variant = basix.LagrangeVariant.gll_warped
        wrapped = basix.ufl.element("P", geometry.cell, resistivity.space.degree, variant)
        V = fem.functionspace(geometry.mesh, wrapped)
        self.element, self._dofs = wrapped.basix_element, CellDofs(V)
        self._nodes = V.dofmap.list
        self._own = velocity.limits(self.element.points, slice(None))
        self._cells = Halo(geometry.mesh.topology.index_map(geometry.dim))

    def at(self, t: float) -> np.ndarray:
        """`[cell, direction, node]`."""
        self._own.update(t)
        dofs, nodes, own = self._dofs, self._nodes, self._own.values
        own = np.broadcast_to(own, (*own.shape[:2], nodes.shape[1]))
        weights = self._resistivity.shares(dofs.dofmap, dofs.halo)
        parts = weights[:, None] * own[: dofs.num_cells]
        means = [dofs.halo.sum_at(dofs.dofmap, part)[nodes] for part in parts.transpose(1, 0, 2)]
        relative = own - np.stack(means, axis=1)
        # In a good conductor, rounding would count as a large current.
        relative[np.abs(relative) < 1e-12 * largest(dofs.comm, own)] = 0
        return relative * (self._cells.extend(self._resistivity.least) > 0)[:, None, None]


class Sliding:
    """The lifting and its terms."""

    def __init__(self, velocity: GivenFlow, resistivity: Resistivity, walls: Walls):
        self._velocity, self._resistivity, self._walls = velocity, resistivity, walls
        self._hdiv = resistivity.hdiv
        self._revision, self._active = (0, 0), False

    @functools.cached_property
    def _relative(self) -> RelativeVelocity:
        return RelativeVelocity(self._velocity, self._resistivity)

    def update(self, t: float) -> bool:
        """Follow the velocity and the resistivity, and say whether there is anything to lift."""
        revision = self._velocity.revision, self._resistivity.revision
        if revision != self._revision:
            active = self._velocity.jumps and self._resistivity.active
            if active:
                self._build(self._relative.at(t))
            self._revision, self._active = revision, active
        return self._active

    def _build(self, relative: np.ndarray) -> None:
        geometry, space = self._hdiv.geometry, self._resistivity.space
        self._cells = np.flatnonzero(relative.any(axis=(1, 2)))
        points, weights = space.functionals()
        # Interior functions are conforming by themselves.
        weights = weights * space.closure.any(axis=0)[:, None, None]
        used = np.abs(weights).max(axis=(0, 1)) > 1e-13
        where, weights = Points(geometry, points[used], self._cells), weights[..., used]
        w = relative[self._cells] @ self._relative.element.tabulate(0, where.points)[0, ..., 0].T
        emf = np.einsum("rab,caq->crbq", cross_tensor(geometry.dim), w)
        if space.components == 3:
            emf = compose(where.jacobian.transpose(0, 2, 1, 3), emf)
        values = self._hdiv.values(where).mapped(emf)
        functionals = weights.transpose(0, 2, 1).reshape(len(weights), -1)
        #: `[cell, function of H(curl), function of H(div)]`
        self._lifts = np.zeros((len(self._cells), space.dofs.width, self._hdiv.dofs.width))
        every = np.arange(len(where.points))[None]
        for run in chunks(len(self._cells), values.size * self._hdiv.dofs.width // 8 + 1):
            table = values.functions(np.arange(run.start, run.stop), every)
            self._lifts[run] = functionals @ table.reshape(len(table), -1, table.shape[-1])
        self._near = relative.any(axis=(1, 2))
        self._terms(np.linalg.norm(relative, axis=1).max(axis=1))

    def lift(self, coefficients: np.ndarray) -> np.ndarray:
        """L(B). Both are reference coefficients on the owned and ghost cells."""
        result = np.zeros((len(coefficients), self._lifts.shape[1]))
        result[self._cells] = np.einsum("cij,cj->ci", self._lifts, coefficients[self._cells])
        return result

    def _lifted(self, form: Any) -> Operator:
        """A form whose trial function is L, on the cells and facets where that is not zero."""
        space = self._resistivity.space
        own = form.arguments()[0].ufl_function_space() is space.V
        dofs = (space if own else self._hdiv).dofs, space.dofs.broken(ghosts=True)
        return Operator(form, self._hdiv.geometry, dofs).near(self._near)

    def _terms(self, speeds: np.ndarray) -> None:
        """Assemble the terms in the equation of B."""
        resistivity, walls, skeleton = self._resistivity, self._walls, self._velocity.skeleton
        geometry, shares = self._hdiv.geometry, resistivity.facet_shares()
        facets, mesh = geometry.facets, geometry.mesh
        damping = shares * (1 - shares) * facets.both_sides(speeds[skeleton.owned, None])
        damping *= facets.both_sides(resistivity.ideal) == 0
        halo = Halo(mesh.topology.index_map(geometry.dim), shares.shape[1])
        a, s = (
            PointValues(mesh).set(
                skeleton.at_points(halo.extend(w.ravel()).reshape(-1, w.shape[1]))
            )
            for w in (shares, damping)
        )
        L, (B, C), n = resistivity.space.arguments[0], self._hdiv.arguments, walls.n
        dx, dS = measure("dx", mesh, self._velocity.rule.degree), measure("dS", mesh, walls.degree)
        lifted = inner(L, curl(C)) * dx + dot(cross(n("+"), 2 * avg(a * L)), jump(C)) * dS
        lifted += walls.indicator(~walls.electric) * dot(cross(n, L), C) * walls.ds
        upwinding = self._hdiv.operator(s("+") * dot(jump(B), jump(C)) * dS).near(self._near)
        self._matrix = local_matrix(self._lifted(lifted)) @ self._lifting() + local_matrix(
            upwinding
        )
        self._current = self._lifted(resistivity.weight.form())

    def _lifting(self) -> scipy.sparse.csr_array:
        """L, from the local unknowns of B to the reference coefficients of all local cells."""
        count, height, width = self._lifts.shape
        starts = np.concatenate([[0], np.cumsum(self._near)])
        shape = len(self._near) * height, count * width
        blocks = scipy.sparse.bsr_array((self._lifts, np.arange(count), starts), shape)
        return blocks.tocsr() @ self._hdiv.dofs.select(self._cells).matrix

    def curl(self, x: np.ndarray) -> np.ndarray:
        """The terms in the equation of B."""
        halo = self._hdiv.dofs.halo
        return halo.reduce(self._matrix @ halo.extend(x))

    def current(self, lift: np.ndarray) -> np.ndarray:
        """(L / eta, F) / gamma."""
        return self._current(lift.ravel())

    def assemble(self) -> tuple[scipy.sparse.sparray, scipy.sparse.sparray]:
        """The matrices of both, the second with the preconditioner's eta."""
        proxy = self._lifted(self._resistivity.proxy.form())
        return self._matrix, local_matrix(proxy) @ self._lifting()
