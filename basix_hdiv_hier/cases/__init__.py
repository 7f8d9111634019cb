"""Verification cases, each of which runs by name and reports figures beside their references."""

from .. import meshes  # noqa: F401  Loads MPI first, and says how to get DOLFINx.
from . import decay, dynamo, flows, orszag_tang, transport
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
}

__all__ = ["CASES", "Case", "Figure", "Settings"]
