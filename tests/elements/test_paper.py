"""The paper's bases: its formulas, tables and claims, and the corrections to it."""

import collections

import basix
import numpy as np
import pytest
from helpers import CELLS, dim_of, family_of
from scipy.special import eval_jacobi

import basix_hdiv_hier as hh
from basix_hdiv_hier.elements import reference
from basix_hdiv_hier.elements.catalogue import basis_of
from basix_hdiv_hier.elements.conditioning import PUBLISHED, paper_condition_numbers
from basix_hdiv_hier.elements.paper import paper_basis

BASES = [(cell, "cwx") for cell in CELLS] + [("tetrahedron", "cwx2")]
TOP = {"triangle": 8, "quadrilateral": 10, "tetrahedron": 5, "hexahedron": 5}


def paper_element(cell, degree, variant="cwx", **options):
    return hh.element(family_of(cell), cell, degree, variant=variant, **options)


def values(element, points):
    return element.basix_element.tabulate(0, np.ascontiguousarray(points))[0].transpose(1, 2, 0)


def kinds(element):
    """The paper's name of each function, without the entity that it is based on."""
    return [label.name.rstrip("0123456789. ") for label in basis_of(element.spec).labels]


@pytest.mark.parametrize("p", range(1, 5))
def test_tables_1_to_4(p):
    quad, cube = (paper_element(cell, p + 1) for cell in ("quadrilateral", "hexahedron"))
    assert (sum(quad.num_entity_dofs[1]), quad.num_entity_dofs[2][0]) == (
        4 * (p + 1),
        2 * p * (p + 1),
    )
    count = collections.Counter(kinds(cube))
    assert count == {
        "lowest-order": 6,
        "higher-order": 6 * p * (p + 2),
        "type": 3 * p * (p + 1) ** 2,
    }
    assert collections.Counter(kinds(paper_element("triangle", p))) == collections.Counter(
        {
            "lowest-order": 3,
            "higher-order": 3 * p,
            "edge-based interior": 3 * (p - 1),
            "interior bubble": (p - 2) * (p - 1),
        }
    )
    for variant in ("cwx", "cwx2"):
        assert collections.Counter(
            kinds(paper_element("tetrahedron", p, variant))
        ) == collections.Counter(
            {
                "edge-based face": 12 * p,
                "face bubble": 2 * (p - 2) * (p - 1),
                "edge-based interior": 6 * (p - 1),
                "face-based interior": 4 * (p - 2) * (p - 1),
                "interior bubble": (p - 3) * (p - 2) * (p - 1) // 2,
            }
        )


@pytest.mark.parametrize("p", range(1, 5))
@pytest.mark.parametrize(("cell", "variant"), PUBLISHED)
def test_tables_5_and_6(cell, variant, p):
    computed, published = paper_condition_numbers(cell, p, variant), PUBLISHED[cell, variant][p - 1]
    if variant == "cwx2" and p > 2:
        assert computed == pytest.approx(published, rel=0.08)
        published = {3: (2.138e6, 1.102e6), 4: (2.639e7, 2.289e7)}[p]
    assert [f"{c:.3e}" for c in computed] == [f"{c:.3e}" for c in published]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [("quadrilateral", [3, 73.80, 504.2, 1759]), ("hexahedron", [3, 1292, 1.413e4, 7.509e4])],
)
def test_tensor_mass_condition_numbers(cell, expected):
    points, weights = reference.quadrature(cell, 8)
    for degree, number in enumerate(expected, start=1):
        phi = values(paper_element(cell, degree), points)
        mass = np.einsum("icq,jcq,q->ij", phi, phi, weights)
        assert np.linalg.cond(mass) == pytest.approx(number, rel=5e-4)


@pytest.mark.parametrize(("cell", "variant"), BASES)
def test_basix_derives_the_papers_functions(cell, variant):
    points = reference.quadrature(cell, 4)[0]
    for degree in (1, 2, TOP[cell]):
        wanted = reference.tabulate(cell, degree, paper_basis(cell, degree, variant).fields, points)
        derived = values(paper_element(cell, degree, variant), points)
        assert np.abs(derived - wanted).max() < 1e-9 * np.abs(wanted).max()


def test_formulas_written_out_independently():
    x, y, z = points = np.random.default_rng(0).dirichlet(np.ones(4), 7).T[1:]
    zero, lam0 = 0 * x, 1 - x - y - z

    def has(element, field):
        tabulated = values(element, points[: len(field)].T)
        return np.abs(tabulated - np.array(field)).max(axis=(1, 2)).min() < 1e-10

    tetrahedron = paper_element("tetrahedron", 4)
    first_kind = np.sqrt(3 * 8 * 9) * z * (1 - x) ** 2 * eval_jacobi(2, 3, 0, 2 * y / (1 - x) - 1)
    assert has(tetrahedron, [zero, zero, first_kind])
    edge = (
        4
        * np.sqrt(6 * 7 * 9 / 2)
        * lam0
        * x
        * (1 - lam0)
        * eval_jacobi(1, 1, 2, 2 * x / (1 - lam0) - 1)
    )
    assert has(tetrahedron, [edge, zero, zero])
    gamma = y - x
    assert has(paper_element("tetrahedron", 3, "cwx2"), [x, gamma * x * y, zero])
    assert has(paper_element("triangle", 1), [-x, -y]) or has(paper_element("triangle", 1), [x, y])
    xi, eta, zeta = 2 * points - 1
    assert has(paper_element("quadrilateral", 2), [(xi**2 - 1) * eta, -xi * (eta**2 - 1)])
    type_1 = [2 * (xi**2 - 1) * eta * zeta, zero, -2 * xi * eta * (zeta**2 - 1)]
    assert has(paper_element("hexahedron", 2), type_1)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 8), ("tetrahedron", 5)])
