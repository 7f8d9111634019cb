"""A given velocity, of which each cell sees its own limit on a facet."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl

from ..elements import reference
from ..meshes.facet_rule import SkeletonRule
from ..meshes.geometry import Geometry
from ..operators.materials import Piecewise
from ..parallel import anywhere, largest

#: How far inside a cell a limit is taken, as a part of the way to its centre.
_HAIR = 1e-8


def _may_switch(value: Any) -> bool:
    """Whether a coefficient may pick its branch by position, and so the wrong one on a facet."""
    if isinstance(value, (Mapping, list, tuple)):
        return any(map(_may_switch, value.values() if isinstance(value, Mapping) else value))
    if isinstance(value, ufl.core.expr.Expr):
        return ufl.algorithms.analysis.has_type(value, ufl.classes.Conditional)
    return callable(value)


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


class GivenFlow:
    """The velocity at quadrature points.

    Attributes:
        inside: Its values at the points of `rule`.
        on_facets: Each cell's own at those of `skeleton`, ghost cells included.
        jumping: `[cell, facet]`, where the two sides differ.
        jumps: Whether they do anywhere.
    """

    def __init__(
        self, geometry: Geometry, value: Any, cell_tags: Any, degree: int, facet_degree: int
    ):
        self.rule, self.skeleton = geometry.rule(degree), SkeletonRule(geometry, facet_degree)
        self._geometry, self._switches = geometry, _may_switch(value)
        self._at = functools.partial(
            Piecewise, value, "velocity", geometry.dim, geometry, cell_tags=cell_tags
        )
        self._inside = self._at(self.rule.points, self.rule.cells)
        self._on_facets = self.limits(self.skeleton.points, slice(None), self.skeleton.per_facet)
        self.revision = 0

    def limits(self, points: np.ndarray, cells: slice, stride: int | None = None) -> Limits:
        """Its values at other points, of which every stride-th is searched for a jump."""
        probes = slice(None, None, stride) if self._switches else None
        return Limits(functools.partial(self._at, cells=cells), points, self._geometry, probes)

    def update(self, t: float) -> None:
        self._inside.update(t)
        self._on_facets.update(t)
        revision = self._inside.revision + self._on_facets.revision
        if revision == self.revision:
            return
        self.inside, self.on_facets = self._inside.values, self._on_facets.values
        skeleton, comm = self.skeleton, self._geometry.comm
        jump = np.abs(self.on_facets[skeleton.owned] - skeleton.across(self.on_facets)).max(axis=1)
        jump = jump.reshape(-1, skeleton.num_facets, skeleton.per_facet).max(axis=2)
        self.jumping = jump > 1e-10 * largest(comm, self.on_facets)
        self.jumps, self.revision = anywhere(comm, self.jumping.any()), revision
