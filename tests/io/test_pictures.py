"""Pictures of fields."""

import pytest
from helpers import (
    dim_of,
    field,
    shuffled_mesh,
    space,
    swirl,
)
from matplotlib.image import imread

import basix_hdiv_hier as hh

parallel = pytest.mark.parallel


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
