"""Two steady flows with no magnetic field."""

from typing import Any

import numpy as np
from scipy.integrate import cumulative_simpson

from .. import MHDSolver, Velocity, mark
from .case import Case, Figure, Settings, steady_divergence
from .meshing import grid, with_gmsh


def cavity(settings: Settings) -> list[Figure]:
    """The lid-driven cavity at Re = 1000, from rest."""
    line = (1 + np.tanh(np.linspace(-1.8, 1.8, settings.resolution + 1)) / np.tanh(1.8)) / 2
    mesh = grid(settings, [line, line])
    solver = MHDSolver(
        settings.field(mesh, "u"),
        settings.field(mesh),
        viscosity=1e-3,
        resistivity=1.0,
        walls={"lid": Velocity((1, 0))},
        facet_tags=mark(mesh, 1, {"lid": lambda x: x[1] == 1}),
    )
    report = solver.steady()
    settings.picture("cavity.png", solver.u, title="The cavity at Re = 1000")
    x, y = np.linspace(0.5, 0.56, 61), np.linspace(0, 0.6, 1201)
    u = solver.probe(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), "u")["u"]
    psi = cumulative_simpson(u[:, 0].reshape(len(y), -1), x=y, axis=0, initial=0)
    row, column = np.unravel_index(psi.argmin(), psi.shape)
    return [
        Figure.near("least stream function", psi.min(), -0.1189366, 1e-3),
        Figure.near("its x", float(x[column]), 0.5308, 5e-3),
        Figure.near("its y", float(y[row]), 0.5652, 5e-3),
        Figure("Newton iterations", report.iterations, "from rest"),
        *steady_divergence(solver),
    ]


def cylinder(settings: Settings) -> list[Figure]:
    """The flow past a cylinder in a channel at Re = 20, on a curved Gmsh mesh."""

    def build(gmsh: Any) -> None:
        shapes, size = gmsh.model.occ, 0.41 / settings.resolution
        shapes.cut(
            [(2, shapes.addRectangle(0, 0, 0, 2.2, 0.41))],
            [(2, shapes.addDisk(0.2, 0.2, 0, 0.05, 0.05))],
        )
        shapes.synchronize()
        gmsh.model.mesh.setSizeCallback(
            lambda _, __, x, y, *rest: (
                size * min(0.08 + 4 * abs(np.hypot(x - 0.2, y - 0.2) - 0.05), 1.5)
            )
        )
        gmsh.option.setNumber("Mesh.RecombineAll", settings.cell == "quadrilateral")
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(3)

    mesh = with_gmsh(settings, build).mesh
    sides = {"inlet": lambda x: x[0] < 1e-9, "outlet": lambda x: x[0] > 2.2 - 1e-9}
    sides["cylinder"] = lambda x: np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.05001
    inlet = Velocity(lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0))
    solver = MHDSolver(
        settings.field(mesh, "u"),
        settings.field(mesh),
        viscosity=1e-3,
        resistivity=1.0,
        walls={"inlet": inlet, "outlet": "outflow"},
        facet_tags=mark(mesh, 1, sides),
    )
    solver.steady()
    settings.picture("cylinder.png", solver.u, title="A cylinder at Re = 20", pixels=600)
    drag, lift = solver.wall_force("cylinder") / (0.2**2 * 0.1 / 2)
    front, back = solver.probe([[0.15, 0.2], [0.25, 0.2]], "pressure")["pressure"]
    return [
        Figure.near("drag coefficient", drag, 5.5795352, 1e-3),
        Figure.near("lift coefficient", lift, 0.0106189, 1e-2),
        Figure.near("pressure drop", front - back, 0.1175202, 1e-3),
        *steady_divergence(solver),
    ]


CAVITY = Case(cavity, {"quadrilateral": (4, 16), "triangle": (3, 20)})
CYLINDER = Case(cylinder, {"triangle": (4, 6), "quadrilateral": (4, 8)})
