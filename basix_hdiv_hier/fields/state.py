"""A user's field as the solvers hold it."""

import abc
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..meshes.facet_rule import FacetRule
from ..meshes.geometry import Geometry
from ..meshes.tags import Tag
from ..operators.checks import check_finite, check_real_double, own_spec, space_of
from ..operators.hdiv_space import HdivSpace
from ..parallel import anywhere, largest, total
from .cleaning import Cleaning, CleaningReport
from .flux_balance import FluxBalance


class UserField(abc.ABC):
    """A solver's copy `x` of a user's function, which only `publish` changes.

    Attributes:
        name: Its name in errors and files.
        given: The user's space.
        space: The solver's space.
    """

    given: Any
    space: Any
    constrained: bool

    def __init__(self, function: fem.Function, name: str):
        check_finite(function, name)
        self.function, self.name = function, name
        self.x = self._published = np.zeros(0)

    @abc.abstractmethod
    def element(self) -> dict[str, Any]:
        """What a checkpoint says of the user's."""

    @abc.abstractmethod
    def adopt(self, coefficients: np.ndarray) -> np.ndarray:
        """The solver's vector for reference coefficients in the user's basis."""

    @abc.abstractmethod
    def cleaned(self) -> tuple[np.ndarray, CleaningReport | None]:
        """The solver's vector for the user's function."""

    def in_given_space(self, x: np.ndarray) -> np.ndarray:
        return x

    def publish(self, x: np.ndarray) -> None:
        """Make x the state, and write it to the user's function."""
        self.x = x
        self.given.dofs.write(self.function, self.in_given_space(x))
        self._published = self.function.x.array[: self.given.dofs.size].copy()

    def as_function(self, x: np.ndarray) -> fem.Function:
        """A new one in the user's space."""
        function = fem.Function(self.given.V, name=self.name, dtype=np.float64)
        self.given.dofs.write(function, self.in_given_space(x))
        return function

    def check_mesh(self) -> None:
        """Refuse a mesh that has moved, since all of the solver's operators hold its geometry."""
        if self.given.geometry.moved():
            raise ValueError(
                "The mesh has moved: mesh.geometry.x changed after this solver was made. Make a "
                "new solver, and give it the time with t=solver.t."
            )

    def edited(self) -> bool:
        """Whether the user has changed the function since `publish`."""
        self.check_mesh()
        current = self.function.x.array[: self.given.dofs.size]
        return anywhere(self.given.comm, not np.array_equal(current, self._published))


