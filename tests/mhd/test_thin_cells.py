"""Thin cells and extreme coefficients, where rounding could pass for an answer."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import CELLS, COMM, dim_of, field, fine_field, l2, shuffled_mesh, space

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def layered(cell, n, first):
    def move(x):
        x[:, 1] = np.interp(x[:, 1], np.linspace(0, 1, n + 1), [0, *np.geomspace(first, 1, n)])
        return x

    return shuffled_mesh(cell, n, distort=0, move=move)


@pytest.mark.parametrize("first", [1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("cell", CELLS)
def test_the_nearest_solenoidal_field_is_an_orthogonal_projection(cell, first):
    d = dim_of(cell)
    mesh = layered(cell, 12 if d == 2 else 3, first)
    B = fine_field(space(mesh, 2), lambda x: np.sin(np.pi * x[:d]) * (1 + x[0] * x[1]))
    given = B.copy()
    assert hh.clean_divergence(B, "l2").divergence_after < 1e-10
    parts = l2(B, mesh, 4) ** 2 + l2(given - B, mesh, 4) ** 2
    assert parts == pytest.approx(l2(given, mesh, 4) ** 2, rel=1e-8)


@pytest.mark.parametrize("cell", CELLS)
def test_the_ohmic_loss_in_a_boundary_layer(cell):
    d = dim_of(cell)
    mesh = layered(cell, 4, 1e-5)
    exact = ufl.as_vector([ufl.SpatialCoordinate(mesh)[1], 0, 0][:d])
    B, wall = fine_field(space(mesh, 2), exact), hh.TangentialB(exact)
    solver = hh.InductionSolver(B, velocity=None, resistivity=3.0, dt=0.1, boundaries=wall)
    assert solver.diagnostics()["ohmic_loss"] == pytest.approx(3.0, rel=1e-6)


def test_a_wave_in_a_needle():
    mesh = hh.periodic_box(COMM, [[0, 0, 0], [1, 1e-4, 1e-4]], [8, 3, 3], "hexahedron")
    B, k = fine_field(space(mesh, 2), lambda x: (0, np.sin(2 * np.pi * x[0]), 0)), 2 * np.pi
    solver = hh.InductionSolver(B, velocity=(4, 0, 0), resistivity=1.0, dt=0.1 / k**2)
    for _ in range(2):
        solver.advance()
        row = solver.diagnostics()
        assert row["ohmic_loss"] == pytest.approx(2 * k**2 * row["magnetic_energy"], rel=2e-3)


def test_copper_that_moves_with_the_air_around_it():
    mesh = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [0.04, 0.04]], [16, 16])

    def result(air):
        copper = lambda x: np.where(abs(x[:2] - 0.02).max(axis=0) < 0.01, 0.0134, air)  # noqa: E731
        solver = hh.InductionSolver(
            fine_field(space(mesh, 2), (1, 0)),
            velocity=(0, 1),
            resistivity=field(fem.functionspace(mesh, ("DG", 0)), copper),
            boundaries=hh.TangentialB((1, 0.5)),
            dt=2e-3,
        )
        solver.run(4e-3)
        return [solver.diagnostics()[key] for key in ("magnetic_energy", "ohmic_loss")]

    assert [*result(1e20), *result(1e40)] == pytest.approx(2 * result(1e8), rel=1e-6)


def test_waves_across_thin_tetrahedra_take_no_more_iterations():
    def iterations(first):
        V = space(layered("tetrahedron", 4, first), 2)
        B = fine_field(V, lambda x: (np.cos(np.pi * x[1]), np.sin(np.pi * x[0]), 0))
        solver = hh.MHDSolver(fem.Function(V), B, viscosity=0.01, resistivity=0.1, dt=0.02)
        solver.run(0.04)
        return solver.statistics["iterations"]

    assert iterations(1e-5) < 2 * iterations(0.25)
