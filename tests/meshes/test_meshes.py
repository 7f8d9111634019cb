import itertools

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import CELLS, COMM, dim_of, integral, random_field, require_gmsh, rms_error, space

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("cell", CELLS)
def test_periodic_in_any_subset_of_directions(cell):
    d = dim_of(cell)
    low, high, n = np.array([-1, 0, 2])[:d], np.array([1, 3, 6])[:d], [3, 4, 3][:d]
    volume = np.prod(high - low)
    for flags in itertools.product([False, True], repeat=d):
        mesh = hh.periodic_box(COMM, [low, high], n, dolfinx.mesh.CellType[cell], flags)
        assert integral(1 * ufl.dx(domain=mesh), mesh) == pytest.approx(volume)
        walls = sum(2 * volume / (high - low)[i] for i in range(d) if not flags[i])
        assert integral(1 * ufl.ds(domain=mesh), mesh) == pytest.approx(walls)
        cells = mesh.topology.index_map(d)
        assert cells.size_local < cells.size_global or COMM.size == 1
    B = random_field(space(mesh, 2))
    assert integral(ufl.jump(B, ufl.FacetNormal(mesh)) ** 2 * ufl.dS, mesh) < 1e-22


@pytest.mark.parametrize(
    ("points", "n", "cell", "flags", "message"),
    [
        ([[0, 0], [1, 1]], [2, 3], "triangle", True, "at least 3"),
        ([[0, 0], [1, 1]], [3, 3, 3], "triangle", True, "length 2"),
        ([[0, 0], [1, 0]], [3, 3], "triangle", True, "above"),
        ([[0, 0], [1, 1]], [3, 0], "triangle", False, "positive"),
        ([[0, 0], [1, 1]], [3, 3], "triangle", [0, 1], "True, False"),
        ([[0, 0, 0], [1, 1, 1]], [3, 3, 3], "prism", True, "prism"),
    ],
)
def test_bad_boxes(points, n, cell, flags, message):
    with pytest.raises(ValueError, match=message):
        hh.periodic_box(COMM, points, n, cell, flags)


def write_mesh(path, build):
    require_gmsh()
    if COMM.rank == 0:
        import gmsh

        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        build(gmsh.model)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.barrier()
    return path


def annulus_and_disk(model):
    ring = model.occ.cut(
        [(2, model.occ.addDisk(0, 0, 0, 1, 1))], [(2, model.occ.addDisk(0, 0, 0, 0.5, 0.5))]
    )[0][0][1]
    disk = model.occ.addDisk(3, 0, 0, 1, 1)
    model.occ.synchronize()
    model.addPhysicalGroup(2, [ring], 1)
    model.addPhysicalGroup(2, [disk], 2)
    model.addPhysicalGroup(1, [model.getBoundary([(2, disk)])[0][1]], 7)
    model.mesh.setSize(model.getEntities(0), 0.2)
    model.mesh.generate(2)
    model.mesh.setOrder(2)


def test_curved_pieces_and_flux_trapped_by_a_hole(folder):
    data = hh.read_mesh(write_mesh(folder / "pieces.msh", annulus_and_disk))
    B = fem.Function(space(data.mesh, 3))

    def trapped(x):
        return np.array([-x[1], x[0]]) / (x[0] ** 2 + x[1] ** 2) * (x[0] < 1.5) / np.log(2)

    # In the ring the flux is 1; the disk's field has no flux to keep and must go.
    hh.from_potential(
        B,
        lambda x: np.where(
            x[0] < 1.5, 4 * (1 - x[0] ** 2 - x[1] ** 2) / 3, 1 - (x[0] - 3) ** 2 - x[1] ** 2
        ),
    )
    solver = hh.InductionSolver(
        B,
        velocity=None,
        dt=0.2,
        resistivity={1: 1.0, 2: 2.0},
        cell_tags=data.cell_tags,
        facet_tags=data.facet_tags,
    )
    solver.run(4.0)
    assert rms_error(B, trapped) < 2e-3
    assert solver.diagnostics()["magnetic_energy"] == pytest.approx(np.pi / np.log(2), rel=1e-4)
    assert solver.diagnostics()["relative_div_B"] < 1e-10 and abs(solver.flux(7)) < 1e-12


def test_binary_files_and_text_as_editors_save_it(folder):
    def binary(model):
        import gmsh

        gmsh.option.setNumber("Mesh.Binary", 1)
        annulus_and_disk(model)

    paths = [write_mesh(folder / "binary.msh", binary)]
    text = write_mesh(folder / "plain.msh", annulus_and_disk).read_text()
    for encoding, newline in (("utf-8-sig", "\r\n"), ("utf-16", "\r")):
        paths.append(folder / f"{encoding}.msh")
        if COMM.rank == 0:
            paths[-1].write_text(text, encoding, newline=newline)
    for path in paths:
        mesh = hh.read_mesh(path).mesh
        assert integral(1 * ufl.dx(domain=mesh), mesh) == pytest.approx(1.75 * np.pi, rel=1e-4)


def sphere_surface(model):
    model.occ.addSphere(0, 0, 0, 1)
    model.occ.synchronize()
    model.mesh.generate(2)


def prisms(model):
    model.occ.extrude([(2, model.occ.addRectangle(0, 0, 0, 1, 1))], 0, 0, 1, [1], recombine=True)
    model.occ.synchronize()
    model.mesh.generate(3)


def test_bad_mesh_files(folder):
    require_gmsh()
    with pytest.raises(FileNotFoundError, match="missing"):
        hh.read_mesh(folder / "missing.msh")
    for build, message in (
        (sphere_surface, "surface mesh"),
        (prisms, "Prism"),
        (lambda model: None, "no 2-D or 3-D"),
    ):
        with pytest.raises(ValueError, match=message):
            hh.read_mesh(write_mesh(folder / "other.msh", build))
    good = write_mesh(folder / "good.msh", annulus_and_disk).read_bytes()
    for number, (content, message) in enumerate(
        [
            (b"", "not a Gmsh mesh"),
            (b"Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
            (good[: len(good) // 2], "truncated"),
            (good.replace(b"$Nodes\n", b"$Nodes\nnonsense\n"), "broken"),
        ]
    ):
        if COMM.rank == 0:
            (folder / f"{number}.msh").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            hh.read_mesh(folder / f"{number}.msh")
