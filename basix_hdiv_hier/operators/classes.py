"""Classes of cells that can share one matrix: exactly, or well enough for a preconditioner."""

from collections.abc import Sequence

import numpy as np

from ..elements import reference
from ..meshes.geometry import Geometry, Points

#: How far the logarithms of a cell's metric and weights may be from its representative's.
_LIKENESS = 0.6
_MOST_CLASSES = 400


def _translates(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One cell of each class, and each cell's class, by their norms and two random projections."""
    flat = shapes.reshape(len(shapes), -1)
    size = np.sqrt(np.einsum("ci,ci->c", flat, flat))
    directions = np.random.default_rng(0).normal(size=(flat.shape[1], 2))
    keys = np.round(np.array([np.log(size), *((flat @ directions).T / size)]) * 1e12)
    order = np.lexsort(keys)
    starts = np.concatenate([[True], np.diff(keys[:, order], axis=1).any(axis=0)])
    classes = np.empty(len(shapes), dtype=np.intp)
    classes[order] = np.cumsum(starts) - 1
    return order[starts], classes


def numbered(labels: Sequence[np.ndarray]) -> np.ndarray:
    """Consecutive numbers for some things, alike where all their `labels[thing, ...]` are."""
    classes = np.zeros(count := len(labels[0]), dtype=np.intp)
    for label in labels if count else ():
        rows = np.ascontiguousarray(label).reshape(count, -1)
        kinds = np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], return_inverse=True)[1]
        classes = np.unique(classes * count + kinds, return_inverse=True)[1]
    return classes


def alike_cells(geometry: Geometry, labels: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Number the leading cells, alike where they are translates with equal `labels[cell, ...]`."""
    shapes = geometry.nodes[:count] - geometry.nodes[:count, :1]
    members, classes = _translates(shapes)
    if 4 * len(members) > count:
        return np.arange(count)
    # In a thin cell, what is small beside its length may not be small beside its width.
    middle = reference.vertices(geometry.cell).mean(axis=0, keepdims=True)
    inverse = Points(geometry, middle, members).inverse[classes, ..., 0]
    gaps = np.abs(inverse @ (shapes - shapes[members[classes]]).transpose(0, 2, 1)).max(axis=(1, 2))
    return numbered([np.where(gaps < 1e-12, classes, count + np.arange(count)), *labels])


def similar_cells(geometry: Geometry, weights: np.ndarray) -> np.ndarray:
    """For each owned cell, one whose matrices are within a modest factor of its own.

    Args:
        geometry: The mesh.
        weights: `[cell, ...]`, the coefficients of the form, none of them negative.
    """
    corners = reference.vertices(geometry.cell)
    jacobian = Points(geometry, (corners + corners.mean(axis=0)) / 2).jacobian
    metrics = np.einsum("caiq,cajq->cqij", jacobian, jacobian)
    logs = np.log(np.maximum(weights.reshape(len(metrics), -1), 1e-300))

    def distances(cells: np.ndarray, metric: np.ndarray, log: np.ndarray) -> np.ndarray:
        root = np.linalg.inv(np.linalg.cholesky(metric))
        near = np.flatnonzero(np.abs(logs[cells] - log).max(axis=1, initial=0) <= _LIKENESS)
        result = np.full(len(cells), np.inf)
        gaps = root @ metrics[cells[near]] @ root.mT - np.eye(geometry.dim)
        result[near] = np.sqrt((gaps**2).sum(axis=(2, 3))).max(axis=1, initial=0)
        return result

    representatives = waiting = np.arange(len(metrics))
    representatives = representatives.copy()
    for _ in range(_MOST_CLASSES):
        if len(waiting) == 0:
            break
        around = waiting[distances(waiting, metrics[waiting[0]], logs[waiting[0]]) <= 2 * _LIKENESS]
        centre = metrics[around].mean(axis=0), logs[around].mean(axis=0)
        chosen = around[distances(around, *centre).argmin()]
        joined = distances(waiting, metrics[chosen], logs[chosen]) <= _LIKENESS
        representatives[waiting[joined]], waiting = chosen, waiting[~joined]
    return representatives
