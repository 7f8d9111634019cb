"""Reference cells, and vector polynomials as coefficients in Basix's orthonormal sets.

A set of vector fields is an array `[function, component, polynomial]`.
"""

import functools

import basix
import numpy as np

from .spec import SIMPLICES

FACET_CELL = {
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}


def vertices(cell: str) -> np.ndarray:
    """The reference vertices, `[vertex, direction]`."""
    return basix.geometry(basix.CellType[cell])


def dimension(cell: str) -> int:
    """The topological dimension."""
    return vertices(cell).shape[1]


def facets(cell: str) -> list[list[int]]:
    """The vertices of each facet, in Basix's order."""
    return basix.topology(basix.CellType[cell])[-2]


def facet_frame(cell: str, facet: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Basix's origin, tangents and normal of a facet.

    The normal's length is the facet's area element. It does not always point outward.
    """
    corners = vertices(cell)[facets(cell)[facet]]
    tangents = corners[1 : dimension(cell)] - corners[0]
    if len(tangents) == 1:
        return corners[0], tangents, np.array([tangents[0, 1], -tangents[0, 0]])
    return corners[0], tangents, np.cross(*tangents)


def outward_signs(cell: str) -> np.ndarray:
    """+1 for each facet whose Basix normal points outward, else -1."""
    frames = [facet_frame(cell, f) for f in range(len(facets(cell)))]
    centre = vertices(cell).mean(axis=0)
    return np.array([np.sign(normal @ (origin - centre)) for origin, _, normal in frames])


def outward_normals(cell: str) -> np.ndarray:
    """The outward normals, `[facet, direction]`, as long as the facets' area elements."""
    return np.array([s * facet_frame(cell, f)[2] for f, s in enumerate(outward_signs(cell))])


def facet_points(cell: str, points: np.ndarray) -> np.ndarray:
    """Points of the reference facet placed on every facet, `[facet, point, direction]`."""
    frames = [facet_frame(cell, f) for f in range(len(facets(cell)))]
    return np.array([origin + points @ tangents for origin, tangents, _ in frames])


@functools.cache
def cross_tensor(dim: int) -> np.ndarray:
    """e[r, a, b] with (u x v)_r = e[r, a, b] u_a v_b. In 2-D, r is the z component alone."""
    axes = np.eye(3)
    tensor = np.cross(axes[:, None], axes[None, :]).transpose(2, 0, 1)
    return tensor if dim == 3 else tensor[2:, :2, :2]


def regular_jacobian(cell: str) -> np.ndarray:
    """The Jacobian of the map to the equilateral simplex or the cube with unit edges."""
    d = dimension(cell)
    return np.linalg.cholesky((np.eye(d) + 1) / 2).T if cell in SIMPLICES else np.eye(d)


@functools.cache
def quadrature(cell: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights: Basix's default rule, or Gauss-Jacobi where that has negative weights."""
    points, weights = basix.make_quadrature(basix.CellType[cell], degree)
    if weights.min() <= 0:
        return _gauss_jacobi(cell, degree)
    return points, weights


def _gauss_jacobi(cell: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    return basix.make_quadrature(basix.CellType[cell], degree, basix.QuadratureType.gauss_jacobi)


def orthonormal(cell: str, degree: int, points: np.ndarray, nderivs: int = 0) -> np.ndarray:
    """Basix's orthonormal polynomials, `[derivative, polynomial, point]`."""
    return basix.polynomials.tabulate_polynomial_set(
        basix.CellType[cell],
        basix.PolysetType.standard,
        degree,
        nderivs,
        np.ascontiguousarray(points, dtype=np.float64),
    )


def polynomial_degrees(cell: str, degree: int) -> np.ndarray:
    """The degrees of each orthonormal polynomial, `[direction, polynomial]`.

    On a simplex there is one row, the total degree.
    """
    d = dimension(cell)
    powers = np.indices((degree + 1,) * d).reshape(d, -1)
    if cell in SIMPLICES:
        total = np.sort(powers.sum(axis=0))
        return total[None, total <= degree]
    return powers


def embed(cell: str, fields: np.ndarray, degree: int) -> np.ndarray:
    """The same fields in the orthonormal set of a higher degree."""
    degrees = polynomial_degrees(cell, degree).max(axis=0)
    own = np.sort(degrees)[fields.shape[-1] - 1]
    result = np.zeros((*fields.shape[:-1], len(degrees)))
    result[..., degrees <= own] = fields
    return result


def tabulate(cell: str, degree: int, fields: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Values `[function, component, point]` of fields of the given degree."""
    return fields @ orthonormal(cell, degree, points)[0]


class PolynomialSet:
    """The polynomials of one degree on a cell, with a rule that integrates their products."""

    def __init__(self, cell: str, degree: int):
        self.cell, self.degree = cell, degree
        self.points, self.weights = _gauss_jacobi(cell, 2 * degree)
        self._table = orthonormal(cell, degree, self.points, 1)

    def values(self) -> np.ndarray:
        """`[polynomial, point]`."""
        return self._table[0]

    def expand(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of polynomials given by `values[..., point]`."""
        flat = values.reshape(-1, len(self.weights)) @ (self._table[0] * self.weights).T
        return flat.reshape(*values.shape[:-1], len(self._table[0]))

    def derivatives(self) -> np.ndarray:
        """`[direction, polynomial, coefficient]` of the polynomials' derivatives."""
        return self.expand(self._table[1:])

    def divergence(self) -> np.ndarray:
        """The moments of the divergence, `[moment, component, polynomial]`."""
        return self.derivatives().transpose(2, 0, 1)

    def normal_traces(self) -> np.ndarray:
        """The moments of the normal traces, `[facet, moment, component, polynomial]`."""
        facet_cell = FACET_CELL[self.cell]
        points, weights = _gauss_jacobi(facet_cell, 2 * self.degree)
        modes = orthonormal(facet_cell, self.degree, points)[0] * weights
        traces = []
        for facet, mapped in enumerate(facet_points(self.cell, points)):
            moments = modes @ orthonormal(self.cell, self.degree, mapped)[0].T
            traces.append(moments[:, None, :] * facet_frame(self.cell, facet)[2][:, None])
        return np.array(traces)
