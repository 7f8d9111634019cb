"""Tolerances hold on meshes of any size and place, and still catch what they are for."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, dim_of, divergence, integral, l2, shuffled_mesh, side_tags, space

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel
#: An origin and a side.
places = pytest.mark.parametrize("origin, side", [(6e6, 0.01), (0, 1e-9), (-1e11, 1e9), (1, 1e-6)])


def placed(cell, origin, side, n=3, **options):
    return space(shuffled_mesh(cell, n, move=lambda x: origin + side * x, **options), 2)


def rms(B, side):
    mesh = B.function_space.mesh
    return l2(B, mesh, 4) / side ** (mesh.topology.dim / 2)


@places
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_smooth_potential_passes_and_a_jump_does_not(cell, origin, side):
    B, d = fem.Function(placed(cell, origin, side, distort=0)), dim_of(cell)

    def potential(f):
        return f if d == 2 else lambda x: (0 * x[0], 0 * x[0], f(x))

    hh.from_potential(B, potential(lambda x: (x[0] - origin) * (x[1] - origin) / side))
    assert rms(B, side) ** 2 == pytest.approx(2 / 3, rel=1e-5)
    assert divergence(B) * side / side ** (d / 2) < 1e-11
    hh.from_potential(B, potential(lambda x: x[0]))  # Nearly all of it is a constant.
    assert rms(B, side) == pytest.approx(1, rel=1e-5)

    mesh = B.function_space.mesh
    step = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    step.interpolate(lambda x: x[0] - origin > side / 3)
    x = ufl.SpatialCoordinate(mesh)
    broken = x[0] + step * (x[1] - fem.Constant(mesh, float(origin))) / 10
    with pytest.raises(ValueError, match="jumps"):
        hh.from_potential(B, broken if d == 2 else ufl.as_vector([0, 0, broken]))


@places
def test_slightly_bent_cells_are_not_taken_for_affine(origin, side):
    V = placed("quadrilateral", origin, side, distort=2e-5)
    B = fem.Function(V)
    B.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(B.x.array))
    B.x.scatter_forward()
    # The same cells at the origin, where DOLFINx loses no digits in their Jacobians.
    ours = divergence(B)
    V.mesh.geometry.x[:, :2] -= origin
    exact = integral(ufl.div(B) ** 2 * ufl.dx(degree=6), V.mesh) ** 0.5
    assert ours == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("origin, side", [(6e6, 1e-4), (0, 1e-9), (-1e11, 1e9)])
def test_a_net_flux_is_told_from_rounding(origin, side):
    mesh = shuffled_mesh("triangle", 12, move=lambda x: origin + side * x)
    B = fem.Function(space(mesh, 5))
    hh.interpolate(B, lambda x: (x[:2] - origin) / side * [[1], [-1]])
    assert hh.clean_divergence(B).relative_change < 1e-2
    hh.interpolate(B, lambda x: (x[:2] - origin) / side * [[1], [-0.95]])
    with pytest.raises(hh.NetFluxError):
        hh.clean_divergence(B)


@places
def test_a_run_is_the_same_anywhere(origin, side):
    def decay(origin, side):
        B = fem.Function(placed("triangle", origin, side))
        hh.from_potential(B, lambda x: np.sin(np.pi * (x[:2] - origin) / side).prod(axis=0))
        options = {"resistivity": 0.1 * side**2, "petsc_options": {"pc_type": "python"}}
        solver = hh.InductionSolver(B, velocity=(0.3 * side, 0), dt=0.1, **options)
        solver.advance()
        return solver.diagnostics()["magnetic_energy"]

    assert decay(origin, side) == pytest.approx(decay(0, 1), rel=1e-5)


def test_a_direction_along_a_slanted_wall_is_refused():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    mesh = shuffled_mesh("triangle", 3, move=lambda x: 6e6 + 0.01 * x @ turn)
    tags = side_tags(mesh, {1: lambda x: np.abs(turn[1] @ (x[:2] - 6e6)) < 1e-5})
    B = fem.Function(space(mesh, 1))
    hh.interpolate(B, tuple(turn[1]))
    solver = hh.InductionSolver(B, velocity=None, dt=1.0, facet_tags=tags)
    assert solver.flux(1, turn[1]) == pytest.approx(0.01, rel=1e-5)
    with pytest.raises(ValueError, match="tangent"):
        solver.flux(1, turn[0])
