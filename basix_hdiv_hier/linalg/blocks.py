"""A sparse system that is collected block by block, between unknowns that have names."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..meshes.halo import Halo
from .assembled import AssembledSolver
from .multigrid import Constraint
from .options import Options


def _without_rounding(block: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    """Without the entries that are only that. On parallelepipeds these are most of them."""
    block = scipy.sparse.csr_array(block)
    sizes, counts = np.abs(block.data), np.diff(block.indptr)
    columns = np.zeros(block.shape[1])
    np.maximum.at(columns, block.indices, sizes)
    used = counts > 0
    rows = np.repeat(np.maximum.reduceat(sizes, block.indptr[:-1][used]), counts[used])
    kept = sizes > 1e-13 * np.minimum(rows, columns[block.indices])
    starts = np.concatenate([[0], np.cumsum(kept, dtype=block.indptr.dtype)])[block.indptr]
    return scipy.sparse.csr_array((block.data[kept], block.indices[kept], starts), block.shape)


class BlockSystem:
    """This rank's contributions to a matrix; if that is `rough`, for a preconditioner."""

    def __init__(self, comm: MPI.Comm, rough: bool = False):
        self.comm, self._rough = comm, rough
        self._unknowns: dict[str, tuple[Halo, np.ndarray]] = {}
        self._blocks: dict[tuple[str, str], scipy.sparse.sparray] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._unknowns

    def declare(self, name: str, halo: Halo, free: np.ndarray) -> None:
        """Add some unknowns, with their layout and a mask of the owned ones that are not fixed."""
        self._unknowns[name] = halo, free

    def add(self, row: str, column: str, block: scipy.sparse.sparray) -> None:
        """Add a block, between local unknowns."""
        key, block = (row, column), _without_rounding(block) if self._rough else block
        self._blocks[key] = self._blocks[key] + block if key in self._blocks else block

    def constrain(self, name: str, constraint: Constraint) -> None:
        """Add multipliers that hold some unknowns to a constraint."""
        halo, used, rows = constraint
        self.declare(multiplier := f"multiplier of {name}", halo, used)
        self.add(multiplier, name, rows)
        self.add(name, multiplier, rows.T)

    def add_imaginary(self, blocks: Mapping[str, scipy.sparse.sparray]) -> None:
        """Add i times some diagonal blocks. Each unknown x gains the imaginary part "i x"."""
        for name, (halo, free) in list(self._unknowns.items()):
            self.declare(f"i {name}", halo, free)
        self._blocks |= {(f"i {i}", f"i {j}"): block for (i, j), block in self._blocks.items()}
        for name, block in blocks.items():
            self.add(name, f"i {name}", -block)
            self.add(f"i {name}", name, block)

    def solver(
        self,
        leading: Sequence[str],
        options: Options,
        name: str,
        symmetric: bool = False,
        defaults: Options | None = None,
    ) -> AssembledSolver:
        """The solver for vectors of the `leading` unknowns. It takes over the blocks."""
        names = [*leading, *(n for n in self._unknowns if n not in leading)]
        blocks = {(names.index(i), names.index(j)): block for (i, j), block in self._blocks.items()}
        self._blocks = {}
        return AssembledSolver(
            self.comm,
            [self._unknowns[n] for n in names],
            blocks,
            options,
            symmetric and len(names) == 1,
            name=name,
            symmetric=symmetric,
            defaults=defaults,
        )
