"""The Orszag-Tang vortex."""

import numpy as np
from scipy.integrate import cumulative_simpson

from .. import MHDSolver, from_potential, periodic_box
from ..io.charts import Panel
from .case import Case, Figure, Settings, divergence_figures


def vortex(settings: Settings, diffusivity: float = 0.005) -> MHDSolver:
    mesh = periodic_box(
        settings.comm, [[0, 0], [2 * np.pi] * 2], [settings.resolution] * 2, settings.cell
    )
    u, B = settings.field(mesh, "u"), settings.field(mesh)
    from_potential(u, lambda x: 2 * np.sin(x[1]) - 2 * np.cos(x[0]))
    from_potential(B, lambda x: np.cos(2 * x[1]) - 2 * np.cos(x[0]))
    return MHDSolver(
        u, B, viscosity=diffusivity, resistivity=diffusivity, dt=None, scheme="explicit"
    )


def orszag_tang(settings: Settings) -> list[Figure]:
    """The Orszag-Tang vortex forms current sheets, at nu = eta = 0.005."""
    solver = vortex(settings)
    history = settings.run(solver, 1.0, "Orszag-Tang", every=max(1, settings.resolution // 10))
    t, kinetic, magnetic = history["t"], history["kinetic_energy"], history["magnetic_energy"]
    energy = kinetic + magnetic
    lost = cumulative_simpson(history["ohmic_loss"] + history["viscous_loss"], x=t, initial=0)
    settings.picture(
        "orszag_tang.png",
        solver.B,
        colour="curl",
        title="Orszag-Tang vortex: current and field lines at t = 1",
        pixels=480,
    )
    budget = {
        "kinetic": (t, kinetic),
        "magnetic": (t, magnetic),
        "heat": (t, lost),
        "sum": (t, energy + lost, "k"),
    }
    divergences = {f"div {name}": (t, history[f"relative_div_{name}"]) for name in "uB"}
    settings.chart(
        "orszag_tang_budget.png",
        Panel("Energy budget", "t", "energy", budget),
        Panel("Divergence", "t", "largest relative value in a cell", divergences, "semilogy"),
    )
    return [
        Figure.near("initial energy", energy[0], 16 * np.pi**2, 1e-3),
        Figure.near(
            "initial |cross helicity|", abs(history["cross_helicity"][0]), 8 * np.pi**2, 1e-3
        ),
        Figure.below("largest rise of the energy", np.diff(energy).max() / energy[0], 0),
        Figure.near("energy + heat at t = 1", energy[-1] + lost[-1], 16 * np.pi**2, 1e-2),
        *divergence_figures(history),
    ]


ORSZAG_TANG = Case(orszag_tang, {"quadrilateral": (4, 40), "triangle": (3, 32)})
