"""Pictures of fields."""

import pytest
from helpers import (
    CELLS,
    dim_of,
    distance,
    field,
    periodic,
    random_field,
    shuffled_mesh,
    space,
    swirl,
)
from matplotlib.image import imread

import basix_hdiv_hier as hh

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
