"""Cells of any shape as simplices.

The vertices of the mesh are ranked. Each face is cut at its first vertex, so its two cells agree,
and each cell is the cone from its first vertex over the faces that lack it. The nodes of the
simplices are nodes of the cell, at any order.
"""

import itertools

import numpy as np

from .contents import row_numbers
from .numbering import Cells
from .shapes import EDGES, FACES, VERTICES, Kind, basix_lattice, lagrange

SIMPLEX = {2: "triangle", 3: "tetrahedron"}
_ATTEMPTS = 200


def pieces(shape: str, ranks: np.ndarray) -> np.ndarray:
    """The local vertices, `[element, simplex, vertex]`, from the ranks `[element, vertex]`."""
    count, (corners, dim) = len(ranks), VERTICES[shape].shape
    if corners == dim + 1:
        return np.broadcast_to(np.arange(corners), (count, 1, corners))
    result = np.zeros((count, {"prism": 3, "hexahedron": 6}.get(shape, 2), dim + 1), dtype=int)
    first = ranks.argmin(axis=1)
    for apex in range(corners):
        chosen, bases = first == apex, []
        for side in EDGES[shape] if dim == 2 else FACES[shape]:
            if apex not in side:
                part = {2: "interval", 3: "triangle", 4: "quadrilateral"}[len(side)]
                bases.append(np.array(side)[pieces(part, ranks[chosen][:, side])])
        result[chosen, :, 0], result[chosen, :, 1:] = apex, np.concatenate(bases, axis=1)
    return result


def _nodes(kind: Kind, nodes: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """`[cell, simplex, node]`, in Basix's order."""
    v = VERTICES[kind.shape][pieces(kind.shape, ranks[nodes[:, : kind.corners]])]
    steps = basix_lattice(SIMPLEX[kind.dim], kind.order)
    local = kind.nodes_at(kind.order * v[:, :, :1] + steps @ (v[:, :, 1:] - v[:, :, :1]))
    return nodes[np.arange(len(nodes))[:, None, None], local]


def _folded(kind: Kind, x: np.ndarray) -> np.ndarray:
    """Which cells have a flat or inverted simplex, from `[cell, simplex, node, direction]`."""
    element = lagrange(SIMPLEX[kind.dim], kind.order)
    points = element.points[: 1 if kind.order == 1 else None]
    table = element.tabulate(1, points)[1:, :, :, 0]
    det = np.linalg.det(np.einsum("csna,bqn->csqab", x - x[:, :, :1], table, optimize=True))
    mean = det.mean(axis=(1, 2), keepdims=True)
    return ~(det * mean > 1e-6 * mean**2).all(axis=(1, 2))


def _ranking(x: np.ndarray, blocks: list[Cells], joined: np.ndarray) -> np.ndarray:
    """Ranks that fold no cell. Where one folds, another of its vertices is put first."""
    ranks, rng = np.arange(len(x)), np.random.default_rng(0)
    blocks = [cells for cells in blocks if cells.kind.corners > cells.kind.dim + 1]
    changed = np.ones(len(x), dtype=bool)
    for _ in range(_ATTEMPTS):
        current, suspects, moved = ranks[joined], changed[joined], []
        changed = np.zeros(len(x), dtype=bool)
        for kind, nodes, _ in blocks:
            nodes = nodes[suspects[nodes[:, : kind.corners]].any(axis=1)]
            bad = nodes[_folded(kind, x[_nodes(kind, nodes, current)])]
            moved += [bad[np.arange(len(bad)), rng.integers(kind.corners, size=len(bad))]]
        vertices = np.concatenate([np.zeros(0, int), *moved])
        if not len(vertices):
            return current
        first = np.unique(joined[vertices])
        ranks[first], changed[first] = ranks.min() - 1 - rng.permutation(len(first)), True
    raise ValueError(
        f"a cell at {x[vertices[0]].tolist()} is too distorted to be split into simplices"
    )


def _check_faces(x: np.ndarray, blocks: list[Cells]) -> None:
    """Refuse a quadrilateral face with triangles on its other side: its cut may cross theirs."""
    triangles, parts = [np.zeros((0, 3), int)], [np.zeros((0, 3), int)]
    for kind, nodes, _ in blocks:
        for face in FACES[kind.shape]:
            for corners in itertools.combinations(face, 3):
                (triangles if len(face) == 3 else parts).append(nodes[:, corners])
    faces = np.vstack(triangles)
    numbers = row_numbers(np.vstack([faces, *parts]))
    if (crossed := np.isin(numbers[: len(faces)], numbers[len(faces) :])).any():
        raise ValueError(
            f"it is not conforming at {x[faces[crossed][0]].mean(axis=0).tolist()}, where a "
            "triangular face lies on a quadrilateral one"
        )


def split(x: np.ndarray, blocks: list[Cells], joined: np.ndarray) -> tuple[Cells, np.ndarray]:
    """The simplices, with nodes in Basix's order, and the rank of each node.

    Args:
        x: The nodes.
        blocks: Complete cells of one order.
        joined: Each node's number once periodic sides are joined.
    """
    _check_faces(x, blocks)
    ranks, simplices, groups, start = _ranking(x, blocks, joined), [], [], 0
    for kind, nodes, members in blocks:
        parts = _nodes(kind, nodes, ranks)
        each = parts.shape[1]
        cells = start + each * members[:, :1] + np.arange(each)
        groups.append(np.column_stack([cells.ravel(), np.repeat(members[:, 1], each)]))
        simplices.append(parts.reshape(-1, parts.shape[2]))
        start += len(simplices[-1])
    simplex = Kind(SIMPLEX[kind.dim], kind.order)
    return Cells(simplex, np.vstack(simplices), np.vstack(groups)), ranks
