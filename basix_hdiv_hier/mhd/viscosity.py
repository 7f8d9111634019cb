"""The viscous term, -div(2 nu eps(u)), by symmetric interior penalty.

The normal component of u is continuous and zero on the walls, so only tangential jumps count.
"""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl import avg, dot, grad, inner, jump, sym

from ..elements import reference
from ..elements.spec import SIMPLICES
from ..meshes.facet_rule import FacetRule
from ..operators.hdiv_space import HdivSpace
from ..operators.materials import Material
from ..operators.operator import Operator
from ..operators.terms import PointValues, measure, tangential
from ..parallel import anywhere, largest


class Viscosity:
    """The form m (u, v) + gamma viscous(u, v).

    Args:
        space: The velocity's space.
        value: The coefficient nu.
        no_slip: `[cell, facet]`. The other walls are free of stress, which needs no term.
        cell_tags: The tags that `value` may refer to.

    Attributes:
        active: Whether nu is positive anywhere.
        rate: About the fastest rate at which the penalty damps a jump.
    """

    def __init__(
        self, space: HdivSpace, value: Any, no_slip: np.ndarray, cell_tags: MeshTags | None
    ):
        self._space, self._no_slip, geometry = space, no_slip, space.geometry
        self._degree = geometry.raised(2 * space.degree)
        rule = FacetRule(geometry, self._degree, slice(None))
        self._per_length = rule.measure / np.abs(rule.det)[:, None]
        inside = reference.quadrature(geometry.cell, self._degree)[0]
        self._inside, self._on_facets = (
            Material(value, "viscosity", geometry, points, cells, cell_tags)
            for points, cells in ((inside, rule.owned), (rule.points, slice(None)))
        )
        self._nu, self._facet_nu, self._sigma = (PointValues(geometry.mesh) for _ in range(3))
        self._m, self._gamma = (fem.Constant(geometry.mesh, np.float64(1)) for _ in range(2))
        self.revision, self.active, self.rate = 0, False, 0.0

    def update(self, t: float) -> None:
        self._inside.update(t)
        self._on_facets.update(t)
        revision = self._inside.revision + self._on_facets.revision
        if revision == self.revision:
            return
        self.revision, self.active = revision, self._inside.largest > 0
        self._nu.set(self._inside.values)
        self._facet_nu.set(self._on_facets.values)
        # nu times the constant of the trace inequality, with a margin.
        k, geometry = self._space.degree, self._space.geometry
        dim = geometry.dim
        constant = (dim + 1) * k * (k + dim - 1) if geometry.cell in SIMPLICES else 2 * (k + 1) ** 2
        sigma = constant * self._on_facets.values.max(axis=2, keepdims=True) * self._per_length
        self._sigma.set(sigma)
        self.rate = largest(geometry.comm, sigma * self._per_length) * k**2

    @property
    def largest_values(self) -> np.ndarray:
        """That of nu in each owned cell."""
        return self._inside.values.max(axis=(1, 2))

    def _in_cells(self) -> ufl.Form:
        u, v = self._space.arguments
        viscous = 2 * self._nu * inner(sym(grad(u)), sym(grad(v)))
        return (self._m * dot(u, v) + self._gamma * viscous) * self._space.dx

    def _over(self, facets: np.ndarray) -> ufl.Measure:
        return measure("ds", self._space.V.mesh, self._degree, np.argwhere(facets))

    @functools.cached_property
    def _whole(self) -> Operator:
        (u, v), mesh, sigma = self._space.arguments, self._space.V.mesh, self._sigma
        n, dS = ufl.FacetNormal(mesh), measure("dS", mesh, self._degree)

        def stress(w: Any) -> Any:
            return 2 * self._facet_nu * sym(grad(w))

        def consistency(w: Any, z: Any) -> Any:
            return dot(avg(stress(w)) * n("+"), jump(z))

        between = avg(sigma) * dot(jump(u), jump(v)) - consistency(u, v) - consistency(v, u)
        form = self._in_cells() + self._gamma * between * dS
        if anywhere(mesh.comm, self._no_slip.any()):
            wall = 2 * sigma * dot(u, v) - dot(stress(u) * n, v) - dot(stress(v) * n, u)
            form += self._gamma * wall * self._over(self._no_slip)
        return self._space.operator(form)

    def form(self, m: float, gamma: float) -> Operator:
        """The form with these factors, until the next call."""
        self._m.value, self._gamma.value = m, gamma
        return self._whole

    @functools.cached_property
    def _local(self) -> Operator:
        (u, v), n = self._space.arguments, ufl.FacetNormal(self._space.V.mesh)
        penalty = 0.5 * self._gamma * self._sigma * dot(tangential(u, n), v)
        everywhere = np.ones_like(self._no_slip)
        return self._space.operator(self._in_cells() + penalty * self._over(everywhere))

    def within_cells(self, gamma: float) -> Operator:
        """A stage's form with each cell's neighbours held at rest, for a preconditioner."""
        self._m.value, self._gamma.value = 1.0, gamma
        return self._local
