from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    SIMPLICES,
    boundary_dofs,
    dim_of,
    distance,
    divergence,
    fine_field,
    integral,
    largest,
    owned,
    periodic,
    random_field,
    rate,
    rms_error,
    samples,
    shuffled_mesh,
    side_tags,
    space,
    vortex,
)

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def turbulent(V, seed):
    B = random_field(V, seed, closed=True)
    hh.clean_divergence(B)
    B.x.array[:] /= largest(samples(B)[1], V.mesh.comm)
    return B


def total_energy(row):
    return row["kinetic_energy"] + row["magnetic_energy"]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    ("nu", "options"),
    [
        (0.0, {}),
        (1e-3, {"mean_field": (0.3, 1, 0)}),
        (1e-3, {"walls": "free-slip", "mean_field": (0.3, 1, 0)}),
        (1e-3, {"walls": "free-slip", "boundaries": hh.ThinWall(0.3), "mean_field": (0.3, 1, 0)}),
        (1e-3, {"walls": "free-slip", "boundaries": hh.TangentialB(), "mean_field": (0.3, 1, 0)}),
    ],
)
def test_energy_never_grows_and_both_fields_stay_solenoidal(cell, nu, options):
    mesh, d = shuffled_mesh(cell, 3 if dim_of(cell) == 2 else 2, curved=True), dim_of(cell)
    u, B = turbulent(space(mesh, 2), 0), turbulent(space(mesh, 2, variant="cwx"), 7)
    options = {key: value[:d] if key == "mean_field" else value for key, value in options.items()}
    solver, rows = hh.MHDSolver(u, B, viscosity=nu, resistivity=nu, dt=0.03, **options), []
    solver.run(0.09, callback=lambda s: rows.append(s.diagnostics()))
    assert (np.diff([total_energy(row) for row in rows]) < 0).all()
    assert max(row[f"relative_div_{name}"] for row in rows for name in "uB") < 1e-10
    assert (
        max(divergence(u), divergence(B)) < 1e-11
        and largest(u.x.array[boundary_dofs(u.function_space)]) < 1e-15
    )


def orszag_tang(cell, n, degree, comm=COMM, **options):
    V = space(periodic(cell, n, comm=comm), degree)
    u, B = fem.Function(V), fem.Function(V)
    hh.from_potential(u, lambda x: 2 * np.sin(x[1]) - 2 * np.cos(x[0]))
    hh.from_potential(B, lambda x: np.cos(2 * x[1]) - 2 * np.cos(x[0]))
    return hh.MHDSolver(u, B, **{"viscosity": 0.02, "resistivity": 0.01, **options})


def test_ideal_invariants_and_the_energy_budget():
    solver = orszag_tang("quadrilateral", 8, 5, viscosity=0, resistivity=0, dt=0.01)
    solver.run(0.05)
    row, mesh = solver.diagnostics(), solver.u.function_space.mesh
    assert (total_energy(row), abs(row["cross_helicity"])) == pytest.approx(
        (16 * np.pi**2, 8 * np.pi**2), rel=1e-5
    )
    assert row["cross_helicity"] == pytest.approx(
        integral(ufl.dot(solver.u, solver.B) * ufl.dx, mesh)
    )
    solver = orszag_tang("quadrilateral", 8, 5, dt=0.005)
    rows = []
    solver.run(0.01, callback=lambda s: rows.append(s.diagnostics()))
    loss = rows[1]["ohmic_loss"] + rows[1]["viscous_loss"]
    assert (total_energy(rows[0]) - total_energy(rows[2])) / 0.01 == pytest.approx(loss, rel=1e-3)
    assert rows[0]["viscous_loss"] == pytest.approx(0.02 * 16 * np.pi**2, rel=1e-4)


