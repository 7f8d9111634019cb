"""Cells of every shape and order, split where need be, and joined where periodic."""

import contextlib
import warnings

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from gmsh_models import (
    SQUARE,
    blocks,
    by_hand,
    cells_of,
    measure,
    move_nodes,
    session,
    sides,
    write_mesh,
)
from helpers import CELLS, integral, random_field, rms_error, space

import basix_hdiv_hier as hh
from basix_hdiv_hier.meshes.geometry import Geometry
from basix_hdiv_hier.meshes.gmsh.shapes import KINDS

pytestmark = pytest.mark.parallel
MIXED = ["mixed", "prism", "hexahedron and prism", "pyramid"]


def read(path, shape, **options):
    with pytest.warns(match="split into") if shape in MIXED else contextlib.nullcontext():
        return hh.read_mesh(path, **options)


def test_node_orders_are_gmshs():
    with session() as gmsh:
        for number, kind in KINDS.items():
            family = kind.shape.replace("interval", "line").replace("quadrilateral", "quadrangle")
            if kind.dim == 0:
                continue
            assert gmsh.model.mesh.getElementType(family, kind.order, not kind.complete) == number
            if kind.shape == "prism" and kind.order > 2:
                continue  # Gmsh gives no properties of these; the next test has them.
            theirs = gmsh.model.mesh.getElementProperties(number)[4].reshape(-1, kind.dim)
            frame = theirs[
                [1, 3, 4] if kind.shape in ("hexahedron", "pyramid") else [1, 2, 3][: kind.dim]
            ]
            if kind.shape == "quadrilateral":
                frame = theirs[[1, 3]]
            ours = theirs[0] + kind.lattice / kind.order @ (frame - theirs[0])
            assert ours == pytest.approx(theirs, abs=1e-12), kind


def bend(x):
    """A quadratic map of determinant 1."""
    return x + 0.2 * np.column_stack([x[:, 1] ** 2, 0 * x[:, 0], x[:, 0] * x[:, 1] * x[:, 2].any()])


@pytest.mark.parametrize(
    ("order", "incomplete"), [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (4, 1), (5, 0)]
)
@pytest.mark.parametrize("shape", CELLS + MIXED)
def test_any_shape_and_order(folder, shape, order, incomplete):
    """Unbent, each node must be where the straight cell has it, and no wall may be inside."""

    def build(model):
        dim = cells_of(model, shape, 2)
        model.addPhysicalGroup(dim - 1, sides(model, dim, 1, 1), 7)
        model.addPhysicalGroup(dim, [1], 3)
        model.mesh.generate(dim)
        model.mesh.setOrder(order)
        if order > 1:
            move_nodes(model, bend)

    options = {"SecondOrderIncomplete": incomplete, "SaveAll": 1, "RecombinationAlgorithm": 0}
    data = read(write_mesh(folder / "a.msh", build, **options), shape)
    mesh, geometry = data.mesh, Geometry(data.mesh)
    assert mesh.geometry.cmaps[0].degree == order
    x = geometry.nodes[: geometry.num_cells]
    if order > 1:
        x[..., 0] -= 0.2 * x[..., 1] ** 2
        x[..., 2:] -= 0.2 * x[..., :1] * x[..., 1:2]
    points = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    straight = linear.tabulate(0, points)[0, ..., 0] @ x[:, : linear.dim]
    # Simplices are bent by a cell that is not affine.
    if shape not in ("mixed", "hexahedron and prism"):
        assert np.abs(x - straight).max() < 1e-9
    corners = x[:, basix.topology(mesh.basix_cell())[-2]]
    on_walls = (np.abs(np.abs(corners - 0.5) - 0.5) < 1e-9).all(axis=2).any(axis=2)
    assert np.array_equal(on_walls, geometry.facets.exterior)
    top = (np.abs(corners[..., 1] - 1) < 1e-9).all(axis=2)
    assert np.array_equal(top, np.isin(geometry.facets.index, data.facet_tags.find(7)))
    assert geometry.volume == pytest.approx(1, abs=1e-9)
    halved = shape in MIXED[:3]
    first = x[..., 0].mean(axis=1) < (0.5 if halved else 1)
    assert np.array_equal(first, np.isin(np.arange(len(x)), data.cell_tags.find(3)))


