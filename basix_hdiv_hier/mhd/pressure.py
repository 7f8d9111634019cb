"""Recover the pressure, which the solenoidal test functions never see, and the forces on walls.

Both are what the momentum equation leaves on other test functions: those with a divergence, and
those with a flux through a wall. So the forces on all walls balance the others exactly.
"""

import numpy as np
from dolfinx import fem

from ..elements import reference
from ..elements.basis import DIVERGENCE_BUBBLE
from ..elements.catalogue import basis_of
from ..fields.broken import broken_function
from ..meshes.facet_rule import FacetRule
from ..meshes.geometry import CellRule
from ..operators.hdiv_space import HdivSpace
from ..parallel import total
from .coupling import Coupling
from .flow import Flow
from .momentum import MomentumTerms
from .wall_velocity import normal_part


class Reactions:
    """The momentum equation on the space with divergence bubbles.

    Args:
        flow: u.
        whole: That space.
        terms: Viscosity and the force on it.
        coupling: The nonlinear terms on it.
    """

    def __init__(self, flow: Flow, whole: HdivSpace, terms: MomentumTerms, coupling: Coupling):
        self._flow, self._space, self.terms, self.coupling = flow, whole, terms, coupling
        self._embedding = flow.space.conversion_to(whole)

    def lift(self, x: np.ndarray) -> np.ndarray:
        return self._space.dofs.join(self._flow.space.dofs.owned.gather(x) @ self._embedding)

    def find(self, nonlinear: np.ndarray, wall_rate: np.ndarray | None) -> None:
        """Evaluate the equation, with the du/dt that it gives.

        Args:
            nonlinear: The nonlinear terms, which `coupling` has just evaluated.
            wall_rate: That of the given flux, if it changes.
        """
        flow, space, viscosity = self._flow, self._space, self.terms.viscosity
        self._u = self.lift(flow.x)
        residual = nonlinear - self.terms.load()
        if viscosity.active:
            residual += viscosity.form(0.0, 1.0)(self._u)
            residual += viscosity.outlet(self._u) if viscosity.outlet else 0.0
        if wall_rate is not None:
            residual += space.mass(self.lift(flow.balanced(wall_rate, flow.walls.closed)))
        load = flow.space.dofs.owned.scatter(space.dofs.split(residual) @ self._embedding.T)
        self._residual = residual - space.mass(self.lift(flow.inverse_mass(load)))
        self._total, self._static = self._pressures()

    def _pressures(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's mean of p + |u|^2 / 2, and p in orthonormal polynomials."""
        space, walls = self._space, self._flow.walls
        geometry, facets, cell = space.geometry, space.geometry.facets, space.spec.cell
        degree, local = space.degree - 1, space.dofs.split(self._residual)
        # Each divergence bubble has one orthonormal polynomial as its divergence, so it reads off
        # one coefficient. A flux function reads off the jump of the cells' means.
        carriers = basis_of(space.spec).where(lambda f: f.group == DIVERGENCE_BUBBLE)
        divergence = reference.PolynomialSet(cell, space.degree).divergence()
        lower = reference.polynomial_degrees(cell, space.degree).max(axis=0) <= degree
        modes = np.tensordot(space.fields[carriers], divergence[lower], ((1, 2), (1, 2)))
        coefficients = (local[:, carriers] * geometry.orientation[:, None]) @ modes
        shares = local[:, space.flux_functions] * space.flux_signs
        means = self._flow.cleaning.balance.potential(2 * shares)

        rule = CellRule(geometry, self.coupling.degree)
        polynomials = reference.orthonormal(cell, degree, rule.points)[0]
        coefficients[:, 0] = means / polynomials[0, 0]
        coefficients -= (self.coupling.kinetic_density()[:, 0] * rule.weights) @ polynomials.T
        integrals = facets.piece_sums(rule.integrate((coefficients @ polynomials)[:, None]))
        outlets = facets.piece_sums(walls.outflow.sum(axis=1))
        gaps = facets.piece_sums(((shares - means[:, None]) * walls.outflow).sum(axis=1))
        level = np.where(
            outlets > 0,
            gaps / np.maximum(outlets, 1),
            -integrals / facets.piece_sums(geometry.volumes),
        )[facets.pieces[1]]
        coefficients[:, 0] += level / polynomials[0, 0]
        return (means + level) * ~walls.solid, coefficients * ~walls.solid[:, None]

    def pressure(self) -> fem.Function:
        space = self._space
        return broken_function(space.geometry, space.degree - 1, self._static[:, None], "pressure")

    def force(self, facets: np.ndarray) -> np.ndarray:
        """That of the fluid on the walls in `[cell, facet]`."""
        space, force = self._space, self.terms.viscosity.friction(self._u, facets)
        cells = np.flatnonzero(facets.any(axis=1))
        rule = FacetRule(space.geometry, space.geometry.raised(2 * space.degree), cells)
        for i, direction in enumerate(np.eye(len(force))):
            values = np.broadcast_to(direction[:, None], (len(cells), len(force), 1))
            test = normal_part(space, rule, values, facets)
            fluxes = space.dofs.owned.gather(test)[:, space.flux_functions] * space.flux_signs
            force[i] += total(space.comm, self._total @ fluxes.sum(axis=1) - self._residual @ test)
        return force
