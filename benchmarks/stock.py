"""The same problems with stock Basix elements, FFCx and PETSc."""

import basix
import basix.ufl
import fenicsx_problems as common
import numpy as np
import problems
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from dolfinx.mesh import exterior_facet_indices
from petsc4py import PETSc
from problems import Clock
from ufl import curl, div, dot, grad, inner

import basix_hdiv_hier as hh

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
_CG = {
    "ksp_type": "cg",
    "ksp_rtol": problems.TOLERANCE,
    "ksp_norm_type": "natural",
    "ksp_max_it": 100_000,
}
RIESZ_SOLVERS = {
    "MUMPS": MUMPS | {"pc_type": "cholesky"},
    "CG + SOR": _CG | {"pc_type": "sor"},
}


def _element(family, mesh, degree):
    return basix.ufl.element(
        family, mesh.basix_cell(), degree, lagrange_variant=basix.LagrangeVariant.legendre
    )


def _compile(clock, *forms):
    with clock.compiling():
        return [fem.form(form, jit_options=problems.JIT) for form in forms]


def _ksp(A, options):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    for key, value in options.items():
        PETSc.Options()[key] = value
    ksp.setFromOptions()
    ksp.setErrorIfNotConverged(True)
    return ksp


def _blocks(clock, form):
    """Compile a form on a `MixedFunctionSpace` by blocks, so that empty ones cost nothing."""
    return _compile(clock, ufl.extract_blocks(form))[0]


def _saddle_point(blocks, fixed=()):
    """The assembled blocks with no stored zeros, and with the `fixed` unknowns held at zero."""
    A = scipy.sparse.block_array(
        [[fem.assemble_matrix(b).to_scipy() if b else None for b in row] for row in blocks],
        format="csr",
    )
    if len(fixed):
        held = np.zeros(A.shape[0])
        held[fixed] = 1
        keep = scipy.sparse.diags_array(1 - held)
        A = (keep @ A @ keep + scipy.sparse.diags_array(held)).tocsr()
    A.eliminate_zeros()
    A.sort_indices()
    return PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data))


def _solver(A, options):
    """Solve for the leading unknowns, given the leading entries of the right-hand side."""
    ksp, (x, b) = _ksp(A, options), A.createVecs()

    def solve(values):
        b.array[: len(values)] = values
        ksp.solve(b, x)
        return x.array[: len(values)].copy()

    return solve


def elements():
    element, clock = hh.element("BDM", "tetrahedron", 6).basix_element, Clock()
    basix.ufl.wrap_element(element)
    return clock.read()


