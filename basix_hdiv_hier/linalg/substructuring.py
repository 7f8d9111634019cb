"""The inverse of a definite form, or BDDC's approximation of it, for whole vectors."""

from collections.abc import Sequence

import numpy as np

from ..operators.operator import Operator as Form
from ..parallel import anywhere
from .assembled import AssembledSolver
from .bddc import Bddc
from .condensation import StoredCondensation
from .multigrid import Constraint, Multigrid
from .options import Options
from .roles import Roles
from .shell import Operator
from .unknowns import Family, Unknowns


class Substructuring:
    """Eliminates the cells' interiors, and applies BDDC, exact with no dual unknowns, to the rest.

    Args:
        form: A symmetric positive definite form with no interior facets.
        roles: What its element's functions are.
        free: A mask of the owned unknowns that are not fixed at zero.
        constraint: Linear conditions on the primal unknowns, which every result meets.
        options: PETSc options of the global solve.
        representatives: For each cell, one whose matrix may stand for its own.
        weights: As for `Bddc`.
        awkward: Likewise.
        multigrid: What replaces the factorisation if no dual unknown has become primal.
    """

    def __init__(
        self,
        form: Form,
        roles: Roles,
        free: np.ndarray,
        constraint: Constraint | None,
        options: Options,
        representatives: np.ndarray | None = None,
        weights: np.ndarray | None = None,
        awkward: np.ndarray | None = None,
        multigrid: Multigrid | None = None,
    ):
        def invert(primal: Unknowns, families: Sequence[Family]) -> Operator:
            promoted = primal.mask[form.dofs[0].dofmap[:, roles.facet >= 0]].any()
            if multigrid and not anywhere(primal.comm, promoted):
                if inverse := multigrid(primal, primal.assemble(families)):
                    return inverse
            fields = [(primal.halo, np.ones(primal.size, dtype=bool))]
            blocks = {(0, 0): primal.local_matrix(families)}
            if constraint is not None:
                rows = primal.in_columns(constraint[2])
                fields.append(constraint[:2])
                blocks |= {(1, 0): rows, (0, 1): rows.T}
            definite, name = constraint is None, "The coarse solve"
            return AssembledSolver(
                primal.comm, fields, blocks, options, definite, name=name, symmetric=True
            )

        self._system = StoredCondensation(form, roles, free, representatives)
        self._skeleton = Bddc(self._system, invert, weights, awkward)
        del self._system.parts  # Only the set-up needs the condensed matrices.

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        residual = np.ascontiguousarray(residual, dtype=np.float64)
        return self._system.expand(self._skeleton(self._system.condense(residual)), residual)
