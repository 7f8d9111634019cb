"""Ohmic decay at unit resistivity inside a conducting wall."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import scipy.special
import ufl
from dolfinx import fem

from .. import InductionSolver, from_potential, interpolate
from .case import Case, Figure, Settings, divergence_figures, growth_rate
from .meshing import with_gmsh


def _decay(settings: Settings, B: fem.Function, name: str, rate: float, steps: int) -> list[Figure]:
    """Each step is a tenth of the expected decay time."""
    solver = InductionSolver(B, velocity=None, dt=0.1 / rate, resistivity=1.0, scheme="sdirk3")
    history = settings.run(solver, steps * solver.dt, name)
    settings.picture(
        f"{name.replace(' ', '_').lower()}.png",
        B,
        title=name,
        plane=("y", 0.0) if "poloidal" in name else None,
    )
    measured = Figure.near(f"{name}: decay rate", -growth_rate(history), rate, 1e-3)
    return [measured, *divergence_figures(history, prefix=f"{name}: ")]


def box(settings: Settings) -> list[Figure]:
    """The slowest mode of the unit square or cube."""
    B = settings.field(settings.box(0, 1))

    def potential(x: np.ndarray) -> np.ndarray:
        A = x[0] * (1 - x[0]) * x[1] * (1 - x[1])
        return A if settings.dim == 2 else np.array([0 * A, 0 * A, A])

    from_potential(B, potential)
    return _decay(settings, B, "Box", 2 * np.pi**2, 12)


def _l_shaped_mesh(settings: Settings) -> dolfinx.mesh.Mesh:
    """(-1, 1)^2 less its lower right quadrant, graded towards the corner."""
    n, corners = settings.resolution, np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    boxes = np.indices((2 * n, 2 * n)).reshape(2, -1).T - n
    lattice = boxes[(boxes[:, 0] < 0) | (boxes[:, 1] >= 0), None] + corners
    if settings.cell == "triangle":
        lattice = lattice[:, [[0, 1, 3], [0, 2, 3]]].reshape(-1, 3, 2)
    points, cells = np.unique(lattice.reshape(-1, 2), axis=0, return_inverse=True)
    x, cells = points * np.abs(points) / n**2, cells.reshape(lattice.shape[:2])
    if settings.comm.rank > 0:
        x, cells = x[:0], cells[:0]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", settings.cell, 1, shape=(2,)))
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(settings.comm, cells, domain, x, partitioner)


def l_shape(settings: Settings) -> list[Figure]:
    """The slowest mode of the L-shape, which is singular at the re-entrant corner."""
    B = settings.field(_l_shaped_mesh(settings))
    from_potential(
        B, lambda x: (1 - x[0] ** 2) * (1 - x[1] ** 2) * np.maximum(np.maximum(-x[0], x[1]), 0)
    )
    return _decay(settings, B, "L-shape", 9.6397238, 50)


def ball(settings: Settings) -> list[Figure]:
    """The slowest toroidal and poloidal modes of the unit ball, on a curved Gmsh mesh."""

    def build(gmsh: Any) -> None:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setSizeCallback(lambda *_: 1 / settings.resolution)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)

    mesh, figures = with_gmsh(settings, build).mesh, []
    for name, rate, fill in (
        ("toroidal", 7.5279296, interpolate),
        ("poloidal", 20.190729, from_potential),
    ):

        def mode(x: np.ndarray, k: float = rate**0.5) -> np.ndarray:
            r = np.maximum(np.linalg.norm(x, axis=0), 1e-8)
            return scipy.special.spherical_jn(1, k * r) / r * np.array([-x[1], x[0], 0 * r])

        B = settings.field(mesh)
        fill(B, mode)
        figures += _decay(settings, B, f"Ball {name}", rate, 4)
    return figures


BOX = Case(
    box, {"triangle": (3, 8), "quadrilateral": (3, 8), "tetrahedron": (3, 3), "hexahedron": (3, 4)}
)
L_SHAPE = Case(l_shape, {"triangle": (3, 12), "quadrilateral": (4, 12)})
BALL = Case(ball, {"tetrahedron": (2, 4)})
