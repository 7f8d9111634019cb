"""The module names under which release 0.1 pickled its reports and labels."""

import sys

from . import meshes  # noqa: F401  Loads MPI first.
from .fields import cleaning, hierarchy

sys.modules[f"{__name__}.cleaning"] = cleaning
sys.modules[f"{__name__}.hierarchy"] = hierarchy
