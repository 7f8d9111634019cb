"""PETSc's Krylov methods, for functions of NumPy vectors."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..parallel import norm
from .failures import check_reason
from .options import Options, configured, lasting

Operator = Callable[[np.ndarray], np.ndarray]


def real_array(vector: PETSc.Vec) -> np.ndarray:
    return np.array(vector.array_r.real, dtype=np.float64)


class Shell:
    """A function of NumPy vectors as a PETSc matrix or preconditioner."""

    def __init__(self, function: Operator | None = None):
        self.function = function

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.function is not None
        y.array[:] = self.function(real_array(x))

    mult = apply


class Krylov:
    """A Krylov method for operators given as functions."""

    def __init__(self, comm: MPI.Comm, size: int, name: str, options: Options):
        self._name, self._operator, self._preconditioner = name, Shell(), Shell()
        comm, sizes = lasting(comm), (size, comm.allreduce(size))
        matrix = PETSc.Mat().createPython((sizes, sizes), self._operator, comm=comm)
        matrix.setUp()
        self._x, self._b = matrix.createVecs()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(matrix)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self._preconditioner)
        with configured(self.ksp, {k: v for k, v in options.items() if k.startswith("ksp_")}):
            self.ksp.setUp()
        self._atol, self._max_it = self.ksp.atol, self.ksp.max_it
        self.iterations = 0

    def solve(
        self,
        operator: Operator,
        preconditioner: Operator,
        b: np.ndarray,
        floor: float = 0.0,
        patience: int | None = None,
    ) -> np.ndarray:
        """Solve from a zero guess.

        Args:
            operator: The matrix.
            preconditioner: Its approximate inverse.
            b: The right-hand side.
            floor: A residual that is small enough whatever the tolerances are.
            patience: Give up after this many iterations, if that is before the usual limit.
        """
        self._operator.function, self._preconditioner.function = operator, preconditioner
        self._b.array[:] = b
        self.ksp.setTolerances(
            atol=max(self._atol, floor), max_it=min(self._max_it, patience or self._max_it)
        )
        try:
            self.ksp.solve(self._b, self._x)
        except PETSc.Error as error:  # It wraps what the functions raise.
            raise error.__cause__ or error from None
        finally:
            # PETSc's references are invisible to Python's collector, so they must not form cycles.
            self._operator.function = self._preconditioner.function = None
        self.iterations = self.ksp.getIterationNumber()
        check_reason(self.ksp, self._name)
        return real_array(self._x)


def sharpened(
    comm: MPI.Comm, size: int, operator: Operator, bddc: Operator, error: float
) -> Operator:
    """A fixed Chebyshev polynomial that inverts an operator to within a relative error.

    It is linear, unlike an inner CG. BDDC's eigenvalues start at 1, so only the top is estimated.
    """
    v, top = bddc(np.random.default_rng(comm.rank).normal(size=size)), 1.0
    for _ in range(20):
        v = bddc(operator(v / norm(comm, v)))
        top = norm(comm, v)
    top *= 1.2
    options = {
        "ksp_type": "chebyshev",
        "ksp_chebyshev_eigenvalues": f"1,{top}",
        "ksp_max_it": int(np.ceil(top**0.5 * np.log(2 / error) / 2)),
        "ksp_norm_type": "none",
        "ksp_convergence_test": "skip",
    }
    return functools.partial(
        Krylov(comm, size, "Chebyshev's method", options).solve, operator, bddc
    )
