"""Functions of NumPy vectors as PETSc's matrices and preconditioners."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

Operator = Callable[[np.ndarray], np.ndarray]


def values_of(vector: PETSc.Vec, real: bool = True) -> np.ndarray:
    """A copy of the owned entries. A complex PETSc holds our real vectors too."""
    return np.array(vector.array_r.real, dtype=np.float64) if real else vector.array_r.copy()


class Shell:
    """The context of a matrix or preconditioner of type "python"."""

    def __init__(self, function: Operator | None = None, real: bool = True):
        self.function, self._real = function, real

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.function is not None
        y.array[:] = self.function(values_of(x, self._real))

    mult = apply


class ShellKSP:
    """A KSP that is given its operator and preconditioner anew for each solve."""

    def __init__(self, comm: MPI.Comm, size: int, real: bool = True):
        self._shells, self._real = (Shell(real=real), Shell(real=real)), real
        sizes = size, comm.allreduce(size)
        self._matrix = PETSc.Mat().createPython((sizes, sizes), self._shells[0], comm=comm)
        self._matrix.setUp()
        self._x, self._b = self._matrix.createVecs()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self._matrix)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self._shells[1])

    def solve(self, operator: Operator, preconditioner: Operator, b: np.ndarray) -> np.ndarray:
        """Whatever PETSc ends with."""
        self._shells[0].function, self._shells[1].function = operator, preconditioner
        self._b.array[:] = b
        self._x.zeroEntries()
        try:
            self.ksp.solve(self._b, self._x)
        finally:
            # PETSc's references are invisible to Python's collector, so they must not form cycles.
            self._shells[0].function = self._shells[1].function = None
        return values_of(self._x, self._real)

    def destroy(self) -> None:
        for part in (self.ksp, self._matrix, self._x, self._b):
            part.destroy()
