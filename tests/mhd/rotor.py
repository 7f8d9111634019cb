"""A rotor in a stator: its meshes, and its steady field in Bessel functions."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from helpers import COMM, dim_of, samples, shuffled_mesh, space
from scipy.special import iv, ivp

import basix_hdiv_hier as hh


def cell_tags(mesh, inside):
    """Tag 1 where `inside` holds at a cell's centre, and 2 elsewhere."""
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1).T
    cells = np.arange(centres.shape[1], dtype=np.int32)
    return dolfinx.mesh.meshtags(mesh, mesh.topology.dim, cells, 2 - inside(centres).astype("i4"))


def ring(cell, n, turn=None, comm=COMM, split=False):
    """Quadratic cells between the radii 1/2 and 3/2: a sector with this angle, or all around.

    With `split`, the rotor is on the first rank and the stator on the last.
    """
    parts = 1 if turn else 6

    def polar(x, part):
        r, angle = 0.5 + x[:, 0], (turn or np.pi / 3) * (x[:, 1] + part)
        return np.column_stack([r * np.cos(angle), r * np.sin(angle), x[:, 2:]])

    square = shuffled_mesh(cell, n, distort=0, curved=True, smooth=1e-30, comm=MPI.COMM_SELF)
    x, cells = square.geometry.x[:, : dim_of(cell)], square.geometry.dofmaps[0]
    nodes = np.concatenate([polar(x, part)[cells] for part in range(parts)]).reshape(-1, x.shape[1])
    _, first, index = np.unique(np.round(nodes + np.e, 7), True, True, axis=0)
    x, cells = nodes[first], index.reshape(-1, cells.shape[1])
    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    if split:
        ranks = (np.linalg.norm(x[cells].mean(axis=1)[:, :2], axis=1) > 1) * (comm.size - 1)
        # Each cell is a ghost on the other of those two ranks.
        owners = np.column_stack([ranks, comm.size - 1 - ranks])[:, : min(comm.size, 2)]
        graph = dolfinx.graph.adjacencylist(np.ascontiguousarray(owners, dtype=np.int32))
        partitioner = lambda *_: graph._cpp_object  # noqa: E731
    domain = ufl.Mesh(square.ufl_domain().ufl_coordinate_element())
    mesh = dolfinx.mesh.create_mesh(comm, cells, domain, x, partitioner)
    return mesh, cell_tags(mesh, lambda x: np.hypot(x[0], x[1]) < 1)


class Rotor:
    """Within r = 1 it turns at a unit rate, and in 3-D it also moves along z at a unit speed.

    The potential in the plane is Re f(r) exp(i theta), and B_z is Re g(r) exp(i theta).
    """

    def __init__(self, d, inner, outer):
        self.d, self.inner, self.outer = d, inner, outer
        self.k = np.sqrt(1j / inner)
        self.slope = self.k * ivp(1, self.k) / iv(1, self.k)
        self.axial = -1j / (outer + inner * self.slope)

    def velocity(self, x):
        return (-x[1], x[0], 1)[: self.d]

    def B(self, x):
        r, k = np.hypot(x[0], x[1]), self.k
        phase, rising = (x[0] + 1j * x[1]) / r, (1 + self.slope) / 2
        within = iv(1, k * r) / iv(1, k)
        f = np.where(r < 1, within, rising * r + (1 - rising) / r)
        df = np.where(r < 1, k * ivp(1, k * r) / iv(1, k), rising - (1 - rising) / r**2)
        plane = ((1j * f / r * phase).real - 1j * (df * phase).real) * phase
        g = self.axial * np.where(r < 1, within, 1 / r)
        return np.array([plane.real, plane.imag, (g * phase).real][: self.d])

    def loss(self):
        """In 2-D, all around; the stator has no current."""
        points, weights = np.polynomial.legendre.leggauss(30)
        r = 0.75 + points / 4
        return np.pi / self.inner * (weights / 4 * r) @ abs(iv(1, self.k * r) / iv(1, self.k)) ** 2

    def solver(self, mesh, tags, degree, **options):
        B = fem.Function(space(mesh, degree))
        hh.interpolate(B, self.B)
        options = {"velocity": {1: self.velocity, 2: None}, "dt": 0.5, **options}
        resistivity = {1: self.inner, 2: self.outer}
        return hh.InductionSolver(B, resistivity=resistivity, cell_tags=tags, **options)

    def error(self, B):
        x, values = samples(B, 7)
        squares = np.array([((values - self.B(x)) ** 2).sum(), (values**2).sum()])
        return np.divide(*B.function_space.mesh.comm.allreduce(squares)) ** 0.5
