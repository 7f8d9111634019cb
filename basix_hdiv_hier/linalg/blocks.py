"""A sparse system that is collected block by block, between unknowns that have names."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..meshes.halo import Halo
from .assembled import AssembledSolver
from .multigrid import Constraint
from .options import Options


class BlockSystem:
    """This rank's contributions to a matrix."""

    def __init__(self, comm: MPI.Comm):
        self.comm = comm
        self._unknowns: dict[str, tuple[Halo, np.ndarray]] = {}
        self._blocks: dict[tuple[str, str], scipy.sparse.sparray] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._unknowns

    def declare(self, name: str, halo: Halo, free: np.ndarray) -> None:
        """Add some unknowns, with their layout and a mask of the owned ones that are not fixed."""
        self._unknowns[name] = halo, free

    def add(self, row: str, column: str, block: scipy.sparse.sparray) -> None:
        """Add a block, between local unknowns."""
        key = row, column
        self._blocks[key] = self._blocks[key] + block if key in self._blocks else block

    def constrain(self, name: str, constraint: Constraint) -> None:
        """Add multipliers that hold some unknowns to a constraint."""
        halo, used, rows = constraint
        self.declare(multiplier := f"multiplier of {name}", halo, used)
        self.add(multiplier, name, rows)
        self.add(name, multiplier, rows.T)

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
