"""Pictures of fields."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import (
    dim_of,
    field,
    shuffled_mesh,
    space,
    swirl,
)
from matplotlib.image import imread

import basix_hdiv_hier as hh
from basix_hdiv_hier.io.field_lines import trace
from basix_hdiv_hier.operators.hdiv_space import HdivSpace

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


@parallel
def test_field_lines_follow_the_field():
    B = field(
        space(shuffled_mesh("tetrahedron", 2), 1),
        lambda x: (0.5 - x[1], x[0] - 0.5, 0.1 + 0 * x[0]),
    )
    points, _ = trace(HdivSpace(B.function_space), B, np.array([[0.8, 0.5, 0.5]]), 0.02, (0, 1))
    x = points[np.isfinite(points[:, 0, 0]), 0]
    assert np.hypot(*(x[:, :2] - 0.5).T) == pytest.approx(0.3, rel=1e-3) and x[-1, 2] > 0.99
    assert np.unwrap(np.arctan2(x[:, 1] - 0.5, x[:, 0] - 0.5)) == pytest.approx(
        10 * (x[:, 2] - 0.5), abs=0.01
    )


@parallel
def test_pictures_of_lines_and_scalars(folder):
    mesh = shuffled_mesh("hexahedron", 3, distort=0)
    body = hh.mark(mesh, 3, {1: lambda x: abs(x - 0.5).max(axis=0) < 0.2}).find(1)
    B, T = (
        field(space(mesh, 2), swirl(3)),
        field(fem.functionspace(mesh, ("Lagrange", 2)), lambda x: x[0] * x[1]),
    )
    hh.plot_field(B, folder / "B.png", lines=9, body=body)
    hh.plot_field(T, folder / "T.png", pixels=40)
    for name in "BT":
        assert imread(folder / f"{name}.png")[200:400, 200:400].std(axis=(0, 1)).max() > 0.05
    for function, options in (
        (T, {"lines": 3}),
        (T, {"colour": "curl"}),
        (B, {"lines": 0}),
        (B, {"body": [999]}),
    ):
        with pytest.raises(ValueError, match=r"lines|curl|body"):
            hh.plot_field(function, folder / "bad.png", **options)
