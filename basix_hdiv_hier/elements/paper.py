"""The paper's formulas, collected into bases."""

from collections.abc import Iterator

import numpy as np

from . import paper_simplex, paper_tensor, reference
from .basis import BUBBLE, FACET, FLUX, INTERIOR, Basis
from .polynomials import barycentric, coordinates
from .spec import SIMPLICES


def _added_at(
    cell: str, degree: int, points: np.ndarray, variant: str, unit: bool
) -> Iterator[tuple[int, str, np.ndarray]]:
    """The (facet, name, values) of the functions that Basix's `degree` adds."""
    x, lam = coordinates(points), barycentric(points)
    for facet, corners in enumerate(reference.facets(cell)):
        if cell == "triangle":
            added = paper_simplex.triangle_facet(lam, corners, degree)
        elif cell == "tetrahedron":
            added = paper_simplex.tetrahedron_facet(lam, corners, degree, variant == "cwx2", unit)
        elif cell == "quadrilateral":
            added = paper_tensor.quadrilateral_facet(x, corners, degree - 1)
        else:
            added = paper_tensor.hexahedron_facet(x, corners, degree - 1)
        yield from ((facet, *named) for named in added)
    if cell == "triangle":
        added = paper_simplex.triangle_interior(lam, degree)
    elif cell == "tetrahedron":
        added = paper_simplex.tetrahedron_interior(lam, degree)
    else:
        added = paper_tensor.interior(x, degree - 1)
    yield from ((INTERIOR, *named) for named in added)


def paper_basis(cell: str, degree: int, variant: str, unit_directions: bool = False) -> Basis:
    """The paper's basis. `unit_directions` gives the printed, non-conforming face scaling."""
    polynomials = reference.PolynomialSet(cell, degree)
    entries, values = [], []
    for k in range(1, degree + 1):
        for facet, name, field in _added_at(cell, k, polynomials.points, variant, unit_directions):
            group = BUBBLE if facet == INTERIOR else FLUX if name == "lowest-order" else FACET
            entries.append((facet, k, group, name))
            values.append(field)
    return Basis.ordered(cell, degree, entries, polynomials.expand(np.array(values)))


def extra_bubble(cell: str, degree: int) -> tuple[int, np.ndarray]:
    """The one bubble of section 6 for an element of this degree.

    Returns:
        The degree of the first full element that holds it, and its coefficients in that degree.
    """
    if cell in SIMPLICES:
        host = max(reference.dimension(cell) + 1, degree + 1)
        polynomials = reference.PolynomialSet(cell, host)
        values = paper_simplex.extra_bubble(barycentric(polynomials.points), host)
    else:
        # chi^0 is quadratic in every direction, so it lies outside RT 2 as well as RT 1.
        p = 0 if degree <= 2 else degree - 1
        host = max(3, p + 2)
        polynomials = reference.PolynomialSet(cell, host)
        values = paper_tensor.extra_bubble(coordinates(polynomials.points), p)
    return host, polynomials.expand(values)
