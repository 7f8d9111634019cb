"""Forms that are applied by shared matrices, against DOLFINx's assembly."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import CELLS, COMM, dim_of, shuffled_mesh, space
from ufl import avg, dot, grad, inner, jump

import basix_hdiv_hier as hh
from basix_hdiv_hier.meshes.geometry import Geometry
from basix_hdiv_hier.operators.dofs import CellDofs
from basix_hdiv_hier.operators.shared import SharedOperator
from basix_hdiv_hier.operators.terms import PointValues

pytestmark = pytest.mark.parallel


def form(u, v, c, k):
    n = ufl.FacetNormal(u.ufl_function_space().mesh)
    dx, ds, dS = (measure(degree=4) for measure in (ufl.dx, ufl.ds, ufl.dS))
    between = avg(k) * dot(avg(grad(u)) * n("+"), jump(v))
    return (c * dot(u, v) + k * inner(grad(u), grad(v))) * dx + k * dot(u, v) * ds + between * dS


def products_that_agree(mesh):
    """How many integrals have matrices, once the results are found right for changing data."""
    V, rng = space(mesh, 2), np.random.default_rng(COMM.rank)
    u, k = fem.Function(V), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    c, given, dofs = fem.Constant(mesh, 1.0), PointValues(mesh), CellDofs(V)
    trial, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    operator = SharedOperator(form(trial, v, c, given), Geometry(mesh), [dofs] * 2)
    for c.value, upper in ((1.0, 1.0), (50.0, 1.0), (50.0, 3.0)):
        k.interpolate(lambda x, upper=upper: np.where(x[1] > 0.5, upper, 1.0))
        if c.value == 1 or upper != 1:
            given.set(k.x.array[k.function_space.dofmap.list][..., None])
        dofs.write(u, x := rng.normal(size=dofs.size))
        expected = fem.assemble_vector(fem.form(form(u, v, c, k)))
        expected.scatter_reverse(dolfinx.la.InsertMode.add)
        size = np.abs(expected.array).max()
        assert operator(x) == pytest.approx(expected.array[: dofs.size], abs=1e-12 * size)
    return len(operator._made[1]) if operator._made else 0


@pytest.mark.parametrize("cell", CELLS)
def test_on_a_box(cell):
    dim = dim_of(cell)
    cells = [24] * 2 if dim == 2 else [8, 8, 8 if cell == "hexahedron" else 6]
    mesh = hh.periodic_box(COMM, [[0] * dim, [2, 1, 1.5][:dim]], cells, cell, False)
    assert products_that_agree(mesh) >= 2


def test_no_two_cells_alike():
    assert products_that_agree(shuffled_mesh("triangle", 8)) == 0
