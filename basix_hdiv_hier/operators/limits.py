"""Each cell's own value of a coefficient that may jump on its boundary."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ..elements import reference
from ..meshes.geometry import Geometry
from ..parallel import largest
from .coefficients import members
from .materials import Piecewise

#: How far inside a cell a limit is taken, as a part of the way to its centre.
_HAIR = 1e-8


def may_switch(value: Any) -> bool:
    """Whether a coefficient may pick its branch by position, and so the wrong one on a facet."""
    if isinstance(value, ufl.core.expr.Expr):
        return ufl.algorithms.analysis.has_type(value, ufl.classes.Conditional)
    return callable(value) or any(map(may_switch, members(value)))


class Limits:
    """A coefficient's `values` on cells' boundaries, as limits from inside.

    Args:
        at: Makes the coefficient at some reference points.
        points: Those where it is wanted.
        geometry: The mesh.
        probes: The points at which to look for a jump; None if there can be none.
    """

    def __init__(
        self,
        at: Callable[[np.ndarray], Piecewise],
        points: np.ndarray,
        geometry: Geometry,
        probes: slice | None,
    ):
        self._at, self._comm, self._probes = at, geometry.comm, probes
        self._moved = points + _HAIR * (reference.vertices(geometry.cell).mean(axis=0) - points)
        self._plain = at(points)
        self._probe = None if probes is None else at(self._moved[probes])
        self.revision = 0

    @functools.cached_property
    def _inner(self) -> Piecewise:
        assert self._probe is not None
        return self._probe if self._probes == slice(None) else self._at(self._moved)

    def update(self, t: float) -> None:
        parts = [self._plain] if self._probe is None else [self._plain, self._probe]
        for part in parts:
            part.update(t)
        revision = sum(part.revision for part in parts)
        if revision == self.revision:
            return
        values = self._plain.values
        if self._probe is not None:
            probed = values if values.shape[2] == 1 else values[..., self._probes]
            tolerance = 100 * _HAIR * largest(self._comm, values)
            if largest(self._comm, probed - self._probe.values) > tolerance:
                self._inner.update(t)
                wrong = np.abs(values - self._inner.values).max(axis=1, keepdims=True) > tolerance
                values = np.where(wrong, self._inner.values, values)
        self.values, self.revision = values, revision
