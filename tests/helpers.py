"""Meshes that expose orientation mistakes, and measurements made with DOLFINx alone."""

import itertools

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import basix_hdiv_hier as hh

COMM = MPI.COMM_WORLD
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
SIMPLICES = ["triangle", "tetrahedron"]
#: FFCx rounds table entries that are within 1e-6 of 0 or 1 unless told not to.
EXACT_TABLES = {"table_rtol": 1e-15, "table_atol": 1e-15}


def require_gmsh():
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh or a system library that it needs is missing: {error}")


def dim_of(cell):
    return 2 if cell in ("triangle", "quadrilateral") else 3


def family_of(cell):
    return "BDM" if cell in SIMPLICES else "RT"


def _symmetries(cell):
    corners = basix.geometry(basix.CellType[cell]).astype(int)
    if cell in SIMPLICES:
        return np.array(list(itertools.permutations(range(len(corners)))))
    d = corners.shape[1]
    return np.array(
        [
            (corners[:, axes] ^ flips) @ 2 ** np.arange(d)
            for axes in map(list, itertools.permutations(range(d)))
            for flips in corners
        ]
    )


def shuffled_mesh(
    cell,
    n,
    distort=0.15,
    curved=False,
    smooth=0.0,
    comm=COMM,
    seed=0,
    dtype=np.float64,
    ghosts=True,
    keep=None,
    move=None,
):
    """The unit square or cube, with randomly numbered, oriented and distorted cells.

    `distort` moves interior vertices at random by that part of a cell, and `smooth` by a smooth
    map. `curved` bends the cells. The boundary stays. `keep(midpoints)` picks cells, and
    `move(x)` maps the result.
    """
    rng, d, kind = np.random.default_rng(seed), dim_of(cell), dolfinx.mesh.CellType[cell]
    create = dolfinx.mesh.create_unit_square if d == 2 else dolfinx.mesh.create_unit_cube
    grid = create(MPI.COMM_SELF, *[n] * d, kind)
    x, cells = grid.geometry.x[:, :d].copy(), np.array(grid.geometry.dofmaps[0])
    if keep is not None:
        cells = cells[keep(x[cells].mean(axis=1).T)]
    inside = (np.abs(x - 0.5) < 0.499).all(axis=1, keepdims=True)
    x += distort / n * rng.uniform(-1, 1, x.shape) * inside
    symmetries = _symmetries(cell)
    cells = np.take_along_axis(cells, symmetries[rng.integers(len(symmetries), size=len(cells))], 1)
    cells = rng.permutation(cells)

    element = basix.ufl.element("Lagrange", cell, 1 + curved, shape=(d,), dtype=dtype)
    linear = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], 1)
    weights = linear.tabulate(0, element.basix_element.points.astype(float))[0, :, :, 0]
    nodes = (weights @ x[cells]).reshape(-1, d)
    _, first, cells = np.unique(
        np.round(nodes + np.pi, 7), axis=0, return_index=True, return_inverse=True
    )
    x, cells = nodes[first], cells.reshape(-1, len(weights))
    bend = smooth or 0.04 * curved
    x += bend * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.array([1, -0.7, 0.5])[:d]
    numbers = rng.permutation(len(x))
    x[numbers], cells = x.copy(), numbers[cells]
    if move is not None:
        x = move(x)
    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else dolfinx.mesh.GhostMode.none
    partitioner = dolfinx.mesh.create_cell_partitioner(mode, 2)
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x.astype(dtype), partitioner)


def space(mesh, degree, family=None, **options):
    cell = mesh.topology.cell_name()
    dtype = mesh.geometry.x.dtype
    return fem.functionspace(
        mesh, hh.element(family or family_of(cell), cell, degree, dtype=dtype, **options)
    )


def field(V, f):
    B = fem.Function(V)
    B.interpolate(f)
    B.x.scatter_forward()
    return B


def random_field(V, seed=0, closed=False, dtype=np.float64):
    """Random coefficients; with `closed`, no flux through the boundary."""
    B, rng = fem.Function(V, dtype=dtype), np.random.default_rng(seed + V.mesh.comm.rank)
    B.x.array[:] = rng.normal(size=len(B.x.array))
    if np.dtype(dtype).kind == "c":
        B.x.array[:] += 1j * rng.normal(size=len(B.x.array))
    if closed:
        B.x.array[boundary_dofs(V)] = 0
    B.x.scatter_forward()
    return B


def boundary_facets(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def boundary_dofs(V):
    return fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, boundary_facets(V.mesh))


def side_tags(mesh, sides):
    """Facet tags from {tag: marker}."""
    return hh.mark(mesh, mesh.topology.dim - 1, sides)


def integral(form, mesh):
    compiled = fem.form(form, form_compiler_options=EXACT_TABLES)
    return mesh.comm.allreduce(fem.assemble_scalar(compiled))


