"""Verification cases, each of which runs by name and reports figures beside their references."""

from .. import meshes  # noqa: F401  Loads MPI first, and says how to get DOLFINx.
from . import (
    conditions,
    decay,
    ducts,
    dynamo,
    flows,
    hydrodynamics,
    orszag_tang,
    spheres,
    stability,
    transport,
)
from .case import Case, Figure, Settings

CASES: dict[str, Case] = {
    "induction": transport.INDUCTION,
    "hump": transport.HUMP,
    "field-loop": transport.FIELD_LOOP,
    "box-decay": decay.BOX,
    "l-shape": decay.L_SHAPE,
    "ball": decay.BALL,
    "roberts": dynamo.ROBERTS,
    "manufactured": flows.MANUFACTURED,
    "alfven-wave": flows.ALFVEN_WAVE,
    "hartmann": flows.HARTMANN,
    "orszag-tang": orszag_tang.ORSZAG_TANG,
    "conditions": conditions.CONDITIONS,
    "cavity": hydrodynamics.CAVITY,
    "cylinder": hydrodynamics.CYLINDER,
    "shercliff": ducts.SHERCLIFF,
    "hunt": ducts.HUNT,
    "shercliff-5000": ducts.SHERCLIFF_5000,
    "hunt-5000": ducts.HUNT_5000,
    "thick-wall": ducts.THICK_WALL,
    "fringe": ducts.FRINGE,
    "vacuum": spheres.VACUUM,
    "alpha-squared": spheres.ALPHA_SQUARED,
    "dudley-james": spheres.DUDLEY_JAMES,
    "roberts-modes": dynamo.ROBERTS_MODES,
    "tearing": stability.TEARING,
    "convection": stability.CONVECTION,
    "heated-cavity": stability.HEATED_CAVITY,
    "bubble": spheres.BUBBLE,
}

__all__ = ["CASES", "Case", "Figure", "Settings"]
