"""Users' forms against DOLFINx and FFCx."""

import warnings

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    EXACT_TABLES,
    boundary_facets,
    dim_of,
    family_of,
    field,
    periodic,
    random_field,
    shuffled_mesh,
    space,
)
from petsc4py import PETSc
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import basix_hdiv_hier as hh
from basix_hdiv_hier.operators import pointwise

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:basix_hdiv_hier")]


def agree(form, bcs=()):
    compiled = fem.form(
        form,
        dtype=PETSc.ScalarType,
        form_compiler_options=dict(EXACT_TABLES),
        jit_options={"cffi_extra_compile_args": ["-O0"]},
    )
    if len(form.arguments()) == 2:
        ours = hh.assemble_matrix(form, bcs)
        theirs = dolfinx.fem.petsc.assemble_matrix(compiled, bcs=list(bcs))
        theirs.assemble()
        assert ours.getSizes() == theirs.getSizes()
        assert ours.getBlockSizes() == theirs.getBlockSizes()
    else:
        ours, theirs = hh.assemble_vector(form), dolfinx.fem.petsc.assemble_vector(compiled)
        theirs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    size = theirs.norm()
    theirs.axpy(-1, ours)
    assert theirs.norm() < 2e-12 * size
    return ours


def both(a, bcs=()):
    """A bilinear form, and its action."""
    agree(a, bcs)
    agree(ufl.action(a, random_field(a.arguments()[1].ufl_function_space(), seed=5)))


def scalars_of(f, rng):
    """Some scalars that are linear in f."""
    d = ufl.domain.extract_unique_domain(f).topological_dimension
    i, j = rng.integers(d, size=2).tolist()
    if not f.ufl_shape:
        return [f, f.dx(i)]
    return [f[i], div(f), grad(f)[i, j], ufl.curl(f)[j] if d == 3 else ufl.curl(f)]


def random_form(mesh, rng):
    cell, d = mesh.topology.cell_name(), mesh.topology.dim

    def pick(options):
        return options[rng.integers(len(options))]

    ours = hh.element(pick(["RT", family_of(cell)]), cell, 2, solenoidal=pick([False, True]))
    stock = [
        basix.ufl.element("Lagrange", cell, 5 - d),
        basix.ufl.element("Lagrange", cell, 1, shape=(d,)),
        basix.ufl.element("DG", cell, 1),
        basix.ufl.element("N1curl", cell, 2),
    ]
    parts = [ours, pick(stock)][:: pick([1, -1])]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    w = random_field(fem.functionspace(mesh, pick([ours, *stock])), seed=3)
    x, c = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, rng.normal(size=(d, d)))
    known = pick(scalars_of(w, rng))
    factors = [
        ufl.sin(x[0]) + c[0, 1],
        ufl.exp(-(known**2) / 100),
        ufl.conditional(ufl.And(x[1] > 0.4137, known < 0.3), c[1, 0], abs(known) ** 1.5),
        ufl.max_value(known, x[0]) / ufl.sqrt(1 + dot(x, c * x) ** 2),
        ufl.CellDiameter(mesh) if mesh.geometry.cmaps[0].degree == 1 else ufl.atan2(x[0], 1 + x[1]),
    ]
    n = ufl.FacetNormal(mesh)
    form = 0
    for measure in (dx, dx, ds, dS):
        v, u = (
            pick(scalars_of(pick(ufl.split(argument(W))), rng))
            for argument in (ufl.TestFunction, ufl.TrialFunction)
        )
        factor = pick(factors) * (1 if measure is dx else 2 + n[0])
        if measure is dS:
            factor, u, v = factor(pick("+-")), jump(u), avg(v) + v(pick("+-"))
        form += factor * u * v * measure(degree=int(rng.integers(2, 6)))
    return form


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cell", CELLS)
def test_random_forms(cell, seed):
    rng = np.random.default_rng([seed, CELLS.index(cell)])
    mesh = shuffled_mesh(
        cell, 5 - dim_of(cell), curved=seed == 0 and cell != "hexahedron", seed=seed
    )
    both(random_form(mesh, rng))


