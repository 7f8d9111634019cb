"""CG with Jacobi's preconditioner, which measures how good a basis is."""

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu


def box(cell, n):
    kind = dolfinx.mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n, kind)
    return dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, kind)


def cg_iterations(A, block=None, limit=3000):
    """The iterations that bring the preconditioned residual down by 1e8, for a random solution.

    The unknowns in the mask `block` are solved for exactly. The matrix is first scaled to a unit
    diagonal, so that the count does not depend on how the basis is scaled.
    """
    scale = scipy.sparse.diags_array(A.diagonal() ** -0.5)
    A = (scale @ A @ scale).tocsr()
    exact = None if block is None else splu(A[block][:, block].tocsc())

    def precondition(r):
        z = r.copy()
        if exact:
            z[block] = exact.solve(r[block])
        return z

    r = A @ np.random.default_rng(0).normal(size=A.shape[0])
    direction = z = precondition(r)
    first, product = np.linalg.norm(z), r @ z
    for count in range(1, limit):
        image = A @ direction
        r = r - product / (direction @ image) * image
        z = precondition(r)
        if np.linalg.norm(z) <= 1e-8 * first:
            return count
        product, previous = r @ z, product
        direction = z + product / previous * direction
    return limit
