"""Diffusion by interior penalty takes energy away, or is refused."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import distance, field, fine_field, periodic, random_field, space, vortex

import basix_hdiv_hier as hh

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
    mesh = periodic("hexahedron", 3, 1.0, flags=False)
    x = mesh.geometry.x
    x += 0.15 * np.sin(np.pi * x) * np.sin(x @ [[37] * 3, [23, 34, 45], [51] * 3] + [0, 1, 2])
    u, rows = random_field(V := space(mesh, 2)), []
    hh.flux_bc(V, 0).set(u.x.array)
    solver = hh.MHDSolver(u, fem.Function(V), viscosity=1, resistivity=0, dt=1e-5)
    solver.run(1e-4, callback=lambda s: rows.append(s.diagnostics()))
    assert (np.diff([row["kinetic_energy"] for row in rows]) < 0).all()
    assert min(row["viscous_loss"] for row in rows) > 0


def test_a_penalty_that_falls_short_is_found_out():
    solver = stirred(space(periodic("quadrilateral", 4, 1.0, flags=False), 2), lambda x: x[0] ** 2)
    sigma = solver._momentum.viscosity._sigma
    sigma.set(0 * sigma.values)
    with pytest.raises(ValueError, match="viscosity would add energy"):
        solver.run(1.0)
