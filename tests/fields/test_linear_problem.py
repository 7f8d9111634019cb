"""`LinearProblem` against DOLFINx's with MUMPS, and against exact solutions."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    EXACT_TABLES,
    SIMPLICES,
    boundary_facets,
    dim_of,
    family_of,
    field,
    l2,
    largest,
    owned,
    periodic,
    shuffled_mesh,
    space,
)
from petsc4py import PETSc
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import basix_hdiv_hier as hh
from basix_hdiv_hier.linalg import form_solver

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
BDDC = {"pc_type": "python"}


def stock(a, L, bcs=()):
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-14, "ksp_max_it": 3, "mat_mumps_icntl_14": 400}
    return dolfinx.fem.petsc.LinearProblem(
        a,
        L,
        bcs=list(bcs),
        petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", **options},
        petsc_options_prefix="stock_",
        form_compiler_options=dict(EXACT_TABLES),
        jit_options={"cffi_extra_compile_args": ["-O0"]},
    ).solve()


def gap(ours, theirs):
    return largest(ours.x.array - theirs.x.array) / largest(theirs.x.array)


def mixed(mesh, degree, family=None, swap=False):
    cell = mesh.topology.cell_name()
    parts = [hh.element(family or family_of(cell), cell, degree)]
    parts.append(basix.ufl.element("DG", cell, degree - 1))
    return fem.functionspace(mesh, basix.ufl.mixed_element(parts[:: -1 if swap else 1]))


def anisotropy(mesh, ratio=100.0):
    """A tensor whose strong direction turns."""
    x, d = ufl.SpatialCoordinate(mesh), mesh.topology.dim
    along = ufl.as_vector([ufl.cos(2 * x[1]), ufl.sin(2 * x[1]), 0][:d])
    return (1 + x[0]) * ufl.Identity(d) + fem.Constant(mesh, ratio) * ufl.outer(along, along)


def darcy(W, resistance, sign=-1, swap=False):
    order = -1 if swap else 1
    (u, p), (v, q) = ufl.TrialFunctions(W)[::order], ufl.TestFunctions(W)[::order]
    x, measure = ufl.SpatialCoordinate(W.mesh), dx(degree=2 * W.ufl_element().embedded_superdegree)
    a = (dot(resistance * u, v) - p * div(v) + sign * div(u) * q) * measure
    return a, sign * ufl.sin(3 * x[0] + x[1]) * q * measure


def definite(V, weight=1.0, beta=1.0):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    measure = dx(degree=2 * V.ufl_element().degree)
    a = (dot(weight * u, v) + beta * div(u) * div(v)) * measure
    return a, dot(ufl.sin(5 * x[0] + x[1]) * x, v) * measure


@pytest.mark.parametrize("cell", CELLS)
def test_darcy_flow_by_every_method(cell):
    swap = cell in SIMPLICES
    mesh = shuffled_mesh(cell, 6 - dim_of(cell), curved=dim_of(cell) == 2)
    W = mixed(mesh, 2, swap=swap)
    a, L = darcy(W, anisotropy(mesh), 1 if dim_of(cell) == 2 else -1, swap)
    wall = hh.mark(mesh, dim_of(cell) - 1, {1: lambda x: x[1] < 1e-9}).find(1)
    bcs = [hh.flux_bc(W.sub(int(swap)), lambda x: x[0], wall)]
    expected = stock(a, L, bcs)
    for options in (None, BDDC, {"ksp_type": "preonly", "pc_type": "lu"}):
        problem = hh.LinearProblem(a, L, bcs=bcs, petsc_options=options)
        assert gap(problem.solve(), expected) < 1e-8
        assert (problem.iterations > 3) == (options == BDDC)
    # Of the pressure, one unknown a cell remains.
    facets, cells = (mesh.topology.index_map(dim_of(cell) - i).size_global for i in (1, 0))
    per_facet = len(W.sub(int(swap)).ufl_element().entity_dofs[-2][0])
    fixed = mesh.comm.allreduce(bcs[0].dof_indices()[1])
    assert problem.solver.getOperators()[0].size[0] == facets * per_facet + cells - fixed


@pytest.mark.parametrize("problem", ["definite", "darcy"])
@pytest.mark.parametrize("cell", CELLS)
def test_iterations_level_off_in_h_and_grow_little_with_the_degree(cell, problem):
    def count(n, degree):
        mesh = shuffled_mesh(cell, n, distort=0.1)
        layers = field(fem.functionspace(mesh, ("DG", 0)), lambda x: 1e4 ** (x[1] > 0.5))
        weight = layers * anisotropy(mesh, 10.0)
        if problem == "darcy":
            forms = darcy(mixed(mesh, degree), weight)
        else:
            forms = definite(space(mesh, degree), weight)
        solver = hh.LinearProblem(*forms, petsc_options={**BDDC, "ksp_rtol": 1e-8})
        solver.solve()
        return solver.iterations

    n = 12 if dim_of(cell) == 2 else 4
    base = count(n, 2)
    assert 3 < base < 70 and count(2 * n, 2) <= 1.2 * base and count(n, 4) <= 1.6 * base


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_darcy_flow_through_thin_layers_in_si_units(cell):
    """Water through sand and clay in series: the flux is uniform, and known."""
    d = dim_of(cell)
    mesh = shuffled_mesh(cell, 4, distort=0, move=lambda x: x * [1e3, 1.0, 1e3][:d] + 1e4)
    W, n = mixed(mesh, 3), ufl.FacetNormal(mesh)
    k = field(
        fem.functionspace(mesh, ("DG", 0)), lambda x: np.where(x[1] < 1e4 + 0.5, 1e-11, 1e-19)
    )
    tags = hh.mark(mesh, d - 1, {1: lambda x: x[1] < 1e4 + 1e-6, 2: lambda x: x[1] > 1e4 + 0.99})
    sides = np.setdiff1d(boundary_facets(mesh), tags.indices)
    L = -2e5 * dot(ufl.TestFunctions(W)[0], n) * ds(1, subdomain_data=tags)
    for options in (None, BDDC):
        problem = hh.LinearProblem(
            darcy(W, 1e-3 / k)[0], L, bcs=[hh.flux_bc(W.sub(0), 0, sides)], petsc_options=options
        )
        speed = 2e5 / (1e-3 * (0.5e11 + 0.5e19))
        error = ufl.split(problem.solve())[0][1] - fem.Constant(mesh, speed)
        assert l2(error, mesh, 2) < 1e-6 * speed * 1e3 ** ((d - 1) / 2)


def test_forms_with_no_hierarchy_or_with_interior_facets():
    mesh = shuffled_mesh("triangle", 5)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    P, W = fem.functionspace(mesh, ("Lagrange", 4)), mixed(mesh, 2)
    w, z = ufl.TrialFunction(P), ufl.TestFunction(P)
    wall = fem.dirichletbc(2.0, fem.locate_dofs_topological(P, 1, boundary_facets(mesh)), P)
    problems = [((inner(grad(w), grad(z)) + w.dx(0) * z - 900 * w * z) * dx, x[0] * z * dx, [wall])]

    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) + dot(u, v) - p * div(v) - q * div(u)) * dx
    a += (200 * dot(jump(u), jump(v)) - dot(avg(grad(u)) * n("+"), jump(v))) * dS
    problems.append((a, dot(ufl.perp(x), v) * dx, []))

    # These bubbles cannot determine the higher modes of the pressure.
    parts = [("Lagrange", 4, (2,)), ("DG", 3, None)]
    parts = [basix.ufl.element(name, "triangle", k, shape=shape) for name, k, shape in parts]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) + dot(u, v) - p * div(v) - q * div(u)) * dx
    problems.append((a, dot(x, v) * dx, []))

    D = fem.functionspace(mesh, ("DG", 2))
    problems.append(
        (ufl.TrialFunction(D) * ufl.TestFunction(D) * dx, x[0] * ufl.TestFunction(D) * dx, [])
    )
    for a, L, bcs in problems:
        assert gap(hh.LinearProblem(a, L, bcs=bcs).solve(), stock(a, L, bcs)) < 1e-9


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_degree_for_each_cell(cell):
    mesh = shuffled_mesh(cell, 3)
    V = space(mesh, 3)
    degrees = field(
        fem.functionspace(mesh, ("DG", 0)), lambda x: 1 + (7 * x[0] + 5 * x[1]) // 1 % 3
    )
    bcs = [hh.flux_bc(V, lambda x: np.sin(3 * x[1])), hh.degree_constraint(V, degrees)]
    a, L = definite(V)
    a += dot(ufl.TrialFunction(V), ufl.TestFunction(V)) * ds(degree=2)
    expected = stock(a, L, bcs)
    for options in (None, BDDC):
        assert gap(hh.LinearProblem(a, L, bcs=bcs, petsc_options=options).solve(), expected) < 1e-8


def test_any_set_of_unknowns_may_be_fixed():
    V = space(periodic("tetrahedron", 3), 2)
    chosen = fem.Function(V)
    chosen.x.array[:] = np.random.default_rng(V.mesh.comm.rank).random(len(chosen.x.array))
    chosen.x.scatter_forward()
    bcs = [fem.dirichletbc(chosen, np.flatnonzero(chosen.x.array < 0.2).astype(np.int32))]
    a, L = definite(V)
    assert gap(hh.LinearProblem(a, L, bcs=bcs, petsc_options=BDDC).solve(), stock(a, L, bcs)) < 1e-8


def test_a_solve_follows_its_inputs_and_reuses_what_it_can(monkeypatch):
    set_ups, condensed = [], form_solver.condensed
    monkeypatch.setattr(form_solver, "condensed", lambda *a: set_ups.append(1) or condensed(*a))
    mesh = shuffled_mesh("quadrilateral", 4)
    V, beta = space(mesh, 3), fem.Constant(mesh, 1.0)
    weight, g = field(fem.functionspace(mesh, ("DG", 0)), lambda x: 1 + x[0]), fem.Function(V)
    a, L = definite(V, weight, beta)
    L += dot(g, ufl.TestFunction(V)) * dx
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, boundary_facets(mesh)))]
    problem = hh.LinearProblem(a, L, bcs=bcs, u=(u := fem.Function(V)))

    def check(count):
        assert problem.solve() is u and gap(u, stock(a, L, problem.bcs)) < 1e-10
        assert len(set_ups) == count

    check(1)
    g.interpolate(lambda x: x[:2] ** 2)
    check(1)
    beta.value = 5.0
    check(2)
    owned(weight)[:1] *= 1 + (mesh.comm.rank == 0)
    weight.x.scatter_forward()
    check(3)
    mesh.geometry.x[:, 0] *= 2
    check(4)
    problem.bcs = []
    check(5)


@pytest.mark.parametrize("options", [None, BDDC, {"pc_type": "lu"}])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_singular_problem_says_so(cell, options):
    mesh = shuffled_mesh(cell, 3)
    W, V, P = mixed(mesh, 3), space(mesh, 2), fem.functionspace(mesh, ("Lagrange", 2))
    w, z = ufl.TrialFunction(P), ufl.TestFunction(P)
    for (a, L), bcs in (
        (darcy(W, 1.0), [hh.flux_bc(W.sub(0), 0)]),
        (definite(V, fem.Constant(mesh, 0.0)), []),
        ((inner(grad(w), grad(z)) * dx(degree=4), z.dx(0) * dx(degree=4)), []),
    ):
        problem = hh.LinearProblem(a, L, bcs=bcs, petsc_options=options)
        problem.u.x.array[:] = 7
        with pytest.raises(hh.ConvergenceError, match="singular"):
            problem.solve()
        assert (problem.u.x.array == 7).all()


def test_other_options_and_a_prefix():
    V = space(shuffled_mesh("triangle", 6), 3)
    a, L = definite(V)
    expected = stock(a, L)
    for options in (
        {"pc_type": "jacobi"},
        {"pc_type": "icc", "ksp_type": "cg"},
        {"pc_type": "cholesky"},
        {**BDDC, "ksp_type": "fgmres"},
        {**BDDC, "ksp_type": "preonly"},
        {"coarse_pc_type": "gamg"},
    ):
        assert gap(hh.LinearProblem(a, L, petsc_options=options).solve(), expected) < 1e-8
    database = PETSc.Options("users_")
    database["pc_type"], database["ksp_max_it"] = "python", 2
    problem = hh.LinearProblem(a, L, petsc_options_prefix="users_")
    del database["pc_type"], database["ksp_max_it"]
    with pytest.raises(hh.ConvergenceError, match="2 iterations"):
        problem.solve()


def test_what_the_engine_does_not_cover_is_solved_all_the_same():
    mesh = shuffled_mesh("triangle", 4)
    V, Q = space(mesh, 2), fem.functionspace(mesh, ("DG", 1))
    u, v, p, q = (kind(S) for S in (V, Q) for kind in (ufl.TrialFunction, ufl.TestFunction))
    a = [[dot(u, v) * dx, p * div(v) * dx], [div(u) * q * dx, None]]
    L = [v[0] * dx, q * dx]
    with pytest.warns(UserWarning, match="lists of forms"):
        problem = hh.LinearProblem(a, L)
    assert max(map(gap, problem.solve(), stock(a, L))) < 1e-10

    k = fem.Function(fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=4)))
    k.x.array[:] = 2
    with pytest.warns(UserWarning, match="DOLFINx assembles"):
        problem = hh.LinearProblem(k * dot(u, v) * dx, L[0])
    assert l2(problem.solve() - ufl.as_vector([0.5, 0]), mesh) < 1e-12


def test_bad_input():
    mesh = shuffled_mesh("triangle", 3)
    V, weight = space(mesh, 2), fem.Constant(mesh, np.nan)
    (a, L), other = definite(V), space(mesh, 1)
    for arguments, options, message in (
        ((L, L), {}, "test and a trial"),
        ((a, definite(other)[1]), {}, "same test space"),
        ((a, L), {"u": fem.Function(other)}, "u must belong"),
        ((a, L), {"bcs": [hh.flux_bc(other, 0)]}, "another space"),
        (definite(V, weight), {}, "matrix contains NaN"),
        ((a, weight * L), {}, "right-hand side"),
    ):
        with pytest.raises(ValueError, match=message):
            hh.LinearProblem(*arguments, **options).solve()


@pytest.mark.parametrize("cell", CELLS)
def test_iterations_stay_bounded_in_boundary_layers_and_strong_anisotropy(cell):
    def graded(x):
        x[:, 1] = np.interp(x[:, 1], np.linspace(0, 1, 5), [0, *np.geomspace(1e-5, 1, 4)])
        return x

    thin, even = shuffled_mesh(cell, 4, distort=0, move=graded), shuffled_mesh(cell, 4)
    for mesh, ratio in ((thin, 0.0), (even, 1e6)):
        a, L = definite(space(mesh, 2), anisotropy(mesh, ratio))
        problem = hh.LinearProblem(a, L, petsc_options={**BDDC, "ksp_rtol": 1e-10})
        u, exact = problem.solve(), hh.LinearProblem(a, L, petsc_options={"pc_type": "lu"}).solve()
        assert problem.iterations < 130 and l2(u - exact, mesh, 4) < 1e-6 * l2(exact, mesh, 4)


@pytest.mark.parametrize("shift", [0, 1e-12, 1e-9, 1e-5])
def test_a_resonance_within_the_cells_does_no_harm(shift):
    V = space(dolfinx.mesh.create_unit_square(COMM, 4, 4), 2)
    a, L = definite(V, fem.Constant(V.mesh, -360.0 * (1 + shift)))
    assert gap(hh.LinearProblem(a, L).solve(), stock(a, L)) < 1e-9


def test_the_rest_of_dolfinxs_interface():
    V = space(shuffled_mesh("triangle", 4), 2)
    (a, L), bcs = definite(V), [hh.flux_bc(V, lambda x: x[0])]
    problem = hh.LinearProblem(a, L, bcs=bcs, petsc_options=BDDC, jit_options={}, kind="mpi")
    problem.solve()
    assert (problem.A * problem.x - problem.b).norm() < 1e-9 * problem.b.norm()
    tight = problem.iterations
    problem.solver.setTolerances(rtol=1e-3)
    problem.solve()
    assert problem.iterations < tight / 2 and problem.solver.getConvergedReason() > 0
    with pytest.warns(UserWarning, match="form_compiler_options"):
        problem = hh.LinearProblem(a, L, bcs=bcs, form_compiler_options=dict(EXACT_TABLES))
    assert gap(problem.solve(), stock(a, L, bcs)) < 1e-10
    with pytest.raises(TypeError, match="takes no P"):
        hh.LinearProblem(a, L, P=a)
