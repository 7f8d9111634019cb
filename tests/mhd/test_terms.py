"""The solvers' terms against other statements of them, which FFCx assembles."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from helpers import (
    CELLS,
    EXACT_TABLES,
    SIMPLICES,
    dim_of,
    fine_field,
    largest,
    owned,
    periodic,
    random_field,
    shuffled_mesh,
    space,
)

import basix_hdiv_hier as hh
from basix_hdiv_hier.meshes.facet_rule import SkeletonRule
from basix_hdiv_hier.meshes.geometry import MAX_QUADRATURE_DEGREE, Geometry
from basix_hdiv_hier.mhd.advection import Advection
from basix_hdiv_hier.mhd.boundaries import Walls
from basix_hdiv_hier.mhd.flow_walls import FlowWalls
from basix_hdiv_hier.mhd.resistivity import Resistivity
from basix_hdiv_hier.mhd.velocity import GivenFlow
from basix_hdiv_hier.mhd.viscosity import Viscosity
from basix_hdiv_hier.operators.assembly import local_matrix
from basix_hdiv_hier.operators.hdiv_space import HdivSpace

pytestmark = pytest.mark.parallel


def assembled(form):
    vector = fem.assemble_vector(fem.form(form, form_compiler_options=EXACT_TABLES))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local]


def all_paths(form, B):
    """The action, and the assembled matrix's."""
    yield form(owned(B))
    yield form.dofs[0].halo.reduce(local_matrix(form) @ B.x.array)


@pytest.mark.parametrize("kind", ["congruent", "general", "curved"])
@pytest.mark.parametrize("cell", CELLS)
def test_mass(cell, kind):
    mesh = (
        periodic(cell, 8 if dim_of(cell) == 2 else 4)
        if kind == "congruent"
        else shuffled_mesh(cell, 2, curved=kind == "curved")
    )
    B = random_field(space(mesh, 2))
    work = HdivSpace(B.function_space)
    assert kind != "congruent" or len(set(work.mass.classes([]))) <= 6
    assert work.geometry.affine == (
        kind == "congruent" or (kind == "general" and cell in SIMPLICES)
    )
    expected = assembled(
        ufl.inner(B, ufl.TestFunction(B.function_space)) * ufl.dx(degree=work.geometry.raised(4))
    )
    for result in all_paths(work.mass, B):
        assert largest(result - expected) < 1e-12 * largest(expected)


def test_face_rules_of_every_degree_match_between_cells():
    geometry = Geometry(shuffled_mesh("tetrahedron", 2, curved=True))
    for degree in range(MAX_QUADRATURE_DEGREE + 1):
        rule = SkeletonRule(geometry, degree)
        x = geometry.coordinates(rule.points, rule.cells)
        assert largest(rule.across(x) - x[rule.owned]) < 1e-13


@pytest.mark.parametrize("cell", CELLS)
def test_transport(cell):
    mesh, d = shuffled_mesh(cell, 2, curved=True), dim_of(cell)
    B, x, n = (
        random_field(space(mesh, 2, solenoidal=True)),
        ufl.SpatialCoordinate(mesh),
        ufl.FacetNormal(mesh),
    )
    u, C = (
        ufl.as_vector([0.5 - x[1], x[0] ** 2 - 0.3, x[0]][:d]),
        ufl.TestFunction(B.function_space),
    )
    work = HdivSpace(B.function_space)
    walls = Walls(work, hh.Inflow(), None, 5)
    advection = Advection(work, GivenFlow(work.geometry, u, None, 5, walls.degree), walls, True)
    resistivity = Resistivity(work, 1.0, walls, None)
    resistivity.update(0.0)
    advection.update(0.0, resistivity)

    un, degree = ufl.dot(u, n), work.geometry.raised(5)
    own = ufl.dot(ufl.max_value(un, 0) * B - ufl.dot(B, n) * u, C)
    upwind = sum(ufl.min_value(un, 0)(a) * ufl.dot(B(b), C(a)) for a, b in ("+-", "-+"))
    rule = work.geometry.rule(5)
    points = {"quadrature_points": rule.points, "quadrature_weights": rule.weights}
    dx = ufl.dx(metadata={"quadrature_rule": "custom", **points})
    form = ufl.inner(ufl.outer(u, B) - ufl.outer(B, u), ufl.grad(C)) * dx
    expected = assembled(
        form + own * ufl.ds(degree=degree) + (own("+") + own("-") + upwind) * ufl.dS(degree=degree)
    )
    parts = advection.hybridised()
    hybrid = work.dofs.halo.reduce(
        parts.within @ B.x.array + parts.inflow @ (parts.upwind @ B.x.array)
    )
    for result in (*all_paths(advection.form, B), hybrid):
        assert largest(result - expected) < 1e-11 * largest(expected)


@pytest.mark.parametrize("cell", CELLS)
def test_viscosity_is_symmetric_positive_and_consistent(cell):
    d = dim_of(cell)
    for curved, degree in ((False, 1), (True, 2)):
        work = HdivSpace(
            space(shuffled_mesh(cell, 2, curved=curved, distort=0.25, comm=MPI.COMM_SELF), degree)
        )
        viscosity = Viscosity(work, lambda x: 1 + x[0], FlowWalls(work.geometry), None)
        viscosity.update(0.0)
        free = ~work.on_facets(work.geometry.facets.exterior)
        matrix = local_matrix(viscosity.form(0.0, 1.0)).toarray()[np.ix_(free, free)]
        assert (
            np.abs(matrix - matrix.T).max() < 1e-11 * np.abs(matrix).max()
            and np.linalg.eigvalsh(matrix)[0] > 0
        )

    mesh = shuffled_mesh(cell, 2, distort=0)
    V, x = space(mesh, 3), ufl.SpatialCoordinate(mesh)
    work, exact = HdivSpace(V), ufl.as_vector([x[1] ** 2, x[0] * x[1], x[0]][:d])
    viscosity = Viscosity(work, 1 + x[0], FlowWalls(work.geometry, "free-slip"), None)
    viscosity.update(0.0)
    stress, v = 2 * (1 + x[0]) * ufl.sym(ufl.grad(exact)), ufl.TestFunction(V)
    expected = assembled(
        -ufl.dot(ufl.div(stress), v) * ufl.dx + ufl.dot(stress * ufl.FacetNormal(mesh), v) * ufl.ds
    )
    for result in all_paths(viscosity.form(0.0, 1.0), fine_field(V, exact)):
        assert largest(result - expected) < 1e-9 * largest(expected)
