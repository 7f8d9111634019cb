"""What the package's own forms are written with, beside UFL itself."""

import types
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..elements import reference


class PointValues(ufl.Coefficient):
    """A coefficient that is known only at the points of the rule that it is integrated with.

    Args:
        mesh: The mesh.
        components: Their number; one is a scalar.
        cells: The local cells that have values, in order; by default the leading ones.

    Attributes:
        values: `[cell, component, point]`, where on facets the points run over all of a cell's.
            A last axis of length one is constant in each cell.
        revision: How often they have been set.
    """

    def __init__(self, mesh: Mesh, components: int = 1, cells: np.ndarray | None = None):
        shape = (components,) if components > 1 else None
        element = basix.ufl.element("DG", mesh.topology.cell_name(), 0, shape=shape)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        count = len(mesh.geometry.dofmaps[0]) if cells is None else len(cells)
        self.cells, self.values = cells, np.zeros((count, components, 1))
        self.revision = 0

    def set(self, values: np.ndarray) -> "PointValues":
        self.revision += 1
        if values.shape == self.values.shape:
            self.values[:] = values
        else:
            self.values = np.array(values, dtype=np.float64, order="C")
        return self


class Known(ufl.Coefficient):
    """A field in a form. Unlike a DOLFINx `Function`, it holds no communicators."""

    def __init__(self, V: fem.FunctionSpace):
        super().__init__(V)
        layout = V.dofmap.index_map
        self.function_space = V
        self.x = types.SimpleNamespace(array=np.zeros(layout.size_local + layout.num_ghosts))


def cell_test(mesh: Mesh) -> ufl.Argument:
    """The test function with which a form gives its integral over each cell."""
    return ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))


def measure(name: str, mesh: Mesh, degree: int, entities: np.ndarray | None = None) -> ufl.Measure:
    """ "dx", "ds" or "dS" with the rule of `reference.quadrature`.

    `entities` are those to integrate over, as DOLFINx lists them. With them, "ds" may run over any
    facets of cells.
    """
    cell = mesh.topology.cell_name()
    cell = cell if name == "dx" else reference.FACET_CELL[cell]
    positive = basix.make_quadrature(basix.CellType[cell], degree)[1].min() > 0
    metadata = {
        "quadrature_degree": degree,
        "quadrature_rule": "default" if positive else "Gauss-Jacobi",
    }
    if entities is None:
        return ufl.Measure(name, mesh, metadata=metadata)
    return ufl.Measure(name, mesh, 1, metadata, [(1, entities.ravel())])


def cross(u: Any, v: Any) -> Any:
    """The cross product. In 2-D a scalar is a vector along z."""
    if u.ufl_shape == (3,):
        return ufl.cross(u, v)
    if v.ufl_shape:
        return u[0] * v[1] - u[1] * v[0]
    return ufl.as_vector([u[1], -u[0]]) * v


def tangential(v: Any, n: Any) -> Any:
    """The part of a vector along a facet. In 2-D a scalar, being along z, is all that."""
    return v - ufl.dot(v, n) * n if v.ufl_shape else v
