"""What the methods in time need to know of one field's equation."""

import abc
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..linalg.blocks import BlockSystem
from ..linalg.krylov import Operator
from ..parallel import total
from .staged import Staged


class Terms(abc.ABC):
    """(mass + gamma * implicit terms) z = b.

    The vector z starts with the field's `space.dofs.size` coefficients, and may go on with
    auxiliary unknowns.

    Attributes:
        apart: Whether the field has units of its own, so that its size says nothing of the others'.
    """

    space: Any
    apart = False

    @abc.abstractmethod
    def update(self, t: float) -> None:
        """Evaluate the coefficients."""

    @abc.abstractmethod
    def apply(self, z: np.ndarray, gamma: float, mass: float = 1.0) -> np.ndarray:
        """The stage operator, with a factor on its mass matrix."""

    @abc.abstractmethod
    def add_to(self, system: BlockSystem, gamma: float, mass: float = 1.0) -> list[str]:
        """Assemble that with its constraint, and give the names of the unknowns in z."""

    def in_units(self, z: np.ndarray, gamma: float) -> np.ndarray:
        """A solution of that system as a z."""
        return z

    def offset(self, x: np.ndarray) -> np.ndarray | float:
        """The part of a field that may be no more than the choice of a zero."""
        return 0.0

    def staged(self) -> list[Staged]:
        """The boundary data that look ahead over a step."""
        return []

    def check_steady(self, b: np.ndarray) -> None:  # noqa: B027
        """Refuse a right-hand side with which the field can never settle."""

    def kept_fields(self) -> Iterable[np.ndarray]:
        """The fields along which the equation never changes its own."""
        return ()

    @abc.abstractmethod
    def has_neutral_modes(self) -> bool:
        """Whether there may be other fields that diffusion leaves alone."""

    @abc.abstractmethod
    def slowest_rate(self) -> float:
        """About that of diffusion across the mesh."""

    @abc.abstractmethod
    def system(
        self, x: np.ndarray, known: np.ndarray, gamma: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first guess for z and the right-hand side.

        Args:
            x: A solenoidal guess for the field, with the right flux through the closed facets.
            known: The functional that the earlier stages contribute.
            gamma: The step times the scheme's diagonal.
        """

    def wall_rate(self) -> np.ndarray | None:
        """A solenoidal field whose flux through the closed facets is the rate of change there."""
        return None

    @abc.abstractmethod
    def inverse_mass(self, rtol: float) -> Operator:
        """That among the fields that the equation allows."""


def norms(equations: Sequence[Terms], zs: Iterable[np.ndarray]) -> np.ndarray:
    """That of each equation's field, in L2."""
    fields = ((e.space, z[: e.space.dofs.size]) for e, z in zip(equations, zs))
    return np.array([abs(total(s.comm, x @ s.mass(x))) ** 0.5 for s, x in fields])
