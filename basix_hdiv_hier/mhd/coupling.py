"""The nonlinear terms of incompressible MHD, all from the induction equation's form.

With centred fluxes that form is

    c(u, B; C) = -(u x B, curl C) + sum over facets of <(u.n) {B} - (B.n) {u}, [C]>.

Induction is c(u, B; C), inertia c(v, u; u) and the Lorentz force c(v, B; B). Since c changes sign
with its first two arguments, together they conserve energy and cross helicity under any
quadrature. A penalty on the jumps of u and B then dissipates what the mesh cannot resolve.

That penalty goes with the speed of the waves across a facet. Where resistivity damps Alfven waves
within a cell, as in a liquid metal, their part fades from the penalty of u, which would lock it.
It fades from that of B where both cells damp them well within their depth. It adds nothing there,
and across the slanted facets of thin cells it is too stiff to iterate on.
"""

import functools
from typing import Any

import numpy as np
import ufl
from ufl import avg, curl, dot, inner, jump

from ..meshes.halo import Halo
from ..operators.at_points import AtPoints
from ..operators.hdiv_space import HdivSpace
from ..operators.nonlinear import Nonlinear
from ..operators.operator import Operator
from ..operators.terms import Known, PointValues, cross, measure, tangential
from ..parallel import anywhere, largest
from .boundaries import Walls
from .courant import crossing_rate
from .flow import Flow
from .mean_field import MeanField
from .resistivity import Resistivity
from .state import State

#: Keeps the derivative of a speed finite where that is zero.
_TINY = 1e-150


