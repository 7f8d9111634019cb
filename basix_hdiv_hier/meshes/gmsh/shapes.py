"""Gmsh's element types, and where their nodes lie in Basix's reference cells."""

import functools
from typing import NamedTuple

import basix
import numpy as np


def _digits(words: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in words.split()]


#: Each shape's vertices, edges and outward faces, in Gmsh's order.
_SHAPES = {
    "interval": ("0 1", "01", ""),
    "triangle": ("00 10 01", "01 12 20", "012"),
    "quadrilateral": ("00 10 11 01", "01 12 23 30", "0123"),
    "tetrahedron": ("000 100 010 001", "01 12 20 30 32 31", "021 013 032 312"),
    "hexahedron": (
        "000 100 110 010 001 101 111 011",
        "01 03 04 12 15 23 26 37 45 47 56 67",
        "0321 0154 0473 1265 2376 4567",
    ),
    "prism": ("000 100 010 001 101 011", "01 02 03 12 14 25 34 35 45", "021 345 0143 0352 1254"),
    "pyramid": ("000 100 110 010 001", "01 03 04 12 14 23 24 34", "014 304 124 234 0321"),
}
VERTICES = {shape: np.array(_digits(words[0])) for shape, words in _SHAPES.items()}
VERTICES["point"] = np.zeros((1, 0), dtype=int)
EDGES = {shape: _digits(words[1]) for shape, words in _SHAPES.items()}
FACES = {shape: _digits(words[2]) for shape, words in _SHAPES.items()}


class Kind(NamedTuple):
    """A type of element. An incomplete one has nodes on its vertices and edges alone."""

    shape: str
    order: int
    complete: bool = True

    @property
    def dim(self) -> int:
        return VERTICES[self.shape].shape[1]

    @property
    def corners(self) -> int:
        return len(VERTICES[self.shape])

    @property
    def lattice(self) -> np.ndarray:
        """The reference coordinates of the nodes, times the order."""
        points = _lattice(self.shape, self.order)
        if self.complete:
            return points
        return points[: self.corners + len(EDGES[self.shape]) * (self.order - 1)]

    def nodes_at(self, lattice: np.ndarray) -> np.ndarray:
        """The numbers of the nodes at lattice points, `[..., direction]`."""
        table = np.full((self.order + 1,) * self.dim, -1)
        table[tuple(self.lattice.T)] = np.arange(len(self.lattice))
        return table[tuple(np.moveaxis(lattice, -1, 0))]


#: The type numbers of complete elements from order 1, and of incomplete ones up to the same order.
_NUMBERS = {
    "point": ([15], []),
    "interval": ([1, 8, 26, 27, 28, *range(62, 67)], []),
    "triangle": ([2, 9, 21, 23, 25, *range(42, 47)], [20, 22, 24, *range(52, 57)]),
    "quadrilateral": ([3, 10, 36, 37, 38, *range(47, 52)], [16, 39, 40, 41, *range(57, 62)]),
    "tetrahedron": ([4, 11, 29, 30, 31, *range(71, 76)], [137, 32, 33, *range(79, 84)]),
    "hexahedron": ([5, 12, *range(92, 99)], [17, *range(99, 106)]),
    "prism": ([6, 13, 90, 91, *range(106, 111)], [18, *range(111, 118)]),
    "pyramid": ([7, 14, *range(118, 125)], [19, *range(125, 132)]),
}
KINDS = {
    number: Kind(shape, order, numbers is complete)
    for shape, (complete, incomplete) in _NUMBERS.items()
    for numbers in (complete, incomplete)
    for order, number in enumerate(numbers, len(complete) - len(numbers) + 1)
}


def kind_of(number: float) -> Kind:
    if number not in KINDS:
        raise ValueError(f"element type {number:g} is none of Gmsh's Lagrange elements")
    return KINDS[int(number)]


def _inside(shape: str, order: int) -> np.ndarray:
    """The interior nodes, which Gmsh orders as a smaller element of the same shape."""
    if shape == "prism":
        base, heights = _inside("triangle", order), _lattice("interval", order - 2) + 1
        return np.hstack([np.repeat(base, len(heights), 0), np.tile(heights, (len(base), 1))])
    less = {"triangle": 3, "pyramid": 3, "tetrahedron": 4}.get(shape, 2)
    return _lattice(shape, order - less) + 1


@functools.cache
def _lattice(shape: str, order: int) -> np.ndarray:
    v = VERTICES[shape]
    if order <= 1:
        return v if order == 1 else v[: int(order == 0)]
    steps = np.arange(1, order)[:, None]
    parts = [order * v, *(order * v[a] + steps * (v[b] - v[a]) for a, b in EDGES[shape])]
    for face in FACES[shape]:
        inside = _inside("triangle" if len(face) == 3 else "quadrilateral", order)
        parts.append(order * v[face[0]] + inside @ (v[[face[1], face[-1]]] - v[face[0]]))
    if v.shape[1] == 3:
        parts.append(_inside(shape, order))
    return np.vstack(parts)


@functools.cache
def lagrange(shape: str, order: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], order, basix.LagrangeVariant.equispaced
    )


def basix_lattice(shape: str, order: int) -> np.ndarray:
    """`Kind.lattice` in Basix's order."""
    return np.rint(order * lagrange(shape, order).points).astype(int)
