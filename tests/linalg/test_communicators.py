"""Small solvers hold so few communicators that an ensemble of them fits in MPICH's 2048."""

import gc

from mpi4py import MPI

import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from helpers import COMM, fine_field, shuffled_mesh, space, vortex
from petsc4py import PETSc

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def communicators_left():
    gc.collect()
    PETSc.garbage_cleanup(COMM)
    held = []
    try:
        while len(held) < 5000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    if len(held) == 5000:
        pytest.skip("This MPI has communicators to spare.")
    return len(held)


def test_a_solver_holds_no_more_than_a_linear_problem():
    V = space(shuffled_mesh("triangle", 4), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def stock():
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        forms = ufl.inner(u, v) * ufl.dx, v[0] * ufl.dx
        problem = LinearProblem(*forms, petsc_options=options, petsc_options_prefix="count_")
        problem.solve()
        return problem

    def ours():
        B = fine_field(V, vortex(2))
        solver = hh.InductionSolver(B, velocity=(1, 0), resistivity=0.1, dt=0.01)
        solver.advance()
        solver.diagnostics()
        return solver

    def cost(make):
        kept = [make()]
        before = communicators_left()
        kept += [make() for _ in range(3)]
        return before - communicators_left()

    assert 0 < cost(ours) <= cost(stock)