@pytest.mark.parametrize(("scheme", "order"), [("sdirk2", 2), ("sdirk3", 3), ("explicit", 3)])
def test_order_in_time(scheme, order):
    fields = []
    for steps in (8, 16, 32):
        solver = orszag_tang("quadrilateral", 4, 3, dt=0.08 / steps, scheme=scheme)
        solver.run(0.08)
        fields.append(np.hstack([owned(solver.u), owned(solver.B)]))
    assert rate([largest(change) for change in np.diff(fields, axis=0)]) == pytest.approx(
        order, abs=0.3
    )


def test_every_linear_solver_and_number_of_ranks_gives_the_same():
    def result(comm, options):
        solver = orszag_tang("triangle", 4, 2, comm, dt=0.05, petsc_options=options)
        solver.run(0.1)
        row = solver.diagnostics()
        return [
            row[key]
            for key in ("kinetic_energy", "magnetic_energy", "cross_helicity", "viscous_loss")
        ]

    serial = result(MPI.COMM_SELF, None)
    for options in (None, {"pc_type": "python"}, {"pc_type": "lu"}):
        assert result(COMM, options) == pytest.approx(serial, rel=1e-9)


@pytest.mark.parametrize("cell", CELLS)
def test_a_gradient_in_the_force_changes_the_pressure_alone(cell):
    mesh, d = (
        shuffled_mesh(cell, 3 if dim_of(cell) == 2 else 2, distort=0.15 * (cell in SIMPLICES)),
        dim_of(cell),
    )
    V, solvers = space(mesh, 3 if d == 2 else 2), []
    for size in (0.0, 100.0):

        def force(x, size=size):
            return np.array([x[1], -x[0], x[0]][:d]) + size * np.array(
                [np.exp(x[0]) * x[1], np.exp(x[0]), 0 * x[0]][:d]
            )

        solvers.append(
            hh.MHDSolver(
                turbulent(V, 0),
                turbulent(V, 3),
                viscosity=0.01,
                resistivity=0.01,
                dt=0.01,
                force=force,
            )
        )
        solvers[-1].advance()
    assert (
        distance(solvers[0].u, solvers[1].u) < 1e-9 and distance(solvers[0].B, solvers[1].B) < 1e-9
    )
    p, q = (solver.pressure() for solver in solvers)
    q.x.array[:] -= p.x.array
    assert distance(q, lambda x: [100 * (np.exp(x[0]) * x[1] - (np.e - 1) / 2)]) < (
        0.005 if d == 2 else 0.08
    )


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_pressure_of_a_magnetised_taylor_green_vortex(cell):
    """u.grad u and the Lorentz force are both gradients here."""
    errors = []
    for n in (4, 8):
        V = space(shuffled_mesh(cell, n, distort=0, smooth=0.03), 3)
        u, B = fine_field(V, vortex(2)), fine_field(V, lambda x: vortex(2)(x) / 2)
        solver = hh.MHDSolver(u, B, viscosity=0.01, resistivity=0.01, dt=0.01, walls="free-slip")

        def exact(x):
            s, c = np.sin(np.pi * x[:2]), np.cos(2 * np.pi * x[:2])
            return [c.sum(axis=0) / 4 + (s.prod(axis=0) ** 2 - 0.25) / 4]

        errors.append(rms_error(solver.pressure(), exact))
    assert rate(errors) > 2.6 and errors[-1] < 1e-3


def test_a_no_slip_and_a_free_slip_wall():
    mesh = periodic("triangle", 3, 1.0, flags=[True, False])
    u, B = (fem.Function(space(mesh, 2)) for _ in "uB")
    tags = side_tags(mesh, {1: lambda x: x[1] > 1 - 1e-9})
    solver = hh.MHDSolver(
        u,
        B,
        viscosity=0.5,
        resistivity=1,
        dt=2.0,
        force=(1, 0),
        walls={1: "free-slip"},
        facet_tags=tags,
    )
    solver.run(40.0)
    assert distance(u, lambda x: [x[1] * (2 - x[1]), 0 * x[0]]) < 1e-9
