"""Viscous, resistive, incompressible MHD in Alfven units."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..fields.cleaning import CleaningReport
from ..fields.interpolation import check_quadrature_degree
from ..fields.state import Field
from ..meshes.tags import Tag
from ..operators.checks import space_of
from ..parallel import anywhere
from ..stepping.equation import Vectors, norms
from .boundaries import Walls
from .coupling import Coupling
from .current import Drive
from .flow import Flow
from .flow_walls import FlowWalls
from .magnetic_solves import MagneticEquation
from .mean_field import MeanField
from .momentum import MomentumEquation, MomentumTerms
from .pressure import Reactions
from .solver import MagneticSolver
from .stage_coupling import StageCoupling
from .wall_motion import WallMotion


class MHDSolver(MagneticSolver):
    """Solves, with div u = 0 and div B = 0 inside every stage and with H = B + mean_field,

        du/dt + u.grad u + grad p = (curl B) x H + div(2 nu eps(u)) + force,
        dB/dt = curl(u x H - eta curl B) + source.

    The coefficients, and the arguments that are not listed here, are as for `InductionSolver`.

    Args:
        u: The initial velocity, in one of our conforming elements, with no flow through closed
            walls. It is cleaned now, as `velocity_cleaning` reports, and updated in place. If it
            does not match the inlets, it gains the potential flow of an impulsive start.
        B: The initial magnetic field, without the mean field; likewise.
        viscosity: nu, which may be zero, or a mapping from cell tags to its values.
        force: The body force.
        mean_field: An applied field, with no curl and no divergence. The boundary conditions and
            the diagnostics refer to B without it.
        walls: "no-slip", "free-slip", "outflow" or `Velocity(g)`, or a mapping from facet tags to
            those. The rest of the boundary is no-slip.
        solid: One or more cell tags. Those cells carry current but no fluid.
        scheme: As for `InductionSolver`; "explicit" keeps viscosity and resistivity implicit.
    """

    def __init__(
        self,
        u: fem.Function,
        B: fem.Function,
        *,
        viscosity: Any,
        resistivity: Any,
        dt: Any = ...,
        force: Any = None,
        source: Any = None,
        mean_field: Any = None,
        walls: Any = "no-slip",
        boundaries: Any = None,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        scheme: str = "sdirk2",
        cfl: float = 0.9,
        t: float | None = None,
        time: fem.Constant | None = None,
        quadrature_degree: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        solid: Any = None,
    ):
        super().__init__(dt, scheme, cfl, t, time)
        self._facet_tags = facet_tags
        check_quadrature_degree(quadrature_degree)
        if space_of(u).mesh is not space_of(B).mesh:
            raise ValueError("u and B must be on the same mesh.")
        if u is B:
            raise ValueError("u and B must be two functions, not the same one.")
        magnetic, options = Field(B, "B", "MHDSolver"), petsc_options or {}
        geometry = magnetic.space.geometry
        self._flow = flow = Flow(
            u, FlowWalls(geometry, walls, facet_tags, solid, cell_tags), magnetic
        )

        k = max(flow.space.degree, magnetic.space.degree)
        degree = max(quadrature_degree or 3 * k, 2 * k)
        conditions, degree = (
            Walls(magnetic.space, boundaries, facet_tags, degree),
            geometry.raised(degree),
        )
        flow.follow_walls(conditions.degree)
        self._mean = mean = MeanField(mean_field, geometry, (degree, conditions.degree), time)
        self._terms_on = functools.partial(
            MomentumTerms, flow=flow, viscosity=viscosity, force=force, cell_tags=cell_tags
        )
        self._momentum = MomentumEquation(flow, self._terms_on(flow.space), options)
        self._magnetic = MagneticEquation(
            magnetic, conditions, None, resistivity, source, cell_tags, options
        )
        self._coupling = Coupling(
            flow.space, flow, self._magnetic.resistivity, conditions, degree, mean
        )
        self._motion = WallMotion(self._coupling, flow, self._magnetic, mean)
        self._fields, self._equations = [flow, magnetic], [self._momentum, self._magnetic]
        self._absent = dict.fromkeys(("u", "pressure"), flow.walls.solid)
        self.u, self.B = u, B
        self._start()

    @property
    def velocity_cleaning(self) -> CleaningReport:
        """The report of the last cleaning of u."""
        return self._reports["u"]

    def _update(self, t: float) -> None:
        super()._update(t)
        self._mean.update(t)
        self._coupling.follow(self._momentum.viscosity.active)

    def _transport(self, xs: Vectors) -> Vectors:
        return self._coupling(xs, self._magnetic.harmonic)

    def _jacobian(self, xs: Vectors) -> Callable[[Vectors], Vectors]:
        base, volume = self._transport(xs), self._flow.space.geometry.volume
        h = 1e-6 * np.linalg.norm([*norms(self._equations, xs), self._mean.size * volume**0.5])

        def jacobian(vs: Vectors) -> Vectors:
            moved = self._transport([x + h * v for x, v in zip(xs, vs)])
            return [(a - b) / h for a, b in zip(moved, base)]

        return jacobian

    def _max_step(self, xs: Vectors) -> float:
        return self._coupling.max_step(xs)

    def _couplings(self, zs: Vectors) -> StageCoupling | None:
        acts = self._motion.acts(zs[1][: self._magnetic.space.dofs.size])
        if not (acts or self._implicit):
            return None
        return StageCoupling(self._coupling, self._magnetic, self._motion if acts else None)

    @property
    def _passive(self) -> bool:
        return not (self._mean.size or self._magnetic.walls.gives_E)

    def _error_scales(self, sizes: np.ndarray) -> np.ndarray:
        """B counts by itself unless a mean field ties it to u, since it may be a dynamo's seed."""
        joint = np.hypot(*sizes)
        return np.array([joint, joint if self._mean.size else sizes[1]])

    def _drive(self) -> Drive:
        drive, xs = super()._drive(), [field.x for field in self._fields]
        if not self._motion.acts(xs[1]):
            return drive
        self._coupling.take(xs, self._magnetic.harmonic)
        return self._motion.added_to(drive)

    def _derived(self) -> dict[str, Callable[[], fem.Function]]:
        return super()._derived() | {"pressure": self.pressure}

    def diagnostics(self) -> dict[str, float]:
        """Those of `InductionSolver`, the same for u, and the integral of u.B."""
        values, xs = super().diagnostics(), [field.x for field in self._fields]
        energy, worst, relative = self._flow.measure()
        return values | {
            "kinetic_energy": energy,
            "viscous_loss": self._momentum.viscosity.loss(xs[0]),
            "cross_helicity": self._coupling.cross_helicity(xs),
            "max_cell_div_u": worst,
            "relative_div_u": relative,
        }

    @functools.cached_property
    def _whole(self) -> tuple[Reactions, WallMotion]:
        """The momentum equation on the space with divergence bubbles."""
        flow, magnetic, whole = self._flow, self._magnetic, self._flow.space.companion(False)
        arguments = magnetic.resistivity, magnetic.walls, self._coupling.degree, self._mean
        coupling = Coupling(whole, flow, *arguments)
        reactions = Reactions(flow, whole, self._terms_on(whole), coupling)
        return reactions, WallMotion(coupling, flow, magnetic, self._mean)

    def _reactions(self) -> Reactions:
        self._refresh()
        (reactions, motion), magnetic, given = self._whole, self._magnetic, self._flow.wall_velocity
        coupling, B, gamma = reactions.coupling, self._fields[1].x, self._steady_gamma()
        reactions.terms.update(self._t)
        coupling.follow(self._momentum.viscosity.active)
        e = self._current()[0] if motion.acts(B) else None
        coupling.take([reactions.lift(self._flow.x), B], magnetic.harmonic)
        terms = coupling.terms(magnetic.harmonic, walls_too=True)("u")
        if e is not None:
            terms += motion.force(magnetic.resistivity.space.dofs.join(e), gamma)
        dt = self._automatic_dt if self._dt is None else self.dt
        with self._clock():
            rate = (
                given.rate(self._t, dt or 1e-3, self._set_time)
                if given and not self._settled
                else None
            )
        reactions.find(terms, rate)
        return reactions

    def pressure(self) -> fem.Function:
        """The pressure p now, as a DG function.

        An outlet sets its level. Without one it has zero mean in each piece of the fluid.
        """
        return self._reactions().pressure()

    def wall_force(self, tag: Tag | Iterable[Tag]) -> np.ndarray:
        """That of the fluid's pressure and friction on the walls with a tag of `facet_tags`."""
        walls = self._flow.walls
        facets = walls.geometry.facets.with_tag(self._facet_tags, tag) & ~walls.solid[:, None]
        if anywhere(self._comm, (facets & ~walls.closed).any()) or not anywhere(
            self._comm, facets.any()
        ):
            raise ValueError(
                f"Tag {tag!r} marks facets that are not a wall of the fluid: within it, on an "
                "outlet, or away from it."
            )
        return self._reactions().force(facets)

    def flow_rate(self, tag: Tag | Iterable[Tag], direction: npt.ArrayLike | None = None) -> float:
        """The flux of u through tagged facets, with the arguments of `flux`."""
        return self._flow.flux(self._facet_tags, tag, direction)
