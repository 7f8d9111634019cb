"""An order of elimination with little fill, in which a constraint needs no pivoting."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import csgraph


def sequential(matrix: scipy.sparse.csr_array) -> PETSc.Mat:
    """A copy on this rank alone."""
    matrix.sort_indices()
    csr = (a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    values = matrix.data.astype(PETSc.ScalarType)
    return PETSc.Mat().createAIJ(matrix.shape, csr=(*csr, values), comm=MPI.COMM_SELF)


def work(pattern: scipy.sparse.csr_array) -> float:
    """That of a banded factorisation with a symmetric pattern, as a measure of any other's."""
    order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    position = np.argsort(order)
    first = np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return float(np.mean(position - first) ** 2 * len(order))


def _after_a_flux(rows: scipy.sparse.csc_array, turns: np.ndarray) -> np.ndarray | None:
    """The turn of each constraint; None unless each unknown enters two of them at most.

    The constraints are then the cells of a graph whose edges are fluxes. Each cell follows the
    flux to its parent in the earliest spanning tree, which has just given it a pivot.
    """
    ground, counts = rows.shape[0], np.diff(rows.indptr)
    if counts.max() > 2:
        return None
    used = np.flatnonzero(counts)
    last = np.where(counts[used] == 2, rows.indices[rows.indptr[used + 1] - 1], ground)
    ends, kept = np.unique([rows.indices[rows.indptr[used]], last], axis=1, return_index=True)
    graph = scipy.sparse.csr_array((turns[used[kept]], ends.astype(np.int32)), (ground + 1,) * 2)
    tree = csgraph.minimum_spanning_tree(graph)
    parents = csgraph.breadth_first_order(tree, ground, directed=False)[1][:ground]
    return None if (parents < 0).any() else (tree + tree.T)[np.arange(ground), parents] + 0.5


def without_pivoting(
    matrix: scipy.sparse.csr_array, pattern: scipy.sparse.csr_array
) -> np.ndarray | None:
    """The order; None if the zeros on the diagonal are not those of a balance of fluxes."""
    zero = matrix.diagonal() == 0
    if zero.all():
        return None
    graph, turns = sequential(pattern[~zero][:, ~zero]), np.zeros(len(zero))
    method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "qmd"
    turns[~zero] = 1 + np.argsort(graph.getOrdering(method)[0].getIndices())
    if zero.any():
        later = _after_a_flux(scipy.sparse.csc_array(matrix[zero][:, ~zero] != 0), turns[~zero])
        if later is None:
            return None
        turns[zero] = later
    return np.argsort(turns)
