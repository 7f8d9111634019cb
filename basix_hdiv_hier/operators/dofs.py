"""The restriction of an operator: from global vectors to each cell's reference coefficients."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..meshes.halo import Halo
from .basis import leaves


def _entities(element: Any) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """Each entity whose functions depend on its orientation.

    Yields:
        The shift and mask of its bits in a cell's permutation info; its functions; and their
        transposed transformation for each of eight codes.
    """
    for leaf, positions, _ in leaves(element):
        own = leaf.basix_element
        if own.dof_transformations_are_permutations:  # DOLFINx has put those in the dofmap.
            continue
        faces = own.entity_dofs[2] if len(own.entity_dofs) == 4 else []
        # DOLFINx packs three bits for each face, then one for each edge.
        fields = [(3 * f, 7, dofs) for f, dofs in enumerate(faces)]
        fields += [(3 * len(faces) + e, 1, dofs) for e, dofs in enumerate(own.entity_dofs[1])]
        for shift, mask, dofs in (field for field in fields if field[2]):
            tables = np.zeros((8, own.dim, len(dofs)), own.dtype)
            tables[:, dofs] = np.eye(len(dofs))
            for code, table in enumerate(tables):
                own.T_apply(table.reshape(-1), len(dofs), (code & mask) << shift)
            rounding = 200 * np.finfo(own.dtype).eps
            transposed = tables[:, dofs].transpose(0, 2, 1).astype(float)
            yield shift, mask, positions[dofs], _snap(transposed, rounding)


@functools.cache
def _transformations(element: Any, inverse: bool) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The rows `[code and function, function]`, and each function's shift and mask."""
    width = sum(len(positions) for _, positions, _ in leaves(element))
    bits, entries = np.zeros((2, width), np.uint32), []
    for shift, mask, dofs, tables in _entities(element):
        bits[:, dofs] = [[shift], [mask]]
        if inverse:
            tables = _snap(np.linalg.inv(tables).transpose(0, 2, 1), 1e-14)
        code, row, column = np.nonzero(tables)
        entries.append((tables[code, row, column], code * width + dofs[row], dofs[column]))
    plain = np.flatnonzero(bits[1] == 0)
    values, *at = map(np.concatenate, zip((np.ones(len(plain)), plain, plain), *entries))
    return scipy.sparse.csr_array((values, at), shape=(8 * width, width)), bits


def _snap(tables: np.ndarray, tolerance: float) -> np.ndarray:
    """Make the entries that are 0, 1 or -1 up to rounding exactly so."""
    whole = np.clip(np.round(tables), -1, 1)
    return np.where(np.abs(tables - whole) < tolerance, whole, tables)


class CellMap:
    """A sparse map from a vector of owned values to `[cell, coefficient]`, and its transpose."""

    def __init__(self, halo: Halo, matrix: scipy.sparse.csr_array, width: int, shared: bool = True):
        self.halo, self.matrix, self.width = halo, matrix, width
        self._transpose, self._shared = matrix.T, shared

    def gather(self, x: np.ndarray) -> np.ndarray:
        values = self.matrix @ (self.halo.extend(x) if self._shared else x)
        return values.reshape(-1, self.width)

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Add the cells' contributions to a linear functional."""
        local = self._transpose @ values.ravel()
        return self.halo.reduce(local) if self._shared else local


class BrokenDofs:
    """The reference coefficients of the leading cells, each an unknown of its own."""

    def __init__(self, whole: CellDofs, count: int):
        self.comm, self.width, self.size = whole.comm, whole.width, count * whole.width
        self.halo = Halo.unshared(whole.comm, self.size)
        self.ghosted_dofmap = np.arange(self.size).reshape(-1, self.width)
        self.dofmap = self.ghosted_dofmap[: whole.num_cells]

    def select(self, cells: np.ndarray, columns: np.ndarray) -> CellMap:
        indices = (cells[:, None] * self.width + columns).ravel()
        entries = np.ones(len(indices)), indices, np.arange(len(indices) + 1)
        return CellMap(
            self.halo, scipy.sparse.csr_array(entries, (len(indices), self.size)), len(columns)
        )


