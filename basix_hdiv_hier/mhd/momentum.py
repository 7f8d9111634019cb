"""A stage of the momentum equation, without its nonlinear terms."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from ..linalg import policy
from ..linalg.blocks import BlockSystem
from ..linalg.hierarchical import hdiv_inverse, smooth_unknowns
from ..linalg.krylov import Operator
from ..linalg.options import Options
from ..linalg.policy import Difficulty
from ..operators.assembly import local_matrix
from ..parallel import anywhere, largest, total
from ..stepping.solenoidal import SolenoidalEquation
from ..stepping.staged import Staged
from .flow import Flow
from .sources import Source
from .viscosity import Viscosity, rule_degree


class MomentumTerms:
    """Viscosity and the force, on a space of the flow."""

    def __init__(
        self, space: Any, flow: Flow, viscosity: Any, force: Any, cell_tags: MeshTags | None
    ):
        g = flow.wall_velocity.at[rule_degree(space)] if flow.wall_velocity else None
        self.viscosity = Viscosity(space, viscosity, flow.walls, cell_tags, g)
        # The gradient part of a force drops out only as far as this rule integrates it.
        self._force = Source(space, force, "force", 2 * space.degree + 10, flow.walls.solid)

    def update(self, t: float) -> None:
        self.viscosity.update(t)
        self._force.update(t)

    def load(self) -> np.ndarray | float:
        return self._force.load + self.viscosity.load()


class MomentumEquation(SolenoidalEquation):
    """The stage problem of u."""

    name = "The momentum solve"

    def __init__(self, flow: Flow, terms: MomentumTerms, options: Options):
        super().__init__(flow.space, flow.walls.closed, True, options, flow.walls.solid)
        self._flow, self._terms, self.viscosity = flow, terms, terms.viscosity
        self.symmetric = not flow.walls.has_outlet

    def update(self, t: float) -> None:
        self._terms.update(t)
        if self._flow.wall_velocity:
            self._flow.wall_velocity.update(t)

    def staged(self) -> list[Staged]:
        return [self._flow.wall_velocity.data] if self._flow.wall_velocity else []

    def system(
        self, x: np.ndarray, known: np.ndarray, gamma: float
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._flow.wall_velocity:
            mismatch = (self._flow.wall_velocity.normal - x) * ~self.free
            if anywhere(self.comm, mismatch.any()):
                x = self._flow.balanced(x + mismatch, self.closed)
        return x, known + gamma * self._terms.load()

    def _form(self, gamma: float, mass: float = 1.0) -> Any:
        return self.viscosity.form(mass, gamma) if self.viscosity.active else self.space.mass

    def apply(self, z: np.ndarray, gamma: float, mass: float = 1.0) -> np.ndarray:
        result = self._form(gamma, mass)(z)
        if not self.viscosity.active:
            return mass * result
        return result + gamma * self.viscosity.outlet(z) if self.viscosity.outlet else result

    def has_neutral_modes(self) -> bool:
        walls = self._flow.walls
        holds = walls.no_slip.any(axis=1) & (self.viscosity.largest_values > 0) | walls.solid
        return not walls.geometry.facets.piece_sums(holds).all()

    def slowest_rate(self) -> float:
        nu = self.viscosity.largest_values
        fluidity = largest(self.comm, 1 / nu[nu > 0])
        return 1 / fluidity / self.space.geometry.diameter**2 if fluidity else 0.0

    def _state(self, gamma: float) -> tuple[float, Hashable]:
        return (gamma, self.viscosity.revision) if self.viscosity.active else (0.0, None)

    def _couples_cells(self) -> bool:
        return self.viscosity.active

    def _difficulty(self, gamma: float) -> Difficulty:
        if not self.viscosity.active:
            return Difficulty.NONE
        return Difficulty.STIFF if gamma * self.viscosity.rate > 300 else Difficulty.MILD

    def _condense(self, gamma: float, exact: bool) -> Operator:
        viscosity, space = self.viscosity, self.space
        form = viscosity.within_cells(gamma) if viscosity.active else space.mass
        arguments = self.free, self.constraint, exact, self.coarse_options
        local = hdiv_inverse(space, form, *arguments, viscosity.largest_values)
        if self._difficulty(gamma) is not Difficulty.STIFF:
            return local
        # That holds each cell's neighbours at rest. Smooth fields need a solve that does not.
        smooth = self.free & smooth_unknowns(space)
        stiffness = np.inf if self._sharp else gamma * viscosity.rate
        if not policy.has_second_level(space.geometry.dim, total(self.comm, smooth), stiffness):
            return local
        leading = self.add_to(system := BlockSystem(self.comm), gamma, among=smooth)
        coarse = system.solver(leading, {}, "The solve for smooth fields", self.symmetric)
        return lambda r: local(r) + coarse(r)

    def add_to(
        self, system: BlockSystem, gamma: float, mass: float = 1.0, among: np.ndarray | None = None
    ) -> list[str]:
        halo, used = self.space.dofs.halo, self.free if among is None else among
        matrix = local_matrix(self._form(gamma, mass), halo.extend(used))
        system.declare("u", halo, used)
        system.add("u", "u", matrix if self.viscosity.active else mass * matrix)
        if self.viscosity.outlet and self.viscosity.active:
            self.viscosity.outlet.add_to(system, gamma)
        assert self.constraint is not None
        system.constrain("u", self.constraint)
        return ["u"]

    def _factorise(self, gamma: float) -> Operator:
        leading = self.add_to(system := BlockSystem(self.comm), gamma)
        return self._solver_of(system, leading, self.symmetric)
