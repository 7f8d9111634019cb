"""Why a solver of PETSc's failed, in words."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from ..errors import ConvergenceError

#: The values of MUMPS's INFOG(1) that more workspace cures.
SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_MUMPS = {
    **dict.fromkeys(SHORT_OF_WORKSPACE, "ran out of workspace; raise mat_mumps_icntl_14"),
    **dict.fromkeys((-5, -7, -13), "ran out of memory; use more ranks or an iterative method"),
    **dict.fromkeys((-6, -10), "met a zero pivot: the matrix is singular"),
    -19: "needs more memory than mat_mumps_icntl_23 allows",
    -40: "found that the matrix is not positive definite",
}
_ZERO_PIVOT = "met a zero pivot: the matrix is singular, or needs a factorisation that pivots"
_NO_MEMORY = "ran out of memory"
#: PETSc's error codes that are no fault of the options.
_CODES = {55: _NO_MEMORY, 71: _ZERO_PIVOT, 81: _ZERO_PIVOT}


class StallError(ConvergenceError):
    """An iteration ended short of its tolerance, so a better preconditioner may help."""


@contextlib.contextmanager
def explained(name: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Turn PETSc's errors into ours."""
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__ is not None:  # It wraps what Python's functions raise.
            raise error.__cause__ from None
        if error.ierr in _CODES:
            raise ConvergenceError(f"{name} {_CODES[error.ierr]}.") from error
        lines = (re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:])
        detail = " ".join(line for line in lines if "() at " not in line)
        raise ValueError(f"{name} cannot work with {dict(options)}. PETSc: {detail}") from error


def reason_name(reason: int) -> str:
    names = vars(PETSc.KSP.ConvergedReason)
    return next((k for k, v in names.items() if isinstance(v, int) and v == reason), str(reason))


def mumps_status(pc: PETSc.PC) -> int:
    """INFOG(1), or 0 if this is not MUMPS."""
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        return pc.getFactorMatrix().getMumpsInfog(1)
    return 0


def preconditioner_failure(pc: PETSc.PC) -> str | None:
    """What went wrong in a preconditioner on any rank. It is collective."""
    if (status := mumps_status(pc)) < 0:
        return f"MUMPS {_MUMPS.get(status, 'failed')} (INFOG(1) = {status})."
    reasons, kinds = set(pc.comm.tompi4py().allgather(pc.getFailedReason())), PETSc.PC.FailedReason
    if reasons == {kinds.NOERROR}:
        return None
    cause = "failed, as it does on a zero pivot or a zero on the diagonal"
    if reasons & {kinds.FACTOR_NUMERIC_ZEROPIVOT, kinds.FACTOR_STRUCT_ZEROPIVOT}:
        cause = _ZERO_PIVOT
    elif kinds.FACTOR_OUTMEMORY in reasons:
        cause = _NO_MEMORY
    return f"The preconditioner {pc.getType()!r} {cause}."
