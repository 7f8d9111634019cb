"""Reductions, and errors that reach every rank."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np


@contextlib.contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    pickled = None
    if comm.rank == first:
        try:
            pickled = MPI.pickle.dumps(failure)
            MPI.pickle.loads(pickled)
        except Exception:
            pickled = MPI.pickle.dumps(RuntimeError(str(failure)))
    shared = MPI.pickle.loads(comm.bcast(pickled, root=first))
    raise shared if failure is None else failure


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether a condition holds on any rank."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest magnitude on any rank."""
    return comm.allreduce(float(np.abs(values).max(initial=0.0)), op=MPI.MAX)


def total(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """The sum over all entries and ranks."""
    return comm.allreduce(float(np.sum(values)))


def norm(comm: MPI.Comm, values: np.ndarray) -> float:
    """The Euclidean norm over all ranks."""
    return total(comm, np.vdot(values, values).real) ** 0.5
