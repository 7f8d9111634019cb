"""PETSc's options, and the communicator that its objects live on."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

Options = Mapping[str, Any]

_prefixes = (f"hdiv_hier_{n}_" for n in itertools.count())


def with_prefix(options: Options, prefix: str) -> dict[str, Any]:
    """The options that start with a prefix, without it."""
    return {k.removeprefix(prefix): v for k, v in options.items() if k.startswith(prefix)}


@contextlib.contextmanager
def configured(ksp: PETSc.KSP, options: Options) -> Iterator[None]:
    """Hold the options in PETSc's database while a solver is set up."""
    ksp.setOptionsPrefix(next(_prefixes))
    database = PETSc.Options(ksp.getOptionsPrefix())
    for key, value in options.items():
        database[key] = value
    try:
        ksp.setFromOptions()
        yield
    except PETSc.Error as error:
        detail = [line for line in str(error).splitlines()[1:] if "() at " not in line]
        raise ValueError(f"PETSc refused {dict(options)}: {' '.join(detail)}") from error
    finally:
        for key in options:
            del database[key]


def direct(symmetric: bool) -> dict[str, Any]:
    """The options of a sparse factorisation that works on any number of ranks."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    }


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator for PETSc's objects that outlives any one mesh, with its garbage destroyed.

    In parallel, petsc4py destroys a dropped object only at such a collective call. On a mesh's own
    communicator the last factorisations would never be freed.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    if comm.Compare(MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
        comm = MPI.COMM_WORLD
    PETSc.garbage_cleanup(comm)
    return comm
