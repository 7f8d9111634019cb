"""The cells that hold some points, and where in them those are."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.spatial

from ..elements import reference
from ..elements.spec import SIMPLICES
from ..parallel import anywhere, collective
from .geometry import Geometry

#: How far outside the reference cell a point may lie. A curved side misses its true surface.
_FLAT, _CURVED = 1e-7, 2e-2


class Located(NamedTuple):
    """Pairs of a point and an owned cell. A point between cells is in all of them."""

    points: np.ndarray
    cells: np.ndarray
    references: np.ndarray
    jacobians: np.ndarray


def checked_points(geometry: Geometry, points: npt.ArrayLike) -> np.ndarray:
    """`[point, direction]`, from one point or a list of them that all ranks give alike."""
    dim = geometry.dim
    with collective(geometry.comm):
        x = np.atleast_2d(np.asarray(points, dtype=float))
        if x.ndim != 2 or x.shape[1] not in (dim, 3) or x[:, dim:].any():
            raise ValueError(
                f"points must have one row of {dim} coordinates for each point, but their shape is "
                f"{np.shape(points)}."
            )
        if not np.isfinite(x).all():
            raise ValueError("points contains NaN or infinity.")
    if anywhere(geometry.comm, not np.array_equal(x, geometry.comm.bcast(x))):
        raise ValueError("Every rank must give the same points.")
    return x[:, :dim]


def _candidates(geometry: Geometry, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nodes = geometry.nodes[: geometry.num_cells]
    centres, halves = (nodes.max(axis=1) + nodes.min(axis=1)) / 2, 0.65 * np.ptp(nodes, axis=1)
    near = scipy.spatial.KDTree(x).query_ball_point(centres, halves.max(axis=1), p=np.inf)
    cells = np.repeat(np.arange(len(nodes)), np.fromiter(map(len, near), int))
    points = np.concatenate([[], *near]).astype(int)
    inside = (np.abs(x[points] - centres[cells]) <= halves[cells]).all(axis=1)
    return points[inside], cells[inside]


def _regular(jacobians: np.ndarray) -> np.ndarray:
    """A cell's map may be singular outside it."""
    singular = np.linalg.det(jacobians)[:, None, None] == 0
    return np.where(singular, np.eye(jacobians.shape[1]), jacobians)


def _outside(geometry: Geometry, references: np.ndarray) -> np.ndarray:
    tops = references.sum(axis=1) if geometry.cell in SIMPLICES else references.max(axis=1)
    return np.maximum(np.maximum(tops - 1, -references.min(axis=1)), 0)


def locate(geometry: Geometry, x: np.ndarray) -> Located:
    """Find points on any rank, by Newton's method in each cell near them. Some may be nowhere."""
    points, cells = _candidates(geometry, x)
    nodes = geometry.nodes[cells] - geometry.nodes[cells, :1]
    targets = x[points] - geometry.nodes[cells, 0]
    references = np.tile(reference.vertices(geometry.cell).mean(axis=0), (len(cells), 1))
    jacobians, steps = np.zeros((len(cells), geometry.dim, geometry.dim)), 0 * references
    active, found = np.arange(len(cells)), np.zeros(len(x), dtype=bool)
    for _ in range(20):
        if len(active) == 0:
            break
        mapped = nodes[active].mT @ geometry.basis(references[active]).transpose(1, 2, 0)
        jacobians[active] = mapped[..., 1:]
        gaps = (targets[active] - mapped[..., 0])[..., None]
        steps[active] = np.linalg.solve(_regular(mapped[..., 1:]), gaps)[..., 0]
        moved = np.clip(references[active] + steps[active], -0.3, 1.3)
        settled = np.abs(moved - references[active]).max(axis=1) < 1e-13 + geometry.resolution
        errors = np.abs(steps[active]).max(axis=1)
        found[points[active[(errors < 1e-3) & (_outside(geometry, moved) < 1e-3)]]] = True
        hopeless = found[points[active]] & (_outside(geometry, moved) > 0.25)
        references[active], active = moved, active[~(settled | hopeless)]
    outside = _outside(geometry, references) + np.abs(steps).max(axis=1)
    least = np.full(len(x), np.inf)
    np.minimum.at(least, points, outside)
    geometry.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    slack = 1e-10 + 100 * geometry.resolution
    limit = slack + (_FLAT if geometry.affine else _CURVED)
    kept = (outside <= least[points] + slack) & (outside <= limit)
    return Located(points[kept], cells[kept], references[kept], jacobians[kept])
