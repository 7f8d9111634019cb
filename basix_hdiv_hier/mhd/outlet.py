"""The viscous terms of an outlet, on which nu du/dn = p n.

The symmetric form alone would make the whole stress vanish there, and Poiseuille flow would splay
as it left. So -<nu (grad u)^T n, v> is added. That term is blind to the jumps of u between the
outlet's facets, which would cost an order in L2. By Stokes's theorem <curl(u x w), n> is a sum of
just those jumps, if w is continuous and vanishes on the rim. It is added with the w that is linear
and has the mean of nu v at each inner vertex.
"""

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl import curl, dot, grad

from ..elements import reference
from ..linalg.blocks import BlockSystem
from ..meshes.geometry import Points
from ..operators.assembly import local_matrix
from ..operators.dofs import CellDofs
from ..operators.hdiv_space import HdivSpace
from ..operators.operator import Operator
from ..operators.terms import PointValues, cross
from .flow_walls import FlowWalls


class Outlet:
    """Those terms, given nu for forms and the measure of the outlet."""

    def __init__(self, space: HdivSpace, walls: FlowWalls, nu: PointValues, ds: ufl.Measure):
        self._space, self._nu, geometry = space, nu, space.geometry
        W = fem.functionspace(geometry.mesh, ("Lagrange", 1, (geometry.dim,)))
        (u, v), n, self._nodal = space.arguments, ufl.FacetNormal(geometry.mesh), CellDofs(W)
        self._transposed = space.operator(-nu * dot(grad(u).T * n, v) * ds)
        jumps = dot(curl(cross(u, ufl.TestFunction(W))), n) * ds
        self._jumps = Operator(jumps, geometry, [self._nodal, space.dofs])

        corners = basix.geometry(basix.CellType[geometry.cell])
        of_facets = np.array(
            [np.isin(np.arange(len(corners)), f) for f in reference.facets(geometry.cell)]
        )
        on_outlet, on_rim = (
            np.repeat(m @ of_facets, geometry.dim, axis=1) for m in (walls.outflow, walls.closed)
        )
        nodal, self._cells = self._nodal, np.flatnonzero(walls.outflow.any(axis=1))
        self._inner = nodal.marked(on_outlet) & ~nodal.marked(on_rim)
        count = nodal.halo.sum_at(nodal.dofmap, on_outlet)[nodal.dofmap]
        shares = (on_outlet / np.maximum(count, 1))[self._cells, :, None]
        values = space.values(Points(geometry, corners, self._cells))
        tables = values.functions(np.arange(len(self._cells)), np.arange(len(corners))[None])
        self._means = shares * tables.reshape(len(self._cells), nodal.width, space.dofs.width)

    def update(self) -> None:
        """Take up a change of nu."""
        count, height, width = self._means.shape
        blocks = self._means * self._nu.values[self._cells].mean(axis=2, keepdims=True)
        layout = np.arange(count), np.arange(count + 1)
        means = scipy.sparse.bsr_array((blocks, *layout), (count * height, count * width)).tocsr()
        left, right = (dofs.select(self._cells).matrix for dofs in (self._space.dofs, self._nodal))
        #: From a functional of w to one of v.
        self._spread = left.T @ means.T @ right

    def __call__(self, x: np.ndarray) -> np.ndarray:
        jumps = self._nodal.halo.extend(self._jumps(x) * self._inner)
        return self._transposed(x) + self._space.dofs.halo.reduce(self._spread @ jumps)

    def add_to(self, system: BlockSystem, gamma: float) -> None:
        halo = self._nodal.halo
        system.declare("outlet", halo, self._inner)
        system.add("u", "u", gamma * local_matrix(self._transposed))
        system.add("u", "outlet", gamma * self._spread)
        system.add("outlet", "u", -local_matrix(self._jumps))
        system.add(
            "outlet", "outlet", scipy.sparse.diags_array(1.0 * (np.arange(halo.size) < halo.owned))
        )
