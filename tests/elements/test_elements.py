"""The elements as a user of Basix and DOLFINx meets them."""

import copy
import itertools
import pickle

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import CellType
from helpers import (
    SIMPLICES,
    boundary_dofs,
    dim_of,
    distance,
    family_of,
    field,
    l2,
    largest,
    normal_jump,
    random_field,
    rate,
    shuffled_mesh,
    space,
    swirl,
)
from processes import run, without

import basix_hdiv_hier as hh
from basix_hdiv_hier.elements.spec import MAX_DEGREE

BASES = [
    (variant, family, cell)
    for variant, limits in MAX_DEGREE.items()
    for cell in limits
    for family in {family_of(cell), "RT" if variant == "split" else family_of(cell)}
]
BASES.sort()
every_basis = pytest.mark.parametrize(("variant", "family", "cell"), BASES)
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "ksp_error_if_not_converged": True,
}


def stock(family, cell, degree):
    return basix.ufl.element(family, cell, degree, lagrange_variant=basix.LagrangeVariant.legendre)


def options_of(variant):
    extra = [{"bubble": True}, {"interior_degree": 4}, {"interior_degree": 3, "bubble": True}]
    return extra + [{"solenoidal": True}, {"solenoidal": True, "interior_degree": 3}] * (
        variant == "split"
    )


@pytest.mark.parallel
@every_basis
def test_normal_components_are_continuous(variant, family, cell):
    mesh = shuffled_mesh(cell, 2)
    for degree in sorted({1, 2, 3, MAX_DEGREE[variant][cell]}):
        assert normal_jump(random_field(space(mesh, degree, family, variant=variant))) < 1e-11
    mesh = shuffled_mesh(cell, 2, curved=True, seed=1)
    for options in options_of(variant):
        assert normal_jump(random_field(space(mesh, 2, family, variant=variant, **options))) < 1e-11


@pytest.mark.parallel
@every_basis
def test_the_interpolant_is_the_stock_one(variant, family, cell):
    mesh, f = shuffled_mesh(cell, 2), swirl(dim_of(cell))
    for degree in (1, 2, 3, *[5] * (variant == "split")):
        theirs = field(fem.functionspace(mesh, stock(family, cell, degree)), f)
        assert distance(field(space(mesh, degree, family, variant=variant), f), theirs) < 1e-11


@every_basis
def test_each_degree_leads_the_next(variant, family, cell):
    points = basix.make_quadrature(basix.CellType[cell], 3)[0]
    top = hh.element(family, cell, MAX_DEGREE[variant][cell], variant=variant)
    everything = top.basix_element.tabulate(0, points)[0]
    for degree in range(1, min(top.degree, 6)):
        low = hh.element(family, cell, degree, variant=variant)
        pairs = zip(*(itertools.chain(*e.entity_dofs) for e in (low, top)))
        leading = [i for few, many in pairs for i in many[: len(few)]]
        assert leading == list(np.flatnonzero(top.dof_degrees <= degree))
        assert (
            np.abs(low.basix_element.tabulate(0, points)[0] - everything[:, leading]).max() < 1e-9
        )


@every_basis
def test_interpolation_commutes_with_div_in_every_option(variant, family, cell):
    d = dim_of(cell)
    points, weights = basix.make_quadrature(
        basix.CellType[cell], 10, basix.QuadratureType.gauss_jacobi
    )
    for options in options_of(variant):
        element = hh.element(family, cell, 2, variant=variant, **options).basix_element
        x = element.points.T
        cubic = np.array([x[0] ** 2 * x[1] + x[0] ** 3, x[1] ** 2 * x[0], x[-1] ** 2][:d])
        x = points.T
        exact = 4 * x[0] * x[1] + 3 * x[0] ** 2 + 2 * x[-1] * (d == 3)
        divergence = np.einsum("aqia->iq", element.tabulate(1, points)[1:])
        error = element.interpolation_matrix @ cubic.ravel() @ divergence - exact
        if element.degree >= 3:  # Below that the stock rule is not exact for a cubic.
            assert np.abs(divergence @ (error * weights)).max() < 1e-9
        assert abs(error @ weights) < 1e-9


