"""The unit ball: in a vacuum, and full of a rotating fluid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .. import InductionSolver, MHDSolver, Velocity, mark
from .case import Case, Figure, Settings, steady_divergence
from .meshing import cubed_ball

_ROOT = 4.493409458  # The first zero of j_1.


def in_vacuum(
    settings: Settings, radii: Sequence[float], flow: Any = None, alpha: float | None = None
) -> tuple[InductionSolver, np.ndarray, fem.Constant]:
    """The solver, the ball's cells, and alpha."""
    mesh = cubed_ball(settings, radii, settings.resolution)

    def radius(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x, axis=0)

    tags = mark(mesh, 3, {1: lambda x: radius(x) < 1.0001, 2: lambda x: radius(x) > 0.9999})
    B, strength = settings.field(mesh), fem.Constant(mesh, np.float64(alpha or 0))
    solver = InductionSolver(
        B,
        velocity={1: flow, 2: None},
        resistivity={1: 1.0, 2: np.inf},
        emf=None if alpha is None else strength * B,
        cell_tags=tags,
    )
    return solver, tags.find(1), strength


def vacuum(settings: Settings) -> list[Figure]:
    """The slowest modes of a ball in a vacuum: 3 dipoles, then 3 toroidal and 5 quadrupoles."""
    solver, ball, _ = in_vacuum(settings, (1, 2, 5, 16))
    modes = solver.modes(12)
    rates = -np.array([mode.rate.real for mode in modes])
    settings.picture("vacuum.png", modes[0].real["B"], title="The slowest mode", body=ball)
    figures = []
    for name, exact, count in (("first", np.pi**2, 3), ("second", _ROOT**2, 8)):
        near = rates[abs(rates / exact - 1) < 0.05]
        worst = near[abs(near - exact).argmax()] if len(near) else np.nan
        figures.append(
            Figure.near(f"{name} decay rate, the worst of its modes", worst, exact, 1e-3)
        )
        figures.append(Figure("their number", len(near), str(count), (count, count)))
    return figures


def alpha_squared(settings: Settings) -> list[Figure]:
    """The onset of the dynamo with emf = alpha B in a ball in a vacuum."""
    (solver, ball, alpha), values, rates = in_vacuum(settings, (1, 2, 5), alpha=0), (4.48, 4.51), []
    for alpha.value in values:
        (mode,) = solver.modes(1)
        rates.append(mode.rate.real)
    settings.picture(
        "alpha_squared.png", mode.real["B"], title="The alpha-squared dynamo", body=ball, lines=20
    )
    onset = values[0] - rates[0] * (values[1] - values[0]) / (rates[1] - rates[0])
    return [
        Figure.near("alpha at the onset", onset, _ROOT, 2e-3),
        Figure.below("residual", mode.residual, 1e-6),
    ]


def dudley_james_flow(x: np.ndarray) -> np.ndarray:
    r = np.maximum(np.linalg.norm(x, axis=0), 1e-100)
    outward, up, s = x / r, np.array([[0], [0], [1]]), np.sin(np.pi * r)
    meridional = 0.17 * (s / r + np.pi * np.cos(np.pi * r)) * (up - outward[2] * outward)
    return 160 * (
        0.34 * s / r * outward[2] * outward + meridional + s * np.cross(up, outward, axis=0)
    )


def dudley_james(settings: Settings) -> list[Figure]:
    """The dynamo of Dudley and James's single roll, in a ball in a vacuum, at Rm = 160."""
    solver, ball, _ = in_vacuum(settings, (0.52, 0.78, 1, 1.9, 7), dudley_james_flow)
    (mode,), exact = solver.modes(1), 0.3131516 + 34.843593j
    settings.picture(
        "dudley_james.png", mode.real["B"], title="The Dudley-James dynamo", body=ball, lines=30
    )
    return [
        Figure("growth rate", mode.rate.real, f"{exact.real}, and positive", (0, np.inf)),
        Figure("frequency", mode.rate.imag, str(exact.imag)),
        Figure.below("relative error of the complex rate", abs(mode.rate / exact - 1), 2e-3),
        Figure.below("residual", mode.residual, 1e-6),
    ]


def bubble(settings: Settings) -> list[Figure]:
    """The steady flow in a rotating bubble whose surface moves, at an Ekman number of 1e-3."""
    mesh = cubed_ball(settings, (0.65, 0.9, 1), settings.resolution)
    u, x, along = settings.field(mesh, "u"), ufl.SpatialCoordinate(mesh), ufl.unit_vector(0, 3)
    solver = MHDSolver(
        u,
        settings.field(mesh),
        viscosity=0.01,
        resistivity=0.0,
        force=-ufl.cross(ufl.as_vector([0, 0, 20.0]), u),
        walls=Velocity((1.5 / np.pi) ** 0.5 * (x[0] * x / ufl.dot(x, x) - along)),
    )
    solver.steady(tolerance=1e-7)
    settings.picture("bubble.png", u, title="The rotating bubble")
    energy = solver.diagnostics()["kinetic_energy"]
    return [Figure.near("kinetic energy", energy, 0.06183075, 1e-3), *steady_divergence(solver)]


VACUUM = Case(vacuum, {"hexahedron": (4, 2)})
ALPHA_SQUARED = Case(alpha_squared, {"hexahedron": (4, 2)})
DUDLEY_JAMES = Case(dudley_james, {"hexahedron": (4, 2)})
BUBBLE = Case(bubble, {"hexahedron": (5, 2)})
