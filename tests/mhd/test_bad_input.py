"""Both solvers refuse bad input on every rank, and leave the fields as they were."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, field, fine_field, random_field, shuffled_mesh, side_tags, space, vortex

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel
both_solvers = pytest.mark.parametrize("kind", ["induction", "mhd"])


def build(kind, B, **options):
    options = {"dt": 0.01, "resistivity": 0.1, **options}
    if kind == "induction":
        return hh.InductionSolver(B, **{"velocity": vortex(2), **options})
    return hh.MHDSolver(field(B.function_space, vortex(2)), B, **{"viscosity": 0.1, **options})


@pytest.fixture
def B():
    """It has divergence, so that a cleaning before the error would show."""
    return random_field(space(shuffled_mesh("triangle", 4), 2), closed=True)


def refused(B, action, message, error=(ValueError, TypeError)):
    before = B.x.array.copy()
    with pytest.raises(error, match=message):
        action()
    assert np.array_equal(B.x.array, before, equal_nan=True)


def in_one_corner(value, elsewhere=1.0):
    return lambda x: np.where(x[0] + x[1] < 0.2, value, elsewhere)


@both_solvers
def test_arguments(kind, B):
    mesh = B.function_space.mesh
    tags = side_tags(mesh, {1: lambda x: x[0] < 1e-9})
    everything = side_tags(mesh, {1: lambda x: x[0] > -1})
    cases = [
        ({"dt": 0}, "dt must be positive"),
        ({"dt": -1.0}, "dt must be positive"),
        ({"dt": np.nan}, "dt must be positive"),
        ({"dt": None}, "explicit"),
        ({"scheme": "euler"}, "scheme"),
        ({"cfl": 0}, "cfl"),
        ({"time": 1.0}, "Constant"),
        ({"quadrature_degree": 0}, "quadrature_degree"),
        ({"resistivity": -0.1}, "resistivity must not be negative"),
        ({"resistivity": in_one_corner(-1.0)}, "resistivity must not be negative"),
        ({"resistivity": in_one_corner(np.nan)}, "resistivity contains NaN"),
        ({"resistivity": (1, 2)}, "resistivity must be a scalar"),
        ({"resistivity": {1: 1.0}}, "cell_tags"),
        ({"resistivity": {1: 1.0}, "cell_tags": tags}, "dimension"),
        ({"source": (np.nan, 0)}, "source contains NaN"),
        ({"boundaries": {5: hh.Inflow()}, "facet_tags": tags}, r"no facet tag 5; it has \[1\]"),
        ({"boundaries": {1: hh.Inflow()}}, "facet_tags"),
        ({"boundaries": {1: hh.Inflow()}, "facet_tags": everything}, "interior facets"),
        ({"boundaries": {1: "open"}, "facet_tags": tags}, "boundary condition"),
        ({"boundaries": hh.TangentialE((1, 0))}, "must be a scalar"),
        ({"boundaries": hh.Inflow(lambda x: (in_one_corner(np.nan)(x), 0))}, "Inflow contains NaN"),
    ]
    if kind == "induction":
        cases += [
            ({"velocity": (1, 2, 3)}, "velocity must be a vector with 2"),
            ({"velocity": ufl.SpatialCoordinate(mesh)[0]}, "velocity must be a vector with 2"),
            ({"velocity": lambda x: x}, "velocity must be a vector with 2"),
            ({"velocity": fem.Constant(mesh, (np.inf, 0.0))}, "velocity contains NaN"),
        ]
    else:
        cases += [
            ({"viscosity": -1}, "viscosity must not be negative"),
            ({"force": 1.0}, "force must be a vector"),
            ({"walls": "sticky"}, "no-slip"),
            ({"mean_field": lambda x: x[:2]}, "it has a divergence"),
            ({"mean_field": (1, 0, 0)}, "mean_field must be a vector"),
        ]
    for options, message in cases:
        refused(B, lambda options=options: build(kind, B, **options), message)


@both_solvers
def test_fields_and_meshes(kind, B):
    mesh = B.function_space.mesh
    for element, message in ((("P", 1, (2,)), r"H\(div\)"), (("RT", 1), "transfer")):
        other = fem.Function(fem.functionspace(mesh, element))
        refused(other, lambda other=other: build(kind, other), message)
    source = field(B.function_space, lambda x: x[:2])
    refused(source, lambda: build(kind, source), "net flux", hh.NetFluxError)
    if COMM.rank == 0:
        B.x.array[0] = np.nan
    refused(B, lambda: build(kind, B), "B contains NaN")
    if COMM.size > 1:
        bare = fem.Function(space(shuffled_mesh("triangle", 4, ghosts=False), 1))
        refused(bare, lambda: build(kind, bare), "ghost cells")


def test_mhd_fields(B):
    options = {"viscosity": 1, "resistivity": 1, "dt": 0.1}
    through = fine_field(B.function_space, (1, 0))
    refused(B, lambda: hh.MHDSolver(through, B, **options), "through the walls")
    refused(B, lambda: hh.MHDSolver(B, B, **options), "two functions")
    refused(
        B,
        lambda: hh.MHDSolver(fem.Function(space(shuffled_mesh("triangle", 2), 1)), B, **options),
        "same mesh",
    )


@both_solvers
def test_trouble_during_a_run(kind, B):
    B.x.array[:] *= 0.01
    eta, time = (fem.Constant(B.function_space.mesh, value) for value in (0.1, 0.0))
    solver = build(
        kind, B, resistivity=eta, time=time, source=lambda x, t: (np.nan if t > 0.025 else 0.0, 0)
    )
    solver.advance()
    eta.value = -1.0
    refused(B, solver.advance, "negative")
    eta.value = 0.1
    refused(B, lambda: setattr(solver, "dt", 0), "positive")
    refused(B, lambda: setattr(solver, "resistivity", 1.0), "Constant", AttributeError)
    refused(B, lambda: solver.run(0.0), "before")
    refused(B, lambda: solver.run(1.0, every=0), "every")
    solver.advance()
    refused(B, solver.advance, "source contains NaN")
    assert (solver.step, solver.t, time.value) == (2, 0.02, 0.02)


@both_solvers
def test_a_step_too_long_for_the_scheme(kind, B):
    solver = build(kind, B, dt=1.0, scheme="explicit")
    refused(B, solver.advance, "too long.*step 1.*CFL limit", hh.BlowUpError)
    solver = build(kind, B, dt=1.0, petsc_options={"pc_type": "python", "ksp_max_it": 2})
    refused(B, solver.advance, "Step 1.*did not converge", hh.ConvergenceError)
    refused(B, build(kind, B, petsc_options={"pc_type": "cholesky"}).advance, "not symmetric")


@both_solvers
def test_a_run_that_blows_up_stops_and_gives_the_step(kind, B):
    solver = build(kind, B, dt=1.0, resistivity=0, scheme="explicit", cfl=1e300)
    with pytest.raises(hh.BlowUpError, match="blew up in step") as caught:
        solver.run(1000.0)
    assert f"step {solver.step + 1}," in str(caught.value) and np.isfinite(B.x.array).all()
