"""The graph Laplacian, with one unknown a cell, that balances every cell's net flux."""

import functools

import numpy as np
import scipy.sparse

from ..linalg.assembled import AssembledSolver
from ..linalg.options import direct
from ..meshes.facet_rule import FacetRule
from ..meshes.geometry import Geometry
from ..meshes.halo import Halo
from ..parallel import largest

#: Up to these numbers of cells, by dimension, a factorisation is quicker than multigrid.
_DIRECT_CELLS = {2: 100_000, 3: 10_000}
_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8, "ksp_max_it": 1000}


class FluxBalance:
    """Changes to interior fluxes, least in a lumped L2 norm, that zero each cell's net flux.

    Fluxes are outward, `[cell, facet]`.
    """

    def __init__(self, geometry: Geometry):
        self.geometry, self.facets = geometry, geometry.facets
        self.areas = FacetRule(geometry, geometry.raised(0)).areas()
        # Both cells must use the very same number, so it is made from sums over both.
        area, volume = (self.facets.both_sides(a) for a in (self.areas, geometry.volumes[:, None]))
        self._conductance = np.where(self.facets.exterior, 0, area**2 / volume)
        self._anchors = self.facets.anchors(self.facets.exterior)

    @functools.cached_property
    def _laplacian(self) -> AssembledSolver:
        """Built on facets and cells alone, so that it needs no ghost cells."""
        cells = np.arange(self.facets.num_cells)
        other = self.facets.other_side(cells + self.facets.first_cell)
        halo, columns = Halo.reaching(self.geometry.mesh, other)
        rows = np.broadcast_to(cells[:, None], other.shape).ravel()
        values = np.concatenate([self._conductance.ravel(), -self._conductance.ravel()])
        positions = np.tile(rows, 2), np.concatenate([rows, columns.ravel()])
        matrix = scipy.sparse.coo_array((values, positions), shape=(halo.size, halo.size))
        small = self.geometry.comm.allreduce(len(cells)) <= _DIRECT_CELLS[self.geometry.dim]
        options = direct(symmetric=True) if small else _MULTIGRID
        fields = [(halo, ~self._anchors)]
        return AssembledSolver(self.geometry.comm, fields, {(0, 0): matrix}, options, True, small)

    def _jumps(self, potential: np.ndarray) -> np.ndarray:
        """The cell's value less its neighbour's, exactly opposite on the two sides."""
        cells = np.arange(len(potential)) + self.facets.first_cell
        side = np.sign(self.facets.other_side(cells) - cells[:, None])
        return side * self.facets.both_sides(side * potential[:, None])

    def potential(self, jumps: np.ndarray) -> np.ndarray:
        """Values in the cells with these jumps across interior facets, in least squares."""
        result = self._laplacian((self._conductance * jumps).sum(axis=1))
        return result + self._laplacian(
            (self._conductance * (jumps - self._jumps(result))).sum(axis=1)
        )

    def net_fluxes(self, fluxes: np.ndarray) -> np.ndarray:
        """The net outward flux of each connected piece."""
        return self.facets.piece_sums((fluxes * self.facets.exterior).sum(axis=1))

    def imbalance(self, net: np.ndarray, sizes: np.ndarray) -> float:
        """The largest net flux per unit area of a cell, relative to that of `sizes[cell, :]`."""
        comm, surface = self.geometry.comm, self.areas.sum(axis=1)
        scale = largest(comm, sizes / surface[:, None])
        return largest(comm, net / surface) / scale if scale else 0.0

    def correction(self, fluxes: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """The change that balances all cells.

        Args:
            fluxes: The present fluxes.
            shares: How each piece's net flux is divided among its exterior facets. By default it
                is in proportion to their own flux, so that closed walls stay closed.
        """
        piece = self.facets.pieces[1]
        shares = (np.abs(fluxes) if shares is None else shares) * self.facets.exterior
        whole = self.facets.piece_sums(shares.sum(axis=1))
        change = -shares * (self.net_fluxes(fluxes) / np.where(whole > 0, whole, 1))[piece, None]
        volumes = self.geometry.volumes
        fraction = volumes / self.facets.piece_sums(volumes)[piece]
        for _ in range(4):
            net = (fluxes + change).sum(axis=1)
            # Spread what rounding leaves of a piece's sum, lest it gather in one cell.
            net -= self.facets.piece_sums(net)[piece] * fraction
            if self.imbalance(net, fluxes + change) <= 2e-15:
                break
            change -= self._conductance * self._jumps(self._laplacian(net))
        return change
