"""Copies of H(div) fields in discontinuous Lagrange spaces, which writers and plots can read."""

from collections.abc import Callable

import basix.ufl
import numpy as np
from dolfinx import fem

from ..meshes.geometry import Geometry, Points
from ..operators.hdiv_space import HdivSpace
from ..operators.samples import Sample


def nodal_space(geometry: Geometry, degree: int, components: int) -> fem.FunctionSpace:
    shape, dtype = (components,) if components > 1 else None, geometry.mesh.geometry.x.dtype
    element = basix.ufl.element("DG", geometry.cell, degree, shape=shape, dtype=dtype)
    return fem.functionspace(geometry.mesh, element)


class NodalCopy:
    """A `function` in V that holds a sample, such as `space.values`, of a field at its nodes."""

    def __init__(
        self, space: HdivSpace, V: fem.FunctionSpace, sample: Callable[[Points], Sample], name: str
    ):
        self._dofs = space.dofs
        self._sample = sample(Points(space.geometry, V.element.interpolation_points))
        self._nodes = V.dofmap.list[: space.dofs.num_cells]
        self.function = fem.Function(V, name=name, dtype=V.mesh.geometry.x.dtype)

    def update(self, field: fem.Function) -> fem.Function:
        values = self._sample.everywhere(np.real(self._dofs.read(field)))
        self.function.x.array.reshape(-1, values.shape[1])[self._nodes] = values.transpose(0, 2, 1)
        self.function.x.scatter_forward()
        return self.function
