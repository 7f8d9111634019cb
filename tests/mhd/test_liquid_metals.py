"""Thin walls, applied fields and small magnetic Prandtl numbers."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    dim_of,
    distance,
    field,
    fine_field,
    periodic,
    shuffled_mesh,
    side_tags,
    space,
)

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def slab(cell, n, low=-1.0, high=1.0):
    d = dim_of(cell)
    corners = np.array([[0, low, 0], [high - low, high, high - low]])[:, :d]
    return hh.periodic_box(COMM, corners, [3, n, 3][:d], cell, [True, False, True][:d])


@pytest.mark.parametrize("options", [None, {"pc_type": "python"}])
@pytest.mark.parametrize("cell", CELLS)
def test_a_field_decays_between_thin_walls(cell, options):
    c, eta, d = 0.4, 0.7, dim_of(cell)
    k = scipy.optimize.brentq(lambda k: c * k * np.tan(k) - 1, 0.1, 1.5)
    B = fine_field(space(slab(cell, 4), 3), lambda x: np.outer([1, 0, 0.5][:d], np.cos(k * x[1])))
    solver = hh.InductionSolver(
        B,
        velocity=None,
        resistivity=eta,
        boundaries=hh.ThinWall(c),
        dt=0.1,
        scheme="sdirk3",
        petsc_options=options,
    )
    first = solver.diagnostics()["magnetic_energy"]
    solver.run(0.2)
    row = solver.diagnostics()
    assert np.log(first / row["magnetic_energy"]) / 0.4 == pytest.approx(eta * k**2, rel=2e-4)
    assert row["ohmic_loss"] == pytest.approx(2 * eta * k**2 * row["magnetic_energy"], rel=2e-4)


@pytest.mark.parametrize("options", [None, {"pc_type": "python"}])
def test_a_conductor_that_slides_between_thin_walls(options):
    """The current that the motion drives returns through the walls."""
    c, eta = 0.25, 2.0
    B = fine_field(space(slab("triangle", 3), 1), (0, 1))
    solver = hh.InductionSolver(
        B,
        velocity=(3, 0),
        resistivity=eta,
        boundaries=hh.ThinWall(c),
        dt=5.0,
        petsc_options=options,
    )
    solver.run(60.0) if options else solver.steady()
    J = 3 / eta * c / (1 + c)
    assert distance(B, lambda x: [-J * x[1], 1 + 0 * x[0]]) < 1e-8
    assert distance(solver.current_density(), lambda x: [J + 0 * x[0]]) < 1e-8
    assert solver.diagnostics()["ohmic_loss"] == pytest.approx(4 * eta * J**2 * (1 + 1 / c))


def hartmann(cell, a, nu, eta, Ha, c, solid=False, **options):
    """The solver, and the exact u."""
    mesh = slab(cell, 12 + 2 * solid, -6.0 - solid, 6.0 + solid)
    x = mesh.geometry.x
    x[:, 1] = np.where(
        abs(x[:, 1]) > 6.5, 1.2 * np.sign(x[:, 1]), np.tanh(x[:, 1] / 2.5) / np.tanh(2.4)
    )
    x *= a
    options |= {"resistivity": eta, "boundaries": hh.ThinWall(c * a)}
    if solid:
        tags = hh.mark(
            mesh, 2, {1: lambda x: abs(x[1]) < 1.001 * a, 2: lambda x: abs(x[1]) > 0.999 * a}
        )
        options |= {"solid": 2, "cell_tags": tags, "boundaries": hh.TangentialB()}
        options["resistivity"] = {1: eta, 2: eta * 0.2 / c}
    V, mean = space(mesh, 3 + (cell == "quadrilateral")), (0, Ha * (nu * eta) ** 0.5 / a)
    solver = hh.MHDSolver(
        fem.Function(V),
        fem.Function(V),
        viscosity=nu,
        force=(nu**2 / a**3, 0),
        mean_field=mean,
        **options,
    )
    peak = nu / a * (1 + c) / (Ha * (c * Ha + np.tanh(Ha)))
    return solver, lambda x: [
        peak * np.maximum(1 - np.cosh(Ha * x[1] / a) / np.cosh(Ha), 0),
        0 * x[0],
    ]


@pytest.mark.parametrize("solid", [False, True])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_hartmann_flow_in_si_units_is_that_of_a_unit_prandtl_number(cell, solid):
    costs = []
    for a, nu, eta in ((1.0, 1.0, 1.0), (0.02, 3e-7, 0.3)):
        solver, exact = hartmann(cell, a, nu, eta, 20, 0.1, solid)
        report = solver.steady()
        assert distance(solver.u, exact) < 3e-3
        costs.append((report.factorisations, report.iterations))
    assert costs[0][0] == costs[1][0] == 1 and costs[1][1] <= 3


def test_steps_in_a_strong_field_cost_the_same_at_any_prandtl_number():
    costs = []
    for a, nu, eta in ((1.0, 1.0, 1.0), (0.02, 3e-7, 0.3)):
        solver, exact = hartmann("quadrilateral", a, nu, eta, 20, 0.1, dt=0.3 * a**2 / nu)
        solver.run(10 * solver.dt)
        assert distance(solver.u, exact) < 3e-3
        costs.append(solver.statistics["iterations"])
    assert costs[1] <= 1.5 * costs[0]


def magnet(x):
    f = np.tanh((x[0] - 0.5 + 1j * x[1]) / 2)
    return np.array([f.imag, f.real])


def test_an_applied_field_acts_as_it_does_within_b():
    mesh, results = shuffled_mesh("quadrilateral", 6, curved=True, distort=0), []
    V, lid = space(mesh, 3), hh.Velocity(lambda x: (16 * (x[0] * (1 - x[0])) ** 2 * x[1], 0))
    for mean, B, wall in (
        (magnet, fem.Function(V), hh.TangentialB()),
        (None, fine_field(V, magnet), hh.TangentialB(magnet)),
    ):
        solver = hh.MHDSolver(
            fem.Function(V),
            B,
            viscosity=0.01,
            resistivity=0.1,
            mean_field=mean,
            walls=lid,
            boundaries=wall,
        )
        solver.steady()
        results.append(solver.u)
    solver = hh.MHDSolver(
        fem.Function(V), fem.Function(V), viscosity=0.01, resistivity=0.1, walls=lid
    )
    solver.steady()
    assert distance(*results) < 1e-3 < 0.02 < distance(results[0], solver.u)


def test_a_map_of_a_uniform_magnet_passes_with_its_noise():
    V = space(shuffled_mesh("triangle", 4), 1)
    magnet, noise = fine_field(V, (0, 1)), fine_field(V, lambda x: (x[1], x[0] ** 2 + x[1]))
    options = {"viscosity": 1, "resistivity": 1, "force": (1, 0)}
    hh.MHDSolver(fem.Function(V), fem.Function(V), mean_field=magnet + 1e-6 * noise, **options)
    with pytest.raises(ValueError, match="no curl"):
        hh.MHDSolver(fem.Function(V), fem.Function(V), mean_field=magnet + 1e-2 * noise, **options)


def test_bad_fields_and_walls_are_refused():
    mesh = shuffled_mesh("triangle", 4, distort=0)
    x, time, ring = (
        ufl.SpatialCoordinate(mesh),
        fem.Constant(mesh, 0.0),
        periodic("triangle", 4, 1.0),
    )

    def make(mesh=mesh, resistivity=1.0, **options):
        u, B = (fem.Function(space(mesh, 1)) for _ in "uB")
        return hh.MHDSolver(u, B, viscosity=1, resistivity=resistivity, **options)

    make(mean_field=field(fem.functionspace(mesh, ("Lagrange", 2, (2,))), magnet))
    make(mean_field=(x[1], 1e4 + x[0]))
    for options, message in [
        ({"mean_field": lambda x: (0, np.tanh(x[0]))}, "it has a curl"),
        ({"mean_field": (1e4 + x[0], 0)}, "it has a divergence"),
        ({"mean_field": lambda x: (0, 1.0 * (x[0] > 0.5))}, "it has jumps"),
        ({"mean_field": lambda x: (0, 1.0 * (x[0] > 0.4321))}, "no curl and no divergence"),
        ({"mean_field": magnet, "mesh": ring}, "not periodic"),
        ({"mean_field": lambda x, t: t * magnet(x)}, "must be steady"),
        ({"mean_field": time * ufl.as_vector([x[1], x[0]]), "time": time}, "must be steady"),
        ({"boundaries": hh.ThinWall(-0.1)}, "c of ThinWall must not be negative"),
        ({"boundaries": hh.ThinWall(np.inf)}, "infinity"),
        ({"boundaries": hh.ThinWall(0.1), "resistivity": 0}, "zero resistivity"),
        (
            {
                "boundaries": {1: hh.ThinWall(0.1), 2: hh.ThinWall(0.2)},
                "facet_tags": side_tags(mesh, {1: lambda x: x[0] < 1e-9, 2: lambda x: x[0] < 1e-9}),
            },
            "given twice",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            make(**options)
