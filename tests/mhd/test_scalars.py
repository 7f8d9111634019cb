"""Temperatures and concentrations."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    SIMPLICES,
    dim_of,
    distance,
    field,
    fine_field,
    l2,
    periodic,
    rate,
    shuffled_mesh,
    side_tags,
    space,
    vortex,
)

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def scalar(mesh, degree, f=lambda x: 0 * x[0]):
    return field(fem.functionspace(mesh, ("DG", degree)), f)


def carrying(T, u=None, degree=2, scalar=None, **options):
    V = space(T.function_space.mesh, degree)
    options = {"viscosity": 0.1, "resistivity": 0.0, **options}
    given = hh.Scalar(T, **{"diffusivity": 0.0, **(scalar or {})})
    return hh.MHDSolver(fine_field(V, u or 0), fem.Function(V), scalars=[given], **options)


@pytest.mark.parametrize("cell", CELLS)
def test_full_order_in_a_flow_through_a_box(cell):
    d, errors = dim_of(cell), []
    degree = 2 if d == 2 else 1
    for n in (4, 8) if d == 2 else (3, 6):
        mesh = shuffled_mesh(cell, n, distort=0, curved=True)
        x, flow = ufl.SpatialCoordinate(mesh), (1.0, 0.5, 0.3)[:d]
        exact, kappa = ufl.sin(2 * x[0] + x[1]) * ufl.cos(x[d - 1]), 0.2 + 0.1 * x[0]
        source = ufl.dot(ufl.as_vector(flow), ufl.grad(exact)) - ufl.div(kappa * ufl.grad(exact))
        T, given = scalar(mesh, degree), {"diffusivity": kappa, "boundaries": exact}
        given["source"] = source + exact**2 - T**2
        carrying(T, flow, degree + (cell not in SIMPLICES), given, walls=hh.Velocity(flow)).steady()
        errors.append(l2(T - exact, mesh))
    assert rate(errors) > degree + 0.7


@pytest.mark.parametrize(
    ("cell", "scheme", "kappa", "options"),
    [
        ("triangle", "explicit", 0.0, None),
        ("quadrilateral", "sdirk2", 0.01, None),
        ("hexahedron", "explicit", 100.0, {"pc_type": "python"}),
        ("tetrahedron", "sdirk3", 0.01, {"pc_type": "python"}),
    ],
)
def test_a_closed_vessel_conserves_it(cell, scheme, kappa, options):
    mesh = shuffled_mesh(cell, 3 if dim_of(cell) == 2 else 2, curved=True)
    T, dt = (
        scalar(mesh, 3, lambda x: 300 + np.sin(5 * x[0]) * x[1]),
        0.005 if scheme == "explicit" else 0.02,
    )
    solver = carrying(
        T,
        vortex(dim_of(cell)),
        2,
        {"diffusivity": kappa},
        dt=dt,
        scheme=scheme,
        petsc_options=options,
    )
    total, spread = solver.diagnostics()["integral_T"], l2(T - 300, mesh)
    solver.run(0.04)
    assert solver.diagnostics()["integral_T"] == pytest.approx(total, rel=1e-11)
    assert 0.1 * spread < l2(T - 300, mesh) < spread


def test_heat_crosses_a_solid_and_leaves_with_the_flow():
    mesh = shuffled_mesh("triangle", 4, distort=0)
    sides = {"in": (0, 0), "out": (0, 1), "hot": (1, 0), "face": (1, 0.5), "top": (1, 1)}
    facets = side_tags(
        mesh, {k: lambda x, at=at: abs(x[at[0]] - at[1]) < 1e-9 for k, at in sides.items()}
    )
    cells = hh.mark(mesh, 2, {1: lambda x: x[1] > 0.49, 2: lambda x: x[1] < 0.51})
    speed, T = fem.Constant(mesh, (0.0, 0.0)), scalar(mesh, 2)
    solver = carrying(
        T,
        scalar={"diffusivity": {1: 1e-3, 2: 4.0}, "boundaries": {"hot": 350.0, "top": 300.0}},
        walls={"in": hh.Velocity(speed), "out": "outflow"},
        solid=2,
        cell_tags=cells,
        facet_tags=facets,
    )
    solver.steady()
    flux = 50 / (0.5 / 1e-3 + 0.5 / 4)
    assert [solver.scalar_flux(T, tag) for tag in ("hot", "face", "top")] == pytest.approx(
        [-flux, -flux, flux]
    )
    assert solver.probe([0.4, 0.75])["T"] == pytest.approx([300 + 250 * flux])
    speed.value[0] = 1e-3
    solver.steady()
    fluxes = [solver.scalar_flux("T", tag) for tag in ("in", "out", "hot", "top")]
    assert fluxes[1] > 0.15 and sum(fluxes) == pytest.approx(0, abs=1e-9)


def test_a_checkpoint_holds_it_on_a_mesh_in_another_order(folder):
    def make(seed, f):
        T = scalar(shuffled_mesh("triangle", 3, distort=0, seed=seed), 2, f)
        force = ufl.as_vector([0, 10 * T])
        return T, carrying(T, scalar={"diffusivity": 0.1}, force=force, dt=0.1)

    (_, solver), (_, restarted) = (
        make(0, lambda x: np.sin(3 * x[0]) + x[1]),
        make(1, lambda x: x[0]),
    )
    solver.run(0.1, output=folder)
    assert 'Name="T"' in (folder / "fields/step_000001.pvtu").read_text()
    restarted.load_checkpoint(folder / "checkpoint.hdiv")
    for each in (solver, restarted):
        each.advance()
    points = np.random.default_rng(0).uniform(size=(9, 2))
    for name in "uT":
        assert restarted.probe(points)[name] == pytest.approx(solver.probe(points)[name], abs=1e-9)


def test_its_units_do_not_matter():
    mesh, flows = periodic("hexahedron", 4), []
    for unit in (1.0, 1e9):
        T = scalar(mesh, 2, lambda x, unit=unit: unit * np.sin(x[0]))
        force = ufl.as_vector([0, 0, T / unit])
        solver = carrying(T, degree=3, scalar={"diffusivity": 0.1}, force=force, dt=0.2)
        solver.run(0.4)
        flows.append(solver.u)
    assert distance(*flows) < 1e-4


def test_bad_scalars_are_refused():
    mesh = shuffled_mesh("triangle", 2)
    pressure = scalar(mesh, 1)
    pressure.name = "pressure"
    for T, options, message in [
        (fem.Function(fem.functionspace(mesh, ("Lagrange", 1))), {}, "DG space"),
        (fem.Function(fem.functionspace(mesh, ("DG", 1, (2,)))), {}, "DG space"),
        (scalar(mesh, 0), {"diffusivity": 1.0}, "at least 1"),
        (scalar(mesh, 1), {"diffusivity": -1.0}, "must not be negative"),
        (scalar(mesh, 1), {"boundaries": {7: 1.0}}, "facet_tags"),
        (pressure, {}, "is taken"),
    ]:
        with pytest.raises(ValueError, match=message):
            carrying(T, scalar=options)


def test_an_offset_does_not_loosen_the_tolerance():
    mesh = periodic("quadrilateral", 3, 1.0, flags=False)
    T = scalar(mesh, 5, lambda x: 300 + np.cos(np.pi * x[0]))
    solver = carrying(T, degree=1, scalar={"diffusivity": 1.0})
    solver.run(0.2, tolerance=1e-3)
    assert solver.probe([0, 0], "T")["T"] - 300 == pytest.approx(np.exp(-0.2 * np.pi**2), rel=2e-3)
