"""Whatever keeps geometry follows a change of `mesh.geometry.x`, or refuses it on every rank."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from helpers import (
    COMM,
    distance,
    fine_field,
    random_field,
    shuffled_mesh,
    side_tags,
    space,
    vortex,
)

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def stretch(mesh):
    x = mesh.geometry.x
    x[:, 0] = 5 * x[:, 0] + x[:, 1] ** 2


def nudge_on_one_rank(mesh):
    if COMM.rank == COMM.size - 1:
        mesh.geometry.x[0, 0] += 1e-9


@pytest.mark.parametrize("move", [stretch, nudge_on_one_rank])
def test_the_solvers_refuse(move, folder):
    V = space(shuffled_mesh("triangle", 3), 2)
    options = {"resistivity": 0.1, "dt": 0.01}
    options["facet_tags"] = side_tags(V.mesh, {1: lambda x: x[0] < 1e-9})
    u, B, C = (fine_field(V, vortex(2)) for _ in range(3))
    mhd = hh.MHDSolver(u, B, viscosity=0.1, **options)
    for solver in (hh.InductionSolver(C, velocity=None, **options), mhd):
        solver.save_checkpoint(folder / "state")
        solver.advance()
        nodes, before = V.mesh.geometry.x.copy(), solver.B.x.array.copy()
        move(V.mesh)
        calls = [(solver.advance,), (solver.run, 1.0), (solver.diagnostics,), (solver.flux, 1)]
        calls += [(solver.save_checkpoint, folder / "other"), (mhd.pressure,)]
        for method, *arguments in calls:
            with pytest.raises(ValueError, match=r"mesh has moved.*new solver"):
                method(*arguments)
        with pytest.raises(ValueError, match="mesh"):
            solver.load_checkpoint(folder / "state")
        assert np.array_equal(solver.B.x.array, before)
        V.mesh.geometry.x[:] = nodes
        solver.advance()


@pytest.mark.parametrize("method", ["bubbles", "l2"])
def test_a_cleaner_follows(method):
    V = space(shuffled_mesh("quadrilateral", 4), 2)
    cleaner = hh.DivergenceCleaner(V, method)
    cleaner(random_field(V, closed=True))
    stretch(V.mesh)
    B, fresh = random_field(V, closed=True), random_field(V, closed=True)
    assert cleaner(B).change == pytest.approx(hh.clean_divergence(fresh, method).change, rel=1e-10)
    assert distance(B, fresh) < 1e-10


def test_the_hdiv_solvers_follow():
    V = space(shuffled_mesh("triangle", 4), 3)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a, L = (ufl.inner(u, v) + ufl.div(u) * ufl.div(v)) * ufl.dx, ufl.inner(x[1] * x, v) * ufl.dx

    def problem(**options):
        return LinearProblem(a, L, petsc_options=options, petsc_options_prefix="moved_")

    def preconditioned():
        result = problem(ksp_type="cg", ksp_rtol=1e-11)
        hh.attach_preconditioner(result)
        result.solve()
        return result

    solvers = [hh.HdivSolver(V, petsc_options=o) for o in (None, {"pc_type": "lu"})]
    early = preconditioned()
    stretch(V.mesh)
    exact = problem(ksp_type="preonly", pc_type="lu", pc_factor_mat_solver_type="mumps").solve()
    for solution in (early.solve(), *(solver.solve(L, fem.Function(V)) for solver in solvers)):
        assert distance(solution, exact) < 1e-7
    assert early.solver.getIterationNumber() == preconditioned().solver.getIterationNumber()
