"""How a stage of the induction equation is solved.

Without transport, B + curl a and a decouple: the first solves a mass matrix on the solenoidal
fields and the second a curl-curl problem. That is the preconditioner.
"""

import functools
from collections.abc import Hashable

import numpy as np
import scipy.sparse

from ..linalg import policy
from ..linalg.blocks import BlockSystem
from ..linalg.hierarchical import hdiv_inverse
from ..linalg.krylov import Krylov, Operator, sharpened
from ..linalg.policy import Difficulty
from ..meshes.halo import Halo
from ..operators.assembly import local_matrix
from ..parallel import largest
from ..stepping.accuracy import Accuracy
from .magnetic import MagneticStage


class MagneticEquation(MagneticStage):
    """The stage problem of B, with its solvers."""

    @functools.cached_property
    def _mass_inverse(self) -> dict[bool, Operator]:
        """Exact or not. It serves every step size."""
        return {}

    def _state(self, gamma: float) -> tuple[float, Hashable]:
        moving = self.advection.revision if self.advection and self._couples_cells() else None
        if not self.resistivity.active:
            return (gamma if moving else 0.0), moving
        # The sign keeps a preconditioner without the block of e from being used with it.
        return -gamma, (moving, self.resistivity.revision)

    def _couples_cells(self) -> bool:
        return bool(self._transport() or self._sliding or self._dragged)

    def _decouples(self) -> bool:
        """Whether the two problems of the preconditioner are the whole stage."""
        return not (self._couples_cells() or self._motional or self._driven)

    def _difficulty(self, gamma: float) -> Difficulty:
        if self._sliding is not None:
            geometry = self.space.geometry
            return policy.of_sliding(geometry.cell, largest(self.comm, geometry.aspect_ratios()))
        return Difficulty.TRANSPORT if self._couples_cells() else Difficulty.NONE

    def _assembled_in_full(self) -> bool:
        crosses = self.advection is not None and self.advection.crosses_walls
        crossed = self._motional and (crosses or self._sliding is not None)
        rough = self.resistivity.active and self.resistivity.stage(-self._built[0]).rough
        return not (crossed or rough or (not self._decouples() and self._may_leak()))

    def _condense(self, gamma: float, exact: bool) -> Operator:
        space, free, size = self.space, self.free, self.space.dofs.size
        if exact not in self._mass_inverse:
            self._mass_inverse[exact] = hdiv_inverse(
                space, space.mass, free, self.constraint, exact, self.coarse_options
            )
        courant = gamma / self.advection.max_step if self.advection and self.implicit else 0.0
        self._sharp |= not exact and policy.sharpens(courant, self.resistivity.contrast)
        project, sharp = self._mass_inverse[exact], self._sharp and not exact
        if sharp:
            project = sharpened(self.comm, size, space.mass, project, 0.2)
        self._factorised_eta = self.resistivity.least
        if not self.resistivity.active:
            return project
        curl_space, stiffness = self.resistivity.space, self.resistivity.stiffness
        diffuse = self.resistivity.inverse(gamma, exact, self.coarse_options)
        if sharp:
            # In a long step B is the small difference of the two solves' results, and transport
            # magnifies the error in it by the Courant number.
            diffuse = sharpened(
                self.comm, curl_space.dofs.size, stiffness, diffuse, 1 / (20 + 2 * courant)
            )

        self._halves = project, diffuse

        def inverse(r: np.ndarray) -> np.ndarray:
            y = project(r[:size])
            a = diffuse(
                r[size:] + curl_space.curl_transpose(space.mass(y) if sharp else r[:size] * free)
            )
            return self.in_units(np.concatenate([y - curl_space.curl_of(a) * free, a]), gamma)

        return inverse

    def _iterate(
        self, residual: np.ndarray, gamma: float, floor: float, accuracy: Accuracy | None
    ) -> tuple[np.ndarray, int]:
        """If the stage decouples, solve each of its two problems by itself."""
        resistivity, size = self.resistivity, self.space.dofs.size
        if not (self._decouples() and accuracy and resistivity.active and self._one_cycle):
            return super()._iterate(residual, gamma, floor, accuracy)
        curl_space, first = resistivity.space, residual[:size] * self.free
        second = (residual[size:] + curl_space.curl_transpose(first)) * resistivity.free
        methods, patience = (
            (self._method_for(size, True), self._energy_method),
            self.patience(gamma),
        )
        loosely = [self._loosely(accuracy, gamma, name) for name in "ya"]
        y = methods[0].solve(self.space.mass, self._halves[0], first, floor, patience, **loosely[0])
        # The energy norm of a bounds the L2 norm of its curl, which is what B gets of it.
        floor *= self.space.mass_scale**0.5
        a = methods[1].solve(
            resistivity.stiffness, self._halves[1], second, floor, patience, **loosely[1]
        )
        change = y - curl_space.curl_of(a) * self.free, a / resistivity.stage(gamma).unit
        return np.concatenate(change), sum(method.iterations for method in methods)

    @functools.cached_property
    def _energy_method(self) -> Krylov:
        size, options = self.resistivity.space.dofs.size, {"ksp_norm_type": "natural"}
        return Krylov(self.comm, size, self.name, options, definite=True)

    def add_to(self, system: BlockSystem, gamma: float, mass: float = 1.0) -> list[str]:
        resistivity, halo = self.resistivity, self.space.dofs.halo
        system.declare("B", halo, self.free)
        system.add("B", "B", mass * local_matrix(self.space.mass))
        if resistivity.active:
            resistivity.stage(gamma)
            space, coupling = resistivity.space, local_matrix(resistivity.diffusion)
            system.declare("a", space.dofs.halo, resistivity.free)
            system.add("B", "a", coupling)
            system.add("a", "B", -coupling.T)
            system.add("a", "a", local_matrix(resistivity.proxy_mass))
        if self._sliding is not None:
            for row, block in zip("Ba", self._sliding.assemble()):
                system.add(row, "B", gamma * block)
        if self._dragged is not None:
            system.add("a", "B", -gamma * local_matrix(self._dragged))
        if self._transport() and self.advection is not None:
            parts = self.advection.hybridised()
            system.declare("upwind", Halo.unshared(self.comm, len(parts.used)), parts.used)
            system.add("B", "B", gamma * parts.within)
            system.add("B", "upwind", gamma * parts.inflow)
            system.add("upwind", "B", -parts.upwind)
            system.add("upwind", "upwind", scipy.sparse.eye_array(len(parts.used)))
        if self.constraint is not None:
            system.constrain("B", self.constraint)
        return ["B", "a"][: 1 + resistivity.active]

    def _factorise(self, gamma: float) -> Operator:
        leading = self.add_to(system := BlockSystem(self.comm), gamma)
        solve = self._solver_of(system, leading, not (self._transport() or self.resistivity.active))
        self._factorised_eta = self.resistivity.least
        return lambda r: self.in_units(solve(r), gamma)
