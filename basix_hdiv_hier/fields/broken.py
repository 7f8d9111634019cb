"""Discontinuous Lagrange functions, in which derived quantities reach the user."""

import basix.ufl
import numpy as np
from dolfinx import default_scalar_type, fem

from ..elements import reference
from ..meshes.geometry import CellRule, Geometry


def broken_function(
    geometry: Geometry, degree: int, coefficients: np.ndarray, name: str
) -> fem.Function:
    """That with `[owned cell, component, polynomial]` in the orthonormal set of a degree."""
    size, real = coefficients.shape[1], geometry.mesh.geometry.x.dtype
    kind = np.complex64 if np.dtype(default_scalar_type).kind == "c" else np.float32
    shape = (size,) if size > 1 else None
    element = basix.ufl.element("DG", geometry.cell, degree, shape=shape, dtype=real)
    function = fem.Function(
        fem.functionspace(geometry.mesh, element), name=name, dtype=np.result_type(real, kind)
    )
    nodal = reference.orthonormal(
        geometry.cell, degree, element.basix_element.points.astype(float)
    )[0]
    nodes = function.function_space.dofmap.list[: len(coefficients)]
    function.x.array.reshape(-1, size)[nodes] = (coefficients @ nodal).transpose(0, 2, 1)
    function.x.scatter_forward()
    return function


def projected(rule: CellRule, degree: int, values: np.ndarray, name: str) -> fem.Function:
    """The same from `[owned cell, component, point]`, by projection on the reference cell."""
    polynomials = reference.orthonormal(rule.geometry.cell, degree, rule.points)[0]
    return broken_function(rule.geometry, degree, (values * rule.weights) @ polynomials.T, name)


def nodal_values(function: fem.Function, cells: np.ndarray | slice) -> np.ndarray:
    """`[cell, component, node]`."""
    V = function.function_space
    return function.x.array.real.reshape(-1, V.dofmap.bs)[V.dofmap.list[cells]].transpose(0, 2, 1)


def table(function: fem.Function, points: np.ndarray) -> np.ndarray:
    """`[node, reference point]`."""
    element = function.ufl_element().basix_element
    return element.tabulate(0, points.astype(element.dtype))[0, ..., 0].T