@every_basis
def test_dimensions_of_the_options(variant, family, cell):
    def make(degree, **options):
        return hh.element(family, cell, degree, variant=variant, **options)

    d = dim_of(cell)
    assert make(2).num_entity_dofs == stock(family, cell, 2).num_entity_dofs
    assert make(2, bubble=True).dim == make(2).dim + 1
    assert make(2, interior_degree=4).num_entity_dofs == [
        *make(2).num_entity_dofs[:d],
        make(4).num_entity_dofs[d],
    ]
    broken, points = make(2, discontinuous=True), np.full((1, d), 0.2)
    assert broken.num_entity_dofs[d] == [make(2).dim] and broken.discontinuous
    assert broken.tabulate(1, points) == pytest.approx(make(2).tabulate(1, points), abs=1e-10)


@pytest.mark.parallel
@every_basis
def test_float32_and_discontinuous_spaces(variant, family, cell):
    mesh, f = shuffled_mesh(cell, 2, distort=0, dtype=np.float32), swirl(dim_of(cell))
    fields = [
        fem.Function(space(mesh, 2, family, variant=variant, discontinuous=flag), dtype=np.float32)
        for flag in (False, True)
    ]
    for B in fields:
        B.interpolate(f)
    assert distance(*fields) < 1e-4 and distance(fields[0], f) < 0.05


def mixed_poisson_errors(element, cell, n):
    """With the flux given on the whole boundary, and a reaction term to fix the constant."""
    mesh = shuffled_mesh(
        cell, n, distort=0.1 * (cell in SIMPLICES), smooth=0.03 * (cell not in SIMPLICES)
    )
    W = fem.functionspace(
        mesh, basix.ufl.mixed_element([element, basix.ufl.element("DG", cell, element.degree - 1)])
    )
    (sigma, u), (tau, v), x = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        ufl.SpatialCoordinate(mesh),
    )
    exact = ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[dim_of(cell) - 1])
    dx = ufl.dx(degree=2 * element.degree + 1)
    a = (ufl.inner(sigma, tau) + u * ufl.div(tau) + ufl.div(sigma) * v - u * v) * dx
    L = (ufl.div(ufl.grad(exact)) - exact) * v * dx
    bc = hh.flux_bc(W.sub(0), ufl.dot(ufl.grad(exact), ufl.FacetNormal(mesh)))
    w = LinearProblem(a, L, bcs=[bc], petsc_options=MUMPS, petsc_options_prefix="poisson_").solve()
    return np.array(
        [l2(ufl.split(w)[0] - ufl.grad(exact), mesh, 6), l2(ufl.split(w)[1] - exact, mesh, 6)]
    )


@pytest.mark.parametrize(
    ("variant", "family", "cell"),
    [pytest.param(*case, marks=[pytest.mark.parallel] * (case[0] == "split")) for case in BASES],
)
def test_mixed_poisson_converges_optimally(variant, family, cell):
    element = hh.element(family, cell, 2, variant=variant)
    flux, potential = rate(
        [mixed_poisson_errors(element, cell, n) for n in ((6, 12) if dim_of(cell) == 2 else (3, 6))]
    )
    assert flux > 2 + (family == "BDM") - 0.2 and potential > 1.8


@pytest.mark.parallel
@every_basis
def test_dirichlet_conditions_fix_the_normal_trace(variant, family, cell):
    mesh = shuffled_mesh(cell, 2)
    V = space(mesh, 2, family, variant=variant)
    B, given = random_field(V), random_field(V, seed=5)
    fem.dirichletbc(given, boundary_dofs(V)).set(B.x.array)
    B.x.scatter_forward()
    difference = fem.Function(V)
    difference.x.array[:] = B.x.array - given.x.array
    theirs = fem.Function(fem.functionspace(mesh, stock(family, cell, 2)))
    theirs.interpolate(difference)
    assert (
        largest(theirs.x.array[boundary_dofs(theirs.function_space)])
        < 1e-11
        < largest(theirs.x.array)
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("variant", "family", "cell"), [case for case in BASES if dim_of(case[2]) == 3]
)
def test_discrete_curl(variant, family, cell):
    mesh = shuffled_mesh(cell, 2, distort=0.15 * (cell in SIMPLICES))
    W = fem.functionspace(mesh, stock("N1curl", cell, 3))
    A = field(W, lambda x: np.array([x[1] * x[2], x[0] ** 2, x[0] * x[1] + x[2] ** 2]))
    B = fem.Function(space(mesh, 3, family, variant=variant))
    matrix = fem.discrete_curl(W, B.function_space).to_scipy()
    B.x.array[: matrix.shape[0]] = matrix[:, : len(A.x.array)] @ A.x.array
    B.x.scatter_forward()
    assert distance(B, lambda x: [x[0], 0 * x[0], 2 * x[0] - x[2]]) < 1e-10


