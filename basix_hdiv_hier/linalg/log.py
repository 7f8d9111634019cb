"""The stages that PETSc's -log_view lists."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    """A block, or a function, whose time counts under a name. Inner stages count by themselves."""
    with PETSc.Log.Stage(f"hdiv-hier: {name}"):
        yield
