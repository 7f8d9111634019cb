"""The triangle and tetrahedron bases of Cai, Wu and Xin (sections 4 and 5 of the paper).

Each formula takes the barycentric coordinates `lam` and returns `[component, point]`. The
generators at the end list, under the paper's names, the functions that order p adds.
"""

import itertools
from collections.abc import Iterator, Sequence
from math import sqrt

import numpy as np

from . import reference
from .polynomials import (
    Scalar,
    curl,
    grad_cross,
    integrated_legendre,
    jacobi,
    legendre,
    with_sum,
)

Lam = Sequence[Scalar]
Named = tuple[str, np.ndarray]


def _collapsed(n: int, a: int, b: int, lam: Scalar, rest: Scalar) -> Scalar:
    """rest^n P_n^(a,b)(2 lam / rest - 1)."""
    return jacobi(n, a, b, 2 * lam - rest, rest)


def _unit_tangent(cell: str, k1: int, k2: int) -> np.ndarray:
    tangent = reference.vertices(cell)[k2] - reference.vertices(cell)[k1]
    return tangent / np.linalg.norm(tangent)


def _direction(lam: Lam, k1: int, k2: int, unit: bool) -> np.ndarray:
    """grad lam_k1 x grad lam_k2. With the paper's unit length the element is not conforming."""
    cross = grad_cross(lam[k1], lam[k2])
    return cross / np.linalg.norm(cross, axis=0) if unit else cross


def lowest_order_edge(lam: Lam, k1: int, k2: int) -> np.ndarray:
    return lam[k2].along(curl(lam[k1])) - lam[k1].along(curl(lam[k2]))


def higher_order_edge(lam: Lam, k1: int, k2: int, j: int) -> np.ndarray:
    return curl(integrated_legendre(j + 2, lam[k2] - lam[k1], lam[k2] + lam[k1]))


def triangle_edge_based_interior(lam: Lam, k1: int, k2: int, i: int) -> np.ndarray:
    """The paper's formula with k1 and k2 exchanged, the reading that gives its Table 5."""
    c = sqrt(2 * (i + 2) * (i + 3) * (2 * i + 3) * (2 * i + 5))
    f = c * lam[k1] * lam[k2] * _collapsed(i, 0, 2, lam[k1], 1 - lam[k2])
    return f.along(_unit_tangent("triangle", k1, k2))


def triangle_interior_bubble(lam: Lam, m: int, n: int, axis: int) -> np.ndarray:
    c = (m + 3) * (m + 4) * (2 * m + 5) * (2 * m + n + 6) * (2 * m + n + 7) * (2 * m + 2 * n + 8)
    f = sqrt(c / ((m + 1) * (m + 2) * (n + 1) * (n + 2))) * lam[0] * lam[1] * lam[2]
    f *= jacobi(m, 2, 2, lam[1] - lam[2], 1 - lam[0]) * jacobi(n, 2 * m + 5, 2, 2 * lam[0] - 1)
    return f.along(np.eye(2)[axis])


def first_kind_edge_based_face(lam: Lam, k: Sequence[int], i: int, unit: bool) -> np.ndarray:
    k1, k2, k3 = k
    f = sqrt(3 * (2 * i + 4) * (2 * i + 5)) * lam[k3] * _collapsed(i, 3, 0, lam[k2], 1 - lam[k1])
    return f.along(_direction(lam, k1, k2, unit))


def second_kind_edge_based_face(lam: Lam, k: Sequence[int], i: int, unit: bool) -> np.ndarray:
    k1, k2, k3 = k
    first = lam[k1].along(_direction(lam, k2, k3, unit))
    second = (lam[k1] * lam[k2]).along(_direction(lam, k3, k1, unit))
    if i < 2:
        return (first, second)[i]
    gamma = lam[k2] - lam[k1]
    return legendre(i - 1, gamma).along(second) + legendre(i - 2, gamma).along(first)


def _face_polynomial(lam: Lam, face: Sequence[int], m: int, n: int) -> Scalar:
    """The scalar factor of the face bubble and the face-based interior functions."""
    a, b, c = (lam[j] for j in face)
    s = 2 * m + 2 * n
    scale = (2 * n + 3) * (m + n + 3) * (m + 2 * n + 4) * (m + 2 * n + 5) * (s + 7) * (s + 8)
    iota = sqrt(scale * (s + 9) / ((m + 1) * (m + 2))) * a * b * c
    return iota * _collapsed(m, 2 * n + 3, 2, b, 1 - a) * _collapsed(n, 0, 2, c, 1 - a - b)


