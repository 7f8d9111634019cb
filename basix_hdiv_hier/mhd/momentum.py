"""A stage of the momentum equation, without its nonlinear terms."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from ..linalg import policy
from ..linalg.hierarchical import hdiv_inverse, smooth_unknowns
from ..linalg.krylov import Operator
from ..linalg.options import Options
from ..linalg.policy import Difficulty
from ..operators.assembly import local_matrix
from ..operators.hdiv_space import HdivSpace
from ..parallel import total
from ..stepping.equation import Equation
from .sources import Source
from .viscosity import Viscosity


class MomentumEquation(Equation):
    """The stage problem of u."""

    name, symmetric = "The momentum solve", True

    def __init__(
        self,
        space: HdivSpace,
        viscosity: Any,
        force: Any,
        no_slip: np.ndarray,
        cell_tags: MeshTags | None,
        options: Options,
    ):
        super().__init__(space, space.geometry.facets.exterior, True, options)
        self.viscosity = Viscosity(space, viscosity, no_slip, cell_tags)
        # The gradient part of a force drops out only as far as this rule integrates it.
        self.force = Source(space, force, "force", 2 * space.degree + 10)

    def update(self, t: float) -> None:
        self.viscosity.update(t)
        self.force.update(t)

    def system(
        self, x: np.ndarray, known: np.ndarray, gamma: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return x, known + gamma * self.force.load

    def _form(self, gamma: float) -> Any:
        return self.viscosity.form(1.0, gamma) if self.viscosity.active else self.space.mass

    def apply(self, z: np.ndarray, gamma: float) -> np.ndarray:
        return self._form(gamma)(z)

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
        coarse = self._factorise(gamma, smooth)
        return lambda r: local(r) + coarse(r)

    def _factorise(self, gamma: float, among: np.ndarray | None = None) -> Operator:
        halo, used = self.space.dofs.halo, self.free if among is None else among
        blocks = {(0, 0): local_matrix(self._form(gamma), halo.extend(used))}
        return self._assembled_solver([(halo, used)], blocks, symmetric=True)
