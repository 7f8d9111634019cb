"""The preconditioner that the hierarchy gives: BDDC with each cell as a subdomain.

The dual unknowns, the higher facet functions, are solved for in each cell and then averaged. The
primal ones, all the others, are solved for globally.

Averaging fails where a field can pass through a cell far more cheaply than it can end in it, as in
thin cells and anisotropic media. A function's stiffness times its compliance measures that, and a
facet where it is large becomes primal. In a boundary layer, that makes the solve across it exact.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..operators.basis import degrees_of
from ..operators.stores import Product
from ..parallel import anywhere, collective
from .condensation import Condensation, Condensed, StoredCondensation
from .elimination import Elimination
from .shell import Operator
from .unknowns import Family, Unknowns

#: The mean of stiffness times compliance above which a facet is primal.
_LIMIT = 50.0


_System = Condensation | StoredCondensation


class _Cells:
    """Cells with the same dual functions, and their solves.

    Args:
        system: The condensed operator.
        part: One of its groups.
        members: Positions in that group, in order.
        dual: A mask of its kept functions.
    """

    def __init__(self, system: _System, part: Condensed, members: np.ndarray, dual: np.ndarray):
        self.cells, self.functions = part.cells[members], (part.kept[~dual], part.kept[dual])
        self.unknowns = system.dofs.dofmap[np.ix_(self.cells, part.kept[dual])]
        numbers, starts = np.unique(part.schur.classes[members], return_index=True)
        facet = system.roles.facet[part.kept]
        fixed = np.zeros((len(starts), len(facet)), dtype=bool)
        if system.free is not None:
            # Orientation mixes the functions of one degree on one facet, so those go together.
            kinds = facet * 100 + degrees_of(system.element)[part.kept]
            free = system.free[system.dofs.dofmap[np.ix_(self.cells[starts], part.kept)]]
            fixed = (free.astype(np.float32) @ (kinds[:, None] == kinds) == 0) & dual
        positions = np.flatnonzero(dual), np.flatnonzero(~dual)
        runs, multiplier = np.append(starts, len(members)), system.roles.multiplier[part.kept]
        self.blocks = blocks = Elimination(
            runs, *positions, multiplier, system.symmetric, True, system.roles.delicate
        )
        for run, matrices in part.schur.unpacked(numbers):
            blocks.fill(run, matrices, fixed[run])

        same = (facet[dual, None] == facet[dual]).astype(float)
        used, sizes = ~fixed[:, dual], blocks.sizes[:, dual]
        with np.errstate(invalid="ignore"):
            products = np.abs(sizes * blocks.compliances[:, dual])
        products[~np.isfinite(products)] = 1e30
        count, each = np.maximum(used @ same, 1), blocks.schur.classes
        #: `[cell, dual function]`, for the function's facet.
        self.stiffness = ((sizes * used) @ same / count)[each]
        self.leakiness = ((products * used) @ same / count)[each]

    def connect(self, primal: Unknowns, dual: Unknowns, stiffness: np.ndarray) -> None:
        """The stiffer cell has the greater say, which copes with jumps in the coefficients."""
        self.primal = primal.restriction(self.cells, self.functions[0])
        shares = dual.restriction(self.cells, self.functions[1], inverse=True)
        weights = self.stiffness / np.maximum(stiffness[self.unknowns], np.finfo(float).tiny)
        shares.data *= np.repeat(weights.ravel(), np.diff(shares.indptr))
        self.outward = Product(self.primal, self.blocks.outward, shares)
        self.inverse = Product(shares, self.blocks.inverse, shares)
        self.inward = Product(shares, self.blocks.inward, self.primal)


def _split(system: _System, part: Condensed, promoted: np.ndarray) -> Iterator[_Cells]:
    """A group's cells by which of their facets have unknowns in a mask."""
    facet = system.roles.facet[part.kept]
    flags = promoted[system.dofs.dofmap[np.ix_(part.cells, part.kept)]] & (facet >= 0)
    codes = np.bitwise_or.reduce(flags << np.maximum(facet, 0), axis=1)
    for code in np.unique(codes):
        dual = (facet >= 0) & (code >> np.maximum(facet, 0) & 1 == 0)
        yield _Cells(system, part, np.flatnonzero(codes == code), dual)


class Bddc:
    """An approximate inverse of a condensed operator.

    Args:
        system: The operator.
        invert: Gives the inverse of the matrix that some cells make for the primal unknowns.
        weights: Each cell's say in the averages, where its matrix's diagonal does not show that.
        awkward: A mask of the cells whose unknowns are all primal.
    """

    def __init__(
        self,
        system: _System,
        invert: Callable[[Unknowns, Sequence[Family]], Operator],
        weights: np.ndarray | None = None,
        awkward: np.ndarray | None = None,
    ):
        dofs, self._skeleton = system.dofs, system.skeleton

        def summed(values: Callable[[_Cells], np.ndarray]) -> np.ndarray:
            indices = np.concatenate([cells.unknowns.ravel() for cells in self._cells])
            return dofs.halo.sum_at(
                indices, np.concatenate([values(c).ravel() for c in self._cells])
            )

        promoted = dofs.halo.sum_at(dofs.dofmap, 0.0 if awkward is None else awkward[:, None]) > 0
        while True:
            with collective(dofs.comm):
                self._cells = [c for part in system.parts for c in _split(system, part, promoted)]
            sharing = summed(lambda cells: np.ones(cells.unknowns.shape))
            leaky = summed(lambda cells: cells.leakiness > _LIMIT) * (sharing > 1) > 0
            leaky |= summed(lambda cells: cells.leakiness > 1e20) > 0
            if not anywhere(dofs.comm, not system.roles.delicate and leaky.any()):
                break
            promoted |= leaky
        self._primal = Unknowns(dofs, system.skeleton.mask & (sharing == 0), system.scales)
        self._at = np.flatnonzero(self._primal.mask[system.skeleton.owned])
        if weights is not None:
            for cells in self._cells:
                cells.stiffness = np.broadcast_to(weights[cells.cells, None], cells.stiffness.shape)
        stiffness = summed(lambda cells: cells.stiffness)
        for cells in self._cells:
            cells.connect(self._primal, system.skeleton, stiffness)
        self._coarse = invert(self._primal, [(c.primal, c.blocks.schur) for c in self._cells])

    def __call__(self, r: np.ndarray) -> np.ndarray:
        primal, whole = self._primal.halo, self._skeleton.halo
        spread, load, sums = whole.extend(r), np.zeros(primal.size), np.zeros(whole.size)
        for cells in self._cells:
            cells.inverse.add(spread, sums)
            cells.outward.add(spread, load)
        coarse = self._coarse(r[self._at] + primal.reduce(load))
        spread = primal.extend(coarse)
        for cells in self._cells:
            cells.inward.add(spread, sums)
        result = whole.reduce(sums)
        result[self._at] = coarse
        return result