def face_bubble(lam: Lam, face: Sequence[int], m: int, n: int, unit: bool) -> np.ndarray:
    return _face_polynomial(lam, face, m, n).along(_direction(lam, face[1], face[2], unit))


def tetrahedron_edge_based_interior(lam: Lam, k1: int, k2: int, i: int) -> np.ndarray:
    c = (i + 3) * sqrt((2 * i + 4) * (2 * i + 5) * (2 * i + 7) / (i + 1))
    f = c * lam[k1] * lam[k2] * _collapsed(i, 1, 2, lam[k2], 1 - lam[k1])
    return f.along(_unit_tangent("tetrahedron", k1, k2))


def face_based_interior(lam: Lam, face: Sequence[int], m: int, n: int, which: int) -> np.ndarray:
    tangent = _unit_tangent("tetrahedron", face[0], face[which])
    return _face_polynomial(lam, face, m, n).along(tangent)


def tetrahedron_interior_bubble(lam: Lam, k: int, m: int, n: int, axis: int) -> np.ndarray:
    """The paper's index l is k here."""
    s = 2 * m + 2 * n
    c1 = (k + s + 9) * (k + s + 10) * (2 * k + s + 11) * (m + 2 * n + 6)
    c2 = (m + 2 * n + 7) * (s + 8) * (n + 3) * (n + 4) * (2 * n + 5)
    c = sqrt(c1 * c2 / ((k + 1) * (m + 1) * (n + 1) * (k + 2) * (m + 2) * (n + 2)))
    f = c * lam[0] * lam[1] * lam[2] * lam[3] * jacobi(k, s + 8, 2, 2 * lam[1] - 1)
    f *= _collapsed(m, 2 * n + 5, 2, lam[2], 1 - lam[1])
    f *= _collapsed(n, 2, 2, lam[3], 1 - lam[1] - lam[2])
    return f.along(np.eye(3)[axis])


def triangle_facet(lam: Lam, edge: Sequence[int], p: int) -> Iterator[Named]:
    if p == 1:
        yield "lowest-order", lowest_order_edge(lam, *edge)
    yield "higher-order", higher_order_edge(lam, edge[0], edge[1], p - 1)


def triangle_interior(lam: Lam, p: int) -> Iterator[Named]:
    if p >= 2:
        for k1, k2 in itertools.combinations(range(3), 2):
            yield f"edge-based interior {k1}{k2}", triangle_edge_based_interior(lam, k1, k2, p - 2)
    for (m, n), axis in itertools.product(with_sum(2, p - 3), range(2)):
        yield "interior bubble", triangle_interior_bubble(lam, m, n, axis)


def tetrahedron_facet(
    lam: Lam, face: Sequence[int], p: int, second_kind: bool, unit: bool
) -> Iterator[Named]:
    a, b, c = face
    if second_kind:  # With the paper's k1 < k2 these would be linearly dependent.
        formula, orders = second_kind_edge_based_face, [(a, b, c), (b, c, a), (c, a, b)]
    else:
        formula, orders = first_kind_edge_based_face, [(a, b, c), (a, c, b), (b, c, a)]
    for k in orders:
        yield f"edge-based face {k[0]}{k[1]}", formula(lam, k, p - 1, unit)
    for m, n in with_sum(2, p - 3):
        yield "face bubble", face_bubble(lam, face, m, n, unit)


def tetrahedron_interior(lam: Lam, p: int) -> Iterator[Named]:
    if p >= 2:
        for k1, k2 in itertools.combinations(range(4), 2):
            field = tetrahedron_edge_based_interior(lam, k1, k2, p - 2)
            yield f"edge-based interior {k1}{k2}", field
    for f, face in enumerate(reference.facets("tetrahedron")):
        for (m, n), which in itertools.product(with_sum(2, p - 3), (1, 2)):
            yield f"face-based interior {f}.{which}", face_based_interior(lam, face, m, n, which)
    for (k, m, n), axis in itertools.product(with_sum(3, p - 4), range(3)):
        yield "interior bubble", tetrahedron_interior_bubble(lam, k, m, n, axis)


def extra_bubble(lam: Lam, q: int) -> np.ndarray:
    """The bubble of section 6: the first interior bubble function of degree q."""
    if len(lam) == 3:
        return triangle_interior_bubble(lam, 0, q - 3, 0)
    return tetrahedron_interior_bubble(lam, 0, 0, q - 4, 0)
