"""Exact elimination of some unknowns from each cell's matrix."""

import numpy as np

from ..kernels import compiler
from ..kernels.compiler import aligned, longs, padded, word
from ..operators.stores import Store

#: Past these relative errors of a cell's solve, it is done again with pivoting, and given up.
_PIVOT, _HOPELESS = 1e-7, 1e-2


#: The growth of a diagonal entry that shows a resonance within a cell, as in the kernel.
_GROWTH = 1e6


class SingularBlock(ArithmeticError):
    """The unknowns to be eliminated do not have a solvable problem of their own."""


class Unsymmetric(ArithmeticError):
    """A matrix that was to be stored by half is not symmetric."""


class Elimination:
    """For matrices [[A, B], [C, D]], what eliminating the first block leaves.

    Args:
        runs: The cells from `runs[i]` to `runs[i + 1]` have matrix i.
        eliminated: The positions of the first block's unknowns, in the order of elimination.
        kept: Those of the second's.
        multiplier: A mask of the positions that may have no diagonal of their own.
        sign: 1 or -1 if the matrices are symmetric once the multipliers' rows have this factor,
            which they then get. Otherwise 0.
        preconditions: Keep the extensions too, and take the matrices as they come.
        delicate: A is nearly singular. Then half of 1 / A, or single precision, would mix its
            errors into the other modes.

    Attributes:
        inverse: 1 / A.
        inward: -(1 / A) B, which extends the kept unknowns' values.
        outward: -C / A, which moves a residual to them.
        schur: D - C (1 / A) B.
        sizes: `[matrix, position]`: the diagonal, or for a multiplier about that of its Schur
            complement.
        compliances: The diagonal of 1 / A, likewise; infinite where A is singular.
    """

    def __init__(
        self,
        runs: np.ndarray,
        eliminated: np.ndarray,
        kept: np.ndarray,
        multiplier: np.ndarray,
        sign: int,
        preconditions: bool = False,
        delicate: bool = False,
    ):
        m, k, self._symmetric = len(eliminated), len(kept), bool(sign)
        self._order, self._preconditions = longs(np.concatenate([eliminated, kept])), preconditions
        self._multiplier = multiplier[self._order]
        self._signs = np.where(self._multiplier, sign or 1.0, 1.0)
        self.inverse = Store(runs, (m, m), self._symmetric and not delicate, preconditions)
        self.schur = Store(runs, (k, k), self._symmetric)
        self.inward, self.outward = (
            Store(runs, s if preconditions else (0, 0)) for s in ((m, k), (k, m))
        )
        extensions = [
            store.struct if preconditions else None for store in (self.inward, self.outward)
        ]
        arrays = self._order, self._signs, self._multiplier, self.inverse.struct, *extensions
        self._struct = longs([m + k, m, self._symmetric, *map(word, (*arrays, self.schur.struct))])
        self._work = aligned((2 * m + k + 38) * padded(m + k) + 256)
        self.sizes, self.compliances = np.zeros((2, len(runs) - 1, m + k))

    def fill(self, run: slice, matrices: np.ndarray, fixed: np.ndarray) -> None:
        """Eliminate in `matrices[matrix, row, column]`, which have the numbers in `run`.

        Unknowns in the mask `fixed[matrix, position]` are first cut off from the others.
        """
        m, order = self.inverse.shape[0], self._order
        fixed, notes = (
            np.ascontiguousarray(fixed[:, order]),
            np.empty((len(fixed), len(order) + m + 2)),
        )
        given = run.start, len(matrices), matrices, matrices[0].size, matrices.shape[2], fixed
        compiler.call("elimination", "eliminate", self._struct, *given, notes, self._work)
        self.sizes[run, order], self.compliances[run, order[:m]] = np.split(
            notes[:, :-2], [len(order)], 1
        )
        if not np.isfinite(notes[:, -1]).all():
            raise ValueError("The form's matrix contains NaN or infinity; check its coefficients.")
        if self._symmetric and not self._preconditions and notes[:, -1].max() > 1e-9:
            raise Unsymmetric
        again = np.flatnonzero(~(notes[:, -2] < _PIVOT))
        if self._preconditions:
            self.compliances[run.start + again] = np.inf
        elif len(again):
            own = matrices[np.ix_(again, order, order)] * self._signs[:, None]
            own = np.where(fixed[again, None] | fixed[again, :, None], np.eye(len(order)), own)
            for store, results in zip(
                (self.inverse, self.schur), _with_pivoting(own, m, notes[again, m : len(order)])
            ):
                for number, result in zip(run.start + again, results):
                    store.overwrite(number, result)


def _with_pivoting(a: np.ndarray, m: int, sizes_kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    block, scales = a[:, :m, :m], np.ones((len(a), m))
    with np.errstate(all="ignore"):
        for _ in range(8):
            sizes = np.abs(block) * scales[:, None] * scales[..., None]
            scales /= np.sqrt(np.maximum(sizes.max(axis=1), sizes.max(axis=2)))
        outer = scales[:, None] * scales[..., None]
        try:
            inverse = np.linalg.inv(block * outer)
        except np.linalg.LinAlgError:
            raise SingularBlock from None
        if not np.abs(inverse).max() * m * np.finfo(float).eps < _HOPELESS:
            raise SingularBlock
    inverse *= outer
    schur = a[:, m:, m:] - a[:, m:, :m] @ inverse @ a[:, :m, m:]
    if ((sizes_kept > 0) & (np.abs(schur.diagonal(axis1=1, axis2=2)) > _GROWTH * sizes_kept)).any():
        raise SingularBlock
    return inverse, schur
