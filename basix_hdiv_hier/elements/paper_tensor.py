"""The quadrilateral and hexahedron bases of Cai, Wu and Xin (sections 2 and 3), after Zaglmayr.

Each formula takes the coordinates `x` and returns `[component, point]`. The generators list the
functions that order p, which is RT p + 1, adds.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from . import reference
from .polynomials import Scalar, curl, grad_cross, integrated_legendre, legendre, with_max

X = Sequence[Scalar]
Named = tuple[str, np.ndarray]


def _factors(x: X, vertex: int) -> list[Scalar]:
    """The linear factors of the vertex's lambda. Basix numbers vertices by their binary digits."""
    return [xi if vertex >> axis & 1 else 1 - xi for axis, xi in enumerate(x)]


def sigma(x: X, vertex: int) -> Scalar:
    first, *others = _factors(x, vertex)
    return sum(others, first)


def extension(x: X, facet: Sequence[int]) -> Scalar:
    """lambda_e or lambda_f: one on the facet and zero on the opposite one."""
    first, *others = (math.prod(_factors(x, v), start=x[0] * 0 + 1) for v in facet)
    return sum(others, first)


def _axis_term(x: X, axis: int, indices: dict[int, int]) -> np.ndarray:
    """L_(i+2) along `axis`, times l_(j+1) along the other axes in `indices`, times e_axis."""
    f = integrated_legendre(indices[axis] + 2, 2 * x[axis] - 1)
    for other, j in indices.items():
        if other != axis:
            f *= legendre(j + 1, 2 * x[other] - 1)
    return f.along(np.eye(len(x))[axis])


def type_1(x: X, plus: int, minus: int, indices: dict[int, int]) -> np.ndarray:
    """A divergence-free interior function; `indices` maps each axis that it varies in to i."""
    scale = 2 ** (len(indices) - 1)
    return scale * (_axis_term(x, plus, indices) - _axis_term(x, minus, indices))


def type_2(x: X, first: int, second: int, indices: dict[int, int]) -> np.ndarray:
    return _axis_term(x, first, indices) + _axis_term(x, second, indices)


def type_3(x: X, axis: int, i: int) -> np.ndarray:
    return _axis_term(x, axis, {axis: i})


def quadrilateral_facet(x: X, edge: Sequence[int], p: int) -> Iterator[Named]:
    lam, zeta = extension(x, edge), sigma(x, edge[1]) - sigma(x, edge[0])
    if p == 0:
        yield "lowest-order", lam.along(curl(zeta)) / 2
    else:
        yield "higher-order", curl(lam * integrated_legendre(p + 1, zeta))


def hexahedron_facet(x: X, face: Sequence[int], p: int) -> Iterator[Named]:
    lam = extension(x, face)
    xi, eta = (sigma(x, face[0]) - sigma(x, v) for v in face[1:3])
    if p == 0:
        sign = reference.outward_signs("hexahedron")[reference.facets("hexahedron").index([*face])]
        yield "lowest-order", sign * lam.along(lam.grad)
        return
    for i, j in with_max(2, p - 1):
        u, v = integrated_legendre(i + 2, xi), integrated_legendre(j + 2, eta)
        yield "higher-order", grad_cross(lam * v, u) - grad_cross(lam * u, v)
    yield "higher-order", grad_cross(lam * integrated_legendre(p + 1, xi), eta)
    yield "higher-order", grad_cross(lam * integrated_legendre(p + 1, eta), xi)


def _axis_pairs(x: X) -> list[tuple[int, int]]:
    """The paper's (plus, minus) axes of the functions that vary in two directions."""
    return [(0, 1)] if len(x) == 2 else [(2, 1), (0, 2), (0, 1)]


def divergence_free_interior(x: X, p: int) -> Iterator[Named]:
    if len(x) == 3:
        for ijk, plus in itertools.product(with_max(3, p - 1), (0, 1)):
            yield "type 1", type_1(x, plus, 2, dict(enumerate(ijk)))
    for pair, ij in itertools.product(_axis_pairs(x), with_max(2, p - 1)):
        yield "type 1", type_1(x, *pair, dict(zip(sorted(pair), ij)))


def interior(x: X, p: int) -> Iterator[Named]:
    if p == 0:
        return
    yield from divergence_free_interior(x, p)
    if len(x) == 3:
        for ijk in with_max(3, p - 1):
            yield "type 2", type_2(x, 0, 1, dict(enumerate(ijk)))
    for pair, ij in itertools.product(_axis_pairs(x), with_max(2, p - 1)):
        yield "type 2", type_2(x, *pair, dict(zip(sorted(pair), ij)))
    for axis in range(len(x)):
        yield "type 3", type_3(x, axis, p - 1)


def extra_bubble(x: X, p: int) -> np.ndarray:
    """The bubble chi^p of section 6."""

    def factor(axis: int, component: int) -> np.ndarray:
        return integrated_legendre(p + 2 if axis == component else 2, 2 * x[axis] - 1).value

    axes = range(len(x))
    return np.array([np.prod([factor(axis, c) for axis in axes], axis=0) for c in axes])
