import numpy as np
import pytest
from dolfinx import fem, la
from helpers import COMM, shuffled_mesh

from basix_hdiv_hier.meshes.halo import Halo

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("dtype", [np.float32, np.complex128, np.int64])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_ghost_exchange_is_dolfinxs(shape, dtype):
    dofmap = fem.functionspace(shuffled_mesh("triangle", 5), ("P", 2, shape)).dofmap
    halo = Halo(dofmap.index_map, dofmap.index_map_bs)
    stock = la.vector(dofmap.index_map, dofmap.index_map_bs, dtype)
    stock.array[:] = np.random.default_rng(COMM.rank).integers(100, size=halo.size)
    summed = halo.reduce(stock.array.copy())
    extended = halo.extend(summed)
    stock.scatter_reverse(la.InsertMode.add)
    stock.scatter_forward()
    assert np.array_equal(extended, stock.array) and len(summed) == halo.owned