def cleaning(n):
    mesh = common.cube("tetrahedron", n)
    B = fem.Function(fem.functionspace(mesh, _element("BDM", mesh, 3)))
    B.interpolate(common.divergent_field)
    before, clock = np.linalg.norm(hh.cell_divergence(B).x.array), Clock()
    V, size = B.function_space, len(B.x.array)
    W = ufl.MixedFunctionSpace(V, fem.functionspace(mesh, _element("DG", mesh, 2)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = _blocks(clock, (inner(u, v) + p * div(v) + div(u) * q) * ufl.dx)
    (L,) = _compile(clock, -div(B) * ufl.TestFunction(W.ufl_sub_space(1)) * ufl.dx)
    mesh.topology.create_connectivity(2, 3)
    walls = fem.locate_dofs_topological(V, 2, exterior_facet_indices(mesh.topology))
    b = np.concatenate([np.zeros(size), fem.assemble_vector(L).array])
    b[size] = 0  # The multiplier is free up to a constant.
    B.x.array[:] += _solver(_saddle_point(a, [*walls, size]), MUMPS | {"pc_type": "cholesky"})(b)[
        :size
    ]
    result = clock.read() | {"unknowns": common.unknowns(B.function_space)}
    return result | {"error": np.linalg.norm(hh.cell_divergence(B).x.array) / before}


def assembly(cell, n):
    mesh = common.cube(cell, n, distorted=True)
    V = fem.functionspace(mesh, _element("BDM" if cell == "tetrahedron" else "RT", mesh, 4))
    clock = Clock()
    assemble_matrix(*_compile(clock, common.gradient_form(V))).assemble()
    return clock.read() | {"unknowns": common.unknowns(V)}


def darcy(cell, n):
    mesh, clock = common.cube(cell, n, distorted=True), Clock()
    V = fem.functionspace(mesh, _element("BDM" if cell == "tetrahedron" else "RT", mesh, 4))
    W = ufl.MixedFunctionSpace(V, Q := fem.functionspace(mesh, _element("DG", mesh, 3)))
    a, _, exact = common.darcy_forms(W, mesh)
    source = problems.darcy_solution(*ufl.SpatialCoordinate(mesh), ufl)[1]
    (L,), u = _compile(clock, -source * ufl.TestFunction(Q) * ufl.dx(degree=8)), fem.Function(V)
    b = np.concatenate([u.x.array, fem.assemble_vector(L).array])
    A = _saddle_point(_blocks(clock, a))
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    u.x.array[:] = _solver(A, MUMPS | {"pc_type": "cholesky"})(b)[: len(u.x.array)]
    return clock.read() | {"unknowns": len(b), "error": common.relative_error(u, exact, 10)}


def riesz(cell, n, distorted, solver):
    mesh = common.cube(cell, n, distorted)
    exact, f = common.riesz_data(mesh)
    clock, dx = Clock(), ufl.dx(degree=8)
    V = fem.functionspace(mesh, _element("BDM" if cell == "tetrahedron" else "RT", mesh, 4))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L = _compile(clock, (inner(u, v) + div(u) * div(v)) * dx, inner(f, v) * dx)
    A = assemble_matrix(a)
    A.assemble()
    A.setOption(PETSc.Mat.Option.SPD, True)
    ksp = _ksp(A, RIESZ_SOLVERS[solver])
    ksp.solve(assemble_vector(L), w.x.petsc_vec)
    result = clock.read() | {"unknowns": common.unknowns(V), "iterations": ksp.getIterationNumber()}
    return result | {"error": common.relative_error(w, exact, 10)}


def _upwind(u, B, C, n, degree):
    """u.grad B - B.grad u, for a continuous solenoidal u."""
    entering = ufl.min_value(dot(u, n), 0)
    jumps = entering("+") * dot(ufl.jump(B), C("+")) - entering("-") * dot(ufl.jump(B), C("-"))
    return dot(grad(B) * u - grad(u) * B, C) * ufl.dx(degree=degree) - jumps * ufl.dS(degree=degree)


def _march(clock, scheme, B, dt, steps, A, load=lambda t: 0.0):
    """Step B, and return its squared norm after each step."""
    V, solve = B.function_space, _solver(A, MUMPS)
    (m,) = _compile(clock, inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    M, energies = fem.assemble_matrix(m).to_scipy(), []
    for state in problems.march(
        scheme, B.x.array.copy(), dt, steps, M.dot, lambda b, t: solve(b + load(t))
    ):
        B.x.array[:] = state
        energies.append(state @ (M @ state))
    return energies


def hump(degree, n, steps, scheme):
    mesh, clock, dt = common.square(n), Clock(), problems.HUMP_END / steps
    V, Q = (
        fem.functionspace(mesh, _element(name, mesh, k))
        for name, k in (("BDM", degree), ("DG", degree - 1))
    )
    W, rule, field = ufl.MixedFunctionSpace(V, Q), 2 * degree + 1, fem.Function(V)
    (B, p), (C, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, normal, t = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), fem.Constant(mesh, 0.0)
    u, gamma = ufl.as_vector([-x[1], x[0]]), dt * problems.diagonal(scheme)
    given = ufl.as_vector(problems.hump(*x, ufl.cos(t), ufl.sin(t), ufl))
    entering, ds = -gamma * ufl.min_value(dot(u, normal), 0), ufl.ds(degree=rule)
    stage = (inner(B, C) + p * div(C) + div(B) * q) * ufl.dx + gamma * _upwind(
        u, B, C, normal, rule
    )
    A = _saddle_point(_blocks(clock, stage + entering * dot(B, C) * ds))
    (L,) = _compile(clock, entering * dot(given, ufl.TestFunction(V)) * ds)
    field.interpolate(common.hump_at)

    def load(time):
        t.value = time
        return fem.assemble_vector(L).array

    _march(clock, scheme, field, dt, steps, A, load)
    return clock.read() | {
        "unknowns": common.unknowns(V),
        "error": common.hump_error(field, degree),
    }


def roberts(degree, n, steps, scheme):
    mesh = hh.periodic_box(common.COMM, [(0, 0, 0), problems.ROBERTS_BOX], [n] * 3, "hexahedron")
    clock, dt = Clock(), problems.ROBERTS_END / steps
    kinds = ("RT", degree), ("N1curl", degree), ("DG", degree - 1)
    spaces = [fem.functionspace(mesh, _element(name, mesh, k)) for name, k in kinds]
    W, rule, field = ufl.MixedFunctionSpace(*spaces), 2 * degree + 1, fem.Function(spaces[0])
    (B, E, p), (C, F, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, gamma, dx = ufl.SpatialCoordinate(mesh), dt * problems.diagonal(scheme), ufl.dx(degree=rule)
    u = ufl.as_vector(problems.roberts_flow(x[1], x[2], ufl))
    stage = (inner(B, C) + p * div(C) + div(B) * q) * dx + gamma * _upwind(
        u, B, C, ufl.FacetNormal(mesh), rule
    )
    stage += gamma * (dot(curl(E), C) + dot(E, F) / problems.ROBERTS_ETA - dot(B, curl(F))) * dx
    # The multiplier is free up to a constant.
    A = _saddle_point(_blocks(clock, stage), [sum(map(common.unknowns, spaces[:2]))])
    field.interpolate(common.roberts_seed)
    error = problems.roberts_error(_march(clock, scheme, field, dt, steps, A), dt)
    return clock.read() | {"unknowns": common.unknowns(spaces[0]), "error": error}