def test_equal_elements_hash_alike_and_others_differ():
    element = hh.element("BDM", "triangle", 2)
    same = hh.element(
        basix.ElementFamily.BDM,
        basix.CellType.triangle,
        np.int64(2),
        interior_degree=2,
        dtype="float64",
    )
    assert (
        hh.element("BDM", ufl.triangle, 2) == hh.element("N2div", CellType.triangle, 2) == element
    )
    for other in (
        same,
        copy.deepcopy(element),
        pickle.loads(pickle.dumps(element)),
        type(element)(element.spec),
    ):
        assert other == element and hash(other) == hash(element)
    changes = [
        {"variant": "cwx"},
        {"bubble": True},
        {"interior_degree": 3},
        {"solenoidal": True},
        {"discontinuous": True},
        {"dtype": np.float32},
    ]
    others = [hh.element("BDM", "triangle", 2, **change) for change in changes]
    others += [hh.element("RT", "triangle", 2), stock("BDM", "triangle", 2)]
    assert element not in others and len({repr(e) for e in [element, *others]}) == len(others) + 1


def test_variants_never_share_a_compiled_form():
    mesh, forms = shuffled_mesh("tetrahedron", 1), []
    for variant in MAX_DEGREE:
        B = field(space(mesh, 2, variant=variant), lambda x: x)
        forms.append(ufl.inner(B, B) * ufl.dx)
        assert fem.assemble_scalar(fem.form(forms[-1])) == pytest.approx(1.0)
    assert len({form.signature() for form in forms}) == 3


def test_a_cached_form_serves_another_blas_kernel(tmp_path):
    source = (
        "from helpers import *\n"
        "V = space(shuffled_mesh('tetrahedron', 1), 3, variant='cwx')\n"
        "fem.form(ufl.div(ufl.TestFunction(V)) * ufl.dx)"
    )
    for kernel in ("Nehalem", "Haswell"):
        run("-c", source, XDG_CACHE_HOME=str(tmp_path), OPENBLAS_CORETYPE=kernel)
    assert len(list(tmp_path.rglob("*.so"))) == 1


def test_blocking_raises():
    with pytest.raises(ValueError, match="non-scalar"):
        basix.ufl.blocked_element(hh.element("RT", "triangle", 1), (2,))


def test_elements_need_no_dolfinx():
    source = without("dolfinx", "mpi4py", "petsc4py", "scipy", "matplotlib") + (
        "import basix_hdiv_hier as hh\n"
        "print(hh.element('BDM', 'tetrahedron', 2).dim)\nhh.InductionSolver"
    )
    result = run("-c", source, check=False)
    assert result.stdout.strip() == "30" and "pip install '.[wheel]'" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("N1curl", "triangle", 1), {}, "family"),
        (("RT", "prism", 1), {}, "prism"),
        (("RT", "pyramid", 1), {}, "pyramid"),
        (("BDM", "hexahedron", 1), {}, "only family"),
        (("RT", "triangle", 1), {"variant": "cwx"}, "spans 'BDM'"),
        (("BDM", "triangle", 1), {"variant": "cwx2"}, "tetrahedron only"),
        (("BDM", "triangle", 1), {"variant": "other"}, "variant"),
        (("RT", "triangle", 0), {}, "at least 1"),
        (("RT", "triangle", 1.5), {}, "integer"),
        (("BDM", "tetrahedron", 6), {"variant": "cwx"}, "limit of 5.*ill-conditioned"),
        (("BDM", "tetrahedron", 500), {}, "limit of 8"),
        (("RT", "hexahedron", 2), {"interior_degree": 7}, "limit of 6"),
        (("RT", "triangle", 3), {"interior_degree": 2}, "below degree"),
        (("BDM", "triangle", 2), {"variant": "cwx", "solenoidal": True}, "split"),
        (("BDM", "triangle", 2), {"bubble": True, "solenoidal": True}, "omits"),
        (("BDM", "triangle", 2), {"dtype": complex}, "dtype"),
        (
            ("BDM", "tetrahedron", 5),
            {"variant": "cwx", "dtype": np.float32},
            "ill-conditioned for float32",
        ),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hh.element(*arguments, **options)
