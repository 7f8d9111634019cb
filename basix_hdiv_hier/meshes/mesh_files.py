"""Gmsh meshes, through DOLFINx's reader, with ghost cells and with errors on every rank."""

import codecs
import contextlib
import os
import pathlib
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import dolfinx
import dolfinx.io.gmsh
import numpy as np

from ..parallel import collective
from .checks import check_mesh

_SHAPES = {"Triangle", "Quadrilateral", "Tetrahedron", "Hexahedron"}


def _import_gmsh() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f"This needs Gmsh ({error}). Run `pip install gmsh`; on Debian it also needs the "
            "packages libglu1-mesa, libgl1, libxcursor1, libxft2, libxinerama1 and libgomp1."
        ) from error
    return gmsh


@contextlib.contextmanager
def _scratch_model(gmsh: Any) -> Iterator[None]:
    """A quiet Gmsh model of our own, which leaves a caller's models and options alone."""
    running = gmsh.isInitialized()
    if not running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("basix_hdiv_hier")
    try:
        yield
    finally:
        if running:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            gmsh.option.setNumber("General.Terminal", terminal)
        else:
            gmsh.finalize()


def _inspect(model: Any, name: str) -> int:
    """The dimension of a model's mesh, after checks that DOLFINx would make on one rank."""
    dim = max((d for d in (2, 3) if len(model.mesh.getElementTypes(d))), default=0)
    if dim == 0:
        raise ValueError(f"{name} holds no 2-D or 3-D cells.")
    kinds = [model.mesh.getElementProperties(t)[0] for t in model.mesh.getElementTypes(dim)]
    if (
        len(kinds) > 1
        or kinds[0].split()[0] not in _SHAPES
        or kinds[0] in ("Quadrilateral 8", "Hexahedron 20")
    ):
        raise ValueError(
            f"{name} has cells of type {' and '.join(kinds)}. It needs one type: triangles, "
            "quadrilaterals, tetrahedra or hexahedra, with all their nodes."
        )
    x = model.mesh.getNodes()[1].reshape(-1, 3)
    if not np.isfinite(x).all():
        raise ValueError(f"{name} has coordinates that are NaN or infinite.")
    if dim == 2 and np.ptp(x[:, 2]) > 1e-10 * np.ptp(x):
        raise ValueError(f"{name} is a surface mesh in 3-D, which is not supported.")
    meshed = [tag for _, tag in model.getEntities(dim) if len(model.mesh.getElementTypes(dim, tag))]
    if not model.getPhysicalGroups(dim):
        model.addPhysicalGroup(dim, meshed)
    if any(len(model.getPhysicalGroupsForEntity(dim, tag)) != 1 for tag in meshed):
        raise ValueError(
            f"{name} must have every cell in exactly one physical group, or none in any."
        )
    model.mesh.renumberNodes()
    return dim


def from_gmsh(comm: MPI.Comm, build: Callable[[Any], None], name: str) -> dolfinx.io.gmsh.MeshData:
    """Distribute the mesh that `build(gmsh)` makes on the first rank."""
    with contextlib.ExitStack() as stack:
        dim = 0
        with collective(comm):
            gmsh = _import_gmsh()
            if comm.rank == 0:
                stack.enter_context(_scratch_model(gmsh))
                build(gmsh)
                dim = _inspect(gmsh.model, name)
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
        data = dolfinx.io.gmsh.model_to_mesh(
            gmsh.model, comm, 0, gdim=comm.bcast(dim), partitioner=partitioner
        )
    check_mesh(data.mesh)
    return data


def _plain(content: bytes) -> bytes:
    """A mesh file without what an editor may have added: a byte-order mark, UTF-16, CR."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    is_text = content[:64].split()[2:3] == [b"0"]
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if is_text else content


def read_mesh(path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.io.gmsh.MeshData:
    """Read a Gmsh .msh file, straight or curved, with the ghost cells that the solvers need.

    Returns:
        DOLFINx's `MeshData`: `.mesh`, `.cell_tags`, `.facet_tags` and `.physical_groups`. A mesh
        in a plane z = constant becomes 2-D.
    """
    path = pathlib.Path(path)

    def load(gmsh: Any) -> None:
        if not path.is_file():
            raise FileNotFoundError(f"There is no mesh file {path}.")
        content = _plain(path.read_bytes())
        # Gmsh runs a file that it does not recognise as a script.
        if not content.startswith(b"$MeshFormat"):
            raise ValueError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat.")
        if not content.rsplit(maxsplit=1)[-1].startswith(b"$End"):
            raise ValueError(f"The mesh file {path} is truncated.")
        with tempfile.TemporaryDirectory() as folder:
            copy = pathlib.Path(folder, "mesh.msh")
            copy.write_bytes(content)
            try:
                gmsh.merge(str(copy))
            except Exception as error:
                reason = str(error).replace(str(copy), str(path))
                raise ValueError(f"The mesh file {path} is broken: {reason}") from error

    return from_gmsh(comm, load, f"The mesh file {path}")
