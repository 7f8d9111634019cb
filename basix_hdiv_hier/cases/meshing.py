"""The cases' meshes that are more than an even box."""

import itertools
import pathlib
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from .. import periodic_box, read_mesh
from ..parallel import collective
from .case import Settings


def with_gmsh(settings: Settings, build: Callable[[Any], None]) -> Any:
    """The mesh data of a model that `build(gmsh)` makes and meshes."""
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "case.msh")
        with collective(settings.comm):
            if settings.comm.rank == 0:
                _write(path, build)
        return read_mesh(path, settings.comm)


def _write(path: pathlib.Path, build: Callable[[Any], None]) -> None:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f"This needs Gmsh ({error}). Run `pip install gmsh`; on Debian it also needs the "
            "packages libglu1-mesa, libgl1, libxcursor1, libxft2, libxinerama1 and libgomp1."
        ) from error
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.Binary", 1)
        build(gmsh)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def layers(thickness: float, count: int) -> np.ndarray:
    """Points from -1 to 1, with `count` cells in a boundary layer at each end and two between."""
    depths = np.geomspace(2.6 / count, min(2.1 * count, 0.55 / thickness), count) * thickness
    return np.concatenate([[-1], depths - 1, [0], 1 - depths[::-1], [1]])


def grid(
    settings: Settings, lines: Sequence[np.ndarray], periodic: Sequence[bool] | bool = False
) -> dolfinx.mesh.Mesh:
    """The box with vertices at given places along each axis."""
    counts = [len(line) - 1 for line in lines]
    mesh = periodic_box(settings.comm, [[0] * len(lines), counts], counts, settings.cell, periodic)
    for x, line in zip(mesh.geometry.x.T, lines):
        x[:] = line[np.rint(x).astype(int)]
    return mesh


def cubed_ball(settings: Settings, radii: Sequence[float], n: int) -> dolfinx.mesh.Mesh:
    """Curved hexahedra: a rounded cube with n a side, in a spherical shell out to each radius."""
    element = basix.ufl.element("Lagrange", "hexahedron", 4, shape=(3,))
    local = element.basix_element.points
    core = 2 * (np.argwhere(np.ones((n,) * 3))[:, None] + local) / n - 1
    face = 2 * (np.argwhere(np.ones((n, n)))[:, None] + local[:, :2]) / n - 1
    top = np.concatenate([face, np.ones((*face.shape[:2], 1))], axis=2)
    sides = np.concatenate([sign * np.roll(top, axis, 2) for axis in range(3) for sign in (1, -1)])

    def rounded(x: np.ndarray, part: float = 1.0) -> np.ndarray:
        y, z = np.roll(x, 1, -1) ** 2, np.roll(x, 2, -1) ** 2
        return x * (1 - part + part * np.sqrt(1 - y / 2 - z / 2 + y * z / 3))

    size, depth = 0.5 * radii[0], local[:, 2:]
    surfaces = [size * rounded(sides, 0.6), *(radius * rounded(sides) for radius in radii)]
    shells = [(1 - depth) * inner + depth * outer for inner, outer in itertools.pairwise(surfaces)]
    nodes = np.concatenate([size * rounded(core, 0.6), *shells]).reshape(-1, 3)
    _, first, cells = np.unique(
        np.round(nodes + np.pi, 8), axis=0, return_index=True, return_inverse=True
    )
    mine = slice(None if settings.comm.rank == 0 else 0)
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    cells = cells.reshape(-1, len(local))
    return dolfinx.mesh.create_mesh(
        settings.comm, cells[mine], ufl.Mesh(element), nodes[first][mine], partitioner
    )
