"""The nonlinear terms of incompressible MHD, all from the induction equation's form.

With centred fluxes that form is

    c(u, B; C) = -(u x B, curl C) + sum over facets of <(u.n) {B} - (B.n) {u}, [C]>.

Induction is c(u, B; C), inertia c(v, u; u) and the Lorentz force c(v, B; B). Since c changes sign
with its first two arguments, together they conserve energy and cross helicity under any
quadrature. A penalty on the jumps of u and B then dissipates what the mesh cannot resolve.
"""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, curl, dot, inner, jump

from ..fields.solenoidal import HarmonicFields
from ..operators.at_points import AtPoints
from ..operators.hdiv_space import HdivSpace
from ..operators.operator import Operator
from ..operators.terms import Known, PointValues, cross, measure
from ..parallel import anywhere, largest
from .boundaries import Walls
from .courant import crossing_rate, stable_step


class Coupling:
    """Evaluates those terms.

    Args:
        velocity: The space of u.
        magnetic: The space of B.
        walls: The magnetic boundary.
        degree: The quadrature degree.
        mean: The uniform field that is added to B.
    """

    def __init__(
        self,
        velocity: HdivSpace,
        magnetic: HdivSpace,
        walls: Walls,
        degree: int,
        mean: fem.Constant,
    ):
        self._spaces, self._walls, geometry = (velocity, magnetic), walls, velocity.geometry
        _ = geometry.facets.neighbours  # Refuses a mesh without ghost cells now.
        self.degree = geometry.raised(degree)
        self._dx = measure("dx", geometry.mesh, self.degree)
        self._u, self._B, self._mean = Known(velocity.V), Known(magnetic.V), mean
        self._sliding = PointValues(geometry.mesh, 1, walls.cells)
        self._terms = functools.cache(self._build)

    @functools.cached_property
    def _carrying(self) -> Known:
        """B without the fields of trapped flux. Like the mean field, those carry no current."""
        return Known(self._spaces[1].V)

    def _build(self, trapped: bool, sliding: bool) -> list[Operator]:
        u, H, B = self._u, self._B + self._mean, self._carrying if trapped else self._B
        v, C = (space.arguments[1] for space in self._spaces)
        walls, dx, n = self._walls, self._dx, self._walls.n
        dS, un, Hn = (
            measure("dS", u.function_space.mesh, walls.degree),
            *(dot(avg(f), n("+")) for f in (u, H)),
        )
        speed = ufl.sqrt(un**2 + Hn**2)

        def carried(w: Any, wn: Any, f: Any) -> Any:
            """The facet part of c(v, w; f)."""
            return (dot(avg(w), jump(f)) * dot(avg(v), n("+")) - wn * dot(avg(v), jump(f))) * dS

        inertia = -dot(cross(u, curl(u)), v) * dx + carried(u, un, u)
        lorentz = -dot(cross(H, curl(B)), v) * dx + carried(H, Hn, B)
        induction = -inner(cross(u, H), curl(C)) * dx + dot(un * avg(H) - Hn * avg(u), jump(C)) * dS
        momentum = inertia - lorentz + speed / 2 * dot(jump(u), jump(v)) * dS
        induction += speed / 2 * dot(jump(B), jump(C)) * dS
        if sliding:
            crossing = self._sliding * dot(H, n)
            momentum += crossing * dot(B - walls.B, v) * walls.ds
            induction -= crossing * dot(u, C) * walls.ds
        if walls.gives_E:
            induction += dot(cross(n, walls.E), C) * walls.ds
        return [space.operator(form) for space, form in zip(self._spaces, (momentum, induction))]

    def _take(self, xs: list[np.ndarray]) -> None:
        for known, space, x in zip((self._u, self._B), self._spaces, xs):
            known.x.array[:] = space.dofs.halo.extend(x)

    def slide(self, facets: np.ndarray) -> None:
        """Set `[cell, facet]`, the free-slip walls with given tangential B."""
        self._slides = anywhere(self._spaces[0].comm, facets.any())
        if self._slides:
            self._sliding.set(self._walls.at_points(facets))

    def __call__(self, xs: list[np.ndarray], harmonic: HarmonicFields) -> list[np.ndarray]:
        """The functionals in the momentum and induction equations, for u and B."""
        self._take(xs)
        if harmonic.count:
            self._carrying.x.array[:] = self._spaces[1].dofs.halo.extend(
                harmonic.removed_from(xs[1])
            )
        momentum, induction = self._terms(harmonic.count > 0, self._slides)
        return [momentum(), harmonic.blind(induction())]

    @functools.cached_property
    def _product(self) -> Operator:
        velocity = self._spaces[0]
        return velocity.operator(dot(self._B, velocity.arguments[1]) * self._dx)

    def cross_helicity(self, xs: list[np.ndarray]) -> float:
        self._take(xs)
        return self._spaces[0].comm.allreduce(float(xs[0] @ self._product()))

    def kinetic_density(self, xs: list[np.ndarray]) -> np.ndarray:
        """|u|^2 / 2 at the points of the rule of `degree`."""
        self._take(xs)
        return AtPoints(dot(self._u, self._u) / 2, self._spaces[0].geometry, self.degree)()

    @functools.cached_property
    def _rates(self) -> AtPoints:
        geometry, H = self._spaces[0].geometry, self._B + self._mean
        rates = (crossing_rate(geometry, self._u + sign * H) for sign in (1, -1))
        return AtPoints(ufl.max_value(*rates), geometry, self.degree)

    def max_step(self, xs: list[np.ndarray]) -> float:
        """A bound on the explicit step for the Alfven waves, which travel at u + H and u - H."""
        self._take(xs)
        rate = largest(self._spaces[0].comm, self._rates())
        return min(stable_step(space, rate) for space in self._spaces)
