"""The viscous term, -div(2 nu eps(u)), by symmetric interior penalty.

The normal component of u is continuous, and given on walls, so only tangential jumps count.
"""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl import avg, dot, grad, inner, jump, sym

from ..operators.hdiv_space import HdivSpace
from ..operators.operator import Operator
from ..operators.terms import Known, PointValues, cell_test, measure, tangential
from ..parallel import anywhere, total
from .diffusivity import InteriorPenalty
from .flow_walls import FlowWalls
from .outlet import Outlet


def rule_degree(space: HdivSpace) -> int:
    return space.geometry.raised(2 * space.degree)


class Viscosity(InteriorPenalty):
    """The form m (u, v) + gamma viscous(u, v), but for the terms of its `outlet`.

    Args:
        space: The velocity's space.
        value: The coefficient nu.
        walls: The fluid's boundary. Free-slip walls have no stress, which needs no term.
        cell_tags: The tags that `value` may refer to.
        g: The velocity of the walls at the rule of `rule_degree`, if any move.
    """

    def __init__(
        self,
        space: HdivSpace,
        value: Any,
        walls: FlowWalls,
        cell_tags: MeshTags | None,
        g: PointValues | None = None,
    ):
        degree, geometry = rule_degree(space), space.geometry
        super().__init__(space, value, "viscosity", degree, cell_tags, walls.ghosted_solid)
        self._walls, self._g, self._n = walls, g, ufl.FacetNormal(geometry.mesh)
        self.outlet = None
        if walls.has_outlet:
            self.outlet = Outlet(space, walls, self._on_facet, self._over(walls.outflow))

    def update(self, t: float) -> None:
        if self._follow(t) and self.outlet:
            self.outlet.update()

    def _stress(self, w: Any) -> Any:
        return 2 * self._on_facet * sym(grad(w))

    def _in_cells(self) -> ufl.Form:
        u, v = self._space.arguments
        viscous = 2 * self._in_cell * inner(sym(grad(u)), sym(grad(v)))
        return (self._m * dot(u, v) + self._gamma * viscous) * self._space.dx

    def _over(self, facets: np.ndarray) -> ufl.Measure:
        return measure("ds", self._space.V.mesh, self._degree, np.argwhere(facets))

    def _drag(self, w: Any) -> Any:
        """The traction of w along a wall at rest, as the scheme has it."""
        return tangential(2 * self._sigma * w - self._stress(w) * self._n, self._n)

    @functools.cached_property
    def _whole(self) -> Operator:
        (u, v), mesh, n, walls = self._space.arguments, self._space.V.mesh, self._n, self._walls

        def consistency(w: Any, z: Any) -> Any:
            return dot(avg(self._stress(w)) * n("+"), jump(z))

        between = avg(self._sigma) * dot(jump(u), jump(v)) - consistency(u, v) - consistency(v, u)
        dS = measure("dS", mesh, self._degree)
        form = self._in_cells() + self._gamma * walls.between * between * dS
        if anywhere(mesh.comm, walls.no_slip.any()):
            wall = dot(self._drag(u), v) - dot(self._stress(v) * n, tangential(u, n))
            form += self._gamma * wall * self._over(walls.no_slip)
        return self._operator(form)

    @functools.cached_property
    def _moving(self) -> Operator:
        v = self._space.arguments[1]
        return self._space.operator(dot(self._drag(v), self._g) * self._over(self._walls.moving))

    def load(self) -> np.ndarray | float:
        """What moving walls add to the right-hand side."""
        return self._moving() if self.active and self._g is not None else 0.0

    @functools.cached_property
    def _penalty_of_g(self) -> Operator:
        square = 2 * self._sigma * dot(tangential(self._g, self._n), self._g)
        form = square * cell_test(self._space.V.mesh) * self._over(self._walls.moving)
        return Operator(form, self._space.geometry)

    def loss(self, x: np.ndarray) -> float:
        """The integral of 2 nu |eps(u)|^2, with the scheme's terms on jumps."""
        if not self.active:
            return 0.0
        form, comm = self.form(0.0, 1.0), self._space.comm
        loss = total(comm, x @ (form(x) - 2 * self.load()))
        return loss if self._g is None else loss + total(comm, self._penalty_of_g())

    def friction(self, x: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """The force of the fluid along the walls in `[cell, facet]`."""
        space, facets = self._space, facets & self._walls.no_slip
        result, u = np.zeros(space.geometry.dim), Known(space.V)
        if self.active and anywhere(space.comm, facets.any()):
            u.x.array[:] = space.dofs.halo.extend(x)
            drag, direction = self._drag(u), fem.Constant(space.V.mesh, result.copy())
            if self._g is not None:
                drag -= 2 * self._sigma * tangential(self._g, self._n)
            form = dot(drag, direction) * cell_test(space.V.mesh) * self._over(facets)
            operator = Operator(form, space.geometry)
            for i, direction.value in enumerate(np.eye(len(result))):
                result[i] = total(space.comm, operator())
        return result

    @functools.cached_property
    def _local(self) -> Operator:
        u, v = self._space.arguments
        penalty = 0.5 * self._gamma * self._sigma * dot(tangential(u, self._n), v)
        everywhere = np.ones_like(self._walls.no_slip)
        return self._space.operator(self._in_cells() + penalty * self._over(everywhere))

    def within_cells(self, gamma: float) -> Operator:
        """A stage's form with each cell's neighbours held at rest, for a preconditioner."""
        self._m.value, self._gamma.value = 1.0, gamma
        return self._local
