"""Data at quadrature points, as a coefficient in the package's own forms."""

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh


class PointValues(ufl.Coefficient):
    """A coefficient that is known only at the points of the rule that it is integrated with.

    Args:
        mesh: The mesh.
        values: `[cell, component, point]`, where on facets the points run over all of a cell's.
            A last axis of length one is constant in each cell.
    """

    def __init__(self, mesh: Mesh, values: np.ndarray):
        shape = values.shape[1:2] if values.shape[1] > 1 else None
        element = basix.ufl.element("DG", mesh.topology.cell_name(), 0, shape=shape)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self.values = np.array(values, dtype=np.float64, order="C")