class Coupling:
    """Evaluates those terms.

    Args:
        velocity: The space that tests the momentum equation.
        state: The fields.
        flow: u.
        resistivity: That of B, with its space.
        walls: The magnetic boundary.
        degree: The quadrature degree.
        mean: The field that is added to B.

    Attributes:
        stuck: `[cell, facet]`, where viscosity holds the fluid to the wall.
    """

    def __init__(
        self,
        velocity: HdivSpace,
        state: State,
        flow: Flow,
        resistivity: Resistivity,
        walls: Walls,
        degree: int,
        mean: MeanField,
    ):
        self._spaces, geometry = (velocity, resistivity.hdiv), velocity.geometry
        self.velocity = velocity
        self._flow, self._resistivity, self._walls, self._mean = flow, resistivity, walls, mean
        _ = geometry.facets.neighbours  # Refuses a mesh without ghost cells now.
        self.degree, self._dx = degree, measure("dx", geometry.mesh, degree)
        self.state, self._u, self._B = state, state.known["u"], state.known["B"]
        self._stuck, self._ideal = walls.data(), walls.data()
        #: For each cell, its width and eta times the degree.
        self._sizes = PointValues(geometry.mesh, 2)
        self._g = flow.wall_velocity.at[walls.degree] if flow.wall_velocity else None
        self._followed: tuple[bool, int] | None = None
        self._terms = functools.cache(self._build)

    def follow(self, viscous: bool) -> None:
        """Take up a change of the resistivity, or of whether there is viscosity."""
        resistivity, walls, geometry = self._resistivity, self._walls, self._spaces[0].geometry
        if self._followed == (viscous, resistivity.revision):
            return
        self._followed, flow = (viscous, resistivity.revision), self._flow.walls
        self.stuck = flow.no_slip & viscous | flow.solid[:, None]
        self._slides = anywhere(
            geometry.comm, ((walls.tangential | walls.inflow | walls.thin) & ~self.stuck).any()
        )
        self._stuck.set(walls.at_points(self.stuck))
        self._ideal.set(walls.at_points(resistivity.ideal))
        halo = Halo(geometry.mesh.topology.index_map(geometry.dim))
        sizes = (
            geometry.volumes ** (1 / geometry.dim),
            self.velocity.degree * np.minimum(resistivity.least, 1e100),
        )
        self._sizes.set(np.stack([halo.extend(size) for size in sizes], axis=1)[..., None])

    @property
    def on_walls(self) -> tuple[Any, Any, Any]:
        """On the boundary: the velocity, the wall's own along it, and 1 where fluid may slip."""
        n, stuck = self._walls.n, self._stuck
        own = tangential(self._g, n) if self._g is not None else 0 * n
        return self._u + stuck * (own - tangential(self._u, n)), own, 1 - stuck

    def _inside(self, B: Known) -> tuple[ufl.Form, ufl.Form]:
        u, (v, C), n = self._u, (space.arguments[1] for space in self._spaces), self._walls.n
        H, facet_H = self._B + self._mean.inside, self._B + self._mean.on_facets
        dS, flow = measure("dS", u.function_space.mesh, self._walls.degree), self._flow.walls
        un, Hn = (dot(avg(f), n("+")) for f in (u, facet_H))

        def carried(w: Any, wn: Any, f: Any) -> Any:
            """The facet part of c(v, w; f)."""
            return dot(avg(w), jump(f)) * dot(avg(v), n("+")) - wn * dot(avg(v), jump(f))

        def penalty(f: Any, test: Any, damping: Any) -> Any:
            waves = Hn**2 * (Hn**2 / (Hn**2 + damping**2 + _TINY))
            return ufl.sqrt(un**2 + waves + _TINY) / 2 * dot(jump(f), jump(test))

        width, eta = self._sizes
        across = avg(crossing_rate(self.velocity.geometry, n)) * ufl.min_value(eta("+"), eta("-"))
        inertia_and_lorentz = cross(H, curl(B)) - cross(u, curl(u))
        momentum = carried(u, un, u) - carried(facet_H, Hn, B) + penalty(u, v, avg(eta / width))
        induction = dot(un * avg(facet_H) - Hn * avg(u), jump(C)) + penalty(B, C, across / 10)
        return (
            flow.fluid * dot(inertia_and_lorentz, v) * self._dx + flow.between * momentum * dS,
            -inner(cross(u, H), curl(C)) * self._dx + flow.between * induction * dS,
        )

    def _boundary(self, B: Known) -> tuple[Any, Any]:
        """The integrands where fluid moves along the boundary or through it."""
        walls, flow, n, u = self._walls, self._flow.walls, self._walls.n, self._u
        (v, C), (trace, own, free) = (space.arguments[1] for space in self._spaces), self.on_walls
        H = self._B + self._mean.on_facets
        un, Hn, inward = dot(u, n), dot(H, n), ufl.min_value(dot(u, n), 0)
        given, electric = map(walls.indicator, (walls.tangential | walls.inflow, walls.electric))
        gap = B - walls.B
        # The force on the surface current that a gap is. An ideal fluid that outruns all waves
        # takes its field along, and knows nothing of the given one.
        felt = given * free * (1 - self._ideal * ufl.conditional(un > abs(Hn), 1, 0))
        momentum = -felt * inner(cross(v, H), cross(n, gap))
        flux = un * H - Hn * trace
        if not flow.flows:
            return momentum + dot(u, u) / 2 * dot(v, n), (1 - electric) * dot(flux, C)
        outlet = walls.indicator(flow.outflow)
        # On an outlet, fluid that comes back brings no kinetic energy.
        entering = outlet * u / 2 + (1 - outlet) * (tangential(u, n) - own)
        momentum += dot(dot(u, u) / 2 * n - inward * entering, v)
        leaving = electric * self._ideal * ufl.conditional(un > 0, 1, 0)
        gap = given * tangential(gap, n) + walls.indicator(walls.inflow) * dot(gap, n) * n
        flux = (1 - electric + leaving) * flux - inward * gap - leaving * cross(n, walls.E)
        return momentum, dot(flux, C)

    def _build(self, moves: bool) -> Nonlinear:
        carrying, walls = self.state.carrying, self._walls
        momentum, induction = self._inside(carrying)
        if moves:
            on_u, on_B = self._boundary(carrying)
            momentum, induction = momentum + on_u * walls.ds, induction + on_B * walls.ds
        if moves and self._flow.walls.has_solid:
            normal = dot(self._u, self._u) / 2 * dot(self.velocity.arguments[1], walls.n)
            momentum += normal * self._flow.walls.over_interface(walls.degree)
        if walls.gives_E:
            induction += dot(cross(walls.n, walls.E), self._spaces[1].arguments[1]) * walls.ds
        return Nonlinear(
            self._spaces[0].geometry, self.state.variables, {"u": momentum, "B": induction}
        )

    def terms(self, walls_too: bool = False) -> Nonlinear:
        """The forms. `walls_too` makes them right for test functions with a flux through walls."""
        return self._terms(walls_too or self._slides or self._flow.walls.flows)

    @functools.cached_property
    def _product(self) -> Operator:
        velocity = self._spaces[0]
        return velocity.operator(dot(self._B, velocity.arguments[1]) * self._dx)

    def cross_helicity(self, u: np.ndarray) -> float:
        return self._spaces[0].comm.allreduce(float(u @ self._product()))

    def kinetic_density(self) -> np.ndarray:
        """|u|^2 / 2 at the points of the rule of `degree`."""
        return AtPoints(dot(self._u, self._u) / 2, self._spaces[0].geometry, self.degree)()

    @functools.cached_property
    def _rates(self) -> AtPoints:
        geometry, H = self._spaces[0].geometry, self._B + self._mean.inside
        rates = (crossing_rate(geometry, self._u + sign * H) for sign in (1, -1))
        return AtPoints(self._flow.walls.fluid * ufl.max_value(*rates), geometry, self.degree)

    def crossing_rate(self) -> float:
        """The largest of the Alfven waves, which travel at u + H and u - H."""
        return largest(self._spaces[0].comm, self._rates())

    def speeds(self) -> tuple[float, float]:
        """The largest |u|, and the largest |H| in the fluid."""
        geometry, H = self._spaces[0].geometry, self._B + self._mean.inside
        squares = (
            AtPoints(self._flow.walls.fluid * dot(w, w), geometry, self.degree)()
            for w in (self._u, H)
        )
        flow, waves = (largest(geometry.comm, square) ** 0.5 for square in squares)
        return flow, waves