@pytest.mark.parametrize("seed", range(4))
def test_a_dart_is_cut_at_its_inward_corner(folder, seed):
    x = np.array([(0, 0, 0), (2, 0, 0), (0.5, 0.5, 0), (0, 2, 0), (2, 2, 0)])
    new = np.random.default_rng(seed).permutation(5)
    a, b, c, d, e = new + 1
    rows = [f"3 0 {a} {b} {c} {d}", f"2 0 {b} {e} {c}", f"2 0 {c} {e} {d}"]
    data = read(by_hand(folder, x[np.argsort(new)], rows), "mixed")
    assert (measure(data, "dx"), measure(data, "ds")) == pytest.approx((4, 8))


@pytest.mark.parametrize("shape", MIXED)
def test_distorted_and_renumbered_cells_split_conformingly(folder, shape):
    rng = np.random.default_rng(1)

    def shake(x):
        return x + rng.uniform(-0.03, 0.03, x.shape) * (np.abs(x - 0.5) < 0.499)

    def build(model):
        model.mesh.generate(cells_of(model, shape, 4))
        move_nodes(model, shake if shape != "pyramid" else np.array)
        numbers = model.mesh.getNodes()[0]
        model.mesh.renumberNodes(numbers, 7 * rng.permutation(numbers))

    data = read(write_mesh(folder / "a.msh", build, RecombinationAlgorithm=0), shape)
    assert (measure(data, "dx"), measure(data, "ds")) == pytest.approx(
        (1, 2 * data.mesh.topology.dim)
    )


def test_what_cannot_be_split(folder):
    with pytest.raises(ValueError, match="too distorted"):
        hh.read_mesh(by_hand(folder, [*SQUARE, (0.5, 0.5, 0)], ["7 0 1 2 3 4 5"]))
    nodes = [*SQUARE, (0.5, 0.5, 1), (0.5, 0.5, -1)]
    with pytest.raises(ValueError, match="triangular face lies on a quadrilateral"):
        hh.read_mesh(by_hand(folder, nodes, ["7 0 1 2 3 4 5", "4 0 1 2 4 6", "4 0 2 3 4 6"]))


def make_periodic(model, dim, axes):
    for axis in axes:
        shift = np.eye(4)
        shift[axis, 3] = 1
        source, copy = (
            sorted(sides(model, dim, axis, v), key=lambda t: model.occ.getCenterOfMass(dim - 1, t))
            for v in (0, 1)
        )
        model.mesh.setPeriodic(dim - 1, copy, source, shift.ravel())


def periodic_file(folder, shape, axes, n=4, order=1, move=None, groups=True, parts=0, **options):
    def build(model):
        dim = cells_of(model, shape, n)
        make_periodic(model, dim, axes)
        for axis, value in np.ndindex(dim * groups, 2):
            model.addPhysicalGroup(dim - 1, sides(model, dim, axis, value), 10 * axis + value + 1)
        model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], 1)
        model.mesh.generate(dim)
        model.mesh.setOrder(order)
        if move:
            move_nodes(model, move)
        model.mesh.partition(parts)

    return write_mesh(folder / "periodic.msh", build, RecombinationAlgorithm=0, **options)


def wave(x):
    """Bends the sides x = 0 and x = 1 alike."""
    return x + 0.03 * np.sin(2 * np.pi * x[:, 1:2]) * [1, 0, 0]


