"""Induction and incompressible MHD, built on the operations on spaces."""

from .. import spaces  # noqa: F401  Loads MPI first, and says how to get DOLFINx.
