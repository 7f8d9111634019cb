import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from helpers import (
    CELLS,
    COMM,
    dim_of,
    distance,
    field,
    largest,
    owned,
    random_field,
    shuffled_mesh,
    space,
)
from petsc4py import PETSc

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def forms(V, alpha=1.0, beta=1.0):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    alpha, beta = (fem.Constant(V.mesh, c) if isinstance(c, float) else c for c in (alpha, beta))
    dx = ufl.dx(degree=2 * V.ufl_element().degree)
    return (alpha * ufl.inner(u, v) + beta * ufl.div(u) * ufl.div(v)) * dx, ufl.inner(
        ufl.sin(5 * x[0] + x[1]) * x, v
    ) * dx


@pytest.mark.parametrize("distort", [0, 0.15])
@pytest.mark.parametrize("cell", CELLS)
def test_both_solvers_agree_with_mumps(cell, distort):
    mesh = shuffled_mesh(cell, 3, distort=distort)
    V, beta = (
        space(mesh, 3),
        field(fem.functionspace(mesh, ("DG", 0)), lambda x: np.where(x[0] < 0.4, 1e3, 0.0)),
    )
    (a, L), bcs = forms(V, 2.0, beta), [hh.flux_bc(V, lambda x: x[0] - x[1] ** 2)]
    exact = LinearProblem(a, L, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="lu_").solve()
    problem = LinearProblem(
        a,
        L,
        bcs=bcs,
        petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-11},
        petsc_options_prefix="cg_",
    )
    hh.attach_preconditioner(problem, alpha=2.0, beta=beta)
    assert distance(problem.solve(), exact) < 1e-8 and problem.solver.getIterationNumber() < 70
    for options in (None, {"pc_type": "cholesky", "ksp_type": "preonly"}, {"coarse_pc_type": "lu"}):
        solver = hh.HdivSolver(V, alpha=2.0, beta=beta, bcs=bcs, petsc_options=options)
        assert distance(solver.solve(L), exact) < 1e-8 and solver.iterations < 70


@pytest.mark.parametrize("cell", CELLS)
def test_iterations_level_off(cell):
    def count(n, beta):
        V = space(shuffled_mesh(cell, n, distort=0), 3)
        solver = hh.HdivSolver(
            V, beta=beta, petsc_options={"ksp_rtol": 1e-8, "ksp_norm_type": "natural"}
        )
        solver.solve(forms(V)[1])
        return solver.iterations

    n = 8 if dim_of(cell) == 2 else 3
    base = count(n, 1.0)
    assert count(2 * n, 1.0) <= base + 4 < 45
    assert max(count(n, 1e-6), count(n, 1e6)) <= base + 4


def test_a_users_own_ksp():
    V = space(shuffled_mesh("triangle", 6), 3)
    bcs = [hh.flux_bc(V, 0)]
    A = assemble_matrix(fem.form(forms(V)[0]), bcs=bcs)
    A.assemble()
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-12)
    hh.attach_preconditioner(ksp, V, bcs=bcs)
    exact, w = random_field(V), fem.Function(V)
    ksp.solve(A * exact.x.petsc_vec, w.x.petsc_vec)
    assert largest(owned(w) - owned(exact)) < 1e-9 and ksp.getIterationNumber() < 40


def test_bad_input_and_failure():
    mesh = shuffled_mesh("triangle", 4)
    V = space(mesh, 3)
    for options, message in (
        ({"alpha": 0}, "positive"),
        ({"beta": -1}, "negative"),
        ({"alpha": np.nan}, "NaN"),
        ({"petsc_options": {"ksp_type": "nonesuch"}}, "nonesuch"),
    ):
        with pytest.raises(ValueError, match=message):
            hh.HdivSolver(V, **options)
    with pytest.raises(ValueError, match="split"):
        hh.HdivSolver(space(mesh, 2, variant="cwx"))
    with pytest.raises(ValueError, match="pass V"):
        hh.attach_preconditioner(PETSc.KSP().create(COMM))
    w = fem.Function(V)
    with pytest.raises(hh.ConvergenceError, match="2 iterations"):
        hh.HdivSolver(V, petsc_options={"ksp_max_it": 2}).solve(forms(V)[1], w)
    assert not w.x.array.any()