@pytest.mark.parametrize(
    ("shape", "axes", "order", "options"),
    [
        ("triangle", [0, 1], 3, {"MshFileVersion": 2.2}),
        ("triangle", [0], 1, {"MshFileVersion": 2.2, "Binary": 1}),
        ("quadrilateral", [0, 1], 2, {"MshFileVersion": 4.0}),
        ("mixed", [0, 1], 2, {"SecondOrderIncomplete": 1}),
        ("tetrahedron", [0, 1, 2], 2, {"Binary": 1}),
        ("hexahedron", [0, 2], 1, {}),
        ("hexahedron", [0, 1, 2], 1, {"MshFileVersion": 2.2}),
        ("prism", [0, 1], 1, {}),
        ("pyramid", [0], 1, {}),
    ],
)
def test_periodic_sides_are_joined(folder, shape, axes, order, options):
    path = periodic_file(folder, shape, axes, 4, order, wave if order > 1 else None, **options)
    data = read(path, shape, periodic=True)
    mesh, dim = data.mesh, data.mesh.topology.dim
    assert mesh.geometry.cmaps[0].degree == order
    assert measure(data, "dx", 1) == pytest.approx(1)
    assert measure(data, "ds") == pytest.approx(2 * (dim - len(axes)))
    assert np.array_equal(data.facet_tags.find(1), data.facet_tags.find(2))
    assert measure(data, "dS", 1) == pytest.approx(1, abs=0.02)
    B = random_field(space(mesh, 2))
    assert integral(ufl.jump(B, ufl.FacetNormal(mesh)) ** 2 * ufl.dS(degree=2), mesh) < 1e-10


@pytest.mark.parametrize("parts", [0, 3])
def test_structured_sides_with_no_elements_and_no_pairs_in_the_file(folder, parts):
    path = periodic_file(folder, "hexahedron", [0, 1], 3, groups=False, parts=parts)
    assert measure(hh.read_mesh(path, periodic=True), "ds") == pytest.approx(2)


def test_a_field_crosses_a_curved_seam(folder):
    mesh = hh.read_mesh(periodic_file(folder, "triangle", [0, 1], 6, 3, wave), periodic=True).mesh

    def exact(x, t=0.0):
        return np.array([0 * x[0], np.sin(2 * np.pi * (x[0] - t))]) * np.exp(-0.04 * np.pi**2 * t)

    B = fem.Function(space(mesh, 3))
    hh.interpolate(B, exact)
    hh.InductionSolver(B, velocity=(1, 0), resistivity=0.01, dt=0.025, scheme="sdirk4").run(0.5)
    assert rms_error(B, lambda x: exact(x, 0.5)) < 1e-3


def test_the_default_warns_and_false_does_not(folder):
    path = periodic_file(folder, "triangle", [0])
    with pytest.warns(match="periodic=True"):
        assert measure(hh.read_mesh(path), "ds") == pytest.approx(4)
    with warnings.catch_warnings(action="error"):
        data = hh.read_mesh(path, periodic=False)
    assert measure(data, "ds") == pytest.approx(4)
    with pytest.raises(TypeError, match="True, False or None"):
        hh.read_mesh(path, periodic=[True, False])


def test_what_cannot_be_joined(folder):
    def turned(model):
        blocks(model, 2, 1, 0.25)
        model.mesh.setPeriodic(1, [4], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
        model.mesh.generate(2)

    def plain(model):
        blocks(model, 2, 1)
        model.mesh.generate(2)

    def bulge(x):
        return x + 0.02 * x * np.sin(4 * np.pi * x[:, 1:2]) * [1, 0, 0]

    for write, message in (
        (lambda: write_mesh(folder / "a.msh", turned), "not a translation"),
        (lambda: write_mesh(folder / "b.msh", plain), "has none"),
        (lambda: periodic_file(folder, "quadrilateral", [0], 1), "too few cells"),
        (lambda: periodic_file(folder, "quadrilateral", [0], 2), "too few cells"),
        (lambda: periodic_file(folder, "hexahedron", [1], 2), "too few cells"),
        (lambda: periodic_file(folder, "quadrilateral", [0], 4, 2, bulge), "translations"),
    ):
        with pytest.raises(ValueError, match=message):
            hh.read_mesh(write(), periodic=True)
