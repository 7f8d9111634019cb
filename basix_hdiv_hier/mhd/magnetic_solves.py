"""How a stage of the induction equation is solved.

Without transport, B + curl a and a decouple: the first solves a mass matrix on the solenoidal
fields and the second a curl-curl problem. That is the preconditioner.
"""

import functools
from collections.abc import Hashable

import numpy as np
import scipy.sparse

from ..linalg.hierarchical import hdiv_inverse
from ..linalg.krylov import Krylov, Operator, sharpened
from ..linalg.policy import Difficulty
from ..meshes.halo import Halo
from ..operators.assembly import local_matrix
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
        return self._transport() is not None or self._sliding is not None

    def _decouples(self) -> bool:
        """Whether the two problems of the preconditioner are the whole stage."""
        return not (self._couples_cells() or self._motional or self._driven)

    def _difficulty(self, gamma: float) -> Difficulty:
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
            courant = gamma / self.advection.max_step if self.advection else 0.0
            diffuse = sharpened(
                self.comm, curl_space.dofs.size, stiffness, diffuse, 1 / (20 + 2 * courant)
            )

        self._halves = project, diffuse

        def inverse(r: np.ndarray) -> np.ndarray:
            y = project(r[:size])
            a = diffuse(
                r[size:] + curl_space.curl_transpose(space.mass(y) if sharp else r[:size] * free)
            )
            return np.concatenate([y - curl_space.curl_of(a) * free, a])

        return self.resistivity.in_units(inverse, gamma)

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

    def _factorise(self, gamma: float) -> Operator:
        transport, resistivity = self._transport(), self.resistivity
        fields, blocks = (
            [(self.space.dofs.halo, self.free)],
            {(0, 0): local_matrix(self.space.mass)},
        )
        if resistivity.active:
            resistivity.stage(gamma)
            coupling = local_matrix(resistivity.diffusion)
            fields.append((resistivity.space.dofs.halo, resistivity.free))
            blocks |= {
                (0, 1): coupling,
                (1, 0): -coupling.T,
                (1, 1): local_matrix(
                    resistivity.space.operator(resistivity.mass_form(resistivity.proxy))
                ),
            }
        if self._sliding is not None:
            curl, current = self._sliding.assemble()
            blocks[0, 0], blocks[1, 0] = blocks[0, 0] + gamma * curl, blocks[1, 0] + gamma * current
        if transport and self.advection is not None:
            parts, last = self.advection.hybridised(), len(fields)
            fields.append((Halo.unshared(self.comm, len(parts.used)), parts.used))
            blocks[0, 0] = blocks[0, 0] + gamma * parts.within
            blocks[0, last], blocks[last, 0] = gamma * parts.inflow, -parts.upwind
            blocks[last, last] = scipy.sparse.eye_array(len(parts.used))
        symmetric = not (transport or resistivity.active)
        self._factorised_eta = resistivity.least
        return self.resistivity.in_units(self._assembled_solver(fields, blocks, symmetric), gamma)
