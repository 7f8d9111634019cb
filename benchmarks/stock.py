"""The same problems with stock Basix elements, FFCx and PETSc."""

import basix
import basix.ufl
import fenicsx_problems as common
import numpy as np
import problems
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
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
    "CG + Jacobi": _CG | {"pc_type": "jacobi"},
}


def _element(family, mesh, degree):
    return basix.ufl.element(
        family, mesh.basix_cell(), degree, lagrange_variant=basix.LagrangeVariant.legendre
    )


def _compile(clock, *forms):
    with clock.compiling():
        return [fem.form(form, jit_options=problems.JIT) for form in forms]


def _matrix(form, bcs=()):
    A = assemble_matrix(form, bcs=list(bcs))
    A.assemble()
    return A


def _ksp(A, options):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    for key, value in options.items():
        PETSc.Options()[key] = value
    ksp.setFromOptions()
    ksp.setErrorIfNotConverged(True)
    return ksp


def _pin_multiplier(W, index):
    """Fix one coefficient of the multiplier, which is free up to a constant."""
    Q = W.sub(index)
    return fem.dirichletbc(fem.Function(W), np.array(Q.dofmap.list[0, :1], dtype=np.int32))


def elements():
    element, clock = hh.element("BDM", "tetrahedron", 6).basix_element, Clock()
    basix.ufl.wrap_element(element)
    return clock.read()


def cleaning(n):
    mesh = common.cube("tetrahedron", n)
    B = fem.Function(fem.functionspace(mesh, _element("BDM", mesh, 3)))
    B.interpolate(common.divergent_field)
    before, clock = np.linalg.norm(hh.cell_divergence(B).x.array), Clock()
    W = fem.functionspace(mesh, basix.ufl.mixed_element([B.ufl_element(), _element("DG", mesh, 2)]))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = _compile(clock, (inner(u, v) + p * div(v) + div(u) * q) * ufl.dx, -div(B) * q * ufl.dx)
    mesh.topology.create_connectivity(2, 3)
    walls = fem.locate_dofs_topological(
        W.sub(0), 2, common.dolfinx.mesh.exterior_facet_indices(mesh.topology)
    )
    bcs, w, b = (
        [fem.dirichletbc(fem.Function(W), walls), _pin_multiplier(W, 1)],
        fem.Function(W),
        assemble_vector(L),
    )
    bcs[1].set(b.array)
    _ksp(_matrix(a, bcs), MUMPS | {"pc_type": "cholesky"}).solve(b, w.x.petsc_vec)
    B.x.array[B.function_space.dofmap.list] += w.x.array[W.sub(0).dofmap.list]
    result = clock.read() | {"unknowns": common.unknowns(B.function_space)}
    return result | {"error": np.linalg.norm(hh.cell_divergence(B).x.array) / before}


def riesz(cell, n, distorted, solver):
    mesh = common.cube(cell, n, distorted)
    exact, f = common.riesz_data(mesh)
    clock, dx = Clock(), ufl.dx(degree=8)
    V = fem.functionspace(mesh, _element("BDM" if cell == "tetrahedron" else "RT", mesh, 4))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L = _compile(clock, (inner(u, v) + div(u) * div(v)) * dx, inner(f, v) * dx)
    A = _matrix(a)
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


def _march(scheme, w, dt, steps, M, A, load=lambda t: 0.0):
    ksp, (x, b) = _ksp(A, MUMPS), A.createVecs()

    def mass(values):
        x.array[:] = values
        M.mult(x, b)
        return b.array.copy()

    def solve(known, t):
        b.array[:] = known + load(t)
        ksp.solve(b, x)
        return x.array.copy()

    for state in problems.march(scheme, w.x.array.copy(), dt, steps, mass, solve):
        w.x.array[:] = state
        yield lambda state=state: state @ mass(state)


def hump(degree, n, steps, scheme):
    mesh, clock, dt = common.square(n), Clock(), problems.HUMP_END / steps
    elements = [_element("BDM", mesh, degree), _element("DG", mesh, degree - 1)]
    W, rule = fem.functionspace(mesh, basix.ufl.mixed_element(elements)), 2 * degree + 1
    (B, p), (C, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    x, normal, t = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), fem.Constant(mesh, 0.0)
    u, gamma = ufl.as_vector([-x[1], x[0]]), dt * problems.diagonal(scheme)
    given = ufl.as_vector(problems.hump(*x, ufl.cos(t), ufl.sin(t), ufl))
    entering, ds = -gamma * ufl.min_value(dot(u, normal), 0), ufl.ds(degree=rule)
    mass = inner(B, C) * ufl.dx
    stage = mass + (p * div(C) + div(B) * q) * ufl.dx + gamma * _upwind(u, B, C, normal, rule)
    m, a, L = _compile(
        clock, mass, stage + entering * dot(B, C) * ds, entering * dot(given, C) * ds
    )
    w.sub(0).interpolate(common.hump_at)

    def load(time):
        t.value = time
        return fem.assemble_vector(L).array

    for _ in _march(scheme, w, dt, steps, _matrix(m), _matrix(a), load):
        pass
    result, field = clock.read(), w.sub(0).collapse()
    return result | {
        "unknowns": common.unknowns(field.function_space),
        "error": common.hump_error(field, degree),
    }


def roberts(degree, n, steps, scheme):
    mesh = hh.periodic_box(common.COMM, [(0, 0, 0), problems.ROBERTS_BOX], [n] * 3, "hexahedron")
    clock, dt = Clock(), problems.ROBERTS_END / steps
    elements = [
        _element(*pair)
        for pair in (("RT", mesh, degree), ("N1curl", mesh, degree), ("DG", mesh, degree - 1))
    ]
    W, rule = fem.functionspace(mesh, basix.ufl.mixed_element(elements)), 2 * degree + 1
    (B, E, p), (C, F, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    x, gamma, dx = ufl.SpatialCoordinate(mesh), dt * problems.diagonal(scheme), ufl.dx(degree=rule)
    u = ufl.as_vector(problems.roberts_flow(x[1], x[2], ufl))
    mass = inner(B, C) * dx
    stage = (
        mass
        + (p * div(C) + div(B) * q) * dx
        + gamma * _upwind(u, B, C, ufl.FacetNormal(mesh), rule)
    )
    stage += gamma * (dot(curl(E), C) + dot(E, F) / problems.ROBERTS_ETA - dot(B, curl(F))) * dx
    m, a = _compile(clock, mass, stage)
    w.sub(0).interpolate(common.roberts_seed)
    states = list(_march(scheme, w, dt, steps, _matrix(m), _matrix(a, [_pin_multiplier(W, 2)])))
    error = problems.roberts_error([energy() for energy in states[-2:]], dt)
    return clock.read() | {"unknowns": common.unknowns(W.sub(0).collapse()[0]), "error": error}
