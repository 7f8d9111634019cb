"""Problems large enough for the default to iterate, at the tolerance that the scheme needs."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from helpers import COMM, distance, fine_field, integral, periodic, rate, space

import basix_hdiv_hier as hh

TIGHT = {"ksp_rtol": 1e-11}


def box(comm=COMM, distorted=False):
    mesh = periodic("hexahedron", 5, comm=comm)
    x = mesh.geometry.x
    x += distorted * 0.15 * np.sin(x[:, [1, 2, 0]] + x)
    return space(mesh, 3)


def dynamo(V, **options):
    B = fine_field(V, lambda x: (0.3 + np.sin(x[2]), np.cos(x[0]), 0))
    return hh.InductionSolver(
        B, velocity=lambda x: np.sin(x[[1, 2, 0]]), resistivity=0.05, **options
    )


def vortex(V, **options):
    u = fine_field(V, lambda x: (-np.sin(x[1]), np.sin(x[0]), 0))
    B = fine_field(V, lambda x: (0.3 + np.sin(x[2]), np.sin(x[0]), np.sin(x[1])))
    return hh.MHDSolver(u, B, viscosity=0.02, resistivity=0.05, **options)


def mean(solver):
    return integral(solver.B[0] * ufl.dx(degree=4), solver.B.function_space.mesh)


@pytest.mark.parametrize(
    ("make", "scheme", "order", "dt"), [(dynamo, "sdirk2", 2, 0.05), (vortex, "explicit", 3, 0.04)]
)
def test_the_solves_error_stays_below_the_schemes_and_falls_with_it(make, scheme, order, dt):
    V, runs = box(), {}
    for parts in (1, 2):
        for options in (None, TIGHT):
            runs[parts, bool(options)] = solver = make(
                V, dt=dt / parts, scheme=scheme, petsc_options=options
            )
            solver.run(3 * dt)
    errors = [distance(runs[parts, False].B, runs[parts, True].B) for parts in (1, 2)]
    assert errors[0] < distance(runs[1, True].B, runs[2, True].B) and rate(errors) > order - 1
    loose, tight = (runs[1, choice].statistics["iterations"] for choice in (False, True))
    assert loose < 0.6 * tight


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["explicit", "sdirk3"])
def test_divergence_trapped_flux_and_restart(scheme, folder):
    V, dt = box(distorted=True), None if scheme == "explicit" else 0.2
    solver = vortex(V, dt=dt, scheme=scheme)
    before = mean(solver)
    solver.advance()
    solver.save_checkpoint(folder / "run.hdiv")
    solver.advance()
    row = solver.diagnostics()
    assert max(row["relative_div_u"], row["relative_div_B"]) < 1e-12
    assert mean(solver) == pytest.approx(before, rel=1e-8)
    for own, tolerance in ((V, 1e-11), (box(MPI.COMM_SELF, True), 1e-5))[: COMM.size]:
        restarted = vortex(own, dt=1.0)
        restarted.load_checkpoint(folder / "run.hdiv")
        restarted.advance()
        assert restarted.diagnostics() == pytest.approx(row, rel=tolerance, abs=1e-11)
