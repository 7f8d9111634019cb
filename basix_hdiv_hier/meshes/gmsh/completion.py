"""The nodes that incomplete cells lack, blended from their edges."""

import numpy as np

from .contents import row_numbers
from .numbering import Cells
from .shapes import EDGES, FACES, VERTICES, Kind, basix_lattice, lagrange


def _vertex_functions(shape: str, points: np.ndarray) -> np.ndarray:
    """`[point, vertex]`, in Gmsh's order."""
    values = lagrange(shape, 1).tabulate(0, points)[0, :, :, 0]
    return values[:, np.argsort(Kind(shape, 1).nodes_at(basix_lattice(shape, 1)))]


def _reach(shape: str, a: int, b: int, linear: np.ndarray) -> np.ndarray:
    """One on the triangles of edge a b, and the sum of its vertex functions on quadrilaterals."""
    if shape == "pyramid":
        base = (linear[:, a] + linear[:, b]) / (1 - linear[:, 4])
        return np.ones(len(linear)) if b == 4 else base
    triangles = [face for face in FACES[shape] if len(face) == 3 and {a, b} < set(face)]
    return linear[:, list({a, b}.union(*triangles))].sum(axis=1)


def _blend(kind: Kind, points: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """The weights, `[point, node]`, of the straight cell plus each edge's bend.

    On a face they involve that face's edges alone, so its two cells agree. On quadrilaterals and
    hexahedra this is the serendipity map, and on every shape it holds the quadratic maps.
    """
    weights = np.zeros((len(points), len(kind.lattice)))
    weights[:, : kind.corners] = linear
    knots = np.arange(1, kind.order) / kind.order
    for edge, (a, b) in enumerate(EDGES[kind.shape]):
        reach = _reach(kind.shape, a, b, linear).clip(min=1e-9)
        along = (1 + (linear[:, b] - linear[:, a]) / reach) / 2
        for k, knot in enumerate(knots):
            others = np.delete(knots, k)
            bend = ((along[:, None] - others) / (knot - others)).prod(axis=1)
            bend *= linear[:, a] * linear[:, b] / (reach * knot * (1 - knot))
            weights[:, kind.corners + edge * len(knots) + k] = bend
            weights[:, [a, b]] -= bend[:, None] * [1 - knot, knot]
    return weights


def complete(x: np.ndarray, blocks: list[Cells]) -> tuple[np.ndarray, list[Cells]]:
    """The nodes and cells, with the new nodes after the old ones."""
    partial = [cells for cells in blocks if not cells.kind.complete]
    if not partial:
        return x, blocks
    keys, positions = [], []
    for kind, nodes, _ in partial:
        points = Kind(kind.shape, kind.order).lattice[nodes.shape[1] :] / kind.order
        linear, origin = _vertex_functions(kind.shape, points), x[nodes[:, :1]]
        positions.append(origin + _blend(kind, points, linear) @ (x[nodes] - origin))
        # A new node is known by the vertices around it, each with its weight.
        share = np.rint(linear * kind.order**3).astype(np.int64)
        key = np.zeros((len(nodes), len(points), len(VERTICES["hexahedron"])), dtype=np.int64)
        key[..., : kind.corners] = (nodes[:, None, : kind.corners] * 1024 + share) * (share > 0)
        keys.append(key.reshape(-1, key.shape[2]))
    numbers = row_numbers(np.vstack(keys))
    added = np.zeros((numbers.max() + 1, x.shape[1]))
    added[numbers] = np.vstack([p.reshape(-1, x.shape[1]) for p in positions])
    result = [cells for cells in blocks if cells.kind.complete]
    parts = np.split(numbers + len(x), np.cumsum([len(key) for key in keys]))
    for (kind, nodes, members), new in zip(partial, parts):
        nodes = np.hstack([nodes, new.reshape(len(nodes), -1)])
        result.append(Cells(Kind(kind.shape, kind.order), nodes, members))
    return np.vstack([x, added]), result
