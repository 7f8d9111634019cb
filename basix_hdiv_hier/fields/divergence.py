"""The divergence of a field, cell by cell."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..operators.checks import check_finite, space_of
from ..operators.hdiv_space import HdivSpace


def cell_function(mesh: Mesh, values: np.ndarray, name: str, dtype: np.dtype) -> fem.Function:
    """The DG0 function with one given value in each owned cell."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), name=name, dtype=dtype)
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def cell_divergence(B: fem.Function) -> fem.Function:
    """The L2 norm of div B in each cell, as a DG0 function of B's scalar type.

    Args:
        B: A field in one of our elements, or in stock RT or BDM.
    """
    space = HdivSpace(space_of(B), conforming=False)
    check_finite(B, "The field")
    norms = space.divergence_norms(space.dofs.read(B))
    return cell_function(space.V.mesh, norms, "cell_divergence", B.x.array.dtype)
