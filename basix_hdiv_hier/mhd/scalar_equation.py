"""A stage of a scalar's equation, without its transport."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..fields.scalar_state import ScalarField
from ..linalg.blocks import BlockSystem
from ..linalg.discontinuous import ContinuousLevel, cellwise_inverse
from ..linalg.krylov import Operator
from ..linalg.options import Options
from ..linalg.policy import Difficulty
from ..operators.assembly import local_matrix
from ..parallel import anywhere, largest
from ..stepping.equation import Equation
from ..stepping.staged import Staged
from .scalar import ScalarTerms
from .sources import Source

#: The rate of the penalty, times gamma, from which smooth fields need a level of their own.
_STIFF = 30


class ScalarEquation(Equation):
    """The stage problem of a scalar."""

    symmetric = apart = True

    def __init__(self, field: ScalarField, terms: ScalarTerms, source: Any, options: Options):
        self.name, self.unknown, self.terms, space = (
            f"The solve for {field.name}",
            field.name,
            terms,
            field.space,
        )
        super().__init__(space, np.ones(space.dofs.size, dtype=bool), None, options)
        self._source = Source(space, source, f"The source of {field.name}", 2 * space.degree + 4)

    def update(self, t: float) -> None:
        self.terms.update(t)
        self._source.update(t)

    def staged(self) -> list[Staged]:
        return [self.terms.values]

    def system(
        self, x: np.ndarray, known: np.ndarray, gamma: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return x, known + gamma * (self._source.load + self.terms.load())

    def apply(self, z: np.ndarray, gamma: float, mass: float = 1.0) -> np.ndarray:
        return self.terms.form(mass, gamma)(z) if self.terms.active else mass * self.space.mass(z)

    def add_to(self, system: BlockSystem, gamma: float, mass: float = 1.0) -> list[str]:
        system.declare(name := self.unknown, self.space.dofs.halo, self.free)
        system.add(name, name, local_matrix(self.terms.form(mass, gamma)))
        return [name]

    def inverse_mass(self, rtol: float) -> Operator:
        return cellwise_inverse(self.space.mass)

    def has_neutral_modes(self) -> bool:
        held = self.space.geometry.facets.piece_sums(self.terms.given.any(axis=1))
        return not held.all() or anywhere(self.comm, not self.terms.largest_values.all())

    def slowest_rate(self) -> float:
        kappa = self.terms.largest_values
        slowness = largest(self.comm, 1 / kappa[kappa > 0])
        return 1 / slowness / self.space.geometry.diameter**2 if slowness else 0.0

    def conserving(self, z: np.ndarray, residual: Any) -> np.ndarray:
        """A constant restores the balance of the whole, where no wall holds a value."""
        if anywhere(self.comm, self.terms.given.any()):
            return z
        one = self._one
        return z + one * self.comm.allreduce(one @ residual()) / self.space.geometry.volume

    def offset(self, x: np.ndarray) -> np.ndarray:
        space = self.space
        return self._one * self.comm.allreduce(space.integrals @ x) / space.geometry.volume

    @functools.cached_property
    def _one(self) -> np.ndarray:
        return self.inverse_mass(0.0)(self.space.integrals)

    def _state(self, gamma: float) -> tuple[float, Hashable]:
        return (gamma, self.terms.revision) if self.terms.active else (0.0, None)

    def _couples_cells(self) -> bool:
        return self.terms.active

    def _difficulty(self, gamma: float) -> Difficulty:
        if not self.terms.active:
            return Difficulty.NONE
        return Difficulty.STIFF if gamma * self.terms.rate > _STIFF else Difficulty.MILD

    @functools.cached_property
    def _continuous(self) -> ContinuousLevel:
        return ContinuousLevel(self.space)

    def _condense(self, gamma: float, exact: bool) -> Operator:
        local = cellwise_inverse(self.terms.within_cells(gamma))
        if self._difficulty(gamma) is not Difficulty.STIFF:
            return local
        smooth = self._continuous.inverse(self.terms.continuous)
        return lambda r: local(r) + smooth(r)

    def _factorise(self, gamma: float) -> Operator:
        leading = self.add_to(system := BlockSystem(self.comm), gamma)
        return self._solver_of(system, leading, True)
