"""A given velocity, of which each cell sees its own limit on a facet."""

import functools
from typing import Any

import numpy as np

from ..meshes.facet_rule import SkeletonRule
from ..meshes.geometry import Geometry
from ..operators.limits import Limits, may_switch
from ..operators.materials import Piecewise
from ..parallel import anywhere, largest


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
        self._geometry, self._switches = geometry, may_switch(value)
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
