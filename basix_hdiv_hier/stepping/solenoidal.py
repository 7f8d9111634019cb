"""The stage problem of a field with div = 0 inside it."""

import numpy as np

from ..fields.solenoidal import SolenoidalMass
from ..linalg.hierarchical import zero_net_flux
from ..linalg.krylov import Operator
from ..linalg.options import Options
from ..operators.hdiv_space import HdivSpace
from .equation import Equation


class SolenoidalEquation(Equation):
    """The space has no divergence bubbles, and one multiplier a cell holds the net flux.

    Both live inside the preconditioner, so every Krylov iterate is solenoidal.

    Args:
        space: A split space.
        closed: The facets whose flux is given.
        constrained: Whether div = 0 is imposed.
        options: The user's PETSc options.
        absent: A mask of the cells in which the field is zero.
    """

    space: HdivSpace

    def __init__(
        self,
        space: HdivSpace,
        closed: np.ndarray,
        constrained: bool,
        options: Options,
        absent: np.ndarray | None = None,
    ):
        self.closed, self._absent, free = closed, absent, ~space.on_facets(closed)
        if absent is not None:
            free &= ~space.dofs.marked(absent[:, None])
        super().__init__(
            space, free, zero_net_flux(space, closed) if constrained else None, options
        )

    def inverse_mass(self, rtol: float) -> Operator:
        return SolenoidalMass(
            self.space, self.closed, rtol, self.constraint is not None, self._absent
        )
