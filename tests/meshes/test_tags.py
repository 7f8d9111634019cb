"""`mark`, and groups that overlap or have names in the solvers."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from gmsh_models import blocks, sides, write_mesh
from helpers import CELLS, COMM, dim_of, distance, integral, periodic, shuffled_mesh, space, vortex

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def count(mesh, tags, tag):
    return COMM.allreduce(
        int((tags.find(tag) < mesh.topology.index_map(tags.dim).size_local).sum())
    )


@pytest.mark.parametrize("ghosts", [True, False])
@pytest.mark.parametrize("cell", CELLS)
def test_mark_is_locate_entities_on_ordinary_meshes(cell, ghosts):
    whole, d = shuffled_mesh(cell, 3, curved=True, ghosts=ghosts), dim_of(cell)
    part = dolfinx.mesh.create_submesh(
        whole, d, hh.mark(whole, d, {1: lambda x: x[1] < 0.8}).indices
    )
    markers = {5: lambda x: x[0] + x[1] < 1.2, "left": lambda x: np.isclose(x[0], 0)}
    for mesh in whole, part[0]:
        for dim in range(d + 1):
            tags = hh.mark(mesh, dim, markers)
            for tag, marker in markers.items():
                theirs = dolfinx.mesh.locate_entities(mesh, dim, marker)
                assert np.array_equal(tags.find(tag), np.sort(theirs))


@pytest.mark.parametrize("cell", CELLS)
def test_mark_on_a_periodic_box(cell):
    mesh, d = periodic(cell, 4, 1.0), dim_of(cell)
    cells = hh.mark(mesh, d, {1: lambda x: x[0] <= 0.5, 2: lambda x: x[0] >= 0.25})
    dx, x = ufl.Measure("dx", mesh, subdomain_data=cells), ufl.SpatialCoordinate(mesh)
    assert [integral(x[0] * dx(tag), mesh) for tag in (1, 2)] == pytest.approx([1 / 8, 15 / 32])
    facets = hh.mark(mesh, d - 1, {"low": lambda x: x[0] == 0, 1: lambda x: x[0] == 1})
    assert facets.names == {"low": 2} and np.array_equal(facets.find("low"), facets.find(1))
    assert integral(1 * ufl.dS(mesh, subdomain_data=facets)(2), mesh) == pytest.approx(1)
    assert count(mesh, hh.mark(mesh, 0, {1: lambda x: (x[:d] == 1).all(axis=0)}), 1) == 1


@pytest.mark.parametrize(
    ("dim", "markers", "error", "message"),
    [
        (3, {}, ValueError, "from 0 to 2"),
        (1, lambda x: x[0] > 0, TypeError, "mapping"),
        (1, {1.5: lambda x: x[0] > 0}, TypeError, "integer or a name"),
        (1, {2**40: lambda x: x[0] > 0}, ValueError, "32 bits"),
        (1, {1: "left"}, TypeError, "function of x"),
        (1, {1: lambda x: x[0] - 0.3}, ValueError, "True or False"),
        (1, {1: lambda x: x > 0}, ValueError, "True or False"),
        (1, {1: lambda x: 1 / COMM.rank > 0}, ZeroDivisionError, "zero"),
    ],
)
def test_bad_markers(dim, markers, error, message):
    with pytest.raises(error, match=message):
        hh.mark(shuffled_mesh("triangle", 3), dim, markers)


@pytest.fixture
def channel(folder):
    def build(model):
        blocks(model, 2, 2, 0.4)
        walls = sides(model, 2, 1, 0) + sides(model, 2, 1, 1)
        for dim, entities, tag, name in (
            (2, [1], 1, "copper"),
            (2, [2], 2, "air"),
            (2, [1, 2], 3, "both"),
            (1, sides(model, 2, 0, 0), 1, "inlet"),
            (1, walls + sides(model, 2, 0, 2), 2, "rest"),
            (1, walls + sides(model, 2, 0, 0) + sides(model, 2, 0, 2), 3, "all"),
        ):
            model.addPhysicalGroup(dim, entities, tag, name)
        model.mesh.generate(2)

    return hh.read_mesh(write_mesh(folder / "channel.msh", build))


def stepped(data, resistivity=0.1, **options):
    u, B = fem.Function(space(data.mesh, 2)), fem.Function(space(data.mesh, 2))
    hh.interpolate(u, vortex(2))
    hh.interpolate(B, (1, 0))
    tags = {"facet_tags": data.facet_tags, "cell_tags": data.cell_tags}
    solver = hh.MHDSolver(u, B, viscosity=0.1, resistivity=resistivity, dt=0.02, **tags, **options)
    solver.advance()
    return solver


def test_overlapping_groups_and_names_in_a_solver(channel):
    solver = stepped(channel)
    fluxes = [solver.flux(tag) for tag in (1, "inlet", "rest", "all", ("inlet", 3))]
    assert fluxes == pytest.approx([-1, -1, 1, 0, 0], abs=1e-12)
    plain = stepped(channel, boundaries=hh.TangentialB((1, 2)), walls="free-slip")
    assert distance(plain.B, solver.B) > 0.01
    tagged = stepped(
        channel,
        {"both": 0.1},
        boundaries={"inlet": hh.TangentialB(np.array([1.0, 2])), "all": hh.TangentialB((1, 2))},
        walls={3: "free-slip", "rest": "free-slip"},
    )
    assert distance(tagged.B, plain.B) < 1e-8 and distance(tagged.u, plain.u) < 1e-8
    by_name = stepped(channel, {"copper": 0.1, "air": 2.0})
    assert distance(by_name.B, stepped(channel, lambda x: np.where(x[0] < 1, 0.1, 2.0)).B) < 1e-8


def test_clashes_and_unknown_names(channel):
    for options, message in (
        ({"walls": {"inlet": "no-slip", 3: "free-slip"}}, "'inlet' and 3 in walls"),
        ({"boundaries": {1: hh.Inflow((1, 0)), "all": hh.Inflow((2, 0))}}, "1 and 'all' in bound"),
        ({"boundaries": {1: hh.Inflow(), "all": hh.TangentialB()}}, "1 and 'all' in bound"),
        ({"boundaries": {"outlet": hh.Inflow()}}, "no facet tag 'outlet'.*'inlet'"),
        ({"resistivity": {"copper": 1.0, "both": 2.0}}, "copper.*both"),
    ):
        with pytest.raises(ValueError, match=message):
            stepped(channel, **options)
