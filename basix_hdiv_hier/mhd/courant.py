"""A cheap bound on the explicit scheme's step, from how fast a velocity crosses cells."""

from typing import Any

import numpy as np
import ufl

from ..elements.spec import SIMPLICES
from ..meshes.geometry import Geometry
from ..operators.hdiv_space import HdivSpace


def crossing_rate(geometry: Geometry, velocity: Any) -> Any:
    """1 / time, for a flow along an edge."""
    local = ufl.JacobianInverse(geometry.mesh) * velocity
    rate = sum(abs(part) for part in local)
    return (rate + abs(sum(local))) / 2 if geometry.cell in SIMPLICES else rate


def stable_step(space: Any, rate: float) -> float:
    """The step for the largest such rate."""
    k, dim = space.degree, space.geometry.dim
    if not isinstance(space, HdivSpace):  # A scalar is like a tangential component.
        k = max(k, 1) if space.geometry.cell in SIMPLICES else k + 1
    # Bounds, within a factor of two, on the radii of upwind transport on uniform periodic meshes.
    radius = 1.1 * (k + dim - 1) * (k + 2) if space.geometry.cell in SIMPLICES else k * (k + 1)
    return 2.0 / (radius * rate) if rate > 0 else np.inf