@pytest.mark.parametrize("cell", CELLS)
def test_full_gradients_at_a_higher_degree_with_the_estimated_rule(cell):
    mesh = shuffled_mesh(cell, 2)
    V, x = space(mesh, 3), ufl.SpatialCoordinate(mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ((1 + x[0]) * inner(grad(u), grad(v)) + inner(u, v) + div(u) * div(v)) * dx
    both(a, [hh.flux_bc(V, 0)])


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_tags_and_cells_that_share_their_matrices(cell):
    d = dim_of(cell)
    mesh = periodic(cell, 12 if d == 2 else 7, 1.0, flags=[False, True, True][:d])
    cells = hh.mark(mesh, d, {1: lambda x: x[0] < 0.6, 2: lambda x: x[0] > 0.4})
    facets = hh.mark(mesh, d - 1, {3: lambda x: x[0] < 0.3, 4: lambda x: x[0] > 0.99})
    V, k = space(mesh, 2), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[1] < 0.5, 1.0, 1 + 1e-9))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    by_cell, by_facet = {"subdomain_data": cells}, {"subdomain_data": facets}
    a = k * inner(u, v) * dx((1, 2), **by_cell) + div(u) * div(v) * dx(2, **by_cell)
    both(a + inner(u, v) * ds(4, **by_facet) + inner(u("+"), v("-")) * dS(3, **by_facet))


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_the_derivative_of_a_nonlinear_form_follows_its_inputs(cell):
    mesh = shuffled_mesh(cell, 2)
    parts = [hh.element(family_of(cell), cell, 2), basix.ufl.element("DG", cell, 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    w, nu, n = random_field(W), fem.Constant(mesh, 0.3), ufl.FacetNormal(mesh)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    viscosity = nu * (1 + inner(grad(u), grad(u))) ** -0.25
    F = (viscosity * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) + q * div(u)) * dx(
        degree=4
    )
    upwind = ufl.conditional(dot(u, n)("+") > 0, u("+"), u("-"))
    F += dot(u, n)("+") * dot(upwind, jump(v)) * dS(degree=4)
    J, bcs = ufl.derivative(F, w), [hh.flux_bc(W.sub(0), 0)]
    for _ in range(2):
        agree(F), agree(J, bcs)
        w.x.array[:], nu.value = np.sin(w.x.array), 2.0
    mesh.geometry.x[:, 0] *= 1 + mesh.geometry.x[:, 1]
    agree(F), agree(J, bcs)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_geometric_quantities_and_functions(cell):
    mesh = shuffled_mesh(cell, 2)
    v, x = ufl.TestFunction(fem.functionspace(mesh, ("DG", 1))), ufl.SpatialCoordinate(mesh)
    names = "CellVolume Circumradius MinCellEdgeLength MaxCellEdgeLength JacobianDeterminant"
    inside = sum((i + 1) * getattr(ufl, name)(mesh) for i, name in enumerate(names.split()))
    names = "ln cos tan asin acos atan sinh cosh tanh erf sign"
    inside += sum(getattr(ufl, name)(0.2 + x[0] / 2) for name in names.split())
    inside += ufl.bessel_J(1, x[0]) + ufl.bessel_Y(0, 1 + x[1]) + ufl.min_value(x[0], x[1]) ** -2
    on_facets = ufl.FacetArea(mesh)
    if cell == "tetrahedron":
        on_facets += ufl.MinFacetEdgeLength(mesh) + 2 * ufl.MaxFacetEdgeLength(mesh)
    agree(inside * v * dx(degree=2) + on_facets * v * ds + on_facets("-") * v("-") * dS)


def test_a_branch_that_is_not_taken_may_divide_by_zero():
    mesh = shuffled_mesh("triangle", 3)
    V, k = space(mesh, 2), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    both(ufl.conditional(k > 0, inner(u, v) / k, div(u) * div(v)) * dx)


def test_two_spaces_blocks_subfunctions_and_other_rules():
    mesh = shuffled_mesh("quadrilateral", 3, curved=True)
    V, Q = space(mesh, 4, variant="cwx"), fem.functionspace(mesh, ("Lagrange", 3, (2,)))
    S = fem.functionspace(
        mesh, basix.ufl.element("DG", "quadrilateral", 1, shape=(2, 2), symmetry=True)
    )
    mixed = random_field(
        fem.functionspace(mesh, basix.ufl.mixed_element([S.ufl_element(), V.ufl_element()]))
    )
    u, q = ufl.TrialFunction(V), ufl.TestFunction(Q)
    wall = fem.locate_dofs_topological(Q.sub(1), 1, boundary_facets(mesh))
    bcs = [hh.flux_bc(V, 0), fem.dirichletbc(0.0, wall, Q.sub(1))]
    a = dot(ufl.split(mixed)[0] * u, q) * div(mixed.sub(1)) * dx(degree=7, scheme="GLL")
    both(a + dot(div(grad(u)), q) * dx(degree=1, scheme="vertex"), bcs)
    rule = {
        "quadrature_points": np.array([[0.1, 0.3], [0.5, 0.9]]),
        "quadrature_weights": np.array([0.3, 0.7]),
    }
    a = inner(ufl.TrialFunction(Q), q) * dx(metadata={"quadrature_rule": "custom", **rule})
    agree(a, bcs[1:])


@pytest.mark.parametrize("cell", CELLS)
def test_a_degree_constraint_leaves_the_higher_functions_out(cell):
    mesh = shuffled_mesh(cell, 3)
    V, degrees = space(mesh, 3), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    degrees.interpolate(lambda x: 1 + (x[0] > 0.6) + (x[0] + x[1] > 1.5))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(u, v) + div(u) * div(v)) * dx(degree=6)
    entries = [
        matrix.getInfo()["nz_used"]
        for matrix in (agree(a, [hh.degree_constraint(V, degrees)]), hh.assemble_matrix(a))
    ]
    assert entries[0] < 0.35 * entries[1]


