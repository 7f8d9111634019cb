"""Steady states."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import distance, fine_field, periodic, shuffled_mesh, side_tags, space, vortex

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def cavity(Re, degree=2, n=8, **options):
    mesh = shuffled_mesh("triangle", n)
    V, tags = space(mesh, degree), side_tags(mesh, {1: lambda x: x[1] > 1 - 1e-9})
    options = {
        "resistivity": 0.05,
        "walls": {1: hh.Velocity((1, 0))},
        "facet_tags": tags,
        **options,
    }
    return hh.MHDSolver(fem.Function(V), fem.Function(V), viscosity=1 / Re, **options)


@pytest.mark.parametrize(("Re", "mean"), [(300, (0.1, 0.2)), (1e4, None)])
def test_a_steady_state_is_one_that_steps_leave_alone(Re, mean):
    solver = cavity(Re, mean_field=mean, dt=0.5)
    report = solver.steady()
    assert report.change < 1e-9 and (solver.t, solver.step) == (0, 0)
    u, B = solver.u.copy(), solver.B.copy()
    assert solver.steady().iterations == 1
    solver.advance()
    assert distance(solver.u, u) < 1e-8 and (mean is None or distance(solver.B, B) < 1e-8)


def test_newton_converges_quadratically():
    loose, tight = (cavity(300, mean_field=(0.1, 0.2)).steady(tolerance=t) for t in (1e-3, 1e-9))
    assert tight.iterations <= loose.iterations + 2


def test_a_failure_says_how_far_it_got_and_changes_nothing():
    solver = cavity(3000)
    before = solver.u.x.array.copy()
    with pytest.raises(hh.ConvergenceError, match=r"in 3 iterations.* through [\d.]+%"):
        solver.steady(max_iterations=3)
    assert np.array_equal(solver.u.x.array, before)
    V = space(periodic("triangle", 4), 1)
    solver = hh.MHDSolver(
        fem.Function(V), fem.Function(V), viscosity=1, resistivity=1, force=(1, 0)
    )
    with pytest.raises(hh.ConvergenceError, match="No steady state"):
        solver.steady()


def test_a_periodic_box_keeps_its_mean_flow_and_field():
    V = space(periodic("quadrilateral", 4), 4)
    u, B = (fine_field(V, lambda x, a=a: (a, 0.1 * np.sin(x[0]))) for a in (0.5, 2.0))
    hh.MHDSolver(u, B, viscosity=1, resistivity=1, force=lambda x: (np.sin(x[1]), 0)).steady()
    assert distance(u, lambda x: [0.5 + np.sin(x[1]), 0 * x[0]]) < 3e-3
    assert distance(B, lambda x: [2 + 0 * x[0], 0 * x[0]]) < 1e-6  # u is not exactly parallel.
    sides = side_tags(V.mesh, {i: lambda x, i=i: abs(x[i] - np.pi) < 1e-9 for i in (0, 1)})
    after = hh.InductionSolver(B, velocity=None, facet_tags=sides)
    assert [after.flux(i, np.eye(2)[i]) for i in (0, 1)] == pytest.approx([4 * np.pi, 0], abs=1e-11)


def test_a_force_that_is_a_gradient_leaves_the_fluid_at_rest():
    solver = cavity(100, walls="no-slip", force=(0, -9.81))
    solver.steady()
    assert solver.diagnostics()["kinetic_energy"] < 1e-24
    assert distance(solver.pressure(), lambda x: [9.81 * (0.5 - x[1])]) < 1e-10


@pytest.mark.parametrize("kind", ["induction", "mhd"])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_trapped_flux_is_kept(cell, kind):
    mesh = shuffled_mesh(cell, 3, distort=0, keep=lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.2)
    d, V = mesh.topology.dim, space(mesh, 2)
    tags = side_tags(mesh, {1: lambda x: (abs(x[0] - 1 / 3) < 1e-9) & (x[1] < 0.34)})

    def psi(x):
        return np.minimum(3 * np.minimum(x[:2], 1 - x[:2]).min(axis=0), 1)

    B, stir = fem.Function(V), vortex(d, 3 * np.pi)
    hh.from_potential(B, psi if d == 2 else lambda x: (0, 0, psi(x)))
    options = {"resistivity": 0.1, "facet_tags": tags, "dt": 2.0}
    if kind == "mhd":
        solver = hh.MHDSolver(fem.Function(V), B, viscosity=0.1, force=stir, **options)
    else:
        solver = hh.InductionSolver(B, velocity=stir, **options)
    before = solver.flux(1, np.eye(d)[0])
    solver.steady()
    assert abs(before) > 0.9 and solver.flux(1, np.eye(d)[0]) == pytest.approx(before, rel=1e-10)
    steady = B.copy()
    solver.advance()
    assert distance(B, steady) < 1e-8


def test_data_that_change_a_flux_for_ever_are_refused():
    channel = periodic("triangle", 3, 1.0, flags=[True, False])
    top = side_tags(channel, {1: lambda x: x[1] == 1})
    for options, message in [
        ({"source": (1, 0)}, "topology traps"),
        ({"boundaries": {1: hh.TangentialE(1.0)}}, "topology traps"),
        ({"boundaries": hh.TangentialE(lambda x: np.sin(2 * np.pi * x[0]))}, "through a wall"),
    ]:
        B = fem.Function(space(channel, 2))
        solver = hh.InductionSolver(B, velocity=None, resistivity=1, facet_tags=top, **options)
        with pytest.raises(hh.ConvergenceError, match=message):
            solver.steady()


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_copper_that_slides_beside_air(cell):
    d = 2 if cell == "quadrilateral" else 3
    mesh = periodic(cell, 4, 0.04)
    markers = {1: lambda x: x[1] < 0.0101, 2: lambda x: abs(x[1] - 0.015) < 0.0051}
    tags = hh.mark(mesh, d, markers | {3: lambda x: x[1] > 0.0199})
    solver = hh.InductionSolver(
        fine_field(space(mesh, 2), np.eye(d)[1]),
        velocity={1: np.eye(d)[0], (2, 3): None},
        resistivity={(1, 2): 0.0134, 3: 1e20},
        cell_tags=tags,
    )
    solver.steady()
    loss = 0.02 * 0.04 ** (d - 1) / (4 * 0.0134)
    assert solver.diagnostics()["ohmic_loss"] == pytest.approx(loss, rel=1e-6)
