"""The modes of the linearised equations."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    distance,
    divergence,
    field,
    fine_field,
    l2,
    periodic,
    shuffled_mesh,
    space,
    vortex,
)

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def rates(modes):
    assert max(mode.residual for mode in modes) < 1e-7
    return np.array([mode.rate for mode in modes])


def drifting():
    B = fem.Function(space(periodic("quadrilateral", 4), 5))
    return hh.InductionSolver(B, velocity=(3, 0), resistivity=0.1)


def test_repeated_and_oscillating_modes_and_none_of_the_uniform_field():
    """The mode exp(i k . x) has the rate -3i k_x - |k|^2 / 10."""
    modes = drifting().modes(8)
    found = rates(modes)
    assert found.real == pytest.approx([-0.1] * 4 + [-0.2] * 4, rel=2e-4)
    assert sorted(found.imag) == pytest.approx([-3] * 3 + [0] * 2 + [3] * 3, abs=1e-4)
    for mode in modes:
        real, imag = mode.real["B"], mode.imag["B"]
        mesh = real.function_space.mesh
        assert max(divergence(real), divergence(imag)) < 1e-11
        assert l2(real, mesh, 10) ** 2 + l2(imag, mesh, 10) ** 2 == pytest.approx(1)


@pytest.mark.parametrize(
    ("near", "exact"), [(-0.45 + 6j, [-0.4 + 6j, -0.5 + 6j, -0.5 + 6j]), (-0.41, [-0.4] * 2)]
)
def test_modes_near_a_rate(near, exact):
    assert rates(drifting().modes(len(exact), near)) == pytest.approx(exact, abs=3e-3)


def test_a_mode_evolves_at_its_rate_and_the_solver_is_unchanged():
    mesh = shuffled_mesh("triangle", 3, curved=True)

    def make():
        u, B = fine_field(space(mesh, 2), vortex(2)), fem.Function(space(mesh, 2))
        options = {
            "walls": "free-slip",
            "mean_field": (0.3, 1),
            "force": vortex(2),
            "scheme": "sdirk4",
        }
        solver = hh.MHDSolver(u, B, viscosity=0.05, resistivity=0.03, dt=0.02, **options)
        solver.steady()
        return solver

    solver, twin = make(), make()
    base = {"u": solver.u.x.array.copy(), "B": solver.B.x.array.copy()}
    mode = max(solver.modes(5), key=lambda mode: mode.rate.imag)
    assert mode.rate.imag > 0.5 and np.array_equal(solver.u.x.array, base["u"])
    for each in (solver, twin):
        for name in "uB":
            getattr(each, name).x.array[:] += 1e-5 * mode.real[name].x.array
        each.run(0.1)
    assert distance(solver.u, twin.u) < 1e-13
    for name in "uB":
        found, exact = getattr(solver, name), mode.real[name]
        found.x.array[:] = (found.x.array - base[name]) / 1e-5
        exact.x.array[:] = (
            (exact.x.array + 1j * mode.imag[name].x.array) * np.exp(0.1 * mode.rate)
        ).real
        assert distance(found, exact) < 2e-3


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_hole_and_an_insulator_bring_no_mode_of_their_own(cell):
    mesh = shuffled_mesh(cell, 3, keep=lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.2, distort=0)
    found = []
    for air in (np.inf, 1e6):
        B, eta = fem.Function(space(mesh, 2)), lambda x, air=air: np.where(x[0] < 2 / 3, 1, air)
        found.append(rates(hh.InductionSolver(B, velocity=None, resistivity=eta).modes(3)))
    assert found[0] == pytest.approx(found[1], rel=1e-4) and found[0].real.max() < -1


def test_growth_that_is_far_faster_than_diffusion():
    B = fem.Function(space(periodic("quadrilateral", 4), 4))
    solver = hh.InductionSolver(
        B, velocity=None, resistivity=1e-3, source=ufl.as_vector([40 * B[0], 20 * B[1]])
    )
    assert rates(solver.modes(1)) == pytest.approx([40])


def test_inertial_waves():
    mesh = hh.periodic_box(COMM, [[0] * 3, [1, 1, 2 * np.pi]], [3, 3, 6], "hexahedron")
    u, B = (fem.Function(space(mesh, 2)) for _ in "uB")
    force = -2 * ufl.cross(ufl.as_vector([0, 0, 25.0]), u) - 0.5 * u
    found = rates(hh.MHDSolver(u, B, viscosity=0.1, resistivity=2, force=force).modes(5))
    assert sorted(found[:3].imag) == pytest.approx([-50, 0, 50], abs=1e-6)
    assert found.real == pytest.approx([-0.5] * 3 + [-0.6] * 2, rel=0.02)
    assert abs(found[3:].imag) == pytest.approx([50, 50], rel=0.01)


def test_bad_requests_are_refused():
    B = fem.Function(space(shuffled_mesh("triangle", 2), 1))
    solver = hh.InductionSolver(B, velocity=None, resistivity=1)
    assert len(solver.modes(9)) == 9
    for arguments, message in [
        ((0,), "positive"),
        ((1, np.nan), "finite"),
        ((10,), "only 9 modes"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.modes(*arguments)
    with pytest.raises(hh.ConvergenceError, match="too far"):
        solver.modes(1, near=1e30)
    solver = hh.InductionSolver(B, velocity=None, resistivity=1 + B[0] ** 2)
    for method in (solver.steady, lambda: solver.modes(1)):
        with pytest.raises(ValueError, match="resistivity depends on the solver's fields"):
            method()


@pytest.mark.parametrize("family", ["RT", "BDM"])
def test_a_solid_insulator_adds_no_mode(family):
    mesh = periodic("triangle", 4, 4.0, flags=False)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    air = abs(dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, :2] - 2).max(axis=1) > 1
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, 1 + air.astype(np.int32))
    V, found = fem.functionspace(mesh, hh.element(family, "triangle", 3)), []
    for eta in ({1: 1, 2: np.inf}, {1: 1, 2: 1e9}):
        u, B = fem.Function(V), fem.Function(V)
        solver = hh.MHDSolver(u, B, viscosity=1, resistivity=eta, solid=2, cell_tags=tags)
        found.append(rates([*solver.modes(2), *solver.modes(1, near=-5 + 1j)]))
    assert found[0] == pytest.approx(found[1], rel=1e-7) and found[0].real.max() < 0


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_a_scalar_do_not_matter(unit):
    """Between free-slip plates, rolls with k = pi / sqrt(2) grow at sqrt(Ra / 3) - 3 pi^2 / 2."""
    mesh = hh.periodic_box(COMM, [[0, 0], [8**0.5, 1]], [4, 3], "quadrilateral", [True, False])
    u, B = (fem.Function(space(mesh, 4)) for _ in "uB")
    T = field(fem.functionspace(mesh, ("DG", 3)), conduction := lambda x: unit * (1 - x[1]))
    options = {"viscosity": 1, "resistivity": 1, "walls": "free-slip"}
    scalars, Ra = (
        [hh.Scalar(T, diffusivity=1, boundaries=conduction)],
        fem.Constant(mesh, 1200 / unit),
    )
    (mode,) = hh.MHDSolver(u, B, force=(0, Ra * T), scalars=scalars, **options).modes(1)
    assert rates([mode]) == pytest.approx([20 - 1.5 * np.pi**2], rel=1e-3)
    assert sum(l2(part, mesh, 10) ** 2 for part in mode.real.values()) == pytest.approx(1)
    # The heat that the flow lifts is that which diffuses or stays.
    heat = mode.real["T"]
    assert l2(20 * heat - unit * mode.real["u"][1], mesh, 10) < 0.01 * l2(20 * heat, mesh, 10)


def test_gravity_waves_in_a_scalar_that_does_not_diffuse():
    """With k = (pi, pi), (rate + 2 pi^2 nu) rate = -N^2 / 2."""
    mesh = periodic("quadrilateral", 3, 1.0, flags=False)
    u, B = (fem.Function(space(mesh, 4)) for _ in "uB")
    T = field(fem.functionspace(mesh, ("DG", 3)), lambda x: x[1])
    options = {"viscosity": 0.1, "resistivity": 1, "walls": "free-slip", "force": (0, 200 * T)}
    solver = hh.MHDSolver(u, B, scalars=[hh.Scalar(T, diffusivity=0)], **options)
    exact = max(np.roots([1, 0.2 * np.pi**2, 100]), key=np.imag)
    assert rates(solver.modes(1, near=-1 + 10j)) == pytest.approx([exact], rel=1e-5)
