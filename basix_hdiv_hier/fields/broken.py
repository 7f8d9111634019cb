"""Discontinuous Lagrange functions, in which derived quantities reach the user."""

import basix.ufl
import numpy as np
from dolfinx import fem

from ..elements import reference
from ..meshes.geometry import Geometry


def broken_function(
    geometry: Geometry, degree: int, coefficients: np.ndarray, name: str
) -> fem.Function:
    """The function with `[owned cell, component, polynomial]` in the orthonormal set of a degree."""
    size = coefficients.shape[1]
    element = basix.ufl.element("DG", geometry.cell, degree, shape=(size,) if size > 1 else None)
    function = fem.Function(fem.functionspace(geometry.mesh, element), name=name)
    nodal = reference.orthonormal(geometry.cell, degree, element.basix_element.points)[0]
    nodes = function.function_space.dofmap.list[: len(coefficients)]
    function.x.array.reshape(-1, size)[nodes] = (coefficients @ nodal).transpose(0, 2, 1)
    function.x.scatter_forward()
    return function


def nodal_values(function: fem.Function, cells: np.ndarray | slice) -> np.ndarray:
    """`[cell, component, node]`."""
    V = function.function_space
    return function.x.array.real.reshape(-1, V.dofmap.bs)[V.dofmap.list[cells]].transpose(0, 2, 1)


def table(function: fem.Function, points: np.ndarray) -> np.ndarray:
    """`[node, reference point]`."""
    return function.ufl_element().basix_element.tabulate(0, points)[0, ..., 0].T