def test_what_the_engine_does_not_cover_goes_to_dolfinx():
    mesh = shuffled_mesh("triangle", 3)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    at_points = random_field(
        fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=2))
    )
    line = fem.functionspace(dolfinx.mesh.create_unit_interval(COMM, 6), ("Lagrange", 2))
    for form, reason in (
        (at_points * u * v * dx, "the element"),
        (v * ufl.dP, "vertex integrals"),
        (ufl.TestFunction(line) * dx, "interval cells"),
    ):
        with pytest.warns(UserWarning, match=f"forms with {reason}"):
            agree(form)


def test_bad_input():
    mesh = shuffled_mesh("triangle", 3)
    V = space(mesh, 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(u, v) * dx
    with pytest.raises(ValueError, match="test function alone"):
        hh.assemble_vector(a)
    with pytest.raises(TypeError, match="UFL form"):
        hh.assemble_matrix(inner(u, v))
    with pytest.raises(ValueError, match="another space"):
        hh.assemble_matrix(a, [hh.flux_bc(space(mesh, 1), 0)])
    with pytest.raises(ValueError, match="subdomain_data"):
        hh.assemble_matrix(inner(u, v) * ds(1))
    if COMM.size > 1:
        v = ufl.TestFunction(space(shuffled_mesh("triangle", 3, ghosts=False), 1))
        with pytest.raises(ValueError, match="ghost cells"):
            hh.assemble_vector(avg(v[0]) * dS)


def test_a_shape_derivative_goes_to_dolfinx():
    mesh = shuffled_mesh("triangle", 3)
    V, x = fem.functionspace(mesh, ("Lagrange", 1, (2,))), ufl.SpatialCoordinate(mesh)
    with pytest.warns(UserWarning, match="shape derivative"):
        gradient = hh.assemble_vector(ufl.derivative(x[0] ** 2 * dx, x, ufl.TestFunction(V)))
    assert gradient.dot(field(V, lambda x: x[:2]).x.petsc_vec) == pytest.approx(4 / 3)


def test_a_rank_with_no_cells():
    whole = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    mesh = dolfinx.mesh.create_submesh(whole, 2, np.arange(2 * (COMM.rank == 0), dtype=np.int32))[0]
    V = space(mesh, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agree(dot(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx)
    assert any("owns no cell" in str(w.message) for w in caught) == (COMM.size > 1)


def test_a_pointwise_function_that_is_compiled_in_pieces(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(pointwise, "_LONG", 10)
    mesh = shuffled_mesh("triangle", 2, curved=True)
    V, x = space(mesh, 2), ufl.SpatialCoordinate(mesh)
    u, v = (grad(grad(argument(V))) for argument in (ufl.TrialFunction, ufl.TestFunction))
    both(ufl.conditional(x[0] < 0.41, 1, 2) * inner(u, v) * dx(degree=3))


def test_dolfinxs_lifting_applies_to_the_vector():
    V = space(shuffled_mesh("triangle", 4), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L, bcs = dot(u, v) * dx, v[0] * dx, [hh.flux_bc(V, lambda x: x[0])]
    vectors = hh.assemble_vector(L), dolfinx.fem.petsc.assemble_vector(fem.form(L))
    for b in vectors:
        dolfinx.fem.petsc.apply_lifting(b, [fem.form(a)], [bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    assert vectors[0].array == pytest.approx(vectors[1].array, abs=1e-12)