class Field(UserField):
    """A solver's copy of a field, in the split basis without its divergence bubbles.

    Args:
        function: The user's function.
        name: Its name.
        user: The solver's name, for errors.
        constrained: If not, the divergence bubbles stay.
        geometry: That of the mesh, if it exists already.
        balance: Its flux Laplacian, likewise.
    """

    def __init__(
        self,
        function: fem.Function,
        name: str,
        user: str,
        constrained: bool = True,
        geometry: Geometry | None = None,
        balance: FluxBalance | None = None,
    ):
        V = space_of(function)
        own_spec(V, user)
        check_real_double(user, function.x.array, V.mesh.geometry.x)
        super().__init__(function, name)
        self.constrained = constrained
        self.given: HdivSpace = HdivSpace(V, geometry)
        self.space: HdivSpace = self.given.companion(constrained or self.given.spec.solenoidal)
        self.cleaning: Cleaning = Cleaning(self.given, balance)
        self._inward, self._outward = (
            self.given.conversion_to(self.space),
            self.space.conversion_to(self.given),
        )
        self._fluxes = self.space.dofs.select(columns=self.space.flux_functions)

    def element(self) -> dict[str, Any]:
        return self.given.spec.arguments()

    def adopt(self, coefficients: np.ndarray) -> np.ndarray:
        self.check_mesh()
        return self.space.dofs.join(coefficients @ self._inward)

    def in_given_basis(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `adopt`."""
        return self.space.dofs.owned.gather(x) @ self._outward

    def cleaned(self) -> tuple[np.ndarray, CleaningReport]:
        """The solver's vector for the user's function, made solenoidal."""
        check_finite(self.function, self.name)
        dofs = self.given.dofs
        x = self.function.x.array[: dofs.size]
        before, after = dofs.owned.gather(x), dofs.owned.gather(self.cleaning.cleaned(x))
        return self.adopt(after), self.cleaning.report("bubbles", before, after)

    def in_given_space(self, x: np.ndarray) -> np.ndarray:
        dofs = self.given.dofs
        if self.space is not self.given:
            x = dofs.join(self.in_given_basis(x))
        if self.constrained and not self.given.is_split:
            # The paper's basis magnifies the rounding of that change.
            x = x + dofs.join(self.cleaning.bubbles(dofs.owned.gather(x)))
        return x

    def fluxes(self, x: np.ndarray) -> np.ndarray:
        """The outward fluxes, `[cell, facet]`."""
        return self._fluxes.gather(x) * self.space.flux_signs

    def balanced(self, x: np.ndarray, closed: np.ndarray) -> np.ndarray:
        """x with no net flux out of any cell.

        This keeps rounding from building up, which would show once a field has decayed.
        """
        balance, facets, fluxes = self.cleaning.balance, self.space.geometry.facets, self.fluxes(x)
        if balance.imbalance(fluxes.sum(axis=1), self.space.dofs.owned.gather(x)) <= 1e-13:
            return x
        openings = balance.areas * (facets.exterior & ~closed)
        is_open = facets.piece_sums(openings.sum(axis=1))[facets.pieces[1], None] > 0
        change = np.zeros(self.space.dofs.dofmap.shape)
        correction = balance.correction(fluxes, np.where(is_open, openings, np.abs(fluxes)))
        change[:, self.space.flux_functions] = correction * self.space.flux_signs
        return x + self.space.dofs.join(change)

    def measure(self) -> tuple[float, float, float]:
        """The user's function's energy, largest cell divergence, and largest relative one.

        The last is h rms(div) in a cell, over the field's rms in the mesh.
        """
        given, geometry = self.given, self.given.geometry
        coefficients = given.dofs.read(self.function)
        divergences, size = given.divergence_norms(coefficients), given.norm(coefficients)
        scaled = divergences * geometry.volumes ** (1 / geometry.dim - 0.5)
        relative = largest(given.comm, scaled) / (size / geometry.volume**0.5) if size else 0.0
        return size**2 / 2, largest(given.comm, divergences), relative

    def flux(
        self, tags: MeshTags | None, tag: Tag | Iterable[Tag], direction: npt.ArrayLike | None
    ) -> float:
        """The user's function's flux through tagged facets, outward or towards `direction`."""
        self.check_mesh()
        geometry, facets = self.given.geometry, self.given.geometry.facets
        chosen = facets.with_tag(tags, tag)
        fluxes = self.cleaning.fluxes(self.given.dofs.read(self.function)) * chosen
        if direction is None:
            if anywhere(geometry.comm, (chosen & ~facets.exterior).any()):
                raise ValueError(f"Tag {tag!r} marks interior facets, so flux needs a direction.")
            return total(geometry.comm, fluxes)
        if np.shape(direction) != (geometry.dim,):
            raise ValueError(f"direction must be a vector with {geometry.dim} components.")
        towards = np.asarray(direction, dtype=float)
        side = towards @ FacetRule(geometry, 0).normal
        least = max(1e-10, 10 * geometry.resolution) * np.linalg.norm(towards)
        if anywhere(geometry.comm, not (np.abs(side[chosen]) > least).all()):
            raise ValueError(f"direction is tangent to a facet with tag {tag!r}.")
        return total(geometry.comm, fluxes * np.sign(side) * np.where(facets.exterior, 1, 0.5))
