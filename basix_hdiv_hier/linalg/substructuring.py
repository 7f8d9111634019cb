"""Static condensation, and the BDDC preconditioner that the hierarchy gives.

Each cell is a subdomain. Its interior unknowns are eliminated exactly. The primal unknowns, the
lowest-order ones, are solved for globally. The dual ones, all the others, are solved for in each
cell and averaged. With no dual unknowns the result is the exact inverse.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..meshes.halo import Halo
from ..operators.cell_matrices import CellMatrices
from ..operators.forms import Form, block_matrix
from .assembled import AssembledSolver
from .options import Options
from .shell import Operator

#: A layout of multipliers, a mask of those in use, and their rows `[multiplier, local unknown]`.
Constraint = tuple[Halo, np.ndarray, scipy.sparse.csr_array]


def _invert_by_halves(matrices: np.ndarray) -> np.ndarray:
    """Invert positive definite matrices by products: quicker than LAPACK, but less stable."""
    half = matrices.shape[1] // 2
    if half < 5:
        return np.linalg.inv(matrices)
    schur, inverse, extension = _eliminate(matrices, half, _invert_by_halves)
    result = np.empty_like(matrices)
    result[:, :half, :half] = corner = _invert_by_halves(schur)
    result[:, half:, :half] = side = extension @ corner
    result[:, :half, half:] = side.transpose(0, 2, 1)
    result[:, half:, half:] = inverse + extension @ result[:, :half, half:]
    return result


def _eliminate(
    matrices: np.ndarray, kept: int, invert: Operator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eliminate all but the leading unknowns of symmetric matrices.

    Returns:
        The Schur complement, the inverse of the eliminated block, and the harmonic extension.
    """
    inverse = invert(matrices[:, kept:, kept:])
    extension = -(inverse @ matrices[:, kept:, :kept])
    schur = matrices[:, :kept, :kept] + matrices[:, :kept, kept:] @ extension
    return schur, inverse, extension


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
        # Basix numbers the interior functions last.
        order, count = np.array([*primal, *averaged], dtype=int), len(primal)
        skeleton, interior = np.split(np.arange(dofs.width), [len(order)])
        members, classes = form.classes
        invert = _invert_by_halves if averaged else np.linalg.inv

        stores: dict[str, np.ndarray] = {}
        for run in form.batches(len(members)):
            parts, matrices = {}, form.cell_matrices(members[run])
            schur, parts["inner"], parts["inward"] = _eliminate(matrices, len(order), invert)
            ordered = schur.take(order, axis=1).take(order, axis=2)
            coarse, parts["dual"], parts["extension"] = _eliminate(ordered, count, invert)
            parts["coarse"] = (coarse + coarse.transpose(0, 2, 1)) / 2
            parts["stiffness"] = ordered.diagonal(axis1=1, axis2=2)[:, count:]
            for name, part in parts.items():
                if name not in stores:
                    stores[name] = np.empty((len(members), *part.shape[1:]), part.dtype)
                stores[name][run] = part
        each = slice(None) if classes is None else classes
        coarse, stiffness = stores.pop("coarse")[each], stores.pop("stiffness")[each]
        self._local = {name: CellMatrices(store, classes) for name, store in stores.items()}

        self._primal = dofs.select(columns=order[:count])
        self._skeleton = dofs.select(columns=skeleton)
        self._interior = dofs.select(columns=interior, interior=True) if len(interior) else None
        self._dual = dofs.select(columns=order[count:], inverse=True) if averaged else None
        if averaged:
            # The stiffer cell has the greater say, which copes with jumps in coefficients.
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
            dofs.comm,
            fields,
            blocks,
            options,
            constraint is None,
            name="The coarse solve",
            symmetric=True,
        )

    def condense(self, residual: np.ndarray) -> np.ndarray:
        """The residual with its interior entries' effect moved to the skeleton."""
        if self._interior is None:
            return residual * self._free
        moved = self._local["inward"].apply(self._interior.gather(residual), transpose=True)
        return (residual + self._skeleton.scatter(moved)) * self._free

    def on_skeleton(self, residual: np.ndarray) -> np.ndarray:
        """The inverse of the condensed operator, or its approximation, for a condensed residual."""
        if self._dual is None:
            return self._coarse(residual)
        extension = self._local["extension"]
        shares = self._weights * self._dual.gather(residual)
        result = self._coarse(
            residual + self._primal.scatter(extension.apply(shares, transpose=True))
        )
        local = extension.apply(self._primal.gather(result))
        local += self._local["dual"].apply(shares)
        result += self._dual.scatter(self._weights * local)
        result *= self._free
        return result

    def expand(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Complete values on the skeleton with the interior ones that go with them."""
        if self._interior is None:
            return x
        local = self._local["inner"].apply(self._interior.gather(residual))
        local += self._local["inward"].apply(self._skeleton.gather(x))
        return (x + self._interior.scatter(local)) * self._free

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        residual = residual * self._free
        return self.expand(self.on_skeleton(self.condense(residual)), residual)
