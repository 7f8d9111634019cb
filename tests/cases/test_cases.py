"""Coarse versions of the verification cases, held to the same tolerances."""

import pytest
from helpers import require_gmsh

from basix_hdiv_hier.cases import CASES
from basix_hdiv_hier.cli import CASE_NAMES

parallel = pytest.mark.parallel
COARSE = [
    pytest.param("hump", "triangle", 3, 16, marks=parallel),
    ("hump", "quadrilateral", 3, 24),
    ("field-loop", "quadrilateral", 4, 8),
    pytest.param("field-loop", "hexahedron", 3, 6, marks=parallel),
    *(("box-decay", cell, None, None) for cell in CASES["box-decay"].defaults),
    pytest.param("l-shape", "triangle", 3, 6, marks=parallel),
    ("l-shape", "quadrilateral", 3, 8),
    pytest.param("ball", "tetrahedron", 2, 3, marks=parallel),
    ("roberts", "hexahedron", 3, 4),
    pytest.param("manufactured", "triangle", 2, 8, marks=parallel),
    ("manufactured", "quadrilateral", 3, 8),
    ("manufactured", "tetrahedron", 1, 6),
    ("manufactured", "hexahedron", 2, 6),
    ("alfven-wave", "triangle", None, None),
    pytest.param("alfven-wave", "hexahedron", 4, 4, marks=parallel),
    pytest.param("hartmann", "quadrilateral", 4, 12, marks=parallel),
    ("hartmann", "triangle", 3, 12),
    ("orszag-tang", "quadrilateral", 4, 12),
]


@pytest.mark.parametrize(("name", "cell", "degree", "resolution"), COARSE)
def test_case(name, cell, degree, resolution):
    if name == "ball":
        require_gmsh()
    figures = CASES[name](CASES[name].settings(cell, degree, resolution))
    assert sum(figure.interval is not None for figure in figures) >= 2
    assert [figure for figure in figures if not figure.agrees] == []


def test_the_command_line_knows_every_case():
    assert CASE_NAMES == tuple(CASES)
