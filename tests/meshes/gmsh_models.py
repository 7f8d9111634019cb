"""Mesh files for the tests, from Gmsh or written out."""

import contextlib

import numpy as np
import ufl
from helpers import COMM, integral, require_gmsh

SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]


@contextlib.contextmanager
def session(**options):
    require_gmsh()
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh
    finally:
        gmsh.finalize()


def write_mesh(path, build, **options):
    with session(**options) as gmsh:
        if COMM.rank == 0:
            build(gmsh.model)
            gmsh.write(str(path))
    COMM.barrier()
    return path


def by_hand(folder, nodes, elements, last="", first=""):
    """An MSH 2.2 file. Nodes and elements are numbered from 1."""
    text, path = f"{first}$MeshFormat\n2.2 0 8\n$EndMeshFormat\n", folder / "by_hand.msh"
    for name, rows in ("Nodes", [" ".join(map(str, x)) for x in nodes]), ("Elements", elements):
        lines = "".join(f"{number} {row}\n" for number, row in enumerate(rows, 1))
        text += f"${name}\n{len(rows)}\n{lines}$End{name}\n"
    if COMM.rank == 0:
        path.write_text(text + last)
    COMM.barrier()
    return path


def blocks(model, dim, count, size=1.0):
    """A row of unit squares or cubes along x."""
    for i in range(count):
        if dim == 2:
            model.occ.addRectangle(i, 0, 0, 1, 1)
        else:
            model.occ.addBox(i, 0, 0, 1, 1, 1)
    model.occ.removeAllDuplicates()
    model.occ.synchronize()
    model.mesh.setSize(model.getEntities(0), size)


def sides(model, dim, axis, value):
    """The facets' entities in a plane."""
    low, high = np.full(3, -9.0), np.full(3, 9.0)
    low[axis], high[axis] = value - 1e-3, value + 1e-3
    return [tag for _, tag in model.getEntitiesInBoundingBox(*low, *high, dim - 1)]


def cells_of(model, shape, n):
    """The unit square or cube, not yet meshed, with about n cells across."""
    dim = 2 if shape in ("triangle", "quadrilateral", "mixed") else 3
    if shape in ("prism", "mixed", "hexahedron and prism"):
        model.occ.addRectangle(0, 0, 0, 0.5, 1)
        model.occ.addRectangle(0.5, 0, 0, 0.5, 1)
        model.occ.removeAllDuplicates()
        if dim == 3:
            model.occ.extrude(model.occ.getEntities(2), 0, 0, 1, [n], recombine=True)
        model.occ.synchronize()
        model.mesh.setSize(model.getEntities(0), 1 / n)
        if shape != "prism":
            model.mesh.setRecombine(2, 1)
        return dim
    blocks(model, dim, 1, 1 / n)
    if shape in ("quadrilateral", "hexahedron", "pyramid"):
        for _, tag in model.getEntities(1):
            model.mesh.setTransfiniteCurve(tag, n + 1)
        for _, tag in model.getEntities(2):
            model.mesh.setTransfiniteSurface(tag)
            model.mesh.setRecombine(2, tag)
        if shape == "hexahedron":
            model.mesh.setTransfiniteVolume(1)
    return dim


def move_nodes(model, move):
    numbers, x, _ = model.mesh.getNodes()
    for number, point in zip(numbers, move(x.reshape(-1, 3))):
        model.mesh.setNode(number, point, [])


def measure(data, kind, tag=None, f=1):
    """DOLFINx's integral over a group."""
    tags = data.cell_tags if kind == "dx" else data.facet_tags
    d = ufl.Measure(kind, data.mesh, subdomain_data=tags)
    return integral(f * (d if tag is None else d(tag)), data.mesh)
