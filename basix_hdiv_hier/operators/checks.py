"""Checks of spaces and fields. Each raises on every rank."""

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..elements.catalogue import basis_of
from ..elements.spec import SIMPLICES, Spec
from ..elements.ufl_element import HierarchicalElement
from ..meshes.checks import check_mesh
from ..parallel import anywhere


def describe(V: fem.FunctionSpace, conforming: bool = True) -> tuple[Spec, np.ndarray]:
    """The polynomial space and basis of one of our spaces, or of stock RT or BDM.

    Returns:
        The arguments of our element with the same polynomials, and the space's own basis
        functions, `[function, component, polynomial]`.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    check_mesh(V.mesh)
    element, cell = V.ufl_element(), V.mesh.topology.cell_name()
    families = [basix.ElementFamily.RT, *([basix.ElementFamily.BDM] if cell in SIMPLICES else [])]
    if isinstance(element, HierarchicalElement):
        spec, fields = element.spec, basis_of(element.spec).fields
    elif not element.is_mixed and element.element_family in families:
        spec = Spec.split(element.element_family.name, cell, element.degree)
        spec = spec.replace(discontinuous=element.discontinuous)
        fields = np.array(element.basix_element.coefficient_matrix, dtype=np.float64)
        fields = fields.reshape(element.dim, V.mesh.topology.dim, -1)
    else:
        raise ValueError(
            "Expected an H(div) space, from basix_hdiv_hier.element or stock RT or BDM (BDM on "
            f"simplices only), not {element}."
        )
    if conforming and spec.discontinuous:
        raise ValueError("Expected an H(div) space, but the element is discontinuous.")
    return spec, fields


def own_spec(V: fem.FunctionSpace, user: str, conforming: bool = True) -> Spec:
    """The arguments of a space's element, which must be one of ours."""
    spec, _ = describe(V, conforming)
    if not isinstance(V.ufl_element(), HierarchicalElement):
        raise ValueError(
            f"{user} needs an element from basix_hdiv_hier.element. "
            "basix_hdiv_hier.transfer copies a stock field into one."
        )
    return spec


def space_of(field: fem.Function) -> fem.FunctionSpace:
    """The space of something that must be a function."""
    if not isinstance(field, fem.Function):
        raise TypeError(f"Expected a dolfinx.fem.Function, not {type(field).__name__}.")
    return field.function_space


def check_finite(field: fem.Function, name: str) -> None:
    if anywhere(space_of(field).mesh.comm, not np.isfinite(field.x.array).all()):
        raise ValueError(f"{name} contains NaN or infinity.")


def check_real_double(user: str, *arrays: np.ndarray) -> None:
    """Refuse the scalar types that the solvers are not written for."""
    for dtype in (np.dtype(PETSc.ScalarType), *(array.dtype for array in arrays)):
        if dtype != np.float64:
            raise TypeError(
                f"{user} needs real float64 fields, meshes and PETSc, but got {dtype.name}."
            )
