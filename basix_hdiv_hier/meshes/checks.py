"""Checks of meshes. Each raises on every rank."""

from dolfinx.mesh import Mesh

from ..elements.spec import CELLS
from ..parallel import anywhere


def check_mesh(mesh: Mesh) -> None:
    """Refuse the meshes that this package cannot work on."""
    cell, dim = mesh.topology.cell_name(), mesh.topology.dim
    if cell not in CELLS:
        raise ValueError(f"Cell {cell!r} is not supported; the cells are {', '.join(CELLS)}.")
    if mesh.geometry.dim != dim:
        raise ValueError(
            "A surface mesh in 3-D is not supported, because the sign of DOLFINx's Piola map is "
            "unreliable there. If the mesh is flat, create or read it with gdim=2."
        )
    cells = mesh.topology.index_map(dim)
    if anywhere(mesh.comm, cells.size_local == 0):
        raise ValueError(
            f"Some of the {mesh.comm.size} ranks own none of the mesh's {cells.size_global} "
            "cells. Use fewer ranks or a finer mesh."
        )