def test_orthonormal_families(cell, degree):
    basis, families = paper_basis(cell, degree, "cwx", unit_directions=True), {}
    for label, field in zip(basis.labels, basis.fields):
        if not label.name.endswith("-order"):
            families.setdefault((label.facet, label.name), []).append(field.ravel())
    assert len(families) == {"triangle": 4, "tetrahedron": 31}[cell]
    for members in map(np.array, families.values()):
        assert np.abs(members @ members.T - np.eye(len(members))).max() < 1e-12


@pytest.mark.parametrize(("cell", "variant"), BASES)
def test_normal_traces_vanish_off_a_functions_own_facet(cell, variant):
    element = paper_element(cell, 4, variant, bubble=True)
    points = reference.facet_points(cell, reference.quadrature(reference.FACET_CELL[cell], 10)[0])
    for facet, normal in enumerate(basix.cell.facet_normals(element.cell_type)):
        traces = np.abs(normal @ values(element, points[facet])).max(axis=1)
        own = element.entity_dofs[dim_of(cell) - 1][facet]
        assert np.delete(traces, own).max() < 1e-10 and traces[own].min() > 1e-3


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_tangential_traces_of_interior_functions(cell):
    element = paper_element(cell, 5)
    names, corners = (
        [label.name for label in basis_of(element.spec).labels],
        reference.vertices(cell),
    )

    def sizes(vertices):
        """The largest tangential component and the largest value of each function on an entity."""
        weights = np.random.default_rng(1).dirichlet(np.ones(len(vertices)), 6)
        phi = values(element, weights @ corners[vertices])
        return np.abs((corners[vertices[1:]] - corners[vertices[0]]) @ phi).max(
            axis=(1, 2)
        ), np.abs(phi).max(axis=(1, 2))

    for edge in basix.topology(element.cell_type)[1]:
        for name, tangential, value in zip(names, *sizes(edge)):
            if name.startswith("edge-based interior"):
                assert (tangential > 1e-9) == name.endswith("{}{}".format(*edge))
            elif name.startswith(("face-based interior", "face bubble")):
                assert value < 1e-9
    for facet, vertices in enumerate(reference.facets(cell)):
        for name, tangential, value in zip(names, *sizes(vertices)):
            if name.startswith("face-based interior"):
                assert (tangential > 1e-9) == name.startswith(f"face-based interior {facet}")
            elif name == "interior bubble":
                assert value < 1e-9


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_curls_have_no_divergence(cell):
    element = paper_element(cell, 4)
    table = element.basix_element.tabulate(1, reference.quadrature(cell, 8)[0])
    divergence = np.abs(np.einsum("aqia->iq", table[1:])).max(axis=1)
    curls = basis_of(element.spec).where(lambda f: f.name in ("higher-order", "type 1"))
    assert divergence[curls].max() < 1e-11 and divergence[~curls].max() > 0.1


@pytest.mark.parametrize(("cell", "variant"), BASES)
def test_all_bubbles_span_the_mean_free_divergences(cell, variant):
    element, d = paper_element(cell, 4, variant), dim_of(cell)
    points, weights = reference.quadrature(cell, 8)
    divergence = np.einsum("aqia->iq", element.basix_element.tabulate(1, points)[1:])
    bubbles = divergence[element.entity_dofs[d][0]]
    modes = basix.polynomials.dim(basix.PolynomialType.legendre, element.cell_type, 3)
    assert np.linalg.matrix_rank(bubbles, tol=1e-8) == modes - 1
    assert np.abs(bubbles @ weights).max() < 1e-10


@pytest.mark.parametrize(
    ("cell", "degree", "q"),
    [("triangle", 1, 3), ("triangle", 4, 5), ("tetrahedron", 2, 4), ("tetrahedron", 4, 5)],
)
def test_the_one_bubble_is_an_interior_bubble_of_degree_q(cell, degree, q):
    points, larger = reference.quadrature(cell, 5)[0], paper_element(cell, q)
    candidates = values(larger, points)[
        (np.array(kinds(larger)) == "interior bubble") & (larger.dof_degrees == q)
    ]
    assert values(paper_element(cell, degree, bubble=True), points)[-1] == pytest.approx(
        candidates[0], abs=1e-8
    )


@pytest.mark.parametrize(("degree", "p"), [(1, 0), (2, 0), (3, 2), (4, 3)])
def test_the_one_bubble_on_a_quadrilateral(degree, p):
    points = reference.quadrature("quadrilateral", 5)[0]
    x, y = 2 * points.T - 1

    def L(n, s):
        return np.polynomial.Legendre.basis(n - 1).integ(lbnd=-1)(s)

    chi = np.array([L(p + 2, x) * L(2, y), L(2, x) * L(p + 2, y)])
    assert values(paper_element("quadrilateral", degree, bubble=True), points)[-1] == pytest.approx(
        chi, abs=1e-12
    )
