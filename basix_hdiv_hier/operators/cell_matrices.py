"""One dense matrix for each cell, stored once for all the cells that have the same."""

from collections.abc import Sequence

import numpy as np

from ..elements import reference
from ..meshes.geometry import Geometry, Points


def congruent_cells(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
    """Sort cells into classes in which every `[cell, ...]` array agrees to round-off.

    Cells are compared by each array's norm and two fixed random projections of it.

    Returns:
        One cell of each class and the class of each cell; or, if there are too many classes to
        gain from, all cells and None.
    """
    count, features = len(arrays[0]), []
    for array in arrays:
        flat = array.reshape(count, -1)
        size = np.maximum(np.sqrt(np.einsum("ci,ci->c", flat, flat)), np.finfo(float).tiny)
        directions = np.random.default_rng(0).normal(size=(flat.shape[1], 2))
        features += [np.log(size), *((flat @ directions).T / size)]
    keys = np.round(np.array(features) * 1e12)
    order = np.lexsort(keys)
    starts = np.concatenate([[True], np.diff(keys[:, order], axis=1).any(axis=0)])
    if 12 * starts.sum() > count:
        return np.arange(count), None
    classes = np.empty(count, dtype=np.intp)
    classes[order] = np.cumsum(starts) - 1
    return order[starts], classes


class CellMatrices:
    """`matrices[class, row, column]`, with `classes[cell]`; None means one matrix a cell."""

    def __init__(self, matrices: np.ndarray, classes: np.ndarray | None):
        self._matrices = matrices
        self._members: list[np.ndarray] | None = None
        if classes is not None:
            order = np.argsort(classes, kind="stable")
            self._members = np.split(order, np.cumsum(np.bincount(classes))[:-1])

    def apply(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Each cell's matrix times its row of `x[cell, column]`."""
        right = self._matrices if transpose else self._matrices.transpose(0, 2, 1)
        if self._members is None:
            return (
                (x[:, None] @ right)[:, 0]
                if transpose
                else np.einsum("cij,cj->ci", self._matrices, x)
            )
        if len(self._members) == 1:
            return x @ right[0]
        result = np.empty((len(x), right.shape[2]), dtype=x.dtype)
        for matrix, cells in zip(right, self._members):
            result[cells] = x[cells] @ matrix
        return result


def alike_cells(geometry: Geometry, labels: Sequence[np.ndarray]) -> np.ndarray:
    """Number the owned cells, alike where they are translates with equal `labels[cell, ...]`."""
    count = geometry.num_cells
    shapes = geometry.nodes[:count] - geometry.nodes[:count, :1]
    members, classes = congruent_cells([shapes])
    if classes is None:
        return members
    # In a thin cell, what is small beside its length may not be small beside its width.
    middle = reference.vertices(geometry.cell).mean(axis=0, keepdims=True)
    inverse = Points(geometry, middle, members).inverse[classes, ..., 0]
    gaps = np.abs(inverse @ (shapes - shapes[members[classes]]).transpose(0, 2, 1)).max(axis=(1, 2))
    classes = np.where(gaps < 1e-12, classes, count + np.arange(count))
    for label in labels:
        rows = np.ascontiguousarray(label).reshape(count, -1)
        kinds = np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], return_inverse=True)[1]
        classes = np.unique(classes * count + kinds, return_inverse=True)[1]
    return classes
