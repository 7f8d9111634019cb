"""A space of discontinuous scalars, prepared for work on all cells at once."""

import functools
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..meshes.geometry import Geometry
from .dofs import CellDofs
from .operator import Operator
from .terms import measure


class ScalarSpace:
    """It offers what `HdivSpace` does for forms."""

    def __init__(self, V: fem.FunctionSpace, geometry: Geometry, name: str):
        element = V.ufl_element()
        scalar = not element.is_mixed and element.reference_value_shape == () and not V.component()
        if not (
            scalar and element.discontinuous and element.element_family == basix.ElementFamily.P
        ):
            raise ValueError(f"{name} must be a scalar in a DG space, not in {element}.")
        self.V, self.comm, self.geometry, self.dofs = V, V.mesh.comm, geometry, CellDofs(V)
        self.element, self.degree = element.basix_element, element.degree
        self.arguments = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.dx = measure("dx", V.mesh, geometry.raised(2 * self.degree))

    def table(self, points: np.ndarray) -> np.ndarray:
        """`[point, function]`."""
        return self.element.tabulate(0, points)[0, ..., 0]

    def operator(self, form: Any) -> Operator:
        return Operator(form, self.geometry, [self.dofs] * len(form.arguments()))

    @functools.cached_property
    def mass(self) -> Operator:
        return self.operator(ufl.inner(*self.arguments) * self.dx)

    @functools.cached_property
    def mass_scale(self) -> float:
        return self.geometry.volume / self.comm.allreduce(self.dofs.size)

    @functools.cached_property
    def integrals(self) -> np.ndarray:
        """Those of the owned functions."""
        return self.operator(self.arguments[1] * self.dx)()