class CellDofs:
    """A space's degrees of freedom, seen cell by cell with the DOF transformations undone.

    Vectors hold owned values alone. Cell arrays cover the owned cells, unless stated otherwise.
    """

    def __init__(self, V: fem.FunctionSpace):
        self.comm = V.mesh.comm
        self.halo = Halo(V.dofmap.index_map, V.dofmap.index_map_bs)
        self.size = self.halo.owned
        self.num_cells = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
        self._element, self.ghosted_dofmap, block = V.ufl_element(), V.dofmap.list, V.dofmap.bs
        if block > 1:
            unrolled = self.ghosted_dofmap[..., None] * block + np.arange(block, dtype=np.int32)
            self.ghosted_dofmap = unrolled.reshape(len(unrolled), -1)
        self.dofmap = self.ghosted_dofmap[: self.num_cells]
        self.width = self.ghosted_dofmap.shape[1]
        self._orientations = np.zeros(len(self.ghosted_dofmap), np.uint32)
        if _transformations(self._element, False)[1].any():
            V.mesh.topology.create_entity_permutations()
            self._orientations = V.mesh.topology.get_cell_permutation_info()

    def select(
        self,
        cells: np.ndarray | slice | None = None,
        columns: np.ndarray | None = None,
        inverse: bool = False,
        interior: bool = False,
    ) -> CellMap:
        """The map to some coefficients of some cells.

        Args:
            cells: Local cells; the owned ones by default.
            columns: Reference coefficients, whole entities at a time; all by default.
            inverse: Give the map whose `scatter` turns reference coefficients into global ones.
            interior: The columns belong to owned cells alone, so no rank needs another.
        """
        cells = slice(self.num_cells) if cells is None else cells
        columns = np.arange(self.width) if columns is None else columns
        rows, (shift, mask) = _transformations(self._element, inverse)
        dofmap = self.ghosted_dofmap[cells]
        codes = (self._orientations[cells, None] >> shift[columns]) & mask[columns]
        local = rows[(codes.astype(np.int32) * self.width + columns.astype(np.int32)).ravel()]
        starts = np.arange(len(dofmap)) * self.width
        per_cell = np.diff(local.indptr[:: len(columns)])
        indices = dofmap.ravel()[local.indices + np.repeat(starts, per_cell)]
        shape = local.shape[0], self.size if interior else self.halo.size
        matrix = scipy.sparse.csr_array((local.data, indices, local.indptr), shape=shape)
        return CellMap(self.halo, matrix, len(columns), shared=not interior)

    def broken(self, ghosts: bool = False) -> BrokenDofs:
        """The same functions on the owned cells, or on all local ones, with no continuity."""
        return BrokenDofs(self, len(self.ghosted_dofmap) if ghosts else self.num_cells)

    @functools.cached_property
    def owned(self) -> CellMap:
        """The map to the owned cells."""
        return self.select()

    @functools.cached_property
    def ghosted(self) -> CellMap:
        """The map to the owned and ghost cells."""
        return (
            self.owned if len(self.ghosted_dofmap) == self.num_cells else self.select(slice(None))
        )

    @functools.cached_property
    def _inverse(self) -> CellMap:
        return self.select(inverse=True)

    @functools.cached_property
    def _multiplicity(self) -> np.ndarray:
        return self.halo.sum_at(self.dofmap, 1.0)[: self.size]

    def join(self, coefficients: np.ndarray) -> np.ndarray:
        """The vector with these reference coefficients, averaged where cells disagree."""
        return self._inverse.scatter(coefficients) / np.maximum(self._multiplicity, 1)

    def split(self, functional: np.ndarray) -> np.ndarray:
        """The transpose of `join`: each cell's share of a functional."""
        return self._inverse.gather(functional / np.maximum(self._multiplicity, 1))

    def joining(self) -> scipy.sparse.csr_array:
        """The matrix whose transpose takes reference coefficients to local shares of `join`."""
        shares = 1 / np.maximum(self.halo.extend(self._multiplicity), 1)
        return self._inverse.matrix @ scipy.sparse.diags_array(shares)

    def marked(self, flags: np.ndarray) -> np.ndarray:
        """A mask of the owned entries that any cell flags in `[cell, coefficient]`."""
        return self.halo.sum_at(self.dofmap, flags)[: self.size] > 0

    def read(self, field: fem.Function) -> np.ndarray:
        """A function's reference coefficients, in double precision."""
        owned = field.x.array[: self.size]
        return self.owned.gather(owned.astype(np.result_type(owned, np.float64)))

    def write(self, field: fem.Function, x: np.ndarray) -> None:
        """Set a function and its ghosts. Other parts of a mixed function stay as they are."""
        np.copyto(field.x.array[: self.size], x, where=self._multiplicity > 0, casting="same_kind")
        field.x.scatter_forward()
