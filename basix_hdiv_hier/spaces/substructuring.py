"""Static condensation, and the BDDC preconditioner that the hierarchy gives.

Each cell is a subdomain. Its interior unknowns are eliminated exactly. The primal unknowns, the
lowest-order ones, are solved for globally. The dual ones, all the others, are solved for in each
cell and averaged. With no dual unknowns the result is the exact inverse.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .cell_matrices import CellMatrices
from .dofs import Halo
from .forms import Form, block_matrix
from .linear_solvers import AssembledSolver, Options, direct

#: A layout of multipliers, a mask of those in use, and their rows `[multiplier, local unknown]`.
Constraint = tuple[Halo, np.ndarray, scipy.sparse.csr_array]


def _eliminate(matrices: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eliminate all but the leading unknowns of symmetric matrices.

    Returns:
        The Schur complement, the inverse of the eliminated block, and the harmonic extension.
    """
    inverse = np.linalg.inv(matrices[:, kept:, kept:])
    extension = -(inverse @ matrices[:, kept:, :kept])
    schur = matrices[:, :kept, :kept] + matrices[:, :kept, kept:] @ extension
    return (schur + schur.transpose(0, 2, 1)) / 2, inverse, extension


class Substructuring:
    """An exact or approximate inverse of a symmetric positive definite form.

    Args:
        form: The form. Its couplings between cells, if any, are ignored.
        primal: The reference functions that stay global.
        dual: The reference functions of each entity that are averaged.
        free: A mask of the owned unknowns that are not fixed at zero.
        constraint: Linear conditions on the primal unknowns, which every result meets.
        options: PETSc options of the global solve.
    """

    def __init__(
        self,
        form: Form,
        primal: Sequence[int],
        dual: Sequence[Sequence[int]],
        free: np.ndarray,
        constraint: Constraint | None,
        options: Options,
    ):
        dofs, self._free = form.test, free
        averaged = [i for entity in dual for i in entity]
        skeleton = np.array([*primal, *averaged], dtype=int)
        interior = np.setdiff1d(np.arange(dofs.width), skeleton)
        order, count = np.concatenate([skeleton, interior]), len(primal)
        members, classes = form.classes

        stores: list[np.ndarray] = []
        for run in form.batches(len(members)):
            matrices = form.cell_matrices(members[run]).take(order, axis=1).take(order, axis=2)
            schur, *inner = _eliminate(matrices, len(skeleton))
            parts = [*inner, *_eliminate(schur, count), schur.diagonal(axis1=1, axis2=2)[:, count:]]
            stores = stores or [np.empty((len(members), *part.shape[1:])) for part in parts]
            for store, part in zip(stores, parts):
                store[run] = part
        self._interior_inverse, self._interior_extension = (
            CellMatrices(m, classes) for m in stores[:2]
        )
        self._dual_inverse, self._dual_extension = (CellMatrices(m, classes) for m in stores[3:5])
        coarse, stiffness = (m if classes is None else m[classes] for m in (stores[2], stores[5]))

        self._primal = dofs.select(columns=skeleton[:count])
        self._skeleton = dofs.select(columns=skeleton) if averaged else self._primal
        self._interior = dofs.select(columns=interior, interior=True) if len(interior) else None
        self._dual = dofs.select(columns=skeleton[count:], inverse=True) if averaged else None
        if (
            averaged
        ):  # The stiffer cell has the greater say, which copes with jumps in coefficients.
            sizes = [len(entity) for entity in dual]
            shares = np.repeat(np.add.reduceat(stiffness, np.cumsum([0, *sizes[:-1]]), 1), sizes, 1)
            indices = dofs.dofmap[:, averaged]
            self._weights = shares / dofs.halo.sum_at(indices, shares)[indices]

        cells = np.arange(dofs.num_cells)
        broken = block_matrix(coarse, cells, cells, len(cells))
        blocks = {(0, 0): self._primal.matrix.T.tocsr() @ (broken @ self._primal.matrix)}
        fields = [(dofs.halo, free & dofs.marked(np.isin(np.arange(dofs.width), primal)))]
        if constraint is not None:
            fields.append(constraint[:2])
            blocks |= {(1, 0): constraint[2], (0, 1): constraint[2].T}
        self._coarse = AssembledSolver(
            dofs.comm, fields, blocks, {**direct(symmetric=True), **options}, constraint is None
        )

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        residual = residual * self._free
        if self._interior is not None:
            inner = self._interior.gather(residual)
            residual += self._skeleton.scatter(
                self._interior_extension.apply(inner, transpose=True)
            )
            residual *= self._free
        if self._dual is None:
            result = self._coarse(residual)
        else:
            shares = self._weights * self._dual.gather(residual)
            residual += self._primal.scatter(self._dual_extension.apply(shares, transpose=True))
            result = self._coarse(residual)
            local = self._dual_inverse.apply(shares)
            local += self._dual_extension.apply(self._primal.gather(result))
            result += self._dual.scatter(self._weights * local)
            result *= self._free
        if self._interior is not None:
            local = self._interior_inverse.apply(inner)
            local += self._interior_extension.apply(self._skeleton.gather(result))
            result += self._interior.scatter(local)
            result *= self._free
        return result
