"""Pictures of fields."""

import numpy as np
import pytest
from helpers import (
    CELLS,
    dim_of,
    distance,
    field,
    periodic,
    random_field,
    samples,
    shuffled_mesh,
    space,
    swirl,
)
from matplotlib.image import imread

import basix_hdiv_hier as hh
from basix_hdiv_hier.io.pictures import sample_points

parallel = pytest.mark.parallel


@parallel
@pytest.mark.parametrize("cell", CELLS)
def test_the_drawn_field_has_the_full_order(cell):
    from basix_hdiv_hier.io.nodal import NodalCopy, nodal_space
    from basix_hdiv_hier.operators.hdiv_space import HdivSpace

    B = random_field(space(periodic(cell, 3), 3))
    work = HdivSpace(B.function_space)
    copy = NodalCopy(work, nodal_space(work.geometry, 3, dim_of(cell)), work.values, "B")
    assert distance(copy.update(B), B) < 1e-12


@parallel
@pytest.mark.parametrize(
    ("cell", "colour"),
    [("triangle", "magnitude"), ("hexahedron", "curl"), ("quadrilateral", "divergence")],
)
def test_pictures(cell, colour, folder):
    B = field(space(shuffled_mesh(cell, 3, curved=True), 2), swirl(dim_of(cell)))
    hh.plot_field(B, folder / "B.png", colour=colour, pixels=40)
    picture = imread(folder / "B.png")
    assert picture[200:400, 200:400].std(axis=(0, 1)).max() > 0.05
    with pytest.raises(ValueError, match="plane"):
        hh.plot_field(B, folder / "B.png", plane=("x", 7.0))


@parallel
@pytest.mark.parametrize("side", [1e-7, 1e6])
def test_points_are_found_at_any_scale(side):
    mesh = shuffled_mesh("triangle", 5, move=lambda x: side * x)
    B = random_field(space(mesh, 1))
    nodes, (x, values) = mesh.geometry.x.copy(), samples(B)
    x, values = (np.hstack(mesh.comm.allgather(a)) for a in (x, values))
    assert sample_points([B], x.T)[0].T == pytest.approx(values, rel=1e-8)
    assert np.array_equal(nodes, mesh.geometry.x)
