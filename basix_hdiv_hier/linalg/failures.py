"""Why a solve of PETSc's failed."""

from petsc4py import PETSc

from ..errors import ConvergenceError


def check_reason(ksp: PETSc.KSP, name: str) -> None:
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}
        detail, pc = "", ksp.getPC()
        if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
            detail = f" MUMPS gave INFOG(1) = {pc.getFactorMatrix().getMumpsInfog(1)}."
        raise ConvergenceError(
            f"{name} did not converge: {names[reason]} after {ksp.its} iterations.{detail}"
        )
