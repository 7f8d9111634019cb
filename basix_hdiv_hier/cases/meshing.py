"""The cases' meshes that are more than an even box."""

import pathlib
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import dolfinx
import numpy as np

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