def l2(expression, mesh, degree=8):
    measure = ufl.dx(domain=mesh, degree=degree)
    return np.sqrt(abs(integral(ufl.inner(expression, expression) * measure, mesh)))


def largest(values, comm=COMM):
    return comm.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)


def _positions(mesh, points):
    """The physical points, `[cell, point, 3]`, of reference points in every local cell."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(0, points.astype(mesh.geometry.x.dtype))[0, :, :, 0]
    return table @ mesh.geometry.x[mesh.geometry.dofmaps[0]]


def samples(B, degree=3):
    """Points `[3, point]` in the owned cells, and B there, `[component, point]`."""
    mesh = B.function_space.mesh
    points = basix.make_quadrature(mesh.basix_cell(), degree, basix.QuadratureType.gauss_jacobi)[0]
    x = _positions(mesh, points)[: mesh.topology.index_map(mesh.topology.dim).size_local]
    cells = np.repeat(np.arange(len(x), dtype=np.int32), len(points))
    x = x.reshape(-1, 3)
    tolerance = 1e-13 if x.dtype == np.float64 else 1e-6
    return x.T, B.eval(x, cells, tol=tolerance, maxit=50).T


def distance(B, other, degree=3):
    """The largest difference at sample points from a function or callable, over the largest |B|."""
    x, values = samples(B, degree)
    theirs = samples(other, degree)[1] if isinstance(other, fem.Function) else np.array(other(x))
    comm = B.function_space.mesh.comm
    return largest(values - theirs, comm) / largest(values, comm)


def rms_error(B, exact, degree=7):
    """The root mean square, over Gauss points, of the difference from a callable."""
    x, values = samples(B, degree)
    comm = B.function_space.mesh.comm
    return np.sqrt(
        comm.allreduce(((values - np.array(exact(x))) ** 2).sum()) / comm.allreduce(x.shape[1])
    )


def normal_jump(B):
    """The largest jump of B . n at points of the interior facets, over the largest |B|."""
    mesh = B.function_space.mesh
    d, cell = mesh.topology.dim, mesh.basix_cell()
    mesh.topology.create_connectivity(d - 1, d)
    mesh.topology.create_connectivity(d, d - 1)
    to_cells, to_facets = mesh.topology.connectivity(d - 1, d), mesh.topology.connectivity(d, d - 1)
    corners, local = basix.geometry(cell), np.random.default_rng(1).dirichlet(np.ones(d), 4)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    jump = size = 0.0
    for facet in range(to_cells.num_nodes):
        cells = to_cells.links(facet)
        if len(cells) == 2:
            which = list(to_facets.links(cells[0])).index(facet)
            frame = corners[basix.topology(cell)[d - 1][which][:d]]
            table = element.tabulate(1, local @ frame)[..., 0]
            x, *columns = table @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells[0]]]
            tangents = np.tensordot(frame[1:] - frame[0], columns, 1)
            normal = np.cross(tangents[0], tangents[1] if d == 3 else [0, 0, 1])[:, :d]
            normal /= np.linalg.norm(normal, axis=1, keepdims=True)
            a, b = (B.eval(x, np.full(4, c, np.int32), tol=1e-14, maxit=50) for c in cells)
            jump, size = (
                max(jump, abs(((a - b) * normal).sum(axis=1)).max()),
                max(size, abs(a).max()),
            )
    return largest(jump, mesh.comm) / largest(size, mesh.comm)


def divergence(B):
    """The L2 norm of div B."""
    return np.sqrt(
        B.function_space.mesh.comm.allreduce((abs(owned(hh.cell_divergence(B))) ** 2).sum())
    )


def owned(function):
    dofmap = function.function_space.dofmap
    return function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def swirl(d):
    """A smooth solenoidal field with flux through the walls."""

    def f(x):
        wave = np.cos(x[0] + x[1])
        return np.array(
            [np.sin(2 * x[1] + x[2]) + wave, np.exp(x[0]) - wave, np.cos(2 * x[0] - x[1])][:d]
        )

    return f


def vortex(d, k=np.pi):
    """A solenoidal field along the walls of the unit box, where it has no current."""

    def f(x):
        s, c = np.sin(k * x), np.cos(k * x)
        return np.array([s[0] * c[1], -c[0] * s[1], 0 * x[0]][:d])

    return f


def fine_field(V, f):
    B = fem.Function(V)
    hh.interpolate(B, f)
    return B


def periodic(cell, n, length=2 * np.pi, comm=COMM, flags=True):
    d = dim_of(cell)
    return hh.periodic_box(comm, [[0] * d, [length] * d], [n] * d, cell, flags)


def order_of(cell, degree):
    return degree + (cell in SIMPLICES)


def rate(errors):
    """The order between the last two errors, on meshes or steps that halve."""
    return np.log2(errors[-2] / errors[-1])
