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

import basix
import basix.ufl
import numpy as np
import scipy.sparse
from dolfinx import fem

from ..elements.reference import cross_tensor
from ..meshes.geometry import Points
from ..meshes.halo import Halo
from ..operators.dofs import CellDofs
from ..operators.forms import Form, Sample, Term, chunks, compose
from ..parallel import largest
from .boundaries import Walls
from .resistivity import Resistivity
from .velocity import Velocity


def _blocks(
    matrices: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """A sparse matrix with dense blocks at some pairs of cells."""
    _, height, width = matrices.shape
    i = rows[:, None, None] * height + np.arange(height)[:, None]
    j = columns[:, None, None] * width + np.arange(width)
    keep = matrices != 0
    positions = [np.broadcast_to(index, keep.shape)[keep] for index in (i, j)]
    return scipy.sparse.csr_array(
        (matrices[keep], positions), (shape[0] * height, shape[1] * width)
    )


class RelativeVelocity:
    """u - u* at the nodes of a Lagrange element, on the owned and ghost cells."""

    def __init__(self, velocity: Velocity, resistivity: Resistivity):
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

    def __init__(self, velocity: Velocity, resistivity: Resistivity, walls: Walls):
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
        table = self._hdiv.values(where).mapped(emf)
        functionals = Sample(weights.transpose(1, 2, 0), None, where.weights)
        index = np.arange(len(self._cells))
        #: `[cell, function of H(curl), function of H(div)]`
        self._lifts = np.zeros((0, space.dofs.width, self._hdiv.dofs.width))
        if len(index):
            self._lifts = Term(functionals, np.ones((len(index), 1, 1, 1)), table).matrices(index)
        self._curl = self._curl_matrix(np.linalg.norm(relative, axis=1).max(axis=1))

    def lift(self, coefficients: np.ndarray) -> np.ndarray:
        """L(B). Both are reference coefficients on the owned and ghost cells."""
        result = np.zeros((len(coefficients), self._lifts.shape[1]))
        result[self._cells] = np.einsum("cij,cj->ci", self._lifts, coefficients[self._cells])
        return result

    @functools.cached_property
    def _samples(self) -> tuple[Sample, ...]:
        hdiv, space = self._hdiv, self._resistivity.space
        rule, skeleton = self._velocity.rule, self._velocity.skeleton
        return hdiv.curls(rule), space.values(rule), hdiv.values(skeleton), space.values(skeleton)

    def _terms(self, speeds: np.ndarray) -> tuple[list[Term], list[Term]]:
        """The terms in the equation of B that act on L, and those that act on B."""
        curl_C, L, C, L_trace = self._samples
        skeleton, facets = self._velocity.skeleton, self._hdiv.geometry.facets
        n, ds = skeleton.normal[skeleton.owned], skeleton.measure[skeleton.owned]
        flux = np.einsum("rab,cbq->carq", cross_tensor(n.shape[1]), n * ds)
        a = self._resistivity.facet_shares()
        s = a * (1 - a) * facets.both_sides(speeds[skeleton.owned, None])
        s *= facets.both_sides(self._resistivity.ideal) == 0
        own, other, s = (
            skeleton.at_points(w)[:, None] for w in (a * ~self._walls.electric, 1 - a, s)
        )
        return [
            Term(curl_C, self._velocity.rule.measure[:, None], L),
            Term(C, own * flux, L_trace),
            Term(C, other * flux, L_trace, skeleton),
        ], [Term(C, s * ds[:, None], C), Term(C, -s * ds[:, None], C, skeleton)]

    def _curl_matrix(self, speeds: np.ndarray) -> scipy.sparse.csr_array:
        """Their sum, between reference coefficients."""
        dofs, neighbours = self._hdiv.dofs, self._velocity.skeleton.other_cell.T
        shape, slot = (dofs.num_cells, len(speeds)), np.full(len(speeds), -1)
        slot[self._cells] = np.arange(len(self._cells))
        matrix = scipy.sparse.csr_array((shape[0] * dofs.width, shape[1] * dofs.width))
        for terms, lifted in zip(self._terms(speeds), (True, False)):
            for term in terms:
                sources = neighbours if term.across else [np.arange(dofs.num_cells)]
                for facet, source in enumerate(sources):
                    acts = slot[source] >= 0 if lifted else term.coefficient.any(axis=(1, 2, 3))
                    if len(cells := np.flatnonzero(acts)):
                        runs = chunks(len(cells), term.test.size * dofs.width // 8 + 1)
                        parts = np.concatenate([term.matrices(cells[run], facet) for run in runs])
                        parts = parts @ self._lifts[slot[source[cells]]] if lifted else parts
                        matrix += _blocks(parts, cells, source[cells], shape)
        return matrix

    def curl(self, coefficients: np.ndarray) -> np.ndarray:
        """The terms in the equation of B, from and to reference coefficients."""
        return (self._curl @ coefficients.ravel()).reshape(-1, coefficients.shape[1])

    def assemble(self, mass: Form) -> tuple[scipy.sparse.sparray, scipy.sparse.sparray]:
        """The matrices of those terms, and of the form `mass` between F and L(B)."""
        dofs = self._hdiv.dofs
        cells = self._cells[self._cells < dofs.num_cells]
        matrices = self._lifts[: len(cells)]
        if len(cells):
            matrices = mass.cell_matrices(cells) @ matrices
        current = _blocks(matrices, cells, cells, (dofs.num_cells,) * 2)
        return (
            dofs.owned.matrix.T @ self._curl @ dofs.ghosted.matrix,
            mass.test.owned.matrix.T @ current @ dofs.owned.matrix,
        )
