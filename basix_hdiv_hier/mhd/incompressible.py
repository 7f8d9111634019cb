"""Viscous, resistive, incompressible MHD in Alfven units."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..fields.cleaning import CleaningReport
from ..fields.interpolation import check_quadrature_degree
from ..fields.solenoidal import SolenoidalMass
from ..fields.state import Field
from ..operators.checks import space_of
from ..operators.coefficients import Coefficient
from ..operators.hdiv_space import HdivSpace
from ..parallel import collective, total
from ..stepping.equation import Vectors
from ..stepping.newton import Newton
from .boundaries import Walls, by_facet
from .coupling import Coupling
from .magnetic_solves import MagneticEquation
from .momentum import MomentumEquation
from .pressure import pressure_from
from .solver import MagneticSolver


class MHDSolver(MagneticSolver):
    """Solves, with div u = 0 and div B = 0 inside every stage and with H = B + mean_field,

        du/dt + u.grad u + grad p = (curl B) x H + div(2 nu eps(u)) + force,
        dB/dt = curl(u x H - eta curl B) + source.

    The coefficients, and the arguments that are not listed here, are as for `InductionSolver`.

    Args:
        u: The initial velocity, in one of our conforming elements, with no flow through the
            walls. It is cleaned now, as `velocity_cleaning` reports, and updated in place.
        B: The initial magnetic field, without the mean field; likewise.
        viscosity: nu, which may be zero, or a mapping from cell tags to its values.
        force: The body force.
        mean_field: A uniform vector, as numbers or a `Constant`. The boundary conditions and the
            diagnostics refer to B without it.
        walls: "no-slip" or "free-slip", or a mapping from facet tags to those. The rest of the
            boundary is no-slip.
        scheme: As for `InductionSolver`; "explicit" keeps viscosity and resistivity implicit.
    """

    def __init__(
        self,
        u: fem.Function,
        B: fem.Function,
        *,
        viscosity: Any,
        resistivity: Any,
        dt: float | fem.Constant | None,
        force: Any = None,
        source: Any = None,
        mean_field: Any = None,
        walls: str | Mapping[Any, str] = "no-slip",
        boundaries: Any = None,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        scheme: str = "sdirk2",
        cfl: float = 0.9,
        t: float | None = None,
        time: fem.Constant | None = None,
        quadrature_degree: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ):
        super().__init__(dt, scheme, cfl, t, time)
        self._facet_tags = facet_tags
        check_quadrature_degree(quadrature_degree)
        if space_of(u).mesh is not space_of(B).mesh:
            raise ValueError("u and B must be on the same mesh.")
        if u is B:
            raise ValueError("u and B must be two functions, not the same one.")
        velocity = Field(u, "u", "MHDSolver")
        magnetic = Field(B, "B", "MHDSolver", beside=velocity)
        geometry, options = velocity.space.geometry, petsc_options or {}

        self._no_slip = geometry.facets.exterior.copy()
        for kind, mask in by_facet(geometry.facets, walls, facet_tags, "walls"):
            if kind not in ("no-slip", "free-slip"):
                raise ValueError(f"A wall must be 'no-slip' or 'free-slip', not {kind!r}.")
            self._no_slip[mask] = kind == "no-slip"
        if callable(mean_field) and not isinstance(mean_field, fem.Constant):
            raise TypeError("mean_field must be uniform: numbers or a Constant.")
        self._mean_field = Coefficient(
            mean_field, "mean_field", geometry.dim, geometry, np.zeros((1, geometry.dim))
        )

        k = max(velocity.space.degree, magnetic.space.degree)
        self._degree = max(quadrature_degree or 3 * k, 2 * k)
        self._walls = Walls(magnetic.space, boundaries, facet_tags, self._degree)
        self._momentum_on = functools.partial(
            MomentumEquation,
            viscosity=viscosity,
            force=force,
            no_slip=self._no_slip,
            cell_tags=cell_tags,
            options=options,
        )
        self._momentum = self._momentum_on(velocity.space)
        self._magnetic = MagneticEquation(
            magnetic, self._walls, None, resistivity, source, cell_tags, options
        )
        self._mean = fem.Constant(geometry.mesh, np.zeros(geometry.dim))
        self._coupling = Coupling(
            velocity.space, magnetic.space, self._walls, self._degree, self._mean
        )
        self._fields, self._equations = [velocity, magnetic], [self._momentum, self._magnetic]
        self._newton = Newton(self._equations)
        self.u, self.B = u, B
        self._start()

    @property
    def velocity_cleaning(self) -> CleaningReport:
        """The report of the last cleaning of u."""
        return self._reports["u"]

    def _update(self, t: float) -> None:
        super()._update(t)
        with collective(self._magnetic.comm):
            self._mean.value[:] = self._mean_field.evaluate(np.zeros(1, dtype=int))[0, :, 0]
        stuck = self._no_slip & self._momentum.viscosity.active
        self._sliding = (self._walls.tangential | self._walls.inflow) & ~stuck
        self._coupling.slide(self._sliding)

    def _transport(self, xs: Vectors) -> Vectors:
        return self._coupling(xs, self._magnetic.harmonic)

    def _jacobian(self, xs: Vectors) -> Callable[[Vectors], Vectors]:
        spaces, base = [field.space for field in self._fields], self._transport(xs)
        squares = sum(total(self._comm, x @ space.mass(x)) for space, x in zip(spaces, xs))
        h = 1e-6 * (squares + (self._mean.value**2).sum() * spaces[0].geometry.volume) ** 0.5

        def jacobian(vs: Vectors) -> Vectors:
            moved = self._transport([x + h * v for x, v in zip(xs, vs)])
            return [(a - b) / h for a, b in zip(moved, base)]

        return jacobian

    def _max_step(self, xs: Vectors) -> float:
        return self._coupling.max_step(xs)

    def _solve_equations(self, guesses: Vectors, loads: Vectors, gamma: float) -> Vectors:
        if self._magnetic.implicit:
            return self._newton.solve(self._transport, guesses, loads, gamma)
        return super()._solve_equations(guesses, loads, gamma)

    def diagnostics(self) -> dict[str, float]:
        """Those of `InductionSolver`, the same for u, and the integral of u.B."""
        values, comm = super().diagnostics(), self._magnetic.comm
        energy, worst, relative = self._fields[0].measure()
        xs, viscous = [field.x for field in self._fields], self._momentum.viscosity
        return values | {
            "kinetic_energy": energy,
            "viscous_loss": total(comm, xs[0] @ viscous.form(0.0, 1.0)(xs[0]))
            if viscous.active
            else 0.0,
            "cross_helicity": self._coupling.cross_helicity(xs),
            "max_cell_div_u": worst,
            "relative_div_u": relative,
        }

    @functools.cached_property
    def _pressure_terms(self) -> tuple[HdivSpace, MomentumEquation, Coupling, SolenoidalMass]:
        """The momentum equation on the space with divergence bubbles, and the solenoidal mass."""
        velocity, magnetic = (field.space for field in self._fields)
        whole = velocity.companion(solenoidal=False)
        coupling = Coupling(whole, magnetic, self._walls, self._degree, self._mean)
        return (
            whole,
            self._momentum_on(whole),
            coupling,
            SolenoidalMass(velocity, self._momentum.closed),
        )

    def pressure(self) -> fem.Function:
        """The pressure p now, as a DG function with zero mean in each piece of the mesh."""
        self._update(self._t)
        self._adopt_edits()
        whole, momentum, coupling, mass = self._pressure_terms
        velocity, magnetic = self._fields
        embedding = velocity.space.conversion_to(whole)

        def lift(x: np.ndarray) -> np.ndarray:
            return whole.dofs.join(velocity.space.dofs.owned.gather(x) @ embedding)

        momentum.update(self._t)
        xs = [lift(velocity.x), magnetic.x]
        coupling.slide(self._sliding)
        residual = coupling(xs, self._magnetic.harmonic)[0] - momentum.force.load
        if momentum.viscosity.active:
            residual += momentum.viscosity.form(0.0, 1.0)(xs[0])
        load = velocity.space.dofs.owned.scatter(whole.dofs.split(residual) @ embedding.T)
        residual -= whole.mass(lift(mass(load)))
        rule, kinetic = whole.geometry.rule(self._degree), coupling.kinetic_density(xs)
        return pressure_from(whole, velocity.cleaning.balance, residual, rule, kinetic)
