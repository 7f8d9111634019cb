"""Diffusion by interior penalty takes energy away, or is refused."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from helpers import distance, field, fine_field, periodic, space, vortex

import basix_hdiv_hier as hh
from basix_hdiv_hier.operators.assembly import local_matrix

pytestmark = pytest.mark.parallel


def stirred(V, viscosity):
    u = fine_field(V, vortex(V.mesh.topology.dim))
    return hh.MHDSolver(u, fem.Function(V), viscosity=viscosity, resistivity=0, dt=0.02)


@pytest.mark.parametrize("margin", [-1e-12, 0, 1e-12])
def test_a_formula_that_switches_on_facets_acts_as_a_value_for_each_cell(margin):
    def nu(x):
        return np.where(abs(x[:2] - 0.5).max(axis=0) < 1 / 6 + margin, 100, 0.01)

    V = space(periodic("quadrilateral", 6, 1.0, flags=False), 2)
    solvers = [stirred(V, value) for value in (nu, field(fem.functionspace(V.mesh, ("DG", 0)), nu))]
    for solver in solvers:
        solver.run(0.06)
    assert distance(solvers[0].u, solvers[1].u) < 1e-9


def test_cells_that_are_nearly_flat_at_a_corner():
    mesh = periodic("hexahedron", 3, 1.0, MPI.COMM_SELF, flags=False)
    x = mesh.geometry.x
    x += 0.15 * np.sin(np.pi * x) * np.sin(x @ [[37] * 3, [23, 34, 45], [51] * 3] + [0, 1, 2])
    momentum = stirred(space(mesh, 2), 1.0)._momentum
    matrix = local_matrix(momentum.viscosity.form(0.0, 1.0)).toarray()
    assert np.linalg.eigvalsh(matrix[np.ix_(momentum.free, momentum.free)])[0] > 0


def test_a_penalty_that_falls_short_is_found_out():
    solver = stirred(space(periodic("quadrilateral", 4, 1.0, flags=False), 2), lambda x: x[0] ** 2)
    sigma = solver._momentum.viscosity._sigma
    sigma.set(0 * sigma.values)
    with pytest.raises(ValueError, match="viscosity would add energy"):
        solver.run(1.0)
