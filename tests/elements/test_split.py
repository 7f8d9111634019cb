"""The four defining properties of the split basis, its uniqueness, and its conditioning."""

import itertools
import json

import basix.ufl
import numpy as np
import pinned
import pytest
import ufl
from dolfinx import fem
from helpers import CELLS, SIMPLICES, dim_of, family_of, space
from jacobi import box, cg_iterations
from processes import ROOT, run

import basix_hdiv_hier as hh
from basix_hdiv_hier.elements import reference

TOP = {"triangle": 12, "quadrilateral": 12, "tetrahedron": 8, "hexahedron": 6}
SPACES = [("RT", cell) for cell in CELLS] + [("BDM", cell) for cell in SIMPLICES]


def gram(table, weights):
    flat = (table * np.sqrt(weights)).reshape(len(table), -1)
    return flat @ flat.T


@pytest.mark.parametrize(("family", "cell"), SPACES)
def test_defining_properties_at_the_top_degree(family, cell):
    element, d = hh.element(family, cell, TOP[cell]), dim_of(cell)
    group, degree = element.dof_groups, element.dof_degrees
    free, carrier = group == "divergence-free bubble", group == "divergence bubble"
    points, weights = reference.quadrature(cell, 2 * TOP[cell])
    table = element.basix_element.tabulate(1, points)

    divergence = np.einsum("aqia->iq", table[1:])
    products = gram(divergence, weights)
    assert np.abs(divergence[free | (group == "facet")]).max() < 1e-9
    assert np.abs(products[np.ix_(carrier, carrier)] - np.eye(carrier.sum())).max() < 1e-11
    assert np.abs(np.abs(divergence @ weights) - (group == "flux")).max() < 1e-11

    corners = {
        2: [[1, 0], [0.5, 0.75**0.5]],
        3: [[1, 0, 0], [0.5, 0.75**0.5, 0], [0.5, 12**-0.5, (2 / 3) ** 0.5]],
    }
    J = np.array(corners[d]).T if cell in SIMPLICES else np.eye(d)
    mass = gram((table[0] @ J.T).transpose(1, 2, 0), weights) / np.linalg.det(J)
    assert np.abs(mass[np.ix_(free, free)] - np.eye(free.sum())).max() < 1e-11
    # The least norm means no part along the bubbles of the first space that holds the function.
    first = degree - (carrier & (family == "BDM"))
    assert np.abs(mass[np.ix_(~free, free)] * (first[~free, None] >= degree[free])).max() < 1e-11

    points, weights = reference.quadrature(reference.FACET_CELL[cell], 2 * TOP[cell])
    for facet, mapped in enumerate(reference.facet_points(cell, points)):
        own = element.entity_dofs[d - 1][facet]
        traces = (
            element.basix_element.tabulate(0, mapped)[0] @ reference.facet_frame(cell, facet)[2]
        ).T
        assert np.abs(np.delete(traces, own, axis=0)).max() < 1e-10
        assert np.abs(gram(traces[own[1:]], weights) - np.eye(len(own) - 1)).max() < 1e-11


@pytest.mark.parametrize("cell", SIMPLICES)
def test_the_chain_is_nested(cell):
    points = reference.quadrature(cell, 3)[0]
    chain = [hh.element(family, cell, k) for k in (1, 2, 3, 4) for family in ("RT", "BDM")]
    for low, high in itertools.pairwise(chain):
        a, b = (e.basix_element.tabulate(0, points)[0] for e in (low, high))
        for few, many in zip(
            *([dofs for row in e.entity_dofs for dofs in row] for e in (low, high))
        ):
            assert np.abs(a[:, few] - b[:, many[: len(few)]]).max(initial=0) < 1e-11


def test_values_are_those_that_stored_fields_depend_on():
    stored = json.loads((ROOT / "tests/data/basis_version_1.json").read_text())
    current = pinned.sample_values()
    assert current.keys() == stored.keys()
    for name, values in stored.items():
        assert current[name] == pytest.approx(values, rel=1e-8, abs=1e-8), name


def test_values_do_not_depend_on_the_blas_kernel_threads_or_rank(tmp_path):
    source = (
        "import os, sys, numpy as np, basix_hdiv_hier as hh\n"
        f"cases = {[(family_of(cell), cell, k) for cell, k in TOP.items()]}\n"
        "x = np.random.default_rng(0).dirichlet(np.ones(4), 5)\n"
        "points = [x[:, : 2 + c[1].endswith('hedron')].copy() for c in cases]\n"
        "tables = [hh.element(*c).tabulate(0, p).ravel() for c, p in zip(cases, points)]\n"
        "np.save(sys.argv[1] + str(os.getpid()), np.hstack(tables))"
    )
    run("-c", source, tmp_path / "ranks", ranks=2)
    run("-c", source, tmp_path / "old", OPENBLAS_CORETYPE="Nehalem")
    run(
        "-c",
        source,
        tmp_path / "threads",
        OPENBLAS_NUM_THREADS="2",
        OPENBLAS_CORETYPE="Sandybridge",
    )
    tables = [np.load(path) for path in tmp_path.iterdir()]
    assert len(tables) == 4 and np.ptp(tables, axis=0).max() < 1e-10


def iterations(cell, degree, n, beta=1.0):
    V = space(box(cell, n), degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(u, v) + fem.Constant(V.mesh, beta) * ufl.div(u) * ufl.div(v)) * ufl.dx
    return cg_iterations(
        fem.assemble_matrix(fem.form(a)).to_scipy(), hh.dof_labels(V).group == "flux"
    )


@pytest.mark.parametrize(
    ("cell", "degree", "n", "ngsolve"),
    [
        ("triangle", 8, 8, 159),
        ("tetrahedron", 4, 4, 217),
        ("quadrilateral", 5, 12, 64),
        ("hexahedron", 3, 4, 64),
    ],
)
def test_jacobi_with_the_flux_block_takes_half_of_ngsolves_iterations(cell, degree, n, ngsolve):
    assert iterations(cell, degree, n) <= ngsolve / 2


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 8), ("quadrilateral", 5)])
def test_jacobi_iterations_level_off(cell, degree):
    assert iterations(cell, degree, 16) <= 1.1 * iterations(cell, degree, 8)
    counts = [iterations(cell, degree, 8, beta) for beta in (1e-8, 1e-6, 1e-3, 1.0, 1e6)]
    assert max(counts) <= 1.1 * counts[0] and counts[-1] <= 1.1 * counts[-2]


def test_bdm_with_its_next_divergence_bubbles_is_rt():
    low, high = hh.element("BDM", "tetrahedron", 2), hh.element("RT", "tetrahedron", 3)
    added = high.entity_dofs[3][0][len(low.entity_dofs[3][0]) :]
    assert set(high.dof_groups[added]) == {"divergence bubble"}
    assert high.dim == low.dim + len(added) == basix.ufl.element("RT", "tetrahedron", 3).dim
