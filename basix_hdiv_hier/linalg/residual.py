"""The check that ends every solve: the true residual decides, whatever PETSc reports."""

import abc
import contextvars
import warnings

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .failures import StallError, reason_name
from .shell import Operator, ShellKSP

#: Rounding excuses no more than this part of the first residual: the matrix is then singular.
_SINGULAR = 1e-3
#: From this part on, it earns a warning.
_DOUBTFUL = 1e-5

preconditioning = contextvars.ContextVar("preconditioning", default=False)


def as_preconditioner(function: Operator) -> Operator:
    """The function, marked so that the solves in it know that an outer solve is checked."""

    def marked(r: np.ndarray) -> np.ndarray:
        token = preconditioning.set(True)
        try:
            return function(r)
        finally:
            preconditioning.reset(token)

    return marked


class Residual(abc.ABC):
    """S (b - A x), where the scaling S makes the units of A's rows drop out.

    Attributes:
        first: Its norm before the solve.
    """

    comm: MPI.Comm
    first: float

    @abc.abstractmethod
    def at(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The vector and its norm."""

    @abc.abstractmethod
    def rounding(self, x: np.ndarray) -> float:
        """The norm that rounding alone can give it, at the x of the last call of `at`."""

    @abc.abstractmethod
    def operator(self, x: np.ndarray) -> np.ndarray:
        """S A x."""

    @abc.abstractmethod
    def preconditioner(self, r: np.ndarray) -> np.ndarray:
        """An approximate inverse of S A."""

    def settle(
        self, name: str, ksp: PETSc.KSP, x: np.ndarray, goal: float, limit: int, noise: float = 0.0
    ) -> tuple[np.ndarray, int]:
        """Accept a KSP's result, refine it by GMRES, or raise.

        Args:
            name: The solve's name in errors.
            ksp: The solver that has just given x. If it used up its iterations, that is final.
            x: Its result.
            goal: The norm to reach, unless rounding prevents it.
            limit: The most iterations to spend on refinement.
            noise: A norm that rounding may excuse even if the first residual is as small.

        Returns:
            The solution, and the iterations of both methods.
        """
        reason, count, previous = ksp.getConvergedReason(), ksp.getIterationNumber(), np.inf
        method, limit = ksp.getType(), limit + count
        while True:
            with np.errstate(invalid="ignore", over="ignore"):
                defect, error = self.at(x)
                if error <= 1.1 * goal:
                    return x, count
                rounding = self.rounding(x) if np.isfinite(error) else 0.0
            if error <= min(rounding, max(_SINGULAR * self.first, noise)):
                if error > max(_DOUBTFUL * self.first, noise):
                    warnings.warn(
                        f"{name} reached a relative residual of only {error / self.first:.0e}, "
                        "because of rounding, so derivatives of the result may be wrong. Very thin "
                        "cells and extreme coefficients cause this.",
                        stacklevel=2,
                    )
                return x, count
            spent = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT or count >= limit
            if spent or (previous < np.inf and not error < previous / 2):
                break
            if not error < self.first:
                x, rounding = np.zeros_like(x), 0.0
                defect, error = self.at(x)
                if error <= goal:
                    return x, count
            rtol = np.clip(max(goal / 2, rounding / 10) / error, 1e-12, 0.1)
            step, reason, iterations = self._correction(defect, rtol, limit - count)
            x, count, previous = x + step, count + iterations, error
            method = f"{ksp.getType()} and refinement"
        if not np.isfinite(error):
            cause = "The result contains NaN or infinity"
        elif error <= rounding:
            cause = "The matrix is singular to working precision"
        else:
            cause = (
                f"The relative residual is {error / self.first:.1e}, not {goal / self.first:.1e}"
            )
        report = f" ({reason_name(reason)})" if reason < 0 else ""
        raise StallError(
            f"{name} did not converge. {cause}, after {count} iterations of {method}{report}."
        )

    def _correction(
        self, defect: np.ndarray, rtol: float, limit: int
    ) -> tuple[np.ndarray, int, int]:
        shell = ShellKSP(self.comm, len(defect), real=not np.iscomplexobj(defect))
        try:
            shell.ksp.setType("fgmres")
            shell.ksp.setGMRESRestart(200)
            shell.ksp.setTolerances(rtol=rtol, atol=0.0, max_it=limit)
            step = shell.solve(self.operator, self.preconditioner, defect)
            return step, shell.ksp.getConvergedReason(), shell.ksp.getIterationNumber()
        finally:
            shell.destroy()
