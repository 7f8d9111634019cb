"""Condensation and BDDC for a curl-curl form whose mass term is small, or jumps."""

import numpy as np

from ..operators.cell_matrices import CellMatrices
from ..operators.curl_space import CurlSpace
from ..operators.forms import Form, block_matrix
from ..parallel import collective
from .assembled import AssembledSolver
from .options import Options
from .substructuring import Substructuring


def _eliminate(matrices: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Schur complement, inverse and extension, by Cholesky's method.

    A product with the inverse would square the condition number, and lose the mass term.
    """
    lower = np.linalg.cholesky(matrices[:, kept:, kept:])
    half, root = np.linalg.solve(lower, matrices[:, kept:, :kept]), np.linalg.inv(lower)
    schur = matrices[:, :kept, :kept] - half.mT @ half
    return schur, root.mT @ root, -np.linalg.solve(lower.mT, half)


class NearlySingularCurl(Substructuring):
    """What `curl_inverse` gives in 3-D, for gradients that the form hardly holds.

    The curls hide the mass term from the diagonal. So its coefficient, `conductivity[cell]`,
    weights the averages, and the large gradients of a poor conductor stay out of a good one.
    """

    def __init__(
        self,
        space: CurlSpace,
        form: Form,
        free: np.ndarray,
        exact: bool,
        options: Options,
        conductivity: np.ndarray,
    ):
        dofs, self._free = space.dofs, free
        _, edges, _, (interior,) = space.element.entity_dofs
        skeleton = np.arange(dofs.width - len(interior))
        primal = skeleton if exact else np.array([edge[0] for edge in edges])
        dual = np.setdiff1d(skeleton, primal)
        order, (members, classes) = np.concatenate([primal, dual]), form.classes

        stores: dict[str, np.ndarray] = {}
        with collective(dofs.comm):
            for run in form.batches(len(members)):
                parts, matrices = {}, form.cell_matrices(members[run])
                schur, parts["inner"], parts["inward"] = _eliminate(matrices, len(skeleton))
                ordered = schur.take(order, axis=1).take(order, axis=2)
                parts["coarse"], parts["dual"], parts["extension"] = _eliminate(
                    ordered, len(primal)
                )
                for name, part in parts.items():
                    if name not in stores:
                        stores[name] = np.empty((len(members), *part.shape[1:]))
                    stores[name][run] = part
        coarse = stores.pop("coarse")[slice(None) if classes is None else classes]
        self._local = {name: CellMatrices(store, classes) for name, store in stores.items()}

        self._primal, self._skeleton = (dofs.select(columns=c) for c in (primal, skeleton))
        self._interior = (
            dofs.select(columns=np.array(interior), interior=True) if interior else None
        )
        self._dual = dofs.select(columns=dual, inverse=True) if len(dual) else None
        shares, indices = conductivity[:, None], dofs.dofmap[:, dual]
        self._weights = shares / dofs.halo.sum_at(indices, shares)[indices]

        cells = np.arange(dofs.num_cells)
        broken = block_matrix(coarse, cells, cells, len(cells))
        blocks = {(0, 0): self._primal.matrix.T.tocsr() @ (broken @ self._primal.matrix)}
        fields = [(dofs.halo, free & dofs.marked(np.isin(np.arange(dofs.width), primal)))]
        self._coarse = AssembledSolver(
            dofs.comm, fields, blocks, options, True, name="The coarse solve", symmetric=True
        )
